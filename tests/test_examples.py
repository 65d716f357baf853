"""The example scripts and the built wheel, run as a user runs them."""

import csv
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scenes import ROOT, SHARED, bands_last, blur, grid, landscape, needs_shared, observe, read, rsnr, write
from scipy import ndimage

from climb_cli import evaluate, fuse
from climb_cli.raster.bands import Band
from climb_cli.sensors.catalogue import load_sensor

EXAMPLES = ROOT / "examples"


def run(*command, status=0, cwd=None, **variables):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env={**os.environ, "PATH": path, **variables}
    )
    assert done.returncode == status, done.stderr
    return done.stdout


def printed_rsnr(text):
    return float(re.search(r"^ *RSNR +([\d.]+)", text, re.MULTILINE)[1])


def test_the_demo():
    assert printed_rsnr(run("sh", EXAMPLES / "demo.sh", "my folder")) > 30
    assert Path("my folder/demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_wald_experiment_with_the_custom_sensor(pair):
    text = run("sh", EXAMPLES / "wald.sh", pair.write_truth(), "out", EXAMPLES / "my-sensor.yaml")
    assert len(read("out/msi.tif")) == 4
    assert printed_rsnr(text) == pytest.approx(rsnr(pair.truth, read("out/fused.tif")), abs=0.01)


def test_a_batch_goes_on_past_bad_pairs(pair):
    for folder in ("good", "cloudy, north"):
        Path(folder).mkdir()
        pair.write_hsi(path=f"{folder}/hsi.tif")
        pair.write_msi(path=f"{folder}/msi.tif")
        pair.msi[:, :40, :40] = 6000
    rows = csv.DictReader(
        run("sh", EXAMPLES / "batch.sh", "absent", "cloudy, north", "good", status=1).splitlines()
    )
    assert [(row["output"], row["doubts"], row["status"]) for row in rows] == [
        ("absent/fused.tif", "", "failed"),
        ("cloudy, north/fused.tif", "disagreement", "doubtful"),
        ("good/fused.tif", "", "ok"),
    ]


def test_enmap_with_sentinel_2():
    nm, names = (
        np.linspace(420, 2440, 100),
        ["B02", "B03", "B04", "B08", "B05", "B06", "B07", "B8A", "B11", "B12"],
    )
    response = (
        load_sensor("sentinel-2").select(",".join(names)).matrix([Band(wavelength=value) for value in nm], "")
    )
    pair = observe(landscape(144, 144, bands=100), ratio=3, response=response)
    pair.write_hsi(path="ENMAP01-SPECTRAL_IMAGE.TIF", nm=(), dtype="int16", nodata=-32768)
    bands = "".join(
        f"<bandID><wavelengthCenterOfBand>{value}</wavelengthCenterOfBand></bandID>" for value in nm
    )
    Path("ENMAP01-METADATA.XML").write_text(
        f"<l><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></l>"
    )
    for index, (name, band) in enumerate(zip(names, pair.msi + 1000, strict=True)):
        step = 1 if index < 4 else 2
        path = Path(f"IMG_DATA/R{step}0m/T33UUU_20240501T100031_{name}_{step}0m.jp2")
        path.parent.mkdir(parents=True, exist_ok=True)
        cube = band.reshape(1, 144 // step, step, -1, step).mean((2, 4))
        write(path, cube, grid(step), dtype="uint16", driver="JP2OpenJPEG", QUALITY=100, REVERSIBLE="YES")
    run("sh", EXAMPLES / "enmap_sentinel2.sh", "ENMAP01-SPECTRAL_IMAGE.TIF", "IMG_DATA", "out.tif")
    report = json.loads(Path("out.report.json").read_text())
    assert not report["warnings"]
    assert report["estimated"]["response"]["offset"] == pytest.approx([1000] * 10, abs=100)
    assert rsnr(pair.truth, read("out.tif")) > rsnr(pair.truth, pair.hsi.repeat(3, 1).repeat(3, 2)) + 9


def test_the_wheel_works_outside_the_checkout(tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    code = "from climb_cli.sensors.catalogue import load_sensor; print(load_sensor('sentinel-2').files[-1])"
    assert run(sys.executable, "-c", code, PYTHONPATH=str(tmp_path / "site")).startswith(
        str(tmp_path / "site")
    )
    assert Path("site/climb_cli/report/assets/viewer.js").exists()


@needs_shared
def test_the_berlin_pair_fuses_from_its_headers(climb):
    report = climb.fuse(*sorted(SHARED.glob("pairs/berlin/*.hdr")))
    assert report["estimated"]["ratio"]["rows"] == pytest.approx(8.33, abs=0.01)
    assert not any(warning["doubt"] for warning in report["warnings"])
    assert report["consistency"]["hsi"]["rsnr"] > 25


@needs_shared
def test_the_paris_pair_of_two_real_sensors():
    truth, ali = (read(SHARED / "pairs/paris" / name) for name in ("hyperion.tif", "ali.tif"))
    hsi = blur(truth.shape[1], 3) @ truth @ blur(truth.shape[2], 3).T
    registered = ndimage.shift(ali, (0, -0.19, -0.46), mode="nearest")
    fused, inner = fuse(bands_last(hsi), bands_last(registered)).cube, np.s_[3:-3, 3:-3]
    assert evaluate(fused[inner], bands_last(truth)[inner], ratio=3)["rsnr"] > 25.8
