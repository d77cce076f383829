"""A real Dask scheduler and two worker processes, on loopback."""

import json
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import pytest

from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import signal
from bids_mcm.utils.compute.cluster import on_cluster
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import InputOutputError
from tests.datasets import DATA, SCHEME, add_run, beside, contents, finish, maps, noisy, start
from tests.pipeline.group.test_studies import person
from tests.studies import group, scan, write_participants
from tests.support import run

DASK = str(Path(sys.executable).with_name("dask"))
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address, and the workers' processes."""
    folder = tmp_path_factory.mktemp("dask")
    file, processes = folder / "scheduler.json", []

    def launch(*arguments):
        command = [DASK, *arguments, "--scheduler-file", file, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    try:
        launch("scheduler", "--port", "0")
        for _ in range(2):
            launch("worker", "--nthreads", "1", "--no-nanny")
        with distributed.Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_runs_are_spread_and_their_faults_and_warnings_come_back(cluster, tmp_path, capsys):
    bids, options = tmp_path / "bids", ("--bootstrap", 8, "--export", "fixels")
    for source in ("sub-01_run-1", "sub-01_run-2", "sub-02", "sub-03"):
        image = add_run(bids, source, noisy(DATA, len(source)))
    beside(image, ".bval").write_text("0 1000")
    assert run(bids, tmp_path / "local", *options, "--aligned", "--nprocs", 1, report=True) == 65
    local = capsys.readouterr().err
    assert (
        run(bids, tmp_path / "out", *options, "--aligned", "--scheduler", cluster[0], report=True)
        == 65
    )
    remote = capsys.readouterr().err
    assert contents(tmp_path / "out") == contents(tmp_path / "local")
    # The three runs are sent whole. Only the joint fit of sub-01's repeats is led from here.
    assert [text.count("Fitting: 100%") for text in (local, remote)] == [4, 1]
    said = [
        [line for line in text.splitlines() if line.startswith(("Warning", "Error"))]
        for text in (local, remote)
    ]
    assert said[0] == said[1] and any("sub-03_dwi.bval" in line for line in said[1])


@pytest.mark.slow
def test_a_cohort_is_spread_and_gives_the_same_maps(cluster, tmp_path):
    bids, labels = tmp_path / "bids", ["01", "02", "03", "04"]
    for number, label in enumerate(labels):
        scan(bids, f"sub-{label}", person(number))
    write_participants(bids, labels, group="abab")
    for out, options in ((tmp_path / "local", ()), (tmp_path / "out", ("--scheduler", cluster[0]))):
        assert (
            run(bids, out)
            == group(bids, out, "--aligned", "--contrast", "group:a-b", *options)
            == 0
        )
    assert len(list((tmp_path / "out").glob("sub-*/dwi/*param-cohort*.nii.gz"))) == 16
    assert contents(tmp_path / "out", "*.nii.gz") == contents(tmp_path / "local", "*.nii.gz")


@pytest.mark.slow
def test_one_run_is_spread_and_outlives_a_worker(cluster, tmp_path, rng):
    address, workers = cluster
    add_run(tmp_path / "bids", data=noisy(signal(phantom((40, 40), rng), SCHEME), 30))
    assert run(tmp_path / "bids", tmp_path / "local", "--bootstrap", 20) == 0

    def kill_when_busy():
        with distributed.Client(address, set_as_default=False) as client:
            deadline = time.monotonic() + 120
            while time.monotonic() < deadline:
                if list((tmp_path / "out").rglob("*_fit.json")) and all(
                    client.processing().values()
                ):
                    return workers[0].kill()
                time.sleep(0.01)
        return None

    (killer := threading.Thread(target=kill_when_busy)).start()
    assert run(tmp_path / "bids", tmp_path / "out", "--bootstrap", 20, "--scheduler", address) == 0
    killer.join()
    assert workers[0].wait(timeout=5) != 0
    assert maps(tmp_path / "out") == maps(tmp_path / "local")


@pytest.mark.slow
def test_an_address_where_nothing_listens(tmp_path, capsys):
    add_run(tmp_path / "bids")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert run(tmp_path / "bids", tmp_path / "out", "--scheduler", address) == 74
    assert f"No Dask scheduler answers at {address}" in capsys.readouterr().err


def test_a_plain_fit_imports_none_of_the_heavy_extras(tmp_path):
    add_run(tmp_path / "bids")
    heavy = "{'dask', 'distributed', 'dipy', 'templateflow', 'nitransforms', 'scipy.sparse'}"
    setup = (
        f"import atexit, sys; atexit.register(lambda: print('Imported', {heavy} & "
        "set(sys.modules), file=sys.stderr))"
    )
    code, messages = finish(start(tmp_path / "bids", tmp_path / "out", setup=setup))
    assert code == 0 and "Imported set()" in messages


def test_a_lost_scheduler_is_an_error_of_ours(cluster):
    with on_cluster(cluster[0], Runner()) as runner:
        assert runner.remote(abs, -2) == 2
    for call in (lambda: runner.remote(abs, -2), runner.worker_threads):
        with pytest.raises(InputOutputError, match="was lost"):
            call()
