"""The paper recipe from our start for the cores, and from the paper's.

The paper starts the cores as S. Li, R. Dian, L. Fang and J. Bioucas-Dias do in "Fusing Hyperspectral and
Multispectral Images via Coupled Sparse Tensor Factorization" (2018). With A, B and C fixed, they minimise

    ‖HSI misfit‖² + ‖MSI misfit‖² + SPARSITY ‖D‖₁ + PROXIMAL ‖D‖²
"""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from wald import in_parallel, physical, print_table, published, scene_named

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.lmn.model import Term
from climb_cli.engine.recipes.paper import PaperRecipe
from climb_cli.engine.tensor import Array, multi_product, spatial

SPARSITY, PROXIMAL = 1e-5, 1e-3  # as in the code that Li et al. published
ADMM_WEIGHT, ADMM_STEPS = 1e-3, 30
RUNS = {"CLIMB": ("climb", ("p1", "p2", "pm")), "BCLIMB": ("bclimb", ("pm",))}
SCENES = {"jasper": published, "pavia": physical}
our_start = PaperRecipe.start


def sparse_start(recipe: PaperRecipe, seen: Observation) -> list[Term]:
    terms = our_start(recipe, seen)
    first = terms[0]  # all share A and B, so together they are one Tucker model
    if recipe.parameters.blind:
        coarse_rows, coarse_columns = first.coarse_rows, first.coarse_columns
    else:
        coarse_rows = seen.patch.rows.matrix @ first.rows
        coarse_columns = seen.patch.columns.matrix @ first.columns
    spectra = np.hstack([term.spectra for term in terms]).astype(float)
    hsi_factors = (spectra, coarse_rows.astype(float), coarse_columns.astype(float))
    msi_factors = (seen.srf @ spectra, first.rows, first.columns)
    cores = sparse_cores(seen.coarse, hsi_factors, seen.fine, msi_factors).astype(np.float32)
    return [replace(term, core=core) for term, core in zip(terms, np.split(cores, len(terms)), strict=True)]


def sparse_cores(
    hsi: Array, hsi_factors: tuple[Array, ...], msi: Array, msi_factors: tuple[Array, ...]
) -> Array:
    """(R × N, L, M), by ADMM. A and B are orthonormal, so the quadratic step splits into small systems."""
    spectra, coarse_rows, coarse_columns = hsi_factors
    row_gains, row_axes = np.linalg.eigh(coarse_rows.T @ coarse_rows)
    column_gains, column_axes = np.linalg.eigh(coarse_columns.T @ coarse_columns)
    hsi_part = np.multiply.outer(np.outer(row_gains, column_gains), spectra.T @ spectra)
    msi_part = msi_factors[0].T @ msi_factors[0]
    inverses = np.linalg.inv(hsi_part + msi_part + (PROXIMAL + ADMM_WEIGHT) * np.eye(len(msi_part)))
    data = multi_product(hsi, [f.T for f in hsi_factors]) + multi_product(msi, [f.T for f in msi_factors])

    sparse, dual = np.zeros((2, *data.shape))
    for _ in range(ADMM_STEPS):
        rotated = spatial(data + ADMM_WEIGHT * (sparse - dual), row_axes.T, column_axes.T)
        fitted = spatial(np.einsum("lmij,jlm->ilm", inverses, rotated), row_axes, column_axes)
        dual += fitted
        sparse = np.sign(dual) * np.maximum(np.abs(dual) - SPARSITY / (2 * ADMM_WEIGHT), 0)
        dual -= sparse
    return sparse


def score(scene: str, path: Path, run: str, as_published: bool) -> float:
    experiment = SCENES[scene](path)
    method, given = RUNS[run]
    with mock.patch.object(PaperRecipe, "start", sparse_start if as_published else our_start):
        return experiment.rsnr(experiment.fuse(given, recipe="paper", method=method))


if __name__ == "__main__":
    cases = [(scene, scene_named(scene), run) for scene in SCENES for run in RUNS]
    table = in_parallel(score, [(*case, as_published) for case in cases for as_published in (False, True)])
    labels = [f"{path.stem}, {run}" for _, path, run in cases]
    print_table("RSNR, dB", ["ours", "Li et al."], zip(labels, table.reshape(-1, 2), strict=True))
