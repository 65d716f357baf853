"""Plain warnings about a pair or a result."""

import numpy as np

from climb_cli.engine.calibration.coregistration import MOST_SHIFT, SURE_SIGNIFICANCE
from climb_cli.engine.effects.effect import as_ranges
from climb_cli.engine.tensor import Array, pixels
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.prepare.scene import Scene

NO_SIGNIFICANCE = 3.0  # standard deviations. A right pair of a dozen pixels a side may reach little more
LARGE_SHIFT = 1.5  # HSI pixels: more than the agencies' stated accuracy
STALE_SHARE = 0.2  # of a band that its offset makes negative. Water and shadow make a few per cent so
# A given SRF is in doubt if it misses this many times what an estimated one does, and this much more.
WRONG_SENSOR_FACTOR, WRONG_SENSOR_SHARE = 3.0, 0.02
SOME_DISAGREEMENT = 0.02  # share of HSI pixels that is worth a word
MUCH_DISAGREEMENT = 0.25  # and that puts the result in doubt, since it has no added detail there
MUCH_DISAGREEMENT_FOLLOWING_MSI = 0.1  # less, since the spectra there are then a guess
LITTLE_DETAIL = 0.1  # share of the HSI's detail that the MSI predicts, in the bands that it suits best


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


def check_place(pair: Pair, significance: float, orientation: str | None, vouched: bool) -> None:
    """`orientation` is one in which the HSI would match: see orientation.py.

    `vouched`: the user has answered for the geometry, so a bad match is flagged and not refused.
    """
    if orientation:
        finding = f"{pair.names} match only when the HSI is {orientation}."
        if not vouched:
            raise ClimbError(f"{finding} Store both with the same axes, or correct their georeferencing.")
        warn("poor-match", f"{finding} Do not trust the result.")
        return
    if significance < NO_SIGNIFICANCE and not vouched:
        raise ClimbError(
            f"{pair.names} do not seem to show the same place: their detail matches no better than chance, "
            f"at any shift up to {MOST_SHIFT - 1} HSI pixels. "
            "Check their georeferencing, dates and cloud cover. To fuse them as they lie, pass --no-register."
        )
    if significance < SURE_SIGNIFICANCE:
        warn(
            "poor-match",
            f"{pair.names} match so weakly that it could be chance ({significance:.1f} standard deviations). "
            "They may not show the same place. Do not trust the result.",
        )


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
            "Check the sensor and the band order, or leave it out.",
        )


def check_result(scene: Scene, disagreement: float, predictable: float) -> None:
    pair, follows_msi = scene.pair, scene.calibration.follows_msi
    outcome = (
        "follows the MSI there" if follows_msi else "has the HSI's spectra there, and little added detail"
    )
    finding = (
        f"{pair.names} disagree over {disagreement:.0%} of the area (cloud, shadow or change). "
        f"The result {outcome}. --quality-map shows where, and --mask leaves places out."
    )
    if disagreement > (MUCH_DISAGREEMENT_FOLLOWING_MSI if follows_msi else MUCH_DISAGREEMENT):
        warn("disagreement", finding)
    elif disagreement > SOME_DISAGREEMENT:
        warn("local-disagreement", finding)
    if predictable < LITTLE_DETAIL:
        warn(
            "no-gain",
            f"{pair.msi.name}: predicts only {predictable:.0%} of the HSI's detail even in its best bands, "
            "so the result is no better than resampling.",
        )
