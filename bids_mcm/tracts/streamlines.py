"""A tract's streamlines in one scan, and their length and volume."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.arguments import Flags3, Floats1, Floats2, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class Streamlines:
    """A set of streamlines: all points (points, 3) in world mm, and the number of points
    in each.
    """

    points: Array
    counts: Array

    def __len__(self) -> int:
        return len(self.counts)

    def only(self, kept: Array) -> "Streamlines":
        """Copy the streamlines for which `kept` is true."""
        points = self.points.compress(np.repeat(kept, self.counts), axis=0)
        return Streamlines(points, self.counts[kept])

    @property
    def median_length(self) -> float:
        """The median length in mm."""
        lengths = np.empty(len(self), np.float32)
        _measure(floats(self.points), self.counts, lengths)
        return float(np.median(lengths))

    def visited(self, shape: tuple[int, ...], affine: Array) -> Array:
        """Mark the voxels of a grid that the streamlines pass through, which gives a tract's
        volume.
        """
        voxels = np.zeros(shape, bool)
        _visit(floats(self.points), self.counts, floats(np.linalg.inv(affine)), voxels)
        return voxels


@kernel
def _measure(points: Floats2, counts: Ints1, lengths: Floats1) -> None:
    """Fill `lengths` with each streamline's length in mm. `counts` gives its number of points."""
    first = 0
    for line in range(len(counts)):
        length = 0.0
        for n in range(first + 1, first + counts[line]):
            square = np.float32(0)
            for axis in range(3):
                square += (points[n, axis] - points[n - 1, axis]) ** 2
            length += np.sqrt(square)
        lengths[line] = length
        first += counts[line]


@kernel
def _visit(points: Floats2, counts: Ints1, to_voxels: Floats2, voxels: Flags3) -> None:
    """Mark the `voxels` that hold a streamline's point, or the midpoint between two of
    its points.
    """
    first = 0
    for count in counts:
        last = _place(to_voxels, points, first)
        for n in range(first, first + count):
            u, v, w = _place(to_voxels, points, n)
            _mark(voxels, u, v, w)
            _mark(voxels, (u + last[0]) / 2, (v + last[1]) / 2, (w + last[2]) / 2)
            last = u, v, w
        first += count


@inline
def _place(matrix: Floats2, points: Floats2, n: int) -> tuple[float, float, float]:
    """Convert world point `n` to voxel coordinates plus 0.5, so that truncation rounds them."""
    x, y, z = points[n, 0], points[n, 1], points[n, 2]
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3] + 0.5,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3] + 0.5,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3] + 0.5,
    )


@inline
def _mark(voxels: Flags3, u: float, v: float, w: float) -> None:
    """Set the voxel at the truncated coordinates (u, v, w) to True, if it lies within the grid."""
    if 0 <= u < voxels.shape[0] and 0 <= v < voxels.shape[1] and 0 <= w < voxels.shape[2]:
        voxels[np.uint32(u), np.uint32(v), np.uint32(w)] = True
