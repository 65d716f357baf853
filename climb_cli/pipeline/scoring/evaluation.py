"""Scoring any fused raster, tile by tile: against a reference, or against its inputs."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from climb_cli.engine.filters import average_with_gaps
from climb_cli.engine.patch import Patch
from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.engine.sums import accumulate
from climb_cli.engine.tensor import Array, pixels
from climb_cli.errors import ClimbError
from climb_cli.metrics.no_reference import (
    Block,
    NoReferenceScores,
    NoReferenceSums,
    block_side,
    no_reference_sums,
)
from climb_cli.metrics.reference import SSIM_MARGIN, ReferenceSums, Scores, reference_sums, spectral_angles
from climb_cli.pipeline.inputs.comparison import ScoredUnits
from climb_cli.pipeline.inputs.output_grid import Lattice, OutputTile
from climb_cli.pipeline.options import Progress
from climb_cli.pipeline.prepare.scene import Scene, Tile, read_tile
from climb_cli.pipeline.scoring.evidence import Evidence, Examiner
from climb_cli.pipeline.scoring.preview import Layers, Preview, ShownBands, input_layers
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source

REFERENCE_TILE = 128  # pixels; each tile in flight holds two cubes of all bands
AGREEMENT_TILE = 192  # MSI pixels; larger, since the halo is read twice


@dataclass(frozen=True)
class InputScores:
    """A cube held against its HSI and MSI."""

    evidence: Evidence
    no_reference: NoReferenceScores | None  # None if no block has enough data


@dataclass(frozen=True)
class _Shown:
    """Which bands a preview shows, and what takes the scored values to the preview's units."""

    bands: list[int]
    gain: Array  # (bands, 1, 1)
    offset: Array


@dataclass(frozen=True)
class _TileAgainstInputs:
    evidence: Evidence
    blocks: NoReferenceSums | None
    layers: Layers


