"""The HSI's point spread function (PSF), and the spatial operators that it gives, one axis at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climb_cli.engine.tensor import Array, Banded

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
TAIL_EXPONENT = 14  # weights under e⁻¹⁴ of the peak are cut, so that the matrix is banded
REACH_FWHMS = 0.9  # from a footprint's centre. Under 2 % of a Gaussian's weight lies further out
HELD_WEIGHT = 0.98  # the same limit, for a known operator
FOOTPRINT_SLACK = 0.75  # HSI pixels. A shift this small stays within a pixel's own PSF


@dataclass(frozen=True)
class PSF:
    """The HSI's point spread along one axis, in HSI pixels."""

    fwhm: float = 1.0
    shift: float = 0.0  # pixel i shows the ground that its georeferencing puts at i + shift
    shape: float = 2.0  # exponent: 2 is a Gaussian, and larger values tend to a box

    def weights(self, centres: Array, fine: int, ratio: float) -> Array:
        """(centres, fine): the footprint around each centre, on a line of `fine` MSI pixels."""
        distance = np.abs(np.arange(fine) + 0.5 - centres[:, None])
        exponent = np.log(2) * (2 * distance / (self.fwhm * ratio)) ** self.shape
        exponent -= exponent.min(1, keepdims=True)
        weights = np.where(exponent < TAIL_EXPONENT, np.exp(-np.minimum(exponent, TAIL_EXPONENT)), 0)
        matrix: Array = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
        return matrix


@dataclass(frozen=True)
class Axis:
    """One axis of the HSI laid over the same axis of the MSI.

    Offsets, flips and fractional ratios all live here, so the HSI itself is never resampled for them.
    """

    origin: float  # where the HSI's first pixel starts, in MSI pixels
    step: float  # MSI pixels per HSI pixel; negative if the two run in opposite directions
    coarse: int  # HSI pixels
    fine: int  # MSI pixels
    psf: PSF = PSF()
    given: Array | None = None  # (coarse, fine): a known operator, used in place of the PSF

    @property
    def ratio(self) -> float:
        return abs(self.step)

    @property
    def centres(self) -> Array:
        """Where each HSI pixel looks, in MSI pixels from the first one's outer edge."""
        return self.origin + (np.arange(self.coarse) + 0.5 + self.psf.shift) * self.step

    @cached_property
    def matrix(self) -> Array:
        """P: (coarse, fine), float32."""
        if self.given is not None:
            return self.given.astype(np.float32)
        return self.psf.weights(self.centres, self.fine, self.ratio)

    @cached_property
    def banded(self) -> Banded:
        return Banded(self.matrix)

    @property
    def noise_gain(self) -> float:
        """The mean energy of P's rows. Those in the middle stand for all."""
        middle = slice(max(self.coarse // 2 - 4, 0), self.coarse // 2 + 4)
        rows = (
            self.psf.weights(self.centres[middle], self.fine, self.ratio)
            if self.given is None
            else self.given
        )
        return float((rows**2).sum(1).mean())

    def shifted(self, by: float) -> "Axis":
        return replace(self, psf=replace(self.psf, shift=self.psf.shift + by))

    def moved(self, by: float) -> "Axis":
        """The HSI's whole grid, `by` of its pixels further on."""
        return replace(self, origin=self.origin + by * self.step) if by else self

    def resized(self, coarse: int) -> "Axis":
        """The same stretch of ground in another number of HSI pixels."""
        psf = replace(self.psf, shift=self.psf.shift * coarse / self.coarse)
        return replace(self, step=self.step * self.coarse / coarse, coarse=coarse, psf=psf)

    def nominal(self, fine: slice) -> slice:
        """The pixels of the HSI's grid, continued past its edges, whose centres lie in this stretch."""
        edges = (np.array([fine.start, fine.stop]) - self.origin) / self.step - 0.5 - self.psf.shift
        first = int(np.ceil(edges.min()))
        return slice(first, max(int(np.floor(edges.max())), first) + 1)

    def seen_within(self, fine: slice) -> slice:
        """The HSI pixels that this stretch of the MSI is enough to explain."""
        if self.given is not None:
            weights = np.abs(self.given)
            inside = weights[:, fine].sum(1) > HELD_WEIGHT * weights.sum(1)
        else:
            reach = REACH_FWHMS * self.psf.fwhm * self.ratio
            low = fine.start + reach if fine.start > 0 else 0
            high = fine.stop - reach if fine.stop < self.fine else self.fine
            inside = (self.centres >= low) & (self.centres <= high)
        found = np.flatnonzero(inside)
        return slice(int(found[0]), int(found[-1]) + 1) if len(found) else slice(0, 0)

    def crop(self, coarse: slice, fine: slice) -> "Axis":
        """The same geometry between two stretches, counted from their starts."""
        given = None
        if self.given is not None:
            given = self.given[coarse, fine]
            kept = given.sum(1, keepdims=True)
            given = given * self.given[coarse].sum(1, keepdims=True) / np.where(kept == 0, 1, kept)
        origin = self.origin + coarse.start * self.step - fine.start
        return Axis(origin, self.step, coarse.stop - coarse.start, fine.stop - fine.start, self.psf, given)

    def owners(self) -> Array:
        """For each MSI pixel, the index of the HSI pixel over it; out of range where there is none.

        A shift within a pixel's own PSF does not move the HSI's footprint.
        """
        shift = self.psf.shift if abs(self.psf.shift) > FOOTPRINT_SLACK else 0.0
        position = (np.arange(self.fine) + 0.5 - self.origin) / self.step - shift
        if self.given is not None:  # a known operator also covers what it weighs just beyond that footprint
            weighed = (self.given != 0).any(0) & (np.abs(position - self.coarse / 2) < self.coarse / 2 + 0.5)
            position[weighed] = np.clip(position[weighed], 0, self.coarse - 1)
        return np.floor(position).astype(int)

    def covered(self) -> slice:
        """The MSI pixels that lie under the HSI."""
        owners = self.owners()
        found = np.flatnonzero((owners >= 0) & (owners < self.coarse))
        return slice(int(found[0]), int(found[-1]) + 1) if len(found) else slice(0, 0)


def paper_operator(size: int, ratio: int, fwhm: float = 1.0) -> Array:
    """The paper's blur: 9 taps that wrap at the border, centred on each block's last pixel."""
    offsets = np.arange(-4, 5)
    taps = np.exp(-0.5 * (offsets * FWHM_PER_SIGMA / (fwhm * ratio)) ** 2)
    blocks = np.arange(size // ratio)[:, None]
    matrix = np.zeros((len(blocks), size))
    np.add.at(matrix, (blocks, (ratio * blocks + ratio - 1 + offsets) % size), taps / taps.sum())
    return matrix
