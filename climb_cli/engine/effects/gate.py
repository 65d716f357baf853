"""The gate: the one test that a correction must pass, on pixels that it was not fitted on.

Fusion predicts the HSI's detail from the MSI's. So a correction helps if, after it, the blurred MSI predicts
the HSI's detail better. A third of the sample is held out of the correction's fit to measure that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from climb_cli.engine.filters import fine_detail, smooth
from climb_cli.engine.patch import PIXELS_PER_PREDICTOR, Comparison, regress, values
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import TINY, Array, at_pixels, mode_product, principal_axes

BLOCK_SIDE = 3  # HSI pixels that are held out together, since neighbours share their errors
LEAST_SIGMAS = 2.0  # standard errors by which a clear gain stands above zero
# dB. A fit to both images also takes up shadows, and lends the gate's predictor some freedom that the fusion
# has anyway. On pairs with nothing wrong, that seldom gains as much as this.
LEAST_GAIN = 0.5


@dataclass(frozen=True)
class Evidence:
    """How much better the MSI predicts the HSI's detail after a correction."""

    gain: float  # dB: the mean over the bands that the correction touches
    standard_error: float  # dB
    pixels: int  # of the HSI, on which it was measured

    @property
    def shows_gain(self) -> bool:
        """What a correction needs that was fitted to both images, and may only have bent one to the other."""
        return self.gain > max(LEAST_SIGMAS * self.standard_error, LEAST_GAIN)

    @property
    def shows_loss(self) -> bool:
        """What refutes a fault that one image has shown by itself."""
        return self.gain < -self.standard_error


