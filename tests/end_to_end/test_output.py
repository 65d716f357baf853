"""What fuse writes. Tests named fault_N answer faults reported against similar tools."""

import csv
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import spectral
from scenes import CRS, NM, grid, landscape, observe, read, rsnr, write, write_envi

from climb_cli import ClimbError, Inputs, Outputs, fuse_files, load_model
from climb_cli.pipeline.fusion import destinations
from climb_cli.raster import encoding
from climb_cli.raster.bands import Band
from climb_cli.raster.encoding import Encoding
from climb_cli.raster.grid import Grid
from climb_cli.raster.writer import RasterOutput


def names():
    return sorted(path.name for path in Path().iterdir())


def test_the_plain_command(climb, pair, clean):
    result = climb("fuse", pair.write_hsi(dtype="int16"), pair.write_msi())
    assert names() == ["fused.report.json", "fused.tif", "hsi.tif", "msi.tif"]
    assert result.stdout.startswith("Good result: ")
    assert "\nfused.tif: 96 x 96 pixels, 45 bands, int16" in result.stdout
    with rasterio.open("fused.tif") as dataset:
        assert (dataset.crs, dataset.transform, dataset.dtypes[0]) == (CRS, grid(), "int16")
    assert rsnr(clean, read()) > 50


def test_the_report_is_the_same_on_disk_and_from_python(pair):
    report = fuse_files(Inputs(*pair.write()), Outputs("x.v2.tif"))
    assert json.loads(Path("x.v2.report.json").read_text()) == report
    assert (report["schema_version"], report["inputs"]["msi"]) == (1, ["msi.tif"])


@pytest.mark.parametrize("source", ["ENVI", "GTiff"])
@pytest.mark.parametrize(
    ("driver", "output"), [("ENVI", "out.bsq"), ("GTiff", "out.tif"), ("COG", "out.tif")]
)
def test_fault_16_spectral_metadata_survives(climb, pair, source, driver, output):
    widths = np.linspace(5.65, 11.4, 45).round(4)
    if source == "ENVI":
        hsi = write_envi("in.bsq", pair.hsi, wavelength=NM, fwhm=widths, reflectance_scale_factor=10000)
    else:
        with rasterio.open(hsi := pair.write_hsi(dtype="int16"), "r+") as dataset:
            dataset.scales = [1e-4] * 45
            for band, width in enumerate(widths, 1):
                dataset.update_tags(band, fwhm=width)
    climb.fuse(hsi, pair.write_msi(), "-o", output, "--driver", driver)
    assert not list(Path().glob("*.aux.xml"))
    with rasterio.open(output) as dataset:
        assert [float(dataset.tags(band)["wavelength"]) for band in dataset.indexes] == pytest.approx(NM)
        assert (dataset.crs, dataset.transform) == (CRS, grid())
        if driver != "ENVI":
            assert [
                float(dataset.tags(band, ns="IMAGERY")["FWHM_UM"]) for band in dataset.indexes
            ] == pytest.approx(widths / 1000)
            assert dataset.scales[0] == pytest.approx(1e-4)
            assert dataset.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == ("COG" if driver == "COG" else None)
    if driver == "ENVI":
        image = spectral.open_image("out.hdr")
        assert (image.bands.centers, image.bands.bandwidths) == (pytest.approx(NM), pytest.approx(widths))
        assert image.scale_factor == (10000 if source == "ENVI" else 1)
        assert np.allclose(image.read_band(3) * image.scale_factor, read(output)[3])
        assert ".climb-" not in Path("out.hdr").read_text()
    assert rsnr(pair.truth, read(output)) > pair.baseline() + 2


def test_integers_are_rounded_and_clipped_and_avoid_nodata():
    values = np.array([[[1.6, -1.6, 4e4, -4e4, 0.2, -0.2, np.nan]]], np.float32)
    assert Encoding.choose("int16", 0).encoded(values).ravel().tolist() == [2, -2, 32767, -32768, 1, -1, 0]
    assert Encoding.choose("int16").encoded(values).ravel().tolist() == [2, -2, 32767, -32767, 0, 0, -32768]
    assert Encoding.choose("uint8", inherited=-9999).encoded(values).ravel().tolist() == [
        2,
        0,
        254,
        0,
        0,
        0,
        255,
    ]


def test_a_type_that_loses_the_values_is_flagged(climb, pair, codes):
    assert codes(climb.fuse(*pair.write(), "--dtype", "uint8")) == ["dtype"]
    assert codes(climb.fuse(*pair.write(), "--dtype", "uint16", "--nodata", 0)) == []


def physical(path="fused.tif"):
    with rasterio.open(path) as dataset:
        return read(path) * np.reshape(dataset.scales, (-1, 1, 1))


