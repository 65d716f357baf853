"""A sensor's bands, built from users' numbers, and the SRF matrix that they make for an HSI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from climb_cli.engine.psf import FWHM_PER_SIGMA
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.bands import Band, band_code, find_band, select_bands
from climb_cli.text.decoding import excerpt
from climb_cli.text.units import unit_factor

LEAST_COVERAGE = 0.5  # of a band's response, that the HSI's bands must cover

Numbers = Sequence[float]


@dataclass(frozen=True)
class SensorBand:
    name: str
    response: Array
    wavelengths: Array | None = None  # nm, ascending. None: `response` has one weight per HSI band

    @classmethod
    def from_edges(cls, name: str, low: float, high: float) -> "SensorBand":
        return cls(name, np.ones(2), np.array([low, high]))

    @classmethod
    def from_centre(cls, name: str, centre: float, fwhm: float) -> "SensorBand":
        offsets = np.linspace(-1.5, 1.5, 61)
        return cls(name, np.exp(-0.5 * (offsets * FWHM_PER_SIGMA) ** 2), centre + fwhm * offsets)

    def sampled(self) -> tuple[Array, Array]:
        """Evenly spaced wavelengths over the band, and the response there."""
        assert self.wavelengths is not None
        responding = np.flatnonzero(self.response > 0)
        low, high = (
            self.wavelengths[max(responding[0] - 1, 0)],
            self.wavelengths[min(responding[-1] + 1, len(self.response) - 1)],
        )
        grid = low + (np.arange(2000) + 0.5) * (high - low) / 2000
        return grid, np.interp(grid, self.wavelengths, self.response)

    def as_band(self) -> Band:
        if self.wavelengths is None:
            return Band(self.name)
        grid, response = self.sampled()
        width = np.ptp(grid[response >= response.max() / 2]) + grid[1] - grid[0]
        return Band(self.name, round(float(np.average(grid, weights=response)), 1), round(float(width), 1))


@dataclass(frozen=True)
class Sensor:
    name: str
    bands: tuple[SensorBand, ...]
    description: str = ""
    credit: str = ""
    files: tuple[Path, ...] = ()

    @property
    def names(self) -> list[str]:
        return [band.name for band in self.bands]

    def select(self, selection: str) -> "Sensor":
        centres = [band.as_band().wavelength for band in self.bands]
        chosen = select_bands(selection, self.names, self.name, centres)
        return replace(self, bands=tuple(self.bands[i] for i in chosen))

    def matching(self, bands: Sequence[Band], where: str) -> "Sensor":
        """This sensor's bands in the order of an MSI's: by name, else by wavelength, else as they come."""
        found = [find_band(band.name, self.names) for band in bands]
        unmatched = [band for band, index in zip(bands, found, strict=True) if index is None]
        has_curves = self.bands[0].wavelengths is not None
        if unmatched and (len(unmatched) < len(bands) or (has_curves and self._coded(bands))):
            raise ClimbError(
                f"{where}: its band {excerpt(unmatched[0].name or '(unnamed)')} is none of {self.name}'s "
                f"({', '.join(self.names)}). Leave it out with --msi-bands, "
                "or name the sensor's bands in the MSI's order with --sensor-bands."
            )
        if unmatched and has_curves and all(band.wavelength for band in bands):
            centres = np.array([band.as_band().wavelength for band in self.bands], float)
            found = [int(np.abs(centres - (band.wavelength or 0)).argmin()) for band in bands]
        if None not in found and len(set(found)) == len(found):
            return replace(self, bands=tuple(self.bands[i] for i in found if i is not None))
        if len(bands) != len(self.bands):
            raise ClimbError(
                f"{where}: has {len(bands)} bands that cannot be matched by name, "
                f"and {self.name} has {len(self.bands)}. "
                f"Say which they are, in order, with --sensor-bands (from {','.join(self.names)}), "
                "or leave out --sensor."
            )
        return self

    def _coded(self, bands: Sequence[Band]) -> bool:
        return all(map(band_code, self.names)) and all(band_code(band.name) for band in bands)

    def matrix(self, hsi: Sequence[Band], where: str, at_centres: bool = False) -> Array:
        """(sensor bands, HSI bands). Rows sum to 1, or are 0 where the HSI does not cover the band.

        Each HSI band is a Gaussian of its own width. `at_centres` instead reads the curves at its centre.
        """
        good = np.array([band.good for band in hsi])
        if self.bands[0].wavelengths is None:
            if len(self.bands[0].response) != len(hsi):
                raise ClimbError(
                    f"{self.name}: has {len(self.bands[0].response)} weights per band, "
                    f"and {where} has {len(hsi)} bands. "
                    "Give one row per MSI band and one column per HSI band."
                )
            weights = np.array([band.response for band in self.bands]) * good
        else:
            if not all(band.wavelength for band in hsi if band.good):
                raise ClimbError(
                    f"{where}: has no wavelengths, which the sensor {self.name} needs. "
                    "Give them with --wavelengths FILE, or give --sensor a plain matrix. "
                    "To fuse, no sensor is needed."
                )
            weights = np.zeros((len(self.bands), len(hsi)))
            weights[:, good] = self._overlaps([band for band in hsi if band.good], at_centres)
        sums = weights.sum(1, keepdims=True)
        normalised: Array = weights / np.where(sums > 0, sums, 1)
        return normalised

    def _overlaps(self, hsi: Sequence[Band], at_centres: bool) -> Array:
        centres = np.array([band.wavelength for band in hsi], float)
        distinct = np.unique(centres)
        spacing = np.quantile(np.diff(distinct), 0.6) if len(distinct) > 1 else 10.0
        sigmas = np.array([band.fwhm or spacing for band in hsi]) / FWHM_PER_SIGMA
        rows = []
        for band in self.bands:
            grid, response = band.sampled()
            distance = np.abs(grid - centres[:, None])
            covered = (distance < np.maximum(2 * sigmas, 0.75 * spacing)[:, None]).any(0)
            # Bands share each wavelength between them, so overlapping detectors do not count twice.
            shares = np.exp(-0.5 * np.minimum(distance / sigmas[:, None], 37) ** 2) / sigmas[:, None]
            row = (shares / shares.sum(0)) @ (response * covered)
            row[row < 1e-6 * row.max()] = 0
            if at_centres and band.wavelengths is not None:
                row = np.interp(centres, band.wavelengths, band.response, left=0, right=0)
            rows.append(row * (response @ covered >= LEAST_COVERAGE * response.sum()))
        return np.array(rows)


def edges_band(path: Path, name: str, edges: Numbers, unit: str | None) -> SensorBand:
    if len(edges) != 2 or not edges[0] < edges[1]:
        raise _fault(
            path, name, "needs two edges, the lower first. Write them as [450, 520], with decimal points."
        )
    factor, _ = unit_factor(np.array(edges), unit, path)
    return SensorBand.from_edges(name, edges[0] * factor, edges[1] * factor)


def centre_band(path: Path, name: str, centre: float, width: float, unit: str | None) -> SensorBand:
    factor, _ = unit_factor(np.array([centre]), unit, path)
    if not 1e-4 * centre < width < centre:
        raise _fault(
            path, name, f"has a width of {width:g} at {centre:g}. Give a positive width in the centre's unit."
        )
    return SensorBand.from_centre(name, centre * factor, width * factor)


def curve_band(
    path: Path, name: str, wavelengths: Numbers, response: Numbers, unit: str | None
) -> SensorBand:
    x, y = np.array(wavelengths), np.array(response)
    if len(x) != len(y) or len(np.unique(x)) < 2:
        raise _fault(
            path, name, "needs a response at each of two or more wavelengths. Check the lists' lengths."
        )
    # Measured curves dip a little under zero.
    if y.max() <= 0 or y.min() < -0.05 * y.max():
        raise _fault(path, name, "has a response that is negative or all zero. Give weights of 0 or more.")
    y = y / y.max()  # the unit is of no account, and sums of huge numbers would overflow
    order = np.argsort(x, kind="stable")
    if ((np.diff(x[order]) == 0) & (np.diff(y[order]) != 0)).sum() > 2:
        raise _fault(
            path, name, "has different responses at one wavelength. Give each band a column of its own."
        )
    return SensorBand(name, np.maximum(y[order], 0), x[order] * unit_factor(x, unit, path)[0])


def matrix_bands(path: Path, rows: Sequence[Numbers], names: Sequence[str] = ()) -> list[SensorBand]:
    names = names or [f"band {i}" for i in range(1, len(rows) + 1)]
    for name, row in zip(names, rows, strict=True):
        if len(row) != len(rows[0]):
            raise _fault(
                path,
                name,
                f"has {len(row)} weights, and the first has {len(rows[0])}. Give one per HSI band.",
            )
        if min(row, default=0) < 0 or not 0 < sum(row) < np.inf:
            raise _fault(
                path, name, "has weights that are negative, huge or all zero. Give them from 0 to 1."
            )
    return [SensorBand(name, np.array(row)) for name, row in zip(names, rows, strict=True)]


def distinct(path: Path, bands: Sequence[SensorBand]) -> tuple[SensorBand, ...]:
    names = [band.name.casefold() for band in bands]
    if not bands:
        raise ClimbError(
            f"{path}: defines no bands. See docs/inputs.md for the forms that a sensor file can take."
        )
    if len(set(names)) < len(names):
        raise _fault(
            path,
            next(b.name for b in bands if names.count(b.name.casefold()) > 1),
            "appears twice. Rename one.",
        )
    return tuple(bands)


def _fault(path: Path, name: str, problem: str) -> ClimbError:
    return ClimbError(f"{path}: band {excerpt(name)} {problem}")
