"""Products as the agencies deliver them."""

import shutil
import tracemalloc
import zipfile
from pathlib import Path

import deliveries
import h5py
import numpy as np
import pytest
import rasterio
from deliveries import (
    CLEAR,
    ENMAP,
    LANDSAT,
    SENTINEL2,
    USED,
    coarse_hsi,
    look,
    paired,
    reflectance,
    tarred,
    zipped,
)
from scenes import NM, SHARED, grid, needs_shared, observe, read, rsnr, write

from climb_cli import ClimbError
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.raster.grid import Window
from climb_cli.raster.reader import FillRules
from climb_cli.sensors.catalogue import load_sensor

FOUR_NM = [450.25, 950.5, 940.75, 1400.0]  # with a step back, as where two detectors overlap
FINEST = [0, 1, 2, 6]  # among Sentinel-2's ten


def flat_bands(rows=12, columns=18):
    """Sentinel-2's ten bands, each of one value, which no resampling changes."""
    return np.linspace(0.05, 0.5, 10)[:, None, None] * np.ones((rows, columns))


@pytest.mark.parametrize(("level", "offset"), [("2A", -1000), ("2A", 0), ("1C", -1000)])
def test_sentinel2_gives_its_ten_bands_as_reflectance(level, offset):
    cube = flat_bands()
    cube[FINEST] = reflectance(4)
    seen = look(deliveries.sentinel2(cube, level, offset), product_masks=False)
    assert seen.physical == pytest.approx(cube, abs=1e-6)
    assert seen.each("name") == USED
    assert seen.each("wavelength") == [SENTINEL2[name][0] for name in USED]
    assert (seen.file.grid.transform, seen.file.acquired) == (grid(), "2023-07-09T10:15:59Z")


def test_sentinel2_is_the_same_however_it_is_given():
    cube = reflectance(10)
    cube[0, 3, 4] = np.nan
    safe = deliveries.sentinel2(cube)
    whole = look(safe)
    assert whole.missing == [(3, 4)]
    stored = zipped(safe).rename("download")
    for path in (safe / "MTD_MSIL2A.xml", f"{safe}/", stored, zipped(safe, zipfile.ZIP_DEFLATED)):
        assert np.array_equal(look(path).stored, whole.stored, equal_nan=True)


def test_scl_masks_cloud_and_shadow_unless_turned_off():
    classes = np.full((6, 9), 4)
    classes[0, :6], classes[1, :6] = np.arange(0, 6), np.arange(6, 12)
    files = coarse_hsi(), deliveries.sentinel2(flat_bands(), classes=classes)
    pair, _, msi = paired(*files)
    left_out = np.isin(classes, [1, 3, 8, 9, 10]).repeat(2, 0).repeat(2, 1)
    assert (np.isnan(msi) == left_out).all()
    assert pair.sources[1].masks == ["SCL"]
    pair, _, msi = paired(*files, product_masks=False)
    assert np.isfinite(msi).all() and pair.sources[1].masks == []


def test_level_1c_masks_cloud_and_cirrus_but_not_snow():
    flags = np.zeros((3, 2, 3))
    flags[:, 0] = np.eye(3)
    seen = look(deliveries.sentinel2(flat_bands(), "1C", classes=flags))
    assert seen.missing == [(row, column) for row in range(6) for column in range(12)]


def test_a_products_response_is_used_unless_the_user_gives_another():
    files = coarse_hsi(), deliveries.sentinel2(flat_bands())
    pair, _, _ = paired(*files, msi_bands="B11,B2")
    assert pair.srf_origin == "Sentinel-2B L2A"
    assert pair.srf @ NM == pytest.approx([1610, 490], abs=5)
    assert paired(*files, sensor="sentinel-2c")[0].srf_origin == "sentinel-2c"
    assert paired(*files, sensor="none")[0].srf is None
    assert paired(write("bare.tif", reflectance(45, 2, 3), grid(6)), files[1])[0].srf is None


def test_neighbouring_granules_join_across_a_change_of_offset():
    west = deliveries.sentinel2(flat_bands(12, 12), offset=0)
    east = deliveries.sentinel2(flat_bands(12, 6), right=12)
    pair, _, msi = paired(coarse_hsi(), west, east)
    assert msi == pytest.approx(flat_bands() * 1e4, abs=0.1)
    assert pair.srf_origin == "Sentinel-2B L2A"


