"""The cohort's fascicles, everybody's fractions and the tests, as an MRtrix fixel directory."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mcm.core.mixture import Array
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.exports.fixels import write_fixels
from bids_mcm.io.images import open_image
from bids_mcm.plain import Plain
from bids_mcm.steps.group.fascicles import fascicles_record, read_fascicles, read_nodes
from bids_mcm.steps.group.tables import CohortMaps
from bids_mcm.steps.group.tests import CohortNotes
from bids_mcm.store.records import Record
from bids_mcm.store.statmaps import STATISTICS
from bids_mcm.store.step import Job, Step


@dataclass(frozen=True)
class _Images(Mapping[str, Array]):
    """Images by name, each read only when it is asked for: a cohort's would not fit in memory together."""

    paths: Mapping[str, Path]
    mask: Array

    def __getitem__(self, name: str) -> Array:
        return open_image(self.paths[name]).read_rows(self.mask)

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)


@dataclass(frozen=True)
class CohortFixels(Step[Plain]):
    """`tests` are the records of the tests of `vf`."""

    maps: CohortMaps
    tests: Sequence[Record[CohortNotes]]

    @property
    def record(self) -> Record[Plain]:
        names = self.maps.cohort.names
        return Record(names.root, names.record("fixels"), Plain)

    @property
    def lock(self) -> Path:
        return self.maps.cohort.names.lock

    def parents(self) -> list[Record[Any]]:
        return [
            fascicles_record(self.maps.cohort.names),
            *self.maps.records(self.maps.cohort.people, "vf"),
            *self.tests,
        ]

    def make(self, draft: Draft, job: Job) -> Plain:
        cohort, names = self.maps.cohort, self.maps.cohort.names
        folder, nodes = names.other("fixels"), read_nodes(names)
        paths = {"vf": names.map("vf")} | {fit.run.name: self.maps.fractions(fit).path() for fit in cohort.fits}
        for contrast in (contrast for record in self.tests for contrast in record.notes().contrasts):
            paths |= {f"{contrast}_{statistic}": names.statmap(contrast, statistic) for statistic in STATISTICS}
        writer = MapWriter(draft, cohort.space.grid, nodes, {})
        write_fixels(writer, folder, read_fascicles(names, nodes)[1], _Images(paths, nodes), formats={".mif": ""})
        # The lists of files that fixelcfestats and ModelArray ask for.
        draft.add_text(folder / "files.txt", "".join(f"{fit.run.name}.mif\n" for fit in cohort.fits))
        rows = [("vf", f"{fit.run.name}.mif", f"sub-{fit.run.subject}") for fit in cohort.fits]
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
            [("scalar_name", "source_file", "participant_id"), *rows]
        )
        draft.add_text(folder / "cohort.csv", text.getvalue())
        return Plain()
