"""What a check found, and what to do about it."""

from typing import Literal

from bids_mcm.plain import Plain

Severity = Literal["note", "check", "stop"]
# From the mildest up.
SEVERITIES: tuple[Severity, ...] = ("note", "check", "stop")


class Finding(Plain, frozen=True):
    """Programs decide by `code` and `severity`. `text` and `remedy` are for people."""

    code: str
    severity: Severity
    text: str
    remedy: str = ""

    @property
    def message(self) -> str:
        return f"{self.text} {self.remedy}".rstrip()


def warning(text: str) -> Finding:
    """A warning that has no code of its own."""
    return Finding("warning", "check", text)
