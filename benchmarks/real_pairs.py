"""Pairs from two real sensors, one scale down, where the real HSI is the truth."""

import sys
import warnings
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage
from wald import Experiment, in_parallel, operators, print_table

from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, mode_product, pixels, spatial

RATIO = 3
OTHER_FWHMS = (0.8, 1.3)  # HSI pixels: blurs that the calibration does not lean to
BORDER = 3  # pixels at the MSI's edges and holes that are not scored
ALI_SHIFT = (0, -0.19, -0.46)  # bands, rows and columns that lay Paris's ALI image over Hyperion's

# The baseline's constants. The correlation is between neighbouring fine pixels.
LOW_PASS_SHARE = 0.9  # that is taken out for the regression: the rest pins the constant term
COMPONENTS, RIDGE, CORRELATION, NOISE_SHARE = 20, 3e-5, 0.85, 0.02


def pair_folders() -> list[Path]:
    """In the second folder that the command line names, if there is one."""
    names = ("msi_aligned.tif", "ali.tif")
    return sorted(
        path.parent for top in sys.argv[2:3] for name in names for path in Path(top).glob(f"*/{name}")
    )


def read(path: Path) -> Array:
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        return file.read(masked=True).astype(float).filled(np.nan)


def without_holes(cube: Array) -> Array:
    holes = np.isnan(cube).any(0)
    return cube[:, *ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)]


def on_one_grid(folder: Path) -> tuple[Array, Array]:
    """The real HSI, and the real MSI at its pixels."""
    if (folder / "ali.tif").exists():
        msi = ndimage.shift(read(folder / "ali.tif"), ALI_SHIFT, mode="nearest")
        return read(folder / "hyperion.tif"), msi
    return read(folder / "hsi.tif"), read(folder / "msi_aligned.tif")


def one_scale_down(folder: Path, fwhm: float = 1.0) -> Experiment:
    truth, msi = on_one_grid(folder)
    rows, columns = (size // RATIO * RATIO for size in msi.shape[1:])
    truth = without_holes(truth[np.nanstd(truth, (1, 2)) > 0, :rows, :columns])
    msi = msi[:, :rows, :columns]
    p1, p2 = operators(truth, RATIO, PSF(fwhm))
    scored = ndimage.binary_erosion(np.isfinite(msi).all(0), iterations=BORDER)
    return Experiment(truth, spatial(truth, p1, p2), msi, {"p1": p1, "p2": p2}, scored)


def hypersharpen(experiment: Experiment) -> Array:
    """The baseline, after Selva et al. (2015). It is given the true blur.

    One linear map takes the MSI's detail to the HSI's, and what it misses is added by Wiener interpolation.
    """
    p1, p2, msi = experiment.operators["p1"], experiment.operators["p2"], without_holes(experiment.msi)
    basis = np.linalg.svd(pixels(experiment.hsi), full_matrices=False)[0][:, :COMPONENTS]
    coarse = mode_product(experiment.hsi, basis.T, 0)
    features = np.concatenate([msi, np.full_like(msi[:1], msi.mean())])

    blurred = _detail(spatial(features, p1, p2))
    ridge = RIDGE * blurred.shape[1] * (msi**2).mean() * np.eye(len(features))
    weights = np.linalg.solve(blurred @ blurred.T + ridge, blurred @ _detail(coarse).T)
    fine = mode_product(features, weights.T, 0)

    fine += spatial(coarse - spatial(fine, p1, p2), _wiener(p1), _wiener(p2))
    return mode_product(fine, basis, 0)


def _detail(cube: Array) -> Array:
    return pixels(cube - LOW_PASS_SHARE * ndimage.gaussian_filter(cube, (0, 1, 1)))


def _wiener(psf: Array) -> Array:
    """(fine pixels, coarse pixels)."""
    places = np.arange(psf.shape[1])
    lifted = CORRELATION ** np.abs(np.subtract.outer(places, places)) @ psf.T
    return np.linalg.solve(psf @ lifted + NOISE_SHARE * np.eye(len(psf)), lifted.T).T


def scores(folder: Path) -> list[list[float]]:
    experiment = one_scale_down(folder)
    cubes = (experiment.cubic(), hypersharpen(experiment), experiment.fuse())
    return [[score(cube) for cube in cubes] for score in (experiment.band_rsnr, experiment.rsnr)]


def leads(folder: Path) -> list[float]:
    experiments = [one_scale_down(folder, fwhm) for fwhm in OTHER_FWHMS]
    return [one.band_rsnr(one.fuse()) - one.band_rsnr(hypersharpen(one)) for one in experiments]


if __name__ == "__main__":
    if folders := pair_folders():
        tables = in_parallel(scores, [(folder,) for folder in folders]).transpose(1, 0, 2)
        for title, table in zip(("mean of the bands' RSNR, dB", "RSNR, dB"), tables, strict=True):
            rows = zip([folder.name for folder in folders], table, strict=True)
            print_table(title, ["cubic resampling", "hypersharpening", "climb"], rows)
        table = in_parallel(leads, [(folder,) for folder in folders])
        rows = zip([folder.name for folder in folders], table, strict=True)
        print_table("lead over hypersharpening at a FWHM of", OTHER_FWHMS, rows, "+.2f")
    else:
        print("Skipped: no folder of real pairs was given.")
