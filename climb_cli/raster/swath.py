"""The grid of a raster that has no transform, but control points, RPCs or a longitude and latitude per pixel.

Each kind gives the map coordinates of a regular mesh of nodes. The grid is the affine transform that fits
those best, and a `Bend` that holds the rest. No pixel is resampled. See equation 1 in docs/placing.md.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from rasterio import warp
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError, RasterioError
from rasterio.transform import GCPTransformer, RPCTransformer
from scipy import ndimage

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.formats import paths
from climb_cli.raster.grid import FULL_TURN, Bend, Grid, apply_affine, compose

LON_LAT = CRS.from_epsg(4326)
PIXEL_CENTRES = Affine.translation(0.5, 0.5)
STRAIGHT = 0.02  # pixels. A smaller bend is dropped: co-registration is no more exact than that
MESH_SIDE = 65  # nodes at which control points and RPCs are evaluated. A bend of 50 pixels errs by 0.01
MOST_NODES = 2_500_000  # of longitude and latitude arrays. Larger ones are thinned, which bounds the time
LEAST_SPLINE_POINTS, MOST_SPLINE_POINTS = 6, 400  # control points. The time grows with their cube
FOLDS = 6  # of the cross-validation that chooses between an affine transform and a spline
_UTM_NORTH, _UTM_SOUTH, _UTM_LIMIT = 32600, 32700, 80  # EPSG codes less the zone, and degrees of latitude
_POLAR_ZONE = 61  # the polar stereographic systems follow UTM's 60 zones


def swath_grid(longitude: Array, latitude: Array, name: str) -> Grid:
    """The grid of pixels whose centres lie at these (rows, columns) degrees. NaN is missing."""
    height, width = longitude.shape
    return _through_nodes(Grid(height, width), PIXEL_CENTRES, longitude, latitude, LON_LAT, name)


def stated_swath(dataset: Any, name: str) -> Grid | None:
    """The grid of an open rasterio dataset that has no transform. None if nothing else places it either."""
    pixels = Grid(*dataset.shape)
    points, crs = dataset.gcps
    if dataset.driver == "ENVI":  # its "geo points" are degrees, and GDAL gives them no CRS
        crs = crs or LON_LAT
    geolocation = dataset.tags(ns="GEOLOCATION")
    try:
        # A product's few corner points are only a summary of its arrays or RPCs.
        if geolocation:
            return _from_geolocation(pixels, geolocation, dataset.name, name)
        if dataset.rpcs and len(points) < LEAST_SPLINE_POINTS:
            return _from_rpcs(pixels, dataset.rpcs, name)
        return _from_control_points(pixels, points, crs, name) if points else None
    except (RasterioError, CPLE_BaseError, CRSError, LookupError, ValueError) as error:
        raise ClimbError(
            f"{name}: its control points, RPCs or geolocation arrays cannot be used ({error}). "
            "Correct them, or put it on a map grid with gdalwarp."
        ) from error


def _from_control_points(
    pixels: Grid, points: Sequence[GroundControlPoint], crs: CRS | None, name: str
) -> Grid:
    """An affine transform, unless a thin-plate spline predicts held-out points better.

    Points that were set by hand are inexact, and a spline would follow their errors.
    """
    table = np.array([(point.col, point.row, point.x, point.y) for point in points], float)
    table = table[np.unique(table[:, :2], axis=0, return_index=True)[1]]
    table = table[np.random.default_rng(0).permutation(len(table))[:MOST_SPLINE_POINTS]]
    crs = crs if crs and (crs.is_projected or crs.is_geographic) else None
    if crs and crs.is_geographic:
        table[:, 2], table[:, 3], crs = _in_metres(table[:, 2], table[:, 3], crs)
    transform = _fit_affine(table)
    if transform is None:
        raise ClimbError(
            f"{name}: its {len(points)} control points do not span an area. "
            "Give three or more that do not lie on one line."
        )
    if len(table) < LEAST_SPLINE_POINTS or not _spline_predicts_better(table):
        return Grid(pixels.height, pixels.width, transform, crs)
    mesh, columns, rows = _mesh(pixels)
    x, y = _spline(table, columns.ravel(), rows.ravel()).reshape(2, *columns.shape)
    return _through_nodes(pixels, mesh, x, y, crs, name)


def _spline_predicts_better(table: Array) -> bool:
    """`table` is (points, 4): column, row, x and y."""
    affine_error = spline_error = 0.0
    for fold in range(FOLDS):
        held_out = np.arange(len(table)) % FOLDS == fold
        if transform := _fit_affine(table[~held_out]):
            columns, rows, *places = table[held_out].T
            affine_error += np.sum((np.array(apply_affine(transform, columns, rows)) - places) ** 2)
            spline_error += np.sum((_spline(table[~held_out], columns, rows) - places) ** 2)
    return spline_error < affine_error


def _spline(table: Array, columns: Array, rows: Array) -> Array:
    """(2, points): x and y by GDAL's thin-plate spline through the table's points."""
    points = [GroundControlPoint(row, column, x, y) for column, row, x, y in table.tolist()]
    with GCPTransformer(points, tps=True) as spline:
        return np.array(spline.xy(rows, columns, offset="ul"))


def _from_rpcs(pixels: Grid, rpcs: Any, name: str) -> Grid:
    """The ground is taken to be level, at the RPCs' mean height. Co-registration then follows the terrain."""
    mesh, columns, rows = _mesh(pixels)
    with RPCTransformer(rpcs, RPC_PIXEL_ERROR_THRESHOLD=STRAIGHT / 10) as camera:
        places = camera.xy(rows.ravel(), columns.ravel(), zs=rpcs.height_off, offset="ul")
    longitude, latitude = np.reshape(places, (2, *columns.shape))
    return _through_nodes(pixels, mesh, longitude, latitude, LON_LAT, name)


