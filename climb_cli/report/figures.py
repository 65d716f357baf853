"""The page's pictures. They hold no text of the user's, so they need no escaping and no special fonts."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from climb_cli.engine.tensor import Array
from climb_cli.pipeline.scoring.preview import Layers, Preview
from climb_cli.report.sections import Report

WIDTH = 11.0  # inches, at 100 dots each
_IMAGES = {"hsi": "HSI", "msi": "MSI", "fused": "Result", "reference": "Reference"}
_MOST_MATERIALS = 8


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    kind: str  # png or jpeg
    data: bytes


def pictures(report: Report, preview: Preview) -> Iterator[Picture]:
    stretch = _stretch(preview.overviews)
    true, false = (
        ", ".join(_band_label(preview, band) for band in preview.shown[part])
        for part in (slice(3), slice(3, 6))
    )
    caption = f"Above, true colour ({true}); below, false colour ({false}). All share one stretch."
    yield _picture("Whole area", caption, _colour_panels(preview.overviews, stretch, []), "jpeg")
    top, left = (part.start for part in preview.crop.within(preview.area))
    points = [(row - top, column - left) for row, column in preview.points]
    caption = f"{preview.crop.shape[0]} × {preview.crop.shape[1]} pixels from row {top}, column {left}."
    yield _picture("Crop at full resolution", caption, _colour_panels(preview.crops, stretch, points), "jpeg")
    if preview.points:
        yield _picture(
            "Sample spectra",
            "At the points marked in the crop. The HSI's is that of the coarse pixel.",
            _spectra(preview),
        )
    yield _picture(
        "Band by band",
        "Higher is better in each. Detail that the MSI cannot predict is missing from the result.",
        _curves(report, preview),
    )
    if maps := _error_maps(preview.overviews):
        yield _picture(
            "Where the errors are",
            "Errors are in stored units, as the RMS over the bands.",
            _maps(maps),
            "jpeg",
        )
    if "estimated" in report:
        yield _picture(
            "Blur and spectral response",
            "How the two sensors saw the scene.",
            _sensing(report["estimated"], preview),
        )
    if "abundance" in preview.overviews:
        shares = preview.overviews["abundance"][:_MOST_MATERIALS]
        maps = [(f"Material {i}", share, 1.0, "viridis") for i, share in enumerate(shares, 1)]
        yield _picture("Materials", "Each term's share of the pixel's spectrum.", _maps(maps), "jpeg")
    if "model" in report:
        yield _picture(
            "Convergence", "The objective, summed over the tiles.", _convergence(report["model"]["objective"])
        )


def _picture(title: str, caption: str, figure: Figure, kind: str = "png") -> Picture:
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format=kind, dpi=100, pil_kwargs={"quality": 88, "subsampling": 0} if kind == "jpeg" else None
    )
    return Picture(title, caption, kind, buffer.getvalue())


def _grid(rows: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _image_grid(rows: int, columns: int, shape: Sequence[int], share: float = 1.0) -> tuple[Figure, Any]:
    figure, axes = _grid(
        rows, columns, rows * (min(max(share * WIDTH / columns * shape[0] / shape[1], 0.6), 4.2) + 0.35)
    )
    for panel in axes.flat:
        panel.set_axis_off()
    return figure, axes


def _stretch(layers: Layers) -> tuple[Array, Array]:
    values = np.nan_to_num(layers["fused"][:, np.isfinite(layers["fused"]).any(0)])
    low, high = (
        np.quantile(values, (0.01, 0.99), axis=1)[..., None, None] if values.size else np.zeros((2, 6, 1, 1))
    )
    return low, np.maximum(high - low, 1e-30)


def _colour_panels(layers: Layers, stretch: tuple[Array, Array], points: list[tuple[int, int]]) -> Figure:
    names = [name for name in _IMAGES if name in layers]
    figure, axes = _image_grid(2, len(names), layers["fused"].shape[1:])
    for column, name in enumerate(names):
        scaled = np.clip((layers[name] - stretch[0]) / stretch[1], 0, 1) ** 0.75
        for panel, bands in zip(axes[:, column], (scaled[:3], scaled[3:]), strict=True):
            panel.imshow(
                np.dstack([*np.nan_to_num(bands), np.isfinite(bands).any(0)]), interpolation="nearest"
            )
        axes[0, column].set_title(_IMAGES[name])
    for number, (row, column) in enumerate(points, 1):
        panel = axes[0, names.index("fused")]
        panel.plot(
            column,
            row,
            "o",
            markerfacecolor="none",
            markeredgecolor="yellow",
            markersize=9,
            scalex=False,
            scaley=False,
        )
        panel.annotate(
            str(number), (column, row), (6, 4), textcoords="offset points", color="yellow", weight="bold"
        )
    return figure


def _band_label(preview: Preview, index: int) -> str:
    wavelength = preview.bands[index].wavelength
    return f"{wavelength:.0f} nm" if wavelength else f"band {index + 1}"


def _plot_bands(panel: Any, preview: Preview, values: Any, **style: Any) -> None:
    """In order of wavelength, with breaks at bad bands and at gaps in the spectrum."""
    known = all(band.wavelength for band in preview.bands if band.good)
    x = np.array(
        [band.wavelength for band in preview.bands] if known else range(1, len(preview.bands) + 1), float
    )
    y = np.where([band.good for band in preview.bands], np.array(values, float), np.nan)
    order = np.argsort(x)
    steps = np.nan_to_num(np.diff(x[order]))
    gaps = np.flatnonzero(steps > 4 * np.quantile(np.r_[steps, 0], 0.8)) + 1
    panel.plot(np.insert(x[order], gaps, np.nan), np.insert(y[order], gaps, np.nan), linewidth=1.2, **style)
    panel.set_xlabel("wavelength, nm" if known else "band")
    panel.grid(True, alpha=0.25)


def _spectra(preview: Preview) -> Figure:
    figure, axes = _grid(1, len(preview.points), 2.9)
    for index, panel in enumerate(axes.flat):
        for name, colour in (("hsi", "0.65"), ("reference", "black"), ("fused", "C3")):
            if name in preview.spectra:
                _plot_bands(panel, preview, preview.spectra[name][index], color=colour, label=_IMAGES[name])
        panel.set_title(f"Point {index + 1}")
    axes[0, 0].set_ylabel("stored value")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _curves(report: Report, preview: Preview) -> Figure:
    curves = {}
    if "consistency" in report:
        curves["Share of detail that the MSI predicts"] = report["predictable_detail"]["per_band"]
        curves["Agreement with the HSI: RSNR, dB"] = report["consistency"]["hsi"]["per_band"]["rsnr"]
    if scores := (report.get("scores") or report).get("per_band"):
        curves["Against the reference: RSNR, dB"], curves["Against the reference: SSIM"] = (
            scores["rsnr"],
            scores["ssim"],
        )
    figure, axes = _grid(len(curves) // 2, 2, 1.5 * len(curves))
    for panel, (title, values) in zip(axes.flat, curves.items(), strict=True):
        _plot_bands(panel, preview, values)
        panel.set_title(title)
        if title.startswith("Share"):
            panel.set_ylim(0, 1.02)
    return figure


def _error_maps(layers: Layers) -> list[tuple[str, Array, float, str]]:
    def top(image: Array) -> float:
        return float(np.quantile(np.nan_to_num(image), 0.995)) or 1.0

    maps = []
    if "quality" in layers:
        expected, disagreeing = layers["quality"]
        maps += [
            ("Expected error", expected, top(expected), "magma"),
            ("Inputs disagree", disagreeing, 1.0, "Reds"),
        ]
    for name, title in (("residual", "Residual to the reference"), ("sam", "SAM, radians")):
        if name in layers:
            maps.append((title, layers[name][0], top(layers[name]), "magma"))
    return maps


def _maps(maps: list[tuple[str, Array, float, str]]) -> Figure:
    rows = -(-len(maps) // 4)
    figure, axes = _image_grid(rows, -(-len(maps) // rows), maps[0][1].shape, 0.78)
    for panel, (title, image, top, colours) in zip(axes.flat, maps, strict=False):
        figure.colorbar(
            panel.imshow(image, colours, vmin=0, vmax=top, interpolation="nearest"), ax=panel, shrink=0.8
        )
        panel.set_title(title)
    return figure


def _sensing(estimated: Report, preview: Preview) -> Figure:
    figure = Figure((WIDTH, 3.2), layout="constrained")
    spatial, spectral = figure.subplots(1, 2, width_ratios=(1, 2))
    for name, blur in estimated["blur"].items():
        offsets = np.linspace(-2, 2, 200) * blur["fwhm"]
        weights = 0.5 ** (2 * np.abs(offsets) / blur["fwhm"]) ** blur["shape"]
        spatial.plot(
            offsets + estimated["shift"][name], weights, label=name + " (given; sketched)" * blur["given"]
        )
    spatial.set(xlabel="HSI pixels from the nominal centre", title="HSI point spread")
    spatial.legend(fontsize="small")
    for number, curve in enumerate(estimated["response"]["matrix"], 1):
        _plot_bands(spectral, preview, curve, label=str(number))
    spectral.set(
        ylabel="weight",
        title="MSI response, " + ("given" if estimated["response"]["given_by"] else "estimated"),
    )
    if len(estimated["response"]["matrix"]) <= 16:
        spectral.legend(title="MSI band", fontsize="small", ncols=4)
    return figure


def _convergence(objective: list[float]) -> Figure:
    figure, axes = _grid(1, 1, 2.4)
    axes[0, 0].plot(objective, marker="o" if len(objective) < 30 else None)
    axes[0, 0].set(
        xlabel="sweep",
        ylabel="objective",
        yscale="log" if max(objective) > 20 * min(objective) > 0 else "linear",
    )
    axes[0, 0].xaxis.get_major_locator().set_params(integer=True)
    return figure
