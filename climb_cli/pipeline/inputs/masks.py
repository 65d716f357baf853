"""The user's --mask files: plain masks, class maps and layers of bit flags."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import PurePath

import numpy as np
from rasterio.warp import Resampling

from climb_cli.errors import ClimbError, note, warn
from climb_cli.pipeline.inputs.pair import require_overlap, require_same_shape, share_ground
from climb_cli.pipeline.inputs.sampling import spread_cells
from climb_cli.products import quality
from climb_cli.raster.grid import Grid
from climb_cli.raster.layers import Classes, Flagged, known_class_map
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.source import Placed, Remembered, Source, in_any_frame, masked_by, on_grid

CELL_SIDE, MOST_CELLS = 128, 48  # enough to meet a class map's common classes


def as_flags(layer: RasterFile, classes: str | None) -> Source:
    """Above 0 where pixels are to be left out. `classes` is the layer's --mask-classes."""
    if len(layer.bands) != 1:
        raise ClimbError(
            f"{layer.name}: has {len(layer.bands)} bands. "
            "A mask has one: 0 to keep a pixel, above 0 to leave it out."
        )
    if classes is not None:
        return Flagged(layer, Classes.parse(classes, layer.name))
    known = quality.stated_classes(layer.tags)
    named = known_class_map(f"{PurePath(layer.name).name} {layer.bands[0].name}")
    # A mask that was made from SCL may keep its name. And at a swath's edge, SCL itself is nearly all 0.
    if named and not known and not all(values <= quality.YES_OR_NO for values in _values_by_cell(layer)):
        known = quality.masked_classes(named, layer)
        if not known:
            raise ClimbError(
                f"{layer.name}: is named as {named.name}, and holds other values. "
                "Say which to leave out with --mask-classes."
            )
    if known:
        note(f"{layer.name}: read as a class map, leaving out {known}.")
        return Flagged(layer, known)
    values = set().union(*islice(_values_by_cell(layer), MOST_CELLS))
    if len(values - {0.0}) > 1 and not values <= quality.YES_OR_NO:
        warn(
            "mask-classes",
            f"{layer.name}: holds several values, and every one above 0 is left out. "
            "If it is a class map, pick the classes with --mask-classes.",
        )
    return layer


def masked(sources: Sequence[Source], masks: Sequence[Source], frame: Grid | None = None) -> list[Source]:
    """`frame` is the area that a source without georeferencing is taken to cover."""
    flags_on: dict[Grid, list[Source]] = {}
    for source in sources:
        like = source
        if source.grid.transform is None and frame and frame.transform:
            like = Placed(source, frame.resized(*source.grid.window.shape))
        if source.grid not in flags_on:
            flags_on[source.grid] = [Remembered(_regridded(mask, like)) for mask in masks]
    return [masked_by(source, flags_on[source.grid]) for source in sources]


def _regridded(mask: Source, like: Source) -> Source:
    """A pixel is masked if any part of it is. Without georeferencing, the two cover the same area."""
    if mask.grid.transform is None or like.grid.transform is None:
        require_same_shape(mask, like)
        return on_grid(in_any_frame(mask), in_any_frame(like).grid, Resampling.max)
    mask, _ = share_ground(mask, like)
    require_overlap(like, mask)
    return on_grid(mask, like.grid, Resampling.max)


def _values_by_cell(layer: Source) -> Iterator[set[float]]:
    for cell in spread_cells(layer.grid.window, CELL_SIDE):
        found = np.unique(layer.read(cell))
        yield set(found[found >= 0].tolist())
