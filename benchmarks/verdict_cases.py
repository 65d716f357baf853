"""The cases that the verdict is fitted and tested on: simulated and real pairs, sound and spoiled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from real_pairs import on_one_grid, pair_folders, without_holes
from scipy import ndimage
from wald import load, observe, operators, scene_paths

from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, mode_product, spatial

MOST_SIDE = 120  # MSI pixels, which keeps a case to a second or two
LEAST_SIDE = 8  # HSI pixels
# The ratio, the PSF's FWHM in HSI pixels, and the SNR in dB.
SENSORS = ((2, 1.0, 40), (3, 1.25, 35), (4, 1.0, 45), (4, 1.4, 27), (6, 1.1, 38))
OPTIONS: dict[str, dict[str, Any]] = {
    "--ranks 2,5,5,2": {"ranks": (2, 5, 5, 2)},
    "--ranks 4,25,25,3": {"ranks": (4, 25, 25, 3)},
    "--recipe paper --max-sweeps 10": {"recipe": "paper", "max_sweeps": 10},
    "--components 3": {"components": 3},
}


@dataclass(frozen=True)
class Case:
    scene: str  # the cases of one scene are left out together
    kind: str  # "simulated", "real" or "spoiled"
    name: str
    truth: Array  # (bands, rows, columns), like the two below
    hsi: Array
    msi: Array
    settings: dict[str, Any] = field(default_factory=dict)


def cases() -> Iterator[Case]:
    for path in scene_paths():
        truth, srf = load(path)
        yield from _simulated(path.stem, truth, srf)
        yield from _spoiled(path.stem, truth, srf)
    for folder in pair_folders():
        yield from _real(folder)


def _real(folder: Path) -> Iterator[Case]:
    """The real HSI is the truth. It also serves as one more scene to simulate an MSI from."""
    truth, msi = on_one_grid(folder)
    truth = without_holes(truth[np.nanstd(truth, (1, 2)) > 0, : msi.shape[1], : msi.shape[2]])
    half = max(len(truth) // 2, 4)
    forms = [
        ("1:2", 2, 1.0, np.inf, truth, msi),
        ("1:3", 3, 1.0, np.inf, truth, msi),
        ("1:4", 4, 1.2, np.inf, truth, msi),
        ("1:3, 38 dB", 3, 1.2, 38, truth, msi),
        ("1:3, 4 HSI bands", 3, 1.0, np.inf, _broad(truth[:half], 4), msi[:4]),
        ("1:2, 6 HSI bands, 42 dB", 2, 1.2, 42, _broad(truth, 6), msi[:6]),
    ]
    for name, ratio, fwhm, snr, cube, guide in forms:
        cube, guide = _whole(cube, ratio, 2 * MOST_SIDE), _whole(guide, ratio, 2 * MOST_SIDE)
        if min(cube.shape[1:]) >= LEAST_SIDE * ratio:
            hsi = observe(cube, *operators(cube, ratio, PSF(fwhm)), _groups(len(cube), 1), snr, 0).hsi
            yield Case(folder.name, "real", name, cube, hsi, guide)
    if len(truth) > 2 * LEAST_SIDE:
        for sensors in SENSORS[1:3]:
            yield _observed(folder.name, "", truth, _groups(len(truth), 6), *sensors)


def _simulated(scene: str, truth: Array, srf: Array) -> Iterator[Case]:
    for sensors in SENSORS:
        yield _observed(scene, "", truth, srf, *sensors)
    yield _observed(scene, ", 3 MSI bands", truth, srf[:3], 4, 1.1, 40)
    yield _observed(scene, ", 10 MSI bands", truth, _groups(len(truth), 10), 3, 1.0, 42)
    yield _observed(scene, ", 24 HSI bands", _broad(truth, 24), _groups(24, 4), 3, 1.1, 38)


def _spoiled(scene: str, whole: Array, srf: Array) -> Iterator[Case]:
    sound = _observed(scene, "", whole, srf, 3, 1.2, 36)
    truth, hsi, msi = sound.truth, sound.hsi, sound.msi
    psfs, rng = operators(truth, 3, PSF(1.2)), np.random.default_rng(1)
    noise = hsi - spatial(truth, *psfs)

    def case(name: str, hsi: Array, msi: Array, **settings: Any) -> Case:
        return Case(scene, "spoiled", name, truth, hsi, msi, settings)

    def changed(cube: Array, change: Callable[[Array], Array]) -> Array:
        cube, part = cube.copy(), np.s_[:, : cube.shape[1] * 2 // 5]
        cube[part] = change(cube[part])
        return cube

    for name, settings in OPTIONS.items():
        yield case(name, hsi, msi, **settings)
    yield case("--fill over 40 %", hsi, changed(msi, lambda part: part * np.nan), fill=True)
    yield case("other ground over 40 %", hsi, changed(msi, lambda part: part[:, :, ::-1]))
    stripes = 1 + 0.03 * rng.standard_normal((len(hsi), 1, hsi.shape[2]))
    yield case("stripes, --no-corrections", hsi * stripes, msi, corrections=False)
    sways = np.repeat(rng.uniform(-1.2, 1.2, hsi.shape[1]), 3)
    lines = [ndimage.shift(truth[:, row], (0, by), order=1, mode="reflect") for row, by in enumerate(sways)]
    yield case("wobbling lines", spatial(np.stack(lines, 1), *psfs) + noise, msi)


def _observed(scene: str, bands: str, truth: Array, srf: Array, ratio: int, fwhm: float, snr: float) -> Case:
    truth = _whole(truth, ratio, MOST_SIDE)
    pair = observe(truth, *operators(truth, ratio, PSF(fwhm)), srf, snr, 0)
    return Case(scene, "simulated", f"1:{ratio}, {snr} dB{bands}", truth, pair.hsi, pair.msi)


def _whole(cube: Array, ratio: int, most: int) -> Array:
    rows, columns = (min(size, most) // ratio * ratio for size in cube.shape[1:])
    return cube[:, :rows, :columns]


def _groups(bands: int, count: int) -> Array:
    """(count, bands): equal averages of neighbouring bands."""
    inside = np.arange(bands) * count // bands == np.arange(count)[:, None]
    srf: Array = inside / inside.sum(1, keepdims=True)
    return srf


def _broad(cube: Array, count: int) -> Array:
    return mode_product(cube, _groups(len(cube), count), 0)
