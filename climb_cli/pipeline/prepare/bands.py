"""Which bands of a pair fusion can use, and which of their values."""

from dataclasses import replace

import numpy as np

from climb_cli.engine.calibration.srf import foreign_layers
from climb_cli.engine.effects.effect import Correction, as_ranges
from climb_cli.engine.effects.flags import Flags, describe_flags, learn_flags
from climb_cli.engine.effects.gate import weigh
from climb_cli.engine.patch import leading
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.pair import BandGroups
from climb_cli.pipeline.inputs.sampling import live_bands
from climb_cli.pipeline.prepare.native_pixels import cells_with_data
from climb_cli.pipeline.prepare.prepared import Prepared
from climb_cli.pipeline.prepare.sample import sampled_area
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source, subset


def without_blank_bands(prepared: Prepared) -> Prepared:
    """Leave out the bands of either image that are blank, constant or marked bad."""
    pair, cells = prepared.pair, prepared.cells
    hsi = live_bands([cell.hsi for cell in cells], [band.good for band in pair.hsi.bands])
    msi = live_bands([cell.msi for cell in cells], [band.good for band in pair.msi.bands])
    for source, live, fate in ((pair.hsi, hsi, "stay in place as nodata"), (pair.msi, msi, "are left out")):
        if not live:
            raise ClimbError(
                f"{source.name}: every band is constant, blank or marked bad where the inputs overlap. "
                "Check the file."
            )
        if blank := [band + 1 for band in range(len(source.bands)) if band not in live]:
            warn(
                "blank-bands",
                f"{source.name}: bands {as_ranges(blank)} are blank, constant or marked bad, and {fate}.",
            )
    bands = [replace(band, good=index in hsi) for index, band in enumerate(pair.hsi.bands)]
    return replace(_with_bands(prepared, hsi, msi), bands=bands, live=hsi)


def without_foreign_layers(prepared: Prepared) -> Prepared:
    """Leave out the MSI's layers that are no spectral bands, unless the gate measures a loss by that."""
    hsi, msi = prepared.pair.hsi, prepared.pair.msi
    foreign = foreign_layers(prepared.registered.sample) if prepared.scope.corrections else []
    if not foreign:
        return prepared
    kept, sample = (
        [band for band in range(len(msi.bands)) if band not in foreign],
        leading(prepared.registered.sample),
    )
    fewer = [
        comparison.with_msi(comparison.patch.msi[kept], comparison.blurred[kept]) for comparison in sample
    ]
    evidence = weigh(sample, fewer, prepared.subspace, fitted=False)
    if evidence and evidence.shows_loss:
        return prepared
    names = ", ".join(msi.bands[band].name or str(band + 1) for band in foreign)
    warn(
        "foreign-layer",
        f"{msi.name}: bands {names} show nothing that the HSI shows, "
        "as with an aerosol or water-vapour layer or a very noisy band, and are left out.",
    )
    summary = f"MSI layers {names} share no detail with the HSI, and were left out"
    return _with_bands(prepared, list(range(len(hsi.bands))), kept).having_found(
        Correction("foreign-layer", summary).with_evidence(evidence)
    )


def without_msi_flags(prepared: Prepared) -> Prepared:
    """Blank the MSI's undeclared flags as it is read, before its coarser bands are sharpened."""
    if not prepared.scope.corrections:
        return prepared
    groups, area = prepared.pair.msi_groups or BandGroups(prepared.pair.msi), sampled_area(prepared.pair)
    sources, found = list[Source](), set[float]()
    for source in (groups.fine, *groups.coarser):
        under_area = source.grid.footprint(groups.fine.grid.crop(area)) if sources else area
        cells = cells_with_data(source, under_area.overlap(source.grid.window))
        flags = learn_flags([cube for _, cube in cells])
        sources.append(_Unflagged(source, flags))
        found.update(flags.found)
    pair = replace(prepared.pair, msi_groups=replace(groups, fine=sources[0], coarser=tuple(sources[1:])))
    return replace(prepared, pair=pair).having_found(*describe_flags("MSI", sorted(found)))


def _with_bands(prepared: Prepared, hsi: list[int], msi: list[int]) -> Prepared:
    pair = prepared.pair
    if (len(hsi), len(msi)) == (len(pair.hsi.bands), len(pair.msi.bands)):
        return prepared
    srf = None if pair.srf is None else pair.srf[np.ix_(msi, hsi)]
    pair = replace(pair, hsi=subset(pair.hsi, hsi), msi=subset(pair.msi, msi), srf=srf)
    return replace(
        prepared,
        pair=pair,
        cells=[replace(cell, hsi=cell.hsi[hsi], msi=cell.msi[msi]) for cell in prepared.cells],
    )


class _Unflagged(Source):
    def __init__(self, source: Source, flags: Flags) -> None:
        super().__init__(source.name, source.grid, source.bands)
        self._source, self._flags = source, flags

    def _read(self, window: Window) -> Array:
        return self._flags.blank(self._source.read(window))
