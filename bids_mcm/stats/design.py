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
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?")


@dataclass(frozen=True)
class Design:
    """The first column is what is tested: the mean, or group A less group B."""

    participants: list[str]
    matrix: Array
    groups: tuple[str, str] | None
    covariates: Sequence[str]

    @property
    def name(self) -> str:
        """Such as PatientVsControl; empty for the mean."""
        words = (re.findall(r"[a-z0-9]+", group) or [group.encode().hex()] for group in self.groups or ())
        return "Vs".join("".join(word.capitalize() for word in group) for group in words)


def build_design(table: Table, participants: Sequence[str], contrast: str | None, covariates: Sequence[str]) -> Design:
    column, groups = parse_contrast(table, contrast) if contrast else (None, None)
    covariates = [_column(table, name) for name in covariates]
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
    return Design(kept, matrix, groups, covariates)


def parse_contrast(table: Table, contrast: str) -> tuple[str, tuple[str, str]]:
    """COLUMN:A-B. The values may hold hyphens themselves."""
    name, colon, pair = contrast.partition(":")
    if not colon:
        raise UsageError(f"--contrast must look like group:patient-control, not {contrast!r}.")
    column, pair = _column(table, name), pair.casefold()
    values = {row[column] for row in table.values() if column in row}
    splits = [(pair[: m.start()].strip(), pair[m.end() :].strip()) for m in re.finditer("-", pair)]
    found = [(a, b) for a, b in splits if a != b and {a, b} <= values]
    if len(found) != 1:
        raise UsageError(
            f"{contrast!r} must name two of the values of {column} in participants.tsv: {', '.join(sorted(values))}."
        )
    return column, found[0]


def _column(table: Table, name: str) -> str:
    known = sorted({column for row in table.values() for column in row})
    if name.strip().casefold() not in known:
        raise UsageError(f"participants.tsv has no values in a column {name!r}. It has: {', '.join(known)}.")
    return name.strip().casefold()


def _encode(name: str, cells: Sequence[str]) -> list[Array]:
    """Numbers as one column; anything else as categories."""
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if all(numeric):
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
        log.info("Adjusting for %s as a number. Categories coded by number need a letter, as in site1.", name)
        return [values] if len(set(values)) > 1 else []
    if any(numeric):
        raise DataError(
            f"The column {name} of participants.tsv mixes numbers with text such as {cells[numeric.index(False)]!r}."
        )
    return [np.array([cell == level for cell in cells], float) for level in sorted(set(cells))[1:]]
