"""How closely CPD, Tucker, LL1 and LMN fit a reference cube with the same number of parameters."""

from itertools import product
from pathlib import Path

import numpy as np
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac
from wald import in_parallel, load, print_table, scene_named

from climb_cli.engine.clustering import learn_classes
from climb_cli.engine.lmn.model import Ranks, reconstruct, split_by_ranks
from climb_cli.engine.lmn.objective import Objective, Penalties, View
from climb_cli.engine.lmn.solver import Stopping, solve
from climb_cli.engine.tensor import Array, contract, mode_product, pixels, principal_axes

BUDGETS = (10_000, 20_000, 30_000)
COMPONENTS, SWEEPS = 16, 400
SHAPES = {
    "Tucker": [(1, n) for n in (3, 4, 5, 6)],
    "LL1": [(4, 1)],
    "LMN": [(4, n) for n in (2, 3, 4)],
}  # (R, N)


def block_fit(cube: Array, ranks: Ranks) -> Array:
    leading = cube[:3] / np.abs(cube).max()
    start, _ = split_by_ranks(
        cube, learn_classes(pixels(leading), ranks.R, 0).memberships(leading, 1.0), ranks
    )
    view = View(cube, np.ones(cube.shape[1:], bool), (None, None, None))
    return reconstruct(
        solve(Objective((view,), Penalties(), np.eye(len(cube))), start, Stopping(SWEEPS, 0)).terms
    )


def error(path: Path, model: str, budget: int) -> float:
    """The least relative error among the model's shapes that keep to the budget."""
    truth, _ = load(path)
    bands, rows, columns = truth.shape
    basis = principal_axes(contract(truth, truth, 0))[1][:, :COMPONENTS]
    cube = mode_product(truth, basis.T, 0)
    if model == "CPD":
        fits = [
            cp_to_tensor(parafac(cube, budget // sum(truth.shape), SWEEPS, "random", tol=0, random_state=0))
        ]
    else:
        fits = []
        for terms, spectral in SHAPES[model]:
            sides = np.arange(1, min(rows, columns) + 1)
            core = 0 if model == "LL1" else sides**2 * spectral  # an LL1 core folds into its factors
            side = int(sides[terms * (sides * (rows + columns) + bands * spectral + core) <= budget].max())
            fits.append(block_fit(cube, Ranks(terms, side, side, spectral)))
    return min(
        float(np.linalg.norm(mode_product(fit, basis, 0) - truth) / np.linalg.norm(truth)) for fit in fits
    )


if __name__ == "__main__":
    models = ["CPD", *SHAPES]
    for path in map(scene_named, ("urban", "pavia")):
        table = in_parallel(error, product([path], models, BUDGETS)).reshape(len(models), -1)
        print_table(
            f"{path.stem}: relative error",
            [f"{b:,} parameters" for b in BUDGETS],
            zip(models, table, strict=True),
            ".4f",
        )
