"""Tasks on arrays. Cubes are (rows, columns, bands), as in the paper; NaN or a mask marks missing data."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from climb_cli.api.files import task
from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.pipeline.fusion.in_memory import fuse_in_memory
from climb_cli.pipeline.fusion.model_file import Model
from climb_cli.pipeline.inputs.coarser_bands import with_finest_detail
from climb_cli.pipeline.inputs.known_operators import with_operators
from climb_cli.pipeline.inputs.pair import align
from climb_cli.pipeline.options import Settings, no_progress
from climb_cli.pipeline.runs.fuse import Fusion
from climb_cli.pipeline.scoring.evaluation import score_against_reference
from climb_cli.pipeline.scoring.trust import assess
from climb_cli.raster.source import InMemory
from climb_cli.report.documents import fusion_body
from climb_cli.report.sections import Report, envelope, scores_section


@dataclass(frozen=True)
class Fused:
    cube: Array  # (MSI rows, MSI columns, HSI bands), float32, NaN where there is no data
    model: Model
    report: Report


def fuse(
    hsi: ArrayLike,
    msi: ArrayLike,
    settings: Settings | None = None,
    *,
    p1: ArrayLike | None = None,
    p2: ArrayLike | None = None,
    pm: ArrayLike | None = None,
) -> Fused:
    """Fuse two (rows, columns, bands) cubes that cover the same area.

    Operators that are not given are estimated: `p1` is (HSI rows, MSI rows), `p2` (HSI columns, MSI columns)
    and `pm` (MSI bands, HSI bands).
    """
    settings = settings or Settings()
    operators = {key: np.asarray(m) for key, m in (("p1", p1), ("p2", p2), ("pm", pm)) if m is not None}
    with task() as (_, notices):
        pair = align(_source("hsi", hsi), with_finest_detail(_source("msi", msi)))
        pair = with_operators(pair, operators, "the operators")
        result = fuse_in_memory(pair, settings, no_progress)
        assert result.totals.agreement is not None
        fusion = Fusion(
            result.scene, result.choice, result.totals, assess(result.scene, result.totals.agreement)
        )
    return Fused(
        result.cube.transpose(1, 2, 0), result.model, envelope("fuse", fusion_body(fusion, settings), notices)
    )


def evaluate(fused: ArrayLike, reference: ArrayLike, *, ratio: float) -> Report:
    """The scores of `climb evaluate` for two (rows, columns, bands) cubes. `ratio` enters ERGAS alone."""
    if np.shape(fused) != np.shape(reference):
        raise ClimbError(
            f"fused has shape {np.shape(fused)}, and reference {np.shape(reference)}. "
            "Give cubes of one shape."
        )
    if not 0 < ratio < math.inf:
        raise ClimbError(f"ratio is {ratio}. Give the HSI's pixel size over the MSI's.")
    with task():
        return scores_section(
            score_against_reference(
                _source("fused", fused), _source("reference", reference), ratio, None, no_progress
            )
        )


def _source(name: str, values: ArrayLike) -> InMemory:
    cube = np.asanyarray(values)
    if cube.ndim != 3 or not cube.size or cube.dtype.kind not in "fiu":
        raise ClimbError(
            f"{name}: has shape {cube.shape} and type {cube.dtype}. "
            "Give real numbers as (rows, columns, bands)."
        )
    if isinstance(cube, np.ma.MaskedArray):
        cube = np.ma.filled(cube.astype(np.float32), np.nan)
    return InMemory(name, cube.transpose(2, 0, 1))
