"""Ridge regression whose strength is chosen by leave-one-out errors (Allen, 1974)."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.tensor import Array, principal_axes

NEIGHBOUR_LEVERAGE = 2.0  # neighbours share their errors, so leaving one pixel out flatters a fit
MOST_LEVERAGE = 0.9
BLEND_POWER = 50  # a strength whose error is 2 % higher counts by about a third


@dataclass(frozen=True)
class RidgeFit:
    weights: Array  # (components, features)
    held_out: Array  # (components, pixels): each pixel's error when it takes no part in the fit

    @property
    def error(self) -> float:
        return float((self.held_out**2).sum(dtype=float))


def fit_ridge(features: Array, targets: Array, ridge: Array, strengths: Array) -> RidgeFit:
    """Regress (components, pixels) on (features, pixels). Each component blends the strengths for itself.

    `ridge` is each feature's penalty at a strength of 1.
    """
    scale = 1 / np.sqrt(features.shape[1] * (ridge + 1e-10))
    scaled = features * scale[:, None]
    power, axes = principal_axes(scaled @ scaled.T)
    rotated = (axes.T @ scaled).astype(np.float32)
    moments = (targets @ scaled.T) @ axes

    inverses = 1 / (power + strengths[:, None])
    leverages = np.minimum(NEIGHBOUR_LEVERAGE * (inverses.astype(np.float32) @ rotated**2), MOST_LEVERAGE)
    errors = np.empty((len(strengths), *targets.shape), np.float32)
    for error, inverse, leverage in zip(errors, inverses, leverages, strict=True):
        error[:] = (targets - (moments * inverse).astype(np.float32) @ rotated) / (1 - leverage)

    scores = np.einsum("skp,skp->sk", errors, errors).astype(float) + 1e-30
    blend = (scores.min(0) / scores) ** BLEND_POWER
    blend /= blend.sum(0)
    weights = (moments * (blend.T @ inverses)) @ axes.T * scale
    return RidgeFit(weights.astype(np.float32), np.einsum("sk,skp->kp", blend.astype(np.float32), errors))
