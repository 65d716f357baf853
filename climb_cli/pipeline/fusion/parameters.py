"""The recipe, its ranks and its weights: the user's where they are given, else chosen from the pair alone.

The paper tunes L, N, λ and η for each scene (Section 5.1.4) and does not give their values. Those for its
recipe here are ours. docs/benchmarks.md holds them against the best of a grid.
"""

from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.clustering import count_materials, learn_classes
from climb_cli.engine.lmn.conditions import Sizes
from climb_cli.engine.lmn.model import Ranks
from climb_cli.engine.lmn.objective import Penalties
from climb_cli.engine.lmn.solver import Stopping
from climb_cli.engine.recipes.auto import AutoRecipe, learn_limits, weigh_bands
from climb_cli.engine.recipes.paper import PaperRecipe
from climb_cli.engine.recipes.recipe import (
    Parameters,
    Recipe,
    held_out_error,
    observed_sam,
    spatial_singular_values,
)
from climb_cli.engine.sharpening.rough_bands import learn_rough_bands
from climb_cli.engine.tensor import Array
from climb_cli.errors import warn
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, RecipeName, Settings
from climb_cli.pipeline.prepare.prepared import RANKED_COMPONENTS, asked_components
from climb_cli.pipeline.prepare.scene import Scene, patch_shape, tile_side, trial_patch
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.pipeline.workers import run_jobs


def given_ranks(scene: Scene, settings: Settings) -> Ranks | None:
    if settings.ranks is None:
        return None
    asked = Ranks(*settings.ranks)
    ranks = asked.within(scene.calibration.subspace.components, *patch_shape(scene, settings.tile_size))
    if ranks != asked:
        warn(
            "ranks",
            f"--ranks {asked} is more than a tile's rows, columns or spectral components can hold. "
            f"Using {ranks}.",
        )
    return ranks


def given_penalties(settings: Settings, smoothness: float, core_penalty: float) -> Penalties:
    spatial = smoothness if settings.smoothness is None else settings.smoothness
    spectral = spatial if settings.spectral_smoothness is None else settings.spectral_smoothness
    core = core_penalty if settings.core_penalty is None else settings.core_penalty
    return Penalties(spatial, spectral, core, settings.tv_power, settings.tv_epsilon)


def given_stopping(settings: Settings, default: Stopping) -> Stopping:
    """Where only one limit is given, the other is the paper's, so that it does not cut in early."""
    sweeps, tolerance = settings.max_sweeps, settings.tolerance
    if sweeps is None and tolerance is None:
        return default
    return Stopping(
        Stopping.max_sweeps if sweeps is None else sweeps,
        Stopping.tolerance if tolerance is None else tolerance,
    )


TERMS = 4  # R, as the paper takes for its Urban scene
SPATIAL_SHARE = 0.9  # L and M, as a share of the tile's side: real ground is of nearly full spatial rank
SPECTRAL_RANK = {"climb": 6, "bclimb": 5}  # N; BCLIMB learns less from the HSI, so it can afford less
# λ, in variances of the HSI's noise, so that it follows SNR.
PAPER_SMOOTHNESS = {"climb": 140.0, "bclimb": 70.0}
CORE_PENALTY = 0.05  # η; it stops the cores from growing while the penalised factors shrink

# The neighbours that --selection tries: far enough from the first choice to differ after a short run.
SMOOTHNESS_FACTORS = (0.25, 4)
NARROWER_SHARE = 2 / 3  # of L and M
WIDER_BY = 2  # added to N
TRIAL_SWEEPS = 150  # five trials on a small patch should cost less than the fusion's 1000 sweeps


@dataclass(frozen=True)
class Trial:
    parameters: Parameters
    score: float  # lower is better


def choose_paper_recipe(scene: Scene, settings: Settings, progress: Progress) -> PaperRecipe:
    parameters = _first_choice(scene, settings)
    if settings.selection != "noise":
        trials = try_candidates(scene, parameters, settings, progress)
        parameters = min(trials, key=lambda trial: trial.score).parameters
    return _recipe(scene, parameters, settings)


def try_candidates(scene: Scene, first: Parameters, settings: Settings, progress: Progress) -> list[Trial]:
    """Score `first` and its neighbours: by the paper's SAM rule if asked, else on held-out pixels."""
    candidates = [first, *_neighbours(scene, first, settings)]
    observed = _recipe(scene, first, settings).straightened(trial_patch(scene))
    rule = observed_sam if settings.selection == "sam" else held_out_error
    jobs = [
        partial(rule, _short_run(scene, candidate, settings, observed), observed) for candidate in candidates
    ]
    # Products this small spend their time in Python, where threads only hinder each other.
    with closing(run_jobs(jobs, len(jobs), "Trying parameters", progress, threads=1)) as scores:
        return [Trial(candidate, score) for candidate, score in zip(candidates, scores, strict=True)]


