"""Plain warnings about a pair."""

from contextlib import suppress
from datetime import date

import numpy as np

from climb_cli.engine.effects.effect import as_ranges
from climb_cli.engine.tensor import Array, pixels
from climb_cli.errors import warn
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.prepare.scene import Scene

LARGE_SHIFT = 1.5  # HSI pixels: more than the agencies' stated accuracy
STALE_SHARE = 0.2  # of a band that its offset makes negative. Water and shadow make a few per cent so
# A given SRF is in doubt if it misses this many times what an estimated one does, and this much more.
WRONG_SENSOR_FACTOR, WRONG_SENSOR_SHARE = 3.0, 0.02
LONG_GAP = 30  # days, within which crops, snow and the sun's height change little
DATE_LENGTH = len("2024-05-01")


def check_offset_tags(pair: Pair, msi: list[Array]) -> None:
    some_values = np.hstack([pixels(cube)[:, ::11] for cube in msi])
    for band, stored in zip(pair.msi.bands, some_values, strict=True):
        stored = stored[np.isfinite(stored)]
        if band.offset >= 0 or not len(stored):
            continue
        negative = np.mean(stored * band.scale + band.offset < 0)
        if negative > STALE_SHARE:
            warn(
                "stale-offset",
                f"{pair.msi.name}: its offset of {band.offset:g} makes {negative:.0%} of a band negative, "
                "so it has probably been applied already. Fusion does not use it, but other tools will: "
                "correct the tag.",
            )
            return


def check_scene(scene: Scene) -> None:
    pair, calibration = scene.pair, scene.calibration
    rows, columns = (psf.shift for psf in calibration.psfs)
    if np.hypot(rows, columns) > LARGE_SHIFT:
        warn(
            "large-shift",
            f"{pair.hsi.name}: is displaced by {rows:+.2f} rows and {columns:+.2f} columns "
            "of its own pixels. This is corrected, and the output lies where the MSI does.",
        )
    if junk := [scene.live[band] + 1 for band in calibration.subspace.junk]:
        warn(
            "junk-bands",
            f"{pair.hsi.name}: bands {as_ranges(junk)} hold little but noise. They stay in place, "
            "and have no say in the other bands.",
        )
    given, best = calibration.radiometry.unexplained, calibration.best_radiometry.unexplained
    misfits = np.flatnonzero(given > WRONG_SENSOR_FACTOR * best + WRONG_SENSOR_SHARE)
    if misfits.size:
        names = ", ".join(pair.msi.bands[band].name or str(band + 1) for band in misfits)
        warn(
            "sensor-mismatch",
            f"{pair.srf_origin}: this sensor response does not fit the data in {pair.msi.name} "
            f"(bands {names}): it misses up to {min(given[misfits].max(), 1):.0%} of their variance, "
            f"and an estimated one {best[misfits].max():.1%}. "
            "Check the sensor and the band order. To have the response estimated, pass --sensor none, "
            "and no pm in --operators.",
        )


def days_apart(pair: Pair) -> int | None:
    """The most days between the HSI and an MSI file; None unless both say when they were taken."""
    days: dict[str, list[date]] = {"hsi": [], "msi": []}
    for source in pair.sources:
        with suppress(ValueError):
            days[source.role].append(date.fromisoformat((source.acquired or "")[:DATE_LENGTH]))
    return max((abs((hsi - msi).days) for hsi in days["hsi"] for msi in days["msi"]), default=None)


def long_gap(pair: Pair) -> int | None:
    """The days between the images, if they are enough to explain a bad match."""
    days = days_apart(pair)
    return days if days and days > LONG_GAP else None


def date_gap(pair: Pair) -> str:
    """A sentence to append to a warning of a bad match, or nothing."""
    days = long_gap(pair)
    return f" They were taken {days} days apart, which is the likely cause." if days else ""
