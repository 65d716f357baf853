"""An HSI that was map-projected by nearest neighbour, as EMIT's and AVIRIS's are.

Each spectrum was measured up to half a pixel from where it is stored. That is fitted pixel by pixel.

The MSI's few bands cannot fix two unknowns at every pixel, so the fit also estimates what it fails to
explain, by expectation-maximisation. It moves a pixel only as far as that allows, and says how unsure the
places stay.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from climb_cli.engine.agreement import Agreement
from climb_cli.engine.effects.effect import BandNames, Correction, Effect
from climb_cli.engine.effects.stripes import SEARCHED_CUTS
from climb_cli.engine.filters import smooth
from climb_cli.engine.geometry import Geometry
from climb_cli.engine.patch import Comparison
from climb_cli.engine.tensor import TINY, Array, pixels, principal_axes

USUAL_JITTER = 0.25  # HSI pixels. A place anywhere within a pixel has 0.29
MOST_JITTER = 0.9  # HSI pixels, in a turned grid
LIGHT_SIGMA = 3.0  # HSI pixels. Smoother differences are not geometry
STEPS = 6  # of Gauss–Newton, each with a new estimate of the mismatch
MOST_COPIES = 4  # of one measurement. A larger patch of one spectrum is flat or saturated ground
OUTLIER_SIGMAS = 5.0  # the scale of the Cauchy weights, which keep clouds and changes out
BAND_FLOOR = 0.01  # of the bands' mean mismatch: no mix of bands is taken to match better than that
LONGEST_REPEAT = 8  # pixels. A longer run of one spectrum is flat or saturated ground
LEAST_REPEATS = 0.002  # share of neighbours. With noise in every band, none is equal by chance
COMPARED_BANDS = 16
STEEP_QUANTA = 4  # times the least step that the stored values can take
_ONE_SIDE = np.tri(1, 2 * LONGEST_REPEAT - 1, LONGEST_REPEAT - 1, bool)  # a pixel, and a run beside it


@dataclass(frozen=True)
class Jitter(Effect):
    def on_pair(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        return _with_jitter(comparison, agreement.predict(comparison.coarse), agreement.spread)

    def on_trial(self, comparison: Comparison, agreement: Agreement) -> Comparison:
        """A pixel's place can be fitted only to itself, so the gate judges copies, which need no fit."""
        geometry = comparison.patch.geometry
        midway = _to_midpoints(geometry, _mean_over_copies(comparison.coarse, comparison.patch.hsi_valid))
        field = midway.T.reshape(2, *geometry.shape).astype(np.float32)
        moved = comparison.with_geometry(replace(geometry, jitter=field))
        blurred = np.where(np.abs(field).max(0) > 1e-3, moved.blurred, comparison.blurred)
        return replace(comparison, patch=comparison.patch.with_msi(comparison.patch.msi, blurred))

    def describe(self, names: BandNames) -> Iterator[Correction]:
        summary = "the HSI had been projected by nearest neighbour, and each pixel's place was fitted"
        yield Correction("nearest-neighbour", summary)


def learn_jitter(cubes: Sequence[Array], offsets: Sequence[Array | None]) -> Jitter | None:
    """Tell a projection by nearest neighbour, which leaves some spectra twice, from cuts of the stored HSI.

    The cuts are (bands, rows, columns), each with its `Geometry.offsets`.
    """
    shares = repeated_shares(cubes[:SEARCHED_CUTS], offsets[:SEARCHED_CUTS])
    return Jitter() if shares.max() > LEAST_REPEATS else None


