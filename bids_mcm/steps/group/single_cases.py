"""Test each patient alone against the controls, and write the results into the patient's own
folder.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from bids_mcm.base.plain import Plain, changed, to_json
from bids_mcm.cohort.tracts import NODES
from bids_mcm.core.mixture import Array
from bids_mcm.inference.elements import Elements
from bids_mcm.inference.single_case import SingleCases, single_cases
from bids_mcm.inference.testing import GroupTest, joined
from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import Cell, add_table
from bids_mcm.steps.group.analysis import Comparison
from bids_mcm.steps.group.measure import Measured
from bids_mcm.steps.group.provenance import CohortSidecar, TestNotes, describe, origin_of
from bids_mcm.steps.group.resampled import step_name
from bids_mcm.steps.group.tables import NODE_COLUMN
from bids_mcm.steps.group.tests import SHOWN_TRACTS
from bids_mcm.steps.measures import Quantity
from bids_mcm.store import tract_results as results
from bids_mcm.store.names import Names, StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.statmaps import Outcome, Sample, StatWriter
from bids_mcm.store.step import Job, NamedStep
from bids_mcm.store.tract_results import Profile, ShownTract, TractOutcome, plain_numbers

NOT_FOR_DIAGNOSIS = "For research, not for diagnosis."
# A case's files name no more controls than this, so that they do not grow with the study.
MOST_NAMED = 50
_CASE_COLUMNS = {
    "z": "The case's normal deviate, after it was scaled to keep the controls' false alarms rare.",
    "value": "The case's value, or its change.",
    "expected": "What the controls predict for the case's covariates.",
    "band_low": "The lower end of the range that holds 95% of such controls.",
    "band_high": "Its upper end.",
}


class FalseAlarms(Plain, frozen=True):
    """How the controls fared when each was tested against the others.

    `inflation` divides every z.
    """

    controls: int
    flagged: list[str]
    rate: float
    inflation: float


class CaseNotes(Plain, frozen=True):
    sidecar: CohortSidecar
    contrasts: dict[str, Outcome]
    false_alarms: dict[str, FalseAlarms]  # by contrast
    tracts: dict[str, TractOutcome] = msgspec.field(default_factory=dict)
    tract_alarms: dict[str, FalseAlarms] = msgspec.field(default_factory=dict)


def case_records(names: StatNames, step: str) -> list[Record[CaseNotes]]:
    """Everybody's of one test, or of all that a pattern matches."""
    ending = names.record(step).name
    paths = (names.folder if names.analysis else names.root).glob(f"sub-*/log/sub-*_{ending}")
    return [Record(names.root, path, CaseNotes) for path in sorted(paths)]


@dataclass(frozen=True)
class _Learnt:
    """One quantity's norms.

    `regions` has those of all white matter, of the tracts and of their nodes.
    """

    baseline: Array
    maps: SingleCases
    table: Array | None = None
    regions: tuple[SingleCases, ...] = ()