def test_a_partial_download_is_read_with_a_warning_and_an_empty_one_refused():
    safe = deliveries.sentinel2(flat_bands())
    shutil.rmtree(next(safe.rglob("R20m")))
    seen = look(safe)
    assert (seen.each("name"), seen.codes) == (["B2", "B3", "B4", "B8"], ["product-part"] * 2)
    shutil.rmtree(safe / "GRANULE")
    with pytest.raises(ClimbError, match="SAFE: has no band files"):
        look(safe)


@pytest.mark.parametrize("form", ["txt", "xml", "json"])
def test_landsat_takes_the_level_2_scales(form):
    cube = reflectance(7)
    cube[:, 0, 0] = np.nan
    folder = deliveries.landsat(cube, form)
    for path in (folder, tarred("scene.tar", *folder.iterdir())):
        seen = look(path)
        assert seen.physical == pytest.approx(cube, abs=2e-5, nan_ok=True)
        assert seen.each("wavelength")[3] == pytest.approx(655, abs=1)
        assert seen.file.acquired == "2023-07-09T10:02:51Z"


def test_landsat_level_1_is_corrected_for_the_suns_height():
    folder = deliveries.landsat(reflectance(7))
    for path in folder.glob("*_SR_*"):
        path.rename(path.with_name(path.name.replace("_SR_", "_")))
    mtl = folder / f"{LANDSAT}_MTL.txt"
    mtl.write_text(mtl.read_text().replace("L2SP", "L1TP"))
    seen = look(folder)
    assert seen.physical == pytest.approx((seen.stored * 2e-5 - 0.1) / 0.5, abs=1e-6)


def test_landsat_masks_cloud_in_all_bands_and_saturation_in_its_own():
    quality, saturation = np.full((12, 18), CLEAR), np.zeros((12, 18))
    quality[0, 1:8] += 1 << np.arange(1, 8)
    quality[0, 6], saturation[5, 5] = CLEAR, 0b100
    seen = look(deliveries.landsat(reflectance(7), quality=quality, saturation=saturation))
    assert seen.missing == [(0, 1), (0, 2), (0, 3), (0, 4), (5, 5)]
    assert np.isnan(seen.stored[:, 5, 5]).tolist() == [band == 3 for band in range(1, 8)]


def test_enmap_in_a_folder_a_zip_or_a_zip_in_a_tar():
    cube, flags = reflectance(4), np.zeros((12, 18))
    cube[:, 0, 0], flags[1, :4] = np.nan, [0, 1, 2, 3]
    shadow = np.arange(12 * 18).reshape(12, 18) == 40
    folder = deliveries.enmap(cube, FOUR_NM, CIRRUS=flags, CLOUDSHADOW=shadow, CLOUD=np.roll(shadow, 1))
    archive = zipped(folder, zipfile.ZIP_DEFLATED)
    for path in (folder, archive, tarred("order.tar.gz", archive)):
        assert look(path).missing == [(0, 0), (1, 2), (1, 3), (2, 4), (2, 5)]
    seen = look(folder, product_masks=False)
    assert seen.physical == pytest.approx(cube, nan_ok=True)
    assert (seen.each("wavelength"), seen.each("fwhm")) == (FOUR_NM, [6.5] * 4)
    assert seen.file.acquired == "2023-07-09T10:45:26Z"


def test_enmap_delivered_as_envi():
    folder = deliveries.enmap(reflectance(4), FOUR_NM)
    image = folder / f"{ENMAP}-SPECTRAL_IMAGE.TIF"
    write(image.with_suffix(".BSQ"), reflectance(4) * 1e4, grid(3), (), "int16", driver="ENVI")
    image.with_suffix(".hdr").rename(image.with_suffix(".HDR"))
    image.unlink()
    for path in (folder, zipped(folder)):
        assert look(path).physical == pytest.approx(reflectance(4))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("L2A<", "L1B<", "not on a map grid"),
        ("bandID>", "other>", "lists 0 bands for an image of 4"),
        ("0.0001", "n/a", "'n/a', and no number"),
        ("</level_X>", "", "not valid XML"),
    ],
)
def test_enmap_with_unusable_metadata(old, new, words):
    metadata = deliveries.enmap(reflectance(4), FOUR_NM) / f"{ENMAP}-METADATA.XML"
    metadata.write_text(metadata.read_text().replace(old, new))
    with pytest.raises(ClimbError, match=f"{ENMAP}.*{words}"):
        look(metadata.parent)


