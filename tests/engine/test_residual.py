"""Fusing loses nothing that resampling keeps, and invents nothing."""

from dataclasses import replace

import effects
import numpy as np
import pytest
from scenes import NM, bands_last, box_response, landscape, observe, read, rsnr
from scipy import ndimage

import climb_cli
from climb_cli import Settings, load_model
from climb_cli.engine.sharpening.residual import without_noise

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


@pytest.mark.parametrize(
    ("share", "tile_size", "over_cubic"),
    [(0.5, None, 1.0), (0.5, 48, 1.0), (0.12, None, 0.9)],
    ids=["one tile", "on the corner of four", "faint"],
)
def test_a_rare_absorption_is_as_deep_as_by_resampling(pair, share, tile_size, over_cubic):
    planted, change = with_outcrop(pair, share)
    by_cubic = depth(planted.cubic() - pair.cubic(), change)
    assert (
        depth(fuse(planted, tile_size=tile_size) - fuse(pair, tile_size=tile_size), change)
        > over_cubic * by_cubic
    )


def test_it_survives_a_warp_and_a_hole_beside_it(pair):
    effects.warp(pair)
    planted, change = with_outcrop(pair)
    by_cubic = depth(planted.cubic() - pair.cubic(), change)
    pair.hsi[:, 15:18, 9:14] = planted.hsi[:, 15:18, 9:14] = np.nan
    assert depth(fuse(planted) - fuse(pair), change) > 0.9 * by_cubic


def test_the_saved_model_holds_the_residual(climb, pair):
    planted, _ = with_outcrop(pair)
    report = climb.fuse(*planted.write(), "--save-model", "model.npz")
    model = load_model("model.npz")
    assert model.materials == len(report["model"]["term_ranks"]) == len(model.tiles[0].terms) - 1
    assert np.allclose(model.cube().transpose(2, 0, 1), read(), atol=0.05)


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
    assert rsnr(pair.hsi, pair.operators["p1"] @ cube @ pair.operators["p2"].T) > 42
    assert rsnr(pair.truth, cube) > rsnr(pair.truth, pair.cubic()) + 3


def test_the_msi_may_have_more_bands_than_such_an_hsi():
    pair = observe()
    pair.hsi, truth = pair.hsi[[1, 3, 5, 9]], pair.truth[[1, 3, 5, 9]]
    assert rsnr(truth, fuse(pair)) > rsnr(truth, pair.cubic()) + 6
