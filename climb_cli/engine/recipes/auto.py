"""The default recipe: a closed-form estimate, held as material terms and refined by CLIMB sweeps."""

from dataclasses import dataclass

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.lmn.solver import Solution, SweepCallback, solve
from climb_cli.engine.lmn.split import split_by_noise, split_by_ranks
from climb_cli.engine.recipes.recipe import Parameters, coupled_objective
from climb_cli.engine.sensing.observation import Observation, Sensing
from climb_cli.engine.sharpening.darkness import Darkness
from climb_cli.engine.sharpening.learning import Sharpening
from climb_cli.engine.sharpening.materials import Classes, colours
from climb_cli.engine.tensor import Array, energy

TERM_SOFTNESS = 1.0  # harder than in the regression, so that each term is one material
PROXIMAL = 1.5


@dataclass(frozen=True)
class AutoRecipe:
    parameters: Parameters
    sharpening: Sharpening
    materials: Classes
    band_weights: Array  # (MSI bands,): how far each is believed, against the HSI's 1
    darkness: Darkness
    proximal: float = PROXIMAL
    spatial_factors: bool = True  # False holds A and B at the identity, unless ranks are given
    adapts: bool = True

    def fit(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        fine = self.sharpening.denoiser(seen.fine)
        geometry, noise = seen.patch.geometry, seen.subspace.noise
        darkness = self.darkness.for_patch(seen.patch.hsi, seen.subspace)
        cube = self.sharpening.closed_form(geometry, fine, seen.coarse, seen.used, noise, darkness)
        # What the closed form left of the HSI beyond its noise is error, and no sweep should chase it.
        left = (seen.coarse - geometry.degrade(cube))[:, seen.used]
        held = max(energy(left) / max(left.size, 1) / noise, 1.0)
        seen = seen.straightened(cube)
        terms, missed = self.split(seen, fine, cube)
        if self.parameters.blind:
            terms = [
                term.with_coarse_factors(seen.patch.rows.matrix, seen.patch.columns.matrix) for term in terms
            ]
        # The more the given ranks cut from the start, the less it deserves to be held.
        proximal = self.proximal * held * (noise / (noise + missed)) ** 2
        weights = self.band_weights[:, None]
        objective = coupled_objective(
            seen, fine * weights[..., None], seen.response * weights, self.parameters
        )
        return solve(objective, terms, self.parameters.stopping, proximal, on_sweep)

    def split(self, seen: Observation, fine: Array, cube: Array) -> tuple[list[Term], float]:
        """Step 7: the terms, and the mean square per band that given ranks made them miss."""
        memberships = self.materials.memberships(colours(fine, self.sharpening.denoiser.dark), TERM_SOFTNESS)
        if self.parameters.ranks is None:
            return split_by_noise(cube, memberships, seen.subspace.noise, self.spatial_factors), 0.0
        terms, missed = split_by_ranks(cube, memberships, self.parameters.ranks.within(*cube.shape))
        return terms, missed / len(seen.subspace.basis)


def weigh_bands(sensing: Sensing, sharpening: Sharpening) -> Array:
    """Near 1 for an MSI band that misses the HSI by noise alone; less for one from another day or sensor."""
    mismatch = sensing.radiometry.mismatch
    weights: Array = (1 + (mismatch / (sharpening.denoiser.noise + sensing.subspace.noise)) ** 2) ** -0.5
    return weights.astype(np.float32)
