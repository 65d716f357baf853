"""Several files as one image: tiles side by side, detectors of the HSI, and bands of the MSI."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from functools import cache
from itertools import islice

import numpy as np
from rasterio.warp import Resampling

from climb_cli.engine.tensor import Array, pixels
from climb_cli.errors import ClimbError, note, warn
from climb_cli.pipeline.inputs.pair import BandGroups, require_overlap, require_same_shape, share_ground
from climb_cli.pipeline.inputs.sampling import spread_cells
from climb_cli.raster.bands import MORE_THAN_AN_MSI, Band, band_code
from climb_cli.raster.grid import Grid
from climb_cli.raster.layers import parse_name
from climb_cli.raster.mosaic import Mosaic, pixel_ratio, same_pixel_size, shared_area
from climb_cli.raster.reader import RasterFile
from climb_cli.raster.source import Placed, Source, Stack, in_any_frame, in_units, joint_name, on_grid

LEAST_DETECTOR_BANDS = 8  # a file with fewer, even beyond the HSI's range, is part of an MSI
TILE_OVERLAP = 0.5  # files with nameless bands that share more of their area than this are bands, not tiles
_SAME_BAND_NM = 20  # Sentinel-2A's B12 and 2B's lie 17 nm apart
_SAME_HSI_BAND_NM = 3  # a spectrometer's calibration drifts by less from one scene to the next
_CELL_SIDE, _MOST_CELLS = 32, 48  # the sample that shows where a file has data
_OWN_SHARE = 0.05  # of a file's data, that must lie in the other's gaps for the two to look like parts
_SAME_VALUES = 0.01  # relative difference of two exports of the same pixels

COARSER = 1.3  # pixels this many times wider than the finest get detail from it


Sampler = Callable[[Source, Grid], Array]


# Which image a file belongs to


def more_of_hsi(hsi: Sequence[Source], file: Source) -> str | None:
    """What a file adds to the HSI's: "another tile", "more bands", or None."""
    if any(_are_tiles(part, file, _sample) for part in hsi):
        return "another tile"
    overlapping = [part for part in hsi if _on_one_grid(part, file)]
    if overlapping and _is_another_detector(file, overlapping):
        return "more bands"
    return None


def refuse_unlike_tile(hsi: Source, file: Source) -> None:
    """A hyperspectral file beside the HSI is meant as a tile, and to pass it over would lose its area."""
    if hsi.grid.transform is None or file.grid.transform is None or len(file.bands) < MORE_THAN_AN_MSI:
        return
    if shared_area(hsi.grid, file.grid) < 1 and same_pixel_size(file.grid, hsi.grid):
        raise ClimbError(
            f"{file.name}: looks like another tile of the HSI, but its {len(file.bands)} bands are not the "
            f"{len(hsi.bands)} of {hsi.name}. Fuse each by itself, or resample them to the same wavelengths."
        )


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


def _on_one_grid(hsi: Source, file: Source) -> bool:
    if file.grid.transform is None or hsi.grid.transform is None:
        return file.grid == hsi.grid
    return shared_area(file.grid, hsi.grid) > 0 and hsi.grid.offset_of(file.grid) is not None


def _is_another_detector(file: Source, hsi: Sequence[Source]) -> bool:
    """As SWIR follows VNIR."""
    known = [band.wavelength for part in hsi for band in part.bands if band.wavelength]
    new = [band.wavelength for band in file.bands if band.wavelength]
    if not (known and new):
        return len(file.bands) >= MORE_THAN_AN_MSI
    beyond = [nm for nm in new if not min(known) <= nm <= max(known)]
    return len(new) >= LEAST_DETECTOR_BANDS and 2 * len(beyond) > len(new)


# Tiles


def mosaicked(files: Sequence[RasterFile]) -> list[RasterFile]:
    """The files in their order, with those that are tiles of one image joined in the place of the first."""
    if len(files) >= MORE_THAN_AN_MSI and all(file.grid == files[0].grid for file in files):
        return list(files)  # a cube's bands, which need not be compared in pairs
    sample = cache(_sample)
    images: list[list[RasterFile]] = []
    for file in files:
        fitting = [tiles for tiles in images if all(_are_tiles(tile, file, sample) for tile in tiles)]
        if fitting:  # with several nameless bands, nir_east goes with nir_west
            likeness = [SequenceMatcher(None, tiles[0].name, file.name).ratio() for tiles in fitting]
            fitting[int(np.argmax(likeness))].append(file)
        else:
            images.append([file])
    for names in dict.fromkeys(", ".join(tile.name for tile in tiles) for tiles in images if len(tiles) > 1):
        note(f"{names}: joined as tiles of one image.")
    return [_mosaic(tiles) if len(tiles) > 1 else tiles[0] for tiles in images]


