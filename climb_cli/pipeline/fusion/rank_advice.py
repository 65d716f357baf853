"""Both recipes' parameters for a pair, with the evidence for them."""

from dataclasses import dataclass, replace

from climb_cli.engine.lmn.conditions import Sizes
from climb_cli.engine.lmn.model import Ranks
from climb_cli.engine.recipes.selection import spatial_singular_values
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.fusion.paper_parameters import Trial, try_candidates
from climb_cli.pipeline.fusion.parameters import Choice, choose_recipe
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, RecipeName, Settings
from climb_cli.pipeline.scene.calibration import calibrate
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import patch_shape, tile_side, trial_patch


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
    seen = trial_patch(scene, tile_side(scene.window, settings.tile_size))
    term_ranks = [term.ranks for term in auto.recipe.fit(seen).terms]
    components = scene.sensing.subspace.components
    largest = Ranks(len(term_ranks), *map(max, zip(*term_ranks, strict=True)))
    largest = largest.within(components, *patch_shape(scene, settings.tile_size))

    paper = choose_recipe(scene, replace(settings, recipe="paper"), progress)
    fixed = paper.recipe.parameters.ranks
    assert fixed is not None
    recipes: dict[RecipeName, Advice] = {
        "auto": Advice(auto, largest, term_ranks, components),
        "paper": Advice(paper, fixed, [fixed[1:]] * fixed.R, paper.scene.sensing.subspace.components),
    }
    rows, columns = seen.patch.geometry.axes
    sizes = Sizes(rows.coarse, columns.coarse, rows.fine, columns.fine, len(seen.fine))
    trials = try_candidates(paper.scene, paper.recipe.parameters, settings, progress)
    return RankAdvice(scene, recipes, sizes, spatial_singular_values(seen.fine), trials)
