"""`climb estimate-ranks`: what a fusion would choose, and why."""

from climb_cli.pipeline.fusion.parameters import advise
from climb_cli.pipeline.inputs.framing import open_pair
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.options import (
    Inputs,
    Progress,
    Settings,
)
from climb_cli.report.documents import inputs_section
from climb_cli.report.ranks import ranks_body
from climb_cli.report.sections import Report, envelope
from climb_cli.runs.task import task


def estimate_ranks(inputs: Inputs, settings: Settings, progress: Progress) -> Report:
    with task() as (stack, notices):
        pair, _ = open_pair(stack.enter_context(Opener()), inputs)
        body = ranks_body(advise(pair, settings, progress), settings)
    return envelope("estimate-ranks", {"inputs": inputs_section(inputs), **body}, notices)
