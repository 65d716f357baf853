"""The HSI is the measurement, and the MSI is a guide."""

import effects
import numpy as np
import pytest
from scenes import NM, bands_last, box_response, grid, landscape, observe, read, rsnr
from scipy import ndimage

import climb_cli
from climb_cli import Settings

FIELD = np.s_[:, 24:52, 40:72]


def fuse(pair, **settings):
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), Settings(**settings))
    return result.cube.transpose(2, 0, 1).astype(float), result.report


def as_hsi(pair, cube):
    return pair.operators["p1"] @ cube @ pair.operators["p2"].T


@pytest.mark.parametrize(
    ("gain", "offset"), [(0, 6000), (0.35, 0), (np.linspace(1.6, 0.5, 6)[:, None, None], 0)]
)
def test_under_cloud_shadow_or_change_the_hsi_remains(pair, gain, offset):
    pair.msi[FIELD] = gain * pair.msi[FIELD] + offset
    cube, report = fuse(pair)
    assert rsnr(pair.truth[FIELD], cube[FIELD]) > rsnr(pair.truth[FIELD], pair.cubic()[FIELD])
    assert rsnr(pair.hsi[:, 6:13, 10:18], as_hsi(pair, cube)[:, 6:13, 10:18]) > 35  # its noise lies at 40
    assert [warning["doubt"] for warning in report["warnings"]] == [False]


def test_a_clouds_faint_rim_does_not_bias_the_blur():
    pair = observe(fwhm=1.0, snr=35)
    rows, columns = np.indices(pair.msi.shape[1:])
    cover = np.clip((20 - np.hypot(rows - 40, columns - 56)) / 8, 0, 1)
    pair.msi += cover * (6000 - pair.msi)
    blur = fuse(pair)[1]["estimated"]["blur"]
    for axis in ("rows", "columns"):
        assert blur[axis]["fwhm"] == pytest.approx(1.0, abs=0.012)
        assert blur[axis]["shape"] == pytest.approx(2.0, abs=0.05)  # a Gaussian


def test_following_the_msi_shows_its_day(pair):
    later = pair.truth.copy()
    later[FIELD] = pair.truth[:, 60:88, 4:36]
    pair.msi = observe(later).msi
    kept, followed = fuse(pair)[0], fuse(pair, follow="msi")[0]
    assert rsnr(later[FIELD], followed[FIELD]) > 25 > 15 > rsnr(later[FIELD], kept[FIELD])


@pytest.mark.parametrize("recipe", ["auto", "paper"])
def test_a_warp_is_measured_and_undone(recipe):
    pair, settings = observe(), {"recipe": recipe, "max_sweeps": 150 if recipe == "paper" else None}
    straight = rsnr(pair.truth, fuse(pair, **settings)[0], 6)
    field = effects.warp(pair) / pair.ratio
    cube, report = fuse(pair, **settings)
    true_rms = np.sqrt(field.var((1, 2)).sum())
    assert report["estimated"]["displacement"]["rms"] == pytest.approx(true_rms, rel=0.1)
    assert rsnr(pair.truth, cube, 6) > straight - 0.6


def test_no_register_leaves_a_warp(pair, clean):
    effects.warp(pair)
    cube, report = fuse(pair, register=False)
    assert report["estimated"]["displacement"] == {"rms": 0, "largest": 0}
    assert rsnr(pair.truth, cube, 6) < rsnr(pair.truth, clean, 6) - 5


def test_a_large_shift_that_is_corrected_is_no_doubt(climb, pair):
    report = climb.fuse(pair.write_hsi(transform=grid(4, 12, -8)), pair.write_msi(), "--strict")
    assert [(one["code"], one["doubt"]) for one in report["warnings"]] == [("large-shift", False)]


def test_junk_bands_stay_in_place_and_spoil_nothing(pair, clean, codes):
    junk = [21, 22, 23, 32, 33]
    pair.hsi[junk] = np.random.default_rng(0).uniform(0, 15000, pair.hsi[junk].shape)
    cube, report = fuse(pair)
    good = np.setdiff1d(np.arange(45), junk)
    assert report["estimated"]["junk_bands"] == [22, 23, 24, 33, 34]
    assert codes(report) == ["junk-bands"]
    assert np.isfinite(cube).all()
    assert rsnr(pair.truth[good], cube[good]) > rsnr(pair.truth[good], clean[good]) - 0.3


def test_a_bands_units_do_not_matter(pair, clean):
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, (45, 1, 1))
    pair.hsi = pair.hsi * units
    assert rsnr(clean, fuse(pair)[0] / units) > 55


def test_each_bands_noise_is_measured():
    pair = observe(landscape(192, 192), snr=300)
    sigmas = np.geomspace(10, 60, 45)
    pair.hsi += sigmas[:, None, None] * np.random.default_rng(0).standard_normal(pair.hsi.shape)
    pair.msi = observe(pair.truth).msi
    assert fuse(pair)[1]["estimated"]["noise"]["hsi"]["per_band"] == pytest.approx(sigmas, rel=0.4)


def dark_patches():
    """An RGB pair with ground that is nearly black beyond the visible, which RGB cannot tell."""
    dark = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((96, 96)), 4) > 0.03
    truth = landscape() * np.where(dark & (NM > 750)[:, None, None], 0.04, 1)
    return observe(truth, snr=60, response=box_response()[:3]), dark


def test_a_positive_band_stays_positive_without_clipping():
    pair, _ = dark_patches()
    cube = fuse(pair)[0]
    assert pair.hsi.min() > 0
    assert (cube <= 0).mean((1, 2)).max() < 0.001
    darkest = np.sort(cube[30], None)[:200]
    assert darkest[-1] > 1.3 * darkest[20]
    assert rsnr(pair.hsi, as_hsi(pair, cube)) > 30


def test_real_negative_values_survive():
    pair = observe(landscape() - 1200)
    negative = pair.truth < -100
    assert negative.mean() > 0.05
    assert fuse(pair)[0][negative].mean() == pytest.approx(pair.truth[negative].mean(), rel=0.05)


def test_a_warp_is_continuous_across_tiles(climb):
    pair = observe(landscape(192, 192))
    effects.warp(pair)
    climb.fuse(*pair.write())
    whole = read(like=pair.truth)
    climb.fuse(*pair.write(), "--tile-size", 64)
    assert rsnr(pair.truth, read(like=pair.truth), 8) > rsnr(pair.truth, whole, 8) - 0.1
