"""Small products in the agencies' layouts, and a plain way to look at what climb reads from them.

Cubes are (bands, rows, columns) of reflectance. Each builder writes into the current folder.
"""

import gzip
import json
import subprocess
import sys
import tarfile
import zipfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from rasterio import warp
from scenes import CRS, NM, NORTH, WEST, grid, write

from climb_cli.errors import collect_notices
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.pipeline.options import Inputs
from climb_cli.raster.reader import FillRules, RasterFile

# Sentinel-2's bands in the order of their band_id: centre in nm, and pixel size in metres.
SENTINEL2 = {
    "B1": (443, 60), "B2": (490, 10), "B3": (560, 10), "B4": (665, 10), "B5": (705, 20), "B6": (740, 20),
    "B7": (783, 20), "B8": (842, 10), "B8A": (865, 20), "B9": (945, 60), "B10": (1375, 60),
    "B11": (1610, 20), "B12": (2190, 20),
}  # fmt: skip
USED = [name for name, (_, metres) in SENTINEL2.items() if metres < 60]
LANDSAT = "LC08_L2SP_193023_20230709_20230718_02_T1"
ENMAP = "ENMAP01-____L2A-DT0000028412_20230709T104526Z_008_V010402_20240505T210636Z"
DESIS = "DESIS-HSI-L2A-DT0707652640_011-20220404T193259-V0220"
GZIP = {"name": "gzip", "configuration": {"level": 1}}  # as Zarr 3 names it
CLEAR = 21824  # in Landsat's QA_PIXEL
WYVERN = "wyvern_dragonette-003_20250709T092313_a60915a4_l2a"
# In a process of its own, since GDAL may hold the interpreter's lock while it waits for an answer.
SERVER = """
import http.server, pathlib, re

class Ranges(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        path = pathlib.Path(self.path.partition("?")[0].lstrip("/"))
        if not path.is_file():
            return self.send_error(404)
        whole = path.read_bytes()
        asked = re.fullmatch(r"bytes=(\\d+)-(\\d+)", self.headers.get("Range", ""))
        first, last = map(int, asked.groups()) if asked else (0, len(whole))
        part = whole[first : last + 1]
        self.send_response(206 if asked else 200)
        self.send_header("Content-Length", len(part))
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(whole)}")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(part)

    do_HEAD = do_GET

server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Ranges)
print(server.server_port, flush=True)
server.serve_forever()
"""


def reflectance(bands, rows=12, columns=18):
    """No two values are alike, and each is a whole number of ten-thousandths."""
    return (100 + np.arange(bands * rows * columns)).reshape(bands, rows, columns) / 1e4


@dataclass
class Seen:
    file: RasterFile
    stored: np.ndarray
    codes: list  # of the warnings

    @property
    def physical(self):
        scales, offsets = np.array([(band.scale, band.offset) for band in self.file.bands]).T
        return self.stored * scales[:, None, None] + offsets[:, None, None]

    @property
    def missing(self):
        return gaps(self.stored)

    def each(self, field):
        return [getattr(band, field) for band in self.file.bands]


def look(path, **rules):
    with collect_notices() as notices, Opener() as opener:
        file = opener.raster(path, FillRules(**rules))
        return Seen(file, file.read(file.grid.window), [notice.code for notice in notices])


def paired(hsi, *msi, **options):
    """The pair, its HSI's pixels, and its MSI's."""
    with Opener() as opener:
        pair, _ = opener.pair(Inputs(hsi, msi, **options))
        return pair, pair.hsi.read(pair.hsi.grid.window), pair.msi.read(pair.msi.grid.window)


@contextmanager
def served(monkeypatch):
    """The address of the current folder, served on loopback."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [sys.executable, "-c", SERVER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.terminate()


def layer(usual, *odd):
    """(1, 12, 18) of one value, but for these at the start of the second row."""
    values = np.full((1, 12, 18), float(usual))
    values[0, 1, : len(odd)] = odd
    return values


def in_second_row(*columns):
    """The places of some of a `layer`'s odd values."""
    return [(1, column) for column in columns]


