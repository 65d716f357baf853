"""The verdict on spoiled results, and on cubes from other tools."""

import numpy as np
import pytest
import rasterio
from scenes import NM, box_response, grid, landscape, observe, read, rsnr, write
from scipy import ndimage

INPUTS = ("--hsi", "hsi.tif", "--msi", "msi.tif")
NOISE = np.random.default_rng(0).standard_normal


def holds(verdict, truth, cube):
    return verdict["rsnr_low"] - 0.5 < rsnr(truth, cube) < verdict["rsnr_high"] + 0.5


def cubic(pair):
    return ndimage.zoom(pair.hsi, (1, 4, 4), grid_mode=True, mode="reflect")


@pytest.mark.parametrize("options", [("--ranks", "2,5,5,2"), ("--recipe", "paper", "--max-sweeps", "2")])
def test_an_option_that_spoils_the_cube_shows_in_the_verdict_and_the_map(climb, pair, options):
    verdict = climb.fuse(*pair.write(), *options, "--quality-map", "quality.tif")["verdict"]
    assert holds(verdict, pair.truth, read()) and verdict["loss_to_default"] > 6
    mapped = read("quality.tif", like=np.zeros((2, 96, 96)))[0]
    assert np.mean(mapped**2) == pytest.approx(np.mean((read() - pair.truth) ** 2), rel=0.3)


def test_filled_ground_counts_as_resampled(climb, pair):
    pair.msi[:, :, :48] = np.nan
    verdict = climb.fuse(*pair.write(), "--fill")["verdict"]
    assert holds(verdict, pair.truth, read()) and verdict["gain_over_resampling"] < 4


def test_evaluate_judges_our_own_cube_as_fuse_did_and_trusts_the_truth(climb, pair):
    own = climb.fuse(*pair.write())["verdict"]
    again = climb.json("evaluate", "fused.tif", *INPUTS, "--strict")["verdict"]
    assert again["grade"] == own["grade"]
    for key in ("rsnr_low", "rsnr_high", "gain_over_resampling"):
        assert again[key] == pytest.approx(own[key], abs=0.1)
    assert climb("evaluate", pair.write_truth(), *INPUTS, "--strict").stdout.startswith("Good result")


SPOILED = {
    "resampled": cubic,
    "blurred": lambda pair: ndimage.gaussian_filter(pair.truth, (0, 3, 3)),
    "too sharp": lambda pair: 2 * pair.truth - cubic(pair),
    "noise": lambda pair: pair.truth.mean() * (1 + 0.3 * NOISE(pair.truth.shape)),
    # Neither input can see this: it lies between the MSI's bands, and averages out in an HSI pixel.
    "invented": lambda pair: (
        pair.truth + 900 * ~box_response().any(0)[:, None, None] * (-1) ** np.indices((96, 96)).sum(0)
    ),
}


@pytest.mark.parametrize("name", SPOILED)
def test_a_bad_cube_from_another_tool_is_told_as_such(climb, pair, codes, name):
    pair.write()
    cube = SPOILED[name](pair)
    report = climb.json("evaluate", write("x.tif", cube, grid()), *INPUTS)
    assert holds(report["verdict"], pair.truth, cube)
    assert (codes(report), report["verdict"]["grade"]) == (["poor-fit"], "poor")


def test_strict_fails_a_bad_cube_and_says_what_to_do(climb, pair):
    pair.write()
    result = climb("evaluate", write("x.tif", cubic(pair), grid()), *INPUTS, "--strict", status=1)
    assert "in doubt (poor-fit)" in result.stderr and "fuse them with climb fuse" in result.stdout


def test_no_gain_is_claimed_beside_a_warning_of_none_and_a_long_gap_is_named(climb, pair):
    files = pair.write_hsi(), pair.write_msi(1000 + 100 * NOISE(pair.msi.shape))
    for path, day in zip(files, ("2024-01-10", "2024-07-08"), strict=True):
        with rasterio.open(path, "r+") as file:
            file.update_tags(ns="IMAGERY", ACQUISITIONDATETIME=f"{day} 10:00:00")
    result = climb("fuse", *files, "--no-register")
    assert "no better than resampling" in result.stderr and "no better than resampling" in result.stdout
    assert "180 days apart, which is the likely cause" in result.stdout


def test_the_promise_counts_junk_bands_and_the_grade_does_not(climb, pair):
    pair.hsi[20:22] = 3000 * NOISE(pair.hsi[20:22].shape)
    verdict = climb.fuse(*pair.write())["verdict"]
    assert (
        verdict["rsnr_low"]
        < rsnr(pair.truth, read())
        < verdict["rsnr_high"]
        < verdict["rsnr_low_without_junk"]
    )
    assert verdict["grade"] == "good"


def test_the_suns_curve_has_no_say_in_the_grade(climb):
    pair = observe(response=box_response()[:3])
    plain = climb.fuse(*pair.write())["verdict"]
    sun = np.geomspace(1, 0.01, len(NM))[:, None, None]
    verdict = climb.fuse(pair.write_hsi(pair.hsi * sun), "msi.tif")["verdict"]
    assert verdict["gain_over_resampling"] == pytest.approx(plain["gain_over_resampling"], abs=0.2)
    assert holds(verdict, pair.truth * sun, read())


def test_bands_that_are_mostly_noise_have_no_say_in_the_gain_or_the_map(climb, pair):
    clear = climb.fuse(*pair.write(), "--quality-map", "clear.tif")["verdict"]
    pair.hsi[20:24] += 300 * NOISE(pair.hsi[20:24].shape)
    verdict = climb.fuse(*pair.write(), "--quality-map", "noisy.tif")["verdict"]
    assert verdict["gain_over_resampling"] == pytest.approx(clear["gain_over_resampling"], abs=0.5)
    assert read("noisy.tif")[0].mean() == pytest.approx(read("clear.tif")[0].mean(), rel=0.15)
    assert not any(start <= NM[21] <= end for start, end in verdict["well_supported"])


def test_support_is_claimed_only_for_bands_that_are_there(climb, pair):
    verdict = climb.fuse(*pair.write(), "--hsi-bands", "1-15,30-45")["verdict"]
    assert verdict["well_supported"] == [[NM[0], NM[14]], [NM[29], NM[44]]]


def test_tiles_leave_no_seam_in_the_map_and_no_mark_on_the_verdict(climb):
    truth = landscape().copy()
    truth[NM > 1500] += 0.4 * landscape(seed=3)[NM > 1500]
    files, like = observe(truth, response=box_response()[:4]).write(), np.zeros((2, 96, 96))
    whole = climb.fuse(*files, "--quality-map", "whole.tif")["verdict"]
    tiled = climb.fuse(*files, "--quality-map", "tiled.tif", "--tile-size", 48)["verdict"]
    assert tiled["rsnr_low"] == pytest.approx(whole["rsnr_low"], abs=0.05)
    assert read("tiled.tif", like=like)[0] == pytest.approx(read("whole.tif", like=like)[0], rel=0.03)


def test_following_a_cloud_lowers_the_promise_but_casts_no_doubt(climb, pair):
    pair.msi[:, 8:20, 8:20] = 6000
    verdict = climb.fuse(*pair.write(), "--follow", "msi", "--strict")["verdict"]
    assert verdict["rsnr_low"] < rsnr(pair.truth, read()) + 1.5


def test_a_shift_that_is_left_in_lowers_the_promise(climb):
    pair = observe(shift=(0.7, 0.5))
    verdict = climb.fuse(*pair.write(), "--no-register")["verdict"]
    assert verdict["rsnr_low"] < rsnr(pair.truth, read())
