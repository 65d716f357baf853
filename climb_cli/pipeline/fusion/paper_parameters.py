"""Parameters for the paper's recipe.

The paper tunes L, N, λ and η for each scene (Section 5.1.4) and does not give their values. These are ours.
docs/benchmarks.md holds them against the best of a grid.
"""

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

TERMS = 4  # R, as the paper takes for its Urban scene
SPATIAL_SHARE = 0.9  # L and M, as a share of the tile's side: real ground is of nearly full spatial rank
SPECTRAL_RANK = {"climb": 6, "bclimb": 5}  # N; BCLIMB learns less from the HSI, so it can afford less
SMOOTHNESS = {"climb": 140.0, "bclimb": 70.0}  # λ, in variances of the HSI's noise, so that it follows SNR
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
    seen = _recipe(scene, first, settings).straightened(trial_patch(scene))
    rule = observed_sam if settings.selection == "sam" else held_out_error
    jobs = [partial(rule, _short_run(scene, candidate, settings, seen), seen) for candidate in candidates]
    # Products this small spend their time in Python, where threads only hinder each other.
    with closing(run_jobs(jobs, len(jobs), "Trying parameters", progress, threads=1)) as scores:
        return [Trial(candidate, score) for candidate, score in zip(candidates, scores, strict=True)]


def _first_choice(scene: Scene, settings: Settings) -> Parameters:
    """The user's values where they are given, else those at the top of this file."""
    subspace = scene.sensing.subspace
    rows, columns = patch_shape(scene, settings.tile_size)
    spectral_rank = min(SPECTRAL_RANK[settings.method], subspace.components)
    full_ranks = Ranks(TERMS, rows, columns, spectral_rank)
    ranks = given_ranks(scene, settings) or _scaled(full_ranks, SPATIAL_SHARE, SPATIAL_SHARE)
    smoothness = SMOOTHNESS[settings.method] * subspace.noise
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
        components = scene.sensing.subspace.basis.shape[1]
        narrower = _scaled(first.ranks, NARROWER_SHARE, NARROWER_SHARE)
        wider = first.ranks._replace(N=min(first.ranks.N + WIDER_BY, components))
        neighbours += [replace(first, ranks=narrower), replace(first, ranks=wider)]
    return neighbours


def _short_run(scene: Scene, parameters: Parameters, settings: Settings, seen: Observation) -> PaperRecipe:
    """Fewer sweeps, and ranks that are the same share of this patch as they were of a tile."""
    assert parameters.ranks is not None
    row_share, column_share = np.divide(seen.fine.shape[1:], patch_shape(scene, settings.tile_size))
    ranks = _scaled(parameters.ranks, row_share, column_share)
    return _recipe(scene, replace(parameters, ranks=ranks, stopping=Stopping(TRIAL_SWEEPS)), settings)


def _scaled(ranks: Ranks, row_share: float, column_share: float) -> Ranks:
    return ranks._replace(L=max(round(ranks.L * row_share), 1), M=max(round(ranks.M * column_share), 1))


def _recipe(scene: Scene, parameters: Parameters, settings: Settings) -> PaperRecipe:
    spectra = np.hstack([seen.coarse[:, seen.used] for seen in scene.sample])
    return PaperRecipe(parameters, spectra, settings.seed, scene.sharpening)
