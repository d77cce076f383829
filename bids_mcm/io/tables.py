"""Read a table however it was saved, and write tables."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import sidecar
from bids_mcm.io.draft import Draft
from bids_mcm.io.text import read_text, require_file
from bids_mcm.stats.design.text import folded
from bids_mcm.utils.errors import DataError

if TYPE_CHECKING:
    from pandas import DataFrame

MISSING = {"", "n/a", "n.a", "na", "nan", "null", ".", "?", "<na>", "nat"}
MISSING |= {"#n/a", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}
LARGEST_TABLE = 32 << 20

Cell = str | int | float | None
Row = Mapping[str, Cell]


def read_rows(path: Path, key: str) -> tuple[dict[str, str], list[dict[str, str]]]:
    """Each column's name by its folded name, and the rows that have a value in the column `key`.

    Rows are keyed by the folded names. Cells are trimmed, and missing ones are left out.
    """
    size = require_file(path).stat().st_size
    if size > LARGEST_TABLE:
        raise DataError(
            f"{path} has {size >> 20} MB, and the limit for a table is {LARGEST_TABLE >> 20} MB. "
            "Keep only the columns and rows that you need."
        )
    lines = [f"{line}\n" for line in read_text(path).split("\n") if line.strip(" \t,;")]
    start = next((n for n, line in enumerate(lines) if key in folded(line)), None)
    if start is None:
        raise DataError(f"{path} has no {key} column. Give the column of labels that name.")
    delimiter = max("\t;,|", key=lines[start].count)
    try:
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=delimiter != "\t")
        header, *rows = ([" ".join(cell.split()) for cell in row] for row in reader)
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as a table: {error}.") from None
    keys = [folded(name) for name in header]
    names = {each: name for each, name in zip(keys, header, strict=True) if each}
    if key not in names or len(names) < sum(map(bool, keys)):
        raise DataError(
            f"{path} must have one {key} column, and no column twice. It has: {', '.join(header)}."
        )
    if len(rows) < len(lines) - start - 1 and sum(line.count('"') for line in lines) % 2:
        raise DataError(
            f"{path} has a quotation mark that is never closed, and swallows the rows after it."
        )
    for row in rows:
        if any(row[len(header) :]):
            raise DataError(
                f"{path}: the row of {row[0]} has more cells than the header has columns."
            )
    cells = (
        {
            name: cell
            for name, cell in zip(keys, row, strict=False)
            if name and folded(cell) not in MISSING
        }
        for row in rows
    )
    return names, [row for row in cells if key in row]


def add_table(
    draft: Draft,
    path: Path,
    columns: Mapping[str, str],
    rows: Iterable[Row],
    fields: Mapping[str, Any],
) -> None:
    """A TSV of the described columns, and its sidecar."""
    add_lines(
        draft,
        path,
        columns,
        (line(row.get(name) for name in columns) + "\n" for row in rows),
        fields,
    )


def add_frame(
    draft: Draft,
    path: Path,
    columns: Mapping[str, str],
    frame: "DataFrame",
    fields: Mapping[str, Any],
) -> None:
    """The same from a data frame."""
    add_table(draft, path, columns, records_of(frame[list(columns)]), fields)


def records_of(frame: "DataFrame") -> list[dict[str, Cell]]:
    """The rows as JSON can hold them, with None for what is missing."""
    known = frame.replace([np.inf, -np.inf], np.nan)
    return known.astype(object).where(known.notna(), None).to_dict("records")


def add_lines(
    draft: Draft,
    path: Path,
    columns: Mapping[str, str],
    lines: Iterable[str],
    fields: Mapping[str, Any],
) -> None:
    """The same from finished `lines`, which are written as they come."""

    def write(file: Path) -> None:
        with file.open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as text:
            text.write(line(columns) + "\n")
            text.writelines(lines)

    draft.add(path, write)
    draft.add_text(
        sidecar(path),
        as_json({name: {"Description": about} for name, about in columns.items()} | dict(fields)),
    )


def line(cells: Iterable[Cell], delimiter: str = "\t") -> str:
    """One row, quoted where need be, with no line end."""
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerow(
        map(cell_text, cells)
    )
    return text.getvalue()[:-1]


def cell_text(value: Any) -> str:
    if value is None or value == "" or value != value:
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value[0] in "=+-@" else str(value)


def table_cell(text: str | None) -> Cell:
    """A negative number must not be taken for a formula."""
    try:
        return float(text) if text and text[0] in "+-" else text
    except ValueError:
        return text
