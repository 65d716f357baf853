"""The sensor effects in their order, and those that a pair was found to have."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.agreement import Agreement, learn_agreement
from climb_cli.engine.effects.band_gaps import BandGaps
from climb_cli.engine.effects.band_shifts import BandShifts
from climb_cli.engine.effects.dead_elements import DeadElements
from climb_cli.engine.effects.effect import BandNames, Correction, Cuts, Effect, Scope, Turn
from climb_cli.engine.effects.flags import Flags
from climb_cli.engine.effects.glint import Glint
from climb_cli.engine.effects.hsi_clouds import HsiClouds
from climb_cli.engine.effects.jitter import Jitter
from climb_cli.engine.effects.light import Light
from climb_cli.engine.effects.spectrometers import Spectrometers
from climb_cli.engine.effects.stripes import Stripes
from climb_cli.engine.effects.tone import ToneCurves
from climb_cli.engine.patch import Comparison
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array

# They are learned and taken out in this order: faults of single values first, so that no filter spreads
# them, and geometry before radiometry.
EFFECTS: tuple[type[Effect], ...] = (
    Flags,
    DeadElements,
    Stripes,
    BandGaps,
    ToneCurves,
    BandShifts,
    Jitter,
    Light,
    Glint,
    Spectrometers,
    HsiClouds,
)


@dataclass(frozen=True)
class Chain:
    scope: Scope
    found: tuple[Effect, ...] = ()  # in the order of EFFECTS

    def learned_alone(self, cuts: Cuts) -> "Chain":
        chain = self
        for kind in self._sought(Effect.learn_alone):
            if effect := kind.learn_alone(cuts):
                chain = chain._with(kind, effect)
                cuts = replace(cuts, hsi=[effect.on_hsi(cube) for cube in cuts.hsi])
        return chain

    def learned_placed(self, sample: Sequence[Comparison], subspace: Subspace) -> "Chain":
        chain = self
        for kind in self._sought(Effect.learn_placed):
            chain = chain._with(kind, kind.learn_placed(sample, subspace))
        return chain

    def learned_in_turn(self, sample: Sequence[Comparison], srf: Array) -> "Chain":
        """The sample's MSI is as it was before the first turn."""
        chain = self
        for kind in self._sought(Effect.learn_in_turn):
            others = chain._with(kind, None)
            turn = Turn(others.with_mended_msi(sample), srf, chain._of(kind))
            chain = others._with(kind, kind.learn_in_turn(turn))
        return chain

    def needs_a_turn(self, before: "Chain") -> bool:
        return any(effect.needs_a_turn(before._of(type(effect))) for effect in self.found)

    def on_hsi(self, hsi: Array) -> Array:
        for effect in self.found:
            hsi = effect.on_hsi(hsi)
        return hsi

    def on_msi(self, msi: Array) -> Array:
        for effect in self.found:
            msi = effect.on_msi(msi)
        return msi

    def with_mended_msi(self, sample: Sequence[Comparison]) -> list[Comparison]:
        return [one.with_msi(self.on_msi(one.patch.msi)) for one in sample]

    def on_pair(self, one: Comparison, agreement: Agreement, subspace: Subspace) -> Comparison:
        hsi = one.patch.hsi
        for effect in self.found:
            one = effect.on_pair(one, agreement)
        return one if one.patch.hsi is hsi else replace(one, coarse=subspace.project(one.patch.hsi))

    def cover(self, hsi: Array) -> Array:
        """(rows, columns) for a mended (bands, rows, columns) HSI: see `Effect.cover`."""
        covers = [cover for effect in self.found if (cover := effect.cover(hsi)) is not None]
        greatest: Array = np.maximum.reduce([np.zeros(hsi.shape[1:], np.float32), *covers])
        return greatest

    def ground(self, hsi: Array) -> Array:
        """A mended HSI, with NaN where it does not show the ground."""
        return uncovered(hsi, self.cover(hsi))

    def agreement(self, sample: Sequence[Comparison]) -> Agreement:
        """Of a sample whose MSI is mended."""
        own = next(filter(None, (one.own_agreement() for one in self.found)), None)
        return own or learn_agreement(sample)

    def describe(self, names: BandNames) -> list[Correction]:
        return [correction for effect in self.found for correction in effect.describe(names)]

    def _sought(self, way_of_learning: Callable[..., object]) -> Iterator[type[Effect]]:
        """Those that override this method."""
        overriding = (kind for kind in EFFECTS if way_of_learning.__name__ in vars(kind))
        return (kind for kind in overriding if kind.is_sought(self.scope))

    def _of(self, kind: type[Effect]) -> Effect | None:
        return next((effect for effect in self.found if isinstance(effect, kind)), None)

    def _with(self, kind: type[Effect], effect: Effect | None) -> "Chain":
        effects = (effect if other is kind else self._of(other) for other in EFFECTS)
        return replace(self, found=tuple(filter(None, effects)))


def uncovered(hsi: Array, cover: Array) -> Array:
    """(bands, rows, columns), with NaN under a (rows, columns) cover."""
    return np.where(cover > 0, np.float32(np.nan), hsi) if cover.any() else hsi