def repeated_shares(cubes: Sequence[Array], offsets: Sequence[Array | None]) -> Array:
    """The share of neighbours, down and across, that hold the very same spectrum in cuts of an HSI: (2,)."""
    repeats, pairs = np.zeros(2), np.ones(2)
    for cube, offset in zip(cubes, offsets, strict=True):
        some_bands = cube[:: max(len(cube) // COMPARED_BANDS, 1)]
        for axis in (0, 1):
            changes = np.abs(np.diff(some_bands, axis=axis + 1))
            steps = changes.max(0)
            counted = np.isfinite(steps)
            if offset is not None:  # a jump in the offsets is a repeat of our own making
                counted &= np.abs(np.diff(offset, axis=axis + 1)).max(0) < 0.5
            # A few coarsely rounded bands repeat on even ground, so only pixels between steep steps count.
            quantum = np.min(changes, initial=np.inf, where=changes > 0)
            steep = steps > STEEP_QUANTA * quantum
            for side in (_ONE_SIDE, _ONE_SIDE[:, ::-1]):
                counted &= ndimage.binary_dilation(steep, side if axis else side.T)
            by_chance = (counted & (steps > 0) & (steps < 1.5 * quantum)).sum()
            repeats[axis] += max((counted & (steps == 0)).sum() - by_chance, 0)
            pairs[axis] += counted.sum()
    shares: Array = repeats / pairs
    return shares


def _with_jitter(comparison: Comparison, expected: Array, spread: Array) -> Comparison:
    """A patch with each HSI pixel's own place fitted (eq. C21).

    `expected` is the blurred MSI as the HSI predicts it, and `spread` each MSI band's typical mismatch.
    """
    geometry, comparable = replace(comparison.patch.geometry, jitter=None), comparison.patch.comparable
    if not comparable.any():
        return comparison
    units = spread[:, None, None]
    coefficients = geometry.spline(comparison.patch.msi_filled / units)
    together = _mean_over_copies(comparison.coarse, comparison.patch.hsi_valid)
    likeliest = _to_midpoints(geometry, together)
    jitter, fitted = likeliest, comparable.ravel()
    weight, covariance = fitted.astype(float), np.zeros((len(likeliest), 2, 2))
    for _ in range(STEPS):
        moved = replace(geometry, jitter=jitter.T.reshape(2, *geometry.shape).astype(np.float32))
        blurred, slopes = moved.sample_with_slopes(coefficients)
        error = expected / units - blurred
        error = pixels(error - smooth(error, LIGHT_SIGMA, comparable)).T  # (pixels, MSI bands)
        jacobian = slopes.reshape(2, len(units), -1).T  # (pixels, MSI bands, 2)

        # What the fitted places absorb by chance belongs to the mismatch too.
        weighted = jacobian * weight[:, None, None]
        absorbed = np.tensordot(weighted @ covariance, jacobian, ((0, 2), (0, 2)))
        power, axes = principal_axes((error.T * weight @ error + absorbed) / weight.sum())
        whitener = axes / np.sqrt(power + BAND_FLOOR * power.mean() + TINY)
        error, jacobian = error @ whitener, whitener.T @ jacobian
        weight = fitted / (1 + (error**2).mean(1) / OUTLIER_SIGMAS**2)

        weighted = (jacobian * weight[:, None, None]).mT
        information = (together @ (weighted @ jacobian).reshape(-1, 4)).reshape(-1, 2, 2)
        covariance = np.linalg.inv(information + np.eye(2) / USUAL_JITTER**2)
        pull = together @ (weighted @ error[..., None])[..., 0] - (jitter - likeliest) / USUAL_JITTER**2
        jitter = np.clip(jitter + (covariance @ pull[..., None])[..., 0], -MOST_JITTER, MOST_JITTER)

    # A place counts across the edges that it lies on, and not along them.
    variance = np.einsum("pab,pab", information, covariance) / (np.einsum("paa", information).sum() + TINY)
    field = jitter.T.reshape(2, *geometry.shape).astype(np.float32)
    return comparison.with_geometry(replace(geometry, jitter=field, place_variance=float(variance)))


def _to_midpoints(geometry: Geometry, together: sparse.csr_array) -> Array:
    """(pixels, 2): from where each pixel is stored to the spot between its copies, at which they all look."""
    stored = pixels(np.indices(geometry.shape) + geometry.departure).T
    steps: Array = together @ stored - stored
    return steps


def _mean_over_copies(coarse: Array, valid: Array) -> sparse.csr_array:
    """(pixels, pixels): averages over the neighbours in a (components, rows, columns) HSI that are equal."""
    index = np.arange(valid.size).reshape(valid.shape)
    links = []
    for before, after in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        first, second = index[before].ravel(), index[after].ravel()
        step = np.abs(pixels(coarse)[:, first] - pixels(coarse)[:, second]).max(0)
        same = (step < 1e-6 * np.abs(coarse).max()) & valid[before].ravel()  # but for rounding
        links.append(np.stack([first[same], second[same]]))
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (valid.size, valid.size))
    groups = connected_components(graph, directed=False)[1]
    groups = np.where(np.bincount(groups)[groups] > MOST_COPIES, valid.size + index.ravel(), groups)
    members = sparse.csr_array((np.ones(valid.size), (index.ravel(), groups)))
    return sparse.csr_array((members / np.bincount(groups)[groups][:, None]) @ members.T)
