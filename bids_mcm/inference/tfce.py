"""Threshold-free cluster enhancement (Smith and Nichols, 2009) on any graph, with E = 0.5 and H = 2.

    TFCE(e) = ∫ from 0 to z(e) of √(size of e's cluster at height h) · h² dh

The integral needs no steps of height. Elements are added from the highest down, and between two additions to a
cluster its size is constant.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numba import types
from numpy.typing import NDArray

from bids_mcm.core.compiler import Floats1, Ints1, floats, inline, kernel
from bids_mcm.core.mixture import Array
from bids_mcm.inference.graph import Graph

# Half the size of other integers, and unsigned so that indexing needs no test: this kernel waits mostly for memory.
Indices = Annotated[NDArray[np.uint32], types.Array(types.uint32, 1, "C")]
# Heights are sorted by counting them into levels. Within one level, their order hardly changes the integral.
LEVELS_PER_UNIT = 512
LEVELS = 32 * LEVELS_PER_UNIT
_ABSENT = np.uint32(2**32 - 1)


@dataclass(frozen=True)
class Enhancer:
    """The neighbours of element e are `neighbours[starts[e] : starts[e + 1]]`."""

    starts: Indices
    neighbours: Indices
    two_sided: bool

    @classmethod
    def on(cls, graph: Graph, chosen: Array, two_sided: bool) -> "Enhancer":
        """For maps that hold only the elements whose indices are `chosen`."""
        joined = graph[chosen][:, chosen] != 0
        joined = Graph(joined + joined.T)
        return cls(joined.indptr.astype(np.uint32), joined.indices.astype(np.uint32), two_sided)

    def __call__(self, z: Array) -> Array:
        """The TFCE of the positive values and, if `two_sided`, that of the negative ones. Both are positive."""
        z, enhanced = floats(z), np.zeros(len(z), np.float32)
        for heights in (z, -z) if self.two_sided else (z,):
            _enhance(heights, levels_of(heights), self.starts, self.neighbours, enhanced)
        return enhanced


def levels_of(heights: Array) -> Array:
    """From 0, for all that is not positive, to LEVELS - 1."""
    return np.ceil(np.clip(heights * LEVELS_PER_UNIT, 0, LEVELS - 1)).astype(np.int64)


@inline
def _root(parent: Indices, element: np.uint32) -> np.uint32:
    while parent[element] != element:
        parent[element] = parent[parent[element]]
        element = parent[element]
    return element


@kernel
def _enhance(heights: Floats1, levels: Ints1, starts: Indices, neighbours: Indices, out: Floats1) -> None:
    count = len(heights)
    ends = np.zeros(LEVELS, np.uint32)
    for level in levels:
        ends[level] += 1
    positive, total = count - ends[0], 0
    for level in range(LEVELS - 1, -1, -1):
        total, ends[level] = total + ends[level], total
    order = np.empty(count, np.uint32)
    for index in range(count):
        order[ends[levels[index]]] = index
        ends[levels[index]] += 1

    # By element: a union-find forest, whose roots know their cluster's size and the turn when it last grew.
    parent, size, grown = np.full(count, _ABSENT), np.empty(count, np.uint32), np.empty(count, np.uint32)
    # By turn: the size of the cluster just after it, and the turn when that cluster grows again.
    extent, following = np.empty(positive, np.float32), np.full(positive, np.uint32(positive))
    present = np.empty(count + 1, np.uint32)
    for turn in range(positive):
        element, found = order[turn], 0
        for edge in range(starts[element], starts[element + 1]):
            present[found] = parent[neighbours[edge]]
            found += present[found] != _ABSENT  # no branch, as it could not be predicted
        root, parent[element], size[element] = element, element, 1
        for index in range(found):
            other = _root(parent, present[index])
            if other != root:
                following[grown[other]] = turn
                if size[other] >= size[root]:
                    root, other = other, root
                parent[other] = root
                size[root] += size[other]
        grown[root], extent[turn] = turn, size[root]

    cubes, integral = np.zeros(positive + 1), np.zeros(positive + 1)
    for turn in range(positive - 1, -1, -1):
        later = following[turn]
        cubes[turn] = np.float64(heights[order[turn]]) ** 3 / 3
        integral[turn] = integral[later] + np.sqrt(extent[turn]) * (cubes[turn] - cubes[later])
        out[order[turn]] = integral[turn]
