"""CLIMB and BCLIMB as published: an SVD and VCA start, then sweeps with no other prior."""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.lmn.model import Ranks, Term
from climb_cli.engine.lmn.solver import Solution, SweepCallback, solve
from climb_cli.engine.operators import Axis, Blur
from climb_cli.engine.recipes.recipe import Parameters, coupled_objective
from climb_cli.engine.sensing.observation import Observation
from climb_cli.engine.tensor import Array, contract, mode_product, principal_axes, spatial

CORE_START = 0.001  # spread of the random cores; CLIMB ends lower from least-squares ones


@dataclass(frozen=True)
class PaperRecipe:
    parameters: Parameters
    spectra: Array  # (components, pixels): a sample of the HSI, so that all tiles share their endmembers
    seed: int
    adapts: bool = False

    def fit(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        objective = coupled_objective(seen, seen.fine, seen.response, self.parameters)
        return solve(objective, self.start(seen), self.parameters.stopping, on_sweep=on_sweep)

    def start(self, seen: Observation) -> list[Term]:
        assert self.parameters.ranks is not None
        ranks: Ranks = self.parameters.ranks.within(len(seen.coarse), *seen.fine.shape[1:])
        rng = np.random.default_rng(self.seed)
        rows, columns = (
            np.ascontiguousarray(principal_axes(contract(seen.fine, seen.fine, axis))[1][:, :rank])
            for axis, rank in ((1, ranks.L), (2, ranks.M))
        )
        endmembers = vertex_components(self.spectra, ranks.R * ranks.N, rng)
        cores = CORE_START * rng.standard_normal((ranks.R * ranks.N, ranks.L, ranks.M), np.float32)
        if self.parameters.blind:  # the HSI ties its cores only loosely, so they must start near the answer
            endmembers = _grouped(endmembers, vertex_components(self.spectra, ranks.R, rng))
            cores += _least_squares_cores(spatial(seen.fine, rows.T, columns.T), seen.response @ endmembers)
        parts = zip(np.split(cores, ranks.R), np.hsplit(endmembers, ranks.R), strict=True)
        terms = [Term(core, spectra, rows, columns) for core, spectra in parts]
        if self.parameters.blind:
            p1, p2 = _default_blur(seen.patch.rows), _default_blur(seen.patch.columns)
            terms = [term.with_coarse_factors(p1, p2) for term in terms]
        return terms


def vertex_components(spectra: Array, count: int, rng: np.random.Generator) -> Array:
    """Vertex component analysis (Nascimento and Bioucas-Dias): `count` extreme columns of `spectra`.

    `spectra` is (principal components, pixels). The search starts afresh when it runs out of dimensions.
    """
    size = min(count, len(spectra))
    leading = spectra[:size].astype(float)
    chosen: list[int] = []
    for index in range(count):
        found = leading[:, chosen[index - index % size :]]
        direction = rng.standard_normal(size)
        direction -= found @ np.linalg.pinv(found) @ direction
        chosen.append(int(np.abs(direction @ leading).argmax()))
    return spectra[:, chosen]


def _default_blur(axis: Axis) -> Array:
    """BCLIMB is told no more than which pixels overlap."""
    return replace(axis, blur=Blur(shift=round(axis.blur.shift)), given=None).matrix


def _grouped(endmembers: Array, vertices: Array) -> Array:
    """The endmembers in equal groups, one per vertex. Each vertex in turn picks the one most like it."""
    likeness = vertices.T @ endmembers / np.maximum(np.linalg.norm(endmembers, axis=0), 1e-30)
    picks = []
    for turn in range(endmembers.shape[1]):
        picks.append(int(likeness[turn % len(likeness)].argmax()))
        likeness[:, picks[-1]] = -np.inf
    return endmembers[:, np.reshape(picks, (-1, len(likeness))).T.ravel()]


def _least_squares_cores(msi: Array, spectra: Array) -> Array:
    """The smallest cores that explain the projected MSI (MSI bands, L, M) by (MSI bands, R × N) spectra."""
    gram = spectra @ spectra.T
    ridge = (1e-3 * gram.trace() + 1e-20) * np.eye(len(gram), dtype=gram.dtype)
    return mode_product(msi, np.linalg.solve(gram + ridge, spectra).T, 0)
