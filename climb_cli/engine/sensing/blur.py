"""The HSI's blur: that at which it best explains the blurred MSI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from climb_cli.engine.comparison import Comparison, count_agreeing, details, leading
from climb_cli.engine.filters import detail_noise_gain
from climb_cli.engine.operators import Blur
from climb_cli.engine.tensor import Array, mode_product

FWHM_RANGE = (0.4, 4.0)  # HSI pixels: from almost a point to an HSI that was enlarged
SHAPE_RANGE = (1.3, 8.0)  # from long tails to a box
SHIFT_RANGE = (-1.2, 1.2)  # HSI pixels
AMPLE_PIXELS = 5000  # HSI pixels that are plenty for five parameters
SHAPE_PIXELS = 100  # with fewer, the shape stays as it is
FIT_TOLERANCE = 3e-3  # relative. A blur that is this far off costs under 0.01 dB
MOST_FIT_STEPS = 12
PRIORS={"fwhm":(1.1,.3),"shape":(2,.1)}
INDEPENDENT=30
KEEP=0


@dataclass(frozen=True)
class _Unknown:
    axes: tuple[int, ...]  # 0 for rows and 1 for columns
    field: str  # of Blur
    limits: tuple[float, float]


def estimate_blur(
    sample: Sequence[Comparison], response: Array, noise: Array, move: bool
) -> tuple[Blur, Blur]:
    """Refine the sample's row and column blurs. Known operators stay as they are.

    `response` is (MSI bands, components). `noise` holds the MSI bands' variances: left out of account, noise
    would favour a wide blur, which averages it away. `move` frees the sub-pixel shifts.
    """
    sample = leading(sample, AMPLE_PIXELS)
    count, axes = count_agreeing(sample), sample[0].patch.geometry.axes
    free = tuple(index for index, axis in enumerate(axes) if axis.given is None)
    unknowns = [_Unknown((index,), "fwhm", FWHM_RANGE) for index in free]
    unknowns += [_Unknown((index,), "shift", SHIFT_RANGE) for index in free if move]
    unknowns += [_Unknown(free, "shape", SHAPE_RANGE)] if free and count >= SHAPE_PIXELS else []
    if not unknowns:
        return axes[0].blur, axes[1].blur

    expected = details(sample, (mode_product(one.coarse, response, 0) for one in sample), KEEP)
    expected /= np.maximum(np.linalg.norm(expected, axis=1, keepdims=True), 1e-300)
    band_weights = 1 / np.maximum(details(sample, (one.blurred for one in sample), 0).std(1), 1e-30)
    noise_energy = count * float(noise @ band_weights**2)

    # The fit counts each unknown from 1 at its start, since SciPy's finite differences are relative.
    start = np.array([getattr(axes[unknown.axes[0]].blur, unknown.field) for unknown in unknowns])
    low, high = np.array([unknown.limits for unknown in unknowns]).T - start + 1

    def blurs_at(point: Array) -> tuple[Blur, Blur]:
        blurs = [axis.blur for axis in axes]
        for unknown, value in zip(unknowns, start + point - 1, strict=True):
            for index in unknown.axes:
                blurs[index] = replace(blurs[index], **{unknown.field: float(value)})
        return blurs[0], blurs[1]

    def compare(point: Array) -> tuple[Array, float]:
        """What is left unexplained, and the energy that the MSI's noise should have in it."""
        geometries = [one.patch.geometry.with_blur(*blurs_at(point)) for one in sample]
        cubes = (g.degrade(one.patch.msi_filled) for g, one in zip(geometries, sample, strict=True))
        blurred = details(sample, cubes, KEEP) * band_weights[:, None]
        explained = (blurred * expected).sum(1, keepdims=True) * expected
        norm = max(float(np.linalg.norm(blurred)), 1e-30)
        gain = detail_noise_gain(geometries[0].rows.matrix, geometries[0].columns.matrix)
        return (blurred - explained).ravel() / norm, noise_energy * gain / norm**2

    first = np.ones(len(unknowns))
    left, from_noise = compare(first)
    other_error = max(float(left @ left) - from_noise, 1e-30)

    has_prior = np.array([unknown.field in PRIORS for unknown in unknowns])
    usual, spreads = np.array([PRIORS[one.field] for one in unknowns if one.field in PRIORS]).T
    independent = INDEPENDENT

    def misfit(point: Array) -> Array:
        left, from_noise = compare(point)
        surprises = np.log((start + point - 1)[has_prior] / usual) / spreads
        return np.r_[left / np.sqrt(from_noise + other_error), surprises / np.sqrt(independent)]

    fit = least_squares(
        misfit,
        first,
        bounds=(np.minimum(low, 1 - 1e-6), np.maximum(high, 1 + 1e-6)),
        diff_step=5e-3,
        xtol=FIT_TOLERANCE,
        ftol=FIT_TOLERANCE,
        max_nfev=MOST_FIT_STEPS,
    )
    return blurs_at(fit.x)
