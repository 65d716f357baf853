"""The role of a layer, by its name: a spectral band, a quality layer, a picture, an angle or other data.

One table serves files, bands, netCDF variables and STAC assets. It also has the values that mask a pixel.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import PurePath
from typing import Literal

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
    inverted: bool = False  # all values but these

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
        return ~found & ~np.isnan(layer) if self.inverted else found


class Flagged(Source):
    """1 where a layer holds one of the classes, else 0. Unlike the classes, this can be resampled."""

    def __init__(self, layer: Source, classes: Classes) -> None:
        super().__init__(layer.name, layer.grid, layer.bands)
        self._layer, self._classes = layer, classes

    def _read(self, window: Window) -> Array:
        return self._classes.include(self._layer.read(window)).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Layer:
    """A layer that is no spectral band."""

    name: str  # as its agency calls it
    role: Literal["quality", "picture", "angle", "other"]
    spellings: str = ""  # a pattern for normalised names, if there is more than the name
    classes: Classes | None = None  # what it masks; None: nothing
    bands: tuple[str, ...] = ()  # of a file that holds several layers, for when it does not name them
    common_word: bool = False  # it counts as a whole name only, and not as the end of one
    beside: str | None = None  # it masks only beside this layer, since the name has other meanings too
    vague: bool = (
        False  # it counts only at the end of a name that has no band; and a mask, if the values agree
    )
    holds: Sequence[int] = ()  # the values that its legend has, if it is not any whole number
    # Where products give one name to different legends, each has a row, and these tell them apart.
    fill: int | None = None  # its nodata value
    mark: str = ""  # a pattern in the names of that product's files

    @property
    def masks(self) -> bool:
        return bool(self.classes or self.bands)


ANY_FLAG = Classes(values=(0,), inverted=True)
# Sentinel-2's scene classes: defective, cloud shadow, cloud of medium and high probability, and cirrus.
SCL_CLOUD = Classes(values=(1, 3, 8, 9, 10))
# Landsat Collection 2: dilated cloud, cirrus, cloud and cloud shadow.
QA_PIXEL_CLOUD = Classes(bits=(1, 2, 3, 4))
SATURATION = Layer("QA_RADSAT", "quality", classes=Classes(bits=tuple(range(7))))  # bit 0 is B1's, and so on
DATA_MASK = Layer("dataMask", "quality", classes=Classes(values=(0,)))
TRUE_COLOUR = Layer("TCI", "picture", "TCI|VISUAL")

_UDM2 = ("clear", "snow", "shadow", "haze_light", "haze_heavy", "cloud", "confidence", "udm1")
_WYVERN_MASKS = ("QA_CLEAR_MASK", "QA_CLOUD_MASK", "QA_HAZE_MASK", "QA_CLOUD_SHADOW_MASK")
_THERMAL = "B6|B10|ATRAN|CDIST|DRAD|EMIS|EMSD|QA|TRAD|URAD"
_HLS_FLAGS = (0, 2, 4, *range(6, 256))  # its bit 0 is unused, so 1, 3 and 5 are classes of another Fmask

# The first row that fits a name holds. Snow and water are ground, and the ground shows through light haze.
LAYERS = (
    # Sentinel-2. SCL and QA_PIXEL also leave out fill, which loose files may not declare.
    Layer("SCL", "quality", "SCL|SCENE_CLASSIFICATION", Classes((0, *SCL_CLOUD.values)), holds=range(12)),
    Layer("QA60", "quality", classes=Classes(bits=(10, 11))),  # cloud, cirrus
    Layer("MSK_CLASSI_OPAQUE", "quality", classes=ANY_FLAG),
    Layer("MSK_CLASSI_CIRRUS", "quality", classes=ANY_FLAG),
    Layer("MSK", "quality", r"MSK_(CLDPRB|SNWPRB|(CLASSI|DETFOO|QUALIT)_\w+)|QA[12]0"),
    DATA_MASK,
    Layer("CLD", "quality", "CLD|SNW|CLM|CLP", common_word=True),
    Layer("AOT", "other", "AOT|WVP"),
    TRUE_COLOUR,
    Layer("TCI band", "picture", "TCI_[RGB]|PVI"),
    # The Copernicus Browser names each of its pictures and indices after the mission and the level.
    Layer("Browser picture", "picture", r"SENTINEL_2_L(2A|1C)_(FALSE_COLOR\w*|SWIR|ND[VWS]I|MOISTURE_INDEX)"),
    Layer("picture", "picture", "(TRUE|FALSE|OPTIMIZED_NATURAL)_COLOU?R|SCENE_CLASSIFICATION_MAP|THUMBNAIL"),
    Layer("preview", "picture", "(RENDERED_)?PREVIEW|OVERVIEW|BROWSE|QUICKLOOK", vague=True),
    # Landsat, and Harmonized Landsat Sentinel-2.
    Layer("QA_PIXEL", "quality", classes=Classes(bits=(0, *QA_PIXEL_CLOUD.bits))),
    SATURATION,
    # Collection 1 has other bits: fill, shadow and cloud in Level 2, and fill and cloud in Level 1.
    Layer("pixel_qa", "quality", classes=Classes(bits=(0, 3, 5))),
    Layer("BQA", "quality", classes=Classes(bits=(0, 4))),
    # HLS has bits for cloud, next to cloud, and shadow.
    Layer("Fmask", "quality", "C?FMASK4?", Classes(bits=(1, 2, 3)), holds=_HLS_FLAGS, fill=255, mark="HLS"),
    # Digital Earth Australia and python-fmask have classes: fill, clear, cloud, shadow, snow and water.
    Layer("Fmask", "quality", "OA_FMASK", Classes((0, 2, 3)), holds=range(6), fill=0, mark="oa_fmask|^ga_"),
    # The Fmask program's own are clear, water, shadow, snow and cloud.
    Layer(
        "Fmask", "quality", "", Classes((2, 4, 255)), holds=(*range(5), 255), fill=255, mark="cfmask|Fmask4"
    ),
    # Digital Earth Australia's other layers.
    Layer("s2cloudless_mask", "quality", classes=Classes(values=(0, 2)), holds=range(3)),  # fill, cloud
    Layer("contiguity", "quality", "CONTIGUITY|TERRAIN_SHADOW|S2CLOUDLESS_PROB"),
    Layer("thermal", "other", rf"ST_({_THERMAL})|SR_ATMOS_OPACITY"),
    Layer("lwir", "other", r"LWIR\d*|ATRAN|CDIST|DRAD|EMIS|EMSD|TRAD|URAD|ATMOS_OPACITY", common_word=True),
    Layer("angle", "angle", "[SV][ZA]A|(SUN|VIEW)(AZIMUTH|ZENITH)(ANGLES|MEAN)"),
    Layer("geometry", "angle", "AZIMUTH(AL_[A-Z]+)?|ZENITH|ANGLES?|SATELLITE_VIEW|RELATIVE_SLOPE|TIME_DELTA"),
    # PlanetScope.
    Layer("udm2", "quality", bands=_UDM2),
    Layer("shadow", "quality", classes=ANY_FLAG, common_word=True, beside="clear"),
    Layer("haze_heavy", "quality", "HAZE_HEAVY|HEAVY_HAZE", ANY_FLAG, common_word=True, beside="clear"),
    Layer("cloud", "quality", classes=ANY_FLAG, common_word=True, beside="clear"),
    Layer("udm1", "quality", "UDM1|UNUSABLE_PIXELS", Classes(bits=(0,)), common_word=True),  # fill
    Layer("clear", "quality", "CLEAR|SNOW|HAZE_LIGHT|LIGHT_HAZE|CONFIDENCE|QA", common_word=True),
    Layer("udm", "quality"),
    # Wyvern. The pixels that its pixel quality mask flags have been interpolated, as have EnMAP's.
    Layer("data_mask", "quality", bands=_WYVERN_MASKS),
    Layer("QA_CLEAR_MASK", "quality", classes=Classes(values=(1,), inverted=True)),
    Layer("QA_CLOUD_MASK", "quality", classes=ANY_FLAG),
    Layer("QA_CLOUD_SHADOW_MASK", "quality", classes=ANY_FLAG),
    Layer("pixel_quality_mask", "quality", "PIXEL_QUALITY_MASK|QA_HAZE_MASK"),
    # EnMAP and DESIS.
    Layer("QL_QUALITY_CLOUD", "quality", "(QL_)?QUALITY_CLOUD", Classes(values=(1,))),
    Layer("QL_QUALITY_CLOUDSHADOW", "quality", "(QL_)?QUALITY_CLOUD_?SHADOW", Classes(values=(1,))),
    Layer("QL_QUALITY_CIRRUS", "quality", "(QL_)?QUALITY_CIRRUS", Classes(values=(2, 3))),  # medium, thick
    Layer("QL_QUALITY_CLASSES", "quality", "(QL_)?QUALITY_CLASSES", Classes(values=(3,))),  # background
    Layer("QL", "quality", "QL_(PIXELMASK|QUALITY(_[A-Z2]+)?)"),
    Layer("quicklook", "picture", "QL_(VNIR|SWIR|IMAGE)"),
    # EMIT. Its dilated flag would cost much clear ground.
    Layer("SpecTf-Cloud Flag", "quality", classes=ANY_FLAG, common_word=True),
    Layer("Cloud flag", "quality", classes=ANY_FLAG, common_word=True),
    Layer("Cirrus flag", "quality", classes=ANY_FLAG, common_word=True),
    Layer("Spacecraft flag", "quality", classes=ANY_FLAG, common_word=True),
    Layer("flag", "quality", r"(WATER|DILATED_CLOUD|AGGREGATE)_FLAG|SPECTF_\w+", common_word=True),
    Layer("elev", "other", "ELEV|AOD550|H2O_G_CM_2", common_word=True),
    # Tanager.
    Layer("beta_cloud_mask", "quality", classes=ANY_FLAG),
    Layer("beta_cirrus_mask", "quality", classes=ANY_FLAG),
    Layer("nodata_pixels", "quality", classes=ANY_FLAG),
    # Landsat's other quality layers.
    Layer("QA", "quality", "(SR_)?(QA_[A-Z]+|CLOUD_QA)"),
    # Anyone's.
    Layer("index", "other", "ND[BSVW]I|EVI|DEM|ELEVATION|LON(GITUDE)?|LAT(ITUDE)?", common_word=True),
    Layer("uncertainty", "other", "UNC|UNCERTAINTY", vague=True),
    Layer("mask", "quality", "((CLOUD|SHADOW)_?)?MASK|QA|QC|QAI|QUALITY|FLAGS|CLASSIFICATION", vague=True),
)
# The class maps that --mask knows by name.
_CLASS_MAPS = ("SCL", "QA_PIXEL", "pixel_qa", "BQA", "Fmask", "QA60", "QL_QUALITY_CLASSES")

# The common names of STAC, Planet and Open Data Cube, by rising wavelength. A pan band comes last.
_COMMON_NAMES = (
    "COASTAL", "COASTAL_AEROSOL", "COASTAL_BLUE", "BLUE", "GREEN_I", "GREEN", "YELLOW", "RED", "REDEDGE",
    "REDEDGE1", "REDEDGE2", "REDEDGE3", "NIR", "NIR1", "NIR08", "NIR2", "NIR09", "CIRRUS", "SWIR", "SWIR1",
    "SWIR16", "SWIR2", "SWIR22", "SWIR3", "PAN", "PANCHROMATIC",
)  # fmt: skip
_BAND = re.compile(
    r"(?<![^_])(?:(?:SR_)?(?:B|BAND_?)(?P<number>\d+)(?P<letter>A?)|(?P<nm>\d{3,4})(?:_(?P<decimals>\d\d?))?_?NM"
    rf"|(?P<common>{'|'.join(sorted(_COMMON_NAMES, key=len, reverse=True))}))(?![^_])"
)
_SPLIT_NAME = re.compile(r"(?<![^_])(RED_?EDGE|NIR|SWIR)(?:_?(\d|0[89]|16|22))?(?![^_])")  # as in red_edge_1
_PROCESSING = re.compile(r"(_(\d0M|CLIP|COG|RAW|REPROJECT|FILE_FORMAT))+$")  # may follow any name
_OF_ONE_LAYER = re.compile(r"(?<![^_])([126]0M|NBART?|OA)(?![^_])")  # words that differ within one scene
_MOST_MSI_BANDS = 13  # Sentinel-2's. In a longer list, B9 is merely the ninth


@dataclass(frozen=True)
class LayerName:
    """What the name of a file, a band, a variable or an asset says."""

    scene: str  # the rest of the name, which the files of one scene share
    layer: Layer | None = None
    band: str | None = None  # such as B8A or NIR08, if it names a spectral band
    order: tuple[int, float, str] = (3, 0, "")  # of the bands: by their number, or else by their wavelength
    metres: int = 0  # the pixel size, where a product repeats its layers at several
    wavelength: float | None = None  # in nm, if the name states it

    @property
    def is_coded(self) -> bool:
        """Whether it names a band by its number."""
        return self.order[0] == 0


@lru_cache(maxsize=2**15)  # more than a delivery has members
def parse_name(name: str | None) -> LayerName:
    """The last band or layer that a name holds, as in T33UUU_SCL_20m, SCL_west or SCL_masked_B02."""
    whole = _SPLIT_NAME.sub(
        lambda found: found[1].replace("_", "") + (found[2] or ""), _normalised(name or "")
    )
    text = _PROCESSING.sub("", whole)
    size = re.search(r"_(\d0)M", whole[len(text) :])
    metres = int(size[1]) if size else 0
    bands = list(_BAND.finditer(text))
    layers = [
        (found, layer)
        for layer in (LAYERS if _any_layer().search(text) else ())  # a folder may hold thousands of others
        for found in _pattern(layer).finditer(text)
        if not (layer.common_word and found[0] != text)
        and not (layer.vague and (bands or found.end() < len(text)))
    ]
    if layers:
        found, layer = max(layers, key=lambda match: (not match[1].vague, match[0].end()))
        # After a band's code, only a layer that ends the name counts: B02_SCL, but not B02_SCL_masked.
        is_coded = any(band["number"] for band in bands) and found.end() < len(text)
        if not bands or (found.end() >= bands[-1].end() and not is_coded):
            return LayerName(_scene(found), layer, metres=metres)
    if not bands:
        return LayerName(_scene_name(text), metres=metres)
    found = bands[-1]
    if common := found["common"]:
        return LayerName(_scene(found), None, common, (1, _COMMON_NAMES.index(common), ""), metres)
    if found["nm"]:
        nm = float(f"{found['nm']}.{found['decimals'] or 0}")
        return LayerName(_scene(found), None, f"{nm:g}NM", (2, nm, ""), metres, nm)
    number, letter = int(found["number"][:9]), found["letter"]
    return LayerName(_scene(found), None, f"B{number}{letter}", (0, number, letter), metres)


def parse_file_name(path: str) -> LayerName:
    return parse_name(PurePath(path.partition("?")[0]).stem)


def layers_among(names: Sequence[str | None]) -> list[Layer | None]:
    """For each name in one container, its layer; None for a spectral band."""
    present = {_normalised(name or "").lower() for name in names}
    layers = [parse_name(name).layer for name in names]
    return [
        replace(layer, classes=None) if layer and layer.beside and layer.beside not in present else layer
        for layer in layers
    ]


def atmospheric_bands(names: Sequence[str | None]) -> list[int]:
    """Positions of the bands that show the air or its heat, if the other names tell the mission."""
    parsed = [parse_name(name) for name in names]
    layers = {name.layer.name for name in parsed if name.layer}
    bands = {name.band for name in parsed if name.band}
    unwanted: set[str] = set()
    repeats = len({(name.band, name.metres) for name in parsed if name.band}) > len(bands)
    if repeats or layers & {"SCL", "QA60", "AOT", "MSK"}:
        unwanted = {"B1", "B9", "B10", "COASTAL", "NIR09", "CIRRUS"}  # Sentinel-2's at 60 m
    elif layers & {"Fmask", "QA_PIXEL"}:
        is_landsat = "B10" in bands and not bands & {"B8A", "B12"}
        unwanted = {"B9", "B10", "CIRRUS", *(["B11"] if is_landsat else [])}
    if len(bands) > _MOST_MSI_BANDS or bands <= unwanted:
        return []
    return [index for index, name in enumerate(parsed) if name.band in unwanted]


def layer_named(name: str) -> Layer:
    return next(layer for layer in LAYERS if layer.name == name)


def legends_of(layer: Layer) -> list[Layer]:
    """The layer itself, or every product's legend if several share its name."""
    return [other for other in LAYERS if other.name == layer.name] if layer.mark else [layer]


def known_class_map(name: str) -> Layer | None:
    """For a file or a band that has the name of an agency's class map anywhere in its own."""
    layers = map(layer_named, _CLASS_MAPS)
    return next((layer for layer in layers if _pattern(layer).search(_normalised(name))), None)


def _normalised(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.upper()).strip("_")


@cache
def _pattern(layer: Layer) -> re.Pattern[str]:
    """Its spellings, as whole words of a normalised name."""
    return re.compile(rf"(?<![^_])(?:{layer.spellings or _normalised(layer.name)})(?![^_])")


@cache
def _any_layer() -> re.Pattern[str]:
    spellings = "|".join(layer.spellings or _normalised(layer.name) for layer in LAYERS)
    return re.compile(rf"(?<![^_])(?:{spellings})(?![^_])")


def _scene(found: re.Match[str]) -> str:
    return _scene_name(found.string[: found.start()] + found.string[found.end() :])


def _scene_name(text: str) -> str:
    return "_".join(filter(None, _OF_ONE_LAYER.sub("", text).split("_")))
