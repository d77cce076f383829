"""The default method of counting fascicles.

It fits the scan's own single-fascicle response to the anisotropic ("angular") part of the signal,
which is expressed as coordinates in a spherical-harmonic basis.

Most of the model's error lies in the harmonics of order 2, and most evidence for a further fascicle
in the higher ones. So each coordinate's variance is max(σ², floor²) + εₗ·A, where A is the voxel's
anisotropy.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bids_mcm.core.linear import row_sums
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.calibration import Response
from bids_mcm.fitting.models.angular import ANGULAR_MODEL, AngularBasis, angular_basis
from bids_mcm.fitting.models.candidates import (
    GUIDED,
    WARM,
    Candidates,
    SearchOptions,
    best_fit,
    refit_candidates,
)
from bids_mcm.fitting.models.fan import fit_fans
from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.models.probes import PROBE_AXES, best_probes
from bids_mcm.fitting.selection.plan import Batch
from bids_mcm.fitting.tuning import TUNED
from bids_mcm.utils.arrays import Array, take_rows

ROUGH = SearchOptions(starts=1, max_steps=2, tolerance=0.5)


@dataclass(frozen=True)
class AngularSignal:
    """The anisotropic part of some voxels' signal, in the basis in which fascicles are counted.

    `level` (voxels,) is the total fascicle fraction that the direction-averaged signal suggests.

    `observed.variance` is the variance of a coordinate whose weight is 1.
    """

    basis: AngularBasis
    observed: Observations
    level: Array
    # The sum of squares beyond the coordinates, over the variance of a higher order.
    leftover: Array
    response: Response
    sharpness: float  # the mean of its prior
    noise_share: Array  # of the variance of a higher order; the rest is tolerance


def angular_signal(batch: Batch, response: Response, tolerance: float) -> AngularSignal:
    """Project a batch of voxels on spherical harmonics, ready for counting their fascicles.

    Each coefficient is weighted by its variance: that of the noise, plus a share of the voxel's
    anisotropy that allows for the model's own error. That share grows with `tolerance`, and is
    largest for order 2.
    """
    assert batch.noise_variance is not None
    basis = angular_basis(batch.observed.points, 1000 * response.diffusivity)
    coordinates, level, leftover = basis.summarise(batch.observed)
    high = basis.orders > 2
    emphasis = np.where(high, TUNED.high_order_anisotropy, 1).astype(np.float32)
    anisotropy = np.maximum(
        row_sums(np.square(coordinates) * emphasis) - emphasis.sum() * batch.noise_variance, 0
    )
    # A given ε above the learnt range goes to the higher orders. In order 2 it would hide the first
    # fascicle too.
    tolerance, excess = (
        min(tolerance, TUNED.most_tolerance),
        max(tolerance - TUNED.most_tolerance, 0),
    )
    order_two = TUNED.order_two_tolerance * tolerance
    higher = (
        min(TUNED.high_order_tolerance[0] + TUNED.high_order_tolerance[1] * tolerance, order_two)
        + excess
    )
    shares = np.where(high, higher, order_two)
    variance = np.maximum(batch.noise_variance, np.float32(batch.least_variance))
    weights = 1 / (1 + (anisotropy / variance)[:, None] * shares.astype(np.float32))
    sharpness = response.sharpness / (
        1 + TUNED.dispersion * max(tolerance - TUNED.least_tolerance, 0)
    )
    prior = sharpness, variance / (TUNED.sharpness_spread * response.sharpness) ** 2
    observed = Observations(
        basis.points, coordinates, variance=variance, weights=weights, priors={"sharpness": prior}
    )
    return AngularSignal(
        basis,
        observed,
        level,
        leftover / (variance + higher * anisotropy),
        response,
        sharpness,
        batch.noise_variance * weights[:, -1] / variance,
    )


def fit_angular(signal: AngularSignal, largest: int) -> Candidates:
    """Fit 0 to `largest` fascicles to the anisotropic part of each voxel's signal.

    Each fit starts from the one before it, plus the direction that best matches that one's
    residuals. The second fascicle gets a second start in another direction. Where the residuals are
    too small for a further fascicle to be selected, a rough fit saves time.
    """
    observed = signal.observed
    voxels = len(signal.level)
    assert observed.weights is not None and observed.variance is not None
    probes = signal.basis.responses(PROBE_AXES, signal.sharpness).astype(np.float32)
    energy = row_sums(observed.weights * np.square(probes).mean(axis=0)) + 1e-20
    size = np.linalg.norm(probes, axis=1) + 1e-20
    probes *= (size.mean() / size)[:, None]
    nothing = np.zeros((voxels, 0), np.float32)
    typical = {"sharpness": np.full(voxels, signal.sharpness, np.float32)}
    members = [Candidate(nothing, nothing, np.zeros((voxels, 0, 3), np.float32), typical, {})]
    costs = [_energy(observed)]
    residuals = observed.measured
    # What the next candidate could gain at most, before its own price.
    to_beat = costs[0] / observed.variance
    for count in range(1, largest + 1):
        smaller = members[-1]
        (match, best, second) = best_probes(observed.weights * residuals, probes)
        new = np.maximum(match / energy, 1e-3)
        start = ANGULAR_MODEL.pack(
            _with_axis(smaller, best, np.vstack([smaller.amplitudes.T, new]).T)
        )
        close = (to_beat > TUNED.fascicle_penalty) | (count == 1)
        mixture = ANGULAR_MODEL.mixture(count)
        rows = np.flatnonzero(close)
        rest = np.flatnonzero(~close)
        starts = [take_rows(start, rows)]
        if count == 2:
            equal = np.repeat(0.65 * smaller.amplitudes, 2, axis=1)
            starts.append(
                ANGULAR_MODEL.pack(_with_axis(replace(smaller, shared=typical), second, equal))[
                    rows
                ]
            )
        solutions = np.empty(start.shape, np.float32)
        cost = np.empty(voxels, np.float32)
        solutions[rows], cost[rows] = best_fit(
            mixture, observed.take(rows), np.stack(starts, axis=1), GUIDED
        )
        solutions[rest], cost[rest] = best_fit(
            mixture, observed.take(rest), start[rest, None], ROUGH
        )
        members.append(member := ANGULAR_MODEL.unpack(solutions, count))
        costs.append(cost)
        if count < largest:
            residuals = observed.measured - mixture.predict(observed.points, solutions)
            own = cost / observed.variance + level_cost(signal, member.s0, member.s0)
            to_beat = np.minimum(own, to_beat - TUNED.fascicle_penalty)
    return Candidates(tuple(members), np.transpose(costs))


def refit_angular(signal: AngularSignal, previous: Candidates) -> Candidates:
    """Refit 0, 1, ... fascicles to a slightly changed anisotropic signal, such as a bootstrap
    replicate.

    Each fit starts from its `previous` solution.
    """
    fits = refit_candidates(
        ANGULAR_MODEL, signal.observed, replace(previous, members=previous.members[1:]), WARM
    )
    return Candidates(
        (previous.members[0], *fits.members),
        np.column_stack([_energy(signal.observed), fits.costs]),
    )


def angular_prediction(observed: Observations, member: Candidate) -> Array:
    """Predict the spherical-harmonic coefficients of the signal from the fitted fascicles
    `member`.
    """
    return ANGULAR_MODEL.mixture(member.count).predict(observed.points, ANGULAR_MODEL.pack(member))


def angular_scores(signal: AngularSignal, fits: Candidates, least_fraction: float) -> Array:
    """Score the fits with 0, 1, ... fascicles by a modified AIC. Lower is better.

    The result has shape (voxels, fits). Implausible total fractions are penalised, and gains are
    discounted in voxels that no fit explains.

    A candidate gets no credit for a fascicle that is too small, or too close to another. Where a
    crossing would win, one fanning bundle may replace the candidate with one fascicle.
    """
    assert signal.observed.variance is not None
    scores = fits.costs / signal.observed.variance[:, None].astype(float)
    discount = overdispersion(signal, fits)
    scores[:, 2:] = scores[:, 1:2] + (scores[:, 2:] - scores[:, 1:2]) / discount[:, None]
    full = full_voxel(signal, fits)
    # A lone fascicle that is larger than the voxel is probably motion at the brain's edge. Clear
    # evidence still wins.
    excess = (
        np.maximum(fits.members[1].s0 - max(1, signal.response.fraction / TUNED.full_voxel), 0)
        / TUNED.full_voxel_spread
    )
    scores[:, 1:] += np.minimum(np.square(excess), TUNED.fascicle_penalty)[:, None]
    for member in fits.members[1:]:
        own = scores[:, member.count] + level_cost(signal, member.s0, full)
        doubtful = (
            np.minimum.reduce(list(member.amplitudes.T)) <= least_fraction
        ) | _has_close_pair(signal.response, member)
        scores[:, member.count] = np.where(
            doubtful, np.maximum(own, scores[:, member.count - 1]), own
        )
    if len(fits.members) > 3:
        has_earned = scores[:, 3] < scores[:, 2]
        scores[has_earned, 3:] -= third_rebate(signal)[has_earned, None]
    scores += TUNED.fascicle_penalty * np.arange(len(fits.members))
    if len(fits.members) > 2:
        least_of_fan = TUNED.fascicle_penalty + TUNED.fan_penalty
        rows = np.flatnonzero((scores.argmin(axis=1) > 1) & (scores[:, 1] > least_of_fan))
        fan = least_of_fan + _misfit_of_fan(signal, fits, rows, discount[rows], full[rows])
        scores[rows, 1] = np.minimum(scores[rows, 1], fan)
    return scores


def third_rebate(signal: AngularSignal) -> Array:
    """Return each voxel's reduction of the AIC penalty for a third fascicle.

    The penalty guards against fitting noise, so it is lowered to the extent that the variance is
    tolerance for misfit. A clinical scan gets no reduction, as most third fascicles that it would
    gain are false.
    """
    richness = np.interp(len(signal.basis.vectors), TUNED.rich_volumes, (0, 1))
    return np.asarray(np.float32(TUNED.third_rebate * richness) * (1 - signal.noise_share))


def _misfit_of_fan(
    signal: AngularSignal, fits: Candidates, rows: Array, discount: Array, full: Array
) -> Array:
    """Score a single fanning bundle as the alternative to a crossing, in the voxels `rows`.

    The fan is centred on the one-fascicle fit and spreads in the plane of the two-fascicle fit.
    Return the χ² of its best shape, with the same `discount` of gains and the same penalty on the
    total fraction that crossings get.
    """
    observed = signal.observed
    assert observed.weights is not None and observed.variance is not None
    axes = fits.members[1].axes[rows, 0]
    pair = fits.members[2].axes[rows]
    across = np.cross(np.cross(pair[:, 0], pair[:, 1]), axes)
    across /= np.sqrt(row_sums(np.square(across)))[:, None] + np.float32(1e-20)
    costs, fractions = fit_fans(
        signal.basis,
        signal.response.sharpness,
        observed.measured[rows],
        observed.weights[rows],
        axes,
        across,
    )
    single = fits.costs[rows, 1]
    misfits = (single + (costs.T - single) / discount) / observed.variance[rows]
    misfits += level_cost(replace(signal, level=signal.level[rows]), fractions.T, full)
    return np.asarray(misfits.min(axis=0, initial=np.inf))


def overdispersion(signal: AngularSignal, fits: Candidates) -> Array:
    """Return each voxel's factor by which the evidence for further fascicles is divided.

    It exceeds 1 where even the best fit leaves larger residuals than noise would.

    It is the square of χ² over its mean plus one standard deviation, and at least 1. Motion and
    pulsation spoil neighbours alike, so pooling does not average them away, and they would be read
    as crossings.
    """
    freedom = max(
        signal.basis.leftover_freedom + len(signal.basis.orders) - 3 * fits.members[-1].count, 0
    )
    left = np.minimum.reduce(list(fits.costs.T)) / signal.observed.variance + signal.leftover
    return np.asarray(
        np.maximum((left + 1) / (freedom + 1 + np.sqrt(2 * freedom)), 1) ** TUNED.overdispersion
    )


def full_voxel(signal: AngularSignal, fits: Candidates) -> Array:
    """Return the total fascicle fraction above which each voxel's fit is penalised as implausible.

    It is the largest of a constant, the scan's typical single fascicle, and the voxel's
    one-fascicle fit.
    """
    return np.asarray(
        np.maximum(fits.members[1].s0, max(TUNED.full_voxel, signal.response.fraction))
    )


def level_cost(signal: AngularSignal, total: Array, full: Array) -> Array:
    """Return the penalty, in units of AIC, for an implausible `total` fraction of fascicles.

    One term grows once the total exceeds `full`. The other grows as it departs from the fraction
    that the direction-averaged signal suggests.
    """
    cost = np.square(np.maximum(total - full, 0) / TUNED.full_voxel_spread)
    if prior := signal.response.level:
        z = (total - prior.mean * signal.level) / prior.standard_deviation
        cost += TUNED.level_cost[0] * np.log1p(np.square(z) / TUNED.level_cost[1])
    return np.asarray(cost)


def _has_close_pair(response: Response, member: Candidate) -> Array:
    """Mark the voxels in which two fascicles are close enough to be one fanning bundle."""
    width = np.sqrt(np.maximum(np.log(response.sharpness / member.shared["sharpness"]), 0))
    limit = np.cos(np.radians(TUNED.fan_angle[0] + TUNED.fan_angle[1] * width))
    found = np.zeros(len(width), bool)
    for first, second in combinations(member.axes.transpose(1, 2, 0), 2):
        found |= np.abs(sum(first * second)) > limit
    return found


def _energy(observed: Observations) -> Array:
    """Return each voxel's weighted sum of squares, which is the cost of fitting no fascicle."""
    return row_sums(np.square(observed.measured) * observed.weights)


def _with_axis(smaller: Candidate, axis: Array, amplitudes: Array) -> Candidate:
    """Add a fascicle along `axis` (voxels, 3) to a fit, and give all fascicles these
    `amplitudes`.
    """
    return replace(
        smaller, amplitudes=amplitudes, axes=np.hstack([smaller.axes.T, axis.T[:, None]]).T
    )
