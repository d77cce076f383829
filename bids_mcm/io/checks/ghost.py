"""Look for a Nyquist ghost: a faint copy of the head, half a field of view away."""

import numpy as np

from bids_mcm.io.checks.catalogue import notice
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.spatial.morphology import dilated
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice

# A ghost is named from this share of the head's brightness on. Eleven real scans reach 0.033.
STRONG_GHOST = 0.07
LEAST_LIKENESS = 0.2  # Its correlation with the head tells it from scalp and neck.
FEWEST_VOXELS = 100


def check_ghost(b0: Array, brain: Array, slice_axis: int) -> list[Notice]:
    """Compare the background where a ghost would fall with the rest of the background.

    Parameters
    ----------
    b0, brain : (X, Y, Z) arrays
        The mean unweighted image and the brain's mask.
    slice_axis : int
        The axis across the slices, along which there can be no ghost.
    """
    if min(b0.shape) < THINNEST_HEAD:
        return []
    # Every other voxel suffices. They are picked after the shift, which may be an odd number.
    picked = np.s_[::2, ::2, ::2]
    image = np.maximum(b0[picked], 0)
    background = ~dilated(brain[picked], 2)
    for axis in sorted({0, 1, 2} - {slice_axis}):
        size = b0.shape[axis]
        shifted = [np.arange(0, each, 2) for each in b0.shape]
        shifted[axis] = (shifted[axis] + size // 2) % size
        is_covered = brain[np.ix_(*shifted)]
        under, clear = background & is_covered, background & ~is_covered
        if min(under.sum(), clear.sum()) < FEWEST_VOXELS:
            continue
        source = np.maximum(b0[np.ix_(*shifted)][under], 0)
        excess = np.median(image[under]) - np.median(image[clear])
        if not (excess > STRONG_GHOST * np.median(source) > 0 and source.std()):
            continue
        if np.corrcoef(np.sqrt(image[under]), np.sqrt(source))[0, 1] > LEAST_LIKENESS:
            text = (
                f"The scan has a ghost with {excess / np.median(source):.0%} of the head's "
                "brightness. Where it overlaps the brain, its signal is added to the tissue's, so "
                "that fractions, fa and md are biased there."
            )
            return [notice("ghost", text)]
    return []
