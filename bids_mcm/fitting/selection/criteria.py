"""Information criteria and what follows from them (Stamm et al. 2014, section 2.1)."""

from itertools import accumulate

import numpy as np

from bids_mcm.utils.arrays import Array

CONFIDENCE_LEVEL = 0.95
# Stands for infinity, which maps must not hold, in a candidate that was left out.
LEFT_OUT = 1e30


def penalty(criterion: str, parameters: Array, volumes: Array | int) -> Array:
    """Return the term that AIC, AICc or BIC adds to -2 log L for these numbers of parameters."""
    if criterion == "bic":
        return np.asarray(parameters * np.log(volumes))
    if criterion == "aicc":
        return 2 * parameters + 2 * parameters * (parameters + 1) / np.maximum(
            volumes - parameters - 1, 1e-3
        )
    return 2.0 * parameters


def profile_deviance(sse: Array, volumes: Array | int) -> Array:
    """Return N·ln(SSE/N), which is -2 log L for Gaussian noise of unknown σ, up to a constant.

    The floor is float32's rounding of a signal near 1, so noise-free data choose the smallest
    model.
    """
    return np.asarray(volumes * np.log(np.maximum(sse.astype(np.float64) / volumes, 1e-11)))


def akaike_weights(scores: Array) -> Array:
    """Turn information criteria into Akaike weights exp(-Δ/2), which sum to 1 along the last axis.

    Δ is each score's excess over the lowest.
    """
    scores = np.asfortranarray(scores)  # with few candidates, NumPy is then several times as fast
    likelihood = np.exp(-0.5 * np.minimum(scores - scores.min(axis=-1, keepdims=True), 300))
    return np.asarray(likelihood / likelihood.sum(axis=-1, keepdims=True))


def confidence_set_size(weights: Array) -> Array:
    """Count how many models, best first, are needed to reach 95% of the Akaike `weights`."""
    best_first = np.moveaxis(np.sort(weights, axis=-1), -1, 0)[::-1]
    return np.asarray(1 + sum(reached < CONFIDENCE_LEVEL for reached in accumulate(best_first)))


def log_evidence_ratio(scores: Array) -> Array:
    """Return log10 of the best model's Akaike weight over the second best's.

    It is computed from the information criteria `scores` (..., models), so that it cannot overflow.
    """
    ordered = np.sort(scores, axis=-1)
    return np.asarray((ordered[..., 1] - ordered[..., 0]) / (2 * np.log(10)))
