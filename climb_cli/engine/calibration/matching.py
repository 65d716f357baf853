"""The whole-pixel shift between two images on one grid, and whether their match could be chance.

The images need not share a band. Each is reduced to textures, and every texture of the one is correlated with
every texture of the other. Wrong shifts show what chance gives. Equation numbers refer to docs/placing.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import fft, ndimage

from climb_cli.engine.filters import smooth
from climb_cli.engine.patch import MOST_BANDS_MISSING
from climb_cli.engine.tensor import TINY, Array, mode_product, pixels, principal_axes

MOST_SHIFT = 11  # HSI pixels each way, in the near search
LEAST_OVERLAP = 36  # pixels: fewer match by chance
LEAST_OVERLAP_SHARE = 0.1  # of the largest overlap, for a shift to be a candidate
COMPONENTS = 6  # of an image, from which its textures are made
TONES, EDGES = 5, 2  # textures per image. With fewer tones, wrong places match more often; more add noise
TEXTURE_SIGMA = 1.5  # pixels: coarser patterns are too few to be evidence
WHITENING_FLOOR = 0.01  # of the strongest texture's power, so that noise is not raised to its level
CONTRAST_FLOOR = 0.2  # of the lower quartile of the local energy, likewise
TIE = 1.1  # shifts whose scores lie within this factor of the best one are as good as it
# In standard deviations, after `discounted`. benchmarks/same_place.py measures how often chance reaches them.
SAME_PLACE, SURE = 3.3, 6.0
CLOSE_CORRELATION = 0.8  # of the tones. Images that lie a pixel apart in places do not reach it
MASKED_SHARE = 0.25  # of the HSI's pixels. With more gaps, their rims may draw the peak aside
CLIMBED_CELLS, MOST_CLIMBS = 2, 3  # that bound the time of correcting such a peak
_STAY_OR_STEP = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))


@dataclass(frozen=True)
class Match:
    """A whole-pixel shift, and how well the images match under it."""

    rows: int  # the HSI's shift, in its own pixels
    columns: int
    significance: float  # standard deviations by which it stands out from chance
    correlation: float = 0.0  # the largest canonical correlation of the tones there

    @property
    def shift(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def is_close(self) -> bool:
        """Whether the images match beyond doubt, and everywhere."""
        return self.significance >= SURE and self.correlation >= CLOSE_CORRELATION


@dataclass(frozen=True)
class Correlation:
    """Sums over the overlap at each shift, which add up over the cells of a scene."""

    tones: Array  # (MSI tones, HSI tones, shifts down, shifts across)
    edges: Array  # (2, 2, shifts down, shifts across)
    overlap: Array  # (shifts down, shifts across): pixels
    sizes: Array  # (MSI tones, HSI tones): what `tones` would be per pixel, were two of them the same
    shifts: Array  # (2, shifts down, shifts across): the HSI's, in rows and in columns


def standard_bands(cubes: Sequence[Array]) -> list[Array]:
    """The cells of one image as at most COMPONENTS bands, whatever its units and its dead bands.

    `cubes` are (bands, rows, columns), with NaN. A pixel that lacks over half of its bands is missing.
    """
    sample = np.hstack([pixels(cube) for cube in cubes], dtype=float)
    present = np.isfinite(sample)
    counts = np.maximum(present.sum(1, keepdims=True), 1)
    mean = np.where(present, sample, 0).sum(1, keepdims=True) / counts
    centred = np.where(present, sample - mean, 0)
    spread = np.abs(centred).sum(1, keepdims=True) / counts  # a hot value inflates this less than a variance
    live = spread[:, 0] > 1e-7 * np.abs(mean[:, 0])
    if not live.any():
        return [np.full((1, *cube.shape[1:]), np.nan, np.float32) for cube in cubes]
    standard = centred[live] / spread[live]
    if len(standard) > COMPONENTS:
        standard = _shared_components(standard)
    standard[:, present[live].mean(0) < 1 - MOST_BANDS_MISSING] = np.nan
    parts = np.split(standard.astype(np.float32), np.cumsum([cube[0].size for cube in cubes])[:-1], 1)
    return [part.reshape(-1, *cube.shape[1:]) for part, cube in zip(parts, cubes, strict=True)]


def _shared_components(bands: Array) -> Array:
    """The leading principal components of (bands, pixels), each weighed by what the others explain of it.

    A band of noise alone then has no say.
    """
    gram = bands @ bands.T
    powers = gram.diagonal()
    unexplained = 1 / (np.linalg.inv(gram + 1e-6 * np.diag(powers)).diagonal() * powers)
    weighed = bands * (1 - unexplained.clip(0, 1))[:, None]
    components: Array = principal_axes(weighed @ weighed.T)[1][:, :COMPONENTS].T @ weighed
    return components


def textures(cubes: Sequence[Array], tones: int = TONES, *, flattened: bool = True) -> list[Array]:
    """Equation 2, for the cells of one image: each (tones + 2, rows, columns), and zero in the gaps.

    `cubes` are (bands, rows, columns), with NaN. Tones are whitened detail of even contrast, so that neither
    one band nor a cloud decides. The last two textures hold the direction of edges, which two images share
    even where their tones do not.
    """
    masks = [np.isfinite(cube.sum(0)) for cube in cubes]
    details = [_detail(cube, mask) for cube, mask in zip(cubes, masks, strict=True)]
    details = _whitened(details, masks, tones)
    energies = [
        smooth((detail**2).sum(0)[None], 1.0, mask) for detail, mask in zip(details, masks, strict=True)
    ]
    sample = _at_valid(energies, masks)
    floor = float(CONTRAST_FLOOR * np.quantile(sample, 0.25) + 1e-6 * sample.mean() + TINY)
    evened = [detail / np.sqrt(energy + floor) for detail, energy in zip(details, energies, strict=True)]
    evened = _whitened(evened, masks, tones)
    edges = [_edge_directions(tone, mask) for tone, mask in zip(evened, masks, strict=True)]
    edge_size = float(np.sqrt(2 * np.mean(_at_valid(edges, masks) ** 2)) + TINY)  # both weigh as one tone
    stacks = [np.concatenate([tone, edge / edge_size]) for tone, edge in zip(evened, edges, strict=True)]
    return (
        [_flattened(stack) * mask for stack, mask in zip(stacks, masks, strict=True)] if flattened else stacks
    )


def _detail(cube: Array, valid: Array) -> Array:
    return np.where(valid, cube - smooth(cube, TEXTURE_SIGMA, valid), 0).astype(np.float32)


def _at_valid(cubes: Sequence[Array], masks: Sequence[Array]) -> Array:
    """(channels, pixels). One pixel of zeros stands in if there is no data."""
    sample = np.hstack([cube[:, mask] for cube, mask in zip(cubes, masks, strict=True)], dtype=float)
    return sample if sample.size else np.zeros((len(sample), 1))


def _whitened(details: Sequence[Array], masks: Sequence[Array], count: int) -> list[Array]:
    sample = _at_valid(details, masks)
    power, axes = principal_axes(sample @ sample.T / sample.shape[1])
    whitener = (axes / np.sqrt(power + WHITENING_FLOOR * power[0] if power[0] else 1)).T[:count]
    return [mode_product(detail, whitener.astype(np.float32), 0) for detail in details]


def _edge_directions(tones: Array, valid: Array) -> Array:
    """(2, rows, columns): the cosine and sine of twice the gradient's angle, times its size."""
    padded = np.pad(tones, ((0, 0), (1, 1), (1, 1)), "edge")
    down, across = padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1], padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
    doubled = np.stack([(down**2 - across**2).sum(0), 2 * (down * across).sum(0)])
    # Every image has an edge where its data ends.
    inner = ndimage.binary_erosion(valid)
    return _detail(doubled / np.sqrt(np.hypot(*doubled) + TINY), inner)


