"""Corrections earn their place, priors yield, a minority is no anomaly, and odd values stay local."""

from functools import cache

import effects
import numpy as np
import pytest
from scenes import bands_last, blur, landscape, observe, read, rsnr

import climb_cli
from climb_cli.engine.calibration import corrections
from climb_cli.engine.effects.light import Light
from climb_cli.engine.effects.msi_gaps import learn_msi_gaps


def fuse(hsi, msi):
    result = climb_cli.fuse(bands_last(hsi), bands_last(msi))
    return result.cube.transpose(2, 0, 1), result.report["estimated"]


def kinds(estimated):
    return [correction["kind"] for correction in estimated["corrections"]]


@cache
def clean_cube():
    pair = observe()
    return fuse(pair.hsi, pair.msi)[0]


def test_the_report_gives_the_evidence_for_a_correction():
    pair = observe()
    effects.band_shift(pair)
    (correction,) = fuse(pair.hsi, pair.msi)[1]["corrections"]
    evidence = correction["evidence"]
    assert evidence["gain"] > max(0.5, 2 * evidence["standard_error"]) and evidence["standard_error"] > 0
    assert 0 < evidence["pixels"] <= pair.hsi[0].size / 3
    assert f"{evidence['gain']:+.1f} dB" in correction["summary"]


def test_a_correction_that_copies_the_hsi_into_the_msi_fails_on_held_out_pixels(monkeypatch):
    def copy_the_hsi(self, comparison, agreement):
        blurred = np.where(
            comparison.patch.comparable, agreement.predict(comparison.coarse), comparison.blurred
        )
        return comparison.with_msi(comparison.patch.msi.copy(), blurred)

    monkeypatch.setattr(Light, "on_pair", copy_the_hsi)
    pair = observe()
    assert not kinds(fuse(pair.hsi[[6]], pair.msi[:1])[1])


def test_a_repair_that_does_harm_is_undone(monkeypatch):
    class Scramble(corrections.Effect):
        def on_hsi(self, hsi):
            return hsi * (1 + 0.05 * (np.indices(hsi.shape).sum(0) % 2)).astype(np.float32)

    monkeypatch.setattr("climb_cli.engine.effects.chain.ORDER", (Scramble,))
    monkeypatch.setattr(corrections, "learn_stripes", lambda cubes: Scramble())
    pair = observe()
    assert np.allclose(fuse(pair.hsi, pair.msi)[0], clean_cube(), rtol=1e-3)


@pytest.mark.parametrize(("fwhm", "bands"), [(0.8, np.s_[:]), (1.5, np.s_[:]), (1.35, np.s_[30:31])])
def test_the_psf_is_what_the_data_say(fwhm, bands):
    pair = observe(fwhm=fwhm, snr=45)
    found = fuse(pair.hsi[bands], pair.msi)[1]["blur"]
    assert [found[axis]["fwhm"] for axis in ("rows", "columns")] == pytest.approx([fwhm, fwhm], rel=0.05)


@pytest.mark.parametrize("band", [2, 30])
def test_one_coarse_band_keeps_every_msi_band_and_gains(band):
    pair = observe()
    cube, estimated = fuse(pair.hsi[[band]], pair.msi)
    assert not kinds(estimated)
    assert rsnr(pair.truth[[band]], cube) > rsnr(pair.truth[[band]], pair.cubic()[[band]]) + 5


def test_an_island_is_fused_as_well_as_it_is_alone():
    island, place = landscape(48, 48), np.s_[:, 48:96, 48:96]
    truth = np.geomspace(300, 40, 45)[:, None, None] * np.ones((144, 144))
    truth[place] = island
    alone, at_sea = observe(island), observe(truth)
    cube, estimated = fuse(at_sea.hsi, at_sea.msi)
    assert not kinds(estimated)
    assert rsnr(island, cube[place]) > rsnr(island, fuse(alone.hsi, alone.msi)[0]) - 1


