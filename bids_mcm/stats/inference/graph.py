"""Which elements are neighbours, and the clusters that significant ones form.

An element is a voxel or a fascicle.
"""

import itertools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from bids_mcm.utils.arrays import Array

# Elements by elements. Any entry that is not zero joins its row and its column.
Graph: TypeAlias = sparse.csr_array


@dataclass(frozen=True)
class Cluster:
    """Connected elements of one sign. `members` and `peak` are indices of elements.

    An element is a voxel or a fascicle of the map.
    """

    members: Array
    sign: int
    peak: int

    @property
    def size(self) -> int:
        """The number of elements in the cluster.

        An element is a voxel or a fascicle of the map.
        """
        return len(self.members)


def voxel_graph(mask: Array, corners: bool = False) -> Graph:
    """Build the sparse adjacency matrix of a mask's voxels that share a face.

    With `corners`, voxels that share an edge or a corner are joined too.
    """
    places = np.argwhere(mask) + 1
    index = np.full(np.add(mask.shape, 2), -1, np.int32)
    index[tuple(places.T)] = np.arange(len(places))
    steps = [
        step
        for step in itertools.product((-1, 0, 1), repeat=3)
        if any(step) and (corners or step.count(0) == 2)
    ]
    neighbours = np.column_stack([index[tuple((places + step).T)] for step in steps])
    inside = neighbours >= 0
    starts = np.concatenate([[0], np.cumsum(inside.sum(axis=1))])
    return Graph(
        (np.ones(starts[-1], bool), neighbours[inside], starts), shape=(len(places), len(places))
    )


def find_clusters(statistic: Array, significant: Array, graph: Graph) -> list[Cluster]:
    """Group the significant elements (voxels or fascicles) of a map into clusters of one sign.

    Parameters
    ----------
    statistic : ndarray, shape (elements,)
        The signed test statistic. Zero counts as negative.
    significant : ndarray of bool, shape (elements,)
        The elements to group.
    graph : sparse array, shape (elements, elements)
        The adjacency matrix, which is non-zero for neighbours.

    Returns
    -------
    list of Cluster
        The connected components, the largest first. A cluster's peak is its element with the
        largest absolute statistic.
    """
    from scipy.sparse.csgraph import connected_components  # slow to import

    clusters = []
    for sign, side in ((1, statistic > 0), (-1, statistic <= 0)):
        chosen = np.flatnonzero(significant & side)
        if len(chosen):
            labels = connected_components(graph[chosen][:, chosen] != 0, directed=False)[1]
            for members in np.split(
                chosen[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1]
            ):
                clusters.append(
                    Cluster(members, sign, int(members[np.abs(statistic[members]).argmax()]))
                )
    return sorted(clusters, key=lambda cluster: -cluster.size)
