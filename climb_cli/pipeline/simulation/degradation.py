"""Wald's protocol: a coarse HSI and a fine MSI made from one reference cube, tile by tile."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from affine import Affine

from climb_cli.engine.filters import average_with_gaps
from climb_cli.engine.psf import PSF, Axis, paper_operator
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.raster.grid import Grid, Window, compose
from climb_cli.raster.source import Source

TILE_SIDE = 256


@dataclass(frozen=True)
class Degradation:
    """One image's view of the reference. Operators that are None leave their axis as it is."""

    grid: Grid
    rows: Array | None = None  # p1
    columns: Array | None = None  # p2
    srf: Array | None = None  # pm

    def tile_side(self, reference: Source) -> int:
        return max(TILE_SIDE * self.grid.width // reference.grid.width, 4)

    def tiles(self, reference: Source) -> Iterator[tuple[Window, Array]]:
        """The noise-free image; NaN wherever missing data would weigh on a value."""
        for window in self.grid.window.tiles(self.tile_side(reference)):
            if self.rows is None or self.columns is None:
                yield window, average_with_gaps(reference.read(window), (self.srf, None, None))
                continue
            p1, p2 = self.rows[window.rows], self.columns[window.columns]
            blocks = [[reference.read(Window(r, c)) for c in _support(p2)] for r in _support(p1)]
            yield window, average_with_gaps(np.block(blocks), (None, p1[:, p1.any(0)], p2[:, p2.any(0)]))

    def noisy_tiles(
        self, reference: Source, noise: float, rng: np.random.Generator
    ) -> Iterator[tuple[Window, Array]]:
        """With white noise of that standard deviation."""
        for window, cube in self.tiles(reference):
            yield window, cube + noise * rng.standard_normal(cube.shape, np.float32) if noise else cube

    def noise_level(self, reference: Source, snr: float | None) -> float:
        """One standard deviation for the whole image, from its mean power."""
        if snr is None:
            return 0.0
        power, count = 0.0, 0
        for _, cube in self.tiles(reference):
            power += float(np.nansum(np.square(cube - self._stored_zero(reference))))
            count += int(np.isfinite(cube).sum())
        if not count:
            raise ClimbError(f"{reference.name}: has too little data to degrade. Check its nodata value.")
        return float(np.sqrt(power / count) * 10 ** (-snr / 20))

    def _stored_zero(self, reference: Source) -> Array:
        """(bands, 1, 1): what this image holds where no light arrives. Offset tags make it other than 0."""
        zero = np.array([-band.offset / (band.scale or 1) for band in reference.bands])
        return np.reshape(zero if self.srf is None else self.srf @ zero, (-1, 1, 1))


def plan_degradation(
    reference: Source, ratio: float, fwhm: float, paper: bool, srf: Array
) -> tuple[Degradation, Degradation]:
    """The HSI's and the MSI's. Both cover the same whole HSI pixels, from the reference's first corner."""
    coarse = [int(size / ratio + 1e-9) for size in reference.grid.window.shape]
    fine = [round(size * ratio) for size in coarse]
    if min(coarse) < 2:
        raise ClimbError(
            f"{reference.name}: is {reference.grid.height} × {reference.grid.width}, "
            f"too small for a ratio of {ratio:g}. Lower --ratio."
        )
    if tuple(fine) != reference.grid.window.shape:
        warn(
            "cropped",
            f"{reference.name}: only its first {fine[0]} × {fine[1]} pixels are used, "
            "which fill whole HSI pixels.",
        )
    if paper:
        p1, p2 = (paper_operator(size, int(ratio), fwhm) for size in fine)
    else:
        p1, p2 = (Axis(0, ratio, c, f, PSF(fwhm)).matrix for c, f in zip(coarse, fine, strict=True))
    msi_grid = reference.grid.crop(Window.of(*fine))
    offset = (ratio - 1) / 2 if paper else 0  # the paper samples each block's last pixel, not its centre
    transform = msi_grid.transform and compose(msi_grid.affine, Affine(ratio, 0, offset, 0, ratio, offset))
    return Degradation(Grid(coarse[0], coarse[1], transform, msi_grid.crs), p1, p2), Degradation(
        msi_grid, srf=srf
    )


def _support(operator: Array) -> list[slice]:
    """The runs of columns that have weight. A wrapping operator has two."""
    used = np.flatnonzero(operator.any(0))
    return [
        slice(int(run[0]), int(run[-1]) + 1) for run in np.split(used, np.flatnonzero(np.diff(used) > 1) + 1)
    ]
