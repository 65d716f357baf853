"""The output's pixels: the MSI's own or area averages of them, within the area that is asked for.

Output pixels are counted from the MSI's corner, so that every crop of one scene lies on one lattice.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from affine import Affine

from climb_cli.engine.tensor import Array, spatial
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.area import Area, Outline
from climb_cli.raster.grid import Grid, Window, compose
from climb_cli.raster.source import Source
from climb_cli.raster.writer import LEAST_BLOCK

LEAST_COVERAGE = 0.5 - 1e-4  # of an output pixel's area that must have data: half, less float32's rounding
LEAST_FACTOR = 0.99  # a nominal 10 m pixel in degrees is not quite that everywhere
MOST_FACTOR = 256  # so that one output pixel fits in a tile
READ_SIDE = 256  # MSI pixels of all bands that are averaged at once
_DIGITS = 6  # of an edge, in pixels: what lies beyond is the transform's rounding


@dataclass(frozen=True)
class Lattice:
    """Pixels that each span `down` rows and `across` columns of the MSI. Neither need be whole."""

    down: float = 1.0
    across: float = 1.0

    @classmethod
    def at(cls, resolution: float | None, msi: Source) -> "Lattice":
        """For pixels of that many metres."""
        if resolution is None:
            return cls()
        if msi.grid.transform is None:
            raise ClimbError(
                f"{msi.name}: has no georeferencing, so --resolution has no meaning. "
                "Georeference it, or leave the option out."
            )
        sides = msi.grid.pixel_metres
        factors = [round(resolution / side, 2 * _DIGITS) for side in sides]
        if min(factors) < LEAST_FACTOR or max(factors) > MOST_FACTOR:
            raise ClimbError(
                f"{msi.name}: has pixels of {sides[1]:.4g} × {sides[0]:.4g} m, which cannot be averaged to "
                f"--resolution {resolution:g}. "
                f"Give metres, from {max(sides):.4g} to {MOST_FACTOR * min(sides):.4g}."
            )
        return cls(*factors)

    @property
    def factors(self) -> tuple[float, float]:
        return self.down, self.across

    @property
    def factor(self) -> float:
        return math.sqrt(self.down * self.across)

    @property
    def averages(self) -> bool:
        return self.factors != (1, 1)

    def grid(self, msi: Grid) -> Grid:
        """All the pixels that lie wholly on the MSI."""
        if not self.averages:
            return msi
        height, width = (
            int(round(size / factor, _DIGITS))
            for size, factor in zip(msi.window.shape, self.factors, strict=True)
        )
        transform = compose(msi.affine, Affine.scale(self.across, self.down))
        return Grid(height, width, transform, msi.crs, msi.bend)

    def over(self, fine: Window) -> Window:
        """The pixels whose centres lie in a window of the MSI."""
        return Window(
            *(
                slice(*(math.ceil(round(edge / factor, _DIGITS) - 0.5) for edge in (part.start, part.stop)))
                for part, factor in zip(fine, self.factors, strict=True)
            )
        )

    def under(self, window: Window) -> Window:
        """The MSI pixels that have a share in these."""
        edges = np.round(np.array(window.ranges) * np.array(self.factors)[:, None], _DIGITS)
        return Window(*(slice(math.floor(start), math.ceil(stop)) for start, stop in edges))

    def weights(self, window: Window, fine: Window) -> tuple[Array, Array]:
        """For rows and for columns, (pixels, MSI pixels): the share of each that an MSI pixel covers."""
        rows, columns = (
            _shares(np.arange(part.start, part.stop + 1) * factor, fine_part)
            for part, fine_part, factor in zip(window, fine, self.factors, strict=True)
        )
        return rows, columns


def _shares(edges: Array, fine: slice) -> Array:
    """(pixels, fine pixels): the share of each pixel between these rising edges that a fine pixel covers."""
    covered = np.clip(np.round(edges, _DIGITS)[:, None] - np.arange(fine.start, fine.stop), 0, 1)
    shares: Array = (np.diff(covered, axis=0) / (edges[1] - edges[0])).astype(np.float32)
    return shares


@dataclass(frozen=True)
class Request:
    """What --area and --resolution ask of the output."""

    lattice: Lattice = Lattice()
    window: Window | None = None  # on the lattice; None is all of it
    outline: Outline | None = None  # likewise. The output is nodata outside it
    area: Area | None = None  # what the window was made from, with the next
    bounds: Window | None = None  # the MSI pixels that --bounds leaves


@dataclass(frozen=True)
class OutputTile:
    """Some of the output's pixels, and how they follow from the MSI's."""

    window: Window  # on the lattice
    fine: Window  # the MSI pixels under it
    weights: tuple[Array, Array] | None  # see Lattice.weights; None if the pixels are the MSI's own
    inside: Array  # (rows, columns): whether each pixel lies in the area

    def has_data(self, valid: Array) -> Array:
        """(rows, columns), given which of the MSI pixels have data."""
        kept: Array = valid if self.weights is None else self._summed(valid[None])[0] >= LEAST_COVERAGE
        return kept & self.inside

    def fine_inside(self) -> Array:
        """(MSI rows, MSI columns): whether each has a share in a pixel of the area."""
        if self.weights is None:
            return self.inside
        rows, columns = self.weights
        shares: Array = rows.T @ self.inside @ columns
        return shares > 0

    def mean(self, cube: Array, valid: Array) -> Array:
        """(bands, rows, columns): the area average over the `valid` MSI pixels. See `has_data` for where."""
        if self.weights is None:
            return cube
        total = self._summed(cube if valid.all() else np.where(valid, cube, 0))
        total /= np.maximum(self._summed(valid[None]), LEAST_COVERAGE)
        return total

    def mean_with_gaps(self, cube: Array) -> Array:
        """The same for a cube whose bands each have NaN for nodata, which the result has too."""
        if self.weights is None:
            return np.where(self.inside, cube, np.nan)
        valid = np.isfinite(cube)
        coverage = self._summed(valid)
        coverage[(coverage < LEAST_COVERAGE) | ~self.inside] = np.nan
        mean: Array = self._summed(np.where(valid, cube, 0)) / coverage
        return mean

    def _summed(self, cube: Array) -> Array:
        assert self.weights is not None
        return spatial(cube.astype(np.float32, copy=False), *self.weights)


@dataclass(frozen=True)
class OutputGrid:
    msi: Grid
    ground: Window  # the MSI pixels that are fused
    request: Request

    @property
    def lattice(self) -> Lattice:
        return self.request.lattice

    @property
    def window(self) -> Window:
        """The output's place on the lattice."""
        covered = self.lattice.over(self.ground).overlap(self.lattice.grid(self.msi).window)
        return covered.overlap(self.request.window or covered)

    @property
    def grid(self) -> Grid:
        return self.lattice.grid(self.msi).crop(self.window)

    def tile_side(self, fine_side: int) -> int:
        """In output pixels, for tiles of about `fine_side` MSI pixels."""
        if not self.lattice.averages:
            return fine_side
        if fine_side >= max(self.ground.shape):
            return max(self.window.shape)
        side = max(int(fine_side / self.lattice.factor), 1)
        return side if side < LEAST_BLOCK else round(side / LEAST_BLOCK) * LEAST_BLOCK  # whole TIFF blocks

    def windows(self, fine_side: int) -> Iterator[Window]:
        return self.window.tiles(self.tile_side(fine_side))

    def under(self, window: Window) -> Window:
        """The fused MSI pixels under a window of the lattice."""
        return self.lattice.under(window).overlap(self.ground)

    def tile(self, window: Window) -> OutputTile:
        """Where the factor is not whole, neighbouring tiles share a line of MSI pixels."""
        fine, outline = self.under(window), self.request.outline
        weights = self.lattice.weights(window, fine) if self.lattice.averages else None
        inside = outline.inside(window) if outline else np.ones(window.shape, bool)
        return OutputTile(window, fine, weights, inside)

    def around(self, fine: Window, side: int) -> Window:
        """A window of the output, at most `side` wide, as near the middle of these MSI pixels as fits."""
        return self.window.around(self.lattice.over(fine), side)

    def centres(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The MSI's rows and columns at the centres of the output's, which count from its own corner."""
        axes = zip((rows, columns), self.window, self.lattice.factors, self.ground, strict=True)
        down, across = (
            np.clip(((places + part.start + 0.5) * factor).astype(int), limit.start, limit.stop - 1)
            for places, part, factor, limit in axes
        )
        return down, across


class Averaged(Source):
    """A raster's area averages on a coarser grid whose axes run the same way, as --resolution takes them."""

    def __init__(self, source: Source, grid: Grid) -> None:
        super().__init__(source.name, grid, source.bands)
        self._source, self._to_fine = source, between_parallel(grid, source.grid)

    def _read(self, window: Window) -> Array:
        cube = np.empty((len(self.bands), *window.shape), np.float32)
        for part in window.tiles(max(int(READ_SIDE / self._to_fine.a), 1)):
            tile = averaging_tile(part, self._to_fine)
            cube[:, *part.within(window)] = tile.mean_with_gaps(self._source.read(tile.fine))
        return cube


def between_parallel(coarse: Grid, fine: Grid) -> Affine:
    """From the pixels of one grid to those of the finer one that it was averaged from."""
    # Measured from edge to edge, since a bend that was read from control points is not quite the MSI's.
    columns, rows = fine.locate(coarse, np.array([0.0, coarse.width]), np.array([0.0, coarse.height]))
    width, height = (columns[1] - columns[0]) / coarse.width, (rows[1] - rows[0]) / coarse.height
    return Affine(width, 0, columns[0], 0, height, rows[0])


def averaging_tile(window: Window, to_fine: Affine) -> OutputTile:
    """Those pixels of a coarse grid, and how they follow from the fine pixels that `to_fine` lays them on."""
    edges = [
        np.round(origin + step * np.arange(part.start, part.stop + 1), _DIGITS)
        for part, origin, step in zip(window, (to_fine.f, to_fine.c), (to_fine.e, to_fine.a), strict=True)
    ]
    fine = Window(*(slice(math.floor(axis[0]), math.ceil(axis[-1])) for axis in edges))
    rows, columns = map(_shares, edges, fine)
    return OutputTile(window, fine, (rows, columns), np.ones(window.shape, bool))
