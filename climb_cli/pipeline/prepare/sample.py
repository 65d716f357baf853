"""A bounded sample of a pair, in cells that are spread over it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.calibration.matching import COMPONENTS, MOST_SHIFT, standard_bands
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import LEAST_PIXELS, MOST_BANDS_MISSING, Comparison, Patch, count_gaps
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.inputs.sampling import spread_cells
from climb_cli.raster.grid import Window

MOST_COARSE = 13_000  # HSI pixels in the sample. More take longer, and add little
AMPLE_COARSE, SAMPLED_SHARE = 9000, 0.04  # a scene of middle size is not worth the most
LEAST_COARSE = 1000  # however fine the MSI is
MOST_FINE = 500_000  # MSI pixels in the sample, which bounds the time at high ratios
CELL_SIDE, LEAST_CELL_SIDE = 40, 16  # HSI pixels
MOST_CELL_SIDE = 256  # MSI pixels
LEAST_CELLS = 4  # that are kept, however empty
FULLNESS_STEP = 200  # HSI pixels. Cells that differ by less keep their well-spread order
WHOLE_UP_TO, WHOLE_SLACK = 100, 1.3  # a scene this many HSI pixels wide, and near the budget, is one cell
LEAST_SIDE = 64  # HSI pixels to learn from, around small bounds
WIDEST_PSF = 2.0  # HSI pixels: the sample keeps this clear of its cells' edges
MARGIN = MOST_SHIFT + 2  # HSI pixels around a cell, which a shift may bring into it
LEAST_COVERAGE = 0.8  # of a footprint, to take part in the search for a shift


@dataclass(frozen=True)
class Cell:
    fine: Window
    msi: Array
    coarse: Window  # the HSI's nominal grid over `fine`, grown by MARGIN; it may reach past the HSI
    hsi: Array
    offsets: Array | None  # over `coarse`: see Geometry

    @property
    def fullness(self) -> int:
        """About how many HSI pixels have data in both images."""
        some_bands = self.hsi[:: 1 + len(self.hsi) // 16, MARGIN:-MARGIN, MARGIN:-MARGIN]
        has_hsi = np.isfinite(some_bands).any(0)
        return int(np.ceil(has_hsi.size * min(has_hsi.mean(), np.isfinite(self.msi).any(0).mean())))

    def compare(self, pair: Pair, subspace: Subspace) -> tuple[Window, Comparison]:
        """The HSI pixels that the cell's MSI explains, where the pair puts them, and both images there."""
        wide = [replace(axis, psf=replace(axis.psf, fwhm=WIDEST_PSF)) for axis in pair.axes]
        explained = Window(*(axis.seen_within(part) for axis, part in zip(wide, self.fine, strict=True)))
        explained = explained.overlap(self.coarse)
        if not explained.size:
            explained = Window(*(slice(part.start, part.start + 1) for part in self.coarse))
        part = explained.within(self.coarse)
        offsets = None if self.offsets is None else np.nan_to_num(self.offsets[:, *part])
        geometry = Geometry(*pair.cropped_axes(explained, self.fine), offsets=offsets)
        patch = Patch(np.ascontiguousarray(self.hsi[:, *part]), self.msi, geometry)
        return explained, Comparison(patch, subspace.project(patch.hsi), patch.comparable)


def read_cell(pair: Pair, fine: Window, margin: int = MARGIN) -> Cell:
    coarse = pair.nominal(fine).grown(margin)
    hsi = pair.hsi.read(coarse)
    if np.isnan(hsi).all():  # spares reading the MSI
        msi = np.full((len(pair.msi.bands), *fine.shape), np.nan, np.float32)
    else:
        msi = pair.msi.read(fine)
    return Cell(fine, msi, coarse, hsi, pair.offsets.read(coarse) if pair.offsets else None)


