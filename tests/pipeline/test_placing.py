"""The wide searches, the test of the same place, and the shift as a raster."""

import re

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio import warp
from scenes import CRS, NM, NORTH, ROOT, WEST, grid, landscape, observe, read, rsnr, write
from scipy import ndimage

from climb_cli.engine.calibration.matching import SAME_PLACE, SURE, best_match, correlate, match_in_place
from climb_cli.errors import ClimbError, collect_notices
from climb_cli.pipeline.inputs.pair import align
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.prepare.placing import with_placed_sample
from climb_cli.pipeline.prepare.prepared import Prepared
from climb_cli.raster.grid import Grid, apply_affine, compose
from climb_cli.raster.source import InMemory


def placed(hsi, msi, hsi_transform=None, msi_transform=None, **settings):
    """The pair as the first step of preparation leaves it."""
    hsi, msi = (
        InMemory(name, cube, Grid(*cube.shape[1:], transform))
        for name, cube, transform in (("hsi", hsi, hsi_transform), ("msi", msi, msi_transform))
    )
    with collect_notices(quiet=True):
        return with_placed_sample(Prepared.of(align(hsi, msi), Settings(**settings))).pair


def viewed(truth, to_truth, shape):
    """The truth as a camera of that shape sees it, whose pixels `to_truth` lays on it."""
    columns, rows = apply_affine(to_truth, *(np.indices(shape)[::-1] + 0.5))
    sigma = abs(to_truth.determinant) ** 0.5 / 2.355
    blurred = ndimage.gaussian_filter(truth, (0, sigma, sigma), mode="nearest")
    return np.array([ndimage.map_coordinates(band, [rows - 0.5, columns - 0.5], order=1) for band in blurred])


def pose(centre, degrees, width, height, shape):
    about_centre = compose(Affine.scale(width, height), Affine.translation(-shape[1] / 2, -shape[0] / 2))
    return compose(compose(Affine.translation(*centre), Affine.rotation(degrees)), about_centre)


def test_a_far_shift_is_found_and_written_so_that_a_mask_can_follow(climb, codes):
    pair = observe(landscape(128, 128))
    stated = grid(4, right=4 * 21.5, down=-4 * 14)
    report = climb.fuse(pair.write_hsi(transform=stated), pair.write_msi(), "--displacement", "shift.tif")
    assert (codes(report), report["estimated"]["placement"]["search"]) == (["large-shift"], "shift")
    assert rsnr(pair.truth, read(like=pair.truth), 4) > pair.baseline() + 2
    x, y = read("shift.tif")
    assert (x, y) == (pytest.approx(-860, abs=2), pytest.approx(-560, abs=2))
    mask = np.random.default_rng(0).integers(0, 2, (1, 32, 32))
    write("mask.tif", mask, stated, dtype="uint8")
    recipe = {}
    exec(re.search("```python(.*?)```", (ROOT / "docs/placing.md").read_text("utf-8"), re.DOTALL)[1], recipe)
    assert np.array_equal(recipe["moved"][:-4, :-4], mask[0].repeat(4, 0).repeat(4, 1)[:124, :124])
    climb.refuses(
        "fuse", "hsi.tif", "msi.tif", "--overwrite", "--max-shift", 15, saying=["15 HSI pixels", "QGIS"]
    )


def test_images_that_are_stated_to_lie_apart_are_joined_within_the_reach(pair):
    found = placed(pair.hsi, pair.msi, grid(4, right=4 * 50), grid())
    assert (found.rows.psf.shift, found.columns.psf.shift) == (0, -50)
    for settings in ({"max_shift": 20}, {"register": False}):
        with pytest.raises(ClimbError, match="do not overlap"):
            placed(pair.hsi, pair.msi, grid(4, right=4 * 50), grid(), **settings)


