"""Fusing loses nothing that resampling keeps, and invents nothing."""

from dataclasses import replace

import effects
import numpy as np
import pytest
from scenes import NM, bands_last, box_response, landscape, observe, read, rsnr
from scipy import ndimage

import climb_cli
from climb_cli import Settings, load_model
from climb_cli.engine.sharpening.rare_features import without_noise

ROWS, COLUMNS = np.indices((96, 96))


def fuse(pair, **settings):
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), Settings(**settings))
    return result.cube.transpose(2, 0, 1).astype(float)


def with_outcrop(pair, share=0.5):
    """An absorption at 1300 nm, which no MSI band sees. Also returns what it takes from the truth."""
    line = np.exp(-0.5 * ((NM - 1300) / 35) ** 2)[:, None, None]
    change = -share * pair.truth * line * (np.hypot(ROWS - 48, COLUMNS - 48) < 6)
    hsi = pair.hsi + pair.operators["p1"] @ change @ pair.operators["p2"].T
    return replace(pair, truth=pair.truth + change, hsi=hsi), change


def depth(difference, change):
    return np.nansum(difference * change) / (change**2).sum()


def test_white_noise_is_dropped_and_a_faint_feature_in_it_is_kept():
    noise = np.random.default_rng(0).standard_normal((60, 40, 40), np.float32)
    bands, rows, columns = np.indices(noise.shape)
    feature = 2.5 * np.exp(
        -0.5 * (((bands - 30) / 1.5) ** 2 + ((rows - 20) / 2) ** 2 + ((columns - 12) / 2) ** 2)
    )
    kept = without_noise(noise + feature.astype(np.float32), 1.0)
    assert depth(kept, feature) > 0.85
    assert (kept[:, :, 25:] ** 2).mean() < 0.005


def depth_over_cubic(pair, share, **settings):
    planted, change = with_outcrop(pair, share)
    by_cubic = depth(planted.cubic() - pair.cubic(), change)
    return depth(fuse(planted, **settings) - fuse(pair, **settings), change) / by_cubic


@pytest.mark.parametrize("tile_size", [None, 48], ids=["one tile", "on the corner of four"])
def test_a_rare_absorption_is_as_deep_as_by_resampling(pair, tile_size):
    assert depth_over_cubic(pair, 0.5, tile_size=tile_size) > 1


def test_a_faint_one_is_as_deep_too(pair):
    assert depth_over_cubic(pair, 0.03) > 0.97


def test_denoising_keeps_a_faint_one_on_average():
    """It is near the filters' threshold, where the noise decides how much of its flanks is kept."""
    depths = [depth_over_cubic(observe(landscape(seed=seed)), 0.12, denoise=True) for seed in range(4)]
    assert np.mean(depths) > 0.95 and min(depths) > 0.8


def weakest_variance(cube):
    return np.linalg.eigvalsh(np.cov(cube.reshape(len(cube), -1)))[0]


def test_every_direction_of_the_hsi_is_given_back_alike_in_every_tile(pair):
    """Or the covariance that a detector inverts would be singular."""
    cube, cubic = fuse(pair, tile_size=48), pair.cubic()
    for rows, columns in [(slice(0, 48), slice(0, 48)), (slice(48, 96), slice(0, 48)), (slice(24, 72),) * 2]:
        ours, resampled = (weakest_variance(image[:, rows, columns]) for image in (cube, cubic))
        assert 0.3 * resampled < ours < 1.2 * resampled
    denoised = fuse(pair, denoise=True)
    assert weakest_variance(denoised) < 0.05 * weakest_variance(cubic)
    assert rsnr(pair.truth, denoised) > rsnr(pair.truth, cube)


def test_a_junk_band_that_jumps_to_zero_moves_no_other(pair, clean):
    pair.hsi[22] = np.random.default_rng(3).normal(3000, 8000, pair.hsi.shape[1:]).clip(0, 15000)
    cube, others = fuse(pair), np.arange(len(NM)) != 22
    assert cube[22].min() >= 0
    assert rsnr(pair.truth[others], cube[others]) > rsnr(pair.truth[others], clean[others]) - 0.3


