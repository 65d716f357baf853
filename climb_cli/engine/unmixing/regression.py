"""Abundances of materials that vary widely: regression on simulated mixtures, equations (6) and (7).

A class such as "impervious" is no Gaussian about a mean, and least squares on its mean mistakes its members
for mixtures. So mixtures of the library's own spectra are simulated, as by Okujeni et al. (2013,
doi:10.1016/j.rse.2013.06.007), and a small network learns their fractions. The simulation's variability,
which comes partly from the scene, is ours.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from climb_cli.engine.tensor import TINY, Array, chunks, principal_axes

# The simulation. Its four spreads were chosen on scenes that were made of Berlin's library, and on that pair.
MIXTURES = 60_000
MOST_PARTS = 4  # spectra in one pixel
TILT, TILT_WAVES = 0.2, 6  # a spectrum's smooth relative change, as from moisture or the atmosphere
STRAY = 0.2  # of the difference between two spectra of a material: its library is only a sample of it
BRIGHTNESS_SPREAD = 0.3  # of a part's logarithm, as from slope and shade
SCENE_PRIOR = 0.8  # share of the parts that are drawn as often as the scene holds them; the rest evenly
FITTED_PIXELS = 1000  # of the scene, which give those odds and the library's misfit
LEAST_NOISE = 1e-3  # per feature of a unit spectrum, so that nothing is learned from rounding errors

HIDDEN_UNITS = (64, 64)
STEPS, BATCH, LEARNING_RATE, WARM_UP_STEPS = 3000, 128, 0.01, 50
MOMENTUM, SQUARES_MOMENTUM, ADAM_EPSILON = 0.9, 0.99, 1e-7  # of Adam (Kingma and Ba, 2015)


@dataclass(frozen=True)
class MixtureRegression:
    """A perceptron from a spectrum's shape to its materials' fractions."""

    centre: Array  # (features, 1), of spectra of unit length
    whitener: Array  # (features, features)
    layers: list[tuple[Array, Array]]  # weights (outputs, inputs) and biases (outputs, 1)

    def __call__(self, spectra: Array) -> Array:
        """The (materials, pixels) abundances of (features, pixels) spectra."""
        abundances = np.empty((len(self.layers[-1][1]), spectra.shape[1]), np.float32)
        for part in chunks(spectra.shape[1]):
            abundances[:, part] = self.activations(self.inputs(spectra[:, part]))[-1]
        return abundances

    def inputs(self, spectra: Array) -> Array:
        """(features, pixels), without the spectra's brightness."""
        whitened: Array = self.whitener @ (_unit(spectra) - self.centre)
        return whitened

    def activations(self, inputs: Array) -> list[Array]:
        """Of every layer, from the (features, pixels) inputs to the (materials, pixels) abundances."""
        values = [inputs]
        for weights, biases in self.layers[:-1]:
            values.append(np.maximum(weights @ values[-1] + biases, 0))
        weights, biases = self.layers[-1]
        scores = weights @ values[-1] + biases
        odds = np.exp(scores - scores.max(0))
        return [*values, odds / odds.sum(0)]


def learn_regression(
    library: Array, labels: Array, axes: Array, scene: Array, seed: int
) -> MixtureRegression:
    """Train on mixtures of a (bands, spectra) `library`, whose materials are numbered by `labels`.

    `axes` (bands, features) is orthonormal, and `scene` is a (features, pixels) sample in random order.
    """
    rng = np.random.default_rng(seed)
    spectra, abundances = simulate_mixtures(library, labels, axes, scene[:, :FITTED_PIXELS], rng)
    power, directions = principal_axes(np.atleast_2d(np.cov(spectra)))
    # Halfway to white: weak components count, but their noise does not count as much as the strong ones.
    whitener = 2 * (directions / ((power + TINY) * power[0]) ** 0.25).T
    sizes = (len(spectra), *HIDDEN_UNITS, len(abundances))
    layers = [
        (rng.standard_normal((outputs, inputs), np.float32) / inputs**0.5, np.zeros((outputs, 1), np.float32))
        for inputs, outputs in pairwise(sizes)
    ]
    network = MixtureRegression(spectra.mean(1, keepdims=True), whitener.astype(np.float32), layers)
    _train(network, network.inputs(spectra), abundances)
    return network


