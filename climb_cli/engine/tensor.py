"""Products and norms of three-way tensors, each as one BLAS call where the layout allows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

BLOCK_ROWS = 32


def pixels(cube: Array) -> Array:
    """(bands, rows, columns) as (bands, pixels)."""
    return cube.reshape(len(cube), -1)


def mode_product(tensor: Array, matrix: Array, axis: int) -> Array:
    """Apply a (new, old) matrix along one axis."""
    if axis == 0:
        spectral: Array = (matrix @ pixels(tensor)).reshape(len(matrix), *tensor.shape[1:])
        return spectral
    shape = list(tensor.shape)
    shape[axis] = len(matrix)
    product = np.empty(shape, np.result_type(tensor, matrix))
    source, target = (cube.reshape(-1, cube.shape[2]) if axis == 2 else cube for cube in (tensor, product))
    for new, old in _blocks(matrix):
        if axis == 1:
            np.matmul(matrix[new, old], source[:, old], out=target[:, new])
        else:
            np.matmul(source[:, old], np.ascontiguousarray(matrix[new, old].T), out=target[:, new])
    return product


def _blocks(matrix: Array) -> list[tuple[slice, slice]]:
    """Rows and columns of blocks that hold all of a matrix's weight. Blurs are banded, and mostly zero."""
    if min(matrix.shape) < 2 * BLOCK_ROWS or (matrix[0, 0] and matrix[0, -1]):
        return [(slice(None), slice(None))]
    height = BLOCK_ROWS if len(matrix) >= matrix.shape[1] else BLOCK_ROWS // 2
    starts = range(0, len(matrix), height)
    padded = np.zeros((len(starts) * height, matrix.shape[1]), bool)
    np.not_equal(matrix, 0, out=padded[: len(matrix)])
    used = np.asarray(padded.reshape(len(starts), height, -1).any(1))
    spans = zip(used.argmax(1).tolist(), (matrix.shape[1] - used[:, ::-1].argmax(1)).tolist(), strict=True)
    return [(slice(start, start + height), slice(*span)) for start, span in zip(starts, spans, strict=True)]


def multi_product(tensor: Array, matrices: Sequence[Array | None]) -> Array:
    """Apply one matrix per axis (None skips it), in the order that costs least."""
    steps = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    for axis, matrix in sorted(steps, key=lambda step: 1 / step[1].shape[1] - 1 / step[1].shape[0]):
        tensor = mode_product(tensor, matrix, axis)
    return tensor


def spatial(cube: Array, rows: Array, columns: Array) -> Array:
    """rows @ band @ columns.T for every band."""
    return multi_product(cube, (None, rows, columns))


def contract(left: Array, right: Array, axis: int) -> Array:
    """The product of two unfoldings along `axis`: (left.shape[axis], right.shape[axis])."""
    product: Array
    if axis == 0:
        product = pixels(left) @ pixels(right).T
    elif axis == 1:
        product = (left @ right.transpose(0, 2, 1)).sum(0)
    else:
        product = left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2])
    return product


def principal_axes(gram: Array) -> tuple[Array, Array]:
    """Eigenvalues of a Gram matrix, largest first, and its eigenvectors as columns."""
    values, vectors = np.linalg.eigh(gram)
    vectors = vectors[:, ::-1] * np.where(vectors[:, ::-1].sum(0) < 0, -1, 1).astype(gram.dtype)
    return np.maximum(values[::-1], 0), vectors


def eigenvalue_bound(gram: Array) -> float:
    """An upper bound on a Gram matrix's largest eigenvalue, usually within 5 %.

    Norms of its powers close in on the eigenvalue from both sides, at a fraction of LAPACK's cost.
    """
    bound = 1.0
    for power in (1, 4, 16):
        upper = float(np.abs(gram).sum(0).max())
        if upper == 0:
            return 0.0
        gram = gram * (1 / upper)
        column_energy = np.einsum("ij,ij->j", gram, gram)
        bound *= upper ** (1 / power)
        tighter = min(1.0, float(column_energy.sum()) ** 0.5)
        if power == 16 or tighter < 1.05**power * float(column_energy.max()) ** 0.5:
            break
        gram += 1e-9  # subnormal numbers would slow the products a hundredfold
        gram = gram @ gram
        gram = gram @ gram
    return float(bound * tighter ** (1 / power))


def energy(array: Array) -> float:
    """The sum of squares, added up in double precision."""
    lines = array.reshape(-1, array.shape[-1])
    return float(np.einsum("ij,ij->i", lines, lines).sum(dtype=np.float64))
