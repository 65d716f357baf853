"""Totals that add up over tiles."""

from dataclasses import dataclass, fields
from typing import Self, TypeVar


@dataclass(frozen=True)
class Sums:
    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


SumsT = TypeVar("SumsT", bound=Sums)


def accumulate(total: SumsT | None, part: SumsT) -> SumsT:
    return part if total is None else total + part
