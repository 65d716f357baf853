"""Plain files that are easily misread."""

import errno
from pathlib import Path

import numpy as np
import pytest
import rasterio
import spectral
from deliveries import look, reflectance
from rasterio.enums import ColorInterp
from scenes import NM, grid, landscape, write, write_envi

from climb_cli import ClimbError
from climb_cli.raster.bands import Band
from climb_cli.raster.staging import Staging
from climb_cli.raster.wavelength_file import with_wavelengths
from climb_cli.sensors.catalogue import load_sensor

CUBE = np.rint(reflectance(3) * 1e4)


def test_envi_on_an_arbitrary_grid():
    write("x.bsq", CUBE, grid(), crs=None, driver="ENVI")
    assert "0, North}" in Path("x.hdr").read_text()
    place = look("x.bsq").file.grid
    assert (place.transform, place.crs) == (grid(), None)


@pytest.mark.parametrize(("interleave", "axes"), [("bil", (1, 0, 2)), ("bip", (1, 2, 0))])
def test_envi_with_bytes_around_each_line(interleave, axes):
    write_envi("x.raw", CUBE, interleave=interleave, major_frame_offsets=[6, 2])
    lines = CUBE.transpose(axes).astype("<i2")
    Path("x.raw").write_bytes(b"".join(b"stamp!" + line.tobytes() + b"ok" for line in lines))
    assert np.array_equal(look("x.raw").stored, CUBE)


@pytest.mark.parametrize(("interleave", "kind"), [("bsq", "major"), ("bil", "minor")])
def test_frame_offsets_that_gdal_misreads_are_refused(interleave, kind):
    header = write_envi("x.raw", CUBE, interleave=interleave, **{f"{kind}_frame_offsets": [2, 0]})
    with pytest.raises(ClimbError, match=r"x\.hdr: has frame offsets"):
        look(header)


def test_a_geotiff_ignores_the_header_of_a_raw_file_beside_it():
    write_envi("scene.bsq", CUBE, reflectance_scale_factor=10000, data_ignore_value=100)
    assert np.array_equal(look(write("scene.tif", CUBE, grid())).physical, CUBE)
    assert look("scene.bsq").missing == [(0, 0)]


@pytest.mark.parametrize(
    ("dtype", "opaque"), [("int16", 32767), ("uint16", 65535), ("uint16", 255), ("float32", 1)]
)
def test_an_alpha_band_of_any_type_is_a_mask(dtype, opaque):
    alpha = np.full((1, 12, 18), opaque)
    alpha[0, 3, 4] = 0
    write("x.tif", np.vstack([CUBE, alpha]), grid(), dtype=dtype, photometric="RGB", alpha="YES")
    seen = look("x.tif")
    assert (len(seen.stored), seen.missing) == (3, [(3, 4)])


def test_infrared_that_is_labelled_alpha_is_a_band():
    cube = np.rint(reflectance(4) * 1e4) % 256
    with rasterio.open(write("x.tif", cube, grid(), dtype="uint8")) as dataset:
        assert dataset.colorinterp[3] == ColorInterp.alpha
    assert np.array_equal(look("x.tif").stored, cube)


def test_a_colour_that_means_nodata():
    with rasterio.open(write("x.tif", CUBE, grid(), dtype="int16"), "r+") as dataset:
        dataset.update_tags(NODATA_VALUES=" ".join(map(str, CUBE[:, 2, 3])))
    assert look("x.tif").missing == [(2, 3)]


def stored_as(name, cube, scale, offset):
    with rasterio.open(write(name, (cube - offset) / scale, grid(), NM), "r+") as dataset:
        dataset.scales, dataset.offsets = [scale] * len(cube), [offset] * len(cube)
    return name


STORAGES = [(1, 0), (1e-4, -0.1), (2.75e-5, -0.2)]


def test_scores_do_not_depend_on_how_the_cubes_are_stored(climb):
    truth = landscape(24, 24) / 1e4
    estimate = truth + 0.005 * np.random.default_rng(0).standard_normal(truth.shape)
    right = 10 * np.log10((truth**2).sum() / ((truth - estimate) ** 2).sum())
    scores = [
        climb.json("evaluate", stored_as("a.tif", estimate, *own), stored_as("b.tif", truth, *other))
        for own, other in zip(STORAGES * 2, [*STORAGES, *STORAGES[::-1]], strict=True)
    ]
    assert scores[0]["rsnr"] == pytest.approx(right, abs=0.01)
    for name in ("rsnr", "psnr", "sam", "ergas", "ssim"):
        assert [score[name] for score in scores] == pytest.approx([scores[0][name]] * 6, rel=1e-3)


