"""The default recipe on each scene, what each of its steps adds, and how well it knows its own errors."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from climb_cli.engine.sharpening.residual import interpolate_residual
from scipy import ndimage, stats
from wald import RATIO, Experiment, in_parallel, observe, physical, print_table, scene_paths

from climb_cli.engine.lmn.model import reconstruct
from climb_cli.engine.lmn.solver import Stopping
from climb_cli.engine.recipes.auto import AutoRecipe, closed_form
from climb_cli.engine.sensing.observation import Observation
from climb_cli.engine.sharpening.learning import learn_sharpening
from climb_cli.engine.sharpening.uncertainty import expected_error, predictable_detail
from climb_cli.engine.tensor import Array, mode_product
from climb_cli.pipeline.fusion.parameters import prepare
from climb_cli.pipeline.inputs.pair import align
from climb_cli.pipeline.options import Settings, no_progress
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import read_tile
from climb_cli.raster.source import InMemory

STEPS = (
    "one linear map",
    "+ MSI denoising",
    "+ slopes and curvature",
    "+ materials",
    "+ coarse residual",
    "+ geometric error removed",
    "+ local regression",
    "+ split into terms",
    "+ CLIMB sweeps: the default",
    "the same with A and B at the identity",
    "20 sweeps, held to the start",
    "20 sweeps, free",
)
CONDITIONS = ("35 dB", "25 dB", "35 dB, HSI displaced locally")


def experiment_for(path: Path, condition: str) -> Experiment:
    experiment = physical(path, float(condition[:2]))
    if "displaced" not in condition:
        return experiment
    rows, columns = np.indices(experiment.truth.shape[1:])
    places = [rows + 0.8 * np.sin(columns / 13), columns + 0.8 * np.cos(rows / 17)]
    moved = np.array([ndimage.map_coordinates(band, places, mode="nearest") for band in experiment.truth])
    return replace(experiment, hsi=observe(moved, *experiment.operators.values(), 35, 0).hsi)


def calibrated(experiment: Experiment) -> tuple[Scene, AutoRecipe, Observation]:
    scene, choice = prepare(
        align(InMemory("hsi", experiment.hsi), InMemory("msi", experiment.msi)), Settings(), no_progress
    )
    assert isinstance(choice.recipe, AutoRecipe)
    return (
        scene,
        choice.recipe,
        scene.sensing.observe(read_tile(scene, scene.window).patch, rare_spectra=True),
    )


def in_bands(seen: Observation, cube: Array) -> Array:
    return mode_product(cube, seen.subspace.basis * seen.subspace.scale, 0)


def steps(path: Path, condition: str) -> list[float]:
    experiment = experiment_for(path, condition)
    scene, recipe, seen = calibrated(experiment)
    sharpening, components = scene.sharpening, len(seen.coarse)
    fine = sharpening.denoiser(seen.fine)
    noise = scene.sensing.msi_noise
    # With next to no noise the denoiser passes all, so the first map is learned on the MSI as it is.
    plain, linear, sloped = (
        learn_sharpening(scene.sample, level, 0, (), spatial).spectral_map
        for level, spatial in ((1e-4 * noise, False), (noise, False), (noise, True))
    )
    mapped, (start, _) = sharpening.spectral_map(fine, components), closed_form(seen, fine, sharpening)
    longer = replace(recipe, parameters=replace(recipe.parameters, stopping=Stopping(20, 0)))
    cubes = [
        plain(seen.fine, components),
        linear(fine, components),
        sloped(fine, components),
        mapped,
        mapped
        + interpolate_residual(
            seen.patch, seen.coarse - seen.patch.degrade(mapped), seen.used, seen.subspace.noise
        ),
        closed_form(seen, fine, sharpening, local=False)[0],
        start,
        reconstruct(recipe.split(seen, fine, start)[0]),
        *(
            reconstruct(r.fit(seen).terms)
            for r in (recipe, replace(recipe, spatial_factors=False), longer, replace(longer, proximal=0))
        ),
    ]
    return [experiment.rsnr(in_bands(seen, cube)) for cube in cubes]


def headline(path: Path) -> list[float]:
    experiment = physical(path)
    cubic = ndimage.zoom(experiment.hsi, (1, RATIO, RATIO), grid_mode=True, mode="nearest")
    return [experiment.rsnr(cube) for cube in (cubic, experiment.fuse(("p1", "p2", "pm")), experiment.fuse())]


def trust(path: Path, condition: str) -> list[float]:
    experiment = experiment_for(path, condition)
    scene, recipe, seen = calibrated(experiment)
    squared = (in_bands(seen, reconstruct(recipe.fit(seen).terms)) - experiment.truth) ** 2
    detail = experiment.truth - ndimage.gaussian_filter(experiment.truth, (0, RATIO / 2, RATIO / 2))
    share, _ = predictable_detail(scene.sensing.subspace, scene.sharpening)
    expected, error = expected_error(seen, scene.sharpening) ** 2, squared.mean(0)
    blocks = [
        image[: len(image) // 8 * 8, : image.shape[1] // 8 * 8]
        .reshape(len(image) // 8, 8, -1, 8)
        .mean((1, 3))
        for image in (expected, error)
    ]
    return [
        stats.spearmanr(share, squared.sum((1, 2)) / (detail**2).sum((1, 2))).statistic,
        stats.spearmanr(expected, error, axis=None).statistic,
        stats.spearmanr(*blocks, axis=None).statistic,
        float(np.sqrt(expected.mean() / error.mean())),
    ]


if __name__ == "__main__":
    paths = scene_paths()
    names, cases = (
        [path.stem for path in paths],
        [(path, condition) for condition in CONDITIONS for path in paths],
    )
    table = in_parallel(headline, [(path,) for path in paths])
    print_table(
        "RSNR, dB", ["cubic resampling", "known operators", "no options"], zip(names, table, strict=True)
    )
    table = in_parallel(steps, cases).reshape(len(CONDITIONS), len(paths), -1).mean(1).T
    print_table("mean RSNR, dB", CONDITIONS, zip(STEPS, table, strict=True))
    tables = in_parallel(trust, cases).reshape(len(CONDITIONS), len(paths), -1)
    rows = [
        *zip(names, tables[0], strict=True),
        *zip([f"mean, {c}" for c in CONDITIONS], tables.mean(1), strict=True),
    ]
    print_table(
        "", ["predictable share", "map, pixels", "map, 8 × 8 blocks", "map's RMS over the true"], rows
    )
