"""Temporary folders of dead runs are cleared, and nothing else is."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from climb_cli import scratch
from climb_cli.scratch import clear_dead_runs, scratch_folder

pytest.importorskip("fcntl", reason="without file locks, no folder is cleared")

DIES = "import os, climb_cli.scratch as s\nwith s.scratch_folder() as f: print(f, flush=True); os._exit(0)"


def left_by_a_dead_run(parent):
    environment = {**os.environ, "TMPDIR": str(parent)}
    return Path(subprocess.check_output([sys.executable, "-c", DIES], env=environment, text=True).strip())


def test_only_dead_runs_folders_are_cleared(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    dead = left_by_a_dead_run(tmp_path)
    renamed = left_by_a_dead_run(tmp_path).rename("climb-kept")
    (users := Path("climb-results")).mkdir()
    with scratch_folder() as live:
        clear_dead_runs()
        assert [folder.exists() for folder in (dead, renamed, users, live)] == [False, True, True, True]
    assert not live.exists()


def test_another_hosts_folder_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = left_by_a_dead_run(tmp_path)
    monkeypatch.setattr(scratch.socket, "gethostname", lambda: "another-node")
    clear_dead_runs()
    assert folder.exists()
