"""Write tests as statistical maps and cluster tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec import field
from scipy import sparse

from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.tables import Cell, add_table
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.stats.design.people import Person, known_mean
from bids_mcm.stats.findings.compare import as_percent
from bids_mcm.stats.findings.evidence import plain_numbers
from bids_mcm.stats.inference.clusters import cluster_figures
from bids_mcm.stats.inference.elements import MapLayout
from bids_mcm.stats.inference.graph import Cluster, find_clusters
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL, GroupTest, Test
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain, changed

STATISTICS = {
    "effect": (
        "The estimate of what was tested: a mean, the first group minus the second, a slope for "
        "each unit of the column, a change between sessions, or a single case minus what the "
        "controls predict. For an F-test, the largest difference between two groups."
    ),
    "F": "The F-statistic, which allows for unequal variances.",
    "variance": "The variance of the effect.",
    "z": "The normal deviate with the same tail probability as the test statistic.",
    "p": "Uncorrected p-value; 1 where nothing was tested.",
    "q": "Benjamini-Hochberg adjusted p-value; 1 where nothing was tested.",
    "pfwe": (
        "Family-wise p-value of this map, by threshold-free cluster enhancement; 1 where nothing "
        "was tested."
    ),
    "pcommand": (
        "The family-wise p-value times the number of maps that the command tested (Bonferroni)."
    ),
}
CLUSTER_COLUMNS = {
    "cluster": "Rank by size.",
    "voxels": "Significant voxels of one sign that touch by a face, an edge or a corner.",
    "volume": "Their volume in mm^3.",
    **{axis: f"World {axis} (RAS+, mm) of the peak." for axis in "xyz"},
    "peak_z": "The z furthest from 0.",
    "peak_q": "The q-value there.",
    "mean_effect": "The mean of the effect map over the cluster.",
}
_FAMILY_WISE_COLUMN = {"peak_pfwe": "The family-wise p at the peak."}
_PERCENT_COLUMN = {
    "percent": (
        "The mean effect as a percentage of the second group's mean. For a change, it is of the "
        "second-named session's mean, and for a slope, of everybody's. A cluster is chosen for "
        "its effect, which inflates it."
    )
}
_FASCICLE_COLUMNS = {
    "fascicles": "Significant fascicles of one sign that touch and point alike.",
    "peak_slot": "The volume of the maps that holds the peak, counting from 0.",
    **{
        f"direction_{axis}": f"World {axis} (RAS+) of the fascicles' mean direction."
        for axis in "xyz"
    },
}
# How many of the largest clusters are shown in a report, and have each person's value in a table.
REPORTED_CLUSTERS, TABULATED_CLUSTERS = 10, 200


class Hypothesis(Plain, frozen=True, kw_only=True):
    """What was tested: the `Test` of a statistical map's sidecar."""

    null_value: float
    null_fraction: float | None = None
    fdr: float = field(name="FDR")
    alternative: str
    voxels: str


class Outcome(Plain, frozen=True):
    """A summary of one contrast's significant elements and clusters, at its false discovery rate.

    `family_wise` is the same summary at `FAMILY_WISE_LEVEL`.
    """

    tested: int
    significant: int
    cluster_count: int
    clusters: list[dict[str, Cell]]  # the first rows of the cluster table
    values: Sequence[list[float | None]] = ()  # for each of those, every participant's mean
    family_wise: "Outcome | None" = None


@dataclass(frozen=True)
class ClusterSample:
    """The people and values of a test, from which each cluster's means and percentages are
    computed.

    `annotate` gives the cells of further `columns` for each of some clusters.
    """

    people: Mapping[str, Person]
    read: Callable[[str], Array]  # a run's elements, before any smoothing
    baseline: Array  # the level that an effect is a percentage of
    is_logarithm: bool = False
    columns: Mapping[str, str] | None = None
    annotate: Callable[[Sequence[Cluster]], Sequence[Mapping[str, Cell]]] | None = None

    def means(self, clusters: Sequence[Cluster]) -> Array:
        """Return each person's mean of the tested value over each cluster, as
        (clusters, people).
        """
        if not clusters:
            return np.empty((0, len(self.people)))
        members = np.concatenate([each.members for each in clusters])
        ends = np.cumsum([0, *(each.size for each in clusters)])
        sums = sparse.csr_array(
            (np.ones(len(members)), members, ends), (len(clusters), len(self.baseline))
        )
        means = []
        for values in (person.combine(self.read)[0] for person in self.people.values()):
            counts = sums @ np.isfinite(values)
            means.append(sums @ np.nan_to_num(values) / np.where(counts > 0, counts, np.nan))
        return np.column_stack(means)


