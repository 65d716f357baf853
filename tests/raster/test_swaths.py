"""Rasters that are placed by control points, RPCs or geolocation arrays."""

import re
from contextlib import ExitStack

import deliveries
import h5py
import numpy as np
import pytest
import rasterio
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from scenes import CRS, NM, NORTH, WEST, grid, landscape, read, rsnr, write, write_envi
from scipy import ndimage

from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.reader import FillRules
from climb_cli.raster.source import InMemory, on_grid
from climb_cli.raster.swath import swath_grid

SIDE = 20
MAP = Grid(96, 96, grid(), rasterio.CRS.from_string(CRS))


def bowed(columns, rows):
    """A turned swath of 40 m pixels whose lines bow by two pixels: its columns and rows on `grid()`."""
    across, along = columns - SIDE / 2, rows - SIDE / 2
    along = along + 2 * (across / (SIDE / 2)) ** 2 - 1
    return 48 + 3.9 * across - 0.8 * along, 48 + 0.8 * across + 3.9 * along


def on_map(columns, rows):
    fine_columns, fine_rows = bowed(columns, rows)
    return WEST + 10 * fine_columns, NORTH - 10 * fine_rows


def degrees(columns, rows):
    x, y = on_map(columns, rows)
    return np.reshape(warp.transform(CRS, "EPSG:4326", x.ravel(), y.ravel()), (2, *x.shape))


def centres():
    return np.indices((SIDE, SIDE))[::-1] + 0.5


def swath_cube():
    blurred = ndimage.gaussian_filter(landscape(), (0, 1.7, 1.7), mode="nearest")
    places = np.array(bowed(*centres()))[::-1] - 0.5
    return np.array([ndimage.map_coordinates(band, places, mode="nearest") for band in blurred])


def with_control_points(path, cube):
    columns, rows = np.mgrid[0:SIDE:9j, 0:SIDE:9j].reshape(2, -1)
    points = map(GroundControlPoint, rows, columns, *degrees(columns, rows))
    with rasterio.open(write(path, cube), "r+") as dataset:
        dataset.gcps = (list(points), "EPSG:4326")


def with_envi_geo_points(path, cube):
    columns, rows = np.mgrid[0:SIDE:9j, 0:SIDE:9j].reshape(2, -1)
    points = np.column_stack([columns + 1, rows + 1, *degrees(columns, rows)[::-1]])
    header = write_envi(path, cube, geo_points=points.ravel().tolist())
    header.write_text(re.sub("map info.*\n", "", header.read_text()))


def with_rpcs(path, cube):
    """A quadratic fit, at a mean height that matters. RPCs count pixels from the first one's centre."""
    columns, rows = centres().reshape(2, -1)
    longitude, latitude = degrees(columns, rows)
    east, north = (longitude - longitude.mean()) / 0.01, (latitude - latitude.mean()) / 0.01
    terms = np.column_stack([east**0, east, north, east * north, east**2, north**2])
    line, sample = np.zeros((2, 20))
    for numerator, pixels in ((line, rows), (sample, columns)):
        numerator[[0, 1, 2, 4, 7, 8]] = np.linalg.lstsq(terms, (pixels - 0.5) / SIDE)[0]
    sample[3], unity = 0.1, [1] + [0] * 19
    rpcs = RPC(
        height_off=800, height_scale=500, lat_off=latitude.mean(), lat_scale=0.01,
        long_off=longitude.mean(), long_scale=0.01, line_off=0, line_scale=SIDE, samp_off=0, samp_scale=SIDE,
        line_num_coeff=line.tolist(), line_den_coeff=unity,
        samp_num_coeff=sample.tolist(), samp_den_coeff=unity,
    )  # fmt: skip
    write(path, cube, rpcs=rpcs)


def with_geolocation(path, cube, lon_lat=None):
    write("degrees.tif", degrees(*centres()) if lon_lat is None else lon_lat, dtype="float64")
    with rasterio.open(write(path, cube), "r+") as dataset:
        dataset.update_tags(
            ns="GEOLOCATION", X_DATASET="degrees.tif", X_BAND=1, Y_DATASET="degrees.tif", Y_BAND=2,
            PIXEL_OFFSET=0, LINE_OFFSET=0, PIXEL_STEP=1, LINE_STEP=1,
            GEOREFERENCING_CONVENTION="PIXEL_CENTER",
        )  # fmt: skip


def grid_of(path):
    with ExitStack() as stack:
        return open_raster(path, FillRules(), stack).grid


@pytest.mark.parametrize("place", [with_control_points, with_envi_geo_points, with_rpcs, with_geolocation])
def test_each_kind_puts_the_pixels_where_they_were_measured(place):
    place("swath.img", np.ones((1, SIDE, SIDE)))
    swath, pixels = grid_of("swath.img"), centres().reshape(2, -1)
    located = MAP.locate(swath, *pixels)
    assert np.abs(np.subtract(located, bowed(*pixels))).max() < 0.25  # a sixteenth of the swath's pixel
    assert np.allclose(swath.locate(MAP, *located), pixels, atol=1e-3)
    part = swath.crop(Window(slice(4, 9), slice(7, 12)))
    assert np.allclose(MAP.locate(part, pixels[0] - 7, pixels[1] - 4), located)


