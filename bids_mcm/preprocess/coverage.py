"""Estimate how much of a brain a scan holds, without a template."""

import numpy as np

from bids_mcm.utils.arrays import Array


def brain_coverage(mask: Array) -> float:
    """The share of the whole brain that lies in a mask, judged by the mask's flat ends.

    A whole brain tapers towards each of its six ends. One that the field of view cuts ends in a
    flat face. If that face has the share a of the largest parallel section, an ellipsoid has lost
    a cap of height h = 1 - √(1 - a) in semi-axes, which is h² (3 - h) / 4 of its volume.

    Parameters
    ----------
    mask : (X, Y, Z) bool array
        The brain, with at least one voxel.

    Returns
    -------
    float
        From 0 to 1. It is rough where over a third is lost, as sections there hardly differ.
    """
    coverage = 1.0
    for others in ((1, 2), (0, 2), (0, 1)):
        areas = np.trim_zeros(mask.sum(axis=others))
        heights = 1 - np.sqrt(1 - areas[[0, -1]] / areas.max())
        coverage *= 1 - (heights**2 * (3 - heights) / 4).sum()
    return float(coverage)
