"""Values against their type, and b0 volumes against weighted ones."""

from collections.abc import Callable

import numpy as np

from bids_mcm.checks.catalogue import finding
from bids_mcm.checks.sample import evenly_sampled
from bids_mcm.core.mixture import Array
from bids_mcm.findings import Finding
from bids_mcm.scheme import Scheme

# Noise and interpolation leave a b0 a little under zero. Overflow leaves it this share of the bright voxels under.
FAR_BELOW = 0.3
# This share of the voxels, and this many, at exactly the largest value are no accident.
CLIPPED_SHARE, FEWEST_CLIPPED = 0.005, 20
FEWEST_VOXELS, CLEARLY_WEIGHTED_B = 100, 500


def check_overflow(lowest_b0: Array, weighted: Array, as_stored: Callable[[Array], Array]) -> list[Finding]:
    """Voxels far below zero in some b0, though their weighted mean is not."""
    if not (lowest_b0 < 0).any():
        return []
    lowest_b0 = np.nan_to_num(lowest_b0, posinf=0, neginf=0)
    tissue = weighted >= min(0.3 * np.quantile(weighted, 0.99), weighted.max())
    wrapped = (weighted > 0) & (lowest_b0 < -FAR_BELOW * np.quantile(np.abs(lowest_b0[tissue]), 0.99))
    if not wrapped.any():
        return []
    examples = ", ".join(str(tuple(place)) for place in np.argwhere(as_stored(wrapped))[:3].tolist())
    text = (
        f"{wrapped.sum()} voxel(s), such as {examples}, are strongly negative in a b0, down to {lowest_b0.min():g}. "
        "Unsigned values that are stored as signed overflow like that. The maps are wrong there."
    )
    return [finding("negative-b0", text)]


def check_clipping(signal: Array, scheme: Scheme) -> list[Finding]:
    """`signal` is (voxels, volumes), as it was stored."""
    b0 = evenly_sampled(signal)[:, scheme.is_b0]
    if not b0.size:
        return []
    clipped = (b0 == b0.max()).any(axis=1)
    # A simulation without noise has one b0 value throughout, or a few.
    if clipped.sum() < max(FEWEST_CLIPPED, CLIPPED_SHARE * len(b0)) or len(np.unique(b0)) < FEWEST_CLIPPED:
        return []
    text = (
        f"In {clipped.mean():.0%} of the voxels a b0 is exactly {b0.max():g}, its largest value. It was cut off there, "
        "so their diffusivities and fractions are wrong."
    )
    return [finding("clipped-b0", text)]


def check_order(signal: Array, scheme: Scheme) -> list[Finding]:
    """`signal` is (voxels, volumes), on one scale."""
    if not scheme.is_b0.any() or len(signal) < FEWEST_VOXELS:
        return []
    level = np.median(evenly_sampled(signal), axis=0)
    dimmest = np.flatnonzero(scheme.is_b0)[level[scheme.is_b0].argmin()]
    brighter = np.flatnonzero((scheme.bvals >= CLEARLY_WEIGHTED_B) & (level > level[dimmest]))
    if not brighter.size:
        return []
    brightest = brighter[level[brighter].argmax()]
    text = f"Weighted volume {brightest} is brighter than b0 volume {dimmest} (counting from 0)."
    return [finding("volume-order", text)]
