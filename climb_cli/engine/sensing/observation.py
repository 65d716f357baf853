"""What calibration knows of the two sensors, and a patch as it looks once that is taken into account."""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.comparison import Comparison
from climb_cli.engine.corrections.glint import Glint
from climb_cli.engine.corrections.hsi_clouds import CORE_COVER, HsiClouds
from climb_cli.engine.corrections.hsi_repair import HsiRepair
from climb_cli.engine.corrections.msi_repair import MsiRepair
from climb_cli.engine.corrections.spectrometers import Spectrometers
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.operators import Blur
from climb_cli.engine.patch import Patch
from climb_cli.engine.sensing.agreement import Agreement
from climb_cli.engine.sensing.guide import LEAST_COVERAGE, make_guide, weigh_trust
from climb_cli.engine.sensing.response import Radiometry, on_components
from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import TINY, Array, pixels


@dataclass(frozen=True)
class Observation:
    """A patch in the model's terms. Masks and maps are (HSI rows, HSI columns)."""

    patch: Patch  # with both images repaired
    subspace: Subspace
    coarse: Array  # the HSI: (components, HSI rows, HSI columns)
    fine: Array  # the guide: (MSI bands, rows, columns), without holes
    response: Array  # (MSI bands, components)
    used: Array  # the HSI pixels that the model must give back
    agreeing: Array  # those that both sensors saw whole and alike, which are the ones to learn from
    disagreeing: Array  # those where the MSI shows a cloud, a shadow or a change
    clouded: Array  # those under the HSI's own clouds, which only the residual gives back
    black: Array  # (HSI bands,): what each band stays above. NaN if it has negative values

    def straightened(self, estimate: Array) -> "Observation":
        """As the paper's separable operators need it: with an HSI that is not displaced.

        Interpolating the HSI would lose what it aliases. The (components, rows, columns) `estimate` says what
        that is, so only the little that the estimate misses stays displaced.
        """
        geometry = self.patch.geometry
        if geometry.separable:
            return self
        straight = Geometry(geometry.rows, geometry.columns)
        missed = self.coarse - geometry.degrade(estimate)
        coarse = straight.degrade(estimate) + geometry.nearest(missed * self.used)
        return replace(self, patch=replace(self.patch, geometry=straight), coarse=coarse)

    def for_learning(self) -> Comparison:
        """With the MSI in the model's units."""
        msi = np.where(self.patch.msi_valid, self.fine, np.float32(np.nan))
        return Comparison(replace(self.patch, msi=msi), self.coarse, self.agreeing)


@dataclass(frozen=True)
class Sensing:
    """How the two sensors saw the scene."""

    subspace: Subspace
    hsi_repair: HsiRepair
    msi_repair: MsiRepair
    blurs: tuple[Blur, Blur]  # rows, columns
    agreement: Agreement
    radiometry: Radiometry
    best_radiometry: Radiometry  # with the estimated response, even where one is given
    msi_noise: Array  # (MSI bands,): variances, in the model's units
    shared_detail: Array  # (MSI bands,): see shared_detail.py
    jittered: bool = False  # see corrections.jitter
    follows_msi: bool = False  # where the two differ, leave the HSI out and keep the MSI
    spectrometers: Spectrometers | None = None
    clouds: HsiClouds | None = None
    glint: Glint | None = None

    def observe(self, patch: Patch) -> Observation:
        stored = patch.hsi
        hsi = self.hsi_repair.apply(stored, self.subspace)
        if self.spectrometers:
            hsi = self.spectrometers.interpolated(hsi)
        cover = self.clouds.cover(hsi) if self.clouds else None
        clear = hsi if cover is None else np.where(cover > 0, np.float32(np.nan), hsi)
        patch = Patch(clear, self.msi_repair.apply(patch.msi), patch.geometry)
        seen = self.observe_repaired(Comparison(patch, self.subspace.project(clear), patch.comparable))
        seen = replace(seen, black=_black_levels(stored, hsi))
        if cover is None or not cover.any():
            return seen
        geometry, clouded = seen.patch.geometry, (cover > 0) & seen.patch.geometry.within_msi
        blurred = geometry.degrade(seen.fine)
        smoothed = geometry.interpolate(blurred)
        # A roof may have a cloud's spectrum, but the MSI shows it too.
        light = np.tensordot(seen.response.sum(0), self.subspace.project(hsi), 1)
        cover = np.minimum(cover, 2 * np.maximum(light - blurred.sum(0), 0) / np.maximum(light, TINY))
        return replace(
            seen,
            patch=replace(seen.patch, hsi=np.where(clouded, hsi, seen.patch.hsi)),
            fine=seen.fine + geometry.interpolate(cover[None]) * (smoothed - seen.fine),
            disagreeing=seen.disagreeing | (cover > CORE_COVER),
            clouded=clouded,
        )

    def observe_repaired(self, one: Comparison) -> Observation:
        subspace = self.subspace
        if self.jittered:
            one = self.agreement.unjittered(one)
        judgement = self.agreement.judge(one)
        trust = weigh_trust(one, judgement)
        if judgement.light:
            one = one.with_msi(judgement.light.relight(one.patch.msi, one.patch.geometry))
        if self.glint:
            msi, found = self.glint.removed(one, judgement.expected, self.agreement.spread)
            one = one.with_msi(msi)
        patch = one.patch
        agreeing = patch.comparable & ~judgement.surprising & ~trust.differing
        if self.spectrometers:
            patch = replace(patch, hsi=self.spectrometers.dealiased(replace(one, agreeing=agreeing)))
            one = replace(one, patch=patch, coarse=subspace.project(patch.hsi))
        if self.follows_msi:
            guide, used = patch.msi_filled, ~judgement.surprising & (patch.coverage > LEAST_COVERAGE)
        else:
            guide, used = make_guide(one, judgement, trust.level, self.agreement.spread), trust.measured
        fine = self.radiometry.harmonise(guide)
        response = on_components(self.radiometry.response, subspace)
        clouded = np.zeros_like(used)
        return Observation(
            patch,
            subspace,
            one.coarse,
            fine,
            response,
            used,
            agreeing,
            trust.differing,
            clouded,
            np.full(len(patch.hsi), np.nan, np.float32),
        )


def _black_levels(stored: Array, repaired: Array) -> Array:
    """(bands,): what each band of a (bands, rows, columns) HSI stays above; NaN if it has negative values.

    A flag or a dead element is negative only as it is stored, and a repair may undershoot.
    """
    darkest = np.fmax(*(np.fmin.reduce(pixels(hsi), 1) for hsi in (stored, repaired)))
    # Whole numbers are stored as such again, and must not be rounded to zero.
    whole = (darkest >= 1) & (np.fmin.reduce(pixels(stored), 1) % 1 == 0)
    return np.where(darkest >= 0, 0.5 * whole, np.nan).astype(np.float32)
