"""From paths to products. A new product needs its module, and its place in `READERS`."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath

from climb_cli.errors import ClimbError, warn
from climb_cli.products import archives
from climb_cli.products.delivery import (
    MOST_FOLDER_DEPTH,
    Delivery,
    Folder,
    folder_of,
    is_image,
    name_of,
    warn_unmasked,
)
from climb_cli.products.locations import Location, inner_archive, locate
from climb_cli.products.product import Product, Reader, Request
from climb_cli.products.readers import (
    dlr,
    emit,
    eopf,
    hls,
    hyperion,
    landsat,
    neon,
    plain,
    planetscope,
    prisma,
    sentinel2,
    stac,
    tanager,
    wyvern,
)
from climb_cli.raster.formats import paths
from climb_cli.raster.layers import parse_file_name

# The first that recognises a file has it. STAC comes last, since many products bring an item along.
READERS = (
    sentinel2.READER,
    eopf.READER,
    hyperion.READER,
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

MOST_SCENES = 16  # of one pass, in one folder or archive

_GDAL_FOLDERS = (".zarray", ".zgroup", "zarr.json", "hdr.adf")  # folders that are one raster to GDAL
_INDEXES = ("manifest.safe", "catalog.json", "collection.json")  # each stands for its folder
_DOCUMENT = re.compile(r"(?i).*\.((geo)?json|xml|txt|md|html?|pdf|csv|ya?ml|log|md5|sha1)")

Read = Callable[[Delivery, str, Request], Product]
OpenInput = Callable[[Request], list[Product]]  # one product, the scenes of one pass, or nothing of use


@dataclass(eq=False)
class _Parts:
    """The files of one product that the user named."""

    reader: Reader
    delivery: Delivery
    lead: str
    paths: dict[str, str] = field(default_factory=dict)  # as typed, by member


@dataclass(frozen=True)
class _Found:
    """A product in a folder or an archive."""

    read: Read
    delivery: Delivery
    lead: str
    members: Sequence[str]  # that were recognised as its parts

    @property
    def path(self) -> str:
        """What a user types to give only this product."""
        names = [name_of(member) for member in self.members if is_image(member)]
        if len(names) < 2 or not parse_file_name(self.lead).band:
            return self.delivery.where(self.lead)
        start = _common_start(names)
        end = _common_start([name[len(start) :][::-1] for name in names])[::-1]
        return self.delivery.where(f"{folder_of(self.lead)}{start}*{end}")


def find_inputs(typed: Sequence[str], request: Request, stack: ExitStack) -> list[OpenInput]:
    """A way to open each input until `stack` closes, in order. The files of one product are one input."""
    locations = locate(typed, stack)
    products: dict[tuple[Delivery, str], _Parts] = {}
    owners = [_owner(location, products) for location in locations]
    whole = {
        parts: _stands_for_product(parts, request, is_alone=set(owners) == {parts})
        for parts in products.values()
    }
    is_stray = [
        not parts and _is_document(location) for location, parts in zip(locations, owners, strict=True)
    ]
    passes_strays = is_stray.count(False) >= min(len(typed), 2)
    inputs: list[OpenInput] = []
    for position, (location, parts) in enumerate(zip(locations, owners, strict=True)):
        if parts and whole[parts]:
            if parts not in owners[:position] and not _describes_another(parts, list(products.values())):
                inputs.append(partial(_open_parts, parts))
        elif is_stray[position] and passes_strays:
            inputs.append(partial(_open_or_pass_over, location, stack=stack))
        else:
            inputs.append(partial(_open_location, location, parts, stack=stack))
    return inputs


# Files


def _owner(location: Location, products: dict[tuple[Delivery, str], _Parts]) -> _Parts | None:
    """The product that a file is a part of. `products` gathers those that are found."""
    delivery, member = location.delivery, location.member
    if (
        delivery is None
        or location.choice
        or name_of(member).lower() in _INDEXES
        or _is_archive(delivery, member)
    ):
        return None
    if not (found := _recognised(delivery, member)):
        return None
    reader, lead = found
    parts = products.setdefault((delivery, lead), _Parts(reader, delivery, lead))
    parts.paths[member] = location.path
    return parts


def _recognised(delivery: Delivery, member: str) -> tuple[Reader, str] | None:
    return next(((reader, lead) for reader in READERS if (lead := reader.recognise(delivery, member))), None)


def _stands_for_product(parts: _Parts, request: Request, is_alone: bool) -> bool:
    """Some of a product's band files mean only those. All its images, as a pattern lists them, mean it.

    Files that are typed alone, with no other input, hold both the coarse and the fine image.
    """
    if not parts.reader.describe or parts.lead in parts.paths:
        return True
    names = [parse_file_name(member) for member in parts.paths]
    if not all(name.band or name.layer for name in names):
        return parts.reader is not stac.READER  # an item may list any images, and each is read as typed
    if is_alone or request.all_bands or not any(name.layer and name.layer.masks for name in names):
        return False
    delivery = parts.delivery
    others = (member for member in delivery.listing(folder_of(parts.lead)) if member not in parts.paths)
    return all(parts.reader.recognise(delivery, member) != parts.lead for member in filter(is_image, others))


def _describes_another(parts: _Parts, products: Sequence[_Parts]) -> bool:
    """Whether it is an item that a pattern took in along with the product that it lists."""
    others = (
        other for other in products if other.delivery is parts.delivery and other.reader is not stac.READER
    )
    members = (member for other in others for member in other.paths if is_image(member))
    return parts.reader is stac.READER and any(
        stac.recognise(parts.delivery, member) == parts.lead for member in members
    )


def _open_parts(parts: _Parts, request: Request) -> list[Product]:
    only = next(iter(parts.paths.values())) if len(parts.paths) == 1 else None
    name = only or parts.paths.get(parts.lead) or parts.delivery.where(parts.lead)
    delivery = parts.delivery
    if parts.reader.depth and isinstance(delivery, Folder):
        delivery = Folder(name, Path(name).parent, parts.reader.depth, delivery.stack)
    return [_read(parts.reader.read, delivery.part(name, parts.paths), parts.lead, request)]


def _open_location(
    location: Location, parts: _Parts | None, request: Request, stack: ExitStack
) -> list[Product]:
    path, delivery, member = location.path, location.delivery, location.member
    if delivery is None:
        if stac.is_item_url(path):
            return [stac.read_url(path, request, stack)]
        if _is_folder(path):
            return _in_delivery(Folder(path, Path(path), MOST_FOLDER_DEPTH, stack), request, nesting=0)
        return [plain.open_located(location, request, stack)]
    if _is_archive(delivery, member):
        archive = inner_archive(delivery, member, location.nesting)
        return _in_delivery(archive.part(path), request, location.nesting + 1)
    if name_of(member).lower() in _INDEXES:
        whole = delivery if location.nesting else Folder(path, Path(path).parent, MOST_FOLDER_DEPTH, stack)
        return _in_delivery(whole.part(path), request, location.nesting)
    if stac.is_json(member):
        return [stac.read(delivery.part(path, [member]), member, request)]  # which says why it is no item
    product = replace(plain.open_located(location, request, stack), path=path)
    product = plain.with_surroundings(product, delivery, member)
    return [_described(product, member, parts, request) if parts else product]


def _described(product: Product, member: str, parts: _Parts, request: Request) -> Product:
    """With what a product's metadata says of one of its files. Metadata that is of no use refuses nothing."""
    assert parts.reader.describe
    try:
        product = parts.reader.describe(parts.delivery, parts.lead, member, product, request)
    except ClimbError as error:
        warn("product-part", f"{error} The files are read without it.")
    product.parts[0].files += parts.delivery.files
    is_masked = request.user_masks or any(file.is_own and file.layer.masks for file in product.beside)
    if request.rules.product_masks and not is_masked and parts.reader is not stac.READER:
        layers = (parse_file_name(typed).layer for typed in parts.paths)
        if not any(layer and layer.masks for layer in layers):
            warn_unmasked(parts.delivery.where(parts.lead), "quality layer beside it")
    return product


