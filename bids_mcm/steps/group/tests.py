"""Threshold the statistics of one measure and design, and write its maps and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from bids_mcm.base.plain import to_json
from bids_mcm.cohort.tracts import NODES
from bids_mcm.core.mixture import Array
from bids_mcm.design.matrix import Design
from bids_mcm.inference.graph import Cluster
from bids_mcm.inference.testing import FAMILY_WISE_LEVEL, FEWEST_PARTICIPANTS, GroupTest
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import Cell, add_table
from bids_mcm.steps.group.analysis import Comparison
from bids_mcm.steps.group.explaining import explain
from bids_mcm.steps.group.provenance import (
    CohortSidecar,
    TestNotes,
    describe,
    origin_of,
    with_design,
)
from bids_mcm.steps.group.resampled import ResampledMaps, ResampledTracts, step_name
from bids_mcm.steps.group.tables import NODE_COLUMN
from bids_mcm.store import tract_results as results
from bids_mcm.store.names import StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.statmaps import REPORTED_CLUSTERS, Sample, StatWriter
from bids_mcm.store.step import Job, NamedStep
from bids_mcm.store.tract_results import ShownTract, TractOutcome, plain_numbers
from bids_mcm.store.values import BY_FASCICLE

SHOWN_TRACTS = 4
LARGE_CLUSTER = 20  # fascicles; a smaller one gets no explanation
SHARING_COLUMN = {
    "shares_with": (
        "Tracts that run through the same fascicles. No test can tell them from this one."
    )
}
_TRACTS_COLUMN = {"tracts": "The tracts in which most of the cluster lies."}


@dataclass(frozen=True)
class CohortTests(NamedStep[TestNotes]):
    """`family` is the number of maps that the command tests, the mean weights aside."""

    comparison: Comparison
    measure: str
    family: int | None = None

    notes_type = TestNotes
    algorithm = 3

    @property
    def names(self) -> StatNames:
        return self.comparison.analysis.names

    @property
    def step(self) -> str:
        return step_name(self.comparison, self.measure)

    @cached_property
    def maps(self) -> ResampledMaps:
        return ResampledMaps(self.comparison, self.measure)

    @cached_property
    def tracts(self) -> ResampledTracts | None:
        wanted = self.comparison.values.tracts and not self.comparison.design.is_mean
        return ResampledTracts(self.comparison, self.measure) if wanted else None

    @cached_property
    def sidecar(self) -> CohortSidecar:
        return describe(self.comparison, self.measure, self.family)

    def inputs(self) -> Mapping[str, object]:
        return {"the test": digest(to_json([self.sidecar, origin_of(self.comparison)]))}

    def parents(self) -> list[Record[Any]]:
        return [step.record for step in (self.maps, self.tracts) if step]

    def update(self, job: Job) -> bool:
        for step in filter(None, (self.maps, self.tracts)):
            step.update(job)
        return super().update(job)

    def make(self, draft: Draft, job: Job) -> TestNotes:
        comparison = self.comparison
        arrays = self.maps.arrays
        grid = self.comparison.values.reference.space.grid
        elements = comparison.elements(self.measure, arrays["voxels"], arrays["chosen"])
        outcomes = {}
        tracts = {}
        for each in comparison.quantities(self.measure):
            design = comparison.design_for(each.name)
            contrast = each.name + design.name
            fields = to_json(with_design(self.sidecar, design))
            writer = StatWriter(
                MapWriter(draft, grid, elements.mask, fields),
                self.names,
                elements,
                each.units,
                self.family,
            )
            if len(design.people) < FEWEST_PARTICIPANTS:
                writer.effect(contrast, arrays[f"{each.name} effect"])
                continue
            sample = None if design.is_mean else self._sample(each.name, design)
            outcomes[contrast] = writer.test(
                contrast, self.maps.test(each.name), comparison.analysis.choices.fdr, sample
            )
            if self.tracts:
                tracts[contrast] = self._write_tracts(
                    draft, self.tracts, each.name, design, fields | STAMP
                )
        vars(self.maps).pop("arrays")  # the step lives on for the report, and they are large
        return TestNotes(
            self.sidecar, outcomes, comparison.design.name, origin_of(comparison), tracts
        )

    def _sample(self, name: str, design: Design) -> Sample:
        chosen = self.maps.arrays["chosen"]
        values = self.comparison.values
        sample = Sample(
            design.people,
            lambda run: values.read(run, name)[chosen],
            self.maps.arrays[f"{name} baseline"],
        )
        if name not in BY_FASCICLE:
            return sample
        columns = (_TRACTS_COLUMN if values.tracts else {}) | (
            results.EXPLANATION_COLUMNS if name == "vf" else {}
        )
        annotate = partial(self._annotate, np.flatnonzero(chosen), design if name == "vf" else None)
        return replace(sample, is_logarithm=name == "logfc", columns=columns, annotate=annotate)

    def _annotate(
        self, fascicles: Array, design: Design | None, clusters: Sequence[Cluster]
    ) -> list[dict[str, Cell]]:
        """Name each cluster's tracts; and given the `design`, explain the large ones."""
        values = self.comparison.values
        cells: list[dict[str, Cell]] = [
            {"tracts": ",".join(values.tracts.holding(fascicles[each.members]))}
            if values.tracts
            else {}
            for each in clusters
        ]
        everyone = np.arange(len(values.reference.vf))
        large = [each for each in clusters[:REPORTED_CLUSTERS] if each.size >= LARGE_CLUSTER]
        bundles = [
            (np.isin(everyone, fascicles[each.members]) * 1.0, float(each.sign)) for each in large
        ]
        for own, found in zip(
            cells, explain(self.comparison, design.matrix, bundles) if design else (), strict=False
        ):
            own |= found
        return cells

    def _write_tracts(
        self,
        draft: Draft,
        resampled: ResampledTracts,
        name: str,
        design: Design,
        fields: Mapping[str, Any],
    ) -> TractOutcome:
        values = self.comparison.values
        contrast = name + design.name
        assert values.tracts
        names = values.tract_names
        table = resampled.arrays[f"{name} table"]
        baseline = resampled.arrays[f"{name} baseline"]
        tests = [resampled.test(f"{name} {kind}").as_one_effect() for kind in ("tracts", "nodes")]
        unit = (
            float(design.matrix[:, 0].std(ddof=1))
            if design.term and not design.groups and design.tested == 1
            else 1.0
        )
        rows, nodes = (
            results.result_rows(
                test, table[part], baseline[part], name == "logfc", unit, self.family or 1
            )
            for test, part in zip(tests, (slice(len(names)), slice(len(names), None)), strict=True)
        )
        for row, tract, others in zip(rows, names, [[], *values.tracts.companions], strict=True):
            row |= {"tract": tract, "shares_with": ",".join(others)}
        for n, row in enumerate(nodes):
            row |= {"tract": names[1 + n // NODES], "node": n % NODES}
        if name == "vf":
            self._explain_tracts(rows, tests[0], design)
        first = {"tract": "The tract."}
        explained = results.EXPLANATION_COLUMNS if name == "vf" else {}
        rows = results.strongest_first(rows)
        columns = (
            first | results.TEST_COLUMNS | explained | results.STATISTIC_COLUMNS | SHARING_COLUMN
        )
        add_table(draft, self.names.table("tracts", contrast), columns, rows, fields)
        columns = first | NODE_COLUMN | results.TEST_COLUMNS | results.STATISTIC_COLUMNS
        add_table(draft, self.names.table("profiles", contrast), columns, nodes, fields)

        significant = [row for row in rows[:-1] if float(row["pfwe"] or 1) <= FAMILY_WISE_LEVEL]
        numbers = [
            names.index(str(row["tract"]))
            for row in significant[:SHOWN_TRACTS] or rows[:1]
            if row["p"]
        ]
        by_node = table[len(names) :].reshape(-1, NODES, table.shape[1])
        found = tests[1].pfwe.reshape(-1, NODES) <= FAMILY_WISE_LEVEL
        shown = [
            ShownTract(
                names[n],
                plain_numbers(table[n]),
                results.mean_profiles(by_node[n - 1], split_people(design)),
                found[n - 1].tolist(),
            )
            for n in numbers
            if n
        ]
        return TractOutcome(
            rows, shown, _detectable(tests[0], baseline[: len(names)], name == "logfc")
        )

    def _explain_tracts(self, rows: list[dict[str, Cell]], test: GroupTest, design: Design) -> None:
        found = np.flatnonzero(np.minimum(test.pfwe, test.q) <= FAMILY_WISE_LEVEL)
        regions = self.comparison.values.regions
        for numbers, matrix in (
            (found[found == 0], self.comparison.design.matrix),
            (found[found > 0], design.matrix),
        ):
            bundles = [(regions[[n]].toarray()[0], float(test.effect[n])) for n in numbers]
            for n, cells in zip(numbers, explain(self.comparison, matrix, bundles), strict=True):
                rows[n] |= cells


def split_people(design: Design) -> dict[str, Array]:
    """The people of each line of a profile: the groups, those below and above a number's median, or
    everyone.
    """
    if not design.term:
        return {"everyone": np.ones(len(design.people), bool)}
    column = next(
        (each.column for each in design.term if each.column.numbers is None), design.term[0].column
    )
    cells = np.array(list(design.cells(column).values()))
    if column.numbers is None:
        return {
            str(name): cells == name
            for name in (design.groups[::-1] if design.groups else np.unique(cells))
        }
    middle = np.median(cells)
    return {
        f"{column.name} ≤ {middle:.4g}": cells <= middle,
        f"{column.name} > {middle:.4g}": cells > middle,
    }


def _detectable(test: GroupTest, baseline: Array, is_logarithm: bool) -> float | None:
    """The effect in per cent that the median tract would show four times in five, by Bonferroni's
    threshold.
    """
    errors = special.stdtrit(
        test.freedom, 1 - FAMILY_WISE_LEVEL / 2 / max(test.tested.sum(), 1)
    ) + special.ndtri(0.8)
    sizes = results.as_percent(errors * np.sqrt(test.variance), baseline, is_logarithm)[test.tested]
    return float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else None
