"""The whole shift that was found, as a raster on the output's grid: what --displacement writes."""

import numpy as np
from scipy import ndimage

from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window, apply_affine

SHIFT_BANDS = (Band("shift in x"), Band("shift in y"))
INVERSION_STEPS = 3  # of a fixed-point iteration. The field is smooth, so each leaves a tenth of the error


def shift_map(pair: Pair, window: Window) -> Array:
    """(2, rows, columns) over a window of the output's lattice: x and y, in the units of the MSI's CRS.

    The ground at a pixel's centre (x, y) is where the HSI's file states (x, y) less this shift. Without
    georeferencing, x and y are the MSI's columns and rows. See equation 9 in docs/placing.md.
    """
    centres = (np.mgrid[*window].reshape(2, -1) + 0.5) * np.array(pair.output.lattice.factors)[:, None]
    origin, step, shift = np.array([(axis.origin, axis.step, axis.psf.shift) for axis in pair.axes]).T[
        ..., None
    ]
    undisplaced = in_hsi = (centres - origin) / step - shift
    if pair.displacement is not None:
        for _ in range(INVERSION_STEPS):
            field = [
                ndimage.map_coordinates(axis, in_hsi - 0.5, order=1, mode="nearest")
                for axis in pair.displacement
            ]
            in_hsi = undisplaced - field
    rows, columns = origin + in_hsi * step
    stated = pair.msi.grid.on_map(*apply_affine(pair.placement.to_stated, columns, rows))
    found = pair.msi.grid.on_map(centres[1], centres[0])
    shifts: Array = np.subtract(found, stated).reshape(2, *window.shape).astype(np.float32)
    return shifts
