"""Send a `Runner`'s work to a Dask cluster. This module is imported only with --scheduler."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from bids_mcm import __version__
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import InputOutputError, UsageError

log = logging.getLogger(__name__)

CONNECT_SECONDS = 5
# Each task in flight has a thread here that waits for it.
MOST_IN_FLIGHT = 256
# How often a waiting task looks for workers, and how long it waits when all have left.
LOOK_SECONDS, PATIENCE_SECONDS = 5.0, 120.0


class _WorkerWatch:
    """Waits for Dask tasks, and gives up if every worker has left. Dask would wait for ever."""

    def __init__(self, address: str, has_workers: Callable[[], bool]) -> None:
        self._address = address
        self._has_workers = has_workers
        self._empty_since: float | None = None
        self._lock = threading.Lock()

    def result(self, task: Any) -> Any:
        """Wait for a Dask task and return its result, checking now and then that workers remain."""
        while True:
            try:
                result = task.result(timeout=LOOK_SECONDS)
            except TimeoutError:
                if task.status == "error":  # the task's own error, not ours
                    raise
                if task.status == "finished":  # a large result, still on its way
                    return task.result()
                self._check_workers()
            else:
                self._empty_since = None
                return result

    def _check_workers(self) -> None:
        """Warn when the cluster has no workers, and raise an error if none returns in time."""
        with self._lock:
            if self._has_workers():
                self._empty_since = None
            elif self._empty_since is None:
                self._empty_since = time.monotonic()
                text = "Every Dask worker has left %s. Waiting %.0f s for one to come back."
                log.warning(text, self._address, PATIENCE_SECONDS, extra={"journal": False})
            elif time.monotonic() - self._empty_since > PATIENCE_SECONDS:
                raise InputOutputError(
                    f"Every Dask worker left {self._address}, and none came back. Start new ones: "
                    "the same command resumes."
                )


@contextmanager
def on_cluster(address: str, local: Runner) -> Iterator[Runner]:
    """Connect to the Dask scheduler at `address`, and yield a runner that uses its workers.

    The runner is a copy of `local`, with its chunk size and progress display. It waits for the
    first worker, and closes the connection when the context ends.
    """
    try:
        import dask
        import distributed
    except ImportError:
        raise UsageError(
            "--scheduler needs Dask. Install this package with its extra: pip install '.[dask]'."
        ) from None
    # Chunks of voxels are sent with their tasks, which Dask would warn of each time.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GB"}):
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except OSError:
            raise InputOutputError(
                f"No Dask scheduler answers at {address}. Check the address and its port."
            ) from None
        except (ValueError, RuntimeError) as error:
            raise UsageError(
                f"--scheduler {address} is not an address such as tcp://HOST:8786: {error}."
            ) from None

        lost = InputOutputError(
            f"The Dask scheduler at {address} was lost. The same command resumes."
        )
        attendance = _WorkerWatch(address, lambda: bool(client.nthreads()))

        def remote(function: Callable[..., Any], *arguments: Any) -> Any:
            """Call a function on a Dask worker and wait for its result."""
            try:
                return attendance.result(
                    client.submit(_call, __version__, function, *arguments, pure=False)
                )
            except distributed.KilledWorker:
                raise InputOutputError(
                    "One task killed several Dask workers in turn. Give them more memory."
                ) from None
            except Exception as error:  # Dask has no one error for a closed client
                if isinstance(error, CancelledError) or client.status != "running":
                    raise lost from None
                raise

        def worker_threads() -> int:
            try:
                return min(max(sum(client.nthreads().values()), 1), MOST_IN_FLIGHT)
            except (OSError, AttributeError):
                raise lost from None

        with client:
            if not client.nthreads():
                log.info("Waiting for a Dask worker to join %s.", address)
                client.wait_for_workers(1)
            threads = sum(client.nthreads().values())
            log.info("Running on %d Dask worker thread(s) at %s.", threads, address)
            yield replace(local, remote=remote, worker_threads=worker_threads)


def _call(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task on a Dask worker, after checking that it has the client's version of bids_mcm."""
    if version != __version__:
        raise UsageError(
            f"A Dask worker has bids_mcm {__version__}, but this is {version}. Install the same "
            "on all."
        )
    return function(*arguments)
