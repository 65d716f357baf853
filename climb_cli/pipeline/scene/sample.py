"""A bounded sample of a pair, and what it shows at first sight: blank bands and the whole-pixel shift."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.filters import fill_holes
from climb_cli.engine.operators import Axis
from climb_cli.engine.patch import MOST_BANDS_MISSING, Patch
from climb_cli.engine.sensing.registration import MOST_SHIFT, find_shift
from climb_cli.engine.tensor import Array, mode_product, pixels, principal_axes, spatial
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.cells import spread_cells
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.raster.grid import Window

MOST_COARSE = 18_000  # HSI pixels in the sample
AMPLE_COARSE, SAMPLED_SHARE = 9000, 0.04  # a scene of middle size is not worth the most
MOST_FINE = 500_000  # MSI pixels in the sample
CELL_SIDE = 40  # HSI pixels
WHOLE_UP_TO = 100  # HSI pixels: a wider scene is cut into cells, each of which may drift
LEAST_SIDE = 64  # HSI pixels to learn from, around small bounds
WIDEST_BLUR = 2.0  # HSI pixels: the sample keeps this clear of its cells' edges
_MARGIN = MOST_SHIFT + 2


@dataclass(frozen=True)
class Cell:
    fine: Window
    msi: Array
    coarse: Window  # the HSI's nominal grid over `fine`; it may reach past the HSI
    hsi: Array  # over `coarse`, grown by _MARGIN
    valid: int  # about how many HSI pixels have data in both images

    def patch(self, pair: Pair) -> Patch:
        wide = [
            replace(axis, blur=replace(axis.blur, fwhm=WIDEST_BLUR)) for axis in (pair.rows, pair.columns)
        ]
        held = self.coarse.grown(_MARGIN)
        coarse = Window(
            *(axis.seen_within(part) for axis, part in zip(wide, self.fine, strict=True))
        ).overlap(held)
        coarse = coarse if coarse.size else Window(*(slice(part.start, part.start) for part in held))
        rows, columns = (
            axis.crop(c, f) for axis, c, f in zip((pair.rows, pair.columns), coarse, self.fine, strict=True)
        )
        return Patch(np.ascontiguousarray(self.hsi[:, *coarse.within(held)]), self.msi, rows, columns)


def draw_cells(pair: Pair) -> list[Cell]:
    """Cells spread over the scene until the budget is spent, the fullest first."""
    in_proportion = max(AMPLE_COARSE, SAMPLED_SHARE * pair.common.size / pair.ratio**2)
    budget = min(MOST_COARSE, in_proportion, max(MOST_FINE / pair.ratio**2, 1000))
    cells: list[Cell] = []
    has_hsi = False
    for window in _candidates(pair, budget):
        coarse = Window(
            *(_nominal(axis, part) for axis, part in zip((pair.rows, pair.columns), window, strict=True))
        )
        hsi = pair.hsi.read(coarse.grown(_MARGIN))
        hsi_valid = np.isfinite(hsi[:: 1 + len(hsi) // 16, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]).any(0)
        if not hsi_valid.any():
            continue
        has_hsi = True
        msi = pair.msi.read(window)
        if valid := int(hsi_valid.size * min(hsi_valid.mean(), np.isfinite(msi).any(0).mean()) + 0.999):
            cells = sorted(
                [*cells, Cell(window, msi, coarse, hsi, valid)], key=lambda cell: -(cell.valid // 200)
            )
            del cells[max(4, int(2 * budget / max(coarse.size, 1))) :]
        if sum(cell.valid for cell in cells) >= budget:
            break
    if not cells:
        name = pair.msi.name if has_hsi else pair.hsi.name
        raise ClimbError(
            f"{name}: has no data where the two inputs overlap: every pixel is nodata, masked or zero. "
            "Check the file, its nodata value and any --mask or --bounds."
        )
    return cells


def register(pair: Pair, cells: list[Cell]) -> Pair:
    """The pair with the HSI moved by the whole pixels that best match it to the MSI."""
    spectra = np.hstack([pixels(cell.hsi)[:, ::7] for cell in cells])
    present = np.isfinite(spectra)
    present = present[:, present.mean(0) >= 1 - MOST_BANDS_MISSING]
    if present.shape[1] < 3:
        return pair
    bands = present.mean(1) >= np.median(present.mean(1))
    spectra = spectra[bands][:, np.isfinite(spectra[bands]).all(0)].astype(float)
    leading = principal_axes(spectra @ spectra.T)[1][:, :6].T.astype(np.float32)
    pairs = []
    for cell in cells:
        p1, p2 = (
            a.crop(c, f).matrix
            for a, c, f in zip((pair.rows, pair.columns), cell.coarse, cell.fine, strict=True)
        )
        valid = np.isfinite(cell.msi.sum(0))
        blurred = spatial(fill_holes(cell.msi, valid), p1, p2)
        blurred[:, spatial(valid[None].astype(np.float32), p1, p2)[0] < 0.8] = np.nan
        inner = slice(_MARGIN - MOST_SHIFT, MOST_SHIFT - _MARGIN)
        pairs.append(
            (blurred, mode_product(cell.hsi if bands.all() else cell.hsi[bands], leading, 0)[:, inner, inner])
        )
    down, across = find_shift(pairs)
    return replace(pair, rows=pair.rows.shifted(down), columns=pair.columns.shifted(across))


def _candidates(pair: Pair, budget: float) -> Iterator[Window]:
    ratio = pair.ratio
    asked = pair.bounds.grown(*(max(0, int(LEAST_SIDE * ratio) - size) // 2 for size in pair.bounds.shape))
    area = Window(pair.rows.covered(), pair.columns.covered()).overlap(asked)
    whole = area.grown(int(_MARGIN * ratio)).overlap(asked).overlap(pair.msi.grid.window)
    if whole.size <= 1.3 * budget * ratio**2 and max(area.shape) <= WHOLE_UP_TO * ratio:
        return iter([whole])
    return spread_cells(area, int(max(min(CELL_SIDE * ratio, 256), 16 * ratio)))


def _nominal(axis: Axis, fine: slice) -> slice:
    """The pixels of the HSI's grid, continued past its edges, whose centres lie in this stretch."""
    ends = sorted(
        (edge - axis.origin) / axis.step - 0.5 - axis.blur.shift for edge in (fine.start, fine.stop)
    )
    return slice(int(np.ceil(ends[0])), max(int(np.floor(ends[1])), int(np.ceil(ends[0]))) + 1)
