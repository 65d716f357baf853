"""A product is found from any of its parts, also when they were renamed."""

import re
import shutil
from pathlib import Path

import deliveries
import h5py
import numpy as np
import pytest
from deliveries import (
    CLEAR,
    USED,
    WYVERN,
    coarse_hsi,
    gaps,
    in_second_row,
    layer,
    look,
    paired,
    reflectance,
    zipped,
)
from scenes import NM, grid, write

from climb_cli import ClimbError
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.options import Inputs

CUBE, FOUR_NM = reflectance(4), [450, 550, 650, 850]


def renamed(folder, *changes):
    for old, new in changes:
        for path in list(folder.iterdir()):
            path.rename(path.with_name(re.sub(old, new, path.name)))
    return folder


def as_hsi(*paths):
    """The pair's HSI sources, and its pixels."""
    pair, hsi, _ = paired(*paths, write("msi.tif", reflectance(2, 48, 72), grid(0.25)))
    return [source for source in pair.sources if source.role == "hsi"], hsi


@pytest.mark.parametrize(
    "changes",
    [
        [],
        [("^ENMAP.*Z-", "")],
        [("^ENMAP.*Z-", "potsdam_"), (r"\.TIF$", ".GEOTIFF"), (r"\.XML$", ".xml")],
        [(r"\.TIF$", "_COG.tiff"), (r"\.XML$", ".XML.XML")],
        [("^ENMAP.*Z-SPECTRAL", "SPECTRAL")],
    ],
    ids=str,
)
def test_enmap_under_any_name(changes):
    folder = renamed(deliveries.enmap(CUBE, FOUR_NM, CLOUD=layer(0, 1)), *changes)
    patterns = ["*SPECTRAL*", "*METADATA*", "*[QS][LP]*", "*"]
    for paths in ([folder], *(sorted(folder.glob(pattern)) for pattern in patterns)):
        (source,), hsi = as_hsi(*paths)
        assert (source.product, gaps(hsi)) == ("EnMAP L2A", [(1, 0)])


def test_an_enmap_image_does_not_take_another_scenes_metadata():
    folder = renamed(deliveries.enmap(CUBE, FOUR_NM), ("28412(.*SPECTRAL)", r"99999\1"))
    assert look(next(folder.glob("*SPECTRAL*"))).each("wavelength") == [None] * 4


def test_a_cut_of_enmaps_bands_under_the_old_name_is_a_plain_raster():
    image = write(next(deliveries.enmap(CUBE, FOUR_NM).glob("*SPECTRAL*")), CUBE[:2], grid(3))
    seen = look(image)
    assert (seen.stored, seen.codes) == (pytest.approx(CUBE[:2]), ["band-list"])


def test_sentinel2_in_one_flat_folder():
    safe = deliveries.sentinel2(reflectance(10), classes=layer(4, 9)[0, :6, :9])
    whole, flat = look(safe), Path("flat")
    fine_bands = sorted(safe.rglob("*_B0?_10m.jp2"))
    assert gaps(paired(coarse_hsi(), *fine_bands)[2]) == whole.missing != []
    flat.mkdir()
    for path in [*safe.rglob("*.jp2"), safe / "MTD_MSIL2A.xml"]:
        shutil.copy(path, flat)
    assert np.array_equal(look(flat).stored, whole.stored, equal_nan=True)
    for pattern in ("*.jp2", "*.xml", "*"):
        pair, _, msi = paired(coarse_hsi(), *sorted(flat.glob(pattern)))
        assert ([band.name for band in pair.msi.bands], gaps(msi)) == (USED, whole.missing)
        assert pair.srf_origin == "Sentinel-2B L2A"


def test_landsat_by_a_pattern():
    folder = deliveries.landsat(reflectance(7), quality=layer(CLEAR, 22280))
    hsi = write("hsi.tif", reflectance(45, 6, 9), grid(6), NM)
    for pattern, bands in (("*", 7), ("*.TIF", 7), ("*_B[234].TIF", 3)):
        _, _, msi = paired(hsi, *sorted(folder.glob(pattern)))
        assert (len(msi), gaps(msi)) == (bands, [(1, 0)])


