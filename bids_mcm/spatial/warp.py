"""Resample a run's maps on a template's grid."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.spatial.registration import Volume


@dataclass(frozen=True)
class Warp:
    """`points` (X, Y, Z, 3) is where each voxel of the template's grid lies in the run's world, in mm.

    `affine` and `mask` are the run's.
    """

    points: Array
    affine: Array
    mask: Array

    def covered(self) -> Array:
        """The template's voxels that lie in the run's mask."""
        return self.share(self.mask) > 0.5

    def share(self, mask: Array) -> Array:
        """A mask of the run, interpolated on the template's grid."""
        return Volume(mask, self.affine).at(self.points)

    def rows(self, volumes: Array, covered: Array, order: int) -> Array:
        """A map in the `covered` voxels. Only fitted voxels are interpolated, so values do not fade at the edge."""
        points = self.points[covered]
        support = np.maximum(Volume(self.mask, self.affine).at(points, order), 1e-6)
        columns = [
            Volume(volume, self.affine).at(points, order) / support
            for volume in np.moveaxis(volumes.reshape(*self.mask.shape, -1), -1, 0)
        ]
        return np.stack(columns, axis=-1).reshape(-1, *volumes.shape[3:])