def gaps(cube):
    """The (row, column) of each pixel that lacks a band."""
    return sorted(map(tuple, np.argwhere(np.isnan(cube).any(0)).tolist()))


def degrees(transform, rows=12, columns=18):
    """The longitudes and the latitudes of the pixels' centres."""
    row, column = np.indices((rows, columns)).reshape(2, -1) + 0.5
    a, b, c, d, e, f = transform[:6]
    places = warp.transform(CRS, "EPSG:4326", a * column + b * row + c, d * column + e * row + f)
    return np.reshape(places, (2, rows, columns))


def coarse_hsi():
    return write("hsi.tif", reflectance(45, 2, 3), grid(6), NM)


def element(tag, *children, **leaves):
    inner = [*children, *(element(key, value) for key, value in leaves.items())]
    return f"<{tag}>{''.join(map(str, inner))}</{tag.split()[0]}>"


def zipped(folder, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(f"{folder}.zip", "w", method) as archive:
        for path in sorted(Path(folder).rglob("*")):
            archive.write(path)
    return Path(f"{folder}.zip")


def tarred(name, *files):
    with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as archive:
        for path in files:
            archive.add(path, f"./{path.name}")
    return Path(name)


def jpeg2000(path, cube, transform, dtype="uint16"):
    path.parent.mkdir(parents=True, exist_ok=True)
    return write(path, cube, transform, (), dtype, driver="JP2OpenJPEG", QUALITY=100, REVERSIBLE="YES")


def sentinel2(cube, level="2A", offset=-1000, classes=None, right=0):
    """`cube` has the ten USED bands at 10 m. `classes` is SCL at 20 m, or L1C's three flags at 60 m."""
    safe = Path(f"S2B_MSIL{level}_20230709T101559_N0509_R065_T33UU{'UV'[right > 0]}_20230709T130000.SAFE")
    granule = safe / "GRANULE" / f"L{level}_T33UUU_A033110_20230709T101559"

    def store(name, metres, layer, dtype="uint16"):
        tail = f"R{metres}m/T33UUU_{name}_{metres}m" if level == "2A" else f"T33UUU_{name}"
        jpeg2000(granule / "IMG_DATA" / f"{tail}.jp2", layer[None], grid(metres / 10, right), dtype)

    for name, band in zip(USED, cube, strict=True):
        size = SENTINEL2[name][1] // 10
        band = band.reshape(len(band) // size, size, -1, size).mean((1, 3))
        store(f"B{name[1:]:0>2}", 10 * size, np.nan_to_num(band * 1e4 - offset))
    store("TCI", 10, np.ones(cube[0].shape))
    if level == "2A":
        others = np.ones(cube[0, ::2, ::2].shape)
        for name in ("AOT", "B02"):
            store(name, 20, others)
        store("SCL", 20, 4 * others if classes is None else classes, "uint8")
    elif classes is not None:
        jpeg2000(granule / "QI_DATA" / "MSK_CLASSI_B00.jp2", classes, grid(6), "uint8")

    offset_tag, prefix = ("BOA_ADD_OFFSET", "BOA_") if level == "2A" else ("RADIO_ADD_OFFSET", "")
    offsets = [element(f'{offset_tag} band_id="{i}"', offset) for i in range(13) if offset]
    curves = [
        element(
            f'Spectral_Information bandId="{i}" physicalBand="{name}"',
            Wavelength=element("MIN", nm - 20),
            Spectral_Response=element("STEP", 10) + element("VALUES", "0 1 1 1 0"),
        )
        for i, (name, (nm, _)) in enumerate(SENTINEL2.items())
    ]
    about = element(
        "Product_Info",
        PRODUCT_START_TIME="2023-07-09T10:15:59.024Z",
        Datatake=element("SPACECRAFT_NAME", "Sentinel-2B"),
    )
    image = element("Characteristics", element(f"{prefix}QUANTIFICATION_VALUE", 10000), *offsets, *curves)
    (safe / f"MTD_MSIL{level}.xml").write_text(element('n1:User_Product xmlns:n1="urn:psd"', about, image))
    return safe


def landsat(cube, form="txt", quality=CLEAR, saturation=0):
    """A Level-2 product of seven bands. Its metadata also has Level 1's scales, under the same keys."""
    folder = Path(LANDSAT)
    folder.mkdir()
    layers = {f"SR_B{i}": np.nan_to_num((band + 0.2) / 2.75e-5) for i, band in enumerate(cube, 1)}
    for name, layer in {**layers, "ST_B10": 44000, "QA_PIXEL": quality, "QA_RADSAT": saturation}.items():
        write(folder / f"{LANDSAT}_{name}.TIF", layer + np.zeros(cube[:1].shape), grid(3), (), "uint16")

    def scales(gain, offset):
        kinds = {"MULT": gain, "ADD": offset}
        return {f"REFLECTANCE_{kind}_BAND_{i}": value for kind, value in kinds.items() for i in range(1, 8)}

    groups = {
        "PRODUCT_CONTENTS": {"PROCESSING_LEVEL": "L2SP"},
        "IMAGE_ATTRIBUTES": {
            "SPACECRAFT_ID": "LANDSAT_8",
            "DATE_ACQUIRED": "2023-07-09",
            "SCENE_CENTER_TIME": "10:02:51.8610990Z",
            "SUN_ELEVATION": "30.0",
        },
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": scales("2.75e-05", "-0.2"),
        "LEVEL1_PROCESSING_RECORD": {"PROCESSING_LEVEL": "L1TP"},
        "LEVEL1_RADIOMETRIC_RESCALING": scales("2.0000E-05", "-0.100000"),
    }
    root, lines = "LANDSAT_METADATA_FILE", []
    for group, values in groups.items():
        lines += [f"GROUP = {group}", *(f'  {key} = "{value}"' for key, value in values.items())]
        lines += [f"END_GROUP = {group}"]
    texts = {
        "txt": "\n".join([f"GROUP = {root}", *lines, f"END_GROUP = {root}", "END"]),
        "xml": element(root, *(element(group, **values) for group, values in groups.items())),
        "json": json.dumps({root: groups}),
    }
    (folder / f"{LANDSAT}_MTL.{form}").write_text(texts[form])
    return folder


def _dlr(name, metadata, cube, bands, layers):
    folder = Path(name)
    folder.mkdir()
    write(folder / f"{name}-SPECTRAL_IMAGE.TIF", np.nan_to_num(cube * 1e4, nan=-32768), grid(3), (), "int16")
    for layer, values in layers.items():
        write(folder / f"{name}-{layer}.TIF", values, grid(3), (), "uint8")
    base = element("base", level="L2A", temporalCoverage=element("startTime", "2023-07-09T10:45:26.99Z"))
    specific = element("specific", backgroundValue=-32768, bandCharacterisation="".join(bands))
    (folder / f"{name}-{metadata}").write_text(element("level_X", base, specific))
    return folder


def enmap(cube, nm, **flags):
    """`flags` are (rows, columns) layers by name, such as CLOUD."""
    bands = [
        element("bandID", wavelengthCenterOfBand=centre, FWHMOfBand=6.5, GainOfBand=0.0001, OffsetOfBand=0)
        for centre in nm
    ]
    flags = {"CLOUD": 0, "CLOUDSHADOW": 0, "CIRRUS": 0, "CLASSES": 1, **flags}
    layers = {f"QL_QUALITY_{name}": layer + np.zeros(cube[:1].shape) for name, layer in flags.items()}
    return _dlr(ENMAP, "METADATA.XML", cube, bands, layers)


def desis(cube, nm, flags):
    """`flags` has ten bands."""
    bands = [
        element("band", wavelengthCenterOfBand=centre, wavelengthWidthOfBand=3.5, gainOfBand=0.0001)
        for centre in nm
    ]
    return _dlr(DESIS, "METADATA.xml", cube, bands, {"QL_QUALITY-2": flags})


def emit(swath, nm, good=None, cloud=None):
    """A swath whose lines run down the columns of `grid(4)`. Returns the file and its look-up table.

    The table, (2, rows, columns), holds each map pixel's line and sample from 1, or 0 outside the swath.
    """
    _, lines, samples = swath.shape
    step = 0.0004  # degrees
    west, south, east, north = warp.transform_bounds(
        CRS, "EPSG:4326", WEST, NORTH - 40 * samples, WEST + 40 * lines, NORTH
    )
    longitude, latitude = np.meshgrid(np.arange(west, east, step), np.arange(north, south, -step))
    x, y = warp.transform("EPSG:4326", CRS, longitude.ravel() + step / 2, latitude.ravel() - step / 2)
    line, sample = np.floor([(np.array(x) - WEST) / 40, (NORTH - np.array(y)) / 40]).astype(int) + 1
    inside = (line >= 1) & (line <= lines) & (sample >= 1) & (sample <= samples)
    table = np.reshape([line * inside, sample * inside], (2, *longitude.shape))

    good = np.ones(len(nm), bool) if good is None else np.array(good)
    path = Path("EMIT_L2A_RFL_001_20230709T103148_2319007_003.nc")
    with h5py.File(path, "w") as file:
        file.attrs["geotransform"] = [west, step, 0, north, 0, -step]
        file.attrs["time_coverage_start"] = np.bytes_("2023-07-09T10:31:48+0000")
        file["reflectance"] = np.where(good, np.nan_to_num(swath.transpose(1, 2, 0), nan=-9999), -0.01)
        file["location/glt_y"], file["location/glt_x"] = table.astype("i4")
        file["sensor_band_parameters/wavelengths"] = np.float32(nm)
        file["sensor_band_parameters/fwhm"] = np.full(len(nm), 8.4, "f4")
        file["sensor_band_parameters/good_wavelengths"] = good.astype("u1")
    if cloud is not None:
        with h5py.File(path.name.replace("RFL_001", "MASK_002"), "w") as file:
            file["location/glt_y"], file["location/glt_x"] = table
            file["mask"] = np.dstack([cloud, np.ones(cloud.shape)]).astype("f4")
            file["sensor_band_parameters/mask_bands"] = ["Cloud flag", "Water flag"]
    return path, table


def prisma(cube, nm, inset=15, swath="PRS_L2D_HCO"):
    """Half the bands are VNIR. The corners lie `inset` metres inside the image's edge."""
    path, half = Path("PRS_L2D_STD_20230709102837_20230709102842_0001.he5"), len(nm) // 2
    _, rows, columns = cube.shape
    with h5py.File(path, "w") as file:
        for key, part, unused, top in ("Vnir", np.s_[:half], (2, 0), 0.5), ("Swir", np.s_[half:], (0, 1), 1):
            stored = np.pad(np.nan_to_num(cube[part][::-1]) / top * 65535, [unused, (0, 0), (0, 0)])
            file[f"HDFEOS/SWATHS/{swath}/Data Fields/{key.upper()}_Cube"] = (
                np.rint(stored).astype("u2").swapaxes(0, 1)
            )
            slots = np.float32(np.pad(nm[part][::-1], unused))
            file.attrs.update({f"List_Cw_{key}": slots, f"List_Fwhm_{key}": 11 * (slots > 0)})
            file.attrs.update({f"L2Scale{key}Min": 0, f"L2Scale{key}Max": top})
        file.attrs.update(
            Product_ULcorner_easting=WEST + inset,
            Product_ULcorner_northing=NORTH - inset,
            Product_LRcorner_easting=WEST + 30 * columns - inset,
            Product_LRcorner_northing=NORTH - 30 * rows + inset,
            Product_StartTime=np.bytes_("2023-07-09T10:28:37.123456"),
            Epsg_Code=np.uint32(32633),
        )
    return path


def neon(cube, nm, rotation=0):
    path = Path("NEON_D17_SJER_DP1_20190331_190000_reflectance.h5")
    with h5py.File(path, "w") as file:
        group = file.create_group("SJER/Reflectance")
        group.attrs["Band_Window_1_Nanometers"] = [1340, 1445]
        stored = np.rint(np.nan_to_num(cube * 1e4, nan=-9999)).astype("i2").transpose(1, 2, 0)
        data = group.create_dataset("Reflectance_Data", data=stored, compression="gzip")
        data.attrs.update(Scale_Factor=10000.0, Data_Ignore_Value=-9999.0)
        group["Metadata/Spectral_Data/Wavelength"] = np.float32(nm)
        group["Metadata/Coordinate_System/EPSG Code"] = "32633"
        group["Metadata/Coordinate_System/Map_Info"] = (
            f"UTM,  1.0,  1.0, {WEST}, {NORTH}, 1e+00, 1e+00, 33, North, WGS-84, units=Meters, {rotation}"
        )
    return path


def tanager(cube, nm, cloud=0, right=0, zone=33, second=48):
    """Its last band is marked bad. It lies `right` 10 m pixels to the east, and states only its UTM zone."""
    path, (_, rows, columns) = Path(f"20250709_1031{second}_00_4001_ortho_sr_hdf5.h5"), cube.shape
    west = WEST + 10 * right
    with h5py.File(path, "w") as file:
        fields = file.create_group("HDFEOS/GRIDS/HYP/Data Fields")
        fields["surface_reflectance"] = np.nan_to_num(cube, nan=-9999).astype("f4")
        fields["surface_reflectance"].attrs.update(
            wavelengths=nm, fwhm=np.full(len(nm), 5.5), good_wavelengths=np.arange(len(nm))[::-1].clip(0, 1)
        )
        fields["surface_reflectance_uncertainty"] = cube / 50
        for name, values in {"beta_cloud_mask": cloud, "beta_cirrus_mask": 0, "nodata_pixels": 0}.items():
            fields[name] = (values + np.zeros((rows, columns))).astype("u1")
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            f"GROUP=GRID_1\n\tXDim={columns}\n\tYDim={rows}\n\tUpperLeftPointMtrs=({west},{NORTH})\n"
            f"\tLowerRightMtrs=({west + 30 * columns},{NORTH - 30 * rows})\n\tZoneCode={zone}\nEND"
        )
    return path


def hyperion(cube, numbers):
    """One file for each of these bands, at 30 m."""
    folder = Path("EO1H1930232010190110KF_1T")
    folder.mkdir()
    for number, band in zip(numbers, cube, strict=True):
        write(folder / f"{folder.name[:-3]}_B{number:03d}_L1T.TIF", band[None], grid(3), (), "int16")
    (folder / f"{folder.name[:-3]}_MTL_L1T.TXT").write_text("GROUP = L1_METADATA_FILE")
    (folder / "README.txt").write_text("About the product")
    return folder


def eopf(bands, classes, version=2):
    """`bands` has stored values by paths such as r10m/b02. `classes` is SCL at 20 m."""
    store = Path("S2B_MSIL2A_20250415T094041_N0511_R036_T33UUU_20250415T155631.zarr")

    def save(path, values, axes, **attributes):
        folder, shape = store / path, values.shape
        chunk = (
            folder.joinpath("c", *"0" * values.ndim) if version == 3 else folder / ".".join("0" * values.ndim)
        )
        chunk.parent.mkdir(parents=True, exist_ok=True)
        chunk.write_bytes(gzip.compress(values.tobytes()))
        if version == 2:
            layout = {"chunks": shape, "dtype": values.dtype.str, "compressor": {"id": "gzip"}, "order": "C"}
            layout |= {"zarr_format": 2, "shape": shape, "filters": None, "fill_value": None}
            (folder / ".zarray").write_text(json.dumps(layout))
            (folder / ".zattrs").write_text(json.dumps({"_ARRAY_DIMENSIONS": list(axes), **attributes}))
            return
        layout = {
            "zarr_format": 3, "node_type": "array", "shape": shape, "data_type": values.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shape}}, "fill_value": 0,
            "chunk_key_encoding": {"name": "default"}, "dimension_names": list(axes),
            "attributes": attributes,
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, GZIP],
        }  # fmt: skip
        (folder / "zarr.json").write_text(json.dumps(layout))

    packing = {"_eopf_attrs": {"scale_factor": 1e-4, "add_offset": -0.1, "fill_value": 0}}
    arrays = {f"measurements/reflectance/{path}": (values, packing) for path, values in bands.items()}
    arrays["conditions/mask/l2a_classification/r20m/scl"] = classes, {}
    arrays["conditions/mask/detector_footprint/r10m/b02"] = np.ones((12, 18)), {}
    for path, (values, attributes) in arrays.items():
        group, metres = Path(path).parent, int(Path(path).parent.name[1:-1])
        save(path, np.rint(values).astype("<u2"), "yx", **attributes)
        save(group / "x", np.int64(WEST + metres * (np.arange(values.shape[1]) + 0.5)), "x")
        save(group / "y", np.int64(NORTH - metres * (np.arange(values.shape[0]) + 0.5)), "y")
    about = {"other_metadata": {"horizontal_CRS_code": CRS}}
    if version == 2:
        (store / ".zgroup").write_text('{"zarr_format": 2}')
        (store / ".zattrs").write_text(json.dumps(about))
    else:
        (store / "zarr.json").write_text(
            json.dumps({"zarr_format": 3, "node_type": "group", "attributes": about})
        )
    return store


