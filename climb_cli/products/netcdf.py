"""netCDF, classic or netCDF-4: which of its variables make the image. `cf.py` reads each as a raster."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import rasterio
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from scipy.io import netcdf_file

from climb_cli.errors import ClimbError
from climb_cli.products import hdf5, quality
from climb_cli.products.cf import Dataset, Variable
from climb_cli.products.contents import content_of
from climb_cli.products.locations import first_bytes
from climb_cli.products.product import Product, Request
from climb_cli.products.roles import assemble
from climb_cli.raster.bands import band_code
from climb_cli.raster.formats import paths
from climb_cli.raster.layers import Layer, parse_name
from climb_cli.raster.reader import joined

_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"  # the library's own mark
_BY_WAVELENGTH = re.compile(r"(.*?)_?(\d{3,4}(?:\.\d+)?)(?:nm)?(?:_\w+)?")  # as in rhos_443
# What ocean-colour processors write for each wavelength. Of several, the nearest to the surface is read.
_QUANTITIES = ("rhos", "rrs", "rhow", "rw", "rhorc", "rhot", "rtoa", "lt")
_MOST_LISTED = 8


def read(path: Path, name: str | None, request: Request, stack: ExitStack) -> Product | None:
    """The variable `name`, or else the file's one image. None if that lies on no map and no swath."""
    where = f"{path}:{name}" if name else str(path)
    with hdf5.reading(where):
        dataset = _opened(path, where, stack)
        if dataset is None or not dataset.images:
            return None
        choices = _choices(dataset)
        chosen = _named(dataset, choices, name.lstrip("/")) if name else _only(choices, path)
        if not chosen:
            return None
        product = _product(dataset, chosen, request)
    image = product.finest
    if len(image.bands) == 1 and not name and not parse_name(image.bands[0].name).layer:
        image = image.relabelled([replace(image.bands[0], name=_lone_name(image.bands[0].name, path))])
    image.files.append(path)
    return replace(product, parts=[image], left_out=() if name else product.left_out, listed=True)


def _lone_name(name: str | None, path: Path) -> str | None:
    """A file of one band may have its code in its own name."""
    return name if band_code(name) else band_code(path.stem) or name


# Which variables


def _choices(dataset: Dataset) -> dict[str, list[str]]:
    """The images that the file offers, each with its variables in the order of their bands.

    Those are its cubes; else its sets of one variable for each wavelength; else the variables that are named
    like bands; else each other variable.
    """
    images = [path for path in dataset.images if not _role(dataset.variables[path])] or list(dataset.images)
    if cubes := {path: [path] for path in images if dataset.band_count(path) > 1}:
        return cubes
    named = [path for path in images if parse_name(dataset.variables[path].label).band]
    quantities: dict[str, dict[str, float]] = {}
    for path in images:
        quantity, wavelength = _quantity(dataset, path)
        if wavelength and path not in named:
            quantities.setdefault(quantity, {})[path] = wavelength
    spectra = {
        key: sorted(bands, key=bands.__getitem__) for key, bands in quantities.items() if len(bands) > 1
    }
    groups: dict[str, list[str]] = {}
    for path in named:
        groups.setdefault(path.rpartition("/")[0], []).append(path)
    if spectra and len(named) < 2:
        return spectra
    return groups or {path: [path] for path in images}


def _quantity(dataset: Dataset, path: str) -> tuple[str, float | None]:
    """A variable's name less its wavelength, and that wavelength, as stated or as its name has it."""
    found, stated = _BY_WAVELENGTH.fullmatch(dataset.variables[path].name), dataset.wavelength(path)
    if not found:
        return "bands", stated
    return found[1], stated or (float(found[2]) if found[1].lower() in _QUANTITIES else None)


def _only(choices: Mapping[str, list[str]], path: Path) -> list[str]:
    names = {key.rpartition("/")[2].lower(): key for key in choices}
    if known := [names[quantity] for quantity in _QUANTITIES if quantity in names]:
        return choices[known[0]]
    first, *others = choices
    if others:
        listed = ", ".join(list(choices)[:_MOST_LISTED])
        example = first or others[0]
        raise ClimbError(f"{path}: holds several images: {listed}. Name one, as in {path}:{example}.")
    return choices[first]


def _named(dataset: Dataset, choices: Mapping[str, list[str]], name: str) -> list[str]:
    """A variable by its path or its name; or a set of them, by their group or their quantity."""
    if name in dataset.images or name in choices:
        return choices.get(name, [name])
    return [path for path in dataset.images if dataset.variables[path].name == name][:1]