def fit_library(members: Array, spectra: Array) -> tuple[Array, Array]:
    """NNLS of a few (features, pixels) spectra on a library's (features, members), all at unit length.

    Returns the (members, pixels) weights and the (features, pixels) residuals.
    """
    shapes, spectra = _unit(members), _unit(spectra)
    weights = np.transpose([nnls(shapes, pixel, maxiter=50 * shapes.shape[1])[0] for pixel in spectra.T])
    return weights, spectra - shapes @ weights


def simulate_mixtures(
    library: Array, labels: Array, axes: Array, scene: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Equation (6): (features, mixtures) spectra of about unit length, and their (materials, mixtures) truth.

    The arguments are those of `learn_regression`.
    """
    members, counts = axes.T @ library, np.bincount(labels)
    shapes, lengths = _unit(members), np.linalg.norm(members, axis=0)
    fits, misfits = fit_library(members, scene)
    in_scene = (fits / (fits.sum(0) + TINY)).mean(1)
    odds = SCENE_PRIOR * in_scene + (1 - SCENE_PRIOR) / (len(counts) * counts[labels])

    waves = np.arange(1, TILT_WAVES + 1)[:, None]
    tilts = TILT * np.cos(waves * np.linspace(0, np.pi, len(library))) / waves
    tilted = [axes.T @ (tilt[:, None] * library) for tilt in tilts]
    by_material, first_of_material = np.argsort(labels, kind="stable"), np.cumsum(counts) - counts

    def shapes_of(materials: Array) -> Array:
        drawn: Array = shapes[:, by_material[first_of_material[materials] + rng.integers(counts[materials])]]
        return drawn

    fractions = rng.exponential(size=(MOST_PARTS, MIXTURES))
    fractions *= np.arange(MOST_PARTS)[:, None] <= rng.integers(MOST_PARTS, size=MIXTURES)
    spectra, abundances = np.zeros((len(members), MIXTURES)), np.zeros((len(counts), MIXTURES))
    for fraction in fractions / fractions.sum(0):
        chosen = rng.choice(len(labels), MIXTURES, p=odds / odds.sum())
        materials = labels[chosen]
        part = members[:, chosen] + sum(
            change[:, chosen] * rng.standard_normal(MIXTURES) for change in tilted
        )
        part += (shapes_of(materials) - shapes_of(materials)) * rng.normal(0, STRAY * lengths[chosen])
        spectra += part * (fraction * rng.lognormal(0, BRIGHTNESS_SPREAD, MIXTURES))
        abundances[materials, np.arange(MIXTURES)] += fraction
    # What the library cannot explain of the scene must not sway the fractions.
    unexplained = misfits[:, rng.integers(misfits.shape[1], size=MIXTURES)] * rng.standard_normal(MIXTURES)
    spectra = _unit(spectra) + unexplained + rng.normal(0, LEAST_NOISE, spectra.shape)
    return spectra.astype(np.float32), abundances.astype(np.float32)


def _train(network: MixtureRegression, inputs: Array, abundances: Array) -> None:
    """Lower the cross-entropy of equation (7) by Adam, in place. Its minimum is the posterior mean."""
    parameters = [array for layer in network.layers for array in layer]
    means, squares = ([np.zeros_like(array) for array in parameters] for _ in range(2))
    for step in range(STEPS):
        start = step * BATCH % (inputs.shape[1] - BATCH)
        *values, estimate = network.activations(inputs[:, start : start + BATCH])
        error = (estimate - abundances[:, start : start + BATCH]) / BATCH
        gradients: list[Array] = []
        for (weights, _), value in zip(reversed(network.layers), reversed(values), strict=True):
            gradients = [error @ value.T, error.sum(1, keepdims=True), *gradients]
            error = weights.T @ error * (value > 0)
        rate = LEARNING_RATE * min(1 - step / STEPS, (step + 1) / WARM_UP_STEPS)
        for parameter, gradient, mean, square in zip(parameters, gradients, means, squares, strict=True):
            gradient += ADAM_EPSILON**2  # an idle unit's averages would decay to slow subnormal numbers
            mean += (1 - MOMENTUM) * (gradient - mean)
            square += (1 - SQUARES_MOMENTUM) * (gradient**2 - square)
            parameter -= rate * mean / (np.sqrt(square) + ADAM_EPSILON)


def _unit(spectra: Array) -> Array:
    scaled: Array = spectra / np.sqrt(np.einsum("fp,fp->p", spectra, spectra) + TINY)
    return scaled
