"""A whole degradation, from a reference file to an HSI, an MSI and their operators."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.pipeline.fusion.destinations import raster_like, scaled_to_fit, warn_of_clipping
from climb_cli.pipeline.inputs.framing import within_area
from climb_cli.pipeline.inputs.known_operators import sensor_srf
from climb_cli.pipeline.inputs.opening import Opener, chosen_bands, fill_rules
from climb_cli.pipeline.inputs.sampling import spread_cells
from climb_cli.pipeline.options import PathLike, Progress, Reading, Storage, Wald
from climb_cli.pipeline.simulation.degradation import Degradation, plan_degradation
from climb_cli.raster.bands import Band
from climb_cli.raster.source import Placed, Source, subset
from climb_cli.raster.staging import Staging
from climb_cli.raster.writer import RasterOutput
from climb_cli.sensors.sensor import Sensor


@dataclass(frozen=True)
class Degraded:
    output: RasterOutput
    noise: float  # standard deviation, in stored units


@dataclass(frozen=True)
class Simulated:
    view: Degradation
    cube: Array  # (bands, rows, columns)
    noise: float  # standard deviation


def degrade_file(
    path: PathLike,
    targets: tuple[Path, Path],
    operators: Path | None,
    wald: Wald,
    reading: Reading,
    storage: Storage,
    progress: Progress,
) -> list[Degraded]:
    """`targets` and the result are the HSI's, then the MSI's."""
    assert reading.sensor is not None
    with Opener() as opener:
        file = opener.raster(path, fill_rules(reading), reading.wavelengths)
        chosen = subset(file, chosen_bands(reading.hsi_bands, file))
        whole, area = within_area(opener, opener.masked(chosen, reading.mask, reading.mask_classes), reading)
        reference = Placed(whole, whole.grid.crop(area), (area.rows.start, area.columns.start))
        bands, peak = _survey(reference)
        sensor = opener.sensor(reading.sensor, reading.sensor_bands)
        srf = sensor_srf(sensor, bands, reference.name, at_centres=wald.protocol == "paper")
        msi_bands, srf = _msi_bands(sensor, srf, bands), srf[srf.any(1)]
        views = plan_degradation(reference, wald.ratio, wald.fwhm, wald.protocol == "paper", srf)
        outputs = [
            scaled_to_fit(raster_like(file, target, view.grid, its_bands, storage, "float32"), file, peak)
            for target, view, its_bands in zip(targets, views, (bands, msi_bands), strict=True)
        ]
        with Staging(opener.files, storage.overwrite) as staging:
            for output in outputs:
                output.claim(staging)
            staging.require_space(
                {
                    o.path: o.disk_needed(view.tile_side(reference))
                    for o, view in zip(outputs, views, strict=True)
                }
            )
            if operators:
                staging.claim(operators)
                with staging.stage(operators).open("wb") as archive:
                    np.savez_compressed(
                        archive, p1=np.asarray(views[0].rows), p2=np.asarray(views[0].columns), pm=srf
                    )
            generators = np.random.default_rng(wald.seed).spawn(2)
            return [
                _write(view, reference, output, wald.snr, rng, staging, stage, progress)
                for view, output, rng, stage in zip(
                    views, outputs, generators, ("Making the HSI", "Making the MSI"), strict=True
                )
            ]


def degrade_in_memory(reference: Source, sensor: Sensor, wald: Wald) -> list[Simulated]:
    """The HSI, then the MSI. They equal those that `degrade_file` writes, noise and all."""
    bands, _ = _survey(reference)
    is_paper = wald.protocol == "paper"
    srf = sensor_srf(sensor, bands, reference.name, at_centres=is_paper)
    srf = srf[srf.any(1)]
    views = plan_degradation(reference, wald.ratio, wald.fwhm, is_paper, srf)
    images = []
    for view, rng in zip(views, np.random.default_rng(wald.seed).spawn(2), strict=True):
        noise = view.noise_level(reference, wald.snr)
        band_count = len(bands if view.srf is None else view.srf)
        cube = np.empty((band_count, *view.grid.window.shape), np.float32)
        for window, tile in view.noisy_tiles(reference, noise, rng):
            cube[:, *window] = tile
        images.append(Simulated(view, cube, noise))
    return images


def _write(
    view: Degradation,
    reference: Source,
    output: RasterOutput,
    snr: float | None,
    rng: np.random.Generator,
    staging: Staging,
    stage: str,
    progress: Progress,
) -> Degraded:
    progress(stage, 0.0)
    noise = view.noise_level(reference, snr)
    side = view.tile_side(reference)
    count = math.prod(-(-size // side) for size in view.grid.window.shape)
    with output.open(staging, side) as write:
        for index, (window, cube) in enumerate(view.noisy_tiles(reference, noise, rng), 1):
            stored = output.encoding.encoded(cube)
            if output.encoding.saturates(stored[np.isfinite(cube)]):
                warn_of_clipping(output)
            write(window, stored)
            progress(stage, index / count)
    return Degraded(output, noise * output.encoding.gain)


def _survey(reference: Source) -> tuple[list[Band], float]:
    """The bands, with the blank ones marked as not good, and about the largest value."""
    peaks = (
        np.fmax.reduce(np.abs(reference.read(cell)), (1, 2))
        for cell in spread_cells(reference.grid.window, 96)
    )
    found = list(islice((peak for peak in peaks if np.isfinite(peak).any()), 12))
    if not found:
        raise ClimbError(
            f"{reference.name}: has no data: every pixel is nodata, masked or zero. "
            "Check the file and its nodata value."
        )
    peak = np.fmax.reduce(found)
    bands = [
        replace(band, good=band.good and bool(np.isfinite(top)))
        for band, top in zip(reference.bands, peak, strict=True)
    ]
    return bands, float(np.nanmax(peak))


def _msi_bands(sensor: Sensor, srf: Array, hsi: list[Band]) -> list[Band]:
    """The sensor's bands that the reference covers, with the scale and offset of their stored values."""
    scales, offsets = np.array([(band.scale, band.offset) for band in hsi]).T
    bands = []
    for band, weights in zip(sensor.bands, srf / scales, strict=True):
        if weights.any():
            scale, offset = (float(f"{value / weights.sum():.9g}") for value in (1, weights @ offsets))
            bands.append(replace(band.as_band(), scale=scale, offset=offset, unit=hsi[0].unit))
    return bands
