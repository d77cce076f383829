"""Exit codes, option aliases, the validator, and what the process may use."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest

from bids_mcm.cli.parser import build_parser, to_options
from bids_mcm.core.cache import writable_folder
from bids_mcm.io import validator
from bids_mcm.io.validator import find_validator
from bids_mcm.utils.compute import resources
from tests.datasets import (
    DATA,
    add_run,
    assert_same,
    beside,
    finish,
    fitted,
    maps,
    run_validating,
    start,
)
from tests.io.test_qsiprep import add_qsiprep
from tests.support import run

needs_validator = pytest.mark.skipif(
    not find_validator(), reason="the BIDS validator is not installed"
)


def parse(*options):
    return to_options(build_parser().parse_args(["in", "out", "participant", *options]))


def test_exit_codes(bids, out, image, tmp_path):
    (tmp_path / "empty").mkdir()
    add_run(tmp_path / "foreign")
    assert run(tmp_path / "empty", out) == 16
    assert run(bids, out, level="banana") == 17
    assert run(bids, out, "--participant-label", "01", "99") == 18
    assert run(bids, out, "--session-label", "1") == 18
    assert run(bids, out, "--max-fascicles", 5) == 64
    assert run(bids, out, "--no-such-option") == 64
    assert run(tmp_path / "absent", out) == 66
    assert run(bids, out, "--mask", tmp_path / "absent.nii") == 66
    assert run(bids, out, "--bids-filter-file", tmp_path / "absent.json") == 66
    assert run(bids, out, "--derivatives", tmp_path / "absent") == 66
    assert run(bids, tmp_path / "foreign") == 73
    assert run(bids, tmp_path / "foreign/dataset_description.json") == 73
    beside(image, ".bvec").unlink()
    assert run(bids, out) == 66
    beside(add_run(bids, "sub-02"), ".bvec").write_text("oops")
    assert run(bids, out) == 65
    (bids / "dataset_description.json").write_text("{")
    assert run_validating(bids, out) == 16
    assert not fitted(out)


def test_slips_are_answered_with_what_was_likely_meant(bids, out, image, capsys):
    assert run(bids, out, "--max-fasicles", 2) == 64
    assert "Did you mean --max-fascicles?" in capsys.readouterr().err
    assert run(bids, out, "--participant-label", "1") == 18
    assert "sub-01" in capsys.readouterr().err


@pytest.mark.parametrize("description", ["{", "[]", None])
def test_a_bad_description_can_be_waived(bids, out, image, clean, description):
    (bids / "dataset_description.json").unlink()
    if description:
        (bids / "dataset_description.json").write_text(description)
    assert run(bids, out) == 0
    assert_same(out, clean)


def test_only_a_bug_prints_a_traceback(bids, out, image):
    code, log = finish(
        start(bids, out, setup="from bids_mcm.cli import command; command.to_options = None")
    )
    assert (code, "Traceback" in log) == (1, True)
    code, log = finish(start(bids, out, "--nprocs", "0"))
    assert (code, "Traceback" in log) == (64, False)


def test_nothing_is_written_into_the_input(bids, out, image):
    before = sorted(bids.rglob("*"))
    assert run(bids, bids) == run(bids, bids / "sub-01/out") == 64
    assert run(bids, out, "--bids-database-dir", bids / "index") == 64
    assert sorted(bids.rglob("*")) == before
    assert run(bids, bids / "derivatives/bids_mcm") == 0


def test_aliases():
    assert parse("--participant_label", "sub-1", "2").query.participants == ["1", "2"]
    assert parse("--session-id", "ses-a").query.sessions == ["a"]
    assert parse("--n_cpus", "1").nprocs == parse("--nthreads", "1").nprocs == 1
    assert parse("--mem_mb", "900").mem_mb == 900
    assert parse().query.validate
    assert not parse("--skip_bids_validator").query.validate
    assert not parse("--skip_bids_validation").query.validate


@needs_validator
@pytest.mark.slow
def test_the_validator_warns_of_the_chosen_participants_only(bids, out, image, capsys):
    add_run(bids, "sub-02").with_name("stray.txt").write_text("x")
    (bids / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    assert run_validating(bids, out, "--participant-label", "01") == 0
    assert "validator found" not in capsys.readouterr().err
    assert run_validating(bids, out, "--participant-label", "02") == 0
    assert "stray.txt" in capsys.readouterr().err
    assert fitted(out) == ["sub-01", "sub-02"]


def install_validator(monkeypatch, folder, command):
    program = folder / "validator"
    program.write_text(f"#!/bin/sh\nexec {command}\n")
    program.chmod(0o755)
    monkeypatch.setattr(validator, "find_validator", lambda: str(program))


@pytest.mark.parametrize("command", ["false", "echo crashed", "echo []", "echo {}"])
def test_a_broken_validator_does_not_stop_the_fit(
    bids, out, image, tmp_path, monkeypatch, capsys, command
):
    install_validator(monkeypatch, tmp_path, command)
    assert run_validating(bids, out) == 0
    assert "was not validated" in capsys.readouterr().err
    assert fitted(out) == ["sub-01"]


def test_a_validator_that_cannot_be_killed_is_left_behind(
    bids, out, image, tmp_path, monkeypatch, capsys
):
    install_validator(monkeypatch, tmp_path, "sleep 100")
    monkeypatch.setattr(validator, "TIME_LIMIT_S", 0.1)
    stalled = []
    monkeypatch.setattr(subprocess.Popen, "kill", lambda process: stalled.append(process))
    assert run_validating(bids, out) == 0
    (process,) = stalled
    assert process.poll() is None
    process.terminate()
    process.wait()
    assert "timed out" in capsys.readouterr().err
    assert fitted(out) == ["sub-01"]


@needs_validator
def test_the_output_is_valid(bids, out, tmp_path):
    add_run(bids, "sub-02_ses-1_acq-x_run-1")
    add_qsiprep(tmp_path / "prep")
    assert run(bids, out, "--selection", "aic") == run(tmp_path / "prep", out) == 0
    environment = os.environ | {"DENO_DIR": str(tmp_path / "deno"), "DENO_NO_UPDATE_CHECK": "1"}
    report = json.loads(
        subprocess.run(
            [find_validator(), out, "--json"], capture_output=True, env=environment
        ).stdout
    )
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert sorted(report["summary"]["subjects"]) == ["01", "02"]


def test_too_little_memory_is_refused_with_what_is_enough(bids, out, tmp_path, capsys):
    add_run(bids, data=np.tile(DATA, (4, 4, 4, 1)))
    assert run(bids, out, "--mem-mb", 100) == 65
    for _ in range(2):  # the mask, and so the full need, is known only once the image can be read
        needed = capsys.readouterr().err.partition("needs about ")[2].split()[0]
        if run(bids, out, "--mem-mb", needed) == 0:
            break
    assert run(bids, tmp_path / "free") == 0
    assert maps(out) == maps(tmp_path / "free")


@pytest.fixture
def node(tmp_path, monkeypatch):
    """128 cores, no Slurm, and cgroups under the returned folder."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(128), raising=False)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return tmp_path


