"""A scene's materials, each a mean spectrum and a few directions of variation: equations (1) and (8) to (10).

All is computed on features: the leading principal components of the scene's and the library's spectra.
"""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.lmn.model import Term
from climb_cli.engine.tensor import TINY, Array, chunks, pixels, principal_axes
from climb_cli.engine.unmixing.archetypes import MOST_ESTIMATED, ArchetypeSearch
from climb_cli.engine.unmixing.least_squares import NonNegativeFit
from climb_cli.engine.unmixing.regression import MixtureRegression, fit_library, learn_regression

FEATURES = 24  # time grows with their number, and weaker components hold little but noise
MOST_FITTED = 20  # spectra of a library, for least squares. With more, regression is quicker and steadier
DIRECTIONS = 3  # of variation, per material. With its mean, a term has the spectral rank N = 4
# A band with more than this times the median noise weighs less. The others count alike, as in most tools.
EVEN_NOISE = 3.0
HOT_PIXEL = 10.0  # times the 99th percentile: a fault or a glint, which would rule the means
PURITY_POWER = 8  # of a pixel's share in a material, as its weight for that material: 0.9 counts 0.43
TOLERANCE = np.radians(1.0)  # a direction in which the library varies by less counts fully in the misfit
# Degrees. A scene's own endmembers leave under 4 in most pixels, and a library in radiance over 20.
POOR_FIT = 10.0
FURTHER_ENDMEMBERS = 2  # that are sought in a scene beyond its library's materials
RARE = 0.01  # of a scene: a material that is rarer still does not count as likelier for it
SOLVED_PIXELS = 256  # at a time, so that their matrices stay in cache


@dataclass(frozen=True)
class SceneSample:
    """Spectra of a scene in its stored units, with what is known of its bands."""

    spectra: Array  # (bands, pixels), without gaps and in random order
    noise: Array  # (bands,): standard deviations
    usable: Array  # (bands,): False for junk, and where the library has a gap
    scale: Array  # (bands,): physical value = stored value × scale + offset
    offset: Array


@dataclass(frozen=True)
class Features:
    """A spectrum's features are `projector` @ its stored values + `shift`. Those of black are zero."""

    axes: Array  # (usable bands, features), orthonormal
    band_weights: Array  # (usable bands, 1), for physical values
    projector: Array  # (features, bands)
    shift: Array  # (features, 1)
    to_bands: Array  # (bands, features): back to stored values, less those of black
    of_sample: Array  # (features, pixels): the sample's, but for black and hot pixels

    @classmethod
    def learn(cls, sample: SceneSample, library: Array | None = None) -> "Features":
        """From a sample, and from a (usable bands, spectra) `library` of physical values in any one unit."""
        usable, scale = sample.usable, sample.scale[:, None]
        physical = sample.spectra * scale + sample.offset[:, None]
        peaks = np.abs(physical[usable]).max(0)
        physical = physical[:, (peaks > 0) & (peaks <= HOT_PIXEL * np.quantile(peaks[peaks > 0], 0.99))]
        noise = np.abs(sample.noise * sample.scale)[usable, None]
        weights = np.minimum(EVEN_NOISE * np.median(noise) / noise, 1)
        weights /= np.linalg.norm(physical[usable] * weights, axis=0).mean()  # so that no unit matters
        weighted = physical[usable] * weights
        moments = _mean_outer_product(weighted)
        if library is not None:
            moments += _mean_outer_product(library * weights)
        axes = principal_axes(moments)[1][:, :FEATURES]
        of_sample = axes.T @ weighted

        projector, to_bands = np.zeros((axes.shape[1], len(usable))), np.zeros((len(usable), axes.shape[1]))
        projector[:, usable] = (axes * weights).T
        to_bands[usable] = axes / weights
        if not usable.all():  # what the scene shows in the other bands, where it has such features
            gram = (
                of_sample @ of_sample.T + np.eye(len(of_sample)) * of_sample.shape[1] * (TOLERANCE / 10) ** 2
            )
            to_bands[~usable] = np.linalg.solve(gram, of_sample @ physical[~usable].T).T
        shift = (projector @ sample.offset)[:, None].astype(np.float32)
        return cls(axes, weights, projector * scale.T, shift, to_bands / scale, of_sample.astype(np.float32))


def _mean_outer_product(spectra: Array) -> Array:
    """(bands, bands), of (bands, pixels) spectra that are scaled to unit length."""
    shapes = spectra / np.linalg.norm(spectra, axis=0)
    moments: Array = shapes @ shapes.T / shapes.shape[1]
    return moments


