"""What is known of each person: from participants.tsv, from sessions.tsv, and from their runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from bids_mcm.errors import UsageError
from bids_mcm.inference.design import as_numbers, find_column, parse_contrast
from bids_mcm.io.tables import read_participants, read_sessions
from bids_mcm.settings import Options
from bids_mcm.steps.group.cohort import People, runs_of
from bids_mcm.store.fit import StoredFit

# Variables that each run has of its own.
OF_RUNS = ("noise", "motion", "error", "protocol")
# By run name and variable.
RunValues = Mapping[str, Mapping[str, float | str]]


@dataclass(frozen=True)
class Variables:
    """The columns that a command names. All keys but run names are in lower case."""

    of_people: Mapping[str, Mapping[str, str]]
    of_runs: RunValues  # from sessions.tsv

    @property
    def columns(self) -> set[str]:
        return {name for rows in (self.of_people, self.of_runs) for row in rows.values() for name in row}


def session_of(fit: StoredFit) -> str:
    return fit.run.entities.get("ses", "").casefold()


def column_of(term: str) -> str:
    """The column of a contrast's term or a covariate, as tables are keyed."""
    return term.partition(":")[0].strip().casefold()


def read_variables(root: Path, people: People, options: Options) -> Variables:
    """Read and check them before any long step, so that a mistyped name stops the job at once."""
    _check_sessions(people, options.change)
    wanted = {*map(column_of, options.contrasts), *(name.strip().casefold() for name in options.covariates)}
    path = root / "participants.tsv"
    of_people = read_participants(path, list(people), wanted) if wanted and path.exists() else {}
    further = wanted - {name for row in of_people.values() for name in row}
    sessions = {label: [session_of(fit) for fit in runs] for label, runs in people.items()}
    rows = read_sessions(root, sessions, further) if further else {}
    cells = {fit.run.name: rows.get((fit.run.subject.casefold(), session_of(fit)), {}) for fit in runs_of(people)}
    if not of_people and further - {*OF_RUNS} - {name for row in cells.values() for name in row}:
        read_participants(path, list(people))  # says that the file is missing
    everything = {**of_people, **cells, "": dict.fromkeys(further & {*OF_RUNS}, "0")}
    for term in options.contrasts:
        if column_of(term) not in further & {*OF_RUNS}:
            parse_contrast(everything, term)
    for name in options.covariates:
        find_column(everything, name)
    return Variables(of_people, _typed(cells, further))


def _check_sessions(people: People, change: tuple[str, str] | None) -> None:
    known = sorted({session_of(fit) for fit in runs_of(people)} - {""})
    if unknown := [name for name in change or () if name.casefold() not in known]:
        raise UsageError(
            f"--change names the session {unknown[0]!r}, which no fitted run has. "
            + (f"The sessions are: {', '.join(known)}." if known else "The runs have no sessions.")
        )


def _typed(cells: Mapping[str, Mapping[str, str]], columns: set[str]) -> RunValues:
    """The cells of these columns, as numbers where a column holds numbers."""
    values: dict[str, dict[str, float | str]] = {run: {} for run in cells}
    for column in sorted(columns):
        texts = {run: row[column] for run, row in cells.items() if column in row}
        numbers = as_numbers(column, list(texts.values()))
        for run, value in zip(texts, texts.values() if numbers is None else numbers.tolist(), strict=True):
            values[run][column] = value
    return values


def in_session(runs: Sequence[StoredFit], session: str) -> list[StoredFit]:
    return [fit for fit in runs if session_of(fit) == session.casefold()]


def by_person(
    values: RunValues, name: str, people: People, change: tuple[str, str] | None
) -> tuple[dict[str, float | str], bool]:
    """One value for each person whose runs have it, and whether those are differences between the sessions.

    Numbers are averaged over runs, and different categories are joined. With a `change`, a number that differs
    between anyone's sessions becomes that difference.
    """

    def over(runs: Sequence[StoredFit]) -> float | str | None:
        found = [values[fit.run.name][name] for fit in runs if name in values[fit.run.name]]
        if found and isinstance(found[0], str):
            return " and ".join(dict.fromkeys(map(str, found)))
        return fmean(map(float, found)) if found else None

    known = {label: value for label, runs in people.items() if (value := over(runs)) is not None}
    if not change or any(isinstance(value, str) for value in known.values()):
        return known, False
    pairs = {label: [over(in_session(people[label], session)) for session in change] for label in known}
    differences = {label: float(b) - float(a) for label, (b, a) in pairs.items() if a is not None and b is not None}
    return (dict(differences), True) if any(differences.values()) else (known, False)
