"""The log-linear diffusion tensor, which starts the fits and guides masks and checks."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.linear import eigen, multiply, outer
from bids_mcm.core.mixture import Array

# Keeps the logarithm of noise near zero from steering the fit.
SIGNAL_FLOOR = 0.01


@dataclass(frozen=True)
class Tensors:
    values: Array  # (voxels, 3) in µm²/ms, largest first
    vectors: Array  # (voxels, 3, 3), as rows

    @property
    def mean_diffusivity(self) -> Array:
        return np.asarray(sum(self.values.T) / 3)

    @property
    def anisotropy(self) -> Array:
        """Fractional anisotropy."""
        values = np.maximum(self.values, 1e-6)
        spread = np.square(values - values.mean(axis=1, keepdims=True)).sum(axis=1)
        return np.asarray(np.sqrt(1.5 * spread / np.square(values).sum(axis=1)))


def fit_tensors(points: Array, signal: Array) -> Tensors:
    """ln S = ln S0 - qᵀDq by least squares, for signals that are scaled to about 1 at b = 0."""
    design = np.column_stack([-outer(points) * [1, 1, 1, 2, 2, 2], np.ones(len(points))])
    inverse = np.linalg.pinv(design, rcond=1e-4)
    return Tensors(*eigen(multiply(np.log(np.maximum(signal, SIGNAL_FLOOR)), inverse[:6].T)))
