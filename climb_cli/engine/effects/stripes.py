"""Stripes in a pushbroom HSI: each detector element has a gain and an offset of its own.

In a map-projected product they run at the orbit's angle. Angles are in degrees, from down the columns
towards along the rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, sparse

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.effects.gate import held_out
from climb_cli.engine.patch import Comparison, typical_size
from climb_cli.engine.pca import Subspace, learn_pca, valid_spectra
from climb_cli.engine.tensor import TINY, Array, pixels

LEAST_BANDS, LEAST_SIDE = 16, 12  # with fewer, stripes cannot be told from the ground
MOST_BANDS = 48  # that are searched for the angle
MOST_SIDE = 128  # HSI pixels that are searched
PADDED_SIDE = 256  # twice that, so that the spectrum can be interpolated
FREQUENCIES = np.linspace(0.15, 0.5, 48)  # cycles per pixel. The ground rules the lower ones
ANGLE_STEP = 0.125  # degrees: a quarter of a pixel over the longest line
ANGLE_SLACK = 1.5  # degrees by which a tile's own angle may differ from the scene's
LEAST_CONTRAST = 3.0  # power across the stripes over that in other directions. Field borders reach about 2
ALONG_GRID = 0.9  # of the best angle's contrast, at which the stripes are taken to follow the grid
CLIP_SIGMAS = 4.0  # so that a few odd pixels make no stripe
OBLIQUE_BINS = 2  # per pixel, since it is unknown where an oblique element's edges fall
SEARCHED_CUTS = 4
# Stripes are measured against a few principal components. Weaker ones may be stripes themselves, the more so
# the fewer bands there are.
BANDS_PER_COMPONENT, COMPONENT_RANGE = 7, (4, 12)


@dataclass(frozen=True)
class Stripes(Effect):
    angle: float
    subspace: Subspace  # of the ground without them

    def on_hsi(self, hsi: Array) -> Array:
        return self._without_stripes(hsi, np.ones(hsi.shape[1:], bool))

    def on_trial(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        hsi = self._without_stripes(comparison.patch.hsi, ~held_out(comparison.agreeing.shape))
        return replace(comparison, patch=replace(comparison.patch, hsi=hsi))

    def describe(self, names: BandNames) -> Iterator[Correction]:
        yield Correction("stripes", f"the HSI had stripes at {self.angle:.1f} degrees to its columns")

    def _without_stripes(self, hsi: Array, learned: Array) -> Array:
        if min(hsi.shape[1:]) < LEAST_SIDE:
            return hsi
        return destripe(hsi, _own_angle(hsi, self.angle), self.subspace, learned)


def learn_stripes(cubes: Sequence[Array]) -> Stripes | None:
    """Find stripes in (bands, rows, columns) cuts of the HSI; None if they have none."""
    searched = [cube for cube in cubes[:SEARCHED_CUTS] if min(cube.shape[1:]) >= LEAST_SIDE]
    if not searched or len(searched[0]) < LEAST_BANDS:
        return None
    angle = find_angle([roughness(cube) for cube in searched])
    if angle is None:
        return None
    # Stripes would pass for principal components, which in turn are needed to measure them.
    count = int(np.clip(len(searched[0]) // BANDS_PER_COMPONENT, *COMPONENT_RANGE))
    levelled = [without_line_means(cube, _own_angle(cube, angle)) for cube in cubes]
    first = Stripes(angle, learn_pca(valid_spectra(levelled), count))
    return Stripes(angle, learn_pca(valid_spectra([first.on_hsi(cube) for cube in cubes]), count))


def roughness(hsi: Array) -> Array:
    """Some bands' departures from their neighbours, in which stripes stand out from the ground.

    Takes (bands, rows, columns), and gives the same with fewer bands, of unit size and without NaN.
    """
    centres = np.unique(np.linspace(2, len(hsi) - 3, MOST_BANDS).astype(int))
    groups = hsi[:, :MOST_SIDE, :MOST_SIDE][centres[:, None] + [0, -2, -1, 1, 2]].astype(float)
    shape, groups = groups.shape[2:], groups.reshape(len(centres), 5, -1)
    valid = np.isfinite(groups.sum(1, keepdims=True))
    groups = np.where(valid, groups, 0)
    groups = (groups - groups.sum(2, keepdims=True) / np.maximum(valid.sum(2, keepdims=True), 1)) * valid
    band, neighbours = groups[:, :1], groups[:, 1:]
    weights = band @ neighbours.mT @ np.linalg.pinv(neighbours @ neighbours.mT, hermitian=True)
    left = (band - weights @ neighbours)[:, 0]
    size = np.abs(left).sum(1, keepdims=True) / np.maximum(valid.sum(2), 1) + TINY
    clipped: Array = np.clip(left / size, -CLIP_SIGMAS, CLIP_SIGMAS)
    return clipped.reshape(-1, *shape).astype(np.float32)


def find_angle(images: Sequence[Array], near: float | None = None) -> float | None:
    """The stripes' angle in (channels, rows, columns) images without NaN; None if they have no stripes.

    Stripes put their power on one line through the origin of the spatial spectrum.
    """
    power = np.zeros((PADDED_SIDE, PADDED_SIDE // 2 + 1), np.float32)
    for image in images:
        spectrum = fft.rfft2(image[:, :MOST_SIDE, :MOST_SIDE], (PADDED_SIDE, PADDED_SIDE))
        power += (spectrum.real**2 + spectrum.imag**2).sum(0)
    angles = np.arange(-90, 90, ANGLE_STEP)
    across = np.stack([-np.sin(np.radians(angles)), np.cos(np.radians(angles))])
    places = across[:, :, None] * FREQUENCIES * PADDED_SIDE + np.array([PADDED_SIDE // 2, 0])[:, None, None]
    rays = ndimage.map_coordinates(fft.fftshift(power, 0), places, order=1, mode="nearest")
    contrast = (rays / (np.median(rays, 0) + TINY)).mean(1)
    if near is not None:
        contrast[np.abs((angles - near + 90) % 180 - 90) > ANGLE_SLACK] = 0
    elif contrast.max() < LEAST_CONTRAST:
        return None
    on_grid = np.where(angles % 90 == 0, contrast, 0)
    return float(angles[(on_grid if on_grid.max() > ALONG_GRID * contrast.max() else contrast).argmax()])


def _own_angle(hsi: Array, angle: float) -> float:
    """An oblique angle changes along the orbit, and must be right to a fraction of a pixel."""
    own = find_angle([roughness(hsi)], near=angle) if angle % 90 else None
    return angle if own is None else own


class Lines:
    """The pixels that each detector element saw."""

    def __init__(self, shape: tuple[int, ...], angle: float) -> None:
        rows, columns = np.indices(shape).reshape(2, -1)
        across = columns * np.cos(np.radians(angle)) - rows * np.sin(np.radians(angle))
        bins = np.rint(across * (OBLIQUE_BINS if angle % 90 else 1)).astype(int)
        self.of_pixel = bins - bins.min()
        self._members = sparse.csr_array(
            (np.ones(len(bins), np.float32), (self.of_pixel, np.arange(len(bins))))
        )

    def sums(self, values: Array) -> Array:
        """From (channels, pixels) to (channels, lines)."""
        sums: Array = (self._members @ values.T).T
        return sums


def without_line_means(hsi: Array, angle: float) -> Array:
    """A first stripe-free cube to learn principal components from. It lacks the ground's line means too."""
    lines, valid = Lines(hsi.shape[1:], angle), np.isfinite(pixels(hsi))
    spectra = np.where(valid, pixels(hsi), 0)
    means = lines.sums(spectra) / np.maximum(lines.sums(valid.astype(np.float32)), 1)
    overall = spectra.sum(1, keepdims=True) / np.maximum(valid.sum(1, keepdims=True, dtype=np.float32), 1)
    levelled: Array = hsi - (means - overall)[:, lines.of_pixel].reshape(hsi.shape)
    return levelled


