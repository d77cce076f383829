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
    """Interpolates a run's values to some voxels of the group's grid.

    `scanned` marks those of the voxels that the run covers. `matrix` has shape (scanned voxels, run
    voxels).
    """

    scanned: Array
    matrix: sparse.csr_array

    @classmethod
    def on_one_grid(cls, mask: Array, voxels: Array) -> "Sampler":
        """Build the sampler from a run's `mask` to `voxels` of the same grid, which interpolates
        nothing.
        """
        rows = np.flatnonzero(voxels[mask])
        entries = (np.ones(len(rows), np.float32), rows, np.arange(len(rows) + 1))
        return cls(mask[voxels], sparse.csr_array(entries, shape=(len(rows), int(mask.sum()))))

    def __call__(self, rows: Array) -> Array:
        """Resample values (run voxels, ...) to (group voxels, ...), with NaN where the run was not
        scanned.
        """
        values = np.full((len(self.scanned), *rows.shape[1:]), np.nan, np.float32)
        values[self.scanned] = self.matrix @ rows.astype(np.float32)
        return values

    def nearest(self, rows: Array) -> Array:
        """Give each scanned voxel the value of the run's voxel that has most weight in it."""
        weights, columns = (
            each.reshape(self.matrix.shape[0], -1)
            for each in (self.matrix.data, self.matrix.indices)
        )
        return np.asarray(rows[columns[np.arange(len(columns)), weights.argmax(axis=1)]])


@dataclass(frozen=True)
class Warp:
    """The mapping from a template's grid to one run.

    `points` (X, Y, Z, 3) is where each voxel of the template's grid lies in the run's world, in mm.
    `affine` and `mask` are the run's.
    """

    points: Array
    affine: Array
    mask: Array

    def covered(self) -> Array:
        """The template's voxels that lie in the run's mask."""
        return Volume(self.mask, self.affine).at(self.points) > LEAST_SUPPORT

    def sampler(self, voxels: Array) -> Sampler:
        """Build the trilinear sampler from the run to a mask of the template's `voxels`.

        Only the voxels of the run's mask are interpolated, so that values do not fade at its edge.
        """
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
