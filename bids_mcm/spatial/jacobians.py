"""How a map turns and stretches the tissue around each voxel."""

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import stack_array
from bids_mcm.utils.arrays import Array


def jacobians(points: Array, affine: Array, voxels: Array) -> Array:
    """Compute the Jacobian matrices of a warp by central differences.

    Parameters
    ----------
    points : ndarray, shape (X, Y, Z, 3)
        The warp φ: the world position in mm to which each voxel of a grid is mapped.
    affine : ndarray, shape (4, 4)
        The transform from that grid's voxel indices to its world coordinates x, in mm.
    voxels : ndarray of bool, shape (X, Y, Z)
        The mask of the n voxels in which to differentiate.

    Returns
    -------
    ndarray of float32, shape (n, 3, 3)
        The matrices J[i, j] = ∂φᵢ/∂xⱼ, for the mask's voxels in C order.
    """
    found = np.empty((int(voxels.sum()), 3, 3), np.float32)
    to_indices = floats(np.linalg.inv(affine[:3, :3]))
    _differentiate(
        floats(points.reshape(-1, 3)),
        np.array(voxels.shape),
        np.flatnonzero(voxels),
        to_indices,
        found,
    )
    return found


def determinants(matrices: Array) -> Array:
    """Return the determinants of (n, 3, 3) matrices, several times as fast as LAPACK."""
    return np.asarray(
        np.einsum("ni,ni->n", matrices[:, 0], np.cross(matrices[:, 1], matrices[:, 2]))
    )


def nearest_rotations(matrices: Array) -> tuple[Array, Array]:
    """Return the rotation R of each Jacobian's polar decomposition J = R·S, and det J.

    This is the finite-strain reorientation of Alexander et al. 2001. `matrices` and the rotations
    have shape (n, 3, 3), and the determinants have shape (n,). Where the warp folds (det J ≤ 0), R
    is the identity.
    """
    rotations = np.array(matrices, np.float32, order="C")
    volumes = np.empty(len(matrices), np.float32)
    _orthogonalise(rotations, volumes)
    return rotations, volumes


def log_cross_sections(matrices: Array, directions: Array) -> Array:
    """Compute the log fibre cross-section ln(det J / ‖Jv‖) of Raffelt et al. 2017.

    Parameters
    ----------
    matrices : ndarray, shape (voxels, 3, 3)
        The Jacobian matrices J of the warp from the template to the scan.
    directions : ndarray, shape (voxels, L, 3)
        The unit directions v of up to L fascicles (fixels) per voxel, in the template's world axes.

    Returns
    -------
    ndarray of float32, shape (voxels, L)
        The logarithm of each fascicle's cross-section in the scan divided by that in the template.
        It is NaN where the warp folds (det J ≤ 0) or the direction is zero.
    """
    ratios = np.empty(directions.shape[:2], np.float32)
    _cross_sections(floats(matrices), floats(directions), ratios)
    return np.log(ratios)


@kernel
def _differentiate(
    points: Floats2, shape: Ints1, voxels: Ints1, to_indices: Floats2, matrices: Floats3
) -> None:
    """Fill `matrices` with a warp's Jacobians at the flat indices `voxels`, by central
    differences.
    """
    slopes = stack_array((3, 3), np.float32)
    strides = (np.uint32(shape[1] * shape[2]), np.uint32(shape[2]), np.uint32(1))
    for n in range(len(voxels)):
        # Divisions of 32-bit integers are several times as fast as those of 64.
        voxel = rest = np.uint32(voxels[n])
        for axis in range(3):
            place = np.uint32(rest // strides[axis])
            rest = np.uint32(rest - place * strides[axis])
            before = np.uint32(voxel - strides[axis]) if place > 0 else voxel
            after = np.uint32(voxel + strides[axis]) if place < shape[axis] - 1 else voxel
            scale = np.float32(0.5 if before < voxel < after else 1)
            for i in range(3):
                slopes[i, axis] = scale * (points[after, i] - points[before, i])
        for i in range(3):
            for j in range(3):
                total = np.float32(0)
                for axis in range(3):
                    total += slopes[i, axis] * to_indices[axis, j]
                matrices[n, i, j] = total


@inline
def _cofactors(matrix: Floats2, out: Floats2) -> float:
    """Write the cofactors of a 3 × 3 matrix to `out`, and return its determinant."""
    for i in range(3):
        for j in range(3):
            a = (i + 1) % 3
            b = (i + 2) % 3
            c = (j + 1) % 3
            d = (j + 2) % 3
            out[i, j] = matrix[a, c] * matrix[b, d] - matrix[a, d] * matrix[b, c]
    return out[0, 0] * matrix[0, 0] + out[0, 1] * matrix[0, 1] + out[0, 2] * matrix[0, 2]


@kernel
def _orthogonalise(matrices: Floats3, volumes: Floats1) -> None:
    """Replace 3 × 3 matrices by their nearest rotations, and store their determinants in `volumes`.

    It uses Newton's iteration R ← (R + R⁻ᵀ) / 2, which is many times as fast as NumPy's SVD.
    """
    cofactors = stack_array((3, 3), np.float32)
    for n in range(len(matrices)):
        matrix = matrices[n]
        volumes[n] = _cofactors(matrix, cofactors)
        scale = 1 / np.cbrt(volumes[n])
        for i in range(3):
            for j in range(3):
                matrix[i, j] = matrix[i, j] * scale if volumes[n] > 0 else 1.0 * (i == j)
        for _ in range(5):
            inverse = 1 / _cofactors(matrix, cofactors)
            for i in range(3):
                for j in range(3):
                    matrix[i, j] = 0.5 * (matrix[i, j] + cofactors[i, j] * inverse)


@kernel
def _cross_sections(matrices: Floats3, directions: Floats3, ratios: Floats2) -> None:
    """Write det J / ‖Jv‖ to `ratios`, or NaN where either of the two is not positive."""
    cofactors = stack_array((3, 3), np.float32)
    for n in range(len(matrices)):
        volume = _cofactors(matrices[n], cofactors)
        for slot in range(directions.shape[1]):
            square = np.float32(0)
            for i in range(3):
                component = np.float32(0)
                for j in range(3):
                    component += matrices[n, i, j] * directions[n, slot, j]
                square += component * component
            ratios[n, slot] = volume / np.sqrt(square) if volume > 0 and square > 0 else np.nan