def test_a_damaged_mask_says_how_to_do_without_it():
    folder = deliveries.enmap(reflectance(4), FOUR_NM)
    (folder / f"{ENMAP}-QL_QUALITY_CLOUD.TIF").write_bytes(b"")
    with pytest.raises(ClimbError, match=r"QUALITY_CLOUD\.TIF.*--no-product-masks"):
        look(folder)
    assert not look(folder, product_masks=False).missing


def test_desis_masks_shadow_and_cloud():
    flags = np.zeros((10, 12, 18))
    flags[:, 0, :10] = np.eye(10)
    seen = look(zipped(deliveries.desis(reflectance(4), FOUR_NM, flags)))
    assert seen.missing == [(0, 0), (0, 5), (0, 6)]
    assert seen.physical[:, 1:] == pytest.approx(reflectance(4)[:, 1:])
    assert (seen.each("wavelength"), seen.each("fwhm")) == (FOUR_NM, [3.5] * 4)


def test_emit_goes_through_its_look_up_table():
    swath, cloud = reflectance(4, 70, 9), np.zeros((70, 9))
    swath[:, 60:], cloud[3:6, 2] = np.nan, 1
    path, table = deliveries.emit(swath, FOUR_NM, [True, True, True, False], cloud)
    for masks, expected in ((False, swath), (True, np.where(cloud, np.nan, swath))):
        seen = look(path, product_masks=masks)
        on_map = np.where(table[0], expected[:3, *(table - 1)], np.nan)
        assert np.allclose(seen.physical[:3], on_map, equal_nan=True)
    assert (seen.each("wavelength"), seen.each("good")) == (FOUR_NM, [True, True, True, False])
    assert (seen.file.grid.crs_name, seen.file.acquired) == ("EPSG:4326", "2023-07-09T10:31:48Z")


def test_a_window_of_a_whole_granule_needs_little_memory():
    path, _ = deliveries.emit(reflectance(4), FOUR_NM)
    with h5py.File(path, "r+") as file:
        del file["reflectance"], file["location"], file["sensor_band_parameters"]
        file.create_dataset("reflectance", (1280, 1242, 285), "f4", chunks=(8, 8, 285), fillvalue=0.25)
        file["sensor_band_parameters/wavelengths"] = np.linspace(381, 2493, 285)
        rows, columns = np.indices((200, 200))
        file["location/glt_y"], file["location/glt_x"] = 1 + rows + columns, 201 + rows - columns
    with Opener() as opener:
        tracemalloc.start()
        cube = opener.raster(path, FillRules()).read(Window.of(64, 64))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert (cube == 0.25).all()
    assert peak < 10 * cube.nbytes  # the granule is 390 times as large


@pytest.mark.parametrize("inset", [15, 0], ids=["centres", "edges"])
def test_prisma_joins_its_two_cubes_in_ascending_order(inset):
    cube = reflectance(4)
    cube[:, 0, 0], cube[1, 5, 5] = np.nan, 0
    seen = look(zipped_file(deliveries.prisma(cube, np.array(FOUR_NM), inset)))
    assert seen.physical == pytest.approx(cube, abs=1e-5, nan_ok=True)
    assert seen.each("wavelength") == FOUR_NM
    assert (seen.file.grid.transform, seen.file.acquired) == (grid(3), "2023-07-09T10:28:37Z")


def zipped_file(path):
    with zipfile.ZipFile("order.zip", "w") as archive:
        archive.write(path)
    return "order.zip"


def test_neon_marks_its_water_vapour_bands():
    cube = reflectance(4)
    cube[:, 2, 3] = np.nan
    seen = look(deliveries.neon(cube, FOUR_NM))
    assert seen.physical == pytest.approx(cube, nan_ok=True)
    assert seen.each("good") == [True, True, True, False]
    assert (seen.file.grid.transform, seen.file.acquired) == (grid(0.1), "2019-03-31")


def test_hdf5_products_that_cannot_be_placed_or_are_cut_short():
    with pytest.raises(ClimbError, match="Order L2D"):
        look(deliveries.prisma(reflectance(4), np.array(FOUR_NM), swath="PRS_L2C_HCO"))
    with pytest.raises(ClimbError, match="rotated grid"):
        look(deliveries.neon(reflectance(4), FOUR_NM, rotation=12))
    path, _ = deliveries.emit(reflectance(4), FOUR_NM, cloud=np.zeros((12, 18)))
    with pytest.raises(ClimbError, match="Give the EMIT_L2A_RFL file"):
        look(next(Path().glob("*MASK*")))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ClimbError, match=f"{path}: is truncated"):
        look(path)


