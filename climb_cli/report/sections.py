"""The parts that the JSON reports share."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from climb_cli.engine.lmn.objective import Penalties
from climb_cli.errors import DOUBTS, Notice
from climb_cli.metrics.reference import UNITS, Scores
from climb_cli.pipeline.scene.calibration import Scene
from climb_cli.pipeline.scoring.trust import Trust
from climb_cli.raster.bands import Band
from climb_cli.raster.writer import RasterOutput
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
    }


def bands_section(bands: Sequence[Band]) -> Report:
    return {key: [getattr(band, key) for band in bands] for key in ("name", "wavelength", "good")}


def scores_section(scores: Scores) -> Report:
    return {**asdict(scores), "units": dict(UNITS)}


def penalties_section(penalties: Penalties) -> Report:
    keys = ("lambda", "lambda_spectral", "eta", "tv_power", "tv_epsilon")
    return dict(zip(keys, asdict(penalties).values(), strict=True))


def estimated_section(scene: Scene) -> Report:
    pair, radiometry = scene.pair, scene.sensing.radiometry
    axes = {"rows": pair.rows, "columns": pair.columns}
    response = np.zeros((len(pair.msi.bands), len(scene.bands)))
    response[:, scene.live] = radiometry.response
    return {
        "ratio": {name: axis.ratio for name, axis in axes.items()},
        "blur": {
            name: {"fwhm": a.blur.fwhm, "shape": a.blur.shape, "given": a.given is not None}
            for name, a in axes.items()
        },
        "shift": {name: axis.blur.shift for name, axis in axes.items()},
        "hsi_resampled": pair.resampled,
        "response": {
            "given_by": pair.response_origin,
            "msi_bands": [band.name for band in pair.msi.bands],
            "gain": radiometry.gain.tolist(),
            "offset": radiometry.offset.tolist(),
            "unexplained": radiometry.unexplained.tolist(),
            "matrix": response.round(6).tolist(),
        },
        "noise": noise_section(scene),
        "shared_detail": scene.sensing.shared_detail,
    }


def noise_section(scene: Scene) -> Report:
    subspace = scene.sensing.subspace
    msi_power = np.mean(
        [
            np.square(seen.fine[:, seen.fine_used], dtype=float).mean()
            for seen in scene.sample
            if seen.fine_used.any()
        ]
    )
    levels = {
        "hsi": (subspace.noise, subspace.spectrum.mean()),
        "msi": (float(np.median(scene.sensing.msi_noise)), msi_power),
    }
    return {
        name: {
            "sigma": float(noise**0.5 * subspace.scale),
            "snr": float(10 * np.log10(max(power, 1e-30) / noise)),
        }
        for name, (noise, power) in levels.items()
    }


def trust_sections(scene: Scene, trust: Trust) -> Report:
    def in_all_bands(values: Sequence[float | None]) -> list[float | None]:
        by_band = dict(zip(scene.live, values, strict=True))
        return [by_band.get(index) for index in range(len(scene.bands))]

    hsi, msi = asdict(trust.agreement.hsi.scores()), asdict(trust.agreement.msi.scores())
    hsi["per_band"] = {key: in_all_bands(values) for key, values in hsi["per_band"].items()}
    return {
        "sources": [asdict(source) for source in scene.pair.sources],
        "estimated": {**estimated_section(scene), "drift": trust.agreement.rms_drift},
        "consistency": {"hsi": hsi, "msi": msi, "disagreement": trust.agreement.disagreement},
        "predictable_detail": {
            "overall": trust.predictable,
            "per_band": in_all_bands(trust.predictable_per_band),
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
