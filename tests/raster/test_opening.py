"""Formats and band metadata. Tests named fault_N answer faults reported against similar tools."""

import gzip
from pathlib import Path

import numpy as np
import pytest
import rasterio
from scenes import CRS, NM, NORTH, SHARED, WEST, grid, needs_shared, read, rsnr, write, write_envi

from climb_cli.errors import collect_notices
from climb_cli.pipeline.inputs.opening import Opener
from climb_cli.raster.reader import FillRules

CUBE = np.arange(1, 61.0).reshape(3, 4, 5)


def opened(path, wavelengths=None):
    with collect_notices() as notices, Opener() as opener:
        file = opener.raster(path, FillRules(), wavelengths)
        return file.read(file.grid.window), file.bands, [notice.code for notice in notices]


def spectral(bands):
    return [band.wavelength for band in bands], [band.fwhm for band in bands]


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(("data", "header"), [("x", "x.hdr"), ("x.img", "x.hdr"), ("x.bsq", "x.bsq.hdr")])
def test_fault_18_envi_by_either_path(interleave, order, data, header):
    write_envi(data, CUBE, 4, interleave, order, header)
    assert np.array_equal(opened(data)[0], CUBE)
    assert np.array_equal(opened(header)[0], CUBE)


@pytest.mark.parametrize("name", ["x.bsq", "x.bsq.gz"])
def test_gzipped_envi(name):
    write_envi("x.bsq", CUBE, file_compression=1)
    packed = gzip.compress(Path("x.bsq").read_bytes())
    Path("x.bsq").unlink()
    Path(name).write_bytes(packed)
    assert np.array_equal(opened("x.hdr")[0], CUBE)
    assert sorted(path.name for path in Path().iterdir()) == [name, "x.hdr"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_fault_18_truncated_or_missing_envi_data(climb, pair, pack):
    header, data, msi = write_envi("x.bsq", pair.hsi), Path("x.bsq"), pair.write_msi()
    whole = pack(data.read_bytes())
    data.write_bytes(whole[: len(whole) * 7 // 10])
    climb.refuses("fuse", header, msi, saying=["x.bsq", "truncated"])
    data.unlink()
    climb.refuses("fuse", header, msi, saying=["x.hdr", "no data file"])


@pytest.mark.parametrize("form", ["GTiff", "COG", "JP2OpenJPEG", "VRT"])
def test_fault_05_one_file_per_band(climb, pair, clean, form):
    pair.msi[:, 0, 0] = 0
    driver, suffix = ("GTiff" if form == "VRT" else form), ("jp2" if "JP2" in form else "tif")
    options = {"QUALITY": 100, "REVERSIBLE": "YES"} if "JP2" in form else {}
    files = [
        write(f"B{i}.{suffix}", band[None], grid(), (), "uint16", driver=driver, nodata=0, **options)
        for i, band in enumerate(pair.msi, 1)
    ]
    if form == "VRT":
        bands = "".join(
            f'<VRTRasterBand dataType="UInt16" band="{i}"><NoDataValue>0</NoDataValue><SimpleSource>'
            f'<SourceFilename relativeToVRT="1">{file}</SourceFilename></SimpleSource></VRTRasterBand>'
            for i, file in enumerate(files, 1)
        )
        place = f"<SRS>{CRS}</SRS><GeoTransform>{WEST},10,0,{NORTH},0,-10</GeoTransform>"
        files = [Path("all.vrt")]
        files[0].write_text(f'<VRTDataset rasterXSize="96" rasterYSize="96">{place}{bands}</VRTDataset>')
        climb.refuses("fuse", pair.write_hsi(), *files, "-o", "B1.tif", "--overwrite", saying="is an input")
    climb.fuse(pair.write_hsi(), *files)
    assert np.isnan(read()[:, 0, 0]).all()
    assert rsnr(pair.truth, read(), 2) > rsnr(pair.truth, clean, 2) - 0.15


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("EO1H.L1R", b"\x0e\x03\x13\x01", "the L1T product"),
        ("notes.tif", b"hello", "cannot be opened"),
    ],
)
def test_containers_are_refused_with_the_way_to_convert(climb, pair, name, start, words):
    Path(name).write_bytes(start)
    climb.refuses("fuse", name, pair.write_msi(), saying=[name, words])


def test_wrong_paths(climb, pair):
    pair.write()
    climb.refuses("fuse", "absent.tif", "msi.tif", saying=["absent.tif", "Check the path"])
    climb.refuses("fuse", ".", "msi.tif", saying="is a folder")


@pytest.mark.parametrize(
    ("unit", "per_nm", "notices"),
    [
        ("Nanometer", 1, 0),
        ("nm", 1, 0),
        ("microns", 1e-3, 0),
        ("µm", 1e-3, 0),
        ("Micrometers", 1e-3, 0),
        ("Unknown", 1, 1),
        (None, 1e-3, 1),
        ("Micrometers", 1, 1),
    ],
)
def test_fault_15_any_unit_with_one_notice_at_most(unit, per_nm, notices):
    fields = {
        "Wavelength": np.array([450.1234, 550, 2200]) * per_nm,
        "FWHM": np.array([5.65, 6.4, 9]) * per_nm,
    }
    _, bands, codes = opened(
        write_envi("x.bsq", CUBE, **fields, **({"wavelength_units": unit} if unit else {}))
    )
    assert spectral(bands) == ([450.1234, 550, 2200], [5.65, 6.4, 9])
    assert len(codes) == notices


@pytest.mark.parametrize(
    "place", ["tags", "center_wavelength", "IMAGERY", "ENVI", "descriptions", "DESIS", "EnMAP"]
)
def test_wavelengths_from_every_place(place):
    nm, path = [450.25, 550.5, 2200.75], write("x-SPECTRAL_IMAGE.TIF", CUBE, grid())
    with rasterio.open(path, "r+") as dataset:
        for band, value in enumerate(nm, 1):
            tags = {
                "tags": {"WAVELENGTH": value, "WAVELENGTH_UNIT": "nm"},
                "center_wavelength": {"center_wavelength": value / 1000},
                "IMAGERY": {"ns": "IMAGERY", "CENTRAL_WAVELENGTH_UM": value / 1000},
            }
            dataset.update_tags(band, **tags.get(place, {}))
            dataset.set_band_description(
                band, f"band {band} ({value} Nanometers)" * (place == "descriptions")
            )
        if place == "ENVI":
            dataset.update_tags(ns="ENVI", wavelength="{450.25, 550.5, 2200.75}")
    if place == "DESIS":
        write_envi("unused", CUBE, header=path.with_suffix(".hdr"), wavelength=nm)
    if place == "EnMAP":
        bands = "".join(
            f"<bandID><wavelengthCenterOfBand>{value}</wavelengthCenterOfBand></bandID>" for value in nm
        )
        other = "<product><bandStatistics><bandID/></bandStatistics></product>"
        Path("x-METADATA.XML").write_text(
            f"<l>{other}<specific><bandCharacterisation>{bands}</bandCharacterisation></specific></l>"
        )
    cube, bands, _ = opened(path)
    assert spectral(bands)[0] == nm
    assert np.array_equal(cube, CUBE)


def test_long_header_lines_and_stale_side_files():
    nm = 400 + np.arange(900) * 2.0000001
    write_envi("x.bsq", np.ones((900, 2, 2)), wavelength=[f"{v:.14f}" for v in nm], data_ignore_value=1)
    Path("x.bsq.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand></PAMDataset>'
    )
    cube, bands, _ = opened("x.bsq")
    assert spectral(bands)[0] == pytest.approx(nm)
    assert np.isnan(cube).all()


def test_a_list_of_the_wrong_length_is_not_used():
    _, bands, codes = opened(write_envi("x.bsq", CUBE, wavelength=[450, 550]))
    assert (spectral(bands)[0], codes) == ([None] * 3, ["band-list"])


@pytest.mark.parametrize(
    "order",
    [np.arange(45)[::-1], np.r_[:14, 10:45], np.r_[:10, 11, 10, 13, 12, 14:45]],
    ids=["descending", "repeated", "interleaved"],
)
def test_fault_14_the_output_keeps_the_inputs_order(climb, pair, clean, order):
    report = climb.fuse(
        pair.write_hsi(pair.hsi[order], nm=NM[order]), pair.write_msi(), "--sensor", "landsat"
    )
    assert report["bands"]["wavelength"] == pytest.approx(NM[order])
    assert rsnr(pair.truth[order], read()) > rsnr(pair.truth[order], clean[order]) - 0.5


def test_no_wavelengths_or_a_file_of_them(climb, pair, clean):
    files = pair.write_hsi(nm=()), pair.write_msi()
    assert set(climb.fuse(*files)["bands"]["wavelength"]) == {None}
    assert rsnr(clean, read()) > 55
    np.savetxt("nm.txt", NM / 1000)
    assert climb.fuse(*files, "--wavelengths", "nm.txt")["bands"]["wavelength"] == pytest.approx(NM)


def test_band_selection(climb, pair):
    files = pair.write_hsi(), pair.write_msi(names=["blue", "green", "red", "nir", "s1", "s2"])
    report = climb.fuse(
        *files, "--hsi-bands", "1-10,15", "--msi-bands", "NIR,1-3", "--reference", pair.write_truth()
    )
    assert report["bands"]["wavelength"] == pytest.approx(NM[[*range(10), 14]])
    assert report["estimated"]["response"]["msi_bands"] == ["nir", "blue", "green", "red"]
    assert report["scores"]["rsnr"] > 35
    climb.refuses("fuse", *files, "--hsi-bands", "0-5", saying=["hsi.tif", "1 to 45"])


@pytest.mark.parametrize("offset", [0, 1000])
def test_faults_01_and_02_offsets_in_pixels_or_in_tags(climb, pair, clean, codes, offset):
    with rasterio.open(pair.write_msi(pair.msi / 3 + offset), "r+") as dataset:
        dataset.scales, dataset.offsets = [1e-4] * 6, [-0.1 * (not offset)] * 6
    report = climb.fuse(pair.write_hsi(), "msi.tif")
    assert report["estimated"]["response"]["offset"] == pytest.approx([offset] * 6, abs=25)
    assert codes(report) == ([] if offset else ["stale-offset"])
    assert rsnr(clean, read()) > 55


@needs_shared
@pytest.mark.parametrize(
    "path", sorted(p for p in SHARED.glob("formats/*") if p.suffix != ".xml"), ids=lambda path: path.name
)
def test_the_shared_format_samples(path):
    cube, bands, _ = opened(path)
    wavelengths, widths = spectral(bands)
    assert np.isfinite(cube).any()
    if path.stem == "gdal_no_info":
        assert set(wavelengths) == {None}
    elif len(bands) == 2:
        assert wavelengths == [400, 500]
        assert (None not in widths) == ("fwhm" in path.stem)
    else:
        assert 350 < min(wavelengths) < 500 and 2300 < max(wavelengths) < 2600
