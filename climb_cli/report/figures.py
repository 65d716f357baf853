"""The page's plots. They hold no text of the user's, so they need no escaping and no special fonts.

Each is about as wide as a phone, so that its labels are never shrunk.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from climb_cli.engine.tensor import Array
from climb_cli.raster.bands import Band
from climb_cli.report import markup
from climb_cli.report.documents import Report
from climb_cli.report.markup import Html

WIDTH, HEIGHT = 3.9, 2.7  # inches
DOTS_PER_INCH = 180  # sharp on a phone's dense screen
GAP_STEPS = 4  # a step in wavelength this many times the usual one is a gap, which no line should bridge
USUAL_STEP_QUANTILE = 0.8  # above the median, since a sensor's two spectrometers have different steps
BLUR_REACH = 2  # widths at half maximum, on each side
MOST_LEGEND_BANDS = 12
ARROWS_ACROSS = 10
MOST_MARKED_SWEEPS = 30
LOG_SCALE_FALL = 20  # an objective that falls by more than this factor is drawn on a log scale


@dataclass(frozen=True)
class BandAxis:
    """Where the bands lie along a plot."""

    label: str
    positions: Array  # (bands,): wavelengths if the good bands all have one, else band numbers
    runs: list[Array]  # indices of the good bands, in order, split at bad bands and at gaps in the spectrum

    @classmethod
    def of(cls, bands: Sequence[Band]) -> "BandAxis":
        has_wavelengths = all(band.wavelength for band in bands if band.good)
        if has_wavelengths:
            label, positions = "wavelength, nm", np.array([band.wavelength for band in bands], float)
        else:
            label, positions = "band", np.arange(1.0, len(bands) + 1)
        order = np.argsort(positions, kind="stable")
        good = np.array([bands[index].good for index in order])
        steps = np.nan_to_num(np.diff(positions[order]))
        usual_step = np.quantile(steps, USUAL_STEP_QUANTILE) if steps.size else 0
        breaks = (steps > GAP_STEPS * usual_step) | (good[1:] != good[:-1])
        runs = np.split(order, np.flatnonzero(breaks) + 1)
        return cls(label, positions, [run for run in runs if bands[run[0]].good])

    def line(self, values: Any) -> tuple[Array, Array]:
        """x and y for one value per band, with NaN between the runs."""
        indices = np.concatenate([[-1], *(np.append(run, -1) for run in self.runs)])
        return np.append(self.positions, np.nan)[indices], np.append(np.array(values, float), np.nan)[indices]


def band_curve(title: str, axis: BandAxis, values: Sequence[float | None], unit: str) -> Html:
    """One score per band. A `unit` of % is drawn from 0 to 100, for values from 0 to 1."""
    figure, plot = _plot(axis.label, unit)
    x, y = axis.line(values)
    if unit == "%":
        y = 100 * y
        plot.set_ylim(0, 102)
    plot.plot(x, y, linewidth=1.2)
    return _panel(title, figure)


def material_spectrum(title: str, axis: BandAxis, mean: Array, spread: Array) -> Html:
    """Both are (bands,)."""
    figure, plot = _plot(axis.label, "stored value")
    x, y = axis.line(mean)
    _, width = axis.line(spread)
    plot.fill_between(x, y - width, y + width, alpha=0.25, linewidth=0)
    plot.plot(x, y, linewidth=1.2)
    return _panel(title, figure)


def point_spread(estimated: Report) -> Html:
    figure, plot = _plot("HSI pixels from the nominal centre", "weight")
    for name, psf in estimated["blur"].items():
        offsets = np.linspace(-BLUR_REACH, BLUR_REACH, 201) * psf["fwhm"]
        weights = 0.5 ** (2 * np.abs(offsets) / psf["fwhm"]) ** psf["shape"]
        label = f"{name} (given; sketched)" if psf["given"] else name
        plot.plot(offsets + estimated["shift"][name], weights, label=label)
    plot.legend(fontsize="small")
    return _panel("The HSI's blur", figure)


def spectral_response(srf: Report, axis: BandAxis) -> Html:
    figure, plot = _plot(axis.label, "weight")
    for number, curve in enumerate(srf["matrix"], 1):
        plot.plot(*axis.line(curve), linewidth=1.2, label=str(number))
    if len(srf["matrix"]) <= MOST_LEGEND_BANDS:
        figure.legend(loc="outside upper center", ncols=6, frameon=False, handlelength=1, columnspacing=1)
    return _panel(f"The MSI's bands, {'as given' if srf['given_by'] else 'as estimated'}", figure)


def displacement_field(field: Array, unit: str) -> Html:
    """`field` is (2, rows, columns): down the rows, then along the columns."""
    down, right = field
    size = np.hypot(down, right)
    largest = float(np.nanmax(size, initial=0)) or 1.0
    figure = Figure((WIDTH, WIDTH), layout="compressed")
    plot = figure.subplots()
    plot.set_axis_off()
    colours = plot.imshow(size, "YlGnBu", vmin=0, vmax=largest, interpolation="nearest")
    figure.colorbar(colours, location="bottom", label=unit, pad=0.03)

    spacing = max(max(size.shape) // ARROWS_ACROSS, 1)
    rows, columns = (np.arange(min(spacing, length) // 2, length, spacing) for length in size.shape)
    picked = np.ix_(rows, columns)
    # On the image's own axes, where rows run down. The longest arrow nearly reaches its neighbour.
    plot.quiver(
        columns,
        rows,
        np.ma.masked_invalid(right[picked]),
        np.ma.masked_invalid(down[picked]),
        angles="xy",
        scale_units="xy",
        scale=largest / (0.8 * spacing),
        pivot="middle",
        color="white",
        edgecolor="black",
        linewidth=0.5,
        width=0.012,
    )
    return _panel("The HSI's displacement", figure)


def convergence(objective: list[float]) -> Html:
    figure, plot = _plot("sweep", "objective, summed over tiles")
    plot.plot(objective, marker="o" if len(objective) < MOST_MARKED_SWEEPS else None)
    if max(objective) > LOG_SCALE_FALL * min(objective) > 0:
        plot.set_yscale("log")
    plot.locator_params("x", integer=True)
    return _panel("Convergence", figure)


def _plot(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, HEIGHT), layout="constrained")
    plot = figure.subplots()
    plot.set(xlabel=x_label, ylabel=y_label)
    plot.grid(True, alpha=0.25)
    return figure, plot


def _panel(title: str, figure: Figure) -> Html:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DOTS_PER_INCH)
    return markup.panel(title, markup.image(file.getvalue(), "png", title, class_="plot"))
