"""From any path to its product. A new product needs its module, and a line in one of the two tables."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py

from climb_cli.errors import ClimbError
from climb_cli.products import archives, hdf5
from climb_cli.products.delivery import IMAGE_ENDING, MOST_FOLDER_DEPTH, Archive, Delivery, Folder
from climb_cli.products.product import Product
from climb_cli.products.readers import arrays, desis, emit, enmap, landsat, neon, netcdf, prisma, sentinel2
from climb_cli.products.readers.arrays import ArrayPath, Expectation, open_array
from climb_cli.raster.formats import paths
from climb_cli.raster.gdal_file import open_raster
from climb_cli.raster.reader import FillRules, RasterFile

MOST_NESTING = 2  # DLR sends EnMAP's zip inside a tar.gz

# Products of many files, known by the name of their metadata.
_BY_METADATA = {
    sentinel2.METADATA: sentinel2.read,
    landsat.METADATA: landsat.read,
    enmap.METADATA: enmap.read,
    desis.METADATA: desis.read,
}
# Products of one HDF5 file, known by their content. Their names find them in a folder or an archive.
_BY_CONTENT = [
    (emit.FILE_NAME, emit.recognises, emit.read),
    (prisma.FILE_NAME, prisma.recognises, prisma.read),
    (neon.FILE_NAME, neon.recognises, neon.read),
]
_GDAL_FOLDERS = (".zarray", ".zgroup", "zarr.json", "hdr.adf")  # folders that are one raster to GDAL
_SNIFFED_BYTES = 512


def open_product(
    path: str, rules: FillRules, stack: ExitStack, *, spectral: bool = True, expect: Expectation | None = None
) -> Product:
    """Open any input until `stack` closes.

    `spectral` is off when the user gives the wavelengths. `expect` helps to tell a plain array's axes.
    """
    named = ArrayPath.parse(path)
    start = _first_bytes(named.file)
    if start is None:
        product = _in_folder(path, rules, stack)
        return product or _plain(open_raster(path, rules, stack, spectral=spectral))
    if not (named.variable or named.axes) and (product := _in_file(path, start, rules, stack)):
        return product
    if named.axes or named.file.suffix.lower() in arrays.SUFFIXES:
        return _plain(open_array(named, rules, stack, expect))
    if h5py.is_hdf5(named.file) and (image := _gridded_netcdf(named, rules, stack)):
        return _plain(image)
    if named.variable:
        return _plain(open_raster(f'NETCDF:"{named.file}":{named.variable}', rules, stack, name=path))
    return _plain(open_raster(path, rules, stack, spectral=spectral))


def _gridded_netcdf(path: ArrayPath, rules: FillRules, stack: ExitStack) -> RasterFile | None:
    where = str(path.file)
    file = hdf5.open_hdf5(path.file, where, stack)
    with hdf5.reading(where):
        image = netcdf.read(file, where, path.variable, rules)
    if image is None:
        file.close()
        return None
    image.files.append(path.file)
    return image


def _plain(file: RasterFile) -> Product:
    return Product(file.name, [file], acquired=file.acquired)


def _first_bytes(path: Path) -> bytes | None:
    """None for all but a file that can be read. Opening it as a raster will say why not."""
    try:
        with path.open("rb") as file:
            return file.read(_SNIFFED_BYTES)
    except (OSError, ValueError):
        return None


def _in_folder(path: str, rules: FillRules, stack: ExitStack) -> Product | None:
    folder = Path(path)
    if (
        paths.is_virtual(path)
        or not folder.is_dir()
        or any((folder / name).exists() for name in _GDAL_FOLDERS)
    ):
        return None
    return _in_delivery(Folder(path, folder, MOST_FOLDER_DEPTH, stack), rules, nesting=0)


def _in_file(path: str, start: bytes, rules: FillRules, stack: ExitStack) -> Product | None:
    file = Path(path)
    if archives.is_archive(file, start):
        return _in_delivery(Archive(path, file, stack), rules, nesting=1)
    if file.name.lower() == "manifest.safe":
        return _in_delivery(Folder(path, file.parent, MOST_FOLDER_DEPTH, stack), rules, nesting=0)
    if any(re.fullmatch(pattern, file.name, re.IGNORECASE) for pattern in _BY_METADATA) or h5py.is_hdf5(file):
        in_subfolders = re.fullmatch(sentinel2.METADATA, file.name, re.IGNORECASE)
        beside = Folder(path, file.parent, MOST_FOLDER_DEPTH if in_subfolders else 0, stack)
        return _read(beside, file.name, rules)
    return None


def _in_delivery(delivery: Delivery, rules: FillRules, nesting: int) -> Product:
    """The one product in a folder, or in an archive that lies `nesting` deep."""
    names = "|".join([*_BY_METADATA, *(name for name, _, _ in _BY_CONTENT)])
    # Landsat states the same in three formats.
    leads = list({member.rpartition(".")[0]: member for member in delivery.find(f"(.*/)?({names})")}.values())
    packed = [member for member in delivery.members if member.lower().endswith(archives.SUFFIXES)]
    if len(candidates := leads or packed) > 1:
        raise ClimbError(
            f"{delivery.name}: holds {len(candidates)} products or archives, such as {candidates[0]} and "
            f"{candidates[1]}. Give the path of one, unpacked if it lies in an archive."
        )
    if leads and (product := _read(delivery, leads[0], rules)):
        return product
    if leads or not packed:
        raise _no_product(delivery, is_folder=not nesting)
    if nesting == MOST_NESTING:
        raise ClimbError(
            f"{delivery.name}: is over the limit of {MOST_NESTING} archives, one inside another. Unpack it."
        )
    inner = Archive(delivery.where(packed[0]), delivery.on_disk(packed[0]), delivery.stack)
    inner.files += delivery.files
    return replace(_in_delivery(inner, rules, nesting + 1), path=delivery.name)


def _read(delivery: Delivery, lead: str, rules: FillRules) -> Product | None:
    """`lead` is a product's metadata, or an HDF5 file that may be a product."""
    file_name = lead.rpartition("/")[2]
    readers = [read for name, read in _BY_METADATA.items() if re.fullmatch(name, file_name, re.IGNORECASE)]
    product = readers[0](delivery, lead, rules) if readers else _read_hdf5(delivery, lead, rules)
    if product:
        product.parts[0].files += delivery.files
    return product


def _read_hdf5(delivery: Delivery, member: str, rules: FillRules) -> Product | None:
    where = delivery.where(member)
    file = hdf5.open_hdf5(delivery.on_disk(member), where, delivery.stack)
    with hdf5.reading(where):
        for _, recognises, read in _BY_CONTENT:
            if recognises(file):
                return read(delivery, member, file, rules)
    file.close()
    return None


def _no_product(delivery: Delivery, is_folder: bool) -> ClimbError:
    advice = "Give a product with its metadata, as it was downloaded."
    if images := delivery.find(f".*{IMAGE_ENDING}"):
        example = delivery.where(images[0]) if is_folder else _gdal_path(delivery, images[0])
        advice = f"Give the raster files inside it, such as {example}."
    kind = "a folder" if is_folder else "an archive"
    return ClimbError(f"{delivery.name}: is {kind} with no product that climb knows. {advice}")


def _gdal_path(archive: Delivery, member: str) -> str:
    system = "vsizip" if archive.name.lower().endswith(".zip") else "vsitar"
    return f"/{system}/{archive.where(member)}"
