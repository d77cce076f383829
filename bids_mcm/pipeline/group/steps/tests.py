"""Threshold the stored statistics of one design, and write its maps, tables and findings."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.group.steps.analysis import AppliedDesign
from bids_mcm.pipeline.group.steps.clusters import ClusterNotes
from bids_mcm.pipeline.group.steps.compared import ComparedMaps, ComparedTracts
from bids_mcm.pipeline.group.steps.provenance import describe, design_matrix, summarise, with_design
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.result_tables import ResultTables
from bids_mcm.pipeline.store.statmaps import StatWriter
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.tests import CohortSidecar, StoredTest, TestNotes
from bids_mcm.stats.findings.elements import MapElements
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.utils.plain import to_json


@dataclass(frozen=True)
class CohortTests(NamedStep[TestNotes]):
    """Of one name in --measures. `family` is the number of maps that the command tests."""

    applied: AppliedDesign
    option: str
    family: int | None = None

    notes_type = TestNotes
    algorithm = 4

    @property
    def names(self) -> StatNames:
        return self.applied.analysis.names

    @property
    def step(self) -> str:
        return self.applied.step_name(self.option)

    @cached_property
    def maps(self) -> ComparedMaps:
        return ComparedMaps(self.applied, self.option)

    @cached_property
    def tracts(self) -> ComparedTracts | None:
        if self.applied.design.is_mean or not self.applied.analysis.atlas.sets:
            return None
        return ComparedTracts(self.applied, self.option)

    @cached_property
    def sidecar(self) -> CohortSidecar:
        return describe(self.applied, self.option, self.family)

    @property
    def stored(self) -> StoredTest:
        return StoredTest(self.names, self.record.path, self.record.notes(), self.record.identity)

    def inputs(self) -> Mapping[str, object]:
        description = digest(to_json([self.sidecar, summarise(self.applied)]))
        return {**self.applied.origin.inputs, "the description": description}

    def parents(self) -> list[Record[Any]]:
        return [step.record for step in (self.maps, self.tracts) if step]

    def update(self, job: Job) -> bool:
        self.maps.update(job)
        if self.tracts:
            self.tracts.update(job)
        return super().update(job)

    def make(self, draft: Draft, job: Job) -> TestNotes:
        applied = self.applied
        measures = self.maps.measures
        names = [each.name for each in measures]
        notes = TestNotes(
            self.sidecar, {}, applied.design.name, applied.origin, {}, summarise(applied), names
        )
        elements = applied.map_of(measures[0])
        for measure in measures:
            self._write(draft, job, measure, elements, notes)
        return notes

    def _write(
        self, draft: Draft, job: Job, measure: Measure, elements: MapElements, notes: TestNotes
    ) -> None:
        """One measure's files. What they hold is added to the notes."""
        analysis = self.applied.analysis
        design = self.applied.sample(measure, job).adjusted_design
        contrast = measure.name + design.name
        fields = to_json(with_design(self.sidecar, design_matrix(design)))
        maps = MapWriter(draft, analysis.values.reference.space.grid, elements.layout.mask, fields)
        writer = StatWriter(maps, self.names, elements.layout, measure.unit, self.family)
        if len(design.people) < FEWEST_PARTICIPANTS:
            writer.effect(contrast, self.maps.array(f"{measure.name} effect"))
            return
        found: list[str] = []
        if self.tracts:
            results = self.tracts.results(measure)
            tables = ResultTables(results, measure, design, analysis.atlas.tracts, self.family or 1)
            notes.tracts[contrast] = tables.write(draft, self.names, fields | STAMP)
            found = (
                [each.tract for each in results.conclusion.findings] if results.conclusion else []
            )
        sample = None
        if not design.is_mean:
            baseline = self.maps.array(f"{measure.name} baseline")
            sample = ClusterNotes(analysis, measure, elements, design, found).sample(
                design.people, baseline
            )
        test = self.maps.test(measure)
        notes.contrasts[contrast] = writer.test(contrast, test, analysis.choices.fdr, sample)
