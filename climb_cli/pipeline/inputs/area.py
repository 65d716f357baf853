"""--area: a box or GeoJSON polygons in longitude and latitude, and the pixels of a grid that they select."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from rasterio import features, warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import CRSError

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, note
from climb_cli.pipeline.options import AreaLike, checked_box
from climb_cli.raster.grid import FULL_TURN, Grid, Window
from climb_cli.raster.source import Source
from climb_cli.text.decoding import excerpt, read_text

LON_LAT = CRS.from_epsg(4326)
MOST_BYTES = 100_000_000  # a country's detailed border
# Edges are straight in lon/lat (RFC 7946, 3.1.1) and bend on a map. Pieces this long bend by some 2 cm.
EDGE_DEGREES = 0.01
EDGE_MAP_UNITS = 1000.0  # the same length, for a file that declares a projected CRS
MARGIN_DEGREES = 5 * EDGE_DEGREES  # around an image: no piece of an edge reaches it from further out
SEARCH_SIDE = 2048  # pixels that are rasterised at once, which bounds the memory

Polygon = list[Array]  # the outer ring, then its holes: each (points, 2), as x and y, and closed
_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")


@dataclass(frozen=True)
class Outline:
    """Polygons in the columns and rows of a grid."""

    polygons: list[Polygon]
    all_touched: bool = False  # as in GDAL: select each pixel that is touched, wherever its centre lies

    def inside(self, window: Window) -> Array:
        """(rows, columns): which pixels are selected."""
        shapes = [
            {"type": "Polygon", "coordinates": [ring.tolist() for ring in polygon]}
            for polygon in self.polygons
            if _envelope(polygon).overlap(window).size
        ]
        if not shapes:
            return np.zeros(window.shape, bool)
        corner = Affine.translation(window.columns.start, window.rows.start)
        return np.asarray(features.geometry_mask(shapes, window.shape, corner, self.all_touched, invert=True))

    def extent(self, limit: Window) -> Window | None:
        """The smallest window that holds all the selected pixels of `limit`, if there are any."""
        found = []
        for polygon in self.polygons:
            part = Outline([polygon], self.all_touched)
            for block in _envelope(polygon).overlap(limit).tiles(SEARCH_SIDE):
                inside = part.inside(block)
                rows, columns = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
                if rows.size:
                    found += [(block.columns.start + columns[i], block.rows.start + rows[i]) for i in (0, -1)]
        return _envelope([np.array(found) + 0.5]) if found else None


@dataclass(frozen=True)
class Area:
    name: str  # for messages
    polygons: list[Polygon]  # longitude and latitude
    masks: bool  # whether the output is nodata outside. A box only crops

    def select(self, grid: Grid, limit: Window, names: str) -> tuple[Window, Outline]:
        """The area's extent within `limit`, and its outline. `names` are the images that lie on `grid`."""
        if grid.transform is None or not grid.crs or not (grid.crs.is_geographic or grid.crs.is_projected):
            raise ClimbError(
                f"{names}: cannot be placed in longitude and latitude without georeferencing and a CRS, "
                "which --area needs. Georeference the images, or crop them instead."
            )
        box = _lon_lat_box(grid.crop(limit))
        polygons = [[_in_pixels(ring, grid) for ring in polygon] for polygon in self._near(box)]
        for all_touched in (False, True):  # an area smaller than a pixel may hold no centre
            outline = Outline(polygons, all_touched)
            if window := outline.extent(limit):
                return window, outline
        corners = np.concatenate([polygon[0] for polygon in self.polygons])
        raise ClimbError(
            f"{self.name}: ({_described(*corners.min(0), *corners.max(0))}) lies outside {names} "
            f"({_described(*box)}). Choose an area within that, and give longitude before latitude."
        )

    def _near(self, box: Sequence[float]) -> Iterator[Polygon]:
        """The polygons, with their far parts pressed against a margin around a lon/lat box.

        That changes nothing inside the box, and leaves no point where the image's projection fails.
        """
        low, high = np.array(box[:2]) - MARGIN_DEGREES, np.array(box[2:]) + MARGIN_DEGREES
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
        for polygon in self.polygons:
            for turns in (-1, 0, 1):
                turn = np.array([turns * FULL_TURN, 0])
                if (polygon[0].min(0) + turn < high).all() and (polygon[0].max(0) + turn > low).all():
                    rings = [np.clip(_densified(ring + turn, EDGE_DEGREES), low, high) for ring in polygon]
                    yield [_without_repeats(ring) for ring in rings]


