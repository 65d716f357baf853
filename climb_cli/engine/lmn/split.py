"""From a cube and its material maps to LMN terms. This is ours, and no part of the paper."""

from collections.abc import Callable

import numpy as np

from climb_cli.engine.lmn.model import Ranks, Term
from climb_cli.engine.tensor import (
    BANDS,
    COLUMNS,
    ROWS,
    Array,
    contract,
    energy,
    mode_product,
    principal_axes,
)

# The start is denoised, so what is left near the noise level is mostly signal. A direction is dropped
# when its mean square falls under this share of the noise variance.
SPECTRAL_CUT = 0.5
SPATIAL_CUT = 0.05
FLOAT32_RESOLUTION = 1e-7  # eigenvalues under this share of the first are rounding errors
MOST_REFITS = 3  # passes over the terms; the solver's sweeps do the rest
PAYING_REFIT = 0.9  # a pass that leaves more than this share of the misfit is the last

RankRule = Callable[[int, Array], int]  # from an axis and its eigenvalues, largest first, to its rank


def split_by_noise(cube: Array, memberships: Array, noise: float, spatial: bool = True) -> list[Term]:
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
