"""Giving back what the HSI measured and the model lacks, in all bands.

The model holds a few principal components. Detectors and classifiers invert the cube's covariance, so they
need the other directions too, and a rare absorption lies in those. The residual, HSI − degrade(model), is
therefore added whole, noise included, through one filter that is the same for every band and tile.
Equation numbers refer to docs/method.md.
"""

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.deconvolution import LEAST_ERROR, SHORT_RANGE, Deconvolver
from climb_cli.engine.filters import cubic_interpolator, fill_gaps
from climb_cli.engine.pca import Subspace
from climb_cli.engine.sharpening.closed_form import MOST_COMPONENTS, Estimate
from climb_cli.engine.sharpening.fused_cube import BlackLevel, Enlarged, FusedCube
from climb_cli.engine.sharpening.rare_features import without_noise
from climb_cli.engine.sharpening.rough_bands import RoughBands
from climb_cli.engine.tensor import TINY, Array, add_mixed, at_pixels, leading_axes, mode_product, pixels

MOST_ERROR = 0.6  # over the signal. With more, a small feature would be shallower than by cubic resampling
FEW_BANDS_ERROR = 0.2  # where the components leave nothing. Much of what is taken for noise is then ground
SEARCHED_AXES = 2 * MOST_COMPONENTS  # twice as many as are wanted, so that those come out well


def restore(
    model: Estimate, observed: Observation, rough: RoughBands, *, denoise: bool
) -> tuple[FusedCube, Array]:
    """Add the HSI's residual to a patch's model: eqs. (11) and (12).

    Gives the cube, and the cube as the HSI would see it: (bands, HSI rows, HSI columns), in the HSI's units.
    With `denoise`, the part of the residual that is white noise is left out.
    """
    subspace, deconvolve, used = observed.subspace, model.deconvolve, observed.used
    units = subspace.units.astype(np.float32)[:, None, None]
    basis = rough.tied(subspace.basis)
    residual = _residual(model.as_hsi, basis, observed)
    under_clouds = at_pixels(residual, observed.clouded)
    residual[:, ~used] = 0
    if denoise:
        residual = without_noise(residual, subspace.noise, smoothed=subspace.smoothed_noise)

    axes, images, as_hsi = [basis], [model.cube()], [model.as_hsi]
    strong_axes, strong_images = _strong_part(residual, model, observed, rough)
    if len(strong_images):
        axes.append(strong_axes)
        images.append(strong_images)
        as_hsi.append(deconvolve.geometry.degrade(strong_images))
        add_mixed(residual, -strong_axes, as_hsi[-1] * used)
    if under_clouds.size:
        cloud_axes, cloud_images = _cloud_part(under_clouds, model, observed)
        axes.append(cloud_axes)
        images.append(cloud_images)
        as_hsi.append(deconvolve.geometry.degrade(cloud_images))
        residual[:, observed.clouded] = under_clouds - cloud_axes @ (cloud_axes.T @ under_clouds)

    spectra, enlarged = np.hstack(axes) * units[..., 0], None
    if residual.any():
        error = LEAST_ERROR if denoise else _error_over_signal(subspace)
        deconvolve = Deconvolver(deconvolve.geometry, SHORT_RANGE)
        weights, residual = deconvolve.solve_alike(residual, used | observed.clouded, error)
        weights *= units
        residual *= units
        enlarged = Enlarged(*deconvolve.factored(weights))
    add_mixed(residual, spectra, np.concatenate(as_hsi))
    black_level = BlackLevel.of(observed.patch.hsi, observed.black)
    return FusedCube(spectra, np.concatenate(images), enlarged, black_level), residual


def resampled(observed: Observation) -> FusedCube:
    """The HSI alone, enlarged by cubic convolution. It shares no step with the fusion."""
    hsi, geometry = observed.patch.hsi, observed.patch.geometry
    core = geometry.straighten(fill_gaps(hsi)).astype(np.float32)
    rows, columns = (cubic_interpolator(np.arange(axis.fine) + 0.5, axis.centres) for axis in geometry.axes)
    return FusedCube(
        observed.subspace.spectra,
        np.zeros((observed.subspace.components, len(rows), len(columns)), np.float32),
        Enlarged(core, rows, columns),
        BlackLevel.of(hsi, observed.black),
    )


def _residual(as_hsi: Array, basis: Array, observed: Observation) -> Array:
    """(bands, HSI rows, HSI columns), over each band's units. It is zero where a value is missing."""
    subspace, patch = observed.subspace, observed.patch
    residual: Array = np.multiply(
        patch.hsi, (1 / subspace.units).astype(np.float32)[:, None, None], order="C"
    )
    add_mixed(residual, -basis, as_hsi)
    if patch.hsi_gaps.any():
        residual[np.isnan(residual)] = 0
    return residual


def _strong_part(
    residual: Array, model: Estimate, observed: Observation, rough: RoughBands
) -> tuple[Array, Array]:
    """The residual's directions that stand above the noise: (bands, n) axes and (n, rows, columns) images.

    They are sharpened as the model's own residual is: by the MSI where that fits, and then by deconvolution.
    """
    deconvolve, noise, alike = (
        model.deconvolve,
        observed.subspace.noise,
        observed.used & ~observed.disagreeing,
    )
    if len(rough.bands):
        residual = residual.copy()
        residual[rough.bands] = 0
    axes = leading_axes(pixels(residual), SEARCHED_AXES)
    along_axes = mode_product(residual, axes.T, 0)
    # The strongest direction of pure noise has this much power (Marchenko and Pastur, 1967).
    by_chance = noise * (1 + (len(residual) / max(int(alike.sum()), 1)) ** 0.5) ** 2
    strong = deconvolve.analyse(along_axes, alike, by_chance, MOST_COMPONENTS)
    if not len(strong.power):
        return axes[:, :0], model.guided[:0]
    images = model.fit_locally(strong)
    left = mode_product(along_axes, strong.axes.T, 0) - deconvolve.geometry.degrade(images)
    images += deconvolve.lift(deconvolve.solve(deconvolve.analyse(left, observed.used, noise))[0])
    return rough.tied(axes @ strong.axes), images


def _cloud_part(under_clouds: Array, model: Estimate, observed: Observation) -> tuple[Array, Array]:
    """The HSI's own clouds, from their (bands, clouded pixels) residual: axes and images as above.

    A cloud's edge is so steep that its ringing would rule the clear ground around, so it is cut off there.
    """
    deconvolve, clouded = model.deconvolve, observed.clouded
    axes = leading_axes(under_clouds, SEARCHED_AXES)
    coarse = np.zeros((axes.shape[1], *clouded.shape), np.float32)
    coarse[:, clouded] = axes.T @ under_clouds
    weights, _ = deconvolve.solve_alike(coarse, observed.used | clouded)
    return axes, deconvolve.lift(weights) * deconvolve.geometry.interpolate(clouded[None])


def _error_over_signal(subspace: Subspace) -> float:
    """Of what the principal components leave, over the whole scene: its noise over its ground."""
    left = subspace.eigenvalues[subspace.components :]
    if not len(left):
        return FEW_BANDS_ERROR
    ground = float(left.mean()) - subspace.noise
    return float(np.clip(subspace.noise / max(ground, TINY), LEAST_ERROR, MOST_ERROR))
