"""Ranks and weights: the user's where they are given, else chosen from the pair alone."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from climb_cli.engine.auto_recipe import AutoRecipe, weigh_bands
from climb_cli.engine.calibration import Observation
from climb_cli.engine.materials import count_materials, learn_classes
from climb_cli.engine.model import Ranks
from climb_cli.engine.objective import Penalties
from climb_cli.engine.paper_recipe import PaperRecipe
from climb_cli.engine.recipe import Parameters, Recipe
from climb_cli.engine.selection import held_out_error, observed_sam
from climb_cli.engine.solver import Stopping
from climb_cli.errors import warn
from climb_cli.pipeline.options import Progress, Settings
from climb_cli.pipeline.pair import Pair
from climb_cli.pipeline.scene import Scene, calibrate
from climb_cli.pipeline.tiling import UNTILED_UP_TO, patch_shape, read_tile
from climb_cli.pipeline.workers import run_jobs

TRIAL_SIDE = 16  # HSI pixels

AUTO_SMOOTHNESS = 40.0  # λ, in noise variances
PAYING_SWEEP = 0.01  # share of the objective that a sweep must remove
MOST_AUTO_SWEEPS = 8

PAPER_TERMS, PAPER_SPECTRAL_RANK, PAPER_SHARE = 4, 4, 0.75  # R, N, and L and M as a share of the side
PAPER_COMPONENTS = 16
PAPER_SMOOTHNESS, PAPER_CORE_PENALTY = 1e-3, 5e-2
TRIAL_SWEEPS = 150
CLEAR_GAIN = 0.05  # share of its score by which a candidate must beat the first


@dataclass(frozen=True)
class Trial:
    parameters: Parameters
    score: float  # by the selection rule; lower is better


@dataclass(frozen=True)
class Choice:
    recipe: Recipe
    trials: list[Trial] = field(default_factory=list)  # the paper recipe's candidates
    unexplained_colour: list[float] = field(default_factory=list)  # left by 1, 2, … materials


def prepare(pair: Pair, settings: Settings, progress: Progress) -> tuple[Scene, Choice]:
    """Calibrate, and settle on a recipe."""
    progress("Calibrating", None)
    components = settings.components or (PAPER_COMPONENTS if settings.recipe == "paper" else None)
    if settings.ranks and not settings.components and settings.ranks[3] > (components or 8):
        components = max(settings.ranks[3], PAPER_COMPONENTS)
    if settings.method == "bclimb" and (pair.rows.given is not None or pair.columns.given is not None):
        warn(
            "unused-operators",
            "BCLIMB fits no spatial operator, so p1 and p2 serve only to calibrate and to start it.",
        )
    scene = calibrate(pair, replace(settings, components=components))
    return scene, _auto(scene, settings) if settings.recipe == "auto" else _paper(scene, settings, progress)


def trial_patch(scene: Scene) -> Observation:
    """A small piece of the scene to try parameters on."""
    tile = read_tile(scene, scene.around_focus(int(min(TRIAL_SIDE * scene.pair.ratio, 128))))
    seen = scene.sensing.observe(tile.patch)
    return seen if seen.used.mean() > 0.5 else scene.sample[0]


def _auto(scene: Scene, settings: Settings) -> Choice:
    noise, shades = scene.sensing.subspace.noise, scene.sharpening.shades
    ranks = _given_ranks(scene, settings)
    terms, unexplained = (ranks.R, []) if ranks else count_materials(shades, settings.seed)
    parameters = Parameters(
        terms,
        ranks,
        _penalties(settings, AUTO_SMOOTHNESS * noise, noise),
        _stopping(settings, Stopping(200, 1e-3) if ranks else Stopping(MOST_AUTO_SWEEPS, PAYING_SWEEP)),
        settings.method == "bclimb",
    )
    materials = learn_classes(shades, terms, settings.seed)
    recipe = AutoRecipe(parameters, scene.sharpening, materials, weigh_bands(scene.sensing, scene.sharpening))
    # L and M come out near the tile's side. Finding and moving such factors would double a large scene's time.
    recipe = replace(recipe, spatial_factors=max(scene.window.shape) <= UNTILED_UP_TO)
    if ranks is None and settings.max_sweeps is None and settings.tolerance is None:
        # Counted once, so that no tile spends a sweep on learning that it was one too many.
        sweeps = len(recipe.fit(trial_patch(scene)).objective) - 1
        recipe = replace(
            recipe, parameters=replace(parameters, stopping=Stopping(max(sweeps - 1, 1), PAYING_SWEEP))
        )
    return Choice(recipe, unexplained_colour=unexplained)


def _paper(scene: Scene, settings: Settings, progress: Progress) -> Choice:
    spectra = np.hstack([seen.coarse[:, seen.used] for seen in scene.sample])
    candidates = _paper_candidates(scene, settings)
    if len(candidates) == 1:
        return Choice(PaperRecipe(candidates[0], spectra, settings.seed))
    seen, shape = trial_patch(scene), patch_shape(scene, settings.tile_size)
    rule = observed_sam if settings.selection == "sam" else held_out_error
    jobs = [
        partial(rule, PaperRecipe(_for_trial(c, shape, seen), spectra, settings.seed), seen)
        for c in candidates
    ]
    with closing(run_jobs(jobs, len(jobs), "Choosing parameters", progress, settings.threads)) as scores:
        trials = [Trial(candidate, score) for candidate, score in zip(candidates, scores, strict=True)]
    best = min(trials, key=lambda trial: trial.score)
    if settings.selection == "held-out" and best.score > (1 - CLEAR_GAIN) * trials[0].score:
        best = trials[0]
    return Choice(PaperRecipe(best.parameters, spectra, settings.seed), trials)


def _paper_candidates(scene: Scene, settings: Settings) -> list[Parameters]:
    """A first guess, then its neighbours along each value that the user left open."""
    rows, columns = patch_shape(scene, settings.tile_size)
    given, components = _given_ranks(scene, settings), len(scene.sensing.subspace.power)

    def candidate(
        share: float = PAPER_SHARE, spectral: int = PAPER_SPECTRAL_RANK, stiffness: float = 1
    ) -> Parameters:
        ranks = given or Ranks(
            PAPER_TERMS,
            max(round(share * rows), 1),
            max(round(share * columns), 1),
            min(spectral, components),
        )
        penalties = _penalties(settings, stiffness * PAPER_SMOOTHNESS, PAPER_CORE_PENALTY)
        return Parameters(
            ranks.R, ranks, penalties, _stopping(settings, Stopping()), settings.method == "bclimb"
        )

    return list(
        dict.fromkeys(
            [
                candidate(),
                candidate(stiffness=0.3),
                candidate(stiffness=4),
                candidate(0.6),
                candidate(0.9),
                candidate(spectral=6),
            ]
        )
    )


def _for_trial(parameters: Parameters, shape: Sequence[int], seen: Observation) -> Parameters:
    """Fewer sweeps, and the same share of a smaller patch."""
    assert parameters.ranks is not None
    rows, columns = (small / large for small, large in zip(seen.fine.shape[1:], shape, strict=True))
    ranks = parameters.ranks._replace(
        L=max(round(parameters.ranks.L * rows), 1), M=max(round(parameters.ranks.M * columns), 1)
    )
    stopping = replace(parameters.stopping, max_sweeps=min(TRIAL_SWEEPS, parameters.stopping.max_sweeps))
    return replace(parameters, ranks=ranks, stopping=stopping)


def _given_ranks(scene: Scene, settings: Settings) -> Ranks | None:
    if settings.ranks is None:
        return None
    asked = Ranks(*settings.ranks)
    ranks = asked.within(len(scene.sensing.subspace.power), *patch_shape(scene, settings.tile_size))
    if ranks != asked:
        warn(
            "ranks",
            f"--ranks {asked} is more than a tile's rows, columns or spectral components can hold. Using {ranks}.",
        )
    return ranks


def _penalties(settings: Settings, smoothness: float, core_penalty: float) -> Penalties:
    spatial = smoothness if settings.smoothness is None else settings.smoothness
    spectral = spatial if settings.spectral_smoothness is None else settings.spectral_smoothness
    core = core_penalty if settings.core_penalty is None else settings.core_penalty
    return Penalties(spatial, spectral, core, settings.tv_power, settings.tv_epsilon)


def _stopping(settings: Settings, default: Stopping) -> Stopping:
    """A count of sweeps alone is run to its end."""
    sweeps, tolerance = settings.max_sweeps, settings.tolerance
    if sweeps is None and tolerance is None:
        return default
    return Stopping(
        Stopping.max_sweeps if sweeps is None else sweeps,
        Stopping.tolerance if tolerance is None else tolerance,
    )
