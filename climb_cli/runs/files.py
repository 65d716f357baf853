"""Each command's whole run, from its inputs' paths to its finished files and its report."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from climb_cli.errors import ClimbError, Notice, collect_notices, warn
from climb_cli.pipeline.fusion.destinations import LARGE_BYTES, Destinations, warn_of_clipping
from climb_cli.pipeline.fusion.in_memory import Fusion, validate
from climb_cli.pipeline.fusion.parameters import Choice, advise, choose_recipe
from climb_cli.pipeline.fusion.tiles import Extras, Totals, default_recipe, fuse_scene
from climb_cli.pipeline.fusion.unmixing import fused_materials, term_count, with_materials
from climb_cli.pipeline.inputs.framing import open_pair
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.materials.learning import Materials, library_of
from climb_cli.pipeline.materials.library import Library
from climb_cli.pipeline.materials.maps import Cover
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
from climb_cli.pipeline.prepare.steps import calibrate
from climb_cli.pipeline.scoring.file_evaluation import EvaluateRun, open_reference, read_back
from climb_cli.pipeline.scoring.preview import Preview, start_preview
from climb_cli.pipeline.scoring.verdict import judge
from climb_cli.pipeline.simulation.degrade import degrade_file
from climb_cli.pipeline.workers import connect, one_blas_thread
from climb_cli.raster.staging import Staging, require_space
from climb_cli.report.documents import (
    Report,
    envelope,
    evaluation_body,
    fusion_body,
    inputs_section,
    plan_body,
    raster_section,
    to_json,
)
from climb_cli.report.materials import materials_section, write_spectra
from climb_cli.report.ranks import ranks_body
from climb_cli.scratch import clear_dead_runs


@contextmanager
def task() -> Iterator[tuple[ExitStack, list[Notice]]]:
    """A stack that closes at the run's end, and the warnings so far."""
    clear_dead_runs()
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
        # Open.
        opener = stack.enter_context(Opener())
        library = open_library(opener, settings)
        pair, hsi = open_pair(opener, inputs, outputs.resolution)
        reference = open_reference(opener, outputs.reference, inputs, pair, hsi)

        # Claim the outputs, and fail now if anything else would fail later.
        # The files take their names only when the stack closes without an error.
        staging = stack.enter_context(Staging(opener.files, outputs.overwrite))
        files = Destinations(pair, hsi, outputs, settings, staging)
        staging.require_space(files.disk_needed())
        files.announce()
        if settings.scheduler:
            with connect(settings.scheduler):
                pass

        # Calibrate, and choose the recipe.
        scene = calibrate(pair, settings, progress)
        files.settle(scene)
        choice = choose_recipe(scene, settings, progress)

        # Learn the materials. The page shows them too, but does not make them the model's terms.
        unmixes = bool(outputs.materials) or settings.endmembers is not None
        materials = fused_materials(choice, library, settings, progress) if unmixes or outputs.html else None

        # Fuse the tiles.
        preview, shown = start_preview(scene) if outputs.html else (None, None)
        extras = Extras(
            bool(outputs.save_model), quality=bool(outputs.quality_map or outputs.html), shown=shown
        )
        if materials:
            extras = (
                with_materials(extras, materials, settings)
                if unmixes
                else replace(extras, materials=materials.model)
            )
        totals, cover = _fuse_into(files, preview, choice, materials, extras, settings, progress)

        # Score.
        scores = None
        if reference or preview:
            cube = staging.staged(files.cube.path)
            scores = read_back(cube, files.cube, scene, reference, preview, settings, progress)
        validation = validate(scene, settings, progress) if outputs.validate else None
        verdict = judge(scene, totals.whole_evidence, notices, validation.gain if validation else None)

        # Report.
        body = {
            "inputs": {**inputs_section(inputs), "reference": outputs.reference and str(outputs.reference)},
            "output": raster_section(files.cube),
            "outputs": outputs_section(outputs.quality_map, outputs.html, outputs.resolution),
            "files": [str(path) for path in staging.destinations],
            **fusion_body(Fusion(choice, totals, verdict, scores, validation), settings),
            "materials": materials and materials_section(materials, cover),
            "seconds": round(time.perf_counter() - started, 3),
        }
        report = envelope("fuse", body, notices)
        staging.stage(files.report).write_text(to_json(report), encoding="ascii")
        if files.spectra and materials:
            write_spectra(staging.stage(files.spectra), materials)
        if files.html and preview:
            draw_page(staging.stage(files.html), str(files.cube.path), report, preview, materials, progress)
    return report


