"""Each term read as a material: where it is, and what its spectrum looks like."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import Array, pixels


@dataclass(frozen=True)
class MaterialSums(Sums):
    """With S a term's abundance and T its cube, summed over pixels."""

    ss: Array  # (terms,)
    st: Array  # (terms, bands)
    tt: Array  # (terms, bands)

    def spectra(self) -> tuple[Array, Array]:
        """Each term's least-squares spectrum c in T ≈ S c, and the spread about it: both (terms, bands)."""
        weight = np.maximum(self.ss, 1e-30)[:, None]
        mean = self.st / weight
        return mean, np.sqrt(np.maximum(self.tt / weight - mean**2, 0))


def abundances(terms: list[Term], basis: Array, valid: Array) -> tuple[Array, MaterialSums]:
    """(terms, rows, columns): each term's share of the pixel's spectrum. The shares sum to one.

    `basis` (bands, components) takes the terms' spectra to the HSI's bands and units.
    """
    cubes = [pixels(term.cube() * valid) for term in terms]
    whole = np.sum(cubes, 0)
    shares = np.array([(cube * whole).sum(0) for cube in cubes]) / np.maximum((whole**2).sum(0), 1e-30)
    basis = basis.astype(float)
    sums = MaterialSums(
        (shares.astype(float) ** 2).sum(1),
        np.array([basis @ (cube.astype(float) @ share) for cube, share in zip(cubes, shares, strict=True)]),
        np.array([((basis @ (cube.astype(float) @ cube.T)) * basis).sum(1) for cube in cubes]),
    )
    return shares.reshape(-1, *valid.shape), sums
