"""Making two cubes comparable: same bands, same pixels, same units."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.output_grid import LEAST_FACTOR, between_parallel
from climb_cli.pipeline.inputs.pair import require_overlap, share_ground
from climb_cli.pipeline.inputs.sampling import spread_cells
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid
from climb_cli.raster.source import InMemory, Placed, Rescaled, Source, in_units


def require_same_bands(name: str, bands: Sequence[Band], other_name: str, others: Sequence[Band]) -> None:
    if len(bands) != len(others):
        raise ClimbError(
            f"{name}: has {len(bands)} bands, and {other_name} has {len(others)}. "
            "Compare cubes with the same bands."
        )
    for number, (band, other) in enumerate(zip(bands, others, strict=True), 1):
        if band.wavelength and other.wavelength and abs(band.wavelength - other.wavelength) > 5:
            raise ClimbError(
                f"{name}: band {number} is at {band.wavelength:g} nm, "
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


def is_coarser(grid: Grid, fine: Grid) -> bool:
    """Whether a grid could be made of area averages of the other, and does not share its pixels."""
    if grid.transform is None or fine.transform is None or grid.crs != fine.crs:
        return False
    if fine.offset_of(grid) is not None or not (grid.bend or fine.runs_along(grid)):
        return False
    to_fine = between_parallel(grid, fine)
    return min(to_fine.a, to_fine.e) >= LEAST_FACTOR and not np.allclose([to_fine.a, to_fine.e], 1, atol=1e-4)


def on_msi_grid(reference: Source, msi: Source, ratio: float) -> Source:
    """A reference of the MSI's size that has no georeferencing takes the MSI's, so that it can be cropped."""
    spare = np.abs(np.subtract(reference.grid.window.shape, msi.grid.window.shape))
    if reference.grid.transform is None and msi.grid.transform is not None and spare.max() < ratio:
        return lay_over(reference, msi.name, msi.grid, ratio)
    return reference


def in_units_of(source: Source, standard: Source) -> Source:
    """`source` in the stored units of `standard`, if their scale tags differ and their pixels agree."""
    converted = in_units(source, standard.bands)
    if not isinstance(converted, Rescaled):
        return source
    means, wanted = _band_means(source), _band_means(standard)
    converted_means = means * converted.gain + converted.offset
    if not np.nansum(np.abs(converted_means - wanted)) < np.nansum(np.abs(means - wanted)):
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
    return converted


class ScoredUnits:
    """Scores are taken on physical values, so that they do not depend on how a cube is stored.

    The values are counted in the reference's usual step: for most cubes, they are the stored ones.
    """

    def __init__(self, reference: Source) -> None:
        self._stored = reference.bands
        step = float(np.median([band.scale for band in reference.bands])) or 1.0
        self._scored = [replace(band, scale=step, offset=0.0) for band in reference.bands]

    def of(self, source: Source) -> Source:
        """`source` holds values in the reference's stored units, whatever its own tags say."""
        tagged = Placed(source, source.grid)
        pairs = zip(source.bands, self._stored, strict=True)
        tagged.bands = [replace(band, scale=like.scale, offset=like.offset) for band, like in pairs]
        return in_units(tagged, self._scored)

    def as_stored(self, cube: Array, bands: Sequence[int]) -> Array:
        """Some (bands, rows, columns) of a scored cube, back in the stored units."""
        scored = InMemory("", cube, bands=[self._scored[band] for band in bands])
        return in_units(scored, [self._stored[band] for band in bands]).read(scored.grid.window)


def _band_means(source: Source) -> Array:
    cubes = [source.read(cell) for cell in islice(spread_cells(source.grid.window, 48), 16)]
    count = np.sum([np.isfinite(cube).sum((1, 2)) for cube in cubes], 0)
    means: Array = np.sum([np.nansum(cube, (1, 2), float) for cube in cubes], 0) / np.where(
        count, count, np.nan
    )
    return means
