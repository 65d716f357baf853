"""CLIMB and BCLIMB as published: the start of the paper's Section 5.1.4, then sweeps with no other prior.

The cores' start is a departure. The paper takes it from Li et al. (2018), who fit sparse cores to both
images. Ours scores as well on Jasper Ridge: benchmarks/core_start.py runs both.

The endmembers come from vertex component analysis (VCA): J. Nascimento and J. Bioucas-Dias, IEEE Transactions
on Geoscience and Remote Sensing 43(4), 2005.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.lmn.model import Term
from climb_cli.engine.lmn.solver import Solution, SweepCallback, solve
from climb_cli.engine.psf import PSF, Axis
from climb_cli.engine.recipes.recipe import Fused, Parameters, coupled_objective
from climb_cli.engine.sharpening.closed_form import Sharpening
from climb_cli.engine.tensor import (
    BANDS,
    COLUMNS,
    ROWS,
    TINY,
    Array,
    contract,
    energy,
    mode_product,
    principal_axes,
    spatial,
)

CORE_START = 0.001  # spread of the random cores, at a peak of 1: near zero, but no saddle point
CORE_RIDGE = 1e-3  # share of the endmembers' energy; a few MSI bands cannot tell R × N of them apart


@dataclass(frozen=True)
class PaperRecipe:
    parameters: Parameters
    spectra: Array  # (components, pixels): a sample of the HSI, so that all tiles share their endmembers
    seed: int
    sharpening: Sharpening  # only to straighten a displaced HSI, which the paper's operators cannot hold

    def fuse(self, observed: Observation, on_sweep: SweepCallback | None = None) -> Fused:
        return Fused.of_model(self.fit(observed, on_sweep), observed)

    def fit(self, observed: Observation, on_sweep: SweepCallback | None = None) -> Solution:
        observed = self.straightened(observed)
        objective = coupled_objective(observed, observed.fine, observed.srf, self.parameters)
        return solve(objective, self.start(observed), self.parameters.stopping, on_sweep=on_sweep)

    def straightened(self, observed: Observation) -> Observation:
        if observed.patch.geometry.separable:
            return observed
        return observed.straightened(self.sharpening.spectral_map(observed.fine, len(observed.coarse)))

    def start(self, observed: Observation) -> list[Term]:
        """A and B from the MSI's singular vectors, C from the HSI's endmembers, and small random cores."""
        assert self.parameters.ranks is not None
        ranks = self.parameters.ranks.within(len(observed.coarse), *observed.fine.shape[1:])
        rng = np.random.default_rng(self.seed)
        rows = _singular_vectors(observed.fine, ROWS, ranks.L)
        columns = _singular_vectors(observed.fine, COLUMNS, ranks.M)
        snr = _signal_to_noise(self.spectra, observed)
        endmembers = vertex_components(self.spectra, ranks.R * ranks.N, rng, snr)
        endmembers = _at_usual_brightness(endmembers, self.spectra)
        cores = CORE_START * rng.standard_normal((ranks.R * ranks.N, ranks.L, ranks.M), np.float32)
        if self.parameters.blind:  # the HSI ties its cores only loosely, so they must start near the answer
            materials = vertex_components(self.spectra, ranks.R, rng, snr)
            endmembers = _grouped(endmembers, materials)
            projected_msi = spatial(observed.fine, rows.T, columns.T)
            cores += _least_squares_cores(projected_msi, observed.srf @ endmembers)

        parts = zip(np.split(cores, ranks.R), np.hsplit(endmembers, ranks.R), strict=True)
        terms = [Term(core, spectra, rows, columns) for core, spectra in parts]
        if self.parameters.blind:
            p1, p2 = _default_psf(observed.patch.rows), _default_psf(observed.patch.columns)
            terms = [term.with_coarse_factors(p1, p2) for term in terms]
        return terms


def _signal_to_noise(spectra: Array, observed: Observation) -> float:
    """In dB, over all the HSI's bands, of a sample of (components, pixels)."""
    signal = energy(spectra) / spectra.shape[1]
    noise = observed.subspace.noise * len(observed.subspace.basis)
    return float(10 * np.log10(max(signal, TINY) / max(noise, TINY)))


