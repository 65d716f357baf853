"""Paths that only GDAL opens, and file names that GDAL cannot take."""

import os
import sys
import zipfile
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio.shutil
from deliveries import look, reflectance, served
from scenes import NM, grid, read, write, write_envi
from scipy.io import netcdf_file

from climb_cli import ClimbError

CUBE = reflectance(3)


@pytest.fixture
def url(monkeypatch):
    with served(monkeypatch) as address:
        yield address


def in_zip(*paths):
    with zipfile.ZipFile("a.zip", "w") as archive:
        for path in paths:
            archive.write(path)


def test_urls(climb, pair, url):
    write("x.tif", CUBE, grid(), NM[:3])
    for path in (f"{url}/x.tif", f"/vsicurl/{url}/x.tif", f"{url}/x.tif?key=1", Path(f"{url}/x.tif")):
        seen = look(path)
        assert (seen.stored, seen.each("wavelength")) == (pytest.approx(CUBE), pytest.approx(NM[:3]))
    pair.write()
    assert climb.json("fuse", f"{url}/hsi.tif", f"{url}/msi.tif", "--dry-run")["inputs"]["hsi"].startswith(
        url
    )
    climb.refuses("fuse", f"{url}/absent.tif", "msi.tif", saying=[f"{url}/absent.tif", "404"])


@pytest.mark.parametrize("form", ["/vsizip/a.zip/x.tif", "/vsizip/{}/a.zip/x.tif", "zip://{}/a.zip!x.tif"])
def test_a_file_in_a_zip(climb, pair, form):
    in_zip(pair.write_msi(path="x.tif"))
    path = form.format(Path.cwd())
    assert look(path).stored == pytest.approx(pair.msi)
    output = "-o", "a.zip", "--driver", "GTiff", "--overwrite"
    climb.refuses("fuse", pair.write_hsi(), path, *output, saying="is an input")


def test_a_truncated_file_in_a_zip():
    path = write("x.tif", reflectance(3, 100, 100), grid())
    path.write_bytes(path.read_bytes()[:-9000])
    in_zip(path)
    with pytest.raises(ClimbError, match=r"a\.zip/x\.tif: .*truncated"):
        look("/vsizip/a.zip/x.tif")


def test_envi_in_a_zip_keeps_its_exact_metadata():
    fields = {"wavelength": [450.125, 550, 650], "fwhm": [5.65, 6, 7], "wavelength_units": "nm"}
    in_zip(write_envi("x.bsq", CUBE * 1e4, reflectance_scale_factor=10000, **fields), "x.bsq")
    seen = look("/vsizip/a.zip/x.bsq")
    assert (seen.physical, seen.each("fwhm")) == (pytest.approx(CUBE), fields["fwhm"])
    assert seen.codes == ["unchecked-length"]


@pytest.mark.parametrize("form", ["NC", "NC4"])
def test_netcdf_with_a_variable_for_each_band(form):
    cube = reflectance(11)
    rasterio.shutil.copy(write("x.tif", cube, grid()), "x.nc", driver="netCDF", FORMAT=form)
    seen = look("x.nc")
    assert (seen.stored, seen.file.grid.transform) == (pytest.approx(cube), grid())
    for path in ('NETCDF:"x.nc":Band2', "NETCDF:x.nc:Band2", "x.nc:Band2"):
        assert look(path).stored == pytest.approx(cube[1:2])


AXES = {
    "wavelength": ([450.5, 550, 650], "nm"),
    "lat": (52.005 + 0.01 * np.arange(12), "degrees_north"),  # ascending, as in most such files
    "lon": (13.005 + 0.01 * np.arange(18), "degrees_east"),
}


def write_classic_netcdf(order=(0, 1, 2), **variables):
    with netcdf_file("x.nc", "w") as file:
        for name, (values, unit) in AXES.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", [name])
            axis[:], axis.units = values, unit
        for name, cube in variables.items():
            file.createVariable(name, "f", [list(AXES)[i] for i in order])[:] = cube[:, ::-1].transpose(order)


def write_netcdf4(order=(0, 1, 2), **variables):
    """Packed into integers. A variable of one band has no axis of wavelengths."""
    with h5py.File("x.nc", "w") as file:
        for name, (values, unit) in AXES.items():
            file.create_dataset(name, data=values).make_scale(name)
            file[name].attrs["units"] = np.bytes_(unit)
        for name, cube in variables.items():
            packed = np.nan_to_num(np.rint((cube[:, ::-1] + 0.1) * 1e5), nan=-1).astype("i4")
            array = file.create_dataset(name, data=packed.transpose(order).squeeze())
            array.attrs.update(scale_factor=1e-5, add_offset=-0.1, _FillValue=np.int32(-1))
            axes = [list(AXES)[i] for i in order if i or len(cube) > 1]
            for dimension, axis in zip(array.dims, axes, strict=True):
                dimension.attach_scale(file[axis])


@pytest.mark.parametrize(
    ("save", "order"),
    [(save, order) for save in (write_classic_netcdf, write_netcdf4) for order in permutations(range(3))],
)
def test_a_netcdf_cube_with_its_axes_in_any_order(save, order):
    cube = CUBE.copy()
    cube[1, 2, 3] = np.nan
    save(order, reflectance=cube)
    seen = look("x.nc")
    place = seen.file.grid
    assert place.transform.e < 0 and seen.physical == pytest.approx(cube, abs=1e-6, nan_ok=True)
    assert seen.each("wavelength") == [450.5, 550, 650]
    assert place.describe() == "x 13 to 13.18, y 52 to 52.12 in EPSG:4326"


def test_netcdf_bands_with_x_before_y():
    write_netcdf4((0, 2, 1), B11=CUBE[2:], B2=CUBE[:1], B8A=CUBE[1:2], SCL=CUBE[:1])
    seen = look("x.nc")
    assert (seen.physical, seen.each("name")) == (pytest.approx(CUBE), ["B2", "B8A", "B11"])
    with h5py.File("x.nc", "r+") as file:
        file["lon"][5] += 0.004
    with pytest.raises(ClimbError, match="lon coordinates are not evenly spaced"):
        look("x.nc")


@pytest.mark.parametrize(("save", "order"), [(write_classic_netcdf, (0, 1, 2)), (write_netcdf4, (1, 2, 0))])
def test_among_several_netcdf_cubes_one_must_be_named(save, order):
    save(order, reflectance=CUBE, radiance=CUBE / 10)
    with pytest.raises(ClimbError, match=r"x\.nc: holds several .*radiance"):
        look("x.nc")
    assert look("x.nc:radiance").physical.mean() == pytest.approx(CUBE.mean() / 10, rel=1e-4)
    save(order, reflectance=CUBE, uncertainty=CUBE / 10)
    assert look("x.nc").physical == pytest.approx(CUBE, abs=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems' file names are always Unicode")
def test_names_in_latin_1(climb, pair):
    folder, name = Path(os.fsdecode(b"M\xfcritz")), os.fsdecode(b"gr\xfcn")
    folder.mkdir()
    hsi = write_envi(folder / f"{name}.bsq", pair.hsi)
    msi = pair.write_msi().rename(folder / f"{name}.tif")
    report = climb.fuse(hsi, msi, "-o", folder / f"{name}2.tif", "--reference", pair.write_truth())
    (folder / f"{name}2.tif").rename("fused.tif")
    assert report["scores"]["rsnr"] > pair.baseline() and read().shape == pair.truth.shape
    msi.write_bytes(b"hello")
    climb.refuses("fuse", hsi, msi, saying=["ritz/gr", "cannot be opened"])
