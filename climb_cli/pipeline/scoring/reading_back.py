"""The cube that was just written, read again, so that its scores are those of the file as stored."""

from pathlib import Path

from climb_cli.metrics.reference import Scores
from climb_cli.pipeline.inputs.comparison import in_units_of, lay_over, require_same_bands
from climb_cli.pipeline.inputs.opening import Opener, chosen_bands
from climb_cli.pipeline.inputs.output_grid import Averaged
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Inputs, PathLike, Progress, Settings
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.scoring.evaluation import score_against_reference
from climb_cli.pipeline.scoring.preview import Preview
from climb_cli.pipeline.scoring.spectra import add_spectra
from climb_cli.raster.reader import FillRules
from climb_cli.raster.source import Placed, Source, in_units, subset
from climb_cli.raster.writer import RasterOutput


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
