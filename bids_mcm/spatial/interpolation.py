"""Interpolate and smooth volumes as scipy.ndimage does with mode="nearest", but much faster.

Points have the shape (3, n), and a matrix takes them to a volume's voxel indices. All of it
releases the GIL.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints2, Ints3, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import WIDTH, stack_rows
from bids_mcm.spatial.lane_sampling import load, store, transformed, trilinear
from bids_mcm.utils.arrays import Array

# Python's own numbers would turn a kernel's arithmetic into float64.
_ZERO, _ONE, _HALF, _SIXTH, _TWO_THIRDS = np.array([0, 1, 1 / 2, 1 / 6, 2 / 3], np.float32)
_ROWS_AT_ONCE = 32


def sample(volume: Array, matrix: Array, points: Array) -> Array:
    """Interpolate a volume trilinearly at affinely transformed points.

    Parameters
    ----------
    volume : ndarray, shape (X, Y, Z)
        The image. Its edge values are repeated beyond its grid.
    matrix : ndarray, shape (4, 4)
        The affine transform from the coordinates of `points` to the volume's voxel indices.
    points : ndarray, shape (3, n)
        The positions at which to interpolate.

    Returns
    -------
    ndarray of float32, shape (n,)
        The value at each point.
    """
    values = np.empty((1, points.shape[1]), np.float32)
    _trilinear(floats(volume), floats(matrix), floats(points), values)
    return values[0]


def sample_with_gradient(volume: Array, matrix: Array, points: Array) -> Array:
    """Interpolate a volume and its gradient trilinearly at affinely transformed points.

    The affine `matrix` (4, 4) maps `points` (3, n) to the voxel indices of `volume` (X, Y, Z). The
    result has shape (4, n). Its first row holds the values, and the other three hold their
    derivatives with respect to the three coordinates of `points`.
    """
    values = np.empty((4, points.shape[1]), np.float32)
    _trilinear(floats(volume), floats(matrix), floats(points), values)
    return values


def masked_weights(mask: Array, matrix: Array, points: Array) -> tuple[Array, Array, Array]:
    """Compute the weights of trilinear interpolation at `matrix` · `points`, using only masked
    voxels.

    Returns
    -------
    rows : ndarray, shape (n, 8)
        The rows of each point's eight neighbours among the mask's voxels.
    weights : ndarray, shape (n, 8)
        Their weights, which sum to 1 wherever a neighbour lies in the mask.
    support : ndarray, shape (n,)
        The share of the usual weights that lies in the mask.
    """
    row_of = np.full(np.add(mask.shape, 2), -1, np.int64)
    shifted = matrix + np.outer([1, 1, 1, 0], [0, 0, 0, 1])
    row_of[1:-1, 1:-1, 1:-1][mask] = np.arange(mask.sum())
    rows = np.empty((points.shape[1], 8), np.int64)
    weights = np.empty((points.shape[1], 8), np.float32)
    support = np.empty(points.shape[1], np.float32)
    _corners(row_of, floats(shifted), floats(points), rows, weights, support)
    return rows, weights, support


def along_axes(volumes: Array, filters: Sequence[Array]) -> Array:
    """Filter or resample `volumes` (..., X, Y, Z) by one matrix along each of the last three axes.

    Each of the three `filters` has shape (new size, size), and the result has those new sizes.
    """
    first, second, third = filters
    *leading, size, _, _ = volumes.shape
    result = _banded_product(first, volumes.reshape(*leading, size, -1))
    result = _banded_product(second, result.reshape(-1, *volumes.shape[-2:]))
    return (result @ np.ascontiguousarray(third.T)).reshape(
        *leading, len(first), len(second), len(third)
    )


def _banded_product(matrix: Array, stack: Array) -> Array:
    """matrix @ stack, without the work for the zeros that lie far from a filter's diagonal."""
    shape = (*stack.shape[:-2], len(matrix), stack.shape[-1])
    result = np.empty(shape, np.result_type(matrix, stack))
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        band = slice(used.min(initial=matrix.shape[1]), used.max(initial=0) + 1)
        np.matmul(matrix[rows, band], stack[..., band, :], out=result[..., rows, :])
    return result


