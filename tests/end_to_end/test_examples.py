"""The example scripts and the built wheel, run as a user runs them."""

import csv
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scenes import ROOT, SHARED, bands_last, blur, needs_shared, read, rsnr
from scipy import ndimage

from climb_cli import evaluate, fuse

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
        pair.msi[:, :46, :46] = 6000
    rows = csv.DictReader(
        run("sh", EXAMPLES / "batch.sh", "absent", "cloudy, north", "good", status=1).splitlines()
    )
    assert [(row["output"], row["doubts"], row["status"]) for row in rows] == [
        ("absent/fused.tif", "", "failed"),
        ("cloudy, north/fused.tif", "disagreement", "doubtful"),
        ("good/fused.tif", "", "ok"),
    ]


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
