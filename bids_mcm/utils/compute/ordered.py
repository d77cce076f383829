"""Run one job for each of many scans, on local threads or on a cluster's workers.

Results are yielded in order, so that only a few are in memory at a time.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from bids_mcm.utils.compute.runner import Runner, in_order, no_progress
from bids_mcm.utils.journal import Message, holding_back, journal

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def over_runs(
    job: Callable[[_Item, Runner], _Result],
    items: Sequence[_Item],
    runner: Runner,
    at_once: int = 1,
    label: str = "",
) -> Iterator[_Result]:
    """Yield `job(item, runner)` for each item, in order.

    On this machine, up to `at_once` jobs share the threads. If the items are too few to keep half
    of a cluster's workers busy, the jobs run here and send out their voxels instead. With a
    `label`, the progress over the items is shown in place of each job's.
    """
    workers = runner.worker_threads()
    if runner.remote and len(items) >= max(2, workers / 2):
        at_once = 2 * workers
        call = partial(_remotely, runner.remote, job)
    else:
        at_once = 1 if runner.remote else max(min(at_once, len(items), runner.threads), 1)
        shares = at_once > 1 or (label and not runner.remote)
        own = Runner(runner.threads // at_once, runner.chunk) if shares else runner
        call = (
            partial(_run_locally, job, own)
            if at_once == 1
            else partial(_run_in_parallel, job, own, [])
        )
    with (runner.progress if label and items else no_progress)(label, len(items)) as advance:
        for result, messages in (
            map(call, items) if at_once == 1 else in_order(call, items, at_once, ahead=1)
        ):
            for message in messages:
                message.repeat()
            yield result
            advance(1)


def _run_locally(
    job: Callable[[_Item, Runner], _Result], runner: Runner, item: _Item
) -> tuple[_Result, list[Message]]:
    """Run one job in this thread. Its messages are logged at once, so none are returned."""
    return job(item, runner), []


def _run_in_parallel(
    job: Callable[[_Item, Runner], _Result],
    runner: Runner,
    failures: list[BaseException],
    item: _Item,
) -> tuple[_Result, list[Message]]:
    """Run one of several parallel jobs, and return its result with the messages that it logged.

    The messages are held back so that the jobs' lines do not mix on the console. `failures` is
    shared between the jobs: once one has failed, no other begins.
    """
    if failures:
        raise failures[0]
    try:
        with journal() as notes, holding_back():
            return job(item, runner), notes.messages
    except BaseException as error:
        failures.append(error)
        for message in notes.messages:
            message.repeat()
        raise


def _remotely(
    remote: Callable[..., tuple[_Result, list[Message]]],
    job: Callable[[_Item, Runner], _Result],
    item: _Item,
) -> tuple[_Result, list[Message]]:
    """Send one job to a cluster's worker, and return its result and its logged messages."""
    return remote(_on_worker, job, item)


def _on_worker(
    job: Callable[[_Item, Runner], _Result], item: _Item
) -> tuple[_Result, list[Message]]:
    """Run one job on a cluster's worker, collecting its log messages for the client to print."""
    logging.getLogger("bids_mcm").setLevel(logging.INFO)
    with journal() as notes:
        return job(item, Runner()), notes.messages
