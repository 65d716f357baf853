"""The run of `climb unmix`, from its inputs' paths to a folder of materials and its report."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from climb_cli.errors import ClimbError, Notice
from climb_cli.pipeline.fusion.destinations import open_layers
from climb_cli.pipeline.fusion.in_memory import Fusion
from climb_cli.pipeline.fusion.unmixing import Unmixing, refuse_msi_options
from climb_cli.pipeline.inputs.area import read_area
from climb_cli.pipeline.inputs.framing import open_pair
from climb_cli.pipeline.inputs.opening import Opener, chosen_bands, fill_rules
from climb_cli.pipeline.inputs.pair import Pair, window_of
from climb_cli.pipeline.inputs.sorting import NoFinerImage
from climb_cli.pipeline.materials.maps import SPECTRA_FILE, Cover, LayerSink, material_rasters
from climb_cli.pipeline.materials.single_raster import SingleRaster
from climb_cli.pipeline.options import (
    Inputs,
    PathLike,
    Progress,
    Settings,
    check_resolution,
    no_progress,
)
from climb_cli.pipeline.scoring.preview import OVERVIEW_SIDE, Layers, View
from climb_cli.pipeline.scoring.verdict import judge
from climb_cli.pipeline.workers import connect
from climb_cli.raster.grid import Window
from climb_cli.raster.source import subset
from climb_cli.raster.staging import Staging
from climb_cli.report.documents import (
    Report,
    bands_section,
    envelope,
    fusion_body,
    inputs_section,
    raster_section,
    to_json,
)
from climb_cli.report.materials import materials_section, write_spectra
from climb_cli.runs.files import open_library, outputs_section, task

REPORT_FILE = "report.json"


def unmix_files(
    inputs: Inputs,
    folder: PathLike = "materials",
    settings: Settings | None = None,
    *,
    resolution: float | None = None,
    html: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> Report:
    """Do what `climb unmix` does, and return its report. `progress` is as for `fuse_files`."""
    settings, folder, started = settings or Settings(), Path(folder), time.perf_counter()
    check_resolution(resolution)
    with task() as (stack, notices):
        opener = stack.enter_context(Opener())
        library = open_library(opener, settings)
        ground = _open_ground(opener, inputs, resolution, settings)

        # Claim the outputs, and fail now if anything else would fail later.
        staging = stack.enter_context(Staging(opener.files, overwrite))
        for raster in material_rasters(folder, ground.output.grid, None).values():
            raster.claim(staging, new_folder=True)
        staging.claim(folder / SPECTRA_FILE, folder / REPORT_FILE, new_folder=True)
        if html:
            staging.claim(Path(html), new_folder=Path(html).parent == folder)
        if settings.scheduler:
            with connect(settings.scheduler):
                pass

        unmixing = Unmixing(ground, library, settings, progress)
        output, materials, side = unmixing.output, unmixing.materials, unmixing.tile_side
        rasters = material_rasters(folder, output.grid, materials.names)
        staging.require_space({raster.path: raster.disk_needed(side) for raster in rasters.values()})
        overview = View(output.window, math.ceil(max(output.window.shape) / OVERVIEW_SIDE))
        with ExitStack() as open_files:
            sinks = [open_layers(rasters, output, staging, side, open_files)]
            body = unmixing_body(
                unmixing, [*sinks, overview.add] if html else sinks, settings, notices, progress
            )

        written = {
            "output": raster_section(rasters["abundance"]),
            "outputs": outputs_section(None, html, resolution),
            "files": list(map(str, staging.destinations)),
        }
        seconds = round(time.perf_counter() - started, 3)
        report = envelope(
            "unmix", {"inputs": inputs_section(inputs), **written, **body, "seconds": seconds}, notices
        )
        staging.stage(folder / REPORT_FILE).write_text(to_json(report), encoding="ascii")
        write_spectra(staging.stage(folder / SPECTRA_FILE), materials)
        if html:
            progress("Drawing the page", None)
            from climb_cli.report.page import write_materials_page  # Matplotlib takes long to load

            write_materials_page(staging.stage(Path(html)), report, overview.layers, materials)
    return report


def unmixing_body(
    unmixing: Unmixing,
    sinks: Sequence[LayerSink],
    settings: Settings,
    notices: Sequence[Notice],
    progress: Progress,
) -> Report:
    """Unmix the tiles into the sinks. The result holds the materials, and a pair's fusion too."""
    cover = Cover()

    def hand_on(window: Window, layers: Layers) -> None:
        cover.add(layers)
        for sink in sinks:
            sink(window, layers)

    totals = unmixing.run(hand_on, progress)
    if not cover.pixels:
        raise ClimbError("No pixel within --area or --bounds has data. Choose another area.")
    body = {
        "materials": materials_section(unmixing.materials, cover),
        "valid_pixels": cover.pixels,
        "bands": bands_section(unmixing.materials.bands),
    }
    if totals and (choice := unmixing.choice):
        body |= fusion_body(
            Fusion(choice, totals, judge(choice.scene, totals.whole_evidence, notices)), settings
        )
    return body


def _open_ground(
    opener: Opener, inputs: Inputs, resolution: float | None, settings: Settings
) -> Pair | SingleRaster:
    """The pair, or the HSI alone if it has no finer image."""
    try:
        return open_pair(opener, inputs, resolution)[0]
    except NoFinerImage:
        of_msi = {"--sensor": inputs.sensor, "--msi-bands": inputs.msi_bands, "--operators": inputs.operators}
    refuse_msi_options(str(inputs.hsi), settings, of_msi)
    file = opener.raster(inputs.hsi, fill_rules(inputs), inputs.wavelengths)
    source = opener.masked(
        subset(file, chosen_bands(inputs.hsi_bands, file)), inputs.mask, inputs.mask_classes
    )
    area = None if inputs.area is None else read_area(inputs.area)
    return SingleRaster.framed(source, window_of(inputs.bounds, source), area, resolution)
