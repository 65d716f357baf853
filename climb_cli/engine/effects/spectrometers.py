"""An HSI whose spectrometers, such as VNIR and SWIR, look at slightly different ground.

Neighbouring bands show the same picture, so a step in position between them is found from the HSI alone.
Each group of bands is then brought to the first one's place. Interpolation would lose what the HSI aliases,
so that part comes from the MSI, degraded through each group's own geometry.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.effect import BandNames, Correction, Cuts, Effect, Scope
from climb_cli.engine.filters import fill_gaps, high_pass, shifted
from climb_cli.engine.patch import LEAST_PIXELS, Comparison, regress
from climb_cli.engine.pca import band_noise
from climb_cli.engine.tensor import TINY, Array, mode_product, spatial

SIGMAS = (1.0, 3.0)  # HSI pixels: bands are compared between these scales, where little is aliased
AMPLE_PIXELS, LEAST_COMPARED, MOST_COMPARED = 4000, 64, 1500
LEAST_OFFSET = 0.07  # HSI pixels. The spectral map's slopes absorb less, and keystone is as large
LEAST_Z = 6.0  # standard deviations by which a step must stand out
ALIKE_PIXELS = 8  # share their errors after that smoothing
# Of what two blocks of bands differ by beyond their noise, the share that a step must explain. Across the red
# edge, shadows pass for an offset, but explain under a tenth.
LEAST_SHARE = 0.4
# Weak bands lag behind the scan in some sensors, each by its own amount. Beside a spectrometer's step, the
# bands stay in one place to within this share of its size.
MOST_DRIFT, MOST_STRAY = 0.3, 0.45  # for a block, and for a single band
MOST_NOISE = 0.15  # of a band's detail. Noisier bands, as in a water-vapour window, go with their neighbours
BLOCK_BANDS, BANDS_PER_BLOCK_BAND = 5, 20  # that are averaged, in an HSI with bands enough


@dataclass(frozen=True)
class Spectrometer:
    bands: Array  # positions among the HSI's
    offset: Array  # (2,): it shows the ground this many HSI pixels down and across from the first band's


@dataclass(frozen=True)
class Spectrometers(Effect):
    displaced: tuple[Spectrometer, ...]

    @classmethod
    def is_sought(cls, scope: Scope) -> bool:
        return scope.corrections and not (scope.published or scope.operators_given)

    @classmethod
    def learn_alone(cls, cuts: Cuts) -> Self | None:
        groups = _displaced_groups(cuts.hsi)
        return cls(groups) if groups else None

    def describe(self, names: BandNames) -> Iterator[Correction]:
        for group in self.displaced:
            down, across = group.offset
            yield Correction(
                "spectrometer-offset",
                f"HSI bands {names.of_hsi(group.bands)} lay {down:+.2f} rows and {across:+.2f} columns "
                "off the first ones, and were fused from their own place",
            )

    def on_hsi(self, hsi: Array) -> Array:
        """(bands, rows, columns), with every band at the first one's place."""
        aligned = hsi.copy()
        for group in self.displaced:
            cube = hsi[group.bands]
            aligned[group.bands] = np.where(np.isnan(cube), cube, shifted(fill_gaps(cube), -group.offset))
        return aligned

    def on_pair(self, one: Comparison, agreement: Agreement) -> Comparison:
        """Takes from the HSI the error that the same interpolation makes on the MSI."""
        agreeing = agreement.apply(one).agreeing
        patch, hsi = one.patch, one.patch.hsi.copy()
        learned = agreeing & patch.complete
        if learned.sum() < LEAST_PIXELS * len(patch.msi):
            return one
        msi_detail = high_pass(one.blurred, learned, 0).astype(float)
        for group in self.displaced:
            down, across = group.offset.tolist()
            own = replace(patch.geometry, rows=patch.rows.moved(down), columns=patch.columns.moved(across))
            error = (shifted(own.degrade(patch.msi_filled), -group.offset) - one.blurred) * agreeing
            weights = regress(high_pass(hsi[group.bands], learned, 0), msi_detail)
            hsi[group.bands] -= mode_product(error, weights.astype(np.float32), 0)
        return replace(one, patch=replace(patch, hsi=hsi))


