"""Fusing a scene tile by tile. One tile's fusion is pure, and runs on threads and on a cluster alike.

A tile's cube is held as factors. Those are averaged to the output's pixels first, and only then expanded to
all bands.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from climb_cli.engine.calibration.observation import Observation
from climb_cli.engine.lmn.model import Term, reconstruct
from climb_cli.engine.recipes.recipe import Fused, Recipe
from climb_cli.engine.sharpening.fused_cube import FusedCube
from climb_cli.engine.sums import accumulate
from climb_cli.engine.tensor import TINY, Array, multi_product
from climb_cli.engine.unmixing.mixing_model import MixingModel
from climb_cli.errors import ClimbError
from climb_cli.pipeline.fusion.guard import BROKEN_FLAG, is_broken, warn_of_broken_tiles
from climb_cli.pipeline.fusion.parameters import choose_recipe
from climb_cli.pipeline.inputs.output_grid import OutputTile
from climb_cli.pipeline.materials.maps import material_layers
from climb_cli.pipeline.options import Progress, Settings, no_progress
from climb_cli.pipeline.prepare.scene import Scene, Tile, fetch_tile, tile_side
from climb_cli.pipeline.scoring.evidence import Evidence, Examiner, calibrated_components
from climb_cli.pipeline.scoring.preview import Layers, ShownBands, input_layers
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.grid import Window

# The settings that bear on the calibration or on how the work is run.
OUTSIDE_THE_RECIPE = (
    "components", "register", "max_shift", "corrections", "follow", "fill", "denoise", "seed", "tile_size",
    "threads", "scheduler", "endmembers", "class_field",
)  # fmt: skip


@dataclass(frozen=True)
class Expansion:
    """How the output stores its spectra. The same for every tile."""

    encoding: Encoding
    live: list[int]  # positions of the bands that have data
    band_count: int  # 0 if no cube is wanted
    judged: Array  # (live bands,): False for junk, whose clipping is no loss

    def in_all_bands(self, live_basis: Array) -> Array:
        """(bands, components), with zeros for the blank bands."""
        basis = np.zeros((self.band_count, live_basis.shape[1]), np.float32)
        basis[self.live] = live_basis
        return basis

    def blank(self, target: OutputTile) -> Array:
        return np.full((self.band_count, *target.window.shape), self.encoding.nodata, self.encoding.dtype)

    def stored(self, tile: Tile, target: OutputTile, cube: FusedCube, valid: Array) -> tuple[Array, bool]:
        """(bands, output rows, output columns) in the file's type, and whether its scale clipped any value.

        `cube` lies on the output's pixels, and `valid` on the tile's MSI pixels.
        """
        if not self.band_count:
            return self.blank(target), False
        encoding, has_data = self.encoding, target.has_data(valid)
        stored = np.empty((len(self.live), *has_data.shape), encoding.dtype)
        for rows, strip in cube.strips():
            if encoding.gain != 1:
                strip *= np.float32(encoding.gain)
            if not has_data[rows].all():  # what the model holds there must not count as clipped
                strip *= has_data[rows]
            encoding.encode(strip, stored[:, rows])
        clipped = encoding.saturates(stored) and encoding.saturates(stored[self.judged])
        if len(self.live) < self.band_count:
            stored, live_bands = self.blank(target), stored
            stored[self.live] = live_bands

        nodata = np.array(encoding.nodata).astype(stored.dtype)
        if not has_data.all():
            np.copyto(stored, nodata, where=~has_data)
        has_own_gaps = [] if tile.present.all() else (tile.present != tile.present.any(0)).any((1, 2))
        for band in np.flatnonzero(has_own_gaps):
            stored[self.live[band]][~target.has_data(valid & tile.under(tile.present[band]))] = nodata
        return stored, clipped


def output_cube(cube: FusedCube, target: OutputTile, valid: Array) -> FusedCube:
    """The cube of a tile's MSI pixels, averaged to the output's. The images' averages leave gaps out."""
    if target.weights is None:
        return cube
    residual = cube.residual
    if residual:
        rows, columns = (
            weights / np.maximum(weights.sum(1, keepdims=True), TINY) for weights in target.weights
        )
        residual = residual.through(rows @ residual.rows, columns @ residual.columns)
    return replace(cube, images=target.mean(cube.images, valid), residual=residual)


def output_term(term: Term, target: OutputTile, basis: Array, valid: Array) -> Term:
    """A term of the tile on the output's pixels, in the HSI's bands and units."""
    spectra = basis @ term.spectra
    if target.weights is None:
        return Term(term.core, spectra, term.rows, term.columns)
    # An average that leaves gaps out is not separable, so the spatial factors go into the core.
    return Term(target.mean(multi_product(term.core, (None, term.rows, term.columns)), valid), spectra)


def output_layers(layers: Layers, target: OutputTile) -> Layers:
    """On the output's pixels. The quality layer's flags are set where any part of a pixel has them."""
    averaged = {name: target.mean_with_gaps(layer) for name, layer in layers.items()}
    if "quality" in averaged:
        averaged["quality"][1:] = np.ceil(averaged["quality"][1:].round(4))
    return averaged