def gaussian_matrix(size: int, sigma: float, places: Array | None = None, order: int = 1) -> Array:
    """Build the matrix that smooths one axis with a Gaussian and then resamples it.

    Parameters
    ----------
    size : int
        The number of voxels along the axis. The edge values are repeated beyond its ends.
    sigma : float
        The standard deviation of the Gaussian, in voxels.
    places : ndarray, shape (n,), optional
        The voxel coordinates at which to sample. By default, these are all the voxels.
    order : int
        The order of the spline interpolation at `places`, where 1 is linear.

    Returns
    -------
    ndarray of float32, shape (n, size)
        The matrix, which `along_axes` applies to volumes.
    """
    matrix = scipy.ndimage.gaussian_filter(np.eye(size), (sigma, 0), mode="nearest")
    if places is not None and order == 1:
        inside = np.clip(places, 0, size - 1)
        matrix = np.maximum(1 - np.abs(inside[:, None] - np.arange(size)), 0) @ matrix
    elif places is not None:
        matrix = np.column_stack(
            [
                scipy.ndimage.map_coordinates(column, [places], order=order, mode="nearest")
                for column in matrix.T
            ]
        )
    return _without_tails(matrix)


def scattered_points(region: Array, count: int, fewest: int = 0) -> Array:
    """Draw points at random within a mask, with a fixed seed, for a registration's cost function.

    The points lie anywhere within their voxels. Interpolation smooths noise most midway between
    voxels, so points on the grid would bias a registration towards a shift of half a voxel.

    Parameters
    ----------
    region : ndarray of bool, shape (X, Y, Z)
        The mask. Each of its voxels normally gives at most one point.
    count : int
        The largest number of points to return.
    fewest : int
        If the mask has fewer voxels than this, each gives up to ``fewest // voxels`` points.

    Returns
    -------
    ndarray, shape (3, n)
        The points, in fractional voxel indices.
    """
    voxels = np.argwhere(region)
    if 0 < len(voxels) < fewest:
        voxels = np.repeat(voxels, fewest // len(voxels), axis=0)
    rng = np.random.default_rng(0)
    chosen = voxels[np.sort(rng.permutation(len(voxels))[:count])]
    return (chosen + rng.uniform(-0.5, 0.5, chosen.shape)).T


def _without_tails(matrix: Array) -> Array:
    """Convert a filter to float32 without its far tails, which would give slow denormal numbers."""
    return np.where(np.abs(matrix) < 1e-9, 0, matrix).astype(np.float32)


@inline
def _coordinate(
    matrix: Array, axis: int, x: np.float32, y: np.float32, z: np.float32
) -> np.float32:
    """Return one coordinate of the point (x, y, z) after the affine transform `matrix`."""
    return matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]


@inline
def _clamped(place: np.float32, last: int) -> np.float32:
    """Limit a voxel coordinate to the range from 0 to `last`. NaN becomes 0."""
    return min(place, np.float32(last)) if place > _ZERO else _ZERO


@inline
def _cell(place: np.float32, size: int) -> tuple[np.uint32, np.uint32, np.float32]:
    """Return the two voxels on either side of a coordinate, and the second's interpolation weight.

    Unsigned indices spare numba's test for negative ones.
    """
    inside = _clamped(place, size - 1)
    low = np.int32(inside)
    high = min(low + (place >= _ZERO), size - 1)
    return np.uint32(low), np.uint32(high), inside - np.float32(low)


# In a flat volume: the first corner, the steps to the next along each axis, and the shares of
# those.
Cell = tuple[np.uint64, np.uint64, np.uint64, np.uint64, np.float32, np.float32, np.float32]


