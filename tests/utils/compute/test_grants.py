"""What schedulers, cgroups and ulimit allow, and a cluster that loses all its workers."""

import os
import resource

import distributed
import pytest

from bids_mcm.utils.compute import cluster, resources
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import InputOutputError
from tests.datasets import assert_same, finish, start


@pytest.fixture
def node(tmp_path, monkeypatch):
    """128 cores, no scheduler, and cgroups under the returned folder."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(128), raising=False)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    return tmp_path


@pytest.mark.parametrize("variable", ["NSLOTS", "NCPUS", "PBS_NP", "LSB_DJOB_NUMPROC"])
def test_one_slot(node, variable):
    assert resources.allowed_cores() == 128
    os.environ[variable] = "1"
    assert resources.allowed_cores() == 1


@pytest.mark.parametrize(
    ("listed", "mounted"),
    [("cpuacct,cpu", "cpu,cpuacct"), ("cpu,cpuacct", "cpu"), ("cpuacct,cpu", "cpuacct,cpu")],
)
def test_controllers_in_any_order(node, listed, mounted):
    (node / "own").write_text(f"4:{listed}:/job\n")
    (folder := node / mounted / "job").mkdir(parents=True)
    (folder / "cpu.cfs_quota_us").write_text("300000")
    (folder / "cpu.cfs_period_us").write_text("100000")
    assert resources.allowed_cores() == 3


@pytest.mark.parametrize(
    ("limit", "cores", "memory"), [("RLIMIT_AS", 6, 1218), ("RLIMIT_DATA", 128, 2000)]
)
def test_ulimit(node, monkeypatch, limit, cores, memory):
    sizes = {getattr(resource, limit): 2000 << 20}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: [sizes.get(kind, resource.RLIM_INFINITY)] * 2
    )
    assert (resources.allowed_cores(), resources.allowed_memory_mb()) == (cores, memory)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "code"), [(1100, 0), (750, 65)])
def test_a_run_under_a_real_ulimit(bids, out, image, clean, limit, code):
    setup = f"import resource; resource.setrlimit(resource.RLIMIT_AS, [{limit << 20}] * 2)"
    ended, messages = finish(start(bids, out, setup=setup))
    assert ended == code, messages
    if code:
        assert "MB are allowed" in messages
    else:
        assert_same(out, clean)


def test_every_worker_leaves(monkeypatch, caplog):
    monkeypatch.setattr(cluster, "LOOK_SECONDS", 0.05)
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0.2)
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None
        ) as own,
        cluster.on_cluster(own.scheduler_address, Runner()) as runner,
    ):
        assert runner.remote(abs, -2) == 2
        own.scale(0)
        own.sync(own._correct_state)
        with pytest.raises(InputOutputError, match="none came back"):
            runner.remote(abs, -3)
        assert caplog.text.count("Every Dask worker has left") == 1
        own.scale(1)
        own.wait_for_workers(1)
        assert runner.remote(abs, -4) == 4
