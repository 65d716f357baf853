"""The MSI's colour noise, which the spectral map would take for material.

JPEG compression and demosaicking leave noise in a pixel's colour that is shared by its neighbours and bands,
so the MSI's denoiser passes it. It shows in two ways at once: beside the detail in brightness, there is more
detail in colour than at the HSI's scale; and the HSI does not confirm that colour. Real colour may do either,
so only the lesser share counts as noise. Equation numbers refer to docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from climb_cli.engine.calibration.msi_noise import Denoiser
from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.filters import smooth
from climb_cli.engine.patch import explaining, regress, typical_size
from climb_cli.engine.tensor import TINY, Array, at_pixels, mode_product

DETAIL_SIGMA = 1.0  # pixels, at either scale
USUAL_EXCESS = 1.5  # of fine colour detail over the coarse. Clean scenes reach that
LEAST_SHARE = 0.1  # less noise than this is not worth the time
MOST_DEVIATIONS = 3.0  # a colour that stands out further is an object's, and keeps the rest of its contrast
MOST_BRIGHTENING = 4.0  # of a pixel over its surroundings, so that deep shadow's colour is not blown up
AMPLE_PIXELS = 20_000  # of each patch


@dataclass(frozen=True)
class ColourNoise:
    """A Wiener filter on the MSI's detail in colour, along each direction in which that is noisy."""

    black: Array  # (MSI bands, 1, 1): zero, or lower in a band that has negative values
    analysis: Array  # (directions, MSI bands): gives colour detail a typical size of one
    synthesis: Array  # (MSI bands, directions): the inverse, times each direction's share of noise

    def removed(self, msi: Array) -> Array:
        """The (bands, rows, columns) MSI, in the model's units, without this noise: eq. (3)."""
        if not len(self.analysis):
            return msi
        colour = mode_product(_split_detail(msi - self.black)[0], self.analysis, 0)
        cleaned: Array = msi - mode_product(colour.clip(-MOST_DEVIATIONS, MOST_DEVIATIONS), self.synthesis, 0)
        return cleaned


def learn_colour_noise(
    sample: Sequence[Observation], guides: Sequence[Array], denoiser: Denoiser
) -> ColourNoise:
    """Measure the share of noise in each direction of the MSI's colour detail: eq. (3).

    `guides` holds each observation's denoised MSI, (bands, rows, columns).
    """
    bands, black = len(guides[0]), np.minimum(denoiser.dark, 0)[:, None, None]
    if len(sample[0].coarse) <= bands:  # so few components could not confirm even a true colour
        return ColourNoise(black, np.zeros((0, bands)), np.zeros((bands, 0)))
    fine, coarse, hsi = [], [], []
    for observed, guide in zip(sample, (guide - black for guide in guides), strict=True):
        detail = at_pixels(
            np.concatenate(_split_detail(guide)), observed.patch.valid_under(observed.agreeing)
        )
        fine.append(detail[:, :: 1 + detail.shape[1] // AMPLE_PIXELS])
        coarse.append(np.concatenate(_split_detail(observed.patch.degrade(guide)))[:, observed.agreeing])
        components = observed.coarse
        hsi.append((components - smooth(components, DETAIL_SIGMA, observed.used))[:, observed.agreeing])
    fine_detail, coarse_detail, hsi_detail = (np.hstack(parts, dtype=float) for parts in (fine, coarse, hsi))

    # Colour detail sums to zero over the bands. Its directions are uncorrelated at both scales.
    chroma = linalg.null_space(np.ones((1, bands))).T
    fine_colour, coarse_colour = chroma @ fine_detail[:-1], chroma @ coarse_detail[:-1]
    coarse_gram = coarse_colour @ coarse_colour.T
    coarse_gram += (1e-9 * np.trace(coarse_gram) + TINY) * np.eye(bands - 1)
    directions = linalg.eigh(fine_colour @ fine_colour.T, coarse_gram)[1].T
    fine_colour, coarse_colour = directions @ fine_colour, directions @ coarse_colour

    fine_size, coarse_size = typical_size(fine_colour) + TINY, typical_size(coarse_colour) + TINY
    brightness_growth = typical_size(fine_detail[-1]) / (typical_size(coarse_detail[-1]) + TINY)
    excess = 1 - USUAL_EXCESS * (brightness_growth * coarse_size / fine_size) ** 2
    hsi_detail = explaining(hsi_detail, hsi_detail.shape[1])
    weights = regress(coarse_colour, hsi_detail)
    mismatch = np.mean((coarse_colour - weights @ hsi_detail) ** 2, 1)
    # White noise in either image is a mismatch too, and has been dealt with.
    mismatch -= sample[0].subspace.noise * (weights**2).sum(1)
    mismatch -= sample[0].patch.geometry.noise_gain * (directions @ chroma) ** 2 @ denoiser.noise
    share = np.minimum(excess, mismatch / (np.mean(coarse_colour**2, 1) + TINY))

    noisy = share > LEAST_SHARE
    analysis = directions @ chroma / fine_size[:, None]
    synthesis = chroma.T @ np.linalg.inv(directions) * fine_size * share
    return ColourNoise(black, analysis[noisy].astype(np.float32), synthesis[:, noisy].astype(np.float32))


def _split_detail(msi: Array) -> tuple[Array, Array]:
    """The detail of (bands, rows, columns): in colour, of the same shape; and in brightness, as one band.

    A pixel has no detail in colour if it is its surroundings' spectrum, made brighter or darker.
    """
    around = smooth(msi, DETAIL_SIGMA)
    brightness, brightness_around = msi.mean(0, keepdims=True), around.mean(0, keepdims=True)
    brightening = np.clip(brightness / np.maximum(brightness_around, 1e-6), 0, MOST_BRIGHTENING)
    return msi - around * brightening, brightness - brightness_around
