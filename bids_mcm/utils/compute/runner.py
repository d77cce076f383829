"""Spread voxels over threads in chunks, and gather the results."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Maps = dict[str, NDArray[Any]]
# Given a label and a total, a context that yields a function to call with each amount done.
Progress = Callable[[str, int], AbstractContextManager[Callable[[int], Any]]]
_Batch = TypeVar("_Batch")
_Result = TypeVar("_Result")
WORTH_A_THREAD = 1024  # rows


@contextmanager
def no_progress(label: str, total: int) -> Iterator[Callable[[int], Any]]:
    """Stand in for a progress bar, and show nothing."""
    yield lambda done: None


def in_order(
    work: Callable[[_Batch], _Result], items: Iterable[_Batch], threads: int, ahead: int
) -> Iterator[_Result]:
    """Yield `work(item)` for each item in order, computing the results on a pool of threads.

    At most `threads + ahead` items are in progress or waiting to be yielded, which bounds the
    memory.
    """
    running: deque[Future[_Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) >= threads + ahead:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except Exception:
        # After a fault, but not after Ctrl-C, work that has begun may finish.
        pool.shutdown(cancel_futures=True)
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _even_chunks(count: int, largest: int, threads: int) -> list[slice]:
    """Split `count` rows into chunks of at most `largest`, equally many for each thread.

    Chunks are not made so small that Python's overhead dominates.
    """
    needed = math.ceil(count / largest)
    parts = max(needed, min(math.ceil(needed / threads) * threads, count // WORTH_A_THREAD))
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]


@dataclass(frozen=True)
class Runner:
    """Runs work in chunks, on threads or on a cluster. None of its fields changes any result.

    On a cluster, `remote` calls a function on a worker and waits for it.
    """

    threads: int = 1
    chunk: int = 8192
    progress: Progress = no_progress
    remote: Callable[..., Any] | None = None
    worker_threads: Callable[[], int] = int

    def lighter(self, factor: int) -> "Runner":
        """Return a runner whose chunks are `factor` times smaller, for work that needs
        more memory.
        """
        return replace(self, chunk=max(self.chunk // factor, 1))

    def quietly(self) -> "Runner":
        """Return a runner without a progress bar or a cluster, for light work."""
        return Runner(self.threads, self.chunk)

    def each(self, work: Callable[[_Batch], _Result], items: Iterable[_Batch]) -> list[_Result]:
        """Return `work(item)` for each item, computed on local threads.

        This suits a few large jobs that cannot be split by voxel.
        """
        jobs = list(items)
        if self.threads == 1 or len(jobs) < 2:
            return list(map(work, jobs))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(work, jobs))

    def over_voxels(
        self,
        label: str,
        count: int,
        prepare: Callable[[slice], _Batch],
        work: Callable[[_Batch], Mapping[str, Any]],
    ) -> Maps:
        """Compute `work(prepare(rows))` for chunks of `count` rows, and join the arrays by name.

        `prepare` runs on this machine, and `work` may run on a cluster. Only a few chunks are in
        memory at a time. `label` names the progress bar.
        """
        maps: Maps = {}
        threads = self.worker_threads() or self.threads
        chunks = _even_chunks(count, self.chunk, threads)
        run = partial(self._run, prepare, work)
        # A thread has a heap of its own, which a lone one would fill for nothing.
        results = in_order(run, chunks, threads, ahead=threads) if threads > 1 else map(run, chunks)
        with self.progress(label, count) as advance:
            for rows, result in zip(chunks, results, strict=True):
                for name, values in result.items():
                    if name not in maps:
                        maps[name] = np.empty((count, *values.shape[1:]), values.dtype)
                    maps[name][rows] = values
                advance(rows.stop - rows.start)
        return maps

    def _run(
        self,
        prepare: Callable[[slice], _Batch],
        work: Callable[[_Batch], Mapping[str, Any]],
        rows: slice,
    ) -> Mapping[str, Any]:
        """Prepare one chunk of rows locally, and process it here or on a cluster's worker."""
        return self.remote(work, prepare(rows)) if self.remote else work(prepare(rows))
