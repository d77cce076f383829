"""Invert a deformation on a whole grid."""

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial.interpolation import along_axes, sample_with_gradient
from bids_mcm.spatial.registration import Volume, world_points
from bids_mcm.utils.arrays import Array

_COARSE_SPACING = 6.0  # mm
_TOLERANCE = 0.02  # mm
_MOST_STEPS = 30
# Where the deformation compresses volume more than this, Newton's step would overshoot.
_LEAST_DETERMINANT = 0.05


def invert_on_grid(points: Array, affine: Array, wanted: Volume) -> Array:
    """Find where each voxel of a run lies in the template.

    The equation φ(x) = p is solved by Newton's method, first on a coarse lattice over the whole
    grid, and from that start in each wanted voxel. Beyond the template's grid, φ is continued by
    the affine map that is nearest to it.

    Parameters
    ----------
    points : (X, Y, Z, 3) array
        φ: where each voxel of the template's grid lies in the run's world, in mm.
    affine : (4, 4) array
        From the voxels of the template's grid to the template's world.
    wanted : Volume
        The run's grid, with a mask of the voxels that need the exact inverse. The others are
        interpolated from the lattice.

    Returns
    -------
    (I, J, K, 3) float32 array
        The position of each of the run's voxels in the template's world, in mm.
    """
    solver = _Solver(points, affine)
    shape = wanted.data.shape
    spacing = np.linalg.norm(wanted.affine[:3, :3], axis=0)
    strides = np.maximum(np.round(_COARSE_SPACING / spacing), 1).astype(int)
    lattice_shape = tuple((np.array(shape) - 1) // strides + 2)
    lattice = world_points(lattice_shape, wanted.affine @ np.diag([*strides, 1])).reshape(-1, 3)
    coarse = solver.solve(lattice, solver.affine_guess(lattice)).reshape(*lattice_shape, 3)

    filters = [_upsampling(*each) for each in zip(shape, lattice_shape, strides, strict=True)]
    found = np.stack([along_axes(floats(coarse[..., axis]), filters) for axis in range(3)], axis=-1)
    targets = apply_affine(wanted.affine, np.argwhere(wanted.data))
    found[wanted.data] = solver.solve(targets, found[wanted.data])
    return found


def _upsampling(size: int, lattice_size: int, stride: int) -> Array:
    """The (size, lattice_size) matrix of linear interpolation."""
    distances = np.arange(size)[:, None] / stride - np.arange(lattice_size)
    return floats(np.maximum(1 - np.abs(distances), 0))


class _Solver:
    """Solves φ(x) = p for the inverse of a warp.

    It writes φ(x) = Ax + b + r(x), where the remainder r keeps its value beyond the grid.
    """

    def __init__(self, points: Array, affine: Array) -> None:
        sparse = points[::4, ::4, ::4]
        sources = world_points(sparse.shape[:3], affine @ np.diag([4, 4, 4, 1])).reshape(-1, 3)
        design = np.column_stack([sources, np.ones(len(sources))])
        self.nearest = np.eye(4)
        self.nearest[:3] = np.linalg.lstsq(design, sparse.reshape(-1, 3), rcond=None)[0].T
        self.to_voxels = np.linalg.inv(affine)
        indices = np.indices(points.shape[:3], np.float32, sparse=True)
        self.remainders = [
            floats(points[..., axis] - sum(map(np.multiply, row[:3], indices), row[3]))
            for axis, row in enumerate(floats(self.nearest @ affine)[:3])
        ]

    def affine_guess(self, targets: Array) -> Array:
        """Invert the warp's best affine approximation at `targets` (n, 3), to start Newton's
        method.
        """
        return np.asarray(apply_affine(np.linalg.inv(self.nearest), targets))

    def solve(self, targets: Array, starts: Array) -> Array:
        """Find the template points x (n, 3) that the warp φ maps to `targets`, by Newton's method.

        A step that does not help is halved.
        """
        targets = floats(targets.T)
        found = floats(starts.T).copy()
        distances, steps = self._newton(found, targets)
        for _ in range(_MOST_STEPS):
            active = np.flatnonzero(distances > _TOLERANCE)
            if not len(active):
                break
            tried = found[:, active] + steps[:, active]
            new_distances, new_steps = self._newton(tried, targets[:, active])
            is_better = new_distances < distances[active]
            better = active[is_better]
            found[:, better] = tried[:, is_better]
            distances[better] = new_distances[is_better]
            steps[:, better] = new_steps[:, is_better]
            steps[:, active[~is_better]] /= 2
        return np.asarray(found.T)

    def _newton(self, places: Array, targets: Array) -> tuple[Array, Array]:
        """Return how far the warp of `places` (3, n) lies from the targets, and Newton's step
        (3, n).
        """
        linear = floats(self.nearest[:3, :3])
        sampled = np.array(
            [sample_with_gradient(each, self.to_voxels, places) for each in self.remainders]
        )
        errors = targets - (linear @ places + floats(self.nearest[:3, 3:]) + sampled[:, 0])
        rows = linear[..., None] + sampled[:, 1:]  # of the Jacobian
        # Cramer's rule, which is many times as fast as LAPACK on so small a system.
        adjugate = [np.cross(rows[k - 2], rows[k - 1], axis=0) for k in range(3)]
        determinants = (rows[0] * adjugate[0]).sum(axis=0)
        is_regular = determinants / np.linalg.det(linear) > _LEAST_DETERMINANT
        steps = sum(map(np.multiply, adjugate, errors)) / np.where(is_regular, determinants, 1)
        steps[:, ~is_regular] = np.linalg.solve(linear, errors[:, ~is_regular])
        return np.linalg.norm(errors, axis=0), steps
