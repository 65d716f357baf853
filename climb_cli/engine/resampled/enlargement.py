"""An HSI that was resampled beforehand: enlarged for another tool, or map-projected onto smaller pixels.

Its extra pixels hold nothing new, and its noise and aliasing are no longer those of a sensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from climb_cli.engine.effects.stripes import LEAST_BANDS, LEAST_SIDE, roughness
from climb_cli.engine.tensor import Array

# Fineness is the power of the noise's third differences over that of its first. White noise has 10, and
# measured cubes have 6 or more. Linear or cubic enlargement by k leaves about 10 / k^2.2.
WHITE_FINENESS, FINENESS_POWER, ENLARGED_FINENESS = 10.0, 2.2, 3.9
LEAST_FACTOR = 1.3  # below this, smaller pixels do no harm
WHOLE_FACTOR_SLACK = 0.13  # relative. A factor this near a whole number is taken to be that number
LONGEST_REPEAT = 8  # pixels. A longer run of one spectrum is flat or saturated ground
LEAST_REPEATS = 0.002  # share of neighbours. With noise in every band, none is equal by chance
COMPARED_BANDS = 16
STEEP_QUANTA = 4  # times the least step that the stored values can take
_ONE_SIDE = np.tri(1, 2 * LONGEST_REPEAT - 1, LONGEST_REPEAT - 1, bool)  # a pixel, and a run beside it


@dataclass(frozen=True)
class Enlargement:
    factors: tuple[float, float]  # stored pixels per measured one, down and across
    repeated: bool  # by nearest neighbour, and not by interpolation


def find_enlargement(cubes: Sequence[Array], offsets: Sequence[Array | None]) -> Enlargement | None:
    """From (bands, rows, columns) cuts of the HSI, each with its offsets: see Geometry."""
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


def has_repeats(cubes: Sequence[Array], offsets: Sequence[Array | None]) -> bool:
    """Whether the HSI was resampled by nearest neighbour, which leaves some spectra twice."""
    return bool(repeated_shares(cubes, offsets).max() > LEAST_REPEATS)


def repeated_shares(cubes: Sequence[Array], offsets: Sequence[Array | None]) -> Array:
    """(2,): the share of neighbours, down and across, that hold the very same spectrum."""
    repeats, pairs = np.zeros(2), np.ones(2)
    for cube, offset in zip(cubes, offsets, strict=True):
        some_bands = cube[:: max(len(cube) // COMPARED_BANDS, 1)]
        for axis in (0, 1):
            changes = np.abs(np.diff(some_bands, axis=axis + 1))
            steps = changes.max(0)
            counted = np.isfinite(steps)
            if offset is not None:  # a jump in the offsets is a repeat of our own making
                counted &= np.abs(np.diff(offset, axis=axis + 1)).max(0) < 0.5
            # A few coarsely rounded bands repeat on even ground, so only pixels between steep steps count.
            quantum = np.min(changes, initial=np.inf, where=changes > 0)
            steep = steps > STEEP_QUANTA * quantum
            for side in (_ONE_SIDE, _ONE_SIDE[:, ::-1]):
                counted &= ndimage.binary_dilation(steep, side if axis else side.T)
            by_chance = (counted & (steps > 0) & (steps < 1.5 * quantum)).sum()
            repeats[axis] += max((counted & (steps == 0)).sum() - by_chance, 0)
            pairs[axis] += counted.sum()
    shares: Array = repeats / pairs
    return shares


def _fineness(images: Sequence[Array]) -> Array:
    """(2,): down and across, for the median band of (bands, rows, columns) images with 0 for gaps."""
    ratios = []
    for axis in (1, 2):
        first, third = (
            sum(
                np.nansum(np.diff(np.where(one == 0, np.nan, one), order, axis) ** 2, (1, 2))
                for one in images
            )
            for order in (1, 3)
        )
        ratios.append(np.median((third + 1e-6 * WHITE_FINENESS) / (first + 1e-6)))
    return np.maximum(ratios, 0.05)
