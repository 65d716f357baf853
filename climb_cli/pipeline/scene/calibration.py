"""A calibrated pair: all that tiles share."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.sensing.calibration import LEAST_PIXELS, Observation, Sensing, learn_sensing
from climb_cli.engine.sharpening.learning import Sharpening, learn_sharpening
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.live_bands import live_bands
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.scene.checks import check_radiometry, check_sensing
from climb_cli.pipeline.scene.sample import Cell, draw_cells, register
from climb_cli.pipeline.workers import core_count
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.source import subset

LEAST_VALID_SHARE = 0.02  # of the fullest cell's pixels, for another cell to be worth learning from


@dataclass(frozen=True)
class Scene:
    pair: Pair  # with live bands only, and the blur and shift that were found
    bands: list[Band]  # the output's: all of the HSI's, the blank ones marked as not good
    live: list[int]  # positions of the pair's HSI bands among them
    sensing: Sensing
    sharpening: Sharpening
    sample: list[Observation]
    focus: Window  # a part of the MSI's grid that is rich in data

    @property
    def window(self) -> Window:
        return self.pair.output_window

    @property
    def grid(self) -> Grid:
        return self.pair.msi.grid.crop(self.window)

    @property
    def halo(self) -> int:
        """MSI pixels around a tile that bear on it."""
        return max(
            math.ceil(a.ratio * (2.5 + 1.5 * a.blur.fwhm)) for a in (self.pair.rows, self.pair.columns)
        )

    def around_focus(self, side: int) -> Window:
        """A window of the output, at most `side` wide, as near the focus as fits."""
        parts = []
        for focus, limit in zip(self.focus, self.window, strict=True):
            start = max(limit.start, min((focus.start + focus.stop - side) // 2, limit.stop - side))
            parts.append(slice(start, min(start + side, limit.stop)))
        return Window(*parts)


def calibrate(pair: Pair, settings: Settings) -> Scene:
    cells = draw_cells(pair)
    bands, live, pair, cells = _without_blank_bands(pair, cells)
    check_radiometry(pair, [cell.msi for cell in cells])
    free = pair.rows.given is None and pair.columns.given is None
    if settings.register and free:
        pair = register(pair, cells)

    patches = [cell.patch(pair) for cell in cells]
    counts = [int(patch.comparable.sum()) if patch.hsi.size else 0 for patch in patches]
    if max(counts) < LEAST_PIXELS:
        raise ClimbError(
            f"{pair.names} share only {sum(counts)} whole HSI pixels with data, "
            f"and at least {LEAST_PIXELS} are needed. "
            "Use a larger area, or mask less."
        )
    patches = [
        p for p, count in zip(patches, counts, strict=True) if count >= LEAST_VALID_SHARE * max(counts)
    ]
    wavelengths = [band.wavelength or 0 for band in pair.hsi.bands]
    order = np.argsort(wavelengths, kind="stable") if all(wavelengths) else None
    sensing, patches = learn_sensing(patches, pair.response, order, settings.components, settings.register)
    pair = pair.with_blur(*sensing.blurs)
    check_sensing(pair, sensing, asserted=not (settings.register and free))
    if not pair.common.size:
        raise ClimbError(
            f"{pair.names} no longer overlap within --bounds once they are registered. Choose other bounds."
        )

    with ThreadPoolExecutor(settings.threads or core_count()) as pool:
        sample = [s for s in pool.map(sensing.observe, patches) if (s.used & s.patch.comparable).any()]
        sharpening = learn_sharpening(sample, sensing.msi_noise, settings.seed, each=pool.map)
    fullest = cells[counts.index(max(counts))].fine
    return Scene(pair, bands, live, sensing, sharpening, sample, fullest)


def _without_blank_bands(pair: Pair, cells: list[Cell]) -> tuple[list[Band], list[int], Pair, list[Cell]]:
    live = []
    for source, cubes in ((pair.hsi, [cell.hsi for cell in cells]), (pair.msi, [cell.msi for cell in cells])):
        live.append(live_bands(cubes, [band.good for band in source.bands]))
        if not live[-1]:
            raise ClimbError(
                f"{source.name}: every band is constant, blank or marked bad where the inputs overlap. "
                "Check the file."
            )
        if blank := [i + 1 for i in range(len(source.bands)) if i not in live[-1]]:
            fate = "stay in place as nodata" if source is pair.hsi else "are left out"
            warn(
                "blank-bands",
                f"{source.name}: bands {_as_ranges(blank)} are blank, constant or marked bad, and {fate}.",
            )
    hsi, msi = live
    bands = [replace(band, good=i in hsi) for i, band in enumerate(pair.hsi.bands)]
    if (len(hsi), len(msi)) == (len(pair.hsi.bands), len(pair.msi.bands)):
        return bands, hsi, pair, cells
    response = None if pair.response is None else pair.response[np.ix_(msi, hsi)]
    pair = replace(pair, hsi=subset(pair.hsi, hsi), msi=subset(pair.msi, msi), response=response)
    return bands, hsi, pair, [replace(cell, hsi=cell.hsi[hsi], msi=cell.msi[msi]) for cell in cells]


def _as_ranges(numbers: list[int]) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
