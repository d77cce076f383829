"""Test each patient alone against the controls, and write the results into the patient's folder."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import add_frame
from bids_mcm.pipeline.group.steps.analysis import AppliedDesign
from bids_mcm.pipeline.group.steps.clusters import ClusterNotes
from bids_mcm.pipeline.group.steps.measure import Measured
from bids_mcm.pipeline.group.steps.provenance import describe, summarise
from bids_mcm.pipeline.store.names import Names, StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.result_tables import (
    CASE_COLUMNS,
    FINDING_COLUMNS,
    ResultTables,
    findings_frame,
)
from bids_mcm.pipeline.store.statmaps import StatWriter
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.tests import (
    NOT_FOR_DIAGNOSIS,
    CaseNotes,
    CohortSidecar,
    FalseAlarms,
    StoredCase,
    StoredTest,
    TestNotes,
    case_records,
)
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.named import CaseNorms
from bids_mcm.stats.inference.single_case import SingleCases, single_cases
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain, changed, to_json

# A case's files name no more controls than this, so that they do not grow with the study.
MOST_NAMED = 50


def update_single_cases(applied: AppliedDesign, option: str, job: Job) -> StoredTest:
    """Bring every case up to date for one name in --measures."""
    design_step = CaseDesign(applied, option)
    design_step.update(job)
    norms = [_Norms(applied, measure, job) for measure in applied.analysis.measures_of(option)]
    steps = [SingleCase(design_step, label, norms) for label in design_step.cases]
    for step in steps:
        step.update(job)
    cases = [StoredCase(step.label, step.names, step.record) for step in steps]
    if applied.analysis.atlas.tracts:
        CasesTable(design_step, cases).update(job)
    record = design_step.record
    return StoredTest(design_step.names, record.path, record.notes(), record.identity, cases)


@dataclass(frozen=True)
class _Norms:
    """What the controls show of one measure. It is learnt only if some case needs it."""

    applied: AppliedDesign
    measure: Measure
    job: Job

    @cached_property
    def in_maps(self) -> tuple[SingleCases, Array]:
        """With each element's baseline."""
        sample = self.applied.sample(self.measure, self.job)
        elements = self.applied.map_of(self.measure)
        table = sample.table(elements)
        learnt = single_cases(
            table.values,
            sample.adjusted_design.matrix,
            elements.graph,
            self.job.runner,
            fdr=self.applied.analysis.choices.fdr,
            least_spread=self.measure.least_spread,
        )
        return learnt, table.baseline

    @cached_property
    def named(self) -> CaseNorms:
        sample = self.applied.sample(self.measure, self.job)
        return CaseNorms(sample, self.applied.analysis.atlas, self.applied.values.signals)


@dataclass(frozen=True)
class CaseDesign(NamedStep[TestNotes]):
    """The description of the whole design, which each case's own files point to."""

    applied: AppliedDesign
    option: str

    notes_type = TestNotes
    algorithm = 4

    @property
    def names(self) -> StatNames:
        return self.applied.analysis.names

    @property
    def step(self) -> str:
        return self.applied.step_name(self.option)

    @property
    def file(self) -> Path:
        return self.names.table("design", self.step).with_suffix(".json")

    @cached_property
    def rows(self) -> dict[str, int]:
        return {label: row for row, label in enumerate(self.applied.design.people)}

    @cached_property
    def controls(self) -> list[str]:
        return [label for label, row in self.rows.items() if not self.applied.design.matrix[row, 0]]

    @cached_property
    def cases(self) -> list[str]:
        return [label for label, row in self.rows.items() if self.applied.design.matrix[row, 0]]

    @cached_property
    def sidecar(self) -> CohortSidecar:
        return describe(self.applied, self.option)

    @cached_property
    def _inputs(self) -> Mapping[str, object]:
        description = digest(to_json([self.sidecar, summarise(self.applied)]))
        return {**self.applied.origin.inputs, "the description": description}

    def inputs(self) -> Mapping[str, object]:
        return self._inputs

    def displaced(self, notes: TestNotes, job: Job) -> list[Record[CaseNotes]]:
        """The results of those who are cases no longer."""
        folders = {f"sub-{label}" for label in self.cases}
        everybody = case_records(self.names, self.step)
        return [record for record in everybody if record.path.parents[1].name not in folders]

    def make(self, draft: Draft, job: Job) -> TestNotes:
        applied = self.applied
        draft.add_text(self.file, as_json(to_json(self.sidecar) | STAMP))
        measures = [each.name for each in applied.analysis.measures_of(self.option)]
        summary = summarise(applied)
        return TestNotes(
            self.sidecar, {}, applied.design.name, applied.origin, {}, summary, measures
        )

    def false_alarms(self, flagged: Sequence[int], rate: float, inflation: float) -> FalseAlarms:
        labels = list(self.rows)
        names = [f"sub-{labels[row]}" for row in flagged[:MOST_NAMED]]
        return FalseAlarms(len(self.controls), names, rate, inflation)


