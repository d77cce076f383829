"""Threshold-free cluster enhancement (Smith and Nichols, 2009) on any graph, with E = 0.5 and H =
2.

    TFCE(e) = ∫ from 0 to z(e) of √(size of e's cluster at height h) · h² dh

The integral needs no steps of height. Elements are added from the highest down, and between two
additions to a cluster its size is constant.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numba import types
from numpy.typing import NDArray

from bids_mcm.core.compiler import Floats1, Ints1, floats, helper, inline, kernel
from bids_mcm.core.mixture import Array
from bids_mcm.inference.graph import Graph

# Half the size of other integers, and unsigned so that indexing needs no test for negative numbers.
Indices = Annotated[NDArray[np.uint32], types.Array(types.uint32, 1, "C")]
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
        z, enhanced = (
            floats(z if self.two_sided else np.maximum(z, 0)),
            np.empty(len(z), np.float32),
        )
        _enhance(
            z,
            self.first,
            self.second,
            np.zeros(LEVELS, np.int64) if counts is None else counts,
            enhanced,
        )
        return enhanced


def levels_of(heights: Array) -> Array:
    """From 0 to LEVELS - 1, for heights that are not negative."""
    return np.minimum(heights * LEVELS_PER_UNIT, LEVELS - 1).astype(np.uint32)


@helper
def _count_sort(keys: Indices, counts: Indices, places: Indices) -> None:
    """Each item's place when the highest keys come first.

    `counts` is zeros, one for each possible key.
    """
    for key in keys:
        counts[key] += 1
    total = 0
    for key in range(len(counts) - 1, -1, -1):
        total, counts[key] = total + counts[key], total
    for index, key in enumerate(keys):
        places[index] = counts[key]
        counts[key] += 1


@inline
def _root(parent: Indices, node: np.uint32) -> np.uint32:
    root = parent[parent[node]]
    while parent[root] != root:
        root = parent[root]
    parent[node] = root
    return root


@kernel
def _enhance(z: Floats1, first: Indices, second: Indices, counts: Ints1, out: Floats1) -> None:
    """Elements are renamed by their turn, the highest first.

    Branches are avoided, as noise cannot be predicted.
    """
    count = len(z)
    levels = np.empty(count, np.uint32)
    turns = np.empty(count, np.uint32)
    top = 0
    for element in range(count):
        levels[element] = min(abs(z[element]) * LEVELS_PER_UNIT, LEVELS - 1)
        counts[levels[element]] += 1
        top = max(top, levels[element])
    _count_sort(levels, np.zeros(top + 1, np.uint32), turns)

    # An edge between values of one sign joins them at the later one's turn. Sort those edges by
    # that turn.
    later = np.empty(len(first) + 1, np.uint32)
    earlier = np.empty(len(first) + 1, np.uint32)
    kept = np.uint64(0)
    for edge in range(len(first)):
        a, b = first[edge], second[edge]
        later[kept], earlier[kept] = max(turns[a], turns[b]), min(turns[a], turns[b])
        kept += np.uint64(z[a] * z[b] > 0)
    ends = np.zeros(count + 1, np.uint32)
    for turn in later[:kept]:
        ends[turn + 1] += 1
    for turn in range(count):
        ends[turn + 1] += ends[turn]
    joins = np.empty((kept, 2), np.uint32)
    for edge in range(kept):
        turn = later[edge]
        joins[ends[turn], 0] = turn
        joins[ends[turn], 1] = earlier[edge]
        ends[turn] += 1

    # A union-find forest, whose roots know their cluster's size and the turn when it last grew.
    parent = np.arange(count).astype(np.uint32)
    size = np.ones(count, np.uint32)
    grown = parent.copy()
    # By turn: the size of the cluster just after it, and the turn when that cluster grows again, if
    # it does.
    extent = size.copy()
    following = parent.copy()
    for edge in range(kept):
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

    cubes, integral = np.empty(count, np.float32), np.zeros(count, np.float32)
    for element in range(count):
        cubes[turns[element]] = abs(z[element]) ** 3 / 3
    for turn in range(count - 1, -1, -1):
        below = following[turn]
        integral[turn] = integral[below] + np.sqrt(extent[turn]) * (
            cubes[turn] - cubes[below] * (below != turn)
        )
    for element in range(count):
        out[element] = integral[turns[element]]
