"""Small pictures of a scene, gathered while its tiles stream by."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window

OVERVIEW_SIDE = 420
CROP_SIDE = 160
TRUE_COLOUR, FALSE_COLOUR = (640.0, 555.0, 480.0), (1650.0, 850.0, 660.0)
NEAR_INFRARED = (850.0, 660.0, 555.0)  # false colour for sensors that end before the SWIR

Layers = dict[str, Array]  # by name: (channels, rows, columns) over one tile, NaN where there is no data


@dataclass
class Preview:
    """Each layer over the whole area at a reduced size, and over a crop at full size."""

    area: Window
    crop: Window
    bands: list[Band]  # the cube's
    shown: list[int]  # three of them for true colour, then three for false colour
    overviews: Layers = field(default_factory=dict)
    crops: Layers = field(default_factory=dict)
    spectra: dict[str, Array] = field(default_factory=dict)  # by source: (points, bands)
    points: list[tuple[int, int]] = field(default_factory=list)  # (row, column) in the area

    @property
    def stride(self) -> int:
        return -(-max(self.area.shape) // OVERVIEW_SIDE)

    def add(self, window: Window, layers: Layers) -> None:
        stride, place, shared = self.stride, window.within(self.area), window.overlap(self.crop)
        picked = Window(*(slice(-part.start % stride, None, stride) for part in place))
        reduced = Window(*(slice(-(-part.start // stride), -(-part.stop // stride)) for part in place))
        for name, layer in layers.items():
            if name not in self.overviews:
                self.overviews[name] = np.full(
                    (len(layer), *(-(-size // stride) for size in self.area.shape)), np.nan, np.float32
                )
                self.crops[name] = np.full((len(layer), *self.crop.shape), np.nan, np.float32)
            self.overviews[name][:, *reduced] = layer[:, *picked]
            if shared.size:
                self.crops[name][:, *shared.within(self.crop)] = layer[:, *shared.within(window)]

    def choose_points(self) -> list[tuple[int, int]]:
        """Four pixels of the crop, from dark to bright."""
        brightness = self.crops["fused"].sum(0)
        rows, columns = np.nonzero(np.isfinite(brightness))
        ranked = np.argsort(brightness[rows, columns])
        picks = [ranked[int(share * len(ranked))] for share in (0.1, 0.4, 0.7, 0.95) if len(ranked)]
        top, left = (part.start for part in self.crop.within(self.area))
        self.points = [(top + int(rows[i]), left + int(columns[i])) for i in picks]
        return self.points


def colour_bands(wavelengths: Sequence[float | None], reach: float | None = None) -> list[int]:
    """Positions of three bands for true colour, then three for false colour.

    `reach` is the longest wavelength that all the images side by side have.
    """
    if not all(wavelengths):
        return [int(share * len(wavelengths)) for share in (0.14, 0.08, 0.03, 0.7, 0.28, 0.14)]
    known = np.array(wavelengths, float)
    targets = TRUE_COLOUR + (FALSE_COLOUR if (reach or known.max()) > 1500 else NEAR_INFRARED)
    return [int(np.abs(known - target).argmin()) for target in targets]
