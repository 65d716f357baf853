"""What to read, how to fuse and what to write. These import nothing heavy, so that --help stays quick."""

import math
import os
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, get_args

from climb_cli.errors import ClimbError


class HasGeometry(typing.Protocol):
    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


PathLike = str | os.PathLike[str]
Progress = Callable[[str, float | None], None]  # a stage's name, and the share of it that is done, if known
# A GeoJSON file; west, south, east and north; or GeoJSON as a mapping, or as an object's __geo_interface__.
AreaLike = PathLike | Sequence[float] | Mapping[str, Any] | HasGeometry
# Their number; a spectral library's file; or each material's (bands,) or (spectra, bands) array, by its name.
EndmembersLike = int | PathLike | Mapping[str, Any]

RecipeName = Literal["auto", "paper"]
Method = Literal["climb", "bclimb"]
Selection = Literal["noise", "held-out", "sam"]
Follow = Literal["hsi", "msi"]
Protocol = Literal["physical", "paper"]
Driver = Literal["GTiff", "COG", "ENVI"]
DataType = Literal["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]

NO_SENSOR = "none"  # --sensor none: estimate the response, though the product states one
MOST_ENDMEMBERS = 20  # that are sought in a scene. More are hardly distinct, and take long

_LEAST = {
    "smoothness": ("--lambda", 0),
    "spectral_smoothness": ("--lambda-spectral", 0),
    "core_penalty": ("--eta", 0),
    "tv_epsilon": ("--tv-epsilon", 1e-12),
    "max_sweeps": ("--max-sweeps", 0),
    "tolerance": ("--tolerance", 0),
    "components": ("--components", 1),
    "seed": ("--seed", 0),
    "tile_size": ("--tile-size", 16),
    "threads": ("--threads", 1),
}


def no_progress(stage: str, done: float | None) -> None:
    """For callers that do not watch."""


class OptionError(ClimbError):
    """An option's value is impossible whatever the files hold."""


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read the inputs. Each field is the command-line option of the same name."""

    sensor: PathLike | None = None
    sensor_bands: str | None = None
    operators: PathLike | None = None
    wavelengths: PathLike | None = None
    hsi_bands: str | None = None
    msi_bands: str | None = None
    mask: Sequence[PathLike] = ()
    bounds: tuple[float, float, float, float] | None = None  # left, bottom, right, top, in the MSI's CRS
    src_nodata: Sequence[float] = ()
    keep_zeros: bool = False
    mask_classes: Sequence[str] = ()  # for the first masks, in their order
    product_masks: bool = True  # --no-product-masks turns it off
    area: AreaLike | None = None  # in longitude and latitude

    def __post_init__(self) -> None:
        if self.sensor_bands and (not self.sensor or self.sensor == NO_SENSOR):
            raise OptionError("--sensor-bands chooses among a sensor's bands. Give --sensor too.")
        if _count(self.mask_classes) > _count(self.mask):
            raise OptionError(
                "--mask-classes picks the classes of one --mask: the first goes with the first, and so on. "
                "Give a --mask for each, and separate one mask's classes by commas."
            )
        if self.bounds:
            left, bottom, right, top = self.bounds
            if not (left < right and bottom < top and all(map(math.isfinite, self.bounds))):
                raise OptionError("--bounds is empty. Give it as 'left bottom right top', in the MSI's CRS.")


@dataclass(frozen=True)
class Inputs(Reading):
    """The files to fuse, and how to read them."""

    hsi: PathLike
    msi: PathLike | Sequence[PathLike] = ()


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to fuse. None means "choose from the data"."""

    recipe: RecipeName = "auto"
    method: Method = "climb"
    ranks: tuple[int, int, int, int] | None = None  # R, L, M, N
    smoothness: float | None = None  # λ
    spectral_smoothness: float | None = None  # λ for C alone
    core_penalty: float | None = None  # η
    tv_power: float = 0.5  # p
    tv_epsilon: float = 0.01  # ε
    max_sweeps: int | None = None
    tolerance: float | None = None
    components: int | None = None
    selection: Selection = "noise"
    register: bool = True
    seed: int = 0
    tile_size: int | None = None
    threads: int | None = None
    scheduler: str | None = None
    follow: Follow = "hsi"  # whose day the result shows where the two differ
    fill: bool = False
    corrections: bool = True
    denoise: bool = False  # whether what is taken for the HSI's noise is left out of the cube
    max_shift: float | None = None  # HSI pixels, by which the HSI may lie off its stated place
    endmembers: EndmembersLike | None = None
    class_field: str | None = None  # the column that names an ENVI library's materials

    def __post_init__(self) -> None:
        _require_choices(self, recipe=RecipeName, method=Method, selection=Selection, follow=Follow)
        if self.ranks is not None and (len(self.ranks) != 4 or min(self.ranks) < 1 or self.ranks[0] > 1000):
            raise OptionError(
                "--ranks takes four whole numbers of 1 or more, R,L,M,N, such as 4,75,75,4. "
                "R is at most 1000."
            )
        for name, (option, least) in _LEAST.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and least <= float(value) < math.inf):
                raise OptionError(f"{option} is {value}. Give a number of {least} or more.")
        self._check_endmembers()
        if self.max_shift is not None and not 1 <= self.max_shift <= 1000:
            raise OptionError(f"--max-shift is {self.max_shift}. Give HSI pixels, from 1 to 1000.")
        if self.max_shift is not None and not self.register:
            raise OptionError(
                "--max-shift sets a search that --no-register turns off. Leave out one of them."
            )
        if not 0 < self.tv_power <= 2:
            raise OptionError(f"--tv-power is {self.tv_power}. Give a number above 0 and at most 2.")

    def _check_endmembers(self) -> None:
        endmembers = self.endmembers
        if isinstance(endmembers, str | os.PathLike | Mapping):
            return
        if endmembers is not None and not (
            isinstance(endmembers, Integral) and 1 <= endmembers <= MOST_ENDMEMBERS
        ):
            raise OptionError(
                f"--endmembers is {endmembers}. Give a whole number from 1 to {MOST_ENDMEMBERS}, "
                "or a spectral library."
            )
        if self.class_field is not None:
            raise OptionError(
                "--class-field names a library's materials. Give the library with --endmembers."
            )


