"""The log-linear diffusion tensor, which starts the fits and guides masks and checks."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.linear import PAIRS, eigen, multiply, outer
from bids_mcm.utils.arrays import Array

# Keeps the logarithm of noise near zero from steering the fit.
SIGNAL_FLOOR = 0.01


@dataclass(frozen=True)
class Tensors:
    values: Array  # (voxels, 3) in µm²/ms, largest first
    vectors: Array  # (voxels, 3, 3), as rows
    elements: Array | None = None  # of a fit, (voxels, 6): xx, yy, zz, yz, xz and xy

    @property
    def mean_diffusivity(self) -> Array:
        return np.asarray(sum(self.values.T) / 3)

    @property
    def anisotropy(self) -> Array:
        """Fractional anisotropy."""
        values = np.maximum(self.values, 1e-6)
        spread = np.square(values - values.mean(axis=1, keepdims=True)).sum(axis=1)
        return np.asarray(np.sqrt(1.5 * spread / np.square(values).sum(axis=1)))


def tensor_design(points: Array) -> Array:
    return np.column_stack([-outer(points) * [1, 1, 1, 2, 2, 2], np.ones(len(points))])


def fit_tensors(points: Array, signal: Array, warps: Array | None = None) -> Tensors:
    """ln S = ln S0 - qᵀDq by least squares, for signals that are scaled to about 1 at b = 0.

    If a voxel's true q is its matrix W in `warps` times the nominal one, the fit gives WᵀDW, which
    is then undone.
    """
    inverse = np.linalg.pinv(tensor_design(points), rcond=1e-4)
    tensors = multiply(np.log(np.maximum(signal, SIGNAL_FLOOR)), inverse[:6].T)
    if warps is not None:
        matrices = np.empty((len(tensors), 3, 3))
        back = np.linalg.pinv(warps)
        matrices[:, PAIRS[0], PAIRS[1]] = matrices[:, PAIRS[1], PAIRS[0]] = tensors
        tensors = (back.mT @ matrices @ back)[:, PAIRS[0], PAIRS[1]]
    return Tensors(*eigen(tensors), tensors)
