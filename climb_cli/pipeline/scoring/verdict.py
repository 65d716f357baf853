"""How good a result is likely to be, in the few figures that an analyst needs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from climb_cli.engine.tensor import Array
from climb_cli.errors import any_doubt
from climb_cli.pipeline.prepare.checks import check_result
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.scoring.evidence import AgreementSums

HALF_WIDTH = 2.95  # dB. About four true RSNRs in five lie this near the expected one: see docs/benchmarks.md
GOOD_RSNR, POOR_RSNR = 25.0, 17.0  # dB: errors of about 6 % and 14 % of the signal
GOOD_GAIN, POOR_GAIN = 3.0, 1.0  # dB over resampling
WELL_SUPPORTED, POORLY_SUPPORTED = 0.7, 0.3  # shares of a band's detail that the MSI predicts
STEADYING_BANDS = 5  # a running median, so that single bands do not break up the ranges

Grade = Literal["good", "fair", "poor"]
Span = tuple[float, float]


@dataclass(frozen=True)
class Verdict:
    rsnr_low: float  # dB, over all bands but the junk ones
    rsnr_high: float
    gain_over_resampling: float  # dB
    grade: Grade
    range_unit: Literal["nm", "band"]
    well_supported: list[Span]
    poorly_supported: list[Span]


def reach_verdict(scene: Scene, disagreement: float, in_doubt: bool) -> Verdict:
    """`disagreement` is the share of the area that the MSI could not guide."""
    expected = scene.expectation
    resampling = expected.mean(expected.resampling_error)
    error = (1 - disagreement) * expected.mean(expected.error) + disagreement * resampling
    rsnr = float(10 * np.log10(expected.mean(expected.signal) / error))
    gain = float(10 * np.log10(resampling / error))

    wavelengths = [band.wavelength for band in scene.pair.hsi.bands]
    places = np.array(wavelengths if all(wavelengths) else np.add(scene.live, 1), float)
    order = np.argsort(places, kind="stable")
    support = (expected.predictable * expected.judged)[order]
    support = ndimage.median_filter(support, STEADYING_BANDS, mode="nearest")
    return Verdict(
        rsnr_low=round(rsnr - HALF_WIDTH, 2),
        rsnr_high=round(rsnr + HALF_WIDTH, 2),
        gain_over_resampling=round(gain, 2),
        grade=_grade(rsnr, gain, in_doubt),
        range_unit="nm" if all(wavelengths) else "band",
        well_supported=_spans(places[order], support >= WELL_SUPPORTED),
        poorly_supported=_spans(places[order], support < POORLY_SUPPORTED),
    )


def _grade(rsnr: float, gain: float, in_doubt: bool) -> Grade:
    if in_doubt or rsnr < POOR_RSNR or gain < POOR_GAIN:
        return "poor"
    return "good" if rsnr >= GOOD_RSNR and gain >= GOOD_GAIN else "fair"


def _spans(places: Array, chosen: Array) -> list[Span]:
    """The first and last of the rising `places` in each run of chosen ones."""
    runs = ndimage.find_objects(ndimage.label(chosen)[0])
    return [(float(places[run][0]), float(places[run][-1])) for run in runs]


BEST_BANDS_QUANTILE = 0.9  # an MSI that sharpens a tenth of the bands is of use, as RGB is for the visible


@dataclass(frozen=True)
class Trust:
    """The figures that need no reference."""

    agreement: AgreementSums
    predictable: float
    predictable_per_band: list[float]  # for the live bands
    verdict: Verdict


def assess(scene: Scene, agreement: AgreementSums) -> Trust:
    """Also warns of what is doubtful."""
    expected = scene.expectation
    in_best_bands = float(np.quantile(expected.predictable[expected.judged], BEST_BANDS_QUANTILE))
    check_result(scene, agreement.disagreement, in_best_bands)
    overall = 1 - expected.mean(expected.missed) / expected.mean(expected.detail)
    verdict = reach_verdict(scene, agreement.disagreement, any_doubt())
    return Trust(agreement, overall, expected.predictable.tolist(), verdict)
