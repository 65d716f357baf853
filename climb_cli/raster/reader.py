"""Raster files as sources, with every kind of missing data turned into NaN."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.lib.stride_tricks import sliding_window_view
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError
from climb_cli.raster.bands import band_code
from climb_cli.raster.formats import envi, tiff_length, truncation
from climb_cli.raster.formats.envi_header import Header, is_header, read_header
from climb_cli.raster.formats.unsupported import refuse_container, refuse_unusable
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.metadata import enmap_metadata_beside, read_bands, reflectance_scale_factor
from climb_cli.raster.source import Source
from climb_cli.raster.wavelength_file import with_wavelengths
from climb_cli.text.decoding import excerpt, to_number

CACHE_BYTES = 192 * 2**20
ZERO_RUN = 8  # pixels in a line that tell a margin of zeros from dark pixels
COMMON_FILLS = (-9999.0, -32768.0)
_SELF_DESCRIBING = (*tiff_length.SIGNATURES, b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51", b"<VRTDataset")


@dataclass(frozen=True)
class FillRules:
    """What counts as missing, beyond what a file declares."""

    nodata: tuple[float, ...] = ()
    keep_zeros: bool = False
    keep_declared: bool = False  # for masks, whose nodata value is a class like any other


@contextmanager
def gdal_session() -> Iterator[None]:
    """A fixed cache, where GDAL's default would grow with the machine, and direct reads that bypass it.

    Direct reads are safe only on files that `open_raster` has found whole.
    """
    options = {"GTIFF_DIRECT_IO": "YES", "GDAL_ONE_BIG_READ": "YES"}
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, **options), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@contextmanager
def open_raster(path: Path, rules: FillRules, wavelengths: Path | None = None) -> Iterator["RasterFile"]:
    """Open a raster by its data file or, for ENVI, its header."""
    with ExitStack() as stack:
        try:
            data, header, raw = _locate(path)
            if header and raw:
                copy = stack.enter_context(envi.checked_copy(header, data))
                dataset = stack.enter_context(rasterio.open(copy, driver="ENVI"))
            else:
                truncation.check_before_opening(data)
                dataset = stack.enter_context(rasterio.open(data))
            refuse_unusable(dataset, path)
            parts = [] if raw else truncation.check_opened(dataset, data)
        except RasterioError as error:
            raise ClimbError(
                f"{path}: cannot be opened as a raster ({error}). "
                "Give a GeoTIFF, VRT, JPEG 2000 or ENVI file; ENVI data needs its .hdr beside it."
            ) from error
        except OSError as error:
            raise ClimbError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
        if header and not raw and not _describes(header, dataset):
            header = None
        file = RasterFile(dataset, data, header, rules, wavelengths)
        file.files += parts
        yield file


class RasterFile(Source):
    def __init__(
        self, dataset: Any, path: Path, header: Header | None, rules: FillRules, wavelengths: Path | None
    ) -> None:
        self._dataset, self._rules = dataset, rules
        self.path = path
        self.dtype = np.result_type(*dataset.dtypes)
        self.nodata: float | None = _declared_nodata(dataset, header)
        self.reflectance_scale_factor = reflectance_scale_factor(dataset, header)
        self.tags: dict[str, str] = {**(header.fields if header else {}), **dataset.tags()}
        side_files = [header and header.path, enmap_metadata_beside(path), wavelengths]
        self.files = [path, *(file for file in side_files if file), *map(Path, dataset.files)]

        self._alpha = self._true_alpha()
        self._indexes = [index for index in dataset.indexes if index != self._alpha]
        bands = read_bands(dataset, path, header, spectral=wavelengths is None)
        bands = [bands[index - 1] for index in self._indexes]
        if len(bands) == 1 and not band_code(bands[0].name) and (band_code(path.stem) or not bands[0].name):
            bands = [replace(bands[0], name=band_code(path.stem) or path.stem)]
        super().__init__(
            str(path), _grid(dataset), with_wavelengths(bands, wavelengths) if wavelengths else bands
        )

    def _read(self, window: Window) -> Array:
        cube = self._declared(window)
        if self._rules.keep_zeros or not (zero := _all_zero(cube)).any() or not self._has_margin:
            return cube
        # Judged on a wider window, so that the answer does not depend on where a tile ends.
        wide = window.grown(ZERO_RUN - 1)
        inside = wide.overlap(self.grid.window)
        empty = np.zeros(wide.shape, bool)
        empty[inside.within(wide)] = ~(np.abs(self._declared(inside)) > 0).any(0)
        cube[:, zero & (_in_runs(empty) | _in_runs(empty.T).T)] = np.nan
        return cube

    def _declared(self, window: Window) -> Array:
        try:
            stored = self._stored(window)
            hidden = self._hidden(window)
        except RasterioError as error:
            raise truncation.unreadable(self.path, error) from error
        with np.errstate(over="ignore", invalid="ignore"):
            missing = ~(np.abs(stored) < 1e37) if stored.dtype.kind == "f" else np.zeros(stored.shape, bool)
            for fill in self._fills:
                missing |= stored == fill
            cube: Array = stored.astype(np.float32, copy=False)
        if hidden is not None:
            missing |= hidden
        if missing.any():
            cube[missing] = np.nan
        return cube

    def _stored(self, window: Window) -> Array:
        if len(set(self._dataset.dtypes)) > 1:
            return np.stack([self._dataset.read(i, window=window.ranges) for i in self._indexes])
        buffer = None
        if self._dataset.interleaving == Interleaving.pixel:  # five times faster in the file's own order
            buffer = np.empty((*window.shape, len(self._indexes)), self.dtype).transpose(2, 0, 1)
        return np.ascontiguousarray(self._dataset.read(self._indexes, window=window.ranges, out=buffer))

    def _hidden(self, window: Window) -> Array | None:
        if self._alpha:
            return np.asarray(self._dataset.read(self._alpha, window=window.ranges) == 0)
        if self._has_mask_band:
            return np.asarray(self._dataset.read_masks(1, window=window.ranges) == 0)
        return None

    @cached_property
    def _has_mask_band(self) -> bool:
        return list(self._dataset.mask_flag_enums[0]) == [MaskFlags.per_dataset]

    @cached_property
    def _fills(self) -> list[Array]:
        """Values that mean "no data": each a scalar, or one per band."""
        own = [self._dataset.nodatavals[index - 1] for index in self._indexes]
        values = [*self._rules.nodata]
        fills = []
        if self._rules.keep_declared:
            return []
        if len(set(map(str, own))) > 1:  # a VRT of unlike files
            fills.append(np.array(own, float)[:, None, None])
        else:
            values += COMMON_FILLS if self.nodata is None else [self.nodata]
        with np.errstate(over="ignore", invalid="ignore"):
            stored = np.array(values).astype(self.dtype)
        return fills + [
            s for s, value in zip(stored, values, strict=True) if self.dtype.kind == "f" or s == value
        ]

    @cached_property
    def _has_margin(self) -> bool:
        """Whether a corner, or the middle of an edge, is empty."""
        rows, columns = ((0, size // 2, size - 1) for size in (self.grid.height, self.grid.width))
        places = [place for place in product(rows, columns) if place != (rows[1], columns[1])]
        return any(not (np.abs(self._declared(Window.of(1, 1).moved(*place))) > 0).any() for place in places)

    def _true_alpha(self) -> int | None:
        """GDAL calls the last of four byte bands alpha, though it may be infrared. Real alpha is binary."""
        dataset = self._dataset
        if dataset.count < 2 or dataset.colorinterp[-1] != ColorInterp.alpha:
            return None
        glimpse = dataset.read(dataset.count, out_shape=tuple(min(size, 256) for size in dataset.shape))
        return int(dataset.count) if np.isin(glimpse, (0, 255, 65535)).all() else None


def _locate(path: Path) -> tuple[Path, Header | None, bool]:
    """The data file, its ENVI header if there is one, and whether the data is raw."""
    if path.is_dir():
        raise ClimbError(f"{path}: is a folder. Give the raster files inside it.")
    header = None
    if path.suffix.lower() == ".hdr":
        header = read_header(path)
        if not is_header(path):
            raise ClimbError(f"{path}: is not an ENVI header. Give the path of the data file instead.")
        path = envi.data_beside(path)
    with path.open("rb") as file:
        start = file.read(16)
    refuse_container(path, start)
    header = header or envi.header_beside(path)
    described = start.startswith(_SELF_DESCRIBING) or path.suffix.lower() in (".vrt", ".png", ".jpg")
    return path, header, header is not None and not described


def _describes(header: Header, dataset: Any) -> bool:
    sizes = {"bands": dataset.count, "lines": dataset.height, "samples": dataset.width}
    return all(header.integer(key, size) == size for key, size in sizes.items())


def _declared_nodata(dataset: Any, header: Header | None) -> float | None:
    text = header.fields.get("data ignore value") if header else None
    if dataset.nodata is not None or header is None or text is None:
        return None if dataset.nodata is None else float(dataset.nodata)
    if text.lower().lstrip("+-") in ("nan", "inf"):
        return float("nan")
    if (value := to_number(text)) is None:
        raise ClimbError(f"{header.path}: 'data ignore value' is {excerpt(text)}. Set it to one number.")
    return value


def _grid(dataset: Any) -> Grid:
    crs = dataset.crs if dataset.crs and (dataset.crs.is_projected or dataset.crs.is_geographic) else None
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        return Grid(*dataset.shape)
    return Grid(dataset.height, dataset.width, dataset.transform, crs)


def _all_zero(cube: Array) -> Array:
    """Pixels that hold nothing but zeros and NaN, and at least one zero."""
    if (np.abs(cube[len(cube) // 3]) > 0).all():
        return np.zeros(cube.shape[1:], bool)
    return np.asarray(~(np.abs(cube) > 0).any(0) & (cube == 0).any(0))


def _in_runs(mask: Array) -> Array:
    """Pixels on a horizontal run of ZERO_RUN or more. The mask's margin of ZERO_RUN - 1 is dropped."""
    starts = sliding_window_view(mask[ZERO_RUN - 1 : 1 - ZERO_RUN], ZERO_RUN, axis=1).all(2)
    return np.asarray(sliding_window_view(starts, ZERO_RUN, axis=1).any(2))
