"""The sensor effects that a pair was found to have, in the order in which they are taken out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.band_blur import BandBlur
from climb_cli.engine.effects.band_offsets import BandOffsets
from climb_cli.engine.effects.band_shifts import BandShifts
from climb_cli.engine.effects.dead_elements import DeadElements
from climb_cli.engine.effects.effect import BandNames, Correction, Effect, Scope
from climb_cli.engine.effects.flags import Flags
from climb_cli.engine.effects.gate import Evidence
from climb_cli.engine.effects.glint import Glint
from climb_cli.engine.effects.hot_values import HotValues
from climb_cli.engine.effects.hsi_clouds import HsiClouds
from climb_cli.engine.effects.jitter import Jitter
from climb_cli.engine.effects.light import Light
from climb_cli.engine.effects.msi_gaps import MsiGaps, MsiZeros
from climb_cli.engine.effects.stripes import Stripes
from climb_cli.engine.effects.tone import ToneCurves
from climb_cli.engine.patch import Comparison
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array

# Faults of single values come first, so that no filter spreads them, and geometry before the light.
ORDER: tuple[type[Effect], ...] = (
    Flags,
    DeadElements,
    HotValues,
    Stripes,
    MsiGaps,
    MsiZeros,
    ToneCurves,
    BandShifts,
    Jitter,
    Light,
    Glint,
    BandOffsets,
    BandBlur,
    HsiClouds,
)

EffectT = TypeVar("EffectT", bound=Effect)


@dataclass(frozen=True)
class Chain:
    """The effects that were found, each with the evidence for it."""

    scope: Scope
    found: tuple[Effect, ...] = ()  # in ORDER
    evidence: Mapping[type[Effect], Evidence | None] = field(default_factory=dict)
    refused: frozenset[type[Effect]] = frozenset()  # by the gate, after they had been taken out

    def get(self, kind: type[EffectT]) -> EffectT | None:
        """The effect of this kind, if the pair has it."""
        return next((effect for effect in self.found if isinstance(effect, kind)), None)

    def having(self, effect: Effect | None, evidence: Evidence | None = None) -> "Chain":
        """With this effect in place of any of its kind. Earlier evidence stays, unless new is given."""
        if effect is None or (kind := type(effect)) in self.refused:
            return self
        found = (effect if other is kind else self.get(other) for other in ORDER)
        return replace(
            self,
            found=tuple(filter(None, found)),
            evidence={**self.evidence, kind: evidence or self.evidence.get(kind)},
        )

    def without(self, *kinds: type[Effect]) -> "Chain":
        """The chain without any effect of these kinds."""
        return replace(self, found=tuple(effect for effect in self.found if not isinstance(effect, kinds)))

    def on_hsi(self, hsi: Array) -> Array:
        """A stored (bands, rows, columns) HSI, mended as far as it can be alone."""
        return self.on_hsi_with_hot_values(hsi)[0]

    def on_hsi_with_hot_values(self, hsi: Array) -> tuple[Array, Array | None]:
        """What `on_hsi` gives, and any hot values that it has blanked, with NaN elsewhere."""
        hot = None
        for effect in self.found:
            earlier, hsi = hsi, effect.on_hsi(hsi)
            if isinstance(effect, HotValues) and hsi is not earlier:
                hot = np.where(np.isnan(hsi), earlier, np.float32(np.nan))
        return hsi, hot

    def on_msi(self, msi: Array) -> Array:
        """A stored (bands, rows, columns) MSI, mended as far as it can be alone."""
        for effect in self.found:
            msi = effect.on_msi(msi)
        return msi

    def on_pair(self, comparison: Comparison, agreement: Agreement, subspace: Subspace) -> Comparison:
        """A patch of two mended images, without the effects that take both to mend."""
        hsi = comparison.patch.hsi
        for effect in self.found:
            comparison = effect.on_pair(comparison, agreement)
        if comparison.patch.hsi is hsi:
            return comparison
        return replace(comparison, coarse=subspace.project(comparison.patch.hsi))

    def cover(self, hsi: Array) -> Array:
        """(rows, columns), from 0 to 1: where something hides the ground in a mended HSI."""
        covers = [cover for effect in self.found if (cover := effect.cover(hsi)) is not None]
        greatest: Array = np.maximum.reduce([np.zeros(hsi.shape[1:], np.float32), *covers])
        return greatest

    def ground(self, hsi: Array) -> Array:
        """A mended (bands, rows, columns) HSI, with NaN where it does not show the ground."""
        return uncovered(hsi, self.cover(hsi))

    def describe(self, names: BandNames) -> Sequence[Correction]:
        """What the report is to say of the effects, each with its evidence."""
        return [
            correction.with_evidence(self.evidence[type(effect)])
            for effect in self.found
            for correction in effect.describe(names)
        ]


def uncovered(hsi: Array, cover: Array) -> Array:
    """A (bands, rows, columns) HSI, with NaN under a (rows, columns) cover."""
    return np.where(cover > 0, np.float32(np.nan), hsi) if cover.any() else hsi
