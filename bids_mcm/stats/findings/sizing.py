"""Where along a tract a change lies, and how large it is there."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bids_mcm.stats.findings.compare import RowTester, as_percent
from bids_mcm.stats.findings.conclusion import Size, Stretch
from bids_mcm.stats.findings.elements import Averages
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.findings.unmixing import OwnFibres
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.tracts.bundles import NODES
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class Extent:
    """`nodes` is None for the whole tract. `percent` is None without a positive baseline."""

    nodes: range | None
    effect: Size
    percent: Size | None


def extent_of_whole(sample: Sample, tester: RowTester, level: Table) -> Extent:
    return _extent(None, sample, tester.plain(level, None), level.baseline[0], 0.0)


def extent_in_tract(
    sample: Sample,
    tester: RowTester,
    level: Table | None,
    atlas: Averages,
    row: int,
    nodes: Averages,
    side: float,
) -> Extent:
    """Of the tract in this `row` of the `atlas`, whose mean changes to the `side` of that sign."""
    means = sample.table(nodes)
    sizes = nodes.weights.sum(axis=1) * np.isfinite(means.values).mean(axis=1)
    sizes *= np.isfinite(means.values).mean(axis=1) > 0.75
    stretch = _stretch(tester, level, means, sizes, side, sample.measure.is_logarithm)
    weights = atlas.weights[[row]]
    if stretch:
        weights = sparse.csr_array(nodes.weights[stretch.start : stretch.stop].sum(axis=0)[None])
    mean = sample.table(Averages("stretch", {}, sample.anatomy, weights))
    if not sample.measure.is_fibre_amount:
        return _extent(stretch, sample, tester.plain(mean, level), mean.baseline[0], 0.0)

    parts = _split_like(atlas.weights, row, nodes.weights, stretch) if stretch else atlas.weights
    own = sample.table(OwnFibres(sample.anatomy, parts)).only([row])
    # In the measure's unit: as if the tract's own fibres were all that its fascicles hold.
    own = own.combined(np.array([mean.baseline / own.baseline]))
    test = tester.plain(own, level)
    if not (test.tested[0] and test.as_one_effect().effect[0] * side > 0):
        return _extent(stretch, sample, tester.plain(mean, level), mean.baseline[0], 0.0)
    return _extent(stretch, sample, test, mean.baseline[0], TUNING.unmixing_error)


def _split_like(
    tracts: sparse.csr_array, row: int, nodes: sparse.csr_array, stretch: range
) -> sparse.csr_array:
    """All tracts within the stretch's fascicles, and after them all tracts outside those.

    A neighbour can then change in that place alone too.
    """
    inside = nodes[stretch.start : stretch.stop].sum(axis=0) > 0
    outside = (tracts[[row]].toarray()[0] > 0) & ~inside
    return sparse.csr_array(sparse.vstack([tracts * ~outside, tracts[[row]] * outside]))


def _stretch(
    tester: RowTester,
    level: Table | None,
    nodes: Table,
    sizes: Array,
    side: float,
    is_logarithm: bool,
) -> range | None:
    """The run of nodes that explains most of the change, if the rest has clearly less of it."""
    scales = np.ones(NODES)
    if not is_logarithm and (nodes.baseline[sizes > 0] > 0).all():
        scales = np.divide(1, nodes.baseline, where=sizes > 0, out=scales)
    effects = tester.plain(nodes, level).as_one_effect().effect * scales * side
    total = sizes.sum()
    candidates = [
        range(first, stop)
        for first in range(NODES)
        for stop in range(first + TUNING.fewest_nodes, NODES + 1)
        if 0 < sizes[first:stop].sum() <= 0.75 * total
    ]
    if not candidates:
        return None

    def explained(stretch: range) -> float:
        return float(sizes[stretch] @ effects[stretch] / np.sqrt(sizes[stretch].sum()))

    best = max(candidates, key=explained)
    inside = sizes * np.isin(np.arange(NODES), best)
    shares = np.array([inside / inside.sum(), (sizes - inside) / (total - inside.sum())])
    within, beyond = shares @ effects
    lead = tester.plain(nodes.combined(((shares[0] - shares[1]) * scales)[None]), level)
    is_local = beyond < TUNING.local_share * within and lead.p[0] <= TUNING.level_of_local
    return best if is_local else None


def _extent(
    nodes: range | None, sample: Sample, test: GroupTest, baseline: float, model_error: float
) -> Extent:
    """From a test of one row.

    `model_error` is a further standard error, as a share of the effect.
    """
    one = test.as_one_effect()
    effect = float(one.effect[0])
    numbers = [effect]
    if np.isfinite(one.variance[0]):
        sampling = special.stdtrit(one.freedom[0], 0.975) * np.sqrt(one.variance[0])
        half = float(np.hypot(sampling, special.ndtri(0.975) * model_error * effect))
        numbers += [effect - half, effect + half]
    if sample.measure.is_fibre_amount and sample.design.groups and not sample.design.change:
        numbers = [max(number, -float(baseline)) for number in numbers]  # no more than all is lost
    percents = as_percent(np.array(numbers), np.array(baseline), sample.measure.is_logarithm)
    percent = Size(*percents.tolist()) if np.isfinite(percents).all() else None
    return Extent(nodes, Size(*numbers), percent)


def in_words(nodes: range, ends: tuple[str, str]) -> Stretch:
    """By the thirds of the tract that the nodes cover at least half of, or that hold their middle.

    >>> in_words(range(0, 6), ("frontal", "temporal")).words
    'frontal third'
    """
    third = NODES / 3
    overlaps = [min(nodes.stop, (n + 1) * third) - max(nodes.start, n * third) for n in range(3)]
    covered = tuple(n for n in range(3) if overlaps[n] > third / 2) or (int(np.argmax(overlaps)),)
    words = {
        (0,): f"{ends[0]} third",
        (1,): "middle third",
        (2,): f"{ends[1]} third",
        (0, 1): f"{ends[0]} two thirds",
        (1, 2): f"{ends[1]} two thirds",
        (0, 1, 2): "central part",
    }
    return Stretch(nodes.start, nodes.stop - 1, words[covered])
