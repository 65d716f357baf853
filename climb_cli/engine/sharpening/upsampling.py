"""Telling which bands of an image were upsampled from larger pixels, as in a Sentinel-2 stack at 10 m."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from climb_cli.engine.tensor import Array

PERIOD = 12  # a multiple of every factor that is looked for
LEAST_STEPS = 200  # that are not zero, for each phase


class Upsampling(NamedTuple):
    factor: int
    first_row: int  # of the first whole large pixel
    first_column: int


class _Trace(NamedTuple):
    """What one way of upsampling leaves in the differences between neighbours."""

    factor: int
    order: int  # of the differences
    limit: float  # their size within a large pixel, over that between two


# Repeated pixels have no steps within a large pixel. Interpolation by 2 leaves little third difference there.
_TRACES = (*(_Trace(factor, 1, 0.02) for factor in (6, 4, 3, 2)), _Trace(2, 3, 0.7))


def find_upsampling(images: Sequence[Array]) -> Upsampling | None:
    """For one band's (rows, columns) cuts, NaN where missing, whose corners lie on multiples of PERIOD.

    A band as it was measured favours no phase.
    """
    for trace in _TRACES:
        first_row = _border_phase(images, 0, trace)
        if first_row is None:
            continue
        first_column = _border_phase(images, 1, trace)
        if first_column is not None:
            return Upsampling(trace.factor, first_row, first_column)
    return None


def _border_phase(images: Sequence[Array], axis: int, trace: _Trace) -> int | None:
    """Where large pixels start along an axis, if the images bear this trace."""
    sums, counts, changes = np.zeros((3, trace.factor))
    for image in images:
        steps = np.abs(np.diff(image.astype(float), trace.order, axis))
        phases = (np.arange(steps.shape[axis]) + (trace.order + 1) // 2) % trace.factor
        for total, values in ((sums, steps), (counts, np.isfinite(steps)), (changes, steps > 0)):
            total += np.bincount(phases, np.nansum(values, 1 - axis), trace.factor)
    means = sums / np.maximum(counts, 1)
    border = int(means.argmax())
    within = np.delete(means, border).max()
    return border if changes[border] >= LEAST_STEPS and within < trace.limit * means[border] else None
