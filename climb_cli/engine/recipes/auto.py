"""The default recipe: a closed-form estimate, held as material terms and refined by CLIMB sweeps."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.clustering import Classes, colours
from climb_cli.engine.lmn.model import Term, reconstruct, split_by_noise, split_by_ranks, split_on_spectra
from climb_cli.engine.lmn.solver import Solution, SweepCallback, solve
from climb_cli.engine.pca import Subspace
from climb_cli.engine.recipes.recipe import Fused, Parameters, coupled_objective
from climb_cli.engine.sharpening.closed_form import Estimate, Sharpening
from climb_cli.engine.sharpening.positivity import make_positive
from climb_cli.engine.sharpening.residual import restore
from climb_cli.engine.tensor import Array, energy, mode_product

TERM_SOFTNESS = 1.0  # in class variances: harder than in the regression, so that each term is one material
# The weight of the distance from the start, against the data's 1. Free sweeps lower the objective further,
# but move away from the truth: at useful ranks the data do not determine the model.
PROXIMAL = 1.5
THINNED = np.s_[:, ::3, ::3]  # some thousands of a tile's pixels, which are enough to find its terms' spectra


@dataclass(frozen=True)
class AutoRecipe:
    parameters: Parameters
    sharpening: Sharpening
    materials: Classes
    band_weights: Array  # (MSI bands,): how far each is believed, against the HSI's 1
    spatial_factors: bool  # False holds A and B at the identity, unless ranks are given

    def fuse(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Fused:
        fine = self.sharpening.denoiser(seen.fine)
        start = self._start(seen, fine)
        if not (self.parameters.stopping.max_sweeps or self.parameters.ranks or self.spatial_factors):
            return self._unswept(seen, fine, start)
        cube = start.cube()
        solution = self._swept(seen, fine, cube, start.as_hsi, on_sweep)
        if self.parameters.ranks:  # the cube is to have those ranks, and a residual would raise them
            return Fused.of(solution, seen.subspace, reconstruct(solution.terms))
        if self.parameters.stopping.max_sweeps:
            start = start.of_cube(reconstruct(solution.terms))
        return Fused.of(solution, *self._finished(seen, start))

    def fit(self, seen: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        fine = self.sharpening.denoiser(seen.fine)
        start = self._start(seen, fine)
        return self._swept(seen, fine, start.cube(), start.as_hsi, on_sweep)

    def _start(self, seen: Observation, fine: Array) -> Estimate:
        """`fine` is the denoised guide, here and below."""
        geometry, noise = seen.patch.geometry, seen.subspace.noise
        start = self.sharpening.closed_form(geometry, fine, seen.coarse, seen.used, noise, seen.disagreeing)
        return start.of_cube(start.cube()) if seen.clouded.any() else start  # `as_hsi` is needed there too

    def _finished(self, seen: Observation, model: Estimate) -> tuple[Subspace, Array]:
        cube, subspace = restore(model, seen)
        make_positive(cube, seen, subspace, self.sharpening.spectral_map.error_covariance, model.deconvolve)
        return subspace, cube

    def _unswept(self, seen: Observation, fine: Array, start: Estimate) -> Fused:
        """A large scene's tile. Its terms only describe the finished cube."""
        subspace, cube = self._finished(seen, start)
        to_model = seen.subspace.basis.T @ subspace.basis
        some, guide = mode_product(cube[THINNED], to_model, 0), fine[THINNED]
        spectra = [term.spectra for term in self._split(seen, guide, some)[0]]
        ranks = [(cube.shape[1], cube.shape[2], one.shape[1]) for one in spectra]
        msi_misfit = self._msi_misfit(seen, guide, some) * fine.size / guide.size
        objective = self._hsi_misfit(seen, start.as_hsi) + msi_misfit

        def terms() -> list[Term]:
            return split_on_spectra(mode_product(cube, to_model, 0), self._memberships(fine), spectra)

        return Fused(subspace, cube, ranks, [objective], terms)

    def _swept(
        self, seen: Observation, fine: Array, cube: Array, as_hsi: Array, on_sweep: SweepCallback | None
    ) -> Solution:
        """From a `cube`, which `as_hsi` is the degraded form of."""
        geometry, noise = seen.patch.geometry, seen.subspace.noise
        terms, missed = self._split(seen, fine, cube)
        hsi_misfit = self._hsi_misfit(seen, as_hsi)
        if not (self.parameters.stopping.max_sweeps or self.parameters.ranks):
            return Solution(terms, [hsi_misfit + self._msi_misfit(seen, fine, cube)])

        # What the closed form left of the HSI beyond its noise is error, and no sweep should chase it.
        proximal = PROXIMAL * max(2 * hsi_misfit / max(len(cube) * int(seen.used.sum()), 1) / noise, 1.0)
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
        memberships = self._memberships(fine)
        if self.parameters.ranks is None:
            return split_by_noise(cube, memberships, seen.subspace.noise, spatial=self.spatial_factors), 0.0
        terms, missed = split_by_ranks(cube, memberships, self.parameters.ranks.within(*cube.shape))
        return terms, missed / len(seen.subspace.basis)

    def _memberships(self, fine: Array) -> Array:
        return self.materials.memberships(colours(fine, self.sharpening.denoiser.dark), TERM_SOFTNESS)

    @staticmethod
    def _hsi_misfit(seen: Observation, as_hsi: Array) -> float:
        """This and the next are the objective's two data terms."""
        return energy((seen.coarse - as_hsi) * seen.used) / 2

    def _msi_misfit(self, seen: Observation, fine: Array, cube: Array) -> float:
        return energy((fine - mode_product(cube, seen.srf, 0)) * self.band_weights[:, None, None]) / 2


def weigh_bands(calibration: Calibration, sharpening: Sharpening) -> Array:
    """Near 1 for an MSI band that misses the HSI by noise alone; less for one from another day or sensor."""
    mismatch = calibration.radiometry.mismatch
    weights: Array = (1 + (mismatch / (sharpening.denoiser.noise + calibration.subspace.noise)) ** 2) ** -0.5
    return weights.astype(np.float32)
