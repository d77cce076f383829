"""Bring volumes that were acquired with other gains or echo times to one scale."""

import numpy as np

from bids_mcm.core.linear import row_means
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.noise_map import blur
from bids_mcm.utils.arrays import Array

LARGEST_RATIO = 1e9


def match_scales(voxels: Voxels, groups: Array, echo_times: Array) -> None:
    """Scale each group of volumes in place, so that its mean b0 matches the first group's.

    A group with another echo time is matched in each voxel, because T2 differs from voxel to voxel.
    At the same echo time only the gain differs, which varies slowly in space, so the b0s are
    smoothed before their ratio is taken.

    Parameters
    ----------
    voxels : Voxels
        Its `signal` (voxels, volumes) is changed.
    groups : ndarray of int, shape (volumes,)
        Each volume's group. Every group needs a b0, and the lowest label is the reference.
    echo_times : ndarray, shape (volumes,)
        Each volume's echo time, in any unit. They are compared for exact equality.
    """
    first, *others = (groups == group for group in np.unique(groups))
    reference = row_means(voxels.signal, first & voxels.scheme.is_b0)
    for volumes in others:
        target = reference
        own = row_means(voxels.signal, volumes & voxels.scheme.is_b0)
        if echo_times[volumes][0] == echo_times[first][0]:
            target, own = blur(target, voxels.mask), blur(own, voxels.mask)
        trusted = (target > 0) & (own * LARGEST_RATIO > target)
        ratio = np.divide(target, own, out=np.ones_like(own), where=trusted)
        ratio[~trusted] = np.median(ratio[trusted]) if trusted.any() else 1
        for volume in np.flatnonzero(volumes):
            voxels.signal[:, volume] *= ratio
