"""Co-registration alone: --resolution at the HSI's pixel size, against shifting it by the true amount."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage
from wald import RATIO, in_parallel, load, observe, operators, print_table, scene_paths

import climb_cli
from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, spatial

SHIFT = 1.4  # HSI pixels, along both axes
SNR, BORDER, METRES = 40, 3, 10.0  # dB; HSI pixels that are not scored; the MSI's pixel size


def written(path: Path, cube: Array, metres: float) -> Path:
    place = {"crs": "EPSG:32633", "transform": Affine(metres, 0, 400_000, 0, -metres, 5_000_000)}
    with rasterio.open(path, "w", "GTiff", *cube.shape[::-1], dtype="float32", **place) as file:
        file.write(cube.astype(np.float32))
    return path


def at_hsi_resolution(hsi: Array, msi: Array) -> Array:
    """On the HSI's stated grid, with NaN where there is no result."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = written(folder / "hsi.tif", hsi, RATIO * METRES), written(folder / "msi.tif", msi, METRES)
        outputs = climb_cli.Outputs(folder / "fused.tif", resolution=RATIO * METRES)
        climb_cli.fuse_files(climb_cli.Inputs(*files), outputs, climb_cli.Settings(threads=1))
        with rasterio.open(files[0]) as stated, rasterio.open(outputs.path) as fused:
            window = fused.window(*stated.bounds).round_offsets().round_lengths()
            return fused.read(window=window, boundless=True, fill_value=np.nan)


def scores(path: Path) -> list[float]:
    """The RSNR of both ways, against the truth's area averages and against an HSI that lay in place."""
    truth, response = load(path)
    displaced = observe(truth, *operators(truth, RATIO, PSF(shift=SHIFT)), response, SNR, 0)
    results = (
        ndimage.shift(displaced.hsi, (0, SHIFT, SHIFT), mode="nearest"),
        at_hsi_resolution(displaced.hsi, displaced.msi),
    )
    rows, columns = displaced.hsi.shape[1:]
    targets = (
        truth.reshape(-1, rows, RATIO, columns, RATIO).mean((2, 4)),
        spatial(truth, *operators(truth, RATIO, PSF())),
    )
    inner = np.s_[:, BORDER:-BORDER, BORDER:-BORDER]
    return [
        10 * np.log10((target[inner] ** 2).sum() / ((target - result)[inner] ** 2).sum())
        for target in targets
        for result in results
    ]


if __name__ == "__main__":
    paths = scene_paths()
    columns = [
        f"{target}: {way}" for target in ("Area averages", "HSI in place") for way in ("shifted", "fused")
    ]
    table = in_parallel(scores, [(path,) for path in paths])
    print_table("RSNR, dB", columns, zip((path.stem for path in paths), table, strict=True), ".1f")
