"""The files of one fusion: claimed before the work starts, and filled tile by tile."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from climb_cli.engine.pca import valid_spectra
from climb_cli.errors import ClimbError, note, warn
from climb_cli.pipeline.fusion.model_file import model_writer
from climb_cli.pipeline.fusion.tiles import FusedTile, Sink
from climb_cli.pipeline.inputs.output_grid import OutputGrid
from climb_cli.pipeline.inputs.pair import Pair
from climb_cli.pipeline.materials.learning import Materials
from climb_cli.pipeline.materials.maps import SPECTRA_FILE, LayerSink, material_rasters
from climb_cli.pipeline.options import Outputs, Settings, Storage
from climb_cli.pipeline.prepare.scene import Scene, tile_side
from climb_cli.pipeline.prepare.shift_map import SHIFT_BANDS, shift_map
from climb_cli.pipeline.scoring.preview import Layers
from climb_cli.raster.bands import Band
from climb_cli.raster.encoding import LEAST_LEVELS, Encoding
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.staging import Staging
from climb_cli.raster.writer import ACQUISITION_TAG, RasterOutput, choose_driver
from climb_cli.text.sizes import as_bytes
from climb_cli.version import __version__

QUALITY_BANDS = (Band("expected RMS error"), Band("inputs disagree"))
FILLED_BAND = Band("filled from the HSI alone")  # follows those, with --fill
RARELY_NEGATIVE = 0.01  # of a band's pixels: clipping fewer leaves its statistics as they are
LARGE_BYTES = 2 * 10**9  # from here on, a cube is a burden to open and to move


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


def scaled_to_fit(
    output: RasterOutput, source: RasterFile, peak: float, step: float = np.inf
) -> RasterOutput:
    """With a scale, if its type does not suit values of up to about `peak`. Physical values stay the same.

    `step` is the coarsest rounding that the weakest band bears.
    """
    encoding = output.encoding.fitted(source.dtype, peak, step)
    stored_type = np.dtype(encoding.dtype)
    if encoding.gain != 1 and (peak * encoding.gain < LEAST_LEVELS or stored_type.itemsize == 1):
        warn(
            "dtype",
            f"{output.path}: values of up to {peak:.4g} are rounded to {peak * encoding.gain:.0f} levels "
            f"as {encoding.dtype}. Choose a wider --dtype, such as int16.",
        )
    elif stored_type.kind != "f" and not np.can_cast(source.dtype, stored_type) and step * encoding.gain < 1:
        warn(
            "dtype",
            f"{output.path}: {encoding.dtype} rounds the weakest bands by more than their noise, since "
            f"others reach {peak:.4g}. Choose a wider --dtype, such as float32.",
        )
    if encoding.gain == 1:
        return output
    note(
        f"{output.path}: values are multiplied by {encoding.gain:g} to suit {encoding.dtype}. "
        "The file's scale undoes that."
    )
    bands = [replace(band, scale=band.scale / encoding.gain) for band in output.bands]
    # GDAL ignores ENVI's reflectance scale factor, so this scale is written as gains.
    return replace(output, encoding=encoding, bands=bands, reflectance_scale_factor=None)


def _fitted_to_scene(output: RasterOutput, source: RasterFile, scene: Scene) -> RasterOutput:
    """With the scale and the warnings that the HSI's sampled values call for in an integer type."""
    stored_type, subspace = np.dtype(output.encoding.dtype), scene.calibration.subspace
    if stored_type.kind == "f" or np.can_cast(source.dtype, stored_type):
        return output
    spectra = valid_spectra([observation.patch.hsi for observation in scene.sample])
    # Rounding to steps of the noise adds a twelfth to its variance. A whole number has been rounded already.
    steps = np.fmax(subspace.noise**0.5 * subspace.units, np.fmax.reduce(np.abs(spectra), 1) / LEAST_LEVELS)
    step = max(float(steps.min()), float(source.dtype.kind != "f"))
    output = scaled_to_fit(output, source, subspace.peak, step)
    if stored_type.kind == "u" and (negative := (spectra < -steps[:, None]).mean(1)).max() > RARELY_NEGATIVE:
        warn(
            "dtype",
            f"{output.path}: {stored_type} clips negative values to 0, and band "
            f"{scene.live[negative.argmax()] + 1} of {source.name} is negative in {negative.max():.0%} of "
            "its pixels. Choose a signed --dtype, such as int16.",
        )
    return output


def warn_of_clipping(output: RasterOutput) -> None:
    warn(
        "dtype",
        f"{output.path}: some values reach the top of {output.encoding.dtype}, and are clipped there. "
        "Choose a wider --dtype, such as float32.",
    )


