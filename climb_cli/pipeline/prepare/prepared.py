"""A pair on its way to calibration: what every step of steps.py takes and gives."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

from climb_cli.engine.effects.chain import Chain
from climb_cli.engine.effects.effect import Correction, Cuts, Scope
from climb_cli.engine.patch import LEAST_PIXELS
from climb_cli.engine.pca import LEAST_COMPONENTS, Subspace, learn_pca, valid_spectra
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.prepare.registration import Coregistration, coregister
from climb_cli.pipeline.prepare.sample import MARGIN, Cell, too_few_pixels
from climb_cli.raster.bands import Band

SPECTRA_MARGIN = 4  # HSI pixels around a cell whose spectra are learned too, since a shift may bring them in
RANKED_COMPONENTS = 16  # principal components for terms of a fixed rank N: room for a few terms to differ


@dataclass(frozen=True)
class Prepared:
    """The PCA and the co-registration follow from the cells, so a step that changes those renews both."""

    pair: Pair
    settings: Settings
    effects: Chain  # that have been taken out of the cells
    cells: Sequence[Cell] = ()
    findings: tuple[Correction, ...] = ()  # what has been taken out of the pair's sources
    bands: Sequence[Band] = ()  # the output's: all of the HSI's, the blank ones marked as not good
    live: Sequence[int] = ()  # positions of the pair's HSI bands among them
    smoothed_noise: bool = False  # whether an interpolation is known to have correlated the HSI's noise

    @classmethod
    def of(cls, pair: Pair, settings: Settings) -> "Prepared":
        scope = Scope(
            corrections=settings.corrections,
            register=settings.register,
            operators_given=any(axis.given is not None for axis in pair.axes),
            published=settings.recipe == "paper",
            follows_msi=settings.follow == "msi",
            keep_zeros=pair.keep_zeros,
        )
        return cls(pair, settings, Chain(scope))

    @property
    def scope(self) -> Scope:
        return self.effects.scope

    @property
    def searches(self) -> bool:
        """Whether the images may be moved against each other."""
        return self.scope.searches

    @cached_property
    def cuts(self) -> Cuts:
        inner = slice(MARGIN - SPECTRA_MARGIN, SPECTRA_MARGIN - MARGIN)
        hsi = [cell.hsi[:, inner, inner].copy() for cell in self.cells]
        if (count := valid_spectra(hsi).shape[1]) < LEAST_PIXELS:
            raise too_few_pixels(self.pair, count)
        offsets = [None if cell.offsets is None else cell.offsets[:, inner, inner] for cell in self.cells]
        return Cuts(hsi, [cell.msi for cell in self.cells], offsets)

    @cached_property
    def subspace(self) -> Subspace:
        spectra = valid_spectra(self.cuts.hsi)
        return learn_pca(spectra, asked_components(self.settings), smoothed_noise=self.smoothed_noise)

    @cached_property
    def registered(self) -> Coregistration:
        return coregister(self.pair, self.cells, self.subspace, search=self.searches)

    def with_effects(self, effects: Chain) -> "Prepared":
        """With more known of the same effects. The cells stay, and so does all that follows from them."""
        prepared = copy(self)
        vars(prepared)["effects"] = effects
        return prepared

    def having_found(self, *findings: Correction) -> "Prepared":
        return replace(self, findings=(*self.findings, *findings))


def asked_components(settings: Settings) -> int | None:
    """The number of principal components, unless it is left to the noise."""
    if settings.components or settings.ranks is None:
        return settings.components
    spectral_rank = settings.ranks[3]
    return max(spectral_rank, RANKED_COMPONENTS) if spectral_rank > LEAST_COMPONENTS else None
