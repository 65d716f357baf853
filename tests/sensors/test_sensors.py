"""Sensors and their files. Tests named fault_N answer faults reported against similar tools."""

from pathlib import Path

import numpy as np
import pytest
from scenes import NM, box_response, grid, landscape, observe, read, rsnr, write

from climb_cli import ClimbError
from climb_cli.raster.bands import Band
from climb_cli.sensors.catalogue import load_sensor

FINE = [Band(wavelength=nm, fwhm=5.0) for nm in np.arange(400.0, 2500, 5)]


def centres(sensor, bands=FINE):
    return sensor.matrix(bands, "hsi") @ [band.wavelength for band in bands]


def sensor_from(text, name="sensor.yaml"):
    Path(name).write_text(text, encoding="utf-8")
    return load_sensor(name)


def test_what_ships(climb):
    names = [sensor["name"] for sensor in climb.json("sensors")["sensors"]]
    assert sorted(names) == [
        "landsat",
        *(f"landsat-{n}" for n in (4, 5, 7, 8, 9)),
        "quickbird",
        "sentinel-2a",
        "sentinel-2b",
        "sentinel-2c",
    ]
    assert "sentinel-2a, sentinel-2 " in climb("sensors").stdout
    assert "B8A" in climb("sensors", "Sentinel2").stdout


@pytest.mark.parametrize(
    ("name", "bands", "nm"),
    [
        ("sentinel-2", "B02,b8a,B12", [492.4, 864.7, 2202.4]),
        ("landsat-8", "B4,B6", [654.6, 1609.1]),
        ("quickbird", "1,4", [487.5, 816.5]),
    ],
)
def test_responses_centre_on_the_published_wavelengths(name, bands, nm):
    assert centres(load_sensor(name).select(bands)) == pytest.approx(nm, abs=1)


def test_the_hsis_own_widths_count():
    sensor = sensor_from("bands: [{edges: [500, 510]}]")
    narrow, wide = (
        sensor.matrix([Band(wavelength=nm, fwhm=w) for nm in (485, 495, 505, 515, 525)], "hsi")[0]
        for w in (2, 20)
    )
    assert narrow[2] > 0.99 and 0.3 < wide[2] < 0.6


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.yaml", "bands:\n- {name: G, edges: [520, 600]}\n- {name: N, edges: [760, 900]}"),
        (
            "a.yml",
            "units: um\nbands:\n- {name: G, center: 0.56, width: 0.04}\n- {name: N, centre: 0.83, fwhm: 0.1}",
        ),
        (
            "a.yaml",
            "Bands:\n- {Name: G, Curve: [[500, 0], [560, 1], [620, 0]]}\n"
            "- {name: N, curve: [[800, 1], [860, 1]]}",
        ),
        ("a.csv", "name,low,high\nG,520,600\nN,760,900"),
        ("a.csv", "My camera\n\nBand;Centre (µm);FWHM\nG;0,56;0,04\nN;0,83;0,1"),
        ("a.csv", "wavelength,G,N\n0.50,0,0\n0.56,1,0\n0.62,0,0\n0.80,0,0\n0.83,0,1\n0.86,0,0"),
    ],
)
def test_fault_19_every_form_of_sensor_file(name, text):
    sensor = sensor_from(text, name)
    assert sensor.names == ["G", "N"]
    assert centres(sensor) == pytest.approx([560, 830], abs=0.5)


