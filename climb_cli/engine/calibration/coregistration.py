"""Dense co-registration: a smooth field that says where each HSI pixel really looks.

The field is a cubic B-spline with a bending penalty (Rueckert et al., 1999), fitted by Gauss–Newton from
coarse to fine. The penalty's weight is the one with the most evidence (MacKay, 1992), so a pair that is
only shifted gets a flat field. See equation 8 in docs/placing.md.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg, sparse

from climb_cli.engine.filters import smooth
from climb_cli.engine.geometry import spline_basis
from climb_cli.engine.patch import Comparison
from climb_cli.engine.tensor import TINY, Array, mode_product, pixels, principal_axes, spatial

NODE_SPACING = 5  # HSI pixels. Closer nodes follow a building's parallax no better, and cost much time
SPLINE_REACH = 3  # nodes: cubic splines that lie further apart do not overlap
SMOOTHING_LEVELS = (1.0, 0.0)  # Gaussian sigmas in HSI pixels. The first catches a warp of about two pixels
DETAIL_SIGMA = 1.5  # HSI pixels beyond that. Coarser differences are light, and not geometry
MOST_STEPS = 5  # per level
SETTLED = 0.015  # HSI pixels: the RMS step at which a level ends
# Weights of the bending penalty, in 1 / (HSI pixels)². They allow from 0.002 to 0.3 pixels per node.
STIFFNESSES = np.logspace(5.5, 1, 6)
SLOPE_SHARE = 0.02  # of the stiffness, on slopes: a turn or a scale error is far likelier than a bend
LOOSE_SHIFT = 0.25  # 1 / (HSI pixels)²: featureless ground stays within about two pixels of where it was
ALIKE_NEIGHBOURS = 2.5  # pixels share their errors, so about this many count as one
OUTLIER_SIGMAS = 2.0  # the scale of the Cauchy weights, which keep clouds and changes out
BAND_FLOOR = 0.05  # of the bands' mean mismatch: no mix of bands is taken to match better than that


@dataclass(frozen=True)
class _Equations:
    """The mismatch as a quadratic in the nodes' moves: those down, then those across."""

    normal: Array  # (unknowns, unknowns)
    pull: Array  # (unknowns,)


def fit_displacement(comparison: Comparison, as_msi: Array, settled: float = SETTLED) -> Array:
    """(2, HSI rows, HSI columns): the patch's displacement, refined from the one that it has.

    `as_msi` is the HSI through the SRF, (MSI bands, HSI rows, HSI columns), at any gain and offset.
    """
    geometry = comparison.patch.geometry
    row_basis, column_basis = (_basis(size) for size in geometry.shape)
    node_shape = (row_basis.shape[1], column_basis.shape[1])
    nodes = np.zeros((2, *node_shape))
    if geometry.displacement is not None:
        nodes = spatial(geometry.displacement, _fitter(geometry.shape[0]), _fitter(geometry.shape[1]))
    coefficients = geometry.spline(comparison.patch.msi_filled)

    for sigma in SMOOTHING_LEVELS:
        stiffnesses = STIFFNESSES
        for _ in range(MOST_STEPS):
            moved = replace(geometry, displacement=(row_basis @ nodes @ column_basis.T).astype(np.float32))
            blurred, slopes = moved.sample_with_slopes(coefficients)
            used = comparison.agreeing & moved.within_msi
            if not used.any():
                break
            equations = _linearise(as_msi, blurred, slopes, used, sigma)
            step, stiffness = _likeliest_step(equations, nodes, stiffnesses)
            nodes = nodes + step
            # As the images come together, the evidence can only favour a looser field.
            stiffnesses = STIFFNESSES[stiffness >= STIFFNESSES][:2]
            if np.sqrt(np.mean((row_basis @ step @ column_basis.T) ** 2)) < settled * (1 + 4 * sigma):
                break
    return spatial(nodes, row_basis, column_basis).astype(np.float32)


def _linearise(as_msi: Array, blurred: Array, slopes: Array, used: Array, sigma: float) -> _Equations:
    stacked = np.concatenate([as_msi, blurred, *slopes])
    finer = smooth(stacked, sigma, used) if sigma else stacked
    detail = (finer - smooth(stacked, sigma + DETAIL_SIGMA, used)) * used
    target, moving, down, across = np.split(detail, 4)
    target_size, moving_size = (np.abs(part).sum((1, 2), keepdims=True) + TINY for part in (target, moving))
    error = (target / target_size - moving / moving_size) * used.sum()

    weight = used.astype(np.float32)
    for _ in range(2):  # the outliers inflate the first covariance
        flat = pixels(error * np.sqrt(weight)).astype(float)
        power, axes = principal_axes(flat @ flat.T / weight.sum())
        whitener = (axes / np.sqrt(power + BAND_FLOOR * power.mean() + TINY)).T.astype(np.float32)
        whitened = mode_product(error, whitener, 0)
        weight = used / (1 + (whitened**2).mean(0) / OUTLIER_SIGMAS**2)
    weight /= ALIKE_NEIGHBOURS * (1 + 4 * sigma**2)
    down, across = (mode_product(part / moving_size * used.sum(), whitener, 0) for part in (down, across))

    row_basis, column_basis = (_basis(size) for size in used.shape)
    down_down, mixed, across_across = _node_products(
        weight
        * np.stack(
            [np.einsum("kij,kij->ij", *two) for two in ((down, down), (down, across), (across, across))]
        )
    )
    normal = np.vstack([np.hstack([down_down, mixed]), np.hstack([mixed, across_across])])
    pulls = np.stack([weight * (part * whitened).sum(0) for part in (down, across)])
    return _Equations(normal, (row_basis.T @ pulls @ column_basis).ravel())


