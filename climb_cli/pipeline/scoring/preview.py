"""Small pictures and spectra of a scene, gathered while its tiles stream by. Their size is bounded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from climb_cli.engine.calibration.observation import Calibration, Observation
from climb_cli.engine.tensor import Array
from climb_cli.pipeline.prepare.scene import Scene, Tile
from climb_cli.raster.bands import Band
from climb_cli.raster.grid import Window
from climb_cli.raster.source import Source

OVERVIEW_SIDE = 560  # pixels; as wide as the page shows it
CROP_SIDE = 160  # pixels; shown three times as large, so that single ones can be observed and clicked
MOST_SPECTRA_ACROSS = CROP_SIDE  # their number decides the page's size

# Red, green and blue, in nanometres.
TRUE_COLOUR = (640.0, 555.0, 480.0)
FALSE_COLOUR = (1650.0, 850.0, 660.0)
NEAR_INFRARED = (850.0, 660.0, 555.0)  # false colour for sensors that end before the SWIR
SWIR_COLOUR = (2200.0, 1650.0, 1050.0)  # where an RGB or four-band MSI sees nothing, and faults show first
NDVI_BANDS = (850.0, 660.0)
SWIR_START = 1500.0
COLOUR_NAMES = dict(zip(("red", "green", "blue"), TRUE_COLOUR, strict=True))
COLOUR_REACH = 45.0  # nm: a band that lies further from a colour is nearer to the next one
# Where those wavelengths lie among the bands of a sensor that spans 400 to 2500 nm, with or without its gaps.
USUAL_PLACES = (0.13, 0.08, 0.03, 0.61, 0.22, 0.13, 0.86, 0.61, 0.32, 0.22, 0.13)
# Each picture's channels among a layer's: three composites, and the two bands of a normalised difference.
CHANNELS = {"true": slice(0, 3), "false": slice(3, 6), "swir": slice(6, 9), "ratio": slice(9, 11)}

Layers = dict[str, Array]  # by name: (channels, rows, columns), NaN where there is no data


@dataclass(frozen=True)
class SpectraGrid:
    """One image's spectra at a view's `spectrum_places`."""

    cube: Array  # (bands, some rows, some columns), NaN where missing
    rows: Array  # for each of the view's rows, that of `cube`; an HSI pixel serves several
    columns: Array


@dataclass
class View:
    """A window of the scene, at every `stride`th pixel."""

    window: Window
    stride: int
    layers: Layers = field(default_factory=dict)
    spectra: dict[str, SpectraGrid] = field(default_factory=dict)  # of "fused", "reference" and "hsi"

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.window.shape
        return math.ceil(rows / self.stride), math.ceil(columns / self.stride)

    @property
    def spectrum_stride(self) -> int:
        return math.ceil(max(self.window.shape) / MOST_SPECTRA_ACROSS)

    def spectrum_places(self, area: Window) -> tuple[Array, Array]:
        """The rows and the columns that have spectra, counted from the corner of `area`."""
        rows, columns = self.window.within(area)
        step = self.spectrum_stride
        return np.arange(rows.start, rows.stop, step), np.arange(columns.start, columns.stop, step)

    def add(self, window: Window, layers: Layers) -> None:
        """Take in what this view shows of one tile's layers."""
        for name, layer in layers.items():
            if name not in self.layers:
                self.layers[name] = np.full((len(layer), *self.shape), np.nan, np.float32)
        shared = window.overlap(self.window)
        if not shared.size:
            return
        rows, columns = shared.within(self.window)
        kept = Window(*(slice(-part.start % self.stride, None, self.stride) for part in (rows, columns)))
        target = Window(self._reduced(rows), self._reduced(columns))
        for name, layer in layers.items():
            self.layers[name][:, *target] = layer[:, *shared.within(window)][:, *kept]

    def _reduced(self, pixels: slice) -> slice:
        return slice(math.ceil(pixels.start / self.stride), math.ceil(pixels.stop / self.stride))


class Preview:
    """Each layer over the whole area at a reduced size, and over a crop at full size."""

    def __init__(
        self, area: Window, crop: Window, bands: list[Band], shown: list[int], *, true_colour: bool
    ) -> None:
        self.area = area
        self.bands = bands  # the cube's
        self.shown = shown  # the bands of the pictures: see CHANNELS
        self.in_msi: tuple[str, ...] = ("true", "false")  # the pictures that the MSI has bands for
        self.true_colour = true_colour  # whether the first is known to show what an eye would see
        self.whole = View(area, math.ceil(max(area.shape) / OVERVIEW_SIDE))
        self.views = {"whole": self.whole}
        if crop != area:
            self.views["crop"] = View(crop, 1)

    def add(self, window: Window, layers: Layers) -> None:
        for view in self.views.values():
            view.add(window, layers)

    def unit_change(self, bands: Sequence[Band]) -> tuple[Array, Array]:
        """The gain and offset, each (bands, 1, 1), from the stored units of `bands` to the preview's."""
        pairs = list(zip(bands, self.bands, strict=True))
        gain = [theirs.scale / ours.scale for theirs, ours in pairs]
        offset = [(theirs.offset - ours.offset) / ours.scale for theirs, ours in pairs]
        return np.array(gain, np.float32)[:, None, None], np.array(offset, np.float32)[:, None, None]