def test_a_third_of_the_images_is_overlap_enough():
    pair = observe(landscape(96, 240))
    found = placed(pair.hsi[:, :, :36], pair.msi[:, :, 96:], grid(4, 96, 4 * 12), grid(1, 96))
    assert (found.rows.psf.shift, found.columns.psf.shift) == (-12, -24)


def test_an_area_is_cut_from_where_the_hsi_really_lies(climb, pair):
    box = warp.transform_bounds(CRS, "EPSG:4326", WEST + 100, NORTH - 500, WEST + 800, NORTH - 100)
    area = "--area=" + ",".join(map(str, box))
    right = climb.fuse(*pair.write(), area)["output"]
    moved = climb.fuse(pair.write_hsi(transform=grid(4, right=60)), "msi.tif", area)["output"]
    assert moved == right


@pytest.mark.parametrize(
    ("shape", "centre", "degrees", "width", "height"),
    [
        ((32, 32), (64, 64), 90, -4, 4),  # transposed
        ((30, 36), (70, 58), 147, 2.2, 2.2),  # a narrow view
        ((24, 40), (60, 66), 0, 2.5, 4.2),  # a line scanner's oblong pixels
    ],
)
def test_the_view_is_found_without_georeferencing(shape, centre, degrees, width, height):
    pair, true = observe(landscape(128, 128)), pose(centre, degrees, width, height, shape)
    view = placed(viewed(pair.truth, true, shape), pair.msi).placement.view
    corners = np.array([[0, shape[1], 0], [0, 0, shape[0]]])
    assert np.allclose(apply_affine(Affine(*view.transform), *corners), apply_affine(true, *corners), atol=1)
    assert (view.mirrored, view.turn_degrees) == (width < 0, pytest.approx(degrees, abs=1))


def test_an_msi_of_half_the_view_takes_its_map_coordinates_from_the_hsi():
    pair = observe(landscape(192, 192))
    found = placed(pair.hsi, pair.msi[:, 30:130, 70:170], grid(4))
    assert found.msi.grid.transform.almost_equals(grid(1, 70, 30), precision=8)
    assert found.ratio == pytest.approx(4, rel=0.01)


def test_ground_that_the_hsi_never_saw_is_nodata_and_evaluate_agrees(climb, codes):
    pair, true = observe(landscape(128, 128)), pose((64, 64), 30, 2.6, 2.6, (32, 32))
    files = write("hsi.tif", viewed(pair.truth, true, (32, 32)), nm=NM), write("msi.tif", pair.msi)
    report = climb.fuse(*files, "--displacement", "shift.tif")
    assert codes(report) == ["no-georeferencing", "found-view"]
    fused = read()
    columns, rows = apply_affine(~true, *(np.indices((128, 128))[::-1] + 0.5))
    from_edge = np.minimum(np.minimum(columns, 32 - columns), np.minimum(rows, 32 - rows))
    assert np.isnan(fused[:, from_edge < -1.5]).all()
    assert rsnr(pair.truth[:, from_edge > 1.5], fused[:, from_edge > 1.5]) > pair.baseline() + 2
    stated = np.indices((128, 128))[::-1] + 0.5 - read("shift.tif")  # the HSI, stretched over the MSI
    assert np.abs(stated / 4 - [columns, rows])[:, from_edge > 0].max() < 0.2
    evaluated = climb.json("evaluate", "fused.tif", "--hsi", "hsi.tif", "--msi", "msi.tif")
    assert evaluated["verdict"]["grade"] == report["verdict"]["grade"]


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (lambda cube: cube.transpose(0, 2, 1), "is transposed"),
        (lambda cube: cube[:, ::-1], "flipped top to bottom"),
        (lambda cube: np.rot90(cube, 1, (1, 2)), "90 degrees clockwise"),
    ],
)
def test_georeferencing_with_the_wrong_axes_is_named(climb, pair, stored, words):
    climb.refuses("fuse", pair.write_hsi(stored(pair.hsi)), pair.write_msi(), saying=words)


