"""Quality layers mask their image, whether they lie among its bands, among the files or beside them."""

from pathlib import Path

import numpy as np
import pytest
from deliveries import CLEAR, coarse_hsi, gaps, in_second_row, layer, paired, reflectance, zipped
from scenes import grid, write

from climb_cli import ClimbError

MSI = np.rint(1e4 * reflectance(3))
SCL = layer(4, *range(12))
UNDER_SCL = in_second_row(0, 1, 3, 8, 9, 10)


def names(pair):
    return [band.name for band in pair.msi.bands]


def stack(dtype="uint16", **layers):
    layers = {"B2": MSI[:1], "B3": MSI[1:2], "B4": MSI[2:], **layers}
    return write("export.tif", np.vstack(list(layers.values())), grid(), (), dtype, names=list(layers))


def files(folder="scene", pattern="{}.tif", bands=("B02", "B03", "B04"), **layers):
    Path(folder).mkdir(exist_ok=True)
    layers = dict(zip(bands, MSI[:, None], strict=True)) | layers
    return [write(Path(folder, pattern.format(name)), values, grid()) for name, values in layers.items()]


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
@pytest.mark.parametrize(
    ("name", "values", "masked"),
    [
        ("SCL", SCL, UNDER_SCL),
        ("QA60", layer(0, 512, 1024, 2048), in_second_row(1, 2)),
        ("MSK_CLASSI_OPAQUE", layer(0, 0, 1), in_second_row(1)),
        ("QA_PIXEL", layer(CLEAR, 1, 21952, 22280), in_second_row(0, 2)),
        ("Fmask", layer(64, 66, 68, 72, 80, 96, 255), in_second_row(0, 1, 2, 5)),
    ],
)
def test_a_quality_layer_among_the_bands(name, values, masked, dtype):
    inputs = coarse_hsi(), stack(dtype, **{name: values, "TCI_R": layer(9), "SZA": layer(30)})
    pair, _, msi = paired(*inputs)
    assert (names(pair), gaps(msi)) == (["B2", "B3", "B4"], masked)
    assert (pair.sources[1].masks, pair.sources[1].left_out) == ([name], ["TCI_R", "SZA"])
    pair, _, msi = paired(*inputs, product_masks=False)
    assert np.array_equal(msi, MSI) and pair.sources[1].left_out == [name, "TCI_R", "SZA"]


def test_saturation_masks_its_own_band():
    _, _, msi = paired(coarse_hsi(), stack(QA_RADSAT=layer(0, 0b100)))
    assert np.argwhere(np.isnan(msi)).tolist() == [[1, 1, 0]]


def test_an_exports_undeclared_zeros_are_fill_wherever_they_lie():
    cube = np.vstack([MSI, layer(120)])
    cube[:3, 5, 5] = cube[0, 6, 6] = 0
    path = write("export.tif", cube, grid(), names=["B2", "B3", "B4", "AOT"])
    assert gaps(paired(coarse_hsi(), path)[2]) == [(5, 5)]
    assert gaps(paired(coarse_hsi(), path, keep_zeros=True)[2]) == []


def test_chosen_bands_keep_their_numbers_and_their_mask():
    pair, _, msi = paired(coarse_hsi(), stack(SCL=SCL, B9=MSI[:1]), msi_bands="5,2")
    assert (names(pair), gaps(msi)) == (["B9", "B3"], UNDER_SCL)


@pytest.mark.parametrize(
    ("pattern", "bands", "mask"),
    [
        ("{}.tif", ("B02", "B03", "B04"), "SCL"),
        ("{}.tif", ("blue", "green", "red"), "scl"),
        ("T33UUU_{}_10m.tif", ("B02", "B03", "B04"), "SCL"),
    ],
)
def test_band_files_mean_the_same_however_they_are_given(pattern, bands, mask):
    given = files("scene", pattern, bands, **{mask: SCL, "TCI": MSI, "B09": MSI[:1]})
    for paths in (given, given[:3], ["scene"], [zipped("scene")]):
        pair, _, msi = paired(coarse_hsi(), *paths)
        assert gaps(msi) == UNDER_SCL and np.array_equal(msi[:, 2:], MSI[:, 2:])
        assert pair.sources[1].masks == ["SCL"]
    assert not gaps(paired(coarse_hsi(), *given, product_masks=False)[2])


def test_each_scene_takes_only_its_own_mask():
    first, second = files(pattern="a_{}.tif", SCL=SCL), files(pattern="b_{}.tif")
    assert not gaps(paired(coarse_hsi(), *second)[2])
    assert gaps(paired(coarse_hsi(), *first[:3])[2]) == UNDER_SCL


def test_a_layer_that_the_user_gives_as_the_mask_is_applied_only_in_that_way():
    *bands, classes = files(SCL=SCL)
    assert gaps(paired(coarse_hsi(), *bands, mask=[classes], mask_classes=["9"])[2]) == in_second_row(9)


def test_a_quality_file_under_another_name_masks_the_images_that_it_lies_on():
    image = write("msi.tif", MSI, grid())
    assert gaps(paired(coarse_hsi(), image, write("my_SCL.tif", SCL, grid()))[2]) == UNDER_SCL
    with pytest.raises(ClimbError, match=r"far_SCL\.tif: .*lies on none"):
        paired(coarse_hsi(), image, write("far_SCL.tif", SCL, grid(1, 500)))


def test_coarser_copies_of_a_band_are_left_out():
    given = files(pattern="T33UUU_{}_10m.tif")
    copy = write("scene/T33UUU_B02_20m.tif", MSI[:1, ::2, ::2], grid(2))
    for paths in ([copy, *given], ["scene"]):
        pair, _, msi = paired(coarse_hsi(), *paths)
        assert np.array_equal(msi, MSI) and names(pair) == ["B2", "B3", "B4"]


def test_the_browsers_pictures_are_neither_bands_nor_masks():
    pictures = {"True_color": MSI, "Scene_classification_map_": MSI % 12}
    given = files(
        "images", "2023_Sentinel-2_L2A_{}.tiff", ("B04_(Raw)", "B08_(Raw)", "B11_(Raw)"), **pictures
    )
    for paths in (given, ["images"]):
        assert np.array_equal(paired(coarse_hsi(), *paths)[2], MSI)


@pytest.mark.parametrize("name", ["TCI.tif", "scene_True_color.tif", "masked_by_SCL.tif"])
def test_an_image_by_itself_is_fused_whatever_its_name(name):
    assert np.array_equal(paired(coarse_hsi(), write(name, MSI, grid()))[2], MSI)


def test_a_mask_that_was_found_is_not_replaced_by_the_output(climb):
    *bands, classes = files(SCL=SCL)
    climb.refuses("fuse", coarse_hsi(), *bands, "-o", classes, "--overwrite", saying="is an input")


def test_a_layer_is_also_known_by_its_bands_name():
    given = write("msi.tif", MSI, grid()), write("classes.tif", SCL, grid(), names=["SCL"])
    assert gaps(paired(coarse_hsi(), *given)[2]) == UNDER_SCL


def test_a_pattern_may_take_in_gdals_side_files():
    files()
    Path("scene/B02.tif.aux.xml").write_text("<PAMDataset/>")
    assert np.array_equal(paired(coarse_hsi(), *sorted(Path("scene").iterdir()))[2], MSI)
