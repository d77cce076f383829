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
    """Return whether too much of a tract was not scanned for its mean to stand for the whole.

    `points` (n, 3) are its streamlines' in world mm. A point is lost if it lies outside the image
    or in the mask `unseen`.
    """
    is_seen = unseen.in_view(points)
    if unseen.data.any():
        is_seen &= unseen.at(points, order=0) == 0
    return bool(is_seen.sum() < LEAST_SEEN * len(points))


def doubtful_tracts(tracts: Tracts, is_doubtful: Array) -> Array:
    """Mark the tracts of which 15% or more lies where the registration cannot be trusted.

    `is_doubtful` (fascicles,) marks the fascicles in such regions.
    """
    inside = tracts.by_tract @ is_doubtful.astype(float)
    return np.asarray(inside >= DOUBTFUL_SHARE * np.maximum(tracts.by_tract.sum(axis=1), 1e-9))
