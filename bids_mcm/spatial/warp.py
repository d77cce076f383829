"""Carry a run's values to the voxels of the group's grid, and find how the tissue turns and stretches on the way."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_mcm.core.compiler import Floats1, Floats2, Floats3, Ints1, Ints2, floats, helper, kernel
from bids_mcm.core.mixture import Array
from bids_mcm.spatial.registration import Volume, transform

# A voxel was scanned if the run's mask holds more than this share of its interpolation weights.
LEAST_SUPPORT = 0.5


@dataclass(frozen=True)
class Sampler:
    """Which of some voxels of the group's grid were `scanned`, and the matrix from the run's voxels to those."""

    scanned: Array
    matrix: sparse.csr_array

    @classmethod
    def on_one_grid(cls, mask: Array, voxels: Array) -> "Sampler":
        """From a run's `mask` to the `voxels` of the same grid. Nothing is interpolated."""
        rows = np.flatnonzero(voxels[mask])
        entries = (np.ones(len(rows), np.float32), rows, np.arange(len(rows) + 1))
        return cls(mask[voxels], sparse.csr_array(entries, shape=(len(rows), int(mask.sum()))))

    def __call__(self, rows: Array) -> Array:
        """Values with a row for each of the run's voxels, in all of the group's: NaN where it was not scanned."""
        values = np.full((len(self.scanned), *rows.shape[1:]), np.nan, np.float32)
        values[self.scanned] = self.matrix @ rows.astype(np.float32)
        return values

    def nearest(self, rows: Array) -> Array:
        """For each scanned voxel, the value of the run's voxel that weighs most in it."""
        weights, columns = (each.reshape(self.matrix.shape[0], -1) for each in (self.matrix.data, self.matrix.indices))
        return np.asarray(rows[columns[np.arange(len(columns)), weights.argmax(axis=1)]])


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
        return Volume(self.mask, self.affine).at(self.points) > LEAST_SUPPORT

    def sampler(self, voxels: Array) -> Sampler:
        """Trilinear among the mask's voxels alone, so that values do not fade at its edge."""
        row_of = np.full(np.add(self.mask.shape, 3), -1, np.int64)
        row_of[1:-2, 1:-2, 1:-2][self.mask] = np.arange(self.mask.sum())
        places = transform(np.linalg.inv(self.affine), self.points[voxels])
        places = floats(np.clip(np.nan_to_num(places, nan=-1), -1, self.mask.shape) + 1)
        rows, weights = np.empty((len(places), 8), np.int64), np.empty((len(places), 8), np.float32)
        support = np.empty(len(places), np.float32)
        _corners(row_of.ravel(), np.array(row_of.shape), places, rows, weights, support)
        scanned = support > LEAST_SUPPORT
        entries = (weights[scanned].ravel(), rows[scanned].ravel(), 8 * np.arange(scanned.sum() + 1))
        return Sampler(scanned, sparse.csr_array(entries, shape=(int(scanned.sum()), int(self.mask.sum()))))

    def jacobians(self, grid_affine: Array, voxels: Array) -> Array:
        """J = ∂(run's world position) / ∂(template's world position) by central differences: (voxels, 3, 3)."""
        jacobians = np.empty((int(voxels.sum()), 3, 3), np.float32)
        to_indices, points = floats(np.linalg.inv(grid_affine[:3, :3])), floats(self.points.reshape(-1, 3))
        _differentiate(points, np.array(voxels.shape), np.flatnonzero(voxels), to_indices, jacobians)
        return jacobians


def nearest_rotations(jacobians: Array) -> tuple[Array, Array]:
    """R of the polar decomposition J = R·S (the finite strain of Alexander et al. 2001), and det J.

    R is the identity where det J is not positive: there the warp folds, and carries no direction.
    """
    rotations, determinants = np.array(jacobians, np.float32, order="C"), np.empty(len(jacobians), np.float32)
    _orthogonalise(rotations, determinants)
    return rotations, determinants


def log_cross_sections(jacobians: Array, directions: Array) -> Array:
    """ln(det J / ‖Jv‖) for the template's directions v of shape (voxels, L, 3) (Raffelt et al. 2017).

    It is the logarithm of a bundle's cross-section in the run over that in the template. NaN where the warp folds.
    """
    volumes = np.einsum("ni,ni->n", jacobians[:, 0], np.cross(jacobians[:, 1], jacobians[:, 2]))
    lengths = np.linalg.norm(np.einsum("nij,nkj->nki", jacobians, directions), axis=-1)
    return np.log(np.where(volumes > 0, volumes, np.nan)[:, None] / np.where(lengths > 0, lengths, np.nan))


@kernel
def _corners(row_of: Ints1, shape: Ints1, places: Floats2, rows: Ints2, weights: Floats2, support: Floats1) -> None:
    """The rows of each place's eight neighbours, and their weights, which sum to 1 over those in the mask."""
    for n in range(len(places)):
        i, j, k = int(places[n, 0]), int(places[n, 1]), int(places[n, 2])
        u, v, w = places[n, 0] - i, places[n, 1] - j, places[n, 2] - k
        total = 0.0
        for corner in range(8):
            a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
            row = row_of[((i + a) * shape[1] + j + b) * shape[2] + k + c]
            weight = (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w) * (row >= 0)
            rows[n, corner], weights[n, corner] = max(row, 0), weight
            total += weight
        support[n] = total
        for corner in range(8):
            weights[n, corner] /= max(total, 1e-9)


@kernel
def _differentiate(points: Floats2, shape: Ints1, voxels: Ints1, to_indices: Floats2, jacobians: Floats3) -> None:
    for n, voxel in enumerate(voxels):
        jacobians[n] = 0
        stride = 1
        for axis in range(2, -1, -1):
            place = voxel // stride % shape[axis]
            back, forth = int(place > 0), int(place < shape[axis] - 1)
            for i in range(3):
                slope = (points[voxel + forth * stride, i] - points[voxel - back * stride, i]) / max(back + forth, 1)
                for j in range(3):
                    jacobians[n, i, j] += slope * to_indices[axis, j]
            stride *= shape[axis]


@helper
def _cofactors(matrix: Floats2, out: Floats2) -> float:
    """Returns the determinant."""
    for i in range(3):
        for j in range(3):
            a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            out[i, j] = matrix[a, c] * matrix[b, d] - matrix[a, d] * matrix[b, c]
    return out[0, 0] * matrix[0, 0] + out[0, 1] * matrix[0, 1] + out[0, 2] * matrix[0, 2]


@kernel
def _orthogonalise(matrices: Floats3, determinants: Floats1) -> None:
    """Newton's iteration R ← (R + R⁻ᵀ) / 2 from unit volume, which is many times as fast as NumPy's SVD."""
    cofactors = np.empty((3, 3), np.float32)
    for n in range(len(matrices)):
        matrix = matrices[n]
        determinants[n] = _cofactors(matrix, cofactors)
        scale = 1 / np.cbrt(determinants[n])
        for i in range(3):
            for j in range(3):
                matrix[i, j] = matrix[i, j] * scale if determinants[n] > 0 else 1.0 * (i == j)
        for _ in range(5):
            inverse = 1 / _cofactors(matrix, cofactors)
            for i in range(3):
                for j in range(3):
                    matrix[i, j] = 0.5 * (matrix[i, j] + cofactors[i, j] * inverse)
