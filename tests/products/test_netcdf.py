"""netCDF as xarray writes it."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from deliveries import layer, look, reflectance
from rasterio import CRS
from scenes import NORTH, WEST, grid, write

from climb_cli import ClimbError

CUBE = reflectance(3)
DAYS = np.array(["2023-07-09", "2023-07-14"], "datetime64[ns]")


def save(variables, engine="h5netcdf", days=1, **coordinates):
    axes = {"y": NORTH - 5 - 10 * np.arange(12), "x": WEST + 5 + 10 * np.arange(18)}
    for name, values in axes.items():
        coordinates[name] = name, values, {"standard_name": f"projection_{name}_coordinate", "units": "m"}
    dataset = xarray.Dataset(variables, coordinates)
    for variable in dataset.data_vars.values():
        variable.attrs["grid_mapping"] = "crs"
    dataset = dataset.expand_dims(time=DAYS[:days]) if days else dataset
    dataset["crs"] = (), 0, {"crs_wkt": CRS.from_epsg(32633).wkt}
    return lambda *order: dataset.transpose(*order, missing_dims="ignore").to_netcdf("x.nc", engine=engine)


def save_cube(order, **options):
    cube = CUBE.copy()
    cube[:, 2, 3] = -9999  # as emit_tools leaves it, while xarray declares NaN
    variables = {"reflectance": (("band", "y", "x"), cube), "elev": (("y", "x"), cube[0])}
    lists = {"wavelength": [450.5, 550, 650], "fwhm": [8.5, 9, 9.5], "good_wavelengths": [1.0, 0, 1]}
    save(variables, **{key: ("band", values) for key, values in lists.items()}, **options)(*order.split())


@pytest.mark.parametrize(
    ("order", "options"),
    [
        ("time band y x", {}),
        ("band time y x", {}),
        ("time y x band", {}),
        ("x band time y", {}),
        ("band y x", {"days": 0}),
        ("time band y x", {"engine": "scipy"}),
    ],
)
def test_a_cube_with_its_widths_and_bad_bands(order, options):
    save_cube(order, **options)
    seen = look("x.nc")
    assert seen.missing == [(2, 3)] and seen.physical[:, 3:] == pytest.approx(CUBE[:, 3:])
    assert (seen.each("wavelength"), seen.each("fwhm")) == ([450.5, 550, 650], [8.5, 9, 9.5])
    assert seen.each("good") == [True, False, True]
    assert (seen.file.grid.transform, seen.file.grid.crs_name) == (grid(), "EPSG:32633")


def test_the_date_is_that_of_the_time_axis():
    save_cube("time y x band")
    assert look("x.nc").file.acquired == "2023-07-09T00:00:00Z"


def save_bands(names, order="time y x", **options):
    layers = np.vstack([np.rint(CUBE[::-1] * 1e4), layer(4, 9), layer(120)]).astype("i2")
    layers[0, 5, 5] = 0
    variables = {
        name: (("y", "x"), values, {"nodata": 0}) for name, values in zip(names, layers, strict=True)
    }
    save(variables, **options)(*order.split())


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["B11", "B8A", "B02", "SCL", "B09"], {}),
        (["swir16", "nir08", "blue", "scl", "aot"], {}),
        (["nir", "red", "green", "scl", "wvp"], {"order": "x time y"}),
        (["nir", "red", "green", "scl", "wvp"], {"engine": "scipy"}),
    ],
)
def test_a_variable_for_each_band(names, options):
    save_bands(names, **options)
    seen = look("x.nc")
    assert (seen.each("name"), seen.missing) == (names[2::-1], [(1, 0), (5, 5)])
    assert seen.stored[:, 6:] == pytest.approx(1e4 * CUBE[:, 6:])
    assert look("x.nc", product_masks=False).missing == [(5, 5)]
    assert look(f"x.nc:{names[3]}").stored == pytest.approx(layer(4, 9))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_several_dates_are_refused_with_the_way_to_choose_one(engine):
    refusal = r"x\.nc: holds 2 dates.*isel\(time=0\)"
    save_bands(["B02", "B03", "B04", "SCL", "AOT"], engine=engine, days=2)
    with pytest.raises(ClimbError, match=refusal):
        look("x.nc")
    save_cube("time band y x", engine=engine, days=2)
    with pytest.raises(ClimbError, match=refusal):
        look("x.nc")


def test_a_file_that_is_cut_short():
    save_cube("time y x band")
    Path("x.nc").write_bytes(Path("x.nc").read_bytes()[:-200])
    with pytest.raises(ClimbError, match=r"x\.nc: is truncated"):
        look("x.nc")


def test_an_export_inherits_both_fill_values():
    cube = CUBE.copy()
    cube[:, 2, 3], cube[:, 4, 4] = -9999, np.nan
    assert look(write("x.tif", cube, grid(), nodata=np.nan)).missing == [(2, 3), (4, 4)]


def test_a_grid_that_gdal_does_not_find_and_a_band_named_by_its_file():
    axes = {
        "latitude": ("latitude", 52.115 - 0.01 * np.arange(12), {"units": "degrees north"}),
        "longitude": ("longitude", 13.005 + 0.01 * np.arange(18), {"units": "degrees east"}),
    }
    xarray.DataArray(CUBE[0], axes, list(axes)).to_netcdf("scene_B04.nc", engine="h5netcdf")
    seen = look("scene_B04.nc")
    assert (seen.stored, seen.each("name")) == (pytest.approx(CUBE[:1]), ["B4"])
    assert seen.file.grid.describe() == "x 13 to 13.18, y 52 to 52.12 in EPSG:4326"
