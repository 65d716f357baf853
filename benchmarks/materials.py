"""Endmembers and abundances beside cubic resampling's, what CLIMB's sweeps add to them, and their speed.

The references lie in a folder `materials` beside SCENES: see "Results" in docs/materials.md.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import rasterio
from rasterio.warp import Resampling, reproject
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from speed import RUNS, SIDES, make_warped_pair
from wald import RATIO, Experiment, observe, operators, physical, print_table, scene_named, scene_paths

import climb_cli
from climb_cli import Inputs, Settings
from climb_cli.engine.lmn.solver import Stopping, solve
from climb_cli.engine.psf import PSF
from climb_cli.engine.recipes.auto import PROXIMAL
from climb_cli.engine.recipes.recipe import coupled_objective
from climb_cli.engine.tensor import TINY, Array, mode_product, pixels
from climb_cli.engine.unmixing.least_squares import NonNegativeFit
from climb_cli.pipeline.fusion.unmixing import Unmixing
from climb_cli.pipeline.inputs.pair import align
from climb_cli.pipeline.materials.learning import library_of
from climb_cli.pipeline.materials.library import Library, read_library
from climb_cli.pipeline.options import no_progress
from climb_cli.pipeline.prepare.scene import trial_patch
from climb_cli.raster.bands import Band
from climb_cli.raster.source import InMemory
from climb_cli.sensors.catalogue import load_sensor

# The library's classes that take the place of each scene's reference materials, in the varying scenes.
CLASSES = {
    "jasper_ridge": ("tree", "water", "low vegetation", "impervious"),
    "urban": ("impervious", "low vegetation", "tree", "impervious"),
}
SEEDS = range(100, 104)  # none of which the regression's constants were chosen on
COVER_CODES = {"impervious": (1, 2), "low vegetation": (3,), "tree": (4,), "soil": (5,)}
SWEEPS = (8, 100)


def rmse(first: Array, second: Array) -> float:
    return float(np.sqrt(np.mean((first - second) ** 2)))


def shares(weights: Array) -> Array:
    """Scaled to a sum of one along the first axis."""
    return weights / (weights.sum(0) + TINY)


def unit(spectra: Array) -> Array:
    return spectra / np.linalg.norm(spectra, axis=1, keepdims=True)


def unmixed(experiment: Experiment, settings: Settings) -> list[climb_cli.Unmixed]:
    """Of the pair, of the HSI after cubic resampling, and of the true cube."""
    hsi, msi, cubic, truth = (
        cube.transpose(1, 2, 0)
        for cube in (experiment.hsi, experiment.msi, experiment.cubic(), experiment.truth)
    )
    return [climb_cli.unmix(*images, settings) for images in ((hsi, msi), (cubic, None), (truth, None))]


def reference(folder: Path, scene: str) -> tuple[Experiment, Array, Array]:
    """A scene's pair, its published (materials, bands) endmembers, and their shares of each true pixel.

    A published endmember has no stated brightness, so shares of the signal stand in for fractions.
    """
    experiment = physical(scene_named(scene))
    spectra = np.loadtxt(folder / f"{scene}.csv", delimiter=",", skiprows=1)[:, 1:].T
    weights = NonNegativeFit(unit(spectra).T)(pixels(experiment.truth).astype(np.float32))
    return experiment, spectra, shares(weights).reshape(-1, *experiment.truth.shape[1:])


def against_reference(found: climb_cli.Unmixed, spectra: Array, true_shares: Array) -> tuple[float, float]:
    """The mean angle between matched endmembers in degrees, and the RMSE of their shares of the signal."""
    angles = np.degrees(np.arccos(np.minimum(unit(spectra) @ unit(found.means).T, 1)))
    rows, order = linear_sum_assignment(angles)
    signal = (found.abundances * np.linalg.norm(found.means, axis=1)).transpose(2, 0, 1)
    return float(angles[rows, order].mean()), rmse(true_shares, shares(signal)[order])


@dataclass(frozen=True)
class VaryingScene:
    """Each class drifts among half of its spectra, under uneven light. The library holds the other half."""

    experiment: Experiment
    library: dict[str, Array]
    fractions: Array  # (classes, rows, columns)
    parts: Array  # (classes, bands, rows, columns), which add up to the true cube

    @classmethod
    def draw(cls, source: Library, classes: tuple[str, ...], maps: Array, seed: int) -> "VaryingScene":
        rng, names = np.random.default_rng(seed), sorted(set(classes))
        fractions = np.array([maps[np.array(classes) == name].sum(0) for name in names])

        def field(count: int, sigma: float) -> Array:
            noise = ndimage.gaussian_filter(rng.standard_normal((count, *maps.shape[1:])), (0, sigma, sigma))
            return np.asarray(noise / noise.std())

        light, library, parts = 1 + 0.1 * field(1, 3), {}, []
        for name, fraction in zip(names, fractions, strict=True):
            spectra = rng.permutation(source.spectra.T[np.array(source.names) == name])
            library[name], hidden = spectra[::2], spectra[1::2]
            parts.append(
                light * fraction * np.tensordot(hidden.T, shares(np.exp(4 * field(len(hidden), 6))), 1)
            )
        truth = np.sum(parts, 0)
        assert source.wavelengths is not None
        bands = [Band(wavelength=centre) for centre in source.wavelengths]
        srf = load_sensor("landsat").matrix(bands, source.origin, at_centres=True)
        experiment = observe(truth, *operators(truth, RATIO, PSF(1.25, 0.2)), srf, 35, seed)
        return cls(experiment, library, fractions, np.array(parts))

    def errors(self) -> list[float]:
        """The fractions' RMSE with the library, as `unmixed` lists them; then with its means alone."""
        means = {name: spectra.mean(0) for name, spectra in self.library.items()}
        results = unmixed(self.experiment, Settings(endmembers=self.library))
        results.append(unmixed(self.experiment, Settings(endmembers=means))[0])
        return [rmse(self.fractions, found.abundances.transpose(2, 0, 1)) for found in results]

    def swept(self) -> list[float]:
        """The terms' RSNR against the true parts: as they are, and after CLIMB's sweeps, held and free."""
        settings = Settings(endmembers=self.library, register=False, corrections=False)
        pair = align(InMemory("hsi", self.experiment.hsi), InMemory("msi", self.experiment.msi))
        unmixing = Unmixing(pair, library_of(settings), settings, no_progress)
        assert unmixing.choice is not None
        model, recipe = unmixing.materials.model, unmixing.choice.recipe
        observed = trial_patch(unmixing.choice.scene, max(self.fractions.shape))
        projected, basis = recipe.fuse(observed).cube.mixed(model.projector), observed.subspace.spectra
        start = []
        for term in model.terms(projected, model.unmix(projected)[0]):
            spectra, sizes = np.linalg.qr(
                np.linalg.pinv(basis) @ term.spectra
            )  # as the solver's own terms are
            start.append(replace(term, spectra=spectra, core=mode_product(term.core, sizes, 0)))
        objective = coupled_objective(observed, observed.fine, observed.srf, recipe.parameters)
        refined = [
            solve(objective, start, Stopping(sweeps, 0), proximal).terms
            for sweeps, proximal in zip(SWEEPS, (PROXIMAL, 0), strict=True)
        ]
        cubes = ([mode_product(term.cube(), basis, 0) for term in terms] for terms in (start, *refined))
        return [
            20 * np.log10(rmse(self.parts, 0 * self.parts) / rmse(self.parts, np.array(one))) for one in cubes
        ]


