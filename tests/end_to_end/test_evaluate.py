import numpy as np
import pytest
import rasterio
from scenes import NM, bands_last, grid, landscape, observe, write
from skimage.metrics import structural_similarity

import climb_cli


def scores(fused, reference, ratio=4):
    return climb_cli.evaluate(
        bands_last(np.array(fused, float)), bands_last(np.array(reference, float)), ratio=ratio
    )


def test_values_worked_out_by_hand():
    # Two bands of three pixels. The errors are (1, 0, 0) and (0, 0, -2).
    found = scores([[[2, 2, 3]], [[4, 0, 0]]], [[[1, 2, 3]], [[4, 0, 2]]], ratio=2)
    relative = np.sqrt(((1 / 3) / 2**2 + (4 / 3) / 2**2) / 2)
    assert found["rsnr"] == pytest.approx(10 * np.log10(34 / 5))
    assert found["rmse"] == pytest.approx(np.sqrt(5 / 6))
    assert found["psnr"] == pytest.approx(10 * np.log10(16 / (5 / 6)))
    assert (found["ergas"], found["ergas_paper"]) == pytest.approx((50 * relative, 2 * relative))
    assert found["cc"] == pytest.approx(np.sqrt(3) / 2)
    assert found["sam"] == pytest.approx((np.arctan(2 / 4) - np.arctan(1 / 4) + np.arctan(2 / 3)) / 3)
    assert found["per_band"]["rsnr"] == pytest.approx(10 * np.log10([14, 5]))


def test_ssim_matches_scikit_image_across_tiles():
    truth = landscape(150, 140)[:3]
    noisy = truth + np.random.default_rng(0).normal(0, 200, truth.shape)
    options = {
        "gaussian_weights": True,
        "sigma": 1.5,
        "use_sample_covariance": False,
        "data_range": truth.max(),
    }
    expected = [structural_similarity(a, b, **options) for a, b in zip(truth, noisy, strict=True)]
    assert scores(noisy, truth)["per_band"]["ssim"] == pytest.approx(expected, abs=1e-6)


def test_fault_20_ergas_of_a_uniform_tenth_is_2_5():
    assert scores(np.full((3, 16, 16), 110), np.full((3, 16, 16), 100))["ergas"] == pytest.approx(2.5)


def test_fault_21_zeros_and_nodata_give_finite_scores(climb):
    truth = landscape(32, 32).copy()
    truth[:, 10, 10], truth[7] = 0, 0
    fused = 1.1 * truth
    truth[:, :2], fused[:, :, :4] = -1, np.nan
    report = climb.json(
        "evaluate", write("a.tif", fused, grid()), write("b.tif", truth, grid(), nodata=-1), "--ratio", 4
    )
    assert (report["rsnr"], report["ergas"], report["sam"]) == pytest.approx((20, 2.5, 0), abs=0.2)
    assert np.isfinite([report[key] for key in ("ssim", "cc", "rmse", "psnr")]).all()
    assert (report["pixels"], report["sam_pixels"]) == (30 * 28, 30 * 28 - 1)
    assert "radians" in report["units"]["sam"]


def test_a_perfect_match_is_finite_and_the_table_has_units(climb):
    path = write("a.tif", landscape(32, 32), grid(), NM)
    result = climb("evaluate", path, path, "--per-band")
    assert "ERGAS takes 4" in result.stderr
    assert all(words in result.stdout for words in ("200.00  dB", "radians", "2400.0"))


def test_cubes_are_matched_by_their_georeferencing(climb, pair):
    part = write("part.tif", pair.truth[:, 5:50, 9:60], grid(1, 9, 5))
    report = climb.json("evaluate", part, pair.write_truth(), "--ratio", 4)
    assert (report["rmse"], report["pixels"]) == (0, 45 * 51)


def test_scale_tags_are_honoured(climb, pair):
    with rasterio.open(pair.write_truth(), "r+") as dataset:
        dataset.scales = [1e-4] * 45
    assert climb.json("evaluate", write("a.tif", pair.truth * 1e-4, grid()), "truth.tif")["rsnr"] > 100


def test_fuse_reports_the_scores_that_evaluate_gives(climb):
    pair = observe(ratio=3)
    report = climb.fuse(*pair.write(), "--reference", pair.write_truth(), "--dtype", "int16", "-o", "out.bsq")
    again = climb.json("evaluate", "out.hdr", "truth.tif")
    assert again["ratio"] == 3
    assert all(
        report["scores"][key] == pytest.approx(again[key])
        for key in ("rsnr", "ssim", "cc", "ergas", "rmse", "sam")
    )


def test_what_cannot_be_compared_is_refused(climb, pair):
    truth = pair.write_truth()
    climb.refuses(
        "evaluate", write("a.tif", pair.truth[:9], grid()), truth, "--ratio", 4, saying=["a.tif", "9 bands"]
    )
    climb.refuses("evaluate", write("a.tif", pair.truth, grid(), NM[::-1]), truth, saying="same order")
    climb.refuses("evaluate", write("a.tif", pair.truth, grid(1, 0.5)), truth, saying="same pixel grid")
    climb.refuses("evaluate", truth, saying="Give a reference", status=2)
