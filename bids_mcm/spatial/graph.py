"""Link the fascicles of neighbouring voxels that point alike, and smooth along those links."""

from itertools import product

import numpy as np
from scipy import sparse

from bids_mcm.core.mixture import Array

LINK_DEGREES = 25.0
# Smaller fascicles of the cohort are too uncertain in any one person to be worth a test.
LEAST_TESTED_FRACTION, CLEAR_FRACTION = 0.15, 0.2


def worth_testing(cohort_vf: Array, table: Array, least_share: float) -> Array:
    """Which fascicles to test, blind to group: those that are large in the cohort, or in `least_share` of its people.

    `table` is (fascicles, people). The second rule keeps a fascicle that many people have lost.
    """
    clear = (table >= CLEAR_FRACTION).sum(axis=1) >= least_share * np.maximum(np.isfinite(table).sum(axis=1), 1)
    return np.asarray((cohort_vf >= LEAST_TESTED_FRACTION) | clear)


def fascicle_graph(nodes: Array, directions: Array, tested: Array) -> sparse.csr_array:
    """The symmetric graph of the true entries of `tested` (nodes, L), in C order. It has no diagonal.

    `nodes` is the mask whose voxels the rows stand for. Two fascicles are linked if their voxels touch (26
    neighbours), each is the other's closest match there, and they lie within `LINK_DEGREES`.
    """
    used = tested.any(axis=1)
    axes, tested = (directions * tested[..., None])[used], tested[used]
    element = np.cumsum(tested, dtype=np.int32).reshape(tested.shape) - 1
    places = np.argwhere(nodes)[used] + 1
    row_of = np.full(np.add(nodes.shape, 2), -1, np.int32)
    row_of[tuple(places.T)] = np.arange(len(places))
    links = []
    for step in (step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)):
        neighbour = row_of[tuple((places + step).T)]
        here, there = np.flatnonzero(neighbour >= 0), neighbour[neighbour >= 0]
        cosines = np.abs(axes[here] @ axes[there].transpose(0, 2, 1))
        pair, ours, theirs = np.nonzero(cosines > np.cos(np.radians(LINK_DEGREES)))
        mutual = (cosines[pair, ours].argmax(axis=1) == theirs) & (cosines[pair, :, theirs].argmax(axis=1) == ours)
        links.append(np.stack([element[here[pair], ours], element[there[pair], theirs]])[:, mutual])
    first, second = np.hstack(links)
    size = int(tested.sum())
    one_way = sparse.csr_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return sparse.csr_array(one_way + one_way.T)


def smooth_along(graph: sparse.csr_array, table: Array, changes: bool = False) -> Array:
    """Smooth a table of shape (elements, people) along the graph. NaN stays NaN, and is left out of all means.

    A person's difference from the element's mean is replaced by the mean of those differences over the
    element and its neighbours. Plain values would not do: they fall at the edge of a scan that lacks a large neighbour.
    `changes` between two sessions are such differences already, and are smoothed as they are.
    """
    links = graph.astype(np.float32) + sparse.eye_array(graph.shape[0], dtype=np.float32, format="csr")
    known = np.isfinite(table)
    centre = (np.sum(table, axis=1, where=known, dtype=float) / np.maximum(known.sum(axis=1), 1)).astype(np.float32)
    centre *= not changes
    smooth = np.empty(table.shape, np.float32)
    for first in range(0, table.shape[1], 16):  # a few people at a time, to need little more memory than the table
        people = slice(first, first + 16)
        present = known[:, people]
        share = present / np.maximum(links @ present.astype(np.float32), 1)
        differences = np.where(present, table[:, people] - centre[:, None], 0)
        smooth[:, people] = np.where(present, centre[:, None] + share * (links @ differences), np.nan)
    return smooth
