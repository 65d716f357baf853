"""At the MSI's scale, spectra stay near what the scene holds, and water is no worse than resampled."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import NM, bands_last, box_response, landscape, observe, rsnr
from scipy import ndimage

import climb_cli
from climb_cli.engine.sharpening.colour_noise import ColourNoise
from climb_cli.engine.sharpening.possible_spectra import SpectralCone

RED, INFRARED = (np.abs(NM - nm).argmin() for nm in (650, 830))
LEAF = np.interp(
    NM, (420, 555, 660, 750, 1300, 1450, 1650, 2400), (300, 620, 330, 3800, 3400, 1200, 2000, 500)
)
SOIL = np.interp(NM, (420, 555, 660, 1650, 2400), (450, 700, 800, 2400, 2000))
WATER = np.interp(NM, (420, 555, 750, 2400), (400, 600, 150, 60))
RGB = box_response()[:3]


def fuse(pair):
    return climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi)).cube.transpose(2, 0, 1).astype(float)


def field(seed, sigma, shape=(128, 128)):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), sigma)
    return values / values.std()


def woodland():
    """Leaves and soil in sun and shade, of which an RGB image shows only a part."""
    cover = 1 / (1 + np.exp(-2 * field(0, 4)))
    vigour = 1 + 0.2 * field(1, 4) * (NM > 700)[:, None, None]
    light = np.exp(0.3 * field(2, 4) + 0.15 * field(3, 1))
    return (LEAF[:, None, None] * vigour * cover + SOIL[:, None, None] * (1 - cover)) * light


def with_colour_noise(pair):
    """As compression leaves it: shared by neighbouring pixels, and with no change of brightness."""
    noise = np.multiply.outer([0.5, -1, 0.5], 40 * field(4, 0.8) + 8 * field(5, 5))
    return replace(pair, msi=pair.msi + noise)


def test_colour_noise_draws_no_red_edge_upside_down(monkeypatch):
    pair = with_colour_noise(observe(woodland(), ratio=8, snr=55, response=RGB))

    def outcome():
        cube = fuse(pair)
        return np.mean(cube[INFRARED] < 0.8 * cube[RED]), rsnr(pair.truth, cube)

    upside_down, score = outcome()
    monkeypatch.setattr(SpectralCone, "confined", lambda _, estimate, observed: estimate)
    without_cone = outcome()
    monkeypatch.setattr(ColourNoise, "removed", lambda _, msi: msi)
    without_both = outcome()
    assert upside_down < 0.002 and upside_down < without_cone[0] < without_both[0]
    assert score > without_cone[1] > without_both[1] + 0.5


def test_a_small_pure_object_keeps_its_colour(monkeypatch):
    truth = woodland()
    truth[:, 60:63, 60:63] = np.interp(NM, (420, 520, 600, 2400), (2500, 2000, 400, 900))[:, None, None]
    pair = observe(truth, snr=50, response=RGB)
    colour = RGB @ fuse(pair)[:, 61, 61]
    monkeypatch.setattr(SpectralCone, "confined", lambda _, estimate, observed: estimate)
    assert colour == pytest.approx(RGB @ fuse(pair)[:, 61, 61], rel=0.02)
    assert colour[0] > 2.5 * colour[2]  # no HSI pixel is even half as blue


def test_a_pixel_moves_no_further_than_its_reach():
    cone = SpectralCone(np.eye(2, dtype=np.float32), np.eye(2, dtype=np.float32), np.float32([3, 3]))
    spectra = np.float32([[-1e6, -1, 5], [-1e6, 2, 5]])
    moved, change = cone._move_inside(spectra, np.zeros((2, 1), np.float32), np.zeros(3, int))
    assert moved.tolist() == [0, 1] and np.abs(change).sum(0) == pytest.approx([3, 1.2])


@pytest.mark.parametrize("response", [RGB, RGB.mean(0, keepdims=True)], ids=["RGB", "pan"])
def test_open_water_is_no_worse_than_resampled(response):
    is_water = np.indices((128, 128))[1] + 6 * field(6, 8) < 60
    truth = np.where(is_water, WATER[:, None, None] * (1 + 0.05 * field(7, 3)), woodland())
    pair = observe(truth, snr=45, response=response)
    offshore = ndimage.distance_transform_edt(is_water) > 6
    ours, resampled = (rsnr(truth[:, offshore], cube[:, offshore]) for cube in (fuse(pair), pair.cubic()))
    assert ours > resampled - 0.5


def test_a_thousand_bands_are_fused_and_stay_positive():
    bands = np.linspace(0, len(NM) - 1, 1000)
    to_bands = np.maximum(1 - np.abs(bands[:, None] - np.arange(len(NM))), 0)
    coarse = observe(landscape(48, 48), response=RGB)
    pair = observe(np.tensordot(to_bands, coarse.truth, 1), response=np.eye(1000)[[25, 75, 125]])
    cube = fuse(pair)
    assert cube.min() > 0 and rsnr(pair.truth, cube) > rsnr(pair.truth, pair.cubic()) + 3


def test_a_rough_band_draws_no_peak_beyond_what_the_hsi_shows():
    """The band is noisy and blurred by haze. A dark canal is a third of an HSI pixel wide."""
    is_canal = np.abs(np.indices((128, 128)).sum(0) - 128) < 2
    truth = np.where(is_canal, WATER[:, None, None], woodland())
    truth[18] = truth[17]
    pair = observe(truth, ratio=8, snr=55, response=box_response()[:4])
    noise = 40 * np.random.default_rng(0).standard_normal(pair.hsi.shape[1:])
    pair.hsi[18] = ndimage.gaussian_filter(pair.hsi[18], 0.45) + noise
    cube = fuse(pair)
    assert (cube[18] - cube[17])[is_canal].mean() < (pair.hsi[18] - pair.hsi[17]).max()


@pytest.mark.parametrize("bands", [[9], slice(None)], ids=["one band", "all"])
def test_anomalies_about_zero_are_fused_as_well_as_the_values(bands):
    pair = observe(response=box_response()[:4])
    pair = replace(pair, truth=pair.truth[bands], hsi=pair.hsi[bands])
    mean = pair.hsi.mean((1, 2), keepdims=True)
    assert (
        rsnr(pair.truth, fuse(replace(pair, hsi=pair.hsi - mean)) + mean) > rsnr(pair.truth, fuse(pair)) - 1
    )
