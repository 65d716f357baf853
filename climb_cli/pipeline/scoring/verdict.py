"""The one place that decides how good a cube is likely to be. report/verdict.py puts that into words.

It starts from resampling's error, and claims a gain only as far as the evidence of the tiles supports one.
The range's low end is a promise, so it lies further from the estimate than the high end does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from climb_cli.engine.sharpening.uncertainty import WEIGHTS, band_gains
from climb_cli.engine.tensor import TINY, Array
from climb_cli.errors import DOUBTS, Notice, warn
from climb_cli.pipeline.prepare.checks import date_gap, days_apart, long_gap
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.scoring.evidence import Evidence

# dB by which an error may lie above or below its estimate. See benchmarks/verdict.py.
FUSION_ABOVE, FUSION_BELOW = 5.0, 3.4  # about 2.2 and 1.5 standard deviations, on left-out scenes
ONE_BAND_ABOVE = 2.5  # more for a single band, whose surprises no other band evens out
RESAMPLING_ABOVE, RESAMPLING_BELOW = 3.0, 2.0  # resampling's error is known better

GOOD_GAIN, POOR_GAIN = 3.0, 0.5  # dB over resampling: half of its squared error, and a tenth
LEAST_VALIDATED_GAIN = 0.1  # dB, one scale down
LITTLE_DETAIL = 0.1  # share of the HSI's detail that the MSI predicts, in the bands that it suits best
BEST_BANDS_QUANTILE = 0.9  # an MSI that sharpens a tenth of the bands is of use, as RGB is for the visible
SOME_DISAGREEMENT = 0.02  # share of HSI pixels that is worth a word
MUCH_DISAGREEMENT = 0.25  # and that puts the result in doubt, since it has no added detail there
MUCH_DISAGREEMENT_FOLLOWING_MSI = 0.1  # less, since the spectra there are then a guess
# A cube is in doubt once it is sure to lose this share of the detail that fusion adds. Cubic resampling
# loses about twice as much. A loss under the second share of a sound fusion's error, 0.4 dB, never counts.
MUCH_LOSS, LEAST_LOSS = 0.3, 0.1
NOISE_ALLOWANCE = 2.0  # times the HSI's estimated noise, which a cube need not give back
WELL_SUPPORTED, POORLY_SUPPORTED = 0.7, 0.3  # shares of a band's detail that the MSI predicts
GAP_STEPS, GAP_NM = 3, 100.0  # bands this many usual steps or nanometres apart have a gap between them
STEADYING_BANDS = 5  # a running median, so that single bands do not break up the ranges

Grade = Literal["good", "fair", "poor"]
Versus = Literal["better", "hardly better", "no better", "worse"]
Span = tuple[float, float]


@dataclass(frozen=True)
class Verdict:
    """docs/report.md describes each field."""

    rsnr_low: float
    rsnr_high: float
    gain_over_resampling: float
    grade: Grade
    range_unit: Literal["nm", "band"]
    well_supported: list[Span]
    poorly_supported: list[Span]
    rsnr_low_without_junk: float
    rsnr_high_without_junk: float
    versus_resampling: Versus
    loss_to_default: float
    days_apart: int | None
    far_apart: bool


@dataclass(frozen=True)
class Budget:
    """Mean squares over a cube's pixels and judged bands, in one unit."""

    signal: float
    resampling: float  # cubic resampling's error
    guided: float  # a sound fusion's error, where the MSI guides it
    unguided: float  # and where it does not
    departure: float  # of this cube from a sound one
    certain: float  # the part of that which is error for sure. The rest might be truth that we lack

    @property
    def sound(self) -> float:
        return self.guided + self.unguided

    @property
    def expected(self) -> float:
        return self.sound + self.departure

    @property
    def most(self) -> float:
        sound = self.guided * _factor(FUSION_ABOVE) + self.unguided * _factor(RESAMPLING_ABOVE)
        return min(sound, self.resampling * _factor(RESAMPLING_ABOVE)) + self.departure

    @property
    def least(self) -> float:
        sound = self.guided / _factor(FUSION_BELOW) + self.unguided / _factor(RESAMPLING_BELOW)
        return max(sound, self.certain)

    def rsnr(self, error: float) -> float:
        return _decibels(self.signal, error)


