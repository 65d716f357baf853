"""MSI bands with larger pixels than the rest: in files of their own, or upsampled into one stack."""

import pickle
import threading
from functools import cache

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.warp import Resampling, reproject
from scenes import CRS, bands_last, box_response, grid, landscape, observe, read, rsnr, write
from scipy import ndimage

import climb_cli
from climb_cli.engine.resampled.band_sharpening import BandSharpener
from climb_cli.engine.resampled.upsampling import find_upsampling, find_warped_bands
from climb_cli.pipeline.fusion import tiles

PAIR = observe(landscape(144, 144), ratio=3)
FINE, COARSER = PAIR.msi[:4], PAIR.msi[4:].reshape(2, 72, 2, 72, 2).mean((2, 4))
NOISE = np.random.default_rng(0).standard_normal((1, 144, 144))


@cache
def fine_only():
    cube = climb_cli.fuse(bands_last(PAIR.hsi), bands_last(FINE)).cube
    return rsnr(PAIR.truth, cube.transpose(2, 0, 1))


def upsampled(cube, factor, method):
    with rasterio.open(write("coarser.tif", cube, grid(factor))) as file:
        shape = (file.height * factor, file.width * factor)
        return file.read(out_shape=shape, resampling=Resampling[method])


def warped(cube, factor, method):
    """The cube as a sensor would see it on a turned grid of larger pixels, warped back by GDAL."""
    turned = grid(factor, -12, -24) * Affine.rotation(4)
    large, back = np.zeros((len(cube), 200 // factor, 200 // factor)), np.zeros(cube.shape)
    wide = np.pad(cube, ((0, 0), (60, 60), (60, 60)), "reflect")
    options = {"src_crs": CRS, "dst_crs": CRS, "src_transform": grid(1, -60, -60), "dst_transform": turned}
    reproject(wide, large, resampling=Resampling.average, **options)
    options |= {"src_transform": turned, "dst_transform": grid()}
    return reproject(large, back, resampling=Resampling[method], **options)[0]


def test_band_files_at_two_resolutions_keep_their_order_and_add_to_the_finest(climb):
    cubes = [COARSER[1], FINE[0], FINE[1], COARSER[0], FINE[2], FINE[3]]
    files = [write(f"B{i}.tif", cube[None], grid(144 // len(cube))) for i, cube in enumerate(cubes)]
    report = climb.fuse(PAIR.write_hsi(), *files)
    assert rsnr(PAIR.truth, read()) > fine_only() + 2
    peaks = np.argmax(report["estimated"]["response"]["matrix"], 1)
    assert list(np.argsort(peaks)) == [1, 2, 4, 5, 3, 0]


def test_they_are_sharpened_by_the_workers_in_jobs_that_a_cluster_could_take(climb, monkeypatch):
    files = PAIR.write_hsi(), PAIR.write_msi(FINE), write("coarser.tif", COARSER, grid(2))
    climb.fuse(*files, "--tile-size", 72)
    expected, sharpened_by, run_jobs, sharpen = read(), [], tiles.run_jobs, BandSharpener.__call__

    def noted(*args):
        sharpened_by.append(threading.current_thread())
        return sharpen(*args)

    def run_copies(jobs, *args):
        monkeypatch.setattr(BandSharpener, "__call__", noted)
        return run_jobs((pickle.loads(pickle.dumps(job)) for job in jobs), *args)

    monkeypatch.setattr(tiles, "run_jobs", run_copies)
    climb.fuse(*files, "--tile-size", 72)
    assert len(sharpened_by) == 4 and threading.current_thread() not in sharpened_by
    assert np.allclose(read(), expected, atol=0.05)


def test_sharpened_bands_do_not_pass_for_free_of_noise(climb):
    response = box_response(edges=[(nm, nm + 90) for nm in range(900, 2300, 250)])
    many = observe(PAIR.truth, 3, snr=34, response=response).msi  # 40 dB once it is averaged
    coarser = write("coarser.tif", many.reshape(6, 72, 2, 72, 2).mean((2, 4)), grid(2))
    report = climb.fuse(PAIR.write_hsi(), PAIR.write_msi(FINE), coarser)
    assert report["estimated"]["noise"]["msi"]["snr"] == pytest.approx(40, abs=6)


@pytest.mark.parametrize(("method", "gain"), [("nearest", 2), ("bilinear", 1), ("cubic", 1)])
def test_upsampled_bands_in_a_stack_do_not_blur_the_result(climb, codes, method, gain):
    stack = np.concatenate([upsampled(COARSER, 2, method), FINE])[:, 1:]  # off the large pixels' grid
    report = climb.fuse(PAIR.write_hsi(), PAIR.write_msi(stack, transform=grid(down=1)))
    assert rsnr(PAIR.truth, read(like=PAIR.truth), 1) > fine_only() + gain
    assert codes(report) == ["upsampled-bands"]
    assert "bands 1, 2 " in report["warnings"][0]["message"]


@pytest.mark.parametrize(
    ("factor", "method"), [(2, "nearest"), (3, "nearest"), (6, "nearest"), (2, "bilinear"), (2, "cubic")]
)
def test_the_large_pixels_are_found(factor, method):
    band = upsampled(FINE[:1, :40, :40], factor, method)[0, 1:]
    band[20:30] = np.nan
    assert find_upsampling([band]) == (factor, factor - 1, 0, False)


@pytest.mark.parametrize("method", ["nearest", "bilinear", "cubic"])
def test_bands_that_were_warped_into_a_stack_do_not_blur_the_result(climb, method):
    at_20_m, at_60_m = warped(PAIR.msi[4:], 2, method), warped(PAIR.truth[[0, 12]], 6, method)
    report = climb.fuse(PAIR.write_hsi(), PAIR.write_msi(np.concatenate([FINE, at_20_m, at_60_m])))
    assert rsnr(PAIR.truth, read()) > fine_only()
    first, second = (warning["message"] for warning in report["warnings"])
    assert "bands 5, 6 " in first and "about 2 times" in first
    assert "bands 7, 8 " in second and "about 6 times" in second


@pytest.mark.parametrize(
    "change",
    [
        lambda msi: msi,
        lambda msi: np.rint(msi / 100),
        lambda msi: np.minimum(msi, np.quantile(msi[:3], 0.5)),
        lambda msi: ndimage.gaussian_filter(msi, (0, 1, 1)),
        lambda msi: np.concatenate([ndimage.gaussian_filter(msi, (0, 1, 1)), NOISE]),
        lambda msi: msi.repeat(2, 1).repeat(2, 2),
        lambda msi: ndimage.zoom(msi, (1, 1.7, 1.7), order=0),
        lambda msi: np.where(NOISE > 1, np.nan, msi),
        lambda msi: msi[:, :5, :1],
    ],
    ids=["plain", "quantised", "saturated", "soft", "noise band", "doubled", "zoomed", "holes", "tiny"],
)
def test_bands_that_are_alike_are_not_taken_for_warped(change):
    assert find_warped_bands([change(PAIR.msi).astype(np.float32)]) == {}


def test_bands_as_they_were_measured_are_left_alone():
    striped = FINE[0] + 300 * (np.arange(144) % 2)
    for band in (*PAIR.msi, *PAIR.truth[::9], striped, FINE[0, :24, :24], np.ones((50, 50))):
        assert find_upsampling([band]) is None


def test_gaps_and_a_blank_file_among_coarser_bands(climb, codes):
    holed = COARSER.copy()
    holed[1, 10:20, 30:40] = np.nan
    files = [
        write("fine.tif", FINE, grid()),
        write("blank.tif", np.full((1, 72, 60), np.nan), grid(2)),
        write("holed.tif", holed[:, :, :60], grid(2)),
    ]
    assert "blank-bands" in codes(climb.fuse(PAIR.write_hsi(), *files))
    missing = np.zeros((144, 144), bool)
    missing[20:40, 60:80] = missing[:, 120:] = True
    cube = read(like=PAIR.truth)
    assert rsnr(PAIR.truth, cube) > fine_only()
    assert rsnr(PAIR.truth[:, ~missing], cube[:, ~missing]) > fine_only() + 2


def test_tiles_lose_nothing(climb):
    files = PAIR.write_hsi(), write("fine.tif", FINE, grid()), write("coarser.tif", COARSER, grid(2))
    climb.fuse(*files)
    whole = rsnr(PAIR.truth, read())
    climb.fuse(*files, "--tile-size", 48)
    assert rsnr(PAIR.truth, read()) > whole - 0.1


def test_too_few_pixels_to_learn_from_are_interpolated(climb):
    fine, coarser = write("fine.tif", FINE[:, :18, :18], grid()), write("c.tif", COARSER[:, :9, :9], grid(2))
    climb.fuse(PAIR.write_hsi(), fine, coarser)
    assert rsnr(PAIR.truth[:, :18, :18], read()) > 18


def test_close_stripes_are_refused_in_plain_words(climb):
    striped = FINE.copy()
    striped[:, np.arange(FINE.shape[1]) % 6 < 3] = np.nan  # narrower ones would be filled
    climb.refuses("fuse", PAIR.write_hsi(), write("fine.tif", striped, grid()), saying="whole HSI pixels")
