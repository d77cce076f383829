"""Samples of fascicles, of shape (voxels, samples, fascicles, 3).

The last axis holds the fraction, the polar angle and the azimuth in world axes, as 16-bit shares of
their ranges. That halves the memory, and resolves 0.005°.
"""

import numpy as np

from bids_mcm.utils.arrays import Array

SAMPLES = 50
_TOP = 65535
_RANGES = np.array([1, np.pi, 2 * np.pi], np.float32)


def to_angles(axes: Array) -> tuple[Array, Array]:
    """Convert axes (..., 3) to the polar angle and the azimuth (-π to π), in radians."""
    return np.arctan2(np.hypot(axes[..., 0], axes[..., 1]), axes[..., 2]), np.arctan2(
        axes[..., 1], axes[..., 0]
    )


def encode(fractions: Array, axes: Array) -> Array:
    """Pack fractions (...) and unit axes (..., 3) into 16-bit samples of shape (..., 3)."""
    polar, azimuth = to_angles(axes)
    return np.rint(np.stack([fractions, polar, azimuth + np.pi], axis=-1) / _RANGES * _TOP).astype(
        np.uint16
    )


def decode(samples: Array) -> tuple[Array, Array]:
    """Unpack 16-bit samples (..., 3) into fractions (...) and unit axes (..., 3).

    A sample holds the fraction, the polar angle and the azimuth. The integers 0 to 65535 span 0 to
    1, 0 to π, and -π to π respectively.
    """
    fractions, polar, azimuth = np.moveaxis(samples * (_RANGES / _TOP), -1, 0)
    across = -np.sin(polar)
    return fractions, np.stack(
        [across * np.cos(azimuth), across * np.sin(azimuth), np.cos(polar)], axis=-1
    )