def _displaced_groups(cubes: Sequence[Array]) -> tuple[Spectrometer, ...]:
    """From (bands, rows, columns) cuts of the HSI."""
    found = _details(cubes)
    if found is None:
        return ()
    detail, slopes, noise = found
    clear = np.flatnonzero(noise < MOST_NOISE)

    width = int(np.clip(len(clear) // BANDS_PER_BLOCK_BAND, 1, BLOCK_BANDS))
    # (bands - 1, 2): from each band to the next
    hops = np.array([_offset(detail, slopes, clear[[i]], clear[[i + 1]])[0] for i in range(len(clear) - 1)])
    splits, steps = range(3 * width, len(clear) - 3 * width + 1), []
    for split in splits:
        bands, halves = clear[split - 3 * width : split + 3 * width], np.arange(6 * width) >= 3 * width
        in_turns = _taking_turns(hops[split - 3 * width : split + 3 * width - 1])
        steps.append(
            _step(detail, slopes, noise, bands, halves) or _step(detail, slopes, noise, bands, in_turns)
        )

    # The clearest steps first. Those beside them see the same one.
    offsets, taken = np.zeros((len(detail), 2)), list[int]()
    for step, split in sorted(
        ((step, split) for step, split in zip(steps, splits, strict=True) if step),
        key=lambda one: -one[0].share,
    ):
        if all(abs(split - other) >= 4 * width for other in taken):
            taken.append(split)
            nearest_clear = np.abs(np.arange(len(detail))[:, None] - step.bands).argmin(1)
            offsets += np.outer(step.beyond[nearest_clear], step.offset)
    places, labels = np.unique(offsets, axis=0, return_inverse=True)
    groups = [
        Spectrometer(np.flatnonzero(labels == i), place) for i, place in enumerate(places) if place.any()
    ]
    return tuple(groups)


class _Step(NamedTuple):
    bands: Array  # positions of those around it
    beyond: Array  # for each, whether it belongs to the second spectrometer
    offset: Array  # (2,)
    share: float  # of the difference across it, that the offset explains


def _taking_turns(hops: Array) -> Array:
    """The second spectrometer's bands, if the two overlap and the (bands - 1, 2) hops go to and fro."""
    longest = hops[np.hypot(*hops.T).argmax()]
    along = hops @ longest / (longest @ longest + TINY)
    turns = np.sign(along) * (np.abs(along) > 0.5)
    sides = np.cumsum(np.r_[0, turns])
    beyond: Array = (sides != 0) & (np.ptp(sides) == 1) & (sides[-1] != 0) & (np.abs(turns).sum() > 1)
    return beyond


def _step(detail: Array, slopes: Array, noise: Array, bands: Array, beyond: Array) -> _Step | None:
    """The step from some neighbouring bands to the rest of them, those `beyond`; None if there is none."""
    width = len(bands) // 6
    if min(beyond.sum(), (~beyond).sum()) < 2 * width:
        return None
    (earlier, first), (second, later) = (
        np.split(bands[~beyond][-2 * width :], 2),
        np.split(bands[beyond][: 2 * width], 2),
    )
    offset, explained, left = _offset(detail, slopes, first, second)
    size, from_noise = np.hypot(*offset), (noise[first].mean() + noise[second].mean()) / width
    significant = explained * detail.shape[1] / ALIKE_PIXELS > LEAST_Z**2 * left
    if not (
        significant and size > LEAST_OFFSET and explained > LEAST_SHARE * (explained + left - from_noise)
    ):
        return None
    drifts = [_offset(detail, slopes, *blocks)[0] for blocks in ((earlier, first), (second, later))]
    # A block with bands of both would give any offset at all. Its strays lie along the step.
    strays = [
        _offset(detail, slopes, block[:1], band[None])[0] for block in (first, second) for band in block[1:]
    ]
    mixed = any(abs(stray @ offset) > MOST_STRAY * size**2 for stray in strays)
    if mixed or np.linalg.norm(drifts, axis=1).max() > MOST_DRIFT * size:
        return None
    return _Step(bands, beyond, offset, explained / (explained + left))


def _offset(
    detail: Array, slopes: Array, first: Sequence[int] | Array, second: Sequence[int] | Array
) -> tuple[Array, float, float]:
    """(2,): where the `second` bands look, from the `first`; the variance that this explains, and leaves."""
    one, other = detail[first], detail[second]
    # The spectral slopes on each side say how much of the difference is the ground's own.
    spectral = np.vstack([one.mean(0) + other.mean(0), np.diff(one, axis=0), np.diff(other, axis=0)])
    # The slopes of their mean make the estimate right to second order.
    both = np.vstack(
        [other.mean(0) - one.mean(0), (slopes[:, first].mean(1) + slopes[:, second].mean(1)) / 2]
    )
    both -= regress(both, spectral) @ spectral
    offset = regress(both[:1], both[1:])[0]
    left = float(np.mean((both[0] - offset @ both[1:]) ** 2))
    return offset, float(np.mean(both[0] ** 2)) - left, left


def _details(cubes: Sequence[Array]) -> tuple[Array, Array, Array] | None:
    """Each band's detail at unit variance, (bands, pixels); its slopes, (2, bands, pixels); and its noise."""
    parts, spectra = list[Array](), list[Array]()
    for cube in cubes:
        inside = ndimage.binary_erosion(np.isfinite(cube).mean(0) > 0.5, iterations=2)
        if inside.any() and sum(part.shape[2] for part in parts) < AMPLE_PIXELS:
            filled = fill_gaps(cube)
            parts.append(
                np.stack([_band_pass(filled, order)[:, inside] for order in ((0, 0), (1, 0), (0, 1))])
            )
            spectra.append(filled[:, inside])
    if sum(part.shape[2] for part in parts) < LEAST_COMPARED:
        return None
    stacked = np.concatenate(parts, 2)
    stacked = stacked[..., :: 1 + stacked.shape[2] // MOST_COMPARED].astype(float)
    size = np.sqrt(np.mean(stacked[0] ** 2, 1)) + TINY
    stacked /= size[:, None]
    impulse = np.pad(np.ones((1, 1, 1), np.float32), ((0, 0), (12, 12), (12, 12)))
    noise = (band_noise(np.hstack(spectra)) / size) ** 2 * float((_band_pass(impulse, (0, 0)) ** 2).sum())
    return stacked[0], stacked[1:], noise


def _band_pass(cube: Array, order: tuple[int, int]) -> Array:
    """A difference of Gaussians, or its derivative down (1, 0) or across (0, 1)."""

    def filtered(sigma: float) -> Array:
        rows, columns = (
            ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma, 0, derivative)
            for size, derivative in zip(cube.shape[1:], order, strict=True)
        )
        return spatial(cube, rows, columns)

    passed: Array = filtered(SIGMAS[0]) - filtered(SIGMAS[1])
    return passed
