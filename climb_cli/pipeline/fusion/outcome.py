"""All that is known of a finished fusion."""

from dataclasses import dataclass

from climb_cli.metrics.reference import Scores
from climb_cli.pipeline.fusion.parameters import Choice
from climb_cli.pipeline.fusion.tiles import Totals
from climb_cli.pipeline.fusion.validation import Validation
from climb_cli.pipeline.scoring.trust import Trust


@dataclass(frozen=True)
class Fusion:
    choice: Choice
    totals: Totals
    trust: Trust
    scores: Scores | None = None
    validation: Validation | None = None