@pytest.mark.parametrize(
    ("granule", "mask"),
    [
        ("EMIT_L2A_RFL_001_20230709T103148_2319007_003.nc", "EMIT_L2A_MASK_003_20230709T103148.nc"),
        ("reflectance.nc", "mask.nc"),
    ],
)
def test_emits_mask_is_found_by_its_time_and_read_by_its_bands_names(granule, mask):
    path, table = deliveries.emit(CUBE, FOUR_NM, cloud=np.zeros((12, 18)))
    path, mask = path.rename(granule), next(Path().glob("*MASK*")).rename(mask)
    flags = {"SpecTf-Cloud Probability": layer(0.2), "SPECTF-CLOUD FLAG": layer(0, 1), "Water Flag": layer(1)}
    with h5py.File(mask, "r+") as file:
        del file["mask"], file["sensor_band_parameters"]
        file["mask"] = np.vstack(list(flags.values())).transpose(1, 2, 0)
        file["sensor_band_parameters/mask_bands"] = list(flags)
        file.attrs["time_coverage_start"] = np.bytes_("2023-07-09T10:31:48+0000")
    hidden = (table[0] == 0) | ((table[0] == 2) & (table[1] == 1))
    assert np.array_equal(np.isnan(look(path).stored[0]), hidden)
    (source,), _ = as_hsi(mask, path)
    assert source.masks == ["spectf-cloud flag"]
    mask.rename("EMIT_L2A_MASK_002_20230709T103200.txt")
    assert look(path).codes == ["product-part"] and not look(path, product_masks=False).codes


def test_tanager():
    cube = CUBE.copy()
    cube[:, 0, 0] = np.nan
    path = deliveries.tanager(cube, FOUR_NM, cloud=layer(0, 1, 255)[0], zone=-33)
    assert look(path).missing == [(0, 0), (1, 0), (1, 1)]
    seen = look(path.rename("scene.h5"), product_masks=False)
    assert seen.physical == pytest.approx(cube, nan_ok=True)
    assert (seen.each("wavelength"), seen.each("fwhm")) == (FOUR_NM, [5.5] * 4)
    assert seen.each("good") == [True, True, True, False]
    assert (seen.file.grid.transform, seen.file.grid.crs_name) == (grid(3), "EPSG:32733")
    with h5py.File("scene.h5", "r+") as file:
        file.move("HDFEOS/GRIDS", "HDFEOS/SWATHS")
        fields = file.create_group("HDFEOS/SWATHS/HYP/Geolocation Fields")
        fields["Longitude"], fields["Latitude"] = deliveries.degrees(grid(3))
    basic = look("scene.h5")
    assert basic.missing == [(0, 0), (1, 0), (1, 1)]
    assert basic.file.grid.transform.almost_equals(grid(3), 0.01)


def test_the_scenes_of_one_collect_are_one_hsi_each_with_its_own_masks():
    cloud = np.zeros((12, 10))
    cloud[3, [0, 9]] = 1
    west = deliveries.tanager(CUBE[..., :10], FOUR_NM, cloud)
    east = deliveries.tanager(CUBE[..., 8:], FOUR_NM, right=24, second=52)
    assert look(".").missing == [(3, 0)]
    sources, hsi = as_hsi(west, east)
    assert (len(sources), gaps(hsi)) == (2, [(3, 0)]) and hsi[..., 1:] == pytest.approx(CUBE[..., 1:])
    east.rename(east.name.replace("0709", "0710"))
    with pytest.raises(ClimbError, match="holds 2 products"):
        look(".")


@pytest.mark.parametrize("inset", [15, 2.5, 0])
def test_prisma_is_sharpened_by_its_own_pan_band(inset):
    path, pan = deliveries.prisma(CUBE, np.array(FOUR_NM), inset), np.arange(72 * 108).reshape(72, 108)
    with h5py.File(path, "r+") as file:
        file["HDFEOS/SWATHS/PRS_L2D_PCO/Data Fields/Cube"] = pan.astype("u2")
        file.attrs.update(L2ScalePanMin=0, L2ScalePanMax=1)
    for paths in ([path], [path, f"./{path}"]):
        pair, _, msi = paired(*paths)
        assert (pair.hsi.grid.transform, pair.msi.grid.transform) == (grid(3), grid(0.5))
        assert gaps(msi) == [(0, 0)] and np.array_equal(msi[0, 1:], pan[1:])
    assert len(paired(path, write("msi.tif", reflectance(2), grid()))[2]) == 2


def test_without_a_pan_band_the_msi_is_a_missing_argument(climb):
    for hsi in (coarse_hsi(), deliveries.prisma(CUBE, np.array(FOUR_NM))):
        climb.refuses("fuse", hsi, saying=[hsi.name, "No MSI file"], status=2)


@pytest.mark.parametrize(("count", "masked"), [(4, (0, 1, 2)), (2, (0, 2))])
def test_wyvern(count, masked):
    flags = np.vstack([layer(1, 0, 1, 255), layer(0, 1, 0, 255), layer(0), layer(0, 0, 1, 255)])
    folder = deliveries.wyvern(CUBE, FOUR_NM, flags[:count])
    forms = [zipped("order"), "order/catalog.json", folder / f"{WYVERN}.json", folder / f"{WYVERN}.tiff"]
    for path in forms:
        seen = look(path)
        assert seen.missing == in_second_row(*masked) and seen.physical[:, 2:] == pytest.approx(CUBE[:, 2:])
        assert (seen.each("wavelength"), seen.each("fwhm")) == (FOUR_NM, [20] * 4)
    (source,), hsi = as_hsi(*sorted(renamed(folder, (WYVERN, "field")).iterdir()))
    assert (source.product, gaps(hsi)) == ("Wyvern Dragonette L2A", in_second_row(*masked))


