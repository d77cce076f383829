"""Mend slice dropouts, and undo motion and distortion in a single interpolation."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from bids_mcm.core.arguments import Flags3, Floats1, Floats2, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.preprocess.dropouts import find_dropouts, slice_residuals
from bids_mcm.preprocess.field import brightening
from bids_mcm.preprocess.motion import rotated
from bids_mcm.preprocess.prediction import leave_one_out
from bids_mcm.preprocess.resampling import resample_cubic
from bids_mcm.spatial.interpolation import sample
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner

# Slices are judged by about this many voxels of the brain.
JUDGED_VOXELS = 60_000
# The head is the brain and every voxel above this share of the brain's median brightness. Air
# begins this many voxels from the head.
HEAD_SIGNAL, AIR_GAP = 0.15, 2


@dataclass(frozen=True)
class Stack:
    """A scan's volumes as they were acquired, with the head's motion in each.

    The reference is the position of the head in the first b0, and reference voxels are voxel
    indices in that position.

    Attributes
    ----------
    volumes : ndarray, shape (volumes, X, Y, Z)
        The scan, with its axes nearest to RAS+.
    affine : ndarray, shape (4, 4)
        The map from voxel indices to world mm.
    slice_axis : int
        The axis of (X, Y, Z) along which the slices were acquired.
    mask : ndarray of bool, shape (X, Y, Z)
        The brain.
    motion : ndarray, shape (volumes, 4, 4)
        The maps from the reference's world points to each volume's.
    """

    volumes: Array
    affine: Array
    slice_axis: int
    mask: Array
    motion: Array  # in world axes

    def to_voxels(self, index: int) -> Array:
        """Return the (4, 4) matrix from motion-corrected voxels to the voxels of one acquired
        volume.
        """
        return np.asarray(np.linalg.solve(self.affine, self.motion[index] @ self.affine))

    def slices(self, index: int, reference: Array) -> Array:
        """Return the slice of volume `index` in which each motion-corrected voxel (3, n) was
        acquired.
        """
        row = self.to_voxels(index)[self.slice_axis]
        return (
            np.rint(row[:3] @ reference + row[3])
            .astype(int)
            .clip(0, self.mask.shape[self.slice_axis] - 1)
        )

    def sample(self, index: int, reference: Array) -> Array:
        """Interpolate volume `index` at motion-corrected voxel positions (3, n)."""
        return sample(self.volumes[index], self.to_voxels(index), reference)


def mend_dropouts(
    stack: Stack, scheme: Scheme, groups: Array, runner: Runner | None = None
) -> Array:
    """Find the slices that lost signal, and replace them in place by their prediction.

    Parameters
    ----------
    stack : Stack
        The volumes and their motion.
    scheme : Scheme
        Their gradients.
    groups : ndarray of int, of shape (volumes,)
        Volumes with the same label predict each other.
    runner : Runner, optional
        Gives the threads.

    Returns
    -------
    ndarray of bool, of shape (slices, volumes)
        The slices that were replaced.
    """
    axis = stack.slice_axis
    everyone = range(len(scheme))
    runner = runner or Runner()
    count = stack.mask.shape[axis]
    stride = -(-int(stack.mask.sum()) // JUDGED_VOXELS)
    # The brain's rim is left out: what moves there changes far more than a dropout does.
    core = ndimage.binary_erosion(stack.mask, iterations=2, border_value=1)
    reference = floats(np.argwhere(core if core.any() else stack.mask)[::stride].T)
    slices = runner.each(partial(stack.slices, reference=reference), everyone)
    sizes = stride * np.min([np.bincount(each, minlength=count) for each in slices], axis=0)
    dropped = np.zeros((count, len(scheme)), bool)
    for _ in range(2):  # a dropout spoils the prediction of its neighbours until it is mended
        signal = np.stack(runner.each(partial(stack.sample, reference=reference), everyone))
        prediction = leave_one_out(rotated(scheme.bvecs, stack.motion), groups, signal)
        measured, predicted = (
            np.column_stack(
                [np.bincount(where, row, count) for where, row in zip(slices, values, strict=True)]
            )
            for values in (signal, prediction @ signal)
        )
        residuals = slice_residuals(measured, predicted, scheme)
        # The worst volumes of a slice are replaced first, because the others may seem dark only
        # through their effect on the prediction.
        new = find_dropouts(residuals, sizes, scheme) & (
            residuals < 0.5 * residuals.min(axis=1, keepdims=True)
        )
        if not new.any():
            break
        dropped |= new
        for place, index in np.argwhere(dropped):
            _predict_slice(stack, place, index, prediction[index])
    return dropped


def _predict_slice(stack: Stack, place: int, index: int, weights: Array) -> None:
    """Overwrite slice `place` of volume `index`, a dropout, with its prediction from the others.

    The prediction is their sum with these `weights`, after allowing for motion.
    """
    here = (slice(None),) * stack.slice_axis + (place,)
    axes = [
        [place] if axis == stack.slice_axis else range(size)
        for axis, size in enumerate(stack.mask.shape)
    ]
    own = np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1))
    back = np.linalg.inv(stack.to_voxels(index))
    reference = floats(back[:3, :3] @ own + back[:3, 3:])
    values = sum(
        weights[other] * stack.sample(other, reference)
        for other in np.flatnonzero(weights).tolist()
    )
    stack.volumes[index][here] = np.maximum(values, 0).reshape(stack.volumes[index][here].shape)


def realign(
    stack: Stack,
    dropped: Array,
    runner: Runner,
    hertz: Array | None = None,
    rates: Array | None = None,
) -> Array:
    """Resample a scan's volumes in place, to undo head motion and optionally distortion.

    The head is interpolated by cubic splines, and the background by nearest neighbour.

    Parameters
    ----------
    stack : Stack
        The volumes and their motion.
    dropped : ndarray of bool, of shape (slices, volumes)
        The slices that lost signal, from `mend_dropouts`.
    runner : Runner
        Gives the threads.
    hertz : ndarray of shape (X, Y, Z), optional
        An off-resonance field in Hz. Its distortion is undone in the same interpolation, with
        Jacobian modulation of the intensity. It is used only together with `rates`.
    rates : ndarray of shape (volumes, 3), optional
        Each volume's shift in voxels for one Hz.

    Returns
    -------
    ndarray of bool, of shape (volumes, X, Y, Z)
        The samples that were not measured, as they dropped out or lay out of view.
    """
    brightest = stack.volumes.max(axis=0)
    head = stack.mask | (brightest > HEAD_SIGNAL * np.median(brightest[stack.mask]))
    reach = (
        np.zeros(3)
        if hertz is None or rates is None
        else np.abs(rates).max(axis=0) * np.abs(hertz).max()
    )
    head = ndimage.maximum_filter(head, 2 * (AIR_GAP + reach.astype(int)) + 1)
    missing = np.zeros(stack.volumes.shape, bool)

    def move(index: int) -> None:
        """Resample one volume to undo its motion and distortion, and mark what it did not
        measure.
        """
        matrix = stack.to_voxels(index)
        if hertz is not None and rates is not None:
            moved = resample_cubic(stack.volumes[index], matrix, head, hertz, rates[index])
            stack.volumes[index] = moved * brightening(hertz, rates[index])
        elif not np.allclose(matrix, np.eye(4), atol=1e-6):
            stack.volumes[index] = resample_cubic(stack.volumes[index], matrix, head)
        _mark_unmeasured(
            floats(matrix), stack.slice_axis, floats(dropped[:, index]), missing[index]
        )

    with runner.progress("Resampling", len(missing)) as advance:
        for batch in np.array_split(
            np.arange(len(missing)), -(-len(missing) // (8 * runner.threads))
        ):
            advance(len(runner.each(move, batch)))
    return missing


@kernel
def _mark_unmeasured(matrix: Floats2, slice_axis: int, dropped: Floats1, missing: Flags3) -> None:
    """Mark the voxels of a motion-corrected volume that were out of view or in a `dropped` slice.

    `matrix` maps them to the voxels of the acquired volume.
    """
    depth = missing.shape[2]
    has_dropouts = dropped.any()
    for i in range(missing.shape[0]):
        for j in range(missing.shape[1]):
            for axis in range(3):
                start = matrix[axis, 0] * i + matrix[axis, 1] * j + matrix[axis, 3] + 0.5
                end = start + matrix[axis, 2] * (depth - 1)
                size = missing.shape[axis]
                may_have_dropped = axis == slice_axis and has_dropouts
                if 0 <= start < size and 0 <= end < size and not may_have_dropped:
                    continue
                for k in range(depth):
                    place = start + matrix[axis, 2] * k
                    if not 0 <= place < size or (axis == slice_axis and dropped[int(place)]):
                        missing[i, j, k] = True
