"""Move a volume by cubic B-splines, with neighbouring voxels in the vector lanes."""

import functools

import numpy as np
import scipy

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    as_rows,
    bits,
    floor,
    gather,
    rows_from,
    splat,
    stack_rows,
    where,
)
from bids_mcm.core.vecmath import Vector
from bids_mcm.spatial.interpolation import along_axes
from bids_mcm.spatial.lane_sampling import clamped, load, store, transformed
from bids_mcm.utils.arrays import Array

# Spline coefficients reach this far beyond each face, so that no cubic has to look for the edge.
_BORDER = 4

_Weights = tuple[Lanes, Lanes, Lanes, Lanes]


def resample_cubic(
    volume: Array,
    matrix: Array,
    needed: Array,
    field: Array | None = None,
    rate: Array | None = None,
) -> Array:
    """Give each voxel v the volume's value at `matrix` · v + `field`[v] · `rate`.

    Beyond its faces the volume is continued as by mode="nearest" in `scipy.ndimage`.

    Parameters
    ----------
    volume : ndarray of shape (X, Y, Z)
        The image to resample.
    matrix : ndarray of shape (4, 4)
        The map from the result's voxel indices to the volume's.
    needed : ndarray of bool
        Has the result's shape. These voxels are interpolated by cubic splines, and the others get
        their nearest voxel.
    field : ndarray, optional
        An off-resonance field in Hz, in the result's shape.
    rate : ndarray of shape (3,), optional
        The shift in voxels that one Hz causes.

    Returns
    -------
    ndarray of float32, of the shape of `needed`
    """
    coefficients = along_axes(volume, [_spline_filter(size) for size in volume.shape])
    # Whole vectors are loaded, which may begin before the first coefficient or end after the last.
    flat = np.pad(floats(coefficients).ravel(), WIDTH)
    result = needed.astype(np.float32, order="C")
    if field is None or rate is None:
        field, rate = result, np.zeros(3)
    planes = len(result), -1
    _resample(
        floats(volume),
        flat,
        floats(matrix),
        floats(field).reshape(planes),
        floats(rate),
        result.shape[2],
        result.reshape(planes),
    )
    return result


@functools.cache
def _spline_filter(size: int) -> Array:
    """The matrix from an axis's values to their cubic B-spline coefficients, with the border."""
    padding = 12  # the filter has faded to float32's precision by then
    continued = np.pad(np.eye(size), ((padding, padding), (0, 0)), "edge")
    matrix = scipy.ndimage.spline_filter1d(continued, axis=0)[padding - _BORDER : _BORDER - padding]
    # The far tails would give denormal numbers, which are slow.
    return floats(np.where(np.abs(matrix) < 1e-9, 0, matrix))


@kernel
def _resample(
    volume: Floats3,
    coefficients: Floats1,
    matrix: Floats2,
    field: Floats2,
    rate: Floats1,
    depth: int,
    out: Floats2,
) -> None:
    """Resample one volume through an affine matrix and the displacement that a field causes.

    `field` and `out` have a row for each plane. At first `out` is 1 where splines are needed.
    """
    scratch = stack_rows(2)
    for lane in range(WIDTH):
        scratch[0, lane] = lane
    lane_numbers = scratch[0]
    for i in range(len(out)):
        for first in range(0, out.shape[1], WIDTH):
            k = lane_numbers + first % depth
            further_rows = floor((k + 0.5) / depth)
            voxel = splat(i), further_rows + first // depth, k - further_rows * depth
            x, y, z = transformed(matrix, voxel)
            hertz = load(field[i], first, scratch)
            place = x + hertz * rate[0], y + hertz * rate[1], z + hertz * rate[2]
            is_needed = load(out[i], first, scratch) > 0.0
            values = _nearest(volume, place) if bits(~is_needed) else splat(0.0)
            if bits(is_needed):
                cubic = _cubic(coefficients, volume.shape, place, is_needed, lane_numbers, scratch)
                values = where(is_needed, cubic, values)
            store(out[i], first, values, scratch)


@inline
def _nearest(volume: Floats3, place: Vector) -> Lanes:
    """Read the voxel nearest to `place`, in voxel coordinates, in each SIMD lane."""
    planes, height, depth = volume.shape
    i = floor(clamped(place[0] + 0.5, planes - 1))
    j = floor(clamped(place[1] + 0.5, height - 1))
    k = floor(clamped(place[2] + 0.5, depth - 1))
    return gather(as_rows(volume), depth, i * height + j, k)


@inline
def _knots(place: Lanes, size: int) -> tuple[Lanes, _Weights]:
    """Return the first of the four cubic B-spline coefficients around a coordinate, and their
    weights.

    `size` is the length of the axis with its border.
    """
    inside = clamped(place + (_BORDER - 1), size - 4)
    first = floor(inside)
    t = inside - first
    s = 1.0 - t
    return first, (
        (1 / 6) * s * s * s,
        2 / 3 - t * t * (1.0 - 0.5 * t),
        2 / 3 - s * s * (1.0 - 0.5 * s),
        (1 / 6) * t * t * t,
    )


@inline
def _cubic(
    coefficients: Floats1,
    shape: tuple[int, ...],
    place: Vector,
    wanted: Mask,
    lane_numbers: Lanes,
    scratch: Rows,
) -> Lanes:
    """Evaluate a volume's cubic B-spline at the voxel coordinates `place`, in the `wanted` SIMD
    lanes.

    A head moves little, so the coefficients of neighbouring voxels mostly lie side by side too.
    Each set of lanes for which that holds is served by plain loads, which are faster than gathers.
    """
    height, depth = shape[1] + 2 * _BORDER, shape[2] + 2 * _BORDER
    plane, along_i = _knots(place[0], shape[0] + 2 * _BORDER)
    row, along_j = _knots(place[1], height)
    column, along_k = _knots(place[2], depth)
    rows, columns = plane * height + row, column - lane_numbers
    scratch[0], scratch[1] = rows, columns
    values = splat(0.0)
    lane = 0
    while bits(wanted):
        while not (bits(wanted) >> lane) & 1:
            lane += 1
        own_row, own_column = scratch[0, lane], scratch[1, lane]
        first = WIDTH + int(own_row) * depth + int(own_column)
        total = splat(0.0)
        for weight in along_i:
            total += weight * _in_plane(coefficients, first, depth, along_j, along_k)
            first += height * depth
        is_served = abs(rows - own_row) + abs(columns - own_column) < 0.5
        values = where(is_served, total, values)
        wanted = wanted & ~is_served
    return values


@inline
def _in_plane(flat: Floats1, first: int, depth: int, outer: _Weights, inner: _Weights) -> Lanes:
    """Sum 4 × 4 B-spline coefficients of one plane, with the weights `outer` by row and `inner`
    within.
    """
    return (
        outer[0] * _in_row(flat, first, inner) + outer[1] * _in_row(flat, first + depth, inner)
    ) + (
        outer[2] * _in_row(flat, first + 2 * depth, inner)
        + outer[3] * _in_row(flat, first + 3 * depth, inner)
    )


@inline
def _in_row(flat: Floats1, first: int, weights: _Weights) -> Lanes:
    """Sum four consecutive B-spline coefficients with these weights, for 16 neighbouring voxels."""
    return (rows_from(flat, first)[0] * weights[0] + rows_from(flat, first + 1)[0] * weights[1]) + (
        rows_from(flat, first + 2)[0] * weights[2] + rows_from(flat, first + 3)[0] * weights[3]
    )
