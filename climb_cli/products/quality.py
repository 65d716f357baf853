"""Quality layers as masks. A name suggests a legend, and the layer's values must bear it out."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import PurePath

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.products.product import Mask, OpenLayer
from climb_cli.raster.grid import Window
from climb_cli.raster.layers import (
    MOST_BITS,
    SATURATION,
    Classes,
    Flagged,
    Layer,
    layers_among,
    legends_of,
)
from climb_cli.raster.reader import AS_STORED, RasterFile
from climb_cli.raster.source import Remembered, Source

YES_OR_NO = frozenset({0, 1, 255})  # the values of a plain mask
CLASS_MAP = Layer("class map", "quality")  # known by its values alone

_PROBE_SIDE = 64  # pixels
_FEW_PROBES, _MANY_PROBES = 3, 24  # along each axis; many where a rare class or a small island decides
_MOST_CLASSES = 32  # a spectral band has more distinct values, even in 8 bits
_MOST_BIT_PATTERNS = 256  # Landsat's QA_PIXEL uses a few dozen of its 65,536
_PATCHY = 0.8  # share of neighbours with equal values, which noise keeps a spectral band well below

# Words in a stated legend. Terrain shadow, snow and water are ground.
_CLOUD = re.compile(r"cloud|cirrus|opaque|^shadow$")
_FILL = re.compile(r"no_?data|^fill$|defective")
_NOT_CLOUD = re.compile(r"clear|free|^no[nt]?_?c|confidence|prob\w*_low|low_prob")

_OWN_CHOICE = "To choose its classes, give the layer as a file of one band with --mask and --mask-classes."


def open_stored(open_layer: OpenLayer) -> RasterFile:
    """A quality layer with its stored values, among which the nodata value is a class like any other."""
    try:
        return open_layer(AS_STORED)
    except ClimbError as error:
        raise ClimbError(f"{error} To do without this mask, pass --no-product-masks.") from error


def masks_of(layer: Layer, file: RasterFile, name: str = "") -> list[Mask]:
    """The masks in a quality layer's file. `name` is the layer's own, where that is not the file's."""
    if not layer.bands:
        values = file.only([0], AS_STORED)
        return band_masks(replace(layer, classes=masked_classes(layer, values, name)), values)
    names: Sequence[str | None] = [band.name for band in file.bands]
    if not all(layers_among(names)):
        names = layer.bands[: len(names)]
    masks = [
        replace(mask, name=f"{layer.name} {mask.name}")
        for position, band_layer in enumerate(layers_among(names))
        if band_layer and band_layer.classes
        for mask in masks_of(band_layer, file.only([position], AS_STORED))
    ]
    if len(file.bands) == 1 and not masks:
        _warn_unread(file.name, f"has one band, and {layer.name} has {len(layer.bands)}")
    return masks


def band_masks(layer: Layer, values: Source) -> list[Mask]:
    """The masks in one band of stored values whose legend is certain; none if it flags nothing."""
    if layer.classes is None:
        return []
    if layer.name != SATURATION.name:
        return [Mask(layer.name, Flagged(values, layer.classes))]
    values = Remembered(values)
    return [
        Mask(layer.name, Flagged(values, Classes(bits=(bit,))), f"B{bit + 1}") for bit in layer.classes.bits
    ]


# Legends


def masked_classes(layer: Layer, file: RasterFile, name: str = "") -> Classes | None:
    """What a one-band layer masks: by the legend that it states, or else by the known one that fits it."""
    if stated := stated_classes(file.tags):
        return stated
    if layer.classes is None:
        return None
    legends = legends_of(layer)
    names = f"{PurePath(file.name).name} {file.bands[0].name} {name}"
    legends = [legend for legend in legends if legend.mark and re.search(legend.mark, names)] or legends
    values = _values(file, _FEW_PROBES if len(legends) == 1 else _MANY_PROBES)
    found = np.unique(values)
    if len(found) > 1 and set(found.tolist()) <= YES_OR_NO:  # a plain mask may keep its source's name
        legends = [legend for legend in legends if legend.classes and not legend.classes.include(found).all()]
    legends = _fitting(legends, values[values != file.nodata])
    legends = [legend for legend in legends if legend.fill == file.nodata] or legends
    choices = [legend.classes for legend in legends if legend.classes]
    if not choices:
        _warn_unread(file.name, f"does not hold the values of {layer.name}")
        return None
    if len(choices) == 1:
        return choices[0]
    flagged = np.array([classes.include(found) for classes in choices])
    if (disputed := found[flagged.any(0) & ~flagged.all(0)]).size:
        warn(
            "quality-layer",
            f"{file.name}: fits several products' {layer.name}, which differ on the values "
            f"{', '.join(f'{value:g}' for value in disputed)}. Those are not masked. {_OWN_CHOICE}",
        )
    every_byte = np.arange(256)
    agreed = np.all([classes.include(every_byte) for classes in choices], 0)
    return Classes(values=tuple(every_byte[agreed].tolist()))