@pytest.mark.parametrize(
    ("units", "dtype", "output", "gain"),
    [
        (1e-4, "int16", "x.tif", 1e4),
        (1e-4, "uint16", "x.bsq", 1e4),
        (1e-8, "int16", "x.tif", 2e8),
        (100, "int16", "x.tif", 0.02),
        (1, "int16", "x.tif", 1),
    ],
)
def test_integers_get_a_scale_that_keeps_the_precision(climb, pair, clean, codes, units, dtype, output, gain):
    files = pair.write_hsi(pair.hsi * units), pair.write_msi()
    truth = write("truth.tif", pair.truth * units, grid(), NM)
    report = climb.fuse(*files, "--dtype", dtype, "-o", output, "--reference", truth)
    assert (codes(report), report["output"]["gain"]) == ([], pytest.approx(gain))
    assert rsnr(clean * units, physical(output)) > 50
    assert report["scores"]["rsnr"] == pytest.approx(rsnr(pair.truth, clean), abs=0.1)


def test_values_that_a_scale_clips_are_flagged(climb, pair, codes, monkeypatch):
    monkeypatch.setattr(encoding, "HEADROOM", 0.3)
    assert codes(climb.fuse(pair.write_hsi(pair.hsi * 100), pair.write_msi(), "--dtype", "int16")) == [
        "dtype"
    ]


@pytest.mark.parametrize(("fall", "warnings"), [(0.04, []), (1e-4, ["dtype"])])
def test_weak_bands_get_a_scale_or_a_warning(climb, pair, codes, fall, warnings):
    sun = 0.2 * np.geomspace(1, fall, len(NM))[:, None, None]
    files = pair.write_hsi(pair.hsi * sun), pair.write_msi()
    climb.fuse(*files, "-o", "exact.tif")
    assert codes(climb.fuse(*files, "--dtype", "int16")) == warnings
    assert (rsnr(read("exact.tif")[-1], physical()[-1]) > 38) == (not warnings)


@pytest.mark.parametrize("dtype", ["int16", "uint16"])
def test_clipping_without_a_scale_is_flagged(climb, pair, codes, dtype):
    hsi = pair.hsi * 32000 / pair.hsi.max() if dtype == "int16" else pair.hsi - np.quantile(pair.hsi, 0.05)
    report = climb.fuse(pair.write_hsi(hsi), pair.write_msi(), "--dtype", dtype)
    assert (codes(report), report["output"]["gain"]) == (["dtype"], 1)


def test_degrade_scales_integers_too(climb, pair):
    arguments = write("truth.tif", pair.truth / 1e4, grid(), NM), "--ratio", 4, "--sensor", "landsat"
    climb("degrade", *arguments, "--hsi", "h.tif", "--msi", "m.tif")
    climb("degrade", *arguments, "--hsi", "h16.tif", "--msi", "m16.tif", "--dtype", "int16")
    for name in "hm":
        assert np.allclose(physical(f"{name}16.tif"), read(f"{name}.tif"), atol=6e-5)


@pytest.mark.parametrize("shape", [(270, 300), (20, 1030), (520, 390)])
def test_blocks_fit_the_image(shape):
    output = RasterOutput(
        Path("x.tif"), Grid(*shape), [Band()], Encoding.choose("int16"), options={"COMPRESS": "LZW"}
    )
    for size, block in zip(shape, output.blocks(256), strict=True):
        assert block % 16 == 0 and -size % block < max(0.07 * size, 32)
    assert not output.needs_copy(256)


@pytest.mark.parametrize(
    ("options", "predictor"),
    [
        (("--driver", "COG"), "3"),
        (("--co", "COMPRESS=ZSTD", "--dtype", "int16"), "2"),
        (("--co", "COMPRESS=LZW", "--co", "PREDICTOR=1"), "1"),
    ],
)
def test_compression_gets_its_predictor(climb, pair, clean, options, predictor):
    climb.fuse(*pair.write(), *options)
    with rasterio.open("fused.tif") as dataset:
        assert dataset.tags(ns="IMAGE_STRUCTURE").get("PREDICTOR", "1") == predictor
    assert rsnr(clean, read()) > 50


def test_the_size_is_said_first_and_a_large_one_gets_advice(climb, pair, monkeypatch):
    said = climb("fuse", *pair.write(), "-v").stderr
    assert said.index("will hold 1.7 MB") < said.index("Calibrating") and "--area" not in said
    monkeypatch.setattr(destinations, "LARGE_BYTES", 10**6)
    assert "--area, --resolution or --dtype int16" in climb("fuse", *pair.write(), "--overwrite").stderr


def test_fault_22_over_4_gb_is_bigtiff_even_when_compressed():
    output = RasterOutput(Path("x.tif"), Grid(3600, 3600, grid()), [Band()] * 224, Encoding.choose("int16"))
    output._create(output.path, {"COMPRESS": "DEFLATE", "SPARSE_OK": "YES"}).close()
    assert output.path.read_bytes()[:4] == b"II+\0"


