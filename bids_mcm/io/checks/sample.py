"""Sample tissue voxels for the quality checks of the signal."""

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.utils.arrays import Array

MOST_VOXELS = 4000
CLEARLY_WEIGHTED_B = 500
# Under this share of the bright voxels' signal lies background.
DIM = 0.15


def evenly_sampled(rows: Array) -> Array:
    """Take at most MOST_VOXELS of the rows, at even steps."""
    return rows[:: -(-len(rows) // MOST_VOXELS)]


def bright(values: Array) -> Array:
    """Mark the values that are bright enough not to be background."""
    return np.asarray(values > max(DIM * np.quantile(values, 0.95), 0))


def tissue_sample(signal: Array, scheme: Scheme) -> Array:
    """Sample a few thousand rows of a (voxels, volumes) signal as float64, without background."""
    sample = evenly_sampled(signal).astype(float)
    return sample[
        bright(sample[:, scheme.is_b0 if scheme.is_b0.any() else slice(None)].mean(axis=1))
    ]


def quadratic_terms(vectors: Array) -> Array:
    """Return xx, yy, zz, xy, xz and yz of unit vectors (n, 3), with shape (n, 6)."""
    return np.asarray(vectors[:, [0, 1, 2, 0, 0, 1]] * vectors[:, [0, 1, 2, 1, 2, 2]])
