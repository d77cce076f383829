"""Nested F-tests (Alexander et al. 2002)."""

import numpy as np

from bids_mcm.utils.arrays import Array

# Under float32's rounding of a signal near 1, sums of squares do not differ.
LEAST_VARIANCE = 1e-11


def nested_tests(sse: Array, freedom: Array, volumes: Array, level: float) -> tuple[Array, Array]:
    """Choose each voxel's number of fascicles by successive F-tests.

    `sse` (voxels, models) are the residual sums of squares with 0, 1, ... fascicles, and `freedom`
    their numbers of parameters. Each model is tested against the one kept so far, and replaces it
    if p < `level`. Testing goes on after a failure, which finds crossings that no smaller model
    explains. Return the p-values and the chosen numbers.
    """
    from scipy import special

    sse = np.maximum(sse.astype(float), volumes[:, None] * LEAST_VARIANCE)
    kept = np.zeros(len(sse), np.int64)
    p = np.ones_like(sse)
    for count in range(1, sse.shape[1]):
        added = freedom[count] - freedom[kept]
        left = np.maximum(volumes - freedom[count], 1)
        gain = np.maximum(sse[np.arange(len(sse)), kept] - sse[:, count], 0)
        p[:, count] = special.fdtrc(added, left, gain / added / (sse[:, count] / left))
        kept[p[:, count] < level] = count
    return p, kept


def margin(p: Array, level: float) -> Array:
    """Return how close each voxel's F-tests came to another decision, as the least
    |log10(p/level)|.
    """
    return np.asarray(np.abs(np.log10(np.maximum(p[:, 1:], 1e-300) / level)).min(axis=1))
