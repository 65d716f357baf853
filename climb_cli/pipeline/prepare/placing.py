"""The two steps of preparation that say where the HSI lies, and whether it shows the MSI's ground."""

from dataclasses import replace

from climb_cli.engine.calibration.coregistration import SURE_SIGNIFICANCE
from climb_cli.pipeline.inputs.pair import no_overlap
from climb_cli.pipeline.prepare import checks
from climb_cli.pipeline.prepare.prepared import Prepared
from climb_cli.pipeline.prepare.registration import better_orientation
from climb_cli.pipeline.prepare.sample import draw_cells


def with_placed_sample(prepared: Prepared) -> Prepared:
    """Draw the first sample of cells."""
    if prepared.pair.placement.apart:
        raise no_overlap(prepared.pair.msi, prepared.pair.hsi)
    return replace(prepared, cells=draw_cells(prepared.pair))


def with_checked_place(prepared: Prepared) -> Prepared:
    """Refuse two images that do not show the same ground, or warn where that is in doubt."""
    significance = prepared.registered.significance
    unsure = significance < SURE_SIGNIFICANCE and not prepared.scope.operators_given
    orientation = better_orientation(prepared.pair, prepared.cells, prepared.subspace) if unsure else None
    checks.check_place(prepared.pair, significance, orientation, vouched=not prepared.searches)
    return prepared
