"""Which values of a class map or a layer of bit flags leave a pixel out."""

import re
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source
from climb_cli.text.decoding import excerpt

MOST_BITS = 24  # sources are float32, which holds whole numbers of this many bits
MOST_CLASSES = 65_536


@dataclass(frozen=True)
class Classes:
    values: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()  # counted from 0

    @classmethod
    def parse(cls, text: str, where: object) -> "Classes":
        """From a list such as "3,8-10" or "bit1,bit3-4"."""
        values: list[int] = []
        bits: list[int] = []
        for item in text.split(","):
            span = re.fullmatch(r"\s*(bits?)?\s*(\d{1,5})(?:\s*-\s*(\d{1,5}))?\s*", item.lower(), re.ASCII)
            numbers = range(int(span[2]), int(span[3] or span[2]) + 1) if span else range(0)
            if not span or not numbers or numbers[-1] >= (MOST_BITS if span[1] else MOST_CLASSES):
                raise ClimbError(
                    f"{where}: {excerpt(item)} in --mask-classes is no class. "
                    f"Give values such as 3,8-10, or bits from 0 to {MOST_BITS - 1} such as bit3,bit4."
                )
            (bits if span[1] else values).extend(numbers)
        return cls(tuple(values), tuple(bits))

    def __str__(self) -> str:
        return ",".join([*map(str, self.values), *(f"bit{bit}" for bit in self.bits)])

    def include(self, layer: Array) -> Array:
        found: Array = np.isin(layer, self.values)
        if self.bits:
            with np.errstate(invalid="ignore"):
                flags = np.nan_to_num(layer).astype(np.int64)
            found |= flags & sum(1 << bit for bit in set(self.bits)) != 0
        return found


# Sentinel-2's scene classes: defective, cloud shadow, cloud of medium and high probability, and cirrus.
SCL_CLOUD = Classes(values=(1, 3, 8, 9, 10))
# Landsat Collection 2: dilated cloud, cirrus, cloud and cloud shadow.
QA_PIXEL_CLOUD = Classes(bits=(1, 2, 3, 4))
# As a --mask they also leave out fill, which loose band files may not declare.
_KNOWN = {
    "SCL": Classes(values=(0, *SCL_CLOUD.values)),
    "QA_PIXEL": Classes(bits=(0, *QA_PIXEL_CLOUD.bits)),
    "FMASK": Classes(bits=(1, 2, 3)),  # Harmonized Landsat Sentinel-2: cloud, next to cloud, and shadow
    "QUALITY_CLASSES": Classes(values=(3,)),  # EnMAP: background, beside 1 for land and 2 for water
}


def known_classes(name: str) -> Classes | None:
    """For a file or a band that is named like an agency's class map."""
    for key, classes in _KNOWN.items():
        if re.search(rf"(?<![A-Z0-9]){key}(?![A-Z0-9])", name.upper()):
            return classes
    return None


class Flagged(Source):
    """1 where a layer holds one of the classes, else 0. Unlike the classes, this can be resampled."""

    def __init__(self, layer: Source, classes: Classes) -> None:
        super().__init__(layer.name, layer.grid, layer.bands)
        self._layer, self._classes = layer, classes

    def _read(self, window: Window) -> Array:
        return self._classes.include(self._layer.read(window)).astype(np.float32)
