"""Telling the bands that hold data from blank ones."""

import numpy as np

from climb_cli.engine.patch import LEAST_PIXELS
from climb_cli.engine.tensor import Array, pixels


def live_bands(cubes: list[Array], good: list[bool]) -> list[int]:
    """Positions of the bands that are not marked bad, and that hold varying data."""
    count = sum(np.isfinite(pixels(cube)).sum(1) for cube in cubes)
    low = np.fmin.reduce([np.fmin.reduce(pixels(cube), 1) for cube in cubes])
    high = np.fmax.reduce([np.fmax.reduce(pixels(cube), 1) for cube in cubes])
    enough = count >= min(LEAST_PIXELS, np.max(count))
    return [int(i) for i in np.flatnonzero(np.array(good) & enough & (high > low))]
