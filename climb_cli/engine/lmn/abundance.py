"""Each term read as a material: where it is, and what its spectrum looks like.

In eq. (3.3) a term is an abundance S times a spectrum that varies from pixel to pixel. The paper does not
separate the two. We take S to be the term's share of the pixel's whole spectrum.
"""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.sums import Sums
from climb_cli.engine.tensor import TINY, Array, pixels


@dataclass(frozen=True)
class MaterialSums(Sums):
    """With S a term's abundance and T its cube, summed over pixels."""

    ss: Array  # Σ S²: (terms,)
    st: Array  # Σ S T: (terms, bands)
    tt: Array  # Σ T²: (terms, bands)

    def spectra(self) -> tuple[Array, Array]:
        """Each term's least-squares spectrum c in T ≈ S c, and the spread about it: both (terms, bands)."""
        weight = np.maximum(self.ss, TINY)[:, None]
        mean = self.st / weight
        variance = self.tt / weight - mean**2
        return mean, np.sqrt(np.maximum(variance, 0))


def abundances(terms: list[Term], basis: Array, valid: Array) -> tuple[Array, MaterialSums]:
    """(terms, rows, columns): each term's share of the pixel's spectrum. The shares sum to one.

    `basis` (bands, components) takes the terms' spectra to the HSI's bands and units.
    `valid` is (rows, columns).
    """
    cubes = [pixels(term.cube() * valid) for term in terms]  # each (components, pixels)
    whole = np.sum(cubes, 0)
    along_whole = np.array([(cube * whole).sum(0) for cube in cubes])
    shares = along_whole / np.maximum((whole**2).sum(0), TINY)

    basis = basis.astype(float)
    st, tt = [], []
    for cube, share in zip(cubes, shares, strict=True):
        precise = cube.astype(float)
        st.append(basis @ (precise @ share))
        gram = precise @ cube.T  # in components, so that no cube of all bands is ever made
        tt.append(((basis @ gram) * basis).sum(1))
    ss = (shares.astype(float) ** 2).sum(1)
    return shares.reshape(-1, *valid.shape), MaterialSums(ss, np.array(st), np.array(tt))
