"""Trilinear interpolation for kernels that hold one point in each vector lane."""

from bids_mcm.core.arguments import Floats1, Floats2, Floats3
from bids_mcm.core.compiler import inline
from bids_mcm.core.lanes import (
    WIDTH,
    Lanes,
    Rows,
    floor,
    gather,
    maximum,
    minimum,
    rows_from,
    where,
)
from bids_mcm.core.vecmath import Vector


@inline
def load(values: Floats1, first: int, scratch: Rows) -> Lanes:
    """Read one SIMD vector of consecutive `values`, starting at the index `first`.

    Lanes beyond the end of the array repeat its last value. `scratch` is a buffer for one vector,
    in which such a partial vector is assembled.
    """
    if first + WIDTH <= len(values):
        return rows_from(values, first)[0]
    for lane in range(WIDTH):
        scratch[0, lane] = values[min(first + lane, len(values) - 1)]
    return scratch[0]


@inline
def store(values: Floats1, first: int, vector: Lanes, scratch: Rows) -> None:
    """Write a SIMD vector to an array at index `first`, as far as the array goes.

    `scratch` is room for one vector, through which the last, partial one is copied.
    """
    if first + WIDTH <= len(values):
        rows_from(values, first)[0] = vector
    else:
        scratch[0] = vector
        for lane in range(len(values) - first):
            values[first + lane] = scratch[0, lane]


@inline
def transformed(matrix: Floats2, point: Vector) -> Vector:
    """Apply an affine `matrix` (4, 4) to points (x, y, z), with one point in each SIMD lane."""
    x, y, z = point
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3],
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3],
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3],
    )


@inline
def clamped(place: Lanes, last: int) -> Lanes:
    """Limit a voxel coordinate to the range from 0 to `last`, in each SIMD lane. NaN becomes 0."""
    return minimum(maximum(place, 0.0), last)


@inline
def _cell(place: Lanes, size: int) -> tuple[Lanes, Lanes]:
    """Return the lower of the two voxels around a coordinate, and the upper's
    interpolation weight.
    """
    inside = clamped(place, size - 1)
    low = minimum(floor(inside), max(size - 2, 0))
    return low, inside - low


@inline
def _within(place: Lanes, size: int, slope: Lanes) -> Lanes:
    """Return an image gradient's `slope` inside the volume, and 0 beyond its outermost voxels."""
    return where((place >= 0.0) & (place < size - 1), slope, 0.0)


@inline
def trilinear(volume: Floats3, place: Vector) -> tuple[Lanes, Vector]:
    """Interpolate a volume (X, Y, Z) and its gradient trilinearly, at one point per SIMD lane.

    `place` holds the three voxel coordinates. Return the value and its three derivatives with
    respect to them. Beyond the grid, the edge value is repeated and the derivative across that edge
    is 0.
    """
    planes, height, depth = volume.shape
    i, u = _cell(place[0], planes)
    j, v = _cell(place[1], height)
    k, w = _cell(place[2], depth)
    row = i * height + j
    # The steps to the next voxel along each axis, in the flat volume.
    di, dj, dk = height * depth * (planes > 1), depth * (height > 1), int(depth > 1)
    # The cell's four edges along the last axis: each one's start, its slope, and its value at w.
    c00 = gather(rows_from(volume, 0), depth, row, k)
    c01 = gather(rows_from(volume, dj), depth, row, k)
    c10 = gather(rows_from(volume, di), depth, row, k)
    c11 = gather(rows_from(volume, di + dj), depth, row, k)
    s00 = gather(rows_from(volume, dk), depth, row, k) - c00
    s01 = gather(rows_from(volume, dj + dk), depth, row, k) - c01
    s10 = gather(rows_from(volume, di + dk), depth, row, k) - c10
    s11 = gather(rows_from(volume, di + dj + dk), depth, row, k) - c11
    e00, e01, e10, e11 = c00 + w * s00, c01 + w * s01, c10 + w * s10, c11 + w * s11
    near, far = e00 + v * (e01 - e00), e10 + v * (e11 - e10)
    along_j = (1.0 - u) * (e01 - e00) + u * (e11 - e10)
    along_k = (1.0 - u) * (s00 + v * (s01 - s00)) + u * (s10 + v * (s11 - s10))
    return near + u * (far - near), (
        _within(place[0], planes, far - near),
        _within(place[1], height, along_j),
        _within(place[2], depth, along_k),
    )