@dataclass(frozen=True)
class Extras:
    """What to make besides the cube."""

    model: bool = False
    materials: MixingModel | None = None
    material_terms: bool = False  # whether the model's terms are those materials, in place of the recipe's
    quality: bool = False
    shown: ShownBands | None = None
    cube: bool = True  # False: the extras alone are wanted, and a tile's `stored` has no bands


@dataclass(frozen=True)
class TilePlan:
    """The same for every tile."""

    examiner: Examiner
    recipe: Recipe
    default: Recipe | None  # that the cube is held against; None if it is the one that fuses
    expansion: Expansion
    extras: Extras
    fill: bool  # whether a pixel that only the HSI has gets a spectrum
    replaces_broken: bool  # False where the user asked for a model as it is


@dataclass(frozen=True)
class FusedTile:
    """On the output's pixels."""

    window: Window  # on the output's lattice
    stored: Array  # (bands, rows, columns), as it goes into the file
    valid: Array  # (rows, columns)
    ranks: list[tuple[int, int, int]] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    evidence: Evidence | None = None
    terms: list[Term] = field(default_factory=list)  # over the window, in the HSI's bands and units
    layers: Layers = field(default_factory=dict)
    clipped: bool = False  # whether a value was too large for the scale that was chosen
    broken: bool = False  # whether its fusion failed the guard


def empty_tile(expansion: Expansion, target: OutputTile) -> FusedTile:
    return FusedTile(target.window, expansion.blank(target), np.zeros(target.window.shape, bool))


def fuse_tile(
    plan: TilePlan, fetched: Callable[[], Tile], target: OutputTile, heartbeat: Heartbeat
) -> FusedTile:
    """The tile covers the MSI pixels under `target`."""
    tile = fetched()
    extras, examiner, calibration = plan.extras, plan.examiner, plan.examiner.calibration
    valid = tile.has_hsi() if plan.fill else tile.has_hsi() & tile.has_msi()
    has_data = target.has_data(valid)
    if not has_data.any():
        return empty_tile(plan.expansion, target)
    observed = calibration.observe(tile.patch)
    fused, broken = _guarded_fusion(plan, observed, heartbeat)
    replaced = broken and plan.replaces_broken
    if replaced:  # the verdict and the quality map then expect resampling's error
        observed = replace(observed, agreeing=np.zeros_like(observed.agreeing))
    cube, radiometry = fused.cube.crop(*tile.core), calibration.radiometry
    as_msi = cube.mixed(radiometry.srf * (radiometry.gain / radiometry.units)[:, None])

    departure = None
    if plan.default:
        departure = examiner.departure(tile, observed, cube.values(), plan.default, heartbeat)

    on_output, ranks = output_cube(cube, target, valid), fused.ranks
    layers: Layers = {}
    saved: list[Term] = []
    if materials := extras.materials:
        projected = cube.mixed(materials.projector)
        abundances, misfit = materials.unmix(projected)
        if extras.material_terms:
            ranks = [(valid.shape[0], valid.shape[1], materials.spectral_rank)] * len(abundances)
        if extras.material_terms and extras.model:
            saved = _material_terms(materials.terms(projected, abundances), on_output, target, valid)
        layers = material_layers(abundances, misfit, valid)
    if extras.model and not extras.material_terms:
        terms = [term.crop(*tile.core) for term in fused.terms()]
        basis = cube.spectra[:, : observed.subspace.components]
        saved = [output_term(term, target, basis, valid) for term in terms]
        saved += _remaining_terms(on_output, target.mean(reconstruct(terms), valid))
    if extras.quality:
        layers["quality"] = examiner.quality(tile, observed, valid, departure)[: 3 if plan.fill else 2]
        if broken:
            layers["quality"][1][valid] = BROKEN_FLAG
    if extras.shown:
        layers["fused"] = np.where(valid, cube.of_bands(extras.shown.hsi).values(), np.nan)
        layers |= input_layers(tile, observed, calibration, extras.shown)
    stored, clipped = plan.expansion.stored(tile, target, on_output, valid)
    return FusedTile(
        target.window,
        stored,
        has_data,
        ranks,
        fused.objective,
        examiner.evidence(tile, observed, (fused.as_hsi, as_msi), valid & target.fine_inside(), departure),
        [replace(term, spectra=plan.expansion.in_all_bands(term.spectra)) for term in saved],
        output_layers(layers, target),
        clipped,
        broken,
    )


def _guarded_fusion(plan: TilePlan, observed: Observation, heartbeat: Heartbeat) -> tuple[Fused, bool]:
    """A patch's fusion, or the resampled HSI in place of a broken one; and whether it was broken."""
    try:
        fused = plan.recipe.fuse(observed, heartbeat)
    except np.linalg.LinAlgError:  # what LAPACK makes of values that are not finite
        if not plan.replaces_broken:
            raise
    else:
        broken = is_broken(fused, observed, plan.examiner.expectation)
        if not (broken and plan.replaces_broken):
            return fused, broken
    return Fused.by_resampling(observed, plan.recipe.parameters.terms), True