def _role(variable: Variable) -> Layer | None:
    """By its name; or a quality layer, if it has a legend."""
    layer = parse_name(variable.label).layer
    if not variable.texts("flag_meanings") or (layer and layer.masks):
        return layer
    legend = {key: " ".join(variable.texts(key)) for key in variable.attributes if key.startswith("flag_")}
    return Layer(variable.label, "quality", classes=quality.stated_classes(legend))


def _product(dataset: Dataset, chosen: Sequence[str], request: Request) -> Product:
    variables, where = dataset.variables, dataset.where
    if _role(variables[chosen[0]]):  # a mask, say, that is asked for by itself
        return Product.plain(dataset.raster(chosen[0], request.rules))
    roles = {path: role for path in dataset.images if (role := _role(variables[path]))}
    used = [*chosen, *(path for path in roles if dataset.band_count(path) == 1)]
    labels = {path: variables[path].label for path in reversed(used)}
    layers = {labels[path]: partial(dataset.raster, path) for path in used}
    product = assemble(where, layers, request, {labels[path]: roles[path] for path in used if path in roles})
    if any(part.grid != product.parts[0].grid for part in product.parts):
        raise ClimbError(f"{where}: its bands lie on several grids. Name each, as in {where}:{chosen[0]}.")
    image = joined(product.parts)
    if len(chosen) == len(image.bands) > 1 and not parse_name(labels[chosen[0]]).band:
        wavelengths = [_quantity(dataset, path)[1] for path in chosen]
        bands = zip(image.bands, wavelengths, strict=True)
        image = image.relabelled([replace(band, wavelength=band.wavelength or nm) for band, nm in bands])
    # Another quantity's hundreds of variables count as one.
    others = (path for path in dataset.images if path not in used)
    quantities = ((variables[path].name, *_quantity(dataset, path)) for path in others)
    left_out = dict.fromkeys(f"{quantity}_*" if nm else name for name, quantity, nm in quantities)
    return replace(product, parts=[image], left_out=[*product.left_out, *left_out])


# The two formats


def _opened(path: Path, where: str, stack: ExitStack) -> Dataset | None:
    crs_by_gdal = partial(_crs_by_gdal, path)
    if content_of(first_bytes(path) or b"") == "netCDF":
        return Dataset(where, *_classic(path), crs_by_gdal)
    if not h5py.is_hdf5(path):
        return None
    file = hdf5.open_hdf5(path, where, stack)
    return Dataset(where, list(_in_hdf5(file)), _attributes(file), crs_by_gdal)


def _classic(path: Path) -> tuple[list[Variable], dict[str, Any]]:
    """The variables, mapped from disk, and the file's attributes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy warns that the arrays outlive the file
        with netcdf_file(path, mmap=True) as file:
            items = file.variables.items()
            variables = [Variable(name, item.dimensions, item.data, item._attributes) for name, item in items]
            return variables, dict(file._attributes)


def _in_hdf5(file: Any) -> Iterator[Variable]:
    """In every group. Where a file names no dimensions, those of one size are taken for the same."""
    names: list[str] = []
    file.visit(names.append)
    for name in names:
        item = file[name]
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            continue
        attributes = _attributes(item)
        is_scale = "DIMENSION_SCALE" in str(attributes.get("CLASS"))
        if is_scale and hdf5.text(attributes.get("NAME", "")).startswith(_NO_COORDINATES):
            continue
        if item.external or item.is_virtual:
            raise ValueError(f"{name} lies in another file")
        dimensions = [_dimension(item, axis, is_scale) for axis in range(item.ndim)]
        yield Variable(name, tuple(dimensions), item, attributes)


def _attributes(item: Any) -> dict[str, Any]:
    """Less the links between dimensions, and those of a type that h5py cannot read."""
    attributes: dict[str, Any] = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):
            attributes |= {} if key.endswith("_LIST") else {key: item.attrs[key]}
    return attributes


def _dimension(item: Any, axis: int, is_scale: bool) -> str:
    """The links are followed here, since HDF5's own functions crash on damaged ones."""
    scale = item
    if axis or not is_scale:
        links = item.attrs["DIMENSION_LIST"][axis] if "DIMENSION_LIST" in item.attrs else []
        scale = item.file[links[0]] if len(links) else None
    return f"size {item.shape[axis]}" if scale is None else str(scale.name).rpartition("/")[2]


def _crs_by_gdal(path: Path, variable: Variable) -> CRS | None:
    """GDAL builds a CRS from a grid mapping's parameters."""
    if not variable.text("grid_mapping"):
        return None
    with suppress(RasterioError), paths.utf8_alias(path) as alias:
        name = f"/{variable.path}" if "/" in variable.path else variable.path
        with rasterio.open(f'NETCDF:"{alias}":{name}') as dataset:
            crs: CRS | None = dataset.crs
            return crs
    return None
