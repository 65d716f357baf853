"""Tasks on files. Each returns the report that its command prints with --json."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from climb_cli.engine.lmn.abundance import MaterialSums
from climb_cli.errors import ClimbError, Notice, collect_notices, warn
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.options import (
    Inputs,
    Outputs,
    PathLike,
    Progress,
    Reading,
    Settings,
    Storage,
    Wald,
    no_progress,
)
from climb_cli.pipeline.runs.degrade import degrade_file
from climb_cli.pipeline.runs.estimate_ranks import advise
from climb_cli.pipeline.runs.evaluate import EvaluateRun
from climb_cli.pipeline.runs.fuse import FuseRun
from climb_cli.pipeline.scoring.preview import Preview
from climb_cli.pipeline.workers import one_blas_thread
from climb_cli.raster.staging import Staging
from climb_cli.report.documents import evaluation_body, fusion_body, inputs_section, plan_body
from climb_cli.report.material_csv import write_spectra
from climb_cli.report.ranks import ranks_body
from climb_cli.report.sections import Report, envelope, raster_section, to_json


@contextmanager
def task() -> Iterator[tuple[ExitStack, list[Notice]]]:
    with collect_notices() as notices, one_blas_thread(), ExitStack() as stack:
        yield stack, notices


def fuse_files(
    inputs: Inputs,
    outputs: Outputs | None = None,
    settings: Settings | None = None,
    *,
    progress: Progress = no_progress,
) -> Report:
    """Do what `climb fuse` does, and return its report.

    `progress` is called with the name of a stage and the share of it that is done, or None.
    """
    outputs, settings, started = outputs or Outputs(), settings or Settings(), time.perf_counter()
    with task() as (stack, notices):
        run = FuseRun(inputs, outputs, settings, stack)
        fusion, files, staging = run.run(progress), run.destinations, run.staging
        body = {
            "inputs": {**inputs_section(inputs), "reference": outputs.reference and str(outputs.reference)},
            "output": raster_section(files.cube),
            "files": [str(path) for path in staging.destinations],
            **fusion_body(fusion, settings),
            "seconds": round(time.perf_counter() - started, 3),
        }
        report = envelope("fuse", body, notices)
        staging.stage(files.report).write_text(to_json(report), encoding="ascii")
        if files.spectra and fusion.totals.materials:
            write_spectra(staging.stage(files.spectra), fusion.scene.bands, fusion.totals.materials)
        if files.html and fusion.preview:
            page = staging.stage(files.html)
            _draw_page(page, files.cube.path, report, fusion.preview, fusion.totals.materials, progress)
    return report


def plan_fusion(inputs: Inputs, outputs: Outputs, settings: Settings) -> Report:
    """What `fuse_files` would write. An existing output or a full disk is a warning here."""
    with task() as (stack, notices):
        run = FuseRun(inputs, replace(outputs, overwrite=True), settings, stack)
        for path in run.staging.destinations:
            if path.exists() and not outputs.overwrite:
                warn("exists", f"{path}: already exists. The real run needs --overwrite, or another name.")
        try:
            run.destinations.require_space()
        except ClimbError as error:
            warn("disk", str(error))
        body = {"inputs": inputs_section(inputs), **plan_body(run.pair, run.destinations, settings)}
        return envelope("fuse", body, notices)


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
            _draw_page(staging.stage(html), fused, report, evaluation.preview, None, progress)
    return report


def degrade_files(
    reference: PathLike,
    targets: tuple[Path, Path],
    operators: Path | None,
    wald: Wald,
    reading: Reading,
    storage: Storage,
    progress: Progress,
) -> Report:
    with task() as (_, notices):
        made = degrade_file(reference, targets, operators, wald, reading, storage, progress)
    images = {
        name: {**raster_section(one.output), "noise": one.noise}
        for name, one in zip(("hsi", "msi"), made, strict=True)
    }
    inputs = {"reference": str(reference), **inputs_section(reading)}
    return envelope(
        "degrade",
        {"inputs": inputs, **asdict(wald), **images, "operators": operators and str(operators)},
        notices,
    )


def estimate_ranks(inputs: Inputs, settings: Settings, progress: Progress) -> Report:
    with task() as (stack, notices):
        pair, _ = stack.enter_context(Opener()).pair(inputs)
        body = ranks_body(advise(pair, settings, progress), settings)
    return envelope("estimate-ranks", {"inputs": inputs_section(inputs), **body}, notices)


def _draw_page(
    path: Path,
    cube: Path,
    report: Report,
    preview: Preview,
    materials: MaterialSums | None,
    progress: Progress,
) -> None:
    progress("Drawing the page", None)
    from climb_cli.report.page import write_page  # Matplotlib takes most of a second to load

    write_page(path, str(cube), report, preview, materials)
