"""The tracts that run through a lesion or a cavity."""

import numpy as np

from bids_mcm.tracts.bundles import Tracts
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain

# A tract is listed if this share of its volume lies in the damage, or this share of its streamlines
# passes through it. A small lesion can cut many streamlines where a tract is narrow.
LEAST_HIT, LEAST_CUT = 0.01, 0.05


class Hit(Plain, frozen=True):
    """A damaged tract: the `share` of it in the lesion, and the share of its streamlines `cut`."""

    tract: str
    share: float
    cut: float | None


def hit_tracts(tracts: Tracts, voxel_of: Array, damaged: Array) -> tuple[Hit, ...]:
    """List the tracts that overlap a lesion or a cavity, the most affected first.

    Parameters
    ----------
    tracts : Tracts
        The atlas's tracts. The sparse matrix `tracts.by_tract` (tracts, fascicles) holds the weight
        of each fascicle (fixel) in each tract, and a tract's size is the sum of its weights.
    voxel_of : ndarray of int, shape (fascicles,)
        The index of each fascicle's voxel in `damaged`.
    damaged : ndarray, shape (voxels,)
        The damaged fraction of each voxel of the brain mask, from 0 to 1, or a boolean mask.

    Returns
    -------
    tuple of Hit
        One for each tract with a `share` of at least 0.01 or a `cut` of at least 0.05. `share` is
        the damaged weight of the tract divided by its size. `cut` is the fraction of its
        streamlines that pass through a voxel that is more than half damaged, or None if `tracts`
        holds no streamline paths. They are sorted by decreasing share² × damaged weight, so that
        neither the smallest nor the largest tracts always come first.
    """
    sizes = tracts.by_tract.sum(axis=1)
    inside = tracts.by_tract @ damaged[voxel_of].astype(float)
    shares = inside / np.maximum(sizes, 1e-9)
    cuts = tracts.paths.share_through(damaged > 0.5, len(sizes)) if tracts.paths else None
    # By its share alone the smallest tracts would lead, and by its weight alone the largest.
    order = np.argsort(-np.square(shares) * inside, kind="stable")
    return tuple(
        Hit(tracts.names[n], float(shares[n]), None if cuts is None else float(cuts[n]))
        for n in order
        if shares[n] >= LEAST_HIT or (cuts is not None and cuts[n] >= LEAST_CUT)
    )
