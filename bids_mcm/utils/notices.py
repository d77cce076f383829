"""The `Notice`: a problem that a quality check found in the data, with its remedy."""

from typing import Literal

from bids_mcm.utils.plain import Plain

Severity = Literal["note", "check", "stop"]
# From the mildest up.
SEVERITIES: tuple[Severity, ...] = ("note", "check", "stop")


class Notice(Plain, frozen=True):
    """A problem that a check found in the data.

    Programs decide by `code` and `severity`. `text` and `remedy` are for people.
    """

    code: str
    severity: Severity
    text: str
    remedy: str = ""

    @property
    def message(self) -> str:
        """The text followed by the remedy."""
        return f"{self.text} {self.remedy}".rstrip()


def warning(text: str) -> Notice:
    """Wrap a plain warning's text in a `Notice` with the generic code "warning"."""
    return Notice("warning", "check", text)
