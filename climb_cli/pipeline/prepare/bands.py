"""Which bands of a pair fusion can use, and which of their values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from climb_cli.engine.calibration.srf import foreign_layers
from climb_cli.engine.effects.flags import Flags, learn_flags
from climb_cli.engine.patch import Comparison
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.band_groups import BandGroups
from climb_cli.pipeline.inputs.live_bands import live_bands
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.prepare.native_pixels import cells_with_data, with_finest_detail
from climb_cli.pipeline.prepare.sample import Cell, sampled_area
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Placed, Source, subset


def without_blank_bands(pair: Pair, cells: list[Cell]) -> tuple[list[Band], list[int], Pair, list[Cell]]:
    """The output's bands, the positions of the live ones, and the pair and cells with only those."""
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
    return bands, hsi, *_with_bands(pair, cells, hsi, msi)


def without_foreign_layers(
    pair: Pair, cells: list[Cell], sample: Sequence[Comparison]
) -> tuple[tuple[str, ...], Pair, list[Cell]]:
    """The names of the MSI's layers that are no spectral bands, and the pair and cells without them."""
    foreign = foreign_layers(sample)
    names = tuple(pair.msi.bands[band].name or str(band + 1) for band in foreign)
    if foreign:
        warn(
            "foreign-layer",
            f"{pair.msi.name}: bands {', '.join(names)} show nothing that the HSI shows, "
            "as with an aerosol or water-vapour layer or a very noisy band, and are left out.",
        )
    kept = [band for band in range(len(pair.msi.bands)) if band not in foreign]
    return names, *_with_bands(pair, cells, list(range(len(pair.hsi.bands))), kept)


def as_ranges(numbers: Sequence[int]) -> str:
    """Rising numbers as in "1-3, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _with_bands(pair: Pair, cells: list[Cell], hsi: list[int], msi: list[int]) -> tuple[Pair, list[Cell]]:
    if (len(hsi), len(msi)) == (len(pair.hsi.bands), len(pair.msi.bands)):
        return pair, cells
    srf = None if pair.srf is None else pair.srf[np.ix_(msi, hsi)]
    pair = replace(pair, hsi=subset(pair.hsi, hsi), msi=subset(pair.msi, msi), srf=srf)
    return pair, [replace(cell, hsi=cell.hsi[hsi], msi=cell.msi[msi]) for cell in cells]


def with_whole_msi(pair: Pair, settings: Settings) -> tuple[Pair, tuple[float, ...]]:
    """Also returns the flag values that were seen."""
    groups, area = pair.msi_groups or BandGroups(pair.msi), sampled_area(pair)
    sources, seen = [groups.fine, *groups.coarser], set[float]()
    if settings.corrections:
        for index, source in enumerate(sources):
            under_area = source.grid.footprint(groups.fine.grid.crop(area)) if index else area
            cells = cells_with_data(source, under_area.overlap(source.grid.window))
            flags = learn_flags([cube for _, cube in cells])
            sources[index] = _Unflagged(source, flags)
            seen.update(flags.found)
    msi = Placed(
        groups.in_order(with_finest_detail(sources[0], sources[1:], area, settings.seed)), pair.msi.grid
    )
    msi.name = pair.msi.name
    return replace(pair, msi=msi, msi_groups=None), tuple(sorted(seen))


class _Unflagged(Source):
    def __init__(self, source: Source, flags: Flags) -> None:
        super().__init__(source.name, source.grid, source.bands)
        self._source, self._flags = source, flags

    def _read(self, window: Window) -> Array:
        return self._flags.blank(self._source.read(window))
