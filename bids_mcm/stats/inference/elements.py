"""The rows of a table that is tested: the voxels of a mask, or fascicles within them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_mcm.cohort.smoothing import Smoother, fascicle_graph
from bids_mcm.stats.inference.graph import Graph, voxel_graph
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class MapLayout:
    """Where the elements of a tested map lie: in the voxels of `mask`, or on fascicles within them.

    With `directions` (voxels, L, 3), each slot whose direction is not zero is an element, in C
    order.
    """

    mask: Array
    directions: Array | None = None
    spacing: Array | None = None  # of the voxels in mm, if fascicles are to be smoothed

    @cached_property
    def present(self) -> Array:
        """A mask of the voxels (voxels,) or fascicles (voxels, L) that the map tests."""
        return (
            np.ones(self.mask.sum(), bool)
            if self.directions is None
            else np.asarray(self.directions.any(axis=-1))
        )

    @cached_property
    def graph(self) -> Graph:
        """The adjacency matrix of the tested voxels or fascicles, for cluster enhancement
        (TFCE).
        """
        if self.directions is None:
            return voxel_graph(self.mask)
        return fascicle_graph(self.mask, self.directions, self.present)

    @cached_property
    def smoother(self) -> Smoother | None:
        """The smoother along linked fascicles, or None if the values are not smoothed."""
        if self.directions is None or self.spacing is None:
            return None
        return Smoother.along(self.graph, self.directions[self.present], self.spacing)

    def localised(self, test: GroupTest) -> GroupTest:
        """Clear a smoothed map's significant results where they may have spread from a stronger
        neighbour.
        """
        return (
            test.without_findings(self.smoother.spilled(test.as_one_effect().effect))
            if self.smoother
            else test
        )

    @cached_property
    def touching(self) -> Graph:
        """The adjacency matrix by which significant voxels or fascicles are joined into
        clusters.
        """
        return voxel_graph(self.mask, corners=True) if self.directions is None else self.graph

    @cached_property
    def indices(self) -> tuple[Array, ...]:
        """Each element's row among the mask's voxels; and for fascicles, its slot."""
        return np.nonzero(self.present)

    @cached_property
    def places(self) -> Array:
        """Each element's voxel on the grid, (elements, 3)."""
        return np.asarray(np.argwhere(self.mask)[self.indices[0]])

    def by_voxel(self, values: Array, fill: float = 0) -> Array:
        """Arrange values (elements,) by voxel, as (voxels,) or (voxels, L), with `fill` in empty
        slots.
        """
        rows = np.full(self.present.shape, fill, values.dtype)
        rows[self.present] = values
        return rows
