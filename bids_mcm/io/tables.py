"""Read a table however it was saved, and write tables."""

import csv
import io
import re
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

MISSING = {"", "n/a", "n.a", "na", "nan", "null", ".", "?", "<na>"}
MISSING |= {"#n/a", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}
# pandas writes this for a missing date. In any other case the letters are a name.
MISSING_DATE = "NaT"
LARGEST_TABLE = 32 << 20
# A spreadsheet evaluates a cell that begins with one of these signs.
_FORMULA = re.compile(r"\s*[=+@-]")
# A signed number, or a category such as -/- or +ve, can neither call nor refer to anything.
_HARMLESS = re.compile(r"[+-]((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[a-z/+ -]*)", re.IGNORECASE)

Cell = str | int | float | None
Row = Mapping[str, Cell]


def read_rows(path: Path, key: str) -> tuple[dict[str, str], list[dict[str, str]]]:
    """Read a user's table, whose cells are separated by tabs, semicolons, commas or bars.

    Parameters
    ----------
    path : Path
        The file. Lines above the header are passed over.
    key : str
        The folded name of a column that the table must have (see `stats.design.text.folded`).

    Returns
    -------
    names : dict
        Each column's name as it was written, by its folded name.
    rows : list of dict
        The rows that have a value in the column `key`. Each holds its trimmed cells by the
        columns' folded names, and lacks those that are missing.

    Raises
    ------
    DataError
        If the table is too large, lacks the column `key`, or cannot be parted into rows.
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
    header, *rows = _split_cells(lines[start:], delimiter, path)
    keys = [folded(name) for name in header]
    names = {each: name for each, name in zip(keys, header, strict=True) if each}
    if key not in names or len(names) < sum(map(bool, keys)):
        raise DataError(
            f"{path} must have one {key} column, and no column twice. It has: {', '.join(header)}."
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
            if name and cell != MISSING_DATE and folded(cell) not in MISSING
        }
        for row in rows
    )
    return names, [row for row in cells if key in row]


def _split_cells(lines: list[str], delimiter: str, path: Path) -> list[list[str]]:
    """Split a table's lines into trimmed cells, refusing quotation marks that would join cells."""
    dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": delimiter != "\t"}
    reader = csv.reader(lines, **dialect)
    rows: list[list[str]] = []
    first_line = 0
    try:
        for row in reader:
            columns = len(rows[0] if rows else row)
            if _has_stray_quotation_mark(
                row, lines[first_line : reader.line_num], columns, dialect
            ):
                raise DataError(
                    f"{path}: in the row of {row[0][:40]}, a quotation mark is never closed, or "
                    "swallows the cells after it. If it is a ditto mark, write the value itself."
                )
            rows.append([" ".join(cell.replace("\0", " ").split()) for cell in row])
            first_line = reader.line_num
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as a table: {error}.") from None
    return rows


def _has_stray_quotation_mark(
    row: list[str], own_lines: list[str], columns: int, dialect: dict[str, Any]
) -> bool:
    """Return whether an unmatched quotation mark made the CSV reader swallow cells or rows.

    `row` holds the parsed cells, and `own_lines` the lines that they came from.
    """
    delimiter = dialect["delimiter"]
    if any(cell.lstrip(" ").startswith(delimiter) for cell in row):
        return True  # The mark that opened this cell stood alone, as a ditto mark does.
    notes = [cell for cell in row if "\n" in cell]
    if not notes:
        return False
    # A note may run over several lines if it is properly closed and does not hold a whole row.
    delimiters_of_a_row = 1 if delimiter == "\t" else max(columns - 1, 1)
    try:
        list(csv.reader(own_lines, strict=True, **dialect))
    except csv.Error:
        return True
    return any(note.count(delimiter) >= delimiters_of_a_row for note in notes)


def read_frame(path: Path) -> "DataFrame":
    """Read a table that `add_table` wrote. Only n/a is missing, so a tract may be called NA."""
    import pandas as pd

    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False)


def add_table(
    draft: Draft,
    path: Path,
    columns: Mapping[str, str],
    rows: Iterable[Row],
    fields: Mapping[str, Any],
) -> None:
    """Stage a TSV table, and a JSON sidecar that describes its columns, among a step's outputs.

    Parameters
    ----------
    draft : Draft
        The files of the step that is being written.
    path : Path
        The table's final name.
    columns : mapping
        The description of each column, by its name and in the table's order.
    rows : iterable of mapping
        Each row's cells by column. An absent cell is written as n/a.
    fields : mapping
        Further entries of the sidecar.
    """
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
    """Stage the `columns` of a data frame as a TSV table and its sidecar, as `add_table` does."""
    add_table(draft, path, columns, records_of(frame[list(columns)]), fields)


def records_of(frame: "DataFrame") -> list[dict[str, Cell]]:
    """Turn a data frame into rows that JSON can hold, with None for what is missing."""
    known = frame.replace([np.inf, -np.inf], np.nan)
    return known.astype(object).where(known.notna(), None).to_dict("records")


def add_lines(
    draft: Draft,
    path: Path,
    columns: Mapping[str, str],
    lines: Iterable[str],
    fields: Mapping[str, Any],
) -> None:
    """Stage a large TSV table from lines that are already formatted, with its JSON sidecar.

    `columns` gives each column's description, and `fields` the sidecar's further entries.
    """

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
    """Format one row of a table, with quotation marks where needed and without a line end."""
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerow(
        map(cell_text, cells)
    )
    return text.getvalue()[:-1]


def cell_text(value: Any) -> str:
    """Format one cell of any table that we write.

    Parameters
    ----------
    value : str, int, float or None
        A float is a measurement, and gets six significant digits. A user's own number must keep
        all of its digits, so give it as text, for example from `exact_text`.

    Returns
    -------
    str
        The value, or n/a if it is missing. Text that a spreadsheet would run as a formula gets an
        apostrophe in front.
    """
    if value is None or value == "" or value != value:
        return "n/a"
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if isinstance(value, str) and _FORMULA.match(value) and not _HARMLESS.fullmatch(value):
        return f"'{value}"
    return str(value)


def exact_text(number: float) -> str:
    """Format a number from a user's table with up to 15 digits, or as "" if it is NaN."""
    return "" if np.isnan(number) else f"{number:.15g}"
