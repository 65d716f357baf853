"""A report's verdict in plain sentences, and what to do about a poor one."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Spans = Sequence[Sequence[float]]  # [from, to], in nanometres or band numbers

LEAST_GAIN = 1.0  # dB over resampling, under which a fusion was not worth making
MUCH_DISAGREEMENT = 0.1  # share of the area; less is usual between two days
MOST_SPANS = 3  # more would not read as a sentence

_REMEDIES = {
    "poor-match": "Check that both files show the same place, with little cloud, and are placed rightly.",
    "sensor-mismatch": "Check --sensor and the order of the MSI's bands, or leave --sensor out.",
}
_LAST_RESORT = (
    "Find the largest errors with --quality-map. An MSI with more bands or less noise, "
    "or one nearer to the HSI in date or in pixel size, would do better."
)
_COVERED_OTHERWISE = {"disagreement", "no-gain"}  # their advice follows from the figures


def verdict_sentences(verdict: Mapping[str, Any]) -> list[str]:
    """How good the result is, and in which part of the spectrum."""
    low, high, gain = verdict["rsnr_low"], verdict["rsnr_high"], verdict["gain_over_resampling"]
    errors = f"errors of {_error_percent(high)} to {_error_percent(low)}% of the signal"
    if gain >= LEAST_GAIN:
        comparison = f"about {gain:.0f} dB better than resampling the HSI"
    else:
        comparison = f"{'hardly' if gain > 0 else 'no'} better than resampling the HSI"
    sentences = [
        f"{verdict['grade'].capitalize()} result: expect an RSNR of {low:.0f} to {high:.0f} dB ({errors}), "
        f"{comparison}."
    ]
    well, poorly = (
        _places(verdict[key], verdict["range_unit"]) for key in ("well_supported", "poorly_supported")
    )
    if well and poorly:
        sentences.append(f"The MSI supports the fine detail well {well}, and poorly {poorly}.")
    elif well or poorly:
        sentences.append(f"The MSI supports the fine detail {'well' if well else 'poorly'} {well or poorly}.")
    return sentences


def advice(report: Mapping[str, Any]) -> list[str]:
    """What to do, with the likeliest cause first. Empty unless the verdict is poor."""
    verdict = report.get("verdict")
    if not verdict or verdict["grade"] != "poor":
        return []
    doubts = list(dict.fromkeys(warning["code"] for warning in report["warnings"] if warning["doubt"]))
    steps = [
        _REMEDIES.get(code, f"Act on the warning '{code}'.")
        for code in doubts
        if code not in _COVERED_OTHERWISE
    ]
    disagreement = report["consistency"]["disagreement"]
    if "disagreement" in doubts or disagreement > MUCH_DISAGREEMENT:
        steps.append(
            f"The images differ over {disagreement:.0%} of the area. "
            "Take a clear MSI from nearer the HSI's date, "
            "or leave those places out with --mask or --bounds. --quality-map shows them."
        )
    if wanting := [span for span in verdict["poorly_supported"] if not _is_mostly_junk(span, report)]:
        steps.append(_band_advice(verdict, wanting))
    if "no-gain" in doubts or verdict["gain_over_resampling"] < LEAST_GAIN:
        steps.append(
            "This MSI adds little. Try a sharper or less noisy one with more bands; "
            "failing that, resampling the HSI serves as well."
        )
    return steps or [_LAST_RESORT]


def _is_mostly_junk(span: Sequence[float], report: Mapping[str, Any]) -> bool:
    """Where the HSI holds only noise, no MSI band would help."""
    by_wavelength = report["verdict"]["range_unit"] == "nm"
    places = {
        number: wavelength if by_wavelength else number
        for number, wavelength in enumerate(report["bands"]["wavelength"], 1)
    }
    inside = {number for number, place in places.items() if place and span[0] <= place <= span[1]}
    return len(inside & set(report["estimated"]["junk_bands"])) > len(inside) / 2


def _band_advice(verdict: Mapping[str, Any], wanting: Spans) -> str:
    unit, well = verdict["range_unit"], verdict["well_supported"]
    step = f"Add MSI bands that see the ground as the HSI does {_places(wanting, unit)}"
    if not well:
        return f"{step}."
    suffix = "nm" if unit == "nm" else ""
    option = ",".join(f"{math.floor(start)}-{math.ceil(end)}{suffix}" for start, end in _widest(well))
    return f"{step}, or keep to what is well supported with --hsi-bands {option}."


def _error_percent(rsnr: float) -> str:
    """The RMS error as a percentage of the RMS signal."""
    percent = 100 * 10 ** (-rsnr / 20)
    return f"{percent:.0f}" if percent >= 10 else f"{percent:.2g}"


def _places(spans: Spans, unit: str) -> str:
    """Such as "at 450-900 and 1500-1750 nm", or "in bands 3-40". Empty for no spans."""
    if not spans:
        return ""
    names = [f"{start:.0f}" if start == end else f"{start:.0f}-{end:.0f}" for start, end in _widest(spans)]
    listed = names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
    is_one_band = len(spans) == 1 and spans[0][0] == spans[0][1]
    places = f"at {listed} nm" if unit == "nm" else f"in band{'' if is_one_band else 's'} {listed}"
    left_out = len(spans) - len(names)
    return (
        f"{places} (and {left_out} narrower {'range' if left_out == 1 else 'ranges'})" if left_out else places
    )


def _widest(spans: Spans) -> Spans:
    """The few widest, in their own order."""
    widest = sorted(spans, key=lambda span: span[0] - span[1])[:MOST_SPANS]
    return [span for span in spans if span in widest]
