"""Time and memory of `climb fuse` on mosaics of small scenes, beside GDAL's cubic resampling."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from delivered import make_products
from rasterio.enums import Resampling
from real_pairs import pair_folders
from scipy import ndimage
from wald import load, print_table, scene_named

from climb_cli.engine.tensor import Array
from climb_cli.raster.grid import compose

SIDES, RATIO = (1152, 3648), 3
FIELD = "418000 5981000 419000 5982000"  # in the mosaic's CRS. --area takes the same path
RUNS = 3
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


def make_real_pair(pair: Path, folder: Path, side: int) -> tuple[Path, Path]:
    """A real pair at a ratio of 3, repeated."""
    for name, size in (("hsi.tif", side // RATIO), ("msi.tif", side)):
        with rasterio.open(pair / name) as file:
            cube = np.pad(file.read(), ((0, 0), (0, size - file.height), (0, size - file.width)), "wrap")
            grid = (size, size, file.count, file.crs, file.transform, cube.dtype)
        with rasterio.open(folder / name, "w", "GTiff", *grid) as file:
            file.write(cube)
    return folder / "hsi.tif", folder / "msi.tif"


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


def fuse(hsi: Path, msi: Path, folder: Path, options: Sequence[str]) -> tuple[float, float]:
    """Seconds, and the peak of memory in GB."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "climb_cli", "fuse", str(hsi), str(msi), "-q", "--overwrite", *options]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
        _, status, usage = os.wait4(run.pid, 0)
    seconds = time.perf_counter() - started
    if status:
        sys.exit("climb fuse failed")
    (folder / "fused.tif").unlink()
    return seconds, usage.ru_maxrss / 1e6


def measure(make: Maker, scene: Path, side: int, runs: dict[str, Sequence[str]]) -> list[tuple[str, Array]]:
    """One row for each label and its options. Cubic resampling is timed in turn with them."""
    figures = []
    # The large arrays live in another process, or the command would inherit their peak of memory.
    with tempfile.TemporaryDirectory() as name, get_context("spawn").Pool(1) as pool:
        folder = Path(name)
        hsi, msi = pool.apply(make, (scene, folder, side))
        image = next(hsi.glob("*SPECTRAL_IMAGE.TIF")) if hsi.is_dir() else hsi
        for _ in range(RUNS):
            cubic = pool.apply(resample, (image, folder / "cubic.tif"))
            timed = [fuse(hsi, msi, folder, options) for options in runs.values()]
            figures.append([(seconds, cubic, seconds / cubic, memory) for seconds, memory in timed])
    return list(zip(runs, np.median(figures, 0), strict=True))


if __name__ == "__main__":
    jasper, (small, whole) = scene_named("jasper"), SIDES
    parts = {
        "the same, --resolution 20": ["--resolution", "20"],
        "a field of 1 km² in it": ["--bounds", FIELD],
    }
    rows = measure(make_warped_pair, jasper, small, {f"{small} × {small}, warped": []})
    rows += measure(make_pair, jasper, whole, {f"{whole} × {whole}, clean": []})
    rows += measure(make_warped_pair, jasper, whole, {f"{whole} × {whole}, warped": [], **parts})
    for berlin in (folder for folder in pair_folders() if "berlin" in folder.name):
        rows += measure(make_real_pair, berlin, whole, {f"{whole} × {whole}, Berlin": []})
    label = f"{DELIVERED_SIDE} × {DELIVERED_SIDE}, EnMAP and Sentinel-2 as delivered"
    rows += measure(make_products, jasper, DELIVERED_SIDE, {label: []})
    print_table("MSI pixels", ["climb, s", "cubic, s", "ratio", "peak memory, GB"], rows)
