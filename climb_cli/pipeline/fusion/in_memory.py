"""Fusion into an array, and Wald's protocol on the user's own pair, which uses it.

That protocol fuses one scale down, where the HSI is the truth.
"""

from dataclasses import dataclass, replace

import numpy as np
from rasterio.warp import Resampling

from climb_cli.engine.filters import average_with_gaps
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, collect_notices, warn
from climb_cli.metrics.reference import Scores
from climb_cli.pipeline.fusion.model_file import Model, model_header, model_tile
from climb_cli.pipeline.fusion.parameters import Choice, choose_recipe
from climb_cli.pipeline.fusion.tiles import Extras, FusedTile, Totals, fuse_scene
from climb_cli.pipeline.fusion.unmixing import fused_materials, term_count, with_materials
from climb_cli.pipeline.inputs.pair import Pair, align
from climb_cli.pipeline.materials.learning import Materials, library_of
from climb_cli.pipeline.materials.maps import Cover
from climb_cli.pipeline.options import Progress, Settings, no_progress
from climb_cli.pipeline.prepare.sample import sampled_area
from climb_cli.pipeline.prepare.scene import TILE_SIDE, Scene, read_tile
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.pipeline.scoring.evaluation import score_against_reference
from climb_cli.pipeline.scoring.verdict import Verdict
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.grid import Window
from climb_cli.raster.source import InMemory, Placed, Warped, in_any_frame


@dataclass(frozen=True)
class InMemoryResult:
    cube: Array  # (bands, rows, columns), NaN where there is no data
    model: Model
    choice: Choice
    totals: Totals
    materials: Materials | None  # if the settings name endmembers
    cover: Cover


def fuse_in_memory(pair: Pair, settings: Settings, progress: Progress) -> InMemoryResult:
    library = library_of(settings)
    choice = choose_recipe(calibrate(pair, settings, progress), settings, progress)
    materials = None if settings.endmembers is None else fused_materials(choice, library, settings, progress)
    scene, cover = choice.scene, Cover()
    extras = with_materials(Extras(model=True), materials, settings)
    cube = np.empty((len(scene.bands), *scene.output.window.shape), np.float32)
    tiles = []

    def keep(tile: FusedTile) -> None:
        cube[:, *tile.window.within(scene.output.window)] = tile.stored
        cover.add(tile.layers)
        if tile.terms:
            tiles.append(model_tile(scene, tile))

    totals = fuse_scene(scene, choice.recipe, settings, Encoding.choose("float32"), extras, [keep], progress)
    model = Model(tiles=tiles, **model_header(scene, term_count(choice, extras)))
    return InMemoryResult(cube, model, choice, totals, materials, cover)


MOST_SIDE, MOST_FINE_SIDE = 240, 4096  # HSI and MSI pixels, which bound the time and the memory
LEAST_SIDE = 6  # pixels that must be left one scale down


@dataclass(frozen=True)
class Validation:
    ratio: int
    shape: tuple[int, int]  # HSI pixels
    fused: Scores
    cubic: Scores

    @property
    def gain(self) -> float:
        """dB over cubic resampling."""
        return self.fused.rsnr - self.cubic.rsnr


def validate(scene: Scene, settings: Settings, progress: Progress) -> Validation | None:
    """None, with a warning, if the scene is too small to go down a scale."""
    progress("Validating", None)
    truth, msi = _at_hsi_scale(scene)
    ratio = min(max(round(scene.pair.ratio), 2), min(truth.shape[1:]) // LEAST_SIDE)
    try:
        if ratio < 2:
            raise ClimbError(f"it needs {2 * LEAST_SIDE} HSI pixels each way")
        rows, columns = (size // ratio * ratio for size in truth.shape[1:])
        truth, msi = truth[:, :rows, :columns], msi[:, :rows, :columns]
        p1, p2 = (
            Axis(0, ratio, size // ratio, size, PSF(psf.fwhm, 0, psf.shape)).matrix
            for size, psf in zip((rows, columns), scene.calibration.psfs, strict=True)
        )
        coarse = average_with_gaps(truth, (None, p1, p2))
        hsi = InMemory("the HSI one scale down", coarse, bands=scene.pair.hsi.bands)
        pair = replace(align(hsi, InMemory("the MSI one scale down", msi)), srf=scene.pair.srf)
        with collect_notices(quiet=True):
            plain = replace(
                settings, register=False, max_shift=None, scheduler=None, tile_size=None, endmembers=None,
                class_field=None,
            )  # fmt: skip
            fused = fuse_in_memory(pair, plain, no_progress).cube
    except ClimbError as error:
        warn("no-validation", f"{scene.pair.hsi.name}: cannot be validated one scale down: {error}")
        return None

    result = InMemory("the result", fused)
    cubic = Placed(Warped(in_any_frame(hsi), in_any_frame(result).grid, Resampling.cubic), result.grid)
    both = np.isfinite(fused) & np.isfinite(cubic.read(cubic.grid.window))
    reference = InMemory(scene.pair.hsi.name, np.where(both, truth, np.nan))
    scores = [
        score_against_reference(s, reference, ratio, settings.threads, no_progress) for s in (result, cubic)
    ]
    return Validation(ratio, (rows, columns), *scores)


def _at_hsi_scale(scene: Scene) -> tuple[Array, Array]:
    """The HSI around the scene's focus, and the MSI blurred to its pixels. A small area is widened."""
    pair = scene.pair
    area = sampled_area(pair).around(scene.focus, int(min(MOST_SIDE * pair.ratio, MOST_FINE_SIDE)))
    centres = [np.round(axis.centres, 6) for axis in (pair.rows, pair.columns)]

    def centred_in(window: Window) -> list[Array]:
        return [
            np.flatnonzero((c >= part.start) & (c < part.stop))
            for c, part in zip(centres, window, strict=True)
        ]

    coarse = Window(*(slice(int(found[0]), int(found[-1]) + 1) for found in centred_in(area)))
    msi = np.full((len(pair.msi.bands), *coarse.shape), np.nan, np.float32)
    for window in area.tiles(TILE_SIDE):
        tile = read_tile(scene, window)
        patch = scene.calibration.observe(tile.patch).patch
        rows, columns = np.nonzero(tile.owned() & patch.comparable)
        corner = tile.coarse.within(coarse)
        places = np.stack([rows + corner.rows.start, columns + corner.columns.start])
        # All are, unless they are displaced.
        inside = ((places >= 0) & (places < np.array(coarse.shape)[:, None])).all(0)
        msi[:, *places[:, inside]] = patch.degrade(patch.msi_filled)[:, rows[inside], columns[inside]]
    return pair.hsi.read(coarse), msi


@dataclass(frozen=True)
class Fusion:
    choice: Choice
    totals: Totals
    verdict: Verdict
    scores: Scores | None = None
    validation: Validation | None = None
