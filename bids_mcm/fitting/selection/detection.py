"""The detection limit: the smallest further fascicle that would be found with 80% power."""

from dataclasses import replace

import numpy as np

from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.linear import multiply, row_sums
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.models.angular import ANGULAR_MODEL
from bids_mcm.fitting.models.candidates import Candidates, SearchOptions, descend
from bids_mcm.fitting.selection.counting import (
    AngularSignal,
    angular_prediction,
    full_voxel,
    overdispersion,
    third_rebate,
)
from bids_mcm.fitting.selection.plan import Batch
from bids_mcm.fitting.tuning import TUNED
from bids_mcm.utils.arrays import Array

Z_OF_POWER = 0.84  # four in five of a normal distribution lie above -0.84
TRIAL_FRACTION = 0.15
OVERFULL = 2.0  # spreads above a full voxel, where no fascicle can be added
ABSORBING = SearchOptions(starts=1, max_steps=2, tolerance=0.3, near=True)


def detection_limit(signal: AngularSignal, batch: Batch, fits: Candidates, chosen: Array) -> Array:
    """Estimate the smallest further fascicle that each voxel would reveal with 80% power.

    The result (voxels,) is the fraction of a fascicle at right angles to those found, or 1 if none
    could be detected. `fits` hold 0, 1, ... fascicles, and `chosen` is each voxel's selected
    number.

    A trial fascicle is added to the chosen candidate's noise-free signal, and that candidate is
    fitted again. What it cannot absorb is the score λ that a further fascicle would gain, which
    grows as the fraction squared. With noise that is a share ρ² of the variance, the gain is about
    (√λ + ρ·z)² + 2ρ², for a standard normal z.
    """
    limit = np.ones(len(chosen), np.float32)
    discount, full = overdispersion(signal, fits), full_voxel(signal, fits)
    for member in fits.members[:-1]:
        rows = np.flatnonzero(chosen == member.count)
        observed = signal.observed.take(rows)
        assert observed.weights is not None and observed.variance is not None
        typical = {"sharpness": np.full(len(rows), signal.sharpness, np.float32)}
        found = replace(member.take(rows), shared=typical)
        planted = replace(
            found,
            amplitudes=np.pad(found.amplitudes, [(0, 0), (0, 1)], constant_values=TRIAL_FRACTION),
            axes=np.hstack([found.axes, at_right_angles(found.axes)[:, None]]),
        )
        trial = replace(observed, measured=angular_prediction(observed, planted))
        if member.count:
            left = descend(ANGULAR_MODEL, trial, [found], ABSORBING)[1]
        else:
            left = row_sums(np.square(trial.measured) * observed.weights)
        per_unit = np.sqrt(left / observed.variance) / TRIAL_FRACTION + 1e-6
        noise = np.sqrt(signal.noise_share[rows])
        margin = Z_OF_POWER * noise / per_unit
        size = np.zeros(len(rows), np.float32)
        penalty = TUNED.fascicle_penalty - (third_rebate(signal)[rows] if member.count == 2 else 0)
        for _ in range(3):  # a fuller voxel raises the price, which asks for a larger fascicle
            excess = np.maximum(found.s0 + size - full[rows], 0) / TUNED.full_voxel_spread
            price = (penalty + np.square(excess)) * discount[rows] if member.count else penalty
            to_win = np.sqrt(price - 2 * np.square(noise)) / per_unit
            size = np.minimum(np.maximum(to_win, batch.least_fraction) + margin, 1)
        unseen = (excess > OVERFULL) & (member.count > 0)
        # Three at right angles cancel in order 2, so each must show as the new one does.
        if member.count > 1:
            unseen |= found.amplitudes.min(axis=1) < to_win + margin
        limit[rows] = np.where(unseen, 1, size)
    limit /= _contrast(signal, batch.observed)
    return np.minimum(limit, 1)


def _contrast(signal: AngularSignal, observed: Observations) -> Array:
    """Return the share of a fascicle's anisotropy that the noise floor leaves, about S/√(S² + σ²).

    The detection limit is divided by it.
    """
    if observed.noise == Noise.GAUSSIAN or observed.variance is None:
        return np.ones(1, np.float32)
    counting = np.square(signal.basis.vectors[:, signal.basis.orders == 2]).mean(axis=1)
    # A harmonic mean, because the faintest shell loses most.
    inverse = multiply(
        1 / (np.square(observed.measured) + observed.variance[:, None]), counting[:, None]
    )[:, 0]
    return np.asarray(np.sqrt(np.maximum(1 - observed.variance * inverse, 0.1)))


def at_right_angles(axes: Array) -> Array:
    """Return a unit vector perpendicular to the first two of each voxel's axes (voxels, n, 3)."""
    count = axes.shape[1]
    if count == 0:
        return np.tile(np.float32(3**-0.5), (len(axes), 3))
    other = (
        axes[:, 1] if count > 1 else np.eye(3, dtype=np.float32)[np.abs(axes[:, 0]).argmin(axis=1)]
    )
    normal = np.cross(axes[:, 0], other)
    return np.asarray(normal / (np.sqrt(sum(np.square(normal).T))[:, None] + 1e-20))
