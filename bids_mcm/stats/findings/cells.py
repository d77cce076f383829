"""A coarse copy of the anatomy, in which patches are formed and connected changes are traced.

A cell holds the fascicles of one small cube that lie nearest to the same axis. A head has some
400,000 fascicles and a fifteenth as many cells, which is what keeps the search quick.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.stats.findings.elements import Anatomy, Averages, in_cubes, indicators
from bids_mcm.utils.arrays import Array

CELL_EDGE = 6.0  # mm
# Cells are linked if their cubes touch and their mean directions lie within this angle.
LINK_DEGREES = 25.0
# A patch must hold white matter in at least this share of what the fullest one holds.
LEAST_FILLED = 0.15


@dataclass(frozen=True)
class FascicleCells:
    """The fascicles of an anatomy, grouped into cells by their cube of about 6 mm and their nearest
    axis.
    """

    anatomy: Anatomy

    @cached_property
    def _scale(self) -> float:
        """The factor on lengths, which were chosen for human brains. It is under 1 for voxels of
        0.5 mm or less.
        """
        spacing = self.anatomy.spacing
        return 1.0 if spacing.min() > 0.5 else float(spacing.max()) / 2

    @cached_property
    def _edge(self) -> int:
        """The edge of a cube in voxels."""
        return max(round(CELL_EDGE * self._scale / self.anatomy.spacing.mean()), 1)

    @cached_property
    def cell_of(self) -> Array:
        """Each fascicle's cell."""
        return in_cubes(self.anatomy, self._edge)

    @cached_property
    def _members(self) -> sparse.csr_array:
        """Which fascicles make up each cell, as a matrix of ones with shape (cells, fascicles)."""
        everything = np.ones(len(self.cell_of), bool)
        return indicators(self.cell_of, everything, self.cell_of.max() + 1)

    @cached_property
    def means(self) -> Averages:
        """Each cell's mean over its fascicles."""
        return Averages("cells", {}, self.anatomy, self._members)

    @cached_property
    def _cubes(self) -> Array:
        """Each cell's cube on the coarse grid, (cells, 3)."""
        cubes = np.zeros((len(self.means), 3), int)
        cubes[self.cell_of] = self.anatomy.places // self._edge
        return cubes

    @cached_property
    def links(self) -> sparse.csr_array:
        """A symmetric matrix (cells, cells) that joins each cell to itself and its neighbours."""
        directions = self.anatomy.directions[self.anatomy.present]
        largest = np.take_along_axis(directions, np.abs(directions).argmax(axis=1)[:, None], 1)
        axes = self._members @ (directions * np.sign(largest))
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        first, second = _pairs_within(self._cubes, self._cubes, 1.8)
        cosines = np.abs(np.einsum("na,na->n", axes[first], axes[second]))
        alike = cosines > np.cos(np.radians(LINK_DEGREES))
        entries = np.ones(alike.sum()), (first[alike], second[alike])
        return sparse.csr_array(entries, shape=(len(axes), len(axes)))

    def balls(self, radii: Sequence[float]) -> sparse.csr_array:
        """Which cells lie in each patch, as a matrix of ones (patches, cells).

        A patch is a ball around a cube of white matter, with one of the `radii` in mm. Larger balls
        lie further apart.
        """
        cube_size = self._edge * self.anatomy.spacing
        white = self._members @ self.anatomy.is_white.astype(float)
        cubes = np.unique(self._cubes[white > 0], axis=0)
        found = []
        for radius in self._scale * np.array(radii):
            step = max(int(0.7 * radius / cube_size.mean()), 1)
            centres = cubes[(cubes % step == 0).all(axis=1)]
            pairs = _pairs_within(centres * cube_size, self._cubes * cube_size, radius)
            balls = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(centres), len(white)))
            filled = balls @ white
            found.append(balls[np.flatnonzero(filled >= LEAST_FILLED * filled.max(initial=0))])
        return sparse.csr_array(sparse.vstack(found))

    def connected(self, is_changed: Array, core: Array, distance: float = np.inf) -> Array:
        """The fascicles in changed cells that can be reached from the `core` through such cells.

        `is_changed` is a mask of cells. The `core` and the result are masks of fascicles. The way
        may be `distance` mm long.
        """
        reached = np.zeros(len(is_changed), bool)
        reached[self.cell_of[core]] = True
        reached &= is_changed
        steps = distance * self._scale / (self._edge * self.anatomy.spacing.mean())
        for _ in range(round(min(steps, len(reached)))):
            further = is_changed & (self.links @ reached > 0)
            if further.sum() == reached.sum():
                break
            reached = further
        return np.asarray(reached[self.cell_of])


def _pairs_within(first: Array, second: Array, distance: float) -> tuple[Array, Array]:
    """The rows of each pair of points, one from either set, that lie within the distance."""
    from scipy.spatial import KDTree  # slow to import

    pairs = KDTree(first).sparse_distance_matrix(KDTree(second), distance, output_type="ndarray")
    return pairs["i"], pairs["j"]
