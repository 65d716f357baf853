"""The HTML page as a file. tests/browser has what needs a browser."""

import base64
import io
import re
import zlib
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import rasterio
from matplotlib import colormaps, image
from pages import LONG_PATH, fuse_for_page, with_every_part
from scenes import NM, box_response, grid, landscape, observe, write

from climb_cli.pipeline.scoring import preview as previews
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window
from climb_cli.report.figures import BandAxis
from climb_cli.report.page import write_page
from climb_cli.report.viewer import pack_spectra

INPUTS = ("--hsi", "hsi.tif", "--msi", "msi.tif")


@pytest.fixture
def pair():
    return observe(landscape(64, 64))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.images = [], "", {}
        self.source = Path(path).read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "img":
            kind, data = dict(attributes)["src"].removeprefix("data:image/").split(";base64,")
            self.images[dict(attributes)["alt"]] = image.imread(io.BytesIO(base64.b64decode(data)), kind)

    def handle_data(self, data):
        if self.tags and self.tags[-1] not in ("script", "style"):
            self.text += f"{data}\n"


def test_a_page_with_every_part(pair):
    report, preview, materials = fuse_for_page(*pair.write(), reference=pair.write_truth())
    report = with_every_part(report, preview)
    report["model"] |= {"sweeps": 1, "objective": [2.0, 1.0]}
    layers = preview.whole.layers
    layers["residual"] = layers["quality"][:1] / 100
    write_page(Path("a.html"), "fused.tif", report, preview, materials)
    page = Page("a.html")

    opening = page.text[: page.text.index("Before and after")]
    assert opening.index("Good result") < opening.index("EnMAP L2A")
    for words in ("Sentinel-2B L2A", "2024-05-13", "10 m and 20 m", "EPSG:32633", "12 days apart", LONG_PATH):
        assert words in opening
    assert {"The HSI's displacement", "Material 1: its share", "Material 1: its spectrum"} < set(page.images)
    assert "Convergence" not in page.images

    # On a scale of its own, a hundredth of the error would look the same.
    assert page.images["True error, against the reference"][..., :3].max() < 0.1
    assert page.images["Expected error"][..., :3].max() > 0.9
    for title in ("Where the images disagree", "Where only the HSI had data"):
        assert len(np.unique(page.images[title].reshape(-1, 4), axis=0)) == 2
    assert not re.search(r"https?:|url\(|@import", page.source)


def test_a_pair_that_is_only_shifted_has_no_displacement_map(climb, pair):
    climb.fuse(*pair.write(), "--html", "a.html")
    images = Page("a.html").images
    assert "The HSI's blur" in images and "The HSI's displacement" not in images


def test_each_command_draws_what_it_knows(climb, pair):
    climb.fuse(*pair.write(), "--html", "a.html", "--tile-size", 40, "--max-sweeps", 4, "--tolerance", 0)
    climb("evaluate", "fused.tif", *INPUTS, "--html", "b.html")
    climb("evaluate", "fused.tif", pair.write_truth(), "--html", "c.html")
    fusion, against_inputs, against_truth = (Page(f"{name}.html") for name in "abc")
    assert {"HSI, whole area, true colour", "Expected error", "Convergence"} < set(fusion.images)
    assert "Where only the HSI had data" not in fusion.images
    assert "HQNR" in against_inputs.text and "The HSI's blur" in against_inputs.images
    assert "SSIM against the reference" in against_truth.images

    title = "Result, whole area, true colour"
    assert np.allclose(against_inputs.images[title], fusion.images[title], atol=0.01)
    for page in (fusion, against_inputs, against_truth):
        assert page.images[title][..., :3].std() > 0.1
        assert len(page.source) < 2e6
    climb.refuses("evaluate", "fused.tif", "truth.tif", "--html", "c.html", saying="--overwrite")


def test_the_page_shows_the_swir_and_the_ndvi_and_no_junk_band(pair):
    junk = np.abs(NM - 1650).argmin()
    pair.hsi[junk] = np.random.default_rng(0).normal(0, 3000, pair.hsi.shape[1:])
    report, preview, _ = fuse_for_page(*pair.write())
    write_page(Path("a.html"), "x", report, preview)
    page = Page("a.html")
    assert junk not in preview.shown and "SWIR: 2220 nm" in page.text
    assert page.images["Result, whole area, SWIR"][..., :3].std() > 0.1

    infrared, red = pair.truth[preview.shown[-2:]]
    expected = colormaps["RdYlGn"](((infrared - red) / (infrared + red) + 0.4) / 1.4)[..., :3]
    assert np.abs(page.images["Result, whole area, NDVI"][..., :3] - expected).mean() < 0.03


