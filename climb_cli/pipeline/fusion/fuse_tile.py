"""One tile's fusion. The same function runs on threads and on a cluster."""

from dataclasses import dataclass, field

import numpy as np

from climb_cli.engine.lmn.abundance import MaterialSums, abundances
from climb_cli.engine.lmn.model import Term
from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.engine.sensing.observation import Sensing
from climb_cli.engine.sensing.response import on_components
from climb_cli.engine.sharpening.learning import Sharpening
from climb_cli.engine.sharpening.uncertainty import Expectation
from climb_cli.engine.tensor import Array, mode_product
from climb_cli.pipeline.fusion.expansion import Expansion, output_layers, output_term
from climb_cli.pipeline.inputs.output_grid import OutputTile
from climb_cli.pipeline.scene.tiling import Tile
from climb_cli.pipeline.scoring.agreement import AgreementSums, agreement_sums
from climb_cli.pipeline.scoring.layers import ShownBands, input_layers, quality_layer
from climb_cli.pipeline.scoring.preview import Layers
from climb_cli.pipeline.workers import Heartbeat
from climb_cli.raster.grid import Window


@dataclass(frozen=True)
class Extras:
    """What to make besides the cube."""

    model: bool = False
    materials: bool = False
    quality: bool = False
    shown: ShownBands | None = None


@dataclass(frozen=True)
class TilePlan:
    """The same for every tile."""

    sensing: Sensing
    sharpening: Sharpening
    expectation: Expectation
    recipe: Recipe
    expansion: Expansion
    extras: Extras
    fill: bool  # whether a pixel that only the HSI has gets a spectrum


@dataclass(frozen=True)
class FusedTile:
    """On the output's pixels."""

    window: Window  # on the output's lattice
    stored: Array  # (bands, rows, columns), as it goes into the file
    valid: Array  # (rows, columns)
    ranks: list[tuple[int, int, int]] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    agreement: AgreementSums | None = None
    terms: list[Term] = field(default_factory=list)  # over the window, in the HSI's bands and units
    materials: MaterialSums | None = None
    layers: Layers = field(default_factory=dict)
    clipped: bool = False  # whether a value was too large for the scale that was chosen


def empty_tile(expansion: Expansion, target: OutputTile) -> FusedTile:
    return FusedTile(target.window, expansion.blank(target), np.zeros(target.window.shape, bool))


def fuse_tile(plan: TilePlan, tile: Tile, target: OutputTile, heartbeat: Heartbeat) -> FusedTile:
    """`tile` covers the MSI pixels under `target`."""
    extras = plan.extras
    valid = tile.has_hsi() if plan.fill else tile.has_hsi() & tile.has_msi()
    has_data = target.has_data(valid)
    if not has_data.any():
        return empty_tile(plan.expansion, target)
    seen = plan.sensing.observe(tile.patch)
    fused = plan.recipe.fuse(seen, heartbeat)
    solution, cube, live_basis = fused.solution, fused.cube, fused.subspace.spectra
    basis = plan.expansion.in_all_bands(live_basis)
    model_basis = basis[:, : seen.subspace.components]
    core = np.ascontiguousarray(cube[:, *tile.core])
    as_hsi = mode_product(seen.patch.degrade(cube), live_basis, 0)
    as_msi = mode_product(core, on_components(plan.sensing.radiometry.response, fused.subspace), 0)
    terms = [term.crop(*tile.core) for term in solution.terms]

    layers, materials = {}, None
    if extras.materials:
        shares, materials = abundances(terms, model_basis, valid & target.fine_inside())
        layers["abundance"] = np.where(valid, shares, np.nan)
    if extras.quality:
        layers["quality"] = quality_layer(tile, seen, plan.sharpening, plan.expectation, valid)[
            : 3 if plan.fill else 2
        ]
    if extras.shown:
        layers["fused"] = np.where(valid, mode_product(core, live_basis[extras.shown.hsi], 0), np.nan)
        layers |= input_layers(tile, seen, plan.sensing, extras.shown)
    saved = []
    if extras.model:
        saved = [output_term(term, target, model_basis, valid) for term in terms]
        if residual := fused.residual_term():
            saved.append(output_term(residual.crop(*tile.core), target, basis, valid))
    stored, clipped = plan.expansion.stored(tile, target, basis, core, valid)
    return FusedTile(
        target.window,
        stored,
        has_data,
        [term.ranks for term in solution.terms],
        solution.objective,
        agreement_sums(tile, seen, plan.sensing, as_hsi, as_msi),
        saved,
        materials,
        output_layers(layers, target),
        clipped,
    )
