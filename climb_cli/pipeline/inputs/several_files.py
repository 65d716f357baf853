"""Several files as one image: tiles side by side, detectors of the HSI, and bands of the MSI."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from pathlib import PurePath

import numpy as np
from rasterio._err import CPLE_BaseError

from climb_cli.errors import ClimbError, note, warn
from climb_cli.pipeline.inputs.band_groups import BandGroups
from climb_cli.pipeline.inputs.pair import require_overlap, require_same_shape, share_ground
from climb_cli.raster.bands import Band, band_code
from climb_cli.raster.grid import Grid
from climb_cli.raster.mosaic import Mosaic
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.source import Placed, Source, Stack, in_any_frame, joint_name, on_grid

LEAST_DETECTOR_BANDS = 8  # a file with fewer, even beyond the HSI's range, is part of an MSI
MORE_THAN_AN_MSI = 20  # bands, which mark a file as hyperspectral where wavelengths cannot
TILE_OVERLAP = 0.5  # files with nameless bands that share more of their area than this are bands, not tiles
_SAME_SIZE = 0.01  # the scale differs by less between neighbouring UTM zones
_SAME_BAND_NM = 20  # Sentinel-2A's B12 and 2B's lie 17 nm apart
# The ends of the names of Sentinel-2's and Landsat's layers that are no spectral bands.
_OTHER_LAYER = re.compile(r"_(AOT|WVP|SCL)(_\d0m)?$|_(QA_[A-Z]+|ST_[A-Z]+\d*)$")
_TRUE_COLOUR = re.compile(r"_TCI(_\d0m)?$")  # Sentinel-2's picture of B2, B3 and B4

COARSER = 1.3  # pixels this many times wider than the finest get detail from it


def continues(file: Source, hsi: Source) -> bool:
    """Whether a file holds another of the HSI's detectors, as SWIR follows VNIR."""
    if file.grid.transform is None or hsi.grid.transform is None:
        same_grid = file.grid == hsi.grid
    else:
        same_grid = _overlap(file, hsi) > 0 and hsi.grid.offset_of(file.grid) is not None
    if not same_grid:
        return False
    known, new = ([band.wavelength for band in source.bands if band.wavelength] for source in (hsi, file))
    if not (known and new):
        return len(file.bands) >= MORE_THAN_AN_MSI
    beyond = [nm for nm in new if not min(known) <= nm <= max(known)]
    return len(new) >= LEAST_DETECTOR_BANDS and 2 * len(beyond) > len(new)


def refuse_forgotten_output(hsi: Source, files: Sequence[RasterFile]) -> None:
    """`climb fuse hsi msi out` takes an earlier result for one more MSI file."""
    *others, last = files
    if not others:
        return
    fused = "CLIMB_RECIPE" in last.tags or "climb recipe" in last.tags
    other_bands = sum(len(file.bands) for file in others)
    if fused or other_bands < len(hsi.bands) <= len(last.bands):
        found = (
            "is a cube that climb fused" if fused else f"has {len(last.bands)} bands, no fewer than the HSI"
        )
        raise ClimbError(
            f"{last.name}: {found}, and was given as an MSI file. "
            "If it is meant as the output, put -o before it, and add --overwrite."
        )


def spectral_files(files: Sequence[RasterFile]) -> list[RasterFile]:
    """Without the other layers of a product, which a pattern such as R10m/*.jp2 takes in."""
    codes = {band_code(band.name) for file in files for band in file.bands}
    patterns = [_OTHER_LAYER, _TRUE_COLOUR] if {"B2", "B3", "B4"} <= codes else [_OTHER_LAYER]
    others = [file for file in files if any(end.search(PurePath(file.name).stem) for end in patterns)]
    if len(others) in (0, len(files)):
        return list(files)
    warn(
        "other-layer",
        f"{', '.join(file.name for file in others)}: no spectral band by its name, and left out. "
        "Give a class map with --mask. To use a layer as a band, choose it with --msi-bands.",
    )
    return [file for file in files if file not in others]


