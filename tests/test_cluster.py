"""A real Dask scheduler and two workers, started here on 127.0.0.1."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
from scenes import landscape, observe

from climb_cli import Inputs, Outputs, Settings, fuse_files
from climb_cli.pipeline import workers

distributed = pytest.importorskip("distributed")
LOCAL = [
    "--host",
    "127.0.0.1",
    "--no-dashboard",
    "--dashboard-address",
    "127.0.0.1:0",
    "--scheduler-file",
    "scheduler.json",
]


@pytest.fixture
def start():
    processes = []

    def start(role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOCAL, *options]
        processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def scheduler(start):
    process = start("scheduler", "--port", "0")
    for _ in range(1200):
        try:
            return json.loads(Path("scheduler.json").read_text())["address"], process
        except (OSError, ValueError):
            time.sleep(0.1)
    return pytest.fail("the scheduler did not start")


def test_the_output_equals_the_local_one_though_a_worker_is_killed(start, scheduler):
    address, _ = scheduler
    victim, _ = (start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", ".") for _ in range(2))
    inputs, in_flight = Inputs(*observe(landscape(192, 192)).write()), []
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

        def wanted_tasks(dask_scheduler):
            return sum(bool(task.who_wants) for task in dask_scheduler.tasks.values())

        def kill_midway(stage, done):
            if stage == "Fusing":
                in_flight.append(client.run_on_scheduler(wanted_tasks))
                if done > 0.3:
                    victim.kill()

        remote = fuse_files(
            inputs, Outputs("remote.tif"), Settings(tile_size=32, scheduler=address), progress=kill_midway
        )
        assert len(client.nthreads()) == 1
    local = fuse_files(inputs, Outputs("local.tif"), Settings(tile_size=32))
    assert Path("remote.tif").read_bytes() == Path("local.tif").read_bytes()
    assert remote["model"] == local["model"]
    assert 0 < max(in_flight) <= 8 < remote["tiles"]["count"]


def test_a_scheduler_without_workers_and_one_that_has_gone(climb, pair, scheduler, monkeypatch):
    address, process = scheduler
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 2)
    climb.refuses("fuse", *pair.write(), "--scheduler", address, saying=[address, "no workers"])
    process.kill()
    process.wait()
    climb.refuses("fuse", *pair.write(), "--scheduler", address, saying=[address, "no Dask scheduler"])
