"""Getting a pair ready, step by step, and calibrating it once for all that its tiles share."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from climb_cli.engine.calibration.corrections import confirm_repairs, propose_repairs
from climb_cli.engine.calibration.turns import learn_calibration
from climb_cli.engine.effects.chain import Chain
from climb_cli.engine.effects.effect import BandNames
from climb_cli.engine.effects.hsi_clouds import learn_hsi_clouds
from climb_cli.engine.sharpening.closed_form import learn_sharpening
from climb_cli.engine.sharpening.uncertainty import expect
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, Settings, no_progress
from climb_cli.pipeline.prepare import checks, placing
from climb_cli.pipeline.prepare.bands import without_blank_bands, without_foreign_layers, without_msi_flags
from climb_cli.pipeline.prepare.displacement import with_geometry
from climb_cli.pipeline.prepare.native_pixels import with_measured_hsi_pixels, with_sharp_msi_bands
from climb_cli.pipeline.prepare.prepared import Prepared
from climb_cli.pipeline.prepare.sample import draw_cells, too_few_pixels
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.workers import core_count

Step = Callable[[Prepared], Prepared]


def with_checked_tags(prepared: Prepared) -> Prepared:
    """Warn of an offset in the MSI's tags that has been applied already."""
    checks.check_offset_tags(prepared.pair, [cell.msi for cell in prepared.cells])
    return prepared


def without_own_faults(prepared: Prepared) -> Prepared:
    """Take from the cells the sensor effects that each image shows by itself."""
    effects = propose_repairs(prepared.effects, prepared.cuts)
    cells = [
        replace(cell, hsi=effects.on_hsi(cell.hsi), msi=effects.on_msi(cell.msi)) for cell in prepared.cells
    ]
    return replace(prepared, effects=effects, cells=cells)


def with_spectral_layers_only(prepared: Prepared) -> Prepared:
    """Leave out the MSI's layers that are no spectral bands."""
    fewer = without_foreign_layers(prepared)
    return prepared if fewer is prepared else _repaired_anew(fewer)


def with_ground_only(prepared: Prepared) -> Prepared:
    """Blank in the cells what hides the ground from the HSI alone."""
    if not (prepared.scope.corrections and prepared.scope.follows_hsi):
        return prepared
    effects = prepared.effects.having(learn_hsi_clouds(prepared.registered.sample, prepared.subspace))
    if effects is prepared.effects:
        return prepared
    cells = [replace(cell, hsi=effects.ground(cell.hsi)) for cell in prepared.cells]
    return replace(prepared, effects=effects, cells=cells)


def with_confirmed_repairs(prepared: Prepared) -> Prepared:
    """Put to the gate what has been taken from the cells so far, and start again without what it refutes."""
    registered = prepared.registered
    stored = (
        (registered.pair.hsi.read(cell.coarse), registered.pair.msi.read(cell.fine))
        for cell in registered.cells
    )
    effects = confirm_repairs(prepared.effects, registered.sample, stored, prepared.subspace)
    if effects.refused == prepared.effects.refused:
        return prepared.with_effects(effects)
    return with_confirmed_repairs(with_ground_only(_repaired_anew(replace(prepared, effects=effects))))


STEPS: tuple[Step, ...] = (
    without_msi_flags,
    with_sharp_msi_bands,
    placing.with_placed_sample,
    without_blank_bands,
    with_checked_tags,
    with_measured_hsi_pixels,
    without_own_faults,
    with_spectral_layers_only,
    with_ground_only,
    with_confirmed_repairs,
    placing.with_checked_place,
)


def prepare(pair: Pair, settings: Settings) -> Prepared:
    """Take a pair through all the steps that come before calibration."""
    prepared = Prepared.of(pair, settings)
    for step in STEPS:
        prepared = step(prepared)
    return prepared


def calibrate(pair: Pair, settings: Settings, progress: Progress = no_progress) -> Scene:
    """Learn, from a sample of a pair, all that its tiles share."""
    progress("Calibrating", None)
    prepared = prepare(pair, settings)
    registered, subspace = prepared.registered, prepared.subspace
    order = _by_wavelength(prepared.pair)
    sharpened = [index for index, band in enumerate(prepared.pair.msi.bands) if band.sharpened]

    # How the sensors saw it, and how the one predicts the other.
    with ThreadPoolExecutor(settings.threads or core_count()) as pool:
        calibration, sample = learn_calibration(
            registered.sample, subspace, prepared.effects, prepared.pair.srf, order, pool.map, sharpened
        )
        observed = pool.map(calibration.observe_mended, sample)
        learnable = [
            observation
            for observation in observed
            if observation.patch.valid_under(observation.agreeing).any()
        ]
        if not learnable:
            raise too_few_pixels(prepared.pair, 0)
        comparisons = [observation.for_learning() for observation in learnable]
        sharpening = learn_sharpening(comparisons, calibration.msi_noise, settings.seed, each=pool.map)

    msi_names = [band.name or str(number) for number, band in enumerate(prepared.pair.msi.bands, 1)]
    names = BandNames([band + 1 for band in prepared.live], msi_names)
    scene = Scene(
        pair=with_geometry(registered, sample, calibration, settings.threads, progress),
        bands=list(prepared.bands),
        live=list(prepared.live),
        calibration=calibration,
        sharpening=sharpening,
        sample=learnable,
        focus=registered.cells[0].fine,
        significance=registered.significance,
        expectation=expect(learnable, calibration.subspace, sharpening),
        corrections=[*prepared.findings, *calibration.effects.describe(names)],
        stored_ratio=prepared.pair.stored_ratio,
    )
    checks.check_scene(scene)
    return scene


def _repaired_anew(prepared: Prepared) -> Prepared:
    """With the cells read again, and with their effects learned again, but for those that were refused."""
    effects = Chain(prepared.scope, refused=prepared.effects.refused)
    return without_own_faults(replace(prepared, cells=draw_cells(prepared.pair), effects=effects))


def _by_wavelength(pair: Pair) -> Array | None:
    wavelengths = [band.wavelength or 0 for band in pair.hsi.bands]
    return np.argsort(wavelengths, kind="stable") if all(wavelengths) else None
