"""A refusal's advice works when it is followed."""

import re
import shutil
from pathlib import Path

import deliveries
import numpy as np
import pytest
import xarray
from deliveries import coarse_hsi, layer, look, paired, reflectance, stac_item, tarred, zipped
from scenes import NORTH, WEST, grid, write

from climb_cli import ClimbError

CUBE, FOUR_NM = reflectance(4), [450, 550, 650, 850]
AXES = {"y": NORTH - 5 - 10 * np.arange(12), "x": WEST + 5 + 10 * np.arange(18)}


def refusal(path):
    with pytest.raises(ClimbError) as error:
        look(path)
    assert not re.search(r"\w+Error|Traceback", str(error.value))
    return str(error.value)


def netcdf(path, **cubes):
    variables = {name: (("band", "y", "x")[-cube.ndim :], cube) for name, cube in cubes.items()}
    xarray.Dataset(variables, AXES).to_netcdf(path, engine="h5netcdf")


def two_images():
    write("order/may.tif", CUBE, grid()), write("order/june.tif", CUBE, grid())


def two_dates_of_band_files(pattern="order/HLSS30.020_{}_doy{}_aid0001.tif"):
    for day in (2022346, 2022351):
        for code, band in zip(("B02", "B03", "B04", "B8A"), CUBE, strict=True):
            write(pattern.format(code, day), band[None], grid())


def two_hls_granules():
    two_dates_of_band_files("order/HLS.S30.T33UUU.{1}T101601.v2.0.{0}.tif")


def two_kinds_of_product():
    deliveries.enmap(CUBE, FOUR_NM).rename("order/enmap")
    deliveries.tanager(CUBE, FOUR_NM).rename("order/tanager.h5")


def two_archives_of_different_days():
    for day in ("0709", "0710"):
        scene = deliveries.tanager(CUBE, FOUR_NM).rename(f"2025{day}_103148_00_4001_ortho_sr_hdf5.h5")
        tarred(f"order/{day}.tar", scene)


def item_of_two_images():
    two_images()
    stac_item("order/item.json", {name: {"href": f"./{name}.tif"} for name in ("may", "june")})


def two_cubes_in_netcdf():
    netcdf("order/cubes.nc", radiance=CUBE, reflectance=CUBE)


def two_quantities_in_netcdf():
    names = [f"{quantity}_{nm}" for quantity in ("first", "second") for nm in FOUR_NM]
    variables = {
        name: (("y", "x"), CUBE[i % 4], {"wavelength": FOUR_NM[i % 4]}) for i, name in enumerate(names)
    }
    xarray.Dataset(variables, AXES).to_netcdf("order/bands.nc", engine="scipy")


@pytest.mark.parametrize("pack", [Path, zipped], ids=["folder", "zip"])
@pytest.mark.parametrize(
    "build",
    [
        two_images,
        two_dates_of_band_files,
        two_hls_granules,
        two_kinds_of_product,
        two_archives_of_different_days,
        item_of_two_images,
        two_cubes_in_netcdf,
        two_quantities_in_netcdf,
    ],
)
def test_each_path_that_a_refusal_offers_opens_a_whole_image(build, pack):
    Path("order").mkdir()
    build()
    offered = re.search(r"(?:such as|as in) (.*)\.$", refusal(pack("order")))[1]
    for path in offered.split(" or "):
        assert look(path).physical == pytest.approx(CUBE)


@pytest.mark.parametrize("pack", [Path, zipped], ids=["folder", "zip"])
def test_the_pattern_for_nameless_bands(pack):
    Path("order").mkdir()
    for number, band in enumerate(CUBE):
        write(f"order/slice{number}.tif", band[None], grid())
    assert look(re.search(r"one image, give (.*?)\. ", refusal(pack("order")))[1]).stored == pytest.approx(
        CUBE
    )


def test_a_file_that_an_archive_lacks():
    Path("order").mkdir()
    two_images()
    offered = refusal(f"{zipped('order')}/order/april.tif").split()[-1][:-1]
    assert look(offered).stored == pytest.approx(CUBE)


def test_an_item_whose_image_has_another_format():
    netcdf("cube.nc", reflectance=CUBE)
    offered = refusal(stac_item("item.json", {"data": {"href": "./cube.nc"}})).split()[-1][:-1]
    seen = look(offered)
    assert (seen.stored, seen.file.acquired) == (pytest.approx(CUBE), "2023-07-09T10:16:01Z")


def test_a_broken_item_leaves_its_image_readable():
    image = write("cube.tif", CUBE, grid())
    assert "or the image files" in refusal(stac_item("item.json", {"data": {"href": "cube.tif", "bands": 3}}))
    assert look(image).stored == pytest.approx(CUBE)


def test_one_date_of_several():
    cube = xarray.DataArray(np.stack([CUBE, CUBE]), AXES, ("time", "band", "y", "x"))
    cube.to_netcdf("dates.nc", engine="h5netcdf")
    assert "xarray.open_dataset(FILE).isel(time=0).to_netcdf(NEW_FILE)" in refusal("dates.nc")
    with xarray.open_dataset("dates.nc") as dates:
        dates.isel(time=0).to_netcdf("day.nc")
    assert look("day.nc").stored == pytest.approx(CUBE)


def test_an_older_landsat_product_is_read_by_its_band_files():
    folder = deliveries.landsat(reflectance(7))
    metadata = next(folder.glob("*MTL.txt"))
    metadata.write_text("GROUP = L1_METADATA_FILE\nEND_GROUP = L1_METADATA_FILE")
    assert "give the band files" in refusal(metadata)
    for path in (folder, folder / "*.TIF", folder / "*"):
        assert len(look(path).stored) == 7


def test_a_damaged_mask_can_be_done_without():
    folder = deliveries.enmap(CUBE, FOUR_NM)
    next(folder.glob("*CLOUD.TIF")).write_text("damaged")
    assert "pass --no-product-masks" in refusal(folder)
    assert look(folder, product_masks=False).physical == pytest.approx(CUBE)
    write("msi.tif", CUBE, grid()), Path("msi_SCL.tif").write_text("damaged")
    with pytest.raises(ClimbError, match="pass --no-product-masks"):
        paired(coarse_hsi(), "msi.tif")
    assert len(paired(coarse_hsi(), "msi.tif", product_masks=False)[2]) == 4


def test_a_mask_with_other_values_than_its_name_promises():
    given, mask = (coarse_hsi(), write("msi.tif", CUBE, grid())), write("my_SCL.tif", layer(40, 90), grid())
    with pytest.raises(ClimbError, match="with --mask-classes"):
        paired(*given, mask=[mask])
    assert deliveries.gaps(paired(*given, mask=[mask], mask_classes=["90"])[2]) == [(1, 0)]


def test_archives_that_lie_too_deep_can_be_unpacked():
    outer = tarred("outer.tar", tarred("inner.tar", zipped(deliveries.enmap(CUBE, FOUR_NM))))
    assert refusal(outer).endswith("Unpack it.")
    shutil.unpack_archive(outer, "unpacked", filter="data")
    assert look("unpacked").physical == pytest.approx(CUBE)


@pytest.mark.parametrize("name", ["scene.zip", "scene.tif", "scene.nc"])
def test_a_login_page_is_named_as_such(name):
    Path(name).write_text("<!DOCTYPE html><html>Sign in</html>")
    assert "is a web page" in refusal(name)
