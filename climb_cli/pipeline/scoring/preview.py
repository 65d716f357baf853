"""Small pictures of a scene, gathered while its tiles stream by. Their size is bounded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window

OVERVIEW_SIDE = 560  # pixels; as wide as the page shows it
CROP_SIDE = 160  # pixels; shown three times as large, so that single ones can be seen and clicked
MOST_SPECTRA_ACROSS = CROP_SIDE  # their number decides the page's size

# Red, green and blue, in nanometres.
TRUE_COLOUR = (640.0, 555.0, 480.0)
FALSE_COLOUR = (1650.0, 850.0, 660.0)
NEAR_INFRARED = (850.0, 660.0, 555.0)  # false colour for sensors that end before the SWIR
SWIR_START = 1500.0
# Where true and false colour lie among the bands of a sensor that spans 400 to 2500 nm, less its gaps.
USUAL_PLACES = (0.14, 0.08, 0.03, 0.7, 0.28, 0.14)

Layers = dict[str, Array]  # by name: (channels, rows, columns), NaN where there is no data


@dataclass(frozen=True)
class SpectraGrid:
    """One image's spectra at a view's `spectrum_places`."""

    cube: Array  # (bands, some rows, some columns), NaN where missing
    rows: Array  # for each of the view's rows, that of `cube`; an HSI pixel serves several
    columns: Array


@dataclass
class View:
    """A window of the scene, at every `stride`th pixel."""

    window: Window
    stride: int
    layers: Layers = field(default_factory=dict)
    spectra: dict[str, SpectraGrid] = field(default_factory=dict)  # of "fused", "reference" and "hsi"

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.window.shape
        return math.ceil(rows / self.stride), math.ceil(columns / self.stride)

    @property
    def spectrum_stride(self) -> int:
        return math.ceil(max(self.window.shape) / MOST_SPECTRA_ACROSS)

    def spectrum_places(self, area: Window) -> tuple[Array, Array]:
        """The rows and the columns that have spectra, counted from the corner of `area`."""
        rows, columns = self.window.within(area)
        step = self.spectrum_stride
        return np.arange(rows.start, rows.stop, step), np.arange(columns.start, columns.stop, step)

    def add(self, window: Window, layers: Layers) -> None:
        """Take in what this view shows of one tile's layers."""
        for name, layer in layers.items():
            if name not in self.layers:
                self.layers[name] = np.full((len(layer), *self.shape), np.nan, np.float32)
        shared = window.overlap(self.window)
        if not shared.size:
            return
        rows, columns = shared.within(self.window)
        kept = Window(*(slice(-part.start % self.stride, None, self.stride) for part in (rows, columns)))
        target = Window(self._reduced(rows), self._reduced(columns))
        for name, layer in layers.items():
            self.layers[name][:, *target] = layer[:, *shared.within(window)][:, *kept]

    def _reduced(self, pixels: slice) -> slice:
        return slice(math.ceil(pixels.start / self.stride), math.ceil(pixels.stop / self.stride))


class Preview:
    """Each layer over the whole area at a reduced size, and over a crop at full size."""

    def __init__(self, area: Window, crop: Window, bands: list[Band], shown: list[int]) -> None:
        self.area = area
        self.bands = bands  # the cube's
        self.shown = shown  # three of them for true colour, then three for false colour
        self.whole = View(area, math.ceil(max(area.shape) / OVERVIEW_SIDE))
        self.views = {"whole": self.whole}
        if crop != area:
            self.views["crop"] = View(crop, 1)

    def add(self, window: Window, layers: Layers) -> None:
        for view in self.views.values():
            view.add(window, layers)

    def unit_change(self, bands: Sequence[Band]) -> tuple[Array, Array]:
        """The gain and offset, each (bands, 1, 1), from the stored units of `bands` to the preview's."""
        pairs = list(zip(bands, self.bands, strict=True))
        gain = [theirs.scale / ours.scale for theirs, ours in pairs]
        offset = [(theirs.offset - ours.offset) / ours.scale for theirs, ours in pairs]
        return np.array(gain, np.float32)[:, None, None], np.array(offset, np.float32)[:, None, None]


def colour_bands(wavelengths: Sequence[float | None], reach: float | None = None) -> list[int]:
    """Positions of three bands for true colour, then three for false colour.

    `reach` is the longest wavelength that all the images side by side have.
    """
    if not all(wavelengths):
        return [int(share * len(wavelengths)) for share in USUAL_PLACES]
    known = np.array(wavelengths, float)
    has_swir = (reach or known.max()) > SWIR_START
    targets = TRUE_COLOUR + (FALSE_COLOUR if has_swir else NEAR_INFRARED)
    return [int(np.abs(known - target).argmin()) for target in targets]