def _open_or_pass_over(location: Location, request: Request, stack: ExitStack) -> list[Product]:
    """A document that a pattern took in. GDAL opens a few kinds as rasters, such as DIMAP's XML."""
    try:
        return _open_location(location, None, request, stack)
    except ClimbError:
        warn("other-layer", f"{location.path}: is no image and no product's metadata, and is passed over.")
        return []


def _is_document(location: Location) -> bool:
    is_index = name_of(location.member).lower() in _INDEXES
    return bool(location.delivery and _DOCUMENT.fullmatch(location.member) and not is_index)


def _is_archive(delivery: Delivery, member: str) -> bool:
    return archives.is_archive(member, delivery.start(member))


def _is_folder(path: str) -> bool:
    if paths.is_virtual(path) or not os.path.isdir(path):  # noqa: PTH112 (Path's fails on a long name)
        return False
    return eopf.is_store(Path(path)) or not any(Path(path, name).exists() for name in _GDAL_FOLDERS)


# Folders and archives


def _in_delivery(delivery: Delivery, request: Request, nesting: int) -> list[Product]:
    """The product in a folder, or in an archive that lies `nesting` deep; or the scenes of one pass."""
    found = _products_in(delivery, nesting)
    if not found:
        raise _no_product(delivery, is_folder=not nesting)
    if len(found) == 1:
        product = _read(found[0].read, found[0].delivery, found[0].lead, request)
        return [replace(product, path=delivery.name)]
    # Products of one kind and day are tiles of one image. Among any others, only the user can choose.
    if len({scene.read for scene in found}) > 1 or len(found) > MOST_SCENES:
        raise _several_products(delivery, [scene.path for scene in found])
    products: list[Product] = []
    for scene in found:
        product = _read(
            scene.read, scene.delivery.part(scene.delivery.where(scene.lead)), scene.lead, request
        )
        products.append(product)
        kinds = {(product.name, (product.acquired or "").partition("T")[0]) for product in products}
        if len(kinds) > 1 or not product.acquired:
            raise _several_products(delivery, [scene.path for scene in found])
    return products


