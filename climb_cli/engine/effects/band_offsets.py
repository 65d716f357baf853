"""An HSI whose bands look at slightly different ground.

That may be a step between two spectrometers, a slide with wavelength, or another place for every band of a
frame camera. Each band gets an offset of its own, and is interpolated to the common place. Interpolation
would lose what the HSI aliases, so that part comes from the MSI, degraded at the band's own place.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.effects.gate import training_part
from climb_cli.engine.filters import LOBES, fill_gaps, gradients, high_pass, smooth
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import (
    ALIKE_NEIGHBOURS,
    PIXELS_PER_PREDICTOR,
    Comparison,
    details,
    regress,
    values,
)
from climb_cli.engine.tensor import TINY, Array, mode_product, principal_axes

SIGMAS = (0.6, 1.5)  # HSI pixels: bands are compared between these scales, where little is aliased
NEGLIGIBLE_OFFSET = 0.02  # HSI pixels, RMS. Less costs under 0.1 dB, and is not worth an interpolation
LONGEST_STEP = 0.5  # HSI pixels, over which a band is about linear in its offset
MARGIN = 2  # HSI pixels around a patch, at which a band that lies off the rest may look
# A few broad bands cannot confirm each other's places. Under this many MSI pixels, such a band's offset may
# be its own shadows or colour fringe, and stays.
FEW_BANDS, LONE_BAND_SHIFT = 8, 0.5
MOST_STEPS = 6  # of Gauss–Newton
# HSI pixels. Shadows, and the lag of a scanner's weak bands, scatter the bands of a sound cube by up to this
# much, in all but a fifth of them.
GROUND_SCATTER, SCATTER_QUANTILE = 0.05, 0.8


@dataclass(frozen=True)
class BandOffsets(Effect):
    offsets: Array  # (HSI bands, 2): each shows the ground this many HSI pixels down and across from the rest

    def on_hsi(self, hsi: Array) -> Array:
        rows, columns = (
            _interpolators(size, -offsets)
            for size, offsets in zip(hsi.shape[1:], self.offsets.T, strict=True)
        )
        return np.where(np.isnan(hsi), hsi, rows @ fill_gaps(hsi) @ columns.mT)

    def on_pair(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        """Take from the interpolated HSI the error that the same interpolation makes on the MSI (eq. C20)."""
        return self._without_aliasing(
            comparison, comparison.patch.comparable & ~agreement.judge(comparison).gross
        )

    def on_trial(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        """Move only what the MSI predicts of each band. To interpolate its noise would pass for a gain."""
        patch = comparison.patch
        weights = detail_weights(
            self.on_hsi(patch.hsi), comparison.blurred, training_part(comparison).agreeing
        )
        return comparison.with_hsi(
            patch.hsi - _displacement_error(comparison, weights, self.offsets, interpolated=False)
        )

    def shared(self) -> "BandOffsets":
        """Every band at the median offset, which the co-registration could give as well."""
        return BandOffsets(np.tile(np.median(self.offsets, 0), (len(self.offsets), 1)))

    def describe(self, names: BandNames) -> Iterator[Correction]:
        from_first = self.offsets - self.offsets[0]
        distances = np.hypot(*from_first.T)
        down, across = from_first[distances.argmax()]
        bands = names.of_hsi(np.flatnonzero(distances > distances.max() / 2))
        summary = (
            f"{bands} of the HSI lay up to {down:+.2f} rows and {across:+.2f} columns off the first, "
            "and each band was fused from its own place"
        )
        yield Correction("spectrometer-offset", summary)

    def aligned(self, comparison: Comparison) -> Comparison:
        """A patch whose agreeing pixels are known, with every band of its HSI at the common place."""
        return self._without_aliasing(
            comparison.with_hsi(self.on_hsi(comparison.patch.hsi)), comparison.agreeing
        )

    def _without_aliasing(self, comparison: Comparison, agreeing: Array) -> Comparison:
        patch = comparison.patch
        weights = detail_weights(patch.hsi, comparison.blurred, agreeing)
        aliasing = _displacement_error(comparison, weights, self.offsets, interpolated=True)
        trusted = agreeing if patch.withheld is None else agreeing | patch.withheld
        return comparison.with_hsi(patch.hsi - aliasing * trusted)


def learn_band_offsets(
    sample: Sequence[Comparison], units: Array, known: BandOffsets | None, *, anchored: bool
) -> BandOffsets | None:
    """Fit an offset to each HSI band of a sample (eq. C19). None if they all lie in one place.

    Args:
        sample: Patches whose MSI is mended, and whose HSI has been aligned by the `known` offsets.
        units: (HSI bands,): the noise of each band, up to a common factor.
        known: Those that an earlier turn has found.
        anchored: Whether the band that lies nearest to the MSI stays in its place. Otherwise every band is
            brought to the MSI, whatever the co-registration has left.
    """
    if not sample:
        return None
    start = known.offsets if known else np.zeros((len(units), 2))
    offsets, aligned = start, sample
    for _ in range(MOST_STEPS):
        step = np.clip(_gauss_newton_step(aligned, units, offsets), -LONGEST_STEP, LONGEST_STEP)
        earlier, offsets = offsets, _simplest(offsets + step)
        if _spread(offsets - earlier) < NEGLIGIBLE_OFFSET:
            break
        aligned = [BandOffsets(offsets - start).aligned(comparison) for comparison in sample]
    if _spread(offsets) < NEGLIGIBLE_OFFSET:
        return None
    if len(offsets) < FEW_BANDS and not known and _vouched_shift(aligned, offsets) < LONE_BAND_SHIFT:
        return None
    return BandOffsets(offsets - anchored * offsets[np.hypot(*offsets.T).argmin()])


def _vouched_shift(aligned: Sequence[Comparison], offsets: Array) -> float:
    """In MSI pixels: the largest of (bands, 2) offsets, times the share of its band that the MSI has."""
    hsi = details(aligned, (fill_gaps(comparison.patch.hsi) for comparison in aligned), 0)
    msi = details(aligned, (comparison.blurred for comparison in aligned), 0)
    predicted = (regress(hsi, msi) @ msi).std(1) / (hsi.std(1) + TINY)
    distances = np.hypot(*(offsets - np.median(offsets, 0)).T) * aligned[0].patch.rows.ratio
    return float((predicted**2 * distances).max())


def _simplest(offsets: Array) -> Array:
    """A slide with wavelength or two spectrometers, if either explains (bands, 2) offsets; else those."""
    if len(offsets) < FEW_BANDS:
        return offsets
    powers = np.vander(np.linspace(-1, 1, len(offsets)), 3).T
    slide = (regress(offsets.T, powers) @ powers).T

    # The step that leaves the least scatter. Where two spectrometers overlap, their bands take turns.
    before = np.arange(1, len(offsets))
    sums = np.cumsum(offsets - offsets.mean(0), 0)[:-1]
    second = np.arange(len(offsets)) >= before[((sums**2).sum(1) / (before * before[::-1])).argmax()]
    places = np.array([np.median(offsets[~second], 0), np.median(offsets[second], 0)])
    second ^= np.hypot(*(offsets - places[1 - second]).T) < np.hypot(*(places[1] - places[0])) / 3

    def scatter(model: Array) -> float:
        return float(np.quantile(np.hypot(*(offsets - model).T), SCATTER_QUANTILE))

    best: Array = min(slide, places[second.astype(int)], key=scatter)
    return best if scatter(best) < GROUND_SCATTER else offsets


def _spread(offsets: Array) -> float:
    """The RMS distance of (bands, 2) offsets from their mean."""
    return float(np.sqrt(offsets.var(0).sum()))


def _gauss_newton_step(sample: Sequence[Comparison], units: Array, offsets: Array) -> Array:
    """(bands, 2): what is left of the offsets in a sample that has been aligned by `offsets`.

    What the MSI leaves of a band is its offset times its slopes, plus an error that neighbouring bands share.
    Generalised least squares weighs by that error's covariance, so a band is held against its neighbours
    where they resemble it, and against the MSI where that does.
    """
    bands, scale = len(units), (1 / units).astype(np.float32)[:, None, None]

    def band_passed(comparison: Comparison) -> Array:
        hsi = fill_gaps(comparison.patch.hsi) * scale
        cube = np.concatenate([hsi, gradients(hsi), comparison.blurred])
        passed: Array = smooth(cube, SIGMAS[0], comparison.agreeing) - smooth(
            cube, SIGMAS[1], comparison.agreeing
        )
        return passed

    hsi, msi = np.split(values(sample, map(band_passed, sample)), [3 * bands])
    error, slopes = np.split((hsi - regress(hsi, msi) @ msi).astype(np.float32), [bands])
    independent = error.shape[1] / ALIKE_NEIGHBOURS

    # The weakest axes of a sample covariance are too weak by chance, and get the last sound one's power.
    power, axes = principal_axes((error @ error.T).astype(float) / independent)
    floor = power[min(bands // 2, int(independent / PIXELS_PER_PREDICTOR))] + 1e-6 * power[0] + TINY
    precision = (axes / np.maximum(power, floor)) @ axes.T
    normal = np.tile(precision, (2, 2)) * (slopes @ slopes.T)
    pull = (np.tile(precision.astype(np.float32) @ error, (2, 1)) * slopes).sum(1, dtype=float)

    # A band of mere noise goes with its neighbours: the offsets are a random walk over the bands.
    differences = np.diff(np.eye(bands), axis=0)
    prior = np.kron(np.eye(2), differences.T @ differences / LONGEST_STEP**2 + np.eye(bands))
    step = linalg.solve(normal + prior, pull - prior @ offsets.T.ravel(), assume_a="pos")
    return np.asarray(step).reshape(2, bands).T


def detail_weights(hsi: Array, blurred: Array, agreeing: Array) -> Array:
    """(HSI bands, MSI bands): how the MSI's detail predicts the HSI's; zero if too few pixels agree."""
    if agreeing.sum() < PIXELS_PER_PREDICTOR * len(blurred):
        return np.zeros((len(hsi), len(blurred)), np.float32)
    targets, predictors = (high_pass(cube, agreeing, 0).astype(float) for cube in (fill_gaps(hsi), blurred))
    return regress(targets, predictors).astype(np.float32)


def _displacement_error(
    comparison: Comparison, weights: Array, offsets: Array, *, interpolated: bool
) -> Array:
    """(HSI bands, rows, columns): the MSI's prediction of each band at its offset, less that at none.

    If `interpolated`, the former is first brought back as `BandOffsets.on_hsi` does it.
    """
    patch, shape = comparison.patch, comparison.patch.geometry.shape
    # Sampled twice as densely, the blurred MSI aliases next to nothing, and can be read at any place.
    dense = np.empty((len(patch.msi), *(2 * (size + 2 * MARGIN) for size in shape)), np.float32)
    for down, across in np.ndindex(2, 2):
        dense[:, down::2, across::2] = _widened(patch.geometry, down / 2, across / 2).degrade(
            patch.msi_filled
        )
    dense -= dense.mean((1, 2), keepdims=True)

    readers = []
    for size, along in zip(shape, offsets.T, strict=True):
        reader = _interpolators(2 * (size + 2 * MARGIN), 2 * along, stride=2)[:, MARGIN:-MARGIN]
        readers.append(_interpolators(size, -along) @ reader if interpolated else reader)
    predicted, own = mode_product(dense, weights, 0), slice(2 * MARGIN, -2 * MARGIN, 2)
    error: Array = readers[0] @ predicted @ readers[1].mT - predicted[:, own, own]
    return error


def _widened(geometry: Geometry, down: float, across: float) -> Geometry:
    """The geometry of an HSI that has a MARGIN on every side, and lies so many of its pixels further on."""
    rows, columns = (
        replace(axis.moved(by - MARGIN), coarse=axis.coarse + 2 * MARGIN)
        for axis, by in zip(geometry.axes, (down, across), strict=True)
    )
    field = np.pad(geometry.departure, ((0, 0), (MARGIN, MARGIN), (MARGIN, MARGIN)), "edge")
    return Geometry(rows, columns, None if geometry.separable else field)


def _interpolators(size: int, offsets: Array, stride: int = 1) -> Array:
    """(bands, size / stride, size): Lanczos matrices that read each `stride`-th pixel at its offset."""
    taps = np.arange(np.floor(offsets.min()) - LOBES + 1, np.ceil(offsets.max()) + LOBES).astype(int)
    distance = taps - offsets[:, None]
    weights = np.sinc(distance) * np.sinc(distance / LOBES) * (np.abs(distance) < LOBES)
    weights /= weights.sum(1, keepdims=True)
    sources = np.clip(np.arange(0, size, stride) + taps[:, None], 0, size - 1)
    return np.tensordot(weights.astype(np.float32), np.eye(size, dtype=np.float32)[sources], 1)
