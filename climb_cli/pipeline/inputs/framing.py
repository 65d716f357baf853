"""Applying --area and --resolution to a pair, or --area to one raster."""

import os
from dataclasses import replace
from pathlib import Path

from climb_cli.errors import ClimbError, note
from climb_cli.pipeline.inputs.area import Area, Clipped, read_area
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.inputs.output_grid import Lattice, Request
from climb_cli.pipeline.inputs.pair import Pair, window_of
from climb_cli.pipeline.options import Inputs, Reading
from climb_cli.raster.grid import Window
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.source import Source


def open_pair(opener: Opener, inputs: Inputs, resolution: float | None = None) -> tuple[Pair, RasterFile]:
    """The aligned pair within the area that is asked for, and the HSI's file."""
    area = _area_of(opener, inputs)  # first, since a product may take long to open
    pair, hsi = opener.pair(inputs)
    return framed(replace(pair, keep_zeros=inputs.keep_zeros), area, resolution), hsi


def framed(pair: Pair, area: Area | None, resolution: float | None) -> Pair:
    """The pair with its bounds narrowed to the area, and widened to whole output pixels."""
    if area is None and resolution is None:
        return pair
    lattice = Lattice.at(resolution, pair.msi)
    if not lattice.over(pair.common).overlap(lattice.grid(pair.msi.grid).window).size:
        raise ClimbError(
            f"{pair.names} share too little ground for one pixel of --resolution {resolution:g}. "
            "Give a smaller one."
        )
    if lattice.factor >= pair.ratio:
        note(f"--resolution {resolution:g} is no finer than {pair.hsi.name}, so the MSI adds little detail.")
    return _on_lattice(pair, area, lattice)


def reframed(pair: Pair) -> Pair:
    """The same request of a pair whose HSI has moved, and so covers another part of the area."""
    request = pair.request
    if request.bounds is None:
        return pair
    return _on_lattice(replace(pair, bounds=request.bounds), request.area, request.lattice)


def _on_lattice(pair: Pair, area: Area | None, lattice: Lattice) -> Pair:
    window, outline = lattice.over(pair.bounds), None
    if area:
        grid = lattice.grid(pair.msi.grid)
        common = lattice.over(pair.common).overlap(grid.window)
        whole = pair.bounds == pair.msi.grid.window
        names = pair.names if whole else f"{pair.names} within --bounds"
        window, outline = area.select(grid, common, names)
    request = Request(lattice, window, outline if area and area.masks else None, area, pair.bounds)
    return replace(pair, bounds=lattice.under(window).overlap(pair.msi.grid.window), request=request)


def within_area(opener: Opener, source: Source, reading: Reading) -> tuple[Source, Window]:
    """The raster, blank outside a polygon of --area; and the window that --area and --bounds leave of it."""
    window = window_of(reading.bounds, source)
    if (area := _area_of(opener, reading)) is None:
        return source, window
    window, outline = area.select(source.grid, window, source.name)
    return Clipped(source, outline) if area.masks else source, window


def _area_of(opener: Opener, reading: Reading) -> Area | None:
    if isinstance(reading.area, str | os.PathLike):
        opener.files.append(Path(reading.area))
    return None if reading.area is None else read_area(reading.area)
