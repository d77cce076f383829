"""Non-linear registration by fibre directions and local correlation, as a chain of smooth steps.

Each step is a damped Gauss-Newton update as in diffeomorphic demons (Vercauteren et al. 2009), with
momentum. Both brains lie on one grid. A field has the shape (3, X, Y, Z) and is in voxels, so that
the voxel x of the fixed brain corresponds to x + field(x) in the moving one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import Lanes, rows_from, stack_rows
from bids_mcm.spatial.forces import CHANNELS, LocalCorrelation, add_direction_force, flat
from bids_mcm.spatial.interpolation import along_axes, cell_at, gaussian_matrix, within_cell
from bids_mcm.spatial.jacobians import determinants, jacobians
from bids_mcm.spatial.smoothing import Gaussian, blurred
from bids_mcm.utils.arrays import Array


class Resolution(NamedTuple):
    """One resolution: its voxel and its blur in voxels of the full grid, and its steps."""

    voxel: int
    blur: float
    steps: int


LEVELS = (Resolution(3, 1.8, 12), Resolution(2, 0.96, 12), Resolution(1, 0.27, 8))
FURTHER_LEVELS = (Resolution(1, 0.27, 24),)  # These continue a field that had far to go.
FEWEST_VOXELS = 8  # A level with fewer voxels along some axis is skipped.
# Standard deviations in voxels of the level: the window of the correlation, the smoothing of each
# step, and the smoothing of the whole field after each step.
WINDOW, STEP_SMOOTHING, FIELD_SMOOTHING = 2.0, 2.0, 0.55
IMAGE_WEIGHT = 0.15  # The directions have a weight of 1.
UNIFORM_SLOPE = 0.03  # The image counts half where the template changes by this much in a voxel.
DAMPING = 0.03  # This is added to the stiffness, so that featureless regions stay still.
MOMENTUM = 0.5
FADING = 0.25  # Out of view, the field loses this share in each step.
LONGEST_STEP = 0.7  # in voxels of the level
# A tensor of this length counts as half a fascicle, and much longer ones all count as one.
HALF_FASCICLE = 0.15
LEAST_JACOBIAN = 0.1
_PACKED = 3 + CHANNELS  # the image, the two weights and the directions


@dataclass(frozen=True)
class Features:
    """What is matched between two brains.

    Attributes
    ----------
    image : (X, Y, Z) array
        An image with the contrast of a T1-weighted one, and zero around the brain.
    directions : (5, X, Y, Z) array or None
        The fibre directions as traceless tensors (see `spatial.tensors`).
    """

    image: Array
    directions: Array | None = None


def find_field(
    fixed: Features,
    moving: Features,
    has_image: Array,
    has_directions: Array | None = None,
    out_of_view: Array | None = None,
    start: Array | None = None,
) -> Array:
    """Find the displacement field that warps the moving brain onto the fixed one, without folds.

    Parameters
    ----------
    fixed, moving : Features
        The two brains. Directions are used only if both have them.
    has_image, has_directions : (X, Y, Z) bool arrays
        Where the moving image and the moving directions can be trusted. Elsewhere the field is
        interpolated from the surroundings. By default the two masks are the same.
    out_of_view : (X, Y, Z) bool array, optional
        The fixed brain's voxels that the moving image does not reach. The field fades there, or
        else a shift of the deep structures would draw the missing part into view.
    start : (3, X, Y, Z) array, optional
        An earlier result, which is refined by further steps at the finest level.

    Returns
    -------
    (3, X, Y, Z) float32 array
        The displacement of each voxel of the fixed brain, in voxels.
    """
    shape = fixed.image.shape
    has_directions = has_image if has_directions is None else has_directions
    ours = np.zeros((1 + CHANNELS, *shape), np.float32)
    theirs = np.zeros((_PACKED, *shape), np.float32)
    ours[0] = _scaled(fixed.image)
    theirs[:3] = _scaled(moving.image * has_image), has_image, has_directions
    if fixed.directions is not None and moving.directions is not None:
        ours[1:] = fixed.directions
        theirs[3:] = moving.directions * has_directions

    kept = np.ones(shape, np.float32)
    if out_of_view is not None and out_of_view.any():
        kept -= FADING * blurred(out_of_view, 1)

    field = np.zeros((3, *shape), np.float32) if start is None else start
    for voxel, blur, steps in LEVELS if start is None else FURTHER_LEVELS:
        if min(shape) >= FEWEST_VOXELS * voxel:
            shrink = [gaussian_matrix(size, blur, np.arange(0, size, voxel)) for size in shape]
            grow = [
                gaussian_matrix(len(each), 0, np.arange(each.shape[1]) / voxel) for each in shrink
            ]
            coarse = field[:, ::voxel, ::voxel, ::voxel] / voxel
            found = _descend(
                coarse,
                along_axes(ours, shrink),
                along_axes(theirs, shrink),
                kept[::voxel, ::voxel, ::voxel],
                steps,
            )
            field = along_axes(found, grow) * voxel if voxel > 1 else found
    while min(shape) > 1 and volume_changes(field).min() < LEAST_JACOBIAN:
        field = floats(field)
        Gaussian(0.6)(field)
    return field


def volume_changes(field: Array) -> Array:
    """Return the determinant of the Jacobian of x + field(x) in each voxel, as (X, Y, Z)."""
    shape = field.shape[1:]
    points = np.moveaxis(field + np.indices(shape, np.float32), 0, -1)
    return determinants(jacobians(points, np.eye(4), np.ones(shape, bool))).reshape(shape)


def saturated(directions: Array) -> Array:
    """Scale (5, X, Y, Z) tensors so that a clear fascicle has a length near 1, however dense."""
    squares = np.einsum("c...,c...->...", directions, directions)
    return floats(directions * (np.sqrt(squares) / (squares + np.float32(HALF_FASCICLE**2))))


def _scaled(image: Array) -> Array:
    """Divide an image by the mean brightness of its brain, so that two images are comparable."""
    inside = image[image > 0.2 * image.max()]
    return image / inside.mean() if len(inside) else image


def _descend(field: Array, fixed: Array, moving: Array, kept: Array, steps: int) -> Array:
    """Improve a displacement field by `steps` demons iterations at one resolution.

    `fixed` stacks the template's image and its five channels of fibre directions. `moving` stacks
    the scan's image, the weights of that image and of its directions, and its five channels. `kept`
    is the share of the field that each voxel keeps after a step, which is below 1 out of view.
    """
    shape = np.array(fixed.shape[1:])
    uses_directions = bool(fixed[1:].any())
    fixed_directions = saturated(fixed[1:])
    # Blurring has mixed in the zeros of what is ignored, and dividing by the weights undoes that.
    moving[0] /= np.maximum(moving[1], 0.05)
    moving[3:] = saturated(moving[3:] / np.maximum(moving[2], 0.3))
    packed = np.append(np.moveaxis(moving, 0, -1), np.zeros(_PACKED, np.float32))

    # Where the template is uniform, any structure in the scan is a lesion or a crossing of fibres,
    # which the warp must not try to squeeze away.
    slopes = sum(np.square(each) for each in np.gradient(fixed[0]))
    image_weights = IMAGE_WEIGHT * slopes / (slopes + UNIFORM_SLOPE**2)
    correlation = LocalCorrelation(fixed[0], Gaussian(WINDOW))
    smooth_step = Gaussian(STEP_SMOOTHING)
    smooth_field = Gaussian(FIELD_SMOOTHING)
    field = floats(field).copy()
    earlier = np.empty_like(field)
    step = np.zeros_like(field)
    warped = np.empty(moving.shape, np.float32)
    descent = np.empty((4, *shape), np.float32)
    for _ in range(steps):
        _sample_channels(packed, flat(field), shape, flat(warped))
        image, has_image, has_directions = warped[:3]
        # The fixed image stands in where the moving one is ignored, which avoids a false edge.
        image += np.maximum(1 - 2 * has_image, 0) * (fixed[0] - image)
        correlation.set_force(image, image_weights * np.maximum(2 * has_image - 1, 0), descent)
        if uses_directions:
            add_direction_force(fixed_directions, warped[3:], np.square(has_directions), descent)
        smooth_step(descent)
        _update_step(flat(descent), flat(step))
        field, earlier = earlier, field
        _compose(flat(earlier), flat(step), shape, flat(field))
        smooth_field(field)
        field *= kept
    return field


@kernel
def _update_step(descent: Floats2, step: Floats2) -> None:
    """Update the registration's `step` (3, voxels) in place, with momentum and a limited length.

    `descent` holds each voxel's force and, in its fourth row, the curvature that the force is
    divided by.
    """
    one = np.float32(1)
    momentum = np.float32(MOMENTUM)
    for n in range(step.shape[1]):
        compliance = one / (descent[3, n] + np.float32(DAMPING))
        x = momentum * step[0, n] + compliance * descent[0, n]
        y = momentum * step[1, n] + compliance * descent[1, n]
        z = momentum * step[2, n] + compliance * descent[2, n]
        scale = one / np.sqrt(one + (x * x + y * y + z * z) * np.float32(LONGEST_STEP**-2))
        step[0, n] = scale * x
        step[1, n] = scale * y
        step[2, n] = scale * z


@kernel
def _compose(field: Floats2, step: Floats2, shape: Ints1, out: Floats2) -> None:
    """Compose a displacement field with a further step: `out` = step(x) + field(x + step(x))."""
    along_x, along_y, along_z = field[0], field[1], field[2]
    n = np.uint64(0)
    for i in range(shape[0]):
        for j in range(shape[1]):
            for k in range(shape[2]):
                x, y, z = step[0, n], step[1, n], step[2, n]
                cell = cell_at(np.float32(i) + x, np.float32(j) + y, np.float32(k) + z, shape, 1)
                out[0, n] = x + within_cell(along_x, cell)
                out[1, n] = y + within_cell(along_y, cell)
                out[2, n] = z + within_cell(along_z, cell)
                n += np.uint64(1)


@inline
def _along_rows(packed: Array, first: Any, row: Any, share: np.float32) -> Lanes:
    """Interpolate linearly between the SIMD vectors at `first` and `first` + `row` of a
    flat array.
    """
    start = rows_from(packed, first)[0]
    return start + share * (rows_from(packed, first + row)[0] - start)


@kernel
def _sample_channels(packed: Floats1, field: Floats2, shape: Ints1, out: Floats2) -> None:
    """Interpolate eight interleaved volumes at x + field(x).

    One vector holds the channels of two neighbours along the last axis, so four loads fetch the
    eight corners of a cell. `packed` must be followed by one spare voxel.
    """
    pair = stack_rows(1)
    n = np.uint64(0)
    for i in range(shape[0]):
        for j in range(shape[1]):
            for k in range(shape[2]):
                x = np.float32(i) + field[0, n]
                y = np.float32(j) + field[1, n]
                z = np.float32(k) + field[2, n]
                first, plane, row, column, u, v, w = cell_at(x, y, z, shape, _PACKED)
                near = _along_rows(packed, first, row, v)
                far = _along_rows(packed, first + plane, row, v)
                pair[0] = near + u * (far - near)
                share = w if column else np.float32(0)
                for channel in range(_PACKED):
                    low = pair[0, channel]
                    out[channel, n] = low + share * (pair[0, _PACKED + channel] - low)
                n += np.uint64(1)