def test_a_folder_of_two_products_is_refused():
    deliveries.enmap(reflectance(4), FOUR_NM), deliveries.landsat(reflectance(7))
    with pytest.raises(ClimbError, match="holds 2 products"):
        look(".")


def test_emit_fuses_with_a_sentinel2_zip(climb):
    response = load_sensor("sentinel-2b").select(",".join(USED))
    centres = [band.as_band().wavelength for band in response.bands]
    pair = observe(response=np.array([np.interp(centres, NM, band) for band in np.eye(45)]).T)
    hsi, _ = deliveries.emit(pair.hsi.swapaxes(1, 2) / 1e4, NM)
    safe = deliveries.sentinel2(pair.msi / 1e4)
    result = climb("fuse", hsi, zipped(safe), "--bounds", "380100 5819140 380860 5819900")
    enlarged = pair.hsi.repeat(4, 1).repeat(4, 2)
    assert rsnr(pair.truth, 1e4 * read(like=pair.truth), 12) > rsnr(pair.truth, enlarged, 12) + 1
    assert "EMIT L2A of 2023-07-09T10:31:48Z; 45 bands" in result.stderr
    assert f"bands {', '.join(USED)}; masked by SCL" in result.stderr
    with rasterio.open("fused.tif") as fused:
        assert fused.tags()["ACQUISITION_TIME"] == "2023-07-09T10:31:48Z"
        assert fused.tags()["CLIMB_MSI_ACQUISITION_TIME"] == "2023-07-09T10:15:59Z"
    band = next(safe.rglob("*B03_10m.jp2"))
    climb.refuses("fuse", hsi, safe, "-o", band, "--driver", "GTiff", "--overwrite", saying="is an input")


def test_the_sources_say_what_was_read():
    hsi = deliveries.enmap(reflectance(45, 4, 6) / 10, NM)
    pair, _, _ = paired(hsi, write("msi.tif", reflectance(3), grid()))
    first, second = pair.sources
    assert (first.role, first.path, first.product, first.bands) == ("hsi", ENMAP, "EnMAP L2A", 45)
    assert (first.acquired, first.pixel_size, first.crs) == ("2023-07-09T10:45:26Z", 30, "EPSG:32633")
    assert (second.role, second.product, second.acquired, second.masks) == ("msi", None, None, [])


@needs_shared
@pytest.mark.parametrize("baseline", ["N0400", "N0509"])
def test_real_sentinel2_metadata(baseline):
    safe = deliveries.sentinel2(flat_bands())
    shutil.copy(SHARED / "products" / f"MTD_MSIL2A_{baseline}.xml", safe / "MTD_MSIL2A.xml")
    seen = look(safe)
    assert seen.physical == pytest.approx(flat_bands(), abs=1e-6)
    assert seen.each("wavelength") == pytest.approx([SENTINEL2[name][0] for name in USED], abs=13)
    assert seen.file.acquired.startswith("202")


@needs_shared
@pytest.mark.parametrize("form", ["txt", "xml", "json"])
def test_real_landsat_metadata(form):
    folder = deliveries.landsat(reflectance(7), form)
    shutil.copy(next(SHARED.glob(f"products/LC08*MTL.{form}")), folder / f"{LANDSAT}_MTL.{form}")
    seen = look(folder)
    assert seen.physical == pytest.approx(reflectance(7), abs=2e-5)
    assert seen.file.acquired.startswith("2019-12-01T15:")


@needs_shared
def test_real_enmap_metadata():
    cube = reflectance(218, 2, 3)
    folder = deliveries.enmap(cube, range(218))
    with zipfile.ZipFile(SHARED / "products" / "enmap_l2a_prelaunch.zip") as archive:
        name = next(name for name in archive.namelist() if name.endswith("METADATA.XML"))
        (folder / f"{ENMAP}-METADATA.XML").write_bytes(archive.read(name))
    seen = look(folder)
    assert seen.physical == pytest.approx(cube)
    assert (seen.each("wavelength")[0], seen.file.acquired) == (423.03, "2017-06-26T10:20:20Z")