def test_it_survives_a_warp_and_a_hole_beside_it(pair):
    effects.warp(pair)
    planted, change = with_outcrop(pair)
    by_cubic = depth(planted.cubic() - pair.cubic(), change)
    pair.hsi[:, 15:18, 9:14] = planted.hsi[:, 15:18, 9:14] = np.nan
    assert depth(fuse(planted) - fuse(pair), change) > 0.9 * by_cubic


@pytest.mark.parametrize("options", [(), ("--denoise",), ("--resolution", 25)], ids=str)
def test_the_saved_model_rebuilds_the_cube(climb, options):
    """With a warp, a rare feature, and shadow so deep that values are bent to stay above black."""
    pair = observe(landscape() * np.where(np.hypot(ROWS - 20, COLUMNS - 70) < 9, 0.01, 1), snr=60)
    effects.warp(pair)
    planted, _ = with_outcrop(pair)
    report = climb.fuse(*planted.write(), "--save-model", "model.npz", *options)
    model = load_model("model.npz")
    assert model.materials == len(report["model"]["term_ranks"]) < len(model.tiles[0].terms)
    assert np.allclose(model.cube().transpose(2, 0, 1), read(), atol=0.05, equal_nan=True)


def test_the_saved_residual_stays_at_the_scale_of_the_hsi(pair):
    terms = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi)).model.tiles[0].terms
    assert [term.D.shape for term in terms if term.D.shape[2] == len(NM)] == [(24, 24, len(NM))]


def test_the_papers_recipe_is_its_model_alone(climb, pair):
    planted, _ = with_outcrop(pair)
    climb.fuse(*planted.write(), "--save-model", "model.npz", "--recipe", "paper", "--max-sweeps", 3)
    model = load_model("model.npz")
    assert model.materials == len(model.tiles[0].terms)


def test_repeated_pixels_do_not_ring_under_an_rgb_image_of_another_day():
    pair = observe(response=box_response()[:3])
    effects.projected(pair)
    other_day = ndimage.gaussian_filter(np.random.default_rng(4).standard_normal(pair.msi.shape), (0, 2, 2))
    pair.msi = pair.msi * (1 + 0.04 * other_day / other_day.std())
    high, low = (
        f(pair.hsi, (1, 5, 5)).repeat(4, 1).repeat(4, 2)
        for f in (ndimage.maximum_filter, ndimage.minimum_filter)
    )

    def overshoot(cube):
        """Beyond the range of the HSI nearby, in each band's deviations."""
        mean = ndimage.uniform_filter(cube, (1, 4, 4))
        return np.maximum(mean - high, low - mean)[:, 4:-4, 4:-4].max((1, 2)) / pair.hsi.std((1, 2))

    assert np.median(overshoot(fuse(pair))) < np.median(overshoot(pair.truth))


def test_deep_shadow_stays_positive_and_as_dark_as_it_is():
    distance = np.hypot(ROWS - 48, COLUMNS - 48)
    pair = observe(landscape() * np.where(distance < 20, 0.03, 1), snr=35)
    pair.hsi = np.rint(observe(pair.truth, snr=60).hsi)
    cube, shadow = fuse(pair), distance < 13
    assert pair.hsi.min() >= 1 and cube.min() >= 0.5
    assert cube[:, shadow].mean(1) == pytest.approx(pair.truth[:, shadow].mean(1), rel=0.1)


def test_an_hsi_of_four_bands_is_given_back():
    """Its weakest component is ground, and must not pass for noise."""
    broad = landscape()[:44].reshape(4, 11, 96, 96).mean(1)
    pair = observe(broad, snr=60, response=np.array([[1, 0, 0, 0], [0.5, 0.5, 0, 0]]))
    cube = fuse(pair)
    assert rsnr(pair.hsi, pair.operators["p1"] @ cube @ pair.operators["p2"].T) > 41
    assert rsnr(pair.truth, cube) > rsnr(pair.truth, pair.cubic()) + 3


def test_the_msi_may_have_more_bands_than_such_an_hsi():
    pair = observe()
    pair.hsi, truth = pair.hsi[[1, 3, 5, 9]], pair.truth[[1, 3, 5, 9]]
    assert rsnr(truth, fuse(pair)) > rsnr(truth, pair.cubic()) + 6
