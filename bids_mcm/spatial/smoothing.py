"""Gaussian smoothing in place, as scipy.ndimage does with mode="nearest", but much faster."""

from typing import NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import WIDTH, rows_from
from bids_mcm.utils.arrays import Array

_STRIDE = 4 * WIDTH


class Gaussian:
    """A Gaussian filter with a standard deviation of `sigma` voxels, cut off at four standard
    deviations.
    """

    def __init__(self, sigma: float) -> None:
        radius = int(4 * sigma + 0.5)
        weights = np.exp(-0.5 * np.square(np.arange(radius + 1) / sigma))
        self._weights = floats(weights / (2 * weights.sum() - weights[0]))

    def __call__(self, volumes: Array) -> None:
        """Smooth each of the float32 `volumes`, (count, X, Y, Z) in C order."""
        if not volumes.flags.c_contiguous:
            raise ValueError("Only volumes in C order can be smoothed in place.")
        planes, rows, columns = volumes.shape[1:]
        margin = 2 * (len(self._weights) - 1)
        buffers = _SmoothingBuffers(
            padded=np.zeros((planes + margin) * rows * columns + _STRIDE, np.float32),
            plane=np.zeros((rows + margin) * columns + 2 * _STRIDE, np.float32),
            smoothed=np.zeros(rows * columns + _STRIDE, np.float32),
            lines=np.zeros(rows * (columns + margin) + _STRIDE, np.float32),
            result=np.zeros(rows * (columns + margin) + _STRIDE, np.float32),
        )
        for volume in volumes:
            _smooth(volume.ravel(), planes, rows, columns, self._weights, buffers)


def blurred(volumes: Array, sigma: float) -> Array:
    """Return a float32 copy of (..., X, Y, Z) volumes, smoothed by `sigma` voxels."""
    copy = np.array(volumes, np.float32, order="C")
    Gaussian(sigma)(copy.reshape(-1, *copy.shape[-3:]))
    return copy


class _SmoothingBuffers(NamedTuple):
    """Working memory for the padded volume, and for a plane and its lines, padded and then
    smoothed.
    """

    padded: Floats1
    plane: Floats1
    smoothed: Floats1
    lines: Floats1
    result: Floats1


@inline
def _weighted_sums(
    source: Array, first: int, step: int, weights: Array, out: Array, count: int
) -> None:
    """Convolve a flat array with a symmetric filter, along the axis whose stride is `step`.

    For n below `count`, out[n] = Σₖ weights[|k|] · source[first + n + k · step]. Four vectors are
    read and written at once, as each sum must wait for its own last addition. So both arrays need
    room for `_STRIDE` numbers more.
    """
    for n in range(0, count, _STRIDE):
        middle = rows_from(source, first + n)
        a, b = weights[0] * middle[0], weights[0] * middle[1]
        c, d = weights[0] * middle[2], weights[0] * middle[3]
        for k in range(1, len(weights)):
            before = rows_from(source, first + n - k * step)
            after = rows_from(source, first + n + k * step)
            a += weights[k] * (before[0] + after[0])
            b += weights[k] * (before[1] + after[1])
            c += weights[k] * (before[2] + after[2])
            d += weights[k] * (before[3] + after[3])
        sums = rows_from(out, n)
        sums[0], sums[1], sums[2], sums[3] = a, b, c, d


@inline
def _copy(source: Array, first: int, out: Array, place: int, count: int) -> None:
    """Copy `count` values from `source[first:]` to `out[place:]`, a SIMD vector at a time."""
    whole = count - count % WIDTH
    for n in range(0, whole, WIDTH):
        rows_from(out, place + n)[0] = rows_from(source, first + n)[0]
    for n in range(whole, count):
        out[np.uint64(place + n)] = source[np.uint64(first + n)]


@kernel
def _smooth(
    flat: Floats1,
    planes: int,
    rows: int,
    columns: int,
    weights: Floats1,
    buffers: _SmoothingBuffers,
) -> None:
    """Smooth a flattened volume in place with a separable Gaussian, whose half is `weights`.

    It goes one plane at a time, so that the data stay in the cache. Each axis is first padded with
    its edge values.
    """
    radius = len(weights) - 1
    area = rows * columns
    padded, plane, smoothed, lines, result = buffers
    for i in range(planes + 2 * radius):
        _copy(flat, min(max(i - radius, 0), planes - 1) * area, padded, i * area, area)
    for i in range(planes):
        _weighted_sums(padded, (i + radius) * area, area, weights, plane[radius * columns :], area)
        for j in range(radius):
            _copy(plane, radius * columns, plane, j * columns, columns)
            _copy(
                plane, (radius + rows - 1) * columns, plane, (radius + rows + j) * columns, columns
            )
        _weighted_sums(plane, radius * columns, columns, weights, smoothed, area)
        # All lines are padded first: it is slow to read a vector that was just written in parts.
        length = columns + 2 * radius
        for j in range(rows):
            _copy(smoothed, j * columns, lines, j * length + radius, columns)
            for k in range(radius):
                lines[j * length + k] = smoothed[j * columns]
                lines[(j + 1) * length - 1 - k] = smoothed[(j + 1) * columns - 1]
        _weighted_sums(lines, radius, 1, weights, result, rows * length - 2 * radius)
        for j in range(rows):
            _copy(result, j * length, flat, i * area + j * columns, columns)
