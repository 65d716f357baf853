"""`climb degrade`: a pair from a reference cube."""

from dataclasses import asdict
from pathlib import Path

from climb_cli.pipeline.options import (
    PathLike,
    Progress,
    Reading,
    Storage,
    Wald,
)
from climb_cli.pipeline.simulation.degrade import degrade_file
from climb_cli.report.documents import inputs_section
from climb_cli.report.sections import Report, envelope, raster_section
from climb_cli.runs.task import task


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
