"""A cohort's design matrix, from the text of a participants table."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError, UsageError

log = logging.getLogger(__name__)

# By participant and column. Keys and values are folded to lower case, and missing values are absent.
Table = Mapping[str, Mapping[str, str]]
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d{1,2})?")
_WITH_UNIT = re.compile(r"[+-]?\d+([.,]\d+)? ?(?P<unit>\D+\d?)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SIGNS = {r"\+": " plus ", r"^-|-$": " minus ", "<": " under ", ">": " over ", r"(?<=\d)[.,](?=\d)": "p"}


@dataclass(frozen=True)
class Design:
    """The first column is what is tested: the mean, or group A less group B."""

    participants: list[str]
    matrix: Array
    groups: tuple[str, str] | None
    covariates: Sequence[str]
    column: str | None = None

    @property
    def name(self) -> str:
        """Such as PatientVsControl; empty for the mean."""
        labels = [_label(group) for group in self.groups or ()]
        if not all(labels) or len(set(labels)) < len(labels):  # the name must tell which is the first
            labels = [group.encode().hex() for group in self.groups or ()]
        return "Vs".join(labels)


def _label(group: str) -> str:
    for pattern, word in _SIGNS.items():
        group = re.sub(pattern, word, group)
    return "".join(word.capitalize() for word in re.findall(r"[a-z0-9]+", group))


def build_design(table: Table, participants: Sequence[str], contrast: str | None, covariates: Sequence[str]) -> Design:
    column, groups = parse_contrast(table, contrast) if contrast else (None, None)
    covariates = [find_column(table, name) for name in covariates]
    kept, reasons = [], []
    for label in participants:
        row = table.get(label.casefold(), {})
        if missing := [name for name in (column, *covariates) if name and name not in row]:
            reasons.append(f"sub-{label} (no {missing[0]})")
        elif column and groups and row[column] not in groups:
            reasons.append(f"sub-{label} ({column} is {row[column]})")
        else:
            kept.append(label)
    if reasons:
        log.warning("Left out of the test, by participants.tsv: %s.", ", ".join(reasons))
    rows = [table.get(label.casefold(), {}) for label in kept]
    columns = [np.ones(len(kept))]
    if column and groups:
        in_first = np.array([row[column] == groups[0] for row in rows], float)
        for group, size in zip(groups, (in_first.sum(), len(kept) - in_first.sum()), strict=True):
            if size < 2:
                raise DataError(
                    f"The group {group!r} has {size:.0f} participant(s) with results. A contrast needs two in each."
                )
        columns.insert(0, in_first)
    for name in covariates:
        columns += [(values - values.mean()) / values.std() for values in _encode(name, [row[name] for row in rows])]
    matrix = np.column_stack(columns)
    if covariates and len(kept) <= np.linalg.matrix_rank(matrix):
        raise DataError(f"{len(kept)} participants are too few to adjust for {', '.join(covariates)}.")
    if covariates and np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(matrix[:, 1:]):
        raise DataError(
            f"The groups follow entirely from {', '.join(covariates)}, so their difference cannot be told from it."
        )
    return Design(kept, matrix, groups, covariates, column)


def parse_contrast(table: Table, contrast: str) -> tuple[str, tuple[str, str]]:
    """COLUMN:A-B. The values may hold hyphens themselves."""
    name, colon, pair = contrast.partition(":")
    if not colon:
        raise UsageError(f"--contrast must look like group:patient-control, not {contrast!r}.")
    column, pair = find_column(table, name), pair.casefold()
    values = {row[column] for row in table.values() if column in row}
    splits = [(pair[: m.start()].strip(), pair[m.end() :].strip()) for m in re.finditer("-", pair)]
    found = [(a, b) for a, b in splits if a != b and {a, b} <= values]
    if len(found) != 1:
        raise UsageError(
            f"{contrast!r} must name two of the values of {column} in participants.tsv: {', '.join(sorted(values))}."
        )
    return column, found[0]


def find_column(table: Table, name: str) -> str:
    known = sorted({column for row in table.values() for column in row})
    if name.strip().casefold() not in known:
        raise UsageError(f"participants.tsv has no values in a column {name!r}. It has: {', '.join(known)}.")
    return name.strip().casefold()


def _encode(name: str, cells: Sequence[str]) -> list[Array]:
    """Numbers as one column; anything else as categories."""
    cells = [cell.replace("\u2212", "-") for cell in cells]
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if all(numeric):
        values = _numbers(name, cells)
        distinct = np.unique(values)
        like_codes = 2 < len(distinct) <= len(values) / 2 and distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
        log.log(
            logging.WARNING if like_codes else logging.INFO,
            "Adjusting for %s as a number. Categories coded by number need a letter, as in site1.",
            name,
        )
        return [values] if len(distinct) > 1 else []
    if any(numeric):
        raise DataError(
            f"The column {name} of participants.tsv mixes numbers with text such as {cells[numeric.index(False)]!r}."
        )
    levels = sorted(set(cells))
    units = {match["unit"] if (match := _WITH_UNIT.fullmatch(level)) else None for level in levels}
    if len(levels) > 2 and len(units) == 1 and None not in units:
        raise DataError(
            f"The column {name} of participants.tsv holds numbers with a unit, such as {cells[0]!r}. Remove the unit, "
            "or start each with a letter if they are categories."
        )
    log.info("Adjusting for %s as categories: %s.", name, ", ".join(levels))
    return [np.array([cell == level for cell in cells], float) for level in levels[1:]]


def _numbers(name: str, cells: Sequence[str]) -> Array:
    """Beside 987, 1,450 and 1.450 can be the larger number or the smaller. In all cells alike, either will do."""
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    for mark in ",.":
        marked = [cell for cell in cells if mark in cell]
        others = values[[mark not in cell for cell in cells]]
        doubtful = len(others) and (mark == "," or (np.abs(others) >= 100).all())
        if marked and doubtful and all(map(_GROUPED.fullmatch, marked)):
            raise DataError(
                f"In the column {name} of participants.tsv, the {mark!r} in {marked[0]!r} could mark decimals or "
                "thousands. Write thousands with no mark, and decimals with a point and a further digit."
            )
    return values
