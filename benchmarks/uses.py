"""The cube in the next tool: a detector, an index, a withheld band, a decoy, and a published table.

python uses.py SCENES PAIRS. The Sentinel-2 crop is looked for in a folder `sentinel2` beside PAIRS.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.warp import Resampling, reproject
from real_pairs import read, without_holes
from scipy import ndimage
from wald import Experiment, in_parallel, load, load_bands, observe, operators, print_table, scene_paths

import climb_cli
from climb_cli.engine.psf import PSF
from climb_cli.engine.tensor import Array, pixels

RATIO, FWHM, SNR = 3, 1.1, 40
TEN_METRES = "B2,B3,B4,B8"
TARGET_SIDE, TARGET_SPACING = 2, 25  # MSI pixels
METHODS = ("cubic resampling", "climb", "--denoise")


def line(nm: Array, centre: float, sigma: float) -> Array:
    return np.exp(-0.5 * ((nm - centre) / sigma) ** 2)


def cubes_of(truth: Array, srf: Array) -> list[Array]:
    """A simulated pair's cube by each of METHODS."""
    pair = observe(truth, *operators(truth, RATIO, PSF(FWHM)), srf, SNR, 0)
    return [pair.cubic(), *(pair.fuse(denoise=flag).cube.transpose(2, 0, 1) for flag in (False, True))]


