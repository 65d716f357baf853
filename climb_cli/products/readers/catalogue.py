"""From paths to products. A new product needs its module, and its place in `READERS`."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from climb_cli.errors import ClimbError
from climb_cli.products import archives
from climb_cli.products.delivery import (
    MOST_FOLDER_DEPTH,
    Archive,
    Delivery,
    Folder,
    folder_of,
    is_image,
    warn_unmasked,
)
from climb_cli.products.product import Product, Reader, Request
from climb_cli.products.readers import (
    arrays,
    band_files,
    dlr,
    emit,
    hls,
    landsat,
    neon,
    netcdf,
    planetscope,
    prisma,
    sentinel2,
    stac,
    tanager,
    wyvern,
)
from climb_cli.products.readers.arrays import ArrayPath, open_array
from climb_cli.raster.formats import paths
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.layers import parse_file_name

# The first that recognises a file has it. STAC comes last, since many products bring an item along.
READERS = (
    sentinel2.READER,
    landsat.READER,
    hls.READER,
    dlr.READER,
    emit.READER,
    prisma.READER,
    tanager.READER,
    neon.READER,
    wyvern.READER,
    planetscope.READER,
    stac.READER,
)

MOST_NESTING = 2  # DLR sends EnMAP's zip inside a tar.gz
MOST_SCENES = 16  # of one pass, in one folder or archive

_GDAL_FOLDERS = (".zarray", ".zgroup", "zarr.json", "hdr.adf")  # folders that are one raster to GDAL
_INDEXES = ("manifest.safe", "catalog.json", "collection.json")  # each stands for its folder
_SIDE_FILE = re.compile(r"\.(aux\.xml|ovr|msk)$")
_SNIFFED_BYTES = 512

Read = Callable[[Delivery, str, Request], Product]
OpenInput = Callable[[Request], list[Product]]  # one product, or the scenes of one pass


@dataclass
class _Parts:
    """The files of one product that the user named."""

    reader: Reader
    folder: Folder
    lead: str
    paths: dict[str, str] = field(default_factory=dict)  # as typed, by member


def find_inputs(given: Sequence[str], request: Request, stack: ExitStack) -> list[OpenInput]:
    """A way to open each input until `stack` closes, in order. The files of one product are one input."""
    # A pattern also takes in the side files that GDAL and QGIS leave.
    given = [path for path in given if path == (raster := _SIDE_FILE.sub("", path)) or raster not in given]
    folders: dict[Path, Folder] = {}
    products: dict[tuple[Path, str], _Parts] = {}
    owners = [_owner(path, given, folders, products, stack) for path in given]
    inputs: list[OpenInput] = []
    for position, (path, parts) in enumerate(zip(given, owners, strict=True)):
        if parts is None or not _stands_for_product(parts, request):
            inputs.append(partial(_open_path, path, stack=stack))
            if parts and request.rules.product_masks and not request.user_masks:
                _warn_if_unmasked(parts)
        elif not any(parts is earlier for earlier in owners[:position]):
            inputs.append(partial(_open_parts, parts, stack=stack))
    return inputs


def open_plain(path: str, request: Request, stack: ExitStack) -> Product:
    """One raster or array by itself, whatever lies beside it."""
    named, rules = ArrayPath.parse(path), request.rules
    if _first_bytes(named.file) is not None:
        if named.axes or named.file.suffix.lower() in arrays.SUFFIXES:
            return Product.plain(open_array(named, rules, stack, request.expect))
        if product := netcdf.read(named.file, named.variable, request, stack):
            return product
        if named.variable:
            return Product.plain(
                open_raster(f'NETCDF:"{named.file}":{named.variable}', rules, stack, name=path)
            )
    return Product.plain(open_raster(path, rules, stack, spectral=request.spectral))


# Files


def _owner(
    path: str,
    given: Sequence[str],
    folders: dict[Path, Folder],
    products: dict[tuple[Path, str], _Parts],
    stack: ExitStack,
) -> _Parts | None:
    """The product that a file is a part of. `folders` and `products` gather what is found."""
    file = Path(path)
    start = _first_bytes(file)
    if start is None or archives.is_archive(file, start) or file.name.lower() in _INDEXES:
        return None
    home = file.parent.resolve()
    if home not in folders:
        names = [Path(other).name for other in given if Path(other).parent == file.parent]
        folders[home] = Folder(path, file.parent, 0, stack).part(path, names)
    if not (found := _recognised(folders[home], file.name)):
        return None
    reader, lead = found
    parts = products.setdefault((home, lead), _Parts(reader, folders[home], lead))
    parts.paths[file.name] = path
    return parts


def _recognised(delivery: Delivery, member: str) -> tuple[Reader, str] | None:
    return next(((reader, lead) for reader in READERS if (lead := reader.recognise(delivery, member))), None)


def _stands_for_product(parts: _Parts, request: Request) -> bool:
    """Some of a product's band files mean only those. All its images, as a pattern lists them, mean it."""
    names = [parse_file_name(member) for member in parts.paths]
    if not parts.reader.band_files or parts.lead in parts.paths:
        return True
    if not all(name.band or name.layer for name in names):
        return True
    if request.all_bands or not any(name.layer and name.layer.masks for name in names):
        return False
    others = (member for member in parts.folder.members if is_image(member) and member not in parts.paths)
    return all(parts.reader.recognise(parts.folder, member) != parts.lead for member in others)


