"""Solve the pooled normal equations for the fascicles' orientation density in each voxel."""

import numpy as np

from bids_mcm.core.arguments import Floats2, floats
from bids_mcm.core.compiler import helper, kernel
from bids_mcm.core.lanes import stack_array
from bids_mcm.utils.arrays import Array

_SIZE = 14  # the harmonics of orders 2 and 4


def densities(equations: Array) -> tuple[Array, Array]:
    """Estimate the fibre orientation density F of each voxel from the cohort's summed equations.

    The results are its spherical harmonics of orders 2 and 4, and their variances. With the normal
    equations A·F = b and C = (A + I)⁻¹, the estimate is C·b, and its covariance is C·A·C = C - C².
    The prior of unit variance, the size of one sharp fascicle, settles what no run has measured.

    Parameters
    ----------
    equations : (voxels, 120) array
        The lower triangle of A by rows, followed by a row that begins with b.

    Returns
    -------
    density, variances : (voxels, 14) float32 arrays
    """
    density, variances = np.empty((2, len(equations), _SIZE), np.float32)
    _solve(floats(equations), density, variances)
    return density, variances


@kernel
def _solve(equations: Floats2, density: Floats2, variances: Floats2) -> None:
    """Solve each voxel's normal equations, with a unit ridge, for 14 harmonics and their
    variances.
    """
    matrix = stack_array((_SIZE, _SIZE), np.float64)
    pivot_row = stack_array((_SIZE,), np.float64)
    measured = _SIZE * (_SIZE + 1) // 2
    for n in range(len(equations)):
        for i in range(_SIZE):
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = equations[n, i * (i + 1) // 2 + j]
            matrix[i, i] += 1
        _invert(matrix, pivot_row)
        for i in range(_SIZE):
            estimate = squares = 0.0
            for j in range(_SIZE):
                estimate += matrix[i, j] * equations[n, measured + j]
                squares += matrix[i, j] * matrix[i, j]
            density[n, i] = estimate
            variances[n, i] = matrix[i, i] - squares


@helper
def _invert(matrix: Array, pivot_row: Array) -> None:
    """Invert a positive definite 14 × 14 matrix in place, by Gauss-Jordan elimination."""
    for k in range(_SIZE):
        inverse = 1 / matrix[k, k]
        matrix[k, k] = 1
        for j in range(_SIZE):
            pivot_row[j] = matrix[k, j] * inverse
        for i in range(_SIZE):
            factor = matrix[i, k]
            matrix[i, k] = 0
            for j in range(_SIZE):
                matrix[i, j] -= factor * pivot_row[j]
        for j in range(_SIZE):
            matrix[k, j] = pivot_row[j]
