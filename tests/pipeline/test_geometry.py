"""Grids that differ. Tests named fault_N answer faults reported against similar tools."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from scenes import CRS, NORTH, WEST, grid, landscape, observe, read, rsnr, write_envi
from scipy import ndimage

from climb_cli.raster.grid import compose


def test_fault_03_extents_that_differ_by_under_a_coarse_pixel(climb, pair, clean):
    wider = np.pad(pair.msi, ((0, 0), (1, 2), (2, 1)), "edge")
    climb.fuse(pair.write_hsi(), pair.write_msi(wider, transform=grid(1, -2, -1)))
    assert read().shape == pair.truth.shape
    assert rsnr(pair.truth, read(like=pair.truth), 4) > rsnr(pair.truth, clean, 4) - 0.3


def test_a_smaller_msi_gives_its_own_extent(climb, pair, clean):
    climb.fuse(pair.write_hsi(), pair.write_msi(pair.msi[:, 3:-6, 5:-2], transform=grid(1, 5, 3)))
    assert read().shape == (45, 87, 89)
    assert rsnr(pair.truth, read(like=pair.truth), 8) > rsnr(pair.truth, clean, 8) - 0.5


def test_fault_04_disjoint_inputs_show_both_extents(climb, pair):
    far = pair.write_hsi(transform=grid(4, 50_000))
    climb.refuses("fuse", far, pair.write_msi(), saying=["do not overlap", "880000", "380000"])
    far = pair.write_hsi(transform=Affine(1e-3, 0, -160, 0, -1e-3, -40), crs="EPSG:4326")
    climb.refuses("fuse", far, "msi.tif", saying="do not overlap")


@pytest.mark.parametrize("flipped", ["hsi", "msi"])
def test_fault_04_south_up_equals_north_up(climb, pair, clean, flipped):
    size = 40 if flipped == "hsi" else 10
    files = pair.write()
    getattr(pair, f"write_{flipped}")(
        getattr(pair, flipped)[:, ::-1], transform=Affine(size, 0, WEST, 0, size, NORTH - 960)
    )
    report = climb.fuse(*files)
    assert not report["estimated"]["hsi_resampled"]
    assert rsnr(pair.truth, read()[:, :: 1 if flipped == "hsi" else -1]) == pytest.approx(
        rsnr(pair.truth, clean), abs=0.15
    )


def test_fault_09_sizes_that_are_no_multiple(climb):
    pair = observe(landscape(366, 742), ratio=2)
    climb.fuse(pair.write_hsi(), pair.write_msi(pair.msi[:, :, :740]))
    assert pair.hsi.shape[1:] == (183, 371)
    assert rsnr(pair.truth[:, :, :740], read()) > pair.baseline() + 1


def test_fault_09_a_tiny_image(climb):
    pair = observe(landscape(20, 24))
    climb.fuse(*pair.write())
    assert rsnr(pair.truth, read()) > rsnr(pair.truth, pair.hsi.repeat(4, 1).repeat(4, 2)) + 6


@pytest.mark.parametrize("ratio", [1.5, 2, 3, 5, 6, 8])
def test_fault_10_any_ratio(climb, ratio):
    pair = observe(landscape(120, 120), ratio)
    assert climb.fuse(*pair.write())["estimated"]["ratio"]["rows"] == pytest.approx(ratio)
    assert rsnr(pair.truth, read()) > pair.baseline() + 1


def test_fault_10_equal_pixels_and_swapped_inputs(climb, pair):
    hsi, msi = pair.write()
    climb.refuses("fuse", pair.write_truth(), msi, saying="no finer")
    climb.refuses("fuse", msi, hsi, saying="swapped")


@pytest.mark.parametrize("shift", [(0.5, 0), (-1, 1), (7, -3), (-10, 9.6)])
def test_fault_11_misregistration_is_found_and_corrected(climb, codes, shift):
    pair = observe(landscape(160, 160))
    report = climb.fuse(pair.write_hsi(transform=grid(4, -4 * shift[1], -4 * shift[0])), pair.write_msi())
    assert list(report["estimated"]["shift"].values()) == pytest.approx(shift, abs=0.03)
    assert ("large-shift" in codes(report)) == (abs(shift[0]) > 2)
    assert rsnr(pair.truth, read(like=pair.truth), 4) > pair.baseline() + 2


def test_a_shift_that_drifts_over_the_scene_is_followed(climb):
    pair = observe(landscape(96, 768))
    climb.fuse(*pair.write(), "--tile-size", 96)
    steady = rsnr(pair.truth, read(), 8)
    rows, columns = np.indices((96, 768))
    places = [rows + 4 * (columns / 384 - 1), columns]
    drifting = observe(
        np.array([ndimage.map_coordinates(band, places, mode="nearest") for band in pair.truth])
    ).hsi
    report = climb.fuse(pair.write_hsi(drifting), "msi.tif", "--tile-size", 96)
    assert report["estimated"]["drift"] == pytest.approx(3**-0.5, abs=0.1)
    assert rsnr(pair.truth, read(like=pair.truth), 8) > steady - 1.5


def test_no_register_trusts_the_georeferencing(climb, pair):
    report = climb.fuse(pair.write_hsi(transform=grid(4, 2)), pair.write_msi(), "--no-register")
    assert report["estimated"]["shift"] == {"rows": 0, "columns": 0}


@pytest.mark.parametrize("degrees", [25, 90])
def test_fault_17_rotated_grids(climb, pair, degrees):
    """The HSI's pixels are made on the rotated grid, where GDAL places this header."""
    corner = {25: (-30, 20), 90: (0, 96)}[degrees]
    west, north = WEST + 10 * corner[0], NORTH - 10 * corner[1]
    place = f"{{UTM, 1, 1, {west}, {north}, 40, 40, 33, North, WGS-84, rotation={degrees}}}"
    write_envi("hsi.bsq", np.ones((45, 34, 34)), map_info=place)
    with rasterio.open("hsi.bsq") as dataset:
        x, y = (np.reshape(v, (34, 34)) for v in dataset.xy(*np.indices((34, 34)).reshape(2, -1)))
    places = [(NORTH - y) / 10 - 0.5, (x - WEST) / 10 - 0.5]
    blurred = ndimage.gaussian_filter(pair.truth, (0, 1.7, 1.7), mode="nearest")
    cube = np.array([ndimage.map_coordinates(band, places, cval=-9999) for band in blurred])
    report = climb.fuse(
        write_envi("hsi.bsq", cube, map_info=place, data_ignore_value=-9999), pair.write_msi()
    )
    fused = read(like=pair.truth)
    valid = np.isfinite(fused[0])
    assert report["estimated"]["hsi_resampled"]
    assert valid[30:66, 30:66].all()
    assert rsnr(pair.truth[:, valid], fused[:, valid]) > pair.baseline()