@pytest.mark.parametrize(
    "offsets",
    [np.linspace(-0.5, 0.5, 45)[:, None] * [1, 0.4], np.random.default_rng(0).normal(0, 0.25, (45, 2))],
    ids=["slide", "frame camera"],
)
def test_each_hsi_band_is_fused_from_its_own_place(offsets):
    pair = observe()
    noise = pair.hsi - pair.operators["p1"] @ pair.truth @ pair.operators["p2"].T
    bands = zip(pair.truth, offsets, strict=True)
    hsi = np.array([blur(96, 4, 1, down) @ band @ blur(96, 4, 1, across).T for band, (down, across) in bands])
    cube, estimated = fuse(hsi + noise, pair.msi)
    assert kinds(estimated) == ["spectrometer-offset"]
    assert rsnr(pair.truth, cube, 4) > rsnr(pair.truth, clean_cube(), 4) - 2


@pytest.mark.parametrize("value", [8e3, 3e4, -3e4, 1e7])
def test_a_hot_value_stays_in_its_own_place(value):
    pair, far = observe(), np.ones((96, 96), bool)
    far[32:68, 32:68] = False
    pair.hsi[20, 12, 12] = value
    cube, estimated = fuse(pair.hsi, pair.msi)
    assert not kinds(estimated)
    assert rsnr(pair.truth[20, far], cube[20, far]) > rsnr(pair.truth[20, far], clean_cube()[20, far]) - 1
    assert cube[20, 48:52, 48:52].mean() / value > 0.5


@pytest.mark.parametrize("image", ["hsi", "msi"])
def test_scattered_gaps_cost_only_what_they_hide(image):
    pair = observe()
    cube = getattr(pair, image)
    cube[..., np.random.default_rng(0).random(cube.shape[image == "msi" :]) < 0.15] = np.nan
    fused, estimated = fuse(pair.hsi, pair.msi)
    present = np.isfinite(fused)
    assert not kinds(estimated) and present.mean() == pytest.approx(0.85, abs=0.02)
    assert rsnr(pair.truth[present], fused[present]) > rsnr(pair.truth, clean_cube()) - 2.5


def test_strips_of_zeros_are_filled_unless_they_are_to_be_kept(climb):
    pair, strips = observe(), np.s_[:, 20:22, 10:-10]
    pair.msi[strips] = 0
    assert kinds(climb.fuse(*pair.write())["estimated"]) == ["zeros"]
    assert rsnr(pair.truth[strips], read()[strips]) > rsnr(pair.truth[strips], pair.cubic()[strips])
    assert "zeros" not in kinds(climb.fuse("hsi.tif", "msi.tif", "--keep-zeros")["estimated"])


def test_ground_that_is_really_black_is_not_filled():
    truth = landscape().copy()
    truth[:, 30:50, 30:50] = 0
    pair = observe(truth)
    pair.msi[:, 30:50, 30:50] = 0
    assert not kinds(fuse(pair.hsi, pair.msi)[1])


def test_only_narrow_holes_of_the_msi_are_filled():
    msi = observe().msi.astype(np.float32)
    gaps = learn_msi_gaps([msi])
    msi[:, 10:12, 5:50] = msi[:, 40:43, 40:43] = np.nan
    assert np.array_equal(np.argwhere(np.isnan(gaps.on_msi(msi)[0])), np.argwhere(np.ones((3, 3))) + 40)


@pytest.mark.parametrize(("hsi_unit", "msi_unit"), [(1e-22, 1e15), (1e15, 1e-22)])
def test_no_result_depends_on_the_units(hsi_unit, msi_unit):
    pair = observe()
    assert rsnr(clean_cube(), fuse(hsi_unit * pair.hsi, msi_unit * pair.msi)[0].astype(float) / hsi_unit) > 55


def test_blurrier_bands_do_not_pass_their_blur_on():
    pair = observe()
    pair.hsi[25:] = observe(fwhm=1.4).hsi[25:]
    cube, estimated = fuse(pair.hsi, pair.msi)
    (correction,) = estimated["corrections"]
    assert correction["summary"].startswith("bands 26-45 of the HSI had up to 1.4 times")
    assert rsnr(pair.truth, cube, 4) > rsnr(pair.truth, clean_cube(), 4) - 2
