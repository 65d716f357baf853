"""STAC items, with their assets on disk or at URLs."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from deliveries import coarse_hsi, gaps, layer, look, paired, reflectance, served, stac_item, zipped
from scenes import SHARED, grid, needs_shared, write

from climb_cli import ClimbError
from climb_cli.text import documents

CUBE = reflectance(3)
BANDS = {"red": ("B04", 665), "blue": ("B02", 490), "green": ("B03", 560)}


def earth_search(version="1.0.0", offset=1000, home="./", **properties):
    """The item states an offset of -0.1, whatever the pixels have. One band was not downloaded."""
    folder, assets = Path("scene"), {}
    folder.mkdir()
    for key, (code, nm) in BANDS.items():
        write(folder / f"{code}.tif", CUBE[[int(code[2]) - 2]] * 1e4 + offset, grid(), (), "uint16")
        fields = {
            "eo:bands": [{"name": key, "center_wavelength": nm / 1000}],
            "raster:bands": [{"nodata": 0, "scale": 0.0001, "offset": -0.1}],
        }
        if version == "1.1.0":
            bands = [{"name": key, "eo:center_wavelength": nm / 1000}]
            fields = {"bands": bands, "nodata": 0, "raster:scale": 0.0001, "raster:offset": -0.1}
        assets[key] = {"href": f"{home}{code}.tif", **fields}
    write(folder / "SCL.tif", layer(4, 9), grid(), (), "uint8")
    (folder / "TCI.tif").write_text("never opened")
    assets |= {"scl": {"href": f"{home}SCL.tif"}, "visual": {"href": f"{home}TCI.tif", "roles": ["visual"]}}
    assets |= {"nir": {"href": "./B08.tif"}, "thumbnail": {"href": "./thumbnail.jpg"}}
    return stac_item(folder / "item.json", assets, version, platform="sentinel-2a", **properties)


def is_whole(seen):
    return seen.missing == [(1, 0)] and seen.physical[:, 2:] == pytest.approx(CUBE[:, 2:], abs=1e-6)


@pytest.mark.parametrize("version", ["1.0.0", "1.1.0"])
def test_an_item_its_folder_and_its_zip_mean_the_same(version):
    item = earth_search(version)
    for path in (item, item.parent, zipped(item.parent)):
        seen = look(path)
        assert is_whole(seen) and not seen.codes
        assert (seen.each("name"), seen.each("wavelength")) == (["B2", "B3", "B4"], [490, 560, 665])
        assert seen.file.acquired == "2023-07-09T10:16:01Z"


@pytest.mark.parametrize("pattern", ["*", "*.tif"])
def test_a_pattern_means_the_item(pattern):
    pair, _, msi = paired(coarse_hsi(), *sorted(earth_search().parent.glob(pattern)))
    (_, source) = pair.sources
    assert (source.product, source.masks, source.left_out) == ("STAC item (sentinel-2a)", ["SCL"], ["visual"])
    assert (len(msi), gaps(msi)) == (3, [(1, 0)])


def test_some_band_files_mean_only_those():
    folder = earth_search().parent
    pair, _, msi = paired(coarse_hsi(), folder / "B04.tif", folder / "B02.tif")
    assert ([band.name for band in pair.msi.bands], gaps(msi)) == (["B4", "B2"], [(1, 0)])


@pytest.mark.parametrize(("declared", "codes"), [(False, ["stale-offset"]), (True, [])])
def test_an_offset_that_the_pixels_have_lost_is_ignored(declared, codes):
    seen = look(earth_search(offset=0, **{"earthsearch:boa_offset_applied": declared}))
    assert is_whole(seen) and seen.codes == codes


def test_assets_and_items_at_urls(monkeypatch):
    with served(monkeypatch) as url:
        item = earth_search(home=f"{url}/scene/").rename("item.json")
        assert is_whole(look(item))
        Path("scene/relative.json").write_text(
            item.read_text().replace(f"{url}/scene/", "").replace("B08.tif", "")
        )
        assert is_whole(look(f"{url}/scene/relative.json"))
        with pytest.raises(ClimbError, match=r"absent\.json: cannot be fetched.*404"):
            look(f"{url}/absent.json")


def test_downloaded_assets_are_used_though_the_item_still_has_their_urls(monkeypatch):
    with served(monkeypatch) as url:
        item = earth_search(home=f"{url}/nowhere/")
        Path("scene/B04.tif").rename("scene/red.tif")
        assert is_whole(look(item))


def test_a_missing_mask_gets_a_warning():
    item = earth_search()
    Path("scene/SCL.tif").unlink()
    assert look(item).codes == ["product-part"] and not look(item, product_masks=False).codes


def test_an_image_of_many_bands_takes_its_items_metadata():
    bands = [{"eo:center_wavelength": um, "eo:full_width_half_max": 0.01} for um in (0.45, 0.55, 2.2)]
    asset = {"href": write("cube.tif", CUBE * 1e4, grid()).name, "bands": bands, "raster:scale": 1e-4}
    for path in (stac_item("item.json", {"data": asset}, "1.1.0"), "cube.tif"):
        seen = look(path)
        assert (seen.each("wavelength"), seen.each("fwhm")) == ([450, 550, 2200], [10] * 3)
        assert seen.physical == pytest.approx(CUBE)
    other = {**asset, "href": write("other.tif", CUBE, grid()).name}
    with pytest.raises(ClimbError, match="has several images: data, other"):
        look(stac_item("item.json", {"data": asset, "other": other}))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[:-20], "is not valid JSON"),
        (lambda text: text.replace('"href"', '"link"'), "is not a valid STAC item"),
        (lambda text: text.replace("0.0001", '"small"'), "is not a valid STAC item"),
        (lambda text: "[1, 2]", "is not a valid STAC item"),
        (lambda text: text.replace(".tif", ".nc"), "none of its spectral assets"),
        (lambda text: json.dumps({"features": [json.loads(text)] * 2}), "holds 2 features"),
        (lambda text: "[" * 41 + "]" * 41, "limit of 40 levels for JSON"),
        (lambda text: text + " " * documents.MOST_JSON_BYTES, "limit of 4 MB for JSON"),
    ],
)
def test_a_broken_item(change, words):
    item = earth_search()
    item.write_text(change(item.read_text()))
    with pytest.raises(ClimbError, match=rf"item\.json: .*{words}"):
        look(item)


def test_an_item_in_an_archive_reads_no_file_outside_it():
    outside = write("outside.tif", np.ones((3, 12, 18)), grid()).absolute()
    Path("scene").mkdir()
    stac_item("scene/item.json", {"data": {"href": str(outside)}})
    with pytest.raises(ClimbError, match="none of its spectral assets"):
        look(zipped("scene"))


def two_images():
    """Only the second has wavelengths, and each has its own mask."""
    assets = {}
    for name, cube, mask in (("sharp", CUBE, layer(4, 9)), ("analytic", 2 * CUBE, layer(4, 4, 9))):
        assets[name] = {"href": f"./{write(f'{name}.tif', cube, grid())}"}
        assets[f"{name}_classes"] = {"href": f"./{write(f'{name}_SCL.tif', mask, grid())}"}
    assets["analytic"]["eo:bands"] = [{"center_wavelength": um} for um in (0.45, 0.55, 0.65)]
    return stac_item("item.json", assets)


def test_the_file_that_is_typed_is_the_file_that_is_read():
    item = two_images()
    for given in (["sharp.tif"], ["sharp.tif", "sharp_SCL.tif"], [item, "sharp.tif"]):
        pair, _, msi = paired(coarse_hsi(), *given)
        assert gaps(msi) == [(1, 0)] and msi[:, 2:] == pytest.approx(CUBE[:, 2:])
        assert pair.sources[1].acquired == "2023-07-09T10:16:01Z"


def test_both_images_of_a_pair_may_be_assets_of_one_item():
    stac_item("item.json", {"ms": {"href": coarse_hsi().name}, "pan": {"href": "pan.tif"}})
    _, hsi, msi = paired("hsi.tif", write("pan.tif", CUBE[:1], grid()))
    assert (len(hsi), len(msi)) == (45, 1)


@pytest.mark.parametrize(
    "text",
    [
        '{"type": "Collection", "assets": {"a": {"href": "msi.tif"}}, "area": {"type": "Feature"}}',
        '{"type": "Feature", "stac_version": "1.0.0", "assets": {"a": {"href": "msi.tif"',
        '{"type": "Feature", "assets": {"a": {"href": "msi.tif", "raster:bands": [{"scale": "none"}]}}}',
        '{"type": "Feature", "assets": {"a": {"href": "renamed.tif"}}}',
    ],
    ids=["collection", "cut short", "misshapen", "of other files"],
)
def test_json_that_is_of_no_use_is_passed_over(text):
    Path("job").mkdir()
    image = write("job/msi.tif", CUBE, grid())
    Path("job/job-results.json").write_text(text)
    for path in (image, "job", zipped("job")):
        assert look(path).stored == pytest.approx(CUBE)


def test_a_pattern_may_take_in_documents(caplog):
    Path("job-results.json").write_text('{"type": "Collection", "assets": {}}')
    assert len(paired(coarse_hsi(), "job-results.json", write("msi.tif", CUBE, grid()))[2]) == 3
    assert "job-results.json: is no image" in caplog.text


def one_band_assets(**fields):
    """Each key has a file of its own, whose name says nothing."""
    cube = 1e4 * reflectance(len(fields))
    files = (write(f"{'uvwxyz'[i]}.tif", band[None], grid(), (), "uint16") for i, band in enumerate(cube))
    return {key: {"href": file.name, **fields[key]} for key, file in zip(fields, files, strict=True)}


def test_no_band_is_dropped_for_its_key_and_none_counts_twice():
    assets = one_band_assets(
        blue={},
        swir_1={},
        red_edge_2={},
        kanal={"eo:bands": [{"center_wavelength": 0.9}]},
        other={"eo:bands": [{"common_name": "green"}]},
        unheard_of={},
    )
    assets |= {"s3_blue": assets["blue"], "blue-jp2": {"href": "./u.tif"}}
    assets["land"] = {"href": write("land.tif", layer(1, 2), grid(), (), "uint16").name}
    assets["sun"] = {"href": write("sun.tif", CUBE[:1], grid()).name}
    pair, _, msi = paired(coarse_hsi(), stac_item("item.json", assets))
    assert sorted(msi[:, 0, 0]) == pytest.approx(1e4 * reflectance(6)[:, 0, 0])
    assert pair.sources[1].left_out == ["land", "sun"]


def test_an_assets_own_legend():
    classes = [
        {"value": 0, "name": "clear"},
        {"value": 1, "name": "water"},
        {"value": 7, "name": "thick cloud"},
    ]
    mask = {"href": write("m.tif", layer(0, 1, 7), grid()).name, "classification:classes": classes}
    item = stac_item("item.json", one_band_assets(red={}, nir={}) | {"pixels": mask})
    for given in ([item], ["u.tif", "v.tif"], ["u.tif", "v.tif", "m.tif"]):
        _, _, msi = paired(coarse_hsi(), *given)
        assert (len(msi), gaps(msi)) == (2, [(1, 1)])


@pytest.mark.parametrize("version", ["0.6.2", "0.9.0", "1.0.0-beta.2"])
def test_an_old_item_lists_its_bands_by_position(version):
    assets = one_band_assets(B3={"eo:bands": [1]}, B2={"eo:bands": [0]}, B4={"eo:bands": [7]})
    bands = [{"center_wavelength": 0.48}, {"center_wavelength": 0.56}]
    assert look(stac_item("item.json", assets, version, **{"eo:bands": bands})).each("wavelength") == [
        480,
        560,
        None,
    ]


@needs_shared
@pytest.mark.parametrize(
    ("name", "bands", "masks"),
    [
        ("dea_landsat8", 8, ["Fmask"]),
        ("planetary_computer_s2", 10, ["SCL"]),
        ("usgs_beta", 7, ["QA_PIXEL", "QA_RADSAT"]),
    ],
)
def test_real_items(name, bands, masks):
    item = Path(shutil.copy(SHARED / "downloads" / f"{name}_item.json", "item.json"))
    for key, asset in json.loads(item.read_text())["assets"].items():
        if asset["href"].lower().endswith(".tif"):
            values = layer(4) if re.search("fmask|SCL|QA", key) else 1e4 * CUBE[:1]
            write(asset["href"], values, grid(), (), "int16")
    source = paired(coarse_hsi(), item)[0].sources[1]
    assert (source.bands, source.masks) == (bands, masks)
