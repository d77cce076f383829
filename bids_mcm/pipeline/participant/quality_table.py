"""Keep runs.tsv and index.html, the output folder's table of quality, up to date.

Each job stores the rows of its own runs, and then puts the table together from everybody's.
"""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_mcm.io.atomic import as_json, write_text, writing
from bids_mcm.io.derivatives import STAMP, sidecar
from bids_mcm.io.digests import digest
from bids_mcm.io.runs import Run
from bids_mcm.io.tables import Cell, Row, line
from bids_mcm.pipeline.participant.steps.quality_row import QualityRow, naming_cells
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names, quality_page, quality_table
from bids_mcm.pipeline.store.quality import COLUMNS, FAILED, note_failure, stored_rows
from bids_mcm.pipeline.store.step import Job, holding
from bids_mcm.pipeline.summary import Summary
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import (
    CannotCreateError,
    DataError,
    InputOutputError,
    MissingInputError,
    UserError,
)
from bids_mcm.utils.settings import Options


def note_outcome(names: Names, fault: UserError | None, options: Options) -> None:
    """Record in the table of scan quality why a run could not be fitted, or clear such a failure.

    Parameters
    ----------
    names : Names
        The run's outputs.
    fault : UserError or None
        Why it has no fit now, or None if it has one.
    options : Options
        The command. Its folders are left out of the reason, because the table may be shared.
    """
    row: dict[str, Cell] | None = None
    if fault:
        reason = str(fault)
        folders = filter(None, (options.output_dir, options.query.derivatives))
        for folder in (*folders, options.query.bids_dir):
            reason = reason.replace(f"{folder}{os.sep}", "")
        row = naming_cells(names) | {"verdict": FAILED, "reason": reason}
    with suppress(CannotCreateError):  # a colleague's folder must not hide the fault itself
        note_failure(names, row)


@contextmanager
def noting_outcome(names: Names, options: Options) -> Iterator[None]:
    """Record in the table of scan quality whether the fit within the context failed on
    bad input.
    """
    try:
        yield
    except (DataError, MissingInputError) as fault:
        note_outcome(names, fault, options)
        raise
    note_outcome(names, None, options)


@contextmanager
def keeping_quality_table(
    runs: Sequence[Run], options: Options, summary: Summary
) -> Iterator[None]:
    """Update runs.tsv and index.html after the work within the context, even after a disk error.

    Parameters
    ----------
    runs : sequence of Run
        The runs that this job works on.
    options : Options
        The command. An index.html that exists is kept in step even under --no-report.
    summary : Summary
        It is given index.html, if that lists more than one run.
    """
    job = digest([run.name for run in runs])[:16]
    try:
        yield
    except InputOutputError:
        with suppress(UserError):
            _update(options.output_dir, options.report, job)
        raise
    with summary.attempt("The table of quality"):
        if _update(options.output_dir, options.report, job) > 1 and options.report:
            summary.index = quality_page(options.output_dir)


def refresh_quality_table(fits: Sequence[StoredFit], options: Options, summary: Summary) -> None:
    """Add the group level's warnings, such as a failed registration, to an existing runs.tsv."""
    if quality_table(options.output_dir).exists():
        with keeping_quality_table([fit.run for fit in fits], options, summary):
            for fit in fits:
                QualityRow(fit).update(Job(Runner()))


def _update(root: Path, with_page: bool, job: str) -> int:
    """Rewrite runs.tsv and index.html if they are out of date, and return the number of rows.

    `job` names this job's folder of temporary files, so that parallel jobs do not collide.
    """
    scratch = root / f".draft-runs-{job}"
    page = quality_page(root)
    with holding(root / ".runs.lock"):
        with_page = with_page or page.exists()
        rows = stored_rows(root)
        text = _table_text(rows)
        is_current = _holds(quality_table(root), text) and (page.exists() or not with_page)
        while not is_current:
            _write(root, text, rows if with_page else None, scratch)
            # Where files cannot be locked, ours may have replaced another job's newer table.
            written, rows = rows, stored_rows(root)
            is_current = rows == written
            text = text if is_current else _table_text(rows)
        shutil.rmtree(scratch, ignore_errors=True)
    return len(rows)


def _table_text(rows: Sequence[Row]) -> str:
    """Format the runs' rows of quality measures as the text of runs.tsv."""
    lines = [line(COLUMNS), *(line(map(row.get, COLUMNS)) for row in rows)]
    return "\n".join(lines) + "\n"


def _holds(path: Path, text: str) -> bool:
    """Return whether a file exists and contains exactly this text."""
    try:
        return path.read_bytes() == text.encode(errors="backslashreplace")
    except FileNotFoundError:
        return False


def _write(root: Path, text: str, shown: Sequence[Row] | None, scratch: Path) -> None:
    """Write `text` to runs.tsv with its sidecar, and index.html from the rows `shown` if given."""
    table, page = quality_table(root), quality_page(root)
    # The old files go first, so that they cannot pass for current ones if a write fails.
    for path in (page, table):
        with writing(path):
            path.unlink(missing_ok=True)
    write_text(sidecar(table), as_json(_described(COLUMNS) | STAMP), scratch)
    write_text(table, text, scratch)
    if shown is not None:
        from bids_mcm.report.index import index_html  # slow to import

        write_text(page, index_html(shown), scratch)


def _described(columns: Mapping[str, str]) -> dict[str, object]:
    """Turn each column's description into its entry in a BIDS sidecar."""
    return {name: {"Description": about} for name, about in columns.items()}
