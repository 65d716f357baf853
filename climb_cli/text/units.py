"""Wavelength units, in any spelling."""

import re

import numpy as np

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError

PLAUSIBLE_NM = (100.0, 20_000.0)
_NANOMETRES_PER = (
    (r"nm|nano\w*", 1.0),
    (r"[uµμ]m|micr\w*|mikro\w*", 1e3),
    (r"mm|milli\w*", 1e6),
    (r"cm(?![-^⁻])|centi\w*", 1e7),
    (r"m|met(er|re)s?", 1e9),
    (r"å|angstr\w*|ångstr\w*", 0.1),
)


def named_factor(text: str | None) -> float | None:
    """Nanometres per unit, if the text names a length unit, alone or as in "wavelength (µm)"."""
    for pattern, factor in _NANOMETRES_PER:
        if re.search(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])", text or "", re.IGNORECASE):
            return factor
    return None


def unit_factor(values: Array, unit: str | None, where: object) -> tuple[float, bool]:
    """Nanometres per unit of these wavelengths, and whether that was inferred from their size.

    A stated unit that makes the values absurd counts as none. NaN values are ignored.
    """
    stated = named_factor(unit)
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    for factor in (stated, 1.0, 1e3):
        if factor and PLAUSIBLE_NM[0] <= low * factor and high * factor <= PLAUSIBLE_NM[1]:
            return factor, factor != stated
    raise ClimbError(
        f"{where}: wavelengths from {low:g} to {high:g} fit neither nanometres nor micrometres. "
        "Give them all in one unit, with no thousands separators."
    )
