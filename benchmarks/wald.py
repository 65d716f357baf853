"""Wald's protocol in memory, shared by the benchmarks. Cubes are (bands, rows, columns)."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import climb_cli
from climb_cli.engine.psf import PSF, Axis, paper_operator
from climb_cli.engine.tensor import Array, mode_product, spatial
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.workers import core_count, one_blas_thread
from climb_cli.raster.bands import Band
from climb_cli.raster.reader import FillRules
from climb_cli.sensors.catalogue import load_sensor

RATIO = 4


@dataclass(frozen=True)
class Experiment:
    truth: Array
    hsi: Array
    msi: Array
    operators: dict[str, Array]
    scored: Array | None = None  # (rows, columns): the pixels that count; None for all

    def fuse(self, given: Sequence[str] = (), **settings: Any) -> climb_cli.Fused:
        hsi, msi = (cube.transpose(1, 2, 0) for cube in (self.hsi, self.msi))
        return climb_cli.fuse(
            hsi, msi, climb_cli.Settings(threads=1, **settings), **{key: self.operators[key] for key in given}
        )

    def cubic(self) -> Array:
        ratio = self.truth.shape[1] / self.hsi.shape[1]
        return ndimage.zoom(self.hsi, (1, ratio, ratio), grid_mode=True, mode="reflect")

    def rsnr(self, cube: Array | climb_cli.Fused) -> float:
        signal, error = self.energies(cube)
        return float(10 * np.log10(signal.sum() / error.sum()))

    def band_rsnr(self, cube: Array | climb_cli.Fused) -> float:
        """The mean of the bands' own RSNRs, which no bright or junk band can rule."""
        signal, error = self.energies(cube)
        return float(np.mean(10 * np.log10(signal / error)))

    def energies(self, cube: Array | climb_cli.Fused) -> tuple[Array, Array]:
        """Per band, of the truth and of the error. A hole in the cube counts as zero."""
        if isinstance(cube, climb_cli.Fused):
            cube = cube.cube.transpose(2, 0, 1)
        scored = True if self.scored is None else self.scored
        error = self.truth - np.nan_to_num(cube)
        return (self.truth**2).sum((1, 2), where=scored), (error**2).sum((1, 2), where=scored)


def scene_paths() -> list[Path]:
    """The GeoTIFFs in the first folder that the command line names."""
    paths = sorted(Path(sys.argv[1]).glob("*.tif")) if len(sys.argv) > 1 else []
    return paths or sys.exit(
        f"usage: {sys.argv[0]} SCENES [PAIRS], where SCENES is a folder of reference cubes (.tif) "
        "with wavelengths"
    )


def scene_named(name: str) -> Path:
    if path := next((path for path in scene_paths() if name in path.stem.lower()), None):
        return path
    print(f"Skipped: no scene has {name!r} in its name.")
    sys.exit()


def load_bands(path: Path) -> tuple[Array, list[Band]]:
    """The cube, less blank bands, in whole HSI pixels and with a peak of 1; and its bands."""
    with Opener() as opener:
        file = opener.raster(path, FillRules(keep_zeros=True))
        cube = file.read(file.grid.window).astype(float)
    whole = np.isfinite(cube).all((1, 2))
    cube = cube[whole, : cube.shape[1] // RATIO * RATIO, : cube.shape[2] // RATIO * RATIO]
    return cube / cube.max(), [band for band, kept in zip(file.bands, whole, strict=True) if kept]


def load(path: Path, sentinel_bands: str | None = None) -> tuple[Array, Array]:
    """The cube of `load_bands`, and an MSI response for it."""
    cube, bands = load_bands(path)
    reach = max(band.wavelength or 0 for band in bands)
    sensor = load_sensor("landsat" if reach > 2000 else "quickbird")
    if sentinel_bands or "enmap" in path.stem:  # EnMAP as it is used: with Sentinel-2's 10 m bands
        sensor = load_sensor("sentinel-2").select(sentinel_bands or "B2,B3,B4,B8")
    return cube, sensor.matrix(bands, str(path), at_centres=True)


def operators(truth: Array, ratio: int, psf: PSF) -> tuple[Array, Array]:
    p1, p2 = (Axis(0, ratio, size // ratio, size, psf).matrix for size in truth.shape[1:])
    return p1, p2


def observe(truth: Array, p1: Array, p2: Array, pm: Array, snr: float, seed: int) -> Experiment:
    rng = np.random.default_rng(seed)
    hsi, msi = (
        clean + rng.standard_normal(clean.shape) * np.sqrt((clean**2).mean()) * 10 ** (-snr / 20)
        for clean in (spatial(truth, p1, p2), mode_product(truth, pm, 0))
    )
    return Experiment(truth, hsi, msi, {"p1": p1, "p2": p2, "pm": pm})


def physical(path: Path, snr: float = 35) -> Experiment:
    """A blur of 1.25 HSI pixels, 0.2 of one off centre."""
    truth, pm = load(path)
    return observe(truth, *operators(truth, RATIO, PSF(1.25, 0.2)), pm, snr, 0)


def displaced(experiment: Experiment, rows: Array, columns: Array, snr: float = 35) -> Experiment:
    """With an HSI that saw the ground this many MSI pixels off. Both fields are (rows, columns)."""
    places = np.indices(rows.shape) + np.stack([rows, columns])
    moved = np.array([ndimage.map_coordinates(band, places, mode="reflect") for band in experiment.truth])
    return replace(experiment, hsi=observe(moved, *experiment.operators.values(), snr, 0).hsi)


def published(path: Path, snr: float = 35, seed: int = 0) -> Experiment:
    """The paper's blur, and an MSI of six equal averages of neighbouring bands."""
    truth, _ = load(path)
    groups = np.arange(len(truth)) * 6 // len(truth) == np.arange(6)[:, None]
    p1, p2 = (paper_operator(size, RATIO) for size in truth.shape[1:])
    return observe(truth, p1, p2, groups / groups.sum(1, keepdims=True), snr, seed)


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Array:
    with one_blas_thread(), Pool(core_count()) as pool:
        return np.array(pool.starmap(function, jobs, 1))


def print_table(
    corner: str, columns: Sequence[object], rows: Iterable[tuple[object, Iterable[float]]], form: str = ".2f"
) -> None:
    """In Markdown."""
    lines = [[corner, *map(str, columns)], ["---"] + ["---:"] * len(columns)]
    lines += [[str(label), *(format(value, form) for value in values)] for label, values in rows]
    print("", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)
