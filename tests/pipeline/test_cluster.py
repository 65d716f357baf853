"""A real Dask scheduler and workers, started here on 127.0.0.1."""

import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from scenes import ROOT, landscape, observe

from climb_cli import ClimbError, Inputs, Outputs, Settings, fuse_files
from climb_cli.errors import collect_notices
from climb_cli.pipeline import cluster
from climb_cli.pipeline.options import no_progress
from climb_cli.pipeline.workers import connect, run_jobs

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
WORKER = ["worker", "--no-nanny", "--nthreads", "1", "--local-directory", "."]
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

    def start(role, *options, **variables):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOCAL, *options]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen(command, env=os.environ | variables, **quiet))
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
    victim, _ = (start(*WORKER) for _ in range(2))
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


def numbers(address, count, on_job=lambda number: None):
    """Runs jobs that return their own number. `on_job` is called here as each is drawn."""
    jobs = (on_job(number) or partial(lambda n, heartbeat: n, number) for number in range(count))
    return run_jobs(jobs, count, "Counting", no_progress, None, address)


def test_workers_that_are_missing_come_late_and_are_lost(start, scheduler, monkeypatch):
    address, _ = scheduler
    monkeypatch.setattr(cluster, "QUIET_SECONDS", 0)
    with (
        dask.config.set({"climb.worker-wait": 0}),
        pytest.raises(ClimbError, match="has no workers, and none"),
    ):
        list(numbers(address, 1))

    # As in an adaptive cluster, the worker is started only once there is work.
    started = []

    def join(number):
        if number == 1:
            started.append(start(*WORKER))

    assert list(numbers(address, 5, join)) == list(range(5))

    with dask.config.set({"climb.worker-wait": "1s"}), collect_notices() as notices:
        results = numbers(address, 9)
        assert next(results) == 0
        started[0].kill()
        with pytest.raises(ClimbError, match="has lost its last worker, and none came in 1 s"):
            list(results)
    assert [notice.message for notice in notices] == [
        f"{address}: the scheduler has lost its last worker. Waiting up to 1 s for one."
    ]


def test_a_worker_with_other_code_is_refused(start, scheduler):
    address, _ = scheduler
    shutil.copytree(ROOT / "climb_cli", "other/climb_cli")
    Path("other/climb_cli/version.py").write_text('__version__ = "0.0.1"')

    def join(number):
        start(*WORKER, PYTHONPATH=str(Path("other").absolute()))

    with pytest.raises(ClimbError, match=r"a worker that joined later has climb 0\.0\.1"):
        list(numbers(address, 1, join))
    with pytest.raises(ClimbError, match=r"the worker tcp://127\S+ has climb 0\.0\.1"), connect(address):
        pass


def test_a_lost_scheduler_is_one_plain_error(climb, pair, scheduler, monkeypatch):
    address, process = scheduler
    arguments = ["fuse", *pair.write(), "--scheduler", address]
    command = [sys.executable, "-m", "climb_cli", *arguments, "-q"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            assert "has no workers. Waiting up to 120 s" in run.stderr.readline()
            process.kill()
            assert run.wait(100) == 1
            (error,) = run.stderr.read().splitlines()
        finally:
            run.kill()
    assert error.startswith(f"error: {address}: the connection to the scheduler was lost")
    assert not list(Path().glob("*fused*"))

    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    climb.refuses(*arguments, saying=[address, "no Dask scheduler"])
    with dask.config.set({"climb.worker-wait": "soon"}):
        climb.refuses(*arguments, saying=["DASK_CLIMB__WORKER_WAIT", "soon"])
