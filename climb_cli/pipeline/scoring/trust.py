"""How far a result can be believed, judged without a reference."""

from dataclasses import dataclass

import numpy as np

from climb_cli.errors import any_doubt
from climb_cli.pipeline.prepare.checks import check_result
from climb_cli.pipeline.prepare.scene import Scene
from climb_cli.pipeline.scoring.agreement import AgreementSums
from climb_cli.pipeline.scoring.verdict import Verdict, reach_verdict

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
