"""How often the test of "the same place" accepts a wrong pair, and refuses a right one.

A wrong pair takes its HSI from one scene and its MSI from another. Each pair goes through all of preparation,
so the rates include every search.
"""

import sys
from functools import cache

import numpy as np
from affine import Affine
from real_pairs import on_one_grid, pair_folders, without_holes
from scipy import ndimage
from wald import in_parallel, load, operators, print_table, scene_paths

from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, mode_product, spatial
from climb_cli.errors import ClimbError, collect_notices
from climb_cli.pipeline.inputs.pair import align
from climb_cli.pipeline.options import Settings
from climb_cli.pipeline.prepare.steps import prepare
from climb_cli.raster.grid import Grid
from climb_cli.raster.source import InMemory

FIRST_SEED = 50_000
# The number of pairs, whether each is right, and how it is stated. A wrong view takes seconds to rule out.
CASES = {
    "Wrong, georeferenced": (1000, False, "true"),
    "Wrong, no georeferencing": (100, False, "none"),
    "Right, georeferenced": (200, True, "true"),
    "Right, up to 50 pixels off": (200, True, "off"),
    "Right, no georeferencing, another view": (100, True, "view"),
}
OUTCOMES = ("refused", "flagged", "accepted", "misplaced")
SIDES = (16, 48)  # the least and the most HSI pixels along each axis


@cache
def sources() -> list[tuple[Array, Array]]:
    """Each scene's spectra and its MSI, on one grid. Those of the real pairs come from two sensors."""
    simulated = [(truth, mode_product(truth, response, 0)) for truth, response in map(load, scene_paths())]
    real = [tuple(map(without_holes, on_one_grid(folder))) for folder in pair_folders()]
    return [*simulated, *((hsi, msi) for hsi, msi in real if min(msi.shape[1:]) >= 3 * SIDES[0])]


def cut(rng: np.random.Generator, source: int, shape: Array) -> tuple[Array, Array]:
    """A random part of a scene, of that many rows and columns: some of its HSI's bands, and of its MSI's."""
    hsi, msi = sources()[source]
    top, left = (rng.integers(size - part + 1) for size, part in zip(msi.shape[1:], shape, strict=True))
    window = np.s_[:, top : top + shape[0], left : left + shape[1]]
    count = min(rng.choice([1, 2, 4, 12, 50]), len(hsi))
    bands = ((np.arange(count) + rng.random()) * len(hsi) / count).astype(int)
    fine = (msi, msi[:3], msi[:3].mean(0, keepdims=True))[rng.integers(3)]
    return hsi[window][bands], fine[window]


def another_view(rng: np.random.Generator, truth: Array) -> tuple[Array, Array]:
    """The truth at any turn, perhaps mirrored, and 0.5 to 1 times as wide; and the matrix that gave it."""
    angle, aspect = rng.uniform(0, 2 * np.pi), np.exp(rng.uniform(-0.15, 0.15))
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = rng.uniform(0.5, 1) * rotation @ np.diag([aspect, rng.choice([-1, 1]) / aspect])
    middle = (np.array(truth.shape[1:]) - 1) / 2
    offset = middle - matrix @ middle
    return np.array(
        [ndimage.affine_transform(band, matrix, offset, order=1, cval=np.nan) for band in truth]
    ), matrix


def outcome(seed: int, right: bool, stated: str) -> int:
    """A position in OUTCOMES. A pair is misplaced if it is not refused, and lies over 2 HSI pixels off."""
    rng = np.random.default_rng(seed)
    first, second = rng.choice(len(sources()), 2, replace=False)
    largest = np.minimum(*(sources()[source][1].shape[1:] for source in (first, first if right else second)))
    ratio = int(min(rng.integers(3 if stated == "view" else 2, 5), largest.min() // SIDES[0]))
    shape = rng.integers(SIDES[0], np.minimum(largest // ratio, SIDES[1]) + 1)
    truth, msi = cut(rng, first, ratio * shape)
    if not right:
        msi = cut(rng, second, ratio * shape)[1]
    matrix = np.eye(2)
    if stated == "view":
        truth, matrix = another_view(rng, truth)
    blur = operators(truth, ratio, PSF(rng.uniform(0.85, 1.45)))
    coverage = spatial(np.isfinite(truth[:1]) * 1.0, *blur)
    hsi = spatial(np.nan_to_num(truth), *blur) / np.where(coverage > 0.9, coverage, np.nan)
    hsi, msi = (
        cube + rng.standard_normal(cube.shape) * np.nanmean(np.abs(cube)) / 10 ** (rng.uniform(30, 55) / 20)
        for cube in (hsi, msi)
    )
    error = rng.uniform(-50, 50, 2) * (stated == "off")
    transforms = (Affine(ratio, 0, ratio * error[1], 0, ratio, ratio * error[0]), Affine.scale(1))
    images = [
        InMemory(name, cube, Grid(*cube.shape[1:], transform if stated in ("true", "off") else None))
        for name, cube, transform in zip(("hsi", "msi"), (hsi, msi), transforms, strict=True)
    ]
    with collect_notices(quiet=True) as notices:
        try:
            pair = prepare(align(*images), Settings()).registered.pair
        except ClimbError:
            return OUTCOMES.index("refused")
    if view := pair.placement.view:
        a, b, _, d, e, _ = view.transform
        miss = np.abs((np.array([[e, d], [b, a]]) / ratio - matrix) @ np.diag(shape / 2)).max()
    else:
        miss = np.abs(error + [axis.psf.shift for axis in pair.axes]).max()
        miss += np.abs((np.eye(2) - matrix) @ np.diag(shape / 2)).max()
    if right and miss > 2:
        return OUTCOMES.index("misplaced")
    return OUTCOMES.index("flagged" if any(notice.code == "poor-match" for notice in notices) else "accepted")


if __name__ == "__main__":
    print(f"{len(sources())} scenes", file=sys.stderr)
    rows = []
    for name, (count, right, stated) in CASES.items():
        found = in_parallel(outcome, [(FIRST_SEED + draw, right, stated) for draw in range(count)])
        rows.append((name, [count, *np.bincount(found, minlength=len(OUTCOMES))]))
    print_table("Pairs", ["Count", *map(str.capitalize, OUTCOMES)], rows, "d")