def destripe(hsi: Array, angle: float, subspace: Subspace, learned: Array) -> Array:
    """Take from a (bands, rows, columns) HSI what each element adds to the PCA's fit (eq. C15).

    The elements are measured at the `learned` (rows, columns), and believed as far as they exceed the noise.
    """
    lines, units = Lines(hsi.shape[1:], angle), subspace.units.astype(np.float32)[:, None]
    coefficients = pixels(subspace.project(hsi))
    model = subspace.basis @ coefficients
    valid = np.isfinite(pixels(hsi)) & coefficients.any(0) & learned.ravel()
    left = np.where(valid, pixels(hsi) / units - model, 0)
    counts = np.maximum(lines.sums(valid.astype(np.float32)), 1)

    levels, means = (lines.sums(part) / counts for part in (model * valid, left))
    contrast = model - levels[:, lines.of_pixel]
    noise = (
        np.mean(typical_size((left - means[:, lines.of_pixel])[:, valid.any(0)]) ** 2) if valid.any() else 0
    )
    noise = noise or subspace.noise
    means -= _shared_by_bands(means)
    stripe_power = np.maximum(np.mean(means**2 - noise / counts, 1, keepdims=True), 1e-3 * noise)
    offsets = means * stripe_power / (stripe_power + noise / counts)
    # If the stripes are gains, their size follows from the offsets that they give at the mean level.
    gain_power = stripe_power / (np.mean(levels**2, 1, keepdims=True) + TINY)
    gains = lines.sums(contrast * left) / (lines.sums(contrast**2 * valid) + noise / gain_power)
    stripes = (offsets[:, lines.of_pixel] + gains[:, lines.of_pixel] * contrast) * units
    destriped: Array = (hsi - stripes.reshape(hsi.shape)).astype(np.float32)
    return destriped


def _shared_by_bands(means: Array) -> Array:
    """The part of (bands, lines) means that is of too low a rank for elements that err each for itself."""
    size = np.sqrt(np.mean(means**2, 1, keepdims=True)) + TINY
    left, strengths, right = np.linalg.svd(means / size, full_matrices=False)
    by_chance = sum(np.sqrt(means.shape))  # Marchenko and Pastur, 1967
    kept = np.maximum(strengths**2 - by_chance**2, 0) ** 0.5
    shared: Array = (left * kept) @ right * size
    return shared
