"""Choosing a pair's corrections: each effect proposes its own, and the gate decides."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from scipy import ndimage

from climb_cli.engine.agreement import learn_agreement
from climb_cli.engine.effects.band_blur import BandBlur, learn_band_blur
from climb_cli.engine.effects.band_offsets import MARGIN, BandOffsets, learn_band_offsets
from climb_cli.engine.effects.band_shifts import BandShifts, learn_band_shifts
from climb_cli.engine.effects.chain import Chain
from climb_cli.engine.effects.dead_elements import learn_dead_elements
from climb_cli.engine.effects.effect import Cuts, Effect
from climb_cli.engine.effects.flags import learn_flags
from climb_cli.engine.effects.gate import Evidence, training_part, weigh
from climb_cli.engine.effects.glint import Glint, learn_glint
from climb_cli.engine.effects.hot_values import learn_hot_values
from climb_cli.engine.effects.jitter import learn_jitter
from climb_cli.engine.effects.light import Light, learn_light
from climb_cli.engine.effects.msi_gaps import MsiZeros, learn_msi_gaps
from climb_cli.engine.effects.stripes import Stripes, learn_stripes
from climb_cli.engine.effects.tone import ToneCurves, learn_tone_curves
from climb_cli.engine.patch import (
    LEAST_PIXELS,
    PIXELS_PER_PREDICTOR,
    Comparison,
    Patch,
    count_agreeing,
    leading,
    richest,
)
from climb_cli.engine.pca import Subspace
from climb_cli.engine.tensor import Array

Sample = Sequence[Comparison]


def propose_repairs(effects: Chain, cuts: Cuts) -> Chain:
    """Add the faults that each image shows by itself.

    They would spoil the PCA and the co-registration, so they are taken out at once. The gate judges them once
    the two images can be compared: see `confirm_repairs`.
    """
    effects = effects.having(gaps := learn_msi_gaps(cuts.msi))
    if not effects.scope.corrections:
        return effects
    if gaps and not effects.scope.keep_zeros:
        effects = effects.having(MsiZeros(gaps, found=not all(cube.all() for cube in cuts.msi)))
    hsi = cuts.hsi
    for learn in (learn_flags, learn_dead_elements, learn_hot_values, learn_stripes):
        if (effect := learn(hsi)) and type(effect) not in effects.refused:
            effects, hsi = effects.having(effect), [effect.on_hsi(cube) for cube in hsi]
    return effects.having(learn_jitter(cuts.hsi, cuts.offsets) if effects.scope.searches else None)


def confirm_repairs(
    effects: Chain, sample: Sample, stored: Iterable[tuple[Array, Array]], subspace: Subspace
) -> Chain:
    """Put to the gate the effects that were taken out before the two images could be compared.

    Args:
        effects: Those that have been taken out of the sample.
        sample: Patches that are co-registered to a whole HSI pixel.
        stored: Each patch's HSI and MSI as stored. They are read only if there is something to judge.
        subspace: That of the sample's components.

    Returns:
        The chain with their evidence, and with those that it refutes among its `refused`.
    """
    if not any(effect.in_sample for effect in effects.found):
        return effects
    agreement = learn_agreement(leading(sample))
    # Pixels that disagree judge too, since the fault may be why they do.
    patches = (
        Patch(hsi, msi, mended.patch.geometry)
        for mended, (hsi, msi) in zip(leading(sample), stored, strict=False)
    )
    before = [Comparison(patch, subspace.project(patch.hsi), patch.comparable) for patch in patches]
    for effect in effects.found:
        if effect.in_sample:
            after = [effect.on_trial(comparison, agreement) for comparison in before]
            evidence = weigh(before, after, subspace, fitted=isinstance(effect, Stripes))
            effects = effects.having(effect, evidence)
            if evidence and evidence.shows_loss:
                return replace(effects, refused=effects.refused | {type(effect)})
            if isinstance(effect, MsiZeros) and evidence and not evidence.shows_gain:
                # A zero is no fault by itself. These made no difference, so the sample may stay as it is.
                effects = effects.without(MsiZeros)
        before = [_repaired(comparison, effect, subspace) for comparison in before]
    return effects


def _repaired(comparison: Comparison, effect: Effect, subspace: Subspace) -> Comparison:
    hsi, msi = effect.on_hsi(comparison.patch.hsi), effect.on_msi(comparison.patch.msi)
    repaired = comparison.with_hsi(hsi).with_msi(msi)
    return repaired if hsi is comparison.patch.hsi else replace(repaired, coarse=subspace.project(hsi))


def choose_corrections(
    effects: Chain, sample: Sample, subspace: Subspace, srf: Array, msi_noise: Array
) -> Chain:
    """Refit the effects that take both images to learn, and add those that now pass the gate.

    Each is learned from the sample as the ones before it have left it.

    Args:
        effects: Those found so far.
        sample: Patches with the geometry found so far, with their HSI mended, and their MSI as it is stored.
        subspace: That of the sample's components.
        srf: (MSI bands, components).
        msi_noise: (MSI bands,) variances.
    """
    scope, sample = effects.scope, richest(sample)
    if (
        not scope.corrections
        or count_agreeing([training_part(comparison) for comparison in sample]) < LEAST_PIXELS
    ):
        return effects
    trial = _Trial(effects, sample, subspace)
    shifts, offsets = effects.get(BandShifts), effects.get(BandOffsets)

    trial.consider(ToneCurves, lambda part: learn_tone_curves(part, srf))
    trial.consider(BandShifts, lambda part: learn_band_shifts(part, shifts))
    trial.consider(Light, lambda part: learn_light(part, trial.agreement))
    if scope.follows_hsi:
        trial.consider(Glint, learn_glint)
    if not (scope.published or scope.operators_given):
        anchored = not scope.register
        trial.consider(
            BandOffsets,
            lambda part: learn_band_offsets(
                _clear_of_masks(part), subspace.units, offsets, anchored=anchored
            ),
        )
        if trial.effects.get(BandOffsets) and not offsets:
            # The MSI may have been bent to suit the misplaced bands, so its corrections must pass again.
            return trial.effects.without(ToneCurves, BandShifts, Light, Glint, BandBlur)
        if not effects.get(BandBlur):  # once it is found, the sample no longer shows it
            trial.consider(BandBlur, lambda part: learn_band_blur(_clear_of_masks(part), subspace, msi_noise))
    return trial.effects


def _clear_of_masks(sample: Sample) -> Sample:
    """A sample without the rims of the HSI's masks, where a band's slopes and blur rest on filled values.

    It is empty if too little is left to fit every band.
    """
    rims = (
        ndimage.binary_dilation(ndimage.binary_opening(~part.patch.hsi_valid), iterations=MARGIN)
        for part in sample
    )
    clear = [part.with_agreeing(part.agreeing & ~rim) for part, rim in zip(sample, rims, strict=True)]
    return clear if count_agreeing(clear) >= PIXELS_PER_PREDICTOR * LEAST_PIXELS else []


class _Trial:
    """A sample that takes one correction after another, as each passes the gate."""

    def __init__(self, effects: Chain, sample: Sample, subspace: Subspace) -> None:
        self.effects, self._sample, self._subspace = effects, sample, subspace
        self.agreement = learn_agreement(sample)

    def consider(self, kind: type[Effect], learn: Callable[[Sample], Effect | None]) -> None:
        """Put what `learn` proposes to the gate, unless its kind has passed before; then fit it in full."""
        evidence = None
        if not self.effects.get(kind):
            proposal = learn([training_part(comparison) for comparison in self._sample])
            if proposal is None:
                return
            evidence = self._weigh(proposal)
            if not (evidence and evidence.shows_gain):
                return
        self.effects = self.effects.having(learn(self._sample), evidence)
        if (effect := self.effects.get(kind)) and kind not in (BandOffsets, BandBlur):
            mended = [comparison.with_msi(effect.on_msi(comparison.patch.msi)) for comparison in self._sample]
            self._sample = [effect.on_pair(comparison, self.agreement) for comparison in mended]
            self.agreement = effect.agreement if isinstance(effect, Light) else learn_agreement(self._sample)

    def _weigh(self, proposal: Effect) -> Evidence | None:
        tried = self._tried(proposal)
        evidence = weigh(self._sample, tried, self._subspace)
        if isinstance(proposal, BandOffsets) and evidence and evidence.shows_gain:
            # One shift for all bands is the co-registration's gain, so the offsets must beat that too.
            over_shift = weigh(self._tried(proposal.shared()), tried, self._subspace)
            if over_shift and over_shift.gain < evidence.gain:
                return over_shift
        return evidence

    def _tried(self, effect: Effect) -> Sample:
        """The sample with an effect on trial."""
        tried = [effect.on_trial(comparison, self.agreement) for comparison in self._sample]
        if not isinstance(effect, BandOffsets):
            return tried
        # Offsets touch every band, so they are judged on the components, where noise hides less.
        pairs = zip(self._sample, tried, strict=True)
        return [replace(old, coarse=self._subspace.project(new.patch.hsi)) for old, new in pairs]
