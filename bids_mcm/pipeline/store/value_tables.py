"""The long tables of each run's values by tract, node and pair of tracts."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import add_lines, line
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.stats.design.variables import RunFacts
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.elements import Laterality
from bids_mcm.stats.findings.measures import MEASURES, VF_SCALES, Measure
from bids_mcm.tracts.bundles import NODES, Tracts
from bids_mcm.tracts.names import WHOLE, ends_of
from bids_mcm.utils.arrays import Array

NODE_COLUMN = {
    "node": (
        f"The place along the tract, from 0 to {NODES - 1}. A tract runs right to left, front to "
        "back or top to bottom, and a right one as the mirror image of the left. The sidecar of "
        "the study's profiles names the Ends."
    )
}
PAIR_COLUMN = {"tract": "The pair of tracts. Its value is (left - right) / (left + right)."}
WHO = {"participant_id": "The participant.", "session_id": "The session."}
_RUN = WHO | {"run": "What else names the run, such as run-2 or acq-b1000_dir-AP."}
_TRACT = {
    "tract": "The tract. AllWhiteMatter is the mean over all large fascicles in white matter."
}
_MEASURE = {"measure": "One of this sidecar's Measures."}
_VALUE = {
    "value": "The weighted mean over the fascicles that follow the tract, or over their voxels. It "
    "includes any lesion, where a fascicle that is gone has a fraction of 0.",
    "coverage": "The share of the tract that was scanned and lies in the mask.",
}
_PLACEMENT = {
    "placement": "doubtful if the registration may have put a part of the tract several mm off, as "
    "beside a mass or across a wide cavity; otherwise ok. It is n/a if nothing was registered."
}
_UNRESOLVED = {
    "unresolved": "1 if the tract is too thin for the voxels, so that its values are mostly those "
    "of its neighbours; otherwise 0."
}
# What is known of a whole tract alone, and is no mean over its fascicles.
TRACT_FIGURES = {
    "cut": "share of the atlas's streamlines that pass through the lesion or cavity",
    "lesionvolume": "volume of the lesion's mask in ml, in the row of AllWhiteMatter",
    "cavityvolume": "volume of a cavity that no mask gave in ml, in the row of AllWhiteMatter",
    "volume": "volume of the run's own streamlines in ml",
    "length": "median length of the run's own streamlines in mm",
    "distance": "least distance of the run's own streamlines from the lesion or cavity in mm",
}


@dataclass(frozen=True)
class RunValues:
    """One measure of one run. Each pair of arrays holds the values and their coverage.

    `tracts` begins with all white matter. A figure of whole tracts has no `nodes` and no `pairs`.
    `doubtful` says for each tract whether its place is uncertain.
    """

    run: RunFacts
    name: str
    tracts: tuple[Array, Array]
    nodes: tuple[Array, Array] | None = None
    pairs: Mapping[str, float] | None = None
    doubtful: Array | None = None


def add_value_tables(
    draft: Draft,
    names: StatNames,
    tracts: Tracts,
    found: Iterable[RunValues],
    is_unresolved: Array,
    fields: Mapping[str, Any],
) -> None:
    """Stage the long tables of each run's values by tract, by node and by left-right pair.

    `is_unresolved` has shape (tracts,). The profiles of a large study have millions of rows, so
    they are written as they come.
    """
    tract_cells = [line([name]) for name in (WHOLE, *tracts.names)]
    node_cells = [f"{name}\t{node}" for name in tract_cells[1:] for node in range(NODES)]
    resolution_cells = [f"\t{int(each)}" for each in (False, *is_unresolved)]
    tract_lines = []
    pair_lines = []
    measures = {}

    def profile_lines() -> Iterator[str]:
        """Yield the lines of the table of profiles, and collect those of the other two tables."""
        for each in found:
            who = _run_cells(each.run)
            measures[each.name] = TRACT_FIGURES.get(each.name) or MEASURES[each.name].words
            placements = _placement_cells(each.doubtful, len(tracts.names))
            endings = [a + b for a, b in zip(placements, resolution_cells, strict=True)]
            tract_lines.append(_lines(who, tract_cells, each.name, *each.tracts, endings))
            for pair, value in (each.pairs or {}).items():
                pair_lines.append(f"{who}\t{line([pair, each.name, value])}\n")
            if each.nodes:
                yield _lines(who, node_cells, each.name, *each.nodes)

    about = {
        "Measures": measures,
        "Notes": VF_SCALES,
        "SharesFasciclesWith": {
            name: others
            for name, others in zip(tracts.names, tracts.companions, strict=True)
            if others
        },
        **fields,
        **STAMP,
    }
    ends = {
        name: ends_of(name, core) for name, core in zip(tracts.names, tracts.cores, strict=True)
    }
    columns = _RUN | _TRACT | NODE_COLUMN | _MEASURE | _VALUE
    add_lines(draft, names.table("profiles"), columns, profile_lines(), {"Ends": ends, **about})
    columns = _RUN | _TRACT | _MEASURE | _VALUE | _PLACEMENT | _UNRESOLVED
    add_lines(draft, names.table("tracts"), columns, tract_lines, about)
    columns = _RUN | PAIR_COLUMN | _MEASURE | {"value": "Above 0 if the left tract has more."}
    add_lines(
        draft, names.table("laterality"), columns, pair_lines, {"Measures": measures, **STAMP}
    )


def _run_cells(run: RunFacts) -> str:
    """Format the participant, session and run cells with which each of a run's rows begins."""
    rest = [part for part in run.name.split("_") if not part.startswith(("sub-", "ses-"))]
    return line([f"sub-{run.participant}", run.session and f"ses-{run.session}", "_".join(rest)])


