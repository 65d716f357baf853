"""An enlarged HSI, brought back to about the size of the pixels that were measured."""

from dataclasses import replace

import numpy as np

from climb_cli.engine.corrections.enlargement import Enlargement
from climb_cli.engine.operators import Axis
from climb_cli.engine.tensor import Array, spatial
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source

LEAST_COVERAGE = 0.25  # of a large pixel. A low one keeps the HSI's footprint from shrinking


def at_native_size(pair: Pair, enlargement: Enlargement) -> Pair:
    """Interpolated pixels are averaged. Of repeated ones the nearest is kept, so that none are mixed."""
    sizes = [
        max(round(a.coarse / factor), 1) for a, factor in zip(pair.axes, enlargement.factors, strict=True)
    ]
    rows, columns = map(Axis.resized, pair.axes, sizes)
    shape = (rows.coarse, columns.coarse)
    hsi = _Reduced(pair.hsi, shape, enlargement.repeated)
    offsets = _ReducedOffsets(pair.offsets, shape, enlargement.repeated) if pair.offsets else None
    return replace(pair, hsi=hsi, rows=rows, columns=columns, offsets=offsets)


class _Reduced(Source):
    def __init__(self, source: Source, shape: tuple[int, int], nearest: bool) -> None:
        super().__init__(source.name, source.grid.resized(*shape), source.bands)
        self._source, self._nearest = source, nearest
        self._factors = np.divide(source.grid.window.shape, shape)

    def _read(self, window: Window) -> Array:
        (rows, row_weights), (columns, column_weights) = map(self._weights, window, self._factors)
        cube = self._source.read(Window(rows, columns))
        present = np.isfinite(cube)
        coverage = spatial(present.astype(np.float32), row_weights, column_weights)
        total = spatial(np.where(present, cube, 0), row_weights, column_weights)
        mean: Array = total / np.where(coverage > LEAST_COVERAGE, coverage, np.float32(np.nan))
        return mean

    def _weights(self, part: slice, factor: float) -> tuple[slice, Array]:
        """The small pixels under a stretch of large ones, and each one's share: (large, small)."""
        starts = np.arange(part.start, part.stop)[:, None] * factor
        small = np.arange(int(starts[0, 0]), int(np.ceil(starts[-1, 0] + factor)))
        if self._nearest:
            weights = small == np.floor(starts + factor / 2 - 1e-6)
        else:
            weights = (
                np.clip(np.minimum(small + 1, starts + factor) - np.maximum(small, starts), 0, 1) / factor
            )
        return slice(int(small[0]), int(small[-1]) + 1), weights.astype(np.float32)


class _ReducedOffsets(_Reduced):
    def _read(self, window: Window) -> Array:
        in_large_pixels: Array = super()._read(window) / self._factors.astype(np.float32)[:, None, None]
        return in_large_pixels
