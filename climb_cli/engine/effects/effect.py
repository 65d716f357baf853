"""The form of a sensor effect, and the evidence that one is learned from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from climb_cli.engine.agreement import Agreement, learn_agreement
from climb_cli.engine.patch import Comparison
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array


@dataclass(frozen=True, kw_only=True)
class Scope:
    """What the user has left to calibration."""

    corrections: bool = True
    register: bool = True
    operators_given: bool = False  # the spatial ones, which fix the geometry
    published: bool = False  # the paper's recipe, which does not restore the HSI's residual
    follows_msi: bool = False  # where the two differ, leave the HSI out and keep the MSI


@dataclass(frozen=True)
class Cuts:
    """Pieces of each image alone, all (bands, rows, columns) with NaN where missing."""

    stored_hsi: Sequence[Array]
    hsi: Sequence[Array]  # without the effects that come earlier in the chain
    msi: Sequence[Array]
    offsets: Sequence[Array | None]  # of each HSI piece: see Geometry


@dataclass(frozen=True)
class Turn:
    """One turn of the calibration."""

    sample: Sequence[Comparison]  # with every other effect taken out of its MSI, as far as they are known
    srf: Array  # (MSI bands, components)
    previous: "Effect | None"  # what the turn before found

    @cached_property
    def agreement(self) -> Agreement:
        return learn_agreement(self.sample)


@dataclass(frozen=True)
class BandNames:
    hsi: Sequence[int]  # the numbers, in the user's file, of the bands that the engine has
    msi: Sequence[str]

    def of_hsi(self, positions: Sequence[int] | Array) -> str:
        return as_ranges([self.hsi[band] for band in positions])


@dataclass(frozen=True)
class Correction:
    kind: str  # a stable code for programs
    summary: str  # in plain words


class Effect:
    """An effect overrides one way of learning, the steps that take it out, and `describe`.

    Learning gives None for a pair that does not have it.
    """

    @classmethod
    def is_sought(cls, scope: Scope) -> bool:
        return scope.corrections

    @classmethod
    def learn_alone(cls, cuts: Cuts) -> Self | None:
        """From one image, before the two are compared."""
        return None

    @classmethod
    def learn_placed(cls, sample: Sequence[Comparison], subspace: Subspace) -> Self | None:
        """From both images, once they are co-registered to a whole pixel. The PCA is then made again."""
        return None

    @classmethod
    def learn_in_turn(cls, turn: Turn) -> Self | None:
        """In turns with the geometry and the SRF, since each spoils the others until it is right."""
        return None

    def needs_a_turn(self, previous: "Effect | None") -> bool:
        """Whether it has changed enough to make the other estimates stale."""
        return False

    def on_hsi(self, hsi: Array) -> Array:
        """(bands, rows, columns) without the effect, and with NaN for what was never measured."""
        return hsi

    def on_msi(self, msi: Array) -> Array:
        """Likewise. NaN is a pixel that has no band at all."""
        return msi

    def on_pair(self, one: Comparison, agreement: Agreement) -> Comparison:
        """What takes both images to mend, patch by patch."""
        return one

    def cover(self, hsi: Array) -> Array | None:
        """(rows, columns), from 0 to 1: where the HSI saw something real that hides the ground."""
        return None

    def own_agreement(self) -> Agreement | None:
        """How the HSI predicts the MSI, if the effect would bias the usual fit."""
        return None

    def describe(self, names: BandNames) -> Iterator[Correction]:
        """Only what matters enough to tell the user."""
        return iter(())


def as_ranges(numbers: Sequence[int]) -> str:
    """Rising numbers as in "1-3, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
