"""The forces that drive a non-linear registration: local correlation, and fibre directions.

Each term adds to a `descent` array of shape (4, X, Y, Z). Its first three volumes are the force,
which is the negative gradient of the term's cost with respect to a displacement in voxels. The
fourth is the trace of the Gauss-Newton approximation to that cost's Hessian, called its stiffness.
"""

import numpy as np

from bids_mcm.core.arguments import Floats2, Floats3, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.spatial.smoothing import Gaussian
from bids_mcm.utils.arrays import Array

# An image that varies by less than this share of its mean brightness has no structure to match.
FLAT = 0.04
CHANNELS = 5  # of a traceless symmetric tensor


def flat(volumes: Array) -> Array:
    """View volumes of shape (n, X, Y, Z) as (n, voxels)."""
    return volumes.reshape(len(volumes), -1)


class LocalCorrelation:
    """The squared correlation of an image with the `fixed` one, summed over Gaussian windows.

    This is the measure of Avants et al. (2008).
    """

    def __init__(self, fixed: Array, window: Gaussian) -> None:
        self._fixed = floats(fixed).ravel()
        self._window = window
        self._moments = floats([fixed, fixed * fixed])
        window(self._moments)
        self._work = np.empty((3, *fixed.shape), np.float32)

    def derivatives(self, moving: Array) -> tuple[Array, Array]:
        """Return half the measure's slope and half its curvature in each value of `moving`.

        The curvature is that of Gauss-Newton, with its sign reversed so that it is positive. The
        next call overwrites both arrays.
        """
        values = floats(moving).ravel()
        work = flat(self._work)
        work[0] = values
        np.multiply(values, values, out=work[1])
        np.multiply(values, self._fixed, out=work[2])
        self._window(self._work)
        _window_slopes(flat(self._moments), work)
        self._window(self._work)
        work[0] *= self._fixed
        work[0] -= work[1] * values
        work[0] -= work[2]
        return self._work[0], self._work[1]

    def set_force(self, moving: Array, weights: Array, descent: Array) -> None:
        """Write the registration force of local image correlation, and its curvature, to
        `descent`.
        """
        _image_force(moving, *self.derivatives(moving), weights, flat(descent))


def add_direction_force(fixed: Array, moving: Array, weights: Array, descent: Array) -> None:
    """Add the force that turns the `moving` fibre directions into the `fixed` ones.

    The cost is half the squared difference of two tensors of unit length. The lengths of the
    tensors only weight that cost and are not differentiated, because a force on the amount of
    fibres would pull healthy tissue into a lesion.

    Parameters
    ----------
    fixed, moving : (5, X, Y, Z) float32 arrays
        Traceless tensors, with a length from 0 (no fibres) to 1.
    weights : (X, Y, Z) float32 array
        A further weight of each voxel.
    descent : (4, X, Y, Z) float32 array
        The sum of forces and stiffnesses.
    """
    shape = np.array(weights.shape)
    _direction_force(flat(fixed), flat(moving), flat(weights[None]), shape, flat(descent))


@kernel
def _window_slopes(fixed_moments: Floats2, work: Floats2) -> None:
    """Prepare the gradient of the squared local correlation between a fixed and a moving image.

    `work` holds each window's means of m, m² and m·f for the moving values m and the fixed ones f.
    They are replaced by the factors of f, m and 1 in that gradient.
    """
    floor = np.float32(FLAT**2)
    for n in range(work.shape[1]):
        fixed_mean = fixed_moments[0, n]
        moving_mean = work[0, n]
        covariance = max(work[2, n] - fixed_mean * moving_mean, np.float32(0))
        fixed_variance = fixed_moments[1, n] - fixed_mean * fixed_mean + floor
        moving_variance = max(work[1, n] - moving_mean * moving_mean, np.float32(1e-6))
        by_fixed = covariance / (fixed_variance * (moving_variance + floor))
        # The floor only weights the window. In this regression it would reward contrast, and so
        # pull edges into flat regions even where the images agree.
        by_moving = by_fixed * covariance / moving_variance
        work[0, n] = by_fixed
        work[1, n] = by_moving
        work[2, n] = by_fixed * fixed_mean - by_moving * moving_mean


@inline
def _neighbours(index: int, size: int) -> tuple[np.uint32, np.uint32, np.float32]:
    """Return the two indices of a central difference along an axis, and the inverse of their
    distance.
    """
    low = max(index - 1, 0)
    high = min(index + 1, size - 1)
    return np.uint32(low), np.uint32(high), np.float32(0.5) if high - low == 2 else np.float32(1)


@kernel
def _image_force(
    image: Floats3, slopes: Floats3, curvatures: Floats3, weights: Floats3, out: Floats2
) -> None:
    """Turn a similarity's derivatives by intensity into a force on the registration's displacement.

    `out` receives the weighted `slopes` times the image gradient in its first three rows, and the
    Gauss-Newton curvature in its fourth.
    """
    planes, rows, columns = image.shape
    n = np.uint64(0)
    for i in range(planes):
        i0, i1, by_i = _neighbours(i, planes)
        for j in range(rows):
            j0, j1, by_j = _neighbours(j, rows)
            for k in range(columns):
                k0, k1, by_k = _neighbours(k, columns)
                x = by_i * (image[i1, j, k] - image[i0, j, k])
                y = by_j * (image[i, j1, k] - image[i, j0, k])
                z = by_k * (image[i, j, k1] - image[i, j, k0])
                slope = slopes[i, j, k] * weights[i, j, k]
                out[0, n] = slope * x
                out[1, n] = slope * y
                out[2, n] = slope * z
                out[3, n] = curvatures[i, j, k] * weights[i, j, k] * (x * x + y * y + z * z)
                n += np.uint64(1)


@kernel
def _direction_force(
    fixed: Floats2, moving: Floats2, weights: Floats2, shape: Ints1, out: Floats2
) -> None:
    """Add to `out` the registration force that aligns the moving fibre directions with the fixed
    ones.

    Directions are traceless tensors (5, voxels). The first three rows of `out` hold the force, and
    the fourth its Gauss-Newton curvature. Voxels on the faces of the grid get none.
    """
    zero = np.float32(0)
    strides = (np.uint64(shape[1] * shape[2]), np.uint64(shape[2]), np.uint64(1))
    for i in range(1, shape[0] - 1):
        for j in range(1, shape[1] - 1):
            for k in range(1, shape[2] - 1):
                n = np.uint64((i * shape[1] + j) * shape[2] + k)
                if weights[0, n] <= zero:
                    continue
                fixed_square = moving_square = product = zero
                for channel in range(CHANNELS):
                    fixed_square += fixed[channel, n] * fixed[channel, n]
                    moving_square += moving[channel, n] * moving[channel, n]
                    product += fixed[channel, n] * moving[channel, n]
                if min(fixed_square, moving_square) < np.float32(1e-4):
                    continue
                ratio = np.sqrt(fixed_square / moving_square)
                for axis in range(3):
                    along_fixed = along_moving = square = zero
                    for channel in range(CHANNELS):
                        after = moving[channel, n + strides[axis]]
                        slope = np.float32(0.5) * (after - moving[channel, n - strides[axis]])
                        along_fixed += slope * fixed[channel, n]
                        along_moving += slope * moving[channel, n]
                        square += slope * slope
                    # The part of the slope that changes the tensor's length is left out.
                    lengthening = along_moving / moving_square
                    out[axis, n] += weights[0, n] * (along_fixed - product * lengthening)
                    out[3, n] += weights[0, n] * ratio * (square - along_moving * lengthening)