def _flattened(stack: Array) -> Array:
    """With its spatial spectrum cut down to the median power.

    Crop rows and long straight edges match at many shifts. What is irregular about them matches at one.
    """
    shape = [fft.next_fast_len(size, real=True) for size in stack.shape[1:]]
    spectrum = fft.rfft2(stack, shape)
    power = ndimage.uniform_filter(
        spectrum.real**2 + spectrum.imag**2, (1, 3, 3), mode=("wrap", "wrap", "mirror")
    )
    ceiling = np.median(power, (1, 2), keepdims=True) + TINY
    flat: Array = fft.irfft2(spectrum / np.sqrt(np.maximum(power / ceiling, 1)), shape)
    return flat[:, : stack.shape[1], : stack.shape[2]]


def correlate(
    blurred: Sequence[Array],
    coarse: Sequence[Array],
    corner: tuple[int, int] = (-MOST_SHIFT, -MOST_SHIFT),
    *,
    everywhere: bool = False,
) -> list[Correlation]:
    """Equation 3, for each cell and each shift of up to MOST_SHIFT pixels. NaN is missing.

    `blurred` holds each cell's MSI on the HSI's grid, (bands, rows, columns), and `coarse` the HSI's leading
    components. `corner` is the stated row and column of the HSI's first pixel among the MSI's.
    `everywhere` takes every shift at which the first cell's two images overlap, however far.
    """
    steps = [np.arange(-MOST_SHIFT, MOST_SHIFT + 1)] * 2
    if everywhere:
        axes = zip(blurred[0].shape[1:], coarse[0].shape[1:], corner, strict=True)
        steps = [np.arange(1 - hsi_size, msi_size) - start for msi_size, hsi_size, start in axes]
    shifts = np.array(np.meshgrid(*steps, indexing="ij"))
    lags = [-(along + start) for along, start in zip(steps, corner, strict=True)]
    correlations = []
    for msi, hsi, msi_textures, hsi_textures in zip(
        blurred, coarse, textures(blurred), textures(coarse), strict=True
    ):
        tones, edges = (
            slide(msi_textures[kind, None], hsi_textures[None, kind], lags)
            for kind in (slice(-EDGES), slice(-EDGES, None))
        )
        msi_valid, hsi_valid = (np.isfinite(cube.sum(0)).astype(np.float32) for cube in (msi, hsi))
        overlap = np.rint(slide(msi_valid, hsi_valid, lags))
        sizes = np.outer(_tone_sizes(msi_textures, msi_valid), _tone_sizes(hsi_textures, hsi_valid))
        correlations.append(Correlation(tones, edges, overlap, sizes, shifts))
    return correlations


