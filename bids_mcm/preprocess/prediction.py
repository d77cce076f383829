"""Predict each volume from the other volumes, without a model of tissue."""

from itertools import product

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.utils.arrays import Array

# The covariance functions of a Gaussian process over directions. Each has the rate at which the
# covariance falls with sin² of the angle, and a noise variance.
KERNELS = list(product((0.5, 1.0, 2.0, 4.0), (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)))
FEWEST_IN_GROUP = 6


def like_volumes(scheme: Scheme, echo_times: Array) -> Array:
    """Group the volumes that have the same contrast, and so can predict each other.

    Those are the volumes with the same shell and echo time. A shell of under six volumes is joined
    to the nearest one.

    Parameters
    ----------
    scheme : Scheme
        The gradients.
    echo_times : ndarray, shape (volumes,)
        Each volume's echo time, in any unit.

    Returns
    -------
    ndarray of int, shape (volumes,)
        Each volume's group. The b0s with the shortest echo time are group 0.
    """
    shell = shell_index(scheme)
    for index in np.unique(shell[shell > 0])[::-1]:
        others = shell[(shell > 0) & (shell != index)]
        if (shell == index).sum() < FEWEST_IN_GROUP and len(others):
            shell[shell == index] = others[np.abs(others - index).argmin()]
    return np.asarray(
        np.unique(np.column_stack([shell, echo_times]), axis=0, return_inverse=True)[1]
    )


def leave_one_out(bvecs: Array, groups: Array, signal: Array) -> Array:
    """Return the (volumes, volumes) matrix that predicts each volume from the others of its group.

    The prediction is that of a Gaussian process over the directions `bvecs` (volumes, 3). Each
    group gets the kernel that best predicts `signal` (volumes, voxels). A lone volume predicts
    itself.
    """
    matrix = np.eye(len(groups))
    for members in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        if len(members) > 1:
            sample = signal[members, :: -(-signal.shape[1] // 5000)]
            errors = (_error_matrix(bvecs[members], *kernel) for kernel in KERNELS)
            matrix[np.ix_(members, members)] = np.eye(len(members)) - min(
                errors, key=lambda each: np.abs(each @ sample).sum()
            )
    return matrix.astype(np.float32)


def _error_matrix(bvecs: Array, sharpness: float, noise: float) -> Array:
    """Return the matrix that turns a shell's signals into their leave-one-out prediction errors.

    The predictor is a Gaussian process over the directions `bvecs`, with this kernel `sharpness`
    and `noise`.
    """
    # The large constant leaves the group's mean free.
    inverse = np.linalg.inv(
        1e4 + np.exp(sharpness * (np.square(bvecs @ bvecs.T) - 1)) + noise * np.eye(len(bvecs))
    )
    return np.asarray(inverse / np.diag(inverse)[:, None])


def regression_on_others(groups: Array, signal: Array) -> Array:
    """Return the matrix that predicts each volume from the others of its group, by least squares.

    The regression is over the voxels of `signal` (volumes, voxels). It predicts sharp bundles far
    better than `leave_one_out`, but would also explain away a large displacement. The volumes must
    therefore be nearly aligned already.
    """
    matrix = np.eye(len(groups))
    for members in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        if len(members) > 1:
            covariance = np.cov(signal[members])
            inverse = np.linalg.inv(
                covariance + (1e-6 * covariance.max() + 1e-30) * np.eye(len(members))
            )
            matrix[np.ix_(members, members)] -= inverse / np.diag(inverse)[:, None]
    return matrix.astype(np.float32)
