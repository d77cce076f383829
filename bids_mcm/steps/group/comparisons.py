"""Turn the command's terms into designs, and check each for confounds."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from bids_mcm.errors import DataError, UsageError
from bids_mcm.inference.confounds import Confound, Figure, find_confounds
from bids_mcm.inference.design import Design, build_design
from bids_mcm.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.journal import journal
from bids_mcm.settings import Options
from bids_mcm.steps.group.cohort import People, runs_of
from bids_mcm.steps.group.protocols import Protocol, find_protocols
from bids_mcm.steps.group.variables import OF_RUNS, RunValues, Variables, by_person, column_of, in_session

log = logging.getLogger(__name__)

# A figure that lies this close in all runs moves no measure, however well it goes with the term.
NEGLIGIBLE_RANGE = 0.05
RUN_VARIABLES = {"noise": "noise level", "motion": "head motion", "error": "fit error", "protocol": "protocol"}


@dataclass(frozen=True)
class Comparison:
    """A design, with the runs that it uses and what a reader must know of it."""

    design: Design
    people: People  # in the design's order
    cells: Mapping[str, Mapping[str, str]]  # by participant: the tested column and the covariates
    protocols: Sequence[Protocol]
    confounds: Sequence[Confound]
    warnings: Sequence[str]
    single_case: bool

    def least_share(self, cohort_size: int) -> float:
        """The share of the cohort that must have white matter, or a fascicle, for it to be tested.

        That is half of the smaller group, so what one whole group has lost is still tested.
        """
        if not self.design.groups:
            return 0.25 if self.design.two_sided else 0.5
        first = int(self.design.matrix[:, 0].sum())
        second = len(self.design.participants) - first
        return 0.5 * (second if self.single_case else min(first, second)) / cohort_size


def comparisons(
    people: People, variables: Variables, figures: Mapping[str, Mapping[str, float]], options: Options
) -> list[Comparison]:
    """The cohort's mean, then one for each term. `figures` are each run's own, by run name."""
    with journal() as common:
        protocols = find_protocols(runs_of(people))
    # Without a noise map, the fit error is the best estimate of the noise.
    own: dict[str, dict[str, float | str]] = {
        run: {
            **({"noise": figures[run]["error"]} if "error" in figures[run] else {}),
            **figures[run],
            "protocol": each.name,
        }
        for each in protocols
        for run in each.runs
    }

    def compare(term: str | None, covariates: Sequence[str], change: tuple[str, str] | None) -> Comparison:
        single_case = options.single_case and bool(term)
        covariates = [name for name in covariates if not term or column_of(name) != column_of(term)]
        columns = list(dict.fromkeys(map(column_of, filter(None, (term, *covariates)))))
        with journal() as said:
            paired = _with_both_sessions(people, change) if change else people
            table, differences = _table(paired, columns, variables, own, change)
            design = build_design(table, list(paired), term, covariates, change, single_case, differences)
            _check_size(design)
            chosen = {label: paired[label] for label in design.participants}
            varying = [name for name in OF_RUNS if _varies([own[fit.run.name].get(name) for fit in runs_of(chosen)])]
            confounds = _check_confounds(design, {name: by_person(own, name, chosen, change)[0] for name in varying})
        cells = {label: {name: table[label.casefold()][name] for name in columns} for label in chosen}
        return Comparison(design, chosen, cells, protocols, confounds, common.warnings + said.warnings, single_case)

    if not (options.contrasts or options.change):
        return [compare(None, options.covariates, None)]
    terms: list[str | None] = [*dict.fromkeys(options.contrasts)]
    found = [compare(term, options.covariates, options.change) for term in terms or [None]]
    names = [each.design.case_name if each.single_case else each.design.name for each in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise UsageError(f"Two terms of --contrast would both write maps named {twice[0]}. Give only one of them.")
    return [compare(None, (), None), *found]


def _with_both_sessions(people: People, change: tuple[str, str]) -> People:
    earlier_first = {label: [in_session(runs, session) for session in change[::-1]] for label, runs in people.items()}
    if lacking := [f"sub-{label}" for label, sessions in earlier_first.items() if not all(sessions)]:
        log.warning("Left out of the test, for lack of the session %s or %s: %s.", *change, ", ".join(lacking))
    if len(lacking) == len(people):
        raise DataError(f"No participant has both of the sessions {change[0]} and {change[1]}.")
    return {label: [*first, *second] for label, (first, second) in earlier_first.items() if first and second}


def _table(
    people: People, columns: Sequence[str], variables: Variables, own: RunValues, change: tuple[str, str] | None
) -> tuple[dict[str, dict[str, str]], list[str]]:
    """The cells that `build_design` takes, and the columns that hold differences between sessions."""
    table = {label: dict(row) for label, row in variables.of_people.items()}
    given, differences = {name for row in table.values() for name in row}, []
    for name in (name for name in columns if name not in given):
        values, is_difference = by_person(variables.of_runs if name in variables.columns else own, name, people, change)
        if not values:
            advice = " Motion is known for runs that QSIPrep or --preprocess motion has corrected." * (name == "motion")
            raise DataError(f"No participant has a value for {name}.{advice}")
        differences += [name] * is_difference
        for label, value in values.items():
            table.setdefault(label.casefold(), {})[name] = _as_cell(value)
    return table, differences


def _as_cell(value: float | str) -> str:
    """With an exponent, the point cannot be taken for a thousands separator."""
    if isinstance(value, str):
        return value
    return f"{value:.0f}" if value == round(value) else f"{value:.8e}"


def _check_size(design: Design) -> None:
    if (size := len(design.participants)) >= FEWEST_PARTICIPANTS:
        return
    if design.two_sided:
        raise DataError(f"The test {design.name} needs three participants, and has {size}.")
    level = logging.INFO if size == 1 else logging.WARNING
    log.log(level, "A cohort test needs three participants, so with %d only means are written.", size)


def _varies(values: Sequence[float | str | None]) -> bool:
    numbers = [value for value in values if isinstance(value, float)]
    return not numbers or max(numbers) > (1 + NEGLIGIBLE_RANGE) * min(numbers)


def _check_confounds(design: Design, figures: Mapping[str, Mapping[str, float | str]]) -> list[Confound]:
    confounds = find_confounds(design, cast(Mapping[str, Figure], figures))
    for each in (each for each in confounds if each.suspect):
        log.warning(
            "In %s, the %s %s (correlation %.2f, p = %.2g), which can look like an effect. Adjust for it with "
            "--covariates %s.",
            design.name,
            RUN_VARIABLES[each.name],
            _relation(design),
            each.correlation,
            each.p,
            each.name,
        )
    return confounds


def _relation(design: Design) -> str:
    if design.groups:
        return "changes differently in the two groups" if design.change else "differs between the groups"
    return f"goes with {design.column}" if design.column else "differs between the sessions"