def test_a_bent_swath_is_fused_as_it_is_stated(climb, pair):
    with_geolocation("hsi.tif", swath_cube())
    climb.fuse("hsi.tif", pair.write_msi(), "--no-register")
    middle = np.s_[:, 20:76, 20:76]
    assert rsnr(pair.truth[middle], read(like=pair.truth)[middle]) > pair.baseline() + 2


def test_an_msi_that_is_a_swath_passes_its_geometry_on(climb, pair):
    fine = (np.indices((4 * SIDE, 4 * SIDE))[::-1] + 0.5) / 4
    places = np.array(bowed(*fine))[::-1] - 0.5
    truth, msi = (
        np.array([ndimage.map_coordinates(band, places, mode="nearest") for band in cube])
        for cube in (pair.truth, pair.msi)
    )
    with_geolocation("msi.tif", msi, degrees(*fine))
    report = climb.fuse(pair.write_hsi(), "msi.tif", "--no-register")
    assert rsnr(truth, read(), 8) > pair.baseline() + 2
    located = MAP.locate(grid_of("fused.tif"), *4 * fine.reshape(2, -1))
    assert np.abs(located - (places[::-1].reshape(2, -1) + 0.5)).max() < 0.2
    evaluated = climb.json("evaluate", "fused.tif", "--hsi", "hsi.tif", "--msi", "msi.tif", "--no-register")
    assert evaluated["verdict"]["rsnr_low"] == pytest.approx(report["verdict"]["rsnr_low"], abs=0.3)


def test_points_set_by_hand_give_an_affine_transform():
    rng = np.random.default_rng(0)
    columns, rows = rng.uniform(0, SIDE, (2, 10))
    x, y = np.array([WEST + 40 * columns, NORTH - 40 * rows]) + rng.normal(0, 15, (2, 10))
    with rasterio.open(write("hand.tif", np.ones((1, SIDE, SIDE))), "r+") as dataset:
        dataset.gcps = (list(map(GroundControlPoint, rows, columns, x, y)), CRS)
    assert grid_of("hand.tif").bend is None


def test_points_on_one_line_are_refused(climb, pair):
    with rasterio.open(write("line.tif", pair.hsi), "r+") as dataset:
        dataset.gcps = ([GroundControlPoint(i, i, WEST + 40 * i, NORTH - 40 * i) for i in (0, 9, 24)], CRS)
    climb.refuses("fuse", "line.tif", pair.write_msi(), saying=["line.tif", "one line"])


def test_arrays_may_have_gaps_and_cross_the_antimeridian():
    columns, rows = centres()
    longitude, latitude = (179.9 + 0.01 * columns + 0.002 * rows + 180) % 360 - 180, -17 - 0.01 * rows
    longitude[3], latitude[5, :4] = np.nan, -999
    swath = swath_grid(longitude, latitude, "swath")
    x, y = Grid(1, 1, rasterio.Affine.identity(), rasterio.CRS.from_epsg(4326)).locate(
        swath, np.array([15.5]), np.array([3.5])
    )
    assert (x[0] % 360, y[0]) == pytest.approx((180.062, -17.035), abs=1e-4)
    with pytest.raises(ClimbError, match="swath: its longitudes"):
        swath_grid(np.full((4, 4), np.nan), np.full((4, 4), np.nan), "swath")


def test_a_layer_on_the_map_is_seen_on_a_swath():
    columns = InMemory("columns", np.indices((96, 96))[1:] + 0.5, MAP)
    seen = on_grid(columns, swath_grid(*degrees(*centres()), "swath")).read(Window.of(SIDE, SIDE))
    assert np.nanmax(np.abs(seen[0] - bowed(*centres())[0])) < 1


def prisma_grid(path):
    with Opener() as opener:
        return opener.raster(path, FillRules()).grid


def test_prisma_l2c_is_placed_by_its_arrays():
    path = deliveries.prisma(np.full((45, SIDE, SIDE), 0.2), NM, swath="PRS_L2C_HCO")
    with h5py.File(path, "r+") as file:
        for key, values in zip(("Longitude", "Latitude"), degrees(*centres()), strict=True):
            file[f"HDFEOS/SWATHS/PRS_L2C_HCO/Geolocation Fields/{key}"] = values.astype("f4")
    pixels = centres().reshape(2, -1)
    assert np.allclose(MAP.locate(prisma_grid(path), *pixels), bowed(*pixels), atol=0.05)


def test_prisma_corners_that_do_not_span_the_cube_anchor_its_nominal_pixels():
    path = deliveries.prisma(np.full((45, SIDE, SIDE), 0.2), NM)
    with h5py.File(path, "r+") as file:
        file.attrs.update(Product_LRcorner_easting=WEST + 450, Product_LRcorner_northing=NORTH - 470)
    assert prisma_grid(path).transform == grid(3)
