"""The MSI as fusion reads it: without flag values, and with the finest detail in every band."""

from dataclasses import replace

from climb_cli.engine.corrections.flags import Flags, learn_flags
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.band_groups import BandGroups
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.scene.coarser_bands import cells_with_data, with_finest_detail
from climb_cli.pipeline.scene.sample import sampled_area
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Placed, Source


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
