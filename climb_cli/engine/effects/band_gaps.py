"""MSI pixels that lack some of their bands."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from climb_cli.engine.effects.effect import Cuts, Effect, Scope
from climb_cli.engine.filters import smooth
from climb_cli.engine.pca import gap_patterns
from climb_cli.engine.tensor import TINY, Array, pixels

NEIGHBOUR_SIGMA = 1.0  # MSI pixels
NEIGHBOUR_SUPPORT = 0.02  # share of whole pixels nearby, at which they count by half
RIDGE = 1e-4  # of each band's variance: bands may be copies of each other
AMPLE_PIXELS = 40_000


@dataclass(frozen=True)
class BandGaps(Effect):
    mean: Array  # (MSI bands,)
    covariance: Array  # (MSI bands, MSI bands)

    @classmethod
    def is_sought(cls, scope: Scope) -> bool:
        return True  # the pixel would be lost otherwise

    @classmethod
    def learn_alone(cls, cuts: Cuts) -> Self | None:
        """None if too few pixels have every band."""
        whole = np.hstack([cube[:, np.isfinite(cube.sum(0))] for cube in cuts.msi])
        if whole.shape[1] <= 2 * len(whole):
            return None
        whole = whole[:, :: 1 + whole.shape[1] // AMPLE_PIXELS].astype(float)
        covariance = np.atleast_2d(np.cov(whole))
        return cls(whole.mean(1), covariance + np.diag(RIDGE * covariance.diagonal() + TINY))

    def on_msi(self, msi: Array) -> Array:
        """Regress each missing band on the pixel's other bands. A pixel that has none stays NaN.

        The regression starts from the mean of the whole pixels around, or from the scene's if there are none.
        """
        if np.isfinite(msi.sum()):
            return msi
        present = np.isfinite(msi)
        whole = np.isfinite(msi.sum(0))
        partial = np.flatnonzero(present.any(0) & ~whole)
        if not len(partial):
            return msi
        mean = self.mean.astype(np.float32)[:, None, None]
        support = smooth(whole[None].astype(np.float32), NEIGHBOUR_SIGMA)
        around = smooth(np.where(whole, msi - mean, 0), NEIGHBOUR_SIGMA)
        start = pixels(mean + around / np.maximum(support, NEIGHBOUR_SUPPORT))

        filled = msi.copy()
        for known, members in gap_patterns(pixels(present)[:, partial]):
            places = partial[members]
            weights = np.linalg.solve(
                self.covariance[np.ix_(known, known)], self.covariance[known][:, ~known]
            )
            departure = pixels(msi)[np.ix_(known, places)] - start[np.ix_(known, places)]
            pixels(filled)[np.ix_(~known, places)] = start[np.ix_(~known, places)] + weights.T @ departure
        return filled
