"""Rasters that GDAL reads: on disk, in an archive, at a URL or inside a container."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from climb_cli.engine.tensor import Array, transposed
from climb_cli.errors import ClimbError
from climb_cli.raster.bands import Band, band_code
from climb_cli.raster.formats import envi, paths, truncation
from climb_cli.raster.formats.containers import image_subdatasets, refuse_hdf4, refuse_unusable, variable_name
from climb_cli.raster.formats.envi import Header, is_header, read_header
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.layers import parse_name
from climb_cli.raster.metadata import (
    acquisition_time,
    dlr_metadata_beside,
    read_bands,
    reflectance_scale_factor,
)
from climb_cli.raster.reader import FillRules, RasterFile, StoredPixels, joined
from climb_cli.raster.swath import stated_swath
from climb_cli.text.decoding import excerpt, to_number

CACHE_BYTES = 192 * 2**20
OPAQUE_SHARE = 0.8  # of an alpha band's pixels above 0 are at its maximum; a feathered edge is the rest
_GLIMPSE_SIDE = 256
_SELF_DESCRIBING = (
    *truncation.TIFF_SIGNATURES,
    b"\0\0\0\x0cjP  ",
    b"\xff\x4f\xff\x51",
    b"<VRTDataset",
    b"EHFA_HEADER_TAG",
    b"\x89HDF",
    b"CDF\x01",
    b"CDF\x02",
)


@dataclass(frozen=True)
class _Opened:
    dataset: Any
    data: Path | None = None  # None: no plain file on disk
    header: Header | None = None
    files: list[Path] = field(default_factory=list)
    whole: bool = False  # whether the length of all that it reads was checked


@contextmanager
def gdal_session() -> Iterator[None]:
    """A fixed cache, where GDAL's default would grow with the machine, and direct reads that bypass it.

    Direct reads are safe only on files that `open_raster` has found whole.
    """
    options = {"GTIFF_DIRECT_IO": "YES", "GDAL_ONE_BIG_READ": "YES"}
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, **options), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


def open_raster(
    path: str,
    rules: FillRules,
    stack: ExitStack,
    *,
    spectral: bool = True,
    name: str | None = None,
    driver: str | None = None,
) -> RasterFile:
    """Open a raster until `stack` closes. For ENVI, the path may be the header's.

    `spectral` is off when the wavelengths come from elsewhere. `name` stands for the path in messages.
    `driver` allows that format only.
    """
    with paths.reported_as(name or path, path):
        opened = _open(path, stack, driver)
        name = name or str(opened.data or path)
        if not opened.dataset.count:
            return _from_subdatasets(opened, name, rules, stack, spectral)
        refuse_unusable(opened.dataset, name)
        return _as_file(opened, name, rules, spectral)


def _open(path: str, stack: ExitStack, driver: str | None) -> _Opened:
    try:
        if paths.is_virtual(path) or Path(path).is_dir():
            return _open_virtual(path, stack, driver)
        return _open_on_disk(Path(path), stack, driver)
    except (RasterioError, CPLE_BaseError, UnicodeError) as error:
        advice = (
            "Give a product as it was downloaded, or a GeoTIFF, VRT, JPEG 2000 or ENVI file with its .hdr."
        )
        if paths.is_virtual(path):
            advice = "Check the path with rio info."
        raise ClimbError(f"{path}: cannot be opened as a raster ({error}). {advice}") from error
    except OSError as error:
        raise ClimbError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _open_virtual(path: str, stack: ExitStack, driver: str | None) -> _Opened:
    truncation.check_zipped(path)
    with truncation.careful_reads():
        dataset = stack.enter_context(rasterio.open(path, driver=driver))
    truncation.check_virtual(dataset, path)
    return _Opened(dataset, files=paths.files_within(path))


def _open_on_disk(path: Path, stack: ExitStack, driver: str | None) -> _Opened:
    data, header, raw = _locate(path)
    if header and raw:
        copy = stack.enter_context(envi.checked_copy(header, data))
        dataset = stack.enter_context(rasterio.open(copy, driver="ENVI"))
        return _Opened(dataset, data, header, [data, header.path], whole=True)
    truncation.check_before_opening(data)
    alias = stack.enter_context(paths.utf8_alias(data))
    dataset = stack.enter_context(rasterio.open(alias, driver=driver))
    files = [data, *truncation.check_opened(dataset, alias)]
    virtual = [part for part in dataset.files if paths.is_virtual(part)]  # a VRT's sources
    files += [file for part in virtual for file in paths.files_within(part)]
    if header and _describes(header, dataset):
        return _Opened(dataset, data, header, [*files, header.path], whole=not virtual)
    return _Opened(dataset, data, None, files, whole=not virtual)


def _locate(path: Path) -> tuple[Path, Header | None, bool]:
    """The data file, its ENVI header if there is one, and whether the data is raw."""
    header = None
    if path.suffix.lower() == ".hdr":
        header = read_header(path)
        if not is_header(path):
            raise ClimbError(f"{path}: is not an ENVI header. Give the path of the data file instead.")
        path = envi.data_beside(path)
    with path.open("rb") as file:
        start = file.read(16)
    refuse_hdf4(path, start)
    described = start.startswith(_SELF_DESCRIBING) or path.suffix.lower() in (".vrt", ".png", ".jpg")
    header = header or envi.header_beside(path)
    could_be_raw = not described and path.suffix.lower() in envi.DATA_SUFFIXES
    if header and not could_be_raw and envi.belongs_to_another(header, path):
        header = None
    return path, header, header is not None and not described


def _describes(header: Header, dataset: Any) -> bool:
    sizes = {"bands": dataset.count, "lines": dataset.height, "samples": dataset.width}
    return all(header.integer(key, size) == size for key, size in sizes.items())


def _from_subdatasets(
    container: _Opened, name: str, rules: FillRules, stack: ExitStack, spectral: bool
) -> RasterFile:
    files: list[RasterFile] = []
    for path in image_subdatasets(container.dataset, name):
        file = open_raster(path, rules, stack, spectral=spectral, name=name)
        if len(file.bands) == 1:
            file = file.relabelled([replace(file.bands[0], name=variable_name(path))])
        if files and file.grid != files[0].grid:
            raise ClimbError(f"{name}: its bands lie on several grids. Give each by its name, as in {path}.")
        files.append(file)
    image = joined(files)
    image.files += container.files
    return image


def _as_file(opened: _Opened, name: str, rules: FillRules, spectral: bool) -> RasterFile:
    dataset, header = opened.dataset, opened.header
    xml = dlr_metadata_beside(opened.data) if opened.data else None
    bands = read_bands(dataset, name, header, xml, spectral)
    nodata = _declared_nodata(dataset, header)
    return RasterFile(
        _GdalPixels(opened, name, bands, nodata, rules),
        np.result_type(*dataset.dtypes),
        nodata,
        [*opened.files, *filter(None, [xml])],
        {**(header.fields if header else {}), **dataset.tags()},
        reflectance_scale_factor(dataset, header),
        acquisition_time(dataset, header),
    )


class _GdalPixels(StoredPixels):
    def __init__(
        self, opened: _Opened, name: str, bands: list[Band], nodata: float | None, rules: FillRules
    ) -> None:
        """`bands` has all the dataset's, alpha included."""
        self.name = name
        self._dataset = dataset = opened.dataset
        self._whole = opened.whole
        with self._reading():
            # Four layers of flags in bytes look like a colour picture with its alpha band.
            self._alpha = None if rules.keep_declared and dataset.count > 2 else _true_alpha(dataset)
        self._all_indexes = [index for index in dataset.indexes if index != self._alpha]
        if dataset.driver == "SENTINEL2":
            spectral = [index for index in self._all_indexes if not parse_name(bands[index - 1].name).layer]
            self._all_indexes = spectral or [1]
        self._mask_flags = [list(flags) for flags in dataset.mask_flag_enums]
        declared = [dataset.nodatavals[index - 1] for index in self._all_indexes]
        if dataset.nodata is None and nodata is not None:  # from a header that GDAL did not read
            declared = [nodata] * len(declared)
        bands = [bands[index - 1] for index in self._all_indexes]
        super().__init__(name, _grid(dataset, name), _named_by_file(bands, name), declared, rules)

    @property
    def _indexes(self) -> list[int]:
        return [self._all_indexes[position] for position in self._positions]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        care: AbstractContextManager[None] = nullcontext() if self._whole else truncation.careful_reads()
        try:
            with care:
                yield
        except RasterioError as error:
            raise truncation.unreadable(self.name, error) from error

    def _stored(self, window: Window) -> Array:
        dataset, indexes = self._dataset, self._indexes
        with self._reading():
            if len(set(dataset.dtypes)) > 1:
                return np.stack([dataset.read(index, window=window.ranges) for index in indexes])
            if dataset.interleaving != Interleaving.pixel:
                stored: Array = dataset.read(indexes, window=window.ranges)
                return stored
            # Five times faster in the file's own order.
            buffer = np.empty((*window.shape, len(indexes)), dataset.dtypes[0])
            dataset.read(indexes, window=window.ranges, out=buffer.transpose(2, 0, 1))
            return transposed(buffer.reshape(-1, len(indexes))).reshape(-1, *window.shape)

    def _hidden(self, window: Window) -> Array | None:
        with self._reading():
            if self._alpha:
                opacity = self._dataset.read(self._alpha, window=window.ranges)
            elif MaskFlags.per_dataset in self._mask_flags[0] and MaskFlags.alpha not in self._mask_flags[0]:
                opacity = self._dataset.read_masks(1, window=window.ranges)
            elif [] in self._mask_flags:  # GDAL's sign that a band has a mask of its own
                opacity = self._dataset.read_masks(self._indexes, window=window.ranges)
            else:
                return None
        return np.asarray(opacity <= 0)


