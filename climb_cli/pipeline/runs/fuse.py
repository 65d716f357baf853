"""A whole fusion, from open inputs to staged outputs."""

from contextlib import ExitStack
from dataclasses import dataclass

from climb_cli.metrics.reference import Scores
from climb_cli.pipeline.fusion.all_tiles import Totals, fuse_scene
from climb_cli.pipeline.fusion.destinations import Destinations, check_range
from climb_cli.pipeline.fusion.fuse_tile import Extras
from climb_cli.pipeline.fusion.parameters import Choice, prepare
from climb_cli.pipeline.fusion.validation import Validation, validate
from climb_cli.pipeline.inputs.comparison import in_units_of, lay_over, require_same_bands
from climb_cli.pipeline.inputs.opening import Opener, chosen_bands
from climb_cli.pipeline.options import Inputs, Outputs, Progress, Settings
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scoring.evaluation import score_against_reference
from climb_cli.pipeline.scoring.layers import start_preview
from climb_cli.pipeline.scoring.preview import Preview
from climb_cli.pipeline.scoring.spectra import add_spectra
from climb_cli.pipeline.scoring.trust import Trust, assess
from climb_cli.pipeline.workers import connect
from climb_cli.raster.grid import Grid
from climb_cli.raster.reader import FillRules
from climb_cli.raster.source import Placed, Source, subset
from climb_cli.raster.staging import Staging


@dataclass(frozen=True)
class Fusion:
    scene: Scene
    choice: Choice
    totals: Totals
    trust: Trust
    scores: Scores | None = None
    validation: Validation | None = None
    preview: Preview | None = None


class FuseRun:
    """Making one checks the inputs and claims the outputs; `run` does the work."""

    def __init__(self, inputs: Inputs, outputs: Outputs, settings: Settings, stack: ExitStack) -> None:
        """The outputs take their names when `stack` closes without an error."""
        self._outputs, self._settings = outputs, settings
        self._opener = stack.enter_context(Opener())
        self.pair, self._hsi = self._opener.pair(inputs)
        self._reference = self._open_reference(inputs)
        self.staging = stack.enter_context(Staging(self._opener.files, outputs.overwrite))
        self.destinations = Destinations(self.pair, self._hsi, outputs, settings, self.staging)
        self._reference_on(self.destinations.cube.grid)

    def run(self, progress: Progress) -> Fusion:
        outputs, settings, destinations = self._outputs, self._settings, self.destinations
        destinations.require_space()
        if settings.scheduler:
            with connect(settings.scheduler):  # fail now, not after calibrating
                pass
        scene, choice = prepare(self.pair, settings, progress)
        check_range(destinations.cube, self._hsi, scene.sensing.subspace.peak)
        preview, shown = start_preview(scene) if outputs.html else (None, None)
        extras = Extras(
            bool(outputs.save_model),
            bool(outputs.materials or preview),
            bool(outputs.quality_map or preview),
            shown,
        )
        with ExitStack() as files:
            sinks = destinations.open(scene, choice.recipe.parameters.terms, files)
            if preview is not None:
                sinks.append(lambda tile: preview.add(tile.window, tile.layers))
            totals = fuse_scene(
                scene, choice.recipe, settings, destinations.cube.encoding, extras, sinks, progress
            )
            progress("Finishing the files", None)
        scores = self._read_back(scene, preview, progress) if self._reference or preview else None
        assert totals.agreement is not None
        trust = assess(scene, totals.agreement)
        return Fusion(
            scene,
            choice,
            totals,
            trust,
            scores,
            validate(scene, settings, progress) if outputs.validate else None,
            preview,
        )

    def _open_reference(self, inputs: Inputs) -> Source | None:
        if self._outputs.reference is None:
            return None
        reference: Source = self._opener.raster(
            self._outputs.reference, FillRules(tuple(inputs.src_nodata), keep_zeros=True)
        )
        if len(reference.bands) == len(self._hsi.bands):
            reference = subset(reference, chosen_bands(inputs.hsi_bands, self._hsi))
        require_same_bands(reference.name, reference.bands, self._hsi.name, self.pair.hsi.bands)
        return reference

    def _reference_on(self, grid: Grid) -> Source | None:
        return self._reference and lay_over(self._reference, self.pair.msi.name, grid, self.pair.ratio)

    def _read_back(self, scene: Scene, preview: Preview | None, progress: Progress) -> Scores | None:
        """Scores are those of the file as it is stored."""
        with Opener() as opener:
            staged = self.staging.staged(self.destinations.cube.path)
            fused: Source = Placed(opener.raster(staged, FillRules(keep_zeros=True)), scene.grid)
            fused.name = str(self.destinations.cube.path)
            reference, scores = self._reference_on(scene.grid), None
            if reference:
                fused = in_units_of(fused, reference)
                scores = score_against_reference(
                    fused, reference, self.pair.ratio, self._settings.threads, progress, preview
                )
            if preview:
                add_spectra(preview, fused, reference, scene)
        return scores
