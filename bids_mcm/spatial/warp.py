"""Carry a run's values to the voxels of the group's grid."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_mcm.spatial.interpolation import masked_weights
from bids_mcm.spatial.registration import Volume
from bids_mcm.utils.arrays import Array

# A voxel was scanned if the run's mask holds more than this share of its interpolation weights.
LEAST_SUPPORT = 0.5


@dataclass(frozen=True)
class Sampler:
    """Which of some voxels of the group's grid were `scanned`, and the matrix from the run's voxels
    to those.
    """

    scanned: Array
    matrix: sparse.csr_array

    @classmethod
    def on_one_grid(cls, mask: Array, voxels: Array) -> "Sampler":
        """From a run's `mask` to the `voxels` of the same grid. Nothing is interpolated."""
        rows = np.flatnonzero(voxels[mask])
        entries = (np.ones(len(rows), np.float32), rows, np.arange(len(rows) + 1))
        return cls(mask[voxels], sparse.csr_array(entries, shape=(len(rows), int(mask.sum()))))

    def __call__(self, rows: Array) -> Array:
        """Values with a row for each of the run's voxels, in all of the group's: NaN where it was
        not scanned.
        """
        values = np.full((len(self.scanned), *rows.shape[1:]), np.nan, np.float32)
        values[self.scanned] = self.matrix @ rows.astype(np.float32)
        return values

    def nearest(self, rows: Array) -> Array:
        """For each scanned voxel, the value of the run's voxel that weighs most in it."""
        weights, columns = (
            each.reshape(self.matrix.shape[0], -1)
            for each in (self.matrix.data, self.matrix.indices)
        )
        return np.asarray(rows[columns[np.arange(len(columns)), weights.argmax(axis=1)]])


@dataclass(frozen=True)
class Warp:
    """`points` (X, Y, Z, 3) is where each voxel of the template's grid lies in the run's world, in
    mm.

    `affine` and `mask` are the run's.
    """

    points: Array
    affine: Array
    mask: Array

    def covered(self) -> Array:
        """The template's voxels that lie in the run's mask."""
        return Volume(self.mask, self.affine).at(self.points) > LEAST_SUPPORT

    def sampler(self, voxels: Array) -> Sampler:
        """Trilinear among the mask's voxels alone, so that values do not fade at its edge."""
        rows, weights, support = masked_weights(
            self.mask, np.linalg.inv(self.affine), self.points[voxels].T
        )
        scanned = support > LEAST_SUPPORT
        entries = (
            weights[scanned].ravel(),
            rows[scanned].ravel(),
            8 * np.arange(scanned.sum() + 1),
        )
        return Sampler(
            scanned, sparse.csr_array(entries, shape=(int(scanned.sum()), int(self.mask.sum())))
        )
