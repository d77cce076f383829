"""Non-linear registration by local cross-correlation, as a chain of small smooth steps (Avants et
al. 2008, greedy).

Both images lie on one grid here. A field has the shape (3, *grid) and is in voxels: x goes to x +
field(x).
"""

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.spatial.interpolation import along_axes, cell_at, gaussian_matrix, within_cell
from bids_mcm.spatial.jacobians import determinants, jacobians
from bids_mcm.spatial.smoothing import Gaussian
from bids_mcm.utils.arrays import Array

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
                gaussian_matrix(size, sigma, np.arange(0, size, factor)) for size in fixed.shape
            ]
            grow = [
                gaussian_matrix(len(each), 0, np.arange(each.shape[1]) / factor) for each in shrink
            ]
            start = field[:, ::factor, ::factor, ::factor] / factor
            field = along_axes(_improved(start, along_axes(images, shrink), steps), grow) * factor
    while min(fixed.shape) > 1 and volume_changes(field).min() < LEAST_JACOBIAN:
        field = floats(field)
        Gaussian(1.0)(field)
    return field


def volume_changes(field: Array) -> Array:
    """The determinant of the map's Jacobian in each voxel."""
    points = np.moveaxis(field + np.indices(shape := field.shape[1:], np.float32), 0, -1)
    return determinants(jacobians(points, _IDENTITY, np.ones(shape, bool))).reshape(shape)


def _scaled(image: Array) -> Array:
    return image / np.abs(image[image != 0]).mean() if image.any() else image


def _improved(field: Array, images: Array, steps: int) -> Array:
    fixed, moving, seen = images
    shape = fixed.shape
    window = Gaussian(WINDOW)
    smooth_step = Gaussian(STEP_SMOOTHING)
    smooth_field = Gaussian(FIELD_SMOOTHING)
    correlation = LocalCorrelation(fixed, window)
    # What is sampled together lies together, so that one look-up serves all of it.
    moving_and_seen = floats(np.stack([moving, seen], axis=-1))
    field = floats(field).copy()
    warped = np.empty((2, *shape), np.float32)
    step = np.empty((3, *shape), np.float32)
    earlier = np.empty_like(step)
    for number in range(steps):
        _sample_pair(moving_and_seen.ravel(), _flat(field), np.array(shape), _flat(warped))
        _times_gradient(warped[0], correlation.slopes(warped[0]), warped[1], _flat(step))
        smooth_step(step)
        # The steps shorten towards the end, so that the field comes to rest.
        length = LONGEST_STEP * min(1, 2 * (1 - number / steps))
        longest = np.sqrt(np.einsum("an,an->n", _flat(step), _flat(step)).max())
        field, earlier = earlier, field
        _compose(
            _flat(earlier), _flat(step), length / max(longest, 1e-12), np.array(shape), _flat(field)
        )
        smooth_field(field)
    return field


def _flat(volumes: Array) -> Array:
    return volumes.reshape(len(volumes), -1)


class LocalCorrelation:
    """Σ covariance² / (variance · variance) over all windows, of any image with the `fixed` one."""

    def __init__(self, fixed: Array, window: Gaussian) -> None:
        self._fixed = floats(fixed).ravel()
        self._window = window
        self._moments = floats([fixed, fixed * fixed])
        window(self._moments)
        self._work = np.empty((3, *fixed.shape), np.float32)

    def slopes(self, moving: Array) -> Array:
        """Half its derivative by each moving value. The next call overwrites the result."""
        values = floats(moving).ravel()
        work = _flat(self._work)
        work[0] = values
        np.multiply(values, values, out=work[1])
        np.multiply(values, self._fixed, out=work[2])
        self._window(self._work)
        _window_slopes(_flat(self._moments), work)
        self._window(self._work)
        work[0] *= self._fixed
        work[1] *= values
        work[0] -= work[1]
        work[0] -= work[2]
        return self._work[0]


@kernel
def _window_slopes(fixed_moments: Floats2, work: Floats2) -> None:
    """From each window's means of m, m² and m·f, its factors of f, of m and of 1 in the
    derivative.
    """
    flat = np.float32(FLAT**2)
    for n in range(work.shape[1]):
        fixed_mean = fixed_moments[0, n]
        moving_mean = work[0, n]
        covariance = max(work[2, n] - fixed_mean * moving_mean, np.float32(0))
        fixed_variance = fixed_moments[1, n] - fixed_mean * fixed_mean + flat
        moving_variance = work[1, n] - moving_mean * moving_mean + flat
        by_fixed = covariance / (fixed_variance * moving_variance)
        by_moving = by_fixed * covariance / moving_variance
        work[0, n] = by_fixed
        work[1, n] = by_moving
        work[2, n] = by_fixed * fixed_mean - by_moving * moving_mean


@kernel
def _times_gradient(image: Floats3, slopes: Floats3, weights: Floats3, out: Floats2) -> None:
    """slopes · weights · ∇image, with central differences inside and one-sided ones at
    the faces.
    """
    planes, rows, columns = image.shape
    n = 0
    for i in range(planes):
        i0, i1, by_i = _neighbours(i, planes)
        for j in range(rows):
            j0, j1, by_j = _neighbours(j, rows)
            for k in range(columns):
                k0, k1, by_k = _neighbours(k, columns)
                factor = slopes[i, j, k] * weights[i, j, k]
                out[0, n] = factor * by_i * (image[i1, j, k] - image[i0, j, k])
                out[1, n] = factor * by_j * (image[i, j1, k] - image[i, j0, k])
                out[2, n] = factor * by_k * (image[i, j, k1] - image[i, j, k0])
                n += 1


@inline
def _neighbours(index: int, size: int) -> tuple[np.uint32, np.uint32, np.float32]:
    """Those on either side within the axis, and 1 over their distance."""
    low = max(index - 1, 0)
    high = min(index + 1, size - 1)
    return np.uint32(low), np.uint32(high), np.float32(0.5) if high - low == 2 else np.float32(1)


@kernel
def _sample_pair(pairs: Floats1, field: Floats2, shape: Ints1, out: Floats2) -> None:
    """Two images, whose voxels take turns in `pairs`, at x + field(x)."""
    first, second = pairs, pairs[1:]
    n = 0
    for i in range(shape[0]):
        for j in range(shape[1]):
            for k in range(shape[2]):
                x = np.float32(i) + field[0, n]
                y = np.float32(j) + field[1, n]
                z = np.float32(k) + field[2, n]
                cell = cell_at(x, y, z, shape, 2)
                out[0, n] = within_cell(first, cell)
                out[1, n] = within_cell(second, cell)
                n += 1


@kernel
def _compose(field: Floats2, step: Floats2, scale: float, shape: Ints1, out: Floats2) -> None:
    """s + field(x + s), where s is the `step` times its `scale`."""
    along_x, along_y, along_z = field[0], field[1], field[2]
    n = 0
    for i in range(shape[0]):
        for j in range(shape[1]):
            for k in range(shape[2]):
                x, y, z = scale * step[0, n], scale * step[1, n], scale * step[2, n]
                cell = cell_at(np.float32(i) + x, np.float32(j) + y, np.float32(k) + z, shape, 1)
                out[0, n] = x + within_cell(along_x, cell)
                out[1, n] = y + within_cell(along_y, cell)
                out[2, n] = z + within_cell(along_z, cell)
                n += 1