def _from_geolocation(pixels: Grid, tags: dict[str, str], path: str, name: str) -> Grid:
    """From the keys of GDAL's GEOLOCATION metadata domain (RFC 4)."""
    x, y = (_geolocation_array(tags, axis, path) for axis in "XY")
    if len(x) == len(y) == 1:  # the axes of a rectilinear grid
        x, y = np.meshgrid(x[0], y[0])
    if tags.get("SWAP_XY", "").upper() in ("YES", "TRUE"):
        x, y = y, x
    left, top = (float(tags.get(f"{axis}_OFFSET", 0)) for axis in ("PIXEL", "LINE"))
    across, down = (float(tags.get(f"{axis}_STEP", 1)) for axis in ("PIXEL", "LINE"))
    mesh = Affine(across, 0, left, 0, down, top)
    if tags.get("GEOREFERENCING_CONVENTION", "").upper() == "PIXEL_CENTER":
        mesh = compose(mesh, PIXEL_CENTRES)
    crs = CRS.from_wkt(tags["SRS"]) if "[" in tags.get("SRS", "") else None
    if crs is None and (code := tags.get("SRS", "").upper().removeprefix("EPSG:")):
        crs = CRS.from_epsg(int(code))
    return _through_nodes(pixels, mesh, x, y, crs or LON_LAT, name)


def _geolocation_array(tags: dict[str, str], axis: str, path: str) -> Array:
    source = tags[f"{axis}_DATASET"]
    if ("://" in source or "/vsi" in source) and not paths.is_virtual(path):
        raise ValueError(f"{axis}_DATASET of a local file must be a local file too")
    beside = Path(path).parent / source
    if not Path(source).exists() and beside.exists():
        source = str(beside)
    band = int(tags.get(f"{axis}_BAND", 1))
    with rasterio.open(source) as dataset:
        stored = dataset.read(band, masked=True).astype(float).filled(np.nan)
        values: Array = stored * dataset.scales[band - 1] + dataset.offsets[band - 1]
    return values


