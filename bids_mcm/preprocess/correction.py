"""From raw volumes to prepared ones: motion, dropouts and denoising, with a single interpolation at the end."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.preprocess.dropouts import find_dropouts, slice_residuals
from bids_mcm.preprocess.motion import rotated
from bids_mcm.preprocess.prediction import leave_one_out
from bids_mcm.scheme import Scheme

# Slices are judged by about this many voxels of the brain.
JUDGED_VOXELS = 60_000


@dataclass(frozen=True)
class Stack:
    """Upright volumes as they were acquired, and for each the matrix from reference voxels to its own."""

    volumes: Array
    affine: Array
    slice_axis: int
    mask: Array
    motion: Array  # in world axes

    def to_voxels(self, index: int) -> Array:
        return np.asarray(np.linalg.solve(self.affine, self.motion[index] @ self.affine))

    def places(self, index: int, reference: Array) -> Array:
        """Where reference voxels, of shape (3, n), lie in a volume."""
        matrix = self.to_voxels(index)
        return np.asarray(matrix[:3, :3] @ reference + matrix[:3, 3:])

    def sample(self, index: int, reference: Array) -> Array:
        return ndimage.map_coordinates(self.volumes[index], self.places(index, reference), order=1, mode="nearest")


def mend_dropouts(stack: Stack, scheme: Scheme, groups: Array) -> Array:
    """Find the slices that lost signal, and put their prediction in their place. True by slice and volume."""
    axis, everyone = stack.slice_axis, range(len(scheme))
    count, stride = stack.mask.shape[axis], -(-int(stack.mask.sum()) // JUDGED_VOXELS)
    # The brain's rim is left out: what moves there changes far more than a dropout does.

    core = ndimage.binary_erosion(stack.mask, iterations=2, border_value=1)
    reference = np.argwhere(core if core.any() else stack.mask)[::stride].T
    slices = [np.rint(stack.places(index, reference)[axis]).astype(int).clip(0, count - 1) for index in everyone]
    sizes = stride * np.min([np.bincount(each, minlength=count) for each in slices], axis=0)
    dropped = np.zeros((count, len(scheme)), bool)
    for _ in range(2):  # a dropout spoils the prediction of its neighbours until it is mended
        signal = np.stack([stack.sample(index, reference) for index in everyone])
        prediction = leave_one_out(rotated(scheme.bvecs, stack.motion), groups, signal)
        measured, predicted = (
            np.column_stack([np.bincount(where, row, count) for where, row in zip(slices, values, strict=True)])
            for values in (signal, prediction @ signal)
        )
        residuals = slice_residuals(measured, predicted, scheme)
        # A slice's worst volume is mended first, as the others may be low only through it.
        new = find_dropouts(residuals, sizes, scheme) & (residuals < 0.5 * residuals.min(axis=1, keepdims=True))
        dropped |= new
        for place, index in np.argwhere(dropped) if new.any() else ():
            _predict_slice(stack, place, index, prediction[index])
    return dropped


def _predict_slice(stack: Stack, place: int, index: int, weights: Array) -> None:
    here = (slice(None),) * stack.slice_axis + (place,)
    own = np.indices(stack.mask.shape)[(slice(None), *here)].reshape(3, -1)
    back = np.linalg.inv(stack.to_voxels(index))
    reference = back[:3, :3] @ own + back[:3, 3:]
    values = sum(weights[other] * stack.sample(other, reference) for other in np.flatnonzero(weights).tolist())
    stack.volumes[index][here] = np.maximum(values, 0).reshape(stack.volumes[index][here].shape)


def realign(stack: Stack, dropped: Array, runner: Runner) -> Array:
    """Resample the volumes in place by cubic splines. Returns which of the mask's samples were not measured."""
    reference, limits = np.argwhere(stack.mask).T, np.array(stack.mask.shape)[:, None]

    def one(rows: slice) -> dict[str, Array]:
        index, matrix = rows.start, stack.to_voxels(rows.start)
        if not np.allclose(matrix, np.eye(4), atol=1e-6):
            stack.volumes[index] = ndimage.affine_transform(stack.volumes[index], matrix, order=3, mode="nearest")
        nearest = np.rint(stack.places(index, reference)).astype(int)
        outside = ((nearest < 0) | (nearest >= limits)).any(axis=0)
        return {"missing": (outside | dropped[:, index].take(nearest[stack.slice_axis], mode="clip"))[None]}

    return (
        Runner(runner.threads, 1, runner.progress).over_voxels("Resampling", len(stack.volumes), one, dict)["missing"].T
    )