def plan_fusion(inputs: Inputs, outputs: Outputs, settings: Settings) -> Report:
    """What `fuse_files` would write. An existing output or a full disk is a warning here."""
    with task() as (stack, notices):
        opener = stack.enter_context(Opener())
        open_library(opener, settings)
        pair, hsi = open_pair(opener, inputs, outputs.resolution)
        open_reference(opener, outputs.reference, inputs, pair, hsi)
        staging = stack.enter_context(Staging(opener.files, overwrite=True))
        files = Destinations(pair, hsi, replace(outputs, overwrite=True), settings, staging)
        for path in staging.destinations:
            if path.exists() and not outputs.overwrite:
                warn("exists", f"{path}: already exists. The real run needs --overwrite, or another name.")
        try:
            require_space(files.disk_needed())
        except ClimbError as error:
            warn("disk", str(error))
        if files.cube.size >= LARGE_BYTES:
            files.announce()
        body = {"inputs": inputs_section(inputs), **plan_body(pair, files, settings)}
        return envelope("fuse", body, notices)


def outputs_section(quality_map: PathLike | None, html: PathLike | None, resolution: float | None) -> Report:
    """The options that the verdict might otherwise advise."""
    paths = {"quality_map": quality_map and str(quality_map), "html": html and str(html)}
    return {**paths, "resolution": resolution and float(resolution)}


def open_library(opener: Opener, settings: Settings) -> Library | None:
    """The library of --endmembers. Its files count as inputs, and so are never replaced."""
    library = library_of(settings)
    opener.files += library.files if library else []
    return library


def _fuse_into(
    files: Destinations,
    preview: Preview | None,
    choice: Choice,
    materials: Materials | None,
    extras: Extras,
    settings: Settings,
    progress: Progress,
) -> tuple[Totals, Cover]:
    cover = Cover()
    with ExitStack() as open_files:
        sinks = files.open(choice.scene, term_count(choice, extras), materials, open_files)
        sinks.append(lambda tile: cover.add(tile.layers))
        if preview is not None:
            sinks.append(lambda tile: preview.add(tile.window, tile.layers))
        totals = fuse_scene(
            choice.scene, choice.recipe, settings, files.cube.encoding, extras, sinks, progress
        )
        progress("Finishing the files", None)
    if totals.clipped:
        warn_of_clipping(files.cube)
    return totals, cover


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
        evaluation = run.run(settings, default_recipe, notices, progress, pictures=html is not None)
        inputs = {"fused": str(fused), "reference": reference and str(reference), **inputs_section(reading)}
        body = {"inputs": inputs, "outputs": {"html": html and str(html)}, **evaluation_body(evaluation)}
        report = envelope("evaluate", body, notices)
        if html and evaluation.preview:
            draw_page(staging.stage(html), str(fused), report, evaluation.preview, None, progress)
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
        pair, _ = open_pair(stack.enter_context(Opener()), inputs)
        body = advice_body(pair, settings, progress)
    return envelope("estimate-ranks", {"inputs": inputs_section(inputs), **body}, notices)


def advice_body(pair: Pair, settings: Settings, progress: Progress) -> Report:
    """What `fuse` would choose: the ranks of each recipe, and the number of materials."""
    advice = advise(pair, settings, progress)
    materials = fused_materials(advice.recipes["auto"].choice, library_of(settings), settings, progress)
    return {**ranks_body(advice, settings), "materials": materials_section(materials)}


def draw_page(
    path: Path,
    cube: str,
    report: Report,
    preview: Preview,
    materials: Materials | None,
    progress: Progress,
) -> None:
    progress("Drawing the page", None)
    from climb_cli.report.page import write_page  # Matplotlib takes most of a second to load

    write_page(path, cube, report, preview, materials)
