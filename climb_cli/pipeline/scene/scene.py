"""A calibrated pair: all that its tiles share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climb_cli.engine.corrections.enlargement import Enlargement
from climb_cli.engine.sensing.observation import Observation, Sensing
from climb_cli.engine.sensing.response import on_components
from climb_cli.engine.sharpening.learning import Sharpening
from climb_cli.engine.sharpening.uncertainty import Expectation
from climb_cli.pipeline.inputs.output_grid import OutputGrid
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window

HALO_PIXELS, HALO_FWHMS = 2.5, 1.5  # of the HSI. With these, a tile's edge is as good as its middle
TILE_SIDE = 256  # MSI pixels: the output's blocks, and about what a core's cache holds


@dataclass(frozen=True)
class FieldSize:
    """Of the displacement that comes on top of the scene's shift, in HSI pixels."""

    rms: float = 0.0
    largest: float = 0.0
    within_tile: float = 0.0  # the most by which it departs from a tile's mean


@dataclass(frozen=True)
class InputFaults:
    """Those that were taken out of the pair's sources, before anything was learned from them."""

    enlargement: Enlargement | None = None
    msi_flags: tuple[float, ...] = ()
    foreign_layers: tuple[str, ...] = ()  # their names


@dataclass(frozen=True)
class Scene:
    pair: Pair  # with live bands only, and the geometry that was found
    bands: list[Band]  # the output's: all of the HSI's, the blank ones marked as not good
    live: list[int]  # positions of the pair's HSI bands among them
    sensing: Sensing
    sharpening: Sharpening
    sample: list[Observation]
    focus: Window  # a part of the MSI's grid that is rich in data
    significance: float  # of the match between the two images: see engine.sensing.shift
    expectation: Expectation
    faults: InputFaults
    stored_ratio: float  # of the files' pixel sizes. The pair's is larger if the HSI had been enlarged

    @property
    def window(self) -> Window:
        """The MSI pixels that are fused."""
        return self.pair.output_window

    @cached_property
    def output(self) -> OutputGrid:
        return self.pair.output

    @property
    def halo(self) -> int:
        """MSI pixels around a tile that bear on it."""
        beyond_blur = HALO_PIXELS + self.field_size.within_tile
        return max(math.ceil(a.ratio * (beyond_blur + HALO_FWHMS * a.blur.fwhm)) for a in self.pair.axes)

    @cached_property
    def field_size(self) -> FieldSize:
        pair = self.pair
        if pair.displacement is None:
            return FieldSize()
        length = np.hypot(*pair.displacement_under(self.window))
        tiles = map(pair.displacement_under, self.window.tiles(TILE_SIDE))
        within_tile = max(np.abs(field - field.mean((1, 2), keepdims=True)).max() for field in tiles)
        return FieldSize(float(np.sqrt(np.mean(length**2))), float(length.max()), float(within_tile))

    def with_components(self, count: int) -> "Scene":
        """With another number of principal spectra."""
        subspace = self.sensing.subspace.with_components(count)
        if subspace.components == self.sensing.subspace.components:
            return self
        sensing = replace(self.sensing, subspace=subspace)
        response = on_components(sensing.radiometry.response, subspace)
        sample = [
            replace(seen, subspace=subspace, coarse=subspace.project(seen.patch.hsi), response=response)
            for seen in self.sample
        ]
        return replace(self, sensing=sensing, sample=sample)

    def around_focus(self, side: int) -> Window:
        """Some of the fused MSI pixels, at most `side` wide, as near the focus as fits."""
        return self.window.around(self.focus, side)
