"""The conditions of the paper's two recovery theorems."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

from climb_cli.engine.lmn.model import Ranks


class Sizes(NamedTuple):
    hsi_rows: int
    hsi_columns: int
    msi_rows: int
    msi_columns: int
    msi_bands: int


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
    """CLIMB's theorem."""
    return [
        Condition("I_H J_H >= L M R", sizes.hsi_rows * sizes.hsi_columns, ranks.L * ranks.M * ranks.R),
        Condition("I_M >= L R", sizes.msi_rows, ranks.L * ranks.R),
        Condition("J_M >= M R", sizes.msi_columns, ranks.M * ranks.R),
        *_core_conditions(ranks),
    ]


def unknown_blur(sizes: Sizes, ranks: Ranks) -> list[Condition]:
    """BCLIMB's theorem."""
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
    for L, M in sorted(pairs, key=lambda pair: (-pair[0] * pair[1], abs(pair[0] - pair[1]))):
        for N in range(max(most_spectral, 3), 2, -1):
            if all(condition.met for condition in theorem(sizes, Ranks(terms, L, M, N))):
                return Ranks(terms, L, M, N)
    return None


def _core_conditions(ranks: Ranks) -> list[Condition]:
    least = max(ceil(ranks.L / ranks.M) + ceil(ranks.M / ranks.L), 3)
    return [
        Condition("L M >= N", ranks.L * ranks.M, ranks.N),
        Condition("N >= max(ceil(L/M) + ceil(M/L), 3)", ranks.N, least),
    ]
