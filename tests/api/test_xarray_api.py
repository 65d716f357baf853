"""DataArrays in and out."""

import numpy as np
import pytest
import rioxarray
import xarray
from affine import Affine
from rasterio import warp
from scenes import CRS, NM, bands_last, grid, read, rsnr, write_envi

from climb_cli import ClimbError, evaluate, fuse
from climb_cli.raster.grid import compose


def opened(*paths, **options):
    return [rioxarray.open_rasterio(path, **options) for path in paths]


def test_labels_go_in_and_come_out(pair):
    pair.msi[:, 40:50, 40:50] = 7
    envi = write_envi(
        "in.bsq", pair.hsi, wavelength=NM / 1000, fwhm=[0.01] * 45, data_gain_values=[1e-4] * 45
    )
    hsi, msi, truth = opened(str(envi).replace(".hdr", ".bsq"), pair.write_msi(nodata=7), pair.write_truth())
    msi = msi[:, 14:, 9:].transpose("x", "band", "y").expand_dims("time")
    cube = fuse(hsi, msi).to_xarray()
    assert (cube.dims, cube.rio.crs, cube.rio.transform()) == (("band", "y", "x"), CRS, grid(1, 9, 14))
    assert np.allclose(cube.wavelength, NM, atol=0.01) and np.allclose(cube.fwhm, 10)
    assert (cube.x == msi.x).all() and np.isnan(cube.rio.nodata) and cube.scale_factor == 1e-4
    assert np.isnan(cube.values[0]).sum() == 100
    assert evaluate(cube, truth.assign_attrs(scale_factor=1e-4), ratio=4)["rsnr"] > pair.baseline()
    cube.rio.to_raster("out.tif")
    assert np.array_equal(read("out.tif"), cube, equal_nan=True)


def test_area_and_resolution_are_the_commands(climb, pair):
    hsi, msi = opened(*pair.write())
    box = warp.transform_bounds(CRS, "EPSG:4326", *msi[:, 20:60, 30:80].rio.bounds())
    report = climb.fuse(*pair.write(), "--area", ",".join(map(str, box)), "--resolution", 15)
    result = fuse(hsi, msi, area=box, resolution=15)
    assert np.allclose(result.to_xarray(), read()) and np.allclose(
        result.model.cube(), result.cube, atol=0.05
    )
    assert result.to_xarray().rio.transform()[:6] == pytest.approx(report["output"]["transform"])


def test_a_sliced_rotated_grid_keeps_its_place(pair, clean):
    turned = compose(grid(), Affine.rotation(20))
    hsi, msi = opened(
        pair.write_hsi(transform=compose(turned, Affine.scale(4))), pair.write_msi(transform=turned)
    )
    cube = fuse(hsi, msi[:, 8:]).to_xarray()
    assert cube.rio.transform().almost_equals(compose(turned, Affine.translation(0, 8)))
    assert rsnr(clean[:, 8:], cube.values) > 35


def test_arrays_without_a_place_cover_the_same_area(pair, clean):
    hsi, msi = opened(pair.write_hsi(transform=None), pair.write_msi(transform=None))
    assert rsnr(clean, fuse(hsi, msi).to_xarray().values) > 50
    unnamed = (xarray.DataArray(bands_last(cube)) for cube in (pair.hsi, pair.msi))
    assert rsnr(bands_last(clean), fuse(*unnamed).cube) > 50


@pytest.mark.parametrize(
    ("spoil", "saying"),
    [
        (lambda array: array.drop_isel(x=5), "evenly spaced"),
        (lambda array: array.expand_dims(time=2), "one time"),
        (lambda array: array.to_dataset(name="reflectance"), "one of its variables"),
        (lambda array: array.assign_coords(wavelength=("band", NM * np.nan)), "no number"),
    ],
)
def test_unusable_arrays_are_refused(pair, spoil, saying):
    hsi, msi = opened(*pair.write())
    with pytest.raises(ClimbError, match=saying):
        fuse(spoil(hsi), msi)
