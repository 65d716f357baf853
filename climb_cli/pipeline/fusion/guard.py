"""Holding each fused tile against the HSI before it is written, so that garbage never passes for a result."""

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.recipes.recipe import Fused
from climb_cli.engine.sharpening.uncertainty import Expectation
from climb_cli.engine.tensor import TINY, Array, at_pixels, pixels
from climb_cli.errors import warn

BROKEN_FLAG = 2  # in the quality map's second band, where 1 means that the inputs disagree
PROBED_BANDS = 4  # whose finished values are blurred again. The others are judged by their factors
# A band may miss the HSI by as much as neighbouring HSI pixels differ, which even a shift of a whole pixel
# would not exceed. On even ground, this share of the signal is allowed instead.
EVEN_GROUND_SHARE = 0.02
SKIPPED_ROWS = 3  # one row in this many is enough to measure the signal, and how neighbours differ
MOST_SWING = 1.0  # times the variance that a band has if each HSI pixel's light lies in one MSI pixel


def is_broken(fused: Fused, observed: Observation, expectation: Expectation) -> bool:
    """Whether a patch's cube has values that are not finite, misses the HSI, or swings beyond any ground."""
    cube, geometry, used = fused.cube, observed.patch.geometry, observed.used
    if not np.isfinite(float(cube.images.sum()) + float(fused.as_hsi.sum())):
        return True
    if not used.any():
        return False
    judged = np.flatnonzero(expectation.judged)
    probed = np.unique(judged[np.linspace(0, len(judged) - 1, PROBED_BANDS).round().astype(int)])
    finished = cube.of_bands(probed).values()

    hsi, units = observed.patch.hsi, observed.subspace.units
    signal = _mean_square(hsi[:, ::SKIPPED_ROWS], units) + expectation.signal / units**2
    steps = _mean_square(np.diff(hsi[:, ::SKIPPED_ROWS]), units)
    allowed = steps + EVEN_GROUND_SHARE**2 * signal + 2 * observed.subspace.noise
    misfit = _mean_square(fused.as_hsi - hsi, units, used)
    misfit[probed] = _mean_square(geometry.degrade(finished) - hsi[probed], units[probed], used)
    # A bright object may lie in a skipped row.
    signal[probed] = np.maximum(signal[probed], _mean_square(hsi[probed], units[probed], used))
    swing = (
        _mean_square(finished, units[probed], geometry.spread(used)) * geometry.noise_gain / signal[probed]
    )
    misfit /= allowed
    return not (misfit[judged].mean() < 1 and misfit[probed].mean() < 1 and swing.max() < MOST_SWING)


def warn_of_broken_tiles(pair_names: str, broken: int, tiles: int, *, replaced: bool) -> None:
    outcome = (
        "The HSI is only resampled there"
        if replaced
        else "The model was asked for as it is, so it is written all the same"
    )
    warn(
        "broken-tiles",
        f"{pair_names}: in {broken} of {tiles} tiles, the fused cube does not give back the HSI. {outcome}. "
        f"The quality map marks those tiles with a {BROKEN_FLAG} in its second band.",
    )


def _mean_square(cube: Array, units: Array, where: Array | None = None) -> Array:
    """(bands,), over each band's `units` and the (rows, columns) pixels `where`. A missing value is zero."""
    values = pixels(cube) if where is None or where.all() else at_pixels(cube, where)
    with np.errstate(over="ignore"):
        values = values * (1 / units).astype(np.float32)[:, None]
        squares: Array = np.einsum("kp,kp->k", values, values)
        if np.isnan(squares).any():
            squares = np.nansum(values**2, 1)
    return squares / max(values.shape[1], 1) + TINY