def _tone_sizes(stack: Array, valid: Array) -> Array:
    sizes: Array = np.sqrt((stack[:-EDGES] ** 2).sum((1, 2)) / max(valid.sum(), 1))
    return sizes


def slide(fixed: Array, moving: Array, lags: Sequence[Array]) -> Array:
    """The sums of fixed[p] × moving[p + lag] over the last two axes, for these lags down and across.

    scipy.signal.fftconvolve pads more and takes nearly three times as long, and half a second to import.
    """
    shape = [
        fft.next_fast_len(int(max(size + max(lag.max(), 0), other - min(lag.min(), 0))), real=True)
        for size, other, lag in zip(fixed.shape[-2:], moving.shape[-2:], lags, strict=True)
    ]
    sums: Array = fft.irfft2(fft.rfft2(fixed, shape).conj() * fft.rfft2(moving, shape), shape)
    return sums.take(lags[0], -2, mode="wrap").take(lags[1], -1, mode="wrap")


def best_match(correlations: Sequence[Correlation], reach: float = MOST_SHIFT, trials: float = 1) -> Match:
    """The shift of up to `reach` pixels that suits these cells best; no shift if none beats chance.

    `trials` is the number of places that were tried before this one was chosen.
    """
    tones, edges, overlap = (
        np.sum(sums, 0)
        for sums in zip(*((part.tones, part.edges, part.overlap) for part in correlations), strict=True)
    )
    if not overlap.any():
        return Match(0, 0, 0.0)
    score = ((tones**2).sum((0, 1)) + (edges**2).sum((0, 1))) / np.maximum(overlap, 1)
    # Equation 4. By chance the score is like a chi-square variable whatever the overlap, so its cube root is
    # near normal (Wilson and Hilferty, 1931). Quantiles leave out the peak and its shoulders.
    compared = overlap >= min(LEAST_OVERLAP, overlap.max() / 4)
    low, middle, high = np.cbrt(np.quantile(score[compared], [0.16, 0.5, 0.84]))
    deviations = (np.cbrt(score) - middle) / max(middle - low, high - middle, TINY)

    shifts = correlations[0].shifts
    nearer = shifts_as_near(*shifts)
    significance = discounted(deviations, trials * nearer)
    candidates = (overlap >= max(LEAST_OVERLAP_SHARE * overlap.max(), LEAST_OVERLAP)) & (
        significance >= SAME_PLACE
    )
    candidates &= np.abs(shifts).max(0) <= reach
    if candidates.any():
        nearer = np.where(candidates & (TIE * score >= score[candidates].max()), nearer, np.inf)
    elif nearer.min() > 1:  # the images do not overlap unshifted
        return Match(0, 0, 0.0)
    row, column = np.unravel_index(nearer.argmin(), score.shape)
    perfect = sum(part.sizes * max(part.overlap[row, column], 1) for part in correlations)
    correlation = np.linalg.norm(tones[..., row, column] / (perfect + TINY), 2)
    down, across = shifts[:, row, column].tolist()
    return Match(down, across, float(significance[row, column]), float(correlation))


