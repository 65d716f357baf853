"""The one place that words a report's verdict, and says what would improve it. It decides nothing."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Spans = Sequence[Sequence[float]]  # [from, to], in nanometres or band numbers

NOTABLE_DB = 1.0  # a smaller difference is not worth a sentence
NOTABLE_DISAGREEMENT = 0.1  # share of the area; less is usual between two days
# Errors gather at the finest scale. From this ratio on, pixels a third of the HSI's still show most detail.
LARGE_RATIO, ADVISED_RATIO = 6, 3
MOST_SPANS = 3  # more would not read as a sentence

_REMEDIES = {
    "poor-match": "Check that both files show the same place, with little cloud, and are placed rightly.",
}
_LAST_RESORT = (
    "An MSI with more bands or less noise, or one nearer to the HSI in date or pixel size, would do better."
)


def verdict_sentences(verdict: Mapping[str, Any]) -> list[str]:
    """How good the result is, and in which part of the spectrum."""
    junk_matters = verdict["rsnr_low_without_junk"] - verdict["rsnr_low"] >= NOTABLE_DB
    low, high = (verdict[f"rsnr_{end}{'_without_junk' if junk_matters else ''}"] for end in ("low", "high"))
    versus = verdict["versus_resampling"]
    if versus in ("better", "worse"):
        versus = f"about {abs(verdict['gain_over_resampling']):.0f} dB {versus}"
    sentences = [
        f"{verdict['grade'].capitalize()} result: expect an RSNR of {low:z.0f} to {high:z.0f} dB "
        f"(errors of {_error_percent(high)} to {_error_percent(low)}% of the signal), "
        f"{versus} than resampling the HSI."
    ]
    if junk_matters:
        sentences.append(f"With the junk bands counted, it may be as low as {verdict['rsnr_low']:z.0f} dB.")
    if verdict["loss_to_default"] >= NOTABLE_DB:
        sentences.append(
            f"climb fuse with its default recipe is likely to be {verdict['loss_to_default']:.0f} dB better."
        )
    well, poorly = (
        _places(verdict[key], verdict["range_unit"]) for key in ("well_supported", "poorly_supported")
    )
    if well and poorly:
        sentences.append(f"The MSI supports the fine detail well {well}, and poorly {poorly}.")
    elif well or poorly:
        sentences.append(f"The MSI supports the fine detail {'well' if well else 'poorly'} {well or poorly}.")
    return sentences


def advice(report: Mapping[str, Any]) -> list[str]:
    """What to do, with the likeliest cause first. It is empty for a good result.

    It names no option that the run was given.
    """
    verdict = report.get("verdict")
    if not verdict or verdict["grade"] == "good":
        return []
    doubts = {warning["code"] for warning in report["warnings"] if warning["doubt"]}
    steps = [remedy for code, remedy in _REMEDIES.items() if code in doubts]
    if "sensor-mismatch" in doubts:
        steps.append(_sensor_advice(report))
    loss = verdict["loss_to_default"]
    if loss >= NOTABLE_DB or (loss > 0 and "poor-fit" in doubts):
        steps.append(
            "Check that the cube was made from these inputs, or fuse them with climb fuse."
            if report["command"] == "evaluate"
            else "Fuse again with the default recipe, and without the options of the algorithm."
        )
    elif verdict["far_apart"]:
        steps.insert(
            0,
            f"The images were taken {verdict['days_apart']} days apart, which is the likely cause. "
            "Take an MSI from nearer the HSI's date.",
        )
    if "disagreement" in doubts or report["consistency"]["disagreement"] > NOTABLE_DISAGREEMENT:
        steps.append(_disagreement_advice(report))
    if wanting := [span for span in verdict["poorly_supported"] if not _is_mostly_junk(span, report)]:
        steps.append(_band_advice(report, wanting))
    if "no-gain" in doubts or (verdict["versus_resampling"] != "better" and loss < NOTABLE_DB):
        steps.append(
            "This MSI adds little. Try a sharper or less noisy one with more bands; "
            "failing that, resampling the HSI serves as well."
        )
    elif not doubts and (factor := _coarser_pixels(report)):
        steps.append(
            f"The finest detail is the least sure. Pixels {factor} times as wide, with --resolution, "
            "average its errors out."
        )
    return steps or ([_LAST_RESORT] if verdict["grade"] == "poor" else [])


def _was_given(report: Mapping[str, Any], option: str) -> bool:
    """`option` is a key of the report's `inputs` or `outputs`."""
    return bool({**report["inputs"], **report.get("outputs", {})}.get(option))


def _sensor_advice(report: Mapping[str, Any]) -> str:
    step = "Check the sensor's response, and the order of the MSI's bands. To have the response estimated,"
    if _was_given(report, "sensor"):
        return f'{step} give "none" as the sensor.'
    return (
        f"{step} take pm out of the operators."
        if _was_given(report, "operators")
        else f"{step} pass --sensor none."
    )


def _disagreement_advice(report: Mapping[str, Any]) -> str:
    step = (
        f"The images differ over {report['consistency']['disagreement']:.0%} of the area. "
        "Take a clear MSI from nearer the HSI's date, or leave those places out"
    )
    unused = [f"--{option}" for option in ("mask", "area") if not _was_given(report, option)]
    step += f" with {' or '.join(unused)}." if unused else "."
    if _was_given(report, "quality_map") or _was_given(report, "html"):
        return f"{step} The {'quality map' if _was_given(report, 'quality_map') else 'page'} shows them."
    return f"{step} {'--html' if report['command'] == 'evaluate' else '--quality-map'} shows them."


def _coarser_pixels(report: Mapping[str, Any]) -> int | None:
    """How many times as wide the output's pixels should be, if the run could ask for it and did not."""
    ratio = min(report["estimated"]["ratio"].values())
    can_ask = (report.get("output") or {}).get("crs") and not _was_given(report, "resolution")
    return round(ratio / ADVISED_RATIO) if can_ask and ratio >= LARGE_RATIO else None


def _bands_within(spans: Spans, report: Mapping[str, Any]) -> set[int]:
    """Their numbers, from 1."""
    by_wavelength = report["verdict"]["range_unit"] == "nm"
    return {
        number
        for number, wavelength in enumerate(report["bands"]["wavelength"], 1)
        if (place := wavelength if by_wavelength else number)
        if any(start <= place <= end for start, end in spans)
    }


def _is_mostly_junk(span: Sequence[float], report: Mapping[str, Any]) -> bool:
    """Where the HSI holds only noise, no MSI band would help."""
    inside = _bands_within([span], report)
    return len(inside & set(report["estimated"]["junk_bands"])) > len(inside) / 2


def _band_advice(report: Mapping[str, Any], wanting: Spans) -> str:
    unit, well = report["verdict"]["range_unit"], _widest(report["verdict"]["well_supported"])
    step = f"Add MSI bands that see the ground as the HSI does {_places(wanting, unit)}"
    if not well or _was_given(report, "hsi_bands"):
        return f"{step}."
    suffix = "nm" if unit == "nm" else ""
    option = ",".join(f"{math.floor(start)}-{math.ceil(end)}{suffix}" for start, end in well)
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
