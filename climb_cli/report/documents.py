"""Each command's JSON report, and the sections that they share."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from climb_cli.engine.lmn.objective import Penalties
from climb_cli.engine.tensor import TINY, Array
from climb_cli.errors import DOUBTS, Notice
from climb_cli.metrics.reference import UNITS, Scores
from climb_cli.pipeline.fusion.destinations import Destinations
from climb_cli.pipeline.fusion.in_memory import Fusion
from climb_cli.pipeline.inputs.opening import as_list
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import AreaLike, Inputs, Reading, Settings, checked_box
from climb_cli.pipeline.prepare.scene import Scene, tile_side
from climb_cli.pipeline.scoring.evidence import Evidence
from climb_cli.pipeline.scoring.file_evaluation import Evaluation
from climb_cli.pipeline.scoring.verdict import Verdict
from climb_cli.pipeline.workers import core_count
from climb_cli.raster.bands import Band
from climb_cli.raster.staging import free_space
from climb_cli.raster.writer import RasterOutput
from climb_cli.report.placement import placement_section
from climb_cli.version import __version__

SCHEMA_VERSION = 1

Report = dict[str, Any]


def envelope(command: str, body: Report, notices: Sequence[Notice]) -> Report:
    warnings = [{**asdict(notice), "doubt": notice.code in DOUBTS} for notice in notices]
    return {
        "schema_version": SCHEMA_VERSION,
        "climb_version": __version__,
        "command": command,
        **body,
        "warnings": warnings,
    }


def to_json(report: Report) -> str:
    """Strict JSON in ASCII, with each list of plain values on one line."""
    return _indented(report, "\n") + "\n"


def raster_section(output: RasterOutput) -> Report:
    grid, nodata = output.grid, output.encoding.nodata
    return {
        "path": str(output.path),
        "driver": output.driver,
        "dtype": output.encoding.dtype,
        "nodata": nodata if np.isfinite(nodata) else str(nodata),
        "rows": grid.height,
        "columns": grid.width,
        "bands": len(output.bands),
        "crs": grid.crs_name,
        "transform": None if grid.transform is None else list(grid.transform[:6]),
        "bytes": output.size,
        "gain": output.encoding.gain,
    }


def bands_section(bands: Sequence[Band]) -> Report:
    return {key: [getattr(band, key) for band in bands] for key in ("name", "wavelength", "good")}


def scores_section(scores: Scores) -> Report:
    return {**asdict(scores), "units": dict(UNITS)}


def penalties_section(penalties: Penalties) -> Report:
    keys = ("lambda", "lambda_spectral", "eta", "tv_power", "tv_epsilon")
    return dict(zip(keys, asdict(penalties).values(), strict=True))


def verdict_section(verdict: Verdict) -> Report:
    spans = {
        key: [list(span) for span in getattr(verdict, key)] for key in ("well_supported", "poorly_supported")
    }
    return asdict(verdict) | spans


def estimated_section(scene: Scene) -> Report:
    pair, radiometry = scene.pair, scene.calibration.radiometry
    axes = {"rows": pair.rows, "columns": pair.columns}
    srf = np.zeros((len(pair.msi.bands), len(scene.bands)))
    srf[:, scene.live] = radiometry.srf
    return {
        "ratio": {name: axis.ratio for name, axis in axes.items()},
        "blur": {
            name: {"fwhm": a.psf.fwhm, "shape": a.psf.shape, "given": a.given is not None}
            for name, a in axes.items()
        },
        "shift": {name: axis.psf.shift for name, axis in axes.items()},
        "hsi_resampled": pair.resampled,
        "response": {
            "given_by": pair.srf_origin,
            "msi_bands": [band.name for band in pair.msi.bands],
            "gain": radiometry.gain.tolist(),
            "offset": radiometry.offset.tolist(),
            "unexplained": radiometry.unexplained.tolist(),
            "matrix": srf.round(6).tolist(),
        },
        "noise": noise_section(scene),
        "shared_detail": float(np.median(scene.calibration.shared_detail)),
        "match_significance": scene.significance,
        "drift": scene.field_size.rms,
        "displacement": {"rms": scene.field_size.rms, "largest": scene.field_size.largest},
        "corrections": [asdict(correction) for correction in scene.corrections],
        "junk_bands": [scene.live[band] + 1 for band in scene.calibration.subspace.junk],
        "unjudged_bands": [scene.live[band] + 1 for band in np.flatnonzero(~scene.expectation.judged)],
        "placement": placement_section(scene.pair),
    }


def noise_section(scene: Scene) -> Report:
    """In the HSI's units, for the median band."""
    subspace, radiometry = scene.calibration.subspace, scene.calibration.radiometry
    hsi_sigmas = subspace.noise**0.5 * subspace.units
    hsi_power = subspace.spectra.astype(float) ** 2 @ subspace.eigenvalues[: subspace.components]
    to_hsi_units = radiometry.units / radiometry.gain
    shown = np.hstack(
        [observed.fine[:, observed.patch.valid_under(observed.agreeing)] for observed in scene.sample]
    )
    msi_power = np.square(shown, dtype=float).mean(1) * to_hsi_units**2

    def level(sigmas: Array, power: Array) -> Report:
        sigma = float(np.median(sigmas))
        return {"sigma": sigma, "snr": float(10 * np.log10(max(power.mean() / sigma**2, TINY)))}

    return {
        "hsi": {**level(hsi_sigmas, hsi_power), "per_band": _in_all_bands(scene, hsi_sigmas.tolist())},
        "msi": level(np.sqrt(scene.calibration.msi_noise) * to_hsi_units, msi_power),
    }


