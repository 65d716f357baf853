"""What every reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rasterio.warp import Resampling

from climb_cli.raster.provenance import Provenance
from climb_cli.raster.reader import RasterFile, joined
from climb_cli.raster.source import Remembered, Source, masked_by, on_grid
from climb_cli.sensors.sensor import Sensor


@dataclass(frozen=True)
class Mask:
    name: str  # as the agency calls it
    flags: Source  # above 0 where a pixel is left out. It has one band, or one for each of the image's


@dataclass(frozen=True)
class Product:
    """An input of any kind. A plain raster is a product with one part and no name."""

    path: str
    parts: Sequence[RasterFile]  # in the bands' order; they may differ in pixel size
    name: str | None = None  # such as "Sentinel-2B L2A"
    acquired: str | None = None  # ISO 8601
    masks: Sequence[Mask] = ()
    sensor: Sensor | None = None  # the response of each band

    @property
    def band_count(self) -> int:
        return sum(len(part.bands) for part in self.parts)

    @property
    def finest(self) -> RasterFile:
        return self.parts[int(np.argmax([part.grid.window.size for part in self.parts]))]

    def masked_parts(self) -> list[RasterFile]:
        flags_on = {
            grid: [Remembered(on_grid(mask.flags, grid, Resampling.max)) for mask in self.masks]
            for grid in {part.grid for part in self.parts}
        }
        return [part.showing(masked_by(part, flags_on[part.grid])) for part in self.parts]

    def image(self) -> RasterFile:
        """All the bands, masked, on the grid of the finest."""
        grid = self.finest.grid
        parts = [
            part if part.grid == grid else part.showing(on_grid(part, grid)) for part in self.masked_parts()
        ]
        image = joined(parts)
        image.acquired = self.acquired
        return image

    def provenance(self, role: str) -> Provenance:
        grid, masks = self.finest.grid, [mask.name for mask in self.masks]
        return Provenance(
            role, self.path, self.name, self.acquired, self.band_count, masks, grid.pixel_size, grid.crs_name
        )

    def summary(self) -> str:
        """Such as "Landsat 8 L2SP of 2023-07-09T10:02:51Z; bands B1, B2, B3; masked by QA_PIXEL"."""
        names = [band.name or "" for part in self.parts for band in part.bands]
        date = f" of {self.acquired}" if self.acquired else ""
        bands = f"bands {', '.join(names)}" if self.sensor else f"{len(names)} bands"
        masks = f"masked by {', '.join(mask.name for mask in self.masks)}" if self.masks else "no masks"
        return f"{self.name}{date}; {bands}; {masks}"
