"""GeoTIFF, COG and ENVI output, window by window, with metadata that other tools read back."""

import errno
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.raster.bands import Band
from climb_cli.raster.creation import check_creation_options
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.formats import envi
from climb_cli.raster.formats.envi import format_list
from climb_cli.raster.formats.paths import utf8_alias
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.page_cache import written_through
from climb_cli.raster.staging import Staging

BLOCK = 256
BLOCK_STEP = 16  # TIFF's rule for a block's sides
LEAST_BLOCK = 32  # smaller ones compress badly, and cost more to list than their padding does
MOST_PADDING = 0.07  # of an axis, before smaller blocks are worth their slower reading
ACQUISITION_TAG = "ACQUISITION_TIME"  # in a header, this becomes ENVI's own "acquisition time"
_LAYOUT_OPTIONS = {"TILED", "BLOCKXSIZE", "BLOCKYSIZE"}
_TAKE_PREDICTOR = {"DEFLATE", "LZW", "ZSTD"}

WriteWindow = Callable[[Window, Array], None]


@dataclass(frozen=True)
class RasterOutput:
    path: Path
    grid: Grid
    bands: Sequence[Band]
    encoding: Encoding
    driver: str = "GTiff"
    options: Mapping[str, str] = field(default_factory=dict)  # creation options, with upper-case names
    tags: Mapping[str, str] = field(default_factory=dict)
    reflectance_scale_factor: float | None = None

    @property
    def size(self) -> int:
        """Bytes of pixels, uncompressed."""
        return self.grid.height * self.grid.width * len(self.bands) * np.dtype(self.encoding.dtype).itemsize

    def blocks(self, window_side: int) -> tuple[int, int]:
        """Rows and columns of a TIFF's blocks."""
        return _block_side(self.grid.height, window_side), _block_side(self.grid.width, window_side)

    def needs_copy(self, window_side: int) -> bool:
        """Whether to write plain tiles first and convert them. A compressed block is written only once."""
        compressed = self.options.get("COMPRESS", "NONE").upper() != "NONE"
        relaid = bool(_LAYOUT_OPTIONS & set(self.options)) or (
            compressed and not self._in_whole_blocks(window_side)
        )
        return self.driver == "COG" or (self.driver == "GTiff" and relaid)

    def _in_whole_blocks(self, window_side: int) -> bool:
        axes = zip(self.grid.window.shape, self.blocks(window_side), strict=True)
        return all(window_side >= size or window_side % block == 0 for size, block in axes)

    def disk_needed(self, window_side: int) -> int:
        """At most: compression is not counted on, and a COG's overviews add a third, twice."""
        axes = zip(self.grid.window.shape, self.blocks(window_side), strict=True)
        padding = np.prod([_padded(size, block) / size for size, block in axes])
        copies = 2.7 if self.driver == "COG" else 1 + self.needs_copy(window_side)
        return int(self.size * copies * (1 if self.driver == "ENVI" else padding))

    def claim(self, staging: Staging, new_folder: bool = False) -> None:
        """Check all that can be checked before the work starts."""
        staging.claim(self.path, new_folder=new_folder)
        check_creation_options(self.driver, self.options, self.encoding.dtype, self.path)
        if self.driver != "ENVI":
            return
        header = self.path.with_suffix(".hdr")
        staging.claim(header)
        shadow = self.path.with_name(self.path.name + ".hdr")
        if shadow != header and shadow.exists():
            raise ClimbError(
                f"{shadow}: would be read in place of the new header. "
                "Remove it, or choose another output name."
            )
        if header.exists() and (
            others := [p for p in envi.data_files_beside(header) if p.name != self.path.name]
        ):
            raise ClimbError(f"{header}: is the header of {others[0].name}. Choose another output name.")
        a, b, _, d, e, _ = self.grid.affine[:6]
        if (b or d) and not (np.isclose(a, -e, rtol=1e-6) and np.isclose(b, d, rtol=1e-6)):
            raise ClimbError(
                f"{self.path}: ENVI cannot hold this skewed or mirrored rotated grid. Write a GeoTIFF."
            )
        if self.grid.control_points():
            warn(
                "swath-output",
                f"{self.path}: ENVI output holds only the straight grid that fits this swath best. "
                "Write a GeoTIFF to keep its ground control points.",
            )
        if self.encoding.dtype == "int8":
            raise ClimbError(f"{self.path}: ENVI has no int8. Pass --dtype int16.")

    @contextmanager
    def open(self, staging: Staging, window_side: int) -> Iterator[WriteWindow]:
        """Yields a function that stores one (bands, rows, columns) window. Every pixel must be written."""
        staged = staging.stage(self.path)
        copied = self.needs_copy(window_side)
        with utf8_alias(staged) as target:
            first = target.with_name("plain-" + target.name) if copied else target
            with self._writing():
                dataset = self._create(first, {} if copied else self.options, window_side)

            def write(window: Window, data: Array) -> None:
                with self._writing():
                    dataset.write(data, window=window.ranges)

            never_read_again = self.driver == "GTiff" and not copied and self._in_whole_blocks(window_side)
            try:
                with written_through(first) if never_read_again else nullcontext():
                    yield write
            except BaseException:
                with suppress(RasterioError, CPLE_BaseError):  # the first fault is the one to report
                    dataset.close()
                raise
            with self._writing():
                dataset.close()
                if self.driver == "ENVI":
                    self._finish_envi(target, staging.stage(self.path.with_suffix(".hdr")))
                    return
                _verify_tiff(first)
                if copied:
                    self._convert(first, target, window_side)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Several outputs are open at once, so a failure must say whose it is."""
        try:
            yield
        except (RasterioError, CPLE_BaseError) as error:
            raise OSError(errno.EIO, str(error.__cause__ or error), str(self.path)) from error
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error

    def _tiff_options(self, options: Mapping[str, str], window_side: int) -> dict[str, Any]:
        rows, columns = self.blocks(window_side)
        layout = {"TILED": "YES", "BLOCKYSIZE": rows, "BLOCKXSIZE": columns}
        if options.get("TILED", "YES").upper() in ("NO", "FALSE", "OFF", "0"):
            layout = {}
        if self._takes_predictor(options):  # 3 differences a float's bytes, and 2 whole numbers
            layout["PREDICTOR"] = 3 if np.dtype(self.encoding.dtype).kind == "f" else 2
        # Without PHOTOMETRIC, the fourth of four byte bands would become alpha.
        return {**layout, "INTERLEAVE": "BAND", "BIGTIFF": "IF_SAFER", "PHOTOMETRIC": "MINISBLACK", **options}

    @staticmethod
    def _takes_predictor(options: Mapping[str, Any]) -> bool:
        """A predictor needs samples of whole bytes, which NBITS would cut."""
        return options.get("COMPRESS", "").upper() in _TAKE_PREDICTOR and "NBITS" not in options

    def _envi_options(self, options: Mapping[str, str]) -> dict[str, Any]:
        """Other tools take the ending at its word."""
        interleave = {".bil": "BIL", ".bip": "BIP"}.get(self.path.suffix.lower(), "BSQ")
        return {"INTERLEAVE": interleave, **options, "SUFFIX": "ADD"}

    def _create(self, path: Path, options: Mapping[str, str], window_side: int = BLOCK) -> Any:
        is_envi = self.driver == "ENVI"
        settings = self._envi_options(options) if is_envi else self._tiff_options(options, window_side)
        points = None if is_envi else self.grid.control_points()
        dataset = rasterio.open(
            path, "w", "ENVI" if is_envi else "GTiff", self.grid.width, self.grid.height, len(self.bands),
            self.grid.crs, None if points else self.grid.transform, self.encoding.dtype, self.encoding.nodata,
            **({"gcps": points} if points else {}),
            **{name.lower(): value for name, value in settings.items()},
        )  # fmt: skip
        if not is_envi:
            self._tag_tiff(dataset)
        return dataset

    def _tag_tiff(self, dataset: Any) -> None:
        dataset.update_tags(**self.tags)
        if acquired := self.tags.get(ACQUISITION_TAG):  # also in GDAL's own place and form
            dataset.update_tags(ns="IMAGERY", ACQUISITIONDATETIME=acquired.replace("T", " ").rstrip("Z"))
        dataset.scales, dataset.offsets = [b.scale for b in self.bands], [b.offset for b in self.bands]
        dataset.units = [band.unit or "" for band in self.bands]
        for index, band in enumerate(self.bands, 1):
            dataset.set_band_description(
                index, band.name or (f"{band.wavelength:g} nm" if band.wavelength else "")
            )
            if band.wavelength or not band.good:
                dataset.update_tags(index, bbl=int(band.good))
            if band.wavelength:
                dataset.update_tags(
                    index, wavelength=f"{band.wavelength:.10g}", wavelength_units="Nanometers"
                )
                dataset.update_tags(
                    index, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=f"{band.wavelength / 1000:.10g}"
                )
            if band.fwhm:
                dataset.update_tags(index, fwhm=f"{band.fwhm:.10g}")
                dataset.update_tags(index, ns="IMAGERY", FWHM_UM=f"{band.fwhm / 1000:.10g}")

    def _convert(self, plain: Path, target: Path, window_side: int) -> None:
        cog = {
            "BLOCKSIZE": BLOCK,
            "COMPRESS": "DEFLATE",
            "LEVEL": 1,
            "BIGTIFF": "IF_SAFER",
            "RESAMPLING": "AVERAGE",
        }
        if "COMPRESS" in self.options:
            del cog["LEVEL"]
        if self._takes_predictor({**cog, **self.options}):
            cog["PREDICTOR"] = "YES"  # the driver picks the one for the type
        is_cog = self.driver == "COG"
        options = {**cog, **self.options} if is_cog else self._tiff_options(self.options, window_side)
        _copy_aside(plain, target, self.driver, options)
        plain.unlink()
        _verify_tiff(target)

    def _finish_envi(self, data: Path, header: Path) -> None:
        """Keep GDAL's layout and georeferencing, drop its temporary path, and add what it cannot write."""
        if data.stat().st_size != self.size:
            raise OSError(errno.EIO, "the file is incomplete")
        written = data.with_name(data.name + ".hdr").read_text(encoding="utf-8", errors="replace")
        if "byte order" not in written:
            raise OSError(errno.EIO, "the header is incomplete")
        lines = [re.sub(r"(?ms)^(description|band names) = \{.*?\}$\n?", "", written).rstrip()]
        lists: dict[str, list[float]] = {"bbl": [int(band.good) for band in self.bands]}
        if any(band.wavelength for band in self.bands):
            lines.append("wavelength units = Nanometers")
            lists["wavelength"] = [band.wavelength or 0 for band in self.bands]
        if any(band.fwhm for band in self.bands):
            lists["fwhm"] = [band.fwhm or 0 for band in self.bands]
        # Never both kinds of scale: a tool that knows both would apply it twice.
        factor = self.reflectance_scale_factor
        if factor and all(np.isclose(band.scale * factor, 1) and not band.offset for band in self.bands):
            lines.append(f"reflectance scale factor = {factor:.10g}")
        elif any((band.scale, band.offset) != (1, 0) for band in self.bands):
            lists["data gain values"] = [band.scale for band in self.bands]
            lists["data offset values"] = [band.offset for band in self.bands]
        lines.append(
            "band names = " + format_list([b.name or f"Band {i}" for i, b in enumerate(self.bands, 1)])
        )
        lines += [f"{key} = {format_list([f'{v:.12g}' for v in values])}" for key, values in lists.items()]
        lines += [f"{key.lower().replace('_', ' ')} = {value}" for key, value in self.tags.items()]
        for path in (header, data.with_name(data.name + ".hdr")):  # the second is for reading back
            path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def choose_driver(path: Path, asked: str | None, for_cube: bool = True) -> str:
    """The driver asked for, else the one that the file name implies. --driver bears on cubes alone."""
    suffix = path.suffix.lower()
    if suffix == ".hdr":
        raise ClimbError(
            f"{path}: is a header's name. Name the data file, such as {path.stem}.bsq; "
            "its header is written beside it."
        )
    if asked:
        return asked
    if suffix in (".tif", ".tiff", ".gtiff"):
        return "GTiff"
    if suffix in envi.DATA_SUFFIXES:
        return "ENVI"
    otherwise = ", or pass --driver" if for_cube else ""
    raise ClimbError(f"{path}: the ending {suffix} names no output format. Use .tif or .bsq{otherwise}.")