def test_planetscope():
    folder = Path("order/PSScene")
    folder.mkdir(parents=True)
    stem = folder / "20230709_094512_37_24b5"
    image = write(f"{stem}_3B_AnalyticMS_SR_clip.tif", CUBE * 1e4, grid(), (), "uint16", nodata=0)
    write(f"{stem}_3B_AnalyticMS_clip.tif", CUBE * 9e4, grid(), (), "uint16")
    Path(f"{stem}_metadata.json").write_text('{"type": "Feature"}')
    assert look(image).codes == ["product-part"]
    flags = np.zeros((8, 12, 18))
    flags[:, 1, :8], flags[6] = np.eye(8), 90
    mask = write(f"{stem}_3B_udm2_clip.tif", flags, grid(), (), "uint8")
    masked = in_second_row(2, 4, 5, 7)  # shadow, heavy haze, cloud and fill
    for path in (image, zipped("order"), f"{stem}_metadata.json"):
        seen = look(path)
        assert seen.missing == masked and seen.physical[:, 2:] == pytest.approx(CUBE[:, 2:])
        assert seen.each("name") == ["blue", "green", "red", "nir"]
    deliveries.stac_item(f"{stem}_item.json", {"image": {"href": image.name}})
    _, _, msi = paired(coarse_hsi(), *sorted(folder.iterdir()))
    assert (len(msi), gaps(msi)) == (4, masked)
    mask.rename("composite_udm2.tif")
    assert gaps(paired(coarse_hsi(), image.rename("composite.tif"))[2]) == masked


@pytest.mark.parametrize(("kind", "land"), [("S30", ["B01", "B04", "B11"]), ("L30", ["B01", "B04"])])
def test_hls(kind, land):
    folder = Path("granule")
    folder.mkdir()
    layers = dict.fromkeys(["B01", "B04", "B09", "B10", "B11", "SZA"], layer(500, 500, -9999))
    for name, values in {**layers, "Fmask": layer(64, 66)}.items():
        write(folder / f"HLS.{kind}.T33UUU.2023190T101601.v2.0.{name}.tif", values, grid(), (), "int16")
    seen = look(folder)
    assert (seen.each("name"), seen.missing) == (land, [(1, 0), (1, 1)])
    assert (seen.physical[0, 0, 0], seen.file.acquired) == (pytest.approx(0.05), "2023-07-09T10:16:01Z")
    for pattern, bands in (("*", land), ("*.B*", land), ("*B04*", ["B04"])):
        pair, _, msi = paired(coarse_hsi(), *sorted(folder.glob(pattern)))
        assert ([band.name for band in pair.msi.bands], gaps(msi)) == (bands, seen.missing)


def test_band_files_whose_product_lacks_its_mask_get_a_warning(caplog):
    folder = deliveries.landsat(reflectance(7))
    for path in folder.glob("*QA_*"):
        path.unlink()
    paired(write("hsi.tif", reflectance(45, 6, 9), grid(6), NM), *sorted(folder.glob("*.TIF")))
    assert "MTL.txt: has no quality layer" in caplog.text


def test_other_files_beside_a_product_are_no_inputs():
    Path("fused.report.json").write_text("{}")
    Path("gone.json").symlink_to("nowhere")
    hsi, msi = deliveries.tanager(CUBE, FOUR_NM), write("msi.tif", CUBE[:2], grid())
    with Opener() as opener:
        opener.pair(Inputs(hsi, msi))
        assert set(opener.files) == {hsi, msi}


@pytest.mark.parametrize(
    ("name", "mask", "first"),
    [
        ("20170831_172754_101c_3B_AnalyticMS", False, "blue"),
        ("20221003_011846_ssc2_u0001_pansharpened_clip", False, "blue"),
        ("composite", True, "blue"),
        ("aerial", False, "red"),
    ],
)
def test_planets_band_order_wins_over_colour_tags(name, mask, first):
    image = write(f"{name}.tif", CUBE * 1e4, grid(), (), "uint16", photometric="RGB")
    if mask:
        write(f"{name}_udm2.tif", np.zeros((8, 12, 18)), grid(), (), "uint8")
    assert paired(coarse_hsi(), image)[0].msi.bands[0].name == first
