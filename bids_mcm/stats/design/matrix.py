"""Build the design matrix of one term, with a row for each person."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, compress, product
from math import prod

import numpy as np

from bids_mcm.stats.design.columns import Column
from bids_mcm.stats.design.estimability import check_controls, check_estimable
from bids_mcm.stats.design.people import Change, Person
from bids_mcm.stats.design.terms import MOST_CATEGORIES, Factor, Term, parse_term, term_name
from bids_mcm.stats.design.text import folded, listed, versus
from bids_mcm.stats.design.variables import GLOBAL, RunFacts, Variables
from bids_mcm.stats.inference.testing import FEWEST_CONTROLS, FEWEST_PARTICIPANTS
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, UsageError
from bids_mcm.utils.plain import Plain


class Request(Plain, frozen=True):
    """One test as the command line asks for it.

    With no `term` and no `change`, the cohort's mean is tested.
    """

    term: str | None = None
    covariates: tuple[str, ...] = ()
    change: str | None = None
    blocks: str | None = None
    tail: str = "both"
    single_case: bool = False


@dataclass(frozen=True)
class Design:
    """A design matrix of shape (people, columns), of which the first `tested` columns are tested.

    The tested columns give the mean, group A minus group B, a slope per unit of a variable, each
    category minus the first, or an interaction of these. Covariates are centred and scaled.
    """

    request: Request
    term: Term
    change: Change | None
    people: Mapping[str, Person]
    matrix: Array
    columns: Sequence[str]
    tested: int
    covariates: Sequence[str]  # as their tables spell them
    used: Sequence[Column]
    changing: Sequence[str]  # the columns that enter as each person's change
    blocks: Array | None
    needs_global: bool
    left_out: Mapping[str, str]  # by participant, why
    warnings: Sequence[str]
    notes: Sequence[str]

    @property
    def name(self) -> str:
        """The test's label in file names, such as PatientVsControl, Age or PostVsPre. It is empty
        for the mean.
        """
        term = (
            "Vs" + versus(self.groups[1:])
            if self.request.single_case and self.groups
            else term_name(self.term)
        )
        return term + (self.change.name if self.change else "")

    @cached_property
    def groups(self) -> tuple[str, str] | None:
        """The names of the two groups if the term only compares two groups, and otherwise None."""
        if len(self.term) != 1 or self.term[0].column.numbers is not None or self.tested > 1:
            return None
        first, second = sorted(
            {str(cell) for cell in self.cells(self.term[0].column).values()}, key=folded
        )
        return self.term[0].groups or (second, first)

    @property
    def is_mean(self) -> bool:
        """Whether this is a one-sample test of the cohort's mean, with no contrast and no
        change.
        """
        return not (self.term or self.change)

    @property
    def contrast(self) -> Array:
        """The contrast matrix that selects the tested columns, with shape (tested, columns)."""
        return np.eye(self.tested, len(self.columns))

    @cached_property
    def baseline_rows(self) -> Array:
        """A mask of the people whose mean is the baseline when an effect is given in per cent."""
        return (
            self.matrix[:, 0] == 0
            if self.groups and not self.change
            else np.ones(len(self.people), bool)
        )

    @property
    def tail(self) -> str:
        """The side that is tested: "both", "greater" or "less"."""
        return "greater" if self.is_mean else self.request.tail

    @property
    def grouping(self) -> Column | None:
        """The first categorical variable in the tested term, or None if all are numeric."""
        return next((each.column for each in self.term if each.column.numbers is None), None)

    def cells(self, column: Column) -> dict[str, float | str]:
        """Return each person's value of a variable: the mean over their runs, or their
        categories.
        """
        if column.numbers is None:
            return {
                label: " and ".join(each.categories(column.labels))
                for label, each in self.people.items()
            }
        return {label: each.summary(column.numbers)[0] for label, each in self.people.items()}

    def only(self, kept: Array) -> "Design":
        """Return the design with only the rows of the people in the boolean mask `kept`.

        Nothing else changes: covariates are not centred again, and blocks keep their numbers.
        """
        people = {label: self.people[label] for label in compress(self.people, kept)}
        blocks = None if self.blocks is None else self.blocks[kept]
        return replace(self, people=people, matrix=self.matrix[kept], blocks=blocks)

    def for_case(self, case: int) -> "Design":
        """Reduce a single-case design to its controls and the case in row `case`."""
        return self.only((self.matrix[:, 0] == 0) | (np.arange(len(self.people)) == case))

    def without(self, person: int) -> "Design":
        """The same model without one row. Raises DataError if the rest cannot be tested."""
        design = self.only(np.arange(len(self.people)) != person)
        _check(design, [""] * len(self.columns))
        return design

    def with_global(self, levels: Array) -> "Design":
        """Add the covariate `global`: each person's median over all white matter, or its change.

        `levels` has shape (people,). Raise DataError if one of them is missing.
        """
        if not np.isfinite(levels).all():
            lacking = [
                f"sub-{label}"
                for label, level in zip(self.people, levels, strict=True)
                if np.isnan(level)
            ]
            raise DataError(
                f"{listed(lacking)} cover(s) under half of the white matter, too little for the "
                "covariate global."
            )
        matrix = np.column_stack([self.matrix, _standardised(levels, centre=not self.change)])
        design = replace(self, matrix=matrix, columns=[*self.columns, GLOBAL], needs_global=False)
        _check(design, [""] * len(self.columns) + [GLOBAL])
        return design


@dataclass
class _Remarks:
    """The warnings and notes for the user that are collected while a design matrix is built.

    `changing` lists the variables that enter as each person's change between visits.
    """

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    changing: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Regressor:
    """One column of a design matrix, with a value for each person."""

    name: str
    values: Array
    # It is not centred, so that a change is tested as if this had not changed.
    is_change: bool = False

    @property
    def centred(self) -> Array:
        """The values minus their mean.

        A change between visits is left as it is, so 0 means none.
        """
        return self.values - self.values.mean() * (not self.is_change)


def build_design(request: Request, variables: Variables) -> Design:
    """Build the design matrix for a requested test, with one row for each person.

    Parameters
    ----------
    request : Request
        The tested term, the covariates, and any change between sessions or exchangeability blocks.
    variables : Variables
        The study's runs, and the table columns that describe them.

    Returns
    -------
    Design
        Its `matrix` (people, columns) holds the tested columns, the intercept, and then the
        standardised covariates, which include the main effects of any interaction. People who lack
        a needed value are left out with a warning.

    Raises
    ------
    DataError, UsageError
        If the request cannot be parsed, or the term cannot be estimated from the remaining people.
    """
    change = Change.parse(request.change, variables) if request.change else None
    term = parse_term(request.term, variables) if request.term else ()
    texts = [text for text in request.covariates if folded(text) != GLOBAL or variables.has(text)]
    covariates = _covariates([parse_term(text, variables) for text in texts], term)
    blocks = variables.column(request.blocks, categories=True) if request.blocks else None
    factors = list(
        {factor.key: factor for each in (term, *covariates, term) for factor in each}.values()
    )
    used = [factor.column for factor in factors] + [
        each for each in (blocks, change and change.column) if each
    ]
    remarks = _Remarks(
        [text for each in used for text in each.warnings],
        [text for each in used for text in each.notes],
    )
    people, left_out = _choose_people(
        variables.runs, term, [factor.column for factor in factors], blocks, change, remarks
    )
    encoded = {factor.key: _encode(factor, people, remarks, factor in term) for factor in factors}

    regressors = _product(term, encoded) if len(term) > 1 else encoded[term[0].key] if term else []
    if term and not regressors:
        raise DataError(
            f"All participants have the same {term[0].column.name}, so there is nothing to test."
        )
    is_indicator = len(term) == 1 and term[0].column.numbers is None
    columns = {each.name: each.values if is_indicator else each.centred for each in regressors}
    columns["mean"] = np.ones(len(people))
    sources = [""] * len(columns)  # the covariate behind each column
    for part in (
        part for each in (term, *covariates) for part in _parts(each) if _keys(part) != _keys(term)
    ):
        for each in _product(part, encoded):
            if each.name not in columns and _varies(each):
                columns[each.name] = _standardised(each.values, centre=not each.is_change)
                sources.append("*".join(factor.column.name for factor in part))
    names = ["*".join(factor.column.name for factor in each) for each in covariates]
    for name, covariate in list(zip(names, covariates, strict=True)):
        if not any(_varies(each) for each in _product(covariate, encoded)):
            remarks.warnings.append(
                f"The covariate {name} is the same for everyone in the test, so nothing is "
                "adjusted for it."
            )
            names.remove(name)
    design = Design(
        request=request,
        term=term,
        change=change,
        people=people,
        matrix=np.column_stack(list(columns.values())),
        columns=list(columns),
        tested=max(len(regressors), 1),
        covariates=names + ([GLOBAL] if len(texts) < len(request.covariates) else []),
        used=used,
        changing=remarks.changing,
        blocks=_block_numbers(blocks, people) if blocks else None,
        needs_global=len(texts) < len(request.covariates),
        left_out=left_out,
        warnings=list(dict.fromkeys(remarks.warnings)),
        notes=list(dict.fromkeys(remarks.notes)),
    )
    _check(design, sources)
    return design


def _varies(regressor: _Regressor) -> bool:
    """Return whether a column of the design matrix carries information.

    A change between visits that everyone shares does, because it differs from no change.
    """
    return bool(np.ptp(regressor.values) or (regressor.is_change and regressor.values.any()))


def _keys(term: Term) -> list[str]:
    """List the sorted variable names of a term, so that age*sex and sex*age compare equal."""
    return sorted(factor.key for factor in term)


def _covariates(terms: Sequence[Term], tested: Term) -> list[Term]:
    """Drop repeated covariates, and any that equals the tested term."""
    return list(
        {tuple(_keys(term)): term for term in terms if _keys(term) != _keys(tested)}.values()
    )


def _parts(term: Term) -> list[Term]:
    """List the main effects and interactions that a product term contains, including itself."""
    return [part for size in range(1, len(term) + 1) for part in combinations(term, size)]


def _product(term: Term, encoded: Mapping[str, Sequence[_Regressor]]) -> list[_Regressor]:
    """Build the design matrix's columns for a main effect or an interaction.

    An interaction gets every product of its variables' centred columns, which `encoded` holds by
    name.
    """
    if len(term) == 1:
        return list(encoded[term[0].key])
    choices = product(*(encoded[factor.key] for factor in term))
    return [
        _Regressor(
            " × ".join(sorted(each.name for each in chosen)),
            np.asarray(prod(each.centred for each in chosen)),
        )
        for chosen in choices
    ]


def _standardised(values: Array, centre: bool) -> Array:
    """Scale a covariate to unit standard deviation, and remove its mean if `centre` is set."""
    return np.asarray(
        (values - values.mean() * centre) / (values.std() or np.abs(values).max() or 1)
    )


def _choose_people(
    runs: Sequence[RunFacts],
    term: Term,
    columns: Sequence[Column],
    blocks: Column | None,
    change: Change | None,
    remarks: _Remarks,
) -> tuple[dict[str, Person], dict[str, str]]:
    """Group the runs by person, and return those who can be tested and why the others cannot.

    A person is left out, with a warning, for a missing value, too few visits or another group.
    """
    by_person: dict[str, list[RunFacts]] = {}
    for run in runs:
        by_person.setdefault(run.participant, []).append(run)
    people = {}
    left_out = {}
    for label, own in by_person.items():
        person = Person.of(own, change)
        if not person:
            left_out[label] = "too few visits"
        elif reason := _unfit(person, term, [*columns, *filter(None, [blocks])]):
            left_out[label] = reason
        else:
            people[label] = person
    once = [label for label, reason in left_out.items() if reason == "too few visits"]
    if change and once:
        remarks.warnings.append(_dropouts(once, by_person, term, change))
    others = [f"sub-{label} ({reason})" for label, reason in left_out.items() if label not in once]
    if others:
        remarks.warnings.append(f"Left out of the test: {listed(others, 40)}.")
    if not people:
        raise DataError(f"No participant can be tested. {' '.join(remarks.warnings)}")
    return people, left_out


def _unfit(person: Person, term: Term, columns: Sequence[Column]) -> str | None:
    """Return the reason why a person cannot be in the test, or None."""
    for column in columns:
        lacking = (
            np.isnan(person.summary(column.numbers)).any()
            if column.numbers
            else not person.categories(column.labels)
        )
        if lacking:
            return f"no {column.name}"
    for factor in (factor for factor in term if factor.column.numbers is None):
        first, *others = person.categories(factor.column.labels)
        if others:
            return f"{factor.column.name} differs between visits; see --change and --subset"
        if factor.groups and first not in factor.groups:
            return f"{factor.column.name} is {first}"
    return None


def _dropouts(
    once: Sequence[str], everyone: Mapping[str, Sequence[RunFacts]], term: Term, change: Change
) -> str:
    """Write the warning that the people in `once` lack a second visit, with their share
    by group.
    """
    lack = (
        f"two visits that differ in {change.column.name}"
        if change.column
        else "the session {} or {}".format(*change.sessions or ())
    )
    text = (
        f"Left out of the test, for lack of {lack}: "
        f"{listed((f'sub-{label}' for label in once), 40)}."
    )
    for column in (factor.column for factor in term if factor.column.numbers is None):
        group = {label: column.labels.get(runs[0].name) for label, runs in everyone.items()}
        lost = Counter(group[label] for label in once)
        sizes = Counter(group.values())
        shares = (
            f"{lost[name]} of {sizes[name]} in {name}" for name in sorted(filter(None, sizes))
        )
        text += f" That is {listed(shares)}. Those who came back may differ from the rest."
    return text


def _encode(
    factor: Factor, people: Mapping[str, Person], remarks: _Remarks, is_tested: bool
) -> list[_Regressor]:
    """Turn one variable into columns of the design matrix, with a value for each person.

    Categories become indicator columns. If people change category between visits, each indicator is
    that of the first visit, and gets a further column for the change.
    """
    column = factor.column
    if column.numbers is not None:
        return _encode_number(column, people, remarks, is_tested)
    found = sorted(
        {label for each in people.values() for label in each.categories(column.labels)}, key=folded
    )
    if len(found) > MOST_CATEGORIES:
        raise DataError(
            f"The {column.title} has {len(found):,} categories, and the limit is "
            f"{MOST_CATEGORIES}. For families or matched pairs, use --blocks."
        )
    if not is_tested:
        remarks.notes.append(f"Adjusting for {column.name} as categories: {listed(found)}.")
    regressors = []
    for name in factor.groups[:1] if factor.groups else found[1:]:
        indicator = {run: float(label == name) for run, label in column.labels.items()}
        level, change = np.array([each.summary(indicator) for each in people.values()]).T
        if change.any():
            remarks.changing.append(column.name)
            level = np.array(
                [each.categories(column.labels)[0] == name for each in people.values()], float
            )
        regressors.append(_Regressor(f"{column.name}: {name}", level))
        regressors += (
            [_Regressor(f"change of {column.name}: {name}", change, True)] if change.any() else []
        )
    return regressors


def _encode_number(
    column: Column, people: Mapping[str, Person], remarks: _Remarks, is_tested: bool
) -> list[_Regressor]:
    """Turn a numeric variable into one column of the design matrix, or none if it is constant.

    In a test of change, a variable that differs between visits enters as each person's change.
    Otherwise it enters as their mean. So does a table's variable that rises or falls in everyone,
    such as age, because adjusting for its change would erase the effect. Doubtful cases add a
    warning to `remarks`.
    """
    numbers = column.numbers or {}
    level, change = np.array([each.summary(numbers) for each in people.values()]).T
    moves_one_way = abs(np.sign(change).mean()) > 0.9
    if change.any() and not (moves_one_way and column.file):
        remarks.notes.append(
            f"{column.name} differs between visits, so each person's change in it is used."
        )
        remarks.changing.append(column.name)
        if moves_one_way and not is_tested:
            remarks.warnings.append(
                f"Everyone's {column.name} changed in the same direction, so the test can hardly "
                "tell that from a change of the tissue, and has little power."
            )
        return [_Regressor(column.name, change, is_change=not is_tested)]
    if change.any():
        remarks.warnings.append(
            f"Everyone's {column.name} changes in the same direction between visits, so adjusting "
            f"for that would erase the change that is tested. Each person's mean {column.name} is "
            "used instead."
        )
    elif (
        is_tested
        and column.file
        and any(
            len({numbers.get(run) for run in each.runs} - {None}) > 1 for each in people.values()
        )
    ):
        remarks.warnings.append(
            f"Each person's visits were averaged, so the slope on {column.name} compares people "
            f"with each other. For the change within people, give --change {column.name}."
        )
    distinct = np.unique(level)
    if (
        2 < len(distinct) <= len(level) / 2
        and distinct[0] in (0, 1)
        and (np.diff(distinct) == 1).all()
    ):
        remarks.warnings.append(
            f"The {column.title} is used as a number. If it codes categories, list their Levels "
            "in the table's JSON sidecar, or start each value with a letter, as in site1."
        )
    return [_Regressor(column.name, level)] if len(distinct) > 1 else []


def _block_numbers(blocks: Column, people: Mapping[str, Person]) -> Array:
    """Number each person's block (--blocks), such as their family, from 0.

    Raise DataError if a person's runs lie in several blocks.
    """
    labels = [each.categories(blocks.labels) for each in people.values()]
    if odd := [f"sub-{label}" for label, own in zip(people, labels, strict=True) if len(own) > 1]:
        raise DataError(
            f"The {blocks.title} puts {listed(odd)} in several blocks. Give each person one value."
        )
    return np.unique([own[0] for own in labels], return_inverse=True)[1]


def _check(design: Design, sources: Sequence[str]) -> None:
    """Raise an error if a design has too few people or blocks, or cannot estimate its term.

    `sources` names the covariate behind each of the matrix's columns.
    """
    request = design.request
    size = len(design.people)
    for factor in (factor for factor in design.term if factor.column.numbers is None):
        sizes = Counter(design.cells(factor.column).values())
        names = factor.groups or sorted(sizes, key=str)
        for name, fewest in zip(
            names, (1, FEWEST_CONTROLS) if request.single_case else [2] * len(names), strict=False
        ):
            if sizes[name] < fewest:
                need = (
                    f"A single case needs {fewest} controls"
                    if request.single_case
                    else "A contrast needs two in each"
                )
                raise DataError(
                    f"The group {name!r} has {sizes[name]} participant(s) that can be tested. "
                    f"{need}."
                )
    if request.single_case and not (len(design.term) == 1 and design.term[0].groups):
        raise UsageError("--single-case needs two groups, as in --contrast group:patient-control.")
    if design.tested > 1 and request.tail != "both":
        raise UsageError(
            f"{request.term} is an F-test, which has no sides. Leave out --tail, or name two "
            "groups."
        )
    if size < FEWEST_PARTICIPANTS and not design.is_mean:
        raise DataError(f"The test {design.name} needs three participants, and has {size}.")
    if design.blocks is not None and (count := len(np.unique(design.blocks))) < max(
        FEWEST_PARTICIPANTS, design.tested + 2
    ):
        raise DataError(
            f"--blocks {request.blocks} gives only {count} block(s). A site belongs in "
            "--covariates."
        )
    if request.single_case:
        check_controls(design.matrix, np.array(sources))
    elif design.term or any(sources):
        term = "The groups are" if design.groups else f"{request.term or 'The change'} is"
        check_estimable(design.matrix, design.tested, np.array(sources), list(design.people), term)
