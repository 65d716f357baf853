"""An HSI that was map-projected by nearest neighbour, as EMIT's and AVIRIS's are.

Each spectrum was measured up to half a pixel from where it is stored. That is fitted pixel by pixel. The MSI's
few bands cannot fix two unknowns at every pixel, so the fit also estimates what it fails to explain, by
expectation-maximisation. It moves a pixel only as far as that allows, and says how unsure the places stay.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from climb_cli.engine.filters import smooth
from climb_cli.engine.patch import Comparison
from climb_cli.engine.tensor import TINY, Array, pixels, principal_axes, spatial

USUAL_JITTER = 0.25  # HSI pixels. A place anywhere within a pixel has 0.29
MOST_JITTER = 0.9  # HSI pixels, in a turned grid
LIGHT_SIGMA = 3.0  # HSI pixels. Smoother differences are not geometry
STEPS = 5  # of Gauss–Newton, each with a new estimate of the mismatch
MOST_COPIES = 4  # of one measurement. A larger patch of one spectrum is flat or saturated ground
OUTLIER_SIGMAS = 3.0  # the scale of the Cauchy weights, which keep clouds and changes out
BAND_FLOOR = 0.01  # of the bands' mean mismatch: no mix of bands is taken to match better than that


def with_jitter(one: Comparison, expected: Array, spread: Array) -> Comparison:
    """`expected` is the blurred MSI as the HSI predicts it, and `spread` each band's typical mismatch."""
    geometry, comparable = replace(one.patch.geometry, jitter=None), one.patch.comparable
    if not comparable.any():
        return one
    units = spread[:, None, None]
    coefficients = spatial(one.patch.msi_filled / units, *geometry.spline_psfs)
    together = _mean_over_copies(one.coarse, one.patch.hsi_valid)
    stored = pixels(np.indices(geometry.shape) + geometry.departure).T
    # Copies of one measurement look at one spot, which lies between them.
    likeliest = together @ stored - stored  # (pixels, 2)
    jitter, fitted = likeliest, comparable.ravel()
    weight, covariance = fitted.astype(float), np.zeros((len(stored), 2, 2))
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
    return one.with_geometry(replace(geometry, jitter=field, place_variance=float(variance)))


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
