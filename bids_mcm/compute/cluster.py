"""A Dask cluster behind a Runner. Only --scheduler imports this."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from bids_mcm import __version__
from bids_mcm.compute.runner import Runner
from bids_mcm.errors import InputOutputError, UsageError

log = logging.getLogger(__name__)

CONNECT_SECONDS = 5
# Each task in flight has a thread here that waits for it.
MOST_IN_FLIGHT = 256


@contextmanager
def on_cluster(address: str, local: Runner) -> Iterator[Runner]:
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
            raise InputOutputError(f"No Dask scheduler answers at {address}. Check the address and its port.") from None
        except (ValueError, RuntimeError) as error:
            raise UsageError(f"--scheduler {address} is not an address such as tcp://HOST:8786: {error}.") from None

        lost = InputOutputError(f"The Dask scheduler at {address} was lost. The same command resumes.")

        def remote(function: Callable[..., Any], *arguments: Any) -> Any:
            try:
                return client.submit(_call, __version__, function, *arguments, pure=False).result()
            except distributed.KilledWorker:
                raise InputOutputError("One task killed several Dask workers in turn. Give them more memory.") from None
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
    if version != __version__:
        raise UsageError(f"A Dask worker has bids_mcm {__version__}, but this is {version}. Install the same on all.")
    return function(*arguments)
