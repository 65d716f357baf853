"""Scoring a fused file as it is stored: any tool's for `evaluate`, and the one that `fuse` just wrote."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.errors import warn
from climb_cli.metrics.reference import Scores
from climb_cli.pipeline.inputs.area import Clipped
from climb_cli.pipeline.inputs.comparison import in_units_of, lay_over, require_same_bands
from climb_cli.pipeline.inputs.framing import open_pair, within_area
from climb_cli.pipeline.inputs.opening import Opener, chosen_bands, fill_rules
from climb_cli.pipeline.inputs.output_grid import Averaged
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Inputs, PathLike, Progress, Reading, Settings
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.pipeline.scoring.evaluation import InputScores, score_against_inputs, score_against_reference
from climb_cli.pipeline.scoring.preview import Preview, add_spectra, plain_preview, start_preview
from climb_cli.pipeline.scoring.verdict import Verdict, judge
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.raster.source import Placed, Source, in_units, subset
from climb_cli.raster.writer import RasterOutput
from climb_cli.text.decoding import to_number

USUAL_RATIO = 4.0


@dataclass(frozen=True)
class Evaluation:
    bands: list[Band]
    scores: Scores | None
    scene: Scene | None
    against_inputs: InputScores | None
    verdict: Verdict | None
    preview: Preview | None


class EvaluateRun:
    """Making one opens and checks the files; `run` does the work."""

    def __init__(
        self,
        opener: Opener,
        fused: PathLike,
        reference: PathLike | None,
        reading: Reading,
        ratio: float | None,
    ) -> None:
        """`reading` is a whole Inputs if the cube is to be held against its HSI and MSI."""
        rules = replace(fill_rules(reading), keep_zeros=True)  # a zero in a result is an answer
        cubes = [opener.raster(path, rules) for path in (fused, reference) if path is not None]
        self._pair: Pair | None
        self._pair, hsi = open_pair(opener, reading) if isinstance(reading, Inputs) else (None, None)
        self._ratio = ratio or (self._pair.ratio if self._pair else _stated_ratio(cubes[0]))

        whole = max([*filter(None, [hsi]), *cubes], key=lambda cube: len(cube.bands))
        chosen = chosen_bands(reading.hsi_bands, whole)
        sources = [subset(cube, chosen) if len(cube.bands) == len(whole.bands) else cube for cube in cubes]
        for other in [*sources[1:], *([self._pair.hsi] if self._pair else [])]:
            require_same_bands(sources[0].name, sources[0].bands, other.name, other.bands)
        self._fused = opener.masked(sources[0], reading.mask, reading.mask_classes)
        self._reference = sources[1] if reference is not None else None
        self._area = self._fused.grid.window
        if self._pair is None:
            self._fused, self._area = within_area(opener, self._fused, reading)

    def run(
        self,
        settings: Settings,
        default_recipe: Callable[[Scene, Settings], Recipe],
        progress: Progress,
        *,
        pictures: bool,
    ) -> Evaluation:
        scene = against_inputs = verdict = scores = preview = None
        if self._pair:
            on_msi = lay_over(self._fused, self._pair.msi.name, self._pair.msi.grid, self._ratio)
            if outline := self._pair.request.outline:
                on_msi = Clipped(on_msi, outline)
            progress("Calibrating", None)
            scene = calibrate(self._pair, settings)
            preview, shown = start_preview(scene) if pictures else (None, None)
            stored = subset(on_msi, scene.live)
            live = in_units_of(stored, scene.pair.hsi)
            if preview and live is stored:  # its values are like the HSI's, whatever its tags say
                preview.bands = on_msi.bands
            default = default_recipe(scene, settings)
            against_inputs = score_against_inputs(
                live, scene, default, settings.threads, progress, preview, shown
            )
            verdict = judge(scene, against_inputs.evidence)
            whole, area = on_msi, scene.window
        else:
            whole, area = self._fused, self._area
            preview = plain_preview(area, whole.bands) if pictures else None
        fused, reference = _cropped(whole, area), None
        if self._reference:
            reference = _cropped(lay_over(self._reference, whole.name, whole.grid, self._ratio), area)
            fused = in_units_of(fused, reference)
            scores = score_against_reference(
                fused, reference, self._ratio, settings.threads, progress, preview
            )
        if preview:
            add_spectra(preview, fused, reference, scene)
        known = scene.bands if scene else (self._reference or fused).bands
        bands = [
            band if band.wavelength else replace(band, wavelength=k.wavelength)
            for band, k in zip(fused.bands, known, strict=True)
        ]
        if preview:
            preview.bands = bands
        return Evaluation(bands, scores, scene, against_inputs, verdict, preview)


def _cropped(source: Source, area: Window) -> Source:
    return Placed(source, source.grid.crop(area), (area.rows.start, area.columns.start))


def _stated_ratio(fused: RasterFile) -> float:
    stated = to_number(fused.tags.get("CLIMB_RATIO") or fused.tags.get("climb ratio") or "")
    if stated and stated > 0:
        return stated
    warn(
        "ratio",
        f"{fused.name}: does not say its ratio of pixel sizes, so ERGAS takes {USUAL_RATIO:g}. "
        "Give it with --ratio.",
    )
    return USUAL_RATIO


def open_reference(
    opener: Opener, path: PathLike | None, inputs: Inputs, pair: Pair, hsi: Source
) -> Source | None:
    """Checked against the pair before any work is done. `hsi` has all the file's bands."""
    if path is None:
        return None
    reference: Source = opener.raster(path, FillRules(tuple(inputs.src_nodata), keep_zeros=True))
    if len(reference.bands) == len(hsi.bands):
        reference = subset(reference, chosen_bands(inputs.hsi_bands, hsi))
    require_same_bands(reference.name, reference.bands, hsi.name, pair.hsi.bands)
    _on_output(reference, pair)
    return reference


def read_back(
    path: Path,
    output: RasterOutput,
    scene: Scene,
    reference: Source | None,
    preview: Preview | None,
    settings: Settings,
    progress: Progress,
) -> Scores | None:
    """Score the cube against the reference, and give the preview its spectra. It still lies at `path`."""
    ratio, scores = scene.stored_ratio / scene.output.lattice.factor, None
    with Opener() as opener:
        stored: Source = opener.raster(path, FillRules(keep_zeros=True))
        if output.encoding.gain != 1:
            stored = in_units(stored, scene.bands)
        fused: Source = Placed(stored, scene.output.grid)
        fused.name = str(output.path)
        if reference:
            reference = _on_output(reference, scene.pair)
            fused = in_units_of(fused, reference)
            scores = score_against_reference(fused, reference, ratio, settings.threads, progress, preview)
        if preview:
            add_spectra(preview, fused, reference, scene)
    return scores


def _on_output(reference: Source, pair: Pair) -> Source:
    """A truth on the MSI's grid is averaged as the cube was. One on the output's grid is taken as it is."""
    output = pair.output
    if not output.lattice.averages or reference.grid.offset_of(output.grid) is not None:
        return lay_over(reference, pair.msi.name, output.grid, pair.ratio)
    return Averaged(lay_over(reference, pair.msi.name, pair.msi.grid.crop(output.ground), pair.ratio), output)
