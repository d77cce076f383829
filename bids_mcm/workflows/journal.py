"""Collect what is logged while one run is processed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_current: ContextVar["Journal | None"] = ContextVar("journal", default=None)


class Journal(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.lines: list[str] = []
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        # Lines logged with journal=False tell of this attempt, not of the result.
        if _current.get() is self and getattr(record, "journal", True):
            self.lines.append(f"{record.levelname}: {record.getMessage()}")
            if record.levelno >= logging.WARNING:
                self.warnings.append(record.getMessage())


@contextmanager
def journal() -> Iterator[Journal]:
    handler, logger = Journal(), logging.getLogger("bids_mcm")
    token = _current.set(handler)
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        _current.reset(token)
