"""Laying the sample's two images over each other, to the nearest HSI pixel and the right way round."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.calibration.coregistration import (
    SURE_SIGNIFICANCE,
    Correlation,
    best_match,
)
from climb_cli.engine.patch import LEAST_PIXELS, Comparison
from climb_cli.engine.pca import Subspace
from climb_cli.engine.psf import Axis
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.prepare.sample import Cell, correlate_cells, read_cell, too_few_pixels
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import Source

NEAR_SHIFT = 1  # HSI pixels: the dense fit finds a cell that lies this far from the scene's shift
LEAST_VALID_SHARE = 0.02  # of the fullest cell's pixels, for another cell to be worth learning from


@dataclass(frozen=True)
class PlacedCell:
    fine: Window
    coarse: Window  # the HSI pixels that lie over it
    comparison: Comparison


@dataclass(frozen=True)
class Coregistration:
    pair: Pair  # with the scene's shift
    cells: list[PlacedCell]
    significance: float  # of the match
    turned: bool  # whether some cell lies whole pixels off the scene's shift

    @property
    def sample(self) -> list[Comparison]:
        return [cell.comparison for cell in self.cells]


def own_shift(correlation: Correlation, scene_shift: tuple[int, int]) -> tuple[int, int]:
    """The whole pixels by which a cell clearly lies off the scene's shift, as in a turned scene."""
    match = best_match([correlation])
    down, across = match.rows - scene_shift[0], match.columns - scene_shift[1]
    apart = match.significance > SURE_SIGNIFICANCE and max(abs(down), abs(across)) > NEAR_SHIFT
    return (down, across) if apart else (0, 0)


def coregister(pair: Pair, cells: Sequence[Cell], subspace: Subspace, *, search: bool) -> Coregistration:
    """Without `search`, the images stay as they lie."""
    correlations = correlate_cells(pair, cells, subspace)
    match = best_match(correlations, search=search)
    pair = pair.shifted(match.rows, match.columns)
    shifts = [own_shift(one, (match.rows, match.columns)) if search else (0, 0) for one in correlations]
    placed = [
        PlacedCell(cell.fine, *cell.compare(pair.moved(*shift), subspace))
        for cell, shift in zip(cells, shifts, strict=True)
    ]

    counts = np.array([cell.comparison.agreeing.sum() for cell in placed])
    if counts.max() < LEAST_PIXELS:
        raise too_few_pixels(pair, int(counts.sum()))
    kept = [placed[index] for index in np.flatnonzero(counts >= LEAST_VALID_SHARE * counts.max())]

    turned, significance = any(map(any, shifts)), match.significance
    if turned:  # no one shift suits all the cells, so the best of them speaks for the pair
        significance = max(significance, *(best_match([one]).significance for one in correlations))
    return Coregistration(pair, kept, significance, turned)


SEARCHED_CELLS = 4
SQUARE = 0.05  # relative difference of the sides, up to which a transposed HSI still covers the MSI


def better_orientation(pair: Pair, cells: Sequence[Cell], subspace: Subspace) -> str | None:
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
