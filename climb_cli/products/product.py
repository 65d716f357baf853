"""What a reader is, what it is asked, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from rasterio.warp import Resampling

from climb_cli.products.delivery import Delivery
from climb_cli.raster.bands import band_code
from climb_cli.raster.layers import Layer
from climb_cli.raster.reader import FillRules, RasterFile, joined
from climb_cli.raster.source import Masked, Remembered, Source, on_grid
from climb_cli.sensors.sensor import Sensor

_MOST_NAMED = 13  # bands or layers that a summary lists; more are counted


@dataclass(frozen=True)
class Provenance:
    """What was read, for the report and the output's tags."""

    role: str  # "hsi" or "msi"
    path: str
    product: str | None  # such as "Sentinel-2B L2A"; None for a plain raster
    acquired: str | None  # ISO 8601
    bands: int
    masks: list[str]  # the product's own masks that were applied
    pixel_size: float | None  # in the units of the CRS
    crs: str | None
    left_out: list[str] = field(default_factory=list)  # layers that are neither fused nor masks


class Shape(NamedTuple):
    rows: int
    columns: int
    bands: int


Expectation = Callable[[Shape], int]  # how well a shape suits the image's role; more is better


@dataclass(frozen=True, kw_only=True)
class Request:
    """How an input is to be read."""

    rules: FillRules
    spectral: bool = True  # off when the user gives the wavelengths
    all_bands: bool = False  # on when the user chooses the bands, whose numbers must then stay as given
    user_masks: Sequence[str] = ()  # files that --mask applies in its own way
    expect: Expectation | None = None  # helps to tell a plain array's axes


@dataclass(frozen=True)
class Mask:
    name: str  # as the agency calls it
    flags: Source  # one band, above 0 where a pixel is left out
    band: str | None = None  # the code of the only band that it applies to


OpenLayer = Callable[[FillRules], RasterFile]


@dataclass(frozen=True)
class QualityFile:
    """A file that lies beside an image, and is a quality layer by its name or by the metadata."""

    path: str
    layer: Layer
    open: OpenLayer
    is_own: bool = True  # off if its name is another scene's


@dataclass(frozen=True, eq=False)
class Product:
    """An input of any kind. A plain raster is a product with one part and no name."""

    path: str
    parts: Sequence[RasterFile]  # in the bands' order; they may differ in pixel size
    name: str | None = None  # such as "Sentinel-2B L2A"
    acquired: str | None = None  # ISO 8601
    masks: Sequence[Mask] = ()
    sensor: Sensor | None = None  # the SRF of each band
    left_out: Sequence[str] = ()  # its layers that are neither fused nor applied as masks
    pan: Callable[[], "Product"] | None = None  # opens its own panchromatic band
    # The rest is for a file that is read by itself, whose role `listed.sort_listed` then finds.
    listed: bool = False
    beside: Sequence[QualityFile] = ()
    layer: Layer | None = None  # if the whole file is no spectral image
    every_band: RasterFile | None = None  # the file as it was, if some of its bands are left out

    @classmethod
    def plain(cls, file: RasterFile) -> "Product":
        return cls(file.name, [file], acquired=file.acquired, listed=True)

    def with_every_band(self) -> "Product":
        """With the bands that were left out, for a user who chooses among them all."""
        if self.every_band is None:
            return self
        self.every_band.files = self.parts[0].files
        return replace(self, parts=[self.every_band], left_out=())

    @property
    def band_count(self) -> int:
        return sum(len(part.bands) for part in self.parts)

    @property
    def finest(self) -> RasterFile:
        return self.parts[int(np.argmax([part.grid.window.size for part in self.parts]))]

    @property
    def mask_names(self) -> list[str]:
        return list(dict.fromkeys(mask.name for mask in self.masks))

    def masked_parts(self) -> list[RasterFile]:
        flags_on = {
            grid: [Remembered(on_grid(mask.flags, grid, Resampling.max)) for mask in self.masks]
            for grid in {part.grid for part in self.parts}
        }
        return [part.showing(self._masked(part, flags_on[part.grid])) for part in self.parts]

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
        grid = self.finest.grid
        return Provenance(
            role,
            self.path,
            self.name,
            self.acquired,
            self.band_count,
            self.mask_names,
            grid.pixel_size,
            grid.crs_name,
            list(self.left_out),
        )

    def summary(self) -> str:
        """Such as "Landsat 8 L2SP of 2023-07-09T10:02:51Z; bands B1, B2, B3; masked by QA_PIXEL"."""
        names = [band.name or "" for part in self.parts for band in part.bands]
        date = f" of {self.acquired}" if self.acquired else ""
        facts = [
            f"{self.name or 'a raster'}{date}",
            f"bands {', '.join(names)}"
            if all(names) and len(names) <= _MOST_NAMED
            else f"{len(names)} bands",
            f"masked by {', '.join(self.mask_names)}" if self.masks else "no masks",
        ]
        if self.left_out:
            others = len(self.left_out) - _MOST_NAMED
            facts.append(
                f"left out {', '.join(self.left_out[:_MOST_NAMED])}" + f" and {others} more" * (others > 0)
            )
        return "; ".join(facts)

    def _masked(self, part: Source, flags: Sequence[Source]) -> Source:
        codes = [band_code(band.name) for band in part.bands]
        for mask, layer in zip(self.masks, flags, strict=True):
            if mask.band is None:
                part = Masked(part, layer)
            elif mask.band in codes:
                position = codes.index(mask.band)
                part = Masked(part, layer, slice(position, position + 1))
        return part


@dataclass(frozen=True)
class Reader:
    """One kind of product.

    `recognise` is shown a file of a delivery. If that is a part of such a product, it returns the product's
    lead: one file that stands for it, and that is the same from every part. `read` starts from the lead.

    A reader that has `describe` lets some of its files be given, to use only those. Each is then opened by
    itself, and `describe(delivery, lead, member, file, request)` adds what the metadata says of it.
    """

    recognise: Callable[[Delivery, str], str | None]
    read: Callable[[Delivery, str, Request], Product]
    describe: Callable[[Delivery, str, str, Product, Request], Product] | None = None
    depth: int = 0  # how many folders below the lead its files may lie
