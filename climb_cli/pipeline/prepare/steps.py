"""Calibrating a pair once, on a sample, for all that its tiles share."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from climb_cli.engine.calibration.coregistration import SURE_SIGNIFICANCE
from climb_cli.engine.calibration.observation import Calibration
from climb_cli.engine.calibration.turns import Known, learn_calibration
from climb_cli.engine.effects.hsi_clouds import learn_hsi_clouds
from climb_cli.engine.effects.hsi_repair import HsiRepair, learn_hsi_repair, valid_spectra
from climb_cli.engine.effects.msi_repair import MsiRepair
from climb_cli.engine.effects.spectrometers import Spectrometers, learn_spectrometers
from climb_cli.engine.patch import LEAST_PIXELS, Comparison
from climb_cli.engine.pca import LEAST_COMPONENTS, Subspace, learn_pca
from climb_cli.engine.resampled.enlargement import Enlargement, find_enlargement, has_repeats
from climb_cli.engine.sharpening.closed_form import learn_sharpening
from climb_cli.engine.sharpening.uncertainty import expect
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, Settings, no_progress
from climb_cli.pipeline.prepare import checks
from climb_cli.pipeline.prepare.bands import with_whole_msi, without_blank_bands, without_foreign_layers
from climb_cli.pipeline.prepare.native_pixels import at_native_size
from climb_cli.pipeline.prepare.registration import (
    Coregistration,
    Piece,
    better_orientation,
    blend,
    place,
    register_scene,
)
from climb_cli.pipeline.prepare.sample import MARGIN, Cell, draw_cells
from climb_cli.pipeline.prepare.scene import InputFaults, Scene
from climb_cli.pipeline.workers import core_count

SPECTRA_MARGIN = 4  # HSI pixels around a cell whose spectra are learned too, since a shift may bring them in
SEARCHED_CELLS = 4  # for signs of an earlier resampling, which show in any few hundred pixels
RANKED_COMPONENTS = 16  # principal components for terms of a fixed rank N: room for a few terms to differ


def calibrate(pair: Pair, settings: Settings, progress: Progress = no_progress) -> Scene:
    progress("Calibrating", None)
    stored_ratio, free = pair.ratio, all(axis.given is None for axis in pair.axes)

    # What each image says of itself.
    pair, msi_flags = with_whole_msi(pair, settings)
    bands, live, pair, cells = without_blank_bands(pair, draw_cells(pair))
    checks.check_offset_tags(pair, [cell.msi for cell in cells])
    enlargement, jittered = None, False
    if settings.corrections and free:
        pair, cells, enlargement, jittered = _as_measured(pair, cells)
    hsi_repair, spectrometers, subspace, cells = _learn_spectra(pair, cells, settings)

    # Whether they show one place, and where.
    search = settings.register and free
    registered, foreign = place(pair, cells, subspace, search), tuple[str, ...]()
    clouds = (
        learn_hsi_clouds(registered.sample, subspace)
        if settings.corrections and settings.recipe == "auto" and settings.follow == "hsi"
        else None
    )
    if clouds:
        cells = [replace(cell, hsi=clouds.blank(cell.hsi)) for cell in cells]
        subspace = learn_pca(valid_spectra(_inner(cells)), asked_components(settings))
        registered = place(pair, cells, subspace, search)
    if settings.corrections:
        foreign, pair, cells = without_foreign_layers(pair, cells, registered.sample)
        registered = place(pair, cells, subspace, search) if foreign else registered
    unsure = free and registered.significance < SURE_SIGNIFICANCE
    orientation = better_orientation(pair, cells, subspace) if unsure else None
    checks.check_place(pair, registered.significance, orientation, vouched=not search)

    # How the sensors saw it, and how the one predicts the other.
    known = Known(
        pair.srf,
        _by_wavelength(pair),
        settings.register,
        settings.corrections,
        jittered and search,
        spectrometers,
        settings.corrections and settings.recipe == "auto",
    )
    with ThreadPoolExecutor(settings.threads or core_count()) as pool:
        msi_repair = MsiRepair(registered.filler)
        calibration, sample = learn_calibration(
            registered.sample, subspace, hsi_repair, msi_repair, known, pool.map
        )
        calibration = replace(calibration, follows_msi=settings.follow == "msi", clouds=clouds)
        observed = pool.map(calibration.observe_repaired, sample)
        learnable = [one for one in observed if one.patch.valid_under(one.agreeing).any()]
        if not learnable:
            raise checks.too_few_pixels(pair, 0)
        comparisons = [one.for_learning() for one in learnable]
        sharpening = learn_sharpening(comparisons, calibration.msi_noise, settings.seed, each=pool.map)

    scene = Scene(
        pair=_registered(registered, sample, calibration, settings, progress),
        bands=bands,
        live=live,
        calibration=calibration,
        sharpening=sharpening,
        sample=learnable,
        focus=registered.cells[0].fine,
        significance=registered.significance,
        expectation=expect(learnable, subspace, sharpening),
        faults=InputFaults(enlargement, msi_flags, foreign),
        stored_ratio=stored_ratio,
    )
    checks.check_scene(scene)
    return scene


def asked_components(settings: Settings) -> int | None:
    """The number of principal components, unless it is left to the noise."""
    if settings.components or settings.ranks is None:
        return settings.components
    spectral_rank = settings.ranks[3]
    return max(spectral_rank, RANKED_COMPONENTS) if spectral_rank > LEAST_COMPONENTS else None


def _as_measured(pair: Pair, cells: list[Cell]) -> tuple[Pair, list[Cell], Enlargement | None, bool]:
    """The pair and its cells without an enlargement of the HSI; that; and whether its pixels are jittered."""

    def cuts() -> tuple[list[Array], list[Array | None]]:
        return [cell.hsi for cell in cells[:SEARCHED_CELLS]], [
            cell.offsets for cell in cells[:SEARCHED_CELLS]
        ]

    if enlargement := find_enlargement(*cuts()):
        pair = at_native_size(pair, enlargement)
        cells = draw_cells(pair)
    return pair, cells, enlargement, has_repeats(*cuts())


def _learn_spectra(
    pair: Pair, cells: list[Cell], settings: Settings
) -> tuple[HsiRepair, Spectrometers | None, Subspace, list[Cell]]:
    """Also returns the cells with their HSI repaired."""
    cubes = _inner(cells)
    if (count := valid_spectra(cubes).shape[1]) < LEAST_PIXELS:
        raise checks.too_few_pixels(pair, count)
    repair, cubes = learn_hsi_repair(cubes) if settings.corrections else (HsiRepair(), cubes)
    subspace = learn_pca(valid_spectra(cubes), asked_components(settings))
    cells = [replace(cell, hsi=repair.apply(cell.hsi, subspace)) for cell in cells]
    free = all(axis.given is None for axis in pair.axes)
    spectrometers = (
        learn_spectrometers(cubes) if settings.corrections and free and settings.recipe == "auto" else None
    )
    if spectrometers:
        cells = [replace(cell, hsi=spectrometers.interpolated(cell.hsi)) for cell in cells]
        subspace = learn_pca(valid_spectra(_inner(cells)), asked_components(settings))
    return repair, spectrometers, subspace, cells


def _inner(cells: list[Cell]) -> list[Array]:
    inner = slice(MARGIN - SPECTRA_MARGIN, SPECTRA_MARGIN - MARGIN)
    return [np.ascontiguousarray(cell.hsi[:, inner, inner]) for cell in cells]


def _by_wavelength(pair: Pair) -> Array | None:
    wavelengths = [band.wavelength or 0 for band in pair.hsi.bands]
    return np.argsort(wavelengths, kind="stable") if all(wavelengths) else None


def _registered(
    registered: Coregistration,
    sample: list[Comparison],
    calibration: Calibration,
    settings: Settings,
    progress: Progress,
) -> Pair:
    """With its PSF and displacement. The scene is surveyed only if one shift will not do for the sample."""
    pair, first = registered.pair.with_psf(*calibration.psfs), registered.cells[0]
    field, shape = sample[0].patch.geometry.displacement, pair.hsi.grid.window.shape
    if field is not None and first.fine.overlap(pair.common) == pair.common:
        pair = replace(pair, displacement=blend([Piece(first.coarse, field)], shape))
    elif field is not None or registered.turned:
        pair = replace(
            pair, displacement=blend(register_scene(pair, calibration, settings.threads, progress), shape)
        )
    if not pair.common.size:
        raise ClimbError(
            f"{pair.names} no longer overlap within --area or --bounds once they are registered. "
            "Choose another area."
        )
    return pair
