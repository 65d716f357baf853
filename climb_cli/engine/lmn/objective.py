"""The coupled objective: eq. (4.2) for CLIMB, and eq. (4.3) for BCLIMB.

Gradients and Lipschitz constants are those of Appendices E and F. A "block" is a field of `Term`.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.tensor import (
    BANDS,
    COLUMNS,
    ROWS,
    Array,
    contract,
    eigenvalue_bound,
    energy,
    mode_product,
    multi_product,
)

AXES = (BANDS, ROWS, COLUMNS)
FINE_BLOCKS = ("spectra", "rows", "columns")  # C, A and B
FREE_BLOCKS = ("spectra", "coarse_rows", "coarse_columns")  # C, Ã and B̃: BCLIMB's view of the HSI
UPDATE_ORDER = ("coarse_rows", "rows", "coarse_columns", "columns", "spectra", "core")  # of Algorithm 2
REMEMBERED_SPREADS = 8  # one step's worth for each of the usual number of terms
DIFFERENCE_GAIN = 4  # ‖H‖² ≤ 4 for the first differences H₁ and H₂


class _Spread(NamedTuple):
    """A core through a view's two spatial factors, and the blocks that it was made from."""

    blocks: list[Array]
    images: Array  # (N, the view's rows, the view's columns)


@dataclass(frozen=True)
class View:
    """One observed image, and how the model is seen in it: eq. (3.6) for the HSI, and (3.7) for the MSI.

    Along each axis (bands, rows, columns) it shows one block of a term, through an operator or directly.
    """

    data: Array  # (bands, rows, columns), finite
    used: Array  # (rows, columns), False where the image has nothing to say
    operators: tuple[Array | None, Array | None, Array | None]  # Pₘ, P₁ and P₂; None is the identity
    blocks: tuple[str, str, str] = FINE_BLOCKS

    @cached_property
    def gains(self) -> list[float]:
        """Each operator's largest squared singular value."""
        return [1.0 if matrix is None else eigenvalue_bound(matrix @ matrix.T) for matrix in self.operators]

    def factor(self, term: Term, axis: int) -> Array | None:
        """A block through its operator, such as P₁A. None is the identity."""
        block: Array | None = getattr(term, self.blocks[axis])
        operator = self.operators[axis]
        if block is None:
            return operator
        if operator is None:
            return block
        degraded: Array = operator @ block
        return degraded

    def image(self, term: Term) -> Array:
        """The term as this view sees it, in the shape of `data`."""
        if self.operators[BANDS] is None:
            return mode_product(self._spread(term), term.spectra, BANDS)
        return multi_product(term.core, [self.factor(term, axis) for axis in AXES])

    def gradient(self, term: Term, block: str, target: Array) -> tuple[Array, float]:
        """Gradient of ½‖target − image‖² in one block, and a Lipschitz constant for it."""
        if block == "core":
            return self._core_gradient(term, target)
        return self._factor_gradient(term, self.blocks.index(block), target)

    def _core_gradient(self, term: Term, target: Array) -> tuple[Array, float]:
        """The misfit, taken back through the three factors."""
        factors = [self.factor(term, axis) for axis in AXES]
        misfit = self.image(term)
        misfit -= target
        transposed = [None if factor is None else factor.T for factor in factors]
        lipschitz = math.prod(self._gain(term, axis, factor) for axis, factor in enumerate(factors))
        return multi_product(misfit, transposed), lipschitz

    def _factor_gradient(self, term: Term, axis: int, target: Array) -> tuple[Array, float]:
        """Pᵀ (P A V − Ỹ) Vᵀ for the factor A on `axis`, where V is the core through the other two."""
        if axis == BANDS:
            rest = self._spread(term)
        else:
            others = [None if other == axis else self.factor(term, other) for other in AXES]
            rest = multi_product(term.core, others)
        gram = contract(rest, rest, axis)  # V Vᵀ
        gradient = self.factor(term, axis) @ gram - contract(target, rest, axis)
        operator = self.operators[axis]
        if operator is not None:
            gradient = operator.T @ gradient
        return gradient, self.gains[axis] * eigenvalue_bound(gram)

    def _gain(self, term: Term, axis: int, factor: Array | None) -> float:
        """The largest squared singular value of `factor`, which is the term's along `axis`."""
        if factor is None or getattr(term, self.blocks[axis]) is None:
            return self.gains[axis]
        is_tall = len(factor) >= factor.shape[1]
        return eigenvalue_bound(factor.T @ factor if is_tall else factor @ factor.T)

    def _spread(self, term: Term) -> Array:
        """The core through both spatial factors. Kept, since steps that move the spectra ask for it again."""
        blocks = [term.core, getattr(term, self.blocks[ROWS]), getattr(term, self.blocks[COLUMNS])]
        for spread in self._recent_spreads:
            if all(known is block for known, block in zip(spread.blocks, blocks, strict=True)):
                return spread.images
        images = multi_product(term.core, (None, self.factor(term, ROWS), self.factor(term, COLUMNS)))
        self._recent_spreads.append(_Spread(blocks, images))
        return images

    @cached_property
    def _recent_spreads(self) -> deque[_Spread]:
        return deque(maxlen=REMEMBERED_SPREADS)


