"""From paths to an aligned pair. Every command reads through here."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
from rasterio.warp import Resampling

from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.band_files import pixel_size, stack_files
from climb_cli.pipeline.inputs.known_operators import read_operators, sensor_response, with_operators
from climb_cli.pipeline.inputs.pair import (
    RATIO_RANGE,
    Pair,
    align,
    require_overlap,
    require_same_shape,
    share_ground,
)
from climb_cli.pipeline.options import Inputs, PathLike
from climb_cli.raster.bands import find_band, select_bands
from climb_cli.raster.reader import FillRules, RasterFile, gdal_session, open_raster
from climb_cli.raster.source import Masked, Placed, Source, in_any_frame, on_grid, subset
from climb_cli.sensors.catalogue import load_sensor
from climb_cli.sensors.sensor import Sensor


class Opener(ExitStack):
    """Opens a run's inputs, closes them at its end, and remembers their files so that none is replaced."""

    def __init__(self) -> None:
        super().__init__()
        self.files: list[Path] = []
        self.enter_context(gdal_session())

    def raster(self, path: PathLike, rules: FillRules, wavelengths: PathLike | None = None) -> RasterFile:
        file = self.enter_context(open_raster(Path(path), rules, Path(wavelengths) if wavelengths else None))
        self.files += file.files
        return file

    def sensor(self, name: PathLike, bands: str | None) -> Sensor:
        sensor = load_sensor(name if isinstance(name, str) else Path(name))
        self.files += sensor.files
        return sensor.select(bands) if bands else sensor

    def masked(self, source: Source, masks: Sequence[PathLike]) -> Source:
        for path in as_list(masks):
            mask: Source = self.raster(path, FillRules(keep_zeros=True, keep_declared=True))
            if len(mask.bands) != 1:
                raise ClimbError(
                    f"{path}: has {len(mask.bands)} bands. "
                    "A mask has one: 0 to keep a pixel, above 0 to leave it out."
                )
            source = Masked(source, regridded(mask, source, Resampling.max))
        return source

    def pair(self, inputs: Inputs) -> tuple[Pair, RasterFile]:
        """The aligned pair, and the HSI's file."""
        rules = FillRules(tuple(inputs.src_nodata), inputs.keep_zeros)
        hsi_file = self.raster(inputs.hsi, rules, inputs.wavelengths)
        files = [self.raster(path, rules) for path in as_list(inputs.msi)]
        if not files:
            raise ClimbError("No MSI file was given. Give at least one.")
        hsi_bands = chosen_bands(inputs.hsi_bands, hsi_file)
        msi, msi_bands = _stacked(files, inputs.msi_bands, hsi_file)
        if hsi_file.grid.transform is None and msi.grid.transform is None:
            warn(
                "no-georeferencing",
                f"{hsi_file.name} and {msi.name} have no georeferencing, "
                "and are taken to cover the same area.",
            )
        pair = align(subset(hsi_file, hsi_bands), msi, inputs.bounds)
        pair = replace(pair, msi=self.masked(pair.msi, inputs.mask))

        operators = {}
        if inputs.operators:
            self.files.append(Path(inputs.operators))
            operators = read_operators(Path(inputs.operators))
            if "pm" in operators and operators["pm"].shape == (
                sum(len(f.bands) for f in files),
                len(hsi_file.bands),
            ):
                operators["pm"] = operators["pm"][np.ix_(msi_bands, hsi_bands)]
            pair = with_operators(pair, operators, str(inputs.operators))
        if inputs.sensor:
            if "pm" in operators:
                raise ClimbError(
                    f"{inputs.operators}: holds pm, and --sensor gives a response too. Leave out one of them."
                )
            sensor = self.sensor(inputs.sensor, inputs.sensor_bands)
            if not (inputs.sensor_bands and len(sensor.bands) == len(msi.bands) and not _named(msi, sensor)):
                sensor = sensor.matching(msi.bands, msi.name)
            usable = [
                replace(band, good=band.good and i in hsi_bands) for i, band in enumerate(hsi_file.bands)
            ]
            response = sensor_response(sensor, usable, hsi_file.name)[:, hsi_bands]
            pair = replace(pair, response=response, response_origin=sensor.name)
        return pair, hsi_file


def as_list(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def chosen_bands(selection: str | None, source: Source) -> list[int]:
    names = [band.name for band in source.bands]
    return select_bands(selection, names, source.name) if selection else list(range(len(names)))


def regridded(source: Source, like: Source, resampling: Resampling = Resampling.cubic) -> Source:
    """`source` on the grid of `like`. Without georeferencing, the two cover the same area."""
    if source.grid.transform is None or like.grid.transform is None:
        require_same_shape(source, like)
        return Placed(on_grid(in_any_frame(source), in_any_frame(like).grid, resampling), like.grid)
    source, _ = share_ground(source, like)
    require_overlap(like, source)
    return on_grid(source, like.grid, resampling)


def _named(msi: Source, sensor: Sensor) -> bool:
    return all(find_band(band.name, sensor.names) is not None for band in msi.bands)


def _stacked(files: Sequence[RasterFile], selection: str | None, hsi: Source) -> tuple[Source, list[int]]:
    """The chosen bands as one image, and their positions among all the files' bands."""
    places = [(file, index) for file in files for index in range(len(file.bands))]
    names = [file.bands[index].name for file, index in places]
    chosen = select_bands(selection, names, files[0].name) if selection else list(range(len(places)))
    fine = [i for i in chosen if _finer(places[i][0], hsi)]
    if fine and len(fine) < len(chosen):
        left_out = ", ".join(dict.fromkeys(places[i][0].name for i in chosen if i not in fine))
        warn("coarse-band", f"{left_out}: no finer than {hsi.name}, and left out.")
        chosen = fine
    runs = groupby((places[i] for i in chosen), lambda place: place[0])
    return stack_files([subset(file, [index for _, index in run]) for file, run in runs], hsi.grid), chosen


def _finer(file: Source, hsi: Source) -> bool:
    if file.grid.transform is None or hsi.grid.transform is None:
        return file.grid.width >= RATIO_RANGE[0] * hsi.grid.width
    require_overlap(file, hsi)
    return pixel_size(hsi.grid, file.grid) >= RATIO_RANGE[0]
