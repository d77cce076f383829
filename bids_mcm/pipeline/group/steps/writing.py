"""Write the maps and tables of one measure, for a cohort's test and for a single case alike."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.group.steps.clusters import ClusterNotes
from bids_mcm.pipeline.group.steps.planned import PlannedTest
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.result_tables import ResultTables
from bids_mcm.pipeline.store.statmaps import Outcome, StatWriter
from bids_mcm.pipeline.store.tests import TractOutcome
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import Person
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.named import NamedResults
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.utils.arrays import Array

Fields = Mapping[str, Any]


@dataclass(frozen=True)
class ResultWriter:
    """Stages the statistical maps and tables of one measure, for a group test or a single case.

    `design` is the one that was tested, with all of its covariates. `case` is a single case's row
    in the plan's design, or None for a cohort. The `fields` of each method go into the sidecars.
    """

    draft: Draft
    names: StatNames
    plan: PlannedTest
    measure: Measure
    design: Design
    case: int | None = None

    def tables(self, results: NamedResults, fields: Fields) -> TractOutcome:
        """Write the tables of tracts, nodes, pairs, regions and findings."""
        plan = self.plan
        tables = ResultTables(
            results, self.measure, self.design, plan.atlas, plan.family or 1, self.case
        )
        return tables.write(self.draft, self.names, {**fields, **STAMP})

    def mean(self, mean: Array, fields: Fields) -> None:
        """Write only the map of the mean, for a cohort that is too small for a test."""
        self._stat_writer(fields).effect(self.plan.contrast(self.measure), mean)

    def maps(
        self,
        test: GroupTest,
        baseline: Array,
        people: Mapping[str, Person],
        found: Collection[str],
        fields: Fields,
    ) -> Outcome:
        """Write the statistical maps, and their clusters with the values of these `people`.

        A cohort's clusters are explained if they lie in one of the tracts that were `found`.
        """
        plan = self.plan
        sample = None
        if not self.design.is_mean:
            elements = plan.domain.elements(self.measure)
            explained_by = self.design if self.case is None else None
            notes = ClusterNotes(
                plan.values, plan.atlas.tracts, self.measure, elements, explained_by, found
            )
            sample = notes.sample(people, baseline)
        contrast = plan.contrast(self.measure)
        return self._stat_writer(fields).test(contrast, test, plan.choices.fdr, sample)

    def _stat_writer(self, fields: Fields) -> StatWriter:
        """Return the writer of this measure's statistical maps, with `fields` in their sidecars."""
        layout = self.plan.domain.elements(self.measure).layout
        grid = self.plan.values.reference.space.grid
        maps = MapWriter(self.draft, grid, layout.mask, fields)
        return StatWriter(maps, self.names, layout, self.measure.unit, self.plan.family)
