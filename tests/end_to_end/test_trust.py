from pathlib import Path

import numpy as np
import pytest
from scenes import NM, box_response, grid, landscape, observe, read, rsnr, write
from scipy import ndimage, stats

INPUTS = ("--hsi", "hsi.tif", "--msi", "msi.tif")


def visible_only():
    """The MSI has four bands, and the SWIR has a texture of its own."""
    truth = landscape().copy()
    truth[NM > 1500] += 0.5 * landscape(seed=3)[NM > 1500] * np.linspace(0.2, 1, 20)[:, None, None]
    return observe(truth, response=box_response()[:4])


def test_any_tools_output_is_held_against_its_inputs(climb, pair):
    own = climb.fuse(*pair.write())["consistency"]
    again = climb.json("evaluate", "fused.tif", *INPUTS)["consistency"]
    assert [again[key]["rsnr"] for key in ("hsi", "msi")] == pytest.approx(
        [own[key]["rsnr"] for key in ("hsi", "msi")], abs=0.05
    )

    true = climb.json("evaluate", pair.write_truth(), *INPUTS)["consistency"]
    assert [true[key]["rsnr"] for key in ("hsi", "msi")] == pytest.approx([40, 40], abs=0.6)
    blurry = climb.json(
        "evaluate", write("x.tif", ndimage.gaussian_filter(pair.truth, (0, 2, 2)), grid()), *INPUTS
    )
    assert blurry["consistency"]["msi"]["rsnr"] < 20
    wrong = pair.truth.copy()
    wrong[20] *= 1.1
    per_band = climb.json("evaluate", write("x.tif", wrong, grid()), *INPUTS)["consistency"]["hsi"][
        "per_band"
    ]["rsnr"]
    assert per_band[20] == pytest.approx(20, abs=0.3)
    assert min(per_band[:20] + per_band[21:]) > 34
    assert "RSNR dB to MSI" in climb("evaluate", "x.tif", "truth.tif", *INPUTS, "--per-band").stdout


def test_the_predictable_share_ranks_the_bands(climb):
    pair = visible_only()
    share = np.array(climb.fuse(*pair.write())["predictable_detail"]["per_band"])
    detail = pair.truth - ndimage.gaussian_filter(pair.truth, (0, 2, 2))
    error = ((read() - pair.truth) ** 2).sum((1, 2)) / (detail**2).sum((1, 2))
    assert share[NM < 900].min() > 0.95 > 0.8 > share[NM > 2150].max()
    assert stats.spearmanr(share, error).statistic < -0.8


def test_the_verdict_names_what_the_msi_supports(climb):
    pair = visible_only()
    pair.truth[NM > 2150] = landscape(seed=4)[NM > 2150]
    pair.hsi = observe(pair.truth).hsi
    verdict = climb.fuse(*pair.write())["verdict"]
    assert verdict["range_unit"] == "nm"
    assert verdict["well_supported"][0][0] == NM[0] and 900 < verdict["well_supported"][0][1] < 2150
    assert verdict["poorly_supported"] == [pytest.approx([NM[NM > 2150][0], NM[-1]])]
    assert verdict["rsnr_low"] < rsnr(pair.truth, read()) < verdict["rsnr_high"]


def test_validation_beats_cubic_and_is_skipped_when_too_small(climb, codes):
    validation = climb.fuse(*observe(landscape(192, 192)).write(), "--validate")["validation"]
    assert (validation["ratio"], validation["rows"]) == (4, 48)
    assert validation["fused"]["rsnr"] > validation["cubic"]["rsnr"] + 10
    report = climb.fuse(*observe(landscape(40, 40)).write(), "--validate")
    assert (report["validation"], codes(report)) == (None, ["no-validation"])


def test_the_quality_map_follows_the_error_and_flags_a_cloud(climb):
    truth = landscape().copy()
    truth[NM > 1500, 48:] += 0.4 * landscape(seed=3)[NM > 1500, 48:]
    pair = observe(truth, response=box_response()[:4])
    pair.msi[:, 8:24, 8:24] = 6000
    climb.fuse(*pair.write(), "--quality-map", "quality.tif")
    expected, flagged = read("quality.tif", like=np.zeros((2, 96, 96)))
    error = np.sqrt(((read() - truth) ** 2).mean(0))
    assert flagged[8:24, 8:24].all() and flagged[32:].mean() < 0.02
    assert expected[8:24, 8:24].mean() > expected[56:].mean() > 1.15 * expected[:40, 40:].mean()
    for part in (np.s_[8:24, 8:24], np.s_[56:], np.s_[:40, 40:]):
        assert 1 / 2 < expected[part].mean() / error[part].mean() < 2


def test_much_disagreement_and_strict(climb, pair, codes):
    climb("fuse", *pair.write(), "--strict")
    pair.msi[:, :46, :46] = 6000
    report = climb.fuse(*pair.write())
    assert (codes(report), report["verdict"]["grade"]) == (["disagreement"], "poor")
    result = climb("fuse", *pair.write(), "--strict", "-o", "x.tif", status=1)
    assert "warning: " in result.stderr and "in doubt (disagreement)" in result.stderr
    assert Path("x.report.json").exists()


def test_an_msi_that_adds_nothing_is_flagged(climb, pair, codes):
    noise = np.random.default_rng(0).normal(1000, 100, pair.msi.shape)
    assert "no-gain" in codes(climb.fuse(pair.write_hsi(), pair.write_msi(noise), "--no-register"))
