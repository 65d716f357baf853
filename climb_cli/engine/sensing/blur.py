"""The HSI's blur and sub-pixel shift: those at which it best explains the blurred MSI."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from climb_cli.engine.filters import detail_noise_gain, high_pass
from climb_cli.engine.operators import Blur
from climb_cli.engine.patch import Patch
from climb_cli.engine.tensor import Array, mode_product, spatial

FWHM_RANGE = (0.4, 4.0)
SHAPE_RANGE = (1.3, 8.0)
FREE_COMPONENTS = 5


def estimate_blur(
    patches: Sequence[Patch],
    coarse: Sequence[Array],
    used: Sequence[Array],
    move: bool = True,
    response: Array | None = None,
    noise: Array | None = None,
) -> tuple[Blur, Blur]:
    """Refine the patches' row and column blurs on the `used` HSI pixels; `move` frees the shifts.

    `coarse` holds each patch's HSI as (components, rows, columns). Known operators stay as they are.
    Each MSI band is explained by any mix of the components, or by its row of a (MSI bands, components)
    `response`. The free mix needs no prior, but can mimic a shift: no two bands are quite registered.
    `noise` holds the MSI bands' variances. Without it, noise favours a wide blur, which averages it away.
    """
    axes = (patches[0].rows, patches[0].columns)
    count = sum(int(mask.sum()) for mask in used)
    cubes = [
        c[: min(FREE_COMPONENTS, max(2, count // 6))] if response is None else mode_product(c, response, 0)
        for c in coarse
    ]
    detail = np.hstack([high_pass(cube, mask) for cube, mask in zip(cubes, used, strict=True)]).astype(float)
    detail -= detail.mean(1, keepdims=True)
    span = (
        np.linalg.qr(detail.T)[0].T
        if response is None
        else detail / np.maximum(np.linalg.norm(detail, axis=1, keepdims=True), 1e-300)
    )
    first = np.hstack([high_pass(p.degrade(p.msi_filled), m, 0) for p, m in zip(patches, used, strict=True)])
    band_weights = 1 / np.maximum(first.std(1, keepdims=True, dtype=float), 1e-30)
    fine = [(p.msi_filled * band_weights[..., None]).astype(np.float32) for p in patches]

    # Per axis: log width and shift; then the log of the shape that both share.
    start = np.array(
        [*(v for a in axes for v in (np.log(a.blur.fwhm), a.blur.shift)), np.log(axes[0].blur.shape)]
    )
    free = np.array([*(a.given is None and on for a in axes for on in (True, move)), count >= 100])
    width, shape = np.log(FWHM_RANGE), np.log(SHAPE_RANGE)
    low = np.array([width[0], start[1] - 1.2, width[0], start[3] - 1.2, shape[0]])
    high = np.array([width[1], start[1] + 1.2, width[1], start[3] + 1.2, shape[1]])

    def blurs(step: Array) -> tuple[Blur, Blur]:
        x = start.copy()
        x[free] += step - 1
        rows, columns = (Blur(float(np.exp(x[i])), float(x[i + 1]), float(np.exp(x[4]))) for i in (0, 2))
        return rows, columns

    noise_power = 0.0 if noise is None else count * float(noise @ band_weights[:, 0] ** 2)

    def compare(step: Array) -> tuple[Array, float]:
        """What is left unexplained, and the energy that the MSI's noise should have in it."""
        rows, columns = blurs(step)
        parts, gain = [], 0.0
        for patch, msi, mask in zip(patches, fine, used, strict=True):
            p1, p2 = replace(patch.rows, blur=rows).matrix, replace(patch.columns, blur=columns).matrix
            parts.append(high_pass(spatial(msi, p1, p2), mask))
            if noise_power:
                gain += detail_noise_gain(p1, p2) * mask.sum() / count
        blurred = np.hstack(parts).astype(float)
        blurred -= blurred.mean(1, keepdims=True)
        explained = (
            blurred @ span.T @ span if response is None else (blurred * span).sum(1, keepdims=True) * span
        )
        norm = max(float(np.linalg.norm(blurred)), 1e-30)
        return (blurred - explained).ravel() / norm, noise_power * gain / norm**2

    if not free[:4].any():
        return axes[0].blur, axes[1].blur
    left, from_noise = compare(np.ones(free.sum()))
    other_error = max(float(left @ left) - from_noise, 1e-30)

    def misfit(step: Array) -> Array:
        left, from_noise = compare(step)
        weighted: Array = left / np.sqrt(from_noise + other_error)
        return weighted

    # Steps are counted from 1, since SciPy's finite differences are relative.
    bounds = np.minimum((low - start)[free] + 1, 1 - 1e-6), np.maximum((high - start)[free] + 1, 1 + 1e-6)
    fit = least_squares(
        misfit, np.ones(free.sum()), bounds=bounds, diff_step=5e-3, xtol=3e-3, ftol=3e-3, max_nfev=12
    )
    return blurs(fit.x)