@pytest.mark.parametrize(("names", "is_true"), [((), False), (("Red", "Green", "Blue"), True)])
def test_without_wavelengths_the_colours_follow_the_msi(names, is_true):
    red_green_blue = box_response()[2::-1]
    pair = observe(response=red_green_blue)
    hsi, msi = write("h.tif", pair.hsi, grid(4)), write("m.tif", pair.msi, grid())
    with rasterio.open(msi, "r+") as file:
        file.descriptions = names or file.descriptions
    report, preview, _ = fuse_for_page(hsi, msi)
    assert np.abs(preview.shown[:3] - red_green_blue @ np.arange(len(pair.hsi))).max() <= 1.5
    assert len(set(preview.shown[3:6])) == 3
    write_page(Path("page.html"), "x", report, preview)
    assert ("True colour" in Path("page.html").read_text(encoding="utf-8")) == is_true


def test_names_stay_text(climb, pair):
    name = "<script>[red]$\\frac{ 日本\x1b[2J"
    hsi = pair.write_hsi(path=f"{name}.tif", nm=(), names=[name], crs=None)
    result = climb("fuse", hsi, pair.write_msi(names=[name]), "--html", "a.html", "-o", f"{name}2.tif")
    page, shown = Page("a.html"), name.replace("\x1b", "\\x1b")
    assert page.tags.count("script") == 2  # the viewer, and its data
    assert page.text.count(shown) >= 4
    assert shown in result.stdout and shown in result.stderr
    assert "\x1b" not in result.stdout + result.stderr


def test_a_cube_of_one_band_and_one_value_has_a_page(climb):
    path = write("a.tif", np.ones((1, 12, 12)), grid())
    climb("evaluate", path, path, "--ratio", 2, "--html", "a.html")
    assert Page("a.html").images["True error, against the reference"][..., :3].max() < 0.1


def test_views_are_the_same_however_the_tiles_fall(monkeypatch):
    monkeypatch.setattr(previews, "OVERVIEW_SIDE", 10)
    layer = np.arange(29.0 * 23).reshape(1, 29, 23)
    area = Window.of(29, 23).moved(5, 7)
    preview = previews.Preview(area, Window.of(6, 6).moved(10, 10), [Band()], [0] * 6, true_colour=False)
    for tile in area.tiles(8):
        preview.add(tile, {"fused": layer[:, *tile.within(area)]})
    assert np.array_equal(preview.whole.layers["fused"], layer[:, ::3, ::3])
    assert np.array_equal(preview.views["crop"].layers["fused"], layer[:, 5:11, 3:9])


def test_packed_spectra_come_back_within_their_stated_error():
    cube = landscape(32, 32).copy()
    cube[:, :5] = cube[7] = np.nan
    packed = pack_spectra(cube)
    axes, planes, missing = (
        zlib.decompress(base64.b64decode(part)) for part in (packed.axes, packed.coefficients, packed.missing)
    )
    steps = np.frombuffer(planes, np.uint8).reshape(2, -1).T.copy().view("<i2").reshape(-1, 32 * 32)
    found = (np.frombuffer(axes, "<f4").reshape(-1, 45).T @ steps).reshape(cube.shape)
    assert np.array_equal(np.unpackbits(np.frombuffer(missing, np.uint8)), np.isnan(cube).ravel())
    error = np.sqrt(np.nanmean((found - cube) ** 2) / np.nanmean(cube**2))
    assert error == pytest.approx(packed.error, rel=0.01) and error < 2e-3


def test_lines_break_at_bad_bands_and_at_gaps():
    centres = [*range(400, 500, 10), *range(900, 1000, 10)]
    axis = BandAxis.of([Band(wavelength=centre, good=centre != 440) for centre in centres])
    assert [(run[0], run[-1]) for run in axis.runs] == [(0, 3), (5, 9), (10, 19)]