def weigh(evidence: Evidence, weights: Array, most_gain: float = np.inf, misfit: float = 0.0) -> Budget:
    """`weights` are those of the evidence's fitted causes, and `most_gain` is in dB over resampling.

    `misfit` is what the cube fails to give back of the HSI, beyond the noise.
    """
    count = max(evidence.pixels, 1)
    unguided, resampling = evidence.unguided / count, evidence.resampling / count
    guided = np.r_[weights, 1] @ evidence.causes / count
    sound = np.clip(guided + unguided, resampling / _factor(most_gain), resampling)

    # Too much or too little of the detail that the MSI shows is error. The truth itself would depart in
    # other ways, by as much as a sound fusion errs.
    departure = evidence.departure / count
    along = evidence.along_added**2 / max(evidence.added, TINY) / count
    certain = along + max(np.sqrt(max(departure - along, 0)) - np.sqrt(sound), 0) ** 2
    return Budget(
        signal=evidence.signal / count,
        resampling=resampling,
        guided=sound - unguided,
        unguided=unguided,
        departure=max(departure, misfit),
        certain=max(certain, misfit),
    )


def judge(
    scene: Scene, evidence: Evidence, notices: Sequence[Notice], validated_gain: float | None = None
) -> Verdict:
    """The verdict on a cube, from its tiles' evidence. It also warns of what is doubtful.

    `notices` is the run's growing list of warnings. `validated_gain` is the gain one scale down, in dB.
    """
    _check_disagreement(scene, evidence.disagreement)
    most_gain = _most_gain(scene, validated_gain)
    weights, misfit = np.array([*WEIGHTS.values()]), _hsi_misfit(scene, evidence)
    # A cube that follows the MSI is not meant to give back all of the HSI, but nothing vouches for it there.
    misfit, unvouched = (0.0, misfit) if scene.calibration.follows_msi else (misfit, 0.0)
    budget = weigh(evidence, weights, most_gain, misfit)
    # One scale down there are fewer pixels to learn from, so a small gain there leaves the high end alone.
    at_best = weigh(evidence, weights, np.inf, misfit) if most_gain else budget
    count = max(evidence.pixels, 1)
    loss = _decibels(budget.sound + evidence.departure / count, budget.sound)
    added = evidence.added / count or budget.resampling  # which is about as much
    if budget.certain > max(MUCH_LOSS * added, LEAST_LOSS * budget.sound):
        warn(
            "poor-fit",
            f"The cube departs from what {scene.pair.names} show, by "
            f"{np.sqrt(budget.departure / max(budget.signal, TINY)):.1%} of the signal. Do not trust it.",
        )

    gain = min(_sound_gain(scene, evidence), most_gain) - _decibels(budget.expected, budget.sound)
    displaced = scene.expectation.mean(scene.expectation.displaced) / scene.calibration.subspace.peak**2
    most = budget.most * _factor(ONE_BAND_ABOVE / int(scene.expectation.judged.sum()))
    most += unvouched + displaced * _factor(RESAMPLING_ABOVE)
    low, high = _with_junk(scene, budget.signal, most, at_best.least)
    unit, well, poorly = _support(scene)
    return Verdict(
        rsnr_low=round(low, 2),
        rsnr_high=round(high, 2),
        gain_over_resampling=round(gain, 2),
        grade=_grade(gain, doubted=any(notice.code in DOUBTS for notice in notices)),
        range_unit=unit,
        well_supported=well,
        poorly_supported=poorly,
        rsnr_low_without_junk=round(budget.rsnr(most), 2),
        rsnr_high_without_junk=round(budget.rsnr(at_best.least), 2),
        versus_resampling=_versus(gain),
        loss_to_default=round(loss, 2),
        days_apart=days_apart(scene.pair),
        far_apart=long_gap(scene.pair) is not None,
    )


def _check_disagreement(scene: Scene, disagreement: float) -> None:
    pair, follows_msi = scene.pair, scene.calibration.follows_msi
    outcome = (
        "follows the MSI there" if follows_msi else "has the HSI's spectra there, and little added detail"
    )
    finding = (
        f"{pair.names} disagree over {disagreement:.0%} of the area (cloud, shadow or change)."
        f"{date_gap(pair)} The result {outcome}. The quality map shows where."
    )
    if disagreement > (MUCH_DISAGREEMENT_FOLLOWING_MSI if follows_msi else MUCH_DISAGREEMENT):
        warn("disagreement", finding)
    elif disagreement > SOME_DISAGREEMENT:
        warn("local-disagreement", finding)


def _most_gain(scene: Scene, validated_gain: float | None) -> float:
    """dB over resampling that may be claimed. Warns if it is none."""
    expected, pair = scene.expectation, scene.pair
    predictable = np.quantile(expected.predictable[expected.judged], BEST_BANDS_QUANTILE)
    if predictable < LITTLE_DETAIL:
        finding = (
            f"{pair.msi.name}: predicts only {predictable:.0%} of the HSI's detail even in its best bands"
        )
    elif validated_gain is not None and validated_gain < LEAST_VALIDATED_GAIN:
        finding = f"{pair.names}: one scale down, fusion gains {validated_gain:+.1f} dB on cubic resampling"
    else:
        return np.inf if validated_gain is None else validated_gain
    warn("no-gain", f"{finding}, so the result is no better than resampling.{date_gap(pair)}")
    return 0.0


