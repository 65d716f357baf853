"""Unmixing one raster as it is, tile by tile, where there is no finer image to fuse it with."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from climb_cli.engine.patch import LEAST_PIXELS, MOST_BANDS_MISSING, count_gaps
from climb_cli.engine.pca import MOST_COMPONENTS, Subspace, learn_pca, valid_spectra
from climb_cli.engine.tensor import Array, mode_product
from climb_cli.engine.unmixing.mixing_model import MixingModel
from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.area import Area
from climb_cli.pipeline.inputs.output_grid import Lattice, OutputGrid, OutputTile, Request
from climb_cli.pipeline.inputs.sampling import live_bands, spread_cells
from climb_cli.pipeline.materials.learning import SAMPLE_PIXELS, STAGE, Spectra
from climb_cli.pipeline.materials.maps import LayerSink, material_layers
from climb_cli.pipeline.options import Progress, Settings
from climb_cli.pipeline.prepare.scene import TILE_SIDE
from climb_cli.pipeline.scoring.preview import Layers
from climb_cli.pipeline.workers import Heartbeat, run_jobs
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source

CELL_SIDE = 32  # pixels. Many small cells meet more materials than a few large ones
AMPLE_WHOLE = 1000  # spectra without gaps, to learn the principal components from
MOST_CELLS = 4 * SAMPLE_PIXELS // CELL_SIDE**2


@dataclass(frozen=True)
class SingleRaster:
    source: Source
    output: OutputGrid

    @classmethod
    def framed(
        cls, source: Source, bounds: Window, area: Area | None, resolution: float | None
    ) -> "SingleRaster":
        """Within --bounds and --area, and on the pixels of --resolution."""
        lattice = Lattice.at(resolution, source)
        grid = lattice.grid(source.grid)
        window, outline = lattice.over(bounds).overlap(grid.window), None
        if not window.size:
            raise ClimbError(f"{source.name}: is smaller than one pixel of --resolution. Give a smaller one.")
        if area:
            window, outline = area.select(grid, window, source.name)
        request = Request(lattice, window, outline if area and area.masks else None)
        return cls(
            source, OutputGrid(source.grid, lattice.under(window).overlap(source.grid.window), request)
        )

    def sample(self, progress: Progress) -> Spectra:
        """Spectra from cells that are spread over the area."""
        progress(STAGE, None)
        source = self.source
        cubes = map(source.read, spread_cells(self.output.ground, CELL_SIDE))
        cells = list(islice((cube for cube in cubes if np.isfinite(cube).any()), MOST_CELLS))
        live = live_bands(cells, [band.good for band in source.bands]) if cells else []
        cells = [cell[live] for cell in cells]
        if not live or (spectra := valid_spectra(cells)).shape[1] < LEAST_PIXELS:
            raise ClimbError(
                f"{source.name}: has fewer than {LEAST_PIXELS} pixels with varying data. "
                "Check the file, its nodata value and any --mask, --area or --bounds."
            )
        whole = spectra[:, np.isfinite(spectra).all(0)]  # these say best what belongs in the others' gaps
        subspace = learn_pca(whole if whole.shape[1] >= AMPLE_WHOLE else spectra, MOST_COMPONENTS)
        bands = [replace(band, good=index in live) for index, band in enumerate(source.bands)]
        return Spectra(source.name, bands, live, subspace, _completed(spectra[:, None], subspace)[:, 0])

    def tile_side(self, settings: Settings) -> int:
        """In the output's pixels."""
        return self.output.tile_side(settings.tile_size or TILE_SIDE)

    def unmix(
        self,
        model: MixingModel,
        spectra: Spectra,
        settings: Settings,
        sink: LayerSink,
        progress: Progress,
    ) -> None:
        """Hand each tile's layers to `sink`, with their window on the output's lattice."""
        windows = list(self.output.window.tiles(self.tile_side(settings)))

        def jobs() -> Iterator[Callable[[Heartbeat], Layers]]:
            for target in map(self.output.tile, windows):
                cube = self.source.read(target.fine)[spectra.live]
                yield partial(_unmix_tile, model, spectra.subspace, cube, target)

        tiles = run_jobs(jobs(), len(windows), "Unmixing", progress, settings.threads, settings.scheduler)
        with closing(tiles):
            for window, layers in zip(windows, tiles, strict=True):
                sink(window, layers)


def _unmix_tile(
    model: MixingModel, subspace: Subspace, cube: Array, target: OutputTile, _: Heartbeat
) -> Layers:
    valid = count_gaps(cube) <= MOST_BANDS_MISSING * len(cube)
    projected = mode_product(_completed(cube, subspace), model.projector.astype(np.float32), 0)
    layers = material_layers(*model.unmix(projected), valid)
    return {name: target.mean_with_gaps(layer) for name, layer in layers.items()}


def _completed(cube: Array, subspace: Subspace) -> Array:
    """A (bands, rows, columns) cube whose gaps are fitted on each pixel's other bands, or else are zero."""
    gaps = np.isnan(cube)
    if not gaps.any():
        return cube
    return np.where(gaps, mode_product(subspace.project(cube), subspace.spectra, 0), cube)
