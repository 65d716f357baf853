"""Gaps in the MSI that can be filled: missing bands, scattered pixels, and zeros that stand for no data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.filters import ENOUGH_SUPPORT, HIGH_PASS_SIGMA, running, smooth
from climb_cli.engine.pca import AMPLE_SPECTRA, gap_patterns
from climb_cli.engine.tensor import TINY, Array, pixels

RIDGE = 1e-4  # of each band's variance: bands may be copies of each other


@dataclass(frozen=True)
class MsiGaps(Effect):
    """Fills what would otherwise cost every HSI pixel around it.

    A pixel without any band still stays nodata in the output.
    """

    mean: Array  # (MSI bands,)
    covariance: Array  # (MSI bands, MSI bands)

    @property
    def in_sample(self) -> bool:
        return False  # a gap is declared, and must be filled in any case

    def on_msi(self, msi: Array) -> Array:
        return msi if np.isfinite(msi.sum()) else _without_narrow_holes(self._with_all_bands(msi))

    def _with_all_bands(self, msi: Array) -> Array:
        """Regress each missing band on the pixel's other bands. A pixel that has none stays NaN.

        The regression starts from the mean of the whole pixels around, or from the scene's if there are none.
        """
        present, whole = np.isfinite(msi), np.isfinite(msi.sum(0))
        partial = np.flatnonzero(present.any(0) & ~whole)
        if not len(partial):
            return msi
        mean = self.mean.astype(np.float32)[:, None, None]
        support = smooth(whole[None].astype(np.float32), 1.0)
        start = pixels(
            mean + smooth(np.where(whole, msi - mean, 0), 1.0) / np.maximum(support, ENOUGH_SUPPORT)
        )

        filled = msi.copy()
        for known, members in gap_patterns(pixels(present)[:, partial]):
            places = partial[members]
            weights = np.linalg.solve(
                self.covariance[np.ix_(known, known)], self.covariance[known][:, ~known]
            )
            departure = pixels(msi)[np.ix_(known, places)] - start[np.ix_(known, places)]
            pixels(filled)[np.ix_(~known, places)] = start[np.ix_(~known, places)] + weights.T @ departure
        return filled


def _without_narrow_holes(msi: Array) -> Array:
    """A (bands, rows, columns) MSI with its holes of under three pixels' width filled from their rims."""
    empty = np.isnan(msi[0])
    narrow = empty & ~running(np.maximum, running(np.minimum, empty, 3), 3)
    return np.where(narrow, smooth(msi, HIGH_PASS_SIGMA, ~empty), msi) if narrow.any() else msi


def learn_msi_gaps(cubes: Sequence[Array]) -> MsiGaps | None:
    """Learn the MSI's statistics from (bands, rows, columns) cuts; None if too few pixels are whole."""
    spectra = np.hstack([cube[:, (np.abs(cube) > 0).all(0)] for cube in cubes])
    if spectra.shape[1] <= 2 * len(spectra):
        return None
    spectra = spectra[:, :: 1 + spectra.shape[1] // AMPLE_SPECTRA].astype(float)
    covariance = np.atleast_2d(np.cov(spectra))
    return MsiGaps(spectra.mean(1), covariance + np.diag(RIDGE * covariance.diagonal() + TINY**2))


@dataclass(frozen=True)
class MsiZeros(Effect):
    """Zeros that stand for lost data. Whether they do, or the ground is black, only the HSI can tell."""

    gaps: MsiGaps
    found: bool  # in the sample

    @property
    def in_sample(self) -> bool:
        return self.found

    def on_msi(self, msi: Array) -> Array:
        return msi if msi.all() else self.gaps.on_msi(np.where(msi == 0, np.float32(np.nan), msi))

    def describe(self, names: BandNames) -> Iterator[Correction]:
        if self.found:
            yield Correction("zeros", "zeros in the MSI stand for lost data, and were filled")
