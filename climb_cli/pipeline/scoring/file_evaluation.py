"""Scoring a fused file as it is stored: any tool's for `evaluate`, and the one that `fuse` just wrote."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.errors import Notice, warn
from climb_cli.metrics.reference import Scores
from climb_cli.pipeline.inputs.area import Clipped
from climb_cli.pipeline.inputs.comparison import (
    in_units_of,
    is_coarser,
    lay_over,
    on_msi_grid,
    require_same_bands,
)
from climb_cli.pipeline.inputs.framing import open_pair, reframed, within_area
from climb_cli.pipeline.inputs.opening import Opener, chosen_bands, fill_rules
from climb_cli.pipeline.inputs.output_grid import Averaged, Lattice, between_parallel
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
        self._ratio = ratio or (None if self._pair else _stated_ratio(cubes[0]))
        # Another tool's cube on other pixels is more likely a mistake than an area average.
        self._may_be_averaged = _ratio_tag(cubes[0]) is not None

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
        notices: Sequence[Notice],
        progress: Progress,
        *,
        pictures: bool,
    ) -> Evaluation:
        scene = against_inputs = verdict = scores = preview = None
        reference, fused = self._reference, self._fused
        if self._pair:
            if not (self._pair.placement.unreferenced or self._is_averaged(self._pair.msi)):
                lay_over(fused, self._pair.msi.name, self._pair.msi.grid, self._pair.ratio)  # fails early
            progress("Calibrating", None)
            scene = self._framed_as_the_cube(calibrate(self._pair, settings))
            pair, output = scene.pair, scene.output
            ratio = self._ratio or scene.stored_ratio / output.lattice.factor
            whole = lay_over(fused, pair.msi.name, output.lattice.grid(pair.msi.grid), pair.stored_ratio)
            if outline := pair.request.outline:
                whole = Clipped(whole, outline)
            preview, shown = start_preview(scene) if pictures else (None, None)
            stored = subset(whole, scene.live)
            live = in_units_of(stored, pair.hsi)
            if preview and live is stored:  # its values are like the HSI's, whatever its tags say
                preview.bands = whole.bands
            default = default_recipe(scene, settings)
            against_inputs = score_against_inputs(
                live, scene, default, settings.threads, progress, preview, shown
            )
            verdict = judge(scene, against_inputs.evidence, notices)
            fused, reference = _cropped(whole, output.window), reference and _on_output(reference, pair)
        else:
            assert self._ratio is not None
            ratio, fused = self._ratio, _cropped(fused, self._area)
            preview = plain_preview(self._area, fused.bands) if pictures else None
            if reference and self._is_averaged(reference):
                reference = Averaged(reference, fused.grid)
            elif reference:
                reference = _cropped(lay_over(reference, fused.name, self._fused.grid, ratio), self._area)
        if reference:
            fused = in_units_of(fused, reference)
            scores = score_against_reference(fused, reference, ratio, settings.threads, progress, preview)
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

    def _is_averaged(self, fine: Source) -> bool:
        """Whether the cube was written with --resolution from the grid of that raster."""
        return self._may_be_averaged and is_coarser(self._fused.grid, fine.grid)

    def _framed_as_the_cube(self, scene: Scene) -> Scene:
        """The scene with the output that `fuse` had, if the cube is one of area averages."""
        pair = scene.pair
        if not self._is_averaged(pair.msi):
            return scene
        to_fine = between_parallel(self._fused.grid, pair.msi.grid)
        request = replace(pair.request, lattice=Lattice(to_fine.e, to_fine.a))
        return replace(
            scene,
            pair=reframed(replace(pair, request=replace(request, bounds=request.bounds or pair.bounds))),
        )


def _cropped(source: Source, area: Window) -> Source:
    return Placed(source, source.grid.crop(area), (area.rows.start, area.columns.start))


def _ratio_tag(fused: RasterFile) -> float | None:
    return to_number(fused.tags.get("CLIMB_RATIO") or fused.tags.get("climb ratio") or "")


def _stated_ratio(fused: RasterFile) -> float:
    stated = _ratio_tag(fused)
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
    output, ratio = pair.output, pair.stored_ratio
    reference = on_msi_grid(reference, pair.msi, ratio)
    on_output = reference.grid.transform is None or reference.grid.offset_of(output.grid) is not None
    if not output.lattice.averages or on_output:
        return lay_over(reference, pair.msi.name, output.grid, ratio)
    return Averaged(lay_over(reference, pair.msi.name, pair.msi.grid.crop(output.ground), ratio), output.grid)
