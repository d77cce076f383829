"""Threshold-free cluster enhancement (Smith and Nichols 2009) on any graph, with E = 0.5 and H = 2.

    TFCE(e) = ∫ from 0 to z(e) of √(size of e's cluster at height h) · h² dh

The integral needs no steps of height. Elements are added from the highest down, and between two
additions to a cluster its size is constant. An element's place in that order is called its turn.
The graph enters only through `basins.find_basins`, which says where clusters meet.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bids_mcm.core.arguments import ArrayOf, Flags1, Floats1, Floats2, Ints1, floats
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.lanes import WIDTH
from bids_mcm.stats.inference.basins import (
    HEIGHT,
    HIGHEST,
    LOWEST,
    Entries,
    Indices,
    Neighbours,
    find_basins,
)
from bids_mcm.stats.inference.graph import Graph
from bids_mcm.utils.arrays import Array

# Heights are sorted by counting them into levels. Within one level, their order hardly changes the
# integral. The lowest level has no enhancement.
LEVELS_PER_UNIT = 256
LEVELS = 40 * LEVELS_PER_UNIT

_Doubles = Annotated[NDArray[np.float64], ArrayOf(np.float64, 1)]
_GROWTH = 3  # a further column of an entry, which is 1 if it adds an element and otherwise 0


@dataclass(frozen=True)
class Enhancer:
    """Computes the TFCE of maps on one graph.

    If it is `two_sided`, negative values are enhanced too, in clusters of their own.

    An element is a voxel or a fascicle of the map.
    """

    neighbours: Neighbours
    two_sided: bool

    @classmethod
    def on(cls, graph: Graph | None, chosen: Array, two_sided: bool) -> "Enhancer":
        """Prepare TFCE for maps that hold only the elements whose indices are `chosen`.

        Without a graph, each element stands alone.

        An element is a voxel or a fascicle of the map.
        """
        if graph is None:
            joined = Graph((len(chosen), len(chosen)))
        else:
            joined = (graph if len(chosen) == graph.shape[0] else graph[chosen][:, chosen]) != 0
            joined = joined + joined.T
        neighbours = Neighbours(joined.indptr.astype(np.uint32), joined.indices.astype(np.uint32))
        return cls(neighbours, two_sided)

    def heights(self, z: Array) -> Array:
        """Return |z| for a two-sided test, and otherwise the positive part of z."""
        return np.abs(z) if self.two_sided else np.maximum(z, 0)

    def __call__(self, z: Array) -> Array:
        """Return the TFCE of a map `z` (elements,), which is positive on both sides."""
        found = self._basins(z[None])
        entries = found.rows[0, : found.lengths[0]]
        extents, integrals = np.zeros((2, len(entries)))
        following = np.empty(len(entries), np.uint32)
        uncounted = np.empty(0, np.int64)
        buffers = _Buffers.of(len(entries))
        _enhance(entries, len(z), uncounted, buffers, extents, following, integrals)
        enhanced = np.empty(len(entries), np.float32)
        levels = levels_of(entries[:, HEIGHT]).astype(np.int16)
        enhanced[np.argsort(-levels, kind="stable")] = integrals
        return enhanced[: len(z)]

    def maxima(self, maps: Array, is_counted: Array, counts: Array) -> Array:
        """Return the largest TFCE in each of the `maps` (maps, elements).

        For the maps that `is_counted` marks, the number of elements at each level of height is
        added to `counts` (LEVELS,).
        """
        maxima = np.empty(len(maps), np.float32)
        for first in range(0, len(maps), WIDTH):
            some = slice(first, first + WIDTH)
            entries = self._basins(maps[some])
            buffers = _Buffers.of(int(entries.lengths.max()))
            _find_maxima(entries, maps.shape[1], is_counted[some], counts, buffers, maxima[some])
        return maxima

    def _basins(self, maps: Array) -> Entries:
        return find_basins(floats(maps if self.two_sided else np.maximum(maps, 0)), self.neighbours)


def levels_of(heights: Array) -> Array:
    """Quantise heights that are not negative into levels from 0 to LEVELS - 1."""
    return np.minimum(heights * LEVELS_PER_UNIT, LEVELS - 1).astype(np.uint32)


class _Buffers(NamedTuple):
    """The memory in which the entries of one map are enhanced."""

    places: Indices  # by level: the next turn, and all zero between two maps
    ordered: Floats2  # by turn: the entry
    # By basin. The roots of a union-find forest stand for the clusters.
    parents: Indices
    sizes: Floats1
    changed: Indices  # the turn when the cluster last changed
    cubes: Floats1  # the cube of the height at that turn
    largest: _Doubles  # three times the largest integral of its elements down to that height

    @classmethod
    def of(cls, entries: int) -> "_Buffers":
        return cls(
            places=np.zeros(LEVELS, np.uint32),
            ordered=np.empty((entries, 4), np.float32),
            parents=np.empty(entries + 1, np.uint32),
            sizes=np.empty(entries + 1, np.float32),
            changed=np.empty(entries + 1, np.uint32),
            cubes=np.empty(entries + 1, np.float32),
            largest=np.empty(entries + 1),
        )


@inline
def _level(height: float) -> np.uint32:
    return np.uint32(min(np.float32(LEVELS - 1), height * np.float32(LEVELS_PER_UNIT)))


@helper
def _prepare(entries: Floats2, elements: int, counts: Ints1, buffers: _Buffers) -> tuple[int, int]:
    """Order the entries by decreasing level, by a counting sort, and make each basin empty.

    The elements at each level are added to `counts`, unless that is empty. Return the number of
    entries above the lowest level, and the number of basins.
    """
    places, ordered = buffers.places, buffers.ordered
    highest = np.float32(0)
    top = np.uint32(0)
    for entry in range(elements):
        level = _level(entries[entry, HEIGHT])
        places[level] += 1
        top = max(top, level)
        highest = max(highest, entries[entry, HIGHEST])
    for k in range(min(int(top) + 1, len(counts))):
        counts[k] += places[k]
    for entry in range(elements, len(entries)):
        places[_level(entries[entry, HEIGHT])] += 1
    total = 0
    for k in range(top, -1, -1):
        total, places[k] = total + places[k], total
    turns = int(places[0])
    for entry in range(len(entries)):
        level = _level(entries[entry, HEIGHT])
        turn = places[level]
        places[level] += 1
        for column in range(3):
            ordered[turn, column] = entries[entry, column]
        ordered[turn, _GROWTH] = entry < elements
    places[: top + 1] = 0

    basins = int(highest)
    for basin in range(basins + 1):
        buffers.parents[basin] = basin
        buffers.sizes[basin] = buffers.cubes[basin] = buffers.largest[basin] = 0
    return turns, basins


@inline
def _root(parents: Indices, basin: np.uint32) -> np.uint32:
    root = parents[basin]
    while parents[root] != root:
        root = parents[root]
        parents[basin] = root
    return root


@inline
def _clusters_at(turn: int, buffers: _Buffers) -> tuple[np.uint32, np.uint32]:
    """Return the two clusters that meet at a turn, the larger first. Mostly they are the same."""
    first = _root(buffers.parents, np.uint32(buffers.ordered[turn, LOWEST]))
    second = _root(buffers.parents, np.uint32(buffers.ordered[turn, HIGHEST]))
    if first != second and buffers.sizes[second] > buffers.sizes[first]:
        return second, first
    return first, second


@kernel
def _enhance(
    entries: Floats2,
    elements: int,
    counts: Ints1,
    buffers: _Buffers,
    extents: _Doubles,
    following: Indices,
    integrals: _Doubles,
) -> None:
    """Write the TFCE of each turn to `integrals`.

    On the way down, each turn records its cluster's size in `extents`, and the turn when that
    cluster changes again in `following`. The integrals are then summed from the lowest height up.
    """
    turns, basins = _prepare(entries, elements, counts, buffers)
    ordered, sizes, changed = buffers.ordered, buffers.sizes, buffers.changed
    changed[: basins + 1] = turns
    for turn in range(turns):
        cluster, other = _clusters_at(turn, buffers)
        for each in (cluster, other):
            following[min(changed[each], turn)] = turn
        if other != cluster:
            sizes[cluster] += sizes[other]
            buffers.parents[other] = cluster
        sizes[cluster] += ordered[turn, _GROWTH]
        extents[turn] = sizes[cluster]
        changed[cluster] = following[turn] = turn
    for turn in range(turns - 1, -1, -1):
        below = following[turn]
        bottom = np.float64(ordered[below, HEIGHT]) if below != turn else 0.0
        step = (np.float64(ordered[turn, HEIGHT]) ** 3 - bottom**3) / 3
        integrals[turn] = integrals[below] + np.sqrt(extents[turn]) * step


@inline
def _descend(cluster: np.uint32, cube: np.float32, buffers: _Buffers) -> None:
    """Carry a cluster's largest integral down to the height that has this cube."""
    buffers.largest[cluster] += np.sqrt(buffers.sizes[cluster]) * (buffers.cubes[cluster] - cube)
    buffers.cubes[cluster] = cube


@kernel
def _find_maxima(
    entries: Entries,
    elements: int,
    is_counted: Flags1,
    counts: Ints1,
    buffers: _Buffers,
    maxima: Floats1,
) -> None:
    """Find the largest TFCE of each map. Unlike all of them, it is known after the way down."""
    sizes, largest = buffers.sizes, buffers.largest
    for row in range(len(maxima)):
        own = entries.rows[row, : entries.lengths[row]]
        turns, basins = _prepare(own, elements, counts if is_counted[row] else counts[:0], buffers)
        for turn in range(turns):
            cluster, other = _clusters_at(turn, buffers)
            height = buffers.ordered[turn, HEIGHT]
            cube = height * height * height
            _descend(cluster, cube, buffers)
            if other != cluster:
                _descend(other, cube, buffers)
                largest[cluster] = max(largest[cluster], largest[other])
                sizes[cluster] += sizes[other]
                buffers.parents[other] = cluster
            sizes[cluster] += buffers.ordered[turn, _GROWTH]
        maxima[row] = 0
        for basin in range(basins + 1):
            if buffers.parents[basin] == basin:
                _descend(np.uint32(basin), np.float32(0), buffers)
                maxima[row] = max(maxima[row], largest[basin] / 3)
