"""Products and norms of three-way tensors, each as one BLAS call where the layout allows.

Cubes are (bands, rows, columns). The paper puts bands last, so its modes 1, 2 and 3 are axes 1, 2 and 0 here.
Terms are those of Kolda and Bader, "Tensor Decompositions and Applications" (2009).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

BANDS, ROWS, COLUMNS = 0, 1, 2
TINY = 1e-30  # stands in for a divisor of zero, and is still a normal number in float32

BLOCK_ROWS = 24  # of a banded matrix: enough to keep BLAS at speed, and few enough to skip most zeros
CHUNK_PIXELS = 4096  # few enough for all their bands to stay in cache from one step to the next
GRAM_POWERS = (1, 4, 16)  # whose norms bound an eigenvalue; each is the one before, squared twice
BOUND_SLACK = 1.05  # a bound this near is good enough: it shortens a gradient step by as much
SUBSPACE_ITERATIONS = 2  # enough for axes that stand well above the rest
ABOVE_SUBNORMAL = 1e-9  # added before squaring, since subnormal numbers slow a product a hundredfold


class _Block(NamedTuple):
    """Part of a (new, old) matrix."""

    new: slice
    old: slice
    weights: Array


class Banded:
    """A (new, old) matrix in dense blocks that skip its zeros. A PSF's or a filter's is mostly zero.

    Keep one where a matrix is used again and again, so that it is cut only once.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def __matmul__(self, values: Array) -> Array:
        """From (old, n) to (new, n)."""
        product = np.empty((self.shape[0], values.shape[1]), np.result_type(values, self.matrix))
        self._apply(values, product)
        return product

    def along(self, tensor: Array, axis: int) -> Array:
        """Applied along one axis of a three-way tensor."""
        shape = list(tensor.shape)
        shape[axis] = self.shape[0]
        product = np.empty(shape, np.result_type(tensor, self.matrix))
        if axis == COLUMNS:
            self._apply(_lines(tensor).T, _lines(product).T)
        elif axis == ROWS:
            self._apply(tensor, product)
        else:
            self._apply(pixels(tensor), pixels(product))
        return product

    def last_to_first(self, tensor: Array) -> Array:
        """From (a, b, old) to (new, a, b). BLAS turns the axes for nothing, where a copy would not."""
        product = np.empty((self.shape[0], *tensor.shape[:-1]), np.result_type(tensor, self.matrix))
        self._apply(_lines(tensor).T, pixels(product))
        return product

    def first_to_last(self, tensor: Array) -> Array:
        """From (old, a, b) to (a, b, new)."""
        product = np.empty((*tensor.shape[1:], self.shape[0]), np.result_type(tensor, self.matrix))
        self._apply(pixels(tensor), _lines(product).T)
        return product

    def along_last(self, tensor: Array) -> Array:
        """From (a, b, old) to (a, b, new), for a view whose axes lie in memory in any order."""
        product = np.empty((*tensor.shape[:-1], self.shape[0]), np.result_type(tensor, self.matrix))
        self._apply(tensor.swapaxes(1, 2), product.swapaxes(1, 2))
        return product

    def _apply(self, source: Array, target: Array) -> None:
        """From (..., old, n) into (..., new, n)."""
        for new, old, weights in self._blocks:
            np.matmul(weights, source[..., old, :], out=target[..., new, :])

    @cached_property
    def _blocks(self) -> list[_Block]:
        matrix, (new, old) = self.matrix, self.shape
        is_small = max(new, old) < 2 * BLOCK_ROWS or min(new, old) < BLOCK_ROWS // 2
        if is_small or (matrix[0, 0] and matrix[0, -1]):  # the second: its first row is as wide as it is
            return [_Block(slice(None), slice(None), matrix)]
        # A downsampler's rows span more columns, and an upsampler's fewer.
        height = BLOCK_ROWS * (4 if new > old else 3 if new == old else 2) // 3
        tops = range(0, new, height)
        has_weight = np.zeros((len(tops) * height, old), bool)
        np.not_equal(matrix, 0, out=has_weight[:new])
        used = has_weight.view(np.uint8).reshape(len(tops), height, old).max(1)  # (blocks, old)
        firsts = used.argmax(1).tolist()
        ends = (old - used[:, ::-1].argmax(1)).tolist()
        return [
            _Block(slice(top, top + height), slice(first, end), matrix[top : top + height, first:end])
            for top, first, end in zip(tops, firsts, ends, strict=True)
        ]


Matrix = Array | Banded


def pixels(cube: Array) -> Array:
    """(bands, rows, columns) as (bands, pixels)."""
    return cube.reshape(len(cube), -1)


def chunks(count: int, size: int = CHUNK_PIXELS) -> Iterator[slice]:
    """Runs of that many pixels, to be taken through several steps one by one."""
    return (slice(start, start + size) for start in range(0, count, size))


