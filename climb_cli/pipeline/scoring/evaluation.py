"""Scoring any fused raster, tile by tile: against a reference, or against its inputs."""

from contextlib import closing
from functools import partial

import numpy as np

from climb_cli.engine.filters import average_with_gaps
from climb_cli.engine.sensing.calibration import Sensing
from climb_cli.engine.sharpening.learning import Sharpening
from climb_cli.engine.sums import accumulate
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.metrics.reference import SSIM_MARGIN, ReferenceSums, Scores, reference_sums, spectral_angles
from climb_cli.pipeline.inputs.comparison import ScoredUnits
from climb_cli.pipeline.options import Progress
from climb_cli.pipeline.scene.calibration import Scene
from climb_cli.pipeline.scene.tiling import Tile, read_tile
from climb_cli.pipeline.scoring.agreement import AgreementSums, agreement_sums
from climb_cli.pipeline.scoring.layers import ShownBands, input_layers, quality_layer
from climb_cli.pipeline.scoring.preview import Layers, Preview
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source

REFERENCE_TILE = 128
AGREEMENT_TILE = 192


def score_against_reference(
    fused: Source,
    reference: Source,
    ratio: float,
    threads: int | None,
    progress: Progress,
    preview: Preview | None = None,
) -> Scores:
    """Both lie on one grid. Bands that either marks as bad are left out."""
    units = ScoredUnits(reference)
    fused, reference = units.of(fused), units.of(reference)
    bad = np.array([not (a.good and b.good) for a, b in zip(fused.bands, reference.bands, strict=True)])
    windows = list(fused.grid.window.tiles(REFERENCE_TILE))
    shown = preview.shown if preview else None

    def read_reference(window: Window) -> Array:
        cube = reference.read(window)
        cube[bad] = np.nan
        return cube

    peak = 0.0  # SSIM needs it beforehand
    for index, window in enumerate(windows):
        progress("Reading the reference", index / len(windows))
        peak = float(np.fmax(peak, np.fmax.reduce(read_reference(window), None)))
    peak = peak or 1.0
    wide = (window.grown(SSIM_MARGIN) for window in windows)
    jobs = (partial(_score_tile, fused.read(window), read_reference(window), peak, shown) for window in wide)
    total = None
    with closing(run_jobs(jobs, len(windows), "Scoring", progress, threads)) as results:
        for window, (sums, layers) in zip(windows, results, strict=True):
            total = accumulate(total, sums)
            if preview:
                for name in ("reference", "fused"):
                    layers[name] = units.as_stored(layers[name], preview.shown)
                preview.add(window.moved(preview.area.rows.start, preview.area.columns.start), layers)
    if total is None or not total.pixels:
        raise ClimbError(
            f"{fused.name} and {reference.name} have no pixel with data in common. "
            "Check their nodata values and extents."
        )
    return total.scores(ratio, peak)


def score_against_inputs(
    fused: Source,
    scene: Scene,
    threads: int | None,
    progress: Progress,
    preview: Preview | None,
    shown: ShownBands | None,
) -> AgreementSums:
    """`fused` lies on the MSI's grid, and has the scene's live bands."""
    windows = list(scene.window.tiles(AGREEMENT_TILE))
    tiles = (read_tile(scene, window) for window in windows)
    jobs = (
        partial(_agree_tile, scene.sensing, scene.sharpening, tile, fused.read(tile.padded), shown)
        for tile in tiles
    )
    total = None
    with closing(run_jobs(jobs, len(windows), "Comparing with the inputs", progress, threads)) as results:
        for window, (sums, layers) in zip(windows, results, strict=True):
            total = accumulate(total, sums)
            if preview:
                preview.add(window, layers)
    if total is None or not total.hsi.count.any():
        raise ClimbError(
            f"{fused.name}: has no data where {scene.pair.names} overlap. Check that it was made from them."
        )
    return total


def _score_tile(
    fused: Array, reference: Array, peak: float, shown: list[int] | None, _: Heartbeat
) -> tuple[ReferenceSums, Layers]:
    sums = reference_sums(fused, reference, peak)
    if shown is None:
        return sums, {}
    x, y = (cube[:, SSIM_MARGIN:-SSIM_MARGIN, SSIM_MARGIN:-SSIM_MARGIN] for cube in (reference, fused))
    layers = {"reference": x[shown], "fused": y[shown]}
    valid = np.isfinite(x + y)
    x, y = (np.where(valid, cube / np.float32(peak), 0) for cube in (x, y))
    xx, yy, xy, error = (
        np.einsum("kij,kij->ij", a, b, dtype=float) for a, b in ((x, x), (y, y), (x, y), (x - y, x - y))
    )
    layers["residual"] = peak * np.sqrt(error / np.where(valid.any(0), valid.sum(0), np.nan))[None]
    return sums, {**layers, "sam": spectral_angles(xx, yy, xy)[None]}


def _agree_tile(
    sensing: Sensing, sharpening: Sharpening, tile: Tile, cube: Array, shown: ShownBands | None, _: Heartbeat
) -> tuple[AgreementSums, Layers]:
    seen = sensing.observe(tile.patch)
    as_hsi = average_with_gaps(cube, (None, seen.patch.rows.matrix, seen.patch.columns.matrix))
    sums = agreement_sums(
        tile, seen, sensing, as_hsi, average_with_gaps(cube, (sensing.radiometry.response, None, None))
    )
    if shown is None:
        return sums, {}
    layers = {"fused": cube[shown.hsi][:, *tile.core], "quality": quality_layer(tile, seen, sharpening)}
    return sums, layers | input_layers(tile, seen, shown)
