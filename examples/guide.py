"""Remake the example and the pictures of docs/guide.md: python guide.py DEMO_FOLDER PICTURE_FOLDER

Run `make demo` first. This adds a cloud to its MSI, fuses the pair, prints the verdict and the true RSNR,
and photographs the page. It needs Playwright, and Chromium on PATH or in $CHROMIUM.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from playwright.sync_api import sync_playwright

CLOUD_CENTRE, CLOUD_RADII = (96, 104), (14, 20)  # MSI pixels, down and across
CLOUD_RIM = 0.3  # of its radius, over which it fades
PAGE_WIDTH = 1000


def add_cloud(clear: Path, cloudy: Path) -> None:
    with rasterio.open(clear) as source:
        msi, profile, names = source.read(), source.profile, source.descriptions
    offsets = (np.indices(msi.shape[1:]).T - CLOUD_CENTRE) / CLOUD_RADII
    cover = np.clip((1 - np.linalg.norm(offsets, axis=2).T) / CLOUD_RIM, 0, 1)
    with rasterio.open(cloudy, "w", **profile) as target:
        target.write(msi + cover * (1.2 * msi.max((1, 2), keepdims=True) - msi))
        target.descriptions = names


def photograph(html: Path, pictures: Path) -> None:
    program = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    if not program:
        sys.exit("Chromium was not found. Install it, or name it in $CHROMIUM.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_page(viewport={"width": PAGE_WIDTH, "height": 1200})
        page.goto(html.as_uri())
        page.locator("#stage").click(position={"x": 330, "y": 150})
        slider = page.locator("#swipe").bounding_box()
        top = {"x": 0, "y": 0, "width": PAGE_WIDTH, "height": slider["y"] + 2 * slider["height"]}
        page.screenshot(path=pictures / "guide-page.png", clip=top, full_page=True)
        errors = page.locator("section", has=page.get_by_role("heading", name="Where the errors are"))
        errors.screenshot(path=pictures / "guide-errors.png")
        browser.close()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    demo, pictures = (Path(name).resolve() for name in sys.argv[1:])
    with tempfile.TemporaryDirectory() as name:
        shutil.copy(demo / "hsi.tif", name)
        add_cloud(demo / "msi.tif", Path(name, "msi.tif"))
        subprocess.run(["climb", "fuse", "hsi.tif", "msi.tif", "--html", "fused.html"], cwd=name, check=True)
        subprocess.run(["climb", "evaluate", "fused.tif", demo / "reference.tif"], cwd=name, check=True)
        photograph(Path(name, "fused.html"), pictures)
    shutil.copy(demo / "demo.png", pictures)