@dataclass(frozen=True)
class _Means:
    """A cube of area averages around one tile."""

    values: Array  # (live bands, rows, columns) over `around`
    around: Window  # the output pixels that touch the tile or its halo
    own: OutputTile  # those of the tile itself
    lattice: Lattice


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
    shown = _Shown(preview.shown, *preview.unit_change(fused.bands)) if preview else None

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
    default: Recipe,
    threads: int | None,
    progress: Progress,
    preview: Preview | None,
    shown: ShownBands | None,
) -> InputScores:
    """`fused` lies on the output's lattice, with the scene's live bands. `default` is the default recipe."""
    block, output = block_side(scene.pair.ratio), scene.output
    side = block * max(AGREEMENT_TILE // block, 1)  # so that no block lies in two tiles
    windows = list(output.windows(side))
    examiner = Examiner.of(scene)

    def job(window: Window) -> Callable[[Heartbeat], _TileAgainstInputs]:
        tile = read_tile(scene, output.under(window))
        if not output.lattice.averages:
            return partial(_examine_tile, examiner, default, tile, fused.read(tile.padded), block, shown)
        around = output.lattice.over(tile.padded).grown(1)
        means = _Means(fused.read(around), around, output.tile(window), output.lattice)
        return partial(_examine_averages, examiner, default, tile, means, shown)

    jobs = map(job, windows)
    total = blocks = None
    with closing(run_jobs(jobs, len(windows), "Comparing with the inputs", progress, threads)) as results:
        for window, result in zip(windows, results, strict=True):
            total = accumulate(total, result.evidence)
            if result.blocks:
                blocks = accumulate(blocks, result.blocks)
            if preview:
                preview.add(window, result.layers)
    if total is None or not total.hsi.count.any():
        raise ClimbError(
            f"{fused.name}: has no data where {scene.pair.names} overlap. Check that it was made from them."
        )
    return InputScores(total, blocks.scores(block) if blocks else None)


def _score_tile(
    fused: Array, reference: Array, peak: float, shown: _Shown | None, _: Heartbeat
) -> tuple[ReferenceSums, Layers]:
    """Both cubes are (bands, rows, columns), with a margin of SSIM_MARGIN."""
    sums = reference_sums(fused, reference, peak)
    if shown is None:
        return sums, {}
    inner = np.s_[:, SSIM_MARGIN:-SSIM_MARGIN, SSIM_MARGIN:-SSIM_MARGIN]
    return sums, _reference_layers(fused[inner], reference[inner], peak, shown)


def _reference_layers(fused: Array, reference: Array, peak: float, shown: _Shown) -> Layers:
    """Both cubes in colour, and each pixel's RMS error and spectral angle."""

    def over_bands(a: Array, b: Array) -> Array:
        products: Array = np.einsum("kij,kij->ij", a, b, dtype=float)
        return products

    valid = np.isfinite(reference + fused)
    x = np.where(valid, reference / np.float32(peak), 0)  # over the peak, so that squares stay finite
    y = np.where(valid, fused / np.float32(peak), 0)
    error = (x - y) * shown.gain
    band_count = np.where(valid.any(0), valid.sum(0), np.nan)
    gain, offset = shown.gain[shown.bands], shown.offset[shown.bands]
    return {
        "reference": reference[shown.bands] * gain + offset,
        "fused": fused[shown.bands] * gain + offset,
        "residual": peak * np.sqrt(over_bands(error, error) / band_count)[None],
        "sam": spectral_angles(over_bands(x, x), over_bands(y, y), over_bands(x, y))[None],
    }


def _examine_averages(
    examiner: Examiner,
    default: Recipe,
    tile: Tile,
    means: _Means,
    shown: ShownBands | None,
    heartbeat: Heartbeat,
) -> _TileAgainstInputs:
    """The inputs can only be compared with a cube on the MSI's grid.

    So the default recipe's cube stands in for the detail within each output pixel, and is moved to the file's
    mean there. The no-reference scores would be those of that detail, and are left out.
    """
    around, valid = means.around, tile.has_hsi() & tile.has_msi()
    cube = np.full((len(means.values), *tile.padded.shape), np.nan, np.float32)
    if valid.any():
        observed = examiner.calibration.observe(tile.patch)
        cube = default.fuse(observed, heartbeat).cube.values()
        # Only the tile's own pixels are whole in it. The halo keeps the default's values.
        own, core = means.own, np.where(valid, cube[:, *tile.core], np.nan)
        change = np.where(np.isnan(means.values), np.float32(np.nan), np.float32(0))
        inner = own.window.within(around)
        change[:, *inner] = means.values[:, *inner] - own.mean_with_gaps(core)
        rows, columns = (
            ((np.arange(fine.start, fine.stop) + 0.5) / factor).astype(int) - part.start
            for fine, factor, part in zip(tile.padded, means.lattice.factors, around, strict=True)
        )
        cube = cube + change.take(rows, 1).take(columns, 2)
    result = _examine_tile(examiner, default, tile, cube, None, shown, heartbeat)
    return replace(
        result, layers={name: means.own.mean_with_gaps(layer) for name, layer in result.layers.items()}
    )


def _examine_tile(
    examiner: Examiner,
    default: Recipe,
    tile: Tile,
    cube: Array,
    block: int | None,
    shown: ShownBands | None,
    heartbeat: Heartbeat,
) -> _TileAgainstInputs:
    """`cube` is (live bands, rows, columns), over the tile and its halo. `block`: see `no_reference_sums`."""
    calibration = examiner.calibration
    observed = calibration.observe(tile.patch)
    radiometry = calibration.radiometry
    geometry = observed.patch.geometry
    as_hsi = geometry.degrade_with_gaps(cube)
    as_msi = average_with_gaps(cube[:, *tile.core], (radiometry.srf, None, None))
    in_model_units = as_msi * (radiometry.gain / radiometry.units)[:, None, None]
    valid = tile.has_hsi() & np.isfinite(cube[:, *tile.core]).any(0)
    departure = (
        examiner.departure(tile, observed, cube[:, *tile.core], default, heartbeat) if valid.any() else None
    )
    evidence = examiner.evidence(tile, observed, (as_hsi, in_model_units), valid, departure)

    # Q compares brightness too, so the MSI is put in the HSI's units.
    gain, offset = np.array([radiometry.gain, radiometry.offset], np.float32)[..., None, None]
    msi = (observed.patch.msi - offset) / gain
    blocks = None
    if block:
        for square in _blocks(
            observed.patch, tile.core, block, cube, msi, as_hsi, geometry.degrade_with_gaps(msi)
        ):
            if sums := no_reference_sums(square):
                blocks = accumulate(blocks, sums)

    layers = {}
    if shown is not None:
        quality = examiner.quality(tile, observed, valid, departure)
        layers = {"fused": cube[shown.hsi][:, *tile.core], "quality": quality[:2]}
        layers |= input_layers(tile, observed, calibration, shown)
    return _TileAgainstInputs(evidence, blocks, layers)


def _blocks(
    patch: Patch,
    core: Window,
    side: int,
    fused: Array,
    msi: Array,
    degraded_fused: Array,
    degraded_msi: Array,
) -> Iterator[Block]:
    """`core` in squares of `side` MSI pixels. An HSI pixel goes to the one that holds its centre."""
    down, across = np.round(patch.geometry.centres, 4)
    for square in core.tiles(side):
        rows, columns = square
        coarse = (
            (down >= rows.start) & (down < rows.stop) & (across >= columns.start) & (across < columns.stop)
        )
        yield Block(
            fused=pixels(fused[:, *square]),
            msi=pixels(msi[:, *square]),
            hsi=patch.hsi[:, coarse],
            degraded_fused=degraded_fused[:, coarse],
            degraded_msi=degraded_msi[:, coarse],
        )
