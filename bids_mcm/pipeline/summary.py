"""What a command did, and what it could not do."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bids_mcm.utils.errors import InputOutputError, ReportError, UserError

log = logging.getLogger(__name__)


@dataclass
class Summary:
    """What the console says at the end. `faults` are keyed by the name of what failed."""

    lines: list[str] = field(default_factory=list)
    faults: dict[str, UserError] = field(default_factory=dict)
    reports: list[Path] = field(default_factory=list)
    # Sentences about tracts, which are printed last.
    findings: list[str] = field(default_factory=list)
    # The page that lists the quality of every run.
    index: Path | None = None

    def absorb(self, other: "Summary") -> None:
        self.lines += other.lines
        self.findings += other.findings
        self.faults |= other.faults
        for path in other.reports:
            self.add_report(path)

    def add_report(self, path: Path | None) -> None:
        if path and path not in self.reports:
            self.reports.append(path)

    def has_report_fault(self, subject: str | None) -> bool:
        return _report_of(subject) in self.faults

    @contextmanager
    def drawing(self, subject: str | None) -> Iterator[None]:
        """Whatever goes wrong in a participant's report, or with None in the group's, is a fault.

        The maps are safe by then, so the other work goes on.
        """
        with self.attempt(_report_of(subject)):
            try:
                yield
            except UserError:
                raise
            except Exception as error:
                log.debug("The cause:", exc_info=True)
                raise ReportError(
                    f"it could not be drawn ({error!r}). That is a fault of bids_mcm, and -v shows "
                    "where. The maps and tables are whole, and an earlier page stays unless "
                    "its results have changed."
                ) from error

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Note a fault and let the other work go on, unless the disk would fail that too."""
        try:
            yield
        except InputOutputError:
            raise
        except UserError as error:
            self.faults[name] = error
            log.info("%s failed; the reason follows at the end.", name)


def _report_of(subject: str | None) -> str:
    return f"The report of sub-{subject}" if subject else "The group's report"
