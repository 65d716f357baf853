"""What the default recipe estimates, and how good its cube is, through the array API."""

import warnings

import numpy as np
import pytest
from scenes import bands_last, box_response, landscape, observe, rsnr

import climb_cli
from climb_cli import ClimbError, Settings
from climb_cli.engine.clustering import learn_classes
from climb_cli.pipeline.inputs.pair import align
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.raster.source import InMemory


def fuse(pair, settings=None, **operators):
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), settings, **operators)
    return result.cube.transpose(2, 0, 1), result.report


def test_it_beats_resampling_and_a_linear_map(pair, clean):
    assert rsnr(pair.truth, clean) > rsnr(pair.truth, pair.cubic()) + 15
    assert rsnr(pair.truth, clean) > pair.baseline() + 2


def test_blur_shift_response_and_noise_are_found():
    pair = observe(fwhm=1.4, shift=(0.3, -0.2), snr=35)
    cube, report = fuse(pair)
    found = report["estimated"]
    assert [found["blur"][axis]["fwhm"] for axis in ("rows", "columns")] == pytest.approx(
        [1.4, 1.4], abs=0.05
    )
    assert list(found["shift"].values()) == pytest.approx([0.3, -0.2], abs=0.02)
    assert found["noise"]["hsi"]["snr"] == pytest.approx(35, abs=1)
    assert found["noise"]["msi"]["snr"] == pytest.approx(35, abs=1.5)
    seen = (
        np.tensordot(found["response"]["matrix"], pair.truth, 1)
        * np.array(found["response"]["gain"])[:, None, None]
    )
    assert (
        rsnr(
            np.tensordot(pair.operators["pm"], pair.truth, 1),
            seen + np.array(found["response"]["offset"])[:, None, None],
        )
        > 40
    )
    assert rsnr(pair.truth, cube) > rsnr(pair.truth, fuse(pair, **pair.operators)[0]) - 0.2


@pytest.mark.parametrize(
    ("unit", "gain", "offset"), [(1e-4, 1, 0), (1e9, 1e-6, 0), (1, np.arange(1, 7)[:, None, None], 1000)]
)
def test_units_gain_and_offset_do_not_matter(pair, clean, unit, gain, offset):
    pair.hsi, pair.msi = pair.hsi * unit, pair.msi * gain + offset
    assert rsnr(clean, fuse(pair)[0] / unit) > 55


def test_rounding_does_not_change_the_classes():
    points = np.random.default_rng(0).random((4, 5000))
    nudged = points + 1e-6 * np.random.default_rng(1).standard_normal(points.shape)
    for seed in range(40):
        centres, again = (learn_classes(features, 24, seed).centres for features in (points, nudged))
        assert np.abs(centres - again).max() < 0.05


def test_more_classes_than_colours_neither_warn_nor_touch_the_warning_filters(monkeypatch):
    """Those are shared by all threads of the caller's process."""
    monkeypatch.setattr(warnings, "catch_warnings", pytest.fail)
    monkeypatch.setattr(warnings, "warn", pytest.fail)
    assert np.isfinite(learn_classes(np.float32([[0, 0, 1]]), 24, 0).centres).all()
    monkeypatch.undo()


def test_the_same_seed_gives_the_same_cube(pair, clean):
    assert np.array_equal(fuse(pair)[0], clean)
    assert not np.array_equal(fuse(pair, Settings(seed=1))[0], clean)


@pytest.mark.parametrize("sweeps", [None, 3])
def test_the_cube_is_the_models(pair, sweeps):
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), Settings(max_sweeps=sweeps))
    (tile,) = result.model.tiles
    cube = sum(np.einsum("lmn,il,jm,kn->ijk", t.D, t.A, t.B, t.C, optimize=True) for t in tile.terms)
    assert np.allclose(cube, result.cube, atol=0.05)
    model = result.report["model"]
    assert model["term_ranks"] == [list(term.D.shape) for term in tile.terms[: result.model.materials]]
    assert len(model["objective"]) == model["sweeps"] + 1 == (sweeps or 0) + 1
    assert model["objective"] == sorted(set(model["objective"]), reverse=True)


