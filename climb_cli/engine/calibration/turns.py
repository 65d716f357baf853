"""Learning how the two sensors saw the scene: once, from a bounded sample, so that all tiles agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.agreement import learn_agreement
from climb_cli.engine.calibration.coregistration import fit_displacement
from climb_cli.engine.calibration.msi_noise import NOISE_MARGIN, estimate_msi_noise
from climb_cli.engine.calibration.observation import Calibration
from climb_cli.engine.calibration.psf_fit import estimate_psf
from climb_cli.engine.calibration.srf import estimate_srf, fit_radiometry, on_components, shared_detail
from climb_cli.engine.effects.band_shifts import refine_band_shifts
from climb_cli.engine.effects.glint import learn_glint
from climb_cli.engine.effects.hsi_repair import HsiRepair
from climb_cli.engine.effects.msi_repair import MsiRepair
from climb_cli.engine.effects.spectrometers import Spectrometers
from climb_cli.engine.effects.tone import learn_tone_curves
from climb_cli.engine.patch import (
    LEAST_PIXELS,
    Comparison,
    Mapper,
    count_agreeing,
    details,
    explaining,
    regress,
    values,
)
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array, mode_product

MOST_TURNS = 5  # each estimate spoils the others until it is right, so they take turns
SETTLED = 0.9  # the turns end when one leaves this share of the mismatch
LEAST_DISPLACEMENT = 0.025  # HSI pixels, RMS. A smaller field costs under 0.05 dB, and is not worth its time
SLIGHT_SHIFT, LEAST_SHIFT_GAIN = (
    0.1,
    0.2,
)  # HSI pixels, and the share of the mismatch that so little must remove


@dataclass(frozen=True)
class Known:
    """What calibration need not, or must not, find out."""

    srf: Array | None = None  # (MSI bands, HSI bands); its zero rows are estimated
    order: Array | None = None  # sorts the HSI's bands by wavelength
    register: bool = True
    correct: bool = True
    jittered: bool = False  # see effects/jitter.py
    spectrometers: Spectrometers | None = None
    glint: bool = False


def learn_calibration(
    sample: Sequence[Comparison],
    subspace: Subspace,
    hsi_repair: HsiRepair,
    msi_repair: MsiRepair,
    known: Known,
    each: Mapper = map,
) -> tuple[Calibration, list[Comparison]]:
    """Also returns the sample with the geometry and the MSI's repairs that were found.

    The sample has had both repairs applied, as far as they are known without the other image.
    """
    sample, stored = list(sample), [one.patch.msi for one in sample]
    dense = known.register and all(axis.given is None for axis in sample[0].patch.geometry.axes)
    agreement = learn_agreement(sample, relight=False)
    glint = None

    def corrected(one: Comparison) -> Comparison:
        one = agreement.apply(one)
        if glint:
            one = one.with_msi(glint.removed(one, agreement.predict(one.coarse), agreement.spread)[0])
        if known.spectrometers:
            patch = replace(one.patch, hsi=known.spectrometers.dealiased(one))
            one = replace(one, patch=patch, coarse=subspace.project(patch.hsi))
        return one

    for turn in range(MOST_TURNS):
        if known.jittered:
            sample = list(each(agreement.unjittered, sample))
        relit = list(each(corrected, sample))
        srf = on_components(estimate_srf(relit, subspace, known.order), subspace)
        if dense:
            relit = _registered(relit, srf, each)
        relit = _with_best_psf(relit, subspace, srf, known.register and not dense, known.jittered)
        sample = [
            replace(one, agreeing=lit.agreeing).with_geometry(lit.patch.geometry)
            for one, lit in zip(sample, relit, strict=True)
        ]
        before, earlier_repair = agreement, msi_repair
        if known.correct:
            msi_repair, sample = _repaired(sample, stored, msi_repair, srf)
        agreement = learn_agreement(sample, known.correct)
        if known.glint:
            glint = learn_glint([replace(one, agreeing=lit.agreeing) for one, lit in zip(sample, relit)])
        improving = np.mean((agreement.spread / before.spread) ** 2) < SETTLED
        newly_lit = agreement.light_varies and not turn
        if not (improving or newly_lit or msi_repair.moves_bands_from(earlier_repair)):
            break

    if dense and not known.jittered:
        sample = _without_idle_shift(sample, list(each(agreement.apply, sample)))
    relit = list(each(corrected, sample))
    estimated = estimate_srf(relit, subspace, known.order)
    best = radiometry = fit_radiometry(relit, subspace, estimated)
    if known.srf is not None:
        sums = known.srf.sum(1, keepdims=True)
        given = np.where(sums != 0, known.srf / np.where(sums != 0, sums, 1), estimated)
        radiometry = fit_radiometry(relit, subspace, given)
    noise = np.maximum(estimate_msi_noise(relit, subspace.noise) / radiometry.units**2, 1e-12)
    rows, columns = sample[0].patch.geometry.axes
    psfs = (rows.psf, columns.psf)
    shared = shared_detail(relit)
    return Calibration(
        subspace,
        hsi_repair,
        msi_repair,
        psfs,
        agreement,
        radiometry,
        best,
        noise,
        shared,
        known.jittered,
        spectrometers=known.spectrometers,
        glint=glint,
    ), sample


def _registered(sample: Sequence[Comparison], srf: Array, each: Mapper) -> list[Comparison]:
    """Fit each patch's displacement. What they all share goes into the axes' shift."""
    fields = list(each(lambda one: fit_displacement(one, mode_product(one.coarse, srf, 0)), sample))
    at_agreeing = values(sample, fields)
    mean = at_agreeing.mean(1)
    displaced = np.sqrt(at_agreeing.var(1).sum()) > LEAST_DISPLACEMENT
    moved = []
    for one, field in zip(sample, fields, strict=True):
        geometry = one.patch.geometry
        geometry = replace(
            geometry,
            rows=geometry.rows.shifted(float(mean[0])),
            columns=geometry.columns.shifted(float(mean[1])),
            displacement=field - mean.astype(np.float32)[:, None, None] if displaced else None,
        )
        moved.append(one.with_geometry(geometry))
    return moved if _enough_left(moved) else list(sample)


def _without_idle_shift(sample: list[Comparison], relit: Sequence[Comparison]) -> list[Comparison]:
    """Back on the files' own georeferencing, unless the shift that was found clearly betters it.

    Shadows and parallax pull the fit by some hundredths of a pixel, even where two images are registered.
    """
    geometry = sample[0].patch.geometry
    if not geometry.separable or np.hypot(geometry.rows.psf.shift, geometry.columns.psf.shift) > SLIGHT_SHIFT:
        return sample
    psfs = [replace(axis.psf, shift=0.0) for axis in geometry.axes]

    def unshifted(ones: Sequence[Comparison]) -> list[Comparison]:
        return [one.with_geometry(one.patch.geometry.with_psf(*psfs)) for one in ones]

    with_shift, without = map(_unexplained, (relit, unshifted(relit)))
    return sample if with_shift < (1 - LEAST_SHIFT_GAIN) * without else unshifted(sample)


def _unexplained(sample: Sequence[Comparison]) -> float:
    """The share of the blurred MSI's detail that the HSI does not explain."""
    hsi = details(sample, (explaining(one.coarse, count_agreeing(sample)) for one in sample), 0)
    msi = details(sample, (one.blurred for one in sample), 0)
    return float(np.mean((msi - regress(msi, hsi) @ hsi).var(1) / (msi.var(1) + 1e-300)))


