"""Learning how the two sensors saw the scene: once, from a bounded sample, so that all tiles agree."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from climb_cli.engine.agreement import learn_agreement
from climb_cli.engine.calibration.coregistration import fit_displacement
from climb_cli.engine.calibration.msi_noise import LEAST_MSI_NOISE, NOISE_MARGIN, estimate_msi_noise
from climb_cli.engine.calibration.observation import Calibration
from climb_cli.engine.calibration.psf_fit import estimate_psf
from climb_cli.engine.calibration.srf import estimate_srf, fit_radiometry, on_components, shared_detail
from climb_cli.engine.effects.chain import Chain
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
from climb_cli.engine.tensor import TINY, Array, mode_product

MOST_TURNS = 5  # each estimate spoils the others until it is right, so they take turns
SETTLED = 0.9  # the turns end when one leaves this share of the mismatch
LEAST_DISPLACEMENT = 0.025  # HSI pixels, RMS. A smaller field costs under 0.05 dB, and is not worth its time
# Under this many HSI pixels, a shift must remove this share of the mismatch to be believed.
SLIGHT_SHIFT, LEAST_SHIFT_GAIN = 0.1, 0.2


def learn_calibration(
    sample: Sequence[Comparison],
    subspace: Subspace,
    effects: Chain,
    given_srf: Array | None,
    band_order: Array | None,
    each: Mapper = map,
    sharpened: Sequence[int] = (),
) -> tuple[Calibration, list[Comparison]]:
    """Also returns the sample with the geometry that was found, and with its MSI mended.

    `effects` are those that each image showed alone, and have been taken out of the sample. `given_srf` is
    (MSI bands, HSI bands); its zero rows are estimated. `band_order` sorts the HSI's bands by wavelength.
    `sharpened` are the MSI bands that took their finest detail from the others.
    """
    scope, stored, mended = effects.scope, list(sample), list(sample)
    dense = scope.register and not scope.operators_given
    agreement = learn_agreement(sample)

    def corrected(one: Comparison) -> Comparison:
        return agreement.apply(effects.on_pair(one, agreement, subspace))

    for _ in range(MOST_TURNS):
        fitted = list(each(corrected, mended))
        srf = on_components(estimate_srf(fitted, subspace, band_order), subspace)
        if dense:
            fitted = _registered(fitted, srf, each)
        fitted = _with_best_psf(fitted, subspace, srf, move=scope.register and not dense)
        stored = _placed_like(stored, fitted)

        earlier_agreement, earlier_effects = agreement, effects
        effects = effects.learned_in_turn(stored, srf)
        mended = effects.with_mended_msi(stored)
        agreement = effects.agreement(mended)
        improving = np.mean((agreement.spread / earlier_agreement.spread) ** 2) < SETTLED
        if not (improving or effects.needs_a_turn(earlier_effects)):
            break

    fitted = list(each(corrected, mended))
    if dense and (unshifted := _without_idle_shift(fitted)):
        fitted, mended = unshifted, _placed_like(mended, unshifted)
    estimated = estimate_srf(fitted, subspace, band_order)
    best = radiometry = fit_radiometry(fitted, subspace, estimated)
    if given_srf is not None:
        sums = given_srf.sum(1, keepdims=True)
        normalised = np.where(sums != 0, given_srf / np.where(sums != 0, sums, 1), estimated)
        radiometry = fit_radiometry(fitted, subspace, normalised)
    rows, columns = mended[0].patch.geometry.axes
    calibration = Calibration(
        subspace=subspace,
        effects=effects,
        psfs=(rows.psf, columns.psf),
        agreement=agreement,
        radiometry=radiometry,
        best_radiometry=best,
        msi_noise=np.maximum(
            estimate_msi_noise(fitted, subspace.noise, sharpened) / radiometry.units**2, LEAST_MSI_NOISE
        ),
        shared_detail=shared_detail(fitted),
    )
    return calibration, mended


def _placed_like(sample: Sequence[Comparison], fitted: Sequence[Comparison]) -> list[Comparison]:
    """The sample with the geometry and the agreeing pixels of its corrected form."""
    return [
        one.with_agreeing(other.agreeing).with_geometry(other.patch.geometry)
        for one, other in zip(sample, fitted, strict=True)
    ]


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


def _without_idle_shift(sample: Sequence[Comparison]) -> list[Comparison] | None:
    """Back on the files' own georeferencing; None if the shift that was found clearly betters that.

    Shadows and parallax pull the fit by some hundredths of a pixel, even where two images are registered.
    """
    geometry = sample[0].patch.geometry
    if not geometry.separable or np.hypot(geometry.rows.psf.shift, geometry.columns.psf.shift) > SLIGHT_SHIFT:
        return None
    psfs = [replace(axis.psf, shift=0.0) for axis in geometry.axes]
    unshifted = [one.with_geometry(one.patch.geometry.with_psf(*psfs)) for one in sample]
    return None if _unexplained(sample) < (1 - LEAST_SHIFT_GAIN) * _unexplained(unshifted) else unshifted


def _unexplained(sample: Sequence[Comparison]) -> float:
    """The share of the blurred MSI's detail that the HSI does not explain."""
    hsi = details(sample, (explaining(one.coarse, count_agreeing(sample)) for one in sample), 0)
    msi = details(sample, (one.blurred for one in sample), 0)
    return float(np.mean((msi - regress(msi, hsi) @ hsi).var(1) / (msi.var(1) + TINY)))


def _with_best_psf(
    sample: Sequence[Comparison], subspace: Subspace, srf: Array, *, move: bool
) -> list[Comparison]:
    noise = NOISE_MARGIN * estimate_msi_noise(sample, subspace.noise)
    psfs = estimate_psf(sample, srf, noise, subspace.noise, move=move)
    refined = [one.with_geometry(one.patch.geometry.with_psf(*psfs)) for one in sample]
    return refined if _enough_left(refined) else list(sample)


def _enough_left(sample: Sequence[Comparison]) -> bool:
    """Between close gaps in the MSI, another footprint may leave no HSI pixel whole."""
    over_data = any(one.patch.valid_under(one.agreeing).any() for one in sample)
    return over_data and count_agreeing(sample) >= LEAST_PIXELS // 2