def stated_classes(tags: Mapping[str, str]) -> Classes | None:
    """Cloud, shadow and fill, by CF's flag_meanings with flag_values or flag_masks. None without cloud."""
    meanings = re.findall(r"[\w.+@-]+", tags.get("flag_meanings", "").lower())
    listed = tags.get("flag_values") or tags.get("flag_masks", "")
    numbers = [int(number) for number in re.findall(r"(?<![\w.])-?\d{1,10}", listed)]
    if len(numbers) != len(meanings):
        return None
    named = list(zip(numbers, meanings, strict=True))
    clouds = [number for number, text in named if _CLOUD.search(text) and not _NOT_CLOUD.search(text)]
    unusable = sorted({*clouds, *(number for number, text in named if _FILL.search(text))})
    if not clouds or ("flag_values" in tags and "flag_masks" in tags):  # both: fields of several bits
        return None
    if "flag_values" in tags:
        return Classes(values=tuple(unusable))
    bits = tuple(bit for bit in range(MOST_BITS) if 1 << bit in unusable)
    return Classes(bits=bits) if bits else None


def _fitting(legends: Sequence[Layer], values: Array) -> list[Layer]:
    """Those that explain the most pixels, and over half. Resampling may have blurred the classes' edges."""
    if not values.size:
        return list(legends)
    whole = values == np.rint(values)
    is_few = len(np.unique(values[whole])) <= _MOST_BIT_PATTERNS
    shares = [
        np.mean(np.isin(values, legend.holds) if legend.holds else whole & is_few) for legend in legends
    ]
    return [legend for legend, share in zip(legends, shares, strict=True) if 0.5 < share == max(shares)]


def _warn_unread(where: str, cause: str) -> None:
    warn(
        "quality-layer",
        f"{where}: {cause}, so it masks nothing. {_OWN_CHOICE}",
    )


# Telling a quality layer from a spectral band


def is_spectral(layer: Layer, file: RasterFile) -> bool:
    """Whether a one-band file under a mask's name, such as red_Fmask_applied, holds measurements."""
    values = _values(file, _FEW_PROBES)
    if len(np.unique(values)) <= _MOST_CLASSES:
        return False
    is_reflectance = np.median(values[values > 0]) < 1 if (values > 0).any() else True
    return bool(is_reflectance or not _fitting(legends_of(layer), np.rint(values)))


def has_many_values(band: Source, probes: int = _FEW_PROBES) -> bool:
    """Whether the first band has more distinct values than a class map, or fractional ones."""
    found = np.empty(0)
    for probe in _probes(band, probes):
        found = np.union1d(found, probe[0][np.isfinite(probe[0])])
        if len(found) > _MOST_CLASSES or (found != np.rint(found)).any():
            return True
    return False


def is_class_map(band: RasterFile, spectral: RasterFile) -> bool:
    """Whether one band holds a few whole numbers: in patches, or in bytes beside wider `spectral` values."""
    if has_many_values(band, _MANY_PROBES) or len(np.unique(_values(band, _FEW_PROBES))) < 2:
        return False
    steps = np.concatenate([np.diff(probe[0]).ravel() for probe in _probes(band, _FEW_PROBES)])
    is_patchy = np.sum(steps == 0) >= _PATCHY * np.isfinite(steps).sum()
    return bool(is_patchy or band.dtype.itemsize == 1 < spectral.dtype.itemsize) and has_many_values(spectral)


def is_data_mask(band: RasterFile, spectral: RasterFile, expected: bool) -> bool:
    """Whether one band is 0 where `spectral` has no data, and has one value elsewhere.

    Unless such a band is `expected`, that value is 1, and `spectral` must be empty under its zeros.
    """
    flags = np.concatenate([probe[0].ravel() for probe in _probes(band, _FEW_PROBES)])
    full = np.unique(flags[flags > 0])
    if len(full) > 1 or (flags < 0).any():
        return False
    if expected:
        return True
    pixels = np.concatenate([probe[0].ravel() for probe in _probes(spectral, _FEW_PROBES)])
    return full.tolist() == [1] and not np.nan_to_num(pixels[flags == 0]).any() and has_many_values(spectral)


def _values(band: Source, probes: int) -> Array:
    """A sample of one band's values, without NaN and the negative fill values."""
    values = np.concatenate([probe[0].ravel() for probe in _probes(band, probes)])
    return values[values >= 0]


def _probes(source: Source, count: int) -> Iterator[Array]:
    """(bands, rows, columns) of up to `count` × `count` windows that are spread over a raster."""
    spans = []
    for size in source.grid.window.shape:
        if size <= count * _PROBE_SIDE:
            spans.append([slice(0, size)])
        else:
            starts = [size * (2 * step + 1) // (2 * count) - _PROBE_SIDE // 2 for step in range(count)]
            spans.append([slice(start, start + _PROBE_SIDE) for start in starts])
    return (source.read(Window(rows, columns)) for rows, columns in product(*spans))