def _block_side(size: int, window_side: int) -> int:
    """The largest that pads an axis little and, if it can, divides the windows that are written."""
    step = window_side if window_side % LEAST_BLOCK == 0 else BLOCK
    sides = range(LEAST_BLOCK if size > BLOCK_STEP else BLOCK_STEP, BLOCK + 1, BLOCK_STEP)
    usable = [side for side in reversed(sides) if window_side >= size or step % side == 0]
    allowed = max((1 + MOST_PADDING) * size, min(_padded(size, side) for side in usable))
    return next(side for side in usable if _padded(size, side) <= allowed)


def _padded(size: int, block: int) -> int:
    return -(-size // block) * block


def _copy_aside(source: Path, target: Path, driver: str, options: Mapping[str, Any]) -> None:
    """GDAL cannot be interrupted, so it works on another thread while this one stays open to Ctrl-C."""
    done: Future[None] = Future()

    def copy() -> None:
        try:
            with rasterio.Env(GTIFF_DIRECT_IO="NO"):
                rasterio.shutil.copy(source, target, driver=driver, **options)
            done.set_result(None)
        except BaseException as error:
            done.set_exception(error)

    threading.Thread(target=copy, daemon=True).start()
    done.result()


def _verify_tiff(path: Path) -> None:
    """GDAL only logs a failure to flush, as on a full disk. Make sure that the last blocks are there."""
    size = path.stat().st_size
    with rasterio.open(path) as dataset:
        rows, columns = (
            -(-length // block) for length, block in zip(dataset.shape, dataset.block_shapes[0], strict=True)
        )
        blocks = [
            (band, column, row)
            for band in dataset.indexes
            for row, column in {(0, 0), (rows - 1, columns - 1)}
        ]
        blocks += [(band, c, r) for band in {1, dataset.count} for r in range(rows) for c in range(columns)]
        for band, column, row in blocks:
            offset, length = (
                int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not length or offset + length > size:
                raise OSError(errno.EIO, "the file is incomplete")