def stac_item(path, assets, version="1.0.0", **properties):
    item = {"type": "Feature", "stac_version": version, "id": "scene", "geometry": None, "links": []}
    properties = {"datetime": "2023-07-09T10:16:01Z", **properties}
    Path(path).write_text(json.dumps({**item, "properties": properties, "assets": assets}))
    return Path(path)


def wyvern(cube, nm, flags):
    """`flags` has the data mask's first bands. Only the item states the widths."""
    folder, names = Path("order", WYVERN), [f"Band_{centre}" for centre in nm]
    folder.mkdir(parents=True)
    write(folder / f"{WYVERN}.tiff", cube * 1e4, grid(), (), "uint16", names=names, nodata=0)
    masks = [f"QA_{name}_MASK" for name in ("CLEAR", "CLOUD", "HAZE", "CLOUD_SHADOW")][: len(flags)]
    write(folder / f"{WYVERN}_data_mask.tiff", flags, grid(), (), "uint8", names=masks, nodata=255)
    write(folder / f"{WYVERN}_pixel_quality_mask.tiff", np.ones(cube.shape), grid(), (), "uint8")
    (folder / f"{WYVERN}_preview.png").touch()
    image = {
        "href": f"./{WYVERN}.tiff",
        "eo:bands": [{"center_wavelength": centre / 1000, "full_width_half_max": 0.02} for centre in nm],
        "raster:bands": [{"scale": 0.0001}] * len(nm),
    }
    stac_item(folder / f"{WYVERN}.json", {"Cloud optimized GeoTiff": image})
    (folder.parent / "catalog.json").write_text('{"type": "Catalog", "stac_version": "1.0.0"}')
    return folder
