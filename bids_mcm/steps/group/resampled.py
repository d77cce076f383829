"""Resample one measure by one design, and store the statistics.

Thresholds come later, and resample nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from bids_mcm.base.plain import Plain
from bids_mcm.cohort.tracts import node_graph
from bids_mcm.core.mixture import Array
from bids_mcm.design.matrix import Design
from bids_mcm.design.people import known_mean
from bids_mcm.inference.graph import Graph
from bids_mcm.inference.resampling import Effort, Question, run_test
from bids_mcm.inference.testing import FEWEST_PARTICIPANTS, GroupTest
from bids_mcm.io.draft import Draft
from bids_mcm.steps.group.analysis import Comparison
from bids_mcm.steps.group.reference import reference_record
from bids_mcm.steps.measures import Quantity
from bids_mcm.store.names import StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.reference import add_arrays, read_arrays
from bids_mcm.store.step import Job, NamedStep
from bids_mcm.store.values import BY_FASCICLE


def step_name(comparison: Comparison, measure: str) -> str:
    design = comparison.design
    return (
        "" if measure == "weights" and not design.request.single_case else measure
    ) + design.name or "mean"


@dataclass(frozen=True)
class _Resampled(NamedStep[Plain]):
    comparison: Comparison
    measure: str

    notes_type = Plain

    @property
    def names(self) -> StatNames:
        return self.comparison.analysis.names

    def inputs(self) -> Mapping[str, object]:
        choices = self.comparison.analysis.choices
        design = self.comparison.design
        return {
            "the data": self.comparison.digest,
            "the test": [
                design.request.tail,
                design.needs_global,
                [each.null for each in self.comparison.quantities(self.measure)],
            ],
            "the mask": choices.mask,
            "the resamples": [choices.permutations, choices.random_seed],
        }

    def parents(self) -> list[Record[Any]]:
        """Maps of fascicles go with the reference, as their slots mean nothing without it."""
        return (
            [reference_record(self.comparison.analysis.study)]
            if self.measure in BY_FASCICLE
            else []
        )

    @cached_property
    def arrays(self) -> dict[str, Array]:
        return read_arrays(self.record.path.with_suffix(".npz"))

    def test(self, key: str) -> GroupTest:
        stored = (self.arrays[f"{key} {field.name}"] for field in fields(GroupTest))
        return GroupTest(*(each if each.dtype == bool else each.astype(float) for each in stored))

    def _run(self, name: str, questions: list[Question], job: Job) -> GroupTest:
        analysis = self.comparison.analysis
        label = f"Testing {name}{self.comparison.design.name}"
        effort = Effort(
            analysis.choices.permutations,
            analysis.choices.random_seed,
            job.runner,
            analysis.scratch(job),
            label,
        )
        return run_test(questions, effort)


def _as_arrays(key: str, test: GroupTest) -> dict[str, Array]:
    return {f"{key} {name}": values for name, values in vars(test).items()}


def _question(table: Array, design: Design, graph: Graph | None, quantity: Quantity) -> Question:
    tail = "greater" if design.is_mean else design.request.tail
    return Question(
        table,
        design.matrix,
        design.contrast,
        graph,
        design.blocks,
        tail,
        quantity.null,
        quantity.least_spread,
    )


@dataclass(frozen=True)
class ResampledMaps(_Resampled):
    @property
    def step(self) -> str:
        return f"{step_name(self.comparison, self.measure)}-maps"

    def make(self, draft: Draft, job: Job) -> Plain:
        comparison = self.comparison
        voxels, chosen = comparison.chosen(self.measure)
        arrays = {"voxels": voxels, "chosen": chosen}
        elements = comparison.elements(self.measure, voxels, chosen)
        for each in comparison.quantities(self.measure):
            table, arrays[f"{each.name} baseline"] = comparison.table(
                each.name, chosen, elements, job
            )
            if len(comparison.design.people) < FEWEST_PARTICIPANTS:
                arrays[f"{each.name} effect"] = np.nan_to_num(known_mean(table.T))
            else:
                question = _question(table, comparison.design_for(each.name), elements.graph, each)
                arrays |= _as_arrays(
                    each.name, elements.localised(self._run(each.name, [question], job))
                )
        small = {
            name: values
            if values.dtype == bool or name.endswith("pfwe")
            else values.astype(np.float32)
            for name, values in arrays.items()
        }
        add_arrays(draft, self.record.path.with_suffix(".npz"), small)
        return Plain()


@dataclass(frozen=True)
class ResampledTracts(_Resampled):
    """All white matter is of the tracts' family, but is never adjusted for itself."""

    @property
    def step(self) -> str:
        return f"{step_name(self.comparison, self.measure)}-tracts"

    def inputs(self) -> Mapping[str, object]:
        return {**super().inputs(), "the tracts": self.comparison.analysis.choices.tracts}

    def make(self, draft: Draft, job: Job) -> Plain:
        comparison = self.comparison
        count = len(self.comparison.values.tract_names)
        arrays = dict[str, Array]()
        for name in (each.name for each in comparison.quantities(self.measure)):
            (table, baseline) = comparison.regional_table(name)
            design = comparison.design_for(name)
            plain = Quantity(name)
            whole = _question(table[:1], comparison.design, None, plain)
            tracts = _question(table[1:count], design, None, plain)
            arrays |= {f"{name} table": table, f"{name} baseline": baseline}
            nodes = _question(table[count:], design, node_graph(count - 1), plain)
            quiet = Job(job.runner.quietly())
            arrays |= _as_arrays(f"{name} tracts", self._run(name, [whole, tracts], quiet))
            arrays |= _as_arrays(f"{name} nodes", self._run(name, [nodes], quiet))
        add_arrays(draft, self.record.path.with_suffix(".npz"), arrays)
        return Plain()