def _mesh(pixels: Grid) -> tuple[Affine, Array, Array]:
    """Nodes from edge to edge: the transform from their indices to pixels, and their columns and rows."""
    mesh = Affine.scale(pixels.width / (MESH_SIDE - 1), pixels.height / (MESH_SIDE - 1))
    node_rows, node_columns = np.indices((MESH_SIDE, MESH_SIDE))
    return mesh, *apply_affine(mesh, node_columns, node_rows)


def _through_nodes(pixels: Grid, mesh: Affine, x: Array, y: Array, crs: CRS | None, name: str) -> Grid:
    """`x` and `y` are (node rows, node columns), and `mesh` takes a node's column and row to pixels."""
    unusable = ClimbError(
        f"{name}: its longitudes and latitudes are missing, or do not span an area. "
        "Check those arrays, or put it on a map grid with gdalwarp -geoloc."
    )
    if x.shape != y.shape:
        raise unusable
    stride = int(np.ceil(np.sqrt(x.size / MOST_NODES)))
    x, y = (np.array(values[::stride, ::stride], float) for values in (x, y))
    mesh = compose(mesh, Affine.scale(stride))
    known = np.isfinite(x + y)
    in_degrees = bool(crs and crs.is_geographic)
    if in_degrees:  # fill values are seldom declared
        known &= (np.abs(x) <= FULL_TURN) & (np.abs(y) <= 90) & ((x != 0) | (y != 0))
    rows, columns = np.nonzero(known)
    x, y = x[known], y[known]
    if crs and in_degrees and len(x) and not _is_rectilinear(columns, rows, x, y):
        x, y, crs = _in_metres(x, y, crs)
    fitted = _fit_affine(np.column_stack([columns, rows, x, y]))
    if fitted is None:
        raise unusable

    offsets = np.zeros((2, *known.shape), np.float32)
    offsets[:, known] = np.array(apply_affine(~fitted, x, y)) - (columns, rows)
    if not known.all():
        nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
        offsets = offsets[:, *nearest]
    largest = max(np.abs(offsets[0]).max() * mesh.a, np.abs(offsets[1]).max() * mesh.e)
    bend = Bend(fitted, offsets) if largest > STRAIGHT else None
    return Grid(pixels.height, pixels.width, compose(fitted, ~mesh), crs, bend)


def _is_rectilinear(columns: Array, rows: Array, longitude: Array, latitude: Array) -> bool:
    """Whether the (nodes,) merely spell out a regular grid in degrees, which may span the globe."""
    for index, degrees in ((columns, longitude), (rows, latitude)):
        first, last = index.argmin(), index.argmax()
        step = (degrees[last] - degrees[first]) / max(index[last] - index[first], 1)
        if np.abs(degrees[first] + step * (index - index[first]) - degrees).max() > STRAIGHT * abs(step):
            return False
    return True


def _fit_affine(table: Array) -> Affine | None:
    """Least squares through (points, 4): column, row, x and y. None if the points span no area."""
    if len(table) < 3 or not np.isfinite(table).all():
        return None
    mean = table.mean(0)
    slopes, _, rank, _ = np.linalg.lstsq(table[:, :2] - mean[:2], table[:, 2:] - mean[2:], rcond=1e-6)
    if rank < 2 or np.linalg.matrix_rank(slopes, rtol=1e-6) < 2:
        return None
    corner = mean[2:] - mean[:2] @ slopes
    return Affine(*np.column_stack([slopes.T, corner]).ravel().tolist())


def _in_metres(longitude: Array, latitude: Array, crs: CRS) -> tuple[Array, Array, CRS]:
    """(points,) in the UTM zone of their middle, or in a polar projection. Neither has a seam there."""
    middle = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
    zone = _POLAR_ZONE if abs(latitude.mean()) > _UTM_LIMIT else int((middle + 180) % FULL_TURN // 6) + 1
    projected = CRS.from_epsg((_UTM_NORTH if latitude.mean() >= 0 else _UTM_SOUTH) + zone)
    x, y = map(np.array, warp.transform(crs, projected, longitude, latitude))
    return x, y, projected
