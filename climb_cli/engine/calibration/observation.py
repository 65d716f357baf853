"""What calibration knows of the two sensors, and a patch as it looks once that is taken into account.

The MSI becomes a guide: its own detail where it can be trusted, and the HSI's picture of it elsewhere.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from climb_cli.engine.agreement import Agreement, Judgement
from climb_cli.engine.calibration.srf import Radiometry, on_components
from climb_cli.engine.deconvolution import Deconvolver
from climb_cli.engine.effects.chain import Chain, uncovered
from climb_cli.engine.filters import fill_holes, smooth
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import Comparison, Patch
from climb_cli.engine.pca import Subspace
from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import TINY, Array, pixels

EXCUSED = 25.0  # times the usual squared mismatch costs no trust: on real pairs its tails are long
# The excess mismatch, over the energy of the local detail, at which trust is one half. Most of a mismatch is
# smooth, and the HSI's residual takes that part out without any fading.
HALF_TRUST = 12.0
FULL_TRUST = 0.9  # a patch that is trusted this far everywhere is left as it is
LEAST_COVERAGE = 0.4  # of a footprint, for the MSI to be judged by it
HOLE_SIGMA = 1.5  # MSI pixels: how far a hole's rim tells of what is in it
THICK_COVER = 0.3  # of a cloud in the HSI, from which the images count as disagreeing
PREDICTION_NOISE = 1e-6  # next to none, in units of the bands' spread: the prediction averages many bands


@dataclass(frozen=True)
class Trust:
    """How far a patch's MSI is believed. Maps are (HSI rows, HSI columns)."""

    level: Array  # from 0 to 1: how much of the MSI's detail is passed on
    measured: Array  # the HSI pixels that the result must give back
    differing: Array  # those where the MSI shows something else: the mismatch is more than the local detail


def weigh_trust(comparison: Comparison, judgement: Judgement) -> Trust:
    """The trust in a patch's MSI, which falls as the mismatch outgrows the detail it could add (eq. C9)."""
    patch = comparison.patch
    excess = np.maximum(judgement.mismatch - EXCUSED * judgement.usual, 0)
    ratio = excess / (HALF_TRUST * judgement.contrast + EXCUSED * judgement.usual)
    # A pixel at the MSI's edge or beside a hole also saw other ground, so its mismatch says little.
    whole = patch.comparable & ~patch.geometry.on_edge
    # A footprint shows only part of a cloud's rim, so each takes its worst neighbour's mismatch.
    level = 1 / (1 + ndimage.maximum_filter(ratio * whole, 3))
    partial = ~whole & (patch.coverage > LEAST_COVERAGE)
    astray = partial & judgement.surprising & (level > 0.5)
    measured = patch.hsi_valid & patch.geometry.within_msi & ~astray
    differing = (whole & (excess > judgement.contrast)) | (patch.comparable & (level < 0.5))
    return Trust(level.astype(np.float32), measured, differing)


def make_guide(comparison: Comparison, judgement: Judgement, trust: Array, spread: Array) -> Array:
    """The MSI faded to the HSI's picture of it (eq. C9): (MSI bands, rows, columns), without holes.

    `trust` is (HSI rows, HSI columns), from 0 to 1. `spread` is each MSI band's typical mismatch.
    """
    patch = comparison.patch
    if patch.msi_valid.all() and trust.min() >= FULL_TRUST:
        return patch.msi
    known = patch.hsi_valid & patch.geometry.within_msi
    if not known.any():
        return patch.msi_filled
    mean, spread = judgement.expected[:, known].mean(1)[:, None, None], spread[:, None, None]
    deconvolve = Deconvolver(patch.geometry)
    prediction = deconvolve.analyse((judgement.expected - mean) / spread, known, PREDICTION_NOISE)
    from_hsi = mean + spread * deconvolve.lift(deconvolve.solve(prediction)[0])
    detail = patch.msi - from_hsi
    if not patch.msi_valid.all():
        near_rim = smooth(patch.msi_valid[None].astype(np.float32), HOLE_SIGMA)
        detail = fill_holes(detail, patch.msi_valid) * np.where(
            patch.msi_valid, 1, np.minimum(2 * near_rim, 1)
        )
    guide: Array = from_hsi + patch.geometry.interpolate(np.minimum(trust / FULL_TRUST, 1)[None]) * detail
    return guide.astype(np.float32)


@dataclass(frozen=True)
class Observation:
    """A patch in the model's terms. Masks and maps are (HSI rows, HSI columns)."""

    patch: Patch  # with both images repaired
    subspace: Subspace
    coarse: Array  # the HSI: (components, HSI rows, HSI columns)
    fine: Array  # the guide: (MSI bands, rows, columns), without holes
    blurred: Array  # the guide as the HSI would see it
    srf: Array  # (MSI bands, components)
    used: Array  # the HSI pixels that the model must give back
    agreeing: Array  # those that both sensors saw whole and alike, which are the ones to learn from
    disagreeing: Array  # those where the MSI shows a cloud, a shadow or a change
    clouded: Array  # those with the HSI's own clouds or hot values, which only the residual gives back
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
        patch = replace(self.patch, geometry=straight)
        return replace(self, patch=patch, coarse=coarse, blurred=straight.degrade(self.fine))

    def for_learning(self) -> Comparison:
        """The comparison that the spectral map is learned from, with the guide as its MSI."""
        msi = np.where(self.patch.msi_valid, self.fine, np.float32(np.nan))
        return Comparison(replace(self.patch, msi=msi), self.coarse, self.agreeing)


