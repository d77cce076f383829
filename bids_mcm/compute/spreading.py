"""Do a job for each run: here in turn, or side by side on a cluster's workers."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from bids_mcm.compute.runner import Runner
from bids_mcm.journal import Message, journal

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
MOST_QUEUED = 256


def over_runs(job: Callable[[_Item, Runner], _Result], items: Sequence[_Item], runner: Runner) -> Iterator[_Result]:
    """Runs too few to keep half of the workers busy stay here, and send out their voxels instead."""
    if runner.remote is None or len(items) < max(2, runner.worker_threads() / 2):
        yield from (job(item, runner) for item in items)
        return
    pool = ThreadPoolExecutor(MOST_QUEUED)
    try:
        for result, messages in pool.map(partial(runner.remote, _on_worker, job), items):
            for message in messages:
                message.repeat()
            yield result
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_worker(job: Callable[[_Item, Runner], _Result], item: _Item) -> tuple[_Result, list[Message]]:
    logging.getLogger("bids_mcm").setLevel(logging.INFO)
    with journal() as notes:
        return job(item, Runner()), notes.messages
