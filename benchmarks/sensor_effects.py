"""What each effect of real sensors costs against the clean pair, with and without the corrections."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from wald import Experiment, displaced, in_parallel, load, observe, operators, print_table, scene_paths

from climb_cli.engine.psf import FWHM_PER_SIGMA, PSF, Axis
from climb_cli.engine.tensor import Array, pixels, spatial

RATIO = 3  # EnMAP over Sentinel-2
Rng = np.random.Generator


def clean_pair(path: Path) -> Experiment:
    truth, srf = load(path)
    truth = truth[:, : truth.shape[1] // RATIO * RATIO, : truth.shape[2] // RATIO * RATIO]
    return observe(truth, *operators(truth, RATIO, PSF(1.0)), srf, 35, 0)


def smooth_field(pair: Experiment, rng: Rng) -> Array:
    """(rows, columns), from -1 to 1, with about one swell across the scene."""
    field = ndimage.zoom(rng.standard_normal((3, 3)), np.divide(pair.truth.shape[1:], 3), mode="nearest")
    return 2 * (field - field.min()) / np.ptp(field) - 1


def warp(pair: Experiment, rng: Rng) -> Experiment:
    return displaced(pair, RATIO * smooth_field(pair, rng), RATIO * smooth_field(pair, rng))


def striped(degrees: float) -> Callable[[Experiment, Rng], Experiment]:
    def stripes(pair: Experiment, rng: Rng) -> Experiment:
        rows, columns = np.indices(pair.hsi.shape[1:])
        across = np.rint(columns * np.cos(np.radians(degrees)) - rows * np.sin(np.radians(degrees)))
        element = (across - across.min()).astype(int)
        gains = 1 + 0.01 * rng.standard_normal((len(pair.hsi), element.max() + 1))
        gains.flat[rng.choice(gains.size, 5)] = 0
        return replace(pair, hsi=pair.hsi * gains[:, element])

    return stripes


def light(pair: Experiment, rng: Rng) -> Experiment:
    haze = 0.05 * pair.msi.mean() * np.linspace(1, 0.2, len(pair.msi))[:, None, None]
    return replace(
        pair, msi=pair.msi * (1 + 0.1 * smooth_field(pair, rng)) + haze * (1 + smooth_field(pair, rng))
    )


def gamma(pair: Experiment, _: Rng) -> Experiment:
    tone = (pair.msi / pair.msi.max((1, 2), keepdims=True)).clip(0) ** (1 / 2.2)
    return replace(pair, msi=np.rint(1 + 253 * tone))


def band_shift(pair: Experiment, _: Rng) -> Experiment:
    msi = pair.msi.copy()
    msi[2] = ndimage.shift(msi[2], (1.2, -0.9), mode="nearest")
    return replace(pair, msi=msi)


def foreign_layer(pair: Experiment, rng: Rng) -> Experiment:
    layer = 0.1 + 0.02 * smooth_field(pair, rng)
    return replace(pair, msi=np.concatenate([pair.msi, layer[None].round(3)]))


def flags(pair: Experiment, rng: Rng) -> Experiment:
    """In an MSI of reflectance times 10,000."""
    msi = np.rint(6000 * pair.msi)
    msi[:, rng.random(msi.shape[1:]) < 0.001] = 65535
    return replace(pair, msi=msi)


def band_gaps(pair: Experiment, _: Rng) -> Experiment:
    msi = pair.msi.copy()
    msi[0, msi[0] < np.quantile(msi[0], 0.05)] = np.nan
    return replace(pair, msi=msi)


def enlarged(pair: Experiment, _: Rng) -> Experiment:
    return replace(pair, hsi=ndimage.zoom(pair.hsi, (1, 2, 2), order=1, grid_mode=True, mode="nearest"))


def projected(pair: Experiment, _: Rng) -> Experiment:
    """Flown 12° off the grid, and put on it by nearest neighbour."""
    cos, sin = np.cos(np.radians(12)), np.sin(np.radians(12))
    turn, shape = np.array([[cos, sin], [-sin, cos]]), pair.hsi.shape[1:]
    measured = np.rint(turn @ (np.indices(shape).reshape(2, -1) + 0.5))
    places = (turn.T @ measured * RATIO - 0.5).reshape(2, *shape)
    blurred = ndimage.gaussian_filter(pair.truth, RATIO / FWHM_PER_SIGMA, axes=(1, 2))
    _, first, copies = np.unique(measured, axis=1, return_index=True, return_inverse=True)
    noise = pixels(pair.hsi - spatial(pair.truth, pair.operators["p1"], pair.operators["p2"]))[
        :, first[copies]
    ]
    hsi = np.array([ndimage.map_coordinates(band, places, mode="reflect") for band in blurred])
    return replace(pair, hsi=hsi + noise.reshape(hsi.shape))


def spectrometer_offset(pair: Experiment, _: Rng) -> Experiment:
    shape, first = pair.truth.shape[1:], len(pair.hsi) // 3
    moved = displaced(pair, np.full(shape, 0.18 * RATIO), np.full(shape, 0.24 * RATIO)).hsi
    return replace(pair, hsi=np.concatenate([pair.hsi[:first], moved[first:]]))


def bands_apart(pair: Experiment, offsets: Array) -> Experiment:
    """Each HSI band looks aside by its row of the (bands, 2) offsets, in HSI pixels."""
    noise = pair.hsi - spatial(pair.truth, pair.operators["p1"], pair.operators["p2"])
    bands = []
    for band, offset in zip(pair.truth, offsets, strict=True):
        rows, columns = (
            Axis(0, RATIO, size // RATIO, size, PSF(shift=by)).matrix
            for size, by in zip(band.shape, offset, strict=True)
        )
        bands.append(rows @ band @ columns.T)
    return replace(pair, hsi=np.array(bands) + noise)


def slide(pair: Experiment, _: Rng) -> Experiment:
    return bands_apart(pair, np.linspace(-0.5, 0.5, len(pair.hsi))[:, None] * [0.6, 0.8])


def frame_camera(pair: Experiment, rng: Rng) -> Experiment:
    return bands_apart(pair, rng.normal(0, 0.2, (len(pair.hsi), 2)))


def band_blur(pair: Experiment, _: Rng) -> Experiment:
    first, sharp = len(pair.hsi) // 2, (pair.operators["p1"], pair.operators["p2"])
    wide = (Axis(0, RATIO, size // RATIO, size, PSF(1.3)).matrix for size in pair.truth.shape[1:])
    hsi = pair.hsi.copy()
    hsi[first:] += spatial(pair.truth[first:], *wide) - spatial(pair.truth[first:], *sharp)
    return replace(pair, hsi=hsi)


def zeros(pair: Experiment, _: Rng) -> Experiment:
    msi = pair.msi.copy()
    msi[:, np.arange(msi.shape[1]) % 25 > 22, 10:-10] = 0
    return replace(pair, msi=msi)


def hsi_clouds(pair: Experiment, rng: Rng) -> Experiment:
    """Only the ground that lies two HSI pixels clear of them is scored."""
    field = ndimage.gaussian_filter(rng.standard_normal(pair.truth.shape[1:]), 8)
    cover = np.clip((field - np.quantile(field, 0.8)) / field.std(), 0, 1)
    white = np.linspace(1.5, 0.6, len(pair.truth))[:, None, None]
    added = spatial(cover * (white - pair.truth), pair.operators["p1"], pair.operators["p2"])
    return replace(pair, hsi=pair.hsi + added, scored=ndimage.distance_transform_edt(cover == 0) > 2 * RATIO)


def glint(pair: Experiment, rng: Rng) -> Experiment:
    """Only the water is scored. Where there is none, all is."""
    light = pair.truth[len(pair.truth) // 3]
    water = ndimage.binary_erosion(light < 0.15 * np.median(light), iterations=RATIO)
    crests = np.maximum(rng.standard_normal(water.shape), 0) * water
    return replace(
        pair, msi=pair.msi + 0.15 * pair.msi.mean() * crests, scored=water if water.any() else None
    )


EFFECTS: dict[str, Callable[[Experiment, Rng], Experiment]] = {
    "a warp of up to one HSI pixel": warp,
    "1 % stripes and five dead elements": striped(0),
    "the same at 12°": striped(12),
    "light that varies by 10 %, and haze": light,
    "an 8-bit MSI with a gamma of 2.2": gamma,
    "one MSI band 1.5 pixels off": band_shift,
    "an aerosol layer among the MSI's bands": foreign_layer,
    "65535 in one MSI pixel in 1000": flags,
    "one MSI band missing on its darkest 5 %": band_gaps,
    "the HSI enlarged twice, bilinearly": enlarged,
    "the HSI projected by nearest neighbour": projected,
    "a second spectrometer 0.3 pixels off": spectrometer_offset,
    "HSI bands that slide by one pixel from end to end": slide,
    "each HSI band 0.2 pixels off, at random": frame_camera,
    "half of the HSI's bands 1.3 times as blurred": band_blur,
    "undeclared zeros in two MSI rows of every 25": zeros,
    "clouds over a fifth of the HSI, on clear ground": hsi_clouds,
    "glint in the MSI, on the water": glint,
}


def scores(path: Path, effect: str) -> list[float]:
    """The clean pair's score on the same pixels, then the scores with and without the corrections."""
    clean = clean_pair(path)
    pair = EFFECTS[effect](clean, np.random.default_rng(1))
    switched_off = {"register" if EFFECTS[effect] is warp else "corrections": False}
    # With --fill a flagged pixel gets a spectrum too, so all pixels are scored.
    fused = [clean.fuse(), *(pair.fuse(fill=True, **settings) for settings in ({}, switched_off))]
    return [pair.rsnr(one) for one in fused]


if __name__ == "__main__":
    paths = scene_paths()
    table = in_parallel(scores, [(path, effect) for effect in EFFECTS for path in paths])
    table = table.reshape(len(EFFECTS), len(paths), -1)
    losses = table[..., :1] - table[..., 1:]
    summary = np.stack([losses.mean(1), losses.max(1)], -1).reshape(len(EFFECTS), -1)
    columns = ["mean", "worst", "uncorrected, mean", "uncorrected, worst"]
    print_table("loss of RSNR, dB", columns, zip(EFFECTS, summary, strict=True))
