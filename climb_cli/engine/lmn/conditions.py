"""The conditions of the paper's two recovery theorems, 3.3 and 3.4."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

from climb_cli.engine.lmn.model import Ranks

LEAST_SPECTRAL_RANK = 3  # both theorems ask for N ≥ 3


class Sizes(NamedTuple):
    hsi_rows: int  # I_H
    hsi_columns: int  # J_H
    msi_rows: int  # I_M
    msi_columns: int  # J_M
    msi_bands: int  # K_M


@dataclass(frozen=True)
class Condition:
    """`left` must be at least `right`."""

    statement: str
    left: int
    right: int

    @property
    def met(self) -> bool:
        return self.left >= self.right


Theorem = Callable[[Sizes, Ranks], list[Condition]]


def known_operators(sizes: Sizes, ranks: Ranks) -> list[Condition]:
    """Theorem 3.3, for CLIMB: eq. (3.14)."""
    return [
        Condition("I_H J_H >= L M R", sizes.hsi_rows * sizes.hsi_columns, ranks.L * ranks.M * ranks.R),
        Condition("I_M >= L R", sizes.msi_rows, ranks.L * ranks.R),
        Condition("J_M >= M R", sizes.msi_columns, ranks.M * ranks.R),
        *_core_conditions(ranks),
    ]


def unknown_blur(sizes: Sizes, ranks: Ranks) -> list[Condition]:
    """Theorem 3.4, for BCLIMB."""
    return [
        Condition("K_M >= 2 N", sizes.msi_bands, 2 * ranks.N),
        Condition("I_H >= L R", sizes.hsi_rows, ranks.L * ranks.R),
        Condition("J_H >= M R", sizes.hsi_columns, ranks.M * ranks.R),
        *_core_conditions(ranks),
    ]


def largest_ranks(theorem: Theorem, sizes: Sizes, terms: int, most_spectral: int) -> Ranks | None:
    """The covered ranks with the largest L × M, then the squarest, then the most N up to a limit."""
    pairs = [
        (L, M)
        for L in range(1, sizes.msi_rows // terms + 1)
        for M in range(1, sizes.msi_columns // terms + 1)
    ]
    spectral_ranks = range(LEAST_SPECTRAL_RANK, max(most_spectral, LEAST_SPECTRAL_RANK) + 1)
    for L, M in sorted(pairs, key=_largest_then_squarest):
        for N in reversed(spectral_ranks):
            ranks = Ranks(terms, L, M, N)
            if all(condition.met for condition in theorem(sizes, ranks)):
                return ranks
    return None


def _largest_then_squarest(spatial_ranks: tuple[int, int]) -> tuple[int, int]:
    L, M = spatial_ranks
    return -L * M, abs(L - M)


def _core_conditions(ranks: Ranks) -> list[Condition]:
    """What both take over from Theorem 3.2, which says when the LMN model is unique."""
    least = max(ceil(ranks.L / ranks.M) + ceil(ranks.M / ranks.L), LEAST_SPECTRAL_RANK)
    return [
        Condition("L M >= N", ranks.L * ranks.M, ranks.N),
        Condition("N >= max(ceil(L/M) + ceil(M/L), 3)", ranks.N, least),
    ]