@pytest.mark.parametrize(
    ("name", "text"), [("m.yaml", "matrix: [[1, 1, 0], [0, 0, 3]]"), ("m.csv", "1,1,0\n0,0,3")]
)
def test_fault_19_a_plain_matrix(name, text):
    sensor = sensor_from(text, name)
    assert sensor.matrix([Band()] * 3, "hsi").tolist() == [[0.5, 0.5, 0], [0, 0, 1]]
    with pytest.raises(ClimbError, match="3 weights per band, and hsi has 4"):
        sensor.matrix([Band()] * 4, "hsi")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("bandz: []", "unknown key 'bandz'"),
        ("bands: [{edges: [600, 500]}]", "lower first"),
        ("bands: [{edges: [500 nm, 600]}]", "without a unit"),
        ("bands: [{name: a, edges: [500, 600]}, {name: A, edges: [600, 700]}]", "twice"),
        ("bands: [{edges: [500, 600], edges: [1, 2]}]", "repeats the key"),
        ("bands: [", "not valid YAML"),
        ("version: 2\nbands: []", "Upgrade"),
        ("a: &x [1]\nb: *x", "alias"),
        ("[" * 5000, "limit of 8"),
        ("#" * 300_000, "limit of 256 kB"),
        ("", "key: value"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_sensor_files_name_their_fault(text, words):
    with pytest.raises(ClimbError, match=rf"sensor\.yaml.*{words}"):
        sensor_from(text)


def test_bands_are_matched_by_name_in_any_order(climb, codes):
    names = ["B04", "B03", "B02", "B08", "B12", "B8A"]
    response = (
        load_sensor("sentinel-2").select(",".join(names)).matrix([Band(wavelength=nm) for nm in NM], "hsi")
    )
    pair = observe(response=response)
    files = [
        write(f"T33UUU_20240501_{name}_10m.tif", band[None], grid())
        for name, band in zip(names, pair.msi, strict=True)
    ]
    report = climb.fuse(pair.write_hsi(), *files, "--sensor", "sentinel-2")
    assert np.allclose(report["estimated"]["response"]["matrix"], response, atol=1e-5)
    assert not codes(report)
    climb.refuses("fuse", "hsi.tif", pair.write_msi(), "--sensor", "sentinel-2", saying="--sensor-bands")
    assert not codes(
        climb.fuse("hsi.tif", "msi.tif", "--sensor", "sentinel-2", "--sensor-bands", ",".join(names))
    )


def test_a_wrong_sensor_is_flagged_and_does_little_harm(climb, pair, clean, codes):
    report = climb.fuse(pair.write_hsi(), pair.write_msi(pair.msi[::-1]), "--sensor", "landsat")
    assert codes(report) == ["sensor-mismatch"]
    assert rsnr(pair.truth, read()) > rsnr(pair.truth, clean) - 1
    climb.refuses("fuse", "hsi.tif", "msi.tif", "--sensor", "spot", saying=["spot", "sentinel-2a"])


def test_fault_19_msi_bands_beyond_the_hsis_range(climb, codes):
    nm = np.linspace(420, 2400, 120)
    pair = observe(landscape(bands=120), response=box_response(nm))
    report = climb.fuse(pair.write_hsi(pair.hsi[:35], nm=nm[:35]), pair.write_msi(), "--sensor", "landsat")
    assert codes(report) == ["outside-range"]
    assert rsnr(pair.truth[:35], read()) > 35


@pytest.mark.parametrize("per_nm", [1, 0.001])
@pytest.mark.parametrize("heading", ["w_blue,blue,w_red,red", "wl_blue,blue,wl_red,red"])
def test_a_header_marks_curves_however_short_the_table(heading, per_nm):
    rows = [
        f"{(460 + nm) * per_nm:g},{y},{(640 + nm) * per_nm:g},{y}" for nm, y in ((0, 0), (20, 1), (40, 0))
    ]
    sensor = sensor_from("\n".join([heading, *rows]), "s.csv")
    assert [band.as_band() for band in sensor.bands] == [Band("blue", 480, 20), Band("red", 660, 20)]


def test_short_curves_may_precede_their_wavelengths():
    sensor = sensor_from("blue,w_blue,red,w_red\n0,460,0,640\n1,480,1,660\n0,500,0,680", "s.csv")
    assert [band.as_band() for band in sensor.bands] == [Band("blue", 480, 20), Band("red", 660, 20)]


def test_a_matrix_may_still_have_a_header():
    sensor = sensor_from("a,b,c,d\n0.6,0.4,0,0\n0.4,0,0.3,0.3", "s.csv")
    assert [band.response.tolist() for band in sensor.bands] == [[0.6, 0.4, 0, 0], [0.4, 0, 0.3, 0.3]]
