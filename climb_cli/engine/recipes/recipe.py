"""What both recipes share: their parameters, scores to choose them by, and one patch's coupled problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.lmn.model import Ranks, Term, reconstruct
from climb_cli.engine.lmn.objective import FREE_BLOCKS, Objective, Penalties, View
from climb_cli.engine.lmn.solver import Solution, Stopping, SweepCallback
from climb_cli.engine.sharpening.fused_cube import FusedCube
from climb_cli.engine.sharpening.residual import resampled
from climb_cli.engine.tensor import COLUMNS, ROWS, TINY, Array, contract, energy, mode_product, principal_axes


@dataclass(frozen=True)
class Parameters:
    terms: int  # R
    ranks: Ranks | None  # None: each term of each tile is cut at the noise level
    penalties: Penalties
    stopping: Stopping
    blind: bool  # BCLIMB: free coarse factors in place of the spatial operators


@dataclass(frozen=True)
class Fused:
    """One patch's result."""

    cube: FusedCube
    as_hsi: Array  # the cube through the PSF: (bands, HSI rows, HSI columns), in the HSI's units
    ranks: list[tuple[int, int, int]]  # of the model's terms
    objective: list[float]  # see Solution
    # The model's terms, in the observation's subspace. They are made only for the runs that need them.
    terms: Callable[[], list[Term]]

    @classmethod
    def of_model(cls, solution: Solution, observed: Observation) -> "Fused":
        """The sum of the terms as it is, without the HSI's residual."""
        spectra, images = observed.subspace.spectra, reconstruct(solution.terms)
        as_hsi = mode_product(observed.patch.degrade(images), spectra, 0)
        ranks = [term.ranks for term in solution.terms]
        return cls(FusedCube(spectra, images), as_hsi, ranks, solution.objective, lambda: solution.terms)

    @classmethod
    def by_resampling(cls, observed: Observation, term_count: int) -> "Fused":
        """The HSI alone, enlarged. It is all residual, so the model's terms are empty."""
        cube = resampled(observed)
        terms = [Term(cube.images[:1], np.zeros((len(cube.images), 1), np.float32))] * term_count
        as_hsi = observed.patch.degrade(cube.values())
        return cls(cube, as_hsi, [term.ranks for term in terms], [0.0], lambda: terms)


class Recipe(Protocol):
    @property
    def parameters(self) -> Parameters: ...

    def fit(self, observed: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        """The LMN model of one patch, in the coordinates of its subspace."""

    def fuse(self, observed: Observation, on_sweep: SweepCallback | None = None) -> Fused:
        """The model, and the cube that is made of it."""


def coupled_objective(observed: Observation, fine: Array, srf: Array, parameters: Parameters) -> Objective:
    """`fine` is the MSI to fit, and `srf` its (bands, components) operator."""
    if parameters.blind:
        hsi = View(observed.coarse, observed.used, (None, None, None), FREE_BLOCKS)
    else:
        hsi = View(
            observed.coarse, observed.used, (None, observed.patch.rows.matrix, observed.patch.columns.matrix)
        )
    msi = View(fine, observed.patch.msi_valid, (srf, None, None))
    return Objective((hsi, msi), parameters.penalties, observed.subspace.smooth_basis)


HOLD_OUT_ONE_IN = 5  # laid out in knight's moves, so that every held-out pixel keeps its eight neighbours


def held_out_error(recipe: Recipe, observed: Observation, on_sweep: SweepCallback | None = None) -> float:
    """Our rule: fit without a fifth of the HSI's pixels, and give the model's relative RMS error at those."""
    rows, columns = np.indices(observed.used.shape)
    held_out = ((2 * rows + columns) % HOLD_OUT_ONE_IN == 0) & observed.used
    terms = recipe.fit(replace(observed, used=observed.used & ~held_out), on_sweep).terms
    error = (_as_hsi(recipe, observed, terms) - observed.coarse) * held_out
    signal = observed.coarse * held_out
    return float(np.sqrt(energy(error) / max(energy(signal), TINY)))


def observed_sam(recipe: Recipe, observed: Observation, on_sweep: SweepCallback | None = None) -> float:
    """The paper's rule (Section 5.1.4): the mean angle between the HSI and the degraded model, radians."""
    terms = recipe.fit(observed, on_sweep).terms
    fitted = _as_hsi(recipe, observed, terms)[:, observed.used].astype(float)  # (components, pixels)
    measured = np.nan_to_num(observed.patch.hsi[:, observed.used]).astype(float)  # (bands, pixels)
    products = (fitted * (observed.subspace.basis.T @ measured)).sum(0)
    norms = np.linalg.norm(fitted, axis=0) * np.linalg.norm(measured, axis=0)
    cosines = products / np.maximum(norms, TINY)
    return float(np.arccos(np.clip(cosines, -1, 1)).mean())


def spatial_singular_values(fine: Array) -> tuple[Array, Array]:
    """Of the row and column unfoldings of the MSI (bands, rows, columns), largest first."""
    cube = fine.astype(float)
    row_power, _ = principal_axes(contract(cube, cube, ROWS))
    column_power, _ = principal_axes(contract(cube, cube, COLUMNS))
    return np.sqrt(row_power), np.sqrt(column_power)


def _as_hsi(recipe: Recipe, observed: Observation, terms: list[Term]) -> Array:
    """The model as the HSI would see it, eq. (3.6): (components, HSI rows, HSI columns)."""
    hsi_view, _ = coupled_objective(observed, observed.fine, observed.srf, recipe.parameters).views
    image: Array = np.sum([hsi_view.image(term) for term in terms], 0)
    return image
