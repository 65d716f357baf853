"""No ground is darker than black, so detail that would make it so is known to be wrong.

Detail is added with gains that were learned on ground of ordinary brightness, and on dark ground it may
exceed the light that there is. Such a spectrum takes the likeliest values that are possible: it moves as a
whole, along the directions in which the sharpening errs. Nothing is clipped: dark pixels keep their order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import Array, pixels

WATCHED_BANDS = 16  # by which dark pixels are found. Spectra are smooth, so the others follow these
DARK_QUANTILE = 0.01  # of the HSI's pixels
MARGIN_SHARE = 0.6  # of the way from black to that dark ground: nothing brighter is touched
MARGIN_ERRORS = 2.0  # nor anything that is this many held-out errors clear of black
MOST_MOVES = 12  # per pixel, each for the band that is then furthest off
NEAR_ENOUGH = 0.7  # of the likeliest value
AMPLE_PIXELS = 4000


@dataclass(frozen=True)
class Darkness:
    """Per band, in the HSI's units."""

    watched: Array  # positions of the bands that are most at risk
    black: Array  # zero, unless the HSI itself has values below that
    margin: Array  # above black, within which a value is in doubt
    spectra: Array  # (bands, components)
    moves: Array  # (bands, components): the likeliest change that raises the band by 1

    def for_patch(self, hsi: Array, subspace: Subspace) -> "Darkness":
        """With the patch's own negative values, and the rare spectra that it has added to the subspace."""
        black = np.fmin(self.black, _black(pixels(hsi)))
        moves = np.pad(self.moves, ((0, 0), (0, subspace.components - self.moves.shape[1])))
        return replace(self, black=black, spectra=subspace.spectra, moves=moves)

    def lift(self, cube: Array) -> float:
        """Mend a contiguous (components, rows, columns) cube in place. Returns the share that moved."""
        coefficients = pixels(cube)
        to_margins, black = self.spectra / self.margin[:, None], (self.black / self.margin)[:, None]
        dark = np.flatnonzero((to_margins[self.watched] @ coefficients - black[self.watched]).min(0) < 1)
        levels = to_margins @ coefficients[:, dark] - black
        moved = levels.min(0) < NEAR_ENOUGH / 2
        dark, levels = dark[moved], levels[:, moved]
        share = len(dark) / int(cube[0].size)
        # Like the mean of a Gaussian that is cut at black: the same value at the margin, and never black.
        likeliest = 1 / (2 - np.minimum(levels, 1))
        for _ in range(MOST_MOVES):
            short = (levels < NEAR_ENOUGH * likeliest).any(0)
            dark, levels, likeliest = dark[short], levels[:, short], likeliest[:, short]
            if not len(dark):
                break
            lack = likeliest - levels
            worst = lack.argmax(0)
            change = self.moves[worst].T * (lack.max(0) * self.margin[worst])
            coefficients[:, dark] += change
            levels += to_margins @ change
        return share


def learn_darkness(cubes: Sequence[Array], subspace: Subspace, error_covariance: Array) -> Darkness:
    """From (bands, rows, columns) cuts of the HSI, and the spectral map's (components, components) error."""
    black = np.fmin.reduce([_black(pixels(cube)) for cube in cubes])
    stride = 1 + sum(cube[0].size for cube in cubes) // AMPLE_PIXELS
    spectra = np.sort(np.hstack([pixels(cube)[:, ::stride] for cube in cubes]))  # NaN comes last
    dark = spectra[np.arange(len(spectra)), (DARK_QUANTILE * np.isfinite(spectra).sum(1)).astype(int)]

    covariance = error_covariance + subspace.noise * np.eye(len(error_covariance))
    moves = subspace.spectra @ covariance
    variance = (moves * subspace.spectra).sum(1) + 1e-300
    room = np.fmax(dark - black, 1e-3 * subspace.units)
    margin = np.minimum(MARGIN_SHARE * room, MARGIN_ERRORS * np.sqrt(variance) + 1e-3 * subspace.units)

    groups = np.array_split(np.arange(len(room)), min(WATCHED_BANDS, len(room)))
    watched = np.array([group[(variance / room**2)[group].argmax()] for group in groups])
    parts = (black, margin, subspace.spectra, moves / variance[:, None])
    return Darkness(watched, *(part.astype(np.float32) for part in parts))


def _black(spectra: Array) -> Array:
    """Per band of (bands, pixels). Ground under a negative HSI pixel may be more negative still."""
    black: Array = np.fmin(3 * np.fmin.reduce(spectra, 1), 0)
    return black
