"""Collect what is logged while one run is processed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bids_mcm.console import repeating

# The journals that this thread is within.
_open: ContextVar[tuple["Journal", ...]] = ContextVar("journals", default=())


class Journal(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        # Lines logged with journal=False tell of this attempt, not of the result.
        if self in _open.get() and getattr(record, "journal", True) and not repeating.get():
            self.lines.append(f"{record.levelname}: {record.getMessage()}")
            if record.levelno >= logging.WARNING:
                self.warnings.append(record.getMessage())


@contextmanager
def journal() -> Iterator[Journal]:
    handler, logger = Journal(), logging.getLogger("bids_mcm")
    token = _open.set((*_open.get(), handler))
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        _open.reset(token)


@contextmanager
def already_said() -> Iterator[None]:
    """Reading a run again would repeat the warnings that its record holds."""
    token = repeating.set(True)
    try:
        yield
    finally:
        repeating.reset(token)
