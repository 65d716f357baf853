"""Sentinel-2 L2A and L1C as an EOPF Zarr store.

Its metadata is read here. GDAL decodes the chunks of Zarr 2, and the optional zarr package those of Zarr 3.
"""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import RasterioError

from climb_cli.engine.tensor import Array
from climb_cli.errors import ClimbError, warn
from climb_cli.products import hdf5, quality
from climb_cli.products.cf import Dataset, Variable
from climb_cli.products.delivery import Delivery, folder_of, warn_unmasked
from climb_cli.products.product import Mask, Product, Reader, Request
from climb_cli.products.readers.sentinel2 import METRES, NODATA
from climb_cli.raster.bands import band_code
from climb_cli.raster.layers import Classes, Layer, layer_named
from climb_cli.raster.reader import FillRules, RasterFile
from climb_cli.text.decoding import iso_time, time_in_name

_ARRAY_FILES = (".zarray", "zarr.json")  # of Zarr 2 and 3
_BAND_ARRAY = re.compile(r"(?s)(.*)measurements/reflectance/r(\d+)m/(b\d[\da])/(\.zarray|zarr\.json)")
_GROUP = re.compile(r".*/measurements(/reflectance(/r\d+m)?)?")
# The first that a store has is used. Level 1C's has a bit for opaque cloud, one for cirrus and one for snow.
_MASKS = {
    "conditions/mask/l2a_classification/r20m/scl": layer_named("SCL"),
    "conditions/mask/l2a_classification/r60m/scl": layer_named("SCL"),
    "conditions/mask/l1c_classification/r60m/b00": Layer(
        "l1c_classification", "quality", "", Classes(bits=(0, 1))
    ),
}


def is_store(folder: Path) -> bool:
    """Whether a folder is such a store, or one of its groups of bands."""
    return (folder / "measurements/reflectance").is_dir() or bool(
        _GROUP.fullmatch(folder.absolute().as_posix())
    )


def recognise(delivery: Delivery, member: str) -> str | None:
    """The metadata of the store's first band leads."""
    if not member.endswith(_ARRAY_FILES):
        return None
    found = _band_array(delivery, member)
    return next(iter(_stores(delivery).get(found[1], [])), None) if found else None


def read(delivery: Delivery, lead: str, request: Request) -> Product:
    first = _band_array(delivery, lead)
    assert first
    root = posixpath.normpath(f"{folder_of(lead)}../../../..")
    about = _attributes(delivery, root)
    rules = replace(request.rules, nodata=(*request.rules.nodata, NODATA), keep_zeros=True)
    parts = []
    for code, folder in _band_folders(delivery, first[1]).items():
        file = _raster(delivery, folder, about, rules)
        parts.append(file.relabelled([replace(file.bands[0], name=code, unit=None)], delivery.name))

    stated, store_name = _nested(about, "stac_discovery", "properties"), Path(first[1]).name
    mission = re.search(r"(?i)(?:S|sentinel-)(2[A-D])", f"{stated.get('platform')} {store_name}")
    level = re.search(r"L1C|L2A", f"{stated.get('product:type')} {store_name}")
    name = " ".join(
        filter(None, [f"Sentinel-{mission[1].upper() if mission else 2}", level and level[0], "as Zarr"])
    )
    acquired = iso_time(str(stated.get("start_datetime") or stated.get("datetime"))) or time_in_name(
        store_name
    )
    masks = _masks(delivery, root, about) if request.rules.product_masks else []
    return Product(delivery.name, parts, name, acquired, masks)


def _band_array(delivery: Delivery, member: str) -> re.Match[str] | None:
    """By its whole path, since the folder that was given may lie inside the store."""
    return _BAND_ARRAY.fullmatch(Path(delivery.where(member)).absolute().as_posix())


def _stores(delivery: Delivery) -> dict[str, list[str]]:
    """The metadata files of each store's bands."""

    def search() -> dict[str, list[str]]:
        stores: dict[str, list[str]] = {}
        for member in delivery.members:
            if member.endswith(_ARRAY_FILES) and (found := _band_array(delivery, member)):
                stores.setdefault(found[1], []).append(member)
        return stores

    return delivery.remembered("Zarr stores", search)


def _band_folders(delivery: Delivery, store: str) -> dict[str, str]:
    """Each band's array at its finest pixel size. Level 2A repeats the bands at coarser ones."""
    matches = {
        member: found for member in _stores(delivery)[store] if (found := _band_array(delivery, member))
    }
    by_size = sorted(matches, key=lambda member: -int(matches[member][2]))
    finest = {band_code(matches[member][3]): posixpath.dirname(member) for member in by_size}
    folders = {code: finest[code] for code in METRES if code in finest}
    if not folders:
        raise ClimbError(f"{delivery.name}: has none of the 10 and 20 m bands. Download the whole store.")
    if missing := [code for code in METRES if code not in folders]:
        warn("product-part", f"{delivery.name}: has no array for {', '.join(missing)}. The others are used.")
    return folders


