"""Morphology of masks with a ball, on grids of cubic voxels. All radii are in voxels."""

import numpy as np
import scipy

from bids_mcm.utils.arrays import Array


def ball_centres(mask: Array, radius: float) -> Array:
    """Return the voxels around which a ball of this radius fits into the mask (an erosion)."""
    reach = int(radius)
    padded = np.pad(mask, reach, "edge")
    offsets = np.argwhere(np.ones((2 * reach + 1,) * 3)) - reach
    lengths = np.linalg.norm(offsets, axis=1)
    # The farthest offsets rule out most voxels, so they go first.
    offsets = offsets[np.argsort(-lengths)[(lengths > radius).sum() :]]
    steps = offsets @ [padded.shape[1] * padded.shape[2], padded.shape[2], 1]
    values = padded.ravel()
    candidates = np.flatnonzero(np.pad(mask, reach))
    for step in steps:
        candidates = candidates[values[candidates + step]]
    centres = np.zeros(padded.shape, bool)
    centres.flat[candidates] = True
    return centres[tuple(slice(reach, reach + size) for size in mask.shape)]


def within(mask: Array, radius: float) -> Array:
    """Return the voxels that lie no further than `radius` from the mask (a dilation)."""
    near = np.zeros(mask.shape, bool)
    if mask.any():
        margin = int(radius) + 1
        [tight] = scipy.ndimage.find_objects(mask.view(np.uint8))
        box = tuple(slice(max(each.start - margin, 0), each.stop + margin) for each in tight)
        if radius < 2:
            near[box] = ~ball_centres(~mask[box], radius)
        else:
            near[box] = scipy.ndimage.distance_transform_edt(~mask[box]) <= radius
    return near


def pieces_touching(mask: Array, seeds: Array) -> Array:
    """Return the connected pieces of a mask that hold at least one of the seeds."""
    if not (mask & seeds).any():
        return np.zeros(mask.shape, bool)
    labels, count = scipy.ndimage.label(mask, np.ones((3, 3, 3)))
    is_touched = np.bincount(labels[mask & seeds], minlength=count + 1) > 0
    return np.asarray(is_touched[labels])


def pieces(mask: Array) -> list[Array]:
    """Split a mask into its connected pieces."""
    labels, count = scipy.ndimage.label(mask)
    return [labels == 1 + number for number in range(count)]
