"""The run over all tiles."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from climb_cli.engine.lmn.abundance import MaterialSums
from climb_cli.engine.recipes.recipe import Recipe
from climb_cli.engine.sums import accumulate
from climb_cli.errors import ClimbError
from climb_cli.pipeline.fusion.expansion import Expansion
from climb_cli.pipeline.fusion.fuse_tile import Extras, FusedTile, TilePlan, empty_tile, fuse_tile
from climb_cli.pipeline.options import Progress, Settings
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import read_tile, tile_side
from climb_cli.pipeline.scoring.agreement import AgreementSums
from climb_cli.pipeline.workers import run_jobs
from climb_cli.raster.encoding import Encoding

Sink = Callable[[FusedTile], None]


@dataclass
class Totals:
    """What the tiles add up to. Its size does not grow with their number."""

    tiles: int = 0
    empty_tiles: int = 0
    pixels: int = 0
    ranks: list[list[int]] = field(default_factory=list)  # per term, the largest L, M and N of any tile
    objective: list[float] = field(default_factory=list)  # summed; a stopped tile keeps its last value
    agreement: AgreementSums | None = None
    materials: MaterialSums | None = None
    clipped: bool = False

    @property
    def agreement_sums(self) -> AgreementSums:
        """Of a finished run, which has had a tile with data."""
        assert self.agreement is not None
        return self.agreement

    def add(self, tile: FusedTile) -> None:
        self.tiles += 1
        if tile.agreement is None:
            self.empty_tiles += 1
            return
        self.pixels += int(tile.valid.sum())
        self.clipped |= tile.clipped
        self.ranks = np.maximum(self.ranks or tile.ranks, tile.ranks).tolist()
        self.objective = _summed_histories(self.objective or [0.0], tile.objective)
        self.agreement = accumulate(self.agreement, tile.agreement)
        if tile.materials:
            self.materials = accumulate(self.materials, tile.materials)


def _summed_histories(one: list[float], other: list[float]) -> list[float]:
    """Sweep by sweep. The shorter keeps its last value."""
    sweeps = range(max(len(one), len(other)))
    return [one[min(sweep, len(one) - 1)] + other[min(sweep, len(other) - 1)] for sweep in sweeps]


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
    expansion = Expansion(encoding, scene.live, len(scene.bands))
    plan = TilePlan(
        scene.sensing, scene.sharpening, scene.expectation, recipe, expansion, extras, settings.fill
    )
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
    jobs = (partial(fuse_tile, plan, read_tile(scene, target.fine), target) for target in targets)
    with closing(
        run_jobs(jobs, len(windows), "Fusing", progress, settings.threads, settings.scheduler)
    ) as tiles:
        for tile in tiles:
            hand_on(tile)
    if totals.agreement is None:
        raise ClimbError(
            f"{scene.pair.names} have no pixel with data in common within --area or --bounds. "
            "Choose another area."
        )
    return totals
