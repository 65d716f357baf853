"""Learning one set of materials for a whole scene, from a sample of its spectra and perhaps a library."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.effects.effect import as_ranges
from climb_cli.engine.pca import Subspace
from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.engine.tensor import Array
from climb_cli.engine.unmixing.archetypes import LEAST_PIXELS, ArchetypeSearch
from climb_cli.engine.unmixing.mixing_model import (
    POOR_FIT,
    Features,
    MixingModel,
    SceneSample,
    model_of_library,
    model_of_scene,
)
from climb_cli.errors import ClimbError, note, warn
from climb_cli.pipeline.materials.library import Library, read_library
from climb_cli.pipeline.options import MOST_ENDMEMBERS, Progress, Settings
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.bands import Band

SAMPLE_PIXELS = 20_000
LEAST_BANDS = 3  # that a library must cover: two give a spectrum's shape one degree of freedom
LEAST_COVERAGE = 2 / 3  # of the usable bands, without a warning. The water-vapour gaps take about a fifth
POORLY_FITTED_SHARE = 0.25  # of the pixels. Fewer are shadows, water and odd roofs, as every scene has them
STAGE = "Finding the materials"


@dataclass(frozen=True)
class Spectra:
    """A sample of a cube, and what is known of its bands."""

    name: str  # the HSI's
    bands: list[Band]  # all of them, the blank ones marked as not good
    live: list[int]  # positions of those that have data
    subspace: Subspace  # which holds the live bands' noise, and says which are junk
    values: Array  # (live bands, pixels), in stored units


@dataclass(frozen=True)
class Materials:
    """What a run has learned. Spectra are in the HSI's bands and stored units, with NaN in blank bands."""

    model: MixingModel
    names: list[str]
    bands: list[Band]
    means: Array  # (materials, bands)
    spreads: Array
    used_bands: list[int]  # positions of those that decide the abundances
    library: Library | None
    misfit_curve: list[float]  # degrees, with 1, 2, … endmembers. Empty unless their number was estimated


def library_of(settings: Settings) -> Library | None:
    """The library that --endmembers names, if it is no number."""
    source = settings.endmembers
    if isinstance(source, str | os.PathLike):
        return read_library(Path(source), settings.class_field)
    return read_library(source, settings.class_field) if isinstance(source, Mapping) else None


def fused_spectra(scene: Scene, recipe: Recipe, settings: Settings, progress: Progress) -> Spectra:
    """Fuse the cells that calibration sampled, and draw from their fine pixels. Those are the purest."""
    masks = [observed.patch.valid_under(observed.used) for observed in scene.sample]
    share = SAMPLE_PIXELS / max(sum(int(mask.sum()) for mask in masks), 1)
    rng = np.random.default_rng(settings.seed)
    jobs = [
        partial(_fused_pixels, recipe, observed, mask & (rng.random(mask.shape) < share))
        for observed, mask in zip(scene.sample, masks, strict=True)
    ]
    with closing(run_jobs(jobs, len(jobs), STAGE, progress, settings.threads)) as parts:
        values = np.hstack(list(parts))
    return Spectra(scene.pair.hsi.name, scene.bands, scene.live, scene.calibration.subspace, values)


def _fused_pixels(recipe: Recipe, observed: Observation, chosen: Array, heartbeat: Heartbeat) -> Array:
    strips = recipe.fuse(observed, heartbeat).cube.strips()
    return np.hstack([strip[:, chosen[rows]] for rows, strip in strips])


def learn_materials(spectra: Spectra, library: Library | None, settings: Settings) -> Materials:
    """From the library if there is one; else as many as the settings ask for, or as the scene shows."""
    sample, curve = _sample(spectra, settings.seed), []
    if library:
        values = library.on_bands(spectra.bands, spectra.name)[spectra.live]
        sample = replace(sample, usable=_covered(library, values, sample.usable, spectra))
        names, values = library.materials, values[sample.usable]
        features = Features.learn(sample, values)
        labels = np.array([names.index(name) for name in library.names])
        model = model_of_library(features, values, labels, settings.seed)
        _check_fit(model, features.of_sample, library, spectra.name)
    else:
        features = Features.learn(sample)
        count = _asked_count(settings, len(features.of_sample), spectra.name)
        search = ArchetypeSearch(features.of_sample, count, settings.seed)
        if count is None:
            count, curve = search.estimate_count(), search.misfit_curve()
        names = [f"material {number + 1}" for number in range(count)]
        model = model_of_scene(features, search, count)
    means, spreads = np.full((2, len(names), len(spectra.bands)), np.nan)
    means[:, spectra.live] = (model.to_bands @ model.endmembers).T - sample.offset / sample.scale
    spreads[:, spectra.live] = model.spreads()
    used = [spectra.live[band] for band in np.flatnonzero(sample.usable)]
    return Materials(model, names, spectra.bands, means, spreads, used, library, curve)