class Clipped(Source):
    """Blank outside an outline on the source's own grid."""

    def __init__(self, source: Source, outline: Outline) -> None:
        super().__init__(source.name, source.grid, source.bands)
        self._source, self._outline = source, outline

    def _read(self, window: Window) -> Array:
        cube = self._source.read(window)
        cube[:, ~self._outline.inside(window)] = np.nan
        return cube


def read_area(given: AreaLike) -> Area:
    """From a GeoJSON file, a GeoJSON mapping or an object that has one, or west, south, east and north."""
    if isinstance(given, str | os.PathLike):
        return _from_geojson(_read_json(Path(given)), os.fspath(given))
    geometry = getattr(given, "__geo_interface__", given)
    if isinstance(geometry, Mapping):
        return _from_geojson(geometry, "area")
    west, south, east, north = checked_box(geometry)
    east += FULL_TURN * (east < west)
    ring = np.array([(west, south), (east, south), (east, north), (west, north), (west, south)])
    return Area("--area", [[ring]], masks=False)


def _read_json(path: Path) -> Any:
    advice = "Give GeoJSON. Convert other formats with: ogr2ogr -t_srs EPSG:4326 area.geojson FILE"
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip"):
        raise ClimbError(f"{path}: is not GeoJSON. {advice}")
    try:
        return json.loads(read_text(path, MOST_BYTES))
    except (ValueError, RecursionError) as error:
        raise ClimbError(f"{path}: is not valid JSON ({error}). {advice}") from error


def _from_geojson(document: Any, name: str) -> Area:
    crs = _declared_crs(document, name)
    polygons, others = [], set()
    for kind, coordinates in _geometries(document, name):
        if kind in _WITHOUT_AREA:
            others.add(kind)
            continue
        parts = coordinates if kind == "MultiPolygon" else [coordinates]
        if not _is_list(parts) or not all(map(_is_list, parts)):
            raise ClimbError(f"{name}: a {kind} has no list of coordinates. Export the file again.")
        polygons += [_unwrapped([_ring(ring, crs, name) for ring in rings]) for rings in parts if rings]
    kinds = " and ".join(sorted(others))
    if not polygons:
        raise ClimbError(
            f"{name}: holds no polygon{f', only {kinds}' if kinds else ''}. "
            "Give a Polygon or MultiPolygon; buffer a point or a line first."
        )
    if others:
        note(f"{name}: only its polygons are used, and no {kinds}.")
    return Area(name, polygons, masks=True)


