"""Test each patient alone against the controls, and write the results into the patient's folder."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import add_frame
from bids_mcm.pipeline.group.steps.case_privacy import own_warnings
from bids_mcm.pipeline.group.steps.measure import Measured
from bids_mcm.pipeline.group.steps.planned import PlannedStep, PlannedTest, lesion_of
from bids_mcm.pipeline.group.steps.writing import ResultWriter
from bids_mcm.pipeline.store.finding_tables import CASES_COLUMNS, CASES_RENAMED, findings_frame
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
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


def update_single_cases(plan: PlannedTest, fits: Mapping[str, StoredFit], job: Job) -> StoredTest:
    """Bring every case of a single-case test up to date. `fits` are by the name of the run."""
    design_step = CaseDesign(plan)
    design_step.update(job)
    norms = [_Norms(plan, measure, job) for measure in plan.measures]
    space = plan.values.reference.space
    cases = []
    labels = _labels(plan, are_cases=True)
    with job.runner.progress(f"Testing each case ({plan.step})", len(labels)) as advance:
        for label in labels:
            own = plan.design.people[label].runs
            step = SingleCase(
                plan, label, [Measured(fits[run], space, plan.study) for run in own], norms
            )
            step.update(job)
            cases.append(StoredCase(label, step.names, step.record))
            advance(1)
    record = design_step.record
    if plan.atlas.tracts:
        CasesTable(plan, record, cases).update(job)
    return StoredTest(plan.names, record.path, record.notes(), record.identity, cases)


def _labels(plan: PlannedTest, are_cases: bool) -> list[str]:
    """The participant labels of the cases, or of the controls."""
    is_case = plan.design.matrix[:, 0] != 0
    return [label for row, label in enumerate(plan.design.people) if is_case[row] == are_cases]


def _design_file(plan: PlannedTest) -> Path:
    """Return the path of the JSON file that describes the design that all single cases share."""
    return plan.names.table("design", plan.step).with_suffix(".json")


@dataclass(frozen=True)
class _Norms:
    """The controls' normative models of one measure, which are fitted only if some case
    needs them.
    """

    plan: PlannedTest
    measure: Measure
    job: Job

    @cached_property
    def in_maps(self) -> tuple[SingleCases, Array]:
        """The controls' model in every voxel or fascicle, and the baseline of percentages there."""
        sample = self.plan.sample(self.measure, self.job)
        elements = self.plan.domain.elements(self.measure)
        table = sample.table(elements)
        learnt = single_cases(
            table.values,
            sample.adjusted_design.matrix,
            elements.graph,
            self.job.runner,
            fdr=self.plan.choices.fdr,
            least_spread=self.measure.least_spread,
        )
        return learnt, table.baseline

    @cached_property
    def named(self) -> CaseNorms:
        """The controls' model in the tracts, their nodes and any atlas regions."""
        sample = self.plan.sample(self.measure, self.job)
        return CaseNorms(sample, self.plan.atlas, self.plan.values.signals)


@dataclass(frozen=True)
class CaseDesign(PlannedStep[TestNotes]):
    """The step that writes the design of a single-case test, which each case's files refer to."""

    notes_type = TestNotes
    algorithm = 4

    def inputs(self) -> Mapping[str, object]:
        """Return the test's data and options, whose change outdates the written design."""
        return self.plan.inputs

    def displaced(self, notes: TestNotes, job: Job) -> list[Record[CaseNotes]]:
        """Return the records of the people who are no longer cases, so that their results are
        removed.
        """
        folders = {f"sub-{label}" for label in _labels(self.plan, are_cases=True)}
        everybody = case_records(self.names, self.step)
        return [record for record in everybody if record.path.parents[1].name not in folders]

    def make(self, draft: Draft, job: Job) -> TestNotes:
        """Write the design that all single cases of the test share."""
        draft.add_text(_design_file(self.plan), as_json(to_json(self.plan.sidecar) | STAMP))
        return self.plan.new_notes()


