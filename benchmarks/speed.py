"""Time and memory of `climb fuse` on mosaics of one scene, beside GDAL's cubic resampling."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from delivered import make_products
from rasterio.enums import Resampling
from scipy import ndimage
from wald import load, print_table, scene_named

from climb_cli.raster.grid import compose

SIDES, RATIO = (1152, 3648), 3
FIELD = "418000 5981000 419000 5982000"  # in the mosaic's CRS. --area takes the same path
DELIVERED_SIDE = 3600  # an EnMAP scene of 1200 × 1200 pixels, at 10 m

Maker = Callable[[Path, Path, int], tuple[Path, Path]]  # (scene, folder, side) -> the HSI and the MSI


def make_pair(scene: Path, folder: Path, side: int) -> tuple[Path, Path]:
    truth, srf = load(scene)
    truth = 6000 * truth[:, :96, :96]
    rng = np.random.default_rng(0)
    coarse = truth.reshape(-1, 96 // RATIO, RATIO, 96 // RATIO, RATIO).mean((2, 4))
    for name, block, size in (("hsi", coarse, RATIO), ("msi", np.tensordot(srf, truth, 1), 1)):
        grid = (
            side // size,
            side // size,
            len(block),
            "EPSG:32633",
            Affine(10 * size, 0, 4e5, 0, -10 * size, 6e6),
        )
        cube = np.tile(block.astype(np.float32), (1, side // 96, side // 96))
        cube += rng.standard_normal(cube.shape, np.float32) * np.sqrt((block**2).mean() / 10**3.5)
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", *grid, "int16") as file:
            file.write(np.rint(cube).astype("int16"))
    return folder / "hsi.tif", folder / "msi.tif"


def make_warped_pair(scene: Path, folder: Path, side: int) -> tuple[Path, Path]:
    """The MSI lies up to half an HSI pixel off along each axis, and its light varies by 8 %."""
    hsi, msi = make_pair(scene, folder, side)
    rows, columns = np.indices((side, side), np.float32)
    places = [rows + 1.5 * np.sin(columns / 90), columns + 1.5 * np.cos(rows / 110)]
    light = 1 + 0.08 * np.sin(rows / 150 + columns / 230)
    with rasterio.open(msi, "r+") as file:
        for band in file.indexes:
            moved = ndimage.map_coordinates(file.read(band), places, np.float32, mode="reflect")
            file.write(np.rint(light * moved).astype("int16"), band)
    return hsi, msi


def resample(path: Path, output: Path) -> float:
    started = time.perf_counter()
    with rasterio.open(path) as hsi:
        shape = (hsi.height * RATIO, hsi.width * RATIO)
        grid = (*shape[::-1], hsi.count, hsi.crs, compose(hsi.transform, Affine.scale(1 / RATIO)), "int16")
        with rasterio.open(output, "w", "GTiff", *grid, tiled=True, interleave="band") as cubic:
            for band in hsi.indexes:
                cubic.write(hsi.read(band, out_shape=shape, resampling=Resampling.cubic), band)
    seconds = time.perf_counter() - started
    output.unlink()
    return seconds


def measure(make: Maker, scene: Path, side: int, *options: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        with get_context("spawn").Pool(1) as pool:  # else the command would inherit this peak of memory
            hsi, msi = pool.apply(make, (scene, Path(folder), side))
            image = next(hsi.glob("*SPECTRAL_IMAGE.TIF")) if hsi.is_dir() else hsi
            cubic = pool.apply(resample, (image, Path(folder, "cubic.tif")))
        started = time.perf_counter()
        command = [sys.executable, "-m", "climb_cli", "fuse", str(hsi), str(msi), "-v", *options]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
            _, status, usage = os.wait4(run.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        sys.exit("climb fuse failed")
    return [seconds, cubic, seconds / cubic, usage.ru_maxrss / 1e6]


if __name__ == "__main__":
    jasper = scene_named("jasper")
    rows = [(f"{side} × {side}", measure(make_pair, jasper, side)) for side in SIDES]
    rows.append(("the same, warped and unevenly lit", measure(make_warped_pair, jasper, SIDES[-1])))
    rows.append(
        ("the same, with --resolution 20", measure(make_warped_pair, jasper, SIDES[-1], "--resolution", "20"))
    )
    rows.append(("a field of 1 km² in it", measure(make_warped_pair, jasper, SIDES[-1], "--bounds", FIELD)))
    label = f"{DELIVERED_SIDE} × {DELIVERED_SIDE}, EnMAP and Sentinel-2 as delivered"
    rows.append((label, measure(make_products, jasper, DELIVERED_SIDE)))
    print_table("MSI pixels", ["climb, s", "cubic, s", "ratio", "peak memory, GB"], rows)
