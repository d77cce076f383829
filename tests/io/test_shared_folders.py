"""An output folder that several people write in."""

import os
import stat
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.datasets import add_run, fitted
from tests.support import run

GROUP = 4000


@pytest.fixture(autouse=True)
def usual_umask():
    previous = os.umask(0o022)
    yield
    os.umask(previous)


@contextmanager
def acting_as(user):
    os.setegid(GROUP)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)


@pytest.mark.parametrize(("mode", "shared"), [(0o775, True), (0o755, False), (0o1777, False)])
def test_new_folders_and_locks_are_as_open_to_the_group_as_the_output_folder(
    bids, out, image, mode, shared
):
    out.mkdir()
    out.chmod(mode)
    assert run(bids, out, "--export", "fixels") == 0
    made = [
        path
        for path in out.rglob("*")
        if path.is_dir() or path.suffix == ".lock" or path.name == ".lock"
    ]
    assert {bool(path.stat().st_mode & stat.S_IWGRP) for path in made} == {shared}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as two users")
@pytest.mark.parametrize("shared_from_the_start", [True, False])
def test_a_second_user_adds_their_runs(clean, shared_from_the_start):
    with tempfile.TemporaryDirectory() as folder:  # pytest's own are closed to other users
        Path(folder).chmod(0o755)
        bids, out = Path(folder, "bids"), Path(folder, "out")
        sources = ["sub-01_ses-a", "sub-01_ses-b" if shared_from_the_start else "sub-02_ses-b"]
        for source in sources:
            add_run(bids, source)
        # The users may be unable to read the environment, so root first loads all that their
        # commands will import.
        assert run(bids, Path(folder, "first"), "--session-label", "a") == 0
        out.mkdir()
        os.chown(out, 4001, GROUP)
        for user, session in ((4001, "a"), (4002, "b")):
            out.chmod(0o775 if shared_from_the_start or session == "b" else 0o755)
            with acting_as(user):
                assert run(bids, out, "--session-label", session) == 0
        assert fitted(out) == sources
