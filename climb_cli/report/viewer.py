"""The page's viewer: swipe between an input and the result, and click for a pixel's spectrum.

This makes its markup and its data. assets/viewer.js makes it move, and unpacks the spectra: they are
projected on their principal axes, and the coefficients are rounded to one step and deflated.
"""

import base64
import json
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from climb_cli.engine.tensor import Array, pixels, principal_axes
from climb_cli.pipeline.scoring.preview import CHANNELS, SWIR_START, Preview, SpectraGrid, View, is_ndvi
from climb_cli.report import markup
from climb_cli.report.figures import BandAxis
from climb_cli.report.maps import RATIO_RANGE, Stretch, composite, ratio_shades
from climb_cli.report.markup import Html, tag

PRECISION = 1e-3  # of the RMS value, aimed at: thinner than the plotted line, and under a sensor's noise
MOST_AXES = 40  # more than a fused cube has; beyond these, a measured cube has only noise
MOST_STEPS = 2**15 - 1  # coefficients are 16-bit


@dataclass(frozen=True)
class PackedSpectra:
    """Each array is little-endian, deflated and in base64."""

    axes: str  # float32 (axes, bands), times the step
    coefficients: str  # int16 (axes, pixels), as all the low bytes and then all the high ones
    missing: str  # one bit for each of (bands, pixels), the first in a byte's highest
    error: float  # the RMS of what packing changed, over that of the spectra


def pack_spectra(cube: Array) -> PackedSpectra:
    """`cube` is (bands, rows, columns), NaN where missing."""
    missing = ~np.isfinite(pixels(cube))
    spectra = _without_gaps(pixels(cube).astype(float), missing)
    rms = float(np.sqrt(np.mean(spectra[~missing] ** 2))) if not missing.all() else 0.0
    _, axes = principal_axes(spectra @ spectra.T)
    axes = axes[:, :MOST_AXES]
    coefficients = axes.T @ spectra

    # Rounding adds a variance of step² / 12 to each coefficient, which spreads over all the bands.
    step = PRECISION * rms * np.sqrt(12 * len(axes) / len(coefficients))
    step = max(step, np.abs(coefficients).max() / MOST_STEPS) or 1.0
    steps = np.rint(coefficients / step)
    used = steps.any(1)
    axes, steps = axes[:, used] * step, steps[used]

    change = (axes @ steps - spectra)[~missing]
    byte_planes = np.ascontiguousarray(steps, "<i2").reshape(-1).view(np.uint8).reshape(-1, 2).T
    return PackedSpectra(
        axes=_deflated(axes.T.astype("<f4")),
        coefficients=_deflated(byte_planes),
        missing=_deflated(np.packbits(missing)),
        error=float(np.sqrt(np.mean(change**2))) / rms if rms else 0.0,
    )


def _without_gaps(spectra: Array, missing: Array) -> Array:
    """Gaps take their band's mean, and empty pixels zero, which costs the fewest axes and bytes."""
    present = np.where(missing, 0, spectra)
    means = present.sum(1) / np.maximum((~missing).sum(1), 1)
    return np.where(missing & ~missing.all(0), means[:, None], present)


def _deflated(array: Array) -> str:
    return base64.b64encode(zlib.compress(array.tobytes())).decode()


NAMES = {"hsi": "HSI", "msi": "MSI", "reference": "Reference", "fused": "Result"}
VIEW_NAMES = {"whole": "Whole area", "crop": "Close-up"}


def viewer(preview: Preview, axis: BandAxis) -> Html:
    views = preview.views
    others = [name for name in NAMES if name != "fused" and name in preview.whole.layers]
    controls = tag(
        "form",
        _choice("view", "Area", {name: VIEW_NAMES[name] for name in views}),
        _choice("left", "Compare with", {name: NAMES[name] for name in others}),
        _choice(
            "colour", "Colours", {key: _capitalised(name) for key, name in _colour_names(preview).items()}
        ),
        class_="controls",
    )
    slider = tag("input", type="range", id="swipe", min=0, max=100, value=50, aria_label="Swipe")
    spectrum = tag(
        "div",
        tag("p", "Spectra need a browser with JavaScript.", id="pixel", aria_live="polite"),
        tag("svg", id="spectrum", role="img", aria_label="The chosen pixel's spectrum"),
        tag("div", id="series", class_="legend"),
    )
    data: dict[str, Any] = {
        "names": NAMES,
        "axis": {
            "label": axis.label,
            "positions": np.nan_to_num(axis.positions).tolist(),
            "runs": [run.tolist() for run in axis.runs],
        },
        "views": {name: _view_data(view, preview) for name, view in views.items()},
    }
    error = max(
        (series["error"] for view in data["views"].values() for series in view["series"].values()), default=0
    )
    return markup.join(
        [
            controls,
            tag("div", tag("div", _stage(preview, others), slider), spectrum, class_="viewer"),
            markup.note(_explanation(preview, error)),
            tag("script", _script_text(data), type="application/json", id="spectra"),
        ]
    )