def picture_bands(
    wavelengths: Sequence[float | None], usable: Array, reach: float | None = None
) -> list[int]:
    """Positions of the bands of all the pictures: see CHANNELS. `usable` (bands,) is False for junk.

    `reach` is the longest wavelength that all the images side by side have.
    """
    if not all(wavelengths):
        places = np.arange(len(wavelengths), dtype=float)
        return _nearest(places, usable, [share * len(places) - 0.5 for share in USUAL_PLACES])
    places = np.array(wavelengths, float)
    false_colour = FALSE_COLOUR if (reach or places.max()) > SWIR_START else NEAR_INFRARED
    shown = _nearest(places, usable, TRUE_COLOUR + false_colour + SWIR_COLOUR + NDVI_BANDS)
    if shown[-1] == shown[-2]:  # any other ratio then shows as much
        shown[-2:] = _nearest(places, usable, [places.max(), places.min()])
    return shown


def _nearest(places: Array, usable: Array, targets: Sequence[float]) -> list[int]:
    """For each target, the position of the nearest usable band."""
    penalty = np.where(usable | ~usable.any(), 0, np.inf)
    return [int((np.abs(places - target) + penalty).argmin()) for target in targets]


def is_ndvi(wavelengths: Sequence[float | None]) -> bool:
    """Whether these two wavelengths are near infrared and red."""
    infrared, red = (nm or 0 for nm in wavelengths)
    return abs(infrared - NDVI_BANDS[0]) <= 2 * COLOUR_REACH and abs(red - NDVI_BANDS[1]) <= COLOUR_REACH


@dataclass(frozen=True)
class ShownBands:
    hsi: list[int]  # among the live bands
    msi: list[int]