def mosaicked(files: Sequence[Source]) -> list[Source]:
    """The files in their order, with those that are tiles of one image joined in the place of the first."""
    images: list[list[Source]] = []
    for file in files:
        fitting = [tiles for tiles in images if all(_are_tiles(tile, file) for tile in tiles)]
        if fitting:  # with several nameless bands, nir_east goes with nir_west
            likeness = [SequenceMatcher(None, tiles[0].name, file.name).ratio() for tiles in fitting]
            fitting[int(np.argmax(likeness))].append(file)
        else:
            images.append([file])
    for names in dict.fromkeys(", ".join(tile.name for tile in tiles) for tiles in images if len(tiles) > 1):
        note(f"{names}: joined as tiles of one image.")
    return [Mosaic(tiles) if len(tiles) > 1 else tiles[0] for tiles in images]


def _are_tiles(one: Source, other: Source) -> bool:
    if one.grid.transform is None or other.grid.transform is None or len(one.bands) != len(other.bands):
        return False
    # A lone band may be named after its file, which says nothing.
    by_name = len(one.bands) > 1
    verdicts = [_same_band(a, b, by_name) for a, b in zip(one.bands, other.bands, strict=True)]
    overlap = _overlap(one, other)
    if False in verdicts or np.isnan(overlap) or abs(pixel_size(other.grid, one.grid) - 1) > _SAME_SIZE:
        return False
    return overlap < (1 if all(verdicts) else TILE_OVERLAP)


def _same_band(one: Band, other: Band, by_name: bool) -> bool | None:
    """None if nothing tells."""
    if band_code(one.name) and band_code(other.name):
        return band_code(one.name) == band_code(other.name)
    if one.wavelength and other.wavelength:
        return abs(one.wavelength - other.wavelength) < _SAME_BAND_NM
    if by_name and one.name and other.name and one.name.casefold() != other.name.casefold():
        return False
    return None


def _overlap(one: Source, other: Source) -> float:
    """The share of the smaller that lies in the larger; NaN if they are too far apart to project."""
    try:
        with np.errstate(invalid="ignore"):
            footprint = one.grid.footprint(other.grid)
    except (CPLE_BaseError, OverflowError, ValueError):
        return np.nan
    return footprint.overlap(one.grid.window).size / max(min(footprint.size, one.grid.window.size), 1)


def stack_files(files: Sequence[Source]) -> tuple[Source, BandGroups]:
    """The image with its coarser bands merely interpolated, and the groups that it is made of."""
    if len(files) == 1:
        return files[0], BandGroups(files[0])
    if bare := [file for file in files if file.grid.transform is None]:
        if len(bare) < len(files):
            raise ClimbError(
                f"{bare[0].name}: has no georeferencing, unlike the other MSI files. "
                "Georeference it, or leave it out."
            )
        largest = max(files, key=lambda file: file.grid.window.size)
        for file in files:
            require_same_shape(file, largest)
        stack, band_groups = stack_files([in_any_frame(file) for file in files])
        return Placed(stack, largest.grid), band_groups
    files = [share_ground(file, next((f for f in files if f.grid.crs), file))[0] for file in files]
    for file in files[1:]:
        require_overlap(files[0], file)
    sizes = [pixel_size(file.grid, files[0].grid) for file in files]
    grid = next(file for file, size in zip(files, sizes, strict=True) if size < 1.001 * min(sizes)).grid
    groups: dict[Grid | None, list[int]] = {None: []}  # the finest files, then those of each coarser grid
    for index, file in enumerate(files):
        groups.setdefault(file.grid if sizes[index] >= COARSER * min(sizes) else None, []).append(index)
    fine = Stack([on_grid(files[index], grid) for index in groups[None]])
    coarser = [Stack([files[index] for index in group]) for key, group in groups.items() if key]
    starts = np.cumsum([0, *(len(file.bands) for file in files)])
    places = [place for group in groups.values() for i in group for place in range(starts[i], starts[i + 1])]
    band_groups = BandGroups(fine, tuple(coarser), tuple(places))
    stack = band_groups.interpolated()
    stack.name = joint_name(files)
    return stack, band_groups


def pixel_size(grid: Grid, unit: Grid) -> float:
    """The width of `grid`'s pixels in `unit`'s."""
    return float(abs(unit.local_affine(grid).determinant) ** 0.5)
