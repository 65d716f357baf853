"""Plain warnings about a pair or a result."""

import numpy as np

from climb_cli.engine.sensing.calibration import Sensing
from climb_cli.engine.tensor import Array, pixels
from climb_cli.errors import ClimbError, warn
from climb_cli.pipeline.inputs.pair import Pair

OTHER_PLACE, POOR_MATCH = 0.25, 0.6  # shares of the MSI's coarse detail that the HSI explains
LARGE_SHIFT = 1.5  # HSI pixels
MUCH_DISAGREEMENT = 0.1  # share of HSI pixels
LITTLE_DETAIL = 0.1  # share of the HSI's detail that the MSI predicts


def check_radiometry(pair: Pair, msi: list[Array]) -> None:
    values = np.hstack([pixels(cube)[:, ::11] for cube in msi])
    for band, stored in zip(pair.msi.bands, values, strict=True):
        stored = stored[np.isfinite(stored)]
        if (
            band.offset < 0
            and len(stored)
            and (negative := np.mean(stored * band.scale + band.offset < 0)) > 0.2
        ):
            warn(
                "stale-offset",
                f"{pair.msi.name}: its offset of {band.offset:g} makes {negative:.0%} of a band negative, "
                "so it has probably been applied already. Fusion does not use it, but other tools will: "
                "correct the tag.",
            )
            return


def check_sensing(pair: Pair, sensing: Sensing, asserted: bool) -> None:
    """`asserted`: the user has vouched for the geometry, so a bad match is flagged and not refused."""
    if sensing.shared_detail < POOR_MATCH:
        finding = f"the HSI explains only {sensing.shared_detail:.0%} of the MSI's coarse detail"
        if sensing.shared_detail < OTHER_PLACE and not asserted:
            raise ClimbError(
                f"{pair.names} do not seem to show the same place: {finding}, "
                "at any shift up to 10 HSI pixels. "
                "Check their georeferencing, dates and cloud cover. "
                "To fuse them as they lie, pass --no-register."
            )
        warn(
            "poor-match",
            f"{pair.names} match poorly: {finding}. They may not show the same place. "
            "Do not trust the result.",
        )
    rows, columns = (blur.shift for blur in sensing.blurs)
    if np.hypot(rows, columns) > LARGE_SHIFT:
        warn(
            "large-shift",
            f"{pair.hsi.name}: is displaced by {rows:+.2f} rows and {columns:+.2f} "
            "columns of its own pixels. "
            "This is corrected, and the output follows the MSI. Check which of the two is placed rightly.",
        )
    given, best = sensing.radiometry.unexplained, sensing.best_radiometry.unexplained
    if (misfits := np.flatnonzero(given > 3 * best + 0.02)).size:
        names = ", ".join(pair.msi.bands[i].name or str(i + 1) for i in misfits)
        warn(
            "sensor-mismatch",
            f"{pair.response_origin}: this sensor response does not fit the data in {pair.msi.name} "
            f"(bands {names}): it misses up to {min(given[misfits].max(), 1):.0%} of their variance, "
            f"and an estimated one {best[misfits].max():.1%}. "
            "Check the sensor and the band order, or leave it out.",
        )


def check_result(pair: Pair, disagreement: float, predictable: float) -> None:
    if disagreement > MUCH_DISAGREEMENT:
        warn(
            "disagreement",
            f"{pair.names} disagree over {disagreement:.0%} of the area (cloud, change or misregistration). "
            "The result follows the MSI there. --quality-map shows where, and --mask leaves places out.",
        )
    if predictable < LITTLE_DETAIL:
        warn(
            "no-gain",
            f"{pair.msi.name}: predicts only {predictable:.0%} of the HSI's detail, "
            "so the result is no better than resampling.",
        )
