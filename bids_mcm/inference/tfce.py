"""Threshold-free cluster enhancement (Smith and Nichols, 2009) on any graph, with E = 0.5 and H =
2.

    TFCE(e) = ∫ from 0 to z(e) of √(size of e's cluster at height h) · h² dh

The integral needs no steps of height. Elements are added from the highest down, and between two
additions to a cluster its size is constant.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bids_mcm.core.arguments import ArrayOf, Floats1, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.mixture import Array
from bids_mcm.inference.graph import Graph

# Half the size of other integers, and unsigned so that indexing needs no test for negative numbers.
Indices = Annotated[NDArray[np.uint32], ArrayOf(np.uint32, 1)]
Pairs = Annotated[NDArray[np.uint32], ArrayOf(np.uint32, 2)]
# Heights are sorted by counting them into levels. Within one level, their order hardly changes the
# integral.
LEVELS_PER_UNIT = 256
LEVELS = 40 * LEVELS_PER_UNIT


@dataclass(frozen=True)
class Enhancer:
    """Edge k joins the elements `first[k]` and `second[k]`. Each edge is listed once."""

    first: Indices
    second: Indices
    two_sided: bool

    @classmethod
    def on(cls, graph: Graph | None, chosen: Array, two_sided: bool) -> "Enhancer":
        """For maps that hold only the elements whose indices are `chosen`.

        Without a graph, each stands alone.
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
        """How far each value lies on a side that is tested."""
        return np.abs(z) if self.two_sided else np.maximum(z, 0)

    def __call__(self, z: Array, counts: Array | None = None) -> Array:
        """The TFCE of the positive values and, if `two_sided`, that of the negative ones.

        Both are positive.

        The number of values at each level of height is added to `counts`.
        """
        z = floats(z if self.two_sided else np.maximum(z, 0))
        if counts is None:
            counts = np.zeros(LEVELS, np.int64)
        turns = np.empty(len(z), np.uint32)
        _take_turns(z, counts, np.zeros(LEVELS, np.uint32), turns)
        joins = _joins(z, turns, self.first, self.second)
        forest = _Forest.of_single_elements(len(z))
        _grow(joins, forest)
        enhanced = np.empty(len(z), np.float32)
        _integrate(z, turns, forest, np.empty_like(z), np.zeros_like(z), enhanced)
        return enhanced


def levels_of(heights: Array) -> Array:
    """From 0 to LEVELS - 1, for heights that are not negative."""
    return np.minimum(heights * LEVELS_PER_UNIT, LEVELS - 1).astype(np.uint32)


@inline
def _level(z: float) -> np.uint32:
    return np.uint32(min(abs(z) * LEVELS_PER_UNIT, LEVELS - 1))


@kernel
def _take_turns(z: Floats1, counts: Ints1, places: Indices, turns: Indices) -> None:
    """Each element's place when the highest come first. `places` is zeros, one for each level."""
    top = np.uint32(0)
    for value in z:
        places[_level(value)] += 1
        top = max(top, _level(value))
    total = 0
    for level in range(np.int64(top), -1, -1):
        counts[level] += places[level]
        total, places[level] = total + places[level], total
    for element in range(len(z)):
        turns[element] = places[_level(z[element])]
        places[_level(z[element])] += 1


def _joins(z: Floats1, turns: Indices, first: Indices, second: Indices) -> Pairs:
    """The turns of each edge's later and earlier element, sorted by the later.

    Only an edge between values of one sign joins them.
    """
    unsorted, joins = np.empty((2, len(first) + 1, 2), np.uint32)
    ends = np.zeros(len(z) + 1, np.uint32)
    _sort_joins(z, turns, first, second, unsorted, ends, joins)
    return joins[: ends[-1]]


@kernel
def _sort_joins(
    z: Floats1,
    turns: Indices,
    first: Indices,
    second: Indices,
    unsorted: Pairs,
    ends: Indices,
    joins: Pairs,
) -> None:
    """Branches are avoided, as noise cannot be predicted."""
    kept = np.uint64(0)
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        unsorted[kept, 0] = max(turns[a], turns[b])
        unsorted[kept, 1] = min(turns[a], turns[b])
        kept += np.uint64(z[a] * z[b] > 0)
    for edge in range(kept):
        ends[unsorted[edge, 0] + 1] += 1
    for turn in range(len(z)):
        ends[turn + 1] += ends[turn]
    for edge in range(kept):
        turn = unsorted[edge, 0]
        joins[ends[turn], 0] = turn
        joins[ends[turn], 1] = unsorted[edge, 1]
        ends[turn] += 1


class _Forest(NamedTuple):
    """A union-find forest of the elements, which are named by their turns."""

    parent: Indices
    size: Indices  # of a root's cluster
    grown: Indices  # the turn when a root's cluster last grew
    extent: Indices  # the size of a turn's cluster just after it
    following: Indices  # the turn when that cluster grows again, or else the turn itself

    @classmethod
    def of_single_elements(cls, count: int) -> "_Forest":
        own = np.arange(count, dtype=np.uint32)
        ones = np.ones(count, np.uint32)
        return cls(own, ones, own.copy(), ones.copy(), own.copy())


@inline
def _root(parent: Indices, node: np.uint32) -> np.uint32:
    root = parent[parent[node]]
    while parent[root] != root:
        root = parent[root]
    parent[node] = root
    return root


@kernel
def _grow(joins: Pairs, forest: _Forest) -> None:
    parent, size, grown, extent, following = forest
    for edge in range(len(joins)):
        turn = joins[edge, 0]
        own = _root(parent, turn)
        other = _root(parent, joins[edge, 1])
        large = own if size[own] > size[other] else other
        small = np.uint32(own ^ other ^ large)
        following[grown[other]] = turn
        size[large] += size[small] * (own != other)
        parent[small] = large
        grown[large] = turn
        extent[turn] = size[large]


@kernel
def _integrate(
    z: Floats1, turns: Indices, forest: _Forest, cubes: Floats1, integral: Floats1, out: Floats1
) -> None:
    """`cubes` is room, and `integral` zeros, for each turn."""
    count = len(z)
    for element in range(count):
        cubes[turns[element]] = abs(z[element]) ** 3 / 3
    for turn in range(count - 1, -1, -1):
        below = forest.following[turn]
        step = cubes[turn] - cubes[below] * (below != turn)
        integral[turn] = integral[below] + np.sqrt(forest.extent[turn]) * step
    for element in range(count):
        out[element] = integral[turns[element]]
