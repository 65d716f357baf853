"""HSI bands that are blurrier than the rest, as a second spectrometer's or a shortwave detector's may be.

The spectral map would take that blur for a property of the ground, and copy it into the result. So the detail
that the MSI predicts of such a band is brought to the common PSF.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.band_offsets import detail_weights
from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.effects.gate import LEAST_GAIN
from climb_cli.engine.filters import detail_noise_gain
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import Comparison, details, regress
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import TINY, Array, mode_product

# Of the FWHM, that are tried. Ground that is merely smoother in some bands seldom asks for the first.
WIDENINGS = np.geomspace(1.15, 2, 7)


@dataclass(frozen=True)
class BandBlur(Effect):
    widenings: Array  # (HSI bands,): each one's FWHM over the common one

    def on_pair(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        return self.sharpened(comparison, comparison.patch.comparable & ~agreement.judge(comparison).gross)

    def describe(self, names: BandNames) -> Iterator[Correction]:
        bands = names.of_hsi(np.flatnonzero(self.widenings > 1))
        most = self.widenings.max()
        summary = f"{bands} of the HSI had up to {most:.1f} times the others' blur, which was evened out"
        yield Correction("band-blur", summary)

    def sharpened(self, comparison: Comparison, agreeing: Array) -> Comparison:
        """A patch whose blurrier bands have the common PSF, at the `agreeing` (rows, columns) (eq. C24)."""
        patch, hsi = comparison.patch, comparison.patch.hsi.copy()
        trusted = agreeing if patch.withheld is None else agreeing | patch.withheld
        for widening in np.unique(self.widenings[self.widenings > 1]):
            bands = np.flatnonzero(self.widenings == widening)
            wider = _widened(patch.geometry, widening).degrade(patch.msi_filled)
            weights = detail_weights(hsi[bands], wider, agreeing)
            hsi[bands] += mode_product((patch.blurred - wider) * trusted, weights, 0)
        return comparison.with_hsi(hsi)


def learn_band_blur(sample: Sequence[Comparison], subspace: Subspace, msi_noise: Array) -> BandBlur | None:
    """Find the HSI bands that the MSI predicts clearly better through a wider PSF; None if there are none.

    `msi_noise` holds the MSI bands' variances. A wider PSF averages that noise away, which must not count.
    """
    if not sample:
        return None
    hsi = details(sample, (comparison.coarse for comparison in sample), 0)

    def errors_at(widening: float) -> Array:
        geometries = [_widened(comparison.patch.geometry, widening) for comparison in sample]
        cubes = (
            geometry.degrade(part.patch.msi_filled) for geometry, part in zip(geometries, sample, strict=True)
        )
        msi = details(sample, cubes, 0)
        weights = regress(hsi, msi)
        left = hsi - weights @ msi
        averaged_away = _noise_gain(sample[0].patch.geometry) - _noise_gain(geometries[0])
        covariance = left @ left.T / left.shape[1] + averaged_away * (weights * msi_noise) @ weights.T
        errors: Array = (subspace.basis @ covariance * subspace.basis).sum(1) + TINY
        return errors

    common = least = errors_at(1)
    widenings = np.ones(len(common))
    for widening in WIDENINGS:
        errors = errors_at(widening)
        if not (better := errors < least).any():
            break
        widenings[better], least = widening, np.minimum(least, errors)
    widenings[10 * np.log10(common / least) < LEAST_GAIN] = 1
    # If all bands ask for more, it is the common PSF that is off, or the MSI that has detail of its own.
    return BandBlur(widenings) if widenings.max() > 1 and widenings.min() == 1 else None


def _widened(geometry: Geometry, widening: float) -> Geometry:
    return geometry.with_psf(
        *(replace(axis.psf, fwhm=float(widening * axis.psf.fwhm)) for axis in geometry.axes)
    )


def _noise_gain(geometry: Geometry) -> float:
    return detail_noise_gain(geometry.rows.matrix, geometry.columns.matrix)
