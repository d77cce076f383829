"""Read participants.tsv and its like, and write tables."""

import csv
import io
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.errors import DataError
from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import sidecar
from bids_mcm.io.draft import Draft
from bids_mcm.io.text import read_text

MISSING = ("", "n/a", "na", "nan", "null", ".", "?", "#n/a", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?")


Cell = str | int | float | None
Row = Mapping[str, Cell]


def read_participants(path: Path, known: Sequence[str], used: Collection[str] = ()) -> dict[str, dict[str, str]]:
    """Cells by participant and column, all trimmed and in lower case. Missing values are left out.

    A participant may have several rows, such as one for each session, if they agree in the `used` columns.
    """
    table: dict[str, dict[str, str]] = {}
    for cells in _read_rows(path, "participant_id"):
        label = _label(cells.pop("participant_id"), "sub-", known)
        _merge(table.setdefault(label, {}), cells, used, f"{path} has two different rows for sub-{label}")
    return table


def read_sessions(
    root: Path, sessions: Mapping[str, Sequence[str]], used: Collection[str]
) -> dict[tuple[str, str], dict[str, str]]:
    """The cells of the dataset's sessions.tsv and of each participant's own, by participant and session.

    `sessions` lists each participant's sessions. Keys and cells are as in `read_participants`.
    """
    table: dict[tuple[str, str], dict[str, str]] = {}
    known = {label.casefold(): own for label, own in sessions.items()}
    files = {"": root / "sessions.tsv"} | {label: root / f"sub-{label}/sub-{label}_sessions.tsv" for label in sessions}
    for owner, path in files.items():
        for cells in _read_rows(path, "session_id") if path.exists() else ():
            given = cells.pop("participant_id", "")
            label = owner.casefold() or _label(given, "sub-", list(known))
            session = _label(cells.pop("session_id"), "ses-", known.get(label, ()))
            # A row that names no participant holds for all.
            for each in [label] if label else known:
                fault = f"{path} has two different rows for ses-{session} of sub-{each}"
                _merge(table.setdefault((each, session), {}), cells, used, fault)
    return table


def read_column(path: Path, column: str) -> list[str]:
    """The cells of one column that are not missing. Raises DataError if there is no such column."""
    return [cells[column] for cells in _read_rows(path, column)]


def _read_rows(path: Path, key: str) -> list[dict[str, str]]:
    """The rows that have a value in the column `key`."""
    lines = [line for line in read_text(path).casefold().split("\n") if line.strip(" \t,;")]
    start = next((n for n, line in enumerate(lines) if key in line), None)
    if start is None:
        raise DataError(f"{path} has no {key} column.")
    delimiter = max("\t;,", key=lines[start].count)
    try:
        header, *rows = (
            [" ".join(cell.split()) for cell in row] for row in csv.reader(lines[start:], delimiter=delimiter)
        )
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as a table: {error}.") from None
    named = [name for name in header if name]
    if key not in named or len(set(named)) < len(named):
        raise DataError(f"{path} must have one {key} column, and no column twice. It has: {', '.join(named)}.")
    for row in rows:
        if any(row[len(header) :]):
            raise DataError(f"{path}: the row of {row[0]} has more cells than the header has columns.")
    pairs = (zip(header, row, strict=False) for row in rows)
    return [
        cells for row in pairs if key in (cells := {name: cell for name, cell in row if name and cell not in MISSING})
    ]


def _label(given: str, prefix: str, known: Sequence[str]) -> str:
    """A spreadsheet turns the label 01 into 1. It is matched to the `known` label if only one fits."""
    labels = [label.casefold() for label in known]
    # Only a bare number can have lost its zeros: sub-1 is someone else than sub-01.
    padded = [other for other in labels if (other.lstrip("0") or "0") == given]
    return padded[0] if given not in labels and len(padded) == 1 else given.removeprefix(prefix)


def _merge(row: dict[str, str], cells: Mapping[str, str], used: Collection[str], fault: str) -> None:
    for name, cell in cells.items():
        if row.setdefault(name, cell) != cell and name in used:
            raise DataError(
                f"{fault}: its {name} is both {row[name]!r} and {cell!r}. Correct one. A value that changes between "
                "sessions belongs in sessions.tsv, with one row for each session."
            )


def add_table(
    draft: Draft, path: Path, columns: Mapping[str, str], rows: Sequence[Row], fields: Mapping[str, Any]
) -> None:
    """A TSV of the described columns, and its sidecar."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([list(columns), *([cell_text(row.get(name)) for name in columns] for row in rows)])
    draft.add_text(path, text.getvalue())
    draft.add_text(
        sidecar(path), as_json({name: {"Description": about} for name, about in columns.items()} | dict(fields))
    )


def cell_text(value: Any) -> str:
    if value is None or value == "":
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value[0] in "=+-@" else str(value)
