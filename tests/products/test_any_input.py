"""Any input gives a result or a ClimbError. The cases are seeded; CLIMB_FUZZ=N tries N new ones for each."""

import os
import re
from contextlib import chdir, suppress
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from zipfile import ZIP_DEFLATED

import deliveries
import h5py
import numpy as np
import pytest
import xarray
from deliveries import reflectance, tarred, zipped
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import NM, grid, write, write_envi
from scipy import io

from climb_cli import ClimbError
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.products.arrays import ArrayPath
from climb_cli.raster.bands import Band, select_bands
from climb_cli.raster.grid import Window
from climb_cli.raster.layers import Classes
from climb_cli.raster.reader import FillRules
from climb_cli.raster.wavelength_file import with_wavelengths
from climb_cli.sensors.catalogue import load_sensor
from climb_cli.text.decoding import iso_time

LONGER = int(os.environ.get("CLIMB_FUZZ", 0))
cases = settings(max_examples=LONGER or 15, derandomize=not LONGER)
cheap_cases = settings(cases, max_examples=10 * LONGER or 60)

CUBE, FOUR_NM = reflectance(4, 6, 6), np.array([450.0, 550, 950, 1400])
AWKWARD = ["", " ", "0", "-1", "1e308", "1e-320", "nan", "9" * 30, "x", "1,5", "é", "<", "{", '"', "\n", "\0"]
shares = st.integers(0, 9999).map(lambda number: number * 6181 % 10_000 / 10_000)  # spreads small numbers out
# Each is a place, as a share of the whole, and what is put there.
word_edits = st.lists(st.tuples(shares, st.sampled_from(AWKWARD)), min_size=1, max_size=3)
byte_edits = st.lists(st.tuples(shares, st.binary(max_size=4)), min_size=1, max_size=4)


def read_or_refuse(path):
    try:
        with Opener() as opener:
            file = opener.raster(path, FillRules())
            assert file.read(Window.of(4, 4)).shape == (len(file.bands), 4, 4)
            assert np.isfinite([(band.scale, band.offset) for band in file.bands]).all()
    except ClimbError as error:
        assert Path(path).stem in str(error)


def saved(name, save):
    save(name)
    return Path(name)


def item_of_one_image():
    band = {"eo:center_wavelength": 0.45, "raster:scale": 0.0001, "raster:offset": -0.1, "nodata": 0}
    asset = {"href": write("x.tif", CUBE, grid()).name, "roles": ["data"], "bands": [band] * 4}
    return deliveries.stac_item("x.json", {"image": asset}, "1.1.0")


def netcdf(engine):
    axes = {"y": 60.0 - 10 * np.arange(6), "x": 10.0 * np.arange(6), "wavelength": FOUR_NM}
    packing = {"scale_factor": 0.5, "nodata": 0, "valid_range": [1, 9999], "grid_mapping": "crs"}
    cube = ("wavelength", "y", "x"), np.int16(CUBE * 1e4), packing
    flags = ("y", "x"), np.ones((6, 6), "i1"), {"flag_values": [1, 2], "flag_meanings": "clear cloud"}
    dataset = xarray.Dataset({"cube": cube, "flags": flags, "crs": ((), 0, {"crs": "EPSG:32633"})}, axes)
    return saved("x.nc", lambda name: dataset.to_netcdf(name, engine=engine))