def _warn_if_unmasked(parts: _Parts) -> None:
    layers = (parse_file_name(member).layer for member in parts.folder.members)
    if not any(layer and layer.masks for layer in layers):
        warn_unmasked(parts.folder.where(parts.lead), "quality layer beside it")


def _open_parts(parts: _Parts, request: Request, stack: ExitStack) -> list[Product]:
    only = next(iter(parts.paths.values())) if len(parts.paths) == 1 else None
    name = only or parts.paths.get(parts.lead) or parts.folder.where(parts.lead)
    folder = parts.folder
    if parts.reader.depth:
        folder = Folder(name, Path(name).parent, parts.reader.depth, stack)
    return [_read(parts.reader.read, folder.part(name, parts.paths), parts.lead, request)]


def _open_path(path: str, request: Request, stack: ExitStack) -> list[Product]:
    file = Path(path)
    if stac.is_item_url(path):
        return [stac.read_url(path, request, stack)]
    if (start := _first_bytes(file)) is None:
        if _is_folder(path):
            return _in_delivery(Folder(path, file, MOST_FOLDER_DEPTH, stack), request, nesting=0)
    elif archives.is_archive(file, start):
        return _in_delivery(Archive(path, file, stack), request, nesting=1)
    elif file.name.lower() in _INDEXES:
        return _in_delivery(Folder(path, file.parent, MOST_FOLDER_DEPTH, stack), request, nesting=0)
    return [open_plain(path, request, stack)]


def _first_bytes(path: Path) -> bytes | None:
    """None for all but a file that can be read. Opening it as a raster will say why not."""
    try:
        with path.open("rb") as file:
            return file.read(_SNIFFED_BYTES)
    except (OSError, ValueError):
        return None


def _is_folder(path: str) -> bool:
    if paths.is_virtual(path) or not Path(path).is_dir():
        return False
    return not any(Path(path, name).exists() for name in _GDAL_FOLDERS)


# Folders and archives


def _in_delivery(delivery: Delivery, request: Request, nesting: int) -> list[Product]:
    """The product in a folder, or in an archive that lies `nesting` deep; or the scenes of one pass."""
    leads = _leads(delivery)
    packed = [member for member in delivery.members if member.lower().endswith(archives.SUFFIXES)]
    if not leads and not packed:
        leads = {files[0]: band_files.read for files in band_files.scenes(delivery)}
    if len(leads) == 1:
        return [_read(read, delivery, lead, request) for lead, read in leads.items()]
    if leads:
        return _scenes_of_one_pass(delivery, leads, request)
    if len(packed) > 1:
        raise _several_products(delivery, packed)
    if not packed:
        raise _no_product(delivery, is_folder=not nesting)
    if nesting == MOST_NESTING:
        raise ClimbError(
            f"{delivery.name}: is over the limit of {MOST_NESTING} archives, one inside another. Unpack it."
        )
    inner = Archive(delivery.where(packed[0]), delivery.on_disk(packed[0]), delivery.stack)
    inner.files += delivery.files
    return [replace(product, path=delivery.name) for product in _in_delivery(inner, request, nesting + 1)]


def _leads(delivery: Delivery) -> dict[str, Read]:
    readers: dict[str, Reader] = {}
    for member in delivery.members:
        if len(readers) <= MOST_SCENES and (found := _recognised(delivery, member)):
            readers[found[1]] = found[0]
    # An item beside another product's files describes that product.
    taken = {folder_of(lead) for lead, reader in readers.items() if reader is not stac.READER}
    return {
        lead: reader.read
        for lead, reader in readers.items()
        if reader is not stac.READER or folder_of(lead) not in taken
    }


def _scenes_of_one_pass(delivery: Delivery, leads: dict[str, Read], request: Request) -> list[Product]:
    """Products of one kind and day are tiles of one image. Among any others, only the user can choose."""
    if len(set(leads.values())) > 1 or len(leads) > MOST_SCENES:
        raise _several_products(delivery, list(leads))
    products: list[Product] = []
    for lead, read in leads.items():
        products.append(product := _read(read, delivery.part(delivery.where(lead)), lead, request))
        kinds = {(one.name, (one.acquired or "").partition("T")[0]) for one in products}
        if len(kinds) > 1 or not product.acquired:
            raise _several_products(delivery, list(leads))
    return products


def _read(read: Read, delivery: Delivery, lead: str, request: Request) -> Product:
    product = read(delivery, lead, request)
    product.parts[0].files += delivery.files
    return product


def _several_products(delivery: Delivery, members: Sequence[str]) -> ClimbError:
    count = f"over {MOST_SCENES}" if len(members) > MOST_SCENES else len(members)
    return ClimbError(
        f"{delivery.name}: holds {count} products or archives, such as {members[0]} and {members[1]}. "
        "Give the path of each that you need, unpacked if it lies in an archive."
    )


def _no_product(delivery: Delivery, is_folder: bool) -> ClimbError:
    advice = "Give a product with its metadata, as it was downloaded."
    if images := list(filter(is_image, delivery.members)):
        example = delivery.where(images[0]) if is_folder else _gdal_path(delivery, images[0])
        advice = f"Give the raster files inside it, such as {example}."
    kind = "a folder" if is_folder else "an archive"
    return ClimbError(f"{delivery.name}: is {kind} with no product that climb knows. {advice}")


def _gdal_path(archive: Delivery, member: str) -> str:
    system = "vsizip" if archive.name.lower().endswith(".zip") else "vsitar"
    return f"/{system}/{archive.where(member)}"
