"""Parameters for the paper's recipe, which the paper leaves open."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from climb_cli.engine.lmn.model import Ranks
from climb_cli.engine.lmn.solver import Stopping
from climb_cli.engine.recipes.paper import PaperRecipe
from climb_cli.engine.recipes.recipe import Parameters
from climb_cli.engine.recipes.selection import held_out_error, observed_sam
from climb_cli.engine.sensing.observation import Observation
from climb_cli.pipeline.fusion.overrides import given_penalties, given_ranks, given_stopping
from climb_cli.pipeline.options import Progress, Settings
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import patch_shape, trial_patch
from climb_cli.pipeline.workers import run_jobs

PAPER_COMPONENTS = 16
TERMS, SPATIAL_SHARE = 4, 0.9  # R, and L and M as a share of the tile's side
SPECTRAL_RANK = {"climb": 6, "bclimb": 5}  # N
SMOOTHNESS = {"climb": 140.0, "bclimb": 70.0}  # λ, in variances of the HSI's noise
CORE_PENALTY = 0.05
TRIAL_SWEEPS = 150


@dataclass(frozen=True)
class Trial:
    parameters: Parameters
    score: float  # lower is better


def choose_paper_recipe(scene: Scene, settings: Settings, progress: Progress) -> PaperRecipe:
    rows, columns = (max(round(SPATIAL_SHARE * size), 1) for size in patch_shape(scene, settings.tile_size))
    subspace = scene.sensing.subspace
    spectral_rank = min(SPECTRAL_RANK[settings.method], subspace.components)
    smoothness = float(f"{SMOOTHNESS[settings.method] * subspace.noise:.3g}")  # as estimate-ranks prints it
    ranks = given_ranks(scene, settings) or Ranks(TERMS, rows, columns, spectral_rank)
    penalties = given_penalties(settings, smoothness, CORE_PENALTY)
    parameters = Parameters(
        ranks.R, ranks, penalties, given_stopping(settings, Stopping()), settings.method == "bclimb"
    )
    if settings.selection != "noise":
        parameters = min(
            try_candidates(scene, parameters, settings, progress), key=lambda trial: trial.score
        ).parameters
    return _recipe(scene, parameters, settings)


def try_candidates(scene: Scene, first: Parameters, settings: Settings, progress: Progress) -> list[Trial]:
    """Score `first` and its neighbours along each value left open: by SAM if asked, else held out."""
    assert first.ranks is not None
    candidates = [first]
    if settings.smoothness is None:
        for factor in (0.25, 4):
            candidates.append(
                replace(
                    first, penalties=given_penalties(settings, factor * first.penalties.spatial, CORE_PENALTY)
                )
            )
    if settings.ranks is None:
        wider = first.ranks._replace(N=min(first.ranks.N + 2, scene.sensing.subspace.components))
        candidates += [replace(first, ranks=ranks) for ranks in (_scaled(first.ranks, 2 / 3, 2 / 3), wider)]
    seen = trial_patch(scene)
    rule = observed_sam if settings.selection == "sam" else held_out_error
    jobs = [partial(rule, _short_run(scene, candidate, settings, seen), seen) for candidate in candidates]
    # Products this small spend their time in Python, where threads only hinder each other.
    with closing(run_jobs(jobs, len(jobs), "Trying parameters", progress, threads=1)) as scores:
        return [Trial(candidate, score) for candidate, score in zip(candidates, scores, strict=True)]


def _short_run(scene: Scene, parameters: Parameters, settings: Settings, seen: Observation) -> PaperRecipe:
    """Fewer sweeps, and ranks that are the same share of this patch."""
    assert parameters.ranks is not None
    rows, columns = np.divide(seen.fine.shape[1:], patch_shape(scene, settings.tile_size))
    short = replace(
        parameters, ranks=_scaled(parameters.ranks, rows, columns), stopping=Stopping(TRIAL_SWEEPS)
    )
    return _recipe(scene, short, settings)


def _scaled(ranks: Ranks, rows: float, columns: float) -> Ranks:
    return ranks._replace(L=max(round(ranks.L * rows), 1), M=max(round(ranks.M * columns), 1))


def _recipe(scene: Scene, parameters: Parameters, settings: Settings) -> PaperRecipe:
    return PaperRecipe(
        parameters, np.hstack([seen.coarse[:, seen.used] for seen in scene.sample]), settings.seed
    )
