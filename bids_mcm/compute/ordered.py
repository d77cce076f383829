"""Do a job for each of many runs side by side, with only a few results in memory at a time."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from bids_mcm.compute.runner import Runner

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def in_order(
    label: str, job: Callable[[_Item, Runner], _Result], items: Sequence[_Item], runner: Runner, at_once: int
) -> Iterator[_Result]:
    """The results in the order of `items`, from this machine's threads or a cluster's workers.

    At most `at_once` jobs are under way or waiting to be taken. Warnings of a job do not reach the caller's journal.
    """
    at_once = max(min(at_once, len(items), runner.worker_threads() or runner.threads), 1)
    own = Runner() if runner.remote else Runner(max(runner.threads // at_once, 1), runner.chunk)
    call = partial(runner.remote, job) if runner.remote else job
    waiting, pool = deque(items), ThreadPoolExecutor(at_once)
    running: deque[Future[_Result]] = deque()
    try:
        with runner.progress(label, len(items)) as advance:
            while waiting or running:
                while waiting and len(running) < at_once:
                    running.append(pool.submit(call, waiting.popleft(), own))
                yield running.popleft().result()
                advance(1)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
