"""Align one volume to a target of its own contrast, by Gauss-Newton on robust squared
differences.
"""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.spatial.interpolation import sample
from bids_mcm.spatial.mutual_information import generators
from bids_mcm.utils.arrays import Array

OUTLIER = 3.0  # A residual of this many times its point's spread counts half.
# The rows of the linear system: the gain, the offset, each of `generators`, and the residual.
_ROWS = 15


@dataclass(frozen=True)
class AlignmentTarget:
    """What a volume should show at n points, which are in mm from the middle of the brain."""

    points: Array  # (3, n)
    values: Array  # (4, n): the value, and its gradient
    spread: Array  # (n,): how far the volumes typically lie from their targets there


def align(
    volume: Array, to_voxels: Array, target: AlignmentTarget, rigid: bool, steps: int
) -> Array:
    """The 4 by 4 matrix C, near the identity, with which volume(`to_voxels` · C · x) matches the
    target T(x).

    It minimises Σ log(1 + (r / (OUTLIER · spread))²) over r = volume - gain · T - offset, by
    reweighted least squares. The target's gradient stands for the volume's, so the volume's noise
    cannot attract the match.
    """
    basis = generators(rigid)
    change = np.eye(4)
    rows = np.empty((_ROWS, len(target.spread)), np.float32)
    unknowns = 2 + len(basis)
    gain = 1.0
    offset = 0.0
    shape = floats(volume.shape)
    for _ in range(steps):
        matrix = floats(to_voxels @ change)
        residuals = sample(volume, matrix, target.points) - (gain * target.values[0] + offset)
        _weighted_rows(target.points, target.values, residuals, target.spread, matrix, shape, rows)
        products = (rows @ rows.T).astype(float)
        normal = products[:unknowns, :unknowns]
        # The ridge leaves in place what the images say nothing of.
        step = np.linalg.solve(
            normal + np.diag(1e-5 * normal.diagonal() + 1e-12), -products[:unknowns, -1]
        )
        gain, offset = gain - step[0].item(), offset - step[1].item()
        change = change @ _cayley(np.tensordot(step[2:], basis, 1))
    return change


def _cayley(small: Array) -> Array:
    """Nearly I + `small`, but exactly rigid if that only shifts and turns."""
    return np.linalg.solve(np.eye(4) - small / 2, np.eye(4) + small / 2)


@kernel
def _weighted_rows(
    points: Floats2,
    target: Floats2,
    residuals: Floats1,
    spread: Floats1,
    matrix: Floats2,
    shape: Floats1,
    rows: Floats2,
) -> None:
    """Each point's derivatives and residual, times the root of its weight.

    Out of view it has no weight.
    """
    for n in range(len(residuals)):
        x, y, z = points[0, n], points[1, n], points[2, n]
        root = np.float32(1) / np.sqrt(
            spread[n] ** 2 + (residuals[n] * np.float32(1 / OUTLIER)) ** 2
        )
        for axis in range(3):
            place = (
                matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]
            )
            root *= min(max(min(place + 0.5, shape[axis] - 0.5 - place), 0.0), 1.0)
        gx, gy, gz = root * target[1, n], root * target[2, n], root * target[3, n]
        rows[0, n] = root * target[0, n]
        rows[1, n] = root
        rows[2, n] = gx
        rows[3, n] = gy
        rows[4, n] = gz
        rows[5, n] = gz * y - gy * z
        rows[6, n] = gx * z - gz * x
        rows[7, n] = gy * x - gx * y
        rows[8, n] = gx * x
        rows[9, n] = gy * y
        rows[10, n] = gz * z
        rows[11, n] = gz * y + gy * z
        rows[12, n] = gx * z + gz * x
        rows[13, n] = gy * x + gx * y
        rows[14, n] = root * residuals[n]
