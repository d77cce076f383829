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
        """Add the lines, findings, faults and reports of another summary to this one."""
        self.lines += other.lines
        self.findings += other.findings
        self.faults |= other.faults
        for path in other.reports:
            self.add_report(path)

    def add_report(self, path: Path | None) -> None:
        """Add an HTML report to those that the console names at the end, once. None is ignored."""
        if path and path not in self.reports:
            self.reports.append(path)

    def has_report_fault(self, subject: str | None) -> bool:
        """Return whether a participant's report failed, or with None the group's."""
        return _report_of(subject) in self.faults

    @contextmanager
    def drawing(self, subject: str | None) -> Iterator[None]:
        """Catch any error in drawing a participant's report, so that the command can carry on.

        It is listed at the end. None stands for the group's report. The maps are safe by then, so
        the other work goes on.
        """
        with self.attempt(_report_of(subject)):
            try:
                yield
            except UserError:
                raise
            except Exception as error:
                log.debug("The cause:", exc_info=True)
                raise ReportError(
                    f"it could not be drawn ({error!r}). That is a bug in bids_mcm, and -v shows "
                    "where. The maps and tables are complete, and an earlier page stays unless "
                    "its results have changed."
                ) from error

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Catch a `UserError` within the context, and list it under `name` when the command ends.

        An error of the disk is raised, because it would fail the other work too.
        """
        try:
            yield
        except InputOutputError:
            raise
        except UserError as error:
            self.faults[name] = error
            log.info("%s failed; the reason follows at the end.", name)


def _report_of(subject: str | None) -> str:
    """Name a participant's report, or with None the group's, for the list of errors."""
    return f"The report of sub-{subject}" if subject else "The group's report"
