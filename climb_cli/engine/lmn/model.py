"""The LMN model of eq. (3.5): a sum of terms D ×₁ A ×₂ B ×₃ C, each with ranks of its own."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from climb_cli.engine.tensor import BANDS, Array, mode_product, multi_product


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
