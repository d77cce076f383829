"""From the test of a measure's tracts to a conclusion: findings, each with its size and
its place.
"""

from dataclasses import dataclass

import numpy as np

from bids_mcm.stats.findings.conclusion import Conclusion, Finding, Verdict
from bids_mcm.stats.findings.elements import node_means
from bids_mcm.stats.findings.evidence import group_summaries
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.findings import Cause, Causes, StepwiseSearch
from bids_mcm.stats.findings.sample import Table
from bids_mcm.stats.findings.sizing import Extent, extent_in_tract, extent_of_whole, in_words
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.tracts.bundles import NODES, Tracts
from bids_mcm.tracts.names import WHOLE, ends_of
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class _Located:
    """A cause, with the one row of the test that named it, and its weight in each fascicle."""

    name: str
    values: Array
    test: GroupTest
    row: int
    level: Table | None
    extent: Extent
    weights: Array


def conclude(search: StepwiseSearch, tracts: Tracts, signals: Signals | None = None) -> Conclusion:
    """With the `signals`, each finding also says what changed in it."""
    tested = int(search.first_look.test.tested.sum())
    if not search.tracts.weights.nnz:
        return Conclusion.not_tested("none of them has fascicles in the voxels that were measured")
    if not tested:
        return Conclusion.not_tested("too few people have half of any tract in their scan and mask")
    causes = search.causes()
    findings = []
    for cause in causes.found:
        if cause.row is None:
            located = _in_all_white_matter(search, causes.level)
        else:
            located = _in_tract(search, tracts, cause.row, causes)
        findings.append(_finding(search, tracts, cause, located, signals))
    verdict = Verdict.DIFFERS if findings else Verdict.NONE_FOUND
    return Conclusion(verdict, tuple(findings), tracts_tested=tested)


def _in_all_white_matter(search: StepwiseSearch, level: Table) -> _Located:
    test = search.tester.plain(level, None).as_one_effect()
    extent = extent_of_whole(search.sample, search.tester, level)
    weights = search.sample.anatomy.is_white.astype(float)
    return _Located(WHOLE, level.values[0], test, 0, None, extent, weights)


def _in_tract(search: StepwiseSearch, tracts: Tracts, row: int, causes: Causes) -> _Located:
    name = search.tracts.names[row]
    number = list(tracts.names).index(name)
    test = search.first_look.test.as_one_effect()
    level = causes.level if causes.is_adjusted else None
    nodes = node_means(search.sample.anatomy, tracts).only(number * NODES + np.arange(NODES))
    side = float(np.sign(test.effect[row]))
    extent = extent_in_tract(search.sample, search.tester, level, search.atlas, number, nodes, side)
    weights = nodes.weights[np.array(extent.nodes or range(NODES))].sum(axis=0)
    return _Located(name, search.first_look.table.values[row], test, row, level, extent, weights)


def _finding(
    search: StepwiseSearch, tracts: Tracts, cause: Cause, located: _Located, signals: Signals | None
) -> Finding:
    extent, test, row = located.extent, located.test, located.row
    where = None
    if extent.nodes:
        core = tracts.cores[list(tracts.names).index(located.name)]
        where = in_words(extent.nodes, ends_of(located.name, core))
    design = search.tester.adjusted(located.level)
    takes_part = [label in design.people for label in search.sample.design.people]
    values = located.values[takes_part]
    is_slope = bool(design.term) and not design.grouping and design.tested == 1
    explanation = None
    if signals and search.sample.measure.is_fibre_amount:
        explanation = signals.explain(design, located.weights, extent.effect.value)
    return Finding(
        tract=located.name,
        percent=extent.percent,
        effect=extent.effect,
        where=where,
        pfwe=cause.pfwe,
        statistic=float(test.statistic[row]),
        freedom=float(test.freedom[row]),
        z=float(test.z[row]),
        people=int(np.isfinite(values).sum()),
        groups=group_summaries(values, design),
        alternatives=[search.tracts.names[each] for each in cause.alternatives],
        echoes=[search.tracts.names[each] for each in cause.echoes],
        partial_r=_partial_r(values, design.matrix) if is_slope else None,
        explanation=explanation,
    )


def _partial_r(values: Array, matrix: Array) -> float:
    """The correlation of the values and the first column, once the others are taken out of both."""
    known = np.isfinite(values)
    both = np.column_stack([values[known], matrix[known, 0]])
    others = matrix[known, 1:]
    residuals = both - others @ np.linalg.lstsq(others, both)[0]
    return float(np.corrcoef(residuals.T)[0, 1])