@dataclass(frozen=True)
class MixingModel:
    """Equation (1). It holds for a whole scene, and is small enough to travel with each tile."""

    projector: Array  # these three are those of Features
    shift: Array
    to_bands: Array
    endmembers: Array  # (features, materials): each one's mean, at its typical brightness
    covariances: Array  # (materials, features, features), of each one's variation
    estimator: NonNegativeFit | MixtureRegression
    beyond_library: Array  # (features, features): keeps what the library's variation does not explain
    adopters: tuple[int, ...] = ()  # the materials that each took in a spectrum of the scene

    @property
    def spectral_rank(self) -> int:
        """N, of each material's term."""
        return 1 + min(DIRECTIONS, len(self.endmembers))

    def abundances(self, features: Array) -> Array:
        """(materials, pixels) fractions that sum to one, of (features, pixels) spectra."""
        weights = self.estimator(features)
        # A pixel that is like nothing, such as a black one, goes to the darkest material.
        weights[np.linalg.norm(self.endmembers, axis=0).argmin(), ~weights.any(0)] = 1
        weights /= weights.sum(0)
        return weights

    def residuals(self, features: Array, abundances: Array) -> tuple[Array, Array]:
        """Each pixel's brightness s, (pixels,), and what its mix of the means leaves: (features, pixels)."""
        mix = self.endmembers @ abundances
        brightness = np.maximum(_dot(mix, features), 0) / (_dot(mix, mix) + TINY)
        mix *= brightness
        return brightness, np.subtract(features, mix, out=mix)

    def misfit(self, features: Array, abundances: Array) -> Array:
        """Equation (10), as (2, pixels): an angle in degrees, and an RMS over the bands in stored units."""
        unexplained = self.beyond_library @ self.residuals(features, abundances)[1]
        sine = np.sqrt(_dot(unexplained, unexplained) / (_dot(features, features) + TINY))
        metric = (self.to_bands.T @ self.to_bands / len(self.to_bands)).astype(np.float32)
        mean_square = np.maximum(_dot(unexplained, metric @ unexplained), 0)
        return np.stack([np.degrees(np.arcsin(np.minimum(sine, 1))), np.sqrt(mean_square)])

    def unmix(self, projected: Array) -> tuple[Array, Array]:
        """The (materials, rows, columns) abundances and the (2, rows, columns) misfit of a cube.

        `projected` is the cube times `projector`: (features, rows, columns).
        """
        spectra, shape = pixels(projected), projected.shape[1:]
        abundances = self.abundances(spectra + self.shift)
        misfit = np.empty((2, spectra.shape[1]), np.float32)
        for part in chunks(spectra.shape[1]):
            misfit[:, part] = self.misfit(spectra[:, part] + self.shift, abundances[:, part])
        return abundances.reshape(-1, *shape), misfit.reshape(-1, *shape)

    def spreads(self) -> Array:
        """(materials, bands): the standard deviation of each one's spectrum, in stored units."""
        variances = np.einsum("bf,rfg,bg->rb", self.to_bands, self.covariances, self.to_bands, optimize=True)
        spreads: Array = np.sqrt(np.maximum(variances, 0))
        return spreads

    def terms(self, projected: Array, abundances: Array) -> list[Term]:
        """Equation (9): each material's part of a cube, in stored units. The arguments are as in `unmix`.

        A term's first spectrum is the material's mean, and the others are its directions of variation.
        """
        power, axes = zip(*map(principal_axes, self.covariances), strict=True)
        directions = (np.array(axes) * np.sqrt(power)[:, None])[
            ..., :DIRECTIONS
        ]  # (materials, features, N-1)
        covariances = directions @ directions.swapaxes(1, 2)
        features, fractions = pixels(projected) + self.shift, pixels(abundances)
        brightness, residuals = self.residuals(features, fractions)
        tolerated = TOLERANCE**2 * np.eye(len(features))
        for part in chunks(len(brightness), SOLVED_PIXELS):
            of_mix = np.tensordot(fractions[:, part].T ** 2, covariances, 1) + tolerated
            residuals[:, part] = np.linalg.solve(of_mix, residuals[:, part].T[..., None])[..., 0].T
        variations = fractions[:, None] ** 2 * (directions.swapaxes(1, 2).astype(np.float32) @ residuals)
        return [
            Term(
                np.vstack([brightness * fraction, variation]).reshape(-1, *projected.shape[1:]),
                (self.to_bands @ np.column_stack([mean, its_directions])).astype(np.float32),
            )
            for fraction, variation, mean, its_directions in zip(
                fractions, variations, self.endmembers.T, directions, strict=True
            )
        ]


def model_of_scene(features: Features, search: ArchetypeSearch, count: int) -> MixingModel:
    """With `count` endmembers from the scene alone. The one that covers most of the sample comes first."""
    sample, shapes = features.of_sample, search.endmembers(count)
    weights = NonNegativeFit(shapes)(sample)
    purity = (weights / (weights.sum(0) + TINY)).astype(float) ** PURITY_POWER + TINY
    lengths = purity @ np.linalg.norm(sample, axis=0) / purity.sum(1)
    fractions = weights / lengths[:, None]
    order = np.argsort(-(fractions / (fractions.sum(0) + TINY)).mean(1), kind="stable")
    endmembers = (shapes * lengths)[:, order].astype(np.float32)
    return _with_scene_variation(_plain_model(features, endmembers, NonNegativeFit(endmembers)), sample)