@dataclass(frozen=True)
class SingleCase(NamedStep[CaseNotes]):
    design: CaseDesign
    label: str
    norms: Sequence[_Norms]

    notes_type = CaseNotes
    algorithm = 3

    @cached_property
    def runs(self) -> list[Measured]:
        analysis = self.design.applied.analysis
        space = analysis.values.reference.space
        person = self.design.applied.design.people[self.label]
        return [Measured(analysis.fits[run], space, analysis.study) for run in person.runs]

    @cached_property
    def names(self) -> Names:
        entities = {"sub": self.label, "space": self.runs[0].space.name}
        return replace(self.runs[0].names, entities=entities, analysis=self.design.names.analysis)

    @property
    def step(self) -> str:
        return self.design.step

    @property
    def shown(self) -> list[str]:
        """Whose values the tables and plots hold: the case, then the controls or an even sample."""
        controls = self.design.controls
        return [self.label, *controls[:: math.ceil(len(controls) / MOST_NAMED)]]

    def inputs(self) -> Mapping[str, object]:
        return {"the test": digest(self.design.inputs())}

    def parents(self) -> list[Record[Any]]:
        return [each.record for each in self.runs]

    def _sidecar(self) -> CohortSidecar:
        """Without the lists of everyone, which stand once in the design's own file."""
        whole = self.design.sidecar
        test = changed(whole.test, participants=[f"sub-{self.label}"], design=None, left_out={})
        sources = [uri for each in self.runs for uri in each.fit.notes.sidecar.sources]
        design = f"bids::{self.design.file.relative_to(self.names.root).as_posix()}"
        return changed(whole, test=test, sources=[*sources, design], protocols=())

    def make(self, draft: Draft, job: Job) -> CaseNotes:
        notes = CaseNotes(self._sidecar(), {}, {}, shown=self.shown)
        about = to_json(notes.sidecar)
        about |= {"Case": f"sub-{self.label}", "IntendedUse": NOT_FOR_DIAGNOSIS}
        for norms in self.norms:
            self._write_maps(draft, norms, about, notes)
            if self.design.applied.analysis.atlas.sets:
                self._write_tables(draft, norms, about, notes)
        return notes

    def _write_maps(
        self, draft: Draft, norms: _Norms, about: dict[str, Any], notes: CaseNotes
    ) -> None:
        applied = self.design.applied
        measure = norms.measure
        contrast = measure.name + applied.design.name
        elements = applied.map_of(measure)
        learnt, baseline = norms.in_maps
        alarms = self.design.false_alarms(learnt.flagged, learnt.false_alarm_rate, learnt.inflation)
        grid = applied.values.reference.space.grid
        maps = MapWriter(
            draft, grid, elements.layout.mask, about | {"FalseAlarms": to_json(alarms)}
        )
        writer = StatWriter(maps, self.names.statistics, elements.layout, measure.unit)
        people = {label: applied.design.people[label] for label in self.shown}
        sample = ClusterNotes(applied.analysis, measure, elements).sample(people, baseline)
        test = elements.localised(learnt.test(self.design.rows[self.label]))
        notes.contrasts[contrast] = writer.test(
            contrast, test, applied.analysis.choices.fdr, sample
        )
        notes.false_alarms[contrast] = alarms

    def _write_tables(
        self, draft: Draft, norms: _Norms, about: dict[str, Any], notes: CaseNotes
    ) -> None:
        applied = self.design.applied
        contrast = norms.measure.name + applied.design.name
        row = self.design.rows[self.label]
        results = norms.named.test(row, [self.design.rows[label] for label in self.shown])
        caution = norms.named.cautions.get("tracts") or norms.named.cautions["regions"]
        rate = len(caution.flagged) / len(self.design.controls)
        alarms = self.design.false_alarms(caution.flagged, rate, caution.inflation)
        tracts = applied.analysis.atlas.tracts
        tables = ResultTables(results, norms.measure, applied.design, tracts, case=row)
        fields = about | {"FalseAlarms": to_json(alarms)} | STAMP
        notes.tracts[contrast] = tables.write(draft, self.names.statistics, fields)
        notes.tract_alarms[contrast] = alarms


@dataclass(frozen=True)
class CasesTable(NamedStep[Plain]):
    """Every case's findings in one table for each measure."""

    design: CaseDesign
    cases: Sequence[StoredCase]

    notes_type = Plain

    @property
    def names(self) -> StatNames:
        return self.design.names

    @property
    def step(self) -> str:
        return f"{self.design.step}-cases"

    def inputs(self) -> Mapping[str, object]:
        return {"the cases": digest([case.record.identity for case in self.cases])}

    def parents(self) -> list[Record[Any]]:
        return [self.design.record]

    def make(self, draft: Draft, job: Job) -> Plain:
        columns = {"participant_id": "The case."} | FINDING_COLUMNS | {"z": CASE_COLUMNS["z"]}
        outcomes = {f"sub-{case.label}": case.record.notes().tracts for case in self.cases}
        for contrast in next(iter(outcomes.values())):
            conclusions = {who: own[contrast].conclusion for who, own in outcomes.items()}
            frames = [
                findings_frame(conclusion).astype(object).assign(participant_id=who)
                for who, conclusion in conclusions.items()
                if conclusion
            ]
            untested = {
                who: each.reason for who, each in conclusions.items() if each and each.reason
            }
            about = {"Tested": len(untested) < len(conclusions), "NotTested": untested}
            fields = (
                to_json(self.design.sidecar) | about | {"IntendedUse": NOT_FOR_DIAGNOSIS} | STAMP
            )
            add_frame(
                draft, self.names.table("cases", contrast), columns, pd.concat(frames), fields
            )
        return Plain()
