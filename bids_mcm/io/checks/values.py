"""Check a scan's values for overflow, clipping and volumes that are too bright."""

from collections.abc import Callable

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.io.checks.catalogue import as_ranges, notice
from bids_mcm.io.checks.sample import CLEARLY_WEIGHTED_B, bright, evenly_sampled
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice

# Noise and interpolation leave a b0 a little under zero. Overflow leaves it this share of the
# volume's largest value under; or the smaller share, in voxels that are bright when weighted.
FAR_BELOW, BELOW = 0.3, 0.1
# This share of the voxels, and this many, at exactly the largest value are no accident.
CLIPPED_SHARE, FEWEST_CLIPPED = 0.005, 20
FEWEST_VOXELS = 100
# A b0 with a wrong b-value has this many times the upper quartile of its shell, and this share of a
# true b0.
FEWEST_IN_SHELL, OUTSHINES, LIKE_B0 = 12, 1.5, 0.85


def check_overflow(
    lowest_b0: Array, weighted: Array, as_stored: Callable[[Array], Array]
) -> list[Notice]:
    """Warn of b0 values far below zero, as when unsigned integers were stored as signed.

    `lowest_b0` is each voxel's lowest value in any b0, as a share of that volume's largest absolute
    value.
    """
    if not (lowest_b0 < -BELOW).any() or not (weighted > 0).any():
        return []
    wrapped = (lowest_b0 < -FAR_BELOW) & (weighted > 0)
    wrapped |= (lowest_b0 < -BELOW) & (weighted > np.median(weighted[bright(weighted)]))
    if not wrapped.any():
        return []
    wrapped = lowest_b0 < 0  # unsigned data have no other negative values
    examples = ", ".join(
        str(tuple(place)) for place in np.argwhere(as_stored(wrapped))[:3].tolist()
    )
    text = (
        f"{wrapped.sum()} voxel(s), such as {examples}, are negative in a b0, some far below "
        "zero. Unsigned values that are stored as signed overflow like that. The maps are wrong "
        "or empty there."
    )
    return [notice("negative-b0", text)]


def check_clipping(signal: Array, scheme: Scheme) -> list[Notice]:
    """Warn if many b0 values equal the largest one, which means that the signal was clipped.

    `signal` (voxels, volumes) must not have been rescaled.
    """
    b0 = evenly_sampled(signal)[:, scheme.is_b0]
    if not b0.size:
        return []
    clipped = (b0 == b0.max()).any(axis=1)
    # A simulation without noise has one b0 value throughout, or a few.
    if (
        clipped.sum() < max(FEWEST_CLIPPED, CLIPPED_SHARE * len(b0))
        or len(np.unique(b0)) < FEWEST_CLIPPED
    ):
        return []
    text = (
        f"In {clipped.mean():.0%} of the voxels a b0 is exactly {b0.max():g}, its largest value. "
        "The signal was clipped there, so their diffusivities and fractions are wrong."
    )
    return [notice("clipped-b0", text)]


def check_order(signal: Array, scheme: Scheme) -> list[Notice]:
    """Warn of weighted volumes that are as bright as a b0, as when the b-values are out of order.

    `signal` (voxels, volumes) must be on one intensity scale.
    """
    if len(signal) < FEWEST_VOXELS:
        return []
    level = np.median(evenly_sampled(signal), axis=0)
    weighted = scheme.bvals >= CLEARLY_WEIGHTED_B
    b0_level = level[scheme.is_b0].min() if scheme.is_b0.any() else 0.0
    if b0_level and (brighter := np.flatnonzero(weighted & (level > b0_level))).size:
        brightest = brighter[level[brighter].argmax()]
        dimmest = np.flatnonzero(scheme.is_b0 & (level == b0_level))[0]
        text = (
            f"Weighted volume {brightest} is brighter than b0 volume {dimmest} (counting from 0)."
        )
        return [notice("volume-order", text)]
    index = shell_index(scheme)
    odd = np.zeros(len(scheme), bool)
    for shell in np.unique(index[weighted]):
        own = index == shell
        if own.sum() >= FEWEST_IN_SHELL and (usual := np.quantile(level[own], 0.75)) > 0:
            odd |= own & (level > max(OUTSHINES * usual, LIKE_B0 * b0_level))
    text = (
        f"Volume(s) {as_ranges(np.flatnonzero(odd).tolist())} (counting from 0) are far brighter "
        "than the others of their b-value, as a b0 would be."
    )
    return [notice("bright-volumes", text)] if odd.any() else []