def _mosaic(tiles: Sequence[RasterFile]) -> RasterFile:
    """A band is bad if it is in any tile."""
    first = tiles[0]
    bands = [
        replace(band, good=all(tile.bands[i].good for tile in tiles)) for i, band in enumerate(first.bands)
    ]
    image = first.showing(Mosaic(tiles)).relabelled(bands)
    # In the first tile's units, another's values may not fit the first's type.
    rescaled = any(in_units(tile, first.bands) is not tile for tile in tiles)
    image.dtype = np.result_type(*(tile.dtype for tile in tiles), *([np.float32] if rescaled else []))
    if rescaled:
        image.nodata = None
    return image


def _are_tiles(file: Source, other: Source, sample: Sampler) -> bool:
    if file.grid.transform is None or other.grid.transform is None or len(file.bands) != len(other.bands):
        return False
    verdicts = [_same_band(a, b, len(file.bands)) for a, b in zip(file.bands, other.bands, strict=True)]
    if False in verdicts:
        return False
    overlap = shared_area(file.grid, other.grid)
    if np.isnan(overlap) or not same_pixel_size(other.grid, file.grid):
        return False
    same_bands = all(verdicts)
    return overlap < (1 if same_bands else TILE_OVERLAP) or _are_parts(file, other, same_bands, sample)


def _are_parts(file: Source, other: Source, same_bands: bool, sample: Sampler) -> bool:
    """Whether two files of about one extent each hold a part of an image, with nodata elsewhere."""
    first = sample(file, file.grid)
    in_first = np.isfinite(first).any(0)
    if not same_bands and in_first.all():
        return False
    second = sample(other, file.grid)
    in_second = np.isfinite(second).any(0)
    both = in_first & in_second
    if same_bands:
        either = (in_first | in_second).sum()
        fills_gaps = both.sum() < either and _agree(first[:, both], second[:, both])
        if fills_gaps or both.sum() <= (1 - _OWN_SHARE) * either:
            return True
        warn(
            "same-bands",
            f"{file.name} and {other.name} hold the same bands of the same area, and are not joined as "
            "tiles. To use only one, leave the other out, or choose its bands with --msi-bands.",
        )
        return False
    smaller = min(in_first.sum(), in_second.sum())
    if not smaller or both.sum() == smaller:
        return False
    if both.sum() < TILE_OVERLAP * smaller or _agree(first[:, both], second[:, both]):
        return True
    if both.sum() < (1 - _OWN_SHARE) * smaller:
        warn(
            "same-bands",
            f"{file.name} and {other.name} could be parts of one image, or different bands, and are taken "
            "for bands. If they are parts, give their bands the same names or wavelengths, such as B2.",
        )
    return False


def _agree(first: Array, second: Array) -> bool:
    """Whether (bands, pixels) of two files are the same measurements."""
    return bool(np.nansum(np.abs(first - second)) <= _SAME_VALUES * np.nansum(np.abs(first)))


def _sample(source: Source, grid: Grid) -> Array:
    """(bands, pixels), from cells that are spread over `grid`."""
    regridded = on_grid(source, grid, Resampling.nearest)
    cells = islice(spread_cells(grid.window, _CELL_SIDE), _MOST_CELLS)
    return np.hstack([pixels(regridded.read(cell)) for cell in cells])


def _same_band(band: Band, other: Band, count: int) -> bool | None:
    """For files of `count` bands. None if nothing tells."""
    is_hsi = count >= MORE_THAN_AN_MSI
    wavelengths = band.wavelength and other.wavelength
    if band_code(band.name) and band_code(other.name) and not (is_hsi and wavelengths):
        return band_code(band.name) == band_code(other.name)
    if band.wavelength and other.wavelength:
        return abs(band.wavelength - other.wavelength) < (_SAME_HSI_BAND_NM if is_hsi else _SAME_BAND_NM)
    names = parse_name(band.name), parse_name(other.name)
    if all(name.band and not name.is_coded for name in names):  # "Band 1" is in many files, and says nothing
        return names[0].band == names[1].band
    # A lone band may be named after its file, which says nothing either.
    if count > 1 and band.name and other.name and band.name.casefold() != other.name.casefold():
        return False
    return None


# The MSI's bands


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
    sizes = [pixel_ratio(file.grid, files[0].grid) for file in files]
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
