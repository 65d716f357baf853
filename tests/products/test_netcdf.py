"""netCDF as xarray writes it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio.shutil
import rioxarray
import xarray
from affine import Affine
from deliveries import coarse_hsi, degrees, gaps, layer, look, paired, reflectance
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


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_variable_for_each_wavelength(engine):
    layers = {"rhos_1050": (CUBE[2], 1050.2), "rhos_443": (CUBE[0], 442.7), "rhos_560": (CUBE[1], None)}
    layers |= {f"rhot_{nm}": (2 * CUBE[0], nm) for nm in (443, 560, 1050, 1375)}
    variables = {
        key: (("y", "x"), band, {"wavelength": nm} if nm else {}) for key, (band, nm) in layers.items()
    }
    save(variables | dict.fromkeys(("sza", "l2_flags"), (("y", "x"), CUBE[0])), engine, days=0)("y", "x")
    seen = look("x.nc")
    assert (seen.stored, seen.each("wavelength")) == (pytest.approx(CUBE), [442.7, 560, 1050.2])
    assert look("x.nc:rhot").each("wavelength") == [443, 560, 1050, 1375]


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_coordinates_with_no_attributes_and_a_crs_that_nothing_names(engine):
    axes = {
        "y": NORTH - 5 - 10.0 * np.arange(12),
        "x": WEST + 5 + 10.0 * np.arange(18),
        "band": ["B2", "B3", "B4"],
    }
    cube = xarray.DataArray(CUBE, axes, ("band", "y", "x"))
    cube.assign_coords(spatial_ref=((), 0, {"crs_wkt": CRS.from_epsg(32633).wkt})).to_netcdf(
        "x.nc", engine=engine
    )
    seen = look("x.nc")
    assert (seen.stored, seen.each("name")) == (pytest.approx(CUBE), axes["band"])
    assert (seen.file.grid.transform, seen.file.grid.crs_name) == (grid(), "EPSG:32633")


@pytest.mark.parametrize("as_variables", [False, True])
def test_rioxarray_keeps_the_names_in_long_name(as_variables):
    stack = write("x.tif", np.vstack([CUBE, layer(4, 9)]), grid(), names=["B02", "B03", "B04", "SCL"])
    with rioxarray.open_rasterio(stack, band_as_variable=as_variables) as opened:
        opened.to_netcdf("x.nc", engine="h5netcdf")
    pair, _, msi = paired(coarse_hsi(), "x.nc")
    assert ([band.name for band in pair.msi.bands], gaps(msi)) == (["B02", "B03", "B04"], [(1, 0)])


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_unsigned_values_and_a_crs_in_parameters_as_gdal_writes_them(dtype):
    cube = np.iinfo(dtype).max - np.arange(3 * 12 * 18).reshape(CUBE.shape) % 200 - 1
    form = "NC" if dtype == "uint8" else "NC4"
    rasterio.shutil.copy(write("x.tif", cube, grid(), (), dtype), "x.nc", driver="netCDF", FORMAT=form)
    if form == "NC4":
        with h5py.File("x.nc", "r+") as file:
            for key in ("crs_wkt", "spatial_ref"):
                del file["transverse_mercator"].attrs[key]
    seen = look("x.nc")
    assert np.array_equal(seen.stored, cube) and seen.file.dtype == dtype
    assert seen.file.grid.crs.to_dict()["zone"] == 33


@pytest.mark.parametrize("layout", ["bands last", "bands first", "variables"])
def test_a_swath_is_placed_by_its_longitudes_and_latitudes(layout):
    nm, turned = [450.0, 550, 650], Affine(24, 18, WEST, 18, -24, NORTH)
    with h5py.File("x.nc", "w") as file:
        file["navigation/longitude"], file["navigation/latitude"] = degrees(turned)
        if layout == "variables":
            for band, centre in zip(CUBE, nm, strict=True):
                file[f"products/Lt_{centre:.0f}"] = band
        else:
            file["products/Lt"] = CUBE if layout == "bands first" else CUBE.transpose(1, 2, 0)
            file["sensor_band_parameters/wavelength_3d"] = nm
    seen = look("x.nc")
    assert (seen.stored, seen.each("wavelength")) == (pytest.approx(CUBE), nm)
    assert seen.file.grid.transform.almost_equals(turned, 0.01)


def test_a_file_that_the_caller_has_open():
    save_cube("time y x band")
    with h5py.File("x.nc"):
        assert look("x.nc").missing == [(2, 3)]


def test_a_classic_file_that_is_cut_short():
    save_cube("time band y x", engine="scipy")
    Path("x.nc").write_bytes(Path("x.nc").read_bytes()[:-200])
    with pytest.raises(ClimbError, match=r"x\.nc: is truncated"):
        look("x.nc")