def _placement_cells(doubtful: Array | None, count: int) -> list[str]:
    """Format the column that says whether each tract's registration is ok or doubtful.

    Each cell begins with its tab. The first is that of all white matter, and is always n/a.
    """
    if doubtful is None:
        return ["\tn/a"] * (1 + count)
    return ["\tn/a", *("\tdoubtful" if each else "\tok" for each in doubtful)]


def _lines(
    who: str,
    places: Sequence[str],
    measure: str,
    values: Array,
    coverage: Array,
    endings: Sequence[str] | None = None,
) -> str:
    """Format one run's rows of one measure as TSV text, with a row for each tract or node.

    `who` and `places` are the finished leading cells, and `endings` any further ones.
    """
    texts = ["n/a" if math.isnan(value) else f"{value:.6g}" for value in values.tolist()]
    rows = zip(places, texts, coverage.tolist(), endings or [""] * len(places), strict=True)
    return "".join(
        f"{who}\t{place}\t{measure}\t{text}\t{share:.3f}{ending}\n"
        for place, text, share, ending in rows
    )


def run_values(
    run: RunFacts, measure: Measure, values: Array, atlas: Atlas, left_out: Array | None = None
) -> RunValues:
    """Average one run's values, by voxel or fascicle, over all white matter, each tract and each
    node.

    The laterality of each pair of tracts is computed too. Tracts that are `left_out` keep their
    nodes, but get no mean.
    """
    whole = atlas.whole.means_and_coverage(measure, values)
    means, coverage = atlas.all_tracts.means_and_coverage(measure, values)
    if left_out is not None:
        means[left_out] = np.nan
    pairs = None
    if measure.can_be_tested:
        laterality = Laterality(atlas.all_tracts)
        indices = laterality.of_means(measure, means).tolist()
        pairs = dict(zip(map(str, laterality.labels["tract"]), indices, strict=True))
    tracts = np.append(whole[0], means), np.append(whole[1], coverage)
    nodes = atlas.all_nodes.means_and_coverage(measure, values)
    return RunValues(run, measure.name, tracts, nodes, pairs)


def figure_values(run: RunFacts, name: str, by_tract: Array, whole: float = np.nan) -> RunValues:
    """Wrap a quantity of whole tracts, such as their volume, as a run's rows for the table of
    tracts.
    """
    values = np.append(whole, by_tract)
    return RunValues(run, name, (values, np.isfinite(values).astype(float)))


def damage_values(
    run: RunFacts, tracts: Tracts, volumes: Mapping[str, float], is_damaged: Array
) -> Iterator[RunValues]:
    """Yield the share of each tract that a lesion cuts, and the volumes of the damage.

    `volumes` are the lesion's and the cavity's in ml, and `is_damaged` has shape (voxels,).
    """
    count = len(tracts.names)
    if volumes and tracts.paths:
        yield figure_values(run, "cut", tracts.paths.share_through(is_damaged, count))
    for name, volume in volumes.items():
        yield figure_values(run, f"{name}volume", np.full(count, np.nan), volume)
