"""The near search: laying the sample's two images over each other, to the nearest HSI pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.calibration.matching import SURE, Match, best_match, correlate, near_match
from climb_cli.engine.patch import LEAST_PIXELS, Comparison
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.prepare.sample import Cell, blurred_msi, leading_components, too_few_pixels
from climb_cli.raster.grid import Window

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


def own_shift(match: Match, scene_shift: tuple[int, int]) -> tuple[int, int]:
    """The whole pixels by which a cell's match clearly lies off the scene's shift, as in a turned scene."""
    down, across = match.rows - scene_shift[0], match.columns - scene_shift[1]
    apart = match.significance > SURE and max(abs(down), abs(across)) > NEAR_SHIFT
    return (down, across) if apart else (0, 0)


def match_cells(
    blurred: Sequence[Array], widened: Sequence[Array], reach: float, trials: float
) -> tuple[Match, list[Match]]:
    """The match of all the cells together, and of each alone. The arguments are as for `near_match`."""
    correlations = correlate(blurred, widened)
    match = near_match(blurred, widened, best_match(correlations, reach, trials), reach, trials)
    if len(correlations) == 1:
        return match, [match]
    return match, [
        best_match([correlation], reach, trials * len(correlations)) for correlation in correlations
    ]


def coregister(pair: Pair, cells: Sequence[Cell], subspace: Subspace, *, search: bool) -> Coregistration:
    """The pair with its whole-pixel shift, and its cells. Without `search`, the images stay as they lie."""
    widened = [leading_components(cell, subspace) for cell in cells]
    reach = pair.placement.reach if search else 0
    match, cell_matches = match_cells(blurred_msi(pair, cells), widened, reach, pair.placement.trials)
    pair = pair.shifted(*match.shift)
    shifts = [own_shift(cell_match, match.shift) for cell_match in cell_matches]
    placed = [
        PlacedCell(cell.fine, *cell.compare(pair.moved(*shift), subspace))
        for cell, shift in zip(cells, shifts, strict=True)
    ]

    counts = np.array([cell.comparison.agreeing.sum() for cell in placed])
    if counts.max() < LEAST_PIXELS:
        raise too_few_pixels(pair, int(counts.sum()))
    kept = [placed[index] for index in np.flatnonzero(counts >= LEAST_VALID_SHARE * counts.max())]

    # A wide search judged the HSI on its own pixels, and so more sharply than a parallel grid allows.
    turned, significance = any(map(any, shifts)), max(match.significance, pair.placement.significance)
    if turned:  # no one shift suits all the cells, so the best of them speaks for the pair
        significance = max(significance, *(cell_match.significance for cell_match in cell_matches))
    return Coregistration(pair, kept, significance, turned)