def _sample(spectra: Spectra, seed: int) -> SceneSample:
    values, subspace = spectra.values, spectra.subspace
    values = values[:, np.isfinite(values).all(0)]
    if np.count_nonzero(values.any(0)) < LEAST_PIXELS:
        raise ClimbError(
            f"{spectra.name}: has too few pixels with data to unmix. Use a larger area, or mask less."
        )
    usable = ~np.isin(np.arange(len(values)), subspace.junk)
    scale, offset = np.transpose(
        [(spectra.bands[band].scale, spectra.bands[band].offset) for band in spectra.live]
    )
    shuffled = values[:, np.random.default_rng(seed).permutation(values.shape[1])[:SAMPLE_PIXELS]]
    return SceneSample(shuffled, subspace.noise**0.5 * subspace.units, usable | ~usable.any(), scale, offset)


def _asked_count(settings: Settings, features: int, hsi_name: str) -> int | None:
    """--endmembers N, or else the R of --ranks as far as the bands allow it."""
    if not isinstance(settings.endmembers, int | np.integer):
        return settings.ranks and min(settings.ranks[0], features, MOST_ENDMEMBERS)
    if settings.endmembers > features:
        raise ClimbError(
            f"{hsi_name}: has {features} usable bands, which cannot tell {settings.endmembers} materials "
            f"apart. Give --endmembers {features} or fewer."
        )
    return int(settings.endmembers)


def _covered(library: Library, values: Array, usable: Array, spectra: Spectra) -> Array:
    """(live bands,): the usable ones in which all the library's (live bands, spectra) `values` are known."""
    covered: Array = usable & np.isfinite(values).all(1)
    share = f"covers {covered.sum()} of the {usable.sum()} usable bands of {spectra.name}"
    gaps = np.isnan(values[usable]).sum(0)
    if gaps.max() > 2 * gaps.min():
        share += f", since {library.names[gaps.argmax()]!r} has no value in {gaps.max()} of them"
    if covered.sum() < min(LEAST_BANDS, usable.sum()) or not values[covered].any(0).all():
        raise ClimbError(
            f"{library.origin}: {share}{_ranges(library, spectra.bands)}. "
            "Give spectra over the HSI's wavelengths, and check their unit."
        )
    if covered.sum() < LEAST_COVERAGE * usable.sum():
        warn(
            "library-coverage",
            f"{library.origin}: {share}{_ranges(library, spectra.bands)}. The others have no say in the "
            "abundances, and the materials' spectra there are estimated from the scene.",
        )
    elif skipped := [spectra.live[band] + 1 for band in np.flatnonzero(usable & ~covered)]:
        note(f"{library.origin}: has no values for bands {as_ranges(skipped)}, which are skipped.")
    return covered


def _ranges(library: Library, bands: Sequence[Band]) -> str:
    centres = [band.wavelength for band in bands if band.wavelength]
    if library.wavelengths is None or not centres:
        return ""
    return (
        f" (it spans {library.wavelengths.min():.0f} to {library.wavelengths.max():.0f} nm, "
        f"and the HSI {min(centres):.0f} to {max(centres):.0f} nm)"
    )


def _check_fit(model: MixingModel, sample: Array, library: Library, hsi_name: str) -> None:
    if adopters := [repr(library.materials[index]) for index in dict.fromkeys(model.adopters)]:
        warn(
            "library-gap",
            f"{library.origin}: has nothing like some ground in {hsi_name}, which is counted as the "
            f"likeliest material: {', '.join(adopters)}. See where in misfit.tif, and add its spectrum.",
        )
    angles = model.misfit(sample, model.abundances(sample))[0]
    if (share := np.mean(angles > POOR_FIT)) > POORLY_FITTED_SHARE:
        warn(
            "library-misfit",
            f"{library.origin}: misses {share:.0%} of the pixels of {hsi_name} by over {POOR_FIT:g} degrees. "
            "A material is missing, or one of the two is radiance and the other reflectance. "
            "See where in misfit.tif, and add spectra for that ground.",
        )
