"""Accelerated block descent: the paper's Algorithm 1 (CLIMB) and Algorithm 2 (BCLIMB).

The two differ only in which blocks a term has. The proximal term and the masks are ours.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.lmn.objective import Objective
from climb_cli.engine.tensor import TINY, Array, energy

SweepCallback = Callable[[float], None]  # takes the share of the sweeps that is done; may raise to stop


@dataclass(frozen=True)
class Stopping:
    """The defaults are the paper's (Section 5.1.4)."""

    max_sweeps: int = 1000
    tolerance: float = 1e-8  # on the relative change of the objective


@dataclass(frozen=True)
class Solution:
    terms: list[Term]
    objective: list[float]  # at the start, then after each sweep


@dataclass
class _Iterate:
    """One term on its way from the start to the solution."""

    start: Term
    term: Term  # A, B, C and D at this sweep
    ahead: Term  # the same, extrapolated: Ǎ and so on in eq. (4.5)
    images: list[Array]  # `term` as each view sees it
    pulls: dict[str, float] = field(default_factory=dict)  # per block, the proximal term's weight ρ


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
    iterates = [_Iterate(term, term, term, objective.images(term)) for term in start]
    residuals = objective.residuals([iterate.images for iterate in iterates])
    history = [objective.value(start, residuals)]
    for sweep, momentum in zip(range(stopping.max_sweeps), _nesterov_momenta(), strict=False):
        proximal_cost = 0.0
        for iterate in iterates:
            # Ỹ of Appendix E: the data less the other terms. Unused pixels take the model's own value as
            # their target, which majorises the masked misfit.
            targets = [image + residual for image, residual in zip(iterate.images, residuals, strict=True)]
            for block in objective.blocks(iterate.term):
                proximal_cost += _step(objective, iterate, block, targets, momentum, proximal)
            iterate.images = objective.images(iterate.term)
            residuals = [
                (target - image) * view.used
                for view, target, image in zip(objective.views, targets, iterate.images, strict=True)
            ]
        history.append(objective.value([iterate.term for iterate in iterates], residuals) + proximal_cost)
        if on_sweep:
            on_sweep((sweep + 1) / stopping.max_sweeps)
        change = abs(history[-2] - history[-1])
        if change <= stopping.tolerance * history[-2]:
            break
    return Solution([iterate.term for iterate in iterates], history)


def _nesterov_momenta() -> Iterator[float]:
    """μ for each sweep, as Appendix E sets it after Nesterov (1983)."""
    gamma = 1.0
    while True:
        next_gamma = (1 + math.sqrt(1 + 4 * gamma**2)) / 2
        yield (gamma - 1) / next_gamma
        gamma = next_gamma


def _step(
    objective: Objective,
    iterate: _Iterate,
    block: str,
    targets: list[Array],
    momentum: float,
    proximal: float,
) -> float:
    """Move one block of `iterate`, in place. Returns what the proximal term now costs for that block."""
    origin: Array = getattr(iterate.start, block)
    previous: Array = getattr(iterate.term, block)
    point: Array = getattr(iterate.ahead, block)
    gradient, lipschitz = objective.gradient(_with(iterate.term, block, point), block, targets)

    pull = iterate.pulls.setdefault(block, proximal * lipschitz)
    if pull and point is not origin:
        gradient += pull * (point - origin)

    # Eq. (4.4), with the step 1 / L. It reuses the gradient's memory, since cores are large.
    step = 1 / (lipschitz + pull) if lipschitz > TINY else 0
    gradient *= -step
    moved = np.add(point, gradient, out=gradient)
    # Eq. (4.5)
    extrapolated = moved + momentum * (moved - previous) if momentum else moved

    iterate.term = _with(iterate.term, block, moved)
    iterate.ahead = _with(iterate.ahead, block, extrapolated)
    return pull / 2 * energy(moved - origin) if pull else 0.0


def _with(term: Term, block: str, value: Array) -> Term:
    return replace(term, **{block: value})
