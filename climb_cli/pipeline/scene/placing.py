"""Laying the sample's two images over each other, to the nearest HSI pixel."""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.comparison import Comparison
from climb_cli.engine.corrections.band_gaps import BandFiller, learn_band_filler
from climb_cli.engine.patch import LEAST_PIXELS
from climb_cli.engine.sensing.shift import best_match
from climb_cli.engine.subspace import Subspace
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.scene.checks import too_few_pixels
from climb_cli.pipeline.scene.sample import Cell, correlate_cells
from climb_cli.pipeline.scene.survey import own_shift
from climb_cli.raster.grid import Window

LEAST_VALID_SHARE = 0.02  # of the fullest cell's pixels, for another cell to be worth learning from


@dataclass(frozen=True)
class PlacedCell:
    fine: Window
    coarse: Window  # the HSI pixels that lie over it
    comparison: Comparison


@dataclass(frozen=True)
class Placing:
    pair: Pair  # with the scene's shift
    cells: list[PlacedCell]
    filler: BandFiller | None  # which the comparisons have had applied
    significance: float  # of the match
    turned: bool  # whether some cell lies whole pixels off the scene's shift

    @property
    def sample(self) -> list[Comparison]:
        return [cell.comparison for cell in self.cells]


def place(pair: Pair, cells: list[Cell], subspace: Subspace, search: bool) -> Placing:
    """Without `search`, the images stay as they lie."""
    if filler := learn_band_filler([cell.msi for cell in cells]):
        cells = [replace(cell, msi=filler.fill(cell.msi)) for cell in cells]
    correlations = correlate_cells(pair, cells, subspace)
    match = best_match(correlations, search)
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
    return Placing(pair, kept, filler, significance, turned)
