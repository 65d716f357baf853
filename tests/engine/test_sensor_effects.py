"""Each effect is found, named in the report, and taken out."""

from functools import cache, partial

import effects
import numpy as np
import pytest
from scenes import bands_last, blur, grid, landscape, observe, read, rsnr, write
from scipy import ndimage

import climb_cli
from climb_cli import Settings

SIDE = 144


def fuse(pair, **settings):
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), Settings(**settings))
    return rsnr(pair.truth, result.cube.transpose(2, 0, 1), 4), result.report


def found(report):
    return {one["kind"]: one["summary"] for one in report["estimated"]["corrections"]}


def new_pair():
    return observe(landscape(SIDE, SIDE))


@cache
def clean_score():
    return fuse(new_pair())[0]


@pytest.mark.parametrize(
    ("effect", "kind", "words", "allowed"),
    [
        (effects.stripes, "stripes", "at 0.0 degrees", 1.5),
        (partial(effects.stripes, degrees=12), "stripes", "at 12.", 1.5),
        (effects.light, "light", "light varies", 0.7),
        (effects.s_curve, "tone-curve", "not linear", 1.5),
        (effects.band_shift, "band-shift", "band 4 lay +", 0.3),
        (effects.flags, "flags", "65535 in the MSI", 0.3),
        (effects.hsi_flags, "flags", "32767 in the HSI", 0.3),
        (effects.aerosol_layer, "foreign-layer", "layers 7", 0.05),
        (effects.spectrometer_offset, "spectrometer-offset", "bands 16-45 of the HSI lay up to +0.2", 0.7),
        (effects.enlarged, "enlarged-hsi", "2.0 x 2.0", 1.0),
        (partial(effects.enlarged, order=0), "enlarged-hsi", "2.0 x 2.0", 0.05),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_effect_is_named_and_costs_little(codes, effect, kind, words, allowed):
    pair = new_pair()
    effect(pair)
    score, report = fuse(pair)
    assert words in found(report)[kind]
    assert score > clean_score() - allowed
    assert set(codes(report)) <= {"foreign-layer"}


@pytest.mark.parametrize("effect", [effects.stripes, effects.band_shift, effects.spectrometer_offset])
def test_the_corrections_can_be_switched_off(effect):
    pair = new_pair()
    effect(pair)
    score, report = fuse(pair, corrections=False)
    assert not found(report)
    assert score < clean_score() - 0.7


@pytest.mark.parametrize(("contrast", "corrected"), [(1, False), (2, True)])
def test_a_gamma_is_undone_only_where_that_helps(contrast, corrected):
    pair = observe(5000 * (landscape(SIDE, SIDE) / 5000) ** contrast)
    effects.gamma(pair)
    score, report = fuse(pair)
    assert ("tone-curve" in found(report)) == corrected
    assert score > (fuse(pair, corrections=False)[0] + 1 if corrected else clean_score() - 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_pair_is_left_alone(seed):
    pair = observe(landscape(seed=seed), snr=35)
    score, report = fuse(pair)
    assert not found(report) and not report["warnings"]
    assert score == pytest.approx(fuse(pair, corrections=False)[0], abs=0.01)


def test_dead_elements_are_filled_from_the_other_bands():
    pair = new_pair()
    pair.hsi[20, :, 9] = 0
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi))
    assert "bands 21 " in found(result.report)["dead-elements"]
    assert rsnr(pair.truth[20, :, 36:40], result.cube[:, 36:40, 20]) > 27


def test_a_nearest_neighbour_projection_is_fitted_pixel_by_pixel():
    pair = new_pair()
    effects.projected(pair)
    score, report = fuse(pair)
    assert "nearest-neighbour" in found(report)
    assert score > fuse(pair, corrections=False)[0] + 2


def test_spectrometers_whose_bands_take_turns_in_their_overlap():
    truth = ndimage.zoom(landscape()[:12], (8, 1, 1), order=1)
    pair, second = observe(truth, ratio=3, response=np.eye(96)[::20]), [41, 43, 45, *range(46, 96)]
    pair.hsi[second] = observe(truth, 3, shift=(0.2, -0.25), response=pair.operators["pm"]).hsi[second]
    assert "bands 42, 44, 46-96 of the HSI lay up to +0.2" in found(fuse(pair)[1])["spectrometer-offset"]


def test_an_hsi_of_few_bands_that_repeats_along_one_axis_is_brought_back():
    pair = observe(landscape(SIDE, SIDE)[[1, 3, 5, 9, 27, 40]], response=np.eye(6)[:4])
    pair.hsi = np.rint(blur(SIDE, 8) @ pair.truth @ pair.operators["p2"].T).repeat(2, 1)
    score, report = fuse(pair)
    assert "2.0 x 1.0" in found(report)["enlarged-hsi"]
    assert score > fuse(pair, corrections=False)[0] + 5


def test_a_few_coarsely_rounded_bands_do_not_pass_for_repeats():
    pair = observe(landscape()[[1, 3, 5, 9]], response=np.eye(4)[:3])
    pair.hsi = np.rint(pair.hsi / 150)
    assert (np.diff(pair.hsi) == 0).all(0).mean() > 0.01
    assert not {"nearest-neighbour", "enlarged-hsi"} & set(found(fuse(pair)[1]))


def cube_and_corrections(pair, **settings):
    result = climb_cli.fuse(bands_last(pair.hsi), bands_last(pair.msi), Settings(**settings))
    return result.cube.transpose(2, 0, 1), found(result.report)


def test_clouds_in_the_hsi_stay_and_leave_clear_ground_as_good(pair, clean):
    cover = effects.hsi_clouds(pair)
    clear, cloudy = ndimage.distance_transform_edt(cover == 0) > 8, cover > 0
    cube, corrections = cube_and_corrections(pair)
    assert "hsi-clouds" in corrections
    assert rsnr(pair.truth[:, clear], cube[:, clear]) > rsnr(pair.truth[:, clear], clean[:, clear]) - 0.5
    assert rsnr(pair.truth[:, cloudy], cube[:, cloudy]) > rsnr(pair.truth[:, cloudy], pair.cubic()[:, cloudy])
    assert not cube_and_corrections(pair, corrections=False)[1]


def test_a_roof_that_saturates_the_msi_is_no_cloud():
    truth = landscape().copy()
    truth[:, 30:54, 40:64] = 9000
    pair = observe(truth)
    pair.msi = np.minimum(pair.msi, 3500)
    assert "hsi-clouds" not in cube_and_corrections(pair)[1]


def test_glint_leaves_water_no_worse_than_resampling():
    truth, water = landscape().copy(), np.s_[:, 10:86, 30:60]
    truth[:, :, 22:68] = np.geomspace(300, 40, 45)[:, None, None]
    pair = observe(truth)
    pair.msi[water] += 120 * np.maximum(np.random.default_rng(6).standard_normal((76, 30)), 0)
    (cube, corrections), (uncorrected, _) = (
        cube_and_corrections(pair),
        cube_and_corrections(pair, corrections=False),
    )
    assert "glint" in corrections
    by_cubic = rsnr(truth[water], pair.cubic()[water])
    assert rsnr(truth[water], cube[water]) > by_cubic - 1 > rsnr(truth[water], uncorrected[water])


def test_a_pixel_that_lacks_some_msi_bands_is_fused_from_the_rest(climb, pair, clean):
    lacking = np.random.default_rng(0).random(pair.msi.shape) < 0.02
    climb.fuse(pair.write_hsi(), pair.write_msi(np.where(lacking, 0, pair.msi), dtype="uint16", nodata=0))
    assert rsnr(pair.truth, read()) > rsnr(pair.truth, clean) - 1


def test_fill_gives_the_hsi_where_only_the_msi_is_missing(climb, pair, clean):
    hole = np.s_[:, 30:60, 20:50]
    mask = np.zeros((1, 96, 96))
    mask[hole] = 1
    cubic = pair.cubic()
    pair.hsi[:, :2, :2] = np.nan
    options = (*pair.write(), "--mask", write("mask.tif", mask, grid(), dtype="uint8"))
    climb.fuse(*options)
    assert np.isnan(read()[hole]).all()
    climb.fuse(*options, "--fill", "--quality-map", "quality.tif")
    cube, (error, _, filled) = read(), read("quality.tif")
    assert np.isnan(cube[:, :8, :8]).all()
    assert rsnr(pair.truth[hole], cube[hole]) > rsnr(pair.truth[hole], cubic[hole]) - 0.3
    assert np.array_equal(filled == 1, mask[0] == 1)
    assert error[hole[1:]].mean() > 3 * error[70:].mean()