def ground_of(path: Path) -> tuple[Array, Array, Array, Array]:
    """A scene in whole HSI pixels, its wavelengths, a four-band SRF, and its bright pixels' mean spectrum."""
    ground, srf = load(path, TEN_METRES)
    ground = ground[:, *(slice(size // RATIO * RATIO) for size in ground.shape[1:])]
    brightness = ground.mean(0)
    bright = ground[:, brightness > np.quantile(brightness, 0.7)].mean(1)
    return ground, np.array([band.wavelength for band in load_bands(path)[1]]), srf, bright


def average_precision(cube: Array, target: Array, is_target: Array) -> float:
    """Of the matched filter, which inverts the cube's own covariance with no regularisation."""
    spectra = pixels(cube).astype(float)
    scores = np.linalg.solve(np.cov(spectra), target - spectra.mean(1)) @ spectra
    hits = is_target.ravel()[np.argsort(-scores)]
    return float((np.cumsum(hits) / np.arange(1, len(hits) + 1))[hits].mean())


def detection(path: Path) -> list[float]:
    """For plastic of the ground's colour, and then for blue plastic: each method's average precision."""
    ground, nm, srf, bright = ground_of(path)
    rows, columns = np.indices(ground.shape[1:]) + TARGET_SPACING // 2
    is_target = (rows % TARGET_SPACING < TARGET_SIDE) & (columns % TARGET_SPACING < TARGET_SIDE)
    plain = bright * (1 - 0.35 * line(nm, 1730, 25) - 0.35 * line(nm, 2310, 30))
    return [
        average_precision(cube, target, is_target)
        for target in (plain, plain * (1 + 1.2 * line(nm, 470, 50) - 0.5 * line(nm, 650, 60)))
        for cube in cubes_of(np.where(is_target, target[:, None, None], ground), srf)
    ]


def decoy(path: Path) -> list[float]:
    """Blue objects, of which every other one absorbs 30 % at 1730 nm: the depths that each kind is given."""
    ground, nm, srf, bright = ground_of(path)
    rows, columns = np.indices(ground.shape[1:]) + TARGET_SPACING // 2
    is_object = (rows % TARGET_SPACING < TARGET_SIDE) & (columns % TARGET_SPACING < TARGET_SIDE)
    absorbs = is_object & ((rows // TARGET_SPACING + columns // TARGET_SPACING) % 2 == 0)
    blue = bright * (1 + 1.2 * line(nm, 470, 50) - 0.5 * line(nm, 650, 60))
    truth = np.where(is_object, blue[:, None, None], ground)
    truth *= 1 - 0.3 * absorbs * line(nm, 1730, 25)[:, None, None]
    before, centre, after = (np.abs(nm - wanted).argmin() for wanted in (1670, 1730, 1790))

    def depth(cube: Array, where: Array) -> float:
        return float(1 - 2 * cube[centre][where].mean() / (cube[before] + cube[after])[where].mean())

    cubes = [truth, *cubes_of(truth, srf)[:2]]
    return [depth(cube, where) for where in (absorbs, is_object & ~absorbs) for cube in cubes]


def withheld_band(folder: Path) -> list[tuple[str, list[float]]]:
    """Berlin from the red, green and blue of its four-band image. The red and the NIR are the truth."""
    hsi, msi = sorted(folder.glob("*.bsq"))
    with tempfile.TemporaryDirectory() as work:
        path = Path(work, "fused.tif")
        report = climb_cli.fuse_files(climb_cli.Inputs(hsi, msi, msi_bands="1-3"), climb_cli.Outputs(path))
        nm = np.array(report["bands"]["wavelength"])
        numbers = [int(np.abs(nm - centre).argmin()) + 1 for centre in (646.5, 804.6)]
        with rasterio.open(path) as file:
            fused = file.read(numbers, masked=True).astype(float).filled(np.nan)
            grid = {"dst_transform": file.transform, "dst_crs": file.crs, "dst_nodata": np.nan}

    def on_grid(source: Path, bands: list[int], resampling: Resampling) -> Array:
        with rasterio.open(source) as file:
            return reproject(rasterio.band(file, bands), np.zeros_like(fused), resampling=resampling, **grid)[
                0
            ]

    truth, cubic = on_grid(msi, [3, 4], Resampling.nearest), on_grid(hsi, numbers, Resampling.cubic)
    known = ndimage.binary_erosion(np.isfinite(truth + fused + cubic).all(0), iterations=6)

    def figures(cube: Array) -> list[float]:
        signal, error = Experiment(truth, cubic, truth, {}, known).energies(cube)
        wrong = (ndvi(*cube) - ndvi(*truth))[known]
        return [
            *10 * np.log10(signal / error),
            np.sqrt(np.mean(wrong**2)),
            100 * np.mean(np.abs(wrong) > 0.3),
        ]

    return [("cubic resampling", figures(cubic)), ("climb", figures(fused))]


def ndvi(red: Array, infrared: Array) -> Array:
    return (infrared - red) / np.maximum(infrared + red, 1e-9)


# The modulation transfer at Nyquist's frequency that Nguyen et al. (JSTARS, 2021) take for each band.
MTF = {10: (0.26, 0.28, 0.24, 0.26), 20: (0.38, 0.34, 0.34, 0.33, 0.22, 0.23)}


def sentinel2(folder: Path) -> list[float]:
    """The mean RSNR of the six 20 m bands, one scale down: by cubic resampling, and by climb."""
    native = {metres: read(folder / f"iceland_{metres}m.tif") for metres in MTF}
    sigmas = {metres: 2 * np.sqrt(-2 * np.log(mtf)) / np.pi for metres, mtf in MTF.items()}
    with tempfile.TemporaryDirectory() as work:
        # That protocol keeps every other pixel from the first, which moves the coarser grid's corner.
        for metres, pixel, corner in ((10, 20, 0), (20, 40, -10)):
            blurred = [
                ndimage.gaussian_filter(band, sigma, mode="constant", radius=3)
                for band, sigma in zip(native[metres], sigmas[metres], strict=True)
            ]
            low = np.array(blurred, np.float32)[:, ::2, ::2]
            place = "EPSG:32627", Affine(pixel, 0, 4e5 + corner, 0, -pixel, 7e6 - corner), "float32"
            with rasterio.open(Path(work, f"{metres}.tif"), "w", "GTiff", *low.shape[::-1], *place) as file:
                file.write(low)
        path = Path(work, "fused.tif")
        climb_cli.fuse_files(
            climb_cli.Inputs(Path(work, "20.tif"), Path(work, "10.tif")), climb_cli.Outputs(path)
        )
        fused = without_holes(read(path))
    truth, places = native[20], np.indices(native[20].shape[1:], float)
    cubic = [ndimage.map_coordinates(band, places / 2, mode="nearest") for band in low]
    # The cube lies where the 10 m bands do, and the protocol leaves those a quarter of a pixel off the truth.
    placed = [ndimage.map_coordinates(band, places - 0.25, order=5, mode="nearest") for band in fused]
    scored = np.pad(np.ones(np.subtract(truth.shape[1:], 12), bool), 6)
    return [Experiment(truth, low, low, {}, scored).band_rsnr(np.array(cube)) for cube in (cubic, placed)]


if __name__ == "__main__":
    paths = [path for path in scene_paths() if load_bands(path)[1][-1].wavelength > 2350]
    names, jobs = [path.stem for path in paths], [(path,) for path in paths]
    columns = [f"{colour}: {method}" for colour in ("plain", "blue") for method in METHODS]
    print_table("average precision", columns, zip(names, in_parallel(detection, jobs), strict=True))
    columns = [f"{kind}: {cube}" for kind in ("absorbing", "decoy") for cube in ("truth", *METHODS[:2])]
    print_table("depth at 1730 nm", columns, [("mean", in_parallel(decoy, jobs).mean(0))])
    for pairs in map(Path, sys.argv[2:3]):
        if (pairs / "berlin").is_dir():
            columns = ["red, dB", "NIR, dB", "NDVI: RMSE", "off by over 0.3, %"]
            print_table("Berlin, NIR withheld", columns, withheld_band(pairs / "berlin"), ".3f")
        if (crop := pairs.parent / "sentinel2").is_dir():
            print_table("Sentinel-2", METHODS[:2], [("mean RSNR, dB", sentinel2(crop))])
