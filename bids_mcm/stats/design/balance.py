"""Check a design for confounds, and describe who is in each group."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from bids_mcm.stats.design.columns import Column
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.text import folded, listed
from bids_mcm.stats.design.variables import OWN_VARIABLES, Variables
from bids_mcm.stats.inference.regression import span
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import UserError
from bids_mcm.utils.plain import Plain, changed

# The chance of any false alarm by p among all the variables of one design.
FALSE_ALARMS = 0.05
# Such a correlation is named whatever its p, as a small study cannot prove it. Two groups then lie
# 1.25 SD apart.
LARGE_CORRELATION = 0.53
# A run's own figure that lies this close in all runs moves no measure, however well it goes with
# the term.
NEGLIGIBLE_RANGE = 0.05
DESCRIBED = ("age", "sex", "gender", "scanner", "protocol", "noise", "motion")


class Confound(Plain, frozen=True):
    """The association between a possible confound and the tested term, given the covariates.

    `correlation` is positive if a number is higher in the first group, rises along the slope, or
    rises between the visits. For categories it is never negative. `p` is from the F-test of that
    correlation. If the covariates hold the variable already, it is `adjusted`. `changed` counts the
    people whose category differs between visits.
    """

    name: str
    correlation: float
    p: float
    suspect: bool
    adjusted: bool
    categorical: bool
    file: str = ""
    changed: int = 0


def find_confounds(design: Design, variables: Variables) -> list[Confound]:
    """Measure the association of each of a study's variables with a design's tested term.

    Parameters
    ----------
    design : Design
        The design matrix and its people.
    variables : Variables
        The properties of the scans, such as noise and motion, and the columns of the user's tables.
        Those that are part of the term, do not vary or cannot be read are skipped.

    Returns
    -------
    list of Confound
        Each variable's partial correlation with the term given the covariates, and its p-value. A
        variable that is not a covariate is `suspect` if that correlation reaches 0.53 in size, if
        it is significant at 0.05 after Bonferroni correction, or if it is a category of the scans,
        such as the scanner, that changed between someone's visits. The list is empty for a
        one-sample test of the mean.
    """
    own = {folded(factor.column.name) for factor in design.term} | {
        folded(design.request.blocks or "")
    }
    own.add(folded(design.change.column.name) if design.change and design.change.column else "")
    names = [name for name in dict.fromkeys((*OWN_VARIABLES, *variables.tables)) if name not in own]
    columns = () if design.is_mean else _readable(variables, names)
    found = [confound for column in columns if (confound := _check(design, column))]
    return [
        changed(each, suspect=each.suspect or each.p * len(found) <= FALSE_ALARMS) for each in found
    ]


def _readable(variables: Variables, names: Sequence[str]) -> Iterator[Column]:
    """Yield the named variables as parsed columns, skipping any that cannot be read."""
    for name in names:
        with suppress(UserError):  # a column that nobody asked for is no reason to stop
            yield variables.column(name)


def _check(design: Design, column: Column) -> Confound | None:
    """Test whether one variable, such as age or head motion, is confounded with the tested term.

    Return None if it cannot be checked, for example because it does not vary.
    """
    people = list(design.people.values())
    moved = 0
    if column.numbers is None:
        paths = [each.categories(column.labels) for each in people]
        cells = np.array([" to ".join(path) for path in paths])
        known = np.array([bool(path) for path in paths])
        moved = sum(len(path) > 1 for path in paths) if design.change else 0
        values = np.equal.outer(cells, np.unique(cells[known])).astype(float)
        if not design.term:
            values = np.array([[len(path) > 1] for path in paths], float)
        # As many as people are names or notes.
        elif not moved and not 1 < values.shape[1] <= max(known.sum() / 2, 2):
            return None
    else:
        numbers = list(column.numbers.values())
        level, change = np.array([each.summary(column.numbers) for each in people]).T
        values = (change if np.nan_to_num(change).any() or not design.term else level)[:, None]
        known = np.isfinite(level + change)
        if not column.file and max(numbers) <= (1 + NEGLIGIBLE_RANGE) * min(numbers):
            return None
        if (
            (column.file and not design.term)
            or not known.any()
            or (design.term and np.ptp(values[known]) == 0)
        ):
            return None
    if not values[known].any() or not (
        found := _association(design.matrix[known], design.tested, values[known])
    ):
        return None
    correlation, size, p, adjusted = found
    is_used = any(folded(each.name) == folded(column.name) for each in design.used)
    suspect = size >= LARGE_CORRELATION or bool(moved and not is_used and not column.file)
    correlation = abs(correlation) if column.numbers is None else correlation
    adjusted = adjusted or is_used
    return Confound(
        column.name,
        correlation,
        1.0 if adjusted else p,
        suspect and not adjusted,
        adjusted,
        column.numbers is None,
        column.file,
        moved,
    )


def _association(
    matrix: Array, tested: int, columns: Array
) -> tuple[float, float, float, bool] | None:
    """Compute the partial correlation between `columns` and the tested term, given the covariates.

    Return the correlation, its size corrected for the number of categories, its p-value, and
    whether the covariates already contain the columns. Return None if too few people have values.
    """
    others = span(matrix[:, tested:])
    both = np.column_stack([matrix[:, :tested], columns])
    both /= np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    both -= others @ (others.T @ both)
    term = span(both[:, :tested], least=1.0)
    added = span(both[:, tested:], least=1.0)
    if not added.size:
        return 0.0, 0.0, 1.0, True
    pairs = term.shape[1] * added.shape[1]
    spare = len(matrix) - others.shape[1]
    if not pairs or spare <= max(term.shape[1], added.shape[1]):
        return None
    # Pillai's trace, which for one column on either side is the squared correlation.
    smaller = min(term.shape[1], added.shape[1])
    explained = min(float(np.square(added.T @ term).sum()) / smaller, 1.0)
    p = special.betainc((smaller * spare - pairs) / 2, pairs / 2, 1 - explained)
    size = np.sqrt(max(1 - (1 - explained) * (spare - 1) / (spare - pairs / smaller), 0))
    return (
        float(np.copysign(np.sqrt(explained), both[:, 0] @ both[:, tested])),
        float(size),
        float(p),
        False,
    )


def confound_warnings(design: Design, confounds: Sequence[Confound]) -> list[str]:
    """Write the warnings about variables that are confounded with a design's tested term.

    `confounds` comes from `find_confounds`, and only those marked as `suspect` are reported. Each
    property of the scans, such as motion, gets its own warning. The columns of the user's tables
    share one.
    """
    texts = []
    suspects = [each for each in confounds if each.suspect]
    for each in (each for each in suspects if not each.file):
        finding = f"{_relation(design)} (correlation {each.correlation:.2f}, p = {each.p:.2g})"
        if each.changed:
            finding = f"changed between the visits of {each.changed} of {len(design.people)} people"
        remedy = f"Adjust for it with --covariates {each.name}."
        if abs(each.correlation) > 0.999:
            remedy = "No test can separate the two."
        texts.append(
            f"The {OWN_VARIABLES[each.name]} {finding}, which can look like an effect in the test "
            f"{design.name}. {remedy}"
        )
    columns = sorted(
        (each for each in suspects if each.file), key=lambda each: -abs(each.correlation)
    )
    if columns:
        named = listed((f"{each.name} (correlation {each.correlation:.2f})" for each in columns), 8)
        texts.append(
            f"Each of these variables {_relation(design)}: {named}. That can look like an effect "
            f"in the test {design.name}, so add to --covariates those that could cause one."
        )
    return texts


def _relation(design: Design) -> str:
    """Return the phrase by which a warning links a confound to the test: "differs between ..."."""
    if not design.term:
        return "differs between the sessions"
    if design.groups or (len(design.term) == 1 and design.tested > 1):
        return "differs between the groups" + (
            ", or changes differently in them" if design.change else ""
        )
    return f"goes with {design.request.term}"


def describe_groups(design: Design, variables: Variables) -> list[dict[str, str]]:
    """Tabulate each group's size, age, sex and other usual variables, as a row of text per group.

    A design without groups gets one row for everyone.
    """
    grouping = next(
        (factor.column for factor in design.term if factor.column.numbers is None), None
    )
    group_of = design.cells(grouping) if grouping else dict.fromkeys(design.people, "everyone")
    # The rows are stored, so they must not show the values of a column that is not in use.
    used = [folded(each.name) for each in design.used]
    variables = replace(variables, tables=variables.shared(used))
    names = dict.fromkeys(
        (*DESCRIBED, *(folded(each.name) for each in design.used if each.numbers is not None))
    )
    columns = [
        (each, design.cells(each))
        for each in _readable(variables, [name for name in names if variables.has(name)])
    ]
    rows = []
    for group in sorted(set(group_of.values()), key=str):
        members = [label for label in design.people if group_of[label] == group]
        row = {"group": str(group), "people": str(len(members))}
        rows.append(
            row
            | {
                each.name: _summary([cells[label] for label in members])
                for each, cells in columns
                if each.name != (grouping and grouping.name)
            }
        )
    return rows


def _summary(values: Sequence[float | str]) -> str:
    """Format numbers as mean ± standard deviation, and categories with their counts."""
    if numbers := [value for value in values if not isinstance(value, str) and np.isfinite(value)]:
        digits = 3 if abs(np.mean(numbers)) < 1000 else 6
        return f"{np.mean(numbers):.{digits}g}" + (
            f" ± {np.std(numbers, ddof=1):.2g}" if numbers[1:] else ""
        )
    counts = Counter(value for value in values if isinstance(value, str) and value)
    return listed((f"{name} ({count})" for name, count in sorted(counts.items())), 6) or "n/a"
