"""Making two cubes comparable: same bands, same pixels, same units."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.cells import spread_cells
from climb_cli.pipeline.inputs.pair import require_overlap, share_ground
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import Placed, Source


def require_same_bands(name: str, bands: Sequence[Band], other_name: str, others: Sequence[Band]) -> None:
    if len(bands) != len(others):
        raise ClimbError(
            f"{name}: has {len(bands)} bands, and {other_name} has {len(others)}. "
            "Compare cubes with the same bands."
        )
    for number, (one, other) in enumerate(zip(bands, others, strict=True), 1):
        if one.wavelength and other.wavelength and abs(one.wavelength - other.wavelength) > 5:
            raise ClimbError(
                f"{name}: band {number} is at {one.wavelength:g} nm, "
                f"and in {other_name} at {other.wavelength:g} nm. "
                "Compare cubes with the same bands in the same order."
            )


def lay_over(source: Source, name: str, grid: Grid, ratio: float) -> Source:
    """`source` on the grid of the raster `name`. Nothing is resampled, since that would alter the scores."""
    mine, theirs = source.grid.window.shape, grid.window.shape
    if source.grid.transform is None or grid.transform is None:
        spare = np.abs(np.subtract(mine, theirs))
        if spare.max() >= ratio:
            raise ClimbError(
                f"{source.name} is {mine[0]} × {mine[1]} and {name} is {theirs[0]} × {theirs[1]}. "
                "Without georeferencing on both, they must have the same size: crop them."
            )
        if spare.any():
            warn(
                "cropped",
                f"{source.name} and {name} differ in size by less than an HSI pixel, "
                "and are compared from the top left corner.",
            )
        return Placed(source, grid)
    source, frame = share_ground(source, Placed(source, grid))
    frame.name = name
    require_overlap(frame, source)
    corner = source.grid.offset_of(frame.grid)
    if corner is None:
        raise ClimbError(
            f"{source.name} and {name} are not on the same pixel grid. "
            "Put one on the other's, for example with rio warp --like."
        )
    return Placed(source, grid, corner)


def in_units_of(source: Source, standard: Source) -> Source:
    """`source` in the stored units of `standard`, if their scale tags differ and their pixels agree."""
    mine, theirs = (np.array([(band.scale, band.offset) for band in s.bands]).T for s in (source, standard))
    if np.allclose(mine, theirs, rtol=1e-6, atol=0):
        return source
    gain, offset = mine[0] / theirs[0], (mine[1] - theirs[1]) / theirs[0]
    means, wanted = _band_means(source), _band_means(standard)
    if not np.nansum(np.abs(means * gain + offset - wanted)) < np.nansum(np.abs(means - wanted)):
        warn(
            "scale",
            f"{source.name} and {standard.name} have different scale tags but like values. "
            "The stored values are compared.",
        )
        return source
    warn(
        "scale",
        f"{source.name}: is converted to the stored units of {standard.name}, by the two files' scale tags.",
    )
    return _Rescaled(source, gain, offset, standard.bands)


class _Rescaled(Source):
    def __init__(self, source: Source, gain: Array, offset: Array, like: Sequence[Band]) -> None:
        bands = [
            replace(band, scale=other.scale, offset=other.offset)
            for band, other in zip(source.bands, like, strict=True)
        ]
        super().__init__(source.name, source.grid, bands)
        self._source, self._gain, self._offset = source, gain[:, None, None], offset[:, None, None]

    def _read(self, window: Window) -> Array:
        return np.asarray(self._source.read(window) * self._gain + self._offset, np.float32)


def _band_means(source: Source) -> Array:
    cubes = [source.read(cell) for cell in islice(spread_cells(source.grid.window, 48), 16)]
    count = np.sum([np.isfinite(cube).sum((1, 2)) for cube in cubes], 0)
    means: Array = np.sum([np.nansum(cube, (1, 2), float) for cube in cubes], 0) / np.where(
        count, count, np.nan
    )
    return means
