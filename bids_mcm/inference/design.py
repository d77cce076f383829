"""A cohort's design matrix, from the text of a participants table."""

import logging
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError, UsageError

log = logging.getLogger(__name__)

# By participant and column. Keys and values are folded to lower case, and missing values are absent.
Table = Mapping[str, Mapping[str, str]]
FEWEST_CONTROLS = 5
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d{1,2})?")
_WITH_UNIT = re.compile(r"[+-]?\d+([.,]\d+)? ?(?P<unit>\D+\d?)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SIGNS = {r"\+": " plus ", r"^-|-$": " minus ", "<": " under ", ">": " over ", r"(?<=\d)[.,](?=\d)": "p"}


@dataclass(frozen=True)
class Design:
    """A matrix of participants by `columns`. The first column is what is tested.

    That is the mean (`column` is None), group A less group B (`groups`), or the slope on `column`, for each of its
    own units. Covariates are centred and scaled. With `change`, the values are each person's first session of that
    pair less the second.
    """

    participants: list[str]
    matrix: Array
    groups: tuple[str, str] | None
    covariates: Sequence[str]
    column: str | None = None
    change: tuple[str, str] | None = None
    columns: Sequence[str] = ()

    @property
    def name(self) -> str:
        """Such as PatientVsControl, Age, PostVsPre or PatientVsControlPostVsPre; empty for the mean."""
        term = self.groups or ([self.column] if self.column else [])
        return _versus(term) + _versus(self.change or [])

    @property
    def two_sided(self) -> bool:
        """Only the cohort's mean is tested on one side: whether it lies above a null value."""
        return bool(self.column or self.change)

    @property
    def case_name(self) -> str:
        """For one member of the first group, such as VsControl."""
        assert self.groups
        return "Vs" + _versus(self.groups[1:]) + _versus(self.change or [])


def _versus(names: Sequence[str]) -> str:
    labels = [_label(name.casefold()) for name in names]
    if not all(labels) or len(set(labels)) < len(labels):  # the name must tell which is the first
        labels = [name.encode().hex() for name in names]
    return "Vs".join(labels)


def _label(name: str) -> str:
    for pattern, word in _SIGNS.items():
        name = re.sub(pattern, word, name)
    return "".join(word.capitalize() for word in re.findall(r"[a-z0-9]+", name))


def build_design(
    table: Table,
    participants: Sequence[str],
    contrast: str | None,
    covariates: Sequence[str],
    change: tuple[str, str] | None = None,
    single_case: bool = False,
    differences: Collection[str] = (),
) -> Design:
    """The design for COLUMN:A-B, for COLUMN, or with no `contrast` for the mean. Those who lack a cell are left out.

    For a `single_case`, group A may have one member, and the covariates are fitted to group B alone. Covariates
    that are `differences` between sessions are not centred, so that a change is tested as if they had not changed.
    """
    column, groups = parse_contrast(table, contrast) if contrast else (None, None)
    if single_case and not groups:
        raise UsageError("--single-case needs two groups, as in --contrast group:patient-control.")
    covariates = list(dict.fromkeys(find_column(table, name) for name in covariates))
    kept = _with_all_cells(table, participants, column, groups, covariates)
    if not kept and (column or covariates):
        raise DataError(f"No participant has all of: {', '.join(filter(None, (column, *covariates)))}.")
    rows = [table.get(label.casefold(), {}) for label in kept]
    columns = {}
    if column and groups:
        columns[f"{column}: {groups[0]}"] = _membership([row[column] for row in rows], groups, single_case)
    elif column:
        columns[column] = _slope(column, [row[column] for row in rows])
    columns["mean"] = np.ones(len(kept))
    names, vectors, sources = list(columns), list(columns.values()), [""] * len(columns)
    for covariate in covariates:
        for name, values in _encode(covariate, [row[covariate] for row in rows]).items():
            names.append(name)
            vectors.append((values - values.mean() * (name not in differences)) / values.std())
            sources.append(covariate)
    design = Design(kept, np.column_stack(vectors), groups, covariates, column, change, names)
    if single_case:
        _check_controls(design, np.array(sources))
    elif covariates or (column and not groups):
        _check_estimable(design, np.array(sources))
    return design


def _with_all_cells(
    table: Table,
    participants: Sequence[str],
    column: str | None,
    groups: tuple[str, str] | None,
    covariates: Sequence[str],
) -> list[str]:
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
        log.warning("Left out of the test: %s.", ", ".join(reasons))
    return kept


def _membership(cells: Sequence[str], groups: tuple[str, str], single_case: bool) -> Array:
    for group, fewest in zip(groups, (1, FEWEST_CONTROLS) if single_case else (2, 2), strict=True):
        if cells.count(group) < fewest:
            need = f"A single case needs {FEWEST_CONTROLS} controls" if single_case else "A contrast needs two in each"
            raise DataError(f"The group {group!r} has {cells.count(group)} participant(s) with results. {need}.")
    return np.array([cell == groups[0] for cell in cells], float)


def _slope(column: str, cells: Sequence[str]) -> Array:
    values = as_numbers(column, cells)
    if values is None:
        raise DataError(f"A slope on {column} needs numbers, and the participants have text such as {cells[0]!r}.")
    if np.ptp(values) == 0:
        raise DataError(f"All participants have the same {column}, so there is no slope on it.")
    return values - values.mean()


def _check_estimable(design: Design, sources: Array) -> None:
    """`sources` names the covariate behind each of the matrix's columns."""
    matrix = design.matrix / np.linalg.norm(design.matrix, axis=0)
    if len(matrix) <= np.linalg.matrix_rank(matrix):
        aim = f"to adjust for {', '.join(design.covariates)}" if design.covariates else "for a slope"
        raise DataError(f"{len(matrix)} participants are too few {aim}.")

    def hide_the_term(kept: Array) -> bool:
        return bool(np.linalg.matrix_rank(matrix[:, kept]) == np.linalg.matrix_rank(matrix[:, kept][:, 1:]))

    def deciders(kept: Array) -> Array:
        """Those who are fitted exactly, and still move the effect: nothing shows their error."""
        solve = np.linalg.pinv(matrix[:, kept], rcond=1e-8)
        return np.flatnonzero((np.diag(matrix[:, kept] @ solve) > 1 - 1e-6) & (np.abs(solve[0]) > 1e-6))

    if hide_the_term(everything := np.ones(len(sources), bool)):
        culprits = ", ".join(_to_blame(hide_the_term, sources))
        if design.groups:
            raise DataError(
                f"The groups are fully determined by {culprits}, so their difference cannot be separated from it."
            )
        raise DataError(f"{design.column} is fully determined by {culprits}, so its slope cannot be separated from it.")
    if len(alone := deciders(everything)):
        culprits = ", ".join(_to_blame(lambda kept: len(deciders(kept)) > 0, sources)) or str(design.column)
        raise DataError(
            f"No other participant has the same value as sub-{design.participants[alone[0]]} in {culprits}, so the "
            "effect would rest on that one participant. Leave out the participant or the column."
        )


def _check_controls(design: Design, sources: Array) -> None:
    """The controls alone must predict every case, with enough left over to leave one of them out."""
    matrix, controls = design.matrix[:, 1:], design.matrix[:, 0] == 0
    if controls.sum() - np.linalg.matrix_rank(matrix[controls]) < FEWEST_CONTROLS - 1:
        raise DataError(f"{controls.sum()} controls are too few to adjust for {', '.join(design.covariates)}.")

    def set_cases_apart(kept: Array) -> bool:
        return bool(np.linalg.matrix_rank(matrix[controls][:, kept]) < np.linalg.matrix_rank(matrix[:, kept]))

    if set_cases_apart(np.ones(matrix.shape[1], bool)):
        culprits = ", ".join(_to_blame(set_cases_apart, sources[1:]))
        raise DataError(f"A case has a value that no control has in {culprits}, so the controls cannot predict it.")


def _to_blame(fails: Callable[[Array], bool], sources: Array) -> list[str]:
    """Covariates that are enough for the fault, none of which can be spared. `fails` takes a mask of columns."""
    blamed = [name for name in dict.fromkeys(sources.tolist()) if name]
    for name in blamed.copy():
        if fails(np.isin(sources, ["", *blamed]) & (sources != name)):
            blamed.remove(name)
    return blamed


def parse_contrast(table: Table, contrast: str) -> tuple[str, tuple[str, str] | None]:
    """The column and groups of COLUMN:A-B, whose values may hold hyphens themselves; or of COLUMN, with no groups."""
    name, colon, pair = contrast.partition(":")
    column, pair = find_column(table, name), pair.casefold()
    values = {row[column] for row in table.values() if column in row}
    if not colon:
        if not any(_NUMBER.fullmatch(value.replace("\u2212", "-")) for value in values):
            raise UsageError(
                f"--contrast must look like group:patient-control, or name a column of numbers, not {contrast!r}. "
                f"The values of {column} are: {', '.join(sorted(values))}."
            )
        return column, None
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
        raise UsageError(
            f"participants.tsv has no values in a column {name!r}, nor has sessions.tsv. Known are: {', '.join(known)}."
        )
    return name.strip().casefold()


def _encode(name: str, cells: Sequence[str]) -> dict[str, Array]:
    """Columns by name: one for numbers, and for anything else one for each category but the first."""
    if (values := as_numbers(name, cells)) is not None:
        distinct = np.unique(values)
        like_codes = 2 < len(distinct) <= len(values) / 2 and distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
        log.log(
            logging.WARNING if like_codes else logging.INFO,
            "Adjusting for %s as a number. If it codes categories, start each value with a letter, as in site1.",
            name,
        )
        return {name: values} if len(distinct) > 1 else {}
    levels = sorted(set(cells))
    units = {match["unit"] if (match := _WITH_UNIT.fullmatch(level)) else None for level in levels}
    if len(levels) > 2 and len(units) == 1 and None not in units:
        raise DataError(
            f"The column {name} holds numbers with a unit, such as {cells[0]!r}. Remove the unit, "
            "or start each with a letter if they are categories."
        )
    log.info("Adjusting for %s as categories: %s.", name, ", ".join(levels))
    return {f"{name}: {level}": np.array([cell == level for cell in cells], float) for level in levels[1:]}


def as_numbers(name: str, cells: Sequence[str]) -> Array | None:
    """The cells as numbers, or None if all are text."""
    cells = [cell.replace("\u2212", "-") for cell in cells]
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if not any(numeric):
        return None
    if not all(numeric):
        raise DataError(f"The column {name} mixes numbers with text such as {cells[numeric.index(False)]!r}.")
    values = np.array([float(cell.replace(",", ".")) for cell in cells])
    # Beside 987, 1,450 and 1.450 can be the larger number or the smaller. In all cells alike, either will do.
    for mark in ",.":
        marked = [cell for cell in cells if mark in cell]
        others = values[[mark not in cell for cell in cells]]
        doubtful = len(others) and (mark == "," or (np.abs(others) >= 100).all())
        if marked and doubtful and all(map(_GROUPED.fullmatch, marked)):
            raise DataError(
                f"In the column {name}, the {mark!r} in {marked[0]!r} could mark decimals or "
                "thousands. Write thousands with no mark, and decimals with a point and a further digit."
            )
    return values
