"""The body of each command's JSON report."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from climb_cli.pipeline.fusion.destinations import Destinations
from climb_cli.pipeline.fusion.outcome import Fusion
from climb_cli.pipeline.inputs.opening import as_list
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import AreaLike, Inputs, Reading, Settings, checked_box
from climb_cli.pipeline.prepare.scene import tile_side
from climb_cli.pipeline.scoring.file_evaluation import Evaluation
from climb_cli.pipeline.workers import core_count
from climb_cli.raster.staging import free_space
from climb_cli.report import sections
from climb_cli.report.sections import Report


def inputs_section(reading: Reading) -> Report:
    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    fields = {**vars(reading), "mask": as_list(reading.mask), "area": _area(reading.area)}
    if isinstance(reading, Inputs):
        fields = {"hsi": reading.hsi, "msi": None, **fields} | {"msi": as_list(reading.msi)}
    return {key: plain(value) for key, value in fields.items()}


def _area(area: AreaLike | None) -> Any:
    """Polygons that were given in memory may be of any size, so they are only named."""
    if area is None or isinstance(area, str | os.PathLike):
        return area
    return "GeoJSON" if isinstance(area, Mapping) or hasattr(area, "__geo_interface__") else checked_box(area)


def fusion_body(fusion: Fusion, settings: Settings) -> Report:
    scene, totals, parameters = fusion.choice.scene, fusion.totals, fusion.choice.recipe.parameters
    largest = [max(ranks) for ranks in zip(*totals.ranks, strict=True)]
    validation = fusion.validation and {
        "ratio": fusion.validation.ratio,
        "rows": fusion.validation.shape[0],
        "columns": fusion.validation.shape[1],
        "fused": asdict(fusion.validation.fused),
        "cubic": asdict(fusion.validation.cubic),
    }
    return {
        "verdict": sections.verdict_section(fusion.trust.verdict),
        "model": {
            "recipe": settings.recipe,
            "method": settings.method,
            "seed": settings.seed,
            "ranks": dict(zip("RLMN", [len(totals.ranks), *largest], strict=True)),
            "term_ranks": totals.ranks,
            "components": scene.calibration.subspace.components,
            **sections.penalties_section(parameters.penalties),
            "sweeps": len(totals.objective) - 1,
            "objective": totals.objective,
        },
        "tiles": {
            "side": tile_side(scene.window, settings.tile_size),
            "halo": scene.halo,
            "count": totals.tiles,
            "empty": totals.empty_tiles,
        },
        "valid_pixels": totals.pixels,
        "bands": sections.bands_section(scene.bands),
        **sections.trust_sections(scene, fusion.trust),
        "validation": validation,
        "scores": fusion.scores and sections.scores_section(fusion.scores),
    }


def plan_body(pair: Pair, destinations: Destinations, settings: Settings) -> Report:
    cube, side = destinations.cube, destinations.tile_side
    rows, columns = (-(-size // side) for size in cube.grid.window.shape)
    return {
        "dry_run": True,
        "output": sections.raster_section(cube),
        "ratio": {"rows": pair.rows.ratio, "columns": pair.columns.ratio},
        "tiles": {
            "side": destinations.fine_tile_side,
            "rows": rows,
            "columns": columns,
            "count": rows * columns,
        },
        "workers": settings.scheduler or settings.threads or core_count(),
        "disk": {"needed": sum(destinations.disk_needed().values()), "free": free_space(cube.path)},
    }


def evaluation_body(evaluation: Evaluation) -> Report:
    body = sections.scores_section(evaluation.scores) if evaluation.scores else {}
    body["bands"] = sections.bands_section(evaluation.bands)
    if evaluation.scene and evaluation.trust:
        body |= sections.trust_sections(evaluation.scene, evaluation.trust)
        body["no_reference"] = evaluation.no_reference and asdict(evaluation.no_reference)
    return body
