"""Variables with named dimensions, as netCDF and Zarr hold them under the CF conventions, read as rasters."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.products import hdf5
from climb_cli.raster.bands import Band
from climb_cli.raster.formats.containers import TIME_NAMES, X_NAMES, Y_NAMES, several_dates
from climb_cli.raster.grid import Grid, Window
from climb_cli.raster.layers import parse_name
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.raster.swath import swath_grid
from climb_cli.text.decoding import iso_time

# For each map axis, its usual names, and what its standard_name, units or axis attribute says.
_MAP_AXES = {
    "columns": (X_NAMES, r"projection_x_coordinate|longitude|degrees?[ _]east|x"),
    "rows": (Y_NAMES, r"projection_y_coordinate|latitude|degrees?[ _]north|y"),
}
_DEGREES = {"columns": r"lon(gitude)?s?", "rows": r"lat(itude)?s?"}  # names of a swath's arrays
_CRS_KEYS = ("crs_wkt", "spatial_ref", "crs", "proj:wkt2", "proj:code", "proj:epsg", "epsg", "proj4_string")
_FILL_KEYS = ("_FillValue", "missing_value", "nodata", "fill_value")  # the last two are odc-stac's and EOPF's
_UNWRITTEN = {"f": 9.969209968386869e36, "i": -32767.0}  # netCDF's own fill, where a file declares none
_TIME_KEYS = ("time_coverage_start", "isodate")
_LEGEND_KEYS = ("flag_values", "flag_masks", "flag_meanings")
_WAVELENGTH = r"(?i)(\w+_)?(wavelengths?(_\dd)?|waves?|wave_nm|wl|wvl|lambda)"
_WIDTH = r"(?i)fwhm|bandwidth|bandpass|full_width_half_max"
_GENERIC_NAME = r"(?i)band_?\d+|band_data|__xarray_dataarray_variable__"
_UNEVEN = 0.1  # pixels by which coordinates may stray from even steps, beyond their type's rounding


@dataclass(frozen=True, eq=False)
class Variable:
    path: str  # with its groups, as in geophysical_data/rhos
    dimensions: tuple[str, ...]
    array: Any  # has a shape and a dtype, and can be sliced
    attributes: Mapping[str, Any]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def label(self) -> str:
        """Its name; or, where rioxarray has numbered it, the band's or layer's name that it has kept."""
        stated = self.texts("long_name")
        is_telling = len(stated) == 1 and (parse_name(stated[0]).layer or parse_name(stated[0]).band)
        is_numbered = re.fullmatch(_GENERIC_NAME, self.name)
        return stated[0] if is_telling and is_numbered else self.name

    def texts(self, key: str) -> list[str]:
        """An attribute's items; none if it is absent."""
        value: Any = self.attributes.get(key)
        is_empty = value is None or np.size(value) == 0 or getattr(value, "shape", ()) is None
        return [] if is_empty else [hdf5.text(item) for item in np.ravel(value)]

    def text(self, key: str) -> str:
        return next(iter(self.texts(key)), "")

    def numbers(self, key: str) -> list[float]:
        """An attribute's items, if they are all numbers."""
        with suppress(ValueError):
            return [float(item) for item in self.texts(key)]
        return []

    def matching(self, pattern: str) -> list[float]:
        """The numbers of the first attribute whose name matches."""
        found = (self.numbers(key) for key in self.attributes if re.fullmatch(pattern, key))
        return next(filter(None, found), [])

    @property
    def fills(self) -> list[float]:
        """Exactly as they are stored: float32's shortest text would be another number in float64."""
        values = (np.ravel(self.attributes[key])[:1] for key in _FILL_KEYS if self.numbers(key))
        return [float(value[0]) for value in values]

    def values(self) -> Array:
        """All of it in physical units, with NaN for fill."""
        stored: Array = np.array(self.array[(slice(None),) * len(self.dimensions)], float)
        stored[np.isin(stored, [*self.fills, _UNWRITTEN["f"]])] = np.nan
        (scale,), (offset,) = self.numbers("scale_factor") or [1], self.numbers("add_offset") or [0]
        return stored * scale + offset


