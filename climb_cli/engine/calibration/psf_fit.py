"""The HSI's PSF: that at which it best explains the blurred MSI.

Detail that only one image has pulls the fit, and a PSF that is 10 % too wide costs half a decibel and rings.
So the less the two images share, the nearer the result stays to an ordinary sensor's blur.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from climb_cli.engine.filters import WHITE_DETAIL, detail_noise_gain
from climb_cli.engine.patch import Comparison, count_agreeing, details, leading
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.tensor import TINY, Array, mode_product

AMPLE_PIXELS = 5000  # HSI pixels that are plenty for five parameters
# What two sensors do not share is systematic and does not average out: any sample counts as this many pixels
INDEPENDENT_PIXELS = 10
FIT_TOLERANCE = 3e-3  # relative. A blur that is this far off costs under 0.01 dB
MOST_FIT_STEPS = 12
WIDTH_STEP = 0.2  # in the logarithm, of the search that comes before the fit
DIFFERENCE_STEP = 5e-3  # of an unknown, for the slopes: well above single precision


@dataclass(frozen=True)
class _Unknown:
    usual: float
    spread: float  # of the prior around that
    low: float
    high: float


UNKNOWNS = {
    # The logarithm of the mean FWHM in HSI pixels: from almost a point to an HSI that was resampled.
    "width": _Unknown(0.0, 0.2, math.log(0.4), math.log(4.0)),
    # Half the logarithm of the rows' FWHM over the columns'. Motion stretches a footprint along the track.
    "stretch": _Unknown(0.0, 0.06, -0.6, 0.6),
    # The logarithm of the exponent: from long tails to a box.
    "shape": _Unknown(math.log(2), 0.15, math.log(1.3), math.log(8.0)),
    # In HSI pixels, and only where the dense registration does not find them.
    "down": _Unknown(0.0, 1.0, -1.2, 1.2),
    "across": _Unknown(0.0, 1.0, -1.2, 1.2),
}


def estimate_psf(
    sample: Sequence[Comparison], srf: Array, noise: Array, hsi_noise: float, *, move: bool
) -> tuple[PSF, PSF]:
    """Refine the sample's row and column PSFs. Known operators stay as they are.

    `srf` is (MSI bands, components). `noise` holds the MSI bands' variances: left out of account, noise
    would favour a wide PSF, which averages it away. `hsi_noise` is the variance of the components.
    `move` frees the sub-pixel shifts.
    """
    sample = leading(sample, AMPLE_PIXELS)
    rows, columns = sample[0].patch.geometry.axes
    names = _free_unknowns(rows, columns, move=move)
    if not names:
        return rows.psf, columns.psf
    unknowns = [UNKNOWNS[name] for name in names]
    usual, spreads = np.array([(one.usual, one.spread) for one in unknowns]).T
    low, high = np.array([(one.low, one.high) for one in unknowns]).T
    now = _as_unknowns(rows.psf, columns.psf)
    start = np.clip([now[name] for name in names], low + 1e-6, high - 1e-6)
    mismatch = _Mismatch(sample, srf, noise, hsi_noise)

    def psfs_at(values: Array) -> tuple[PSF, PSF]:
        found = _as_psfs(now | dict(zip(names, values.tolist(), strict=True)))
        return (
            found[0] if rows.given is None else rows.psf,
            found[1] if columns.given is None else columns.psf,
        )

    def with_width(width: float) -> Array:
        return np.append(width, start[1:])

    def unexplained(width: float) -> float:
        return float((mismatch.at(psfs_at(with_width(width)))[0] ** 2).sum())

    # The prior's weight is set by what no width explains, or it would trap a PSF that is really wide.
    width, least = start[0], unexplained(start[0])
    while width + WIDTH_STEP < high[0] and (wider := unexplained(width + WIDTH_STEP)) < least:
        width, least = width + WIDTH_STEP, wider
    start = with_width(width)
    left, from_noise = mismatch.at(psfs_at(start))
    other_error = max(float(left @ left) - from_noise, TINY)
    # Noise does average out.
    noise_share = min((from_noise + mismatch.from_hsi_noise) / (from_noise + other_error), 1.0)
    independent = 1 / ((1 - noise_share) / INDEPENDENT_PIXELS + noise_share / count_agreeing(sample))

    def misfit(steps: Array) -> Array:
        values = start + steps - 1  # SciPy's finite differences are relative, so each unknown starts at 1
        left, from_noise = mismatch.at(psfs_at(values))
        prior_residuals = np.arcsinh((values - usual) / spreads)  # long tails, so clear evidence wins
        return np.append(left / np.sqrt(from_noise + other_error), prior_residuals / np.sqrt(independent))

    fit = least_squares(
        misfit,
        np.ones(len(names)),
        bounds=(low - start + 1, high - start + 1),
        diff_step=DIFFERENCE_STEP,
        xtol=FIT_TOLERANCE,
        ftol=FIT_TOLERANCE,
        max_nfev=MOST_FIT_STEPS,
    )
    return psfs_at(start + fit.x - 1)


class _Mismatch:
    """Between the detail of the blurred MSI and that of the HSI, as a function of the PSF."""

    def __init__(self, sample: Sequence[Comparison], srf: Array, noise: Array, hsi_noise: float) -> None:
        self._sample = sample
        expected = details(sample, (mode_product(one.coarse, srf, 0) for one in sample), 0)
        self._expected = expected / np.maximum(np.linalg.norm(expected, axis=1, keepdims=True), TINY)
        noise_in_detail = WHITE_DETAIL * hsi_noise * (srf**2).sum(1)
        self.from_hsi_noise = float(np.mean(noise_in_detail / np.maximum(expected.var(1), TINY)))
        contrast = details(sample, (one.blurred for one in sample), 0).std(1)
        self._band_weights = 1 / np.maximum(contrast, TINY)
        self._noise_energy = count_agreeing(sample) * float(noise @ self._band_weights**2)

    def at(self, psfs: tuple[PSF, PSF]) -> tuple[Array, float]:
        """What is left unexplained, and the energy that the MSI's noise should have in it."""
        geometries = [one.patch.geometry.with_psf(*psfs) for one in self._sample]
        cubes = (g.degrade(one.patch.msi_filled) for g, one in zip(geometries, self._sample, strict=True))
        blurred = details(self._sample, cubes, 0) * self._band_weights[:, None]
        explained = (blurred * self._expected).sum(1, keepdims=True) * self._expected
        norm = max(float(np.linalg.norm(blurred)), TINY)
        gain = detail_noise_gain(geometries[0].rows.matrix, geometries[0].columns.matrix)
        return (blurred - explained).ravel() / norm, self._noise_energy * gain / norm**2


def _free_unknowns(rows: Axis, columns: Axis, *, move: bool) -> list[str]:
    free = [name for name, axis in (("down", rows), ("across", columns)) if axis.given is None]
    if not free:
        return []
    return ["width", "shape", *(["stretch"] if len(free) == 2 else []), *(free if move else [])]


def _as_unknowns(rows: PSF, columns: PSF) -> dict[str, float]:
    return {
        "width": math.log(rows.fwhm * columns.fwhm) / 2,
        "stretch": math.log(rows.fwhm / columns.fwhm) / 2,
        "shape": math.log(max(rows.shape, columns.shape)),
        "down": rows.shift,
        "across": columns.shift,
    }


def _as_psfs(values: dict[str, float]) -> tuple[PSF, PSF]:
    shape = math.exp(values["shape"])
    return (
        PSF(math.exp(values["width"] + values["stretch"]), values["down"], shape),
        PSF(math.exp(values["width"] - values["stretch"]), values["across"], shape),
    )
