"""Collect what is logged while one run is processed."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import Context, ContextVar
from typing import NamedTuple

from bids_mcm.utils.notices import Notice, warning

# True while a thread redoes a step whose messages the user has already had.
repeating: ContextVar[bool] = ContextVar("repeating", default=False)
# True while a thread's messages wait for their turn on the console.
held_back: ContextVar[bool] = ContextVar("held back", default=False)
# The journals that this thread is within.
_open: ContextVar[tuple["Journal", ...]] = ContextVar("journals", default=())


class Message(NamedTuple):
    """One logged line, kept so that it can be stored or logged again."""

    level: int
    text: str
    of_result: bool  # False for lines logged with journal=False, which tell of this attempt only
    notice: Notice | None
    is_heading: bool  # the name of the run that the next lines are about

    def repeat(self) -> None:
        """Log this stored message again, with its original level and attributes."""
        extra = {"journal": self.of_result, "notice": self.notice, "heading": self.is_heading}
        logging.getLogger(__name__).log(self.level, "%s", self.text, extra=extra)


class Journal(logging.Handler):
    """A logging handler that keeps the messages about one scan, for its sidecar and report.

    It only hears the threads that opened it with `journal`.
    """

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.messages: list[Message] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Keep a logged message if this journal is open and the message is not being repeated."""
        if self in _open.get() and not repeating.get():
            extra = vars(record)
            about = extra.get("journal", True), extra.get("notice"), extra.get("heading", False)
            self.messages.append(Message(record.levelno, record.getMessage(), *about))

    @property
    def lines(self) -> list[str]:
        """The messages to be stored with the result, each as "LEVEL: text".

        Progress lines are left out.
        """
        return [
            f"{logging.getLevelName(each.level)}: {each.text}"
            for each in self.messages
            if each.of_result
        ]

    @property
    def warnings(self) -> list[str]:
        """The texts of the warnings and errors that describe the result."""
        return [
            each.text for each in self.messages if each.of_result and each.level >= logging.WARNING
        ]

    @property
    def notices(self) -> list[Notice]:
        """The problems that the data checks logged, and a generic `Notice` for each other
        warning.
        """
        kept = (
            each
            for each in self.messages
            if each.of_result and (each.notice or each.level >= logging.WARNING)
        )
        return [each.notice or warning(each.text) for each in kept]


@contextmanager
def journal() -> Iterator[Journal]:
    """Collect what this thread logs within the context, and yield the `Journal` that holds it."""
    handler = Journal()
    logger = logging.getLogger("bids_mcm")
    token = _open.set((*_open.get(), handler))
    logger.addHandler(handler)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        _open.reset(token)


@contextmanager
def _raised(flag: ContextVar[bool]) -> Iterator[None]:
    """Set a context variable to True for the duration of the `with` block."""
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def already_said() -> AbstractContextManager[None]:
    """Suppress log messages within the context.

    This is for reading a scan a second time, which would repeat warnings that the user has seen.
    """
    return _raised(repeating)


def holding_back() -> AbstractContextManager[None]:
    """Keep this thread's messages off the console, so that parallel jobs do not mix their lines.

    The caller repeats each run's messages from its journal.
    """
    return _raised(held_back)


def announce(text: str) -> None:
    """Print at once why the user must wait, without storing the message with any result."""
    Context().run(logging.getLogger(__name__).info, "%s", text)
