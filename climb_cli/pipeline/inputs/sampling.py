"""Where to look in a large scene, and which of its bands hold data there."""

from collections.abc import Iterator

import numpy as np

from climb_cli.engine.patch import LEAST_PIXELS
from climb_cli.engine.tensor import Array, pixels
from climb_cli.raster.grid import Window

_PLASTIC = 1.324717957244746  # its powers step evenly over a square


def spread_cells(area: Window, side: int) -> Iterator[Window]:
    """All the cells of an area, about `side` wide, from the centre on; any first few are well spread."""
    counts = [max(round(size / side), 1) for size in area.shape]
    spread = [
        (int((0.5 + i / _PLASTIC) % 1 * counts[0]), int((0.5 + i / _PLASTIC**2) % 1 * counts[1]))
        for i in range(counts[0] * counts[1])
    ]
    rest = [(row, column) for row in range(counts[0]) for column in range(counts[1])]
    for cell in dict.fromkeys(spread + rest):
        edges = zip(area, area.shape, cell, counts, strict=True)
        yield Window(
            *(slice(s.start + size * i // n, s.start + size * (i + 1) // n) for s, size, i, n in edges)
        )


def live_bands(cubes: list[Array], good: list[bool]) -> list[int]:
    """Positions of the bands that are not marked bad, and that hold varying data."""
    count = sum(np.isfinite(pixels(cube)).sum(1) for cube in cubes)
    low = np.fmin.reduce([np.fmin.reduce(pixels(cube), 1) for cube in cubes])
    high = np.fmax.reduce([np.fmax.reduce(pixels(cube), 1) for cube in cubes])
    enough = count >= min(LEAST_PIXELS, np.max(count))
    return [int(i) for i in np.flatnonzero(np.array(good) & enough & (high > low))]