@pytest.mark.parametrize(
    "option", [{"method": "bclimb"}, {"smoothness": 1e-3}, {"core_penalty": 0.1}, {"selection": "held-out"}]
)
def test_an_option_of_the_solver_is_obeyed_in_a_scene_of_many_tiles(option):
    pair = observe(landscape(400, 32))
    cube, report = fuse(pair, Settings(**option))
    assert report["tiles"]["count"] > 1 and report["model"]["sweeps"] > 0
    assert not np.allclose(cube, fuse(pair)[0], atol=0.5)


@pytest.mark.parametrize("image", ["hsi", "msi"])
def test_a_cloud_harms_only_its_own_area(pair, clean, image):
    cloudy = pair.truth.copy()
    cloudy[:, 20:40, 60:80] = 6000
    cloud = getattr(observe(cloudy - pair.truth, snr=300), image)  # which leaves the noise as it is
    setattr(pair, image, getattr(pair, image) + cloud)
    cube, report = fuse(pair)
    away = np.ones((96, 96), bool)
    away[8:52, 48:92] = False
    assert rsnr(pair.truth[:, away], cube[:, away]) > rsnr(pair.truth[:, away], clean[:, away]) - 0.7
    assert 0.03 < report["consistency"]["disagreement"] < 0.12


def test_bclimb_shares_the_start(pair, clean):
    cube, report = fuse(pair, Settings(method="bclimb"))
    assert report["model"]["method"] == "bclimb"
    assert not np.array_equal(cube, clean)
    assert rsnr(pair.truth, cube) > rsnr(pair.truth, clean) - 0.3


def test_one_panchromatic_band_and_noise_free_data_work():
    pair = observe(response=np.full((1, 45), 1 / 45), snr=300)
    assert rsnr(pair.truth, fuse(pair)[0]) > rsnr(pair.truth, pair.hsi.repeat(4, 1).repeat(4, 2)) + 2


def test_another_place_is_refused_or_flagged(pair, codes):
    pair.msi = observe(landscape(seed=5)).msi
    with pytest.raises(ClimbError, match="same place"):
        fuse(pair)
    assert "poor-match" in codes(fuse(pair, Settings(register=False))[1])


def test_masked_arrays_are_honoured(pair):
    msi = np.ma.masked_array(bands_last(pair.msi))
    msi[:3, :5] = np.ma.masked
    holes = np.isnan(climb_cli.fuse(bands_last(pair.hsi), msi).cube)
    assert np.array_equal(holes.all(2), msi.mask[..., 0])


@pytest.mark.parametrize(
    ("hsi", "msi", "words"),
    [
        (np.ones((8, 8)), np.ones((32, 32, 3)), "rows, columns, bands"),
        (np.ones((8, 8, 9)), np.ones((32, 32, 3)), "constant"),
        (np.arange(81).reshape(3, 3, 9), np.arange(432).reshape(12, 12, 3), "at least 16"),
    ],
)
def test_impossible_arrays(hsi, msi, words):
    with pytest.raises(ClimbError, match=words):
        climb_cli.fuse(hsi, msi)


def test_the_public_names_all_load():
    assert all(getattr(climb_cli, name) for name in climb_cli.__all__)


def test_each_msi_band_has_its_own_noise_level():
    pair = observe(snr=45)
    sigmas = np.array([5, 120, 5, 40, 5, 5])
    pair.msi += sigmas[:, None, None] * np.random.default_rng(0).standard_normal(pair.msi.shape)
    scene = calibrate(align(InMemory("hsi", pair.hsi), InMemory("msi", pair.msi)), Settings())
    calibration = scene.calibration
    found = np.sqrt(calibration.msi_noise) * calibration.radiometry.units
    assert found[[1, 3]] == pytest.approx([120, 40], rel=0.2)
    assert found[[0, 2, 4, 5]].max() < 25


def test_noise_does_not_widen_the_estimated_blur():
    truth = 2500 + 0.4 * landscape(144, 144)
    blur = fuse(observe(truth, ratio=2, fwhm=1.25, snr=35))[1]["estimated"]["blur"]
    assert [blur[axis]["fwhm"] for axis in ("rows", "columns")] == pytest.approx([1.25, 1.25], abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_one_panchromatic_band_is_not_overfitted(seed):
    pair = observe(landscape(seed=seed), response=box_response(edges=[(450, 800)]), snr=35)
    assert rsnr(pair.truth, fuse(pair)[0]) > rsnr(pair.truth, pair.cubic()) + 2
