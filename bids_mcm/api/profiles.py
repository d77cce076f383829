"""A study whose values are tract profiles from another program."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bids_mcm.api.study import Study
from bids_mcm.io.profiles import NODES_FILE, SUBJECTS_FILE, read_profiles, read_subjects
from bids_mcm.stats.design.variables import RunFacts, Variables
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.profiles import ProfileAtlas, profile_measure
from bids_mcm.tracts.names import WHOLE
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import UsageError


class ProfileStudy(Study):
    """The profiles in a folder with AFQ's nodes.csv and subjects.csv. `load` makes one.

    It has tracts and nodes, but no voxels or fascicles, and so no patches. People keep the names
    that the tables give them.
    """

    _elements = ("tracts", "nodes")

    def __init__(self, folder: Path) -> None:
        self._profiles = read_profiles(folder / NODES_FILE)
        visits = {
            f"{subject}_ses-{session}" if session else subject: (subject, session)
            for subject, session in self._profiles.visits
        }
        self._columns = {name: column for column, name in enumerate(visits)}
        self._subjects = {subject.removeprefix("sub-"): subject for subject, _ in visits.values()}
        runs = [
            RunFacts(name, subject.removeprefix("sub-"), session.removeprefix("ses-"))
            for name, (subject, session) in visits.items()
        ]
        self._variables = Variables(runs, read_subjects(folder / SUBJECTS_FILE, visits))
        self._atlas = ProfileAtlas.of(self._profiles.tracts, self._profiles.nodes)
        self._measures = {name: profile_measure(name) for name in self._profiles.values}
        self._space = "AFQ profiles"
        self._signals = None
        self._warnings = []
        self.tract_names = [WHOLE, *self._atlas.all_tracts.names]
        self.measures = list(self._measures)

    @property
    def reference(self) -> NoReturn:
        """Raise AttributeError, because imported tract profiles have no fascicle template."""
        raise AttributeError("Tract profiles have no reference, as they have no place in a brain.")

    def _read(self, run: str, measure: Measure) -> Array:
        """Return one visit's values of a measure at every node of every tract."""
        return self._profiles.values[measure.name][:, self._columns[run]]

    def _lesion(self, runs: Sequence[str]) -> None:
        """Return None, because imported tract profiles carry no lesion masks."""

    def _participant_id(self, label: str) -> str:
        """Return the subjectID under which the imported tables list this person."""
        return self._subjects[label]

    def _kept(self, exclude: Sequence[str]) -> Variables:
        """Return the study's variables without the people or visits that `exclude` names
        exactly.
        """
        names = {
            run.name: {run.name, self._subjects[run.participant]} for run in self._variables.runs
        }
        for label in exclude:
            if not any(label in own for own in names.values()):
                raise UsageError(f"exclude: {label!r} is no subjectID of {NODES_FILE}.")
        return self._variables.only({run for run, own in names.items() if own.isdisjoint(exclude)})

    def graph(self, elements: str) -> Any:
        """Return which "nodes" are neighbours, as `test` takes it, or None for "tracts"."""
        if elements not in self._elements:
            raise UsageError(f"For profiles, elements must be tracts or nodes, not {elements!r}.")
        return super().graph(elements)
