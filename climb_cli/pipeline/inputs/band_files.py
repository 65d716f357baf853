"""Several MSI files as one image, on the grid of the finest."""

from collections.abc import Sequence

import numpy as np

from climb_cli.errors import ClimbError
from climb_cli.pipeline.inputs.band_groups import BandGroups
from climb_cli.pipeline.inputs.pair import require_overlap, require_same_shape, share_ground
from climb_cli.raster.grid import Grid
from climb_cli.raster.source import Placed, Source, Stack, in_any_frame, joint_name, on_grid

COARSER = 1.3  # pixels this many times wider than the finest get detail from it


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