def _first_choice(scene: Scene, settings: Settings) -> Parameters:
    """The user's values where they are given, else those at the top of this file."""
    subspace = scene.calibration.subspace
    rows, columns = patch_shape(scene, settings.tile_size)
    spectral_rank = min(SPECTRAL_RANK[settings.method], subspace.components)
    full_ranks = Ranks(TERMS, rows, columns, spectral_rank)
    ranks = given_ranks(scene, settings) or _scaled(full_ranks, SPATIAL_SHARE, SPATIAL_SHARE)
    smoothness = PAPER_SMOOTHNESS[settings.method] * subspace.noise
    smoothness = float(f"{smoothness:.3g}")  # as estimate-ranks prints it
    return Parameters(
        terms=ranks.R,
        ranks=ranks,
        penalties=given_penalties(settings, smoothness, CORE_PENALTY),
        stopping=given_stopping(settings, Stopping()),
        blind=settings.method == "bclimb",
    )


def _neighbours(scene: Scene, first: Parameters, settings: Settings) -> list[Parameters]:
    """`first`, changed in each of the values that the user left open."""
    assert first.ranks is not None
    neighbours = []
    if settings.smoothness is None:
        for factor in SMOOTHNESS_FACTORS:
            penalties = given_penalties(settings, factor * first.penalties.spatial, CORE_PENALTY)
            neighbours.append(replace(first, penalties=penalties))
    if settings.ranks is None:
        components = scene.calibration.subspace.basis.shape[1]
        narrower = _scaled(first.ranks, NARROWER_SHARE, NARROWER_SHARE)
        wider = first.ranks._replace(N=min(first.ranks.N + WIDER_BY, components))
        neighbours += [replace(first, ranks=narrower), replace(first, ranks=wider)]
    return neighbours


def _short_run(
    scene: Scene, parameters: Parameters, settings: Settings, observed: Observation
) -> PaperRecipe:
    """Fewer sweeps, and ranks that are the same share of this patch as they were of a tile."""
    assert parameters.ranks is not None
    row_share, column_share = np.divide(observed.fine.shape[1:], patch_shape(scene, settings.tile_size))
    ranks = _scaled(parameters.ranks, row_share, column_share)
    return _recipe(scene, replace(parameters, ranks=ranks, stopping=Stopping(TRIAL_SWEEPS)), settings)


def _scaled(ranks: Ranks, row_share: float, column_share: float) -> Ranks:
    return ranks._replace(L=max(round(ranks.L * row_share), 1), M=max(round(ranks.M * column_share), 1))


def _recipe(scene: Scene, parameters: Parameters, settings: Settings) -> PaperRecipe:
    spectra = np.hstack([observed.coarse[:, observed.used] for observed in scene.sample])
    return PaperRecipe(parameters, spectra, settings.seed, scene.sharpening)


SMOOTHNESS = 40.0  # λ, in noise variances. The start is denoised already, so a quarter of this does as well
# A sweep must remove this share of the objective. From the closed form the first few gain all that there is.
FROM_CLOSED_FORM = Stopping(max_sweeps=8, tolerance=0.01)
AT_GIVEN_RANKS = Stopping(max_sweeps=200, tolerance=1e-3)  # these cut the start, which takes long to mend
SOLVER_OPTIONS = (
    "method", "ranks", "smoothness", "spectral_smoothness", "core_penalty", "tv_power", "tv_epsilon",
    "max_sweeps", "tolerance", "selection",
)  # fmt: skip


@dataclass(frozen=True)
class Choice:
    scene: Scene  # with the principal components that the recipe works in
    recipe: Recipe
    unexplained_colour: list[float] = field(default_factory=list)  # left by 1, 2, … materials


def is_denoised(settings: Settings) -> bool:
    """Whether the cube leaves out the HSI's noise, as a model that is asked for as it is does too."""
    return settings.denoise or settings.recipe == "paper" or settings.ranks is not None


def choose_recipe(scene: Scene, settings: Settings, progress: Progress) -> Choice:
    if settings.method == "bclimb" and any(axis.given is not None for axis in scene.pair.axes):
        warn(
            "unused-operators",
            "BCLIMB fits no spatial operator, so p1 and p2 serve only to calibrate and to start it.",
        )
    if is_denoised(settings):
        scene = replace(scene, expectation=replace(scene.expectation, kept_noise=0.0))
    if settings.recipe == "auto":
        return _choose_auto_recipe(scene, settings)
    scene = scene.with_components(asked_components(settings) or RANKED_COMPONENTS)
    return Choice(scene, choose_paper_recipe(scene, settings, progress))