def _at_usual_brightness(endmembers: Array, spectra: Array) -> Array:
    """Each (components,) column at the RMS length of the pixels `spectra`.

    VCA fixes only a direction, and often picks a pixel in shade. The columns of C share one step size, so a
    dim one would hardly be used.
    """
    usual = (energy(spectra) / spectra.shape[1]) ** 0.5
    scaled: Array = endmembers / np.maximum(np.linalg.norm(endmembers, axis=0), TINY) * usual
    return scaled


def _singular_vectors(msi: Array, axis: int, count: int) -> Array:
    """(size along `axis`, count): the leading left singular vectors of that unfolding."""
    _, vectors = principal_axes(contract(msi, msi, axis))
    return np.ascontiguousarray(vectors[:, :count])


def _default_psf(axis: Axis) -> Array:
    """(coarse, fine). BCLIMB is told no more than which pixels overlap."""
    return replace(axis, psf=PSF(shift=round(axis.psf.shift)), given=None).matrix


def _grouped(endmembers: Array, materials: Array) -> Array:
    """The (components, R × N) endmembers in equal groups, one for each of the (components, R) materials.

    Each material in turn picks the endmember most like it.
    """
    likeness = materials.T @ endmembers / np.maximum(np.linalg.norm(endmembers, axis=0), TINY)
    groups: list[list[int]] = [[] for _ in likeness]
    for turn in range(endmembers.shape[1]):
        material = turn % len(groups)
        pick = int(likeness[material].argmax())
        groups[material].append(pick)
        likeness[:, pick] = -np.inf
    return endmembers[:, np.ravel(groups)]


def _least_squares_cores(msi: Array, spectra: Array) -> Array:
    """The smallest cores that explain the projected MSI (MSI bands, L, M) by (MSI bands, R × N) spectra."""
    gram = spectra @ spectra.T
    ridge = (CORE_RIDGE * gram.trace() + TINY) * np.eye(len(gram), dtype=gram.dtype)
    return mode_product(msi, np.linalg.solve(gram + ridge, spectra).T, BANDS)


PROJECTIVE_SNR = 15.0  # dB for one endmember; the authors' threshold is this plus 10 log₁₀(endmembers)
DARKEST = 1e-3  # share of the mean's brightness, under which a pixel has no direction worth the name


def vertex_components(spectra: Array, count: int, rng: np.random.Generator, snr: float = math.inf) -> Array:
    """`count` extreme columns of `spectra`, which is (principal components, pixels). `snr` is in dB.

    VCA finds at most one endmember per dimension. Beyond that, our search starts afresh.
    """
    size = min(count, len(spectra))
    is_clean = snr > PROJECTIVE_SNR + 10 * math.log10(size)
    project = _projective if is_clean else _affine
    simplex = project(spectra.astype(float), size)
    chosen: list[int] = []
    for index in range(count):
        found = simplex[:, chosen[index - index % size :]]
        direction = rng.standard_normal(size)
        direction -= found @ np.linalg.pinv(found) @ direction  # orthogonal to the endmembers so far
        chosen.append(int(np.abs(direction @ simplex).argmax()))
    return spectra[:, chosen]


def _projective(spectra: Array, size: int) -> Array:
    """(size, pixels): each pixel scaled onto one plane, so that light and shade no longer move it.

    Without this, a bright mixture lies further out than a pure pixel in shade.
    """
    _, axes = principal_axes(spectra @ spectra.T)
    leading = axes[:, :size].T @ spectra
    mean = leading.mean(1)
    brightness = mean @ leading / max(mean @ mean, TINY)
    on_plane: Array = leading / np.where(brightness > DARKEST, brightness, np.inf)
    return on_plane


def _affine(spectra: Array, size: int) -> Array:
    """(size, pixels): the authors' choice for noisy data, where scaling would blow up the dark pixels' noise.

    The pixels lose their mean, keep one dimension fewer, and gain a constant one.
    """
    centred = spectra - spectra.mean(1, keepdims=True)
    _, axes = principal_axes(centred @ centred.T)
    leading = axes[:, : size - 1].T @ centred
    height = np.linalg.norm(leading, axis=0).max()
    return np.vstack([leading, np.full(spectra.shape[1], height)])