def _with_best_psf(
    sample: Sequence[Comparison], subspace: Subspace, srf: Array, move: bool, jittered: bool
) -> list[Comparison]:
    noise = NOISE_MARGIN * estimate_msi_noise(sample, subspace.noise)
    # Fitted jitter hides most of a wrong PSF's mismatch, so what is left must not pass for mere noise.
    psfs = estimate_psf(sample, srf, noise, 0 if jittered else subspace.noise, move)
    refined = [one.with_geometry(one.patch.geometry.with_psf(*psfs)) for one in sample]
    return refined if _enough_left(refined) else list(sample)


def _enough_left(sample: Sequence[Comparison]) -> bool:
    """Between close gaps in the MSI, another footprint may leave no HSI pixel whole."""
    over_data = any(one.patch.valid_under(one.agreeing).any() for one in sample)
    return over_data and count_agreeing(sample) >= LEAST_PIXELS // 2


def _repaired(
    sample: Sequence[Comparison], stored: Sequence[Array], repair: MsiRepair, srf: Array
) -> tuple[MsiRepair, list[Comparison]]:
    """Refine the band shifts and the tone curves. `stored` holds each patch's MSI without either."""

    def with_repair(repair: MsiRepair) -> list[Comparison]:
        return [one.with_msi(repair.apply(msi)) for one, msi in zip(sample, stored, strict=True)]

    so_far = np.zeros((len(srf), 2)) if repair.band_shifts is None else repair.band_shifts
    shifts = refine_band_shifts(sample, so_far)
    repair = replace(repair, band_shifts=shifts if shifts.any() else None, tone=None)
    repair = replace(repair, tone=learn_tone_curves(with_repair(repair), srf))
    return repair, with_repair(repair)
