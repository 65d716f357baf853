"""Getting a pair ready, step by step, and calibrating it once for all that its tiles share."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np

from climb_cli.engine.calibration.turns import learn_calibration
from climb_cli.engine.effects.chain import Chain
from climb_cli.engine.effects.effect import BandNames
from climb_cli.engine.sharpening.closed_form import learn_sharpening
from climb_cli.engine.sharpening.uncertainty import expect
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Progress, Settings, no_progress
from climb_cli.pipeline.prepare import checks, placing
from climb_cli.pipeline.prepare.bands import without_blank_bands, without_foreign_layers, without_msi_flags
from climb_cli.pipeline.prepare.displacement import with_geometry
from climb_cli.pipeline.prepare.native_pixels import with_measured_hsi_pixels, with_sharp_msi_bands
from climb_cli.pipeline.prepare.prepared import Prepared
from climb_cli.pipeline.prepare.sample import draw_cells, too_few_pixels
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.workers import core_count

Step = Callable[[Prepared], Prepared]


def sampled(now: Prepared) -> Prepared:
    return replace(now, cells=draw_cells(now.pair), effects=Chain(now.scope))


def with_checked_tags(now: Prepared) -> Prepared:
    checks.check_offset_tags(now.pair, [cell.msi for cell in now.cells])
    return now


def without_own_faults(now: Prepared) -> Prepared:
    """The sensor effects that each image shows by itself."""
    effects = now.effects.learned_alone(now.cuts)
    cells = [replace(cell, hsi=effects.on_hsi(cell.hsi), msi=effects.on_msi(cell.msi)) for cell in now.cells]
    return replace(now, effects=effects, cells=cells)


def with_spectral_layers_only(now: Prepared) -> Prepared:
    fewer = without_foreign_layers(now)
    # The effects were learned for the MSI's bands as they were.
    return now if fewer is now else without_own_faults(sampled(fewer))


def with_ground_only(now: Prepared) -> Prepared:
    """Without what hides the ground from the HSI alone."""
    effects = now.effects.learned_placed(now.registered.sample, now.subspace)
    if len(effects.found) == len(now.effects.found):
        return now
    return replace(
        now, effects=effects, cells=[replace(one, hsi=effects.ground(one.hsi)) for one in now.cells]
    )


STEPS: tuple[Step, ...] = (
    without_msi_flags,
    with_sharp_msi_bands,
    placing.with_placed_sample,
    without_blank_bands,
    with_checked_tags,
    with_measured_hsi_pixels,
    without_own_faults,
    with_spectral_layers_only,
    with_ground_only,
    placing.with_checked_place,
)


def prepare(pair: Pair, settings: Settings) -> Prepared:
    return reduce(lambda now, step: step(now), STEPS, Prepared.of(pair, settings))


def calibrate(pair: Pair, settings: Settings, progress: Progress = no_progress) -> Scene:
    progress("Calibrating", None)
    ready = prepare(pair, settings)
    registered, subspace = ready.registered, ready.subspace
    order = _by_wavelength(ready.pair)
    sharpened = [index for index, band in enumerate(ready.pair.msi.bands) if band.sharpened]

    # How the sensors saw it, and how the one predicts the other.
    with ThreadPoolExecutor(settings.threads or core_count()) as pool:
        calibration, sample = learn_calibration(
            registered.sample, subspace, ready.effects, ready.pair.srf, order, pool.map, sharpened
        )
        observed = pool.map(calibration.observe_mended, sample)
        learnable = [one for one in observed if one.patch.valid_under(one.agreeing).any()]
        if not learnable:
            raise too_few_pixels(ready.pair, 0)
        comparisons = [one.for_learning() for one in learnable]
        sharpening = learn_sharpening(comparisons, calibration.msi_noise, settings.seed, each=pool.map)

    msi_names = [band.name or str(number) for number, band in enumerate(ready.pair.msi.bands, 1)]
    names = BandNames([band + 1 for band in ready.live], msi_names)
    scene = Scene(
        pair=with_geometry(registered, sample, calibration, settings.threads, progress),
        bands=list(ready.bands),
        live=list(ready.live),
        calibration=calibration,
        sharpening=sharpening,
        sample=learnable,
        focus=registered.cells[0].fine,
        significance=registered.significance,
        expectation=expect(learnable, subspace, sharpening),
        corrections=[*ready.findings, *calibration.effects.describe(names)],
        stored_ratio=pair.ratio,
    )
    checks.check_scene(scene)
    return scene


def _by_wavelength(pair: Pair) -> Array | None:
    wavelengths = [band.wavelength or 0 for band in pair.hsi.bands]
    return np.argsort(wavelengths, kind="stable") if all(wavelengths) else None
