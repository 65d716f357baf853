"""Nodata in all its forms. Tests named fault_N answer faults reported against similar tools."""

import numpy as np
import pytest
import rasterio
from scenes import NM, bands_last, box_response, grid, landscape, observe, read, rsnr, write, write_envi
from scipy import ndimage

import climb_cli


def test_fault_06_only_the_declared_value_is_missing(climb, pair):
    hsi = pair.hsi - 1500
    hsi[:, 3, 4], hsi[5, 9, 9] = -9999, 0
    climb.fuse(
        pair.write_hsi(hsi, dtype="int16", nodata=-9999),
        pair.write_msi(pair.msi - 1500, dtype="int16", nodata=-9999),
    )
    expected = np.zeros((45, 96, 96), bool)
    expected[:, 12:16, 16:20] = True
    assert np.array_equal(np.isnan(read()), expected)
    assert np.nanmin(read()) < -500


@pytest.mark.parametrize("fill", ["nodata", "nan", "mask", "undeclared zeros"])
def test_fault_07_a_tilted_footprint_has_no_dark_rim(climb, fill):
    pair = observe(landscape(160, 160))
    climb.fuse(*pair.write())
    clean = read()
    rows, columns = np.indices((40, 40)) - 19.5
    outside = np.abs(rows) + np.abs(columns) > 22
    assert outside.mean() == pytest.approx(0.4, abs=0.03)
    hsi = np.where(outside, {"nodata": -32768, "nan": np.nan, "mask": 9000}.get(fill, 0), pair.hsi)
    pair.write_hsi(hsi, nodata=-32768 if fill == "nodata" else None)
    if fill == "mask":
        with rasterio.open("hsi.tif", "r+") as dataset:
            dataset.write_mask(~outside)
    climb.fuse("hsi.tif", "msi.tif")
    fused, inside = read(), ~outside.repeat(4, 0).repeat(4, 1)
    rim = inside & ~ndimage.binary_erosion(inside, iterations=3)
    assert np.array_equal(np.isfinite(fused).all(0), inside)
    assert rsnr(pair.truth[:, inside], fused[:, inside]) > rsnr(pair.truth[:, inside], clean[:, inside]) - 0.4
    assert fused[:, rim].mean() / pair.truth[:, rim].mean() == pytest.approx(1, abs=0.003)


def test_fault_13_blank_bands_stay_in_place(climb, codes):
    nm = np.linspace(420, 2450, 224)
    pair = observe(landscape(bands=224), response=box_response(nm))
    baseline = pair.baseline()
    pair.hsi[130:136], pair.hsi[140, :9] = -32768, -32768
    report = climb.fuse(pair.write_hsi(nm=nm, dtype="int16", nodata=-32768), pair.write_msi())
    fused, missing = read(), (pair.hsi == -32768).repeat(4, 1).repeat(4, 2)
    assert np.array_equal(np.isnan(fused), missing)
    assert rsnr(pair.truth[~missing], fused[~missing]) > baseline + 1
    assert rsnr(pair.truth[140, 36:], fused[140, 36:]) > rsnr(pair.truth[141, 36:], fused[141, 36:]) - 1
    assert (codes(report), report["bands"]["good"].count(False)) == (["blank-bands"], 6)
    assert report["predictable_detail"]["per_band"][130] is None
    with rasterio.open("fused.tif") as dataset:
        assert [dataset.tags(band)["bbl"] for band in (130, 131)] == ["1", "0"]


def test_bands_on_the_bad_list_do_not_leak(climb, pair, clean):
    pair.hsi[20] = np.random.default_rng(0).uniform(-3e4, 3e4, (24, 24))
    good = np.arange(45) != 20
    climb.fuse(write_envi("hsi.bsq", pair.hsi, wavelength=NM, bbl=good.astype(int)), pair.write_msi())
    assert np.isnan(read()[20]).all()
    assert rsnr(pair.truth[good], read()[good]) > rsnr(pair.truth[good], clean[good]) - 0.2


def test_fault_23_two_fill_values(climb, pair, clean):
    msi = pair.msi.copy()
    msi[:, :, :7], msi[:, 50:53, 50:53], msi[:, 70, 70] = 0, 9999, 7777
    climb.fuse(pair.write_hsi(), pair.write_msi(msi, dtype="uint16", nodata=9999), "--src-nodata", 7777)
    valid = ~np.isin(msi, (0, 9999, 7777)).all(0)
    assert np.array_equal(np.isfinite(read()[0]), valid)
    assert rsnr(pair.truth[:, valid], read()[:, valid]) > rsnr(pair.truth[:, valid], clean[:, valid]) - 0.5
    climb.fuse("hsi.tif", "msi.tif", "--keep-zeros")
    assert np.isfinite(read()[:, :, :7]).all()


def test_stripes_in_one_msi_band(climb, pair, clean):
    pair.msi[2, ::16] = np.nan
    climb.fuse(*pair.write())
    assert rsnr(pair.truth, read()) > rsnr(pair.truth, clean) - 0.5


def test_what_lies_under_a_mask_has_no_effect(climb, pair):
    mask = np.zeros((1, 48, 48))
    mask[:, 10:20, 5:15] = 1
    write("clouds.tif", mask, grid(2), dtype="uint8", nodata=0)
    cubes = []
    for value in (100, 9000):
        pair.msi[:, 20:40, 10:30] = value
        climb.fuse(*pair.write(), "--mask", "clouds.tif")
        cubes.append(read())
    assert np.array_equal(*cubes, equal_nan=True)
    assert np.array_equal(np.isnan(cubes[0][0]), mask[0].repeat(2, 0).repeat(2, 1))


def test_near_infrared_is_not_taken_for_alpha(climb, pair):
    msi = np.clip(pair.msi[:4] / 20, 0, 255)
    msi[3, 5, 5] = 0
    report = climb.fuse(pair.write_hsi(), pair.write_msi(msi, dtype="uint8"))
    assert len(report["estimated"]["response"]["gain"]) == 4
    assert np.isfinite(read()).all()


def test_no_data_at_all(climb, pair):
    climb.refuses(
        "fuse", pair.write_hsi(0 * pair.hsi - 1, nodata=-1), pair.write_msi(), saying=["hsi.tif", "no data"]
    )
    climb.refuses("fuse", pair.write_hsi(), pair.write_msi(pair.msi * np.nan), saying=["msi.tif", "no data"])


def test_close_stripes_under_a_wide_blur():
    pair = observe(landscape(48, 48), ratio=3, fwhm=2)
    striped = pair.msi.copy()
    striped[:, ::12] = np.nan
    cube = climb_cli.fuse(bands_last(pair.hsi), bands_last(striped)).cube.transpose(2, 0, 1)
    valid = np.isfinite(striped[0])
    assert np.array_equal(np.isfinite(cube[0]), valid)
    assert rsnr(pair.truth[:, valid], cube[:, valid]) > rsnr(pair.truth, pair.cubic()) + 8

    striped[:, np.arange(48) % 6 < 3] = np.nan  # too wide to fill, and too close to learn between
    with pytest.raises(climb_cli.ClimbError, match="whole HSI pixels"):
        climb_cli.fuse(bands_last(pair.hsi), bands_last(striped))
