"""What is known about a band, and how users name bands."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from climb_cli.errors import ClimbError
from climb_cli.text.decoding import excerpt
from climb_cli.text.units import named_factor

MORE_THAN_AN_MSI = 20  # bands, which mark an image as hyperspectral where wavelengths cannot


@dataclass(frozen=True)
class Band:
    name: str | None = None
    wavelength: float | None = None  # nm
    fwhm: float | None = None  # nm
    good: bool = True  # False: on the bad-band list, or blank
    scale: float = 1.0  # physical value = stored value × scale + offset
    offset: float = 0.0
    unit: str | None = None
    sharpened: bool = False  # an MSI band whose finest detail was taken from the others
    named_by_colour: bool = False  # its name is only a colour tag, which may just say how to display it


def band_code(name: str | None) -> str | None:
    """B8A from "T33UUU_B8A_20m", and B2 from "B02" or "SR_B2". ENVI's default "Band 2" is no code."""
    codes = re.findall(r"(?<![A-Z0-9])B0*(\d{1,3}A?)(?![A-Z0-9])", (name or "").upper())
    return f"B{codes[-1]}" if codes else None


def find_band(name: str | None, names: Sequence[str | None]) -> int | None:
    """The position of the one band with this name, or failing that with its code."""
    for key in (lambda text: (text or "").strip().casefold(), band_code):
        matches = [index for index, other in enumerate(names) if key(name) and key(other) == key(name)]
        if len(matches) == 1:
            return matches[0]
    return None


def select_bands(
    selection: str, names: Sequence[str | None], where: object, wavelengths: Sequence[float | None] = ()
) -> list[int]:
    """Positions, from 0, for a list such as "1-50,60" (counted from 1), "B2,B3,B8A" or "400-1300nm"."""
    chosen: list[int] = []
    for item in (part.strip() for part in selection.split(",")):
        if span := re.fullmatch(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", item, re.ASCII):
            first, last = int(span[1]), int(span[2] or span[1])
            if not 1 <= first <= last <= len(names):
                raise ClimbError(
                    f"{where}: has bands 1 to {len(names)}, so {item} cannot be chosen. "
                    "Count from 1, upward, or give wavelengths with their unit, as in 400-1300nm."
                )
            chosen += range(first - 1, last)
        elif (index := find_band(item, names)) is not None:
            chosen.append(index)
        elif limits := _wavelength_range(item):
            chosen += _bands_between(*limits, wavelengths, where)
        else:
            known = ", ".join(name for name in names[:15] if name) or "none"
            raise ClimbError(
                f"{where}: has no single band named {excerpt(item)}. "
                f"Use numbers from 1, a range such as 400-1300nm, or its names: {known}."
            )
    if len(set(chosen)) < len(chosen):
        raise ClimbError(f"{where}: the selection {excerpt(selection)} has a band twice. Give each once.")
    return chosen


def _wavelength_range(text: str) -> tuple[float, float] | None:
    """In nm, from "400-1300nm", "0.4-1.3 µm" or "400nm-1.3um"."""
    length = r"([0-9]+\.?[0-9]*|\.[0-9]+)\s*([^\W\d_]*)"
    if not (found := re.fullmatch(rf"{length}\s*[-–]\s*{length}", text)):
        return None
    low, low_unit, high, high_unit = found.groups()
    low_factor, high_factor = named_factor(low_unit or high_unit), named_factor(high_unit)
    if low_factor is None or high_factor is None:
        return None
    return round(float(low) * low_factor, 6), round(float(high) * high_factor, 6)


def _bands_between(low: float, high: float, wavelengths: Sequence[float | None], where: object) -> list[int]:
    known = {index: nm for index, nm in enumerate(wavelengths) if nm}
    if not known:
        raise ClimbError(
            f"{where}: has no wavelengths to choose bands by. Use band numbers, or give --wavelengths."
        )
    if inside := [index for index, nm in known.items() if low <= nm <= high]:
        return inside
    raise ClimbError(
        f"{where}: has no band from {low:g} to {high:g} nm. "
        f"Choose within {min(known.values()):g} to {max(known.values()):g} nm, the lower limit first."
    )
