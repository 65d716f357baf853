"""The LMN model of eq. (3.5): a sum of terms D ×₁ A ×₂ B ×₃ C, each with ranks of its own.

Splitting a cube that is already estimated into terms is ours. Terms that are materials are made in
engine/unmixing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from climb_cli.engine.tensor import (
    BANDS,
    COLUMNS,
    ROWS,
    Array,
    contract,
    energy,
    mode_product,
    multi_product,
    principal_axes,
)


class Ranks(NamedTuple):
    """R terms of multilinear rank (L, M, N) along rows, columns and bands."""

    R: int
    L: int
    M: int
    N: int

    def within(self, bands: int, rows: int, columns: int) -> "Ranks":
        """These ranks, cut to what a cube of this size can hold."""
        return Ranks(self.R, min(self.L, rows), min(self.M, columns), min(self.N, bands))

    def __str__(self) -> str:
        return ",".join(map(str, self))


@dataclass(frozen=True)
class Term:
    """One material, eq. (3.4). The core is stored band-first, as cubes are."""

    core: Array  # D: (N, L, M)
    spectra: Array  # C: (bands, N)
    rows: Array | None = None  # A: (rows, L). None is the identity: full rank, and no product to pay for
    columns: Array | None = None  # B: (columns, M), likewise
    coarse_rows: Array | None = None  # BCLIMB's free Ã of eq. (3.9): (HSI rows, L)
    coarse_columns: Array | None = None  # BCLIMB's free B̃: (HSI columns, M)

    @property
    def ranks(self) -> tuple[int, int, int]:
        """(L, M, N)."""
        spectral, rows, columns = self.core.shape
        return rows, columns, spectral

    def cube(self) -> Array:
        """(bands, rows, columns)."""
        return multi_product(self.core, (self.spectra, self.rows, self.columns))

    def crop(self, rows: slice, columns: slice) -> "Term":
        """The same term over part of its area."""
        if self.rows is None or self.columns is None:
            return Term(self.core[:, rows, columns], self.spectra)
        return Term(self.core, self.spectra, self.rows[rows], self.columns[columns])

    def with_coarse_factors(self, p1: Array, p2: Array) -> "Term":
        """Start BCLIMB's free factors at Ã = P₁A and B̃ = P₂B. The operators are (coarse, fine)."""
        rows = p1 if self.rows is None else p1 @ self.rows
        columns = p2 if self.columns is None else p2 @ self.columns
        return replace(self, coarse_rows=rows, coarse_columns=columns)


def reconstruct(terms: list[Term]) -> Array:
    """The model's cube: (bands, rows, columns)."""
    images = np.concatenate([multi_product(term.core, (None, term.rows, term.columns)) for term in terms])
    spectra = np.hstack([term.spectra for term in terms])  # side by side, so that one product sums the terms
    return mode_product(images, spectra, BANDS)


# The start is denoised, so what is left near the noise level is mostly signal. A direction is dropped
# when its mean square falls under this share of the noise variance.
SPECTRAL_CUT = 0.5
SPATIAL_CUT = 0.05
FLOAT32_RESOLUTION = 1e-7  # eigenvalues under this share of the first are rounding errors
MOST_REFITS = 3  # passes over the terms; the solver's sweeps do the rest
PAYING_REFIT = 0.9  # a pass that leaves more than this share of the misfit is the last

RankRule = Callable[[int, Array], int]  # from an axis and its eigenvalues, largest first, to its rank


def split_by_noise(cube: Array, memberships: Array, noise: float, *, spatial: bool = True) -> list[Term]:
    """One term per material, each cut where its singular values sink into the noise.

    `cube` is (components, rows, columns); `memberships` is (R, rows, columns) and sums to one.
    `noise` is a variance. Without `spatial`, only the spectra are cut, and L and M stay full.
    """
    bands, rows, columns = cube.shape
    least_power = {
        BANDS: SPECTRAL_CUT * rows * columns * noise,
        ROWS: SPATIAL_CUT * bands * columns * noise,
        COLUMNS: SPATIAL_CUT * bands * rows * noise,
    }

    def above_noise(axis: int, power: Array) -> int:
        if axis != BANDS and least_power[axis] < FLOAT32_RESOLUTION * power[0]:
            return len(power)  # the cut would fall among rounding errors
        return max(1, int((power > least_power[axis]).sum()))

    axes = (BANDS, ROWS, COLUMNS) if spatial else (BANDS,)
    return [_truncate(cube * weight, above_noise, axes) for weight in memberships]


def split_on_spectra(cube: Array, memberships: Array, spectra: list[Array]) -> list[Term]:
    """One term per material, with full L and M, on (components, N) spectra that are known."""
    return [
        Term(mode_product(cube, factor.T, BANDS) * weight, factor)
        for weight, factor in zip(memberships, spectra, strict=True)
    ]


def split_by_ranks(cube: Array, memberships: Array, ranks: Ranks) -> tuple[list[Term], float]:
    """One term per material at the given ranks, and the energy per pixel that they miss.

    Each term also takes up what the others had to drop, which matters when the ranks are low.
    """

    def given(axis: int, _: Array) -> int:
        return {BANDS: ranks.N, ROWS: ranks.L, COLUMNS: ranks.M}[axis]

    terms = [_truncate(cube * weight, given) for weight in memberships]
    missed = cube - sum(term.cube() for term in terms)
    for _ in range(MOST_REFITS):
        missed_before = energy(missed)
        for index, term in enumerate(terms):
            target = missed + term.cube()
            terms[index] = _truncate(target, given)
            missed = target - terms[index].cube()
        if energy(missed) > PAYING_REFIT * missed_before:
            break
    return terms, energy(missed) / missed[0].size


def _truncate(tensor: Array, rank_of: RankRule, axes: tuple[int, ...] = (BANDS, ROWS, COLUMNS)) -> Term:
    """The sequentially truncated HOSVD (Vannieuwenhoven, Vandebril and Meerbergen, 2012) along `axes`."""
    factors = []
    for axis in axes:
        gram = contract(tensor, tensor, axis)
        if axis == BANDS:  # small, and its eigenvalues span many orders of magnitude
            gram = gram.astype(float)
        power, directions = principal_axes(gram)
        factor = np.ascontiguousarray(directions[:, : rank_of(axis, power)], tensor.dtype)
        tensor = mode_product(tensor, factor.T, axis)
        factors.append(factor)
    return Term(tensor, *factors)
