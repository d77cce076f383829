"""What the checks of the signal share."""

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.utils.arrays import Array

MOST_VOXELS = 4000
CLEARLY_WEIGHTED_B = 500
# Under this share of the bright voxels' signal lies background.
DIM = 0.15


def evenly_sampled(rows: Array) -> Array:
    return rows[:: -(-len(rows) // MOST_VOXELS)]


def bright(values: Array) -> Array:
    return np.asarray(values > max(DIM * np.quantile(values, 0.95), 0))


def tissue_sample(signal: Array, scheme: Scheme) -> Array:
    """A few thousand rows of (voxels, volumes), without background, as float64."""
    sample = evenly_sampled(signal).astype(float)
    return sample[
        bright(sample[:, scheme.is_b0 if scheme.is_b0.any() else slice(None)].mean(axis=1))
    ]


def quadratic_terms(vectors: Array) -> Array:
    """xx, yy, zz, xy, xz and yz of each unit vector."""
    return np.asarray(vectors[:, [0, 1, 2, 0, 0, 1]] * vectors[:, [0, 1, 2, 1, 2, 2]])