BUILDERS = {
    "netCDF-4": lambda: netcdf("h5netcdf"),
    "classic netCDF": lambda: netcdf("scipy"),
    "sentinel2": lambda: deliveries.sentinel2(reflectance(10, 6, 6)) / "MTD_MSIL2A.xml",
    "landsat txt": lambda: next(deliveries.landsat(reflectance(7, 6, 6)).glob("*.txt")),
    "landsat json": lambda: next(deliveries.landsat(reflectance(7, 6, 6), "json").glob("*.json")),
    "enmap": lambda: next(deliveries.enmap(CUBE, FOUR_NM).glob("*.XML")),
    "envi": lambda: write_envi("x.bil", CUBE, 4, "bil", wavelength=FOUR_NM, major_frame_offsets=[0, 0]),
    "zip": lambda: zipped(deliveries.enmap(CUBE, FOUR_NM), ZIP_DEFLATED),
    "tar": lambda: tarred("x.tar", *deliveries.enmap(CUBE, FOUR_NM).iterdir()),
    "tar.gz": lambda: tarred("x.tar.gz", *deliveries.enmap(CUBE, FOUR_NM).iterdir()),
    "npy": lambda: saved("x.npy", lambda name: np.save(name, CUBE[:, :2, :2])),
    "mat": lambda: saved("x.mat", lambda name: io.savemat(name, {"cube": CUBE[:, :2, :2], "wl": FOUR_NM})),
    "emit": lambda: deliveries.emit(CUBE, FOUR_NM)[0],
    "prisma": lambda: deliveries.prisma(CUBE, FOUR_NM),
    "neon": lambda: deliveries.neon(CUBE, FOUR_NM),
    "tanager": lambda: deliveries.tanager(CUBE, FOUR_NM),
    "stac": item_of_one_image,
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Gives a kind's file, with its bytes as they were built."""
    built = {}

    def restored(kind):
        if kind not in built:
            with chdir(tmp_path_factory.mktemp("whole")):
                path = BUILDERS[kind]().absolute()
            built[kind] = path, path.read_bytes()
        path, data = built[kind]
        path.unlink()  # GDAL keeps its lock on a netCDF file that it has failed to open
        path.write_bytes(data)
        return path, data

    return restored


def with_words_changed(text, edits):
    pieces = re.split(r"([\w.+-]+)", text)
    for share, word in edits:
        pieces[2 * int(share * (len(pieces) // 2)) + 1] = word
    return "".join(pieces)


@cases
@given(word_edits)
@pytest.mark.parametrize("kind", ["sentinel2", "landsat txt", "landsat json", "enmap", "envi", "stac"])
def test_metadata_with_any_word_changed(whole, kind, edits):
    path, data = whole(kind)
    path.write_text(with_words_changed(data.decode(), edits), encoding="utf-8")
    read_or_refuse(path)


@cases
@given(byte_edits)
@pytest.mark.parametrize("kind", ["zip", "tar", "tar.gz", "npy", "mat", "classic netCDF"])
def test_files_with_any_bytes_changed(whole, kind, edits):
    path, data = whole(kind)
    damaged = bytearray(data)
    for share, new in edits:
        start = int(share * len(damaged))
        damaged[start : start + (len(new) or len(damaged))] = new
    path.write_bytes(damaged)
    read_or_refuse(path)


ODD_VALUES = [None, 0, -1, np.nan, 1e308, "x", [], [1, 2], np.zeros((1, 1, 1)), np.ones((6, 6)), 1j]


@cases
@given(shares, st.sampled_from(ODD_VALUES))
@pytest.mark.parametrize("kind", ["emit", "prisma", "neon", "tanager", "netCDF-4"])
def test_hdf5_with_any_item_changed_or_gone(whole, kind, share, value):
    path, _ = whole(kind)
    with h5py.File(path, "r+") as file:
        names = []
        file.visit(names.append)
        items = [(file, name) for name in names]
        items += [(file[name].attrs, key) for name in ["/", *names] for key in file[name].attrs]
        holder, key = items[int(share * len(items))]
        del holder[key]
        if value is not None:
            holder[key] = value
    read_or_refuse(path)


TABLES = [
    "band,wavelength,response\na,450,0\na,470,1\na,490,0\nb,540,0\nb,560,1\nb,580,0",
    "wl_a,a,wl_b,b,note\n450,0,540,0,x\n470,1,560,1,y\n490,0,580,0,z",
    "name,start,centre,end,fwhm\na,440,450,460,9\nb,540,550,560,9\nc,640,650,660,9",
    "fwhm (nm);cw (um)\n9,5;0,45\n9,5;0,55\n9,5;0,65",
    "name,centre,fwhm\na,450,9\nb,550,9\nc,650,9",
]


@cheap_cases
@given(st.sampled_from(TABLES), word_edits)
def test_tables_with_any_word_changed(table, edits):
    path = Path("t.csv")
    path.write_text(with_words_changed(table, edits), encoding="utf-8")
    with suppress(ClimbError):
        assert all(band.wavelength > 0 for band in with_wavelengths([Band()] * 3, path))
    with suppress(ClimbError):
        assert np.isfinite(load_sensor(path).matrix([Band(wavelength=nm) for nm in NM], "hsi")).all()


@cheap_cases
@given(
    st.lists(st.sampled_from([*"0123456789-,:. ", "bit", "nm", "µm", "rows", "cols", "x.mat"])).map("".join)
)
def test_any_text_in_an_option(text):
    with suppress(ClimbError):
        classes = Classes.parse(text, "x")
        assert Classes.parse(str(classes), "x") == classes
    with suppress(ClimbError):
        assert set(select_bands(text, [None] * 3, "x", [450, None, 2200])) <= {0, 1, 2}
    with suppress(ClimbError):
        assert text.startswith(str(ArrayPath.parse(text).file)) or not text


@cheap_cases
@given(
    st.datetimes(datetime(1970, 1, 2), datetime(2100, 1, 1), timezones=st.just(UTC)),
    st.integers(-12, 12),
    word_edits,
)
def test_a_time_is_the_same_in_any_zone_and_a_damaged_one_is_no_fault(time, hours, edits):
    text = time.astimezone(timezone(timedelta(hours=hours))).isoformat()
    assert iso_time(text) == f"{time:%Y-%m-%dT%H:%M:%S}Z"
    found = iso_time(with_words_changed(time.isoformat(), edits))
    assert found is None or iso_time(found) == found