@dataclass(frozen=True)
class Norms(NamedStep[TestNotes]):
    """The controls' norms for one measure, learnt only if some case needs them.

    The step describes the whole design.
    """

    comparison: Comparison
    measure: str
    job: Job = field(compare=False)

    notes_type = TestNotes
    algorithm = 3

    @property
    def names(self) -> StatNames:
        return self.comparison.analysis.names

    @property
    def step(self) -> str:
        return step_name(self.comparison, self.measure)

    @cached_property
    def labels(self) -> dict[str, int]:
        return {label: row for row, label in enumerate(self.comparison.design.people)}

    @cached_property
    def controls(self) -> list[str]:
        return [
            label for label, row in self.labels.items() if not self.comparison.design.matrix[row, 0]
        ]

    @cached_property
    def cases(self) -> list["SingleCase"]:
        return [
            SingleCase(self, label)
            for label, row in self.labels.items()
            if self.comparison.design.matrix[row, 0]
        ]

    @cached_property
    def sidecar(self) -> CohortSidecar:
        return describe(self.comparison, self.measure)

    @cached_property
    def digest(self) -> str:
        return digest(to_json([self.sidecar, origin_of(self.comparison)]))

    def inputs(self) -> Mapping[str, object]:
        return {"the test": self.digest}

    def displaced(self, notes: TestNotes, job: Job) -> list[Record[CaseNotes]]:
        """The results of those who are cases no longer."""
        current = {case.record.path for case in self.cases}
        return [
            record for record in case_records(self.names, self.step) if record.path not in current
        ]

    @property
    def file(self) -> Any:
        return self.names.table("design", self.step).with_suffix(".json")

    def make(self, draft: Draft, job: Job) -> TestNotes:
        draft.add_text(self.file, as_json(to_json(self.sidecar) | STAMP))
        return TestNotes(self.sidecar, {}, self.comparison.design.name, origin_of(self.comparison))

    @cached_property
    def elements(self) -> Elements:
        return self.comparison.elements(self.measure, *self.comparison.chosen(self.measure))

    @cached_property
    def learnt(self) -> dict[str, _Learnt]:
        return {each.name: self._learn(each) for each in self.comparison.quantities(self.measure)}

    def _learn(self, quantity: Quantity) -> _Learnt:
        comparison = self.comparison
        runner = self.job.runner
        fdr = self.comparison.analysis.choices.fdr
        matrix = comparison.design_for(quantity.name).matrix
        count = len(comparison.values.tract_names)
        table, baseline = comparison.table(
            quantity.name, comparison.chosen(self.measure)[1], self.elements, self.job
        )
        maps = single_cases(
            table, matrix, self.elements.graph, runner, fdr=fdr, least_spread=quantity.least_spread
        )
        if not comparison.values.tracts:
            return _Learnt(baseline, maps)
        table = comparison.regional_table(quantity.name)[0]
        parts = (
            (table[:1], comparison.design.matrix),
            (table[1:count], matrix),
            (table[count:], matrix),
        )
        return _Learnt(
            baseline,
            maps,
            table,
            tuple(single_cases(*part, None, runner, fdr=fdr) for part in parts),
        )

    def false_alarms(self, learnt: SingleCases) -> FalseAlarms:
        labels = list(self.labels)
        flagged = [f"sub-{labels[row]}" for row in learnt.flagged[:MOST_NAMED]]
        return FalseAlarms(len(self.controls), flagged, learnt.false_alarm_rate, learnt.inflation)


