"""The .632+ bootstrap estimate of prediction error (Efron and Tibshirani 1997; Scherrer et al.
2013).
"""

from dataclasses import replace

import numpy as np

from bids_mcm.core.linear import row_means
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.models.candidates import WARM, Candidates, descend, member_signal
from bids_mcm.fitting.models.model import Model
from bids_mcm.utils.arrays import Array

REPLICATES = 50


def point632_plus(apparent: Array, left_out: Array, uninformed: Array) -> Array:
    """Compute the .632+ estimate of prediction error (Efron and Tibshirani 1997, eq. 31 and 32).

    It combines the errors on the fitted data (`apparent`), on left-out data, and on shuffled data
    (`uninformed`).
    """
    capped = np.minimum(left_out, uninformed)
    overfitting = np.where(
        capped > apparent, (capped - apparent) / np.maximum(uninformed - apparent, 1e-30), 0
    )
    extra = (capped - apparent) * 0.368 * 0.632 * overfitting / (1 - 0.368 * overfitting)
    return np.asarray(0.368 * apparent + 0.632 * left_out + extra)


def draw_counts(shells: Array, seed: int) -> Array:
    """Draw how often each bootstrap replicate holds each volume, as (replicates, volumes).

    Each shell is resampled on its own, and b0 volumes all stay.
    """
    rng = np.random.default_rng(seed)
    counts = np.ones((REPLICATES, len(shells)), np.float32)
    for shell in np.unique(shells[shells > 0]):
        size = int((shells == shell).sum())
        counts[:, shells == shell] = rng.multinomial(size, np.full(size, 1 / size), REPLICATES)
    return counts


def prediction_errors(
    model: Model, observed: Observations, fits: Candidates, shells: Array, seed: int
) -> Array:
    """Estimate the prediction error of the fits with 0, 1, ... fascicles by the .632+ bootstrap.

    The result (voxels, fits) is the mean squared error expected on new diffusion-weighted volumes.
    """
    counts = draw_counts(shells, seed)
    absent = (counts == 0).sum(axis=0)
    scored = absent > 0
    shares = ((counts == 0)[:, scored] / absent[scored]).astype(np.float32)
    measured = observed.measured[:, scored]
    errors = []
    used = 1 if observed.weights is None else observed.weights[:, scored]
    for member in fits.members:
        fitted = member_signal(model, observed, member)[:, scored]
        left_out = np.zeros(len(measured))
        for count, share in zip(counts, shares, strict=True):
            weights = count * (
                np.ones_like(observed.measured) if observed.weights is None else observed.weights
            )
            refit, _ = descend(model, replace(observed, weights=weights), [member], WARM)
            left_out += row_means(
                np.square(measured - member_signal(model, observed, refit)[:, scored])
                * share
                * used
            )
        ours, theirs = row_means(measured), row_means(fitted)
        uninformed = row_means(
            np.square(measured - ours[:, None]) + np.square(fitted - theirs[:, None])
        ) + np.square(ours - theirs)
        errors.append(
            point632_plus(row_means(np.square(measured - fitted) * used), left_out, uninformed)
        )
    return np.column_stack(errors)
