"""Time and memory of `climb fuse` on mosaics of one scene, beside GDAL's cubic resampling."""

import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from wald import load, print_table, scene_named

SIDES, RATIO = (1152, 3648), 3


def make_pair(scene: Path, folder: Path, side: int) -> None:
    truth, response = load(scene)
    truth = 6000 * truth[:, :96, :96]
    rng = np.random.default_rng(0)
    coarse = truth.reshape(-1, 96 // RATIO, RATIO, 96 // RATIO, RATIO).mean((2, 4))
    for name, block, size in (("hsi", coarse, RATIO), ("msi", np.tensordot(response, truth, 1), 1)):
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


def resample(folder: Path, side: int) -> float:
    started = time.perf_counter()
    with rasterio.open(folder / "hsi.tif") as hsi, rasterio.open(folder / "msi.tif") as msi:
        grid = (side, side, hsi.count, msi.crs, msi.transform, "int16")
        with rasterio.open(folder / "cubic.tif", "w", "GTiff", *grid, tiled=True, interleave="band") as cubic:
            for band in hsi.indexes:
                cubic.write(
                    hsi.read(band, out_shape=msi.shape, resampling=rasterio.enums.Resampling.cubic), band
                )
    seconds = time.perf_counter() - started
    (folder / "cubic.tif").unlink()
    return seconds


def measure(scene: Path, side: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        with get_context("spawn").Pool(1) as pool:  # else the command would inherit this peak of memory
            pool.apply(make_pair, (scene, Path(folder), side))
            cubic = pool.apply(resample, (Path(folder), side))
        started = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-m", "climb_cli", "fuse", "hsi.tif", "msi.tif", "-v"],
            cwd=folder,
            stdout=subprocess.DEVNULL,
        ) as run:
            _, status, usage = os.wait4(run.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        sys.exit("climb fuse failed")
    return [seconds, cubic, seconds / cubic, usage.ru_maxrss / 1e6]


if __name__ == "__main__":
    rows = [(f"{side} × {side}", measure(scene_named("jasper"), side)) for side in SIDES]
    print_table("MSI pixels", ["climb, s", "cubic, s", "ratio", "peak memory, GB"], rows)
