"""Files of version 1 of each format still open, and mean what they meant.

Release 0.1.0 wrote those in version_1/, from a synthetic scene and the sensor.yaml that it shipped as an
example. Never write them again: a new version of a format gets a new folder.

    climb degrade truth.tif --hsi hsi.tif --msi msi.tif --ratio 3 --sensor sensor.yaml --snr 40 \\
        --save-operators operators.npz --dtype int16 --co COMPRESS=DEFLATE
    climb fuse hsi.tif msi.tif --operators operators.npz --ranks 2,10,10,3 --save-model model.npz \\
        --reference truth.tif --tile-size 16 --co COMPRESS=DEFLATE
"""

import json

import numpy as np
import pytest
from scenes import ROOT, bands_last, grid, landscape, read, write

from climb_cli import degrade, load_model
from climb_cli.report.text import fusion_text

FOLDER = ROOT / "tests" / "version_1"
TRUTH, NM = landscape(24, 24, bands=12), np.linspace(440, 880, 12)


@pytest.fixture
def old_report():
    return json.loads((FOLDER / "fused.report.json").read_text())


def kinds(value, path=""):
    """Every field that holds something, with its JSON type."""
    if isinstance(value, dict):
        return {kind for key, item in value.items() for kind in kinds(item, f"{path}.{key}")}
    if value is None:
        return set()
    return {(path, float if type(value) is int else type(value))}


def test_the_sensor_gives_the_response_that_it_gave():
    made = degrade(bands_last(TRUTH), ratio=3, sensor=FOLDER / "sensor.yaml", wavelengths=NM)
    with np.load(FOLDER / "operators.npz") as operators:
        assert np.allclose(made.pm, operators["pm"], atol=1e-4)


def test_the_operators_serve_and_the_report_keeps_every_field(climb, old_report):
    inputs = (FOLDER / "hsi.tif", FOLDER / "msi.tif", "--operators", FOLDER / "operators.npz")
    options = ("--ranks", "2,10,10,3", "--tile-size", 16, "--dtype", "int16")
    report = climb.fuse(*inputs, *options, "--reference", write("truth.tif", TRUTH, grid(), NM))
    assert report["estimated"]["blur"]["rows"]["given"]
    assert np.allclose(
        report["estimated"]["response"]["matrix"], old_report["estimated"]["response"]["matrix"], atol=1e-4
    )
    assert report["scores"]["rsnr"] > old_report["scores"]["rsnr"] - 1
    assert not kinds(old_report) - kinds(report)


def test_the_model_gives_the_cube_that_was_written_beside_it():
    model = load_model(FOLDER / "model.npz")
    assert np.allclose(model.cube(), bands_last(read(FOLDER / "fused.tif")), atol=0.51)  # int16 was rounded
    assert (len(model.tiles), model.transform) == (4, list(grid())[:6])
    assert model.wavelengths == pytest.approx(NM)


def test_the_report_can_still_be_summarised(old_report):
    text = fusion_text(old_report, detailed=True)
    assert "RSNR 36.2 dB with the HSI" in text and "2 terms, of up to L = 10" in text
