"""An EnMAP scene inside a Sentinel-2 granule, laid out as delivered, from a mosaic of one small scene.

Cubes are (bands, rows, columns), in ten-thousandths of reflectance.
"""

import zipfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from climb_cli.engine.tensor import Array
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.raster.bands import Band
from climb_cli.raster.reader import FillRules
from climb_cli.sensors.catalogue import load_sensor

PERIOD = 96  # of the mosaic, in 10 m pixels: whole pixels of 20 m and of 30 m
GRANULE_PER_SCENE = 10980 / 3600  # their sides
TILT = np.radians(12)  # of EnMAP's track against north, at middle latitudes
SWATH_SHARE = 1000 / 1200  # of the image's side
SNR = 35  # dB
FILL, OFFSET = -32768, 1000  # EnMAP's background, and what Sentinel-2 adds to its values
WAVELENGTHS = np.linspace(420, 2445, 224)
METRES = {"B02": 10, "B03": 10, "B04": 10, "B08": 10}
METRES |= dict.fromkeys(["B05", "B06", "B07", "B8A", "B11", "B12"], 20)
VEGETATION = 4  # in SCL
LOSSLESS = {"driver": "JP2OpenJPEG", "QUALITY": 100, "REVERSIBLE": "YES"}  # in tiles of 1024, as ESA's are


def make_products(scene: Path, folder: Path, side: int) -> tuple[Path, Path]:
    """The EnMAP folder and the Sentinel-2 zip. `side` is the EnMAP scene's, in 10 m pixels."""
    block, rng = _one_period(scene), np.random.default_rng(0)
    granule_side = 2 * round(side * GRANULE_PER_SCENE / 2)
    corner = PERIOD * (side // PERIOD)  # about the granule's middle
    return _enmap(block, folder, side // 3, corner, rng), _sentinel2(block, folder, granule_side, rng)


def _one_period(scene: Path) -> Array:
    with Opener() as opener:
        file = opener.raster(scene, FillRules(keep_zeros=True))
        cube = file.read(file.grid.window)[:, :PERIOD, :PERIOD]
    known, order = np.unique([band.wavelength for band in file.bands], return_index=True)
    weights = np.array([np.interp(WAVELENGTHS, known, band) for band in np.eye(len(known))])
    return np.tensordot(weights.T, cube[order], 1) * 6000 / cube.max()


def _observed(band: Array, size: int, side: int, rng: np.random.Generator) -> Array:
    """One band of the mosaic in `side` × `side` pixels of `size` × 10 m, with fresh noise."""
    coarse = band.reshape(PERIOD // size, size, -1, size).mean((1, 3)).astype(np.float32)
    repeats = -(-side // len(coarse))
    noise = rng.standard_normal((side, side), np.float32) * np.sqrt((coarse**2).mean() / 10 ** (SNR / 10))
    return np.rint(np.tile(coarse, (repeats, repeats))[:side, :side] + noise)


def _write(path: Path, cube: Array, metres: int, corner: int = 0, **profile: object) -> None:
    place = Affine(metres, 0, 4e5 + 10 * corner, 0, -metres, 6e6 - 10 * corner)
    count, height, width = cube.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    profile = {"driver": "GTiff", "crs": "EPSG:32633", "transform": place, "dtype": cube.dtype, **profile}
    with rasterio.open(path, "w", width=width, height=height, count=count, **profile) as file:
        file.write(cube)


def _enmap(block: Array, folder: Path, side: int, corner: int, rng: np.random.Generator) -> Path:
    stem = folder / "enmap" / "ENMAP01-____L2A"
    down, across = np.indices((side, side)) - side / 2
    along_track = down * np.cos(TILT) - across * np.sin(TILT)
    across_track = down * np.sin(TILT) + across * np.cos(TILT)
    outside = np.maximum(np.abs(along_track), np.abs(across_track)) > SWATH_SHARE * side / 2
    cube = np.stack(
        [np.where(outside, FILL, _observed(band, 3, side, rng)).astype("int16") for band in block]
    )
    _write(Path(f"{stem}-SPECTRAL_IMAGE.TIF"), cube, 30, corner, nodata=FILL, interleave="band")
    layers = dict.fromkeys(["CLOUD", "CLOUDSHADOW", "CIRRUS"], np.zeros_like(outside))
    layers["CLASSES"] = np.where(outside, 3, 1)  # background and land
    for name, layer in layers.items():
        _write(Path(f"{stem}-QL_QUALITY_{name}.TIF"), layer[None].astype("uint8"), 30, corner)
    bands = "".join(
        f"<bandID><wavelengthCenterOfBand>{nm:.2f}</wavelengthCenterOfBand>"
        "<GainOfBand>0.0001</GainOfBand></bandID>"
        for nm in WAVELENGTHS
    )
    Path(f"{stem}-METADATA.XML").write_text(
        f"<level_X><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    return stem.parent


def _sentinel2(block: Array, folder: Path, side: int, rng: np.random.Generator) -> Path:
    sensor = load_sensor("sentinel-2a").select(",".join(METRES))
    srf = sensor.matrix([Band(wavelength=nm) for nm in WAVELENGTHS], "the scene")
    path, image = folder / "S2A_MSIL2A.zip", folder / "band.jp2"
    with zipfile.ZipFile(path, "w") as archive:

        def add(name: str, metres: int, layer: Array) -> None:
            _write(image, layer[None], metres, **LOSSLESS)
            archive.write(image, f"S2A.SAFE/GRANULE/L2A/IMG_DATA/R{metres}m/T33UUU_{name}_{metres}m.jp2")

        for (name, metres), band in zip(METRES.items(), np.tensordot(srf, block, 1), strict=True):
            size = metres // 10
            add(name, metres, (_observed(band, size, side // size, rng) + OFFSET).astype("uint16"))
        add("SCL", 20, np.full((side // 2, side // 2), VEGETATION, "uint8"))
        offsets = "".join(f'<BOA_ADD_OFFSET band_id="{i}">{-OFFSET}</BOA_ADD_OFFSET>' for i in range(13))
        archive.writestr(
            "S2A.SAFE/MTD_MSIL2A.xml", f"<Level-2A_User_Product>{offsets}</Level-2A_User_Product>"
        )
    return path
