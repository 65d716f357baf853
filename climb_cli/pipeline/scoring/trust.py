"""How far a result can be believed, judged without a reference."""

from dataclasses import dataclass

from climb_cli.engine.sharpening.uncertainty import predictable_detail
from climb_cli.pipeline.scene.checks import check_result
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scoring.agreement import AgreementSums


@dataclass(frozen=True)
class Trust:
    """The figures that need no reference."""

    agreement: AgreementSums
    predictable: float
    predictable_per_band: list[float]  # for the live bands


def assess(scene: Scene, agreement: AgreementSums) -> Trust:
    """Also warns of what is doubtful."""
    per_band, overall = predictable_detail(scene.sensing.subspace, scene.sharpening)
    check_result(scene, agreement.disagreement, overall)
    return Trust(agreement, overall, per_band.tolist())
