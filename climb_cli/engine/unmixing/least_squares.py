"""Non-negative least squares (NNLS) for many pixels at once: equation (2).

The method is block principal pivoting (Kim and Park, 2011, doi:10.1137/110821172). Pixels that hold the
same endmembers share one small matrix, so a step is a table look-up and a product.
"""

import numpy as np

from climb_cli.engine.tensor import Array, chunks

RIDGE = 1e-7  # of the Gram matrix's diagonal: only endmembers within 0.02° of the others' span notice it
BLOCK_STEPS = 5  # exchange all that is infeasible, which is quick but may cycle. Later steps exchange one
STEPS_PER_ENDMEMBER = 2  # bounds the time. The rare pixel that is still infeasible then is clipped
ROUNDING = 3e-6  # of a pixel's largest weight: what single precision leaves of a zero
TABLED_UP_TO = 8  # endmembers, for which the matrices of all subsets are made in advance
MOST_VALUES = 2**19  # of the matrices that are looked up at once, so that they stay in cache


class NonNegativeFit:
    """Fits spectra as non-negative combinations of fixed (features, endmembers) `endmembers`."""

    def __init__(self, endmembers: Array) -> None:
        count = endmembers.shape[1]
        gram = endmembers.T.astype(float) @ endmembers
        self._gram = gram + RIDGE * np.diag(np.diag(gram))
        self._unconstrained = np.linalg.solve(self._gram, endmembers.T).astype(np.float32)
        self._bits = 2 ** np.arange(count)
        self._table = self._pivoted(np.arange(2**count)) if count <= TABLED_UP_TO else None

    def __call__(self, spectra: Array) -> Array:
        """The (endmembers, pixels) weights of (features, pixels) spectra."""
        weights: Array = self._unconstrained @ spectra
        for part in chunks(weights.shape[1], MOST_VALUES // len(weights) ** 2):
            weights[:, part] = self._constrained(weights[:, part])
        return weights

    def _constrained(self, free: Array) -> Array:
        """From the (endmembers, pixels) weights of the fit without constraints."""
        weights, pending = np.empty_like(free), np.arange(free.shape[1])
        subsets = self._bits @ (free > 0)  # of each pixel: a bit for each endmember that it holds
        tolerance = -ROUNDING * np.abs(free).max(0)
        for step in range(BLOCK_STEPS + STEPS_PER_ENDMEMBER * len(free)):
            solution = np.einsum("ijp,jp->ip", self._matrices(subsets), free)
            weights[:, pending] = solution * (subsets & self._bits[:, None] > 0)
            infeasible = self._bits @ (solution < tolerance)
            if step >= BLOCK_STEPS:
                infeasible &= -infeasible  # the lowest bit alone: Murty's rule, which cannot cycle
            left = np.flatnonzero(infeasible)
            if not len(left):
                break
            subsets = (subsets ^ infeasible)[left]
            pending, free, tolerance = pending[left], free.take(left, 1), tolerance[left]
        clipped: Array = np.maximum(weights, 0)
        return clipped

    def _matrices(self, subsets: Array) -> Array:
        if self._table is not None:
            return self._table.take(subsets, 2)
        distinct, positions = np.unique(subsets, return_inverse=True)
        return self._pivoted(distinct).take(positions, 2)

    def _pivoted(self, subsets: Array) -> Array:
        """(endmembers, endmembers, subsets): matrices that act on the unconstrained weights.

        Each gives the weights of the endmembers in its subset, and the misfit's gradient for the others.
        The fit is optimal if none of those is negative.
        """
        gram, held = self._gram, subsets[:, None] & self._bits > 0
        restricted = np.where(held[:, :, None] & held[:, None, :], gram, np.eye(len(gram)))
        weights = np.linalg.solve(restricted, held[:, :, None] * gram)
        gradients = (gram @ weights - gram) / np.diag(gram)[:, None]
        return np.ascontiguousarray(
            np.where(held[:, :, None], weights, gradients).transpose(1, 2, 0), np.float32
        )