@dataclass(frozen=True)
class StatWriter:
    """Writes the statistical maps and cluster tables of tests on a set of voxels or fascicles.

    `family` is the number of maps that the command tests, if a correction over them is wanted.
    """

    maps: MapWriter
    names: StatNames
    elements: MapLayout
    units: str = "1"
    family: int | None = None

    def effect(self, contrast: str, effect: Array) -> None:
        """Write a contrast's map of effects, given one value for each tested voxel or fascicle."""
        self._image(
            self.names.statmap(contrast, "effect"), effect, STATISTICS["effect"], self.units
        )

    def test(
        self, contrast: str, test: Test, fdr: float, sample: ClusterSample | None = None
    ) -> Outcome:
        """Write one contrast's statistical maps, significance masks and cluster tables.

        Return a summary of what is significant, for the report.
        """
        q = test.q
        squared = "1" if self.units == "1" else f"({self.units})^2"
        chances = {"p": test.p, "q": q}
        if isinstance(test, GroupTest):
            chances |= {"pfwe": test.pfwe} | (
                {"pcommand": np.minimum(test.pfwe * self.family, 1)} if self.family else {}
            )
        if isinstance(test, GroupTest) and test.effect.ndim > 1:
            test = test.as_one_effect()
            self._image(self.names.statmap(contrast, "F"), test.statistic, STATISTICS["F"])
        else:
            self._image(
                self.names.statmap(contrast, "variance"),
                test.variance,
                STATISTICS["variance"],
                squared,
            )
        self.effect(contrast, test.effect)
        self._image(self.names.statmap(contrast, "z"), test.z, STATISTICS["z"])
        for name, p in chances.items():
            self._p_values(self.names.statmap(contrast, name), p, STATISTICS[name])
        found = test.tested & (q <= fdr)
        rule = f"q ≤ {fdr:g}"
        path = self.names.statmap(contrast, "effect", masked=True)
        self._image(path, test.effect * found, f"The effect where {rule}.", self.units)
        self._mask(self.names.significant(contrast, "fdr"), found, rule)
        outcome = self._clusters(contrast, "", test, q, found, sample)
        if not isinstance(test, GroupTest):
            return outcome
        found = test.tested & (test.pfwe <= FAMILY_WISE_LEVEL)
        self._mask(
            self.names.significant(contrast, "fwe"),
            found,
            f"the family-wise p ≤ {FAMILY_WISE_LEVEL:g}",
        )
        return changed(outcome, family_wise=self._clusters(contrast, "fwe", test, q, found, sample))

    def _image(self, path: Path, values: Array, about: str, units: str = "1") -> None:
        """Write one value for each tested voxel or fascicle as a NIfTI map, with its sidecar."""
        rows = self.elements.by_voxel(values.astype(np.float32))
        self.maps.described(path, rows, {"Description": about, "Units": units})

    def _mask(self, path: Path, found: Array, rule: str) -> None:
        """Write the mask of the significant voxels or fascicles, with the `rule` in its sidecar."""
        rows = self.elements.by_voxel(found.astype(np.uint8))
        self.maps.described(path, rows, {"Description": f"Where {rule}.", "Type": "ROI"})

    @cached_property
    def _whole_grid(self) -> MapWriter:
        """A writer of maps that cover every voxel of the grid, and not only the tested ones."""
        return MapWriter(
            self.maps.draft, self.maps.grid, np.ones_like(self.maps.mask), self.maps.common
        )

    def _p_values(self, path: Path, p: Array, about: str) -> None:
        """Write a map of p-values that is 1, and not 0, wherever nothing was tested."""
        rows = np.ones((self.maps.mask.size, *self.elements.present.shape[1:]), np.float32)
        rows[self.maps.mask.ravel()] = self.elements.by_voxel(p.astype(np.float32), fill=1)
        self._whole_grid.described(path, rows, {"Description": about, "Units": "1"})

    def _clusters(
        self,
        contrast: str,
        desc: str,
        test: Test,
        q: Array,
        found: Array,
        sample: ClusterSample | None,
    ) -> Outcome:
        """Group the significant voxels or fascicles (`found`) into clusters, and write their table.

        With a `sample`, each person's mean in each cluster is written too. Return a summary for the
        report.
        """
        elements = self.elements
        fields = {**self.maps.common, **STAMP}
        clusters = find_clusters(test.z, found, elements.touching) if found.any() else []
        rows: list[dict[str, Cell]] = [
            {
                "cluster": float(number),
                **cluster_figures(cluster, test, q, elements, self.maps.grid.affine),
            }
            for number, cluster in enumerate(clusters, 1)
        ]
        columns = CLUSTER_COLUMNS | (_FAMILY_WISE_COLUMN if isinstance(test, GroupTest) else {})
        columns |= (_PERCENT_COLUMN if sample else {}) | (
            _FASCICLE_COLUMNS if elements.directions is not None else {}
        )
        if sample:
            columns |= sample.columns or {}
            for row, each in zip(rows, clusters, strict=True):
                percent = as_percent(
                    np.array(row["mean_effect"]),
                    known_mean(sample.baseline[each.members]),
                    sample.is_logarithm,
                )
                row["percent"] = float(percent) if np.isfinite(percent) else None
            for row, cells in zip(
                rows, sample.annotate(clusters) if sample.annotate else (), strict=False
            ):
                row |= cells
        add_table(
            self.maps.draft, self.names.table("clusters", contrast, desc), columns, rows, fields
        )
        values = (
            self._values(self.names.table("values", contrast, desc), clusters, sample)
            if sample
            else []
        )
        shown = slice(REPORTED_CLUSTERS)
        return Outcome(
            int(test.tested.sum()), int(found.sum()), len(rows), rows[shown], values[shown]
        )

    def _values(
        self, path: Path, clusters: Sequence[Cluster], sample: ClusterSample
    ) -> list[list[float | None]]:
        """Write the table of each person's mean in the largest clusters, and return those means."""
        means = {
            f"cluster{n}": plain_numbers(each)
            for n, each in enumerate(sample.means(clusters[:TABULATED_CLUSTERS]), 1)
        }
        about = (
            "The participant's mean over this cluster, or its change, neither smoothed nor "
            "adjusted."
        )
        rows: list[dict[str, Cell]] = [
            {
                "participant_id": f"sub-{label}",
                **{name: values[k] for name, values in means.items()},
            }
            for k, label in enumerate(sample.people)
        ]
        columns = {"participant_id": "The participant."} | dict.fromkeys(means, about)
        add_table(self.maps.draft, path, columns, rows, {**self.maps.common, **STAMP})
        return list(means.values())
