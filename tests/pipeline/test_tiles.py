import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scenes import NM, grid, landscape, observe, read, rsnr, write

from climb_cli.commands import terminal
from climb_cli.pipeline.prepare import sample


@pytest.mark.parametrize("shape", [(192, 192), (400, 192)], ids=["small", "large"])
def test_fault_08_tiles_leave_no_seams(climb, shape):
    pair = observe(landscape(*shape))
    errors = []
    for side in (400, 48):
        climb.fuse(*pair.write(), "--tile-size", side)
        errors.append(((read() - pair.truth) ** 2).mean(0))
    untiled, tiled = errors
    rows, columns = np.indices(shape)
    border = np.isin(rows % 48, (0, 47)) | np.isin(columns % 48, (0, 47))
    assert 10 * np.log10(tiled.mean() / untiled.mean()) < 0.1
    assert tiled[border].mean() / untiled[border].mean() == pytest.approx(
        tiled[~border].mean() / untiled[~border].mean(), abs=0.03
    )


def test_the_paper_recipe_tiles(climb, pair):
    options = ("--recipe", "paper", "--ranks", "3,56,56,3", "--lambda", 1e-3, "--max-sweeps", 120)
    report = climb.fuse(*pair.write(), *options, "--tile-size", 48, "--threads", 1)
    error = ((read() - pair.truth) ** 2).mean(0)
    assert report["tiles"]["count"] == 4
    assert rsnr(pair.truth, read()) > rsnr(pair.truth, pair.hsi.repeat(4, 1).repeat(4, 2)) + 8
    assert error[47:49].mean() + error[:, 47:49].mean() < 2.6 * error.mean()


@pytest.mark.parametrize(
    "options",
    [(), ("--recipe", "paper"), ("--method", "bclimb"), ("--ranks", "2,20,20,3")],
)
def test_empty_nearly_empty_and_flat_tiles(climb, options):
    truth = landscape(96, 192).copy()
    truth[:, :, 64:128] = np.linspace(400, 20, 45)[:, None, None]
    pair = observe(truth, snr=200)
    pair.msi[:, :, 128:] = np.nan
    pair.msi[:, 80, 180] = np.tensordot(pair.operators["pm"], truth[:, 80, 180], 1)
    extras = ("--quality-map", "q.tif", "--materials", "m", "--save-model", "m.npz")
    extras += ("--max-sweeps", 4) if options else ()
    report = climb.fuse(*pair.write(), "--tile-size", 32, *extras, *options)
    fused = read()
    assert report["tiles"]["empty"] == 5
    assert np.array_equal(np.isfinite(fused).all(0), np.isfinite(pair.msi[0]))
    assert np.array_equal(np.isfinite(read("q.tif")).all(0), np.isfinite(pair.msi[0]))
    if not options:
        assert np.abs(fused - truth)[:, :, 80:112].max() < 20
        assert rsnr(truth[:, 80, 180], fused[:, 80, 180]) > 19


def test_the_number_of_workers_does_not_matter(climb, pair):
    results = []
    for threads in (1, 3):
        report = climb.fuse(*pair.write(), "--tile-size", 32, "--threads", threads)
        results.append((Path("fused.tif").read_bytes(), report["model"], report["consistency"]))
    assert results[0] == results[1]


@pytest.mark.parametrize("command", ["fuse", "evaluate", "degrade"])
def test_memory_does_not_grow_with_the_scene(climb, monkeypatch, command):
    monkeypatch.setattr(sample, "MOST_COARSE", 1500)  # so that the smaller scene fills the sample too
    repeated, arguments = {
        "fuse": ((5, 9), "hsi.tif msi.tif --threads 1 --tile-size 120 --max-sweeps 0"),
        "evaluate": ((6, 10), "x.tif x.tif --hsi hsi.tif --msi msi.tif --threads 1"),
        "degrade": ((6, 10), "x.tif --hsi a.tif --msi b.tif --ratio 4 --sensor landsat --snr 30"),
    }[command]
    pair, peaks = observe(), []
    for repeats in repeated:
        copies = (1, repeats, repeats)
        pair.write_hsi(np.tile(pair.hsi, copies))
        pair.write_msi(np.tile(pair.msi, copies))
        if command != "fuse":
            write("x.tif", np.tile(pair.truth.astype("int16"), copies), grid(), NM, dtype="int16")
        tracemalloc.start()
        climb(command, *arguments.split(), "--overwrite")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.25 * peaks[0]


def test_a_dry_run_plans_and_writes_nothing(climb, pair, codes):
    Path("fused.tif").write_text("mine")
    options = ("fuse", *pair.write(), "--dry-run", "--tile-size", 40, "--dtype", "int16", "--materials", "m")
    plan = climb.json(*options)
    assert (plan["output"]["bytes"], plan["tiles"]["count"], codes(plan)) == (96 * 96 * 45 * 2, 9, ["exists"])
    assert "EPSG:32633, corner 380000 5820000" in climb(*options).stdout
    assert len(list(Path().iterdir())) == 3
    assert Path("fused.tif").read_text() == "mine"


def test_too_little_disk_is_refused_before_the_work(climb, pair, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1_000_000))
    result = climb("fuse", *pair.write(), "-v", status=1)
    assert "fused.tif: needs 2 MB, and its disk has 1 MB free" in result.stderr
    assert "Calibrating" not in result.stderr


def test_plain_progress_gives_the_time_remaining(monkeypatch, capsys):
    clock = iter([0, 0, 1, 20])
    monkeypatch.setattr(terminal, "monotonic", lambda: next(clock))
    report = terminal.PlainProgress(every_stage=False)
    for done in (0, 0.01, 0.25):
        report("Fusing", done)
    assert capsys.readouterr().err == "[0:20.0] Fusing: 25%, 1:00.0 remaining\n"
