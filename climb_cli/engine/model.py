"""The LMN model: a sum of terms D ×₁ A ×₂ B ×₃ C, each with ranks of its own."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from climb_cli.engine.tensor import Array, multi_product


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
    """One material. The core is stored band-first, as cubes are."""

    core: Array  # D: (N, L, M)
    spectra: Array  # C: (bands, N)
    rows: Array  # A: (rows, L)
    columns: Array  # B: (columns, M)
    coarse_rows: Array | None = None  # BCLIMB's free Ã: (HSI rows, L)
    coarse_columns: Array | None = None  # BCLIMB's free B̃: (HSI columns, M)

    @property
    def ranks(self) -> tuple[int, int, int]:
        """(L, M, N)."""
        return self.rows.shape[1], self.columns.shape[1], self.spectra.shape[1]

    def cube(self) -> Array:
        """(bands, rows, columns)."""
        return multi_product(self.core, (self.spectra, self.rows, self.columns))

    def crop(self, rows: slice, columns: slice) -> "Term":
        """The same term over part of its area."""
        return Term(self.core, self.spectra, self.rows[rows], self.columns[columns])

    def with_coarse_factors(self, p1: Array, p2: Array) -> "Term":
        """Start BCLIMB's free factors as blurred copies of the fine ones."""
        return replace(self, coarse_rows=p1 @ self.rows, coarse_columns=p2 @ self.columns)


def reconstruct(terms: list[Term]) -> Array:
    """The model's cube: (bands, rows, columns)."""
    cube = terms[0].cube()
    for term in terms[1:]:
        cube += term.cube()
    return cube
