"""The default recipe: a closed-form estimate with the HSI's residual. CLIMB's sweeps refine it on request."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.clustering import Classes, colours
from climb_cli.engine.lmn.model import Term, reconstruct, split_by_noise, split_by_ranks, split_on_spectra
from climb_cli.engine.lmn.solver import Solution, SweepCallback, solve
from climb_cli.engine.recipes.recipe import Fused, Parameters, coupled_objective
from climb_cli.engine.sharpening.closed_form import Estimate, Sharpening
from climb_cli.engine.sharpening.colour_noise import ColourNoise, learn_colour_noise
from climb_cli.engine.sharpening.possible_spectra import SpectralCone, learn_cone
from climb_cli.engine.sharpening.residual import restore
from climb_cli.engine.sharpening.rough_bands import RoughBands
from climb_cli.engine.tensor import Array, energy, mode_product

TERM_SOFTNESS = 1.0  # in class variances: harder than in the regression, so that each term is one class
# The weight of the distance from the start, against the data's 1. Free sweeps lower the objective further,
# but move away from the truth: at useful ranks the data do not determine the model.
PROXIMAL = 1.5
EXAMINED_PATCHES = 3  # of the sample, that are fused to see what goes wrong at the MSI's scale
THINNED = np.s_[:, ::3, ::3]  # some thousands of a tile's pixels, which are enough to find its terms' spectra


@dataclass(frozen=True)
class AutoRecipe:
    parameters: Parameters
    sharpening: Sharpening
    classes: Classes  # of the MSI's colours: one for each term
    band_weights: Array  # (MSI bands,): how far each is believed, against the HSI's 1
    colour_noise: ColourNoise
    cone: SpectralCone
    rough_bands: RoughBands
    denoise: bool = False  # whether the HSI's noise is left out of the residual

    def fuse(self, observed: Observation, on_sweep: SweepCallback | None = None) -> Fused:
        """One patch's cube, with the LMN terms that describe it."""
        guide = self.colour_noise.removed(self.sharpening.denoiser(observed.fine))
        estimate = self._estimate(observed, guide)
        if not (self.parameters.stopping.max_sweeps or self.parameters.ranks):
            return self._without_sweeps(observed, guide, estimate)
        solution = self._swept(observed, guide, estimate, on_sweep)
        model = Fused.of_model(solution, observed)
        if self.parameters.ranks:  # the cube is to have those ranks, and a residual would raise them
            return model
        cube, as_hsi = restore(
            estimate.of_cube(reconstruct(solution.terms)), observed, self.rough_bands, denoise=self.denoise
        )
        return Fused(cube, as_hsi, model.ranks, model.objective, model.terms)

    def fit(self, observed: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        """One patch's LMN terms, without the HSI's residual."""
        guide = self.colour_noise.removed(self.sharpening.denoiser(observed.fine))
        return self._swept(observed, guide, self._estimate(observed, guide), on_sweep)

    def _estimate(self, observed: Observation, guide: Array) -> Estimate:
        """`guide` is the denoised MSI: (MSI bands, rows, columns)."""
        estimate = self.cone.confined(_closed_form(self.sharpening, observed, guide), observed)
        return estimate.of_cube(estimate.cube()) if observed.clouded.any() else estimate

    def _without_sweeps(self, observed: Observation, guide: Array, estimate: Estimate) -> Fused:
        """The terms then only describe the cube: each has full spatial ranks, and a class's spectra."""
        cube, as_hsi = restore(estimate, observed, self.rough_bands, denoise=self.denoise)
        model = cube.images[: observed.subspace.components]
        some_pixels, some_guide = np.ascontiguousarray(model[THINNED]), guide[THINNED]
        noise = observed.subspace.noise
        spectra = [
            term.spectra
            for term in split_by_noise(some_pixels, self._memberships(some_guide), noise, spatial=False)
        ]
        ranks = [(model.shape[1], model.shape[2], factor.shape[1]) for factor in spectra]
        msi_misfit = self._msi_misfit(observed, some_guide, some_pixels) * guide.size / some_guide.size
        objective = self._hsi_misfit(observed, estimate.as_hsi) + msi_misfit
        return Fused(
            cube,
            as_hsi,
            ranks,
            [objective],
            lambda: split_on_spectra(model, self._memberships(guide), spectra),
        )

    def _swept(
        self, observed: Observation, guide: Array, start: Estimate, on_sweep: SweepCallback | None
    ) -> Solution:
        """The start, cut into terms and refined by the paper's solver, which is held near it."""
        geometry, noise, cube = observed.patch.geometry, observed.subspace.noise, start.cube()
        terms, missed = self._split(observed, guide, cube)
        hsi_misfit = self._hsi_misfit(observed, start.as_hsi)
        if not (self.parameters.stopping.max_sweeps or self.parameters.ranks):
            return Solution(terms, [hsi_misfit + self._msi_misfit(observed, guide, cube)])

        # What the closed form left of the HSI beyond its noise is error, and no sweep should chase it.
        proximal = PROXIMAL * max(2 * hsi_misfit / max(len(cube) * int(observed.used.sum()), 1) / noise, 1.0)
        # But the more the given ranks cut from the start, the less it deserves to be held.
        proximal *= (noise / (noise + missed)) ** 2

        # Nor should the MSI pull where it shows something else.
        if (differing := observed.patch.comparable & ~observed.agreeing).any():
            around = geometry.spread(ndimage.binary_dilation(differing, np.ones((3, 3), bool)))
            guide = np.where(around, mode_product(cube, observed.srf, 0), guide)

        observed = observed.straightened(cube)
        if self.parameters.blind:
            p1, p2 = observed.patch.rows.matrix, observed.patch.columns.matrix
            terms = [term.with_coarse_factors(p1, p2) for term in terms]
        weights = self.band_weights[:, None]
        objective = coupled_objective(
            observed, guide * weights[..., None], observed.srf * weights, self.parameters
        )
        return solve(objective, terms, self.parameters.stopping, proximal, on_sweep)

    def _split(self, observed: Observation, guide: Array, cube: Array) -> tuple[list[Term], float]:
        """One term per class, and the mean square per band that given ranks made them miss."""
        memberships = self._memberships(guide)
        if self.parameters.ranks is None:
            spatial = bool(self.parameters.stopping.max_sweeps)  # only the sweeps need A and B
            return split_by_noise(cube, memberships, observed.subspace.noise, spatial=spatial), 0.0
        terms, missed = split_by_ranks(cube, memberships, self.parameters.ranks.within(*cube.shape))
        return terms, missed / len(observed.subspace.basis)

    def _memberships(self, guide: Array) -> Array:
        return self.classes.memberships(colours(guide, self.sharpening.denoiser.dark), TERM_SOFTNESS)

    @staticmethod
    def _hsi_misfit(observed: Observation, as_hsi: Array) -> float:
        """The objective's first data term, for a degraded (components, HSI rows, HSI columns) cube."""
        return energy((observed.coarse - as_hsi) * observed.used) / 2

    def _msi_misfit(self, observed: Observation, guide: Array, cube: Array) -> float:
        """The objective's second data term, for a (components, rows, columns) cube."""
        return energy((guide - mode_product(cube, observed.srf, 0)) * self.band_weights[:, None, None]) / 2


def learn_limits(sample: Sequence[Observation], sharpening: Sharpening) -> tuple[ColourNoise, SpectralCone]:
    """What keeps the spectral map from extrapolating at the MSI's scale."""
    examined = sample[:EXAMINED_PATCHES]
    guides = [sharpening.denoiser(observed.fine) for observed in examined]
    colour_noise = learn_colour_noise(examined, guides, sharpening.denoiser)
    cubes = [
        _closed_form(sharpening, observed, colour_noise.removed(guide)).cube()
        for observed, guide in zip(examined, guides, strict=True)
    ]
    return colour_noise, learn_cone(sample, cubes, sharpening.spectral_map)


def _closed_form(sharpening: Sharpening, observed: Observation, guide: Array) -> Estimate:
    geometry, noise = observed.patch.geometry, observed.subspace.noise
    return sharpening.closed_form(
        geometry, guide, observed.coarse, observed.used, noise, observed.disagreeing
    )


def weigh_bands(calibration: Calibration, sharpening: Sharpening) -> Array:
    """Near 1 for an MSI band that misses the HSI by noise alone; less for one from another day or sensor."""
    mismatch = calibration.radiometry.mismatch
    weights: Array = (1 + (mismatch / (sharpening.denoiser.noise + calibration.subspace.noise)) ** 2) ** -0.5
    return weights.astype(np.float32)
