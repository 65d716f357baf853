"""What `climb fuse` says of its own result, held against the truth: the verdict, the map and --validate."""

import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from real_pairs import one_scale_down, pair_folders, read
from scipy import stats
from wald import Experiment, in_parallel, load, observe, operators, print_table, scene_paths

import climb_cli
from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array

BLOCK = 8  # pixels a side, over which the map and the error are averaged before they are ranked
CONDITIONS = {  # the ratio, the SNR in dB, and how many of the MSI's bands there are
    "ratio 4, 35 dB": (4, 35, None),
    "ratio 2": (2, 35, None),
    "25 dB": (4, 25, None),
    "45 dB": (4, 45, None),
    "three MSI bands": (4, 35, 3),
}
COLUMNS = (
    "true RSNR",
    "expected less true",
    "share inside",
    "--validate less true",
    "map's RMS over true",
    "map's rank correlation",
)


def simulated(path: Path, condition: str) -> Experiment:
    ratio, snr, bands = CONDITIONS[condition]
    truth, srf = load(path)
    return observe(truth, *operators(truth, ratio, PSF(1.25, 0.2)), srf[:bands], snr, 0)


def write(path: Path, cube: Array, pixel: float) -> Path:
    grid = (*cube.shape[:0:-1], len(cube), "EPSG:32633", Affine(pixel, 0, 4e5, 0, -pixel, 6e6))
    with rasterio.open(path, "w", "GTiff", *grid, "float32", np.nan) as file:
        file.write(cube.astype(np.float32))
    return path


def in_blocks(image: Array) -> Array:
    rows, columns = (size // BLOCK for size in image.shape)
    return image[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK).mean((1, 3)).ravel()


def figures(path: Path, condition: str | None) -> list[float]:
    """Those of COLUMNS. A real pair has no `condition`."""
    pair = simulated(path, condition) if condition else one_scale_down(path)
    with tempfile.TemporaryDirectory() as name:
        cube, quality = Path(name, "fused.tif"), Path(name, "quality.tif")
        hsi = write(Path(name, "hsi.tif"), pair.hsi, pair.msi.shape[1] / pair.hsi.shape[1])
        report = climb_cli.fuse_files(
            climb_cli.Inputs(hsi, write(Path(name, "msi.tif"), pair.msi, 1)),
            climb_cli.Outputs(cube, quality_map=quality, validate=True),
            climb_cli.Settings(threads=1),
        )
        fused, expected = read(cube), read(quality)[0] ** 2

    judged = np.setdiff1d(np.arange(len(fused)), np.subtract(report["estimated"]["junk_bands"], 1))
    error = ((fused - pair.truth)[judged] ** 2).mean(0)
    present = np.isfinite(error)
    true = 10 * np.log10((pair.truth[judged][:, present] ** 2).mean() / error[present].mean())
    low, high = report["verdict"]["rsnr_low"], report["verdict"]["rsnr_high"]
    return [
        true,
        (low + high) / 2 - true,
        low <= true <= high,
        report["validation"]["fused"]["rsnr"] - true if report["validation"] else np.nan,
        np.sqrt(expected[present].mean() / error[present].mean()),
        stats.spearmanr(in_blocks(expected), in_blocks(error), nan_policy="omit").statistic,
    ]


if __name__ == "__main__":
    paths, folders = scene_paths(), pair_folders()
    real = in_parallel(figures, [(folder, None) for folder in folders])
    made = in_parallel(figures, [(path, condition) for condition in CONDITIONS for path in paths])
    rows = [
        *zip([folder.name for folder in folders], real, strict=True),
        *zip(CONDITIONS, made.reshape(len(CONDITIONS), len(paths), -1).mean(1), strict=True),
        ("simulated, least", made.min(0)),
        ("simulated, most", made.max(0)),
    ]
    print_table("dB", COLUMNS, rows)
