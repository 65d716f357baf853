"""The default recipe: a closed-form estimate, held as material terms and refined by CLIMB sweeps."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.clustering import Classes, colours
from climb_cli.engine.deconvolution import Deconvolver
from climb_cli.engine.lmn.model import Term, reconstruct, split_by_noise, split_by_ranks
from climb_cli.engine.lmn.solver import Solution, SweepCallback, solve
from climb_cli.engine.recipes.recipe import Fused, Parameters, coupled_objective
from climb_cli.engine.sharpening.closed_form import Estimate, Sharpening
from climb_cli.engine.sharpening.positivity import make_positive
from climb_cli.engine.sharpening.residual import restore
from climb_cli.engine.tensor import Array, energy, mode_product

TERM_SOFTNESS = 1.0  # in class variances: harder than in the regression, so that each term is one material
# The weight of the distance from the start, against the data's 1. Free sweeps lower the objective further,
# but move away from the truth: at useful ranks the data do not determine the model.
PROXIMAL = 1.5


@dataclass(frozen=True)
class AutoRecipe:
    parameters: Parameters
    sharpening: Sharpening
    materials: Classes
    band_weights: Array  # (MSI bands,): how far each is believed, against the HSI's 1
    spatial_factors: bool  # False holds A and B at the identity, unless ranks are given

    def fuse(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Fused:
        fine, deconvolve = self.sharpening.denoiser(seen.fine), Deconvolver(seen.patch.geometry)
        cube, as_hsi = start = self._start(seen, fine, deconvolve)
        solution = self._swept(seen, fine, start, on_sweep)
        if self.parameters.ranks:  # the cube is to have those ranks, and a residual would raise them
            return Fused(solution, seen.subspace, reconstruct(solution.terms))
        if self.parameters.stopping.max_sweeps:
            cube = reconstruct(solution.terms)
        if self.parameters.stopping.max_sweeps or seen.clouded.any():
            as_hsi = seen.patch.degrade(cube)
        guides = mode_product(fine, self.sharpening.whitener, 0)
        cube, subspace = restore(cube, as_hsi, seen, guides, deconvolve)
        make_positive(cube, seen, subspace, self.sharpening.spectral_map.error_covariance, deconvolve)
        return Fused(solution, subspace, cube)

    def fit(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        fine = self.sharpening.denoiser(seen.fine)
        return self._swept(seen, fine, self._start(seen, fine, Deconvolver(seen.patch.geometry)), on_sweep)

    def _start(self, seen: Observation, fine: Array, deconvolve: Deconvolver) -> Estimate:
        noise = seen.subspace.noise
        return self.sharpening.closed_form(deconvolve, fine, seen.coarse, seen.used, noise, seen.disagreeing)

    def _swept(
        self, seen: Observation, fine: Array, start: Estimate, on_sweep: SweepCallback | None
    ) -> Solution:
        """`fine` is the denoised guide."""
        geometry, noise, cube = seen.patch.geometry, seen.subspace.noise, start.cube
        terms, missed = self._split(seen, fine, cube)
        residual = (seen.coarse - start.as_hsi)[:, seen.used]
        if not (self.parameters.stopping.max_sweeps or self.parameters.ranks):
            msi_residual = (fine - mode_product(cube, seen.srf, 0)) * self.band_weights[:, None, None]
            return Solution(terms, [(energy(residual) + energy(msi_residual)) / 2])  # the data terms alone

        # What the closed form left of the HSI beyond its noise is error, and no sweep should chase it.
        proximal = PROXIMAL * max(energy(residual) / max(residual.size, 1) / noise, 1.0)
        # But the more the given ranks cut from the start, the less it deserves to be held.
        proximal *= (noise / (noise + missed)) ** 2

        # Nor should the MSI pull where it shows something else.
        if (differing := seen.patch.comparable & ~seen.agreeing).any():
            around = geometry.spread(ndimage.binary_dilation(differing, np.ones((3, 3), bool)))
            fine = np.where(around, mode_product(cube, seen.srf, 0), fine)

        seen = seen.straightened(cube)
        if self.parameters.blind:
            p1, p2 = seen.patch.rows.matrix, seen.patch.columns.matrix
            terms = [term.with_coarse_factors(p1, p2) for term in terms]
        weights = self.band_weights[:, None]
        objective = coupled_objective(seen, fine * weights[..., None], seen.srf * weights, self.parameters)
        return solve(objective, terms, self.parameters.stopping, proximal, on_sweep)

    def _split(self, seen: Observation, fine: Array, cube: Array) -> tuple[list[Term], float]:
        """One term per material, and the mean square per band that given ranks made them miss."""
        memberships = self.materials.memberships(colours(fine, self.sharpening.denoiser.dark), TERM_SOFTNESS)
        if self.parameters.ranks is None:
            return split_by_noise(cube, memberships, seen.subspace.noise, spatial=self.spatial_factors), 0.0
        terms, missed = split_by_ranks(cube, memberships, self.parameters.ranks.within(*cube.shape))
        return terms, missed / len(seen.subspace.basis)


def weigh_bands(calibration: Calibration, sharpening: Sharpening) -> Array:
    """Near 1 for an MSI band that misses the HSI by noise alone; less for one from another day or sensor."""
    mismatch = calibration.radiometry.mismatch
    weights: Array = (1 + (mismatch / (sharpening.denoiser.noise + calibration.subspace.noise)) ** 2) ** -0.5
    return weights.astype(np.float32)