def draw_cells(pair: Pair) -> list[Cell]:
    """Cells spread over the scene until the budget is spent, the fullest first."""
    in_proportion = max(AMPLE_COARSE, SAMPLED_SHARE * pair.common.size / pair.ratio**2)
    budget = min(MOST_COARSE, in_proportion, max(MOST_FINE / pair.ratio**2, LEAST_COARSE))
    cells: list[Cell] = []
    has_hsi = False
    for window in _candidates(pair, budget):
        cell = read_cell(pair, window)
        has_hsi = has_hsi or bool(np.isfinite(cell.hsi[:, MARGIN:-MARGIN, MARGIN:-MARGIN]).any())
        if cell.fullness:
            most_cells = max(LEAST_CELLS, int(2 * budget * pair.ratio**2 / window.size))  # bounds the memory
            cells = sorted([*cells, cell], key=lambda kept: -(kept.fullness // FULLNESS_STEP))[:most_cells]
        if sum(kept.fullness for kept in cells) >= budget:
            break
    if not cells:
        name = pair.msi.name if has_hsi else pair.hsi.name
        raise ClimbError(
            f"{name}: has no data where the two inputs overlap: every pixel is nodata, masked or zero. "
            "Check the file, its nodata value and any --mask, --area or --bounds."
        )
    return cells


def too_few_pixels(pair: Pair, count: int) -> ClimbError:
    return ClimbError(
        f"{pair.names} share only {count} whole HSI pixels with data, "
        f"and at least {LEAST_PIXELS} are needed. Use a larger area, or mask less."
    )


def widened_bounds(pair: Pair) -> Window:
    """The MSI pixels that are asked for, widened if they are too few to learn from."""
    lacking = (max(0, int(LEAST_SIDE * pair.ratio) - size) // 2 for size in pair.bounds.shape)
    return pair.bounds.grown(*lacking).overlap(pair.msi.grid.window)


def sampled_area(pair: Pair) -> Window:
    """The MSI pixels that may be learned from: those of the widened bounds that lie under the HSI."""
    return Window(pair.rows.covered(), pair.columns.covered()).overlap(widened_bounds(pair))


def blurred_msi(pair: Pair, cells: Sequence[Cell]) -> list[Array]:
    """Each cell's MSI on the HSI's nominal grid, for matching: (components, rows, columns), with NaN."""
    blurred = []
    for cell in cells:
        geometry = Geometry(*pair.cropped_axes(cell.coarse.grown(-MARGIN), cell.fine))
        valid = np.isfinite(cell.msi)
        if valid.all():
            blurred.append(geometry.degrade(cell.msi))
        else:
            coverage = geometry.degrade(valid.astype(np.float32))
            coverage[coverage < LEAST_COVERAGE] = np.nan
            blurred.append(geometry.degrade(np.where(valid, cell.msi, 0)) / coverage)
    return standard_bands(blurred)


def searched_hsi(cell: Cell) -> Array:
    """The cell's HSI as far as the near search looks: with a margin of MOST_SHIFT."""
    searched = slice(MARGIN - MOST_SHIFT, MOST_SHIFT - MARGIN)
    return cell.hsi[:, searched, searched]


def leading_components(cell: Cell, subspace: Subspace) -> Array:
    """`searched_hsi` as its leading principal components, with NaN."""
    hsi = searched_hsi(cell)
    leading = subspace.with_components(min(COMPONENTS, subspace.components))
    return np.where(count_gaps(hsi) <= MOST_BANDS_MISSING * len(hsi), leading.project(hsi), np.nan)


def _candidates(pair: Pair, budget: float) -> Iterator[Window]:
    area, ratio = sampled_area(pair), pair.ratio
    whole = area.grown(int(MARGIN * ratio)).overlap(widened_bounds(pair))
    if whole.size <= WHOLE_SLACK * budget * ratio**2 and max(area.shape) <= WHOLE_UP_TO * ratio:
        return iter([whole])
    return spread_cells(area, int(max(min(CELL_SIDE * ratio, MOST_CELL_SIDE), LEAST_CELL_SIDE * ratio)))
