"""Check that a mask lies on the head, and that no slice within the head is blank."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from bids_mcm.io.checks.catalogue import as_ranges, notice
from bids_mcm.preprocess.masks import blank_slices, brain_mask
from bids_mcm.spatial.morphology import dilated
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice

# A mask lies on the head if this share of it does. Brain masks of other tools take in some fluid
# and skull.
ON_THE_HEAD = 0.8
# From this Dice overlap with the head on, a mask is one of the whole head. One overlap beats
# another by this margin.
WHOLE_HEAD, CLEARLY_BETTER = 0.7, 0.1
# A mask is misplaced if this share of it is off the head, and as large a share of the head is left
# out.
MISPLACED = 0.25


def choose_placement(
    by_header: Array, by_voxel: Array, head: Array, share_in_view: float, header_is_doubtful: bool
) -> Literal["header", "voxel"] | None:
    """Decide how to use a mask that has the image's dimensions but another affine.

    It can be resampled by its header, or used voxel for voxel, whichever fits the head. The two
    placements and the `head` are masks on the image's grid. `share_in_view` is the share of the
    mask that its header puts within that grid. Return None if the evidence does not decide.
    """
    near = dilated(head, 2)
    header_fits = by_header.any() and share_in_view * near[by_header].mean() >= ON_THE_HEAD
    voxel_fits = near[by_voxel].mean() >= ON_THE_HEAD
    header_overlap, voxel_overlap = _dice(by_header, head), _dice(by_voxel, head)
    if voxel_fits and (
        not header_fits or voxel_overlap > max(WHOLE_HEAD, header_overlap + CLEARLY_BETTER)
    ):
        # A real header that puts a small region elsewhere may be that of another space.
        return "voxel" if header_is_doubtful or voxel_overlap > WHOLE_HEAD else "header"
    if not header_is_doubtful or (
        header_fits and header_overlap > max(WHOLE_HEAD, voxel_overlap + CLEARLY_BETTER)
    ):
        return "header"
    return "voxel" if voxel_fits and _dice(by_header, by_voxel) > 1 - CLEARLY_BETTER else None


def check_coverage(
    b0: Array, weighted: Array, mask: Array, spacing: Array, name: str
) -> list[Notice]:
    """Warn if a mask both takes in much background and leaves out much of the head.

    A generous mask does only the first, and a region of interest only the second.
    """
    dark = [
        image[mask] < 0.25 * np.quantile(image[::2, ::2, ::2], 0.98) for image in (b0, weighted)
    ]
    if (dark[0] & dark[1]).mean() < MISPLACED:  # a quick look, which spares finding the head
        return []
    head = brain_mask(b0, weighted, spacing)
    off = 1 - head[mask].mean()
    left_out = (head & ~mask).sum() / max(head.sum(), 1)
    if min(off, left_out) < MISPLACED:
        return []
    text = f"{off:.0%} of {name} lies on background, and {left_out:.0%} of the head is outside it."
    return [notice("mask-misplaced", text)]


def check_blank_slices(
    b0: Array, weighted: Array, as_stored: Callable[[Array], Array]
) -> list[Notice]:
    """Warn of slices without signal that lie between slices of tissue.

    `as_stored` puts an image in the file's order, so that the slices are numbered as a viewer shows
    them.
    """
    axis, blank = blank_slices(as_stored(b0), as_stored(weighted))
    text = (
        f"Slice(s) {as_ranges(blank.tolist())} along axis {'ijk'[axis]} (counting from 0) hold no "
        "signal, though tissue lies on both sides. The maps have a gap there."
    )
    return [notice("blank-slices", text)] if blank.size else []


def misses_head(b0: Array, weighted: Array, mask: Array) -> bool:
    """Return whether a mask covers only background, which is dark and no darker when weighted."""
    dark = np.quantile(b0[mask], 0.9) <= 0.15 * np.quantile(b0[::2, ::2, ::2], 0.99)
    return bool(dark and b0[mask].mean() <= 1.2 * weighted[mask].mean())


def _dice(first: Array, second: Array) -> float:
    """Return the Dice overlap of two boolean masks."""
    return float(2 * (first & second).sum() / (first.sum() + second.sum()))