def _geometries(item: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each geometry's type and coordinates, however they are nested."""
    kind = item.get("type") if isinstance(item, Mapping) else None
    if kind == "Feature" and "geometry" in item:
        if item["geometry"] is not None:
            yield from _geometries(item["geometry"], name)
    elif kind in list(_MEMBERS) and _is_list(members := item.get(_MEMBERS[kind])):
        for member in members:
            yield from _geometries(member, name)
    elif kind in ("Polygon", "MultiPolygon", *_WITHOUT_AREA):
        yield kind, item.get("coordinates")
    else:
        raise ClimbError(
            f"{name}: is not GeoJSON, at {excerpt(item)}. "
            "Give a Polygon or MultiPolygon, bare or in a Feature or FeatureCollection."
        )


def _declared_crs(document: Any, name: str) -> CRS | None:
    """None for lon/lat. RFC 7946 dropped the member "crs", but GDAL and QGIS still write it."""
    declared = document.get("crs") if isinstance(document, Mapping) else None
    if not declared or "CRS84" in str(declared).upper():
        return None
    found = re.search(r"EPSG(?::[\d.]*:|:|/0/)(\d{4,6})\b", str(declared), re.IGNORECASE)
    try:
        crs = CRS.from_epsg(int(found[1]) if found else 0)
    except CRSError as error:
        raise ClimbError(
            f"{name}: declares a CRS with no known EPSG code. Export it in longitude and latitude."
        ) from error
    return None if crs == LON_LAT else crs


def _ring(positions: Any, crs: CRS | None, name: str) -> Array:
    """(points, 2) in lon/lat, closed. Heights are dropped."""
    try:
        ring = np.array([position[:2] for position in positions], float)
    except (TypeError, ValueError, KeyError, OverflowError):
        ring = np.empty(0)
    if ring.shape[1:] != (2,) or not np.isfinite(ring).all() or len(np.unique(ring, axis=0)) < 3:
        raise ClimbError(
            f"{name}: {excerpt(positions)} is no ring of a polygon. "
            "Give a list of three or more [longitude, latitude] corners."
        )
    ring = np.vstack([ring, ring[:1]])
    if crs:
        try:
            warp.transform(crs, LON_LAT, *ring.T)  # refuses wild corners before their edges are divided
            ring = _densified(ring, EDGE_MAP_UNITS)
            ring = np.transpose(warp.transform(crs, LON_LAT, *ring.T))
        except CPLE_BaseError as error:
            raise ClimbError(
                f"{name}: its coordinates do not fit its CRS, {crs}. Export it in longitude and latitude."
            ) from error
    if (wild := ~(np.abs(ring) <= (FULL_TURN, 90)).all(1)).any():
        x, y = ring[wild][0]
        raise ClimbError(
            f"{name}: [{x:.8g}, {y:.8g}] is no longitude and latitude. "
            "Export it in EPSG:4326, with longitude first."
        )
    return ring


def _unwrapped(polygon: Polygon) -> Polygon:
    """An edge from 179° to -179° crosses the antimeridian. One from -180° to 180° circles the globe."""
    for ring in polygon:
        steps = np.diff(ring[:, 0])
        turns = np.cumsum(np.sign(steps) * ((np.abs(steps) > FULL_TURN / 2) & (np.abs(steps) < FULL_TURN)))
        if not turns[-1]:  # else it does not close that way round
            ring[1:, 0] -= FULL_TURN * turns
        middle = (polygon[0][:, 0].min() + polygon[0][:, 0].max()) / 2
        ring[:, 0] += FULL_TURN * np.round((middle - ring[:, 0].mean()) / FULL_TURN)
    return polygon


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _densified(ring: Array, longest: float) -> Array:
    """The same ring, with its edges cut into pieces of at most that length along each axis."""
    pieces = np.maximum(np.ceil(np.abs(np.diff(ring, axis=0)).max(1) / longest), 1)
    corners = np.r_[0, np.cumsum(pieces)]
    return np.column_stack([np.interp(np.arange(corners[-1] + 1), corners, values) for values in ring.T])


def _without_repeats(ring: Array) -> Array:
    moves = np.r_[True, np.diff(ring, axis=0).any(1)]
    moves[:4] = True  # GDAL wants four points, even of a ring that has shrunk to one
    kept: Array = ring[moves]
    return kept


def _in_pixels(ring: Array, grid: Grid) -> Array:
    return np.column_stack(grid.locate(Grid(1, 1, Affine.identity(), LON_LAT), *ring.T))


def _envelope(polygon: Polygon) -> Window:
    (left, top), (right, bottom) = np.floor(polygon[0].min(0)), np.ceil(polygon[0].max(0))
    return Window(slice(int(top), int(bottom)), slice(int(left), int(right)))


def _lon_lat_box(grid: Grid) -> tuple[float, float, float, float]:
    """West, south, east and north. Across the antimeridian, east is beyond 180°."""
    west, south, east, north = warp.transform_bounds(grid.crs, LON_LAT, *grid.bounds)
    return west, south, east + FULL_TURN * (east < west), north


def _described(west: float, south: float, east: float, north: float) -> str:
    return f"longitude {west:.5f} to {east:.5f}, latitude {south:.5f} to {north:.5f}"
