"""Turn a gradient-echo field map into a smooth field that extends beyond the head."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from bids_mcm.core.arguments import floats
from bids_mcm.utils.arrays import Array

SMOOTHING = 0.7  # voxels
MOST_UNWRAPPED = 150.0  # radians


def in_radians(phase: Array, units: str = "") -> Array:
    """Convert a phase image to radians, inferring its scale from its range of values.

    Scanners store a full turn as a power of two, starting at 0 or centred on it. Philips uses
    milliradians. The stated units are only a hint, because converters sometimes state units for
    values that they did not scale.

    Parameters
    ----------
    phase : ndarray
        The phase, in degrees, radians or a scanner's units.
    units : str
        The sidecar's `Units`, if it has any.

    Returns
    -------
    ndarray
        The phase in radians, with the same shape.
    """
    largest = float(np.abs(phase).max())
    if units.lower().startswith("deg"):
        return np.asarray(np.radians(phase))
    is_whole_numbers = np.array_equal(phase, np.rint(phase))
    may_be_unwrapped = units.lower().startswith("rad") or not is_whole_numbers
    if largest < (MOST_UNWRAPPED if may_be_unwrapped else 2.01 * np.pi):
        return phase
    if 179 < largest <= 180 or (phase.min() >= 0 and 358 < largest <= 360):
        return np.asarray(np.radians(phase))
    if phase.min() >= 0:
        return np.asarray(np.pi * (2 * phase / 2 ** np.ceil(np.log2(largest)) - 1))
    return np.asarray(
        phase * (1e-3 if 3100 < largest < 3143 else np.pi / 2 ** np.ceil(np.log2(largest)))
    )


def solid_head(magnitude: Array) -> Array:
    """Mask the head in a field map's magnitude image, without the rim, where the phase is noise.

    Parameters
    ----------
    magnitude : ndarray, shape (X, Y, Z)
        The field map's magnitude image.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
        The largest connected region of bright voxels, after their erosion by one voxel.
    """
    bright = ndimage.binary_opening(
        magnitude > 0.35 * magnitude[magnitude > magnitude.mean()].mean()
    )
    labels = ndimage.label(ndimage.binary_erosion(bright, border_value=1))[0]
    return np.asarray(labels == 1 + np.bincount(labels.ravel(), minlength=2)[1:].argmax())


def unwrap(phase: Array, mask: Array) -> Array:
    """Unwrap a phase image along the minimum spanning tree of the steps between neighbours.

    Parameters
    ----------
    phase : ndarray, shape (X, Y, Z)
        The wrapped phase in radians.
    mask : ndarray of bool, shape (X, Y, Z)
        The voxels to unwrap, which must be connected.

    Returns
    -------
    ndarray, shape (X, Y, Z)
        The phase in radians, with a median within ±π. It is 0 outside the mask.
    """
    number = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    values = phase[mask].astype(float)
    pairs = np.hstack(
        [[np.delete(number, end, axis).ravel() for end in (0, -1)] for axis in range(3)]
    )
    first, second = pairs[:, (pairs >= 0).all(axis=0)]
    sizes = np.abs(_wrapped(values[first] - values[second])) + 1e-6
    tree = csgraph.minimum_spanning_tree(
        sparse.csr_array((sizes, (first, second)), (len(values),) * 2)
    )
    above = csgraph.breadth_first_order(tree, 0, directed=False)[1].clip(0)
    rise = _wrapped(values - values[above])
    while above.any():  # each round doubles the stretch of the path to the root that is summed
        rise = rise + rise[above]
        above = above[above]
    unwrapped = np.zeros(mask.shape)
    unwrapped[mask] = (
        values[0] + rise - 2 * np.pi * np.rint(np.median(values[0] + rise) / (2 * np.pi))
    )
    return unwrapped


def _wrapped(angles: Array) -> Array:
    """Wrap angles in radians into the range from -π to π."""
    return np.asarray((angles + np.pi) % (2 * np.pi) - np.pi)


def extended(hertz: Array, mask: Array) -> Array:
    """Extend a field beyond its mask by the nearest value, and smooth away outliers and noise.

    A median filter removes isolated outliers, and a narrow Gaussian then reduces the noise.

    Parameters
    ----------
    hertz : ndarray, shape (X, Y, Z)
        The off-resonance field in Hz.
    mask : ndarray of bool, shape (X, Y, Z)
        The voxels in which it was measured.

    Returns
    -------
    ndarray of float32, shape (X, Y, Z)
        The field in Hz in every voxel.
    """
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    return floats(
        ndimage.gaussian_filter(
            ndimage.median_filter(hertz[tuple(nearest)], 3), SMOOTHING, mode="nearest"
        )
    )
