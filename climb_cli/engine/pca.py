"""The HSI's noise, band by band, and its principal components once each band is divided by that noise.

That is the minimum noise fraction (MNF) transform (Green et al., 1988), for noise that no two bands share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from climb_cli.engine.patch import (
    LEAST_PIXELS,
    MOST_BANDS_MISSING,
    PIXELS_PER_PREDICTOR,
    Comparison,
    count_gaps,
    regress,
    typical_size,
    values,
)
from climb_cli.engine.tensor import TINY, Array, chunks, energy, pixels, principal_axes

MOST_PREDICTORS = 48  # neighbouring bands. Further ones lower the estimate by under 2 %
# For a median of the unpredicted part, and the factor by which it may fall short by chance.
ROBUST_PIXELS, ROBUST_MARGIN = 2000, 1.15
# A band that was interpolated from its neighbours, or is nearly constant, would seem free of noise and rule
# every fit. No band's signal-to-noise ratio is taken to be more than this many times the median one.
MOST_SNR_FACTOR = 4.0
NEARBY_BANDS, MOST_NEARBY_SNR_FACTOR = 21, 1.5  # likewise among its neighbours, as for a repeated band
LEAST_NOISE = 1e-4  # of a band's RMS: about what single precision leaves after the fits
# A junk band's variance is mostly noise, and its level is not known to better than a fifth either.
JUNK_SHARE, JUNK_SNR = 0.6, 5.0
# Even ground without any correlation has only this much power at the finest scale, over that at twice the
# scale, once a PSF of one pixel has blurred it. White noise has as much at both.
ROUGHEST_GROUND = 0.6
LEAST_WHITE_SHARE = 0.05  # no sensor is free of noise, though ground may hide it


def band_noise(spectra: Array, guides: Array | None = None) -> Array:
    """Each band's noise, as (bands,) standard deviations (eq. C1).

    `spectra` are (bands, pixels) without gaps, drawn in runs of neighbours. `guides` are further predictors
    at the same pixels, such as the blurred MSI's bands.

    Noise is what neither the neighbouring pixels nor the neighbouring bands predict (Roger and Arnold, 1996,
    "Reliably estimating the noise in AVIRIS hyperspectral images"). It scales with a band's units, so
    dividing by it removes them.
    """
    level = np.sqrt(np.einsum("kp,kp->k", spectra, spectra, dtype=float) / spectra.shape[1])
    level[level == 0] = 1
    centred = np.diff(spectra.astype(float), 2) / np.sqrt(6)  # leaves white noise as strong as it is
    if guides is not None:
        guides = np.diff(guides, 2)
        centred -= regress(centred, guides) @ guides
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
    # A rare feature in one band is as unpredictable as noise, but leaves the median as it is.
    weights = np.zeros((bands, bands), np.float32)
    np.put_along_axis(weights, groups, inverse[..., 0] * left[:, None], 1)
    drawn = centred[:, :: 1 + count // ROBUST_PIXELS].astype(np.float32)
    left = np.minimum(left, (ROBUST_MARGIN * typical_size(weights @ drawn)) ** 2)
    noise = spread * np.sqrt(left * count / max(count - predictors - 1, 1))

    relative = noise / level
    least = max(float(np.median(relative)) / MOST_SNR_FACTOR, LEAST_NOISE)
    nearby = ndimage.median_filter(relative, NEARBY_BANDS, mode="reflect") / MOST_NEARBY_SNR_FACTOR
    floored: Array = np.maximum(relative, np.maximum(nearby, least)) * level
    return floored


def white_share(components: Array) -> float:
    """The share of the weakest principal components' variance that is white across pixels too, and so noise.

    Takes (components, pixels), drawn in runs of neighbours. With few bands, they are mostly ground.
    """
    if components.shape[1] < 10:
        return 1.0
    finest = np.mean(np.diff(components, 4) ** 2) / 70  # the squared weights of a fourth difference
    coarser = np.mean((components[:, 4:] - 2 * components[:, 2:-2] + components[:, :-4]) ** 2) / 6
    white = (finest - ROUGHEST_GROUND * coarser) / (1 - ROUGHEST_GROUND)
    return float(np.clip(white / max(np.mean(components**2), TINY), LEAST_WHITE_SHARE, 1))


def junk_bands(spectra: Array, noise: Array) -> list[int]:
    """Positions of the bands of (bands, pixels) spectra that hold little but their (bands,) `noise`."""
    variance, level = spectra.var(1, dtype=float), np.abs(spectra.mean(1, dtype=float))
    junk = (noise**2 > JUNK_SHARE * variance) & (level < JUNK_SNR * noise)
    return [int(band) for band in np.flatnonzero(junk)]


LEAST_COMPONENTS = 8  # weak ones cost little, and the MSI may predict what noise hides in the HSI
MOST_COMPONENTS = 28  # time grows with their number, and more add under 0.02 dB
AMPLE_COMPONENTS, AMPLE_POWER = 18, 2.5  # a further one must be this far above the noise to be worth its time
PIXELS_PER_COMPONENT = 3
# The noise's logarithm wavers among this many neighbouring bands by up to this much, as at the rim of a
# water-vapour window. A larger step is a change of units. At 0.25 the paper recipe loses 0.3 dB.
WAVERING_BANDS, MOST_WAVERING = 15, 1.0
AMPLE_SPECTRA = 20_000  # to learn the principal components from
RUN = 25  # neighbouring pixels that are drawn together, since the noise is measured between neighbours
MOSTLY_WHOLE = 0.9  # share of spectra without gaps, at which the rest are not worth completing
PEAK_QUANTILE = 0.999  # so that a glint does not set the scale
LEAST_VARIANCE = 1e-7  # of the mean square: the resolution of single precision


@dataclass(frozen=True)
class Subspace:
    """A spectrum is `units` × (`basis` @ coefficients). Over `units`, all bands are equally noisy."""

    axes: Array  # (bands, at least `components`), orthonormal
    components: int
    units: Array  # (bands,): each band's noise, times the factor that gives the scene a peak of 1
    noise: float  # variance per band and pixel, over `units`²
    eigenvalues: Array  # the mean square of each axis's coefficient
    peak: float  # in the HSI's units
    junk: list[int]  # positions of the bands that hold little but noise
    smoothed_noise: bool = False  # whether an interpolation is known to have correlated it across pixels
    asked: int | None = None  # the number of components, if the user chose it

    @property
    def basis(self) -> Array:
        """(bands, components), orthonormal."""
        return self.axes[:, : self.components]

    @property
    def spectra(self) -> Array:
        """(bands, components): the basis in the HSI's units."""
        spectra: Array = (self.basis * self.units[:, None]).astype(np.float32)
        return spectra

    @property
    def smooth_basis(self) -> Array:
        """The basis with the bands' noise smoothed, so that a spectrum is as smooth in it as it really is."""
        noise = np.log(self.units)
        wavering = noise - ndimage.median_filter(noise, WAVERING_BANDS, mode="nearest")
        wavering = np.exp(wavering * (np.abs(wavering) < MOST_WAVERING))
        basis: Array = (self.basis * wavering[:, None]).astype(np.float32)
        return basis

    def project(self, hsi: Array) -> Array:
        """The (components, rows, columns) of a (bands, rows, columns) HSI (eq. C4), which are zero at nodata.

        A pixel that lacks some bands is fitted on the rest.
        """
        spectra, gaps = pixels(hsi), count_gaps(hsi).ravel()
        projector = (self.basis.T / self.units).astype(np.float32)
        coefficients: Array = projector @ spectra
        valid = gaps <= MOST_BANDS_MISSING * len(hsi)
        coefficients[:, ~valid] = 0
        partial = np.flatnonzero(valid & (gaps > 0))
        prior = np.diag(self.noise / np.maximum(self.eigenvalues[: self.components], self.noise))
        products = (
            pixels(np.einsum("ki,kj->kij", self.basis, self.basis, dtype=float)) if len(partial) else None
        )
        for part in chunks(len(partial)):
            places = partial[part]
            present = ~np.isnan(spectra[:, places])
            moments = projector @ np.where(present, spectra[:, places], 0)
            patterns, pattern_of_pixel = _distinct_columns(present)
            inverses = np.linalg.inv((patterns.T @ products).reshape(-1, *prior.shape) + prior)
            coefficients[:, places] = np.einsum("pij,jp->ip", inverses[pattern_of_pixel], moments)
        return coefficients.reshape(-1, *hsi.shape[1:])

    def relearned(self, sample: Sequence[Comparison]) -> "Subspace":
        """The PCA of a sample's HSI, made as this one was.

        With so few bands that all are components, they cannot tell noise from ground, and the MSI helps.
        """
        if self.components < len(self.units):
            spectra, guides = valid_spectra([comparison.patch.hsi for comparison in sample]), None
        else:
            whole = [comparison.with_agreeing(comparison.patch.complete) for comparison in sample]
            spectra = values(whole, (comparison.patch.hsi for comparison in whole))
            guides = values(whole, (comparison.blurred for comparison in whole))
        if spectra.shape[1] < PIXELS_PER_PREDICTOR * LEAST_PIXELS:
            return self
        return learn_pca(spectra, self.asked, smoothed_noise=self.smoothed_noise, guides=guides)

    def with_components(self, count: int) -> "Subspace":
        """The same axes, of which this many are components."""
        return replace(self, components=min(count, self.axes.shape[1]))


