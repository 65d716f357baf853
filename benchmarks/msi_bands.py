"""What the MSI's bands are worth: from one broad band to Sentinel-2's at 10 and 20 m."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from wald import in_parallel, load, observe, operators, print_table, scene_paths

from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, spatial

RATIO = 3
FINE, COARSER = "B2,B3,B4,B8", "B5,B6,B7,B8A,B11,B12"
COLUMNS = (
    "one broad band",
    "B2, B3, B4",
    "+ B8",
    "+ the 20 m bands",
    "warped in",
    "were they 10 m",
)


def through_turned_grid(bands: Array, noise: float) -> Array:
    """Seen in pixels twice as wide on a grid turned by 5°, and interpolated back bilinearly."""
    turn = Rotation.from_euler("x", 5, degrees=True).as_matrix() * [1, 2, 2]
    margin, blurred = np.array([0, 20, 20]), ndimage.gaussian_filter(bands, (0, 0.9, 0.9))
    large = ndimage.affine_transform(blurred, turn, -margin, mode="nearest")
    large += noise * np.random.default_rng(0).standard_normal(large.shape)
    back = np.linalg.inv(turn)
    return ndimage.affine_transform(large, back, back @ margin, order=1)


def scores(path: Path) -> list[float]:
    truth, srf = load(path, f"{FINE},{COARSER}")
    truth, srf = (
        truth[:, : truth.shape[1] // 6 * 6, : truth.shape[2] // 6 * 6],
        srf[srf.any(1)],
    )
    to_hsi = operators(truth, RATIO, PSF(1.25, 0.2))
    whole = observe(truth, *to_hsi, srf, 35, 0)
    broad = observe(truth, *to_hsi, srf[:3].mean(0, keepdims=True), 35, 0).msi
    clean = np.tensordot(srf[4:], truth, 1)
    coarser = spatial(clean, *operators(truth, 2, PSF(1.05))) + (whole.msi[4:] - clean)[:, ::2, ::2]
    stack = np.concatenate([whole.msi[:4], coarser.repeat(2, 1).repeat(2, 2)])
    warped = np.concatenate([whole.msi[:4], through_turned_grid(clean, (whole.msi[4:] - clean).std())])
    images = (broad, whole.msi[:3], whole.msi[:4], stack, warped, whole.msi)
    return [whole.rsnr(replace(whole, msi=msi).fuse()) for msi in images]


if __name__ == "__main__":
    paths = scene_paths()
    table = in_parallel(scores, [(path,) for path in paths])
    print_table("RSNR, dB", COLUMNS, zip([path.stem for path in paths], table, strict=True))
