"""Calibrating a pair once, on a sample, for all that its tiles share."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.comparison import Comparison, Mapper
from climb_cli.engine.corrections.band_gaps import learn_band_filler
from climb_cli.engine.corrections.enlargement import find_enlargement, has_repeats
from climb_cli.engine.corrections.hsi_repair import HsiRepair, learn_hsi_repair, valid_spectra
from climb_cli.engine.corrections.msi_repair import MsiRepair
from climb_cli.engine.patch import LEAST_PIXELS
from climb_cli.engine.sensing.calibration import Known, learn_sensing
from climb_cli.engine.sensing.observation import Sensing
from climb_cli.engine.sensing.shift import best_match
from climb_cli.engine.sharpening.learning import learn_sharpening
from climb_cli.engine.subspace import Subspace, learn_subspace
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, Settings, no_progress
from climb_cli.pipeline.scene import checks
from climb_cli.pipeline.scene.band_choice import without_blank_bands, without_foreign_layers
from climb_cli.pipeline.scene.native_size import at_native_size
from climb_cli.pipeline.scene.sample import MARGIN, Cell, correlate_cells, draw_cells
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.survey import Piece, blend, own_shift, survey
from climb_cli.pipeline.workers import core_count
from climb_cli.raster.grid import Window

LEAST_VALID_SHARE = 0.02  # of the fullest cell's pixels, for another cell to be worth learning from
SPECTRA_MARGIN = 4  # HSI pixels around a cell whose spectra are learned too, since a shift may bring them in


@dataclass(frozen=True)
class _Placed:
    """The sample with its two images laid over each other, to the nearest HSI pixel."""

    pair: Pair
    cells: list[Cell]
    windows: list[Window]  # of each comparison, on the HSI's grid
    sample: list[Comparison]
    significance: float  # of the match
    turned: bool  # whether some cell lies whole pixels off the scene's shift


def calibrate(pair: Pair, settings: Settings, progress: Progress = no_progress) -> Scene:
    progress("Calibrating", None)
    bands, live, pair, cells = without_blank_bands(pair, draw_cells(pair))
    enlargement = find_enlargement(*_as_stored(cells)) if _may_move_pixels(pair, settings) else None
    if enlargement:
        pair = at_native_size(pair, enlargement)
        cells = draw_cells(pair)
    jittered = _may_move_pixels(pair, settings) and settings.register and has_repeats(*_as_stored(cells))
    checks.check_offset_tags(pair, [cell.msi for cell in cells])
    hsi_repair, subspace, cells = _learn_spectra(pair, cells, settings)

    placed = _place(pair, cells, subspace, settings)
    if settings.corrections and (fewer := without_foreign_layers(pair, cells, placed.sample)):
        pair, cells = fewer
        placed = _place(pair, cells, subspace, settings)
    checks.check_place(pair, placed.significance, vouched=not _registers(pair, settings))

    with ThreadPoolExecutor(settings.threads or core_count()) as pool:
        sensing, sample = _learn_sensing(placed, subspace, hsi_repair, jittered, settings, pool.map)
        observed = list(pool.map(lambda one: sensing.observe_repaired(one, subspace), sample))
        learnable = [one for one in observed if one.patch.valid_under(one.agreeing).any()]
        if not learnable:
            raise _too_few_pixels(pair, 0)
        comparisons = [one.for_learning() for one in learnable]
        sharpening = learn_sharpening(comparisons, sensing.msi_noise, settings.seed, each=pool.map)

    pair = placed.pair.with_blur(*sensing.blurs)
    pair = replace(pair, displacement=_displacement(pair, placed, sample, sensing, settings, progress))
    if not pair.common.size:
        raise ClimbError(
            f"{pair.names} no longer overlap within --bounds once they are registered. Choose other bounds."
        )
    scene = Scene(
        pair, bands, live, sensing, sharpening, learnable, placed.cells[0].fine, placed.significance
    )
    checks.check_scene(scene)
    return scene


def _registers(pair: Pair, settings: Settings) -> bool:
    return settings.register and all(axis.given is None for axis in pair.axes)


def _may_move_pixels(pair: Pair, settings: Settings) -> bool:
    return settings.corrections and all(axis.given is None for axis in pair.axes)


def _as_stored(cells: list[Cell]) -> tuple[list[Array], list[Array | None]]:
    return [cell.hsi for cell in cells[:4]], [cell.offsets for cell in cells[:4]]


def _learn_spectra(
    pair: Pair, cells: list[Cell], settings: Settings
) -> tuple[HsiRepair, Subspace, list[Cell]]:
    """All that the HSI says of itself. Returns the cells with their HSI repaired."""
    inner = slice(MARGIN - SPECTRA_MARGIN, SPECTRA_MARGIN - MARGIN)
    cubes = [np.ascontiguousarray(cell.hsi[:, inner, inner]) for cell in cells]
    if (count := valid_spectra(cubes).shape[1]) < LEAST_PIXELS:
        raise _too_few_pixels(pair, count)
    repair, cubes = learn_hsi_repair(cubes) if settings.corrections else (HsiRepair(), cubes)
    subspace = learn_subspace(valid_spectra(cubes), settings.components)
    return repair, subspace, [replace(cell, hsi=repair.apply(cell.hsi, subspace)) for cell in cells]


def _place(pair: Pair, cells: list[Cell], subspace: Subspace, settings: Settings) -> _Placed:
    if filler := learn_band_filler([cell.msi for cell in cells]):
        filled = [replace(cell, msi=filler.fill(cell.msi)) for cell in cells]
    else:
        filled = cells
    searching = _registers(pair, settings)
    correlations = correlate_cells(pair, filled, subspace)
    match = best_match(correlations, searching)
    pair = pair.shifted(match.rows, match.columns)
    shifts = [own_shift(one, (match.rows, match.columns)) if searching else (0, 0) for one in correlations]
    compared = [
        cell.compare(pair.moved(*shift), subspace) for cell, shift in zip(filled, shifts, strict=True)
    ]

    counts = np.array([one.agreeing.sum() for _, one in compared])
    if counts.max() < LEAST_PIXELS:
        raise _too_few_pixels(pair, int(counts.sum()))
    kept = np.flatnonzero(counts >= LEAST_VALID_SHARE * counts.max())
    significance = (
        max(best_match([one], searching).significance for one in correlations) if any(map(any, shifts)) else 0
    )
    return _Placed(
        pair,
        [cells[index] for index in kept],
        [compared[index][0] for index in kept],
        [compared[index][1] for index in kept],
        max(match.significance, significance),
        turned=any(map(any, shifts)),
    )


def _learn_sensing(
    placed: _Placed,
    subspace: Subspace,
    hsi_repair: HsiRepair,
    jittered: bool,
    settings: Settings,
    each: Mapper,
) -> tuple[Sensing, list[Comparison]]:
    pair = placed.pair
    wavelengths = [band.wavelength or 0 for band in pair.hsi.bands]
    order = np.argsort(wavelengths, kind="stable") if all(wavelengths) else None
    known = Known(pair.response, order, settings.register, settings.corrections, jittered)
    msi_repair = MsiRepair(learn_band_filler([cell.msi for cell in placed.cells]))
    sensing, sample = learn_sensing(placed.sample, subspace, hsi_repair, msi_repair, known, each)
    return replace(sensing, follows_msi=settings.follow == "msi"), sample


def _displacement(
    pair: Pair,
    placed: _Placed,
    sample: list[Comparison],
    sensing: Sensing,
    settings: Settings,
    progress: Progress,
) -> Array | None:
    """The scene is surveyed only if the sample shows that one shift will not do."""
    fields = [one.patch.geometry.displacement for one in sample]
    if fields[0] is None and not placed.turned:
        return None
    shape = pair.hsi.grid.window.shape
    if fields[0] is not None and placed.cells[0].fine.overlap(pair.common) == pair.common:
        return blend([Piece(placed.windows[0], fields[0])], shape)
    return blend(survey(pair, sensing, settings.threads, progress), shape)


def _too_few_pixels(pair: Pair, count: int) -> ClimbError:
    return ClimbError(
        f"{pair.names} share only {count} whole HSI pixels with data, "
        f"and at least {LEAST_PIXELS} are needed. Use a larger area, or mask less."
    )