def _masks(delivery: Delivery, root: str, about: Mapping[str, Any]) -> list[Mask]:
    for path, layer in _MASKS.items():
        if _array_file(delivery, folder := _joined(root, path)):
            return quality.masks_of(layer, quality.open_stored(partial(_raster, delivery, folder, about)))
    warn_unmasked(delivery.name, "scene classification")
    return []


# Zarr


def _raster(delivery: Delivery, folder: str, about: Mapping[str, Any], rules: FillRules) -> RasterFile:
    """One array, placed by the coordinates beside it. `about` has the attributes of the store's root."""
    where, group = delivery.where(folder), posixpath.dirname(folder)
    folders = [folder, *(_joined(group, name) for name in ("x", "y", "spatial_ref"))]
    with hdf5.reading(where):
        variables = [_variable(delivery, path) for path in folders if _array_file(delivery, path)]
        stated = _nested(about, "stac_discovery", "properties") | _attributes(delivery, group)
        code = _nested(about, "other_metadata").get("horizontal_CRS_code")
        dataset = Dataset(where, variables, {"crs": code, **stated})
        if variables[0].path not in dataset.images:
            raise ValueError("it has no x and y coordinates")
    return dataset.raster(variables[0].path, rules)


def _variable(delivery: Delivery, folder: str) -> Variable:
    layout = delivery.json(_array_file(delivery, folder))
    attributes = _attributes(delivery, folder)
    attributes = _nested(attributes, "_eopf_attrs") | attributes
    dimensions = tuple(layout.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS", ()))
    shape = tuple(layout["shape"])
    if len(dimensions) != len(shape) or len(shape) > 2:
        raise ValueError("an array's dimensions are not named y and x")
    if not shape:
        array: Any = np.zeros(())  # a grid mapping, of which only the attributes count
    elif layout.get("zarr_format") == 2:
        array = _GdalArray(delivery, folder, shape)
    else:
        array = _zarr_array(delivery, folder)
    return Variable(posixpath.basename(folder), dimensions, array, attributes)


def _array_file(delivery: Delivery, folder: str) -> str:
    """The member that describes an array; empty if there is no such array."""
    return next(filter(delivery.holds, (_joined(folder, name) for name in _ARRAY_FILES)), "")


def _attributes(delivery: Delivery, folder: str) -> dict[str, Any]:
    if delivery.holds(member := _joined(folder, ".zattrs")):
        return _nested(delivery.json(member))
    member = _joined(folder, "zarr.json")
    return _nested(delivery.json(member), "attributes") if delivery.holds(member) else {}


def _nested(document: Any, *keys: str) -> dict[str, Any]:
    """The object under these keys; empty if there is none."""
    for key in keys:
        document = document.get(key) if isinstance(document, dict) else None
    return document if isinstance(document, dict) else {}


def _joined(folder: str, name: str) -> str:
    return posixpath.normpath(posixpath.join(folder, name))


def _zarr_array(delivery: Delivery, folder: str) -> Any:
    try:
        import zarr
    except ImportError as error:
        raise ClimbError(
            f"{delivery.name}: is a store of Zarr 3, which needs the zarr package. Run: pip install zarr"
        ) from error
    return zarr.open_array(delivery.zarr_on_disk(folder), mode="r")


class _GdalArray:
    """A Zarr array of one or two dimensions, which can be sliced."""

    def __init__(self, delivery: Delivery, folder: str, shape: tuple[int, ...]) -> None:
        self.shape, self._where = shape, delivery.where(folder)
        try:
            dataset = rasterio.open(delivery.zarr_on_disk(folder), driver="Zarr")
        except RasterioError as error:
            raise ClimbError(
                f"{self._where}: is damaged, or has a codec that GDAL lacks ({error}). "
                "Download it again, or download the product as SAFE."
            ) from error
        self._dataset = delivery.stack.enter_context(dataset)
        self.dtype = np.dtype(dataset.dtypes[0])

    def __getitem__(self, parts: tuple[slice, ...]) -> Array:
        spans = [part.indices(size)[:2] for part, size in zip(parts, self.shape, strict=True)]
        block: Array = self._dataset.read(1, window=tuple([(0, 1), *spans][-2:]))
        return block if len(self.shape) == 2 else block[0]


READER = Reader(recognise, read)
