"""Accelerated block descent: the paper's Algorithm 1 (CLIMB) and Algorithm 2 (BCLIMB)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.lmn.objective import Objective
from climb_cli.engine.tensor import Array, energy

SweepCallback = Callable[[float], None]  # takes the share of the sweeps that is done; may raise to stop


@dataclass(frozen=True)
class Stopping:
    max_sweeps: int = 1000
    tolerance: float = 1e-8  # on the relative change of the objective


@dataclass(frozen=True)
class Solution:
    terms: list[Term]
    objective: list[float]  # at the start, then after each sweep


def solve(
    objective: Objective,
    start: list[Term],
    stopping: Stopping,
    proximal: float = 0.0,
    on_sweep: SweepCallback | None = None,
) -> Solution:
    """Take one extrapolated gradient step per block and term, sweep after sweep.

    `proximal` adds ρ/2 ‖block − start‖² for every block, with ρ that many times the block's first
    Lipschitz constant, so that it holds all blocks equally firmly whatever their scale.
    """
    terms, ahead = list(start), list(start)
    images = [[view.image(term) for view in objective.views] for term in terms]
    residuals = objective.residuals(images)
    history = [objective.value(terms, residuals)]
    pulls: dict[tuple[int, str], float] = {}
    gamma = 1.0
    for sweep in range(stopping.max_sweeps):
        next_gamma = (1 + math.sqrt(1 + 4 * gamma**2)) / 2
        momentum, gamma = (gamma - 1) / next_gamma, next_gamma
        drift = 0.0
        for index, term in enumerate(terms):
            # Unused pixels take the model's own value as their target, which majorises the masked misfit.
            targets = [image + residual for image, residual in zip(images[index], residuals, strict=True)]
            for block in objective.blocks(term):
                point: Array = getattr(ahead[index], block)
                origin: Array = getattr(start[index], block)
                gradient, lipschitz = objective.gradient(_with(term, block, point), block, targets)
                pull = pulls.setdefault((index, block), proximal * lipschitz)
                if pull and sweep:
                    gradient += pull * (point - origin)
                gradient *= -1 / (lipschitz + pull) if lipschitz > 1e-30 else 0
                moved = np.add(point, gradient, out=gradient)
                leap = moved + momentum * (moved - getattr(term, block)) if momentum else moved
                ahead[index], term = _with(ahead[index], block, leap), _with(term, block, moved)
                drift += pull / 2 * energy(moved - origin) if pull else 0.0
            terms[index] = term
            images[index] = [view.image(term) for view in objective.views]
            residuals = [
                (target - image) * view.used
                for view, target, image in zip(objective.views, targets, images[index], strict=True)
            ]
        history.append(objective.value(terms, residuals) + drift)
        if on_sweep:
            on_sweep((sweep + 1) / stopping.max_sweeps)
        if abs(history[-2] - history[-1]) <= stopping.tolerance * history[-2]:
            break
    return Solution(terms, history)


def _with(term: Term, block: str, value: Array) -> Term:
    return replace(term, **{block: value})
