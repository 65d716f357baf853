"""Fusion into an array."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.pipeline.fusion.model_file import Model, model_header, model_tile
from climb_cli.pipeline.fusion.parameters import Choice, choose_recipe
from climb_cli.pipeline.fusion.tiles import Extras, FusedTile, Totals, fuse_scene
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, Settings
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.raster.encoding import Encoding


@dataclass(frozen=True)
class InMemoryResult:
    cube: Array  # (bands, rows, columns), NaN where there is no data
    model: Model
    choice: Choice
    totals: Totals


def fuse_in_memory(pair: Pair, settings: Settings, progress: Progress) -> InMemoryResult:
    choice = choose_recipe(calibrate(pair, settings, progress), settings, progress)
    scene = choice.scene
    cube = np.empty((len(scene.bands), *scene.output.window.shape), np.float32)
    tiles = []

    def keep(tile: FusedTile) -> None:
        cube[:, *tile.window.within(scene.output.window)] = tile.stored
        if tile.terms:
            tiles.append(model_tile(scene, tile))

    totals = fuse_scene(
        scene, choice.recipe, settings, Encoding.choose("float32"), Extras(model=True), [keep], progress
    )
    return InMemoryResult(
        cube, Model(tiles=tiles, **model_header(scene, choice.recipe.parameters.terms)), choice, totals
    )