@pytest.mark.parametrize(
    "files",
    [
        {
            "own": "0::/a/b",
            "a/b/cpu.max": "max 100000",
            "a/cpu.max": "200000 100000",
            "a/memory.max": str(700 << 20),
        },
        {
            "own": "3:cpu,cpuacct:/a\n2:memory:/a",
            "cpu,cpuacct/a/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/a/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": str(700 << 20),
        },
    ],
    ids=["v2", "v1"],
)
def test_cgroup_limits(node, files):
    assert parse().nprocs == 128
    for name, text in files.items():
        (node / name).parent.mkdir(parents=True, exist_ok=True)
        (node / name).write_text(text + "\n")
    assert (parse().nprocs, parse().mem_mb) == (2, 700)


def test_slurm_limits(node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "350")
    assert (parse().nprocs, parse("--nprocs", "64").nprocs, parse().mem_mb) == (2, 2, 700)


@pytest.mark.skipif(not os.access("/proc/self/task", os.R_OK), reason="needs Linux")
def test_a_locked_down_job_with_one_core(bids, out, clean, tmp_path):
    """No home, no user name, the C locale; any socket, stray write or extra thread is reported."""
    add_run(bids := bids / "é")
    scratch = tmp_path / "scratch"
    shutil.copytree(writable_folder(), scratch / f"bids_mcm-{os.getuid()}" / writable_folder().name)
    setup = f"""
import os, pwd, sys
def nameless(uid):
    raise KeyError(uid)
pwd.getpwuid = nameless
def watch(event, arguments):
    opens = event == "open" and isinstance(arguments[0], str)
    writes = opens and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if event in ("socket.connect", "socket.getaddrinfo") or (
        writes and not arguments[0].startswith(({str(out)!r}, {str(scratch)!r}, os.devnull))
    ):
        print("FORBIDDEN", event, arguments, file=sys.stderr)
        raise PermissionError
    if event == "os.rename":
        print("THREADS", len(os.listdir("/proc/self/task")), file=sys.stderr)
sys.addaudithook(watch)
"""
    environment = dict.fromkeys(("USER", "LOGNAME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), "") | {
        "HOME": os.devnull,
        "TMPDIR": str(scratch),
        "LC_ALL": "C",
        "PYTHONDONTWRITEBYTECODE": "1",
        "SLURM_CPUS_PER_TASK": "1",
        "OPENBLAS_NUM_THREADS": "128",
    }
    code, log = finish(start(bids, out, setup=setup, environment=environment))
    assert code == 0, log
    assert "FORBIDDEN" not in log
    # BLAS would have started its own by the first write.
    assert log.partition("THREADS ")[2].split()[0] == "1"
    assert_same(out, clean)