@dataclass(frozen=True)
class Penalties:
    """Weights of the regularisers, for a cube scaled to a peak of 1. The paper has one λ for both."""

    spatial: float = 0.0  # λ on the total variation of A and B
    spectral: float = 0.0  # λ on the second differences of C
    core: float = 0.0  # η
    tv_power: float = 0.5  # p, as in Section 5.1.4
    tv_epsilon: float = 0.01  # ε, likewise


@dataclass(frozen=True)
class Objective:
    """½‖HSI misfit‖² + ½‖MSI misfit‖² + λ Σ φ(A, B, C) + η/2 Σ ‖D‖²."""

    views: tuple[View, ...]
    penalties: Penalties
    basis: Array  # (HSI bands, components): C is held in these coordinates

    def blocks(self, term: Term) -> list[str]:
        """The blocks of a term that move, in the order of Algorithms 1 and 2."""
        shown = {"core"}.union(*(view.blocks for view in self.views))
        return [block for block in UPDATE_ORDER if block in shown and getattr(term, block) is not None]

    def images(self, term: Term) -> list[Array]:
        """The term as each view sees it."""
        return [view.image(term) for view in self.views]

    def residuals(self, images: list[list[Array]]) -> list[Array]:
        """Per view, the data less the sum of the terms' `images`; zero where it is not used."""
        return [
            (view.data - sum(term_images[index] for term_images in images)) * view.used
            for index, view in enumerate(self.views)
        ]

    def value(self, terms: list[Term], residuals: list[Array] | None = None) -> float:
        """Give the terms' `residuals` if they are at hand."""
        if residuals is None:
            residuals = self.residuals([self.images(term) for term in terms])
        loss = sum(map(energy, residuals)) / 2  # eq. (3.8) or (3.9)
        return loss + sum(map(self._penalty, terms))

    def gradient(self, term: Term, block: str, targets: list[Array]) -> tuple[Array, float]:
        """Gradient in one block and its Lipschitz constant. Targets are the data less the other terms."""
        gradient, lipschitz = self._penalty_gradient(term, block)
        for view, target in zip(self.views, targets, strict=True):
            if block == "core" or block in view.blocks:
                view_gradient, view_lipschitz = view.gradient(term, block, target)
                gradient += view_gradient
                lipschitz += view_lipschitz
        return gradient, lipschitz

    @cached_property
    def _roughness(self) -> Array:
        """H₃ᵀH₃ of eq. (4.1), in the basis: (components, components)."""
        second_differences = np.diff(self.basis, 2, axis=0)
        return second_differences.T @ second_differences

    def _penalty(self, term: Term) -> float:
        """λ φ(A, B, C) of eq. (4.1), plus η/2 ‖D‖²."""
        weights = self.penalties
        variation = sum(self._variation(factor) for factor in (term.rows, term.columns) if factor is not None)
        roughness = float((term.spectra * (self._roughness @ term.spectra)).sum())
        core = weights.core / 2 * energy(term.core)
        return weights.spatial * variation + weights.spectral * roughness + core

    def _penalty_gradient(self, term: Term, block: str) -> tuple[Array, float]:
        weights = self.penalties
        value: Array = getattr(term, block)
        if block == "core":
            return weights.core * value, weights.core
        if block == "spectra":
            hessian = 2 * weights.spectral * self._roughness
            return hessian @ value, eigenvalue_bound(hessian)
        if block in FINE_BLOCKS and len(value) > 1:
            return self._variation_gradient(value)
        return np.zeros_like(value), 0.0  # BCLIMB's free factors have no penalty

    def _variation(self, factor: Array) -> float:
        """The non-convex total variation Σ (difference² + ε)^(p/2) down a factor's columns."""
        softened = np.diff(factor, axis=0) ** 2 + self.penalties.tv_epsilon
        return float((softened ** (self.penalties.tv_power / 2)).sum(dtype=float))

    def _variation_gradient(self, factor: Array) -> tuple[Array, float]:
        """λ p Hᵀ W H A: the gradient of the total variation's quadratic majoriser, as in Appendix E."""
        p, epsilon = self.penalties.tv_power, self.penalties.tv_epsilon
        differences = np.diff(factor, axis=0)
        weights = self.penalties.spatial * p * (differences**2 + epsilon) ** (p / 2 - 1)
        weighted = weights * differences
        gradient = np.zeros_like(factor)
        gradient[1:] += weighted
        gradient[:-1] -= weighted
        return gradient, DIFFERENCE_GAIN * float(weights.max())