@dataclass(frozen=True)
class Calibration:
    """How the two sensors saw the scene."""

    subspace: Subspace
    effects: Chain
    psfs: tuple[PSF, PSF]  # rows, columns
    agreement: Agreement
    radiometry: Radiometry
    best_radiometry: Radiometry  # with the estimated SRF, even where one is given
    msi_noise: Array  # (MSI bands,): variances, in the model's units
    shared_detail: Array  # (MSI bands,): see srf.py

    @property
    def follows_msi(self) -> bool:
        return self.effects.scope.follows_msi

    def observe(self, patch: Patch) -> Observation:
        """Turn a patch as it is stored into the model's terms, with every effect taken out."""
        hsi, hot = self.effects.on_hsi_with_hot_values(patch.hsi)
        cover = self.effects.cover(hsi)
        ground = uncovered(hsi, cover)
        mended = Patch(ground, self.effects.on_msi(patch.msi), patch.geometry)
        observed = self.observe_mended(Comparison(mended, self.subspace.project(ground), mended.comparable))
        observed = replace(
            observed, black=_black_levels(patch.hsi, hsi if hot is None else np.fmin(hsi, hot))
        )
        if cover.any():
            observed = _under_cover(observed, hsi, cover)
        return observed if hot is None else _with_hot_values(observed, hot)

    def observe_mended(self, comparison: Comparison) -> Observation:
        """Turn a patch into the model's terms, once each of its images has been mended alone."""
        comparison = self.effects.on_pair(comparison, self.agreement, self.subspace)
        patch, judgement = comparison.patch, self.agreement.judge(comparison)
        trust = weigh_trust(comparison, judgement)
        if self.follows_msi:
            guide = make_guide(comparison, judgement, np.ones_like(trust.level), self.agreement.spread)
            without_msi = trust.measured & (patch.coverage <= LEAST_COVERAGE)
            used = without_msi | (~judgement.surprising & (patch.coverage > LEAST_COVERAGE))
        else:
            guide, used = (
                make_guide(comparison, judgement, trust.level, self.agreement.spread),
                trust.measured,
            )
        return Observation(
            patch=patch,
            subspace=self.subspace,
            coarse=comparison.coarse,
            fine=self.radiometry.harmonise(guide),
            blurred=self.radiometry.harmonise(patch.blurred if guide is patch.msi else patch.degrade(guide)),
            srf=on_components(self.radiometry.srf, self.subspace),
            used=used,
            agreeing=patch.comparable & ~judgement.surprising & ~trust.differing,
            disagreeing=trust.differing,
            clouded=np.zeros_like(used),
            black=np.full(len(patch.hsi), np.nan, np.float32),
        )


def _under_cover(observed: Observation, hsi: Array, cover: Array) -> Observation:
    """With the HSI's clouds back in it, and the ground's detail faded under them. See `Effect.cover`."""
    geometry = observed.patch.geometry
    clouded, blurred = (cover > 0) & geometry.within_msi, observed.blurred
    # A roof may have a cloud's spectrum, but the MSI shows its light too.
    light = np.tensordot(observed.srf.sum(0), observed.subspace.project(hsi), 1)
    cover = np.minimum(cover, 2 * np.maximum(light - blurred.sum(0), 0) / np.maximum(light, TINY))
    fine = observed.fine + geometry.interpolate(cover[None]) * (geometry.interpolate(blurred) - observed.fine)
    return replace(
        observed,
        patch=replace(observed.patch, hsi=np.where(clouded, hsi, observed.patch.hsi)),
        fine=fine,
        blurred=geometry.degrade(fine),
        disagreeing=observed.disagreeing | (cover > THICK_COVER),
        clouded=clouded,
    )


def _with_hot_values(observed: Observation, hot: Array) -> Observation:
    """Put the HSI's hot values back. They are (bands, rows, columns), with NaN elsewhere."""
    patch = replace(observed.patch, hsi=np.where(np.isnan(hot), observed.patch.hsi, hot))
    is_hot = np.isfinite(hot).any(0) & patch.geometry.within_msi
    return replace(observed, patch=patch, used=observed.used & ~is_hot, clouded=observed.clouded | is_hot)


def _black_levels(stored: Array, repaired: Array) -> Array:
    """(bands,): what each band of a (bands, rows, columns) HSI stays above; NaN if it has negative values.

    A flag or a dead element is negative only as it is stored, and a repair may undershoot.
    """
    darkest = np.fmax(*(np.fmin.reduce(pixels(hsi), 1) for hsi in (stored, repaired)))
    # Whole numbers are stored as such again, and must not be rounded to zero.
    whole = (darkest >= 1) & (np.fmin.reduce(pixels(stored), 1) % 1 == 0)
    return np.where(darkest >= 0, 0.5 * whole, np.nan).astype(np.float32)
