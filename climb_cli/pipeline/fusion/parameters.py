"""Ranks and weights: the user's where they are given, else chosen from the pair alone."""

from dataclasses import dataclass, field, replace

from climb_cli.engine.lmn.solver import Stopping
from climb_cli.engine.recipes.auto import AutoRecipe, weigh_bands
from climb_cli.engine.recipes.recipe import Parameters, Recipe
from climb_cli.engine.sharpening.darkness import learn_darkness
from climb_cli.engine.sharpening.materials import count_materials, learn_classes
from climb_cli.errors import warn
from climb_cli.pipeline.fusion.overrides import given_penalties, given_ranks, given_stopping
from climb_cli.pipeline.fusion.paper_parameters import PAPER_COMPONENTS, choose_paper_recipe
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, Settings
from climb_cli.pipeline.scene.calibration import calibrate
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import UNTILED_UP_TO, trial_patch

AUTO_SMOOTHNESS = 40.0  # λ, in noise variances
PAYING_SWEEP = 0.01  # share of the objective that a sweep must remove
MOST_AUTO_SWEEPS = 8


@dataclass(frozen=True)
class Choice:
    recipe: Recipe
    unexplained_colour: list[float] = field(default_factory=list)  # left by 1, 2, … materials


def prepare(pair: Pair, settings: Settings, progress: Progress) -> tuple[Scene, Choice]:
    """Calibrate, and settle on a recipe."""
    components = settings.components or (PAPER_COMPONENTS if settings.recipe == "paper" else None)
    if settings.ranks and not settings.components and settings.ranks[3] > (components or 8):
        components = max(settings.ranks[3], PAPER_COMPONENTS)
    if settings.method == "bclimb" and (pair.rows.given is not None or pair.columns.given is not None):
        warn(
            "unused-operators",
            "BCLIMB fits no spatial operator, so p1 and p2 serve only to calibrate and to start it.",
        )
    scene = calibrate(pair, replace(settings, components=components), progress)
    if settings.recipe == "paper":
        return scene, Choice(choose_paper_recipe(scene, settings, progress))
    return scene, _auto(scene, settings)


def _auto(scene: Scene, settings: Settings) -> Choice:
    noise, shades = scene.sensing.subspace.noise, scene.sharpening.shades
    ranks = given_ranks(scene, settings)
    terms, unexplained = (ranks.R, []) if ranks else count_materials(shades, settings.seed)
    parameters = Parameters(
        terms,
        ranks,
        given_penalties(settings, AUTO_SMOOTHNESS * noise, noise),
        given_stopping(settings, Stopping(200, 1e-3) if ranks else Stopping(MOST_AUTO_SWEEPS, PAYING_SWEEP)),
        settings.method == "bclimb",
    )
    materials = learn_classes(shades, terms, settings.seed)
    hsi = [seen.patch.hsi for seen in scene.sample]
    darkness = learn_darkness(hsi, scene.sensing.subspace, scene.sharpening.spectral_map.error_covariance)
    recipe = AutoRecipe(
        parameters, scene.sharpening, materials, weigh_bands(scene.sensing, scene.sharpening), darkness
    )
    # L and M come out near the tile's side, and such factors would double a large scene's time.
    recipe = replace(recipe, spatial_factors=max(scene.window.shape) <= UNTILED_UP_TO)
    if ranks is None and settings.max_sweeps is None and settings.tolerance is None:
        # Counted once, so that no tile spends a sweep on learning that it was one too many.
        sweeps = len(recipe.fit(trial_patch(scene)).objective) - 1
        recipe = replace(
            recipe, parameters=replace(parameters, stopping=Stopping(max(sweeps - 1, 1), PAYING_SWEEP))
        )
    return Choice(recipe, unexplained_colour=unexplained)
