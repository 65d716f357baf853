"""Unmixing as a part of a fusion, or in its place: of a pair's fused tiles, or of one raster's own."""

from collections.abc import Mapping
from dataclasses import replace

from climb_cli.pipeline.fusion.parameters import Choice, choose_recipe
from climb_cli.pipeline.fusion.tiles import Extras, Totals, default_recipe, fuse_scene, is_default_model
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.materials.learning import Materials, fused_spectra, learn_materials
from climb_cli.pipeline.materials.library import Library
from climb_cli.pipeline.materials.maps import LayerSink
from climb_cli.pipeline.materials.single_raster import SingleRaster
from climb_cli.pipeline.options import OptionError, Progress, Settings
from climb_cli.pipeline.prepare.scene import tile_side
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.pipeline.scoring.evidence import calibrated_components
from climb_cli.raster.encoding import Encoding


def fused_materials(
    choice: Choice, library: Library | None, settings: Settings, progress: Progress
) -> Materials:
    """The materials of a pair. Its sample is fused by the default recipe, whatever fuses the tiles."""
    scene, recipe = choice.scene, choice.recipe
    if not is_default_model(settings):
        scene = scene.with_components(calibrated_components(scene.sharpening))
        recipe = default_recipe(scene, settings)
    return learn_materials(fused_spectra(scene, recipe, settings, progress), library, settings)


def with_materials(extras: Extras, materials: Materials | None, settings: Settings) -> Extras:
    """With the materials' maps, and their terms. The paper's recipe keeps its solver's own terms."""
    if materials is None:
        return extras
    return replace(extras, materials=materials.model, material_terms=settings.recipe != "paper")


def term_count(choice: Choice, extras: Extras) -> int:
    """R: the saved model's terms, before those of the residual."""
    if extras.materials and extras.material_terms:
        return int(extras.materials.endmembers.shape[1])
    return choice.recipe.parameters.terms


def refuse_msi_options(name: str, settings: Settings, others: Mapping[str, object]) -> None:
    """For a raster that is unmixed alone. `others` holds more options by their names, None if not given."""
    given = {
        **others,
        "--max-shift": settings.max_shift,
        "--fill": settings.fill or None,
        "--follow msi": settings.follow == "msi" or None,
    }
    for option, value in given.items():
        if value is not None:
            raise OptionError(
                f"{name}: is unmixed alone, and {option} needs an MSI. Give one, or leave that out."
            )


class Unmixing:
    """Learns the materials when it is made. `run` then maps them, and makes no cube."""

    def __init__(
        self, ground: Pair | SingleRaster, library: Library | None, settings: Settings, progress: Progress
    ) -> None:
        self._ground, self._settings = ground, settings
        self.choice: Choice | None = None  # of a pair's fusion
        if isinstance(ground, SingleRaster):
            self._spectra = ground.sample(progress)
            self.materials = learn_materials(self._spectra, library, settings)
            self.output, self.tile_side = ground.output, ground.tile_side(settings)
        else:
            self.choice = choose_recipe(calibrate(ground, settings, progress), settings, progress)
            self.materials = fused_materials(self.choice, library, settings, progress)
            self.output = self.choice.scene.output
            self.tile_side = self.output.tile_side(tile_side(self.choice.scene.window, settings.tile_size))

    def run(self, sink: LayerSink, progress: Progress) -> Totals | None:
        """Hand each tile's layers to `sink`. A pair's run returns the totals of its fusion."""
        settings = self._settings
        if isinstance(self._ground, SingleRaster):
            self._ground.unmix(self.materials.model, self._spectra, settings, sink, progress)
            return None
        assert self.choice is not None
        extras = with_materials(Extras(cube=False), self.materials, settings)
        return fuse_scene(
            self.choice.scene,
            self.choice.recipe,
            settings,
            Encoding.choose("float32"),
            extras,
            [lambda tile: sink(tile.window, tile.layers)],
            progress,
        )
