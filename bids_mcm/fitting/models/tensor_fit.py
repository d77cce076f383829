"""The log-linear diffusion tensor, which starts the fits and guides masks and checks."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.linear import PAIRS, eigen, multiply, outer
from bids_mcm.utils.arrays import Array

# Keeps the logarithm of noise near zero from steering the fit.
SIGNAL_FLOOR = 0.01


@dataclass(frozen=True)
class Tensors:
    """The eigenvalues and eigenvectors of each voxel's diffusion tensor."""

    values: Array  # (voxels, 3) in µm²/ms, largest first
    vectors: Array  # (voxels, 3, 3), as rows
    elements: Array | None = None  # of a fit, (voxels, 6): xx, yy, zz, yz, xz and xy

    @property
    def mean_diffusivity(self) -> Array:
        """The mean of each tensor's three eigenvalues."""
        return np.asarray(sum(self.values.T) / 3)

    @property
    def anisotropy(self) -> Array:
        """Fractional anisotropy."""
        values = np.maximum(self.values, 1e-6)
        spread = np.square(values - values.mean(axis=1, keepdims=True)).sum(axis=1)
        return np.asarray(np.sqrt(1.5 * spread / np.square(values).sum(axis=1)))


def tensor_design(points: Array) -> Array:
    """Build the design matrix (volumes, 7) of the log-linear tensor fit, from wave vectors √b·g.

    Its last column is for ln S0.
    """
    return np.column_stack([-outer(points) * [1, 1, 1, 2, 2, 2], np.ones(len(points))])


def fit_tensors(points: Array, signal: Array, warps: Array | None = None) -> Tensors:
    """Fit the diffusion tensor by least squares to ln S = ln S0 - qᵀDq.

    Parameters
    ----------
    points : ndarray, shape (volumes, 3)
        The wave vectors q = √b·g, with b in ms/µm².
    signal : ndarray, shape (voxels, volumes)
        The signal, scaled to about 1 at b = 0.
    warps : ndarray, shape (voxels, 3, 3), optional
        The matrices W from nominal to true gradients. The fit gives WᵀDW, from which D is
        recovered.

    Returns
    -------
    Tensors
        The tensors, in µm²/ms.
    """
    inverse = np.linalg.pinv(tensor_design(points), rcond=1e-4)
    tensors = multiply(np.log(np.maximum(signal, SIGNAL_FLOOR)), inverse[:6].T)
    if warps is not None:
        matrices = np.empty((len(tensors), 3, 3))
        back = np.linalg.pinv(warps)
        matrices[:, PAIRS[0], PAIRS[1]] = matrices[:, PAIRS[1], PAIRS[0]] = tensors
        tensors = (back.mT @ matrices @ back)[:, PAIRS[0], PAIRS[1]]
    return Tensors(*eigen(tensors), tensors)
