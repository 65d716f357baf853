"""Telling which bands of an image were upsampled from larger pixels, as in a Sentinel-2 stack at 10 m."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from climb_cli.engine.tensor import Array

REPEAT_FACTORS = (6, 4, 3, 2)
PERIOD = 12  # a multiple of them all
LEAST_STEPS = 200  # that are not zero, for each phase


class Upsampling(NamedTuple):
    factor: int
    first_row: int  # of the first whole large pixel
    first_column: int


def find_upsampling(images: Sequence[Array]) -> Upsampling | None:
    """For one band's (rows, columns) cuts, NaN where missing, whose corners lie on multiples of PERIOD.

    Repeated pixels have no steps within a large pixel. Interpolation by 2 leaves almost no third
    difference there. A band as it was measured favours no phase.
    """
    tests = [*((factor, 1, 0.02) for factor in REPEAT_FACTORS), (2, 3, 0.7)]
    for factor, order, limit in tests:
        rows = _border_phase(images, 0, factor, order, limit)
        if rows is not None and (columns := _border_phase(images, 1, factor, order, limit)) is not None:
            return Upsampling(factor, rows, columns)
    return None


def _border_phase(images: Sequence[Array], axis: int, factor: int, order: int, limit: float) -> int | None:
    """Where large pixels start, if differences within them are under `limit` times those between them."""
    sums, counts, changes = np.zeros((3, factor))
    for image in images:
        steps = np.abs(np.diff(image.astype(float), order, axis))
        phases = (np.arange(steps.shape[axis]) + (order + 1) // 2) % factor
        for total, values in ((sums, steps), (counts, np.isfinite(steps)), (changes, steps > 0)):
            total += np.bincount(phases, np.nansum(values, 1 - axis), factor)
    means = sums / np.maximum(counts, 1)
    border = int(means.argmax())
    clear = changes[border] >= LEAST_STEPS and np.delete(means, border).max() < limit * means[border]
    return border if clear else None