def test_an_hsi_in_degrees(climb, pair):
    transform, width, height = warp.calculate_default_transform(
        CRS, "EPSG:4326", 24, 24, WEST, NORTH - 960, WEST + 960, NORTH
    )
    transform, cube = compose(transform, Affine.scale(0.5)), np.full((45, 2 * height, 2 * width), -9999.0)
    warp.reproject(
        pair.hsi, cube, grid(4), src_crs=CRS, dst_transform=transform, dst_crs="EPSG:4326", dst_nodata=-9999,
        resampling=warp.Resampling.bilinear,
    )  # fmt: skip
    climb.fuse(pair.write_hsi(cube, transform=transform, crs="EPSG:4326", nodata=-9999), pair.write_msi())
    assert rsnr(pair.truth, read(like=pair.truth), 8) > pair.baseline()


@pytest.mark.parametrize("bare", ["hsi", "msi"])
@pytest.mark.parametrize(("lacks", "code"), [("crs", "no-crs"), ("transform", "no-georeferencing")])
def test_georeferencing_on_one_side_only(climb, pair, clean, codes, bare, lacks, code):
    files = pair.write()
    getattr(pair, f"write_{bare}")(**{lacks: None})
    report = climb.fuse(*files)
    assert (codes(report), report["output"]["crs"]) == ([code], CRS)
    assert rsnr(clean, read(like=clean)) > 55


def test_bounds_crop_the_output(climb, pair, clean):
    climb.fuse(*pair.write(), "--bounds", f"{WEST + 200} {NORTH - 500} {WEST + 700} {NORTH - 100}")
    assert read().shape == (45, 40, 50)
    part = np.s_[:, 10:50, 20:70]
    assert rsnr(pair.truth[part], read(like=clean)[part]) > rsnr(pair.truth[part], clean[part]) - 0.3
    climb.refuses(
        "fuse", "hsi.tif", "msi.tif", "--overwrite", "--bounds", "0,0,1,1", saying="outside --bounds"
    )
    climb.refuses("fuse", "hsi.tif", "msi.tif", "--bounds", "1 2 3", saying="four numbers", status=2)


def test_one_coarse_band_with_many_fine_ones_is_not_swapped(climb, pair):
    climb.fuse(pair.write_hsi(pair.hsi[30:31], nm=()), pair.write_msi())
    assert rsnr(pair.truth[30:31], read()) > rsnr(pair.truth[30:31], pair.cubic()[30:31])
