"""The form of a sensor effect, and what one is learned from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.gate import Evidence, training_part
from climb_cli.engine.patch import Comparison
from climb_cli.engine.tensor import Array

MOST_LISTED = 8  # runs of bands that a summary names


@dataclass(frozen=True, kw_only=True)
class Scope:
    """What the user has left to calibration."""

    corrections: bool = True
    register: bool = True
    operators_given: bool = False  # the spatial ones, which fix the geometry
    published: bool = False  # the paper's recipe, which does not restore the HSI's residual
    follows_msi: bool = False  # where the two differ, leave the HSI out and keep the MSI
    keep_zeros: bool = False  # the user has said that zeros are data

    @property
    def searches(self) -> bool:
        """Whether the images may be moved against each other."""
        return self.register and not self.operators_given

    @property
    def follows_hsi(self) -> bool:
        """Whether the result gives back the HSI wherever the two images differ."""
        return not (self.published or self.follows_msi)


@dataclass(frozen=True)
class Cuts:
    """Pieces of each image alone, all (bands, rows, columns) with NaN where missing."""

    hsi: Sequence[Array]
    msi: Sequence[Array]
    offsets: Sequence[Array | None]  # of each HSI piece: see Geometry


@dataclass(frozen=True)
class BandNames:
    """What the user calls the bands that the engine has."""

    hsi: Sequence[int]  # their numbers in the user's file
    msi: Sequence[str]

    def of_hsi(self, positions: Sequence[int] | Array) -> str:
        """Words for the HSI bands at these rising positions, such as "bands 1-3, 7" or "40 bands"."""
        ranges = as_ranges([self.hsi[band] for band in positions])
        return f"bands {ranges}" if ranges.count(",") < MOST_LISTED else f"{len(positions)} bands"


@dataclass(frozen=True)
class Correction:
    """What the report says of something that was found wrong with the pair, and taken out."""

    kind: str  # a stable code for programs
    summary: str  # in plain words
    evidence: Evidence | None = None  # that it helps; None where the gate has nothing to measure

    def with_evidence(self, evidence: Evidence | None) -> "Correction":
        """The same correction with the gate's measurement, which its summary then ends on."""
        if evidence is None:
            return self
        return Correction(self.kind, f"{self.summary} ({evidence.gain:+.1f} dB on held-out pixels)", evidence)


class Effect:
    """What a sensor did to a pair. A subclass overrides the steps that take it out, and `describe`."""

    @property
    def in_sample(self) -> bool:
        """Whether the sample has it. If not, it only guards the tiles, and the gate has nothing to judge."""
        return True

    def on_hsi(self, hsi: Array) -> Array:
        """A (bands, rows, columns) HSI without the effect, and with NaN for what was never measured."""
        return hsi

    def on_msi(self, msi: Array) -> Array:
        """A (bands, rows, columns) MSI without the effect. NaN is a pixel that has no band at all."""
        return msi

    def on_pair(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        """A patch without the part of the effect that takes both images to mend."""
        return comparison

    def cover(self, hsi: Array) -> Array | None:
        """(rows, columns), from 0 to 1: where something hides the ground in a (bands, rows, columns) HSI."""
        return None

    def on_trial(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        """A patch as the gate is to judge it: corrected, with nothing learned from its held-out pixels."""
        training = training_part(comparison).with_msi(self.on_msi(comparison.patch.msi))
        corrected = self.on_pair(training, agreement).patch.withholding(None)
        return replace(comparison, patch=corrected).with_hsi(self.on_hsi(corrected.hsi))

    def describe(self, names: BandNames) -> Iterator[Correction]:
        """What the report is to say of the effect."""
        return iter(())


def as_ranges(numbers: Sequence[int]) -> str:
    """Write rising numbers as in "1-3, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
