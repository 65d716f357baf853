"""Reports as short plain text."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any

Report = dict[str, Any]

SCORES = {
    "rsnr": ".2f",
    "psnr": ".2f",
    "ssim": ".4f",
    "cc": ".4f",
    "ergas": ".4f",
    "ergas_paper": ".4f",
    "rmse": ".4g",
    "sam": ".4f",
}
_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: object) -> str:
    """One line that cannot steer a terminal: control characters are shown as escapes."""
    return "".join(
        ascii(c)[1:-1] if c in _REORDERING or unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c
        for c in str(text)
    )


def table(rows: Sequence[Sequence[object]], indent: str = "  ") -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
    return "\n".join(
        (indent + "  ".join(c.ljust(w) for c, w in zip(row, widths, strict=True))).rstrip() for row in cells
    )


def raster_line(raster: Report) -> str:
    size = f"{raster['rows']} x {raster['columns']} pixels, {raster['bands']} bands, {raster['dtype']}"
    return f"{printable(raster['path'])}: {size}"


def fusion_text(report: Report, detailed: bool = False) -> str:
    parts = [raster_line(report["output"]) + f", in {report['seconds']:.1f} s", table(fact_rows(report))]
    if report["scores"]:
        parts += ["Against the reference", table(score_rows(report["scores"]))]
    others = [path for path in report["files"] if path != report["output"]["path"]]
    return "\n".join([*parts, "Also written: " + ", ".join(map(printable, others))])


def plan_text(report: Report) -> str:
    output, tiles, disk, workers = report["output"], report["tiles"], report["disk"], report["workers"]
    grid = "not georeferenced"
    if output["transform"]:
        a, b, c, d, e, f = output["transform"]
        pixel = f"{math.hypot(a, d):.6g} x {math.hypot(b, e):.6g}"
        grid = f"{output['crs'] or 'no CRS'}, corner {c:.10g} {f:.10g}, pixels {pixel}"
    rows = [
        ["grid", grid],
        ["ratio", f"{report['ratio']['rows']:.4g} x {report['ratio']['columns']:.4g}"],
        ["size", f"{_size(output['bytes'])} as {output['driver']}, before compression"],
        ["disk", f"at most {_size(disk['needed'])} needed, {_size(disk['free'])} free"],
        ["tiles", f"{tiles['count']} ({tiles['rows']} x {tiles['columns']}) of up to {tiles['side']} pixels"],
        ["workers", f"{workers} threads" if isinstance(workers, int) else workers],
    ]
    note = "Dry run: nothing was written. Registration may move the edges a little."
    return f"{raster_line(output)}\n{table(rows)}\n{note}"


def evaluation_text(report: Report, per_band: bool) -> str:
    parts = []
    if "rsnr" in report:
        parts += [
            f"Against the reference, on {report['pixels']:,} pixels at ratio {report['ratio']:g}",
            table(score_rows(report)),
        ]
    if "consistency" in report:
        parts += ["Against the inputs", table(fact_rows(report))]
    if per_band:
        parts += ["Per band", table(band_rows(report))]
        if "consistency" in report:
            parts += ["Per MSI band", table(msi_band_rows(report))]
    return "\n".join(parts)


def score_rows(scores: Report) -> list[list[str]]:
    labels = {"ergas_paper": "ERGAS (paper)"}
    return [
        [labels.get(key, key.upper()), format(scores[key], form), scores["units"][key].replace("×", "x")]
        for key, form in SCORES.items()
    ]


def fact_rows(report: Report) -> list[list[str]]:
    """What was estimated, and how far to trust the result."""
    estimated, consistency, rows = report["estimated"], report["consistency"], []
    if model := report.get("model"):
        ranks = ",".join(map(str, model["ranks"].values()))
        sweeps = f"{model['sweeps']} sweep{'s' * (model['sweeps'] != 1)}"
        rows.append(
            ["model", f"{model['method'].upper()}, {model['recipe']} recipe, ranks up to {ranks}, {sweeps}"]
        )
    blur, shift, noise = estimated["blur"], estimated["shift"], estimated["noise"]
    geometry = (
        f"FWHM {blur['rows']['fwhm']:.2f} x {blur['columns']['fwhm']:.2f}, "
        f"shift {shift['rows']:+.2f} {shift['columns']:+.2f} HSI pixels"
    )
    if estimated["drift"] >= 0.05:
        geometry += f", drifting by {estimated['drift']:.2f} over the scene"
    rows += [
        ["blur", "given" if blur["rows"]["given"] and blur["columns"]["given"] else geometry],
        ["noise", f"SNR {noise['hsi']['snr']:.0f} dB in the HSI, {noise['msi']['snr']:.0f} dB in the MSI"],
        [
            "agreement",
            f"RSNR {_cell(consistency['hsi']['rsnr'], '.1f')} dB with the HSI, "
            f"{_cell(consistency['msi']['rsnr'], '.1f')} dB with the MSI",
        ],
        ["disagreement", f"the inputs differ over {consistency['disagreement']:.1%} of the area"],
        ["detail", _detail(report)],
    ]
    if validation := report.get("validation"):
        fused, cubic = (
            f"RSNR {validation[key]['rsnr']:.1f} dB, SAM {validation[key]['sam']:.3f} rad"
            for key in ("fused", "cubic")
        )
        rows.append(["one scale down", f"{fused}; cubic resampling {cubic}"])
    return rows


def band_rows(report: Report) -> list[list[str]]:
    columns = {"nm": (report["bands"]["wavelength"], ".1f")}
    scores = report.get("scores") or report
    for key, values in scores.get("per_band", {}).items():
        columns[key.upper() + " dB" * key.endswith("snr")] = (values, SCORES[key])
    if "consistency" in report:
        columns["RSNR dB to HSI"] = (report["consistency"]["hsi"]["per_band"]["rsnr"], ".2f")
        columns["predictable"] = (report["predictable_detail"]["per_band"], ".1%")
    return _numbered(columns, report["bands"]["name"])


def msi_band_rows(report: Report) -> list[list[str]]:
    response = report["estimated"]["response"]
    columns = {
        "RSNR dB to MSI": (report["consistency"]["msi"]["per_band"]["rsnr"], ".2f"),
        "gain": (response["gain"], ".4g"),
        "offset": (response["offset"], ".4g"),
    }
    return _numbered(columns, response["msi_bands"])


def _numbered(columns: dict[str, tuple[list[float | None], str]], names: list[str | None]) -> list[list[str]]:
    rows = [
        [str(i + 1), *(_cell(values[i], form) for values, form in columns.values()), name or ""]
        for i, name in enumerate(names)
    ]
    return [["band", *columns, "name"], *rows]


def _detail(report: Report) -> str:
    detail = report["predictable_detail"]
    share, band = min((share, band) for band, share in enumerate(detail["per_band"]) if share is not None)
    wavelength = report["bands"]["wavelength"][band]
    place = f"at {wavelength:.0f} nm" if wavelength else f"in band {band + 1}"
    return f"the MSI predicts {detail['overall']:.0%}; least {place}, {share:.0%}"


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _size(count: int) -> str:
    return f"{count / 1e9:.2f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
