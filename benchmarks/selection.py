"""The parameters that each rule chooses, against the best of a grid searched with the ground truth."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from wald import in_parallel, physical, print_table, scene_paths

KNOWN = ("p1", "p2", "pm")
RULES = {"auto": ["noise"], "paper": ["noise", "held-out", "sam"]}
SWEEPS = {"auto": None, "paper": 300}  # the paper's 1000 would take hours
# R; L and M as a share of the side; N; λ as a multiple of the chosen one.
GRIDS = {
    "auto": [*product((2, 4, 6), (0.9, 1.0), (4, 8, 16), (1,)), *product((4,), (1.0,), (8, 16), (0.1, 10))],
    "paper": [*product((4,), (0.7, 0.9), (4, 6), (0.15, 0.5, 1.5)), (3, 0.9, 5, 0.5), (6, 0.9, 5, 0.5)],
}


def score(path: Path, recipe: str, choice: Any) -> float:
    """`choice` is the name of a rule, or a point of the grid."""
    experiment = physical(path)
    fuse = partial(experiment.fuse, KNOWN, recipe=recipe, max_sweeps=SWEEPS[recipe], denoise=True)
    if isinstance(choice, str):
        return experiment.rsnr(fuse(selection=choice))
    terms, share, spectral, factor = choice
    rows, columns = (round(share * size) for size in experiment.truth.shape[1:])
    weight = factor * fuse(max_sweeps=0).report["model"]["lambda"]
    return experiment.rsnr(fuse(ranks=(terms, rows, columns, spectral), smoothness=weight))


if __name__ == "__main__":
    paths = scene_paths()
    for recipe, rules in RULES.items():
        scores = in_parallel(score, product(paths, [recipe], [*rules, *GRIDS[recipe]])).reshape(
            len(paths), -1
        )
        table = np.c_[scores[:, : len(rules)], scores[:, len(rules) :].max(1)]
        print_table(
            f"{recipe} recipe, RSNR, dB",
            [*rules, "best of the grid"],
            zip([p.stem for p in paths], table, strict=True),
        )
