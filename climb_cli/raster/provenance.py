"""What was read, for the report and the output's tags."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Provenance:
    role: str  # "hsi" or "msi"
    path: str
    product: str | None  # such as "Sentinel-2B L2A"; None for a plain raster
    acquired: str | None  # ISO 8601
    bands: int
    masks: list[str]  # the product's own masks that were applied
    pixel_size: float | None  # in the units of the CRS
    crs: str | None
    left_out: list[str] = field(
        default_factory=list
    )  # its layers that are neither fused nor applied as masks
