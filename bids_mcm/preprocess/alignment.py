"""Align one volume to a target with the same contrast, by robust Gauss-Newton steps."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import (
    WIDTH,
    Lanes,
    as_rows,
    maximum,
    minimum,
    sqrt,
    stack_rows,
)
from bids_mcm.core.normal_equations import cross_products, row_start
from bids_mcm.spatial.lane_sampling import load, transformed, trilinear
from bids_mcm.spatial.mutual_information import generators
from bids_mcm.utils.arrays import Array

OUTLIER = 3.0  # A residual of this many times its point's spread counts half.
# The rows of the linear system: the residual, the gain, the offset, and each of `generators`.
_RIGID_ROWS, _ROWS = 9, 15
# The rows of this many vectors of points are multiplied at once, and stay in the fastest cache.
_BATCH = 16
_ROOM_FOR_ROWS, _ROOM_FOR_PRODUCTS = _ROWS * _BATCH, _ROWS * (_ROWS + 1) // 2


@dataclass(frozen=True)
class AlignmentTarget:
    """The values that a volume should have at n points, given in mm from the brain's centre."""

    points: Array  # (3, n)
    values: Array  # (4, n): the value, and its gradient
    spread: Array  # (n,): how far the volumes typically lie from their targets there


def align(
    volume: Array, to_voxels: Array, target: AlignmentTarget, rigid: bool, steps: int
) -> Array:
    """Find the small transform with which a volume matches its target.

    It minimises Σ log(1 + (r / (OUTLIER · spread))²) over the residuals
    r = volume(`to_voxels` · C · x) - gain · T(x) - offset, by reweighted least squares. The
    target's gradient stands in for the volume's, so the volume's noise cannot attract the match.

    Parameters
    ----------
    volume : ndarray of shape (X, Y, Z)
        The image to align.
    to_voxels : ndarray of shape (4, 4)
        The present estimate of the map from the target's points to the volume's voxels.
    target : AlignmentTarget
        The values T, with their gradient, at the points x.
    rigid : bool
        Whether C only shifts and turns, or is any affine transform.
    steps : int
        The number of Gauss-Newton steps.

    Returns
    -------
    ndarray of shape (4, 4)
        The correction C, in mm and near the identity. The improved map is ``to_voxels @ C``.
    """
    basis = generators(rigid)
    rows = _RIGID_ROWS if rigid else _ROWS
    lower = np.tril_indices(rows)
    arrays = floats(volume), floats(target.points), floats(target.values), floats(target.spread)
    change = np.eye(4)
    gain = 1.0
    offset = 0.0
    for _ in range(steps):
        sums = np.zeros((len(lower[0]), WIDTH), np.float32)
        _add_products(*arrays, floats(to_voxels @ change), gain, offset, rows, sums)
        products = np.empty((rows, rows))
        products[lower] = products.T[lower] = sums.sum(axis=1, dtype=float)
        normal = products[1:, 1:]
        # The ridge keeps those parameters still that the images do not determine.
        ridge = np.diag(1e-5 * normal.diagonal() + 1e-12)
        step = np.linalg.solve(normal + ridge, -products[1:, 0])
        gain, offset = gain - step[0].item(), offset - step[1].item()
        change = change @ _cayley(np.tensordot(step[2:], basis, 1))
    return change


def _cayley(small: Array) -> Array:
    """Turn a small transform's generator into a (4, 4) matrix, by the Cayley map.

    The result is nearly I + `small`, and exactly rigid if that only shifts and rotates.
    """
    return np.linalg.solve(np.eye(4) - small / 2, np.eye(4) + small / 2)


@inline
def _in_view(place: Lanes, size: int) -> Lanes:
    """Return a point's weight along one image axis: 1 inside, and falling to 0 at the edge."""
    return minimum(maximum(minimum(place + 0.5, size - 0.5 - place), 0.0), 1.0)


@kernel
def _add_products(
    volume: Floats3,
    points: Floats2,
    target: Floats2,
    spread: Floats1,
    matrix: Floats2,
    gain: float,
    offset: float,
    size: int,
    sums: Floats2,
) -> None:
    """Accumulate the Gauss-Newton normal equations for aligning a volume to its target.

    Each point gives a robustly weighted row: its residual, and the derivatives by the intensity
    gain, the offset and the rigid or affine parameters. The products of the first `size` entries
    are added to the lower triangle `sums`.
    """
    rows, products = stack_rows(_ROOM_FOR_ROWS), stack_rows(_ROOM_FOR_PRODUCTS)
    scratch = stack_rows(1)
    total = as_rows(sums)
    for batch in range(0, len(spread), _BATCH * WIDTH):
        count = min(_BATCH, (len(spread) - batch + WIDTH - 1) // WIDTH)
        for n in range(count):
            first = batch + n * WIDTH
            x = load(points[0], first, scratch)
            y = load(points[1], first, scratch)
            z = load(points[2], first, scratch)
            place = transformed(matrix, (x, y, z))
            value = load(target[0], first, scratch)
            residual = trilinear(volume, place)[0] - (gain * value + offset)
            usual, outlying = load(spread, first, scratch), residual * (1 / OUTLIER)
            root = _in_view(place[0], volume.shape[0]) * _in_view(place[1], volume.shape[1])
            root *= _in_view(place[2], volume.shape[2]) / sqrt(usual * usual + outlying * outlying)
            if first + WIDTH > len(spread):
                scratch[0] = root
                for lane in range(len(spread) - first, WIDTH):
                    scratch[0, lane] = 0.0
                root = scratch[0]
            gx = root * load(target[1], first, scratch)
            gy = root * load(target[2], first, scratch)
            gz = root * load(target[3], first, scratch)
            column = rows + n
            column[0] = root * residual
            column[count] = root * value
            column[2 * count] = root
            column[3 * count] = gx
            column[4 * count] = gy
            column[5 * count] = gz
            column[6 * count] = gz * y - gy * z
            column[7 * count] = gx * z - gz * x
            column[8 * count] = gy * x - gx * y
            if size > _RIGID_ROWS:
                column[9 * count] = gx * x
                column[10 * count] = gy * y
                column[11 * count] = gz * z
                column[12 * count] = gz * y + gy * z
                column[13 * count] = gx * z + gz * x
                column[14 * count] = gy * x + gx * y
        cross_products(rows, size, count, products)
        for entry in range(row_start(size)):
            total[entry] += products[entry]
