"""Do a job for each of many runs, on this machine's threads or a cluster's workers, with few results in memory."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from bids_mcm.compute.runner import Runner, no_progress
from bids_mcm.journal import Message, journal

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def over_runs(
    job: Callable[[_Item, Runner], _Result], items: Sequence[_Item], runner: Runner, at_once: int = 1, label: str = ""
) -> Iterator[_Result]:
    """The results in the order of `items`. On this machine, up to `at_once` jobs share the threads.

    Runs too few to keep half of a cluster's workers busy stay here, and send out their voxels instead. With a `label`
    the progress over the items is shown, and not that of each job.
    """
    workers = runner.worker_threads()
    if runner.remote and len(items) >= max(2, workers / 2):
        at_once, call = 2 * workers, partial(_remotely, runner.remote, job)
    else:
        at_once = 1 if runner.remote else max(min(at_once, len(items), runner.threads), 1)
        own = (
            Runner(runner.threads // at_once, runner.chunk) if at_once > 1 or (label and not runner.remote) else runner
        )
        call = partial(_here, job, own)
    with (runner.progress if label and items else no_progress)(label, len(items)) as advance:
        for result, messages in map(call, items) if at_once == 1 else _in_order(call, items, at_once):
            for message in messages:
                message.repeat()
            yield result
            advance(1)


def _in_order(call: Callable[[_Item], _Result], items: Sequence[_Item], at_once: int) -> Iterator[_Result]:
    waiting, pool = deque(items), ThreadPoolExecutor(at_once)
    running: deque[Future[_Result]] = deque()
    try:
        while waiting or running:
            while waiting and len(running) <= at_once:  # one waits, so that a slow job leaves no thread idle
                running.append(pool.submit(call, waiting.popleft()))
            yield running.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _here(job: Callable[[_Item, Runner], _Result], runner: Runner, item: _Item) -> tuple[_Result, list[Message]]:
    return job(item, runner), []


def _remotely(
    remote: Callable[..., tuple[_Result, list[Message]]], job: Callable[[_Item, Runner], _Result], item: _Item
) -> tuple[_Result, list[Message]]:
    return remote(_on_worker, job, item)


def _on_worker(job: Callable[[_Item, Runner], _Result], item: _Item) -> tuple[_Result, list[Message]]:
    logging.getLogger("bids_mcm").setLevel(logging.INFO)
    with journal() as notes:
        return job(item, Runner()), notes.messages