class Dataset:
    def __init__(
        self,
        where: str,
        variables: Sequence[Variable],
        attributes: Mapping[str, Any],
        other_crs: Callable[[Variable], CRS | None] = lambda _: None,
    ) -> None:
        """`other_crs` is asked when a variable's attributes hold no WKT and no code."""
        self.where = where
        self.variables = {variable.path: variable for variable in variables}
        self._root = Variable("", (), None, attributes)
        self._other_crs = other_crs
        self._grids: dict[object, Grid] = {}

    @cached_property
    def images(self) -> dict[str, tuple[str, ...]]:
        """The variables that lie on a map or a swath, each with its axes: rows, columns, bands or other."""
        numeric = (variable for variable in self.variables.values() if variable.array.dtype.kind in "fiub")
        return {variable.path: axes for variable in numeric if (axes := self._axes(variable))}

    def band_count(self, path: str) -> int:
        return int(
            dict(zip(self.images[path], self.variables[path].array.shape, strict=True)).get("bands", 1)
        )

    def wavelength(self, path: str) -> float | None:
        """Of a variable that is one band, as its attributes state it and in their unit."""
        stated = self.variables[path].matching(_WAVELENGTH)
        return stated[0] if len(stated) == 1 and stated[0] > 0 else None

    def raster(self, path: str, rules: FillRules) -> RasterFile:
        with hdf5.reading(self.where):
            variable, axes = self.variables[path], self.images[path]
            sizes = dict(zip(axes, variable.array.shape, strict=True))
            if sizes.get("time", 1) > 1:
                raise several_dates(self.where, variable.dimensions[axes.index("time")], sizes["time"])
            if self.band_count(path) > hdf5.MOST_BANDS:
                raise ValueError(f"it has {self.band_count(path):,} bands")
            pixels = _Pixels(self.where, variable, axes, self._grid(variable), self._bands(variable), rules)
            tags = {key: " ".join(variable.texts(key)) for key in _LEGEND_KEYS if variable.texts(key)}
            dtype = hdf5.storable(pixels.dtype)
            return RasterFile(pixels, dtype, pixels.nodata, tags=tags, acquired=self._acquired(variable))

    # Axes

    def _axes(self, variable: Variable) -> tuple[str, ...] | None:
        if len(variable.dimensions) < 2 or not min(variable.array.shape):
            return None
        axes = [self._map_axis(variable, dimension) for dimension in variable.dimensions]
        if not {"rows", "columns"} <= set(axes):
            axes = self._swath_axes(variable)
        for position, (dimension, size) in enumerate(
            zip(variable.dimensions, variable.array.shape, strict=True)
        ):
            coordinate = self._coordinate(variable, dimension)
            is_time = re.fullmatch(TIME_NAMES, dimension.lower()) or (
                coordinate and " since " in coordinate.text("units")
            )
            axes[position] = axes[position] or (
                "time" if is_time else "bands" if size > 1 else f"single {position}"
            )
        return tuple(axes) if {"rows", "columns"} <= set(axes) and len(set(axes)) == len(axes) else None

    def _map_axis(self, variable: Variable, dimension: str) -> str:
        """The axis of the map that a dimension runs along, "rows" or "columns"; else empty."""
        coordinate = self._coordinate(variable, dimension)
        if coordinate is None and self._stated_transform(variable) is None:
            return ""
        stated = [coordinate.text(key).lower() for key in ("standard_name", "units", "axis") if coordinate]
        for axis, (names, marks) in _MAP_AXES.items():
            if re.fullmatch(names, dimension.lower()) or any(re.fullmatch(marks, text) for text in stated):
                return axis
        return ""

    def _swath_axes(self, variable: Variable) -> list[str]:
        axes = [""] * len(variable.dimensions)
        for longitude, _ in self._swaths(variable)[:1]:
            rows = variable.dimensions.index(longitude.dimensions[0])
            columns = len(axes) - 1 - variable.dimensions[::-1].index(longitude.dimensions[1])
            axes[rows], axes[columns] = "rows", "columns"
        return axes

    def _swaths(self, variable: Variable) -> list[tuple[Variable, Variable]]:
        """The arrays of longitude and latitude over two of a variable's dimensions."""
        fitting = [pair for pair in self._degrees if set(pair[0].dimensions) <= set(variable.dimensions)]
        return [pair for pair in fitting if variable not in pair]

    @cached_property
    def _degrees(self) -> list[tuple[Variable, Variable]]:
        planes = [variable for variable in self.variables.values() if len(variable.dimensions) == 2]
        longitudes, latitudes = (
            [plane for plane in planes if re.fullmatch(names, plane.name.lower())]
            or [plane for plane in planes if re.fullmatch(_MAP_AXES[axis][1], plane.text("units").lower())]
            for axis, names in _DEGREES.items()
        )
        return [(x, y) for x in longitudes for y in latitudes if x.dimensions == y.dimensions]

    def _near(self, variable: Variable, name: str) -> Variable | None:
        """The variable of this name in the same group, or else in the nearest group above."""
        groups = variable.path.split("/")[:-1]
        paths = ("/".join([*groups[:depth], name]) for depth in range(len(groups), -1, -1))
        return next((self.variables[path] for path in paths if path in self.variables), None)

    def _coordinate(self, variable: Variable, dimension: str) -> Variable | None:
        found = self._near(variable, dimension)
        return found if found and found.dimensions[:1] == (dimension,) else None

    # The grid

    def _grid(self, variable: Variable) -> Grid:
        """Variables of one group and the same dimensions share theirs."""
        axes = self.images[variable.path]
        rows, columns = (variable.dimensions[axes.index(axis)] for axis in ("rows", "columns"))
        key = variable.path.rpartition("/")[0], rows, columns
        if key in self._grids:
            return self._grids[key]
        height, width = (variable.array.shape[axes.index(axis)] for axis in ("rows", "columns"))
        x, y = self._coordinate(variable, columns), self._coordinate(variable, rows)
        transform, swaths = self._stated_transform(variable), self._swaths(variable)
        if x and y and self._map_axis(variable, rows) and (min(height, width) > 1 or not transform):
            crs = self._crs(variable, x)
            if crs or not swaths:  # beside longitudes and latitudes, x and y may merely count pixels
                (left, across), (top, down) = self._edge_and_step(x, crs), self._edge_and_step(y, crs)
                self._grids[key] = Grid(height, width, Affine(across, 0, left, 0, down, top), crs)
        elif transform:
            self._grids[key] = Grid(height, width, transform, self._crs(variable, variable))
        if key not in self._grids:
            longitude, latitude = (array.values() for array in swaths[0])
            if swaths[0][0].dimensions != (rows, columns):
                longitude, latitude = longitude.T, latitude.T
            self._grids[key] = swath_grid(
                np.where(abs(longitude) > 360, np.nan, longitude), latitude, self.where
            )
        return self._grids[key]

    def _edge_and_step(self, axis: Variable, crs: CRS | None) -> tuple[float, float]:
        """The coordinates are those of the pixels' centres."""
        centres = axis.values()
        rounding = float(np.spacing(np.abs(centres).max().astype(axis.array.dtype))) * (
            axis.array.dtype.kind == "f"
        )
        step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
        even = centres[0] + step * np.arange(len(centres))
        if not (step and np.abs(centres - even).max() <= _UNEVEN * abs(step) + rounding):
            raise ClimbError(
                f"{self.where}: its {axis.name} coordinates are not evenly spaced. "
                "Resample it to a regular grid."
            )
        metres = 1000 if axis.text("units") == "km" and crs and crs.linear_units == "metre" else 1
        return float(metres * (centres[0] - step / 2)), float(metres * step)

    def _mappings(self, variable: Variable) -> Iterator[Variable]:
        """The variables that may describe its map. After arithmetic, xarray no longer names one."""
        names = [
            variable.text("grid_mapping").partition(":")[0],
            "spatial_ref",
            "crs",
            self._root.text("projection_key"),
        ]
        return (found for name in names if name and (found := self._near(variable, name)))

    def _stated_transform(self, variable: Variable) -> Affine | None:
        """GDAL's and rioxarray's. It is stale after a crop, so coordinates count for more."""
        for mapping in self._mappings(variable):
            with suppress(TypeError, ValueError):
                transform = Affine.from_gdal(*map(hdf5.number, mapping.text("GeoTransform").split()))
                return None if transform.is_degenerate else transform
        return None

    def _crs(self, variable: Variable, x: Variable) -> CRS | None:
        for holder in (*self._mappings(variable), variable, x, self._root):
            for key in _CRS_KEYS:
                with suppress(ValueError):
                    if text := holder.text(key):
                        return hdf5.stated_crs(text)
        in_degrees = x.name.lower().startswith("lon") or "east" in x.text("units")
        return self._other_crs(variable) or (CRS.from_epsg(4326) if in_degrees else None)

    # Bands and the date

    def _bands(self, variable: Variable) -> list[Band]:
        count, axes = self.band_count(variable.path), self.images[variable.path]
        dimension = variable.dimensions[axes.index("bands")] if count > 1 else None
        lists = [
            other for other in self.variables.values() if dimension and other.dimensions[:1] == (dimension,)
        ]

        def along(pattern: str) -> list[Array]:
            """Each list of one number for each band, among the variables and the attributes."""
            found = [
                item for item in lists if re.fullmatch(pattern, item.name) and item.array.dtype.kind in "fiub"
            ]
            numbers = [item.array[:] for item in found if len(item.dimensions) == 1]
            numbers += [variable.matching(pattern), self._root.matching(pattern) if count > 1 else []]
            return [hdf5.per_band(values, count) for values in numbers if len(values) == count]

        coordinate = self._coordinate(variable, dimension) if dimension else None
        has_unit = coordinate and re.fullmatch(r"[nuµ]m|(nano|micro)\w+", coordinate.text("units").lower())
        wavelengths = along(
            f"{_WAVELENGTH}|{re.escape(dimension)}" if has_unit and dimension else _WAVELENGTH
        )
        bands = self._spectral(wavelengths, next(iter(along(_WIDTH)), None)) or [Band()] * count
        for flags in along("good_wavelengths|bbl")[:1]:
            bands = hdf5.flagged_good(bands, flags)
        names = self._band_names(variable, coordinate, count)
        scales, offsets = (
            np.broadcast_to([*map(hdf5.number, variable.texts(key))] or [default], count).tolist()
            for key, default in (("scale_factor", 1.0), ("add_offset", 0.0))
        )
        unit = variable.text("units") or None
        return [
            replace(band, name=name, scale=scale, offset=offset, unit=unit)
            for band, name, scale, offset in zip(bands, names, scales, offsets, strict=True)
        ]

    def _spectral(self, candidates: Sequence[Array], widths: Array | None) -> list[Band] | None:
        """By the first list that holds wavelengths. A dimension of that name may merely count the bands."""
        for values in candidates:
            if len(values) > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all():
                continue
            try:
                return hdf5.spectral_bands(values, widths, self.where)
            except ClimbError as error:
                warn("wavelengths", f"{error} They are ignored.")
        return None

    @staticmethod
    def _band_names(variable: Variable, coordinate: Variable | None, count: int) -> Sequence[str | None]:
        """From a coordinate of strings; or from long_name, where rioxarray keeps them."""
        if count == 1:
            return [variable.label]
        if coordinate and coordinate.array.dtype.kind in "SOU":
            # Classic netCDF has a row of characters for each.
            return [hdf5.text(b"".join(name) if np.ndim(name) else name) for name in coordinate.array[:]]
        names = variable.texts("long_name")
        names = re.findall(r"'([^']*)'", names[0]) if len(names) == 1 else names
        return names if len(names) == count else [None] * count

    def _acquired(self, variable: Variable) -> str | None:
        """As stated; or from one value, in units such as "days since 1990-01-01"."""
        if stated := next(filter(None, (iso_time(self._root.text(key)) for key in _TIME_KEYS)), None):
            return stated
        axes = self.images[variable.path]
        time = self._near(variable, variable.dimensions[axes.index("time")] if "time" in axes else "time")
        with suppress(LookupError, OverflowError, TypeError, ValueError):
            if time and np.prod(time.array.shape) == 1:
                unit, start = time.text("units").split(" since ")
                elapsed = timedelta(**{unit: float(time.values().item())})
                return iso_time((datetime.fromisoformat(start) + elapsed).isoformat())
        return None


