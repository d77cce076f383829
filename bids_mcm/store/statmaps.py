"""Write tests as statistical maps and cluster tables."""

import numpy as np
from msgspec import field

from bids_mcm.core.mixture import Array
from bids_mcm.inference.summaries import clusters
from bids_mcm.inference.testing import Test
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.tables import add_table
from bids_mcm.plain import Plain
from bids_mcm.store.names import StatNames
from bids_mcm.voxels import on_grid

STATISTICS = {
    "effect": "The mean weight (or, for a contrast f, fraction); for two groups, the first's less the second's.",
    "variance": "The variance of the effect.",
    "z": "The normal deviate with the same tail probability as the test statistic.",
    "p": "Uncorrected p-value; 1 outside the tested voxels.",
    "q": "Benjamini-Hochberg adjusted p-value; 1 outside the tested voxels.",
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
REPORTED_CLUSTERS = 10


class Hypothesis(Plain, frozen=True, kw_only=True):
    """What was tested: the `Test` of a statistical map's sidecar."""

    null_value: float
    null_fraction: float | None = None
    fdr: float = field(name="FDR")
    alternative: str
    voxels: str


class Outcome(Plain, frozen=True):
    """One contrast in figures, with the first rows of its cluster table."""

    tested: int
    significant: int
    cluster_count: int
    clusters: list[dict[str, float]]


def write_effect(writer: MapWriter, names: StatNames, contrast: str, effect: Array) -> None:
    fields = {"Description": STATISTICS["effect"], "Units": "1"}
    writer.described(names.statmap(contrast, "effect"), effect.astype(np.float32), fields)


def write_test(writer: MapWriter, names: StatNames, contrast: str, test: Test, fdr: float) -> Outcome:
    """Write one contrast's files, and return its summary."""
    q, mask = test.q, writer.mask
    significant = test.tested & (q <= fdr)
    whole = MapWriter(writer.draft, writer.grid, np.ones_like(mask), writer.common)
    for name, values in {"effect": test.effect, "variance": test.variance, "z": test.z, "p": test.p, "q": q}.items():
        grid = on_grid(values.astype(np.float32), mask)
        grid[~mask] = name in ("p", "q")
        whole.described(names.statmap(contrast, name), grid.ravel(), {"Description": STATISTICS[name], "Units": "1"})
    about = {"Description": f"Voxels with q ≤ {fdr:g}.", "Type": "ROI"}
    writer.described(names.fdr_mask(contrast), significant.astype(np.uint8), about)
    about = {"Description": f"The effect where q ≤ {fdr:g}.", "Units": "1"}
    writer.described(
        names.statmap(contrast, "effect", masked=True), (test.effect * significant).astype(np.float32), about
    )
    rows = clusters(test, q, significant, mask, writer.grid.affine)
    add_table(writer.draft, names.table("clusters", contrast), CLUSTER_COLUMNS, rows, {**writer.common, **STAMP})
    largest = [{key: float(value) for key, value in row.items()} for row in rows[:REPORTED_CLUSTERS]]
    return Outcome(int(test.tested.sum()), int(significant.sum()), len(rows), largest)