def learn_pca(
    spectra: Array,
    components: int | None = None,
    *,
    smoothed_noise: bool = False,
    guides: Array | None = None,
    without_loners: bool = True,
) -> Subspace:
    """The MNF transform of an HSI, with the components that stand above the noise (eq. C2 and C3).

    Args:
        spectra: (bands, pixels), drawn in runs of neighbours, with NaN for gaps.
        components: How many to keep, if that is not left to the noise.
        smoothed_noise: Whether an interpolation is known to have correlated the noise across pixels.
        guides: (channels, pixels): further predictors of the bands, for spectra without gaps.
        without_loners: Whether to leave out the pixels that make a component by one hot value.
    """
    spectra = without_gaps(spectra)
    bands, count = spectra.shape
    sigmas = band_noise(spectra, guides)
    peak_snr = _peak(spectra / sigmas[:, None])
    units = sigmas * peak_snr
    scaled = spectra / units[:, None]
    power, axes = principal_axes(scaled @ scaled.T / count)
    above_noise, noise = _count_above_noise(power, count)
    # A component that lies mostly in one band and one pixel is a hot value, and that band would pay for it
    # everywhere. A rare material has a whole spectrum of its own, and keeps its component.
    in_one_band = np.flatnonzero(((axes[:, :above_noise] ** 2).max(0) > 0.5) & (above_noise < bands))
    alone = ((axes[:, in_one_band].T @ scaled) ** 2 > count * power[in_one_band, None] / 2).any(0)
    if without_loners and 0 < alone.sum() < count / PIXELS_PER_PREDICTOR:
        spectra, guides = spectra[:, ~alone], None if guides is None else guides[:, ~alone]
        return learn_pca(
            spectra, components, smoothed_noise=smoothed_noise, guides=guides, without_loners=False
        )
    if not smoothed_noise:  # else it is known why the noise is not white
        noise *= white_share(axes[:, min(above_noise, bands - 1) :].T @ scaled)
    if above_noise == bands:  # even the weakest component is ground, and what no band predicts is less
        noise = min(noise, peak_snr**-2)
    noise = max(noise, LEAST_VARIANCE * energy(scaled) / scaled.size)
    kept = min(components, bands) if components else above_noise
    axes = axes[:, : max(kept, MOST_COMPONENTS)].astype(np.float32)
    return Subspace(
        axes,
        kept,
        units,
        noise,
        power,
        _peak(spectra),
        junk_bands(spectra, sigmas),
        smoothed_noise,
        components,
    )


