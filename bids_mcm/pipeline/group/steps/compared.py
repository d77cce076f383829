"""Run the statistical test of one entry of --measures by one design, and store its statistics.

A map's thresholds come later, and resample nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import field

from bids_mcm.io.digests import array_digest
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.group.steps.planned import PlannedStep
from bids_mcm.pipeline.group.steps.reference import reference_record
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import add_arrays, read_arrays
from bids_mcm.pipeline.store.step import Job
from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.compare import Comparison, compare
from bids_mcm.stats.findings.conclusion import Conclusion, Evidence
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.named import NamedResults, compare_named
from bids_mcm.stats.findings.sample import Table
from bids_mcm.stats.inference.testing import FEWEST_PARTICIPANTS, GroupTest
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain


class ComparedNotes(Plain, frozen=True):
    """The conclusion of each measure's test and the data for its figures, by the measure's name."""

    conclusions: dict[str, Conclusion | None] = field(default_factory=dict)
    evidence: dict[str, list[Evidence]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Compared(PlannedStep[ComparedNotes]):
    """The base of the steps that run a group test and store its statistics in an .npz file."""

    notes_type = ComparedNotes

    @property
    def measures(self) -> list[Measure]:
        """The measures that are tested."""
        return self.plan.measures

    @property
    def file(self) -> Path:
        """The .npz file that stores the test's statistics, beside the step's JSON record."""
        return self.record.path.with_suffix(".npz")

    def inputs(self) -> Mapping[str, object]:
        """Return the data, design and test options, whose change outdates the stored statistics."""
        choices = self.plan.choices
        design = self.plan.design
        nulls = list(self.plan.nulls.values())
        return {
            "the data": self.plan.origin.data,
            "the test": [design.request.tail, design.needs_global, nulls],
            "the global level": "median" if design.needs_global else None,
            "the mask": choices.mask,
            "the resamples": [choices.permutations, choices.random_seed],
        }

    def parents(self) -> list[Record[Any]]:
        """Return the record of the fascicle template if fascicles are tested, and otherwise none.

        Statistics by fascicle follow the template's order, so a new template outdates them.
        """
        if self.measures[0].per_fascicle:
            return [reference_record(self.plan.study)]
        return []

    def _test(self, key: str) -> GroupTest:
        """Read the test whose arrays are stored under `key` from the step's .npz file."""
        stored = read_arrays(self.file, *(f"{key} {each.name}" for each in fields(GroupTest)))
        arrays = (each if each.dtype == bool else each.astype(float) for each in stored.values())
        return GroupTest(*arrays)

    def array(self, key: str) -> Array:
        """Read one named array from the step's .npz file."""
        return read_arrays(self.file, key)[key]


def _as_arrays(key: str, test: GroupTest) -> dict[str, Array]:
    """Name each array of a test's result as "`key` field", for storing in an .npz file."""
    return {f"{key} {each.name}": getattr(test, each.name) for each in fields(GroupTest)}


@dataclass(frozen=True)
class ComparedMaps(_Compared):
    """The step that tests every voxel or fascicle, and stores the statistics.

    With too few people for a test, only their mean is stored, as the effect.
    """

    algorithm = 2

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return f"{self.plan.step}-maps"

    def make(self, draft: Draft, job: Job) -> ComparedNotes:
        """Test each measure in every voxel or fascicle, or take its mean if there are too few
        people.
        """
        plan = self.plan
        elements = plan.domain.elements(self.measures[0])
        arrays = {"voxels": plan.domain.masks[0], "chosen": elements.chosen}
        for measure in self.measures:
            sample = plan.sample(measure, job)
            if len(plan.design.people) < FEWEST_PARTICIPANTS:
                mean = known_mean(sample.table(elements).values.T)
                arrays[f"{measure.name} effect"] = np.nan_to_num(mean)
                continue
            label = f"Testing {plan.contrast(measure)}"
            resampling_options = plan.resampling_options(job, measure, label)
            found = compare(sample, elements, resampling_options, plan.nulls[measure])
            arrays[f"{measure.name} baseline"] = found.table.baseline.astype(np.float32)
            for key, values in _as_arrays(measure.name, found.test).items():
                # In float32, a family-wise p of just 0.05 would lie above that level.
                is_exact = values.dtype == bool or values is found.test.pfwe
                arrays[key] = values if is_exact else values.astype(np.float32)
            del found  # the next measure needs the memory of its table
        add_arrays(draft, self.file, arrays)
        return ComparedNotes()

    def test(self, measure: Measure) -> GroupTest:
        """Read the stored test of one measure."""
        return self._test(measure.name)


@dataclass(frozen=True)
class ComparedTracts(_Compared):
    """The step that tests tracts, nodes, left-right pairs and atlas regions, and stores the
    findings.
    """

    algorithm = 3

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return f"{self.plan.step}-tracts"

    def inputs(self) -> Mapping[str, object]:
        """Return the test's inputs, tracts and atlas, whose change outdates the stored
        statistics.
        """
        choices = self.plan.choices
        tracts = self.plan.atlas.tracts
        return {
            **super().inputs(),
            "the tracts": [choices.tracts, tracts and array_digest(tracts.places)],
            "the selection": choices.select_tracts,
            "the atlas": choices.atlas,
        }

    def make(self, draft: Draft, job: Job) -> ComparedNotes:
        """Test each measure in the tracts and regions, and store the results as arrays."""
        plan = self.plan
        quiet = replace(job, runner=job.runner.quietly())
        notes = ComparedNotes()
        arrays = {}
        for measure in self.measures:
            sample = plan.sample(measure, job)
            resampling_options = plan.resampling_options(quiet, measure, "")
            results = compare_named(sample, plan.atlas, resampling_options, plan.values.signals)
            for kind, each in results.comparisons.items():
                arrays[f"{measure.name} {kind} values"] = each.table.values
                arrays[f"{measure.name} {kind} baseline"] = each.table.baseline
                arrays |= _as_arrays(f"{measure.name} {kind}", each.test)
            if results.tested_values:
                arrays[f"{measure.name} findings values"] = results.tested_values.values
                arrays[f"{measure.name} findings baseline"] = results.tested_values.baseline
            notes.conclusions[measure.name] = results.conclusion
            notes.evidence[measure.name] = list(results.evidence)
        add_arrays(draft, self.file, arrays)
        return notes

    def results(self, measure: Measure) -> NamedResults:
        """Read the stored tests and findings of one measure."""
        comparisons = {}
        for kind, elements in self.plan.atlas.sets.items():
            key = f"{measure.name} {kind}"
            comparisons[kind] = Comparison(elements, self._table(key), self._test(key))
        notes = self.record.notes()
        conclusion = notes.conclusions[measure.name]
        tested = self._table(f"{measure.name} findings") if conclusion else None
        return NamedResults(comparisons, conclusion, notes.evidence[measure.name], tested)

    def _table(self, key: str) -> Table:
        """Read the people's tested values and their baseline, which are stored under `key`."""
        return Table(self.array(f"{key} values"), self.array(f"{key} baseline"))
