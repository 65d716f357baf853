"""Options that several commands share, each defined once."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from climb_cli.pipeline.options import DataType, Driver, Follow, Method, OptionError, Selection, checked_box

READING, WRITING, TRUST, RUNNING, EXPERT = "Reading", "Writing", "Trust", "Running", "Expert"
MATERIALS = "Materials"


def option(
    panel: str | None, name: str, metavar: str | None, text: str, *aliases: str, **settings: Any
) -> Any:
    return typer.Option(
        name,
        *aliases,
        metavar=metavar,
        help=text,
        rich_help_panel=panel,
        show_default=False,
        **settings,
    )


# Inputs are text, since a Path would drop a slash from https:// and from /vsizip//data.
Hsi = Annotated[
    str, typer.Argument(metavar="HSI", help="The coarse hyperspectral raster or product.", show_default=False)
]
Msi = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="MSI",
        help="Any more HSI tiles, then the fine multispectral raster or product, or its band files or tiles. "
        "A product with its own pan band needs none.",
        show_default=False,
    ),
]

Sensor = Annotated[
    str | None,
    option(
        READING,
        "--sensor",
        "NAME|FILE",
        "The MSI's sensor (see 'climb sensors'), or none. Default: the product's own, or else estimated.",
    ),
]
SensorBands = Annotated[
    str | None,
    option(
        READING, "--sensor-bands", "LIST", "Which of the sensor's bands the MSI has, such as B2,B3,B4,B8."
    ),
]
Wavelengths = Annotated[
    Path | None,
    option(
        READING, "--wavelengths", "FILE", "The HSI's wavelengths, and widths if known: one band per line."
    ),
]
HsiBands = Annotated[
    str | None,
    option(READING, "--hsi-bands", "LIST", "The HSI bands to use, such as 1-120,140-224 or 400-1300nm."),
]
MsiBands = Annotated[
    str | None, option(READING, "--msi-bands", "LIST", "The MSI bands to use, by number or name.")
]
Mask = Annotated[
    list[str] | None,
    option(
        READING,
        "--mask",
        "FILE",
        "A raster that is above 0 where pixels are to be left out, or SCL or QA_PIXEL. Repeatable.",
    ),
]
MaskClasses = Annotated[
    list[str] | None,
    option(
        READING,
        "--mask-classes",
        "LIST",
        "The classes of a --mask to leave out, such as 3,8-10 or bit3,bit4. Repeat it for the next mask.",
    ),
]
NoProductMasks = Annotated[
    bool,
    option(
        READING,
        "--no-product-masks",
        None,
        "Keep what an input's own quality layers flag, such as SCL's clouds.",
    ),
]
Bounds = Annotated[
    str | None,
    option(
        READING,
        "--bounds",
        "'L B R T'",
        "The area to use: left, bottom, right, top, in the fine raster's CRS.",
    ),
]
Area = Annotated[
    str | None,
    option(
        READING,
        "--area",
        "FILE|W,S,E,N",
        "The area to use, in longitude and latitude: a box, or GeoJSON polygons with nodata outside.",
    ),
]
SourceNodata = Annotated[
    list[float] | None,
    option(READING, "--src-nodata", "NUMBER", "A fill value that the inputs do not declare. Repeatable."),
]
KeepZeros = Annotated[bool, option(READING, "--keep-zeros", None, "Take a margin of zeros as data.")]
Operators = Annotated[
    Path | None, option(EXPERT, "--operators", "FILE.npz", "Known operators: any of p1, p2 and pm.")
]
NoRegister = Annotated[
    bool, option(READING, "--no-register", None, "Trust the georeferencing: estimate no displacement.")
]
MaxShift = Annotated[
    float | None,
    option(
        READING,
        "--max-shift",
        "PIXELS",
        "How far the HSI may lie from its stated place, in its own pixels. Default: 64.",
    ),
]

Overwrite = Annotated[bool, option(WRITING, "--overwrite", None, "Replace existing outputs.")]
DriverName = Annotated[
    Driver | None,
    option(
        WRITING,
        "--driver",
        "FORMAT",
        "GTiff, COG or ENVI. Default: by the file's ending.",
        "--format",
        "-f",
        case_sensitive=False,
    ),
]
Dtype = Annotated[
    DataType | None,
    option(
        WRITING,
        "--dtype",
        "TYPE",
        "Such as int16 or float32. Values that do not suit an integer type get a scale.",
        case_sensitive=False,
    ),
]
Nodata = Annotated[float | None, option(WRITING, "--nodata", "NUMBER|nan", "The output's nodata value.")]
CreationOptions = Annotated[
    list[str] | None,
    option(WRITING, "--co", "NAME=VALUE", "A GDAL creation option, such as COMPRESS=ZSTD. Repeatable."),
]
Html = Annotated[
    Path | None, option(TRUST, "--html", "FILE", "Write one self-contained page of pictures and figures.")
]
Strict = Annotated[
    bool, option(TRUST, "--strict", None, "Exit with status 1 if a warning casts doubt on the result.")
]

Json = Annotated[bool, option(None, "--json", None, "Print the report as JSON.")]
Verbose = Annotated[
    int,
    option(
        None,
        "--verbose",
        None,
        "Say more: what was estimated, stage times, and a traceback on failure.",
        "-v",
        count=True,
    ),
]
Quiet = Annotated[
    int,
    option(None, "--quiet", None, "Say less: no progress or notes; twice, no warnings.", "-q", count=True),
]
Threads = Annotated[int | None, option(RUNNING, "--threads", "N", "Worker threads. Default: one per core.")]
TileSize = Annotated[
    int | None, option(RUNNING, "--tile-size", "PIXELS", "The side of a tile. Default: 256.")
]
FollowWhich = Annotated[
    Follow,
    option(
        WRITING,
        "--follow",
        "hsi|msi",
        "Which image the result shows where the two differ, as under a cloud. Default: hsi.",
        case_sensitive=False,
    ),
]
Fill = Annotated[
    bool,
    option(WRITING, "--fill", None, "Give the HSI's resampled spectra where only the MSI has no data."),
]
Resolution = Annotated[
    float | None,
    option(
        WRITING,
        "--resolution",
        "METRES",
        "Write area averages on pixels of this size. Default: the MSI's.",
    ),
]
Scheduler = Annotated[
    str | None, option(RUNNING, "--scheduler", "ADDRESS", "Run the tiles on this Dask scheduler.")
]
NoCorrections = Annotated[
    bool,
    option(
        EXPERT,
        "--no-corrections",
        None,
        "Leave stripes, uneven light, tone curves, faulty MSI bands, spectrometer offsets, "
        "the HSI's clouds and glint as they are.",
    ),
]
Endmembers = Annotated[
    str | None,
    option(
        MATERIALS,
        "--endmembers",
        "N|FILE",
        "The number of materials to find, or a spectral library: CSV or ENVI. Default: found and counted.",
    ),
]
ClassField = Annotated[
    str | None,
    option(
        MATERIALS,
        "--class-field",
        "NAME",
        "The column of the CSV beside an ENVI library that names its materials.",
    ),
]

MethodName = Annotated[
    Method,
    option(
        EXPERT,
        "--method",
        "NAME",
        "climb (default) uses the blur; bclimb leaves the coarse factors free.",
        case_sensitive=False,
    ),
]
SelectionRule = Annotated[
    Selection,
    option(
        EXPERT,
        "--selection",
        "RULE",
        "How the paper recipe's parameters are chosen: noise (default), held-out, or the paper's sam.",
        case_sensitive=False,
    ),
]
Components = Annotated[
    int | None,
    option(EXPERT, "--components", "N", "Principal spectra to work in. Default: by the noise level."),
]
Seed = Annotated[int, option(EXPERT, "--seed", "N", "Seeds every random choice. Default: 0.", min=0)]


def parse_bounds(text: str | None) -> tuple[float, float, float, float] | None:
    if text is None:
        return None
    try:
        left, bottom, right, top = map(float, re.split(r"[\s,]+", text.strip("[]() ")))
    except ValueError:
        raise OptionError(
            f"--bounds is {text!r}. Give four numbers in quotes: 'left bottom right top'."
        ) from None
    return left, bottom, right, top


def parse_area(text: str | None) -> str | tuple[float, float, float, float] | None:
    """A box, if the text holds nothing but numbers and names no file."""
    if text is None or os.path.lexists(text):
        return text
    numbers = text.replace("\u2212", "-").strip("[]() ")  # the minus sign, as pasted from a page
    if not re.fullmatch(r"[-+\d.eE,;\s]*", numbers):
        return text
    return checked_box(re.split(r"[\s,;]+", numbers))


def parse_endmembers(text: str | None) -> int | str | None:
    """A number, if the text is one. A file with such a name is written as ./4."""
    if text is None or not re.fullmatch(r"\s*([-+]?\d*[.,]?\d*)\s*", text, re.ASCII):
        return text
    try:
        return int(text)
    except ValueError:
        raise OptionError(f"--endmembers is {text!r}. Give a whole number, or a spectral library.") from None


def parse_ranks(text: str | None) -> tuple[int, int, int, int] | None:
    if text is None:
        return None
    try:
        terms, rows, columns, spectra = map(int, text.split(","))
    except ValueError:
        raise OptionError(
            f"--ranks is {text!r}. Give four whole numbers, R,L,M,N, such as 4,75,75,4."
        ) from None
    return terms, rows, columns, spectra


def parse_creation_options(items: list[str] | None) -> dict[str, str]:
    for item in items or []:
        if not re.fullmatch(r"\w+=.+", item):
            raise OptionError(f"--co is {item!r}. Write it as NAME=VALUE, such as COMPRESS=ZSTD.")
    return dict(item.split("=", 1) for item in items or [])