def _in_all_bands(scene: Scene, values: Sequence[float | None]) -> list[float | None]:
    """From the live bands to the output's."""
    by_band = dict(zip(scene.live, values, strict=True))
    return [by_band.get(index) for index in range(len(scene.bands))]


def trust_sections(scene: Scene, evidence: Evidence) -> Report:
    expected = scene.expectation
    hsi, msi = asdict(evidence.hsi.scores()), asdict(evidence.msi.scores())
    hsi["per_band"] = {key: _in_all_bands(scene, values) for key, values in hsi["per_band"].items()}
    return {
        "sources": [asdict(source) for source in scene.pair.sources],
        "estimated": estimated_section(scene),
        "consistency": {"hsi": hsi, "msi": msi, "disagreement": evidence.disagreement},
        "predictable_detail": {
            "overall": 1 - expected.mean(expected.missed) / expected.mean(expected.detail),
            "per_band": _in_all_bands(scene, expected.predictable.tolist()),
        },
    }


def _indented(value: Any, margin: str) -> str:
    inner = margin + "  "
    if isinstance(value, dict) and value:
        return (
            "{"
            + ",".join(f"{inner}{json.dumps(str(k))}: {_indented(v, inner)}" for k, v in value.items())
            + margin
            + "}"
        )
    if isinstance(value, list | tuple):
        if any(isinstance(item, dict | list) for item in value):
            return "[" + ",".join(inner + _indented(item, inner) for item in value) + margin + "]"
        return "[" + ", ".join(_indented(item, inner) for item in value) + "]"
    return "null" if isinstance(value, float) and not np.isfinite(value) else json.dumps(value)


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
        "verdict": verdict_section(fusion.verdict),
        "model": {
            "recipe": settings.recipe,
            "method": settings.method,
            "seed": settings.seed,
            "ranks": dict(zip("RLMN", [len(totals.ranks), *largest], strict=True)),
            "term_ranks": totals.ranks,
            "components": scene.calibration.subspace.components,
            **penalties_section(parameters.penalties),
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
        "bands": bands_section(scene.bands),
        **trust_sections(scene, totals.whole_evidence),
        "validation": validation,
        "scores": fusion.scores and scores_section(fusion.scores),
    }


def plan_body(pair: Pair, destinations: Destinations, settings: Settings) -> Report:
    cube, side = destinations.cube, destinations.tile_side
    rows, columns = (-(-size // side) for size in cube.grid.window.shape)
    return {
        "dry_run": True,
        "output": raster_section(cube),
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
    body = scores_section(evaluation.scores) if evaluation.scores else {}
    body["bands"] = bands_section(evaluation.bands)
    if evaluation.scene and evaluation.verdict and (inputs := evaluation.against_inputs):
        body["verdict"] = verdict_section(evaluation.verdict)
        body |= trust_sections(evaluation.scene, inputs.evidence)
        body["no_reference"] = inputs.no_reference and asdict(inputs.no_reference)
    return body
