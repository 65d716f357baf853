"""Several MSI files as one image, on the grid of the finest."""

from collections.abc import Sequence
from itertools import groupby, islice

import numpy as np
from rasterio.warp import Resampling

from climb_cli.engine.filters import high_pass
from climb_cli.engine.tensor import Array, mode_product
from climb_cli.errors import ClimbError
from climb_cli.pipeline.pair import require_overlap, require_same_shape, share_ground
from climb_cli.pipeline.sampling import spread_cells
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import Placed, Source, Stack, Warped, in_any_frame, on_grid

COARSER = 1.3  # pixels this many times wider than the finest get detail from it


def stack_files(files: Sequence[Source]) -> Source:
    if len(files) == 1:
        return files[0]
    if bare := [file for file in files if file.grid.transform is None]:
        if len(bare) < len(files):
            raise ClimbError(
                f"{bare[0].name}: has no georeferencing, unlike the other MSI files. "
                "Georeference it, or leave it out."
            )
        largest = max(files, key=lambda file: file.grid.window.size)
        for file in files:
            require_same_shape(file, largest)
        return Placed(stack_files([in_any_frame(file) for file in files]), largest.grid)
    files = [share_ground(file, next((f for f in files if f.grid.crs), file))[0] for file in files]
    for file in files[1:]:
        require_overlap(files[0], file)
    sizes = [pixel_size(file.grid, files[0].grid) for file in files]
    grid = next(file for file, size in zip(files, sizes, strict=True) if size < 1.001 * min(sizes)).grid
    guides = Stack(
        [on_grid(file, grid) for file, size in zip(files, sizes, strict=True) if size < COARSER * min(sizes)]
    )
    runs = [Stack(list(run)) for _, run in groupby(files, lambda file: file.grid)]
    stack = Stack(
        [
            _Sharpened(run, guides) if pixel_size(run.grid, grid) >= COARSER else on_grid(run, grid)
            for run in runs
        ]
    )
    stack.name = f"{files[0].name} (and {len(files) - 1} more)"
    return stack


def pixel_size(grid: Grid, unit: Grid) -> float:
    """The width of `grid`'s pixels in `unit`'s."""
    return float(abs(unit.local_affine(grid).determinant) ** 0.5)


class _Sharpened(Source):
    """Coarser bands, such as Sentinel-2's at 20 m, with the detail that the finest bands predict for them.

    Fusion is calibrated at the HSI's scale, where a blurred band looks sharp, and would pass its blur on.
    """

    def __init__(self, coarse: Source, guides: Source) -> None:
        super().__init__(coarse.name, guides.grid, coarse.bands)
        self._smooth, self._guides = on_grid(coarse, guides.grid), guides
        averaged = Warped(guides, coarse.grid, Resampling.average)
        self._smooth_guides = Warped(averaged, guides.grid, Resampling.cubic)
        self._weights = _learn_weights(averaged, coarse)

    def _read(self, window: Window) -> Array:
        detail = np.nan_to_num(self._guides.read(window) - self._smooth_guides.read(window))
        sharpened: Array = self._smooth.read(window) + mode_product(detail, self._weights, 0)
        return sharpened


def _learn_weights(guides: Source, bands: Source) -> Array:
    """(bands, guides), by least squares on detail at the coarser bands' own scale."""
    count = len(guides.bands)
    area = bands.grid.window.overlap(bands.grid.footprint(guides.grid))
    cubes = (
        np.concatenate([guides.read(cell), bands.read(cell)]) for cell in islice(spread_cells(area, 128), 60)
    )
    details = (high_pass(cube, valid, 0) for cube in cubes if (valid := np.isfinite(cube.sum(0))).any())
    sample = np.hstack([np.zeros((count + len(bands.bands), 0)), *islice(details, 6)])
    gram = sample[:count] @ sample[:count].T
    ridge = np.diag(1e-3 * gram.diagonal() + 1e-300)
    weights: Array = np.linalg.solve(gram + ridge, sample[:count] @ sample[count:].T).T.astype(np.float32)
    return weights
