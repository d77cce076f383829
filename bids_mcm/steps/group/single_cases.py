"""Test each patient alone against the controls, and write the maps into the patient's own folder."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.inference.clusters import Sample
from bids_mcm.inference.single_case import SingleCases, single_cases
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.digests import array_digest
from bids_mcm.io.draft import Draft
from bids_mcm.plain import Plain, to_json
from bids_mcm.settings import Options
from bids_mcm.steps.group.comparisons import Comparison
from bids_mcm.steps.group.provenance import CohortSidecar, announce_replacement, describe, tested_quantities
from bids_mcm.steps.group.tables import CohortMaps, Table, read_table, tested_voxels
from bids_mcm.steps.measures import Quantity
from bids_mcm.store.names import Names
from bids_mcm.store.records import Record
from bids_mcm.store.statmaps import Outcome, StatWriter
from bids_mcm.store.step import Job, Step

NOT_FOR_DIAGNOSIS = "For research, not for diagnosis."


class FalseAlarms(Plain, frozen=True):
    """How the controls fared when each was tested against the others. `inflation` divides every z."""

    controls: int
    flagged: list[str]
    rate: float
    inflation: float


class CaseNotes(Plain, frozen=True):
    sidecar: CohortSidecar
    contrasts: dict[str, Outcome]
    false_alarms: dict[str, FalseAlarms]  # by contrast


@dataclass(frozen=True)
class Norms:
    """The controls' norms for one measure. They are learnt once for all cases, and only if some case needs them."""

    maps: CohortMaps
    comparison: Comparison
    measure: str
    options: Options
    runner: Runner = field(compare=False)

    @property
    def quantities(self) -> list[Quantity]:
        return tested_quantities(self.comparison, self.measure, self.options)

    @property
    def controls(self) -> list[str]:
        design = self.comparison.design
        return [label for label, is_case in zip(design.participants, design.matrix[:, 0], strict=True) if not is_case]

    @property
    def cases(self) -> list["SingleCase"]:
        return [SingleCase(self, label) for label in self.comparison.people if label not in self.controls]

    @cached_property
    def sidecar(self) -> CohortSidecar:
        return describe(self.maps, self.comparison, self.measure, self.options)

    @cached_property
    def table(self) -> Table:
        return read_table(self.maps, self.comparison, self.measure, self.runner)

    @cached_property
    def learnt(self) -> list[SingleCases]:
        """One for each quantity."""
        table, fdr = self.table, self.options.fdr
        return [
            single_cases(
                table.tested(n),
                table.design,
                table.elements.graph,
                self.runner,
                fdr=fdr,
                least_spread=each.least_spread,
            )
            for n, each in enumerate(self.quantities)
        ]


@dataclass(frozen=True)
class SingleCase(Step[CaseNotes]):
    norms: Norms
    label: str

    @property
    def names(self) -> Names:
        first = self.norms.comparison.people[self.label][0].names
        return replace(first, entities={"sub": self.label, "space": self.norms.maps.cohort.space.name})

    @property
    def record(self) -> Record[CaseNotes]:
        step = self.norms.measure + self.norms.comparison.design.case_name
        return Record(self.names.root, self.names.record(step), CaseNotes)

    @property
    def lock(self) -> Path:
        return self.names.lock

    @property
    def shown(self) -> list[str]:
        """Whose values the tables and plots hold: the case, then the controls."""
        return [self.label, *self.norms.controls]

    def inputs(self) -> Mapping[str, object]:
        voxels = array_digest(tested_voxels(self.norms.maps, self.norms.comparison))
        return {"the test": self.norms.sidecar, "the voxels": voxels}

    def parents(self) -> list[Record[Any]]:
        return self.norms.maps.records(self.norms.comparison.people, self.norms.measure)

    def make(self, draft: Draft, job: Job) -> CaseNotes:
        norms, table = self.norms, self.norms.table
        if self.record.entry():
            announce_replacement(self.record.path.stem, self.record.notes().sidecar, norms.sidecar)
        columns = [table.design.participants.index(label) for label in self.shown]
        outcomes, alarms = {}, {}
        for number, (each, learnt) in enumerate(zip(norms.quantities, norms.learnt, strict=True)):
            contrast = each.name + table.design.case_name
            flagged = [f"sub-{label}" for label in learnt.flagged]
            alarms[contrast] = FalseAlarms(len(learnt.controls), flagged, learnt.false_alarm_rate, learnt.inflation)
            about = {"Case": f"sub-{self.label}", "FalseAlarms": alarms[contrast], "IntendedUse": NOT_FOR_DIAGNOSIS}
            maps = MapWriter(
                draft, norms.maps.cohort.space.grid, table.elements.mask, to_json(norms.sidecar) | to_json(about)
            )
            sample = Sample(self.shown, np.take(table.values[number], columns, axis=1), table.baseline[number])
            writer = StatWriter(maps, self.names.statistics, table.elements, each.units)
            outcomes[contrast] = writer.test(contrast, learnt.test(self.label), norms.options.fdr, sample)
        return CaseNotes(norms.sidecar, outcomes, alarms)