def test_fault_22_compressed_size_does_not_depend_on_the_tiles(climb):
    files, sizes = observe(landscape(96, 288)).write(), []
    for side in (256, 100):
        climb.fuse(*files, "--dtype", "int16", "--co", "compress=deflate", "--tile-size", side)
        sizes.append(Path("fused.tif").stat().st_size)
        with rasterio.open("fused.tif") as dataset:
            assert (dataset.compression.name, dataset.block_shapes[0], dataset.tags(1)["wavelength"]) == (
                "deflate",
                (96, 32),
                "420",
            )
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)


def test_nothing_is_replaced_unasked_and_inputs_never(climb, pair):
    hsi, msi = write_envi("scene.bsq", pair.hsi), pair.write_msi()
    Path("link.tif").symlink_to(msi)
    for name in ("old.tif", "other.report.json"):
        Path(name).write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for output in ("old.tif", "other.tif"):
        climb.refuses("fuse", hsi, msi, "-o", output, saying="--overwrite")
    for output in (
        ("-o", "msi.tif"),
        ("-o", "link.tif"),
        ("-o", "scene.img"),
        ("--html", "scene.hdr"),
        ("--quality-map", "msi.tif"),
    ):
        climb.refuses("fuse", hsi, msi, *output, "--overwrite", saying="is an input")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("options", "words", "status"),
    [
        (("-o", "no/x.tif"), "does not exist", 1),
        (("-o", "x.hdr"), "header's name", 1),
        (("-o", "x.png"), "--driver", 1),
        (("--co", "COMPRES=LZW"), "COMPRES", 1),
        (("--co", "LZW"), "NAME=VALUE", 2),
        (("--dtype", "uint8", "--nodata", -1), "cannot be stored", 1),
        (("--html", "fused.tif"), "two outputs", 1),
        (("--ranks", "1,2"), "R,L,M,N", 2),
        (("--threads", 0), "--threads", 2),
        (("--lambda", "nan"), "--lambda", 2),
        (("--operators", "hsi.tif"), "numpy.savez", 1),
        (("--reference", "msi.tif"), "6 bands", 1),
    ],
)
def test_bad_options_leave_nothing_behind(climb, pair, options, words, status):
    climb.refuses("fuse", *pair.write(), *options, saying=words, status=status)
    assert names() == ["hsi.tif", "msi.tif"]


def test_operators_of_the_wrong_shape(climb, pair):
    np.savez("o.npz", p1=pair.operators["p1"].T)
    climb.refuses("fuse", *pair.write(), "--operators", "o.npz", saying=["o.npz", "(24, 96)"])


def test_materials_add_up_to_the_cube(climb, pair):
    hsi = pair.write_hsi(names=["=SUM(A1)", 'a,"b"\nc'])
    terms = climb.fuse(hsi, pair.write_msi(), "--materials", "out", "--tile-size", 48)["model"]["ranks"]["R"]
    shares = read("out/abundances.tif", like=np.zeros((terms, 96, 96)))
    with Path("out/spectra.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    means, spreads = (
        np.array([[row[f"material_{r + 1}_{kind}"] for r in range(terms)] for row in rows], float)
        for kind in ("mean", "spread")
    )
    assert np.allclose(shares.sum(0), 1, atol=1e-3)
    assert rsnr(read(), np.tensordot(means, shares, 1)) > 14
    assert ((spreads > 0) & (spreads < means)).all()
    assert [row["name"] for row in rows[:2]] == ["'=SUM(A1)", 'a,"b"\\nc']


@pytest.mark.parametrize("size", [96, 400])
def test_a_saved_model_gives_the_cube_back(climb, size):
    pair = observe(landscape(size, 64))
    pair.msi[:, :, :5], pair.hsi[9] = np.nan, np.nan
    climb.fuse(*pair.write(), "--save-model", "model.npz")
    model = load_model("model.npz")
    assert np.allclose(model.cube().transpose(2, 0, 1), read(), atol=0.05, equal_nan=True)
    assert (model.wavelengths, model.transform) == (pytest.approx(NM), list(grid()[:6]))
    with np.load("model.npz", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive.files)


def test_other_files_are_not_taken_for_models():
    np.savez("new.npz", header=json.dumps({"format": "climb-lmn-model", "version": 2}))
    np.savez("pickled.npz", header=np.array([{}]))
    zipfile.ZipFile("empty.npz", "w").close()
    for name, words in (
        ("new", "Upgrade"),
        ("pickled", "not a whole"),
        ("empty", "not a whole"),
        ("absent", "not a whole"),
    ):
        with pytest.raises(ClimbError, match=words):
            load_model(f"{name}.npz")
