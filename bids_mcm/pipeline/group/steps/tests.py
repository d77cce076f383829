"""Threshold the stored statistics of one design, and write its maps, tables and findings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.group.steps.compared import ComparedMaps, ComparedTracts
from bids_mcm.pipeline.group.steps.planned import PlannedStep
from bids_mcm.pipeline.group.steps.provenance import design_matrix, with_design
from bids_mcm.pipeline.group.steps.writing import ResultWriter
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.store.tests import StoredTest, TestNotes
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.utils.plain import to_json


@dataclass(frozen=True)
class CohortTests(PlannedStep[TestNotes]):
    """The step that writes the maps and tables of a group test, for one entry of --measures."""

    notes_type = TestNotes
    algorithm = 5

    @cached_property
    def maps(self) -> ComparedMaps:
        """The step that tests the voxels or fascicles."""
        return ComparedMaps(self.plan)

    @cached_property
    def tracts(self) -> ComparedTracts | None:
        """The step that tests the tracts and regions, or None if there are none or only a mean is
        tested.
        """
        if self.plan.design.is_mean or not self.plan.atlas.sets:
            return None
        return ComparedTracts(self.plan)

    @property
    def stored(self) -> StoredTest:
        """The finished test, in the form that reports read."""
        return StoredTest(self.names, self.record.path, self.record.notes(), self.record.identity)

    def inputs(self) -> Mapping[str, object]:
        """Return the test's data and options, whose change outdates its maps and tables."""
        return self.plan.inputs

    def parents(self) -> list[Record[Any]]:
        """Return the records of the computed voxel and tract statistics.

        A change in them outdates these files.
        """
        return [step.record for step in (self.maps, self.tracts) if step]

    def update(self, job: Job) -> bool:
        """Bring the statistics up to date and then their files, and return whether the files were
        rewritten.
        """
        self.maps.update(job)
        if self.tracts:
            self.tracts.update(job)
        return super().update(job)

    def make(self, draft: Draft, job: Job) -> TestNotes:
        """Write each measure's statistical maps and tables."""
        notes = self.plan.new_notes()
        for measure in self.plan.measures:
            self._write(draft, job, measure, notes)
        return notes

    def _write(self, draft: Draft, job: Job, measure: Measure, notes: TestNotes) -> None:
        """Stage one measure's statistical maps and tables, and add their summaries to `notes`."""
        plan = self.plan
        design = plan.sample(measure, job).adjusted_design
        contrast = plan.contrast(measure)
        fields = to_json(with_design(plan.sidecar, design_matrix(design)))
        writer = ResultWriter(draft, self.names, plan, measure, design)
        if len(design.people) < FEWEST_PARTICIPANTS:
            writer.mean(self.maps.array(f"{measure.name} effect"), fields)
            return
        found: list[str] = []
        if self.tracts:
            results = self.tracts.results(measure)
            notes.tracts[contrast] = writer.tables(results, fields)
            if results.conclusion:
                findings = results.conclusion.findings
                found = [name for each in findings for name in (each.tract, *each.tracts) if name]
        baseline = self.maps.array(f"{measure.name} baseline")
        test = self.maps.test(measure)
        notes.contrasts[contrast] = writer.maps(test, baseline, design.people, found, fields)
