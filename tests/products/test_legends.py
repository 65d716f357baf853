"""A quality layer is never a band, and is never read by another product's legend."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from deliveries import coarse_hsi, gaps, in_second_row, layer, paired, reflectance, zipped
from scenes import grid, write

MSI = np.rint(1e4 * reflectance(3))
CODES = ("B02", "B03", "B04")


def band_files(pattern):
    Path(pattern).parent.mkdir(exist_ok=True)
    return [write(pattern.format(code), MSI[[i]], grid(), (), "int16") for i, code in enumerate(CODES)]


@pytest.mark.parametrize(
    ("name", "values", "nodata", "masked"),
    [
        ("oa_fmask", (1, 2, 3, 4, 5), None, (0, 1)),  # Digital Earth Australia
        ("oa_fmask", (1, 2, 3), None, (0, 1)),
        ("fmask", (1, 2, 3, 5), None, (0, 1)),
        ("fmask", (1, 2, 3, 4), 0, (0, 1)),
        ("Fmask", (0, 1, 2, 3, 4), 255, (1, 3)),  # the Fmask program
        ("cfmask", (0, 1, 2, 3, 4), None, (1, 3)),
        ("Fmask", (64, 66, 72, 80, 96), None, (0, 1)),  # HLS
        ("Fmask", (0, 2, 4, 8, 32), 255, (0, 1, 2)),
        ("pixel_qa", (322, 324, 328, 336, 352), None, (1, 3)),  # Landsat Collection 1
        ("BQA", (2720, 1, 2800, 2724), None, (0, 1)),
    ],
)
def test_names_values_and_nodata_choose_the_legend(caplog, name, values, nodata, masked):
    bands = band_files("scene/x_{}_doy2022346.tif")
    mask = write(f"scene/x_{name}_doy2022346.tif", layer(*values), grid(), (), "uint16", nodata=nodata)
    for paths in (bands, [*bands, mask], ["scene"]):
        _, _, msi = paired(coarse_hsi(), *paths)
        assert (len(msi), gaps(msi)) == (3, in_second_row(*masked))
    assert gaps(paired(coarse_hsi(), *bands, mask=[mask])[2]) == in_second_row(*masked)
    assert "WARNING" not in caplog.text


def test_where_legends_differ_only_what_all_agree_on_is_masked(caplog):
    bands, mask = band_files("scene/{}.tif"), write("scene/fmask.tif", layer(1, 2, 3), grid(), (), "uint8")
    assert gaps(paired(coarse_hsi(), *bands)[2]) == in_second_row(0)
    assert "differ on the values 3" in caplog.text
    assert gaps(paired(coarse_hsi(), *bands, mask=[mask], mask_classes=["2,3"])[2]) == in_second_row(0, 1)


@pytest.mark.parametrize("values", [layer(0, 1), layer(40, 90)], ids=["a plain mask", "other classes"])
def test_values_that_belie_the_name_mask_nothing(caplog, values):
    given = *band_files("scene/{}.tif"), write("scene/SCL.tif", values, grid())
    assert np.array_equal(paired(coarse_hsi(), *given)[2], MSI)
    assert "does not hold the values of SCL" in caplog.text


@pytest.mark.parametrize(
    ("tags", "masked"),
    [
        ({"flag_values": "[1 2 3 4]", "flag_meanings": "cloud_free cloud water cloud_shadow"}, (0, 2)),
        ({"flag_masks": "1, 2, 4", "flag_meanings": "land cirrus snow"}, (0, 1)),
    ],
)
def test_a_stated_legend_wins(tags, masked):
    with rasterio.open(write("fmask.tif", layer(1, 2, 3, 4), grid(), (), "uint8"), "r+") as dataset:
        dataset.update_tags(**tags)
    assert gaps(paired(coarse_hsi(), write("msi.tif", MSI, grid()), "fmask.tif")[2]) == in_second_row(*masked)


def test_a_band_under_a_masks_name_is_a_band():
    given = write("msi.tif", MSI[:2], grid()), write("Fmask_applied.tif", MSI[2:], grid())
    assert np.array_equal(paired(coarse_hsi(), *given)[2], MSI)


@pytest.mark.parametrize("name", [None, "Band 4", "landcover"])
def test_classes_under_no_known_name_are_no_band(caplog, name):
    classes = layer(4, 9, 9, 5)
    stack = write("stack.tif", np.vstack([MSI, classes]), grid(), names=["", "", "", name or ""])
    files = write("msi.tif", MSI, grid()), write("extra.tif", classes, grid())
    for given in ([stack], files):
        caplog.clear()
        assert np.array_equal(paired(coarse_hsi(), *given)[2], MSI)
        assert "choose it with --msi-bands" in caplog.text
        assert len(paired(coarse_hsi(), *given, msi_bands="1-4")[2]) == 4


def test_classes_may_come_first():
    stack = write("stack.tif", np.vstack([layer(4, 9), MSI]), grid())
    assert np.array_equal(paired(coarse_hsi(), stack)[2], MSI)


def test_a_dark_band_of_few_values_is_still_a_band():
    dark = np.random.default_rng(0).integers(1, 9, (1, 12, 18))
    assert len(paired(coarse_hsi(), write("msi.tif", np.vstack([MSI, dark]), grid(), (), "uint16"))[2]) == 4


@pytest.mark.parametrize(
    "flags", [layer(1, 0), layer(65535, 0), layer(1)], ids=["ones", "16 bits", "no fill"]
)
def test_a_data_mask_in_each_band_file(flags):
    Path("images").mkdir()
    given = [
        write(f"images/L2A_{code}_(Raw).tiff", np.vstack([MSI[[i]], flags]), grid(), (), "uint16")
        for i, code in enumerate(CODES)
    ]
    for paths in (given, [zipped("images")]):
        pair, _, msi = paired(coarse_hsi(), *paths)
        assert [band.name for band in pair.msi.bands] == ["B2", "B3", "B4"]
        assert gaps(msi) == ([] if flags.all() else in_second_row(0))


@pytest.mark.parametrize("form", ["{}.zip", "{}.zip/{}/scene.tif", "/vsizip/{}.zip/{}/scene.tif", "{}"])
def test_a_mask_beside_an_image_in_an_archive(form):
    Path("order").mkdir()
    write("order/scene.tif", MSI, grid()), write("order/scene_SCL.tif", layer(4, 9), grid())
    write("order/scene_preview.tif", MSI % 256, grid())
    zipped("order")
    assert gaps(paired(coarse_hsi(), form.format("order", "order"))[2]) == in_second_row(0)


@pytest.mark.parametrize("folder", ["order", "order.zip/order"])
def test_a_note_says_why_a_mask_is_not_used_and_how_to_use_it(caplog, folder):
    caplog.set_level("INFO", "climb_cli")
    Path("order").mkdir()
    write("order/a.tif", MSI, grid()), write("order/a_cloud_mask.tif", layer(0, 1), grid())
    write("order/b.tif", MSI, grid()), write("order/other_SCL.tif", layer(4, 4, 9), grid())
    zipped("order")
    assert not gaps(paired(coarse_hsi(), f"{folder}/a.tif")[2])
    assert (
        "a_cloud_mask.tif: is not used, since its legend is unknown. To use it, give it with" in caplog.text
    )
    assert gaps(paired(coarse_hsi(), f"{folder}/a.tif", mask=[f"{folder}/a_cloud_mask.tif"])[2]) == [(1, 0)]
    assert not gaps(paired(coarse_hsi(), f"{folder}/b.tif")[2])
    assert "other_SCL.tif: is not used, since its name is not the image's. To use it, list it" in caplog.text
    assert gaps(paired(coarse_hsi(), f"{folder}/b.tif", f"{folder}/other_SCL.tif")[2]) == [(1, 1)]
