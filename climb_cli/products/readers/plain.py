"""Rasters that no product's metadata describes: one by itself, or a set of one file for each band."""

import posixpath
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from climb_cli.errors import ClimbError
from climb_cli.products import arrays, netcdf
from climb_cli.products.arrays import ArrayPath, open_array
from climb_cli.products.contents import DRIVERS, content_of
from climb_cli.products.delivery import (
    HDF5_ENDINGS,
    Delivery,
    folder_of,
    is_image,
    scene_folder,
    warn_unmasked,
)
from climb_cli.products.locations import Location, first_bytes
from climb_cli.products.product import Product, QualityFile, Request
from climb_cli.products.readers import planetscope
from climb_cli.products.roles import assemble
from climb_cli.raster.bands import MORE_THAN_AN_MSI
from climb_cli.raster.formats import paths
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.layers import Layer, parse_file_name

_LEAST_BANDS = 2  # one file alone could be anything

# One raster


def open_located(location: Location, request: Request, stack: ExitStack) -> Product:
    """One raster or array by itself, whatever lies beside it."""
    if location.delivery and location.needs_delivery:
        return open_member(location.delivery, location.member, request, location.choice)
    return _open_path(location.path, request, stack)


def _open_path(path: str, request: Request, stack: ExitStack) -> Product:
    """A file's content counts for more than its ending."""
    named, rules = ArrayPath.parse(path), request.rules
    start = first_bytes(named.file)
    content = content_of(start or b"")
    if content == "web page":
        raise ClimbError(f"{path}: is a web page, such as a login form, and not the data. Download it again.")
    if start is not None and content not in DRIVERS:
        suffix = named.file.suffix.lower()
        may_be_netcdf = not named.axes and suffix not in (".npy", ".mat")
        if may_be_netcdf and (product := netcdf.read(named.file, named.variable, request, stack)):
            return product
        if named.axes or suffix in arrays.SUFFIXES:
            return Product.plain(open_array(named, rules, stack, request.expect))
        if named.variable:
            return Product.plain(
                open_raster(f'NETCDF:"{named.file}":{named.variable}', rules, stack, name=path)
            )
    file = open_raster(path, rules, stack, spectral=request.spectral)
    file.is_jpeg2000 = content == "JP2OpenJPEG"
    return Product.plain(file)


def open_member(delivery: Delivery, member: str, request: Request, choice: str = "") -> Product:
    """A file in a folder or an archive. `choice` names a variable in it, as in :rhos."""
    is_array = member.lower().endswith((".npy", ".mat"))
    if content_of(delivery.start(member)) not in ("netCDF", "HDF5", "web page") and not is_array:
        product = Product.plain(delivery.any_raster(member, request.rules, spectral=request.spectral))
    else:
        where, on_disk = delivery.where(member), delivery.on_disk(member)
        with paths.reported_as(where, on_disk):
            product = _open_path(f"{on_disk}{choice}", request, delivery.stack)
        product = replace(product, path=where, parts=[product.finest.relabelled(product.finest.bands, where)])
    product.parts[0].files += delivery.files
    return product


def with_surroundings(product: Product, delivery: Delivery, member: str) -> Product:
    """With the quality files that lie beside it: its scene's, or failing those a mask under another name."""
    folder, scene = folder_of(member), parse_file_name(member).scene
    folders = [folder]
    typed_folder = PurePosixPath(delivery.where(member)).parent.name
    if not scene_folder(f"{typed_folder}/"):  # Sentinel-2 has no SCL in R10m
        folders.append(posixpath.normpath(f"{folder}../R20m") + "/")
    by_scene = [_quality_files(delivery, near) for near in folders]
    own = [found for scenes in by_scene for found in scenes.get(scene, [])]
    others = (found for scenes in by_scene for files in scenes.values() for found in files if found[1].masks)
    chosen = own or [found for found in [next(others, None)] if found]
    beside = [
        QualityFile(delivery.where(file), layer, partial(delivery.any_raster, file), is_own=bool(own))
        for file, layer in chosen
    ]
    return planetscope.in_band_order(replace(product, beside=beside), member)


def images(delivery: Delivery) -> list[str]:
    """The rasters in a folder or an archive that are not named as a mask, a picture or another layer."""
    headers = {
        member.lower().removesuffix(".hdr") for member in delivery.members if member.lower().endswith(".hdr")
    }

    def is_raster(member: str) -> bool:
        stem, ending = posixpath.splitext(member.lower())
        is_raw = member.lower() in headers or (stem in headers and ending in (".img", ".dat", ".raw"))
        return is_image(member) or ending in HDF5_ENDINGS or is_raw

    return [member for member in filter(is_raster, delivery.members) if not parse_file_name(member).layer]


def _quality_files(delivery: Delivery, folder: str) -> dict[str, list[tuple[str, Layer]]]:
    """The files in a folder that are named as quality layers, by their scenes."""

    def search() -> dict[str, list[tuple[str, Layer]]]:
        scenes: dict[str, list[tuple[str, Layer]]] = {}
        for member in filter(is_image, delivery.listing(folder)):
            name = parse_file_name(member)
            if name.layer and name.layer.role == "quality" and not name.layer.common_word:
                scenes.setdefault(name.scene, []).append((member, name.layer))
        return scenes

    return delivery.remembered(("quality files", folder), search)


# One file for each band: B02.tif, B03.tif and SCL.tif, say


def band_files(delivery: Delivery) -> list[list[str]]:
    """The files of each scene: those whose names differ only in the layer. A band's comes first."""
    groups: dict[tuple[str, str], list[str]] = {}
    for member in filter(is_image, delivery.members):
        name = parse_file_name(member)
        if name.band or name.layer:
            groups.setdefault((scene_folder(folder_of(member)), name.scene), []).append(member)
    return [
        sorted(files, key=lambda member: not parse_file_name(member).band)
        for files in groups.values()
        if len({parse_file_name(member).band for member in files} - {None}) >= _LEAST_BANDS
    ]


def read_band_files(delivery: Delivery, lead: str, request: Request) -> Product:
    members = next(files for files in band_files(delivery) if lead in files)
    layers = {_layer_name(member): partial(delivery.any_raster, member, spectral=True) for member in members}
    product = assemble(delivery.name, layers, request)
    if request.rules.product_masks and not product.masks and product.band_count < MORE_THAN_AN_MSI:
        warn_unmasked(delivery.name, "quality layer that climb knows")
    return replace(product, name="a set of band files")


def _layer_name(member: str) -> str:
    """A band's code or common name, and its pixel size if it is repeated at several."""
    name = parse_file_name(member)
    if not name.band:
        return Path(member).stem
    band = name.band if name.is_coded else name.band.lower()
    return f"{band}_{name.metres}m" if name.metres else band