def test_nor_does_the_noise_that_degrade_adds(climb):
    outputs, results = ("--hsi", "h.tif", "--msi", "m.tif", "--overwrite"), []
    for storage in STORAGES:
        reference = stored_as("x.tif", landscape(24, 24) / 1e4, *storage)
        climb("degrade", reference, *outputs, "--ratio", 4, "--sensor", "landsat", "--snr", 20)
        results.append(look("m.tif").physical)
    assert results[1:] == [pytest.approx(results[0], abs=1e-5)] * 2


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_the_ending_gives_the_interleave_and_the_time_is_kept(climb, interleave):
    cube = np.rint(landscape(24, 24))
    reference = write_envi("x.img", cube, 1, wavelength=NM, acquisition_time="2023-07-09T12:16:01+02:00")
    outputs = "--hsi", f"h.{interleave}", "--msi", "m.tif"
    climb("degrade", reference, *outputs, "--ratio", 4, "--sensor", "landsat")
    image, seen = spectral.open_image("h.hdr"), look("h.hdr")
    assert image.metadata["interleave"] == interleave
    assert np.array_equal(image.read_bands(range(45)).transpose(2, 0, 1), seen.stored)
    assert image.metadata["acquisition time"] == look("m.tif").file.acquired == "2023-07-09T10:16:01Z"


def test_a_full_disk_is_blamed_on_the_file_that_was_being_written():
    cube, page = Path("fused.tif"), Path("pages/fused.html")
    page.parent.mkdir()
    with pytest.raises(ClimbError, match=r"^pages/fused\.html: .*No space"), Staging([], False) as staging:
        staging.claim(cube, page)
        staging.stage(cube).touch()
        staging.stage(page)
        raise OSError(errno.ENOSPC, "No space left on device")


def wavelength_table(text):
    Path("nm.csv").write_text(text, encoding="utf-8")
    return [(band.wavelength, band.fwhm) for band in with_wavelengths([Band()] * 2, Path("nm.csv"))]


@pytest.mark.parametrize(
    "text",
    [
        "FWHM (nm),CW (nm)\n9.5,450\n10,550",
        "Bandwidth (nm),Centre (µm)\n9.5,0.45\n10,0.55",
        "fwhm,λ\n9.5,450\n10,550",
        "start,end\n445.25,454.75\n545,555",
        "band,max_wavelength,min_wavelength\n1,454.75,445.25\n2,555,545",
        "from,centre,to\n445.25,450,454.75\n545,550,555",
    ],
)
def test_wavelength_columns_go_by_their_headings(text):
    assert wavelength_table(text) == [(450, 9.5), (550, 10)]


@pytest.mark.parametrize("text", ["445.5,455.5\n545,555", "9.5,450\n10,550", "a,b\n0.445,0.455\n0.545,0.555"])
def test_widths_that_are_wavelengths_are_refused(text):
    with pytest.raises(ClimbError, match=r"nm\.csv: .*seem to be wavelengths"):
        wavelength_table(text)


CURVES = {"B1": [(450, 0), (470, 1), (490, 0)], "B2": [(540, 0), (560, 1), (580, 0)]}
LONG = [(name, nm, response) for name, curve in CURVES.items() for nm, response in curve]
WIDE = [(*one, *other) for one, other in zip(*CURVES.values(), strict=True)]


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("band,wavelength,response", LONG),
        ("wavelength,rsr,channel", [(nm, response, name[1]) for name, nm, response in LONG]),
        (
            "band,nm,rsr",
            [(name if response == 0 else name.lower(), nm, response) for name, nm, response in LONG],
        ),
        ("wl_b1,B1,wl_b2,B2", WIDE),
        ("B1,nm,B2,nm", [(one, own, other, its) for own, one, its, other in WIDE]),
        ("wl_b2,wl_b1,B1,B2", [(its, own, one, other) for own, one, its, other in WIDE]),
        ("nm,B1,B2,note", [(nm, r * (name == "B1"), r * (name == "B2"), "lab") for name, nm, r in LONG]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_response_curves_in_other_layouts(heading, rows):
    Path("s.csv").write_text("\n".join([heading, *(",".join(map(str, row)) for row in rows)]))
    bands = [band.as_band() for band in load_sensor("s.csv").bands]
    assert bands == [Band("B1", 470, 20), Band("B2", 560, 20)]


@pytest.mark.parametrize("heading", ["Band,Wavelength (nm),Resolution (m)", "name,centre,gain"])
def test_a_list_of_bands_without_widths_is_refused(heading):
    Path("s.csv").write_text(f"{heading}\nB2,490,10\nB3,560,10\nB5,705,20\nB11,1610,20")
    with pytest.raises(ClimbError, match=r"s\.csv: .*has no widths"):
        load_sensor("s.csv")
