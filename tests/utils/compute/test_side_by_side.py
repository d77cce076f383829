"""Several runs at once on one machine."""

import threading
import time

import pytest

from bids_mcm.pipeline.participant import workflow as participant
from bids_mcm.utils.compute.ordered import over_runs
from bids_mcm.utils.compute.runner import Runner
from tests.datasets import DATA, add_run, contents, noisy
from tests.support import run

SOURCES = ("sub-01_run-1", "sub-01_run-2", "sub-02")


@pytest.fixture
def turns(bids, monkeypatch):
    """Three runs; and the threads that each is then given."""
    for source in SOURCES:
        add_run(bids, source, noisy(DATA, len(source)))
    threads, one_run = {}, participant._one_run

    def watched(*arguments):
        threads[arguments[-2].name] = arguments[-1].threads
        return one_run(*arguments)

    monkeypatch.setattr(participant, "_one_run", watched)
    return threads


def test_runs_side_by_side_give_the_files_and_the_lines_of_runs_in_turn(
    bids, tmp_path, turns, capsys
):
    said = []
    for cores in (1, 2):
        assert run(bids, tmp_path / str(cores), "--nprocs", cores, "--quiet", report=True) == 0
        said.append(capsys.readouterr().err.splitlines())
    assert [turns[source] for source in SOURCES] == [1, 1, 2]
    assert contents(tmp_path / "1") == contents(tmp_path / "2") and said[0] == said[1]
    assert [line for line in said[1] if not line.startswith("Warning")] == list(SOURCES)


def test_runs_take_turns_where_memory_is_short(bids, out, turns):
    assert run(bids, out, "--nprocs", 2, "--mem-mb", 600) == 0
    assert set(turns.values()) == {2}


def test_after_a_failure_begun_work_ends_and_no_more_begins():
    both_begun, ended = threading.Barrier(2, timeout=30), []

    def job(item, runner):
        if item < 2:
            both_begun.wait()
        if item == 1:
            raise OSError("The disk is full")
        time.sleep(0.2)
        ended.append(item)

    with pytest.raises(OSError, match="full"):
        list(over_runs(job, range(6), Runner(2), at_once=2))
    assert ended == [0]