def held_out(shape: tuple[int, ...]) -> Array:
    """The (rows, columns) mask of the HSI pixels that judge a correction: every third block of each line."""
    mask: Array = (np.indices(shape) // BLOCK_SIDE).sum(0) % 3 == 0
    return mask


def training_part(comparison: Comparison) -> Comparison:
    """A comparison in which the held-out pixels are not comparable, so that no fit learns from them."""
    withheld = held_out(comparison.agreeing.shape)
    return replace(
        comparison, patch=comparison.patch.withholding(withheld), agreeing=comparison.agreeing & ~withheld
    )


def weigh(
    before: Sequence[Comparison], after: Sequence[Comparison], subspace: Subspace, *, fitted: bool = True
) -> Evidence | None:
    """Measure what a correction gains (eq. C12 and C13).

    Only the values that it touches count, so a fault in a few bands or on a minority of the ground is
    judged where it lies.

    Args:
        before: A sample without the correction.
        after: The same patches with it.
        subspace: That of the sample's components.
        fitted: Whether the correction was fitted to the sample's `training_part`, so that only the held-out
            pixels can judge it. Otherwise all do.

    Returns:
        None if the correction touches too few of those pixels to tell.
    """
    pairs = list(zip(before, after, strict=True))
    in_bands = any(old.patch.hsi is not new.patch.hsi for old, new in pairs)
    common = [old.agreeing & new.agreeing for old, new in pairs]
    judging = [mask & held_out(mask.shape) if fitted else mask for mask in common]
    touched = np.hstack(
        [at_pixels(_touched(*pair, in_bands), mask) for pair, mask in zip(pairs, judging, strict=True)]
    )
    blocks = np.concatenate([_block_numbers(mask) * len(pairs) + patch for patch, mask in enumerate(judging)])
    counted = np.flatnonzero(touched.any(0))
    numbers, block_of_pixel = np.unique(blocks[counted], return_inverse=True)
    if len(numbers) < 2:
        return None

    members = sparse.csr_array(
        (np.ones(len(counted)), (counted, block_of_pixel)), (len(blocks), len(numbers))
    )
    squared = (
        _squared_errors(sample, common, judging, subspace, in_bands) * touched for sample in (before, after)
    )
    errors = np.array([by_pixel @ members for by_pixel in squared])  # (before and after, bands, blocks)
    errors = errors[:, errors.any((0, 2))]
    totals = errors.sum(2, keepdims=True)
    # The standard error is the jackknife's, which leaves out one block at a time.
    gain, without_block = (
        10 * np.log10((old + TINY) / (new + TINY)).mean(0) for old, new in (totals, totals - errors)
    )
    standard_error = np.sqrt((len(numbers) - 1) * without_block.var())
    return Evidence(float(gain[0]), float(standard_error), len(counted))


def _touched(old: Comparison, new: Comparison, in_bands: bool) -> Array:
    """(HSI bands or 1, rows, columns): the values that a correction changes.

    One that changes which pixels or MSI bands are learned from touches all of them.
    """
    if len(old.blurred) != len(new.blurred):
        return np.ones((1, *old.agreeing.shape), bool)
    changed: Array
    if in_bands:
        changed = (old.patch.hsi != new.patch.hsi) & np.isfinite(old.patch.hsi)
    else:
        changed = np.asarray(~np.isclose(old.blurred, new.blurred, 1e-4, 0).all(0, keepdims=True))
        changed |= (old.coarse != new.coarse).any(0)
    return changed if np.array_equal(old.agreeing, new.agreeing) else np.ones_like(changed)


def _block_numbers(mask: Array) -> Array:
    """The block in which each pixel of a (rows, columns) mask lies."""
    rows, columns = np.nonzero(mask)
    numbers: Array = rows // BLOCK_SIDE * mask.shape[1] + columns // BLOCK_SIDE
    return numbers


def _squared_errors(
    sample: Sequence[Comparison],
    common: Sequence[Array],
    judging: Sequence[Array],
    subspace: Subspace,
    in_bands: bool,
) -> Array:
    """(HSI bands, `judging` pixels): the squared errors of the HSI's detail as the MSI's predicts it.

    The prediction is fitted on the sample's agreeing pixels that are not held out. The detail that it is held
    against is that within the `common` masks. The target is the HSI's components, which are all but free of
    noise, unless it is to be `in_bands`.
    """
    colour_axes, mean = _colour_axes(sample)

    def terms(comparison: Comparison, valid: Array) -> Array:
        msi = comparison.blurred - mean
        hsi = _whole_spectra(comparison, subspace) if in_bands else comparison.coarse
        # The slope of the spectral map varies with the material, so here it varies with the colour.
        colours = np.tanh(mode_product(smooth(msi, 1.0, valid), colour_axes, 0))
        detail = fine_detail(msi, valid)
        return np.concatenate([fine_detail(hsi, valid), detail, *(colour * detail for colour in colours)])

    training, tested = [], []
    for comparison, valid, chosen in zip(sample, common, judging, strict=True):
        cube = terms(comparison, comparison.agreeing)
        training.append(at_pixels(cube, comparison.agreeing & ~held_out(valid.shape)))
        tested.append(
            at_pixels(
                cube if np.array_equal(valid, comparison.agreeing) else terms(comparison, valid), chosen
            )
        )
    known, unknown = np.hstack(training, dtype=float), np.hstack(tested, dtype=float)
    targets = len(subspace.basis) if in_bands else subspace.components
    predictors = slice(targets, targets + max(known.shape[1] // PIXELS_PER_PREDICTOR, len(mean)))
    errors = unknown[:targets] - regress(known[:targets], known[predictors]) @ unknown[predictors]
    squared: Array = (errors if in_bands else subspace.basis @ errors) ** 2
    return squared


def _colour_axes(sample: Sequence[Comparison]) -> tuple[Array, Array]:
    """The blurred MSI's leading principal axes at unit variance, (2, bands); and its (bands, 1, 1) mean."""
    msi = values(sample, (comparison.blurred for comparison in sample))
    mean, contrast = msi.mean(1, keepdims=True), msi.std(1, keepdims=True) + TINY
    standard = (msi - mean) / contrast
    power, axes = principal_axes(standard @ standard.T / standard.shape[1])
    leading = (axes / contrast / np.sqrt(power + 1e-6)).T[:2]
    return leading.astype(np.float32), mean[..., None].astype(np.float32)


def _whole_spectra(comparison: Comparison, subspace: Subspace) -> Array:
    """The HSI over its bands' noise, (bands, rows, columns), with its gaps filled from the other bands."""
    hsi = comparison.patch.hsi
    scaled: Array = hsi / subspace.units.astype(np.float32)[:, None, None]
    if not comparison.patch.hsi_gaps.any():
        return scaled
    return np.where(np.isnan(hsi), mode_product(subspace.project(hsi), subspace.basis, 0), scaled)
