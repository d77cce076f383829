"""The tracts' profiles as AFQ-Browser and AFQ-Insight read them."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_mcm.io.atomic import as_json
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import cell_text, line
from bids_mcm.pipeline.group.steps.tables import TractTables
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.store.values import variables_record
from bids_mcm.stats.design.columns import Cells
from bids_mcm.stats.design.people import Person
from bids_mcm.tracts.bundles import NODES
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain, to_json


@dataclass(frozen=True)
class AfqTables(TractTables):
    """The step that writes the profiles for AFQ-Browser and AFQ-Insight.

    Both tools expect one row per subject, so with sessions each visit is a subject of its own. The
    runs of a visit are averaged. subjects.csv holds age, sex and the `private` columns that tests
    use.
    """

    private: tuple[Cells, ...] = ()

    step = "afq"
    algorithm = 3

    def inputs(self) -> Mapping[str, object]:
        """Return the mask and the covariates, whose change outdates the export."""
        names = [cells.name for cells in self.private]
        values = digest(to_json(self.private))
        return {**super().inputs(), "the covariates": names, "their values": values}

    def parents(self) -> list[Record[Any]]:
        """Return the records of the study's values, tracts and covariates.

        A change in them outdates the export.
        """
        return [*super().parents(), variables_record(self.source.study)]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write the tract profiles, the subjects' variables and each tract's centre line
        for AFQ.
        """
        folder = self.names.other("afq")
        has_visits = len(self.source.visits) > len({run.participant for run in self.source.runs})
        visits = {
            f"sub-{participant}_ses-{session}" if has_visits else f"sub-{participant}": visit
            for (participant, session), visit in self.source.visits.items()
        }
        tracts = self.source.atlas.all_tracts.names
        kept = self._tracts_with_values(visits)
        draft.add(folder / "nodes.csv", lambda path: self._write_nodes(path, visits, kept))
        draft.add_text(folder / "subjects.csv", self._subjects(visits, has_visits))
        assert self.source.atlas.tracts
        cores = self.source.atlas.tracts.cores.astype(float).round(2)
        fibres = {tracts[n]: {"coreFiber": cores[n].tolist()} for n in kept}
        draft.add_text(folder / "streamlines.json", as_json(fibres))
        return Plain()

    def _profiles(self, visit: Person) -> Array:
        """Return a visit's mean profiles, with shape (tracts, NODES, measures)."""
        nodes = self.source.atlas.all_nodes
        measures = [each for each in self.source.measures if each.can_be_tested]

        def of_run(run: str) -> Array:
            columns = [nodes.reduce(each, self.source.values.read(run, each)) for each in measures]
            return np.column_stack(columns)

        values, _baseline = visit.combine(of_run)
        return values.reshape(-1, NODES, len(measures))

    def _tracts_with_values(self, visits: Mapping[str, Person]) -> list[int]:
        """List the tracts that have a value in some node for some visit."""
        known = [
            np.any(np.isfinite(self._profiles(each)).all(axis=2), axis=1)
            for each in visits.values()
        ]
        return np.flatnonzero(np.any(known, axis=0)).tolist()

    def _write_nodes(self, path: Path, visits: Mapping[str, Person], kept: list[int]) -> None:
        """Write nodes.csv. AFQ-Insight fails on a node that is empty for everyone, so such nodes
        are interpolated.
        """
        tracts = self.source.atlas.all_tracts.names
        names = [each.name for each in self.source.measures if each.can_be_tested]
        places = {
            "tractID": np.repeat([cell_text(tracts[n]) for n in kept], NODES),
            "nodeID": np.tile(np.arange(NODES), len(kept)),
        }
        seen = np.zeros((len(kept), NODES, len(names)), bool)
        for visit in visits.values():
            seen |= np.isfinite(self._profiles(visit)[kept])
        with path.open("w", encoding="utf-8", newline="\n") as file:
            for number, (label, visit) in enumerate(visits.items()):
                values = _filled(self._profiles(visit)[kept], ~seen).reshape(-1, len(names))
                frame = pd.DataFrame({"subjectID": label, **places}).join(
                    pd.DataFrame(values, columns=names)
                )
                frame.to_csv(
                    file, header=not number, index=False, float_format="%.6g", lineterminator="\n"
                )

    def _subjects(self, visits: Mapping[str, Person], has_visits: bool) -> str:
        """Format AFQ's subjects.csv, with a row for each visit and the variables that may be
        shared.
        """
        tables = [*variables_record(self.source.study).notes().tables.values(), *self.private]
        columns = [cells for cells in tables if not cells.fault]
        who = ["participant_id", "session_id"] if has_visits else []
        # AFQ-Insight takes the first column for a row number.
        lines = ["," + line(["subjectID", *who, *(cells.name for cells in columns)], ",")]
        for number, label in enumerate(sorted(visits)):
            cells = [each.texts.get(visits[label].runs[0]) for each in columns]
            parts = label.split("_") if has_visits else []
            lines.append(line([number, label, *parts, *cells], ","))
        return "\n".join(lines) + "\n"


def _filled(profiles: Array, empty: Array) -> Array:
    """Interpolate the `empty` nodes of tract profiles (tracts, NODES, measures) linearly,
    in place.
    """
    for tract, measure in np.argwhere(empty.any(axis=1)):
        values = profiles[tract, :, measure]
        known = np.flatnonzero(np.isfinite(values))
        gaps = np.flatnonzero(empty[tract, :, measure])
        if len(known):
            values[gaps] = np.interp(gaps, known, values[known])
    return profiles
