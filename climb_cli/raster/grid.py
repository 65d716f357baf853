"""Pixel grids and windows on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from affine import Affine
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from scipy import ndimage

from climb_cli.engine.tensor import Array

IDENTITY = Affine.identity()
FULL_TURN = 360.0  # degrees of longitude
EARTH_RADIUS, ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438  # WGS 84, in metres
NEWTON_STEPS = 12  # to invert a bend. A smooth one needs three, and a wide swath's edge about six
NEWTON_SETTLED = 1e-4  # of the distance between a bend's nodes
CONTROL_POINTS_PER_SIDE = 17  # that are written for a bent grid


class Window(NamedTuple):
    """Rows and columns of a grid; usable as an index where it lies inside."""

    rows: slice
    columns: slice

    @classmethod
    def of(cls, height: int, width: int) -> "Window":
        return cls(slice(0, height), slice(0, width))

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.rows.stop - self.rows.start, 0), max(self.columns.stop - self.columns.start, 0)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def ranges(self) -> tuple[tuple[int, int], ...]:
        """As rasterio takes it."""
        return tuple((part.start, part.stop) for part in self)

    def grown(self, rows: int, columns: int | None = None) -> "Window":
        margins = (rows, rows if columns is None else columns)
        return Window(*(slice(s.start - m, s.stop + m) for s, m in zip(self, margins, strict=True)))

    def overlap(self, other: "Window") -> "Window":
        return Window(
            *(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(self, other, strict=True))
        )

    def moved(self, rows: int, columns: int) -> "Window":
        return Window(
            *(slice(s.start + by, s.stop + by) for s, by in zip(self, (rows, columns), strict=True))
        )

    def within(self, outer: "Window") -> "Window":
        """The same pixels, counted from `outer`'s corner."""
        return self.moved(-outer.rows.start, -outer.columns.start)

    def around(self, focus: "Window", side: int) -> "Window":
        """A part of this window, at most `side` wide, as near the middle of `focus` as fits."""
        parts = []
        for middle, limit in zip(focus, self, strict=True):
            start = max(limit.start, min((middle.start + middle.stop - side) // 2, limit.stop - side))
            parts.append(slice(start, min(start + side, limit.stop)))
        return Window(*parts)

    def tiles(self, side: int) -> Iterator["Window"]:
        for top in range(self.rows.start, self.rows.stop, side):
            for left in range(self.columns.start, self.columns.stop, side):
                yield Window(slice(top, top + side), slice(left, left + side)).overlap(self)


@dataclass(frozen=True, eq=False)
class Bend:
    """How far a swath lies from where an affine transform puts it, bilinear between the nodes of a mesh.

    It is a function of map coordinates, so a crop of the swath and its other pixel sizes share it.
    """

    mesh: Affine  # from a node's column and row to its place under the transform alone
    offsets: Array  # (2, node rows, node columns): from there to its true place, in node columns and rows

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Bend)
            and self.mesh == other.mesh
            and np.array_equal(self.offsets, other.offsets)
        )

    def __hash__(self) -> int:
        return hash(self.mesh)

    def apply(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The true map coordinates of points that the transform alone puts at `x` and `y`."""
        columns, rows = self._bent(np.array(apply_affine(~self.mesh, x, y)))
        return apply_affine(self.mesh, columns, rows)

    def undo(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The inverse of `apply`, by Newton's method."""
        target = np.array(apply_affine(~self.mesh, x, y))
        nodes = target.copy()
        for _ in range(NEWTON_STEPS):
            miss = target - self._bent(nodes)
            if not (np.abs(miss) > NEWTON_SETTLED).any():
                break
            (a, d), (b, e) = (
                self._bent(nodes + step[:, None]) - self._bent(nodes - step[:, None])
                for step in np.eye(2) / 2
            )
            determinant = a * e - b * d
            # Where scan lines overlap, the mesh folds and has no inverse. A plain step leads across.
            folded = ~(determinant > 0.01)
            newton = np.array([e * miss[0] - b * miss[1], a * miss[1] - d * miss[0]])
            nodes += np.where(folded, miss, newton / np.where(folded, 1, determinant))
        return apply_affine(self.mesh, nodes[0], nodes[1])

    def _bent(self, nodes: Array) -> Array:
        """`nodes` is (2, points), as columns and rows. Beyond the mesh, the offsets stay as at its edge."""
        places = np.nan_to_num(nodes[::-1], posinf=0, neginf=0)
        offsets = [ndimage.map_coordinates(axis, places, order=1, mode="nearest") for axis in self.offsets]
        bent: Array = nodes + offsets
        return bent


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    transform: Affine | None = None  # None: not georeferenced
    crs: CRS | None = None
    bend: Bend | None = None  # of a swath, whose transform is only the best fit

    @property
    def window(self) -> Window:
        return Window.of(self.height, self.width)

    @property
    def affine(self) -> Affine:
        return IDENTITY if self.transform is None else self.transform

    @property
    def is_geographic(self) -> bool:
        return bool(self.transform and self.crs and self.crs.is_geographic)

    def crop(self, window: Window) -> "Grid":
        corner = Affine.translation(window.columns.start, window.rows.start)
        transform = None if self.transform is None else compose(self.transform, corner)
        return Grid(*window.shape, transform, self.crs, self.bend)

    def resized(self, height: int, width: int) -> "Grid":
        """The same area in other pixels."""
        scale = Affine.scale(self.width / width, self.height / height)
        return replace(self, height=height, width=width, transform=compose(self.affine, scale))

    @property
    def pixel_size(self) -> float | None:
        """The side of a square of a pixel's area, in the units of the CRS."""
        return None if self.transform is None else float(abs(self.transform.determinant) ** 0.5)

    @property
    def pixel_metres(self) -> tuple[float, float]:
        """A pixel's height and width, at the grid's centre. Without a CRS, the units are taken for metres."""
        per_x = per_y = 1.0
        if self.crs and self.crs.is_projected:
            per_x = per_y = self.crs.linear_units_factor[1]
        elif self.crs and self.crs.is_geographic:
            radians = self.crs.units_factor[1]
            latitude = (self.bounds[1] + self.bounds[3]) / 2 * radians
            w_squared = 1 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
            prime_vertical = EARTH_RADIUS / np.sqrt(w_squared)  # the ellipsoid's two radii of curvature
            meridional = prime_vertical * (1 - ECCENTRICITY_SQUARED) / w_squared
            per_x, per_y = radians * prime_vertical * np.cos(latitude), radians * meridional
        a, b, _, d, e, _ = self.affine[:6]
        return float(np.hypot(b * per_x, e * per_y)), float(np.hypot(a * per_x, d * per_y))

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, bottom, right and top of the box around it, in its CRS."""
        x, y = self.on_map(*self.outline())
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def outline(self) -> tuple[Array, Array]:
        """Columns and rows of points around the edge."""
        along, ends = np.linspace(0, 1, 21), np.repeat([0.0, 1.0], 21)
        return np.r_[along, along, ends] * self.width, np.r_[ends, along, along] * self.height

    def on_map(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        """The map coordinates of (points,) that are counted in pixels from the outer corner."""
        x, y = apply_affine(self.affine, columns, rows)
        return self.bend.apply(x, y) if self.bend else (x, y)

    def control_points(self) -> list[GroundControlPoint] | None:
        """What a file needs in place of the transform, if the grid is bent."""
        if self.bend is None:
            return None
        steps = np.linspace(0, 1, CONTROL_POINTS_PER_SIDE)
        columns, rows = (axis.ravel() for axis in np.meshgrid(steps * self.width, steps * self.height))
        points = np.column_stack([rows, columns, *self.on_map(columns, rows)]).tolist()
        return [GroundControlPoint(*point, z=0, id=str(number)) for number, point in enumerate(points, 1)]

    def locate(self, other: "Grid", columns: Array, rows: Array) -> tuple[Array, Array]:
        """Where points in `other`'s pixels fall in this grid's pixels."""
        x, y = other.on_map(columns, rows)
        if self.crs and other.crs and self.crs != other.crs:
            x, y = map(np.array, warp.transform(other.crs, self.crs, x, y))
            if self.is_geographic and np.isfinite(x).all():
                x -= FULL_TURN * np.round((x - x[0]) / FULL_TURN)  # no jump at the antimeridian
        x = x + self._wrap_towards(x)
        if self.bend:
            x, y = self.bend.undo(x, y)
        return apply_affine(~self.affine, x, y)

    def beside(self, other: "Grid") -> "Grid":
        """The same grid with its longitudes counted as `other` counts them: 181° for -179°, say."""
        if not (self.is_geographic and other.is_geographic):
            return self
        longitudes, _ = apply_affine(self.affine, *self.outline())
        wrap = Affine.translation(other._wrap_towards(longitudes), 0)
        return replace(self, transform=compose(wrap, self.affine))

    def _wrap_towards(self, longitudes: Array) -> float:
        """What to add to these longitudes to bring them nearest to this grid: 0° or ±360°."""
        if not self.is_geographic or not np.isfinite(longitudes).all():
            return 0.0
        own, _ = apply_affine(self.affine, *self.outline())
        turns = round(float(own.mean() - longitudes.mean()) / FULL_TURN)
        return FULL_TURN * turns if abs(turns) == 1 else 0.0

    def footprint(self, other: "Grid") -> Window:
        """The smallest window of this grid that holds all of `other`; it may reach outside."""
        columns, rows = self.locate(other, *other.outline())
        return Window(
            *(slice(int(np.floor(v.min() + 1e-4)), int(np.ceil(v.max() - 1e-4))) for v in (rows, columns))
        )

    def local_affine(self, other: "Grid") -> Affine:
        """From `other`'s pixels to this grid's. Across CRSs it is exact at `other`'s centre only."""
        column, row = other.width // 2, other.height // 2
        x, y = self.locate(other, column + np.array([0.0, 1, 0]), row + np.array([0.0, 0, 1]))
        about_centre = Affine(x[1] - x[0], x[2] - x[0], x[0], y[1] - y[0], y[2] - y[0], y[0])
        return compose(about_centre, Affine.translation(-column, -row))

    def runs_along(self, other: "Grid") -> bool:
        """Whether `other`'s rows and columns are parallel to these, to a twentieth of a pixel."""
        if self.bend != other.bend:
            return False
        to_here = self.local_affine(other)
        columns, rows = other.outline()
        x, y = self.locate(other, columns, rows)
        drift = np.hypot(x - (to_here.a * columns + to_here.c), y - (to_here.e * rows + to_here.f))
        return bool(drift.max() < 0.05)

    def offset_of(self, other: "Grid") -> tuple[int, int] | None:
        """The (row, column) of `other`'s corner, if its pixels coincide with these."""
        columns, rows = other.outline()
        x, y = self.locate(other, columns, rows)
        row, column = round(float(y[0])), round(float(x[0]))
        # A swath that was written with control points keeps its bend only roughly.
        tolerance = 0.5 if self.bend and other.bend else 0.02
        return (row, column) if np.hypot(x - columns - column, y - rows - row).max() < tolerance else None

    def describe(self) -> str:
        left, bottom, right, top = self.bounds
        crs = f" in {self.crs_name}" if self.crs else ""
        return f"x {left:.8g} to {right:.8g}, y {bottom:.8g} to {top:.8g}{crs}"

    @property
    def crs_name(self) -> str | None:
        """Its code, such as EPSG:32633, or else its WKT."""
        return str(self.crs.to_string()) if self.crs else None


def compose(outer: Affine, inner: Affine) -> Affine:
    """`inner`, then `outer`. The affine package spells this * or @, depending on its version."""
    return Affine(*(np.reshape(tuple(outer), (3, 3)) @ np.reshape(tuple(inner), (3, 3)))[:2].ravel().tolist())


def apply_affine(transform: Affine, x: Array, y: Array) -> tuple[Array, Array]:
    """The transform of each point."""
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f
