"""Misregistration is seldom the same all over a large scene, so each patch may correct the scene's shift."""

from dataclasses import replace

import numpy as np

from climb_cli.engine.filters import high_pass, smooth
from climb_cli.engine.operators import Axis
from climb_cli.engine.patch import Patch
from climb_cli.engine.tensor import Array, spatial

MOST_DRIFT = 2.0  # HSI pixels
LEAST_PIXELS = 200
LEAST_STEP = 0.02  # HSI pixels
LEAST_GAIN = 0.2  # share of the mismatch that a correction must remove


def follow_drift(patch: Patch, as_msi: Array) -> Patch:
    """The patch with its HSI moved to where it best matches the MSI, if that is clearly better.

    `as_msi` is the HSI through the response, (MSI bands, HSI rows, HSI columns), at any gain and offset.
    """
    valid = patch.comparable
    if patch.rows.given is not None or patch.columns.given is not None or valid.sum() < LEAST_PIXELS:
        return patch
    target = _standard(high_pass(as_msi, valid, 0))
    drift, mismatches = np.zeros(2), []
    for _ in range(8):  # Gauss–Newton, with weights that keep clouds and changes out
        rows, columns = _moved(patch.rows, drift[0]), _moved(patch.columns, drift[1])
        blurred = spatial(patch.msi_filled, rows.matrix, columns.matrix)
        detail = blurred - smooth(blurred, 1.0, valid)
        detail /= np.maximum(detail[:, valid].std(1, dtype=float), 1e-30)[:, None, None].astype(np.float32)
        error = target - detail[:, valid]
        energy = (error**2).sum(0)
        mismatches.append(float(np.median(energy)))
        weights = 1 / (energy + 4 * energy.mean() + 1e-12)
        slopes = np.stack([np.gradient(detail, axis=axis)[:, valid] for axis in (1, 2)])
        weighted = (slopes * weights).reshape(2, -1)
        normal = weighted @ slopes.reshape(2, -1).T
        # Central differences miss about a third of this detail's slope.
        step = 0.7 * np.linalg.solve(
            normal + (1e-2 * normal.trace() + 1e-20) * np.eye(2), weighted @ error.ravel()
        )
        if np.abs(step).max() < LEAST_STEP or np.abs(drift + step).max() > MOST_DRIFT:
            break
        drift += step
    return patch.with_axes(rows, columns) if mismatches[-1] < (1 - LEAST_GAIN) * mismatches[0] else patch


def _moved(axis: Axis, by: float) -> Axis:
    return replace(axis, origin=axis.origin + float(by) * axis.step) if by else axis


def _standard(detail: Array) -> Array:
    scaled: Array = detail / np.maximum(detail.std(1, keepdims=True), 1e-30)
    return scaled
