"""The HSI's point spread function (PSF): that at which the two images share the most detail.

Detail that only one image has pulls the fit, and a PSF that is 10 % too wide costs half a decibel and rings.
So a prior holds the result near an ordinary sensor's blur. It yields as the two images agree, since the
cost is the logarithm of what they do not share.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from climb_cli.engine.calibration.msi_noise import NOISE_MARGIN
from climb_cli.engine.filters import WHITE_DETAIL, detail_noise_gain
from climb_cli.engine.patch import Comparison, details, explaining_details, regress, richest
from climb_cli.engine.psf import FWHM_PER_SIGMA, PSF, Axis
from climb_cli.engine.tensor import TINY, Array

# What two sensors do not share is systematic and does not average out: any sample counts as this many pixels
INDEPENDENT_PIXELS = 16
MOST_NOISE_SHARE = 0.97  # of what is not shared. The noise is not known well enough to claim more
LONGEST_STEP = 0.25  # of a parameter, over which the blurred MSI is about linear in it
SHORTEST_STEP = 0.02  # the fit ends here, since a Gauss–Newton step leaves about a tenth of itself
MOST_STEPS = 7  # enough to reach the widest PSF


class _Parameter(NamedTuple):
    usual: float
    spread: float  # of the prior around that
    low: float
    high: float


PARAMETERS = {
    # The logarithm of the mean FWHM in HSI pixels: from almost a point to an HSI that was resampled. It is
    # that of a Gaussian with the same variance, which the data fix whatever the shape.
    "width": _Parameter(0.0, 0.2, math.log(0.4), math.log(4.0)),
    # Half the logarithm of the rows' FWHM over the columns'. Motion stretches a footprint along the track.
    "stretch": _Parameter(0.0, 0.06, -0.6, 0.6),
    # The logarithm of the exponent: from long tails to a box.
    "shape": _Parameter(math.log(2), 0.15, math.log(1.3), math.log(8.0)),
    # In HSI pixels, and only where the dense registration does not find them.
    "down": _Parameter(0.0, 1.0, -1.2, 1.2),
    "across": _Parameter(0.0, 1.0, -1.2, 1.2),
}


def estimate_psf(
    sample: Sequence[Comparison],
    msi_noise: Array,
    hsi_noise: float,
    *,
    move: bool,
    place_pixels: Callable[[Comparison], Comparison] | None = None,
) -> tuple[PSF, PSF]:
    """Refine the PSFs of the sample's rows and columns (eq. C5). Known operators stay as they are.

    The fit maximises the canonical correlations between the detail of the HSI and that of
    the blurred MSI, so either image may have any number of bands.

    Args:
        sample: Patches that all have one PSF, from which the fit starts.
        msi_noise: (MSI bands,) variances. Unaccounted for, noise favours a wide PSF, which averages it away.
        hsi_noise: The variance of each of the HSI's components.
        move: Whether the sub-pixel shifts are fitted too.
        place_pixels: Fits each HSI pixel's own place, if it has one. That would absorb the PSF's error, so
            it is done anew for every PSF that is tried.
    """
    sample = richest(sample)[: 1 if place_pixels else None]
    rows, columns = sample[0].patch.geometry.axes
    names = _free_parameters(rows, columns, move=move)
    if not names:
        return rows.psf, columns.psf
    usual, spread, low, high = np.array([PARAMETERS[name] for name in names]).T
    current = _as_parameters(rows.psf, columns.psf)
    hsi = explaining_details(sample)

    def psfs_at(values: Array) -> tuple[PSF, PSF]:
        row_psf, column_psf = _as_psfs(current | dict(zip(names, values.tolist(), strict=True)))
        return (
            row_psf if rows.given is None else rows.psf,
            column_psf if columns.given is None else columns.psf,
        )

    def cost(step: Array, start: Array, unshared: _UnsharedDetail) -> float:
        # The prior has long tails, so that clear evidence wins.
        return unshared.cost(step) + float((np.arcsinh((start + step - usual) / spread) ** 2).sum())

    values = np.clip([current[name] for name in names], low, high)
    for _ in range(MOST_STEPS):
        probes = values + SHORTEST_STEP * np.eye(len(names) + 1, len(names), -1)
        probed = [_blurred_detail(sample, psfs_at(probe), place_pixels) for probe in probes]
        unshared = _UnsharedDetail(hsi, probed, msi_noise, hsi_noise)
        bounds = np.clip(np.c_[low, high] - values[:, None], -LONGEST_STEP, LONGEST_STEP)
        step = minimize(cost, np.zeros(len(names)), (values, unshared), "SLSQP", bounds=bounds, tol=1e-3).x
        values = values + step
        if np.abs(step).max() < SHORTEST_STEP:
            break
    return psfs_at(values)


class _UnsharedDetail:
    """The detail that the two images do not share, linearised in the PSF's parameters."""

    def __init__(
        self, hsi: Array, probed: Sequence[tuple[Array, float]], msi_noise: Array, hsi_noise: float
    ) -> None:
        """`hsi` is (components, pixels). `probed` is `_blurred_detail` here, then a step along each axis."""
        blurred, noise_gains = map(np.array, zip(*probed, strict=True))
        for series in (blurred, noise_gains):
            series[1:] = (series[1:] - series[0]) / SHORTEST_STEP
        contrast = blurred[0].std(1) + TINY
        terms, bands, count = blurred.shape
        msi = (blurred / contrast[:, None]).reshape(-1, count)
        weights = regress(msi, hsi)
        # (all of the MSI's detail or what the HSI leaves of it, terms, bands, terms, bands)
        self._covariances = np.array([part @ part.T / count for part in (msi, msi - weights @ hsi)])
        self._covariances = self._covariances.reshape(2, terms, bands, terms, bands)
        self._noise, self._noise_gains = np.diag(msi_noise / contrast**2), noise_gains
        self._ridge = 1e-7 * np.eye(bands)  # bands may be copies of each other

        # Noise does average out. Its share is that in the mix of bands which the HSI explains best.
        whole, left = self._covariances[:, 0, :, 0] + self._ridge
        unshared, mixes = linalg.eigh(left, whole)
        best = mixes[:, 0]
        from_msi = noise_gains[0] * best @ self._noise @ best
        from_hsi = WHITE_DETAIL * hsi_noise * ((best @ weights[:bands]) ** 2).sum()
        noise_share = min(NOISE_MARGIN * (from_msi + from_hsi) / unshared[0], MOST_NOISE_SHARE)
        pixels = min(INDEPENDENT_PIXELS / (1 - noise_share), count)
        self._weight = pixels / max((1 - unshared).sum(), 1.0)

    def cost(self, step: Array) -> float:
        """Twice the negative log-likelihood of a step in the parameters, up to a constant."""
        terms = np.r_[1, step]
        covariances = np.einsum("s,ksatb,t->kab", terms, self._covariances, terms)
        # Topped up to twice its present level, the MSI's noise is the same at every PSF.
        top_up = max(2 * self._noise_gains[0] - self._noise_gains @ terms, 0)
        whole, left = np.linalg.slogdet(covariances + top_up * self._noise + self._ridge)[1]
        return float(self._weight * (left - whole))