@dataclass(frozen=True, kw_only=True)
class Storage:
    """How to store a raster. Each field is the command-line option of the same name."""

    overwrite: bool = False
    driver: Driver | None = None
    dtype: DataType | None = None
    nodata: float | None = None
    co: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _require_choices(self, driver=Driver, dtype=DataType)


@dataclass(frozen=True)
class Outputs(Storage):
    """What a fusion writes. Each field but `path` (-o) is the command-line option of the same name."""

    path: PathLike = "fused.tif"
    _: KW_ONLY
    materials: PathLike | None = None
    save_model: PathLike | None = None
    quality_map: PathLike | None = None
    html: PathLike | None = None
    reference: PathLike | None = None
    validate: bool = False
    resolution: float | None = None  # metres
    displacement: PathLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_resolution(self.resolution)


@dataclass(frozen=True, kw_only=True)
class Wald:
    """How to degrade a reference."""

    ratio: float
    fwhm: float = 1.0  # HSI pixels
    snr: float | None = None  # dB
    seed: int = 0
    protocol: Protocol = "physical"

    def __post_init__(self) -> None:
        _require_choices(self, protocol=Protocol)
        if self.seed < 0:
            raise OptionError(f"--seed is {self.seed}. Give a number of 0 or more.")
        if not 1 < self.ratio <= 1000:
            raise OptionError(
                f"--ratio is {self.ratio:g}. Give the HSI's pixel size over the MSI's, above 1."
            )
        if self.protocol == "paper" and self.ratio != int(self.ratio):
            raise OptionError(f"--ratio is {self.ratio:g}, and the paper's protocol needs a whole number.")
        if not 0.01 <= self.fwhm <= 20:
            raise OptionError(
                f"--blur is {self.fwhm:g}. Give the blur's width in HSI pixels, from 0.01 to 20."
            )
        if self.snr is not None and not self.snr >= -100:
            raise OptionError(f"--snr is {self.snr:g}. Give decibels, such as 35.")


def check_resolution(resolution: float | None) -> None:
    if resolution is not None and not (isinstance(resolution, Real) and 0 < resolution < math.inf):
        raise OptionError(
            f"--resolution is {resolution}. Give the output's pixel size as one number of metres, such as 20."
        )


def checked_box(values: Any) -> tuple[float, float, float, float]:
    """West, south, east and north. West is the larger only in a box that crosses the antimeridian."""
    try:
        west, south, east, north = map(float, values)
    except (TypeError, ValueError):
        raise OptionError(
            f"--area is {values!r}. Give a GeoJSON file, or four numbers in degrees: W,S,E,N."
        ) from None
    shown = f"--area is {west:.10g},{south:.10g},{east:.10g},{north:.10g}"
    if not all(abs(value) <= limit for value, limit in ((west, 360), (south, 90), (east, 360), (north, 90))):
        raise OptionError(
            f"{shown}, which is no longitude and latitude. "
            "Give W,S,E,N in degrees, or use --bounds for the raster's own CRS."
        )
    if not (south < north and (west < east or 180 < west - east < 360)):
        raise OptionError(f"{shown}, which is empty. Give W,S,E,N: west before east, and south before north.")
    return west, south, east, north


def _count(values: PathLike | Sequence[PathLike]) -> int:
    """One value may be given bare."""
    return 1 if isinstance(values, str | os.PathLike) else len(values)


def _require_choices(options: object, **kinds: object) -> None:
    for name, kind in kinds.items():
        value = getattr(options, name)
        if value is not None and value not in get_args(kind):
            raise OptionError(f"--{name} is {value!r}. Choose from: {', '.join(get_args(kind))}.")
