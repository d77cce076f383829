"""Gaussian smoothing in place, as scipy.ndimage does it with mode="nearest", but many times as
fast.
"""

from typing import NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats1, floats
from bids_mcm.core.compiler import inline, kernel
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
        if not volumes.flags.c_contiguous:
            raise ValueError("Only volumes in C order can be smoothed in place.")
        planes, rows, columns = volumes.shape[1:]
        margin = 2 * (len(self._weights) - 1)
        room = _Room(
            padded=np.zeros((planes + margin) * rows * columns + WIDTH, np.float32),
            plane=np.zeros((rows + margin) * columns + 2 * WIDTH, np.float32),
            smoothed=np.zeros(rows * columns + WIDTH, np.float32),
            line=np.zeros(columns + margin + WIDTH, np.float32),
            result=np.zeros(columns + WIDTH, np.float32),
        )
        for volume in volumes:
            _smooth(volume.ravel(), planes, rows, columns, self._weights, room)


class _Room(NamedTuple):
    """For the volume, a plane and a line: each padded, and each once it is smoothed."""

    padded: Floats1
    plane: Floats1
    smoothed: Floats1
    line: Floats1
    result: Floats1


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
def _smooth(
    flat: Floats1, planes: int, rows: int, columns: int, weights: Floats1, room: _Room
) -> None:
    """One plane at a time, which stays in the cache.

    Each axis is first padded with its edge values.
    """
    radius = len(weights) - 1
    area = rows * columns
    padded, plane, smoothed, line, result = room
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
