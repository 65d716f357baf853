"""`climb evaluate`: a fused file against a reference, its inputs, or both."""

from pathlib import Path

from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.options import (
    PathLike,
    Progress,
    Reading,
    Settings,
)
from climb_cli.pipeline.scoring.file_evaluation import EvaluateRun
from climb_cli.raster.staging import Staging
from climb_cli.report.documents import evaluation_body, inputs_section
from climb_cli.report.sections import Report, envelope
from climb_cli.runs.page import draw_page
from climb_cli.runs.task import task


def evaluate_files(
    fused: PathLike,
    reference: PathLike | None,
    reading: Reading,
    ratio: float | None,
    settings: Settings,
    html: Path | None,
    overwrite: bool,
    progress: Progress,
) -> Report:
    with task() as (stack, notices):
        opener = stack.enter_context(Opener())
        run = EvaluateRun(opener, fused, reference, reading, ratio)
        staging = stack.enter_context(Staging(opener.files, overwrite))
        if html:
            staging.claim(html)
        evaluation = run.run(settings, html is not None, progress)
        inputs = {"fused": str(fused), "reference": reference and str(reference), **inputs_section(reading)}
        report = envelope("evaluate", {"inputs": inputs, **evaluation_body(evaluation)}, notices)
        if html and evaluation.preview:
            draw_page(staging.stage(html), str(fused), report, evaluation.preview, None, progress)
    return report