def model_of_library(features: Features, library: Array, labels: Array, seed: int) -> MixingModel:
    """With the materials of a (usable bands, spectra) `library`, which `labels` number from 0."""
    sample, counts = features.of_sample, np.bincount(labels)
    library = library * features.band_weights
    library /= np.linalg.norm(library, axis=0).mean()
    members = features.axes.T @ library
    endmembers = (members @ (labels[:, None] == np.arange(len(counts))) / counts).astype(np.float32)
    if len(labels) == len(counts) <= min(MOST_FITTED, len(members)):
        model = _plain_model(features, endmembers, NonNegativeFit(endmembers))
    else:
        model = _plain_model(
            features, endmembers, learn_regression(library, labels, features.axes, sample, seed)
        )
        model = _with_strangers(model, features, library, labels, seed)

    unit = _library_unit(model, sample)
    means, shapes = endmembers[:, labels], members / np.linalg.norm(members, axis=0)
    relative = shapes - means * (_dot(shapes, means) / _dot(means, means))  # in shape alone
    deviations = unit * (members - means)
    covariances = np.array([_covariance(deviations[:, labels == label]) for label in range(len(counts))])
    tolerated = TOLERANCE**2 * np.eye(len(members))
    beyond_library = tolerated @ np.linalg.inv(tolerated + _covariance(relative))
    model = replace(
        model,
        endmembers=endmembers * np.float32(unit),
        covariances=covariances,
        beyond_library=beyond_library.astype(np.float32),
    )
    return _with_scene_variation(model, sample)


def _library_unit(model: MixingModel, sample: Array) -> float:
    """The factor for a library's spectra that gives the sample's typical pixel a brightness of one."""
    return float(np.median(model.residuals(sample, model.abundances(sample))[0])) or 1.0


def _with_strangers(
    model: MixingModel, features: Features, library: Array, labels: Array, seed: int
) -> MixingModel:
    """Train again with those of the scene's own endmembers that no mix of the library resembles.

    Such a stranger, as a lake is to a library whose only water is a pool, joins its likeliest material:
    the one whose abundance in it most exceeds that in the rest of the scene.
    """
    sample, members = features.of_sample, features.axes.T @ library
    count = min(model.endmembers.shape[1] + FURTHER_ENDMEMBERS, len(sample), MOST_ESTIMATED)
    own = model_of_scene(features, ArchetypeSearch(sample, count, seed), count)
    shapes = own.endmembers / np.linalg.norm(own.endmembers, axis=0)
    is_stranger = np.linalg.norm(fit_library(members, shapes)[1], axis=0) > np.sin(np.radians(POOR_FIT))
    familiar = own.abundances(sample)[~is_stranger].sum(0) ** PURITY_POWER
    if not is_stranger.any() or is_stranger.all():
        return model
    strangers, usual = own.endmembers[:, is_stranger], model.abundances(sample) @ familiar / familiar.sum()
    likeliest = (model.abundances(strangers) / (usual[:, None] + RARE)).argmax(0)
    library = np.hstack([library, features.axes @ strangers / _library_unit(model, sample)])
    estimator = learn_regression(library, np.append(labels, likeliest), features.axes, sample, seed)
    return replace(model, estimator=estimator, adopters=tuple(likeliest.tolist()))


def _plain_model(
    features: Features, endmembers: Array, estimator: NonNegativeFit | MixtureRegression
) -> MixingModel:
    """One whose materials do not vary."""
    size, count = endmembers.shape
    no_variation, identity = np.zeros((count, size, size)), np.eye(size, dtype=np.float32)
    return MixingModel(
        features.projector, features.shift, features.to_bands, endmembers, no_variation, estimator, identity
    )


def _with_scene_variation(model: MixingModel, sample: Array) -> MixingModel:
    """Equation (8): what a material's purest pixels leave of its mean is a variation of that material."""
    abundances = model.abundances(sample)
    brightness, residuals = model.residuals(sample, abundances)
    shares = abundances * np.linalg.norm(model.endmembers, axis=0)[:, None]
    purities = (shares / shares.sum(0)).astype(float) ** PURITY_POWER
    # The one pixel that is added keeps a material that the scene lacks from taking on others' residuals.
    in_scene = np.array(
        [(residuals * purity) @ residuals.T / (purity @ brightness**2 + 1) for purity in purities]
    )
    in_library = model.covariances.any((1, 2), keepdims=True)
    return replace(model, covariances=(model.covariances + in_scene) / (1 + in_library))


def _covariance(deviations: Array) -> Array:
    """Of (features, spectra) deviations. Exactly zero for a single spectrum, whose is a rounding error."""
    covariance: Array = deviations @ deviations.T / deviations.shape[1] * (deviations.shape[1] > 1)
    return covariance


def _dot(first: Array, second: Array) -> Array:
    """(pixels,), of two (features, pixels) arrays."""
    products: Array = np.einsum("fp,fp->p", first, second)
    return products
