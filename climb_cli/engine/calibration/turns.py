"""Learning how the two sensors saw the scene: once, from a bounded sample, so that all tiles agree."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from climb_cli.engine.agreement import Agreement, learn_agreement
from climb_cli.engine.calibration.coregistration import fit_displacement
from climb_cli.engine.calibration.corrections import choose_corrections
from climb_cli.engine.calibration.msi_noise import LEAST_MSI_NOISE, estimate_msi_noise
from climb_cli.engine.calibration.observation import Calibration
from climb_cli.engine.calibration.psf_fit import estimate_psf
from climb_cli.engine.calibration.srf import estimate_srf, fit_radiometry, on_components, shared_detail
from climb_cli.engine.effects.band_blur import BandBlur
from climb_cli.engine.effects.band_offsets import LONE_BAND_SHIFT, BandOffsets
from climb_cli.engine.effects.chain import Chain
from climb_cli.engine.effects.gate import weigh
from climb_cli.engine.effects.jitter import Jitter
from climb_cli.engine.effects.light import Light, learn_light
from climb_cli.engine.patch import LEAST_PIXELS, Comparison, Mapper, count_agreeing, values
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array, mode_product

MOST_TURNS = 5  # each estimate spoils the others until it is right, so they take turns
SETTLED = 0.9  # the turns end when one leaves this share of the mismatch
LEAST_DISPLACEMENT = 0.025  # HSI pixels, RMS. A smaller field costs under 0.05 dB, and is not worth its time


def learn_calibration(
    sample: Sequence[Comparison],
    subspace: Subspace,
    effects: Chain,
    given_srf: Array | None,
    band_order: Array | None,
    each: Mapper = map,
    sharpened: Sequence[int] = (),
) -> tuple[Calibration, list[Comparison]]:
    """Estimate the geometry, the PSF, the corrections, the SRF and the noise, in turns.

    Args:
        sample: Patches that are co-registered to a whole HSI pixel.
        subspace: That of the sample's components. The calibration may hold a better one.
        effects: Those that each image showed alone, and that have been taken out of the sample.
        given_srf: (MSI bands, HSI bands). Its rows of zeros are estimated.
        band_order: Sorts the HSI's bands by wavelength.
        each: `map`, or a thread pool's.
        sharpened: Positions of the MSI bands that took their finest detail from the others.

    Returns:
        The calibration, and the sample with the geometry that was found and with both images mended.
    """
    scope, stored, mended = effects.scope, list(sample), list(sample)
    agreement = learn_agreement(sample)

    def corrected(comparison: Comparison) -> Comparison:
        return agreement.apply(effects.on_pair(comparison, agreement, subspace))

    for _ in range(MOST_TURNS):
        fitted = list(each(corrected, mended))
        srf = on_components(estimate_srf(fitted, subspace, band_order), subspace)
        if scope.searches:
            fitted = _registered(fitted, sample, subspace, srf, each)
        msi_noise = estimate_msi_noise(fitted, subspace.noise)
        fitted = _with_best_psf(fitted, msi_noise, subspace, effects, agreement)
        stored = [_placed_like(*pair) for pair in zip(stored, fitted, strict=True)]

        earlier_spread, earlier_kinds = agreement.spread, list(map(type, effects.found))
        with_stored_msi = [new.with_msi(old.patch.msi) for old, new in zip(stored, fitted, strict=True)]
        effects = choose_corrections(effects, with_stored_msi, subspace, srf, msi_noise)
        mended, effects, subspace, agreement = _mended(stored, effects, subspace)
        stored = [replace(old, coarse=new.coarse) for old, new in zip(stored, mended, strict=True)]
        improving = np.mean((agreement.spread / earlier_spread) ** 2) < SETTLED
        if not improving and list(map(type, effects.found)) == earlier_kinds:
            break

    fitted = list(each(corrected, mended))
    estimated = estimate_srf(fitted, subspace, band_order)
    best = radiometry = fit_radiometry(fitted, subspace, estimated)
    if given_srf is not None:
        sums = given_srf.sum(1, keepdims=True)
        normalised = np.where(sums != 0, given_srf / np.where(sums != 0, sums, 1), estimated)
        radiometry = fit_radiometry(fitted, subspace, normalised)
    # Taking glint out also takes some of the noise from even ground, where that is measured.
    with_noise = [new.with_msi(old.patch.msi, new.blurred) for old, new in zip(mended, fitted, strict=True)]
    msi_noise = estimate_msi_noise(with_noise, subspace.noise, sharpened) / radiometry.units**2
    rows, columns = mended[0].patch.geometry.axes
    calibration = Calibration(
        subspace=subspace,
        effects=effects,
        psfs=(rows.psf, columns.psf),
        agreement=agreement,
        radiometry=radiometry,
        best_radiometry=best,
        msi_noise=np.maximum(msi_noise, LEAST_MSI_NOISE),
        shared_detail=shared_detail(fitted),
    )
    return calibration, mended


def _placed_like(comparison: Comparison, fitted: Comparison) -> Comparison:
    """A patch with the geometry and the agreeing pixels of its corrected form."""
    return comparison.with_agreeing(fitted.agreeing).with_geometry(fitted.patch.geometry)


def _mended(
    stored: Sequence[Comparison], effects: Chain, subspace: Subspace
) -> tuple[list[Comparison], Chain, Subspace, Agreement]:
    """The sample with each image mended; and the effects, the PCA and the agreement that go with it."""
    mended = aligned = [comparison.with_msi(effects.on_msi(comparison.patch.msi)) for comparison in stored]
    light, offsets = effects.get(Light), effects.get(BandOffsets)
    if offsets:
        aligned = [offsets.aligned(comparison) for comparison in mended]
        mended = [comparison.with_hsi(offsets.on_hsi(comparison.patch.hsi)) for comparison in mended]
    if blur := effects.get(BandBlur):
        aligned = [blur.sharpened(comparison, comparison.agreeing) for comparison in aligned]
    if offsets or blur or subspace.components == len(subspace.units):
        subspace = subspace.relearned(aligned)
        aligned = [
            replace(comparison, coarse=subspace.project(comparison.patch.hsi)) for comparison in aligned
        ]
        mended = [replace(old, coarse=new.coarse) for old, new in zip(mended, aligned, strict=True)]
    agreement = learn_agreement(aligned)
    if light:  # it was learned from a part of the sample, which may lack some kinds of ground
        light = learn_light(aligned, agreement) or Light(agreement)
    return mended, effects.having(light), subspace, light.agreement if light else agreement


def _registered(
    sample: Sequence[Comparison],
    as_placed: Sequence[Comparison],
    subspace: Subspace,
    srf: Array,
    each: Mapper,
) -> list[Comparison]:
    """Fit each patch's displacement. What they all share goes into the axes' shift.

    Shadows and parallax pull the fit even where two images are registered. So unless it passes the gate, the
    patches go back to where they lie in `as_placed`.
    """

    def displacement(comparison: Comparison) -> Array:
        return fit_displacement(comparison, mode_product(comparison.coarse, srf, 0))

    fields = list(each(displacement, sample))
    at_agreeing = values(sample, fields)
    mean = at_agreeing.mean(1)
    displaced = np.sqrt(at_agreeing.var(1).sum()) > LEAST_DISPLACEMENT
    moved, unmoved = [], []
    for comparison, placed, field in zip(sample, as_placed, fields, strict=True):
        geometry = comparison.patch.geometry
        rows, columns = (axis.shifted(float(by)) for axis, by in zip(geometry.axes, mean, strict=True))
        rest = field - mean.astype(np.float32)[:, None, None] if displaced else None
        moved.append(
            comparison.with_geometry(replace(geometry, rows=rows, columns=columns, displacement=rest))
        )
        psfs = (
            replace(axis.psf, shift=first.psf.shift)
            for axis, first in zip(geometry.axes, placed.patch.geometry.axes, strict=True)
        )
        unmoved.append(comparison.with_geometry(replace(geometry.with_psf(*psfs), displacement=None)))
    if not _enough_left(moved):
        return list(sample)
    if (
        len(sample[0].patch.hsi) == 1
        and _largest_move(unmoved, moved) < LONE_BAND_SHIFT
        and _enough_left(unmoved)
    ):
        return unmoved
    common = [old.agreeing & new.agreeing for old, new in zip(unmoved, moved, strict=True)]
    before, after = (list(map(Comparison.with_agreeing, patches, common)) for patches in (unmoved, moved))
    evidence = weigh(before, after, subspace, fitted=False)
    return moved if (evidence and evidence.shows_gain) or not _enough_left(unmoved) else unmoved


def _largest_move(before: Sequence[Comparison], after: Sequence[Comparison]) -> float:
    """In MSI pixels: the furthest that any HSI pixel of a sample has moved."""
    steps = (
        new.patch.geometry.centres - old.patch.geometry.centres
        for old, new in zip(before, after, strict=True)
    )
    return max(float(np.hypot(*step).max()) for step in steps)


def _with_best_psf(
    sample: Sequence[Comparison], noise: Array, subspace: Subspace, effects: Chain, agreement: Agreement
) -> list[Comparison]:
    move, jitter = effects.scope.register and not effects.scope.searches, effects.get(Jitter)
    place_pixels = partial(jitter.on_pair, agreement=agreement) if jitter else None
    psfs = estimate_psf(sample, noise, subspace.noise, move=move, place_pixels=place_pixels)
    refined = [comparison.with_geometry(comparison.patch.geometry.with_psf(*psfs)) for comparison in sample]
    return refined if _enough_left(refined) else list(sample)


def _enough_left(sample: Sequence[Comparison]) -> bool:
    """Between close gaps in the MSI, another footprint may leave no HSI pixel whole."""
    over_data = any(comparison.patch.valid_under(comparison.agreeing).any() for comparison in sample)
    return over_data and count_agreeing(sample) >= LEAST_PIXELS // 2
