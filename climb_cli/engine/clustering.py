"""Soft classes of the MSI's colours."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq

from climb_cli.engine.tensor import Array, pixels

CLUSTERED_PIXELS = 4000  # over a hundred for each class
LLOYD_STEPS = 10  # of k-means. The classes are soft, so they need not have settled
SQUARINGS = 4  # (1 − x/16)¹⁶ is as good a bell as e⁻ˣ, and quicker
LEAST_ROOT = 0.37  # keeps a membership above 10⁻⁷, since subnormal numbers slow a product
LEAST_BRIGHTNESS = 1e-3  # of the scene's peak: the square root would make much of any noise below that
LEAST_MATERIALS, MOST_MATERIALS = 2, 6  # more terms are slower to sweep, and no longer read as materials
PAYING_MATERIAL = 0.04  # share of the colours' variance that one more must explain


@dataclass(frozen=True)
class Classes:
    centres: Array  # (classes, features)
    scatter: float  # mean squared distance to the nearest centre

    def closeness(self, features: Array, scale: float = 1.0) -> Array:
        """Minus the squared distance to each centre, up to a constant per pixel: (classes, pixels)."""
        scores: Array = 2 * scale * self.centres @ pixels(features)
        scores -= scale * (self.centres**2).sum(1)[:, None]
        return scores

    def nearest(self, features: Array) -> Array:
        """(pixels,): each one's class. NumPy's argmax is several times slower along this axis."""
        scores = self.closeness(features)
        labels: Array = ((scores == scores.max(0)) * np.arange(len(scores), dtype=np.uint8)[:, None]).max(0)
        return labels

    def memberships(self, features: Array, softness: float) -> Array:
        """Weights that sum to one: (classes, ...) for features of shape (features, ...)."""
        weights = self.closeness(features, 1 / (softness * self.scatter * 2**SQUARINGS))
        weights -= weights.max(0) - 1
        np.maximum(weights, LEAST_ROOT, out=weights)
        for _ in range(SQUARINGS):
            weights *= weights
        weights *= 1 / weights.sum(0)
        return weights.reshape(-1, *features.shape[1:])


def learn_classes(features: Array, count: int, seed: int) -> Classes:
    """k-means on a bounded draw from (features, pixels)."""
    rng = np.random.default_rng(seed)
    points = features[:, rng.integers(features.shape[1], size=CLUSTERED_PIXELS)].T.astype(float)
    points += 1e-6 * rng.standard_normal(points.shape)  # seeding divides by distances, which may all be 0
    seeds = [points[0]]
    nearest = np.full(len(points), np.inf)
    while len(seeds) < count:  # k-means++ (Arthur and Vassilvitskii, 2007). SciPy's is slow for many
        nearest = np.minimum(nearest, ((points - seeds[-1]) ** 2).sum(1))
        # A race draws in proportion to `nearest`. Unlike `rng.choice`, it is seldom tipped by rounding.
        seeds.append(points[(nearest / rng.exponential(size=len(points))).argmax()])
    # SciPy's kmeans2 warns of an empty class, and a warning cannot be silenced safely on a worker thread.
    centres = np.array(seeds)
    for _ in range(LLOYD_STEPS):
        labels = vq(points, centres, check_finite=False)[0]
        sizes = np.bincount(labels, minlength=count)[:, None]
        sums = np.stack([np.bincount(labels, feature, count) for feature in points.T], 1)
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    scatter = float(((points - centres[labels]) ** 2).sum(1).mean())
    return Classes(centres.astype(np.float32), max(scatter, 1e-6))


def colours(msi: Array, dark: Array) -> Array:
    """The square root of brightness above the scene's darkest, which tells dark materials apart."""
    roots: Array = np.sqrt(np.maximum(msi - dark.reshape(-1, *[1] * (msi.ndim - 1)), LEAST_BRIGHTNESS))
    return roots


def count_materials(features: Array, seed: int) -> tuple[int, list[float]]:
    """The number of classes after which another explains little more of the colours' variance.

    Also returns the share that 1, 2, … classes leave unexplained.
    """
    total = max(float(features.var(1).sum()), 1e-6)
    left = [1.0]
    for count in range(2, MOST_MATERIALS + 2):
        left.append(min(learn_classes(features, count, seed).scatter / total, 1.0))
        if count > LEAST_MATERIALS and left[-2] - left[-1] < PAYING_MATERIAL:
            break
    return len(left) - 1, left
