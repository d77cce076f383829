"""Messages and progress: a bar on a terminal, plain lines anywhere else."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bids_mcm.utils.journal import held_back, repeating

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 15


class _Handler(logging.Handler):
    """Prints the log messages from the level `lowest` up to standard error.

    Even with --quiet, a run's name is printed before its first warning.
    """

    def __init__(self, lowest: int) -> None:
        super().__init__()
        self.lowest = lowest
        self.unshown_heading = ""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one log message, unless it is a repeat or is being held back for a parallel job."""
        if repeating.get() or held_back.get():
            return
        if record.levelno < self.lowest:
            if getattr(record, "heading", False):
                self.unshown_heading = f"{record.getMessage()}\n"
            return
        heading = self.unshown_heading * (record.levelno == logging.WARNING)
        self.unshown_heading = ""
        label = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
        clear_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
        print(f"{clear_bar}{heading}{label}{self.format(record)}", file=sys.stderr, flush=True)


@contextmanager
def logging_to_console(level: int) -> Iterator[None]:
    """Print this package's log messages from `level` up, for the duration of the context."""
    logger = logging.getLogger("bids_mcm")
    handler = _Handler(level)
    previous = logger.level
    logger.setLevel(min(level, logging.INFO))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous)


@contextmanager
def show_progress(label: str, total: int) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a progress display by some amount out of `total`.

    The display is a bar on a terminal, and otherwise a logged line every few seconds.
    """
    if sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(
            desc=label, total=total, leave=False, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
        ) as bar:
            yield bar.update
        return
    done = 0
    started = time.monotonic()
    reported = started

    def advance(amount: int) -> None:
        nonlocal done, reported
        done += amount
        if done == total or time.monotonic() - reported > SECONDS_BETWEEN_LINES:
            reported = time.monotonic()
            log.info(
                "%s: %.0f%% in %.1f s",
                label,
                100 * done / total,
                reported - started,
                extra={"journal": False},
            )

    yield advance
