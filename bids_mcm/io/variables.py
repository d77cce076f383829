"""Read each run's variables from participants.tsv, the tables in phenotype/, and sessions.tsv."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_mcm.io.tables import read_rows
from bids_mcm.io.text import read_json
from bids_mcm.stats.design.columns import Cells
from bids_mcm.stats.design.text import folded
from bids_mcm.stats.design.variables import RunFacts, Variables
from bids_mcm.utils.errors import DataError, UserError

# A later kind of table overrules an earlier one. Two of one kind must agree.
_PARTICIPANTS, _PHENOTYPE, _SESSIONS = range(3)


@dataclass
class _Gathered:
    """One variable, such as age, as it is collected from a dataset's tables.

    `found` holds each run's value with the kind of table and the file that it came from.
    """

    name: str
    found: dict[str, tuple[str, int, str]] = field(default_factory=dict)
    levels: dict[str, str] = field(default_factory=dict)
    fault: str | None = None
    remark: str | None = None

    def add(self, run: RunFacts, text: str, kind: int, file: str) -> None:
        """Record a run's value of this variable from one table, and note any conflict with another.

        A later `kind` of table overrules an earlier one with a remark. Two values from one kind are
        an error, which is raised only if the variable is used.
        """
        earlier, earlier_kind, earlier_file = self.found.get(run.name, (text, kind, file))
        self.found[run.name] = text, kind, file
        if earlier == text or folded(earlier) == folded(text):
            return
        if kind > earlier_kind:
            self.remark = (
                f"{self.name} differs between {earlier_file} and {file}. The value in the latter "
                "is used."
            )
        elif not self.fault:
            files = f"{file} has" if file == earlier_file else f"{earlier_file} and {file} have"
            self.fault = (
                f"{files} two different rows for sub-{run.participant}: its {self.name} is both "
                f"{earlier!r} and {text!r}. Correct one. A value that changes between sessions "
                "belongs in sessions.tsv, with one row for each session."
            )

    def cells(self) -> Cells:
        """Return the collected variable as `Cells`: its text for each run, and where it
        came from.
        """
        file = max(self.found.values(), key=lambda each: each[1])[2]
        texts = {run: text for run, (text, _, _) in self.found.items()}
        return Cells(self.name, file, texts, self.levels, self.fault, self.remark)


def read_variables(root: Path, runs: Sequence[RunFacts]) -> Variables:
    """Read each run's variables, such as age or group, from the tables of a BIDS dataset.

    Parameters
    ----------
    root : Path
        The dataset, whose participants.tsv, phenotype/ and sessions.tsv tables are read.
    runs : sequence of RunFacts
        The runs, which are matched to the tables' rows by participant and session.

    Returns
    -------
    Variables
        Each column's text by run name. A table that cannot be read is noted in `unread`, and causes
        an error only if a column is later requested and not found.
    """
    people: dict[str, list[RunFacts]] = {}
    for run in runs:
        people.setdefault(run.participant.casefold(), []).append(run)
    columns: dict[str, _Gathered] = {}
    unread = []
    labels = _Labels(list(people), "sub-")
    for path, kind, owner, sidecars in _tables(root, runs):
        try:
            names, rows = read_rows(path, "session_id" if kind == _SESSIONS else "participant_id")
            levels = {key: each for sidecar in sidecars for key, each in _levels(sidecar).items()}
        except UserError as error:
            unread.append(str(error))
            continue
        file = "sub-*/sub-*_sessions.tsv" if owner else path.relative_to(root).as_posix()
        for row in rows:
            label = owner or row.pop("participant_id", "")
            session = row.pop("session_id", "")
            # A row that names no one holds for all.
            own = people.get(labels.find(label), []) if label else runs
            if session and kind != _PARTICIPANTS and any(run.session for run in own):
                session = _Labels([run.session for run in own], "ses-").find(session)
                own = [run for run in own if run.session.casefold() == session]
            for key in (key for key in row if own and key != "participant_id"):
                column = columns.setdefault(key, _Gathered(names[key]))
                column.levels |= levels.get(key, {})
                for run in own:
                    column.add(run, row[key], kind, file)
    if not columns and not unread and not (root / "participants.tsv").exists():
        unread.append(f"{root / 'participants.tsv'} does not exist.")
    return Variables(runs, {key: column.cells() for key, column in columns.items()}, unread)


def _tables(root: Path, runs: Sequence[RunFacts]) -> Iterator[tuple[Path, int, str, list[Path]]]:
    """Yield each of a dataset's tables of variables, with its kind, its owner and its sidecars.

    The owner is the participant whose sessions.tsv it is, and otherwise empty.
    """
    tables = [(root / "participants.tsv", _PARTICIPANTS, "")]
    tables += [(path, _PHENOTYPE, "") for path in sorted(root.glob("phenotype/**/[!.]*.tsv"))]
    tables.append((root / "sessions.tsv", _SESSIONS, ""))
    for label in dict.fromkeys(run.participant for run in runs):
        tables.append((root / f"sub-{label}/sub-{label}_sessions.tsv", _SESSIONS, f"sub-{label}"))
    for path, kind, owner in tables:
        if path.exists() or path.is_symlink():
            sidecars = ([root / "sessions.json"] if owner else []) + [path.with_suffix(".json")]
            yield path, kind, owner, [sidecar for sidecar in sidecars if sidecar.exists()]


def _levels(sidecar: Path) -> dict[str, dict[str, str]]:
    """Read the meaning of each column's codes (its Levels) from a table's JSON sidecar.

    The keys are the columns' names, normalised for case.
    """
    found = {}
    for name, about in read_json(sidecar).items():
        if isinstance(about, Mapping) and (levels := about.get("Levels")):
            if not isinstance(levels, Mapping | list):
                raise DataError(
                    f"In {sidecar}, the Levels of {name} must give each code with its meaning."
                )
            pairs = (
                levels.items() if isinstance(levels, Mapping) else zip(levels, levels, strict=True)
            )
            found[folded(name)] = {
                str(code): str(text.get("Description", "") if isinstance(text, Mapping) else text)
                for code, text in pairs
            }
    return found


class _Labels:
    """Matches the participant or session labels in a table to those of the dataset.

    A spreadsheet turns 01 into 1, which is accepted if only one label fits.
    """

    def __init__(self, known: Sequence[str], prefix: str) -> None:
        self._known = {label.casefold() for label in known}
        self._prefix = prefix
        self._padded: dict[str, list[str]] = {}
        for label in self._known:
            self._padded.setdefault(label.lstrip("0") or "0", []).append(label)

    def find(self, given: str) -> str:
        """Return the dataset's label, in lower case and without its prefix, that a table's cell
        means.
        """
        # Only a bare number can have lost its zeros: sub-1 is someone else than sub-01.
        given = folded(given).removesuffix(".0")
        padded = self._padded.get(given, [])
        return (
            padded[0]
            if given not in self._known and len(padded) == 1
            else given.removeprefix(self._prefix)
        )
