"""What both recipes share: their parameters, and the coupled problem for one patch."""

from dataclasses import dataclass
from typing import Protocol

from climb_cli.engine.lmn.model import Ranks
from climb_cli.engine.lmn.objective import FREE_BLOCKS, Objective, Penalties, View
from climb_cli.engine.lmn.solver import Solution, Stopping, SweepCallback
from climb_cli.engine.sensing.observation import Observation
from climb_cli.engine.tensor import Array


@dataclass(frozen=True)
class Parameters:
    terms: int  # R
    ranks: Ranks | None  # None: each term of each tile is cut at the noise level
    penalties: Penalties
    stopping: Stopping
    blind: bool  # BCLIMB: free coarse factors in place of the spatial operators


class Recipe(Protocol):
    @property
    def parameters(self) -> Parameters: ...

    @property
    def adapts(self) -> bool:
        """Whether a tile may add rare spectra to the scene's basis."""

    def fit(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        """The LMN model of one patch, in the coordinates of its subspace."""


def coupled_objective(seen: Observation, fine: Array, response: Array, parameters: Parameters) -> Objective:
    """`fine` is the MSI to fit, and `response` its (bands, components) operator."""
    if parameters.blind:
        hsi = View(seen.coarse, seen.used, (None, None, None), FREE_BLOCKS)
    else:
        hsi = View(seen.coarse, seen.used, (None, seen.patch.rows.matrix, seen.patch.columns.matrix))
    msi = View(fine, seen.patch.msi_valid, (response, None, None))
    return Objective((hsi, msi), parameters.penalties, seen.subspace.smooth_basis)
