"""The HTML page, whose code is loaded only when it is asked for."""

from pathlib import Path

from climb_cli.engine.lmn.model import MaterialSums
from climb_cli.pipeline.options import (
    Progress,
)
from climb_cli.pipeline.scoring.preview import Preview
from climb_cli.report.sections import Report


def draw_page(
    path: Path,
    cube: str,
    report: Report,
    preview: Preview,
    materials: MaterialSums | None,
    progress: Progress,
) -> None:
    progress("Drawing the page", None)
    from climb_cli.report.page import write_page  # Matplotlib takes most of a second to load

    write_page(path, cube, report, preview, materials)
