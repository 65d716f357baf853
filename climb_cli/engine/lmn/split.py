"""From a cube and its material maps to LMN terms."""

import numpy as np

from climb_cli.engine.lmn.model import Ranks, Term
from climb_cli.engine.tensor import Array, contract, energy, mode_product, principal_axes

# The start is denoised, so what is left near the noise level is mostly signal. A direction is dropped
# when its mean square falls under this share of the noise variance.
SPECTRAL_CUT = 0.5
SPATIAL_CUT = 0.05


def split_by_noise(cube: Array, memberships: Array, noise: float, spatial: bool = True) -> list[Term]:
    """One term per material, each cut where its singular values sink into the noise.

    `cube` is (components, rows, columns); `memberships` is (R, rows, columns) and sums to one.
    Without `spatial`, only the spectra are cut, and L and M stay full.
    """
    return [_truncate(cube * weight, noise, None, spatial) for weight in memberships]


def split_by_ranks(cube: Array, memberships: Array, ranks: Ranks) -> tuple[list[Term], float]:
    """One term per material at the given ranks, and the mean square that they miss.

    Each term also takes up what the others had to drop, which matters when the ranks are low.
    """
    terms = [_truncate(cube * weight, 0, ranks) for weight in memberships]
    left = cube - sum(term.cube() for term in terms)
    for _ in range(3):
        before = energy(left)
        for index, term in enumerate(terms):
            share = left + term.cube()
            terms[index] = _truncate(share, 0, ranks)
            left = share - terms[index].cube()
        if energy(left) > 0.9 * before:
            break
    return terms, energy(left) / left[0].size


def _truncate(tensor: Array, noise: float, ranks: Ranks | None, spatial: bool = True) -> Term:
    """Sequentially truncated HOSVD."""
    bands, rows, columns = tensor.shape
    cuts = (SPECTRAL_CUT * rows * columns, SPATIAL_CUT * bands * columns, SPATIAL_CUT * bands * rows)
    factors = []
    for axis, cut in enumerate(cuts if spatial else cuts[:1]):
        gram = contract(tensor, tensor, axis)
        power, axes = principal_axes(gram.astype(float) if axis == 0 else gram)
        if ranks:
            rank = (ranks.N, ranks.L, ranks.M)[axis]
        else:  # single precision cannot resolve spatial directions under 1e-7 of the first
            rank = max(1, int((power > cut * noise).sum()))
            rank = len(power) if axis and cut * noise < 1e-7 * power[0] else rank
        factors.append(np.ascontiguousarray(axes[:, :rank], tensor.dtype))
        tensor = mode_product(tensor, factors[-1].T, axis)
    return Term(tensor, *factors)
