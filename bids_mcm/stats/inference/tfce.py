"""Threshold-free cluster enhancement (Smith and Nichols 2009) on any graph, with E = 0.5, H = 2.

    TFCE(e) = ∫ from 0 to z(e) of √(size of e's cluster at height h) · h² dh

The integral needs no steps of height. Elements are added from the highest down, and between two
additions to a cluster its size is constant.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bids_mcm.core.arguments import ArrayOf, Flags1, Floats1, Floats2, Ints1, floats
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.stats.inference.graph import Graph
from bids_mcm.utils.arrays import Array

# Half the size of other integers, and unsigned so that indexing needs no test for negative numbers.
Indices = Annotated[NDArray[np.uint32], ArrayOf(np.uint32, 1)]
Pairs = Annotated[NDArray[np.uint32], ArrayOf(np.uint32, 2)]
# Heights are sorted by counting them into levels. Within one level, their order hardly changes the
# integral.
LEVELS_PER_UNIT = 256
LEVELS = 40 * LEVELS_PER_UNIT


@dataclass(frozen=True)
class Enhancer:
    """Computes the TFCE of maps on one graph.

    Edge k joins the elements `first[k]` and `second[k]`. Each edge is listed once.
    """

    first: Indices
    second: Indices
    two_sided: bool

    @classmethod
    def on(cls, graph: Graph | None, chosen: Array, two_sided: bool) -> "Enhancer":
        """Prepare TFCE for maps that hold only the elements whose indices are `chosen`.

        Without a graph, each element stands alone.
        """
        if graph is None:
            return cls(np.empty(0, np.uint32), np.empty(0, np.uint32), two_sided)
        joined = (graph if len(chosen) == graph.shape[0] else graph[chosen][:, chosen]) != 0
        joined = joined + joined.T
        first = np.repeat(np.arange(len(chosen), dtype=np.uint32), np.diff(joined.indptr))
        second = joined.indices.astype(np.uint32)
        is_once = first < second
        return cls(first[is_once], second[is_once], two_sided)

    def heights(self, z: Array) -> Array:
        """Return |z| for a two-sided test, and otherwise the positive part of z."""
        return np.abs(z) if self.two_sided else np.maximum(z, 0)

    def __call__(self, z: Array) -> Array:
        """Return the TFCE of a z map.

        If `two_sided`, negative values are enhanced too, as positive.
        """
        buffers = _EnhancementBuffers.of(len(z), len(self.first))
        self._enhance(z[None], np.zeros(1, bool), np.zeros(LEVELS, np.int64), buffers)
        return buffers.enhanced

    def maxima(self, maps: Array, is_counted: Array, counts: Array) -> Array:
        """Return the largest TFCE of each resampled z map, which is a row of `maps`.

        The z-scores of the rows marked in `is_counted` are also added to the histogram `counts`.
        """
        return self._enhance(
            maps, is_counted, counts, _EnhancementBuffers.of(maps.shape[1], len(self.first))
        )

    def _enhance(
        self, maps: Array, is_counted: Array, counts: Array, buffers: "_EnhancementBuffers"
    ) -> Array:
        """Run TFCE on each row of `maps` and return the maxima.

        The last map's TFCE stays in `buffers`.
        """
        maxima = np.empty(len(maps), np.float32)
        maps = floats(maps if self.two_sided else np.maximum(maps, 0))
        _enhance_each(maps, self.first, self.second, is_counted, counts, buffers, maxima)
        return maxima


def levels_of(heights: Array) -> Array:
    """Quantise z-scores that are not negative into histogram bins from 0 to LEVELS - 1."""
    return np.minimum(heights * LEVELS_PER_UNIT, LEVELS - 1).astype(np.uint32)


class _EnhancementBuffers(NamedTuple):
    """Memory to enhance one map in. Elements are renamed by their turn, the highest first."""

    places: Indices  # by level; zeros between two maps
    turns: Indices  # by element
    unsorted: Pairs  # by edge: the turns of its later and its earlier element
    joins: Pairs  # the same, sorted by the later
    ends: Indices  # by turn: where its joins end
    parent: Indices  # by turn, like the next six: a union-find forest
    size: Indices  # of a root's cluster
    grown: Indices  # the turn when a root's cluster last grew
    extent: Indices  # the size of the cluster just after this turn
    following: Indices  # the turn when that cluster grows again, or else the turn itself
    cubes: Floats1
    integral: Floats1
    enhanced: Floats1  # by element

    @classmethod
    def of(cls, elements: int, edges: int) -> "_EnhancementBuffers":
        """Allocate the working memory of TFCE for a graph with this many elements and edges."""

        def indices(*shape: int) -> Array:
            return np.zeros(shape, np.uint32)

        return cls(
            places=indices(LEVELS),
            turns=indices(elements),
            unsorted=indices(edges + 1, 2),
            joins=indices(edges, 2),
            ends=indices(elements + 1),
            parent=indices(elements),
            size=indices(elements),
            grown=indices(elements),
            extent=indices(elements),
            following=indices(elements),
            cubes=np.zeros(elements, np.float32),
            integral=np.zeros(elements, np.float32),
            enhanced=np.zeros(elements, np.float32),
        )


@kernel
def _enhance_each(
    maps: Floats2,
    first: Indices,
    second: Indices,
    is_counted: Flags1,
    counts: Ints1,
    buffers: _EnhancementBuffers,
    maxima: Floats1,
) -> None:
    """Compute the TFCE of each z map in `maps`, and write its largest value to `maxima`.

    The graph's edges join `first[k]` and `second[k]`. Elements are ranked by |z|, merged into
    clusters in that order, and then integrated.
    """
    for row in range(len(maps)):
        _take_turns(maps[row], is_counted[row], counts, buffers.places, buffers.turns)
        joins = _sort_joins(maps[row], first, second, buffers)
        _grow(buffers.joins[:joins], buffers)
        maxima[row] = _integrate(maps[row], buffers)


@inline
def _level(z: float) -> np.uint32:
    """Return the histogram bin of |z|, by which TFCE sorts the elements."""
    return np.uint32(min(abs(z) * LEVELS_PER_UNIT, LEVELS - 1))


@helper
def _take_turns(
    z: Floats1, is_counted: bool, counts: Ints1, places: Indices, turns: Indices
) -> None:
    """Rank a map's elements by decreasing |z| into `turns` for TFCE, by a counting sort.

    If `is_counted`, their histogram is added to `counts`. `places` is zeroed working memory.
    """
    top = 0
    for value in z:
        places[_level(value)] += 1
        top = max(top, int(_level(value)))
    total = 0
    for level in range(top, -1, -1):
        counts[level] += is_counted * places[level]
        total, places[level] = total + places[level], total
    for element in range(len(z)):
        turns[element] = places[_level(z[element])]
        places[_level(z[element])] += 1
    places[: top + 1] = 0


@helper
def _sort_joins(
    z: Floats1, first: Indices, second: Indices, buffers: _EnhancementBuffers
) -> np.uint64:
    """Sort the graph's edges by the threshold at which TFCE first joins their two elements.

    Only edges between values of one sign are kept, and their number is returned. Branches are
    avoided, because the CPU cannot predict them on noise.
    """
    turns, unsorted, joins, ends = buffers.turns, buffers.unsorted, buffers.joins, buffers.ends
    kept = np.uint64(0)
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        unsorted[kept, 0] = max(turns[a], turns[b])
        unsorted[kept, 1] = min(turns[a], turns[b])
        kept += np.uint64(z[a] * z[b] > 0)
    ends[:] = 0
    for edge in range(kept):
        ends[unsorted[edge, 0] + 1] += 1
    for turn in range(len(z)):
        ends[turn + 1] += ends[turn]
    for edge in range(kept):
        turn = unsorted[edge, 0]
        joins[ends[turn], 0] = turn
        joins[ends[turn], 1] = unsorted[edge, 1]
        ends[turn] += 1
    return kept


@inline
def _root(parent: Indices, node: np.uint32) -> np.uint32:
    """Return the root of a node in a union-find forest, and link the node directly to it."""
    root = parent[parent[node]]
    while parent[root] != root:
        root = parent[root]
    parent[node] = root
    return root


@helper
def _grow(joins: Pairs, buffers: _EnhancementBuffers) -> None:
    """Grow the clusters of TFCE as the threshold falls, by union-find over the sorted edges
    `joins`.

    For each element, record its cluster's size when it joined, and the element at which that
    cluster next grows.
    """
    parent, size, grown = buffers.parent, buffers.size, buffers.grown
    for turn in range(len(parent)):
        parent[turn] = grown[turn] = buffers.following[turn] = turn
        size[turn] = buffers.extent[turn] = 1
    for edge in range(len(joins)):
        turn = joins[edge, 0]
        own = _root(parent, turn)
        other = _root(parent, joins[edge, 1])
        large = own if size[own] > size[other] else other
        small = np.uint32(own ^ other ^ large)
        buffers.following[grown[other]] = turn
        size[large] += size[small] * (own != other)
        parent[small] = large
        grown[large] = turn
        buffers.extent[turn] = size[large]


@helper
def _integrate(z: Floats1, buffers: _EnhancementBuffers) -> np.float32:
    """Integrate √(cluster size) · h² over the thresholds h, which gives each element's TFCE.

    The values go to `buffers.enhanced`, and the largest is returned.
    """
    turns, cubes, integral = buffers.turns, buffers.cubes, buffers.integral
    for element in range(len(z)):
        cubes[turns[element]] = abs(z[element]) ** 3 / 3
    integral[:] = 0
    for turn in range(len(z) - 1, -1, -1):
        below = buffers.following[turn]
        step = cubes[turn] - cubes[below] * (below != turn)
        integral[turn] = integral[below] + np.sqrt(buffers.extent[turn]) * step
    largest = np.float32(0)
    for element in range(len(z)):
        buffers.enhanced[element] = integral[turns[element]]
        largest = max(largest, buffers.enhanced[element])
    return largest