def valid_spectra(cubes: Sequence[Array]) -> Array:
    """A bounded draw, (bands, pixels), of the pixels with data in (bands, rows, columns) cubes."""
    masks = [count_gaps(cube) <= MOST_BANDS_MISSING * len(cube) for cube in cubes]
    stride = 1 + sum(int(mask.sum()) for mask in masks) // AMPLE_SPECTRA
    places = [np.flatnonzero(mask) for mask in masks]
    places = [place[np.arange(len(place)) // RUN % stride == 0] for place in places]
    return np.hstack([pixels(cube).take(place, 1) for cube, place in zip(cubes, places, strict=True)])


def gap_patterns(present: Array) -> list[tuple[Array, Array]]:
    """For a (bands, pixels) mask: each distinct column, and the positions of the pixels that have it."""
    patterns, pattern_of_pixel = _distinct_columns(present)
    groups = np.split(
        np.argsort(pattern_of_pixel, kind="stable"), np.cumsum(np.bincount(pattern_of_pixel))[:-1]
    )
    return list(zip(patterns.T, groups, strict=True))


def _distinct_columns(present: Array) -> tuple[Array, Array]:
    """The distinct columns of a (bands, pixels) mask, and which of them each pixel has."""
    packed = np.ascontiguousarray(np.packbits(present, 0).T)
    _, first, inverse = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    return present[:, first], inverse


def without_gaps(spectra: Array) -> Array:
    """(bands, pixels) spectra without NaN: the whole ones if most are whole, else all with gaps filled.

    A gap is regressed on the leading principal components.
    """
    present = ~np.isnan(spectra)
    whole = present.all(0)
    if whole.mean() > MOSTLY_WHOLE:
        return spectra if whole.all() else spectra[:, whole]
    filled = np.where(present, spectra, 0).astype(float)
    filled += ~present * (filled.sum(1) / np.maximum(present.sum(1), 1))[:, None]
    spread = filled.std(1, keepdims=True) + TINY
    filled /= spread
    for rank in (3, 6, 10):  # a high rank at once would keep the first guess
        leading = principal_axes(filled @ filled.T)[1][:, :rank].T @ filled
        for band in np.flatnonzero(~present.all(1)):
            known = leading[:, present[band]]
            weights = np.linalg.lstsq(known @ known.T, known @ filled[band, present[band]], rcond=1e-9)[0]
            filled[band, ~present[band]] = weights @ leading[:, ~present[band]]
    completed: Array = filled * spread
    return completed


def _peak(spectra: Array) -> float:
    return float(np.quantile(np.abs(spectra).max(0), PEAK_QUANTILE)) or 1.0


def _count_above_noise(power: Array, count: int) -> tuple[int, float]:
    """The components worth keeping, and the noise variance, from the eigenvalues of `count` pixels."""
    bands = len(power)
    most = max(1, min(MOST_COMPONENTS, bands, count // PIXELS_PER_COMPONENT))
    noise = float(power[-1])
    for signal in range(1, min(most, bands - 1) + 1):
        noise = float(power[signal:].sum() / ((bands - signal) * (1 - signal / max(count, 2))))
        largest_by_chance = noise * (1 + (bands / count) ** 0.5) ** 2  # Marchenko and Pastur, 1967
        if power[signal] < largest_by_chance:
            most = min(most, max(signal + 2, LEAST_COMPONENTS))
            break
    while most > AMPLE_COMPONENTS and power[most - 1] < AMPLE_POWER * noise:
        most -= 1
    return most, noise
