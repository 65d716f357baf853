"""Reports as short plain text."""

import math
import statistics
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from climb_cli.report.verdict import advice, verdict_sentences
from climb_cli.text.sizes import as_bytes

Report = dict[str, Any]

SCORES = {  # and their formats
    "rsnr": ".2f",
    "psnr": ".2f",
    "ssim": ".4f",
    "cc": ".4f",
    "ergas": ".4f",
    "ergas_paper": ".4f",
    "rmse": ".4g",
    "sam": ".4f",
}
NOTABLE_DISAGREEMENT = 0.01  # share of the area from which the short summary speaks of it
DISPLACEMENT_UNIT = "HSI pixels"  # of the report's figures and of the preview's layer
NOTABLE_DISPLACEMENT = 0.05  # RMS; less is within the estimate's own error
_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")  # Unicode's bidi controls
_CONTROL_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")  # controls, surrogates, and line and paragraph breaks


class _Column(NamedTuple):
    values: list[float | None]  # one per band
    form: str


def printable(text: object) -> str:
    """One line that cannot steer a terminal: control characters are shown as escapes."""
    return "".join(ascii(c)[1:-1] if _is_control(c) else c for c in str(text))


def table(rows: Sequence[Sequence[object]], indent: str = "  ") -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells)
    return "\n".join((indent + line).rstrip() for line in lines)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def raster_line(raster: Report) -> str:
    size = f"{raster['rows']} x {raster['columns']} pixels, {raster['bands']} bands, {raster['dtype']}"
    return f"{printable(raster['path'])}: {size}"


def fusion_text(report: Report, detailed: bool = False) -> str:
    """The verdict and what to do about it, then the files. `detailed` adds all that was estimated."""
    verdict = report.get("verdict")
    lines = [*_verdict_lines(report), f"{raster_line(report['output'])}, in {report['seconds']:.1f} s"]

    rows = trust_rows(report) if detailed or not verdict else _notable_rows(report)
    if detailed:
        rows += sensing_rows(report) + model_rows(report["model"])
    if rows:
        lines.append(table(rows))
    if report["scores"]:
        lines += ["Against the reference", table(score_rows(report["scores"]))]
    others = [path for path in report["files"] if path != report["output"]["path"]]
    return "\n".join([*lines, "Also written: " + ", ".join(map(printable, others))])


def plan_text(report: Report) -> str:
    output, tiles, disk, workers = report["output"], report["tiles"], report["disk"], report["workers"]
    grid = "not georeferenced"
    if output["transform"]:
        x_per_column, x_per_row, left, y_per_column, y_per_row, top = output["transform"]
        width, height = math.hypot(x_per_column, y_per_column), math.hypot(x_per_row, y_per_row)
        grid = (
            f"{output['crs'] or 'no CRS'}, corner {left:.10g} {top:.10g}, pixels {width:.6g} x {height:.6g}"
        )
    rows = [
        ["grid", grid],
        ["ratio", f"{report['ratio']['rows']:.4g} x {report['ratio']['columns']:.4g}"],
        ["size", f"{as_bytes(output['bytes'])} as {output['driver']}, before compression"],
        ["disk", f"at most {as_bytes(disk['needed'])} needed, {as_bytes(disk['free'])} free"],
        ["tiles", f"{tiles['count']} ({tiles['rows']} x {tiles['columns']}) of up to {tiles['side']} pixels"],
        ["workers", f"{workers} threads" if isinstance(workers, int) else workers],
    ]
    note = "Dry run: nothing was written. Registration may move the edges a little."
    return f"{raster_line(output)}\n{table(rows)}\n{note}"


def evaluation_text(report: Report, per_band: bool) -> str:
    parts = _verdict_lines(report)
    if "rsnr" in report:
        parts += [
            f"Against the reference, on {report['pixels']:,} pixels at ratio {report['ratio']:g}",
            table(score_rows(report)),
        ]
    if "consistency" in report:
        parts += ["Against the inputs", table(trust_rows(report) + sensing_rows(report))]
    if no_reference := report.get("no_reference"):
        parts += ["Without a reference", table(no_reference_rows(no_reference))]
    if per_band:
        parts += ["Per band", table(band_rows(report))]
        if "consistency" in report:
            parts += ["Per MSI band", table(msi_band_rows(report))]
    return "\n".join(parts)


def reference_scores(report: Report) -> Report | None:
    """The report of fuse has them in a section, and that of evaluate at its top level."""
    return report if "rsnr" in report else report.get("scores")


def score_rows(scores: Report) -> list[list[str]]:
    labels = {"ergas_paper": "ERGAS (paper)"}
    return [
        [labels.get(key, key.upper()), format(scores[key], form), scores["units"][key].replace("×", "x")]
        for key, form in SCORES.items()
    ]


def no_reference_rows(scores: Report) -> list[list[str]]:
    return [
        ["D lambda", f"{scores['d_lambda']:.4f}", "spectral distortion; 0 is perfect"],
        ["D s", f"{scores['d_s']:.4f}", "spatial distortion; 0 is perfect"],
        ["HQNR", f"{scores['hqnr']:.4f}", "the two together; 1 is perfect"],
    ]


def trust_rows(report: Report) -> list[list[str]]:
    """How the result holds up against its inputs."""
    hsi, msi = (_cell(report["consistency"][name]["rsnr"], ".1f") for name in ("hsi", "msi"))
    return [
        ["agreement", f"RSNR {hsi} dB with the HSI, {msi} dB with the MSI"],
        _disagreement_row(report),
        ["detail", _predictable_detail(report)],
        *_validation_rows(report),
    ]


