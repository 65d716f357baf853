"""Small synthetic scenes, and ways to write and read them that do not go through climb.

Cubes are (bands, rows, columns).
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import rasterio
from affine import Affine
from scipy import ndimage

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared data is absent")

CRS = "EPSG:32633"
WEST, NORTH = 380_000.0, 5_820_000.0
NM = np.linspace(420, 2400, 45)
EDGES = [(450, 520), (520, 600), (630, 690), (760, 900), (1550, 1750), (2080, 2350)]


def grid(ratio=1.0, right=0.0, down=0.0):
    """Pixels of 10 m × ratio, with the corner moved by that many 10 m pixels."""
    return Affine(10 * ratio, 0, WEST + 10 * right, 0, -10 * ratio, NORTH - 10 * down)


@cache
def landscape(rows=96, columns=96, seed=0, bands=45):
    """Textured fields of five materials whose spectra vary from place to place. The peak is near 5000."""
    rng = np.random.default_rng(seed)

    def noise(count, shape, sigma):
        field = ndimage.gaussian_filter(rng.standard_normal((count, *shape)), (0, *[sigma] * len(shape)))
        return field / field.std()

    spectra = np.exp(0.45 * noise(5, [bands], bands / 14))
    variants = spectra * noise(5, [bands], bands / 14)
    shares = np.exp(4 * noise(5, (rows, columns), 2.5) + noise(5, (rows, columns), 0.7))
    shares /= shares.sum(0)
    cube = np.tensordot(spectra.T, shares, 1) + 0.04 * np.tensordot(
        variants.T, shares * noise(5, (rows, columns), 6), 1
    )
    cube *= 1 + 0.1 * noise(1, (rows, columns), 0.8)
    cube *= 5000 / cube.max()
    cube.flags.writeable = False
    return cube


def blur(size, ratio, fwhm=1.0, shift=0.0):
    centres = (np.arange(int(size / ratio))[:, None] + 0.5 + shift) * ratio - 0.5
    weights = 0.5 ** ((2 * (np.arange(size) - centres) / (fwhm * ratio)) ** 2) + 1e-30
    return weights / weights.sum(1, keepdims=True)


def box_response(nm=NM, edges=EDGES):
    inside = np.array([(nm >= low) & (nm <= high) for low, high in edges])
    return inside / inside.sum(1, keepdims=True)


@dataclass
class Pair:
    truth: np.ndarray
    hsi: np.ndarray
    msi: np.ndarray
    operators: dict
    ratio: float

    def baseline(self):
        """The RSNR of one linear map from MSI to spectrum, fitted through the true blur."""
        blurred = (self.operators["p1"] @ self.msi @ self.operators["p2"].T).reshape(len(self.msi), -1)
        return rsnr(
            self.truth,
            np.tensordot(self.hsi.reshape(len(self.hsi), -1) @ np.linalg.pinv(blurred), self.msi, 1),
        )

    def cubic(self):
        return ndimage.zoom(self.hsi, (1, self.ratio, self.ratio), grid_mode=True, mode="nearest")

    def write_hsi(self, cube=None, path="hsi.tif", **options):
        options = {"transform": grid(self.ratio), "nm": NM, **options}
        return write(path, self.hsi if cube is None else cube, **options)

    def write_msi(self, cube=None, path="msi.tif", **options):
        return write(path, self.msi if cube is None else cube, **{"transform": grid(), **options})

    def write(self):
        return self.write_hsi(), self.write_msi()

    def write_truth(self):
        return write("truth.tif", self.truth, grid(), NM)


def observe(truth=None, ratio=4, fwhm=1.0, shift=(0, 0), snr=40, response=None):
    truth = landscape() if truth is None else truth
    p1, p2 = (blur(size, ratio, fwhm, by) for size, by in zip(truth.shape[1:], shift, strict=True))
    pm = box_response() if response is None else response
    rng = np.random.default_rng(1)
    hsi, msi = (
        clean + rng.standard_normal(clean.shape) * np.sqrt((clean**2).mean()) * 10 ** (-snr / 20)
        for clean in (p1 @ truth @ p2.T, np.tensordot(pm, truth, 1))
    )
    return Pair(truth, hsi, msi, {"p1": p1, "p2": p2, "pm": pm}, ratio)


def write(path, cube, transform=None, nm=(), dtype="float32", crs=CRS, names=(), driver="GTiff", **profile):
    place = {} if transform is None else {"transform": transform, "crs": crs}
    bands, rows, columns = cube.shape
    with rasterio.open(path, "w", driver, columns, rows, bands, dtype=dtype, **place, **profile) as dataset:
        dataset.write((cube if np.dtype(dtype).kind == "f" else np.rint(cube)).astype(dtype))
        for band, wavelength in enumerate(nm, 1):
            dataset.update_tags(band, wavelength=f"{wavelength:.3f}", wavelength_units="Nanometers")
        for band, name in enumerate(names, 1):
            dataset.set_band_description(band, name)
    return Path(path)


def write_envi(path, cube, ratio=4, interleave="bsq", order=0, header=None, rotation="", **fields):
    """int16 data and its header, whose path is returned. Fields are spelled with underscores."""
    axes = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}[interleave]
    Path(path).write_bytes(np.rint(cube).transpose(axes).astype("<>"[order] + "i2").tobytes())
    fields = {
        **dict(zip(("bands", "lines", "samples"), cube.shape, strict=True)),
        "data_type": 2,
        "interleave": interleave,
        "byte_order": order,
        "map_info": f"{{UTM, 1, 1, {WEST}, {NORTH}, {10 * ratio}, {10 * ratio}, "
        f"33, North, WGS-84{rotation}}}",
        **fields,
    }
    lines = [
        f"{key.replace('_', ' ')} = "
        + (str(value) if np.isscalar(value) else "{" + ", ".join(map(str, value)) + "}")
        for key, value in fields.items()
    ]
    header = Path(header or Path(path).with_suffix(".hdr"))
    header.write_text("\n".join(["ENVI", *lines, ""]), encoding="utf-8")
    return header


def read(path="fused.tif", like=None):
    """NaN for nodata. `like` places the cube in the frame of a truth that lies on `grid()`."""
    with rasterio.open(path) as dataset:
        cube, transform = dataset.read(masked=True).astype(float).filled(np.nan), dataset.transform
    if like is None:
        return cube
    row, column = (NORTH - transform.f) / 10, (transform.c - WEST) / 10
    assert (transform.a, transform.e, row % 1, column % 1) == (10, -10, 0, 0)
    placed = np.full(like.shape, np.nan)
    placed[:, int(row) : int(row) + cube.shape[1], int(column) : int(column) + cube.shape[2]] = cube
    return placed


def rsnr(truth, estimate, margin=0):
    """NaN if the estimate has holes."""
    if margin:
        truth, estimate = (cube[:, margin:-margin, margin:-margin] for cube in (truth, estimate))
    return 10 * np.log10((truth**2).sum() / (((truth - estimate) ** 2).sum() + 1e-30))


def bands_last(cube):
    return cube.transpose(1, 2, 0)
