"""Tiles, detectors, masks, and scenes across the antimeridian."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from deliveries import CLEAR, paired, reflectance
from rasterio import warp
from scenes import NM, grid, write

from climb_cli import ClimbError
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.options import Inputs

HSI, MSI = reflectance(45, 4, 6), reflectance(3)


@pytest.fixture
def hsi():
    return write("hsi.tif", HSI, grid(3), NM)


@pytest.fixture
def msi():
    return write("msi.tif", MSI, grid())


def test_tiles_are_mosaicked_in_any_order_and_may_overlap(hsi):
    north = MSI[:, :7].copy()
    north[:, 6] = np.nan
    tiles = [
        write("se.tif", MSI[:, 5:, 9:], grid(1, 9, 5)),
        write("n.tif", north, grid()),
        write("sw.tif", MSI[:, 5:, :10], grid(1, 0, 5)),
    ]
    pair, _, msi = paired(hsi, *tiles)
    assert (msi, pair.msi.grid.transform) == (pytest.approx(MSI), grid())


@pytest.mark.parametrize("names", [["B02", "B03", "B04"], ["blue", "green", "red"]])
def test_each_band_in_two_tiles(hsi, names):
    west = [write(f"{name}_west.tif", MSI[[i], :, :9], grid()) for i, name in enumerate(names)]
    east = [write(f"{name}_east.tif", MSI[[i], :, 9:], grid(1, 9)) for i, name in enumerate(names)]
    assert paired(hsi, *west, *reversed(east))[2] == pytest.approx(MSI)


def test_bands_that_differ_a_little_in_extent_are_not_tiles(hsi):
    files = write("a.tif", MSI[:1], grid()), write("b.tif", MSI[1:2, :, 2:], grid(1, 2))
    assert paired(hsi, *files)[2][:, :, 2:] == pytest.approx(MSI[:2, :, 2:])


@pytest.mark.parametrize("nm", [NM, ()], ids=["wavelengths", "none"])
def test_a_second_detector_is_part_of_the_hsi(msi, nm):
    vnir, swir = write("vnir.tif", HSI[:15], grid(3), nm[:15]), write("swir.tif", HSI[15:], grid(3), nm[15:])
    for files in ((swir, msi), (msi, swir)):
        pair, hsi, read_msi = paired(vnir, *files)
        assert (hsi, read_msi) == (pytest.approx(HSI), pytest.approx(MSI))
        assert [source.role for source in pair.sources] == ["hsi", "hsi", "msi"]


def test_msi_bands_on_the_hsis_grid_are_not(caplog, hsi, msi):
    pair, _, _ = paired(hsi, msi, write("coarse.tif", HSI[:2], grid(3), [443, 945]))
    assert (len(pair.hsi.bands), len(pair.msi.bands)) == (45, 3)
    assert "coarse.tif: no finer" in caplog.text


def test_a_products_other_layers_are_left_out_unless_chosen(caplog, hsi):
    bands = [write(f"T33UUU_B0{i + 2}_10m.tif", MSI[[i]], grid()) for i in range(3)]
    others = [write(f"T33UUU_{name}.tif", MSI[:1], grid()) for name in ("AOT_10m", "TCI", "SR_QA_AEROSOL")]
    assert paired(hsi, *others, *bands)[2] == pytest.approx(MSI)
    assert "AEROSOL.tif: no spectral band" in caplog.text
    assert len(paired(hsi, *others, *bands, msi_bands="1-6")[2]) == 6
    assert len(paired(hsi, others[1], bands[0])[2]) == 2


@pytest.mark.parametrize("text", ["400-600nm", "0.4 - 0.6 µm", "400nm-0.6um", "1-2,500-600nm"])
def test_bands_by_wavelength(hsi, msi, text):
    assert paired(hsi, msi, hsi_bands=text)[1] == pytest.approx(HSI[:5])


@pytest.mark.parametrize(("text", "words"), [("400-600", "with their unit"), ("100-200nm", "420 to 2400 nm")])
def test_a_range_that_names_no_band(climb, hsi, msi, text, words):
    climb.refuses("fuse", hsi, msi, "--hsi-bands", text, saying=["hsi.tif", words])


def test_a_forgotten_output_flag(climb, hsi, msi):
    climb.refuses("fuse", hsi, msi, "out.tif", saying=["out.tif", "put -o before it"])
    write("out.tif", reflectance(45), grid())
    climb.refuses("fuse", hsi, msi, "out.tif", saying=["out.tif", "put -o before it"])
    with rasterio.open(write("out.tif", reflectance(5), grid()), "r+") as dataset:
        dataset.update_tags(CLIMB_RECIPE="auto")
    climb.refuses("fuse", hsi, msi, "out.tif", saying="is a cube that climb fused")


@pytest.mark.parametrize("ratio", [1, 2])
def test_a_pixel_lacks_only_the_bands_that_have_no_data(hsi, ratio):
    fine, other = MSI.copy(), MSI[:1, ::ratio, ::ratio].copy()
    fine[1, 2, 3], other[0, 4, 4] = -1, -1
    files = write("a.tif", fine, grid(), nodata=-1), write("b.tif", other, grid(ratio), nodata=-1)
    expected = np.zeros((4, 12, 18), bool)
    expected[1, 2, 3] = expected[3, 4 * ratio : 5 * ratio, 4 * ratio : 5 * ratio] = True
    assert np.array_equal(np.isnan(paired(hsi, *files)[2]), expected)


def left_out(hsi, msi, name, values, **options):
    """Those of the values that mask a pixel."""
    layer = np.full((1, 6, 9), values[0])
    layer.flat[: len(values)] = values
    cube = paired(hsi, msi, mask=[write(name, layer, grid(2), dtype="uint16")], **options)[2]
    return layer[0, np.isnan(cube[0, ::2, ::2])].tolist()


@pytest.mark.parametrize(
    ("name", "values", "classes", "masked"),
    [
        ("T33UUU_SCL_20m.tif", [4, *range(12)], (), [0, 1, 3, 8, 9, 10]),
        ("LC08_QA_PIXEL.TIF", [CLEAR, 21952, 1, 22280, 23888], (), [1, 22280, 23888]),
        ("from_SCL.tif", [0, 1], (), [1]),
        ("T33UUU_SCL_20m.tif", [4, *range(12)], ["3,8-9"], [3, 8, 9]),
        ("flags.tif", [0, 1, 2, 4, 6, 8], "bit1,bit3", [2, 6, 8]),
    ],
)
def test_class_maps_as_masks(hsi, msi, name, values, classes, masked):
    assert left_out(hsi, msi, name, values, mask_classes=classes) == masked


def test_a_class_map_that_is_nearly_all_fill(hsi, msi):
    classes = np.zeros((1, 2000, 2000))
    classes[:, -6:, -9:] = 4
    mask = write("SCL.tif", classes, grid(2, 18 - 4000, 12 - 4000), dtype="uint8")
    assert paired(hsi, msi, mask=[mask])[2] == pytest.approx(MSI)


def test_an_unknown_class_map_is_pointed_out(caplog, climb, hsi, msi):
    assert left_out(hsi, msi, "classes.tif", [0, 2, 5]) == [2, 5]
    assert "pick the classes with --mask-classes" in caplog.text
    climb.refuses("fuse", hsi, msi, "--mask", "classes.tif", "--mask-classes", "cloud", saying="is no class")
    climb.refuses("fuse", hsi, msi, "--mask-classes", "3", saying="Give a --mask", status=2)


def test_what_lies_under_a_mask_does_not_reach_the_sharpened_bands(pair):
    cloud = np.zeros((1, 96, 96))
    cloud[:, 20:40, 30:60] = 1
    mask, results = write("cloud.tif", cloud, grid()), []
    for brightness in (3000, 9000):
        cube = np.where(cloud, brightness, pair.msi)
        coarse = cube[4:].reshape(2, 48, 2, 48, 2).mean((2, 4))
        files = pair.write_msi(cube[:4]), pair.write_msi(coarse, "swir.tif", transform=grid(2))
        results.append(paired(pair.write_hsi(), *files, mask=[mask])[2])
    assert np.array_equal(*results, equal_nan=True)
    assert np.isnan(results[0][:, cloud[0] > 0]).all() and np.isfinite(results[0][:, 50:]).all()


def at_180_degrees():
    """An MSI in UTM, with the antimeridian down its middle."""
    (x,), (y,) = warp.transform("EPSG:4326", "EPSG:32760", [180], [-16.8])
    return write("msi.tif", MSI, Affine(100, 0, x - 900, 0, -100, y), crs="EPSG:32760")


@pytest.mark.parametrize("west", [179.98, -180.02])
def test_an_hsi_across_the_antimeridian_covers_both_sides(west):
    place = Affine(0.004, 0, west, 0, -0.004, -16.79)
    pair, hsi, _ = paired(write("hsi.tif", np.ones((5, 10, 10)), place, crs="EPSG:4326"), at_180_degrees())
    assert pair.common == pair.msi.grid.window
    assert np.isfinite(hsi[0]).sum() >= 80


def test_tiles_on_either_side_of_the_antimeridian():
    def tile(name, cube, west, step):
        return write(name, cube, Affine(step, 0, west, 0, -step, -16.8), crs="EPSG:4326")

    tiles = tile("w.tif", MSI[:, :, :9], 179.991, 0.001), tile("e.tif", MSI[:, :, 9:], -180, 0.001)
    pair, _, msi = paired(tile("hsi.tif", HSI, -180.009, 0.003), *tiles)
    assert (msi, pair.common) == (pytest.approx(MSI), pair.msi.grid.window)


def test_a_global_hsi_is_read_across_its_seam():
    around_the_globe = np.broadcast_to(np.arange(1.0, 721), (5, 4, 720))
    hsi = write("hsi.tif", around_the_globe, Affine(0.5, 0, -180, 0, -0.5, 2), crs="EPSG:4326")
    msi = write("msi.tif", MSI, Affine(0.125, 0, 179, 0, -0.125, 2), crs="EPSG:4326")
    pair, cube, _ = paired(hsi, msi)
    row = cube[0, np.isfinite(cube[0]).any(1)][0].tolist()
    assert pair.common == pair.msi.grid.window and row[row.index(720) + 1] == 1


def test_a_mask_that_lies_elsewhere_is_refused(hsi, msi):
    with pytest.raises(ClimbError, match=r"far\.tif.*do not overlap"):
        paired(hsi, msi, mask=[write("far.tif", MSI[:1], grid(1, 500))])


@pytest.mark.parametrize("nm", [NM, ()], ids=["wavelengths", "none"])
def test_hsi_tiles_come_first_and_are_one_hsi(msi, nm):
    west, east = write("w.tif", HSI[..., :3], grid(3), nm), write("e.tif", HSI[..., 2:], grid(3, 6), nm)
    pair, hsi, _ = paired(east, west, msi)
    assert (hsi, pair.hsi.grid.transform) == (pytest.approx(HSI), grid(3))
    assert [source.role for source in pair.sources] == ["hsi", "hsi", "msi"]


def test_each_detector_in_two_tiles(msi):
    files = [
        write(f"{name}_{left}.tif", HSI[bands, :, left : left + 3], grid(3, 3 * left), NM[bands])
        for left in (0, 3)
        for name, bands in (("vnir", np.s_[:15]), ("swir", np.s_[15:]))
    ]
    assert paired(*files, msi)[1] == pytest.approx(HSI)


def test_an_hsi_tile_in_other_units_is_not_clipped(msi):
    west = write("w.tif", HSI[..., :3] * 1e4, grid(3), NM, "uint16")
    with rasterio.open(west, "r+") as dataset:
        dataset.scales = [1e-4] * 45
    east = write("e.tif", np.full((45, 4, 3), 9), grid(3, 9), NM, "uint16")
    with Opener() as opener:
        pair, file = opener.pair(Inputs(west, [east, msi]))
        assert file.dtype == "float32" and pair.hsi.read(pair.hsi.grid.window)[0, 0, 3] == pytest.approx(9e4)


def test_a_tile_with_other_bands_is_refused(msi):
    west, east = write("w.tif", HSI[..., :3], grid(3), NM), write("e.tif", HSI[..., 3:], grid(3, 9), NM + 5)
    with pytest.raises(ClimbError, match=r"e\.tif: looks like another tile"):
        paired(west, east, msi)


def part(name, rows, cube=MSI, **options):
    held = np.full(cube.shape, np.nan)
    held[:, rows] = cube[:, rows]
    return write(name, held, grid(), **options)


@pytest.mark.parametrize("names", [(), ("B2", "B3", "B4"), ("blue", "green", "red")])
@pytest.mark.parametrize(("end", "start"), [(6, 6), (7, 5), (11, 1)], ids=["apart", "some", "most"])
def test_files_of_one_extent_that_each_hold_a_part(hsi, names, end, start):
    files = part("a.tif", np.s_[:end], names=names), part("b.tif", np.s_[start:], names=names)
    assert paired(hsi, *files)[2] == pytest.approx(MSI)


def test_nameless_bands_with_unlike_gaps_stay_bands_with_a_warning(caplog, hsi):
    files = part("a.tif", np.s_[:11], MSI[:1]), part("b.tif", np.s_[1:], MSI[1:2])
    assert len(paired(hsi, *files)[2]) == 2
    assert "could be parts of one image" in caplog.text


def test_the_same_bands_twice_are_pointed_out(caplog, hsi):
    files = [write(name, MSI, grid(), names=["B2", "B3", "B4"]) for name in ("may.tif", "june.tif")]
    assert len(paired(hsi, *files)[2]) == 6
    assert "hold the same bands of the same area" in caplog.text
