"""Decide whether a tract was seen whole, and whether its place can be trusted."""

import numpy as np

from bids_mcm.spatial.registration import Volume
from bids_mcm.tracts.bundles import Tracts
from bids_mcm.utils.arrays import Array

# If less of a tract than this was seen, its mean is not that of the whole tract.
LEAST_SEEN = 0.85
# A tract's position is doubtful if this share of it lies where the registration is unreliable.
DOUBTFUL_SHARE = 0.15


def is_cut_off(points: Array, unseen: Volume) -> bool:
    """Return whether less than 85% of a tract lies in the scanned part of the brain.

    `points` (n, 3) are the points of the tract's streamlines, in the scan's world coordinates (mm).
    `unseen` is a mask, on the scan's grid, of the voxels without data. A point counts as not
    scanned if it lies in that mask or outside the grid.
    """
    is_seen = unseen.in_view(points)
    if unseen.data.any():
        is_seen &= unseen.at(points, order=0) == 0
    return bool(is_seen.sum() < LEAST_SEEN * len(points))


def doubtful_tracts(tracts: Tracts, is_doubtful: Array) -> Array:
    """Mark the tracts of which 15% or more lies where the registration is unreliable.

    `is_doubtful` is a boolean array (fascicles,) that marks the fascicles (fixels) in such regions.
    Each counts by its weight in the tract. The result is a boolean array (tracts,).
    """
    inside = tracts.by_tract @ is_doubtful.astype(float)
    return np.asarray(inside >= DOUBTFUL_SHARE * np.maximum(tracts.by_tract.sum(axis=1), 1e-9))
