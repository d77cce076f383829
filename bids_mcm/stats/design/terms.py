"""Read the terms of --contrast and --covariates.

They are split at ':', '-', '*' and '^2', and never evaluated.
"""

import re
from dataclasses import dataclass
from itertools import combinations

from bids_mcm.stats.design.columns import Column
from bids_mcm.stats.design.text import folded, listed, versus
from bids_mcm.stats.design.variables import Variables
from bids_mcm.utils.errors import UsageError

MOST_CATEGORIES = 100
# An F-test of more groups than this is not followed by the tests of all their pairs.
MOST_PAIRED_GROUPS = 6
MOST_FACTORS = 3


@dataclass(frozen=True)
class Factor:
    """One variable in a term.

    With `groups`, only those two categories are compared, as A minus B.
    """

    column: Column
    groups: tuple[str, str] | None = None

    @property
    def key(self) -> str:
        """The variable's name, normalised for case and spacing."""
        return folded(self.column.name)


# The product of its factors. A square has the same one twice.
Term = tuple[Factor, ...]


def parse_term(text: str, variables: Variables) -> Term:
    """Parse a term of a linear model, such as "age", "group:patient-control" or "age*sex".

    Parameters
    ----------
    text : str
        COLUMN, COLUMN:A-B (category A minus category B) or COLUMN^2, or an interaction of up to
        three factors joined by ``*``. A column's own name may contain those signs.
    variables : Variables
        The study's variables, among which the columns are looked up.

    Returns
    -------
    tuple of Factor
        The factors whose product is the term. A squared column occurs twice.

    Raises
    ------
    UsageError
        If the text has another form, or names an unknown column.
    """
    text = text.strip()
    if variables.has(text) and not (text.endswith("²") and variables.has(text[:-1])):
        return (Factor(variables.column(text)),)
    for cut in (match.start() for match in re.finditer(r"(?<!\*)\*(?!\*)", text)):
        if _names_a_column(text[cut + 1 :], variables) and text[:cut].strip():
            term = parse_term(text[:cut], variables) + parse_term(text[cut + 1 :], variables)
            if len(term) > MOST_FACTORS:
                raise UsageError(
                    f"{text!r} has over {MOST_FACTORS} factors. Give bids_mcm.test such a design."
                )
            return term
    if squared := re.fullmatch(r"(.+?) ?(\^ ?2|\*\*2|²)", text):
        column = variables.column(squared[1])
        if column.numbers is None:
            raise UsageError(f"{text!r} needs numbers, and the {column.title} holds categories.")
        return Factor(column), Factor(column)
    name = next(
        (text[: m.start()] for m in re.finditer(":", text) if variables.has(text[: m.start()])),
        None,
    )
    if name is None:
        # Says what is known.
        variables.column(re.split("[:*]", text)[-1 if _names_a_column(text, variables) else 0])
        raise UsageError(f"{text!r} must look like group:patient-control, age, age^2 or age*sex.")
    column = variables.column(name, categories=True)
    return (Factor(column, _groups(column, text[len(name) + 1 :], text)),)


def _names_a_column(text: str, variables: Variables) -> bool:
    """Return whether a term's text is, or begins with, the name of a known variable."""
    return variables.has(text) or variables.has(re.split(r"[:*^²]", text)[0])


def _groups(column: Column, pair: str, text: str) -> tuple[str, str]:
    """Split "A-B" into two categories of the column, whose names may contain hyphens themselves."""
    splits = [
        (column.category(pair[: m.start()]), column.category(pair[m.end() :]))
        for m in re.finditer("[-–]", pair)
    ]
    found = [(first, second) for first, second in splits if first and second and first != second]
    if len(found) != 1:
        values = listed(sorted(set(column.labels.values())), 40)
        raise UsageError(f"{text!r} must name two of the values of the {column.title}: {values}.")
    return found[0]


def term_name(term: Term) -> str:
    """Label a term for file names, such as PatientVsControl, Age, AgeSquared or
    PatientVsControlByAge.
    """
    if len(term) == 2 and term[0].key == term[1].key:
        return versus([term[0].column.name]) + "Squared"
    return "By".join(versus(factor.groups or [factor.column.name]) for factor in term)


def pairs_after(text: str, variables: Variables) -> list[str]:
    """List the pairwise contrasts that follow the F-test of a variable with 3 to 6 categories.

    If `text` is "site", a column of `variables` with the categories a, b and c, the result is
    ["site:a-b", "site:a-c", "site:b-c"]. For any other kind of term it is empty.
    """
    (factor, *others) = parse_term(text, variables)
    if others or factor.groups or factor.column.numbers is not None:
        return []
    groups = sorted(set(factor.column.labels.values()), key=folded)
    pairs = combinations(groups, 2) if 2 < len(groups) <= MOST_PAIRED_GROUPS else ()
    return [f"{text}:{first}-{second}" for first, second in pairs]
