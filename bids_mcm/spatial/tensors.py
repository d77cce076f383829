"""Fibre directions as traceless symmetric tensors, which can be summed, smoothed and compared.

The fascicles of a voxel, with fractions f and axes μ, give the tensor Σ f (μμᵀ − I/3). Up to a
factor this is the anisotropic part of the diffusion tensor, so it does not depend on which model of
the fascicles was fitted. It is stored as five channels on the first axis, in an orthonormal basis.
"""

import numpy as np

from bids_mcm.core.linear import PAIRS
from bids_mcm.utils.arrays import Array

_BASIS = np.array(
    [
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([-1, -1, 2]) / np.sqrt(6),
        np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]) / np.sqrt(2),
        np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]) / np.sqrt(2),
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / np.sqrt(2),
    ]
)
_FROM_ELEMENTS = (_BASIS[:, PAIRS[0], PAIRS[1]] * [1, 1, 1, 2, 2, 2]).astype(np.float32)


def traceless(elements: Array) -> Array:
    """Convert tensors (n, 6), as xx, yy, zz, yz, xz, xy, to their five traceless
    components (5, n).
    """
    return np.asarray(_FROM_ELEMENTS @ elements.T)


def of_axes(axes: Array) -> Array:
    """Encode unit directions μ (n, 3) as the five components (5, n) of the tensor μμᵀ − I/3."""
    return traceless(axes[:, PAIRS[0]] * axes[:, PAIRS[1]])


def rotated(channels: Array, rotation: Array) -> Array:
    """Rotate traceless tensors T, given by their five components (5, ...), to R T Rᵀ."""
    mixing = np.einsum("pij,qij->pq", _BASIS, rotation @ _BASIS @ rotation.T)
    return np.tensordot(mixing.astype(np.float32), channels, 1)
