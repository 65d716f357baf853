"""Cubic B-splines on evenly spaced nodes (Unser, 1999, "Splines: a perfect fit"). Positions count nodes."""

import numpy as np
from scipy import ndimage, sparse

from climb_cli.engine.tensor import Array, pixels

NEGLIGIBLE = 1e-5  # of a matrix's largest weight. Cutting there keeps it banded, and so quick to apply


def taps(positions: Array, nodes: int, slope: bool = False) -> tuple[Array, Array]:
    """The four nodes around each position and their weights, both (positions, 4).

    With `slope`, the weights give the spline's derivative.
    """
    positions = np.clip(positions, 1, nodes - 2.001)
    before = positions.astype(np.int32)
    t = (positions - before).astype(np.float32)
    u = 1 - t
    if slope:
        weights = [-u * u / 2, t * (1.5 * t - 2), u * (2 - 1.5 * u), t * t / 2]
    else:
        weights = [u * u * u / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t * t * t / 6]
    return before[:, None] + np.arange(-1, 3, dtype=np.int32), np.stack(weights, 1)


def basis(positions: Array, nodes: int) -> Array:
    """(positions, nodes): each node's spline at each position."""
    indices, weights = taps(positions, nodes)
    matrix = np.zeros((len(positions), nodes), np.float32)
    np.put_along_axis(matrix, indices, weights, 1)
    return matrix


def through(values: Array) -> Array:
    """The coefficients of the splines that pass through each column of a (nodes, n) matrix."""
    coefficients = ndimage.spline_filter1d(values, axis=0, mode="nearest", output=np.float32)
    return np.where(np.abs(coefficients) > NEGLIGIBLE * coefficients.max(), coefficients, 0)


class Sampler:
    """Reads a two-dimensional spline at scattered places."""

    def __init__(self, places: Array, nodes: tuple[int, int], slope: int | None = None) -> None:
        """`places` is (2, rows, columns). `slope` names the axis, 0 or 1, of a derivative to read instead."""
        rows, row_weights = taps(places[0].ravel(), nodes[0], slope == 0)
        columns, column_weights = taps(places[1].ravel(), nodes[1], slope == 1)
        indices = rows[:, :, None] * np.int32(nodes[1]) + columns[:, None, :]
        weights = row_weights[:, :, None] * column_weights[:, None, :]
        starts = np.arange(0, weights.size + 1, 16, dtype=np.int32)
        shape = (len(rows), nodes[0] * nodes[1])
        self._matrix = sparse.csr_array((weights.ravel(), indices.ravel(), starts), shape)
        self._nodes, self._places = nodes, places.shape[1:]

    def read(self, coefficients: Array) -> Array:
        """From (bands, *nodes) to (bands, rows, columns)."""
        return _applied(self._matrix, coefficients, self._places)

    def scatter(self, values: Array) -> Array:
        """The transpose of `read`."""
        return _applied(self._matrix.T, values, self._nodes)


def _applied(matrix: sparse.csr_array, cube: Array, shape: tuple[int, ...]) -> Array:
    return np.ascontiguousarray((matrix @ pixels(cube).T).T).reshape(len(cube), *shape)
