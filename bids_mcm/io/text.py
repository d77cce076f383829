"""Text files, however an editor or a spreadsheet saved them."""

import json
import math
import re
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, MissingInputError

LARGEST_TEXT_FILE = 64 << 20
# Any file that a candidate encoding can decode is accepted. Judging by how natural the text looks
# would take the UTF-8 of a table with one τ or ≥ for Windows-1252.
_STRICT_DECODING: dict[str, Any] = {
    "steps": 1,
    "chunk_size": 1,
    "threshold": math.inf,
    "preemptive_behaviour": False,
}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_COMMA_NUMBER = re.compile(r"[+-]?(\d+(,\d+)?(e[+-]?\d+)?|nan)", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")
_QUOTED_COMMA = re.compile(r'"([+-]?\d+,\d+(?:e[+-]?\d+)?)"', re.IGNORECASE)
_GAP = re.compile(r"[,;]\s*[,;]\s*[^\s,;]")
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")


def require_file(path: Path) -> Path:
    """Check that a file's content is here to be read, and return its path.

    Raises
    ------
    MissingInputError
        If the file is absent or unreadable, or is a pointer of git-annex or Git LFS.
    """
    unfetched = MissingInputError(
        f"{path} has not been fetched: its content is not here. Run `datalad get` on it."
    )
    try:
        if path.is_symlink() and not path.exists():
            raise unfetched
        with path.open("rb") as file:
            if file.read(32).startswith(_POINTERS):
                raise unfetched
    except FileNotFoundError:
        raise MissingInputError(f"{path} does not exist.") from None
    except OSError as error:
        raise MissingInputError(f"{path} cannot be read: {error.strerror}.") from None
    return path


def read_text(path: Path) -> str:
    """Read a text file that was saved as UTF-8, UTF-16, UTF-32 or Windows-1252.

    Returns
    -------
    str
        The text with newlines as its line ends, and without byte-order or end-of-file marks.

    Raises
    ------
    DataError
        If the file has another encoding, or is larger than `LARGEST_TEXT_FILE`.
    """
    if require_file(path).stat().st_size > LARGEST_TEXT_FILE:
        raise DataError(
            f"{path} is over {LARGEST_TEXT_FILE >> 20} MB, too large for the text file it should "
            "be."
        )
    raw = path.read_bytes()
    candidates = [json.detect_encoding(raw).removesuffix("-sig"), "cp1252"]
    text = charset_normalizer.from_bytes(raw, cp_isolation=candidates, **_STRICT_DECODING).best()
    if text is None:
        raise DataError(f"{path} is not text in any usual encoding. Save it as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", str(text).replace("\ufeff", "")).rstrip("\x1a\0")


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON file that holds one object.

    Raises
    ------
    DataError
        If the file is not valid JSON, or gives one key two different values.
    """

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        """Build a JSON object, and raise DataError if one key has two different values."""
        found = dict(pairs)
        for key, value in pairs:
            if found[key] is not value and found[key] != value:
                raise DataError(f"{path} gives two different values for {key!r}.")
        return found

    text = read_text(path)
    try:
        # Converters copy tabs from DICOM comments into strings, which strict JSON forbids.
        content = json.loads(text, object_pairs_hook=unique, strict=False)
    except json.JSONDecodeError as error:
        hint = "" if text.isascii() else " Check that it is saved as UTF-8, with straight quotes."
        raise DataError(
            f"{path} is not valid JSON: {error.msg.removesuffix(' at')} at line {error.lineno}, "
            f"column {error.colno}.{hint}"
        ) from None
    except DataError:
        raise
    except ValueError:
        raise DataError(f"{path} is not valid JSON: a number in it is too long.") from None
    except RecursionError:
        raise DataError(f"{path} is nested too deeply to be a sidecar.") from None
    if not isinstance(content, dict):
        raise DataError(f"{path} must hold a JSON object, in braces.")
    return content


def read_numbers(path: Path, headers: tuple[str, ...] = ()) -> Array:
    """Read a table of numbers that are separated by spaces, tabs, commas or semicolons.

    Parameters
    ----------
    path : Path
        The file. It may have decimal commas, and comments that start with # or %.
    headers : tuple of str
        Lines that begin with one of these are passed over.

    Returns
    -------
    ndarray of shape (rows, columns)

    Raises
    ------
    DataError
        If a cell is empty, is no number or is ambiguous, or if the rows differ in length.
    """
    # Word processors write U+2212 for a minus, and Windows prints NaN as nan(ind).
    text = read_text(path).replace("\u2212", "-").replace("nan(ind)", "nan")
    lines = {
        n: re.split("[#%]", line)[0]
        for n, line in enumerate(text.split("\n"), 1)
        if not line.lstrip('" ').startswith(("sep=", *headers))
    }
    for n, line in lines.items():
        if _GAP.search(line):
            raise DataError(f"{path}, line {n}: a cell is empty.")
    # A spreadsheet quotes a cell that holds a comma. The commas outside quotes then part the cells.
    if any(map(_QUOTED_COMMA.search, lines.values())):
        for n, line in lines.items():
            pieces = line.split('"')
            pieces[::2] = [piece.replace(",", " ") for piece in pieces[::2]]
            lines[n] = " ".join(pieces)
    lines = {n: line.replace('"', " ") for n, line in lines.items()}
    words = {n: line.replace(";", " ").split() for n, line in lines.items()}
    # No table of ours has two columns, so in a column too a lone comma marks decimals.
    every_word = [word for row in words.values() for word in row]
    decimal_commas = len(every_word) > 1 and all(map(_COMMA_NUMBER.fullmatch, every_word))
    # Beside 0,707 or 995,5 a comma cannot mark thousands.
    has_fractions = any(
        "," in word and not _GROUPED.fullmatch(word.lstrip("+-")) for word in every_word
    )
    rows = {}
    for n, row in words.items():
        for word in row:
            if decimal_commas and _GROUPED.fullmatch(word) and not has_fractions:
                raise DataError(
                    f"{path}, line {n}: the comma in {word!r} could mark decimals or thousands. "
                    "Remove it."
                )
        cells = " ".join(row).replace(",", "." if decimal_commas else " ").split()
        if bad := [cell for cell in cells if not _NUMBER.fullmatch(cell)]:
            raise DataError(f"{path}, line {n}: {bad[0][:40]!r} is not a number.")
        if cells:
            rows[n] = [float(cell) for cell in cells]
    if not rows:
        raise DataError(f"{path} holds no numbers.")
    (first, expected), *_ = rows.items()
    for n, numbers in rows.items():
        if len(numbers) != len(expected):
            raise DataError(
                f"{path} has {len(expected)} numbers on line {first}, but {len(numbers)} on line "
                f"{n}."
            )
    return np.array(list(rows.values()))
