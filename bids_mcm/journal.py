"""Collect what is logged while one run is processed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# True while a thread redoes a step whose messages the user has already had.
repeating: ContextVar[bool] = ContextVar("repeating", default=False)
# The journals that this thread is within.
_open: ContextVar[tuple["Journal", ...]] = ContextVar("journals", default=())


class Journal(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.entries: list[tuple[int, str, bool]] = []  # level, text, and whether it tells of the result

    def emit(self, record: logging.LogRecord) -> None:
        # Lines logged with journal=False tell of this attempt, not of the result.
        if self in _open.get() and not repeating.get():
            self.entries.append((record.levelno, record.getMessage(), getattr(record, "journal", True)))

    @property
    def lines(self) -> list[str]:
        return [f"{logging.getLevelName(level)}: {text}" for level, text, kept in self.entries if kept]

    @property
    def warnings(self) -> list[str]:
        return [text for level, text, kept in self.entries if kept and level >= logging.WARNING]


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