def _colour_names(preview: Preview) -> dict[str, str]:
    """By their keys in CHANNELS, the pictures that the cube's bands allow."""
    wavelengths = {
        key: [preview.bands[band].wavelength for band in preview.shown[part]]
        for key, part in CHANNELS.items()
    }
    first, second = (
        ("true colour", "false colour") if preview.true_colour else ("false colour", "other false colour")
    )
    names = {"true": first, "false": second}
    if not all(wavelengths["swir"]):
        names["swir"] = "last bands"
    elif max(filter(None, wavelengths["swir"])) > SWIR_START:
        names["swir"] = "SWIR"
    if len(set(preview.shown[CHANNELS["ratio"]])) == 2:
        names["ratio"] = "NDVI" if is_ndvi(wavelengths["ratio"]) else "band ratio"
    return names


def _capitalised(name: str) -> str:
    return name[0].upper() + name[1:]


def _choice(name: str, title: str, options: dict[str, str]) -> Html:
    """Radio buttons, with the first one chosen. A single option is no choice, and is not shown."""
    buttons = (
        tag(
            "label",
            tag("input", type="radio", name=name, value=value, checked=index == 0),
            tag("span", label),
        )
        for index, (value, label) in enumerate(options.items())
    )
    return tag("div", *buttons, role="radiogroup", aria_label=title, hidden=len(options) < 2)


def _stage(preview: Preview, others: list[str]) -> Html:
    """Every picture, one over another. Without the script, the first pair shows, divided in the middle."""
    stretch = Stretch.of(preview.whole.layers["fused"])
    ratio_bands = [preview.bands[band] for band in preview.shown[CHANNELS["ratio"]]]
    gain, offset = np.array([(band.scale, band.offset) for band in ratio_bands]).T[..., None, None]
    pictures = []
    for view_name, view in preview.views.items():
        for layer in ("fused", *others):
            shades = stretch.shades(view.layers[layer])
            for colour, name in _colour_names(preview).items():
                key = "true" if layer == "msi" and colour not in preview.in_msi else colour
                picture = shades[CHANNELS[key]]
                if key == "ratio":
                    picture = ratio_shades(*(gain * view.layers[layer][CHANNELS[key]] + offset))
                is_first = (view_name, colour) == ("whole", "true") and layer in ("fused", others[0])
                description = f"{NAMES[layer]}, {VIEW_NAMES[view_name].lower()}, {name}"
                where = {"data_view": view_name, "data_layer": layer, "data_colour": colour}
                pictures.append(composite(picture, description, hidden=not is_first, **where))
    rows, columns = preview.whole.shape
    return tag(
        "div",
        *pictures,
        tag("span", NAMES[others[0]], id="left-name", class_="name"),
        tag("span", NAMES["fused"], id="right-name", class_="name"),
        tag("span", id="marker", hidden=True),
        tag("span", id="divider"),
        id="stage",
        tabindex=0,
        style=f"--aspect:{columns / rows:.5f}",
    )


def _view_data(view: View, preview: Preview) -> dict[str, Any]:
    """Rows and columns are counted from the corner of the whole area."""
    place = view.window.within(preview.whole.window)
    rows, columns = view.spectrum_places(preview.whole.window)
    return {
        "top": place.rows.start,
        "left": place.columns.start,
        "height": view.shape[0] * view.stride,
        "width": view.shape[1] * view.stride,
        "rows": rows.tolist(),
        "columns": columns.tolist(),
        "series": {name: _series_data(grid) for name, grid in view.spectra.items()},
    }


def _series_data(grid: SpectraGrid) -> dict[str, Any]:
    _, height, width = grid.cube.shape
    return {
        **asdict(pack_spectra(grid.cube)),
        "height": height,
        "width": width,
        "rows": grid.rows.tolist(),
        "columns": grid.columns.tolist(),
    }


def _script_text(data: dict[str, Any]) -> Html:
    """JSON that cannot end its script block, whatever it holds."""
    return Html(json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"))


def _explanation(preview: Preview, packing_error: float) -> str:
    names = _colour_names(preview)
    sentences = ["Drag the line to swipe. Click a pixel for its spectrum, or move with the arrow keys."]
    for key, name in names.items():
        labels = [_band_label(preview, band) for band in preview.shown[CHANNELS[key]]]
        shown = ", ".join(labels)
        if key == "ratio":
            shown = (
                f"the normalised difference of {' and '.join(labels)}, "
                f"from {RATIO_RANGE[0]:g} in red, through yellow, to {RATIO_RANGE[1]:g} in green"
            )
        sentences.append(f"{_capitalised(name)}: {shown}.")
    sentences.append("All images share one stretch.")
    if "msi" in preview.whole.layers and set(names) - set(preview.in_msi):
        sentences.append("Where the MSI lacks the bands for a picture, it keeps its first colours.")
    if preview.whole.spectrum_stride > 1:
        sentences.append(
            f"The whole area has spectra every {preview.whole.spectrum_stride} pixels, "
            "and the close-up at every pixel."
        )
    sentences.append(f"To keep this file small, spectra are rounded by up to {packing_error:.1%} RMS.")
    return " ".join(sentences)


def _band_label(preview: Preview, index: int) -> str:
    wavelength = preview.bands[index].wavelength
    return f"{wavelength:.0f} nm" if wavelength else f"band {index + 1}"