def test_a_few_pixels_that_match_by_chance_are_no_shift():
    msi, hsi = np.random.default_rng(0).standard_normal((2, 3, 6, 6))
    hsi[:, :3, :3] = msi[:, 3:, 3:] = 3 * msi[:, 3:, 3:]
    assert best_match(correlate([msi], [hsi], corner=(0, 0))).shift == (0, 0)


def orchard(seed):
    """(2, 40, 40): trees on a lattice of four pixels, whose vigour differs by a tenth."""
    rng = np.random.default_rng(seed)
    crowns = np.kron(1 + 0.1 * rng.standard_normal((2, 10, 10)), np.outer([0, 1, 1, 0], [0, 1, 1, 0]))
    return ndimage.gaussian_filter(crowns, (0, 0.5, 0.5)) + 0.02 * rng.standard_normal(crowns.shape)


def test_an_orchard_matches_itself_in_one_place_and_no_other_orchard():
    def seen(trees):
        return trees + 0.01 * np.random.default_rng(9).standard_normal(trees.shape)

    match = best_match(correlate([orchard(0)], [seen(orchard(0))[:, 4:, 8:]], corner=(0, 0)))
    assert (match.shift, match.significance > SURE) == ((4, 8), True)
    assert best_match(correlate([orchard(1)], [seen(orchard(0))], corner=(0, 0))).significance < SAME_PLACE


def test_faint_water_matches_although_the_hsi_masks_the_bright_land():
    rng = np.random.default_rng(0)
    water = np.abs(np.arange(24) - 12 - 3 * np.sin(np.arange(24) / 4)[:, None]) < 4
    ground = np.where(water, 1, 300) * rng.standard_normal((3, 24, 24))
    hsi = np.where(water, ground + 0.3 * rng.standard_normal(ground.shape), np.nan)
    assert match_in_place([ground], [hsi]).significance > SURE


def test_chance_seldom_passes_for_the_same_place():
    images = [landscape(24, 24, seed)[::9] for seed in range(11)]
    wrong = [(msi, hsi) for index, msi in enumerate(images) for hsi in images[:index]]
    passed = [best_match(correlate([msi], [hsi], (0, 0))).significance >= SAME_PLACE for msi, hsi in wrong]
    assert sum(passed) <= 1


def test_a_plain_reference_is_cut_to_the_bounds(climb, pair):
    np.save("truth.npy", pair.truth.transpose(1, 2, 0))
    bounds = f"{WEST + 200} {NORTH - 500} {WEST + 700} {NORTH - 100}"
    scores = climb.fuse(*pair.write(), "--reference", "truth.npy", "--bounds", bounds)["scores"]
    assert scores["rsnr"] == pytest.approx(rsnr(pair.truth[:, 10:50, 20:70], read()), abs=0.01)
    again = climb.json(
        "evaluate", "fused.tif", "truth.npy", "--hsi", "hsi.tif", "--msi", "msi.tif", "--bounds", bounds
    )
    assert again["rsnr"] == pytest.approx(scores["rsnr"], abs=0.01)


@pytest.mark.parametrize("resolution", [25, 40])
def test_evaluate_takes_a_cube_at_another_resolution(climb, pair, resolution):
    fused = climb.fuse(*pair.write(), "--reference", pair.write_truth(), "--resolution", resolution)
    for inputs in ([], ["--hsi", "hsi.tif", "--msi", "msi.tif"]):
        evaluated = climb.json("evaluate", "fused.tif", "truth.tif", *inputs)
        for score in ("rsnr", "ergas"):
            assert evaluated[score] == pytest.approx(fused["scores"][score], rel=1e-3)
    assert evaluated["verdict"]["rsnr_low"] == pytest.approx(fused["verdict"]["rsnr_low"], abs=0.3)
    with rasterio.open("fused.tif", "r+") as dataset:
        dataset.write(dataset.read()[:, ::-1])
    assert climb.json("evaluate", "fused.tif", *inputs)["verdict"]["grade"] == "poor"
