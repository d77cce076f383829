"""Parse a column of a user's table as numbers, dates or categories, with its missing values."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import numpy as np

from bids_mcm.stats.design.text import folded, listed
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import Plain

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d{1,2})?", re.ASCII)
_WITH_UNIT = re.compile(r"[+-]?\d+([.,]\d+)? ?(?P<unit>\D+\d?)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Spaces and apostrophes can only part thousands, and so can a comma or point that comes twice.
_CLEARLY_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}(?:(?:[ '’]\d{3})+|(?:,\d{3}){2,}|(?:\.\d{3}){2,}))([.,]\d+)?"
)
_CAPPED = re.compile(
    r"(?:>=?|≥|over|above) ?(\d+)|(\d+) ?(?:\+|(?:or|and) (?:older|over|above|more))"
)
_ISO_DATE = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?))?([t ]\d.*)?")
_OTHER_DATE = re.compile(
    r"\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d\d(\d\d)?\b.*|[a-z]{3,9} \d\d?,? \d{4}"
)
_MISSING_CODE = re.compile(r"-?(9{2,}[6-9]|8{3,}|7{3,}|6{3,})(\.9+)?|-99|-88|-77")
_MEANS_MISSING = re.compile(
    r"missing|unknown|refus|not (available|applicable|known|done|recorded)|^n/?a$|no (answer|data)"
)
_DITTO = re.compile(r"""["“”„〃]|''|,,|-"-|ditto""", re.IGNORECASE)
_DATE_COLUMN = re.compile(r"acq_?time|.*(?<!up)date\b.*|(.*_)?date_.*|dob")
# Spreadsheets count days from this one. The range holds the years 1913 to 2119.
_DAY_ZERO, _DAY_COUNTS = datetime(1899, 12, 30), (5000, 80_000)
_YEAR_2000 = datetime(2000, 1, 1, tzinfo=UTC)
_YEAR = 365.25 * 86400


class Cells(Plain, frozen=True):
    """The raw text of a table's column, by run name. Missing values are absent."""

    name: str
    file: str
    texts: dict[str, str]
    levels: dict[str, str] = {}  # noqa: RUF012 (msgspec copies it)
    fault: str | None = None  # why it cannot be used
    remark: str | None = None


@dataclass(frozen=True)
class Column:
    """A parsed column, which holds either `numbers` or category `labels` by run name.

    `spellings` maps each normalised spelling of a category to its label.
    """

    name: str
    file: str = ""  # empty for what the runs have of their own
    numbers: Mapping[str, float] | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    spellings: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()

    @property
    def values(self) -> Mapping[str, float | str]:
        """The number or the category of each run."""
        return self.labels if self.numbers is None else self.numbers

    @property
    def title(self) -> str:
        """The column's name for messages, such as "column age of participants.tsv"."""
        return f"column {self.name} of {self.file}" if self.file else self.name

    def category(self, text: str) -> str | None:
        """Return the label of the category that this text spells, or None."""
        return self.spellings.get(_key(text))


def as_categories(cells: Cells) -> Column:
    """Read a column as categories, and join the spellings of each under the commonest one."""
    texts = _present(cells)
    counts = Counter[str]()
    counts.update(texts.values())
    spellings: dict[str, str] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        spellings.setdefault(_key(text), text)
    notes = [
        f"In the column {cells.name} of {cells.file}, {text!r} is read as {label!r}."
        for text in sorted(counts)
        if (label := spellings[_key(text)]).casefold() != text.casefold()
    ]
    labels = {run: spellings[_key(text)] for run, text in texts.items()}
    meanings = {
        folded(meaning): spellings[_key(code)]
        for code, meaning in cells.levels.items()
        if _key(code) in spellings
    }
    return Column(
        cells.name, cells.file, None, labels, meanings | spellings, notes=notes + _remarks(cells)
    )


def as_column(cells: Cells) -> Column:
    """Read a column as numbers, dates or categories, whichever its cells hold.

    Parameters
    ----------
    cells : Cells
        The column as it was written. Numbers for which the sidecar lists `Levels` are categories.

    Returns
    -------
    Column
        Each run's value, with dates in years, and the notes and warnings about how it was read.

    Raises
    ------
    DataError
        If the column mixes numbers with text, or holds ambiguous numbers or dates.
    """
    texts = {run: _ungrouped(folded(text)) for run, text in _present(cells).items()}
    where = f"column {cells.name} of {cells.file}"
    notes = _remarks(cells)
    if _DATE_COLUMN.fullmatch(folded(cells.name)) and not cells.levels:
        dates = {run: _date_of_day_count(text) for run, text in texts.items()}
        if dates != texts:
            notes.append(f"The numbers in the {where} are read as a spreadsheet's count of days.")
        texts = dates
    distinct = set(texts.values())
    if not distinct or {_key(text) for text in distinct} <= {_key(code) for code in cells.levels}:
        return as_categories(cells)
    if all(map(_ISO_DATE.fullmatch, distinct)) and not any(map(_NUMBER.fullmatch, distinct)):
        years = {text: _years(text, where) for text in distinct}
        notes.append(f"The dates in the {where} are taken as years.")
        return Column(
            cells.name, cells.file, {run: years[text] for run, text in texts.items()}, notes=notes
        )
    plain = sorted(text for text in distinct if _NUMBER.fullmatch(text))
    others = sorted(distinct - {*plain})
    date = next(
        (text for text in others if _OTHER_DATE.fullmatch(text) or _ISO_DATE.fullmatch(text)), None
    )
    if date:
        raise DataError(
            f"The {where} holds dates such as {date!r}. Write every date as in 2019-03-24, or use "
            "n/a."
        )
    if not plain:
        _refuse_units(others, where)
        return as_categories(cells)
    numbers = dict(zip(plain, _numbers(plain, where), strict=True))
    for text in others:
        capped = _CAPPED.fullmatch(text)
        if not capped:
            raise DataError(
                f"The {where} mixes numbers with text such as {text!r}. Write n/a for a missing "
                "value, or start each value with a letter if they are categories."
            )
        numbers[text] = float(capped[1] or capped[2])
        notes.append(f"In the {where}, {text} is read as {numbers[text]:g}.")
    known, warnings = _without_codes({run: numbers[text] for run, text in texts.items()}, where)
    return Column(cells.name, cells.file, known, warnings=warnings, notes=notes)


def _present(cells: Cells) -> dict[str, str]:
    """Return a column's text by run, without the codes that its sidecar describes as missing.

    Raise DataError if the column has conflicting rows or a ditto mark.
    """
    if cells.fault:
        raise DataError(cells.fault)
    for run, text in cells.texts.items():
        if _DITTO.fullmatch(text):
            raise DataError(
                f"The column {cells.name} of {cells.file} has the ditto mark {text} for {run}. "
                "Write the value itself."
            )
    missing = {
        _key(code)
        for code, meaning in cells.levels.items()
        if _MEANS_MISSING.search(folded(meaning))
    }
    return {
        run: text for run, text in cells.texts.items() if not (missing and _key(text) in missing)
    }


def _remarks(cells: Cells) -> list[str]:
    """Return the note on how a column was read, as a list that is empty if there is none."""
    return [cells.remark] if cells.remark else []


def _key(text: str) -> str:
    """Normalise a category's spelling, so that case is ignored and a spreadsheet's 1.0 equals 1."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", folded(text))


def _ungrouped(text: str) -> str:
    """A number such as 1 450 123 without the marks between its thousands. Other text is kept."""
    match = _CLEARLY_GROUPED.fullmatch(text)
    return re.sub("[ '’,.]", "", match[1]) + (match[2] or "") if match else text


def _date_of_day_count(text: str) -> str:
    """Turn the number under which a spreadsheet keeps a date, such as 43894, back into the date."""
    days = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else 0
    if not _DAY_COUNTS[0] < days < _DAY_COUNTS[1]:
        return text
    return (_DAY_ZERO + timedelta(days=days)).isoformat("t", "seconds")


def _years(text: str, where: str) -> float:
    """Convert an ISO date to a decimal year."""
    match = _ISO_DATE.fullmatch(text)
    assert match
    time = re.sub(r"^[t ](\d:)", r"t0\1", match[4] or "").upper()
    try:
        moment = datetime.fromisoformat(
            f"{match[1]}-{int(match[2]):02}-{int(match[3] or 15):02}{time}"
        )
    except ValueError:
        raise DataError(
            f"The {where} holds {text!r}, which is no date. Write dates as in 2019-03-24."
        ) from None
    return 2000 + (moment.replace(tzinfo=moment.tzinfo or UTC) - _YEAR_2000).total_seconds() / _YEAR


def _refuse_units(texts: Sequence[str], where: str) -> None:
    """Raise DataError if three or more `texts` are all numbers with the same unit, such as "34 y".

    They would otherwise be taken silently for categories. `where` names the column in the message.
    """
    units = {match["unit"] if (match := _WITH_UNIT.fullmatch(text)) else None for text in texts}
    if len(texts) > 2 and len(units) == 1 and None not in units:
        raise DataError(
            f"The {where} holds numbers with a unit, such as {texts[0]!r}. Remove the unit, or "
            "start each with a letter if they are categories."
        )


def _numbers(texts: Sequence[str], where: str) -> list[float]:
    """Convert a column's cells to floats, accepting decimal commas.

    Raise DataError if a comma or point could mark either decimals or thousands.
    """
    values = [float(text.replace(",", ".")) for text in texts]
    # Beside 987, 1,450 and 1.450 can be the larger number or the smaller. In all cells alike,
    # either will do.
    for mark in ",.":
        marked = [text for text in texts if mark in text]
        others = [abs(value) for text, value in zip(texts, values, strict=True) if mark not in text]
        if (
            marked
            and others
            and (mark == "," or min(others) >= 100)
            and all(map(_GROUPED.fullmatch, marked))
        ):
            raise DataError(
                f"In the {where}, the {mark!r} in {marked[0]!r} could mark decimals or thousands. "
                "Write thousands with no mark, and decimals with a point and a further digit."
            )
    return values


def _without_codes(numbers: dict[str, float], where: str) -> tuple[dict[str, float], list[str]]:
    """Drop missing-value codes, such as -9999, that lie far from a column's other values.

    Return the remaining numbers by run, and the warnings. Other distant values are kept, and only
    named in a warning.
    """
    distinct = sorted(set(numbers.values()))
    codes = [value for value in distinct if _MISSING_CODE.fullmatch(f"{value:.12g}")]
    rest = [value for value in distinct if value not in codes]
    if not rest:
        return numbers, []
    gaps = {code: max(rest[0] - code, code - rest[-1]) for code in codes}
    missing = [code for code in codes if gaps[code] > 2 * (rest[-1] - rest[0])]
    kept = {run: value for run, value in numbers.items() if value not in missing}
    low, high = np.quantile(rest, [0.25, 0.75])
    far = [
        value
        for value in rest
        if len(rest) > 4 and max(low - value, value - high) > 5 * (high - low)
    ]
    far += rest[:1] * (rest[0] in (-1, -7, -8, -9) and len(rest) > 3 and rest[1] > rest[-1] / 4)
    doubtful = [code for code in codes if gaps[code] > 0 and code not in missing] + far
    warnings = [
        f"In the {where}, {code:.12g} is read as a missing value. Write n/a for one."
        for code in missing
    ]
    if doubtful:
        warnings.append(
            f"The {where} holds {listed(f'{value:.12g}' for value in dict.fromkeys(doubtful))}, "
            "far from its other values. It is used as a number. If it stands for a missing "
            "value, write n/a."
        )
    return kept, warnings
