"""The files of one fusion: claimed before the work starts, and filled tile by tile."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from climb_cli.errors import warn
from climb_cli.pipeline.fusion.all_tiles import Sink
from climb_cli.pipeline.fusion.fuse_tile import FusedTile
from climb_cli.pipeline.fusion.model_file import model_writer
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.options import Outputs, Settings, Storage
from climb_cli.pipeline.scene.scene import Scene
from climb_cli.pipeline.scene.tiling import tile_side
from climb_cli.raster.bands import Band
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.staging import Staging, require_space
from climb_cli.raster.writer import ACQUISITION_TAG, RasterOutput, WriteWindow, choose_driver
from climb_cli.version import __version__

QUALITY_BANDS = (Band("expected RMS error"), Band("inputs disagree"))
FILLED_BAND = Band("filled from the HSI alone")  # follows those, with --fill


def raster_like(
    source: RasterFile, path: Path, grid: Grid, bands: list[Band], storage: Storage, dtype: str
) -> RasterOutput:
    """An output in the units of `source`. `dtype` holds unless the user asks for another."""
    encoding = Encoding.choose(storage.dtype or dtype, storage.nodata, source.nodata)
    options = {name.upper(): str(value) for name, value in storage.co.items()}
    tags = {"CLIMB_VERSION": __version__}
    if source.acquired:
        tags[ACQUISITION_TAG] = source.acquired
    return RasterOutput(
        path,
        grid,
        bands,
        encoding,
        choose_driver(path, storage.driver),
        options,
        tags,
        source.reflectance_scale_factor,
    )


def check_range(output: RasterOutput, source: RasterFile, peak: float) -> None:
    """Values are never rescaled, so a narrower type may clip or flatten them."""
    dtype = np.dtype(output.encoding.dtype)
    if dtype.kind != "f" and not np.can_cast(source.dtype, dtype) and not 30 < peak <= np.iinfo(dtype).max:
        fate = "clipped" if peak > 30 else "rounded to a few levels"
        warn(
            "dtype",
            f"{output.path}: values of up to {peak:.4g} are {fate} as {dtype}. "
            "Choose another --dtype, such as float32.",
        )


class Destinations:
    def __init__(
        self, pair: Pair, hsi: RasterFile, outputs: Outputs, settings: Settings, staging: Staging
    ) -> None:
        """Sizes are provisional until `open`, since registration may move the common area."""
        self._outputs, self._settings, self._staging = outputs, settings, staging
        path, grid = Path(outputs.path), pair.msi.grid.crop(pair.output_window)
        cube = raster_like(hsi, path, grid, pair.hsi.bands, outputs, hsi.dtype.name)
        tags = {
            "CLIMB_RECIPE": settings.recipe,
            "CLIMB_METHOD": settings.method,
            "CLIMB_RATIO": f"{pair.ratio:.6g}",
        }
        if msi_times := [
            source.acquired for source in pair.sources if source.role == "msi" and source.acquired
        ]:
            tags["CLIMB_MSI_ACQUISITION_TIME"] = msi_times[0]
        self.cube = replace(cube, tags={**cube.tags, **tags})
        self.cube.claim(staging)
        self.report = path.with_suffix(".report.json")
        self.html, self.model = (Path(p) if p else None for p in (outputs.html, outputs.save_model))
        staging.claim(*(p for p in (self.report, self.html, self.model) if p))
        self.layers: dict[str, RasterOutput] = {}
        self.spectra = Path(outputs.materials, "spectra.csv") if outputs.materials else None
        if outputs.quality_map:
            path = Path(outputs.quality_map)
            bands = (*QUALITY_BANDS, FILLED_BAND) if settings.fill else QUALITY_BANDS
            self.layers["quality"] = RasterOutput(
                path, grid, bands, Encoding.choose("float32"), choose_driver(path, None)
            )
            self.layers["quality"].claim(staging)
        if self.spectra:
            path = self.spectra.with_name("abundances.tif")
            self.layers["abundance"] = RasterOutput(path, grid, [Band()] * 6, Encoding.choose("float32"))
            self.layers["abundance"].claim(staging, new_folder=True)
            staging.claim(self.spectra, new_folder=True)

    @property
    def tile_side(self) -> int:
        return tile_side(self.cube.grid.window, self._settings.tile_size)

    def disk_needed(self) -> dict[Path, int]:
        needs = {
            raster.path: raster.disk_needed(self.tile_side) for raster in (self.cube, *self.layers.values())
        }
        if self.model:  # about 40 core values for each pixel and its halo
            needs[self.model] = 250 * self.cube.grid.window.size
        return needs

    def require_space(self) -> None:
        require_space(self.disk_needed())

    def open(self, scene: Scene, terms: int, stack: ExitStack) -> list[Sink]:
        """The files stay open until `stack` closes."""
        self.cube = replace(self.cube, grid=scene.grid, bands=scene.bands)
        writers = {"": stack.enter_context(self.cube.open(self._staging, self.tile_side))}
        depths = {}
        for name, raster in self.layers.items():
            bands = [Band(f"material {i + 1}") for i in range(terms)] if name == "abundance" else raster.bands
            depths[name] = len(bands)
            writers[name] = stack.enter_context(
                replace(raster, grid=scene.grid, bands=bands).open(self._staging, self.tile_side)
            )
        sinks: list[Sink] = [partial(_write, scene.window, writers, depths)]
        if self.model:
            sinks.append(stack.enter_context(model_writer(self._staging.stage(self.model), scene)))
        return sinks


def _write(area: Window, writers: dict[str, WriteWindow], depths: dict[str, int], tile: FusedTile) -> None:
    for name, write in writers.items():
        data = tile.layers.get(name) if name else tile.stored
        write(
            tile.window.within(area),
            np.full((depths[name], *tile.window.shape), np.nan, np.float32) if data is None else data,
        )
