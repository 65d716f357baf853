"""The recipe, its ranks and its weights: the user's where they are given, else chosen from the pair alone."""

from dataclasses import dataclass, field, replace

from climb_cli.engine.lmn.solver import Stopping
from climb_cli.engine.recipes.auto import AutoRecipe, weigh_bands
from climb_cli.engine.recipes.recipe import Parameters, Recipe
from climb_cli.engine.sharpening.materials import count_materials, learn_classes
from climb_cli.errors import warn
from climb_cli.pipeline.fusion.overrides import given_penalties, given_ranks, given_stopping
from climb_cli.pipeline.fusion.paper_parameters import choose_paper_recipe
from climb_cli.pipeline.options import Progress, Settings
from climb_cli.pipeline.scene.calibration import RANKED_COMPONENTS, asked_components
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import UNTILED_UP_TO, trial_patch

SMOOTHNESS = 40.0  # λ, in noise variances. The start is denoised already, so a quarter of this does as well
# A sweep must remove this share of the objective. From the closed form the first few gain all that there is.
FROM_CLOSED_FORM = Stopping(max_sweeps=8, tolerance=0.01)
AT_GIVEN_RANKS = Stopping(max_sweeps=200, tolerance=1e-3)  # these cut the start, which takes long to mend


@dataclass(frozen=True)
class Choice:
    scene: Scene  # with the principal spectra that the recipe works in
    recipe: Recipe
    unexplained_colour: list[float] = field(default_factory=list)  # left by 1, 2, … materials


def choose_recipe(scene: Scene, settings: Settings, progress: Progress) -> Choice:
    if settings.method == "bclimb" and any(axis.given is not None for axis in scene.pair.axes):
        warn(
            "unused-operators",
            "BCLIMB fits no spatial operator, so p1 and p2 serve only to calibrate and to start it.",
        )
    if settings.recipe == "auto":
        return _choose_auto_recipe(scene, settings)
    scene = scene.with_components(asked_components(settings) or RANKED_COMPONENTS)
    return Choice(scene, choose_paper_recipe(scene, settings, progress))


def _choose_auto_recipe(scene: Scene, settings: Settings) -> Choice:
    subspace, sharpening = scene.sensing.subspace, scene.sharpening
    ranks = given_ranks(scene, settings)
    terms, unexplained = (ranks.R, []) if ranks else count_materials(sharpening.shades, settings.seed)
    parameters = Parameters(
        terms=terms,
        ranks=ranks,
        penalties=given_penalties(settings, SMOOTHNESS * subspace.noise, subspace.noise),
        stopping=given_stopping(settings, AT_GIVEN_RANKS if ranks else FROM_CLOSED_FORM),
        blind=settings.method == "bclimb",
    )
    recipe = AutoRecipe(
        parameters=parameters,
        sharpening=sharpening,
        materials=learn_classes(sharpening.shades, terms, settings.seed),
        band_weights=weigh_bands(scene.sensing, sharpening),
        # L and M come out near the tile's side, and such factors would double a large scene's time.
        spatial_factors=max(scene.window.shape) <= UNTILED_UP_TO,
    )
    if ranks is None and settings.max_sweeps is None and settings.tolerance is None:
        recipe = _with_paying_sweeps(recipe, scene)
    return Choice(scene, recipe, unexplained)


def _with_paying_sweeps(recipe: AutoRecipe, scene: Scene) -> AutoRecipe:
    """Counted once, so that no tile spends a sweep on learning that it was one too many."""
    swept = len(recipe.fit(trial_patch(scene)).objective) - 1
    stopping = replace(FROM_CLOSED_FORM, max_sweeps=max(swept - 1, 1))
    return replace(recipe, parameters=replace(recipe.parameters, stopping=stopping))
