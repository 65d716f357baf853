"""What real sensors do to a pair. Each function changes a `scenes.Pair` in place."""

import numpy as np
from scenes import observe
from scipy import ndimage


def wave(shape, period, angle):
    rows, columns = np.indices(shape)
    return np.sin((rows * np.sin(angle) + columns * np.cos(angle)) * 2 * np.pi / period)


def warp(pair):
    """A turn, a scale error and waves. Returns the displacement in MSI pixels: (2, rows, columns)."""
    shape = pair.truth.shape[1:]
    rows, columns = np.indices(shape) - np.array(shape)[:, None, None] / 2
    field = np.stack(
        [0.025 * columns + wave(shape, 120, 1), -0.025 * rows + 0.01 * columns + wave(shape, 140, 2)]
    )
    places = np.indices(shape) + field
    moved = np.array([ndimage.map_coordinates(band, places, mode="reflect") for band in pair.truth])
    pair.hsi = observe(moved, pair.ratio).hsi
    return field


def stripes(pair, degrees=0):
    """Detector gains that differ by 2 %, and a few dead elements."""
    rng = np.random.default_rng(2)
    rows, columns = np.indices(pair.hsi.shape[1:])
    element = np.floor(columns * np.cos(np.radians(degrees)) - rows * np.sin(np.radians(degrees)) + 0.5)
    element = (element - element.min()).astype(int)
    gains = 1 + 0.02 * rng.standard_normal((len(pair.hsi), element.max() + 1))
    gains[[7, 20, 33], [10, 15, 21]] = 0
    pair.hsi = pair.hsi * gains[:, element]


def light(pair):
    shape = pair.msi.shape[1:]
    haze = 250 * (1 + wave(shape, 200, 0.3))
    pair.msi = pair.msi * (1 + 0.1 * wave(shape, 160, 2)) + haze * np.linspace(1, 0.2, 6)[:, None, None]


def gamma(pair):
    pair.msi = np.rint(1 + 253 * (pair.msi / pair.msi.max((1, 2), keepdims=True)).clip(0) ** (1 / 2.2))


def s_curve(pair):
    tone = pair.msi / pair.msi.max((1, 2), keepdims=True)
    pair.msi = np.rint(128 + 127 * np.tanh(3 * (tone - 0.5)) / np.tanh(1.5))


def band_shift(pair):
    pair.msi[3] = ndimage.shift(pair.msi[3], (1, -1), mode="nearest")


def flags(pair):
    pair.msi[:3, pair.msi[1] > np.quantile(pair.msi[1], 0.998)] = 65535


def hsi_flags(pair):
    pair.hsi[10:16, ::7, ::9] = 32767


def aerosol_layer(pair):
    layer = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(pair.msi.shape[1:]), 6)
    pair.msi = np.concatenate([pair.msi, np.rint(120 + 10 * layer[None] / layer.std())])


def enlarged(pair, order=1):
    pair.hsi = ndimage.zoom(pair.hsi, (1, 2, 2), order=order, grid_mode=True, mode="nearest")


def projected(pair):
    """Two nearest-neighbour passes: onto a grid with other pixels, and back."""
    rows, columns = np.indices(pair.hsi.shape[1:]) + 0.5
    rows, columns = ((np.floor(index / step) + 0.5) * step for index, step in ((rows, 1.15), (columns, 1.1)))
    last = len(rows) - 1
    pair.hsi = pair.hsi[:, rows.astype(int).clip(0, last), columns.astype(int).clip(0, last)]


def spectrometer_offset(pair):
    pair.hsi[15:] = observe(pair.truth, pair.ratio, shift=(0.2, -0.25)).hsi[15:]


def hsi_clouds(pair):
    """They join the truth, since they were measured. Returns their cover."""
    field = ndimage.gaussian_filter(np.random.default_rng(5).standard_normal(pair.truth.shape[1:]), 9)
    cover = np.clip((field - np.quantile(field, 0.8)) / field.std(), 0, 1)
    pair.truth = pair.truth + cover * (np.linspace(9000, 4000, len(pair.truth))[:, None, None] - pair.truth)
    pair.hsi = observe(pair.truth, pair.ratio).hsi
    return cover
