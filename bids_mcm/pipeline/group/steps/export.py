"""The cohort's fascicles, everybody's fractions and the tests, as an MRtrix fixel directory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.exports.fixels import write_fixels
from bids_mcm.io.images import open_image
from bids_mcm.io.tables import Cell, line
from bids_mcm.pipeline.group.steps.analysis import Analysis
from bids_mcm.pipeline.group.steps.tests import CohortTests
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.statmaps import STATISTICS
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.values import values_record, variables_record
from bids_mcm.stats.design.columns import Cells
from bids_mcm.stats.findings.measures import MEASURES
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain, to_json


@dataclass(frozen=True)
class CohortFixels(NamedStep[Plain]):
    """The step that exports the study's template, each run's fractions and the tests as MRtrix
    fixels.

    Each of the `tests` of fascicles also gets a fixel directory of its own, with a file for each
    person.
    """

    analysis: Analysis
    tests: Sequence[CohortTests]
    columns: Mapping[str, Cells]  # those of the dataset's tables that cohort.csv may hold

    step = "fixels"
    notes_type = Plain
    algorithm = 3

    @property
    def names(self) -> StatNames:
        """The object that builds the BIDS paths of this analysis's output files."""
        return self.analysis.names

    def inputs(self) -> Mapping[str, object]:
        """Return the output folder, mask and covariates, whose change outdates the export."""
        return {
            "the folder": digest(str(self.names.root)),  # cohort.csv needs full paths
            "the mask": self.analysis.choices.mask,
            "the columns": digest(to_json(self.columns)),
        }

    def parents(self) -> list[Record[Any]]:
        """Return the records of the study's values, covariates and tests.

        A change in them outdates the export.
        """
        return [
            values_record(self.analysis.study),
            variables_record(self.analysis.study),
            *(each.record for each in self.tests),
        ]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write a fixel directory with the reference's and each run's fractions, and each test's
        results.
        """
        values = self.analysis.values
        folder = self.names.other("fixels")
        runs = list(self.analysis.fits)

        def data() -> Iterator[tuple[str, Array]]:
            yield "vf", values.reference.vf
            yield from ((run, values.read(run, MEASURES["vf"])) for run in runs)
            for test in self.tests:
                yield from (
                    (f"{test.step}_{name}", each) for name, each in self._statistics(test).items()
                )

        self._write(draft, folder, data())
        draft.add_text(folder / "files.txt", "".join(f"{run}.mif\n" for run in runs))
        draft.add_text(folder / "cohort.csv", self._cohort_table(folder))
        for test in self.tests:
            self._write_test(draft, folder / test.step, test)
        # If each run is one person of the first test, its design serves the whole folder too.
        first = next((each for each in self.tests if each.plan.measures[0].is_fibre_amount), None)
        if first and [each.runs for each in first.plan.design.people.values()] == [
            [run] for run in runs
        ]:
            _write_design(draft, folder, first)
        return Plain()

    def _write(self, draft: Draft, folder: Path, data: Iterator[tuple[str, Array]]) -> None:
        """Stage an MRtrix fixel directory of the template's fascicles, with a .mif file for each of
        `data`.
        """
        reference = self.analysis.values.reference
        writer = MapWriter(draft, reference.space.grid, reference.voxels, {})
        write_fixels(writer, folder, reference.fascicles.directions, data, formats={".mif": ""})

    def _statistics(self, test: CohortTests) -> dict[str, Array]:
        """Read a test's statistical maps back as one value for each of the template's fascicles."""
        reference = self.analysis.values.reference
        paths = {
            name: path
            for name in STATISTICS
            if (path := self.names.statmap(test.step, name)).exists()
        }
        return {
            name: open_image(path).read_rows(reference.voxels)[reference.present]
            for name, path in paths.items()
        }

    def _write_test(self, draft: Draft, folder: Path, test: CohortTests) -> None:
        """Export one test as a fixel directory, with each person's values, the design and the
        results.

        The results are named as MRtrix's fixelcfestats names its own.
        """
        people = test.plan.design.people
        statistics = self._statistics(test)
        read = partial(self.analysis.values.read, measure=test.plan.measures[0])

        def data() -> Iterator[tuple[str, Array]]:
            yield from (
                (f"sub-{label}", person.combine(read)[0]) for label, person in people.items()
            )

        self._write(draft, folder, data())
        draft.add_text(folder / "files.txt", "".join(f"sub-{label}.mif\n" for label in people))
        _write_design(draft, folder, test)
        chances = {"fwe_1mpvalue": "pfwe", "fdr_1mqvalue": "q", "uncorrected_1mpvalue": "p"}
        results = {name: 1 - statistics[own] for name, own in chances.items()} | {
            "mask": test.maps.array("chosen")
        }
        self._write(
            draft,
            folder / "stats",
            iter(
                (results | {"abs_effect": statistics["effect"], "Zstat": statistics["z"]}).items()
            ),
        )

    def _cohort_table(self, folder: Path) -> str:
        """Format cohort.csv for ModelArray, with age, sex and the columns that the command uses."""
        notes = self.analysis.variables
        header = ["scalar_name", "source_file", "participant_id", "session_id"]
        columns = [
            cells for key, cells in self.columns.items() if not cells.fault and key not in header
        ]
        rows: list[Sequence[Cell]] = [[*header, *(cells.name for cells in columns)]]
        for run in (each for each in notes.runs if each.name in self.analysis.fits):
            who = [
                "vf",
                str(folder / f"{run.name}.mif"),
                f"sub-{run.participant}",
                run.session and f"ses-{run.session}",
            ]
            rows.append([*who, *(cells.texts.get(run.name) for cells in columns)])
        return "".join(line(row, ",") + "\n" for row in rows)


def _write_design(draft: Draft, folder: Path, test: CohortTests) -> None:
    """Write the design and contrast for MRtrix, which tests one side. A two-sided test gets two
    rows, the lower first.
    """
    design = test.plan.values.sample(test.plan.design, test.plan.measures[0]).adjusted_design
    signs = (
        {"both": [-1, 1], "less": [-1], "greater": [1]}[design.request.tail]
        if design.tested == 1
        else [1]
    )
    matrices = {
        "design": design.matrix,
        "contrast": np.vstack([sign * design.contrast for sign in signs]) + 0.0,
    }
    matrices |= {"ftests": np.ones((1, design.tested))} if design.tested > 1 else {}
    matrices |= {} if design.blocks is None else {"blocks": design.blocks[:, None] + 1}
    for name, matrix in matrices.items():
        draft.add_text(
            folder / f"{name}.txt",
            "".join(" ".join(f"{x:.9g}" for x in row) + "\n" for row in matrix),
        )