@dataclass(frozen=True)
class SingleCase(NamedStep[CaseNotes]):
    norms: Norms
    label: str

    notes_type = CaseNotes
    algorithm = 2

    @cached_property
    def runs(self) -> list[Measured]:
        analysis = self.norms.comparison.analysis
        person = self.norms.comparison.design.people[self.label]
        return [
            Measured(analysis.fits[run], analysis.values.reference.space, analysis.study)
            for run in person.runs
        ]

    @cached_property
    def names(self) -> Names:
        entities = {"sub": self.label, "space": self.runs[0].space.name}
        return replace(self.runs[0].names, entities=entities, analysis=self.norms.names.analysis)

    @property
    def step(self) -> str:
        return self.norms.step

    @property
    def shown(self) -> list[str]:
        """Whose values the tables and plots hold: the case, then the controls, or an even sample of
        many.
        """
        return [self.label, *self.norms.controls[:: -(-len(self.norms.controls) // MOST_NAMED)]]

    def inputs(self) -> Mapping[str, object]:
        return {"the test": self.norms.digest}

    def parents(self) -> list[Record[Any]]:
        return [each.record for each in self.runs]

    def _sidecar(self) -> CohortSidecar:
        """Without the lists of everyone, which stand once in the design's own file."""
        whole = self.norms.sidecar
        test = changed(whole.test, participants=[f"sub-{self.label}"], design=None, left_out={})
        sources = [uri for each in self.runs for uri in each.fit.notes.sidecar.sources]
        design = f"bids::{self.norms.file.relative_to(self.names.root).as_posix()}"
        return changed(whole, test=test, sources=[*sources, design], protocols=())

    def make(self, draft: Draft, job: Job) -> CaseNotes:
        norms = self.norms
        comparison = self.norms.comparison
        sidecar = self._sidecar()
        notes = CaseNotes(sidecar, {}, {})
        chosen = comparison.chosen(norms.measure)[1]
        people = {label: comparison.design.people[label] for label in self.shown}
        for each in comparison.quantities(norms.measure):
            contrast = each.name + comparison.design.name
            learnt = norms.learnt[each.name]
            about = to_json(sidecar) | {
                "Case": f"sub-{self.label}",
                "IntendedUse": NOT_FOR_DIAGNOSIS,
            }
            notes.false_alarms[contrast] = alarms = norms.false_alarms(learnt.maps)
            grid = comparison.values.reference.space.grid
            maps = MapWriter(
                draft, grid, norms.elements.mask, about | {"FalseAlarms": to_json(alarms)}
            )
            read = lambda run, name=each.name: comparison.values.read(run, name)[chosen]  # noqa: E731
            sample = Sample(people, read, learnt.baseline, each.name == "logfc")
            writer = StatWriter(maps, self.names.statistics, norms.elements, each.units)
            test = norms.elements.localised(learnt.maps.test(norms.labels[self.label]))
            notes.contrasts[contrast] = writer.test(contrast, test, sidecar.test.fdr, sample)
            if learnt.table is not None:
                notes.tract_alarms[contrast] = alarms = norms.false_alarms(learnt.regions[1])
                fields = about | {"FalseAlarms": to_json(alarms)} | STAMP
                notes.tracts[contrast] = self._write_tracts(
                    draft, each.name, learnt.table, learnt.regions, fields
                )
        return notes

    def _write_tracts(
        self,
        draft: Draft,
        name: str,
        table: Array,
        norms: tuple[SingleCases, ...],
        fields: Mapping[str, Any],
    ) -> TractOutcome:
        row = self.norms.labels[self.label]
        names = self.norms.comparison.values.tract_names
        whole, tracts, by_node = (each.test(row) for each in norms)
        test = joined([whole, tracts, by_node])
        rows = _case_rows(test, table, row, name == "logfc")
        # The false alarms were counted among the tracts, so all white matter must not add to them.
        q = [
            min(whole.p[0] * len(names), 1) if whole.tested[0] else None,
            *plain_numbers(np.where(tracts.tested, tracts.q, np.nan)),
        ]
        for n, own in enumerate(rows):
            tract, node = divmod(n - len(names), NODES)
            own |= (
                {"tract": names[n], "q": q[n]}
                if n < len(names)
                else {"tract": names[1 + tract], "node": node}
            )
        contrast = name + self.norms.comparison.design.name
        stats = self.names.statistics
        first = {"tract": "The tract."}
        ordered = results.strongest_first(rows[: len(names)])
        nodes = rows[len(names) :]
        add_table(
            draft,
            stats.table("tracts", contrast),
            first | results.TEST_COLUMNS | _CASE_COLUMNS,
            ordered,
            fields,
        )
        add_table(
            draft,
            stats.table("profiles", contrast),
            first | NODE_COLUMN | _CASE_COLUMNS,
            nodes,
            fields,
        )
        found = [own for own in ordered[:-1] if float(own["q"] or 1) <= self.norms.sidecar.test.fdr]
        shown = []
        for n in (
            names.index(str(own["tract"]))
            for own in found[:SHOWN_TRACTS] or ordered[:1]
            if own["p"]
        ):
            along: Any = {
                key: [own[key] for own in nodes[(n - 1) * NODES : n * NODES]]
                for key in _CASE_COLUMNS
            }
            lines = [
                Profile(
                    "controls, 95% range", along["expected"], along["band_low"], along["band_high"]
                )
            ]
            lines.append(Profile(f"sub-{self.label}", along["value"], [], []))
            people = table[n, [self.norms.labels[label] for label in self.shown]]
            shown.append(ShownTract(names[n], plain_numbers(people), lines, [False] * NODES))
        return TractOutcome(ordered, shown)


def _case_rows(
    test: GroupTest, table: Array, case: int, is_logarithm: bool
) -> list[dict[str, Cell]]:
    expected = np.where(test.tested, table[:, case] - test.effect, np.nan)
    half = test.interval()[1] - test.effect
    rows = results.result_rows(test, table, expected, is_logarithm)
    columns = {
        "value": table[:, case],
        "expected": expected,
        "band_low": expected - half,
        "band_high": expected + half,
    }
    for name, values in columns.items():
        for row, value in zip(rows, plain_numbers(values), strict=True):
            row[name] = value
    return rows
