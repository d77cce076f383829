"""Modularity clustering of axes, with |cos| as their similarity.

Each axis keeps its similarity to itself: without that, most 45° crossings merge. In return each
further cluster must gain `CLUSTER_PRICE`, or every single fascicle would split.
"""

import functools

import numpy as np

from bids_mcm.core.arguments import Floats2, Floats3, Ints2, floats
from bids_mcm.core.compiler import helper, kernel
from bids_mcm.core.lanes import WIDTH, maximum, splat, stack_array, stack_rows, where
from bids_mcm.utils.arrays import Array

CLUSTER_PRICE = 0.01
# All partitions of six axes are few. Those of 24 are not, and get a greedy search.
LARGEST_EXHAUSTIVE = 6
_PAIRS = LARGEST_EXHAUSTIVE**2
_SUBSETS = 2**LARGEST_EXHAUSTIVE


def cluster(axes: Array, occupancy: Array, most: int) -> Array:
    """Cluster each voxel's directions (voxels, n, 3) into at most `most` groups, by modularity.

    Return the labels (voxels, n). Directions whose fraction (`occupancy`) is zero take no part.
    """
    labels = np.zeros(occupancy.shape, np.int64)
    if occupancy.shape[1] <= LARGEST_EXHAUSTIVE:
        _search_all(floats(axes), floats(occupancy), _partitions(occupancy.shape[1], most), labels)
    else:
        _agglomerate(floats(axes), floats(occupancy), most, labels)
    return labels


def sum_by_label(values: Array, labels: Array, count: int) -> Array:
    """Sum `values` (voxels, items, K) over the items of each label, giving (voxels, count, K)."""
    out = np.zeros((len(values), count, values.shape[2]), np.float32)
    _sum_by_label(floats(values), labels, out)
    return out


@functools.cache
def _partitions(items: int, most: int) -> Array:
    """List every partition of the items into at most `most` sets, with each set as a bit mask."""
    found: list[list[int]] = [[]]
    for bit in (1 << item for item in range(items)):
        joined = [
            [*sets[:k], sets[k] | bit, *sets[k + 1 :]] for sets in found for k in range(len(sets))
        ]
        found = joined + [[*sets, bit] for sets in found if len(sets) < most]
    return np.array([sets + [0] * (most - len(sets)) for sets in found], np.int64)


@helper
def _modularity_matrix(axes: Floats3, occupancy: Floats2, voxel: int, out: Floats2) -> None:
    """Fill `out` with one voxel's modularity matrix (A - k·kᵀ/2m)/2m, where A holds |cos| between
    axes.

    Its sum over the pairs within clusters is the modularity. The last row is scratch.
    """
    items = axes.shape[1]
    total = 1e-9
    for i in range(items):
        out[items, i] = 0.0
        for j in range(items):
            cosine = np.float32(0.0)
            for k in range(3):
                cosine += axes[voxel, i, k] * axes[voxel, j, k]
            out[i, j] = abs(cosine) if occupancy[voxel, i] > 0 and occupancy[voxel, j] > 0 else 0.0
            out[items, i] += out[i, j]
        total += out[items, i]
    share = 1 / total
    for i in range(items):
        for j in range(items):
            out[i, j] = (out[i, j] - out[items, i] * out[items, j] * share) * share


@kernel
def _search_all(axes: Floats3, occupancy: Floats2, partitions: Ints2, labels: Ints2) -> None:
    """Cluster each voxel's directions by trying every partition, and write the best to `labels`.

    The best has the highest modularity, less a penalty for each cluster. Each SIMD lane holds one
    voxel.
    """
    items = axes.shape[1]
    own = stack_array((items + 1, items), np.float32)
    matrix = stack_rows(_PAIRS)
    worth = stack_rows(_SUBSETS)
    best = stack_rows(1)
    for first in range(0, len(axes), WIDTH):
        for lane in range(WIDTH):
            _modularity_matrix(axes, occupancy, min(first + lane, len(axes) - 1), own)
            for i in range(items):
                for j in range(i + 1):
                    matrix[i * items + j, lane] = own[i, j]
        worth[0] = -CLUSTER_PRICE
        for i in range(items):
            for others in range(1 << i):
                gain = matrix[i * items + i]
                for j in range(i):
                    if others >> j & 1:
                        gain += 2.0 * matrix[i * items + j]
                worth[others | 1 << i] = worth[others] + gain
        worth[0] = best[0] = 0.0
        best_worth = splat(-np.inf)
        for p in range(len(partitions)):
            total = splat(0.0)
            for k in range(partitions.shape[1]):
                total += worth[partitions[p, k]]
            best[0] = where(total > best_worth, p, best[0])
            best_worth = maximum(total, best_worth)
        for lane in range(min(WIDTH, len(axes) - first)):
            for i in range(items):
                for k in range(partitions.shape[1]):
                    if partitions[int(best[0, lane]), k] >> i & 1:
                        labels[first + lane, i] = k


@kernel
def _agglomerate(axes: Floats3, occupancy: Floats2, most: int, labels: Ints2) -> None:
    """Cluster each voxel's directions greedily by modularity, and write the result to `labels`.

    The best pair of clusters is joined for as long as that raises the penalised modularity, or
    there are more than `most`.
    """
    items = axes.shape[1]
    matrix = stack_array((items + 1, items), np.float32)
    owner = stack_array((items,), np.int64)
    for voxel in range(len(axes)):
        _modularity_matrix(axes, occupancy, voxel, matrix)
        for i in range(items):
            owner[i] = i
        for clusters in range(items, 1, -1):
            keep = 0
            drop = 0
            gain = -np.inf
            for i in range(items):
                for j in range(i):
                    if owner[i] == i and owner[j] == j and 2 * matrix[i, j] > gain:
                        keep = j
                        drop = i
                        gain = 2 * matrix[i, j]
            if gain + CLUSTER_PRICE <= 0 and clusters <= most:
                break
            for i in range(items):
                matrix[keep, i] = matrix[i, keep] = matrix[keep, i] + matrix[drop, i]
                if owner[i] == drop:
                    owner[i] = keep
        seen = 0
        for i in range(items):
            labels[voxel, i] = seen if owner[i] == i else labels[voxel, owner[i]]
            seen += owner[i] == i


@kernel
def _sum_by_label(values: Floats3, labels: Ints2, out: Floats3) -> None:
    """Add each item's values to the row of `out` that its label names, in every voxel."""
    for voxel in range(len(values)):
        for i in range(values.shape[1]):
            for k in range(values.shape[2]):
                out[voxel, labels[voxel, i], k] += values[voxel, i, k]
