"""Fit a batch of voxels, select the number of fascicles in each, and build the output maps."""

import numpy as np

from bids_mcm.core.linear import row_means
from bids_mcm.fitting.models.candidates import expected_signal
from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.selection import criteria
from bids_mcm.fitting.selection.answer import as_fractions, choose, padded, tidy
from bids_mcm.fitting.selection.averaging import averaged_compartments, merge
from bids_mcm.fitting.selection.detection import detection_limit
from bids_mcm.fitting.selection.judge import CandidateScores, assess
from bids_mcm.fitting.selection.pairing import average_paired
from bids_mcm.fitting.selection.plan import Batch, Plan
from bids_mcm.fitting.selection.sampled import encode
from bids_mcm.utils.compute.runner import Maps


def combine(plan: Plan, judged: CandidateScores) -> Candidate:
    """Reduce each voxel's fits with 0, 1, ... fascicles to its final model.

    The selections "auto" and "average" average the fits by their Akaike weights, and the others
    pick one. The result has fractions as amplitudes.
    """
    members = [plan.model.for_averaging(as_fractions(member)) for member in judged.fits.members]
    weights = judged.weights
    if plan.selection == "auto":
        answer = average_paired(members, weights)
    elif plan.selection == "average":
        answer = merge(averaged_compartments(members, weights), plan.largest, weights[:, 0])
    else:
        answer = choose(members, judged.chosen)
    return tidy(plan.model.from_averaging(answer), plan.slots)


def decide(plan: Plan, batch: Batch, detection_limits: bool = True) -> Maps:
    """Fit a batch of voxels, select their numbers of fascicles, and return the maps by name.

    The maps include `count` (voxels,), `directions` (voxels, slots, 3), the fractions `vf` (voxels,
    slots), and the candidates' `weights` (voxels, slots + 1). `s0` and `rmse` are in the image's
    units. The map `detectionlimit` is left out unless `detection_limits` is true.
    """
    judged = assess(plan, batch)
    fits = judged.fits
    scores = judged.scores
    weights = judged.weights
    best = judged.chosen
    answer = combine(plan, judged)
    residuals = batch.own_signal - expected_signal(plan.model, batch.observed, fits, best)
    s0 = np.column_stack([member.s0 for member in fits.members])
    averaged = plan.selection in ("auto", "average")
    criterion = np.full((len(best), plan.slots + 1), criteria.LEFT_OUT, np.float32)
    criterion[:, : plan.largest + 1] = scores
    vectors = [
        member.axes * as_fractions(member).amplitudes[..., None] for member in fits.members[1:]
    ]
    maps = {
        "count": np.asarray(sum((answer.amplitudes > 0).T), np.uint8),
        "directions": answer.axes,
        "vf": answer.amplitudes,
        "isotropic": answer.isotropic,
        "weights": padded(weights, plan.slots + 1),
        "criterion": criterion,
        "confidence": criteria.confidence_set_size(weights).astype(np.uint8),
        "evidence": judged.evidence.astype(np.float32),
        "s0": batch.scale * (sum((weights * s0).T) if averaged else s0[np.arange(len(best)), best]),
        "rmse": batch.scale * np.sqrt(row_means(np.square(residuals))),
        "candidates": np.hstack(vectors),
    }
    if judged.angular and detection_limits:
        maps["detectionlimit"] = detection_limit(judged.angular[0], batch, judged.angular[1], best)
    if posterior := judged.posterior:
        samples = encode(posterior.fractions, posterior.axes)
        maps["samples"] = np.pad(samples, [(0, 0), (0, 0), (0, plan.slots - plan.largest), (0, 0)])
        maps["vfmean"] = padded(posterior.mean_fractions, plan.slots)
    return maps | plan.model.to_maps(answer)
