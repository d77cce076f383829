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
    """List the tracts that a lesion or cavity takes, beginning with those that lose most volume.

    `damaged` (voxels,) is the share of each voxel that is damaged, and `voxel_of` (fascicles,)
    gives each fascicle's voxel.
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