def _products_in(delivery: Delivery, nesting: int) -> list[_Found]:
    """Known products; failing those, what the inner archives hold; then sets of band files; then an image."""
    if known := _known_products(delivery):
        return known
    packed = [member for member in delivery.members if member.lower().endswith(archives.SUFFIXES)]
    if len(packed) > MOST_SCENES:
        raise _several_products(delivery, [delivery.where(member) for member in packed])
    inner = [
        found
        for member in packed
        if _is_archive(delivery, member)
        for found in _products_in(inner_archive(delivery, member, nesting), nesting + 1)
    ]
    sets = [_Found(plain.read_band_files, delivery, files[0], files) for files in plain.band_files(delivery)]
    if inner or sets:
        return inner or sets
    images = plain.images(delivery)
    return [_Found(_read_lone_image, delivery, images[0], images)] if len(images) == 1 else []


def _known_products(delivery: Delivery) -> list[_Found]:
    members: dict[str, list[str]] = {}
    readers: dict[str, Reader] = {}
    for member in delivery.members:
        if len(readers) <= MOST_SCENES and (found := _recognised(delivery, member)):
            reader, lead = found
            readers[lead] = reader
            members.setdefault(lead, []).append(member)
    # An item beside another product's files describes that product.
    taken = {folder_of(lead) for lead, reader in readers.items() if reader is not stac.READER}
    return [
        _Found(reader.read, delivery, lead, members[lead])
        for lead, reader in readers.items()
        if reader is not stac.READER or (folder_of(lead) not in taken and stac.has_image(delivery, lead))
    ]


def _read_lone_image(delivery: Delivery, member: str, request: Request) -> Product:
    """The one image of a folder or an archive, with the masks and the item that lie beside it."""
    product = plain.with_surroundings(plain.open_member(delivery, member, request), delivery, member)
    if item := stac.recognise(delivery, member):
        product = _described(product, member, _Parts(stac.READER, delivery, item), request)
    return replace(product, name=product.name or f"its image {name_of(member)}")


def _read(read: Read, delivery: Delivery, lead: str, request: Request) -> Product:
    product = read(delivery, lead, request)
    product.parts[0].files += delivery.files
    return product


def _common_start(names: Sequence[str]) -> str:
    return os.path.commonprefix(list(names))  # noqa: RUF071 (these are no paths)


def _several_products(delivery: Delivery, choices: Sequence[str]) -> ClimbError:
    count = f"over {MOST_SCENES}" if len(choices) > MOST_SCENES else len(choices)
    return ClimbError(
        f"{delivery.name}: holds {count} products or archives that are not tiles of one day. "
        f"Give the one that you need, such as {choices[0]} or {choices[1]}."
    )


def _no_product(delivery: Delivery, is_folder: bool) -> ClimbError:
    advice = "Give a product with its metadata, as it was downloaded."
    if images := plain.images(delivery):
        pattern = delivery.where(f"{folder_of(images[0])}*{PurePosixPath(images[0]).suffix}")
        advice = (
            f"If its rasters are the bands or tiles of one image, give {pattern}. "
            f"Otherwise give the one that you need, such as {delivery.where(images[0])}."
        )
    kind = "a folder" if is_folder else "an archive"
    return ClimbError(f"{delivery.name}: is {kind} with no product that climb knows. {advice}")