def _choose_auto_recipe(scene: Scene, settings: Settings) -> Choice:
    subspace, sharpening = scene.calibration.subspace, scene.sharpening
    ranks = given_ranks(scene, settings)
    terms, unexplained = (ranks.R, []) if ranks else count_materials(sharpening.shades, settings.seed)
    parameters = Parameters(
        terms=terms,
        ranks=ranks,
        penalties=given_penalties(settings, SMOOTHNESS * subspace.noise, subspace.noise),
        stopping=_auto_stopping(settings),
        blind=settings.method == "bclimb",
    )
    colour_noise, cone = learn_limits(scene.sample, sharpening)
    recipe = AutoRecipe(
        parameters=parameters,
        sharpening=sharpening,
        classes=learn_classes(sharpening.shades, terms, settings.seed),
        band_weights=weigh_bands(scene.calibration, sharpening),
        colour_noise=colour_noise,
        cone=cone,
        rough_bands=learn_rough_bands(scene.sample, scene.expectation.judged, sharpening.spectral_map),
        denoise=settings.denoise,
    )
    if settings.selection != "noise" and settings.smoothness is None:
        recipe = _with_best_smoothness(recipe, scene, settings)
    return Choice(scene, recipe, unexplained)


def _auto_stopping(settings: Settings) -> Stopping:
    """Sweeps add next to nothing to the closed form, so they run only if an option of the solver is given."""
    defaults = Settings()
    if all(getattr(settings, name) == getattr(defaults, name) for name in SOLVER_OPTIONS):
        return Stopping(max_sweeps=0)
    return given_stopping(settings, AT_GIVEN_RANKS if settings.ranks else FROM_CLOSED_FORM)


def _with_best_smoothness(recipe: AutoRecipe, scene: Scene, settings: Settings) -> AutoRecipe:
    """The recipe, or its neighbour in λ that scores best on a small patch by the --selection rule."""
    observed, first = trial_patch(scene), recipe.parameters
    rule = observed_sam if settings.selection == "sam" else held_out_error
    penalties = [
        given_penalties(settings, factor * first.penalties.spatial, first.penalties.core)
        for factor in (1, *SMOOTHNESS_FACTORS)
    ]
    candidates = [replace(recipe, parameters=replace(first, penalties=tried)) for tried in penalties]
    return min(candidates, key=lambda candidate: rule(candidate, observed))


@dataclass(frozen=True)
class Advice:
    choice: Choice
    ranks: Ranks  # the largest of any term
    term_ranks: list[tuple[int, int, int]]
    components: int


@dataclass(frozen=True)
class RankAdvice:
    scene: Scene
    recipes: dict[RecipeName, Advice]
    sizes: Sizes  # of one tile with its halo
    singular_values: tuple[Array, Array]  # of that tile's MSI, along rows and columns
    trials: list[Trial]  # the paper recipe's choice, then its neighbours


def advise(pair: Pair, settings: Settings, progress: Progress) -> RankAdvice:
    """The default recipe cuts each tile's terms for itself, so its ranks are those of one full tile."""
    scene = calibrate(pair, settings, progress)
    auto = choose_recipe(scene, replace(settings, recipe="auto"), progress)
    observed = trial_patch(scene, tile_side(scene.window, settings.tile_size))
    term_ranks = auto.recipe.fuse(observed).ranks
    components = scene.calibration.subspace.components
    largest = Ranks(len(term_ranks), *map(max, zip(*term_ranks, strict=True)))
    largest = largest.within(components, *patch_shape(scene, settings.tile_size))

    paper = choose_recipe(scene, replace(settings, recipe="paper"), progress)
    fixed = paper.recipe.parameters.ranks
    assert fixed is not None
    recipes: dict[RecipeName, Advice] = {
        "auto": Advice(auto, largest, term_ranks, components),
        "paper": Advice(paper, fixed, [fixed[1:]] * fixed.R, paper.scene.calibration.subspace.components),
    }
    rows, columns = observed.patch.geometry.axes
    sizes = Sizes(rows.coarse, columns.coarse, rows.fine, columns.fine, len(observed.fine))
    trials = try_candidates(paper.scene, paper.recipe.parameters, settings, progress)
    return RankAdvice(scene, recipes, sizes, spatial_singular_values(observed.fine), trials)
