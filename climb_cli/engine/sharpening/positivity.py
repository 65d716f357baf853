"""No ground is darker than black, so a band that is positive in the HSI stays positive.

Detail is added with gains that were learned on ground of ordinary brightness, and on dark ground it may
exceed the light that there is. Such a spectrum takes the likeliest values that are possible: it moves as a
whole, along the directions in which the sharpening errs. The light that this adds is taken from the pixels
around, so the HSI's mean holds. Nothing is clipped: dark pixels keep their order.
"""

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.deconvolution import Deconvolver
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import TINY, Array, Banded, add_mixed, chunks, pixels, principal_axes

# A value is in doubt within a margin above black: one held-out error, but at most this share of what the HSI
# measured there. So deep shadow stays as dark as it is.
MARGIN_SHARE = 0.2
MOST_MOVES = 12  # per pixel, each for the band that is then furthest off
NEAR_ENOUGH = 0.7  # of the likeliest value
MOST_ROUNDS = 2  # of taking the added light back, which makes other pixels too dark
NOTICED_SHARE, NOTICED_NOISE = 0.03, 0.3  # of an HSI pixel's value, and of its noise. Less added light stays
RETURNED_DIRECTIONS = 4  # of the added light: the moves are few, and much alike


def make_positive(
    cube: Array, seen: Observation, subspace: Subspace, errors: Array, deconvolve: Deconvolver
) -> None:
    """Mend a contiguous (components, rows, columns) cube in `subspace`, in place.

    `errors` is the covariance of the spectral map's held-out error, in the components of `seen`.
    """
    bands, measured = np.flatnonzero(np.isfinite(seen.black)), seen.used | seen.clouded
    if not (len(bands) and measured.any()):
        return
    geometry, spectra, black = seen.patch.geometry, subspace.spectra[bands], seen.black[bands, None]
    from_model = subspace.basis.T @ seen.subspace.basis[:, : len(errors)]
    covariance = subspace.noise * np.eye(subspace.components) + from_model @ errors @ from_model.T
    with_bands = spectra @ covariance
    variance = (with_bands * spectra).sum(1, keepdims=True) + TINY
    moves = (with_bands / variance).astype(np.float32)  # the likeliest change that raises a band by 1

    widest, to_bands = np.sqrt(variance).astype(np.float32), Banded(spectra)
    room = np.fmax(pixels(seen.patch.hsi)[bands] - black, 0.01 * widest)  # (bands, HSI pixels)
    margins = np.minimum(MARGIN_SHARE * room, widest)
    owners = geometry.spread(np.arange(measured.size).reshape(measured.shape)).ravel()
    unnoticed = np.maximum(
        NOTICED_SHARE * room,
        NOTICED_NOISE * subspace.noise**0.5 * subspace.units[bands, None].astype(np.float32),
    )
    mean = cube[:, ::4].mean((1, 2))

    def lift(candidates: Array) -> tuple[Array, Array]:
        """Those of the pixels that moved, and their (components, pixels) change."""
        levels = to_bands @ pixels(cube).take(candidates, 1) - black
        margin = margins.take(owners[candidates], 1)
        doubtful = (levels < margin * (NEAR_ENOUGH / 2)).any(0)
        change = _likeliest_change(levels[:, doubtful], margin[:, doubtful], to_bands, moves, mean)
        pixels(cube)[:, candidates[doubtful]] += change
        return candidates[doubtful], change

    candidates = np.flatnonzero(_darker_than(pixels(cube), spectra, black + widest))
    # What has been taken from each pixel, at the most, in any band and over that band's widest margin.
    taken = np.zeros(len(owners), np.float32)
    for _ in range(MOST_ROUNDS):
        moved, change = lift(candidates)
        if not len(moved):
            break
        axes = principal_axes(change @ change.T)[1][:, :RETURNED_DIRECTIONS]
        added = np.zeros((axes.shape[1], *cube.shape[1:]), np.float32)
        pixels(added)[:, moved] = axes.T @ change
        added = geometry.degrade(added) * measured
        noticed = (spectra @ axes @ pixels(added) > unnoticed).any(0).reshape(measured.shape)
        if not noticed.any():
            break
        returned = deconvolve.lift(deconvolve.solve_whole(added * noticed, measured))
        add_mixed(cube, -axes, returned)
        taken += np.abs(spectra @ axes / widest).max(0) @ np.abs(pixels(returned))
    if taken.any():
        lift(np.union1d(candidates, np.flatnonzero(taken > 1 - NEAR_ENOUGH / 2)))


def _darker_than(coefficients: Array, spectra: Array, limits: Array) -> Array:
    """Which of the (components, pixels) lie under the (bands, 1) limits in any band."""
    scaled, darker = Banded(spectra / limits), np.empty(coefficients.shape[1], bool)
    for part in chunks(len(darker)):
        darker[part] = (scaled @ coefficients[:, part]).min(0) < 1
    return darker


def _likeliest_change(levels: Array, margin: Array, spectra: Banded, moves: Array, mean: Array) -> Array:
    """(components, pixels): the change that brings (bands, pixels) levels above black."""
    # Like the mean of a Gaussian that is cut at black: the same value at the margin, and never black.
    likeliest = margin / (2 - np.minimum(levels / margin, 1))
    change, short = np.zeros((spectra.shape[1], levels.shape[1]), np.float32), np.arange(levels.shape[1])
    sizes = np.linalg.norm(moves, axis=1, keepdims=True)
    for _ in range(MOST_MOVES):
        lack = likeliest - levels
        worst = (lack * sizes).argmax(0)
        step = moves[worst].T * np.take_along_axis(lack, worst[None], 0)
        change[:, short] += step
        levels = levels + spectra @ step
        still = (levels < NEAR_ENOUGH * likeliest).any(0)
        short, levels, likeliest = short[still], levels[:, still], likeliest[:, still]
        if not len(short):
            return change
    # Where the moves undo each other, a little of the mean spectrum raises all bands at once.
    bright = spectra @ mean[:, None]
    needed = np.divide(NEAR_ENOUGH * likeliest - levels, bright, np.zeros_like(levels), where=bright > 0)
    change[:, short] += mean[:, None] * needed.max(0)
    return change
