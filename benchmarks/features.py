"""How much of a rare absorption reaches the result: its depth there, as a share of its depth in the truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from real_pairs import hypersharpen, one_scale_down, pair_folders
from scipy import ndimage
from wald import Experiment, in_parallel, load, observe, operators, print_table, scene_paths

from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, mode_product, spatial

RATIO = 3
SIDE = 192  # MSI pixels that a scene is mirrored out to, so that the feature is rare in it
SNRS = (45, 35)  # dB: a satellite's HSI, and the paper's
FEATURES = ("outcrop", "plume")


def signature(truth: Array, feature: str) -> Array:
    """What the feature takes from the (bands, rows, columns) truth, at a bright place away from the border.

    Its lines lie in the last eighth of the bands, which is near 2200 nm in a full-range cube.
    """
    bands, rows, columns = truth.shape
    place = np.linspace(400, 2450, bands)[:, None, None]
    light = ndimage.uniform_filter(truth[int(0.9 * bands)], 9)[
        rows // 4 : -rows // 4, columns // 4 : -columns // 4
    ]
    row, column = np.unravel_index(np.abs(light - np.quantile(light, 0.8)).argmin(), light.shape)
    distance = np.hypot(
        *np.ogrid[
            -row - rows // 4 : rows - row - rows // 4,
            -column - columns // 4 : columns - column - columns // 4,
        ]
    )

    def line(centre: float, sigma: float) -> Array:
        return np.exp(-0.5 * ((place - centre) / sigma) ** 2)

    if feature == "outcrop":  # clay, three HSI pixels across
        return -truth * (distance < 1.5 * RATIO) * 0.15 * line(2200, 18)
    lines = 0.6 * line(2260, 10) + line(2315, 10) + 0.9 * line(2365, 10)
    return -truth * np.exp(-0.5 * (distance / (2 * RATIO)) ** 2) * 0.06 * lines


def depths(plain: Experiment) -> list[float]:
    """For each feature: by cubic resampling, by hypersharpening and by climb. The noise is the same draw."""

    def results(one: Experiment) -> list[Array]:
        return [one.cubic(), hypersharpen(one), one.fuse().cube.transpose(2, 0, 1)]

    before, kept = results(plain), []
    for feature in FEATURES:
        change, given = signature(plain.truth, feature), plain.operators
        planted = replace(
            plain,
            hsi=plain.hsi + spatial(change, given["p1"], given["p2"]),
            msi=plain.msi + (mode_product(change, given["pm"], 0) if "pm" in given else 0),
        )
        for with_it, without in zip(results(planted), before, strict=True):
            kept.append(100 * np.nansum((with_it - without) * change) / (change**2).sum())
    return kept


def simulated(path: Path, snr: float) -> list[float]:
    truth, srf = load(path)
    truth = np.pad(truth, [(0, 0), *((0, SIDE - size) for size in truth.shape[1:])], "symmetric")
    return depths(observe(truth, *operators(truth, RATIO, PSF(1.25)), srf, snr, 0))


def real(folder: Path) -> list[float]:
    return depths(one_scale_down(folder))


if __name__ == "__main__":
    paths, rows = scene_paths(), []
    for snr in SNRS:
        table = in_parallel(simulated, [(path, snr) for path in paths])
        rows += [(f"simulated, {snr} dB, mean", table.mean(0)), (f"simulated, {snr} dB, least", table.min(0))]
    if folders := [folder for folder in pair_folders() if len(one_scale_down(folder).hsi) > 100]:
        table = in_parallel(real, [(folder,) for folder in folders])
        rows += [("real pairs, mean", table.mean(0)), ("real pairs, least", table.min(0))]
    methods = ("cubic", "hypersharpening", "climb")
    print_table(
        "depth kept, %", [f"{feature}: {method}" for feature in FEATURES for method in methods], rows, ".0f"
    )