def against_land_cover(abundances: Path, cover: Path) -> tuple[float, float]:
    """The share of the mapped pixels whose main class is right, and the fractions' RMSE."""
    with rasterio.open(abundances) as found, rasterio.open(cover) as mapped:
        estimate, codes = found.read(), mapped.read(1)
        grids = {"src_transform": mapped.transform, "dst_transform": found.transform}
        truth = np.zeros_like(estimate)
        for name, fraction in zip(found.descriptions, truth, strict=True):
            is_class = np.isin(codes, COVER_CODES.get(name, ())).astype(np.float32)
            reproject(
                is_class,
                fraction,
                src_crs=found.crs,
                dst_crs=found.crs,
                resampling=Resampling.average,
                **grids,
            )
    known = (truth.sum(0) > 0.99) & np.isfinite(estimate[0])
    estimate, truth = estimate[:, known], truth[:, known]
    return float(np.mean(estimate.argmax(0) == truth.argmax(0))), rmse(estimate, truth)


def berlin(folder: Path, pair: Path) -> list[tuple[str, tuple[float, float]]]:
    hsi, msi = sorted(pair.glob("*.bsq"))
    settings = Settings(endmembers=folder / "library_berlin.sli", class_field="level_2")
    with tempfile.TemporaryDirectory() as name, rasterio.open(hsi) as coarse, rasterio.open(msi) as fine:
        work = Path(name)
        grid = (fine.width, fine.height, coarse.count, fine.crs, fine.transform, "int16", coarse.nodata)
        with rasterio.open(work / "cubic.tif", "w", "GTiff", *grid) as cubic:
            bands = (rasterio.band(file, list(file.indexes)) for file in (coarse, cubic))
            reproject(*bands, resampling=Resampling.cubic)
        runs = {
            "climb": Inputs(hsi, msi),
            "cubic": Inputs(work / "cubic.tif", wavelengths=hsi.with_suffix(".hdr")),
        }
        for label, inputs in runs.items():
            climb_cli.unmix_files(inputs, work / label, settings)
        cover = folder / "berlin_cover.tif"
        return [(label, against_land_cover(work / label / "abundances.tif", cover)) for label in runs]


