"""What both recipes share: their parameters, and the coupled problem for one patch."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from climb_cli.engine.lmn.model import Ranks, Term, reconstruct
from climb_cli.engine.lmn.objective import FREE_BLOCKS, Objective, Penalties, View
from climb_cli.engine.lmn.solver import Solution, Stopping, SweepCallback
from climb_cli.engine.sensing.observation import Observation
from climb_cli.engine.subspace import Subspace
from climb_cli.engine.tensor import Array


@dataclass(frozen=True)
class Parameters:
    terms: int  # R
    ranks: Ranks | None  # None: each term of each tile is cut at the noise level
    penalties: Penalties
    stopping: Stopping
    blind: bool  # BCLIMB: free coarse factors in place of the spatial operators


@dataclass(frozen=True)
class Fused:
    solution: Solution
    subspace: Subspace  # the observation's, followed by any directions that the HSI's residual needs
    cube: Array  # (its components, rows, columns)

    def residual_term(self) -> Term | None:
        """What the cube holds beyond the material terms, as one more term."""
        rest, model = self.cube.copy(), reconstruct(self.solution.terms)
        rest[: len(model)] -= model
        return Term(rest, np.eye(len(rest), dtype=np.float32)) if rest.any() else None


class Recipe(Protocol):
    @property
    def parameters(self) -> Parameters: ...

    def fit(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        """The LMN model of one patch, in the coordinates of its subspace."""

    def fuse(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Fused:
        """The model, and the cube that is made of it."""


def coupled_objective(seen: Observation, fine: Array, response: Array, parameters: Parameters) -> Objective:
    """`fine` is the MSI to fit, and `response` its (bands, components) operator."""
    if parameters.blind:
        hsi = View(seen.coarse, seen.used, (None, None, None), FREE_BLOCKS)
    else:
        hsi = View(seen.coarse, seen.used, (None, seen.patch.rows.matrix, seen.patch.columns.matrix))
    msi = View(fine, seen.patch.msi_valid, (response, None, None))
    return Objective((hsi, msi), parameters.penalties, seen.subspace.smooth_basis)
