"""The HSI's noise, band by band."""

import numpy as np
from scipy import ndimage

from climb_cli.engine.tensor import Array

MOST_PREDICTORS = 48  # neighbouring bands. Further ones lower the estimate by under 2 %
PIXELS_PER_PREDICTOR = 6  # with fewer, the fit would follow the noise
# A band that was interpolated from its neighbours, or is nearly constant, would seem free of noise and rule
# every fit. No band's signal-to-noise ratio is taken to be more than this many times the median one.
MOST_SNR_FACTOR = 4.0
NEARBY_BANDS, MOST_NEARBY_SNR_FACTOR = (
    21,
    1.5,
)  # likewise among its neighbours, as for a band that is repeated
LEAST_NOISE = 1e-4  # of a band's RMS: about what single precision leaves after the fits
# A junk band's variance is mostly noise, and its level is not known to better than a fifth either.
JUNK_SHARE, JUNK_SNR = 0.6, 5.0
# Even ground without any correlation has only this much power at the finest scale, over that at twice the
# scale, once a PSF of one pixel has blurred it. White noise has as much at both.
ROUGHEST_GROUND = 0.6
LEAST_WHITE_SHARE = 0.05  # no sensor is free of noise, though ground may hide it


def band_noise(spectra: Array) -> Array:
    """(bands,): standard deviations, from (bands, pixels) without gaps, drawn in runs of neighbours.

    Noise is what neither the neighbouring pixels nor the neighbouring bands predict (Roger and Arnold, 1996,
    "Reliably estimating the noise in AVIRIS hyperspectral images"). It scales with a band's units, so
    dividing by it removes them.
    """
    level = np.sqrt(np.einsum("kp,kp->k", spectra, spectra, dtype=float) / spectra.shape[1])
    level[level == 0] = 1
    centred = np.diff(spectra.astype(float), 2) / np.sqrt(6)  # leaves white noise as strong as it is
    bands, count = centred.shape
    spread = np.sqrt(np.einsum("kp,kp->k", centred, centred) / count)
    centred /= np.maximum(spread, LEAST_NOISE * level)[:, None]
    correlation = centred @ centred.T / count + LEAST_NOISE**2 * np.eye(bands)

    predictors = min(MOST_PREDICTORS, count // PIXELS_PER_PREDICTOR, bands - 1)
    first = np.clip(np.arange(bands) - predictors // 2, 0, bands - predictors - 1)
    groups = first[:, None] + np.arange(predictors + 1)
    itself = (groups == np.arange(bands)[:, None]).astype(float)
    # A diagonal entry of the inverse correlation is one over the share that the other bands leave.
    inverse = np.linalg.solve(correlation[groups[:, :, None], groups[:, None, :]], itself[..., None])
    left = 1 / (inverse[..., 0] * itself).sum(1)
    noise = spread * np.sqrt(left * count / max(count - predictors - 1, 1))

    relative = noise / level
    least = max(float(np.median(relative)) / MOST_SNR_FACTOR, LEAST_NOISE)
    nearby = ndimage.median_filter(relative, NEARBY_BANDS, mode="reflect") / MOST_NEARBY_SNR_FACTOR
    floored: Array = np.maximum(relative, np.maximum(nearby, least)) * level
    return floored


def white_share(components: Array) -> float:
    """The share of the weakest principal components' variance that is white across pixels too, and so noise.

    Takes (components, pixels), drawn in runs of neighbours. With few bands, those components are mostly ground.
    """
    if components.shape[1] < 10:
        return 1.0
    finest = np.mean(np.diff(components, 4) ** 2) / 70  # the squared weights of a fourth difference
    coarser = np.mean((components[:, 4:] - 2 * components[:, 2:-2] + components[:, :-4]) ** 2) / 6
    white = (finest - ROUGHEST_GROUND * coarser) / (1 - ROUGHEST_GROUND)
    return float(np.clip(white / max(np.mean(components**2), 1e-300), LEAST_WHITE_SHARE, 1))


def junk_bands(spectra: Array, noise: Array) -> list[int]:
    """Positions of the bands that hold little but noise."""
    variance, level = spectra.var(1, dtype=float), np.abs(spectra.mean(1, dtype=float))
    junk = (noise**2 > JUNK_SHARE * variance) & (level < JUNK_SNR * noise)
    return [int(band) for band in np.flatnonzero(junk)]
