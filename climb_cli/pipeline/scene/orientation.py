"""Whether a pair that does not match would, if the HSI were transposed or flipped."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from climb_cli.engine.operators import Axis
from climb_cli.engine.sensing.shift import SURE_SIGNIFICANCE, best_match
from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.scene.sample import Cell, correlate_cells, read_cell
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import Source

SEARCHED_CELLS = 4
SQUARE = 0.05  # relative difference of the sides, up to which a transposed HSI still covers the MSI


def better_orientation(pair: Pair, cells: list[Cell], subspace: Subspace) -> str | None:
    """In words, what must be done to the HSI for it to match clearly; None if nothing helps."""
    best, found = SURE_SIGNIFICANCE, None
    for words, turned in _orientations(replace(pair, offsets=None)):
        read_anew = [read_cell(turned, cell.fine) for cell in cells[:SEARCHED_CELLS]]
        significance = best_match(correlate_cells(turned, read_anew, subspace)).significance
        if significance > best:
            best, found = significance, words
    return found


def _orientations(pair: Pair) -> Iterator[tuple[str, Pair]]:
    yield "flipped top to bottom", replace(pair, rows=_reversed(pair.rows))
    yield "flipped left to right", replace(pair, columns=_reversed(pair.columns))
    yield "rotated by 180 degrees", replace(pair, rows=_reversed(pair.rows), columns=_reversed(pair.columns))
    if abs(np.log(pair.rows.coarse / pair.columns.coarse)) > SQUARE:
        return
    rows, columns = pair.rows.resized(pair.columns.coarse), pair.columns.resized(pair.rows.coarse)
    transposed = replace(pair, hsi=_Transposed(pair.hsi), rows=rows, columns=columns)
    yield "transposed", transposed
    yield "rotated by 90 degrees anticlockwise", replace(transposed, rows=_reversed(rows))
    yield "rotated by 90 degrees clockwise", replace(transposed, columns=_reversed(columns))
    yield (
        "transposed and rotated by 180 degrees",
        replace(transposed, rows=_reversed(rows), columns=_reversed(columns)),
    )


def _reversed(axis: Axis) -> Axis:
    return replace(axis, origin=axis.origin + axis.coarse * axis.step, step=-axis.step)


class _Transposed(Source):
    def __init__(self, source: Source) -> None:
        super().__init__(source.name, Grid(source.grid.width, source.grid.height), source.bands)
        self._source = source

    def _read(self, window: Window) -> Array:
        return np.ascontiguousarray(self._source.read(Window(window.columns, window.rows)).transpose(0, 2, 1))