@dataclass(frozen=True)
class SingleCase(NamedStep[CaseNotes]):
    """The step that compares one patient (`label`, with measured `runs`) with the controls."""

    plan: PlannedTest
    label: str
    runs: Sequence[Measured]
    norms: Sequence[_Norms]

    notes_type = CaseNotes
    algorithm = 4

    @cached_property
    def names(self) -> Names:
        """The names of the patient's files in this space and analysis."""
        entities = {"sub": self.label, "space": self.runs[0].space.name}
        return replace(self.runs[0].names, entities=entities, analysis=self.plan.names.analysis)

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return self.plan.step

    @cached_property
    def _controls(self) -> list[str]:
        """The participant labels of the controls."""
        return _labels(self.plan, are_cases=False)

    @property
    def _shown(self) -> list[str]:
        """The people whose values a case's tables and plots show: the case, and up to 50
        controls.
        """
        return [self.label, *self._controls[:: math.ceil(len(self._controls) / MOST_NAMED)]]

    def inputs(self) -> Mapping[str, object]:
        """Return a checksum of the test's data and options, whose change outdates the
        comparison.
        """
        return {"the test": digest(self.plan.inputs)}

    def parents(self) -> list[Record[Any]]:
        """Return the records of the patient's measured runs.

        A change in them outdates the comparison.
        """
        return [each.record for each in self.runs]

    def _sidecar(self) -> CohortSidecar:
        """Build the case's sidecar without the lists of everyone, which the design's own file
        holds.
        """
        whole = self.plan.sidecar
        test = changed(whole.test, participants=[f"sub-{self.label}"], design=None, left_out={})
        sources = [uri for each in self.runs for uri in each.fit.notes.sidecar.sources]
        design = f"bids::{_design_file(self.plan).relative_to(self.names.root).as_posix()}"
        warnings = own_warnings(whole.warnings, [self.label, *self._controls])
        return changed(
            whole, test=test, sources=[*sources, design], protocols=(), warnings=warnings
        )

    def make(self, draft: Draft, job: Job) -> CaseNotes:
        """Compare the patient with the controls in each measure, and write the results."""
        notes = CaseNotes(self._sidecar(), {}, {}, shown=self._shown)
        for norms in self.norms:
            self._write(draft, norms, notes)
        return notes

    def _write(self, draft: Draft, norms: _Norms, notes: CaseNotes) -> None:
        """Test the patient against the controls in one measure, and stage the maps and tables.

        Their summaries are added to `notes` for the report.
        """
        plan = self.plan
        rows = {label: row for row, label in enumerate(plan.design.people)}
        case = rows[self.label]
        contrast = plan.contrast(norms.measure)
        design = plan.design.for_case(case)
        writer = ResultWriter(draft, self.names.statistics, plan, norms.measure, design, case)
        fields = to_json(notes.sidecar)
        fields |= {"Case": f"sub-{self.label}", "IntendedUse": NOT_FOR_DIAGNOSIS}

        learnt, baseline = norms.in_maps
        alarms = self._false_alarms(learnt.flagged, learnt.false_alarm_rate, learnt.inflation)
        test = plan.domain.elements(norms.measure).localised(learnt.test(case))
        people = {label: plan.design.people[label] for label in self._shown}
        notes.contrasts[contrast] = writer.maps(
            test, baseline, people, (), fields | {"FalseAlarms": to_json(alarms)}
        )
        notes.false_alarms[contrast] = alarms
        if not plan.atlas.sets:
            return

        lesion = lesion_of(plan.values, plan.design.people[self.label].runs)
        results = norms.named.test(case, [rows[label] for label in self._shown], lesion)
        caution = norms.named.caution
        rate = len(caution.flagged) / len(self._controls)
        alarms = self._false_alarms(caution.flagged, rate, caution.inflation)
        notes.tracts[contrast] = writer.tables(results, fields | {"FalseAlarms": to_json(alarms)})
        notes.tract_alarms[contrast] = alarms

    def _false_alarms(self, flagged: Sequence[int], rate: float, inflation: float) -> FalseAlarms:
        """Record how the controls fared as single cases: who was flagged, the rate, and z's
        divisor.
        """
        labels = list(self.plan.design.people)
        names = [f"sub-{labels[row]}" for row in flagged[:MOST_NAMED]]
        return FalseAlarms(len(self._controls), names, rate, inflation)


@dataclass(frozen=True)
class CasesTable(PlannedStep[Plain]):
    """The step that gathers all patients' findings in one table for each measure."""

    design_record: Record[TestNotes]
    cases: Sequence[StoredCase]

    notes_type = Plain
    algorithm = 2

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return f"{self.plan.step}-cases"

    def inputs(self) -> Mapping[str, object]:
        """Return a checksum of the patients' results, whose change outdates this table."""
        return {"the cases": digest([case.record.identity for case in self.cases])}

    def parents(self) -> list[Record[Any]]:
        """Return the record of the single-case design. A change in it outdates this table."""
        return [self.design_record]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Gather all patients' findings in one table for each contrast."""
        outcomes = {f"sub-{case.label}": case.record.notes().tracts for case in self.cases}
        for contrast in next(iter(outcomes.values())):
            conclusions = {who: own[contrast].conclusion for who, own in outcomes.items()}
            frames = [
                findings_frame(conclusion)
                .astype(object)
                .rename(columns=CASES_RENAMED)
                .assign(participant_id=who, z=[each.z for each in conclusion.findings])
                for who, conclusion in conclusions.items()
                if conclusion
            ]
            untested = {
                who: each.reason for who, each in conclusions.items() if each and each.reason
            }
            about = {"Tested": len(untested) < len(conclusions), "NotTested": untested}
            fields = to_json(self.plan.sidecar) | about | {"IntendedUse": NOT_FOR_DIAGNOSIS} | STAMP
            add_frame(
                draft, self.names.table("cases", contrast), CASES_COLUMNS, pd.concat(frames), fields
            )
        return Plain()