@inline
def cell_at(x: np.float32, y: np.float32, z: np.float32, shape: Array, stride: int) -> Cell:
    """Locate the eight voxels around a point in a flattened volume, for trilinear interpolation.

    Return the first one's index, the steps to the next along each axis, and the three weights.
    Neighbours along the last axis lie `stride` apart.
    """
    i0, i1, u = _cell(x, shape[0])
    j0, j1, v = _cell(y, shape[1])
    k0, k1, w = _cell(z, shape[2])
    column = np.uint64(stride)
    row = np.uint64(shape[2]) * column
    plane = np.uint64(shape[1]) * row
    first = i0 * plane + j0 * row + k0 * column
    return first, plane * (i1 - i0), row * (j1 - j0), column * (k1 - k0), u, v, w


@inline
def _along_edge(flat: Array, first: np.uint64, step: np.uint64, share: np.float32) -> np.float32:
    """Interpolate linearly between the elements `first` and `first` + `step` of a flat array."""
    return flat[first] + share * (flat[first + step] - flat[first])


@inline
def within_cell(flat: Array, cell: Cell) -> np.float32:
    """Interpolate a flattened volume trilinearly among the eight voxels that `cell_at` located."""
    first, plane, row, column, u, v, w = cell
    e00 = _along_edge(flat, first, column, w)
    e01 = _along_edge(flat, first + row, column, w)
    e10 = _along_edge(flat, first + plane, column, w)
    e11 = _along_edge(flat, first + plane + row, column, w)
    near = e00 + v * (e01 - e00)
    far = e10 + v * (e11 - e10)
    return near + u * (far - near)


@kernel
def _trilinear(volume: Floats3, matrix: Floats2, points: Floats2, out: Floats2) -> None:
    """Interpolate a volume at `matrix` · `points` into `out`, with the gradient in any further
    rows.
    """
    scratch = stack_rows(1)
    for first in range(0, points.shape[1], WIDTH):
        x = load(points[0], first, scratch)
        y = load(points[1], first, scratch)
        z = load(points[2], first, scratch)
        value, (along_i, along_j, along_k) = trilinear(volume, transformed(matrix, (x, y, z)))
        store(out[0], first, value, scratch)
        for axis in range(len(out) - 1):
            slope = (
                along_i * matrix[0, axis] + along_j * matrix[1, axis] + along_k * matrix[2, axis]
            )
            store(out[1 + axis], first, slope, scratch)


@kernel
def _corners(
    row_of: Ints3, matrix: Floats2, points: Floats2, rows: Ints2, weights: Floats2, support: Floats1
) -> None:
    """Find each point's eight neighbours within a mask, and their normalised trilinear weights.

    `row_of` holds each voxel's index in the mask, or -1. `support` receives the weights' sum before
    they are normalised.
    """
    for n in range(points.shape[1]):
        x, y, z = points[0, n], points[1, n], points[2, n]
        i0, i1, u = _cell(_coordinate(matrix, 0, x, y, z), row_of.shape[0])
        j0, j1, v = _cell(_coordinate(matrix, 1, x, y, z), row_of.shape[1])
        k0, k1, w = _cell(_coordinate(matrix, 2, x, y, z), row_of.shape[2])
        total = 0.0
        for corner in range(8):
            a = corner >> 2
            b = (corner >> 1) & 1
            c = corner & 1
            row = row_of[i1 if a else i0, j1 if b else j0, k1 if c else k0]
            weight = (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w) * (row >= 0)
            rows[n, corner] = max(row, 0)
            weights[n, corner] = weight
            total += weight
        support[n] = total
        for corner in range(8):
            weights[n, corner] /= max(total, 1e-9)


@inline
def spline_weights(t: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return the cubic B-spline weights of the knots at -1, 0, 1 and 2, for t between 0 and 1."""
    s = _ONE - t
    return (
        _SIXTH * s * s * s,
        _TWO_THIRDS - t * t * (_ONE - _HALF * t),
        _TWO_THIRDS - s * s * (_ONE - _HALF * s),
        _SIXTH * t * t * t,
    )
