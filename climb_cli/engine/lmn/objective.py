"""The coupled objective: two data terms and the paper's three regularisers."""

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property
from operator import is_

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.tensor import Array, contract, eigenvalue_bound, energy, mode_product, multi_product

FINE_BLOCKS = ("spectra", "rows", "columns")
FREE_BLOCKS = ("spectra", "coarse_rows", "coarse_columns")


@dataclass(frozen=True)
class View:
    """One observed image, and how the model is seen in it.

    Along each axis (bands, rows, columns) it shows one block of a term, through an operator or directly.
    """

    data: Array  # (bands, rows, columns), finite
    used: Array  # (rows, columns), False where the image has nothing to say
    operators: tuple[Array | None, Array | None, Array | None]
    blocks: tuple[str, str, str] = FINE_BLOCKS

    @cached_property
    def gains(self) -> list[float]:
        """Each operator's largest squared singular value."""
        return [1.0 if matrix is None else eigenvalue_bound(matrix @ matrix.T) for matrix in self.operators]

    def factor(self, term: Term, axis: int) -> Array | None:
        block: Array | None = getattr(term, self.blocks[axis])
        operator = self.operators[axis]
        if block is None or operator is None:
            return operator if block is None else block
        seen: Array = operator @ block
        return seen

    def image(self, term: Term) -> Array:
        if self.operators[0] is None:
            return mode_product(self._spread(term), term.spectra, 0)
        return multi_product(term.core, [self.factor(term, axis) for axis in range(3)])

    def _spread(self, term: Term) -> Array:
        """The core through both spatial factors. Kept, since steps that move the spectra ask for it again."""
        blocks = [term.core, *(getattr(term, block) for block in self.blocks[1:])]
        for known, spread in self._recent:
            if all(map(is_, known, blocks)):
                return spread
        spread = multi_product(term.core, (None, self.factor(term, 1), self.factor(term, 2)))
        self._recent.append((blocks, spread))
        return spread

    @cached_property
    def _recent(self) -> deque[tuple[list[Array], Array]]:
        return deque(maxlen=8)

    def gradient(self, term: Term, block: str, target: Array) -> tuple[Array, float]:
        """Gradient of ½‖target − image‖² in one block, and a Lipschitz constant for it."""
        if block == "core":
            factors = [self.factor(term, axis) for axis in range(3)]
            error = self.image(term)
            error -= target
            lipschitz = math.prod(self._gain(term, axis, factor) for axis, factor in enumerate(factors))
            return multi_product(error, [None if f is None else f.T for f in factors]), lipschitz
        axis = self.blocks.index(block)
        if axis == 0:
            rest = self._spread(term)
        else:
            rest = multi_product(term.core, [None if a == axis else self.factor(term, a) for a in range(3)])
        gram = contract(rest, rest, axis)
        gradient = self.factor(term, axis) @ gram - contract(target, rest, axis)
        operator = self.operators[axis]
        lipschitz = self.gains[axis] * eigenvalue_bound(gram)
        return gradient if operator is None else operator.T @ gradient, lipschitz

    def _gain(self, term: Term, axis: int, factor: Array | None) -> float:
        if factor is None or getattr(term, self.blocks[axis]) is None:
            return self.gains[axis]
        return eigenvalue_bound(factor.T @ factor if len(factor) >= factor.shape[1] else factor @ factor.T)


@dataclass(frozen=True)
class Penalties:
    """Weights of the regularisers, for a cube scaled to a peak of 1."""

    spatial: float = 0.0  # λ on the total variation of A and B
    spectral: float = 0.0  # λ on the second differences of C
    core: float = 0.0  # η
    tv_power: float = 0.5  # p
    tv_epsilon: float = 0.01  # ε


@dataclass(frozen=True)
class Objective:
    """½‖HSI misfit‖² + ½‖MSI misfit‖² + λ Σ φ(A, B, C) + η/2 Σ ‖D‖²."""

    views: tuple[View, ...]
    penalties: Penalties
    basis: Array  # (HSI bands, components): C is held in these coordinates

    @cached_property
    def _roughness(self) -> Array:
        bend = np.diff(self.basis, 2, axis=0)
        return bend.T @ bend

    def blocks(self, term: Term) -> list[str]:
        """The blocks of a term that move, in the order of the paper's Algorithms 1 and 2."""
        seen = {"core"}.union(*(view.blocks for view in self.views))
        return [
            b
            for b in ("coarse_rows", "rows", "coarse_columns", "columns", "spectra", "core")
            if b in seen and getattr(term, b) is not None
        ]

    def residuals(self, images: list[list[Array]]) -> list[Array]:
        """Per view, the data less the sum of the terms' images; zero where it is not used."""
        return [
            (view.data - sum(term_images[index] for term_images in images)) * view.used
            for index, view in enumerate(self.views)
        ]

    def value(self, terms: list[Term], residuals: list[Array] | None = None) -> float:
        if residuals is None:
            residuals = self.residuals([[view.image(term) for view in self.views] for term in terms])
        return sum(map(energy, residuals)) / 2 + sum(map(self._penalty, terms))

    def gradient(self, term: Term, block: str, targets: list[Array]) -> tuple[Array, float]:
        """Gradient in one block and its Lipschitz constant. Targets are the data less the other terms."""
        gradient, lipschitz = self._penalty_gradient(term, block)
        for view, target in zip(self.views, targets, strict=True):
            if block == "core" or block in view.blocks:
                part, constant = view.gradient(term, block, target)
                gradient += part
                lipschitz += constant
        return gradient, lipschitz

    def _penalty(self, term: Term) -> float:
        weights = self.penalties
        variation = sum(
            float(((np.diff(f, axis=0) ** 2 + weights.tv_epsilon) ** (weights.tv_power / 2)).sum(dtype=float))
            for f in (term.rows, term.columns)
            if f is not None
        )
        roughness = float((term.spectra * (self._roughness @ term.spectra)).sum())
        return (
            weights.spatial * variation + weights.spectral * roughness + weights.core / 2 * energy(term.core)
        )

    def _penalty_gradient(self, term: Term, block: str) -> tuple[Array, float]:
        weights, value = self.penalties, getattr(term, block)
        if block == "core":
            return weights.core * value, weights.core
        if block == "spectra":
            scaled = 2 * weights.spectral * self._roughness
            return scaled @ value, eigenvalue_bound(scaled)
        gradient = np.zeros_like(value)
        if block not in FINE_BLOCKS or len(value) < 2:
            return gradient, 0.0
        steps = np.diff(value, axis=0)
        majoriser = (
            weights.spatial * weights.tv_power * (steps**2 + weights.tv_epsilon) ** (weights.tv_power / 2 - 1)
        )
        gradient[1:] += majoriser * steps
        gradient[:-1] -= majoriser * steps
        return gradient, 4 * float(majoriser.max())  # ‖H‖² ≤ 4 for first differences