def sensing_rows(report: Report) -> list[list[str]]:
    """What was estimated of the two sensors, and what was corrected."""
    estimated = report["estimated"]
    psf, shift, noise = estimated["blur"], estimated["shift"], estimated["noise"]
    if psf["rows"]["given"] and psf["columns"]["given"]:
        rows = [["blur", "given"]]
    else:
        rows = [
            ["blur", f"FWHM {psf['rows']['fwhm']:.2f} x {psf['columns']['fwhm']:.2f} HSI pixels"],
            ["shift", f"{shift['rows']:+z.2f} rows, {shift['columns']:+z.2f} columns of the HSI"],
        ]
    displacement = estimated.get("displacement") or {"rms": estimated["drift"]}
    if displacement["rms"] >= NOTABLE_DISPLACEMENT:
        largest = f", at most {displacement['largest']:.2f}" if "largest" in displacement else ""
        rows.append(["displacement", f"a further {displacement['rms']:.2f} {DISPLACEMENT_UNIT} RMS{largest}"])
    rows.append(
        ["noise", f"SNR {noise['hsi']['snr']:.0f} dB in the HSI, {noise['msi']['snr']:.0f} dB in the MSI"]
    )
    if junk := estimated.get("junk_bands"):
        rows.append(["junk bands", f"{_number_ranges(junk)}: little but noise"])
    return rows + _correction_rows(report)


def model_rows(model: Report) -> list[list[str]]:
    ranks, sweeps = model["ranks"], counted(model["sweeps"], "sweep")
    largest = f"L = {ranks['L']}, M = {ranks['M']} and N = {ranks['N']}"
    return [
        ["model", f"{model['method'].upper()}, {model['recipe']} recipe, {sweeps}"],
        ["ranks", f"{counted(ranks['R'], 'term')}, of up to {largest}"],
    ]


def band_rows(report: Report) -> list[list[str]]:
    columns = {"nm": _Column(report["bands"]["wavelength"], ".1f")}
    if scores := reference_scores(report):
        for key, values in scores["per_band"].items():
            title = f"{key.upper()} dB" if key in ("rsnr", "psnr") else key.upper()
            columns[title] = _Column(values, SCORES[key])
    if "consistency" in report:
        columns["RSNR dB to HSI"] = _Column(report["consistency"]["hsi"]["per_band"]["rsnr"], ".2f")
        columns["predictable"] = _Column(report["predictable_detail"]["per_band"], ".1%")
    return _numbered(columns, report["bands"]["name"])


def msi_band_rows(report: Report) -> list[list[str]]:
    srf = report["estimated"]["response"]
    columns = {
        "RSNR dB to MSI": _Column(report["consistency"]["msi"]["per_band"]["rsnr"], ".2f"),
        "gain": _Column(srf["gain"], ".4g"),
        "offset": _Column(srf["offset"], ".4g"),
    }
    return _numbered(columns, srf["msi_bands"])


def _verdict_lines(report: Report) -> list[str]:
    lines = verdict_sentences(report["verdict"]) if report.get("verdict") else []
    if steps := advice(report):
        lines += ["What to do:", *(f"  - {step}" for step in steps)]
    return [*map(printable, lines)]


def _numbered(columns: dict[str, _Column], names: list[str | None]) -> list[list[str]]:
    rows = [["band", *columns, "name"]]
    for band, name in enumerate(names):
        cells = (_cell(column.values[band], column.form) for column in columns.values())
        rows.append([str(band + 1), *cells, name or ""])
    return rows


def _notable_rows(report: Report) -> list[list[str]]:
    """What a verdict leaves unsaid, and should not."""
    differs = report["consistency"]["disagreement"] >= NOTABLE_DISAGREEMENT
    return [
        *([_disagreement_row(report)] if differs else []),
        *_correction_rows(report),
        *_validation_rows(report),
    ]


def _correction_rows(report: Report) -> list[list[str]]:
    return [
        ["corrected", correction["summary"]] for correction in report["estimated"].get("corrections") or []
    ]


def _disagreement_row(report: Report) -> list[str]:
    return ["disagreement", f"the inputs differ over {report['consistency']['disagreement']:.1%} of the area"]


def _validation_rows(report: Report) -> list[list[str]]:
    if not (validation := report.get("validation")):
        return []
    fused, cubic = (
        f"RSNR {validation[key]['rsnr']:.1f} dB, SAM {validation[key]['sam']:.3f} rad"
        for key in ("fused", "cubic")
    )
    return [
        ["one scale down", f"{fused}; cubic resampling {cubic}"],
        ["", "this measures a coarser scale, not the result, and can be far too optimistic"],
    ]


def _predictable_detail(report: Report) -> str:
    shares = dict(enumerate(report["predictable_detail"]["per_band"]))
    known = {band: share for band, share in shares.items() if share is not None}
    worst = min(known, key=known.__getitem__)
    wavelength = report["bands"]["wavelength"][worst]
    place = f"{wavelength:.0f} nm" if wavelength else f"band {worst + 1}"
    median = statistics.median(known.values())
    return f"the MSI predicts {median:.0%} in the median band, and {known[worst]:.0%} in the worst ({place})"


def _number_ranges(numbers: list[int]) -> str:
    """Such as "1-3, 7"."""
    firsts = [number for number in sorted(numbers) if number - 1 not in numbers]
    lasts = [number for number in sorted(numbers) if number + 1 not in numbers]
    return ", ".join(
        f"{first}-{last}" if last > first else str(first) for first, last in zip(firsts, lasts, strict=True)
    )


def _is_control(character: str) -> bool:
    return character in _REORDERING or unicodedata.category(character) in _CONTROL_CATEGORIES


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)