def plain_preview(area: Window, bands: list[Band]) -> Preview:
    """Of a cube without its inputs."""
    crop = area.grown(*(-max(size - CROP_SIDE, 0) // 2 for size in area.shape))
    shown = picture_bands([band.wavelength for band in bands], np.array([band.good for band in bands]))
    return Preview(area, crop, bands, shown, true_colour=_is_true([bands[i].wavelength for i in shown[:3]]))


def start_preview(scene: Scene) -> tuple[Preview, ShownBands]:
    """The cubes are shown where the SRF puts the MSI's bands, so that the colours compare."""
    wavelengths = [band.wavelength for band in scene.pair.hsi.bands]
    places = np.array(wavelengths if all(wavelengths) else range(len(wavelengths)), float)
    centres = _srf_centres(scene.calibration.radiometry.srf, places)
    usable = scene.expectation.judged
    wanted = picture_bands(wavelengths, usable, float(centres.max()))
    msi_colours = [b.wavelength or COLOUR_NAMES.get((b.name or "").casefold()) for b in scene.pair.msi.bands]
    in_msi = [int(np.abs(centres - places[index]).argmin()) for index in wanted]
    if not all(wavelengths):
        in_msi[:6] = _msi_composites(msi_colours, centres)
    nearest = _nearest(places, usable, centres[in_msi[:6]].tolist())
    first, second = nearest[:3], nearest[3:]

    # Where the MSI lacks the bands for a composite, the cubes keep their own.
    if len(set(second)) < 3 or second == first:
        second = wanted[3:6]
    if all(wavelengths):
        first = first if _is_true(places[first].tolist()) else wanted[:3]
        true_colour = _is_true(places[first].tolist())
    else:
        first = first if len(set(first)) == 3 else wanted[:3]
        true_colour = first == nearest[:3] and _is_true([msi_colours[band] for band in in_msi[:3]])
    in_hsi = first + second + wanted[6:]
    crop, shown = scene.output.around(scene.focus, CROP_SIDE), [scene.live[i] for i in in_hsi]
    preview = Preview(scene.output.window, crop, scene.bands, shown, true_colour=true_colour)
    if all(wavelengths):
        preview.in_msi += ("swir",) * bool(centres[in_msi[CHANNELS["swir"]][1]] > SWIR_START)
        preview.in_msi += ("ratio",) * is_ndvi(centres[in_msi[CHANNELS["ratio"]]].tolist())
    return preview, ShownBands(in_hsi, in_msi)


def _srf_centres(srf: Array, places: Array) -> Array:
    """(MSI bands,): each curve's median, which the stray weights of an estimated one do not move."""
    order = np.argsort(places, kind="stable")
    below_half = np.cumsum(srf[:, order], 1) < srf.sum(1, keepdims=True) / 2
    centres: Array = places[order][below_half.sum(1).clip(0, len(places) - 1)]
    return centres


def _msi_composites(colours: Sequence[float | None], centres: Array) -> list[int]:
    """Its red, green and blue if it says which they are, else its first three bands; then three far apart."""
    rising = np.argsort(centres, kind="stable")
    first = [int(np.abs(np.array([nm or 0 for nm in colours]) - target).argmin()) for target in TRUE_COLOUR]
    if not _is_true([colours[band] for band in first]):
        first = rising.take([2, 1, 0], mode="clip").tolist()
    return [*first, *rising[[-1, len(rising) // 2, len(rising) // 4]].tolist()]


def _is_true(colours: Sequence[float | None]) -> bool:
    """Whether these wavelengths are red, green and blue."""
    return all(nm and abs(nm - true) <= COLOUR_REACH for nm, true in zip(colours, TRUE_COLOUR, strict=True))


def input_layers(tile: Tile, observed: Observation, calibration: Calibration, shown: ShownBands) -> Layers:
    """Both inputs in the HSI's units, and the HSI's displacement in its own pixels."""
    patch, geometry, radiometry = observed.patch, observed.patch.geometry, calibration.radiometry
    in_hsi_units = radiometry.harmonise(patch.msi) * (radiometry.units / radiometry.gain)[:, None, None]
    displacement = np.zeros((2, *geometry.shape), np.float32) + np.array(tile.shift)[:, None, None]
    if geometry.displacement is not None:
        displacement += geometry.displacement
    on_hsi = {
        "hsi": geometry.spread(tile.patch.hsi[shown.hsi]),
        "displacement": geometry.interpolate(displacement),
    }
    layers = {name: np.where(tile.has_hsi(), layer[:, *tile.core], np.nan) for name, layer in on_hsi.items()}
    return {**layers, "msi": in_hsi_units[shown.msi][:, *tile.core]}


READ_SIDE = 256  # pixels read at once; a GeoTIFF's usual block, and some 60 MB of 224 bands


def add_spectra(preview: Preview, fused: Source, reference: Source | None, scene: Scene | None) -> None:
    """`fused` and `reference` lie on the preview's area, and are both in the stored units of `fused`."""
    gain, offset = preview.unit_change(fused.bands)
    for view in preview.views.values():
        rows, columns = view.spectrum_places(preview.area)
        for name, source in (("fused", fused), ("reference", reference)):
            if source:
                cube = _read_at(source, rows, columns) * gain + offset
                view.spectra[name] = SpectraGrid(cube, np.arange(len(rows)), np.arange(len(columns)))
        if scene:
            view.spectra["hsi"] = _hsi_spectra(scene, rows, columns)


def _hsi_spectra(scene: Scene, rows: Array, columns: Array) -> SpectraGrid:
    """Of the HSI pixels over these rows and columns of the output. Each is kept once."""
    pair = scene.pair
    rows, columns = scene.output.centres(rows, columns)
    hsi_rows, row_index = np.unique(pair.rows.owners()[rows], return_inverse=True)
    hsi_columns, column_index = np.unique(pair.columns.owners()[columns], return_inverse=True)
    cube = np.full((len(scene.bands), len(hsi_rows), len(hsi_columns)), np.nan, np.float32)
    cube[scene.live] = _read_at(pair.hsi, hsi_rows, hsi_columns)
    return SpectraGrid(cube, row_index, column_index)


def _read_at(source: Source, rows: Array, columns: Array) -> Array:
    """(bands, rows, columns) where these ascending rows and columns cross."""
    cube = np.empty((len(source.bands), len(rows), len(columns)), np.float32)
    for row_part in _by_block(rows):
        for column_part in _by_block(columns):
            some_rows, some_columns = rows[row_part], columns[column_part]
            block = source.read(Window(_span(some_rows), _span(some_columns)))
            picked = block[:, some_rows - some_rows[0]][:, :, some_columns - some_columns[0]]
            cube[:, row_part, column_part] = picked
    return cube


def _by_block(places: Array) -> list[slice]:
    """The runs of `places` that lie in one block."""
    _, starts, counts = np.unique(places // READ_SIDE, return_index=True, return_counts=True)
    return [slice(start, start + count) for start, count in zip(starts, counts, strict=True)]


def _span(places: Array) -> slice:
    return slice(int(places[0]), int(places[-1]) + 1)
