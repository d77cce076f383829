"""Running again, being killed, sharing an output folder and filling the disk."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.datasets import (
    DATA,
    SHAPE,
    TRUTH,
    add_run,
    assert_same,
    assert_true,
    contents,
    edit_table,
    finish,
    fitted,
    maps,
    save,
    start,
)
from tests.support import only, read_map, run

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
SIGNAL_AT_CALL = """
import itertools, os
real, calls = os.{function}, itertools.count(1)
def patched(*arguments):
    if next(calls) == {call}:
        os.kill(os.getpid(), {number})
    return real(*arguments)
os.{function} = patched
"""


def stamps(out):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in out.rglob("*_dwimap.*")}


def drafts(out):
    return [path for path in out.rglob(".draft*") if path.is_file() or any(path.iterdir())]


def test_finished_runs_are_skipped_unless_forced(bids, out, image, clean, tmp_path):
    assert run(bids, out) == 0
    first = stamps(out)
    image.touch()
    moved = bids.rename(tmp_path / "moved")
    assert run(moved, out, "--nprocs", 2) == 0
    assert stamps(out) == first
    assert run(moved, out, "--force") == 0
    assert all(stamps(out)[path] != stamp for path, stamp in first.items())
    assert maps(out) == maps(clean)


@pytest.mark.parametrize(
    "change", ["the image", "the gradients", "the mask", "max_fascicles", "algorithm", "missing"]
)
def test_a_change_gives_what_a_fresh_run_gives(bids, out, image, tmp_path, capsys, change):
    options = ["--mask", save(tmp_path / "mask.nii", np.ones(SHAPE, bool))]
    assert run(bids, out, *options) == 0
    (own := out / "sub-01/dwi/sub-01_notes.txt").write_text("mine")
    if change == "the image":
        before = image.stat()
        save(image, DATA[::-1])
        os.utime(image, ns=(before.st_atime_ns, before.st_mtime_ns))
    elif change == "the gradients":
        edit_table(image, ".bvec", lambda table: table * [1, -1, 1])
    elif change == "the mask":
        save(tmp_path / "mask.nii", TRUTH.count > 0)
    elif change == "max_fascicles":
        options += ["--max-fascicles", 1]
    elif change == "algorithm":
        record = only(out, "*_fit.json")
        record.write_text(json.dumps(json.loads(record.read_text()) | {"Algorithm": 0}))
    else:
        only(out, "*param-vf_*.nii.gz").unlink()
    capsys.readouterr()
    assert run(bids, out, *options) == 0
    assert (
        change
        in capsys.readouterr().err.partition("Replacing the earlier result")[2].partition("\n")[0]
    )
    assert run(bids, tmp_path / "fresh", *options) == 0
    assert maps(out) == maps(tmp_path / "fresh")
    assert own.read_text() == "mine"


@pytest.mark.parametrize("content", ["", '{"Finished": true}', '{"Finished": true, "Files": 3}'])
def test_a_damaged_record_means_a_new_fit(bids, out, image, clean, content):
    assert run(bids, out) == 0
    only(out, "*_fit.json").write_text(content)
    assert run(bids, out) == 0
    assert maps(out) == maps(clean)


def test_maps_of_the_old_settings_go(bids, out, image):
    assert run(bids, out, "--selection", "aic", "--noise-model", "rician") == 0
    assert list(out.rglob("*param-sigma*"))
    assert run(bids, out, "--selection", "aic") == 0
    assert not list(out.rglob("*param-sigma*"))


def test_two_analyses_cannot_share_a_mask_file_that_fits_only_one(bids, out, image, tmp_path):
    assert run(bids, out) == 0
    before, options = (
        maps(out),
        ("--selection", "aic", "--mask", save(tmp_path / "mask.nii", TRUTH.count > 0)),
    )
    assert run(bids, out, *options) == 73
    assert maps(out) == before
    assert run(bids, out, *options, "--force") == 0
    assert not read_map(out, "s0")[0].any()


def test_a_kill_at_any_step_leaves_old_files_or_new(bids, out, clean, tmp_path, monkeypatch):
    add_run(bids, data=DATA[::-1])
    assert run(bids, out) == 0
    old, new, states, replace = maps(out), maps(clean), [], Path.replace
    add_run(bids)

    def snapshot_then_replace(source, target):
        states.append(shutil.copytree(out, tmp_path / f"state-{len(states)}"))
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", snapshot_then_replace)
        assert run(bids, out) == 0
    assert len(states) > len(new)
    for state in states:
        assert maps(state).items() <= old.items() or maps(state).items() <= new.items()
    for state in (*states[:3], *states[5::8], states[-1]):
        assert run(bids, state) == 0
        assert maps(state) == new
        assert not drafts(state)


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize(("function", "call"), [("fsync", 8), ("replace", 12)])
def test_killed_while_writing(bids, out, image, clean, function, call):
    setup = SIGNAL_AT_CALL.format(function=function, call=call, number=int(signal.SIGKILL))
    assert finish(start(bids, out, setup=setup))[0] == -signal.SIGKILL
    assert drafts(out)
    assert maps(out).items() < maps(clean).items()
    assert run(bids, out) == 0
    assert maps(out) == maps(clean)
    assert not drafts(out)


@pytest.mark.slow
@posix_only
def test_sigterm_while_writing(bids, out, image, clean):
    code, log = finish(
        start(bids, out, setup=SIGNAL_AT_CALL.format(function="fsync", call=8, number=15))
    )
    assert (code, maps(out), drafts(out)) == (143, {}, [])
    assert "Traceback" not in log
    assert run(bids, out) == 0
    assert maps(out) == maps(clean)


@posix_only
def test_ctrl_c_does_not_wait_for_the_fit(bids, out, image):
    setup = """