def match_in_place(blurred: Sequence[Array], coarse: Sequence[Array], trials: float = 1) -> Match:
    """How well cells of the two images match as they lie, judged only where both have data.

    Land that one image masks would otherwise swamp the faint textures of the other's water.
    """
    both = [np.isfinite(msi.sum(0) + hsi.sum(0)) for msi, hsi in zip(blurred, coarse, strict=True)]
    blurred, coarse = (
        [np.where(mask, cube, np.nan) for cube, mask in zip(cubes, both, strict=True)]
        for cubes in (blurred, coarse)
    )
    return best_match(correlate(blurred, coarse, corner=(0, 0)), reach=0, trials=trials)


def near_match(
    blurred: Sequence[Array], widened: Sequence[Array], found: Match, reach: float, trials: float
) -> Match:
    """The near search's last word: the peak that it `found`, or a shift that matches better in place.

    `widened` holds the HSI's cells with a margin of MOST_SHIFT, as `correlate` takes them.
    """

    def cells_at(shift: tuple[int, int]) -> list[Array]:
        top, left = MOST_SHIFT - shift[0], MOST_SHIFT - shift[1]
        return [
            hsi[:, top : top + msi.shape[1], left : left + msi.shape[2]]
            for msi, hsi in zip(blurred, widened, strict=True)
        ]

    @cache
    def tested(shift: tuple[int, int], cells: int) -> Match:
        in_all = trials * float(shifts_as_near(*shift))
        match = match_in_place(blurred[:cells], cells_at(shift)[:cells], in_all)
        return replace(match, rows=shift[0], columns=shift[1])

    gaps = np.concatenate([np.isnan(hsi[0]).ravel() for hsi in cells_at(found.shift)])
    masked = gaps.mean() > MASKED_SHARE
    if found.is_close or (found.significance >= SURE and not masked):
        return found
    shift = found.shift
    for _ in range(MOST_CLIMBS if masked else 0):
        steps = [(shift[0] + down, shift[1] + across) for down, across in _STAY_OR_STEP]
        allowed = [step for step in steps if max(map(abs, step)) <= min(reach, MOST_SHIFT)]
        shift = max(allowed, key=lambda step: tested(step, min(CLIMBED_CELLS, len(blurred))).significance)
    stated, moved = tested((0, 0), len(blurred)), tested(shift, len(blurred))
    return moved if moved.significance >= max(TIE * stated.significance, SAME_PLACE) else stated


def shifts_as_near(rows: Array | float, columns: Array | float) -> Array:
    """About how many whole shifts are no longer than this one."""
    return np.asarray(1 + np.pi * (np.square(rows) + np.square(columns)))


def discounted(deviations: Array, trials: Array | float) -> Array:
    """Equation 5: what a number of standard deviations is worth, as the best of that many trials.

    The n-th nearest place gets a share 1/n² of the risk, so no search, however wide, exceeds a bound.
    """
    worth: Array = np.sqrt(np.maximum(np.maximum(deviations, 0) ** 2 - 4 * np.log(trials), 0))
    return worth
