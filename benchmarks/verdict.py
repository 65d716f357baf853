"""Fits the verdict's weights, and holds it against the truth with one scene left out at a time.

python verdict.py SCENES PAIRS [CACHE]. The fusions are kept in the file CACHE, and are not made again.
"""

import pickle
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
from affine import Affine
from real_pairs import read
from scipy import optimize, stats
from verdict_cases import Case, cases
from wald import Experiment, print_table

import climb_cli
from climb_cli.engine.sharpening.uncertainty import WEIGHTS
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.scoring import verdict
from climb_cli.pipeline.scoring.evidence import Evidence

BLOCK = 8  # pixels a side, over which the map and the error are averaged before they are ranked
COLUMNS = ("cases", "share inside", "mean width", "most under the low end", "estimate less true", "its SD")
MAP_COLUMNS = ("map's RMS over true, median", "nine in ten within", "rank correlation, median")


@dataclass(frozen=True)
class Result:
    scene: str
    kind: str
    name: str
    evidence: Evidence
    limits: tuple[float, float]  # the last two arguments of `weigh`
    rsnr: float  # the true one, outside the junk bands
    map_factor: float
    map_correlation: float

    def budget(self, weights: Array) -> verdict.Budget:
        return verdict.weigh(self.evidence, weights, *self.limits)

    def bias(self, weights: Array) -> float:
        budget = self.budget(weights)
        return budget.rsnr(budget.expected) - self.rsnr


def write(path: Path, cube: Array, pixel: float) -> Path:
    grid = (*cube.shape[:0:-1], len(cube), "EPSG:32633", Affine(pixel, 0, 4e5, 0, -pixel, 6e6))
    with rasterio.open(path, "w", "GTiff", *grid, "float32", np.nan) as file:
        file.write(cube.astype(np.float32))
    return path


def in_blocks(image: Array) -> Array:
    rows, columns = (size // BLOCK for size in image.shape)
    return image[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK).mean((1, 3)).ravel()


def fuse(case: Case) -> Result:
    with (
        tempfile.TemporaryDirectory() as name,
        mock.patch.object(verdict, "weigh", wraps=verdict.weigh) as weigh,
    ):
        cube, quality = Path(name, "fused.tif"), Path(name, "quality.tif")
        hsi = write(Path(name, "hsi.tif"), case.hsi, case.msi.shape[1] / case.hsi.shape[1])
        report = climb_cli.fuse_files(
            climb_cli.Inputs(hsi, write(Path(name, "msi.tif"), case.msi, 1)),
            climb_cli.Outputs(cube, quality_map=quality),
            climb_cli.Settings(threads=1, **case.settings),
        )
        fused, mapped = read(cube), read(quality)[0] ** 2
    evidence, _, *limits = weigh.call_args.args

    judged = np.setdiff1d(np.arange(len(fused)), np.subtract(report["estimated"]["unjudged_bands"], 1))
    error = ((fused - case.truth)[judged] ** 2).mean(0)
    present = np.isfinite(error)
    truth = Experiment(case.truth[judged], case.hsi[judged], case.msi, {}, present)
    return Result(
        case.scene,
        case.kind,
        case.name,
        evidence,
        tuple(limits),
        truth.rsnr(fused[judged]),
        np.sqrt(mapped[present].mean() / error[present].mean()),
        stats.spearmanr(in_blocks(mapped), in_blocks(error), nan_policy="omit").statistic,
    )


def gather(cache: Path | None) -> list[Result]:
    if cache and cache.exists():
        return pickle.loads(cache.read_bytes())
    results = [fuse(case) for case in cases()]
    if cache:
        cache.write_bytes(pickle.dumps(results))
    return results


def fit(results: list[Result]) -> Array:
    """Least squares in decibels, from a start that owes nothing to the data."""

    def biases(logarithms: Array) -> list[float]:
        return [one.bias(np.exp(logarithms)) for one in results]

    return np.exp(optimize.least_squares(biases, np.full(len(WEIGHTS), -2.0)).x)


def figures(results: list[Result], weights: dict[str, Array]) -> list[float]:
    """Those of COLUMNS. `weights` holds, for each scene, the fit that never saw it."""
    budgets = [one.budget(weights[one.scene]) for one in results]
    low, high = np.array([[one.rsnr(one.most), one.rsnr(one.least)] for one in budgets]).T
    true, bias = np.array([[one.rsnr, one.bias(weights[one.scene])] for one in results]).T
    inside = (low <= true) & (true <= high)
    return [len(results), inside.mean(), np.mean(high - low), np.max(low - true), bias.mean(), bias.std()]


def map_figures(results: list[Result]) -> list[float]:
    factors = np.array([one.map_factor for one in results])
    within = np.quantile(np.maximum(factors, 1 / factors), 0.9)
    return [np.median(factors), within, np.nanmedian([one.map_correlation for one in results])]


if __name__ == "__main__":
    results = gather(Path(sys.argv[3]) if len(sys.argv) > 3 else None)
    scenes = dict.fromkeys(one.scene for one in results)
    left_out = {scene: fit([one for one in results if one.scene != scene]) for scene in scenes}
    kinds = {one.kind: [other for other in results if other.kind == one.kind] for one in results} | {
        "all": results
    }
    by_scene = {scene: [one for one in results if one.scene == scene] for scene in scenes}
    for title, groups in (("left out, dB", kinds), ("by scene", by_scene)):
        print_table(title, COLUMNS, [(name, figures(group, left_out)) for name, group in groups.items()])
    print_table("weights", WEIGHTS, [("all scenes", fit(results)), *left_out.items()], ".3f")
    # The map is drawn with the weights that ship, so its size is no left-out figure.
    print_table("fitted cases", MAP_COLUMNS, [(name, map_figures(group)) for name, group in kinds.items()])
