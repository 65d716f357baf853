"""Scores by which ranks and weights are chosen, none of which needs the ground truth."""

from dataclasses import replace

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.lmn.objective import Objective
from climb_cli.engine.lmn.solver import SweepCallback
from climb_cli.engine.recipes.recipe import Recipe, coupled_objective
from climb_cli.engine.sensing.observation import Observation
from climb_cli.engine.tensor import Array, contract, energy, principal_axes


def held_out_error(recipe: Recipe, seen: Observation, on_sweep: SweepCallback | None = None) -> float:
    """Fit without a fifth of the HSI's pixels; the relative RMS error of the model at those."""
    rows, columns = np.indices(seen.used.shape)
    held = ((2 * rows + columns) % 5 == 0) & seen.used  # no two are neighbours
    terms = recipe.fit(replace(seen, used=seen.used & ~held), on_sweep).terms
    error = (_as_hsi(recipe, seen, terms) - seen.coarse) * held
    return float(np.sqrt(energy(error) / max(energy(seen.coarse * held), 1e-30)))


def observed_sam(recipe: Recipe, seen: Observation, on_sweep: SweepCallback | None = None) -> float:
    """The paper's rule: the mean angle, in radians, between the observed HSI and the degraded model."""
    fitted = _as_hsi(recipe, seen, recipe.fit(seen, on_sweep).terms)[:, seen.used].astype(float)
    observed = np.nan_to_num(seen.patch.hsi[:, seen.used]).astype(float)
    norms = np.linalg.norm(fitted, axis=0) * np.linalg.norm(observed, axis=0)
    cosines = (fitted * (seen.subspace.basis.T @ observed)).sum(0) / np.maximum(norms, 1e-300)
    return float(np.arccos(np.clip(cosines, -1, 1)).mean())


def spatial_singular_values(fine: Array) -> tuple[Array, Array]:
    """Of the MSI's row and column unfoldings, largest first."""
    cube = fine.astype(float)
    rows, columns = (np.sqrt(principal_axes(contract(cube, cube, axis))[0]) for axis in (1, 2))
    return rows, columns


def _as_hsi(recipe: Recipe, seen: Observation, terms: list[Term]) -> Array:
    objective: Objective = coupled_objective(seen, seen.fine, seen.response, recipe.parameters)
    image: Array = np.sum([objective.views[0].image(term) for term in terms], 0)
    return image
