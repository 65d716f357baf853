"""One tile's fusion. The same function runs on threads and on a cluster."""

from dataclasses import dataclass, field, replace

import numpy as np

from climb_cli.engine.lmn.abundance import MaterialSums, abundances
from climb_cli.engine.lmn.model import Term, reconstruct
from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.engine.sensing.observation import Sensing
from climb_cli.engine.sharpening.learning import Sharpening
from climb_cli.engine.sharpening.uncertainty import Expectation
from climb_cli.engine.tensor import Array, mode_product, pixels
from climb_cli.pipeline.scene.tiling import Tile
from climb_cli.pipeline.scoring.agreement import AgreementSums, agreement_sums
from climb_cli.pipeline.scoring.layers import ShownBands, input_layers, quality_layer
from climb_cli.pipeline.scoring.preview import Layers
from climb_cli.pipeline.workers import Heartbeat
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.grid import Window

CHUNK_PIXELS = 1024  # few enough for all their bands to stay in cache between expanding and encoding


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
    encoding: Encoding
    live: list[int]
    band_count: int
    extras: Extras
    fill: bool  # whether a pixel that only the HSI has gets a spectrum


@dataclass(frozen=True)
class FusedTile:
    window: Window
    stored: Array  # (bands, rows, columns), as it goes into the file
    valid: Array  # (rows, columns)
    ranks: list[tuple[int, int, int]] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    agreement: AgreementSums | None = None
    terms: list[Term] = field(default_factory=list)  # over the window, in the output's bands and units
    materials: MaterialSums | None = None
    layers: Layers = field(default_factory=dict)


def fuse_tile(plan: TilePlan, tile: Tile, heartbeat: Heartbeat) -> FusedTile:
    extras = plan.extras
    valid = tile.has_hsi() if plan.fill else tile.has_hsi() & tile.has_msi()
    if not valid.any():
        nodata = np.full((plan.band_count, *valid.shape), plan.encoding.nodata, plan.encoding.dtype)
        return FusedTile(tile.window, nodata, valid)
    seen = plan.sensing.observe(tile.patch, plan.recipe.adapts)
    solution = plan.recipe.fit(seen, heartbeat)
    cube = reconstruct(solution.terms)
    basis = np.zeros((plan.band_count, len(cube)), np.float32)
    basis[plan.live] = live_basis = seen.subspace.spectra
    core = np.ascontiguousarray(cube[:, *tile.core])
    as_hsi = mode_product(seen.patch.degrade(cube), live_basis, 0)
    as_msi = mode_product(core, seen.response, 0)
    terms = [term.crop(*tile.core) for term in solution.terms]

    layers, materials = {}, None
    if extras.materials:
        shares, materials = abundances(terms, basis, valid)
        layers["abundance"] = np.where(valid, shares, np.nan)
    if extras.quality:
        layers["quality"] = quality_layer(tile, seen, plan.sharpening, plan.expectation, valid)[
            : 3 if plan.fill else 2
        ]
    if extras.shown:
        layers["fused"] = np.where(valid, mode_product(core, live_basis[extras.shown.hsi], 0), np.nan)
        layers |= input_layers(tile, seen, plan.sensing, extras.shown)
    return FusedTile(
        tile.window,
        _stored(plan, tile, basis, core, valid),
        valid,
        [term.ranks for term in solution.terms],
        solution.objective,
        agreement_sums(tile, seen, plan.sensing, as_hsi, as_msi),
        [replace(term, spectra=basis @ term.spectra) for term in terms] if extras.model else [],
        materials,
        layers,
    )


def _stored(plan: TilePlan, tile: Tile, basis: Array, core: Array, valid: Array) -> Array:
    """The (components, rows, columns) core in all bands, with nodata wherever the HSI has none."""
    stored = np.empty((plan.band_count, *valid.shape), plan.encoding.dtype)
    for start in range(0, valid.size, CHUNK_PIXELS):
        part = slice(start, start + CHUNK_PIXELS)
        plan.encoding.encode(basis @ pixels(core)[:, part], pixels(stored)[:, part])
    nodata = np.array(plan.encoding.nodata).astype(stored.dtype)
    stored[np.setdiff1d(np.arange(plan.band_count), plan.live)] = nodata
    if not valid.all():
        np.copyto(stored, nodata, where=~valid)
    has_own_gaps = (tile.present != tile.present.any(0)).any((1, 2))
    for band in np.flatnonzero(has_own_gaps):
        stored[plan.live[band]][~tile.under(tile.present[band])] = nodata
    return stored