class _Pixels(hdf5.ArrayPixels):
    """A variable's stored values, with north at the top."""

    def __init__(
        self,
        name: str,
        variable: Variable,
        axes: Sequence[str],
        grid: Grid,
        bands: Sequence[Band],
        rules: FillRules,
    ) -> None:
        self.dtype = np.dtype(variable.array.dtype).newbyteorder("=")
        fills = variable.fills
        if (
            self.dtype.kind == "i" and variable.text("_Unsigned") == "true"
        ):  # classic netCDF has no such types
            self.dtype = np.dtype(f"u{self.dtype.itemsize}")
            fills = [fill % 256**self.dtype.itemsize for fill in fills]
        if self.dtype.kind in "iu":  # a fill that the type cannot hold marks nothing
            fills = [fill for fill in fills if np.iinfo(self.dtype).min <= fill <= np.iinfo(self.dtype).max]
        self.nodata = next(iter(fills), None)
        others = fills or ([_UNWRITTEN[self.dtype.kind]] if self.dtype.kind in _UNWRITTEN else [])
        self._fill_values = tuple(filter(np.isfinite, others))
        # xarray keeps the limits of the packed integers when it unpacks them, so they hold only for integers.
        limits = variable.numbers("valid_range") or [
            *variable.numbers("valid_min"),
            *variable.numbers("valid_max"),
        ]
        self._limits = (
            limits if len(limits) == 2 and limits[0] < limits[1] and self.dtype.kind != "f" else None
        )
        self._is_flipped = bool(grid.crs and grid.affine.e > 0 and not grid.affine.b and not grid.bend)
        if self._is_flipped:
            across, _, left, _, down, top = grid.affine[:6]
            grid = replace(grid, transform=Affine(across, 0, left, 0, -down, top + down * grid.height))
        super().__init__(name, variable.array, axes, grid, bands, self.nodata, rules)

    def _fills(self, dtype: np.dtype[Any]) -> list[Array]:
        if self._rules.keep_declared:
            return []
        values = np.array(self._fill_values)
        cast = values.astype(dtype)
        return [*super()._fills(dtype), *(cast if dtype.kind == "f" else cast[cast == values])]

    def _stored(self, window: Window) -> Array:
        if self._is_flipped:
            rows = slice(self.grid.height - window.rows.stop, self.grid.height - window.rows.start)
            block = np.ascontiguousarray(super()._stored(Window(rows, window.columns))[:, ::-1])
        else:
            block = super()._stored(window)
        values: Array = block.view(self.dtype)
        if self._limits and self.nodata is not None and not self._rules.keep_declared:
            values[(values < self._limits[0]) | (values > self._limits[1])] = self.nodata
        return values
