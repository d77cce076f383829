"""Non-linear registration by local cross-correlation, as a chain of small smooth steps (Avants et
al. 2008, greedy).

Both images lie on one grid here. A field has the shape (3, *grid) and is in voxels: x goes to x +
field(x).
"""

from collections.abc import Callable

import numpy as np

from bids_mcm.core.compiler import floats
from bids_mcm.core.mixture import Array
from bids_mcm.spatial.interpolation import along_axes, gaussian_filter, sample
from bids_mcm.spatial.jacobians import determinants, jacobians

# From coarse to fine: the voxel's size as a multiple of the finest, and the number of steps.
LEVELS = ((4, 10), (2, 15), (1, 20))
FEWEST_VOXELS = 8  # along each axis, or the level is passed over
# In voxels of the level: the window of the correlation, the smoothing of a step and of their sum,
# and a step's reach.
WINDOW, STEP_SMOOTHING, FIELD_SMOOTHING, LONGEST_STEP = 2.0, 2.0, 0.55, 0.5
FLAT = 0.04  # Where an image varies by less than this share of its brightness, it says nothing.
LEAST_JACOBIAN = 0.1
_IDENTITY = np.eye(4)


def find_field(fixed: Array, moving: Array, seen: Array) -> Array:
    """The field with which moving(x + field(x)) looks like fixed(x), where `moving` was `seen`.

    It never folds.
    """
    images = floats([_scaled(fixed), _scaled(moving), seen])
    field = np.zeros((3, *fixed.shape), np.float32)
    for factor, steps in LEVELS:
        if min(fixed.shape) >= FEWEST_VOXELS * factor:
            sigma = 0.4 * np.sqrt(factor**2 - 1)
            shrink = [
                gaussian_filter(size, sigma, np.arange(0, size, factor)) for size in fixed.shape
            ]
            grow = [
                gaussian_filter(len(each), 0, np.arange(each.shape[1]) / factor) for each in shrink
            ]
            start = field[:, ::factor, ::factor, ::factor] / factor
            field = along_axes(_improved(start, along_axes(images, shrink), steps), grow) * factor
    while min(fixed.shape) > 1 and volume_changes(field).min() < LEAST_JACOBIAN:
        field = _smoother(fixed.shape, 1.0)(field)
    return field


def volume_changes(field: Array) -> Array:
    """The determinant of the map's Jacobian in each voxel."""
    points = np.moveaxis(field + np.indices(shape := field.shape[1:], np.float32), 0, -1)
    return determinants(jacobians(points, _IDENTITY, np.ones(shape, bool))).reshape(shape)


def _scaled(image: Array) -> Array:
    return image / np.abs(image[image != 0]).mean() if image.any() else image


def _improved(field: Array, images: Array, steps: int) -> Array:
    fixed, moving, seen = images
    window, smooth_step, smooth_field = (
        _smoother(fixed.shape, sigma) for sigma in (WINDOW, STEP_SMOOTHING, FIELD_SMOOTHING)
    )
    nodes = np.indices(fixed.shape, np.float32)
    for number in range(steps):
        warped = _at(moving, nodes + field)
        slopes = correlation_slopes(fixed, warped, window) * _at(seen, nodes + field)
        step = smooth_step(slopes * np.array(np.gradient(warped)))
        # The steps shorten towards the end, so that the field comes to rest.
        length = LONGEST_STEP * min(1, 2 * (1 - number / steps))
        step *= length / max(np.sqrt(np.square(step).sum(axis=0).max()), 1e-12)
        places = nodes + step
        field = smooth_field(step + np.stack([_at(component, places) for component in field]))
    return field


def correlation_slopes(fixed: Array, moving: Array, window: Callable[[Array], Array]) -> Array:
    """Half the derivative of Σ covariance² / (variance · variance), over all windows, by each
    moving value.
    """
    fixed_mean, moving_mean = window(fixed), window(moving)
    covariance = np.maximum(window(fixed * moving) - fixed_mean * moving_mean, 0)
    fixed_variance = window(fixed * fixed) - fixed_mean * fixed_mean + FLAT**2
    moving_variance = window(moving * moving) - moving_mean * moving_mean + FLAT**2
    by_fixed = covariance / (fixed_variance * moving_variance)
    by_moving = by_fixed * covariance / moving_variance
    by_means = by_fixed * fixed_mean - by_moving * moving_mean
    return fixed * window(by_fixed) - moving * window(by_moving) - window(by_means)


def _smoother(shape: tuple[int, ...], sigma: float) -> Callable[[Array], Array]:
    filters = [gaussian_filter(size, sigma) for size in shape]
    return lambda volumes: along_axes(volumes, filters)


def _at(volume: Array, places: Array) -> Array:
    return sample(volume, _IDENTITY, places.reshape(3, -1)).reshape(volume.shape)
