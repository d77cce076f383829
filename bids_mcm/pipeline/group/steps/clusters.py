"""What a table of clusters says besides their statistics: their people, tracts and explanations."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.io.tables import Cell
from bids_mcm.pipeline.store.result_tables import EXPLANATION_COLUMNS, explanation_cells
from bids_mcm.pipeline.store.statmaps import REPORTED_CLUSTERS, ClusterSample
from bids_mcm.pipeline.store.values import Values
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import Person
from bids_mcm.stats.findings.elements import MapElements
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.graph import Cluster
from bids_mcm.tracts.bundles import Tracts
from bids_mcm.utils.arrays import Array

LARGE_CLUSTER = 20  # fascicles; a smaller one gets no explanation
_TRACTS_COLUMN = {"tracts": "The tracts in which most of the cluster lies."}


@dataclass(frozen=True)
class ClusterNotes:
    """Adds the tracts and the explanation of each cluster to a table of clusters.

    Large clusters are explained if a `design` is given. Where tracts are named, a cluster is
    explained only if it lies in one of the tracts that were `found`.
    """

    values: Values
    tracts: Tracts | None
    measure: Measure
    elements: MapElements
    design: Design | None = None
    found: Collection[str] = ()

    def sample(self, people: Mapping[str, Person], baseline: Array) -> ClusterSample:
        """Bundle what a cluster table needs: the people's values, and the extra columns to fill."""

        def read(run: str) -> Array:
            return self.values.read(run, self.measure)[self.elements.chosen]

        columns: dict[str, str] = {}
        if self.measure.per_fascicle and self.tracts:
            columns |= _TRACTS_COLUMN
        if self.design and self.measure.is_fibre_amount:
            columns |= EXPLANATION_COLUMNS
        annotate = self._cells if columns else None
        return ClusterSample(people, read, baseline, self.measure.is_logarithm, columns, annotate)

    def _cells(self, clusters: Sequence[Cluster]) -> list[dict[str, Cell]]:
        """Return each cluster's extra table cells: its tracts and, if it is large, the likely
        cause.
        """
        tracts = self.tracts
        fascicles = np.flatnonzero(self.elements.chosen)
        rows = []
        for number, cluster in enumerate(clusters):
            members = fascicles[cluster.members]
            names = tracts.holding(members) if tracts else []
            row: dict[str, Cell] = {"tracts": ",".join(names)} if tracts else {}
            is_large = number < REPORTED_CLUSTERS and cluster.size >= LARGE_CLUSTER
            is_found = not tracts or any(name in self.found for name in names)
            if self.design and self.measure.is_fibre_amount and is_large and is_found:
                weights = np.zeros(len(self.elements.chosen))
                weights[members] = 1
                signals = self.values.signals
                row |= explanation_cells(signals.explain(self.design, weights, cluster.sign))
            rows.append(row)
        return rows
