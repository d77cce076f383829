"""A fixed set of axes, from which the next fascicle's start is picked."""

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import WIDTH, Lanes, Rows, as_rows, splat, stack_rows, where
from bids_mcm.core.mixture import aligned_rows
from bids_mcm.core.vecmath import Vector, dot
from bids_mcm.fitting.acquisition.scheme import hemisphere
from bids_mcm.utils.arrays import Array

_PROBES = 64
PROBE_AXES = hemisphere(_PROBES).astype(np.float32)
APART = 0.8  # two axes with a lower cosine lie apart


def best_probes(residuals: Array, responses: Array) -> tuple[Array, Array, Array]:
    """Find the probe axes whose signals best match each voxel's residuals.

    Parameters
    ----------
    residuals : ndarray, shape (voxels, n)
        What the current fit leaves unexplained.
    responses : ndarray, shape (probes, n)
        The signal of a fascicle along each of `PROBE_AXES`.

    Returns
    -------
    match : ndarray, shape (voxels,)
        The largest inner product of the residuals with a response.
    best, second : ndarray, shape (voxels, 3)
        The axis of that response, and the best axis that lies well apart from it.
    """
    match = np.empty(len(residuals), np.float32)
    axes = np.empty((2, len(residuals), 3), np.float32)
    _best_probes(
        floats(residuals),
        floats(responses),
        PROBE_AXES,
        aligned_rows(residuals.shape[1]),
        match,
        axes,
    )
    return match, axes[0], axes[1]


@inline
def _best(matches: Rows, axes: Array, avoided: Vector) -> tuple[Lanes, Vector]:
    """Return the highest of the probe directions' `matches`, and the direction that has it.

    Directions near `avoided` are skipped. Each SIMD lane holds one voxel.
    """
    top = splat(-np.inf)
    best = (splat(0.0), splat(0.0), splat(1.0))
    for k in range(_PROBES):
        axis = splat(axes[k, 0]), splat(axes[k, 1]), splat(axes[k, 2])
        wins = (matches[k] > top) & (abs(dot(axis, avoided)) < APART)
        top = where(wins, matches[k], top)
        best = (
            where(wins, axis[0], best[0]),
            where(wins, axis[1], best[1]),
            where(wins, axis[2], best[2]),
        )
    return top, best


@kernel
def _best_probes(
    residuals: Floats2,
    responses: Floats2,
    axes: Floats2,
    scratch: Floats1,
    match: Floats1,
    found: Floats3,
) -> None:
    """Find the two distinct probe directions whose signals best match each voxel's residuals.

    This is the compiled loop of `best_probes`. It fills `match` and `found`, for `WIDTH` voxels at
    a time.
    """
    own = as_rows(scratch)
    matches = stack_rows(_PROBES)
    results = stack_rows(7)
    for first in range(0, len(residuals), WIDTH):
        lanes = min(WIDTH, len(residuals) - first)
        for lane in range(lanes):
            for i in range(residuals.shape[1]):
                own[i, lane] = residuals[first + lane, i]
        # Two at once, as each sum must wait for its own last addition.
        for k in range(0, _PROBES, 2):
            even = odd = splat(0.0)
            for i in range(residuals.shape[1]):
                even += own[i] * responses[k, i]
                odd += own[i] * responses[k + 1, i]
            matches[k] = even
            matches[k + 1] = odd
        results[6], best = _best(matches, axes, (splat(0.0), splat(0.0), splat(0.0)))
        results[0], results[1], results[2] = best
        results[3], results[4], results[5] = _best(matches, axes, best)[1]
        for lane in range(lanes):
            match[first + lane] = results[6, lane]
            for k in range(6):
                found[k // 3, first + lane, k % 3] = results[k, lane]
