"""The command as a real process: signals, a full disk, a terminal, and what it imports."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

pty, resource = (pytest.importorskip(name, reason="needs Unix") for name in ("pty", "resource"))

CLIMB = [sys.executable, "-m", "climb_cli"]
ENDLESS = [
    "--recipe",
    "paper",
    "--ranks",
    "2,30,30,3",
    "--lambda",
    "1e-3",
    "--max-sweeps",
    "100000000",
    "--tolerance",
    "0",
]


def run(*args, **options):
    return subprocess.run([*CLIMB, *map(str, args)], capture_output=True, text=True, timeout=120, **options)


def contents():
    return {path: path.read_bytes() if path.is_file() else None for path in Path().rglob("*")}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_the_earlier_output_whole(climb, pair, number):
    files = pair.write()
    Path("fused.tif").write_text("earlier")
    before = contents()
    with subprocess.Popen(
        [*CLIMB, "fuse", *files, "--overwrite", "--materials", "m", "-v", *ENDLESS],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert any("Fusing" in line for line in process.stderr)
            time.sleep(0.3)
            process.send_signal(number)
            assert process.wait(60) == -number
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()
    left = contents()
    if number == signal.SIGKILL:
        left = {path: data for path, data in left.items() if ".partial" not in str(path) and path.name != "m"}
        assert list(Path().glob(".climb-*.partial"))
        climb.fuse(*files, "--materials", "m")
        assert not list(Path().rglob(".climb-*"))
    assert left == before


@pytest.mark.parametrize(
    "options", [(), ("--driver", "COG"), ("--driver", "ENVI"), ("--co", "COMPRESS=ZSTD")]
)
def test_a_disk_that_fills_leaves_the_earlier_output_whole(pair, options):
    files = pair.write()
    Path("fused.tif").write_text("earlier")
    Path("fused.report.json").write_text("earlier")
    before = contents()
    done = run(
        "fuse",
        *files,
        "--overwrite",
        *options,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (900_000, 900_000)),
    )
    assert done.returncode == 1
    assert "fused.tif: could not be written" in done.stderr.splitlines()[-1]
    assert contents() == before


def test_a_terminal_gets_a_bar_and_a_pipe_gets_none(pair):
    files = pair.write()
    assert "\x1b" not in run("fuse", *files, "-v").stderr
    ours, theirs = pty.openpty()
    seen = b""
    with subprocess.Popen(
        [*CLIMB, "fuse", *files, "--overwrite"],
        stderr=theirs,
        stdout=subprocess.PIPE,
        env={**os.environ, "TERM": "xterm"},
    ) as process:
        os.close(theirs)
        try:
            while chunk := os.read(ours, 4096):
                seen += chunk
        except OSError:  # the other end has closed
            pass
        assert b"\nfused.tif: " in process.stdout.read()
    os.close(ours)
    assert b"Fusing" in seen and b"\x1b[" in seen


def test_help_and_plain_fusion_import_only_what_they_need(pair):
    def imported(*args):
        lines = run(*args, env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"}).stderr.splitlines()
        return {line.rpartition("|")[2].strip() for line in lines}

    assert imported("fuse", "--help") & {"typer", "numpy", "scipy", "rasterio", "yaml"} == {"typer"}
    assert imported("fuse", *pair.write()) & {"numpy", "matplotlib", "distributed"} == {"numpy"}


def test_shell_completion():
    words = {"_CLIMB_COMPLETE": "complete_bash", "COMP_WORDS": "climb fuse --qual", "COMP_CWORD": "2"}
    assert run(env={**os.environ, **words}).stdout.split() == ["--quality-map"]


@pytest.mark.parametrize("command", ["fuse", "degrade", "evaluate", "estimate-ranks", "sensors"])
def test_every_command_shows_an_example(climb, command):
    assert f"climb {command}" in climb(command, "--help").stdout.partition("Example")[2]


def test_version_usage_and_quiet(climb, pair):
    assert climb("--version").stdout.startswith("climb 0.")
    assert "GDAL" in climb("--show-versions").stdout
    climb("fuse", "only-one.tif", status=2)
    files = pair.write_hsi(crs=None), pair.write_msi()
    assert climb("fuse", *files, "-q").stderr.startswith("warning: hsi.tif: has no CRS")
    assert climb("-q", "fuse", *files, "-q", "--overwrite").stderr == ""