def _sound_gain(scene: Scene, evidence: Evidence) -> float:
    """dB over resampling, as a mean over the judged bands, so that no bright band rules it."""
    expected, (_, _, mismatch, kept_noise) = scene.expectation, evidence.causes
    guided_error = max(evidence.resampling - evidence.unguided, TINY)
    if not kept_noise:  # the evidence knows whether the cube was denoised
        expected = replace(expected, kept_noise=0.0)
    gains = band_gains(expected, evidence.unguided / max(evidence.resampling, TINY), mismatch / guided_error)
    return float(np.mean(10 * np.log10(gains)))


def _hsi_misfit(scene: Scene, evidence: Evidence) -> float:
    """Blurring only lowers an error, so the cube errs by at least this."""
    expected, sums = scene.expectation, evidence.hsi
    beyond_noise = sums.error / np.maximum(sums.count, 1) - NOISE_ALLOWANCE * expected.noise
    return expected.mean(beyond_noise) / scene.calibration.subspace.peak**2


def _with_junk(scene: Scene, signal: float, most: float, least: float) -> tuple[float, float]:
    """The RSNR's range over all bands, from the judged bands' signal and their most and least error.

    A rough band errs by its noise at the MSI's scale. At worst, all of a junk band is error, and at best it
    misses its own noise or a usual band's signal.
    """
    expected = scene.expectation
    judged = int(expected.judged.sum())
    junk = np.zeros_like(expected.judged)
    junk[scene.calibration.subspace.junk] = True
    junk &= ~expected.judged
    rough = ~(expected.judged | junk)

    def total(per_band: Array, bands: Array) -> float:
        return float(per_band[bands].sum() / (judged * scene.calibration.subspace.peak**2))

    missed_junk = min(total(expected.noise, junk), signal * junk.sum() / judged)
    signal += total(expected.signal, rough)
    most += most * rough.sum() / judged + total(expected.rough, rough) * _factor(FUSION_ABOVE)
    least += (total(expected.noise, rough) + missed_junk) / _factor(FUSION_BELOW)
    # The truth may be clean in the junk bands, or as rough as they are.
    held = total(expected.signal, junk)
    most += held + total(expected.noise, junk)
    low = min(_decibels(signal + more, most + more) for more in (0, total(expected.rough, junk)))
    return low, _decibels(signal + held, least)


def _grade(gain: float, *, doubted: bool) -> Grade:
    """Whether the cube is worth using in place of the resampled HSI."""
    if doubted or gain < POOR_GAIN:
        return "poor"
    return "good" if gain >= GOOD_GAIN else "fair"


def _versus(gain: float) -> Versus:
    if abs(gain) >= POOR_GAIN:
        return "better" if gain > 0 else "worse"
    return "hardly better" if gain >= LEAST_VALIDATED_GAIN else "no better"


def _support(scene: Scene) -> tuple[Literal["nm", "band"], list[Span], list[Span]]:
    """The unit of the spans, and those where the MSI predicts the HSI's detail well and poorly."""
    expected, wavelengths = scene.expectation, [band.wavelength for band in scene.pair.hsi.bands]
    places = np.array(wavelengths if all(wavelengths) else np.add(scene.live, 1), float)
    order = np.argsort(places, kind="stable")
    judged, places = expected.judged[order], places[order]
    support = expected.predictable[order]
    support[judged] = ndimage.median_filter(support[judged], STEADYING_BANDS, mode="nearest")
    steps = np.diff(places)
    widest_step = min(GAP_STEPS * np.median(steps), GAP_NM) if all(wavelengths) and len(steps) else 1
    return (
        "nm" if all(wavelengths) else "band",
        _spans(places, judged & (support >= WELL_SUPPORTED), widest_step),
        _spans(places, ~judged | (support < POORLY_SUPPORTED), widest_step),
    )


def _spans(places: Array, chosen: Array, widest_step: float) -> list[Span]:
    """The first and last of the rising `places` in each run of chosen ones. A wider step ends a run."""
    index = np.flatnonzero(chosen)
    ends = np.flatnonzero((np.diff(index) > 1) | (np.diff(places[index]) > widest_step))
    return [(float(run[0]), float(run[-1])) for run in np.split(places[index], ends + 1) if len(run)]


def _factor(decibels: float) -> float:
    return float(10 ** (decibels / 10))


def _decibels(numerator: float, denominator: float) -> float:
    return float(10 * np.log10(max(numerator, TINY) / max(denominator, TINY)))