def transposed(matrix: Array) -> Array:
    """A copy in C order. It is made in pieces that stay in cache."""
    copy = np.empty(matrix.shape[::-1], matrix.dtype)
    source, target = (matrix, copy.T) if len(matrix) > len(copy) else (matrix.T, copy)
    for part in chunks(len(source), CHUNK_PIXELS // 4):
        target[part] = source[part]
    return copy


def at_pixels(cube: Array, mask: Array) -> Array:
    """`cube[:, mask]` for a (rows, columns) mask, but quicker, and in C order."""
    return pixels(cube).take(np.flatnonzero(mask), 1)


def mode_product(tensor: Array, matrix: Matrix, axis: int) -> Array:
    """Apply a (new, old) matrix along one axis: the paper's ×ₙ."""
    if isinstance(matrix, Banded):
        return matrix.along(tensor, axis)
    if axis == BANDS:  # as a rule it mixes all of them
        spectral: Array = (matrix @ pixels(tensor)).reshape(len(matrix), *tensor.shape[1:])
        return spectral
    return Banded(matrix).along(tensor, axis)


def add_mixed(cube: Array, matrix: Matrix, images: Array) -> None:
    """Add the product of a (bands, n) matrix and (n, rows, columns) images to a contiguous cube."""
    assert cube.flags.c_contiguous  # or `pixels` might give a copy
    target, source = pixels(cube), pixels(images)
    for part in chunks(target.shape[1]):
        target[:, part] += matrix @ source[:, part]


def multi_product(tensor: Array, matrices: Sequence[Matrix | None]) -> Array:
    """Apply one matrix per axis (None skips it), in the order that costs least."""
    given = {axis: matrix for axis, matrix in enumerate(matrices) if matrix is not None}

    def growth(axis: int) -> float:
        """Sorting by this minimises the multiplications: what shrinks the tensor most comes first."""
        new, old = given[axis].shape
        return float(1 / old - 1 / new)

    for axis in sorted(given, key=growth):
        tensor = mode_product(tensor, given[axis], axis)
    return tensor


def spatial(cube: Array, rows: Matrix, columns: Matrix) -> Array:
    """rows @ band @ columns.T for every band: the paper's eq. (2.1)."""
    return multi_product(cube, (None, rows, columns))


def contract(left: Array, right: Array, axis: int) -> Array:
    """The product of two unfoldings along `axis`: (left.shape[axis], right.shape[axis])."""
    product: Array
    if axis == BANDS:
        product = np.dot(pixels(left), pixels(right).T)  # `@` holds the GIL when the product is small
    elif axis == ROWS:
        product = (left @ right.transpose(0, 2, 1)).sum(0)
    else:
        product = _lines(left).T @ _lines(right)
    return product


def principal_axes(gram: Array) -> tuple[Array, Array]:
    """Eigenvalues of a Gram matrix, largest first, and its eigenvectors as columns.

    Each eigenvector sums to zero or more, so that its sign does not depend on the LAPACK in use.
    """
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1], vectors[:, ::-1]
    signs = np.where(vectors.sum(0) < 0, -1, 1).astype(gram.dtype)
    return np.maximum(values, 0), vectors * signs


def leading_axes(values: Array, count: int) -> Array:
    """(bands, at most `count`): orthonormal axes near the first principal ones of (bands, pixels).

    Subspace iteration from a fixed start (Halko, Martinsson and Tropp, 2011) takes time in proportion to the
    bands, where their Gram matrix would take it in proportion to their square.
    """
    axes = np.random.default_rng(0).standard_normal((len(values), min(count, len(values))), np.float32)
    for _ in range(SUBSPACE_ITERATIONS):
        axes = np.linalg.qr(values @ (axes.T @ values).T)[0]
    return axes


def eigenvalue_bound(gram: Array) -> float:
    """An upper bound on a Gram matrix's largest eigenvalue, usually within 5 %.

    Norms of its powers close in on the eigenvalue from both sides (Gelfand's formula), at a fraction of
    LAPACK's cost. The 1-norm and the Frobenius norm lie above it, and the longest column below.
    """
    bound = 1.0
    for power in GRAM_POWERS:
        one_norm = float(np.abs(gram).sum(0).max())
        if one_norm == 0:
            return 0.0
        gram = gram * (1 / one_norm)
        bound *= one_norm ** (1 / power)
        column_energy = np.einsum("ij,ij->j", gram, gram)
        upper = min(1.0, float(column_energy.sum()) ** 0.5)
        lower = float(column_energy.max()) ** 0.5
        if power == GRAM_POWERS[-1] or upper < BOUND_SLACK**power * lower:
            break
        gram += ABOVE_SUBNORMAL
        gram = gram @ gram
        gram = gram @ gram
    return float(bound * upper ** (1 / power))


def energy(array: Array) -> float:
    """The sum of squares, added up in double precision."""
    lines = _lines(array)
    return float(np.einsum("ij,ij->i", lines, lines).sum(dtype=np.float64))


def _lines(array: Array) -> Array:
    """(..., columns) as (all else, columns)."""
    return array.reshape(-1, array.shape[-1])
