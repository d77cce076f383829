"""Slices that lost signal to motion, found from the residuals of a prediction."""

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.robust import robust_spread

FEWEST_VOXELS = 150
# A dropout has lost this share of its signal, and lies this many robust standard deviations low.
LEAST_LOSS, LEAST_Z = 0.1, 5.0


def slice_residuals(measured: Array, predicted: Array, scheme: Scheme) -> Array:
    """Measure how much darker or brighter than predicted each slice of each volume is.

    Parameters
    ----------
    measured, predicted : ndarray, shape (slices, volumes)
        The sums of the measured and the predicted signal over each slice.
    scheme : Scheme
        The gradients, which group the volumes into shells.

    Returns
    -------
    ndarray, shape (slices, volumes)
        The ratio of measured to predicted, minus its median over the shell. A value of -0.1 is a
        loss of 10%.
    """
    ratio = measured / np.where(predicted > 0, predicted, np.inf) + (predicted <= 0)
    shell = shell_index(scheme)
    for volumes in (shell == index for index in np.unique(shell)):
        ratio[:, volumes] -= np.median(ratio[:, volumes], axis=1, keepdims=True)
    return ratio


def find_dropouts(residuals: Array, sizes: Array, scheme: Scheme) -> Array:
    """Find the slices of weighted volumes that lost signal, as they do when the head moves.

    A dropout is at least 10% and five robust standard deviations darker than predicted.

    Parameters
    ----------
    residuals : ndarray, shape (slices, volumes)
        The relative differences from `slice_residuals`.
    sizes : ndarray, shape (slices,)
        The number of brain voxels in each slice. Slices with few are too noisy to judge.
    scheme : Scheme
        The gradients, which say which volumes are b0s.

    Returns
    -------
    ndarray of bool, shape (slices, volumes)
        True for each dropout.
    """
    spread = robust_spread(residuals[:, ~scheme.is_b0], axis=1)[:, None]
    return (
        (residuals < -np.maximum(LEAST_LOSS, LEAST_Z * spread))
        & (sizes >= FEWEST_VOXELS)[:, None]
        & ~scheme.is_b0
    )


def list_slices(marked: Array, most: int = 12) -> str:
    """List the marked entries of a (slices, volumes) mask in words, for at most `most` volumes."""
    volumes = np.flatnonzero(marked.any(axis=0))
    listed = [
        f"volume {v}, slice {' '.join(map(str, np.flatnonzero(marked[:, v])))}"
        for v in volumes[:most]
    ]
    return "; ".join(listed) + (
        f"; and {len(volumes) - most} more volumes" if len(volumes) > most else ""
    )
