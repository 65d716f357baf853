"""An HSI that was resampled beforehand: enlarged for another tool, or map-projected onto smaller pixels.

Its extra pixels hold nothing new, and its noise and aliasing are no longer those of a sensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.effects.effect import Correction
from climb_cli.engine.effects.gate import Evidence, weigh
from climb_cli.engine.effects.jitter import repeated_shares
from climb_cli.engine.effects.stripes import LEAST_BANDS, LEAST_SIDE, roughness
from climb_cli.engine.patch import LEAST_PIXELS, Comparison, leading
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array, pixels

# Fineness is the power of the noise's third differences over that of its first. White noise has 10, and
# measured cubes have 6 or more. Linear or cubic enlargement by k leaves about 10 / k^2.2.
WHITE_FINENESS, FINENESS_POWER, ENLARGED_FINENESS = 10.0, 2.2, 3.9
LEAST_FACTOR = 1.3  # below this, smaller pixels do no harm
WHOLE_FACTOR_SLACK = 0.13  # relative. A factor this near a whole number is taken to be that number


@dataclass(frozen=True)
class Enlargement:
    factors: tuple[float, float]  # stored pixels per measured one, down and across
    repeated: bool  # by nearest neighbour, and not by interpolation

    def weigh(self, sample: Sequence[Comparison], subspace: Subspace) -> Evidence | None:
        """What the gate makes of it, from a sample on the stored pixels.

        If they were enlarged, the MSI predicts them better through a PSF that is as many times as wide.
        """
        sample = leading(sample)
        rows, columns = (
            replace(axis.psf, fwhm=factor)
            for axis, factor in zip(sample[0].patch.geometry.axes, self.factors, strict=True)
        )
        wider = [
            comparison.with_geometry(comparison.patch.geometry.with_psf(rows, columns))
            for comparison in sample
        ]
        return weigh(sample, wider, subspace, fitted=False)

    def describe(self) -> Correction:
        down, across = self.factors
        summary = f"the HSI had been enlarged about {down:.1f} x {across:.1f} times, and was brought back"
        return Correction("enlarged-hsi", summary)


def find_enlargement(cubes: Sequence[Array], offsets: Sequence[Array | None]) -> Enlargement | None:
    """Tell an enlargement from (bands, rows, columns) cuts of the HSI, each with its `Geometry.offsets`."""
    wide = [cube for cube in cubes if min(cube.shape[1:]) >= LEAST_SIDE and len(cube) >= LEAST_BANDS]
    # Interpolation shows in the noise, which only many bands tell from the ground.
    fineness = _fineness([roughness(cube) for cube in wide]) if wide else np.full(2, WHITE_FINENESS)
    repeated = bool(fineness.min() >= ENLARGED_FINENESS)
    if repeated:
        factors = 1 / (1 - repeated_shares(cubes, offsets))
    else:
        factors = (WHITE_FINENESS / fineness) ** (1 / FINENESS_POWER)
    whole = np.maximum(np.rint(factors), 1)
    factors = np.where(np.abs(factors / whole - 1) < WHOLE_FACTOR_SLACK, whole, factors)
    down, across = np.where(factors < LEAST_FACTOR, 1.0, factors).tolist()
    return Enlargement((down, across), repeated) if max(down, across) > 1 else None


def _fineness(images: Sequence[Array]) -> Array:
    """(2,): down and across, for the median band of (bands, rows, columns) images with 0 for gaps."""
    ratios = []
    for axis in (1, 2):
        first, third = (_mean_square_differences(images, order, axis) for order in (1, 3))
        ratios.append(np.median(np.nan_to_num(third / first, nan=WHITE_FINENESS)))
    return np.maximum(ratios, 0.05)


def _mean_square_differences(images: Sequence[Array], order: int, axis: int) -> Array:
    """(bands,): over the differences of that order which touch no gap; NaN for a band that has none."""
    differences = np.hstack(
        [pixels(np.diff(np.where(image == 0, np.nan, image), order, axis)) for image in images]
    )
    counts = np.isfinite(differences).sum(1)
    means: Array = np.nansum(differences**2, 1) / np.where(
        (counts < LEAST_PIXELS) | ~np.nan_to_num(differences).any(1), np.nan, counts
    )
    return means
