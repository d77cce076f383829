"""Read participants.tsv, and write tables."""

import csv
import io
from collections.abc import Mapping, Sequence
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


def read_participants(path: Path, known: Sequence[str]) -> dict[str, dict[str, str]]:
    """Cells by participant and column, all trimmed and in lower case. Missing values are left out.

    A spreadsheet turns the label 01 into 1; it is matched to the `known` label if only one fits.
    """
    lines = [line for line in read_text(path).casefold().split("\n") if line.strip(" \t,;")]
    start = next((n for n, line in enumerate(lines) if "participant_id" in line), None)
    if start is None:
        raise DataError(f"{path} has no participant_id column.")
    delimiter = max("\t;,", key=lines[start].count)
    try:
        header, *rows = (
            [" ".join(cell.split()) for cell in row] for row in csv.reader(lines[start:], delimiter=delimiter)
        )
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as a table: {error}.") from None
    named = [name for name in header if name]
    if "participant_id" not in named or len(set(named)) < len(named):
        raise DataError(f"{path} must have one participant_id column, and no column twice. It has: {', '.join(named)}.")
    labels = [label.casefold() for label in known]
    table: dict[str, dict[str, str]] = {}
    for row in rows:
        if any(row[len(header) :]):
            raise DataError(f"{path}: the row of {row[0]} has more cells than the header has columns.")
        cells = {name: cell for name, cell in zip(header, row, strict=False) if name and cell not in MISSING}
        if not (given := cells.pop("participant_id", "")):
            continue
        # Only a bare number can have lost its zeros: sub-1 is someone else than sub-01.
        padded = [other for other in labels if (other.lstrip("0") or "0") == given]
        label = padded[0] if given not in labels and len(padded) == 1 else given.removeprefix("sub-")
        if table.setdefault(label, cells) != cells:
            raise DataError(f"{path} has two different rows for sub-{label}.")
    return table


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
