"""The page in a real browser: `make test-browser`. It needs Chromium or Chrome on PATH, or in $CHROMIUM."""

import io
import os
import re
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image
from pages import fuse_for_page, with_every_part
from playwright.sync_api import expect, sync_playwright
from scenes import landscape, observe, read

from climb_cli.report.page import write_page

ROWS, COLUMNS = 200, 240  # larger than the close-up, so that there are two views
DESKTOP = {"viewport": {"width": 1200, "height": 900}}
PHONE = {"viewport": {"width": 340, "height": 700}, "is_mobile": True, "has_touch": True}
NO_NETWORK = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds page.html and its fused.tif, whose top left corner has no data."""
    with chdir(tmp_path_factory.mktemp("page")):
        pair = observe(landscape(ROWS, COLUMNS))
        pair.msi[:, :20, :20] = np.nan
        report, preview, materials = fuse_for_page(*pair.write(), reference=pair.write_truth())
        report = with_every_part(report, preview, grade="poor")
        write_page(Path("page.html"), "a_long_name_" * 8, report, preview, materials)
        return Path.cwd()


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "Install Chromium, or name it in $CHROMIUM."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=NO_NETWORK)


@pytest.fixture
def visit(browser, folder):
    """Opens the page. A script's error, a breach of the page's policy or any request fails the test."""
    faults, url = [], (folder / "page.html").as_uri()

    def visit(**device):
        page = browser.new_page(offline=True, **device)
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda sent: sent.url.startswith((url, "data:")) or faults.append(sent.url))
        page.goto(url)
        if device.get("java_script_enabled", True):
            page.wait_for_selector("#spectrum path")
        page.locator("#stage").scroll_into_view_if_needed()
        return page

    yield visit
    for context in browser.contexts:
        context.close()
    assert not faults


def point(page, down, across):
    """On the screen, from shares of the picture."""
    box = page.locator("#stage").bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


def chosen_pixel(page):
    return tuple(map(int, re.findall(r"\d+", page.inner_text("#pixel"))))


def plotted_spectrum(page):
    """The result's line, read off the plot's own axis."""
    path = page.get_attribute('#spectrum [data-series="fused"]', "d")
    heights = [float(y) for y in re.findall(r"[ML][\d.]+ ([\d.]+)", path)]
    labels = page.locator('#spectrum text[text-anchor="end"]').all_text_contents()
    lines = page.locator("#spectrum line").all()[-len(labels) :]
    slope, intercept = np.polyfit([float(line.get_attribute("y1")) for line in lines], np.double(labels), 1)
    return slope * np.array(heights) + intercept


def picture(page):
    return image.imread(io.BytesIO(page.locator("#stage").screenshot()))[..., :3]


@pytest.mark.parametrize("view", ["Whole area", "Close-up"])
def test_a_click_plots_that_pixels_spectrum(visit, folder, view):
    page = visit(**DESKTOP)
    page.get_by_text(view, exact=True).click()
    page.mouse.click(*point(page, 0.3, 0.8))
    row, column = chosen_pixel(page)
    if view == "Whole area":
        assert (row, column) == pytest.approx((0.3 * ROWS, 0.8 * COLUMNS), abs=2)
    spectrum = read(folder / "fused.tif")[:, row, column]
    assert plotted_spectrum(page) == pytest.approx(spectrum, abs=0.01 * spectrum.max())
    expect(page.locator("#spectrum path")).to_have_count(3)  # with the HSI's and the reference's

    page.keyboard.press("ArrowDown")
    assert chosen_pixel(page) in [(row + 1, column), (row + 2, column)]


def test_a_pixel_without_data_says_so(visit):
    page = visit(**DESKTOP)
    page.mouse.click(*point(page, 0.03, 0.01))
    expect(page.locator("#pixel")).to_contain_text("no result")


def test_a_swipe_uncovers_the_hsi(visit):
    page = visit(**DESKTOP)
    before, pixel = picture(page), chosen_pixel(page)
    page.mouse.move(*point(page, 0.5, 0.5))
    page.mouse.down()
    page.mouse.move(*point(page, 0.5, 0.8), steps=4)
    page.mouse.up()
    change = np.abs(picture(page) - before).mean((0, 2))
    across = np.linspace(0, 1, len(change))
    assert change[(across > 0.55) & (across < 0.75)].mean() > 0.02
    assert not change[(across < 0.45) | (across > 0.85)].any()
    assert chosen_pixel(page) == pixel


def test_the_buttons_choose_the_pictures(visit):
    page = visit(**DESKTOP)
    for label in ("MSI", "False colour"):
        page.locator(".controls").get_by_text(label, exact=True).click()
    shown = [one.get_attribute("alt") for one in page.locator("#stage img:visible").all()]
    assert shown == ["Result, whole area, false colour", "MSI, whole area, false colour"]


def test_it_reads_on_a_phone(visit):
    page = visit(**PHONE)
    page.touchscreen.tap(*point(page, 0.75, 0.25))
    assert chosen_pixel(page) == pytest.approx((0.75 * ROWS, 0.25 * COLUMNS), abs=3)
    for folded in page.locator("summary").all():
        folded.tap()
    width = PHONE["viewport"]["width"]
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert all(plot.bounding_box()["width"] > 0.85 * width for plot in page.locator(".plot").all())


def test_without_scripts_the_verdict_and_the_first_pictures_show(visit):
    page = visit(java_script_enabled=False, **DESKTOP)
    expect(page.locator("#verdict")).to_contain_text("What to do")
    expect(page.locator("#stage img:visible")).to_have_count(2)