def _true_alpha(dataset: Any) -> int | None:
    """GDAL calls the last of four byte bands alpha, though it may be infrared. Real alpha is mostly full."""
    if dataset.count < 2 or ColorInterp.alpha not in dataset.colorinterp:
        return None
    index: int = dataset.colorinterp.index(ColorInterp.alpha) + 1
    if parse_name(dataset.descriptions[index - 1]).layer:
        return None
    glimpse = dataset.read(index, out_shape=tuple(min(size, _GLIMPSE_SIDE) for size in dataset.shape))
    shown = glimpse[glimpse > 0]
    is_alpha = not shown.size or np.mean(shown == shown.max()) >= OPAQUE_SHARE
    return index if is_alpha else None


def _named_by_file(bands: list[Band], path: str) -> list[Band]:
    """A lone band takes the code in its file's name, or failing any name, the file's."""
    if len(bands) > 1 or band_code(bands[0].name):
        return bands
    stem = Path(path.partition("?")[0]).stem.encode(errors="replace").decode()
    return [replace(bands[0], name=band_code(stem) or bands[0].name or stem)]


def _declared_nodata(dataset: Any, header: Header | None) -> float | None:
    if dataset.nodata is not None:
        return float(dataset.nodata)
    if header is None or (text := header.fields.get("data ignore value")) is None:
        return None
    if text.lower().lstrip("+-") in ("nan", "inf"):
        return float("nan")
    if (value := to_number(text)) is None:
        raise ClimbError(f"{header.path}: 'data ignore value' is {excerpt(text)}. Set it to one number.")
    return value


def _grid(dataset: Any, name: str) -> Grid:
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        return stated_swath(dataset, name) or Grid(*dataset.shape)
    crs = dataset.crs
    if not crs and dataset.driver == "netCDF" and "degrees_east" in dataset.tags().values():
        crs = CRS.from_epsg(4326)  # under CF, longitudes and latitudes need no grid mapping
    on_earth = crs and (crs.is_projected or crs.is_geographic)
    return Grid(dataset.height, dataset.width, dataset.transform, crs if on_earth else None)
