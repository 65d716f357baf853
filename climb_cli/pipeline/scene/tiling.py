"""Cutting the output into tiles, and reading what each needs."""

from dataclasses import dataclass, replace

import numpy as np

from climb_cli.engine.operators import Axis
from climb_cli.engine.patch import MOST_BANDS_MISSING, Patch
from climb_cli.engine.sensing.calibration import Observation
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.scene.calibration import Scene
from climb_cli.raster.grid import Window

TILE_SIDE = 256
UNTILED_UP_TO = 384
TRIAL_SIDE = 16  # HSI pixels


@dataclass(frozen=True)
class Tile:
    window: Window  # on the MSI's grid
    padded: Window  # the same with its halo: what the patch covers
    coarse: Window  # the patch's pixels on the HSI's grid
    patch: Patch
    present: Array  # (HSI bands, rows, columns): where the HSI has data, over and around the window
    owners: tuple[Array, Array]  # for each row and column of the window, its index in `present`

    @property
    def core(self) -> Window:
        return self.window.within(self.padded)

    def under(self, coarse: Array) -> Array:
        """From the grid of `present` to the window's."""
        return coarse.take(self.owners[0], -2).take(self.owners[1], -1)

    def valid(self) -> Array:
        """(rows, columns): where both inputs have data."""
        valid: Array = (
            self.under(self.present.mean(0) >= 1 - MOST_BANDS_MISSING) & self.patch.msi_valid[self.core]
        )
        return valid

    def owned(self) -> Array:
        """The patch's HSI pixels whose centres lie in the window, so that each counts in one tile."""
        centres = (np.round(axis.centres, 6) for axis in (self.patch.rows, self.patch.columns))
        inside = [(c >= part.start) & (c < part.stop) for c, part in zip(centres, self.core, strict=True)]
        owned: Array = np.outer(*inside)
        return owned


def tile_side(window: Window, asked: int | None) -> int:
    return asked or (max(window.shape) if max(window.shape) <= UNTILED_UP_TO else TILE_SIDE)


def patch_shape(scene: Scene, asked: int | None) -> tuple[int, int]:
    """Rows and columns of the largest tile with its halo: what L and M are ranks of."""
    tiles = scene.window.tiles(tile_side(scene.window, asked))
    rows, columns = np.max(
        [tile.grown(scene.halo).overlap(scene.pair.msi.grid.window).shape for tile in tiles], 0
    )
    return int(rows), int(columns)


def read_tile(scene: Scene, window: Window) -> Tile:
    pair = scene.pair
    padded = window.grown(scene.halo).overlap(pair.msi.grid.window)
    axes = (pair.rows, pair.columns)
    seen = Window(*(axis.seen_within(part) for axis, part in zip(axes, padded, strict=True)))
    owners = [_owners(axis)[part] for axis, part in zip(axes, window, strict=True)]
    if not seen.size:  # the HSI's centres miss this window: use the pixels that lie over it
        seen = Window(*(slice(int(o.min()), int(o.max()) + 1) for o in owners))
        axes = (replace(pair.rows, given=None), replace(pair.columns, given=None))
    hull = Window(
        *(
            slice(min(s.start, int(o.min())), max(s.stop, int(o.max()) + 1))
            for s, o in zip(seen, owners, strict=True)
        )
    )
    hsi = pair.hsi.read(hull)
    rows, columns = (axis.crop(c, f) for axis, c, f in zip(axes, seen, padded, strict=True))
    patch = Patch(np.ascontiguousarray(hsi[:, *seen.within(hull)]), pair.msi.read(padded), rows, columns)
    return Tile(
        window,
        padded,
        seen,
        patch,
        np.isfinite(hsi),
        (owners[0] - hull.rows.start, owners[1] - hull.columns.start),
    )


def trial_patch(scene: Scene, side: int | None = None, rare_spectra: bool = False) -> Observation:
    """A well-filled piece of the scene to try parameters on; a small one unless `side` is given."""
    tile = read_tile(scene, scene.around_focus(side or int(min(TRIAL_SIDE * scene.pair.ratio, 128))))
    seen = scene.sensing.observe(tile.patch, rare_spectra)
    return seen if seen.used.mean() > 0.3 else scene.sample[0]


def _owners(axis: Axis) -> Array:
    return np.clip(axis.owners(), -1, axis.coarse)
