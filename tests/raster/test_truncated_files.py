"""A file that is cut short is refused when it is opened. GDAL would read many such files without an error."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from scenes import grid, write, write_envi

from climb_cli.errors import ClimbError, collect_notices
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.raster.reader import FillRules

CUBE = np.random.default_rng(0).integers(100, 4000, (3, 80, 70)).astype(float)
LAYOUTS = {
    "strips": {},
    "band strips": {"interleave": "band"},
    "one strip": {"blockysize": 80},
    "big-endian": {"interleave": "band", "endianness": "big"},
    "BigTIFF": {"interleave": "band", "bigtiff": "yes"},
    "big-endian BigTIFF": {"bigtiff": "yes", "endianness": "big"},
    "tiles": {"tiled": True, "blockxsize": 32, "blockysize": 32},
    "deflate": {"compress": "deflate"},
    "COG": {"driver": "COG"},
}


def opened(path):
    with collect_notices() as notices, Opener() as opener:
        file = opener.raster(path, FillRules())
        return file.read(file.grid.window), [notice.code for notice in notices]


def refused_when_cut(part, path=None, lengths=None, saying="truncated"):
    """Cuts `part` at each length, and opens `path`, which depends on it."""
    whole = Path(part).read_bytes()
    for length in lengths or (len(whole) // 20, len(whole) // 2, len(whole) - 5):
        Path(part).write_bytes(whole[:length])
        with pytest.raises(ClimbError, match=rf"{part}: .*{saying}"):
            opened(path or part)
    Path(part).write_bytes(whole)


def vrt_of(path):
    rasterio.shutil.copy(path, "x.vrt", driver="VRT")
    return "x.vrt"


def vrt_with(path, band):
    Path(path).write_text(f'<VRTDataset rasterXSize="70" rasterYSize="80">{band}</VRTDataset>')
    return path


def nested(path, source):
    inner = f'<SimpleSource><SourceFilename relativeToVRT="1">{source}</SourceFilename></SimpleSource>'
    return vrt_with(path, f'<VRTRasterBand dataType="Int16" band="1">{inner}</VRTRasterBand>')


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_tiff_of_any_layout(layout):
    write("x.tif", CUBE, grid(), dtype="int16", **layout)
    for path in ("x.tif", vrt_of("x.tif")):
        cube, codes = opened(path)
        assert np.array_equal(cube, CUBE)
        assert not codes
        refused_when_cut("x.tif", path)
    refused_when_cut("x.tif", lengths=(4, 7, 9, 20, 100))


def test_a_tiff_that_lost_only_tags():
    """An update moves the tags to the end. GDAL ignores those that it cannot read, nodata among them."""
    with rasterio.open(write("x.tif", CUBE, grid(), compress="deflate"), "r+") as dataset:
        dataset.nodata = CUBE[0, 0, 0]
        dataset.update_tags(1, wavelength=500)
    assert np.isnan(opened("x.tif")[0][0, 0, 0])
    size = Path("x.tif").stat().st_size
    refused_when_cut("x.tif", lengths=range(size - 500, size - 1, 7))


@pytest.mark.parametrize(("internal", "part"), [(True, "x.tif"), (False, "x.tif.msk")])
def test_a_tiff_that_lost_only_its_mask(internal, part):
    pixels_end = write("x.tif", CUBE, grid()).stat().st_size
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open("x.tif", "r+") as dataset:
        dataset.write_mask(CUBE[0] > 2000)
    assert np.array_equal(np.isfinite(opened("x.tif")[0][0]), CUBE[0] > 2000)
    start = pixels_end if internal else 0
    refused_when_cut(part, "x.tif", range(start, Path(part).stat().st_size, 37))


def test_a_sparse_tiff_is_whole():
    with rasterio.open("x.tif", "w", "GTiff", 70, 80, 3, dtype="int16", nodata=-1, sparse_ok=True) as dataset:
        dataset.write(CUBE[:, :10], window=((0, 10), (0, 70)))
    cube = opened("x.tif")[0]
    assert np.array_equal(cube[:, :10], CUBE[:, :10])
    assert np.isnan(cube[:, 10:]).all()


def test_a_tiff_whose_directories_form_a_loop_still_opens():
    data = bytearray(write("x.tif", CUBE, grid(), endianness="little").read_bytes())
    first = int.from_bytes(data[4:8], "little")
    link = first + 2 + 12 * int.from_bytes(data[first : first + 2], "little")
    data[link : link + 4] = data[4:8]
    Path("x.tif").write_bytes(data)
    assert np.array_equal(opened("x.tif")[0], CUBE)


def test_envi_behind_nested_vrts():
    write_envi("x.bsq", CUBE)
    outer = nested("outer.vrt", nested("inner.vrt", "x.bsq"))
    assert np.array_equal(opened(outer)[0], CUBE[:1])
    refused_when_cut("x.bsq", outer)


def test_files_behind_nested_vrts_count_as_inputs():
    write_envi("x.bsq", CUBE, ratio=1)
    outer = nested("outer.vrt", nested("inner.vrt", "x.bsq"))
    with Opener() as opener:
        assert {"inner.vrt", "x.bsq", "x.hdr"} <= {f.name for f in opener.raster(outer, FillRules()).files}


@pytest.mark.parametrize("source", ["absent.tif", "x.vrt"])
def test_a_vrt_without_its_pixels(source):
    with pytest.raises(ClimbError, match=r"x\.vrt"):
        opened(nested("x.vrt", source))


def test_jpeg_2000():
    write("x.jp2", CUBE, grid(), dtype="uint16", driver="JP2OpenJPEG", QUALITY=100, REVERSIBLE="YES")
    assert np.array_equal(opened("x.jp2")[0], CUBE)
    refused_when_cut("x.jp2", saying="(truncated|cannot be opened)")


def test_other_formats_are_read_at_their_ends_and_warned_of():
    write("x.bil", CUBE, grid(), dtype="int16", driver="EHdr")
    cube, codes = opened("x.bil")
    assert np.array_equal(cube, CUBE)
    assert codes == ["unchecked-length"]
    refused_when_cut("x.bil")
    refused_when_cut("x.bil", vrt_of("x.bil"))


def test_a_vrt_of_raw_bytes_is_warned_of():
    CUBE[0].astype("=i2").tofile("x.raw")
    source = '<SourceFilename relativeToVRT="1">x.raw</SourceFilename>'
    band = f'<VRTRasterBand dataType="Int16" band="1" subClass="VRTRawRasterBand">{source}</VRTRasterBand>'
    cube, codes = opened(vrt_with("x.vrt", band))
    assert np.array_equal(cube, CUBE[:1])
    assert codes == ["unchecked-length"]


def test_a_side_file_that_holds_the_nodata_value():
    write("x.tif", CUBE, grid())
    band = f'<PAMRasterBand band="1"><NoDataValue>{CUBE[0, 0, 0]}</NoDataValue></PAMRasterBand>'
    Path("x.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>\n")
    assert np.isnan(opened("x.tif")[0][0, 0, 0])
    refused_when_cut("x.tif.aux.xml", "x.tif")


@pytest.mark.parametrize(
    "command",
    [
        ["fuse", "hsi.tif", "msi.tif"],
        ["fuse", "hsi.tif", "msi.tif", "--dry-run"],
        ["estimate-ranks", "hsi.tif", "msi.tif"],
        ["evaluate", "hsi.tif", "hsi.tif"],
        ["degrade", "hsi.tif", "--hsi", "a.tif", "--msi", "b.tif", "--ratio", 2, "--sensor", "landsat"],
    ],
)
def test_every_command_refuses_and_writes_nothing(climb, pair, command):
    path = pair.write_hsi(nm=(), interleave="band")
    pair.write_msi()
    path.write_bytes(path.read_bytes()[:-1])
    climb.refuses(*command, saying=["hsi.tif", "is truncated", "Download or copy it again"])
    assert sorted(path.name for path in Path().iterdir()) == ["hsi.tif", "msi.tif"]
