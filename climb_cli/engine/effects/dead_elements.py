"""Detector elements of the HSI that are dead, or stuck at one value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.effects.hot_values import HOT_SHARE
from climb_cli.engine.patch import AMPLE_PIXELS, typical_size
from climb_cli.engine.pca import valid_spectra, without_gaps
from climb_cli.engine.tensor import TINY, Array, pixels

LEAST_BANDS = 16  # with fewer, a band need not look like its neighbours
REACH = 2  # bands on each side, so that two dead ones may lie side by side
LEAST_JUMP = 0.6  # of the neighbours' level. No absorption is both that deep and that narrow
LEAST_SIGMAS = 5.0  # times the band's typical departure from its neighbours
LEAST_REPEATS = 4  # of one value, for a jump upwards. An emission line is real, and never repeats exactly
MOST_DEAD = 0.2  # share of a band's values. More are no lines, but a band of junk
LEAST_DEAD = 8  # values in one band of the sample. Fewer are no line, and may be the ground


@dataclass(frozen=True)
class DeadElements(Effect):
    """Finds values that jump out of their spectrum."""

    level: Array  # (bands, 1): each band's mean size, which takes the units out
    spread: Array  # (bands, 1): its typical departure from its neighbours, over `level`
    sound: Array  # (bands, 1): False for a band that is junk, and left as it is
    dead_value: float | None = None  # what most dead elements give, if they agree
    bands: tuple[int, ...] = ()  # positions of those in which the sample has any

    def on_hsi(self, hsi: Array) -> Array:
        return np.where(self.find(pixels(hsi)).reshape(hsi.shape), np.float32(np.nan), hsi)

    def describe(self, names: BandNames) -> Iterator[Correction]:
        summary = (
            f"dead detector elements in {names.of_hsi(self.bands)} of the HSI were filled from the others"
        )
        yield Correction("dead-elements", summary)

    def find(self, spectra: Array) -> Array:
        """The mask of the dead or stuck values among (bands, pixels) spectra."""
        relative = spectra / self.level
        expected = _running_median(relative)
        jump = relative - expected
        least = np.maximum(LEAST_JUMP * np.abs(expected), LEAST_SIGMAS * self.spread)
        # A dead element gives nothing at all, which a clipped or rounded dark band may do too.
        dead: Array = (-jump > least) & (expected > 0)
        stuck = jump > least
        for band in np.flatnonzero(stuck.sum(1) >= LEAST_REPEATS):
            candidates, repeats = np.unique(spectra[band, stuck[band]], return_counts=True)
            dead[band] |= stuck[band] & np.isin(spectra[band], candidates[repeats >= LEAST_REPEATS])
        # On dark ground the jump is lost in the noise, but the value is exact.
        if self.dead_value is not None:
            exact = spectra == self.dead_value
            dead |= exact & ~_running_median(exact.view(np.uint8)).view(bool)
        return dead & self.sound


def learn_dead_elements(cubes: Sequence[Array]) -> DeadElements | None:
    """Find dead elements in (bands, rows, columns) cuts of the HSI; None if they have none."""
    spectra = valid_spectra(cubes)
    if len(spectra) < LEAST_BANDS:
        return None
    finder = _finder(without_gaps(spectra))
    bands = np.flatnonzero(finder.find(spectra).sum(1) >= LEAST_DEAD)
    return replace(finder, bands=tuple(bands.tolist())) if len(bands) else None


def _finder(spectra: Array) -> DeadElements:
    """Learn each band's level and spread, and any dead value, from (bands, pixels) without gaps."""
    spectra = spectra[:, :: 1 + spectra.shape[1] // AMPLE_PIXELS]
    sizes = np.abs(spectra)
    level = (
        np.minimum(sizes, np.quantile(sizes, 1 - HOT_SHARE, axis=1, keepdims=True)).mean(1, keepdims=True)
        + TINY
    )
    padded = np.pad(spectra / level, ((1, 1), (0, 0)), "reflect")
    departures = [typical_size(padded[1:-1] - side) for side in (padded[:-2], padded[2:])]
    finder = DeadElements(
        level.astype(np.float32),
        np.minimum(*departures).astype(np.float32)[:, None],
        np.ones_like(level, bool),
    )
    finder = replace(finder, sound=finder.find(spectra).mean(1, keepdims=True) < MOST_DEAD)
    values, repeats = np.unique(spectra[finder.find(spectra)], return_counts=True)
    if len(values) and repeats.max() >= max(LEAST_REPEATS, repeats.sum() / 2):
        return replace(finder, dead_value=float(values[repeats.argmax()]))
    return finder


def _running_median(spectra: Array) -> Array:
    """The median of (bands, pixels) over five bands, by comparisons alone: far faster than sorting."""
    padded = np.pad(spectra, ((REACH, REACH), (0, 0)), "reflect")
    a, b, c, d = padded[:-4], padded[1:-3], padded[3:-1], padded[4:]
    lower = np.maximum(np.minimum(a, b), np.minimum(c, d))
    upper = np.minimum(np.maximum(a, b), np.maximum(c, d))
    median: Array = np.clip(spectra, np.minimum(lower, upper), np.maximum(lower, upper))
    return median