import os, signal, threading, bids_mcm.utils.compute.runner
def endless(*arguments):
    os.kill(os.getpid(), signal.SIGINT)
    threading.Event().wait()
bids_mcm.utils.compute.runner.Runner._run = endless
"""
    code, log = finish(start(bids, out, setup=setup))
    assert (code, maps(out)) == (130, {})
    assert "Stopped" in log
    assert "Traceback" not in log


@pytest.mark.slow
def test_jobs_share_an_output_folder(bids, out, clean, tmp_path):
    sources = [("01", "a"), ("01", "b"), ("02", "a")]
    for subject, session in sources:
        add_run(bids, f"sub-{subject}_ses-{session}")
    database = ("--bids-database-dir", tmp_path / "index")
    jobs = [
        start(bids, out, "--participant-label", a, "--session-label", b, *database)
        for a, b in (*sources, sources[0])
    ]
    codes, logs = zip(*map(finish, jobs), strict=True)
    assert not any(codes), logs
    assert sum("already fitted" in log for log in logs) == 1
    for subject, session in sources:
        assert_same(out, clean, f"sub-{subject}_ses-{session}", tolerance=0)
    assert len(maps(out)) == len(sources) * len(maps(clean))
    assert len(list(out.rglob("*_fit.log"))) == len(sources)
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert not drafts(out)


def test_a_job_does_not_remove_the_folder_that_another_is_filling(bids, out, image, monkeypatch):
    assert run(bids, out) == 0
    removed, rmdir = [], Path.rmdir
    monkeypatch.setattr(Path, "rmdir", lambda path: (rmdir(path), removed.append(path.name)))
    assert run(bids, out, "--force") == 0
    assert "dwi" not in removed


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("index", [False, True])
def test_file_size_limit(bids, out, image, clean, tmp_path, index):
    setup = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500))"
    options = ["--bids-database-dir", tmp_path / "index"] * index
    # Python would leave its own cache files cut short.
    code, log = finish(
        start(bids, out, *options, setup=setup, environment={"PYTHONDONTWRITEBYTECODE": "1"})
    )
    assert (code, maps(out), drafts(out)) == (74, {}, []), log
    assert "Traceback" not in log
    assert run(bids, out, *options) == 0
    assert maps(out) == maps(clean)


@pytest.mark.parametrize("writes", [0, 9])
def test_a_full_disk_keeps_the_earlier_result(bids, out, image, monkeypatch, capsys, writes):
    assert run(bids, out) == 0
    before, room = contents(out), iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    assert run(bids, out, "--max-fascicles", 1) == 74
    assert "No space left" in capsys.readouterr().err
    assert contents(out) == before
    assert fitted(out) == ["sub-01"]
    assert_true(out)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_locks(bids, out, image, clean, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    assert run(bids, out) == 0
    assert_same(out, clean)
