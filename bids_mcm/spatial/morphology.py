"""Morphology of masks. All radii are in voxels."""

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


def dilated(mask: Array, steps: int, allowed: Array | None = None) -> Array:
    """Grow a mask by the voxels that share a face with it, `steps` times.

    This gives the result of `scipy.ndimage.binary_dilation` several times as fast.

    Parameters
    ----------
    mask : (X, Y, Z) bool array
        The voxels to start from.
    steps : int
        The number of times to grow it.
    allowed : (X, Y, Z) bool array, optional
        The only voxels that may be added.

    Returns
    -------
    (X, Y, Z) bool array
    """
    for _ in range(steps):
        grown = mask.copy(order="K")
        for axis in range(mask.ndim):
            source, target = np.moveaxis(mask, axis, 0), np.moveaxis(grown, axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
        mask = grown if allowed is None else mask | (grown & allowed)
    return mask


def eroded(mask: Array, steps: int) -> Array:
    """Remove the voxels of a mask (X, Y, Z) that share a face with its outside, `steps` times.

    The edge of the grid does not count as outside.
    """
    return ~dilated(~mask, steps)


def pieces_touching(mask: Array, seeds: Array) -> Array:
    """Return the connected pieces of a mask that hold at least one of the seeds."""
    if not (mask & seeds).any():
        return np.zeros(mask.shape, bool)
    labels, count = scipy.ndimage.label(mask, np.ones((3, 3, 3)))
    is_touched = np.bincount(labels[mask & seeds], minlength=count + 1) > 0
    return np.asarray(is_touched[labels])


def pieces(mask: Array) -> list[Array]:
    """Split a mask into its face-connected components, each a boolean array of the same shape."""
    labels, count = scipy.ndimage.label(mask)
    return [labels == 1 + number for number in range(count)]
