"""Fit a batch of voxels by a plan, score its candidates and turn them into maps."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.mixture import Array, Observations
from bids_mcm.models.candidates import GUIDED, THOROUGH, Candidates, expected_signal, fit_candidates
from bids_mcm.models.model import Candidate, Model
from bids_mcm.runner import Maps
from bids_mcm.selection import criteria
from bids_mcm.selection.answer import as_fractions, choose, padded, tidy
from bids_mcm.selection.averaging import averaged_compartments, merge
from bids_mcm.selection.pairing import average_paired
from bids_mcm.voxels import row_means


@dataclass(frozen=True)
class Plan:
    """What is the same for all voxels. Candidates run to `largest` fascicles, and maps to `slots`."""

    model: Model
    selection: str
    largest: int
    slots: int


@dataclass(frozen=True)
class Batch:
    """Voxels ready to fit. Everything but `scale` is in units of `scale`."""

    observed: Observations
    scale: Array
    own_signal: Array  # before any pooling with neighbours
    tolerated: Array | None = None  # the variance of noise and misfit together
    least_fraction: Array | None = None


def fit_batch(plan: Plan, batch: Batch) -> Candidates:
    return fit_candidates(plan.model, batch.observed, plan.largest, GUIDED if batch.observed.priors else THOROUGH)


def score(plan: Plan, batch: Batch, fits: Candidates) -> Array:
    """Each candidate's criterion, for the signal in its own units."""
    observed, volumes = batch.observed, len(batch.observed.points)
    # A scalar that a prior holds is not free; the isotropic candidate has no prior.
    freedom = np.array([plan.model.freedom(n, observed.priors if n else ()) for n in range(plan.largest + 1)])
    if batch.tolerated is not None:
        return _earned_costs(fits, batch.least_fraction) / batch.tolerated[:, None].astype(float) + 2 * freedom
    if observed.noise == Noise.RICIAN and observed.variance is not None:
        deviance = fits.costs / observed.variance[:, None].astype(float)
    else:
        deviance = criteria.profile_deviance(fits.costs, volumes) + 2 * volumes * np.log(
            batch.scale[:, None], dtype=float
        )
    name = plan.model.averaging_criterion if plan.selection == "average" else plan.selection
    deviance[:, : plan.model.fewest] = criteria.LEFT_OUT
    return np.asarray(deviance + criteria.penalty(name, freedom + 1, volumes))


def _earned_costs(fits: Candidates, least_fraction: Array | None) -> Array:
    """A candidate gets no credit for a fascicle too small to be believed."""
    costs = fits.costs.copy()
    for member in fits.members[1:]:
        too_small = np.minimum.reduce(list(member.amplitudes.T)) <= least_fraction * member.s0
        here = costs[:, member.count]
        here[:] = np.where(too_small, np.maximum(here, costs[:, member.count - 1]), here)
    return costs


def combine(plan: Plan, fits: Candidates, weights: Array) -> Candidate:
    """The one answer of each voxel, as fractions."""
    members = [plan.model.for_averaging(as_fractions(member)) for member in fits.members]
    if plan.selection == "auto":
        answer = average_paired(members, weights)
    elif plan.selection == "average":
        answer = merge(averaged_compartments(members, weights), plan.largest, weights[:, 0])
    else:
        answer = choose(members, weights.argmax(axis=1))
    return tidy(plan.model.from_averaging(answer), plan.slots)


def decide(plan: Plan, batch: Batch) -> Maps:
    fits = fit_batch(plan, batch)
    scores = score(plan, batch, fits)
    weights = criteria.akaike_weights(scores).astype(np.float32)
    answer = combine(plan, fits, weights)
    best = weights.argmax(axis=1)
    residuals = batch.own_signal - expected_signal(plan.model, batch.observed, fits, best)
    s0 = np.column_stack([member.s0 for member in fits.members])
    averaged = plan.selection in ("auto", "average")
    criterion = np.full((len(best), plan.slots + 1), criteria.LEFT_OUT, np.float32)
    criterion[:, : plan.largest + 1] = scores
    vectors = [member.axes * as_fractions(member).amplitudes[..., None] for member in fits.members[1:]]
    maps = {
        "count": np.asarray(sum((answer.amplitudes > 0).T), np.uint8),
        "directions": answer.axes,
        "vf": answer.amplitudes,
        "isotropic": answer.isotropic,
        "weights": padded(weights, plan.slots + 1),
        "criterion": criterion,
        "confidence": criteria.confidence_set_size(weights).astype(np.uint8),
        "evidence": criteria.log_evidence_ratio(scores).astype(np.float32),
        "s0": batch.scale * (sum((weights * s0).T) if averaged else s0[np.arange(len(best)), best]),
        "rmse": batch.scale * np.sqrt(row_means(np.square(residuals))),
        "candidates": np.hstack(vectors),
    }
    return maps | plan.model.to_maps(answer)
