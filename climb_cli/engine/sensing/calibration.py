"""Everything that is learned once per scene, from a bounded sample, so that tiles agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from climb_cli.engine.msi_noise import NOISE_MARGIN, noise_ceiling, noise_on_even_ground
from climb_cli.engine.operators import Blur
from climb_cli.engine.patch import Patch
from climb_cli.engine.sensing.blur import estimate_blur
from climb_cli.engine.sensing.disagreement import Agreement, learn_agreement, shared_detail
from climb_cli.engine.sensing.drift import follow_drift
from climb_cli.engine.sensing.response import Radiometry, estimate_response, fit_radiometry
from climb_cli.engine.sensing.subspace import Subspace, learn_subspace
from climb_cli.engine.tensor import Array, mode_product

LEAST_PIXELS = 16  # HSI pixels that both images must show
BLUR_PIXELS = 6000  # HSI pixels that are plenty for five parameters


@dataclass(frozen=True)
class Observation:
    """A patch in the model's terms: peak 1, principal spectra, and the MSI in the HSI's units."""

    patch: Patch
    subspace: Subspace
    coarse: Array  # (components, HSI rows, HSI columns)
    fine: Array  # (MSI bands, rows, columns), holes filled
    response: Array  # (MSI bands, components)
    used: Array  # (HSI rows, HSI columns): has data, and agrees with the MSI

    @property
    def disagreeing(self) -> Array:
        flagged: Array = self.patch.comparable & ~self.used
        return flagged

    @property
    def fine_used(self) -> Array:
        """The MSI pixels to learn from."""
        return self.patch.valid_under(self.used)


@dataclass(frozen=True)
class Sensing:
    """How the two sensors saw the scene."""

    subspace: Subspace
    blurs: tuple[Blur, Blur]  # rows, columns
    agreement: Agreement
    radiometry: Radiometry
    best_radiometry: Radiometry  # with the estimated response, even where one is given
    msi_noise: Array  # (MSI bands,): variances, in the model's terms
    shared_detail: float  # see disagreement.shared_detail
    follows_drift: bool  # whether a patch may correct the scene's shift for itself

    def observe(self, patch: Patch, rare_spectra: bool = False) -> Observation:
        """`rare_spectra` lets the patch add to the scene's principal spectra."""
        subspace = self.subspace.with_rare_spectra(patch) if rare_spectra else self.subspace
        coarse = subspace.project(patch)
        fine = self.radiometry.harmonise(patch.msi_filled, subspace.scale)
        response = (self.radiometry.response @ subspace.basis).astype(np.float32)
        if self.follows_drift:
            best = (self.best_radiometry.response @ subspace.basis).astype(np.float32)
            patch = follow_drift(patch, mode_product(coarse, best, 0))
        return Observation(patch, subspace, coarse, fine, response, self.agreement.holds(patch, coarse))


def learn_sensing(
    sample: Sequence[Patch],
    response: Array | None = None,
    order: Array | None = None,
    components: int | None = None,
    move: bool = True,
) -> tuple[Sensing, list[Patch]]:
    """Steps 1, 3 and 4 of the default recipe. Also returns the sample, with the blur found.

    `response` is (MSI bands, HSI bands); its zero rows are estimated. `order` sorts the HSI's bands by
    wavelength. `move` allows a sub-pixel shift.
    """
    patches = list(sample)
    subspace = learn_subspace(_spectra(patches, [patch.hsi_valid for patch in patches]), components)
    coarse = [subspace.project(patch) for patch in patches]
    # Blur and disagreement each spoil the other's estimate, so the two take turns.
    used = _agreeing(learn_agreement(patches, coarse), patches, coarse)
    for turn in range(3):
        patches = _with_blur(patches, coarse, used, move)
        before, used = used, _agreeing(learn_agreement(patches, coarse), patches, coarse)
        if sum((a != b).sum() for a, b in zip(before, used, strict=True)) <= 0.002 * turn * sum(
            map(np.sum, used)
        ):
            break
    if any((patch.comparable != mask).any() for patch, mask in zip(patches, used, strict=True)):
        subspace = learn_subspace(_spectra(patches, used), components)
        coarse = [subspace.project(patch) for patch in patches]
    first = estimate_response(subspace, *_side_by_side(patches, coarse, used), order) @ subspace.basis
    first = first.astype(np.float32)
    if move and len(patches) > 1:
        patches = [follow_drift(p, mode_product(c, first, 0)) for p, c in zip(patches, coarse, strict=True)]
        used = _agreeing(learn_agreement(patches, coarse), patches, coarse)
    noise = np.minimum(
        noise_on_even_ground(
            [p.msi_filled for p in patches],
            [p.valid_under(mask) for p, mask in zip(patches, used, strict=True)],
        ),
        noise_ceiling(*_side_by_side(patches, coarse, used), subspace.noise, patches[0].noise_gain),
    )
    patches = _with_blur(patches, coarse, used, move, first, NOISE_MARGIN * noise)
    agreement = learn_agreement(patches, coarse)
    used = _agreeing(agreement, patches, coarse)

    x, y = _side_by_side(patches, coarse, used)
    estimated = estimate_response(subspace, x, y, order)
    best = radiometry = fit_radiometry(estimated, subspace, x, y)
    if response is not None:
        sums = response.sum(1, keepdims=True)
        known = np.where(sums != 0, response / np.where(sums != 0, sums, 1), estimated)
        radiometry = fit_radiometry(known, subspace, x, y)
    match = shared_detail(patches, coarse, used)
    blurs = (patches[0].rows.blur, patches[0].columns.blur)
    noise = np.maximum(noise / (radiometry.gain * subspace.scale) ** 2, 1e-12)
    return Sensing(subspace, blurs, agreement, radiometry, best, noise, match, move), patches


def _with_blur(
    patches: list[Patch],
    coarse: list[Array],
    used: list[Array],
    move: bool,
    response: Array | None = None,
    noise: Array | None = None,
) -> list[Patch]:
    few = int(np.searchsorted(np.cumsum([mask.sum() for mask in used]), BLUR_PIXELS)) + 1
    rows, columns = estimate_blur(patches[:few], coarse[:few], used[:few], move, response, noise)
    refined = [p.with_blur(rows, columns) for p in patches]
    # Between close gaps in the MSI, a wider blur may leave no HSI pixel whole, or only some past its edge.
    whole = sum(p.comparable.sum() for p in refined) >= LEAST_PIXELS
    return refined if whole and any(p.valid_under(p.comparable).any() for p in refined) else patches


def _side_by_side(patches: list[Patch], coarse: list[Array], used: list[Array]) -> tuple[Array, Array]:
    """The HSI's components and the blurred MSI at the used pixels, each as (channels, pixels)."""
    x = np.hstack([c[:, mask] for c, mask in zip(coarse, used, strict=True)])
    return x, np.hstack([p.degrade(p.msi_filled)[:, mask] for p, mask in zip(patches, used, strict=True)])


def _agreeing(agreement: Agreement, patches: Sequence[Patch], coarse: Sequence[Array]) -> list[Array]:
    return [agreement.holds(patch, c) & patch.comparable for patch, c in zip(patches, coarse, strict=True)]


def _spectra(patches: Sequence[Patch], masks: Sequence[Array]) -> Array:
    """The spectra under the masks, as (bands, pixels)."""
    return np.hstack([p.hsi[:, mask] for p, mask in zip(patches, masks, strict=True)])