def _remaining_terms(cube: FusedCube, in_terms: Array) -> list[Term]:
    """What a cube holds beyond its model's terms, whose sum is `in_terms`: (components, rows, columns)."""
    images = cube.images.copy()
    images[: len(in_terms)] -= in_terms
    is_model = cube.black_level is None
    return [] if is_model else [Term(images, cube.spectra), *cube.residual_terms()]


def _material_terms(terms: list[Term], cube: FusedCube, target: OutputTile, valid: Array) -> list[Term]:
    """The materials' terms on the output's pixels, then the rest of the `cube` on those pixels."""
    terms = [Term(target.mean(term.core, valid), term.spectra) for term in terms]
    rest = Term(
        np.concatenate([cube.images, *(-term.core for term in terms)]),
        np.hstack([cube.spectra, *(term.spectra for term in terms)]),
    )
    return [*terms, rest, *cube.residual_terms()]


Sink = Callable[[FusedTile], None]


@dataclass
class Totals:
    """What the tiles add up to. Its size does not grow with their number."""

    tiles: int = 0
    empty_tiles: int = 0
    pixels: int = 0
    ranks: list[list[int]] = field(default_factory=list)  # per term, the largest L, M and N of any tile
    objective: list[float] = field(default_factory=list)  # summed; a stopped tile keeps its last value
    evidence: Evidence | None = None
    clipped: bool = False
    broken_tiles: int = 0

    @property
    def whole_evidence(self) -> Evidence:
        """Of a finished run, which has had a tile with data."""
        assert self.evidence is not None
        return self.evidence

    def add(self, tile: FusedTile) -> None:
        self.tiles += 1
        if tile.evidence is None:
            self.empty_tiles += 1
            return
        self.pixels += int(tile.valid.sum())
        self.clipped |= tile.clipped
        self.broken_tiles += tile.broken
        self.ranks = np.maximum(self.ranks or tile.ranks, tile.ranks).tolist()
        self.objective = _summed_histories(self.objective or [0.0], tile.objective)
        self.evidence = accumulate(self.evidence, tile.evidence)


def _summed_histories(one: list[float], other: list[float]) -> list[float]:
    """Sweep by sweep. The shorter keeps its last value."""
    sweeps = range(max(len(one), len(other)))
    return [one[min(sweep, len(one) - 1)] + other[min(sweep, len(other) - 1)] for sweep in sweeps]


def default_recipe(scene: Scene, settings: Settings) -> Recipe:
    """What any other cube of this scene is held against: see scoring/evidence.py."""
    scene = scene.with_components(calibrated_components(scene.sharpening))
    return choose_recipe(scene, _with_default_model(settings), no_progress).recipe


def is_default_model(settings: Settings) -> bool:
    """Whether no setting bears on the recipe."""
    return settings == _with_default_model(settings)


def _with_default_model(settings: Settings) -> Settings:
    kept = Settings(**{name: getattr(settings, name) for name in OUTSIDE_THE_RECIPE})
    # A cube that is a model as it is holds none of the HSI's noise, so the one it is held against must not.
    return replace(kept, denoise=True) if settings.ranks or settings.recipe == "paper" else kept


def fuse_scene(
    scene: Scene,
    recipe: Recipe,
    settings: Settings,
    encoding: Encoding,
    extras: Extras,
    sinks: Sequence[Sink],
    progress: Progress,
) -> Totals:
    """Read, fuse and hand on the tiles in order. This thread reads and runs the sinks; others compute."""
    expansion = Expansion(
        encoding, scene.live, len(scene.bands) if extras.cube else 0, scene.expectation.judged
    )
    default = None if is_default_model(settings) else default_recipe(scene, settings)
    replaces_broken = recipe.parameters.ranks is None
    plan = TilePlan(Examiner.of(scene), recipe, default, expansion, extras, settings.fill, replaces_broken)
    totals = Totals()

    def hand_on(tile: FusedTile) -> None:
        totals.add(tile)
        for sink in sinks:
            sink(tile)

    # Tiles outside the area are neither read nor sent to a worker.
    output, windows = scene.output, []
    for target in map(output.tile, output.windows(tile_side(scene.window, settings.tile_size))):
        if target.inside.any():
            windows.append(target.window)
        else:
            hand_on(empty_tile(expansion, target))
    targets = map(output.tile, windows)
    jobs = (partial(fuse_tile, plan, fetch_tile(scene, target.fine), target) for target in targets)
    with closing(
        run_jobs(jobs, len(windows), "Fusing", progress, settings.threads, settings.scheduler)
    ) as tiles:
        for tile in tiles:
            hand_on(tile)
    if totals.evidence is None:
        raise ClimbError(
            f"{scene.pair.names} have no pixel with data in common within --area or --bounds. "
            "Choose another area."
        )
    if totals.broken_tiles:
        warn_of_broken_tiles(scene.pair.names, totals.broken_tiles, totals.tiles, replaced=replaces_broken)
    return totals
