"""The page's rasters: colour composites, maps on a colour scale, and yes-or-no maps.

Each is a bare image of its own. Titles and legends are HTML, so they stay legible on a phone.
"""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb
from matplotlib.image import imsave

from climb_cli.engine.tensor import TINY, Array
from climb_cli.report import markup
from climb_cli.report.markup import Html, tag

MOST_LOSSLESS_PIXELS = 200 * 200  # a larger picture is not magnified enough for JPEG's flaws to show
JPEG = {"quality": 88, "subsampling": 0}  # full colour resolution, since colours are what is compared
STRETCH_QUANTILES = (0.01, 0.99)
GAMMA = 0.75  # lifts vegetation and water out of the dark
SCALE_QUANTILE = 0.995  # the top of a colour scale, so that a few wild pixels do not darken the map
RATIO_RANGE = (-0.4, 1.0)  # fixed, so that an NDVI under zero is red on every page
LEGEND_STOPS = 9
YES, NO, NODATA = "#c62828", "#cfd8dc", "#ffffff"


@dataclass(frozen=True)
class Stretch:
    """What turns stored values into shades. Both are (channels, 1, 1)."""

    black: Array
    span: Array

    @classmethod
    def of(cls, layer: Array) -> "Stretch":
        """From a (channels, rows, columns) layer, NaN where there is no data."""
        values = np.nan_to_num(layer[:, np.isfinite(layer).any(0)])
        if not values.size:
            values = np.zeros((len(layer), 1))
        black, white = np.quantile(values, STRETCH_QUANTILES, axis=1)[..., None, None]
        return cls(black, np.maximum(white - black, TINY))

    def shades(self, layer: Array) -> Array:
        """From 0 to 1."""
        shades: Array = np.clip((layer - self.black) / self.span, 0, 1) ** GAMMA
        return shades


@dataclass(frozen=True)
class Scale:
    """A colour scale from zero to `top`."""

    top: float
    unit: str
    colours: str  # a Matplotlib colour map

    @classmethod
    def over(cls, images: list[Array], unit: str, colours: str) -> "Scale":
        """One that serves all these maps."""
        known = [image[np.isfinite(image)] for image in images]
        tops = [float(np.quantile(values, SCALE_QUANTILE)) for values in known if values.size]
        return cls(max(tops, default=0) or 1.0, unit, colours)


def composite(shades: Array, description: str, **attributes: object) -> Html:
    """`shades` is (red, green and blue, rows, columns)."""
    colours = np.nan_to_num(shades).transpose(1, 2, 0)
    valid = np.asarray(np.isfinite(shades).any(0))
    return _raster(colours, valid, _file_kind(valid), description, **attributes)


def ratio_shades(first: Array, second: Array) -> Array:
    """(red, green and blue, rows, columns): the normalised difference of two bands, such as the NDVI."""
    index = (first - second) / np.maximum(np.abs(first) + np.abs(second), TINY)
    shares = np.interp(np.nan_to_num(index), RATIO_RANGE, (0, 1))
    return np.where(np.isfinite(index), colormaps["RdYlGn"](shares)[..., :3].transpose(2, 0, 1), np.nan)


def scaled_map(title: str, image: Array, scale: Scale) -> Html:
    """A (rows, columns) map, with its colour bar."""
    colour_map = colormaps[scale.colours]
    colours = colour_map(np.clip(np.nan_to_num(image) / scale.top, 0, 1))[..., :3]
    stops = ",".join(to_hex(colour_map(share)) for share in np.linspace(0, 1, LEGEND_STOPS).tolist())
    top = np.format_float_positional(scale.top, precision=3, fractional=False, trim="-")
    legend = tag(
        "div",
        tag("span", "0"),
        tag("span", class_="bar", style=f"background:linear-gradient(90deg,{stops})"),
        tag("span", f"{top} {scale.unit}".strip()),
        class_="legend",
    )
    return markup.panel(title, _raster(colours, np.isfinite(image), _file_kind(image), title), legend)


def yes_or_no_map(title: str, flags: Array, yes: str, no: str) -> Html:
    """A (rows, columns) map of ones and zeros, in two colours, with what each means."""
    colours = np.where((flags >= 0.5)[..., None], to_rgb(YES), to_rgb(NO))
    keys = (
        tag("span", tag("span", class_="swatch", style=f"background:{colour}"), meaning)
        for colour, meaning in ((YES, yes), (NO, no))
    )
    picture = _raster(colours, np.isfinite(flags), "png", title)
    return markup.panel(title, picture, tag("div", *keys, class_="legend"))


def _file_kind(image: Array) -> str:
    return "png" if image.size <= MOST_LOSSLESS_PIXELS else "jpeg"


def _raster(colours: Array, valid: Array, kind: str, description: str, **attributes: object) -> Html:
    """`colours` is (rows, columns, 3), from 0 to 1."""
    shown = np.rint(255 * np.where(valid[..., None], colours, to_rgb(NODATA))).astype(np.uint8)
    file = io.BytesIO()
    imsave(file, np.ascontiguousarray(shown), format=kind, pil_kwargs=dict(JPEG) if kind == "jpeg" else None)
    rows, columns = valid.shape
    shape = f"--aspect:{columns / rows:.5f}"
    return markup.image(file.getvalue(), kind, description, class_="raster", style=shape, **attributes)