def run_command(arguments: list[str], folder: Path) -> tuple[float, float]:
    """Seconds, and the peak of memory in GB."""
    started, command = (
        time.perf_counter(),
        [sys.executable, "-m", "climb_cli", *arguments, "-q", "--overwrite"],
    )
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
        _, failed, usage = os.wait4(run.pid, 0)
    return (
        sys.exit(f"climb {arguments[0]} failed")
        if failed
        else (time.perf_counter() - started, usage.ru_maxrss / 1e6)
    )


def timed(side: int) -> Array:
    """Seconds and GB of `fuse`, then of `unmix` with six materials."""
    with tempfile.TemporaryDirectory() as name, get_context("spawn").Pool(1) as pool:
        files = [
            str(path) for path in pool.apply(make_warped_pair, (scene_named("jasper"), Path(name), side))
        ]
        commands = (["fuse", *files], ["unmix", *files, "--endmembers", "6"])
        figures = [[run_command(command, Path(name)) for command in commands] for _ in range(RUNS)]
    return np.asarray(np.median(figures, 0).ravel())


if __name__ == "__main__":
    references = scene_paths()[0].parent.with_name("materials")
    if not references.is_dir():
        print(f"Skipped: there is no folder {references}.")
        sys.exit()
    berlin_library = read_library(references / "library_berlin.sli", "level_2")
    for scene_name, its_classes in CLASSES.items():
        trial, published, published_shares = reference(references, scene_name)
        blind, given = (
            np.array(
                [
                    against_reference(found, published, published_shares)
                    for found in unmixed(trial, Settings(endmembers=known))
                ]
            )
            for known in (
                len(published),
                {str(number): spectrum for number, spectrum in enumerate(published)},
            )
        )
        scenes = [VaryingScene.draw(berlin_library, its_classes, published_shares, seed) for seed in SEEDS]
        *varying, with_means = np.mean([scene.errors() for scene in scenes], 0)
        lines = [("blind, degrees", blind[:, 0]), ("blind, RMSE", blind[:, 1]), ("given, RMSE", given[:, 1])]
        print_table(scene_name, ["climb", "cubic", "true cube"], [*lines, ("varying, RMSE", varying)], ".3f")
        print(f"\nVarying, with one mean spectrum per class: RMSE {with_means:.3f}")
        columns = ["no sweeps", f"{SWEEPS[0]} held near the start", f"{SWEEPS[1]} free"]
        print_table(
            "The terms' RSNR, dB", columns, [(scene_name, np.mean([scene.swept() for scene in scenes], 0))]
        )
    for top in sys.argv[2:3]:
        print_table("Berlin", ["main class right", "RMSE"], berlin(references, Path(top, "berlin")), ".3f")
    columns = ["fuse, s", "fuse, GB", "unmix, s", "unmix, GB"]
    print_table("MSI pixels", columns, [(f"{side} × {side}", timed(side)) for side in SIDES])
