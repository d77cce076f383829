"""Measure how well a registered head agrees with the template as a whole."""

import numpy as np

from bids_mcm.spatial.registration import Volume
from bids_mcm.spatial.warp import Warp
from bids_mcm.utils.arrays import Array

# The overlap is judged within what the scan shows, but against at least this share of the brain.
LEAST_VIEW = 0.5
FEWEST_VOXELS = 100


def overlap(
    template: Volume,
    brain: Array,
    points: Array,
    head: Volume,
    mask: Array,
    damaged: Array,
    unseen: Array,
) -> tuple[float, float]:
    """Return the Dice overlap of the two brains, and the correlation of their images.

    Parameters
    ----------
    template, brain : Volume, (X, Y, Z) bool array
        The template's T1-weighted image and its mask.
    points : (X, Y, Z, 3) array
        Where each voxel of the template lies in the scan's world, in mm.
    head, mask : Volume, bool array
        The scan's image of a like contrast, and its mask.
    damaged, unseen : bool arrays on the scan's grid
        Damage counts as brain, but not for the correlation. What is unseen counts as out of view.
    """
    covered = Warp(points, head.affine, mask | damaged).covered()
    both = covered & brain
    in_view = head.in_view(points[brain])
    if unseen.any():
        in_view &= Volume(unseen, head.affine).at(points[brain]) < 0.5
    expected = max(in_view.sum(), LEAST_VIEW * brain.sum())
    dice = min(float(2 * both.sum() / (covered.sum() + expected)), 1.0)
    if damaged.any():
        both &= Volume(damaged, head.affine).at(points) == 0
    ours, theirs = head.at(points[both]), template.data[both]
    if both.sum() > FEWEST_VOXELS and ours.std() and theirs.std():
        return dice, float(np.corrcoef(ours, theirs)[0, 1])
    return dice, 0.0
