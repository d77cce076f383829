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
    """Measure how well a registered scan matches the template, by Dice overlap and correlation.

    Parameters
    ----------
    template : Volume
        The template's T1-weighted image, of shape (X, Y, Z).
    brain : ndarray of bool, shape (X, Y, Z)
        The template's brain mask.
    points : ndarray, shape (X, Y, Z, 3)
        The position of each voxel of the template in the scan's world coordinates, in mm.
    head : Volume
        An image of the scan with a T1-like contrast, of shape (I, J, K).
    mask, damaged, unseen : ndarray of bool, shape (I, J, K)
        The scan's brain mask, its lesions and cavities, and its voxels without data.

    Returns
    -------
    dice : float
        The Dice coefficient of the two brain masks, in which damaged voxels count as brain. The
        size of the template's mask is that of its scanned part, but at least half of the whole.
    correlation : float
        Pearson's correlation of the two images in the undamaged voxels of both masks. It is 0 if
        there are 100 such voxels or fewer, or if either image is constant there.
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
