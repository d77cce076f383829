"""Gaussian smoothing in place, as scipy.ndimage does it with mode="nearest", but many times as
fast.
"""

import numpy as np

from bids_mcm.core.compiler import Floats1, Floats3, floats, inline, kernel
from bids_mcm.core.lanes import WIDTH, as_rows
from bids_mcm.core.mixture import Array


class Gaussian:
    """With a standard deviation of `sigma` voxels along each axis, cut off at four of them."""

    def __init__(self, sigma: float) -> None:
        radius = int(4 * sigma + 0.5)
        weights = np.exp(-0.5 * np.square(np.arange(radius + 1) / sigma))
        self._weights = floats(weights / (2 * weights.sum() - weights[0]))

    def __call__(self, volumes: Array) -> None:
        """Smooth each of the float32 `volumes`, (count, X, Y, Z) in C order."""
        for volume in volumes:
            _smooth(volume, self._weights)


@inline
def _weighted_sums(
    source: Array, first: int, step: int, weights: Array, out: Array, count: int
) -> None:
    """out[n] = Σₖ weights[|k|] · source[first + n + k · step], for n below `count`.

    Whole vectors are read and written, so both arrays need room for `WIDTH` numbers more.
    """
    for n in range(0, count, WIDTH):
        middle = first + n
        total = weights[0] * as_rows(source[middle:])[0]
        for k in range(1, len(weights)):
            pair = as_rows(source[middle - k * step :])[0] + as_rows(source[middle + k * step :])[0]
            total += weights[k] * pair
        as_rows(out[n:])[0] = total


@inline
def _copy(source: Array, first: int, out: Array, place: int, count: int) -> None:
    for n in range(count):
        out[np.uint64(place + n)] = source[np.uint64(first + n)]


@kernel
def _smooth(volume: Floats3, weights: Floats1) -> None:
    """One plane at a time, which stays in the cache.

    Each axis is first padded with its edge values.
    """
    planes, rows, columns = volume.shape
    radius = len(weights) - 1
    area = rows * columns
    flat = volume.ravel()
    padded = np.empty((planes + 2 * radius) * area + WIDTH, np.float32)
    plane = np.zeros((rows + 2 * radius) * columns + 2 * WIDTH, np.float32)
    smoothed = np.zeros(area + WIDTH, np.float32)
    line = np.zeros(columns + 2 * radius + WIDTH, np.float32)
    result = np.zeros(columns + WIDTH, np.float32)
    padded[-WIDTH:] = 0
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
        for j in range(rows):
            _copy(smoothed, j * columns, line, radius, columns)
            for k in range(radius):
                line[k] = line[radius]
                line[radius + columns + k] = line[radius + columns - 1]
            _weighted_sums(line, radius, 1, weights, result, columns)
            _copy(result, 0, flat, i * area + j * columns, columns)