def _likeliest_step(equations: _Equations, nodes: Array, stiffnesses: Array) -> tuple[Array, float]:
    """The nodes' moves, and the stiffness that gave them. The search ends when the evidence falls."""
    current, loose = nodes.ravel(), LOOSE_SHIFT / nodes[0].size
    order, band = _banded_layout(*nodes.shape[1:])
    normal, penalty = equations.normal[band], _banded_roughness(*nodes.shape[1:])
    normal[0] += loose
    pull = (equations.pull + equations.normal @ current + loose * current)[order]
    best = (-np.inf, current[order], float(stiffnesses[0]))
    for stiffness in stiffnesses:
        factor = linalg.cholesky_banded(normal + stiffness * penalty, lower=True, check_finite=False)
        solution = linalg.cho_solve_banded((factor, True), pull, check_finite=False)
        complexity = 2 * np.log(factor[0]).sum() - (len(current) - 2) * np.log(stiffness)
        evidence = pull @ solution - complexity
        if evidence < best[0]:
            break
        best = (evidence, solution, float(stiffness))
    _, solution, stiffness = best
    return (solution[np.argsort(order)] - current).reshape(nodes.shape), stiffness


@lru_cache(maxsize=4)
def _banded_layout(rows: int, columns: int) -> tuple[Array, tuple[Array, Array]]:
    """An order of the unknowns in which the equations are banded, and the index that takes out that band.

    Each node's two moves lie side by side. The band is in LAPACK's lower form, with the diagonal as row 0.
    """
    count = 2 * rows * columns
    order = np.arange(count).reshape(2, -1).T.ravel()
    diagonals = min(2 * (SPLINE_REACH * (columns + 1) + 1), count)
    below = np.minimum(np.arange(diagonals)[:, None] + np.arange(count), count - 1)  # the overhang is unused
    return order, (order[below], order[None, :])


def _node_products(weights: Array) -> Array:
    """(maps, nodes, nodes): for each two nodes' splines, the sum of their product times a map of weights."""
    rows, columns = (_spline_pairs(size) for size in weights.shape[1:])
    down, across = rows.shape[1], columns.shape[1]
    sums = pixels(rows).T @ weights.astype(float) @ pixels(columns)
    products: Array = sums.reshape(-1, down, down, across, across).transpose(0, 1, 3, 2, 4)
    return products.reshape(len(weights), down * across, -1)


@lru_cache(maxsize=8)
def _spline_pairs(size: int) -> Array:
    """(pixels, nodes, nodes)."""
    pairs: Array = _basis(size)[:, :, None] * _basis(size)[:, None]
    return pairs


def _basis(size: int) -> Array:
    return spline_basis(size, NODE_SPACING)


def _fitter(size: int) -> Array:
    """(nodes, HSI pixels): the least-squares spline of a line, continued straight past its ends."""
    basis = _basis(size)
    bends = np.diff(np.eye(basis.shape[1]), 2, axis=0)
    fitter: Array = np.linalg.lstsq(basis.T @ basis + 1e-3 * bends.T @ bends, basis.T, rcond=None)[0]
    return fitter


def roughness(rows: int, columns: int) -> sparse.csr_array:
    """The thin-plate energy of a field on these nodes, and a little of its slopes, as a quadratic form."""

    def energy(down: int, across: int) -> sparse.csr_array:
        steps = (np.diff(np.eye(size), order, axis=0) for size, order in ((rows, down), (columns, across)))
        return sparse.kron(*(sparse.csr_array(step.T @ step) for step in steps), format="csr")

    bending = energy(2, 0) + 2 * energy(1, 1) + energy(0, 2)
    return bending + SLOPE_SHARE * (energy(1, 0) + energy(0, 1))


@lru_cache(maxsize=8)
def _banded_roughness(rows: int, columns: int) -> Array:
    """Of both fields: see `_banded_layout`."""
    banded: Array = np.kron(np.eye(2), roughness(rows, columns).toarray())[_banded_layout(rows, columns)[1]]
    return banded