def _blurred_detail(
    sample: Sequence[Comparison],
    psfs: tuple[PSF, PSF],
    place_pixels: Callable[[Comparison], Comparison] | None,
) -> tuple[Array, float]:
    """The MSI's (bands, pixels) detail through these PSFs, and the share of white noise left in it."""
    probed = [comparison.with_geometry(comparison.patch.geometry.with_psf(*psfs)) for comparison in sample]
    if place_pixels:
        probed = list(map(place_pixels, probed))
    rows, columns = probed[0].patch.geometry.axes
    return details(sample, (comparison.blurred for comparison in probed), 0), detail_noise_gain(
        rows.matrix, columns.matrix
    )


def _free_parameters(rows: Axis, columns: Axis, *, move: bool) -> list[str]:
    free = [name for name, axis in (("down", rows), ("across", columns)) if axis.given is None]
    if not free:
        return []
    return ["width", "shape", *(["stretch"] if len(free) == 2 else []), *(free if move else [])]


def _as_parameters(rows: PSF, columns: PSF) -> dict[str, float]:
    shape = max(rows.shape, columns.shape)
    return {
        "width": math.log(rows.fwhm * columns.fwhm) / 2 - math.log(_fwhm_over_gaussian(shape)),
        "stretch": math.log(rows.fwhm / columns.fwhm) / 2,
        "shape": math.log(shape),
        "down": rows.shift,
        "across": columns.shift,
    }


def _as_psfs(values: dict[str, float]) -> tuple[PSF, PSF]:
    shape = math.exp(values["shape"])
    fwhm = math.exp(values["width"]) * _fwhm_over_gaussian(shape)
    return (
        PSF(fwhm * math.exp(values["stretch"]), values["down"], shape),
        PSF(fwhm * math.exp(-values["stretch"]), values["across"], shape),
    )


def _fwhm_over_gaussian(shape: float) -> float:
    """The FWHM of a PSF with this exponent, over that of a Gaussian with the same variance."""
    sigma_per_fwhm = math.sqrt(math.gamma(3 / shape) / math.gamma(1 / shape)) / (
        2 * math.log(2) ** (1 / shape)
    )
    return float(1 / (FWHM_PER_SIGMA * sigma_per_fwhm))
