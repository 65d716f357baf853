"""STAC items, with their assets on disk or at URLs."""

import json
from pathlib import Path

import numpy as np
import pytest
from deliveries import coarse_hsi, gaps, layer, look, paired, reflectance, served, stac_item, zipped
from scenes import grid, write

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