class Destinations:
    def __init__(
        self, pair: Pair, hsi: RasterFile, outputs: Outputs, settings: Settings, staging: Staging
    ) -> None:
        """Sizes are provisional until `settle`, since registration may move the common area."""
        self._hsi, self._settings, self._staging = hsi, settings, staging
        self._output = pair.output
        path, grid = Path(outputs.path), self._output.grid
        cube = raster_like(hsi, path, grid, pair.hsi.bands, outputs, hsi.dtype.name)
        tags = {
            "CLIMB_RECIPE": settings.recipe,
            "CLIMB_METHOD": settings.method,
            "CLIMB_RATIO": f"{pair.ratio / self._output.lattice.factor:.6g}",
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
        if outputs.quality_map:
            bands = (*QUALITY_BANDS, FILLED_BAND) if settings.fill else QUALITY_BANDS
            self._claim_layer("quality", Path(outputs.quality_map), bands)
        if outputs.displacement:
            self._claim_layer("shift", Path(outputs.displacement), SHIFT_BANDS)
        self.spectra = Path(outputs.materials, SPECTRA_FILE) if outputs.materials else None
        if self.spectra:
            for name, raster in material_rasters(self.spectra.parent, grid, None).items():
                raster.claim(staging, new_folder=True)
                self.layers[name] = raster
            staging.claim(self.spectra, new_folder=True)

    def _claim_layer(self, name: str, path: Path, bands: Sequence[Band]) -> None:
        driver = choose_driver(path, None, for_cube=False)
        self.layers[name] = RasterOutput(path, self.cube.grid, bands, Encoding.choose("float32"), driver)
        self.layers[name].claim(self._staging)

    @property
    def fine_tile_side(self) -> int:
        """In MSI pixels."""
        return tile_side(self._output.ground, self._settings.tile_size)

    @property
    def tile_side(self) -> int:
        """In the output's pixels."""
        return self._output.tile_side(self.fine_tile_side)

    def disk_needed(self) -> dict[Path, int]:
        needs = {
            raster.path: raster.disk_needed(self.tile_side) for raster in (self.cube, *self.layers.values())
        }
        if self.model:  # about 40 core values for each pixel and its halo
            needs[self.model] = 250 * self.cube.grid.window.size
        return needs

    def announce(self) -> None:
        """Say the cube's size, and how to lessen a large one."""
        cube = self.cube
        size = (
            f"{cube.path}: will hold {as_bytes(cube.size)} before compression ({cube.grid.height} x "
            f"{cube.grid.width} pixels, {len(cube.bands)} bands, {cube.encoding.dtype})."
        )
        if cube.size >= LARGE_BYTES:
            narrower = "--dtype int16" if np.dtype(cube.encoding.dtype).itemsize > 2 else "--dtype"
            size += f" To write less, use --area, --resolution or {narrower}."
        note(size)

    def settle(self, scene: Scene) -> None:
        """Take the grid, the bands and the range of values that calibration found."""
        if not scene.output.window.size:
            raise ClimbError(
                f"{scene.pair.names} share no whole output pixel once they are registered. "
                "Choose a larger --area, or a smaller --resolution."
            )
        self._output = scene.output
        cube = replace(self.cube, grid=scene.output.grid, bands=scene.bands)
        self.cube = _fitted_to_scene(cube, self._hsi, scene)

    def open(self, scene: Scene, terms: int, materials: Materials | None, stack: ExitStack) -> list[Sink]:
        """The files stay open until `stack` closes. The saved model has `terms` terms before its residual."""
        write_cube = stack.enter_context(self.cube.open(self._staging, self.tile_side))
        if self.spectra and materials:
            self.layers |= material_rasters(self.spectra.parent, self.cube.grid, materials.names)
        write_layers = open_layers(self.layers, scene.output, self._staging, self.tile_side, stack)

        def write(tile: FusedTile) -> None:
            write_cube(tile.window.within(scene.output.window), tile.stored)
            shift = {"shift": shift_map(scene.pair, tile.window)} if "shift" in self.layers else {}
            write_layers(tile.window, tile.layers | shift)

        sinks: list[Sink] = [write]
        if self.model:
            sinks.append(stack.enter_context(model_writer(self._staging.stage(self.model), scene, terms)))
        return sinks


def open_layers(
    rasters: Mapping[str, RasterOutput],
    output: OutputGrid,
    staging: Staging,
    tile_side: int,
    stack: ExitStack,
) -> LayerSink:
    """A function that writes a tile's layers to the rasters of their names, or nodata where it has none."""
    writers = {
        name: stack.enter_context(replace(raster, grid=output.grid).open(staging, tile_side))
        for name, raster in rasters.items()
    }

    def write(window: Window, layers: Layers) -> None:
        for name, write_window in writers.items():
            shape = (len(rasters[name].bands), *window.shape)
            layer = layers[name] if name in layers else np.full(shape, np.nan, np.float32)
            write_window(window.within(output.window), layer)

    return write
