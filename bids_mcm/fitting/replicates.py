"""Bootstrap replicates of a batch of voxels.

A replicate's random draws are made per volume and shared by all voxels. So they do not depend on
chunks or threads, and replicates keep the scan's spatial correlation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_mcm.core.linear import row_means
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.informed import HIDDEN_NOISE
from bids_mcm.fitting.models.candidates import Candidates, expected_signal
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.selection.judge import CandidateScores, fit_batch
from bids_mcm.fitting.selection.plan import Batch, Plan
from bids_mcm.utils.arrays import Array

# The fit passes through a volume with more leverage, such as a lone b0, so its residual says
# nothing.
HIGHEST_LEVERAGE = 0.8


def leverages(model: Model, observed: Observations, fits: Candidates, chosen: Array) -> Array:
    """Compute each measurement's leverage, by which the wild bootstrap rescales its residual.

    The result (voxels, volumes) is the diagonal of J(JᵀJ)⁻¹Jᵀ, where J is the Jacobian of each
    voxel's fit with the `chosen` number of fascicles.
    """
    result = np.empty_like(observed.measured)
    for member in fits.members:
        rows = np.flatnonzero(chosen == member.count)
        mixture = model.mixture(member.count)
        taken = observed.take(rows)
        solutions = model.pack(member)[rows]
        jacobian = mixture.jacobian(taken.points, solutions, taken.warps).astype(float)
        if taken.weights is not None:
            jacobian *= taken.weights[:, None]
        jacobian[:, : mixture.bounded_count] *= mixture.off_bounds(solutions)[..., None]
        normal = jacobian @ jacobian.transpose(0, 2, 1) + 1e-9 * np.eye(mixture.freedom)
        result[rows] = (np.linalg.solve(normal, jacobian) * jacobian).sum(axis=1)
    return result


def wild_replicates(
    plan: Plan, batch: Batch, first: CandidateScores, seed: int, count: int
) -> Iterator[Batch]:
    """Yield `count` wild bootstrap replicates of a batch of voxels.

    Each is the signal predicted by the original fit, `first`, plus its leverage-corrected residuals
    with random signs.
    """
    observed = batch.observed
    fits = first.fits
    chosen = first.chosen
    fitted = expected_signal(plan.model, observed, fits, chosen)
    leverage = leverages(plan.model, observed, fits, chosen)
    residuals = observed.measured - fitted
    typical = np.sqrt(row_means(np.square(residuals)) / row_means(1 - leverage))
    corrected = residuals / np.sqrt(1 - np.minimum(leverage, HIGHEST_LEVERAGE))
    corrected = np.where(leverage > HIGHEST_LEVERAGE, typical[:, None], corrected)
    if observed.removed is not None:
        corrected = np.sqrt(np.square(corrected) + HIDDEN_NOISE * observed.removed[:, None])
    rng = np.random.default_rng(seed)
    for _ in range(count):
        signs = rng.choice(np.array([-1, 1], np.float32), len(observed.points))
        yield replace(batch, observed=replace(observed, measured=fitted + signs * corrected))


def repeat_replicates(
    plan: Plan, repeats: Sequence[Batch], seed: int, count: int
) -> Iterator[tuple[Batch, Candidates]]:
    """Yield bootstrap replicates in which each volume is drawn from one of the repeated scans.

    Each volume keeps its own gradient. See Stamm et al. 2014, section 3.2.

    The repeats hold the same voxels and have the same gain. Each replicate comes with the starts
    for its fit.
    """
    # A sample that one repeat lacks stands as its prediction from the other volumes.
    first = replace(repeats[0], observed=replace(repeats[0].observed, weights=None))
    ratios = [each.scale / first.scale for each in repeats]
    signals = np.stack(
        [
            each.observed.measured * ratio[:, None]
            for each, ratio in zip(repeats, ratios, strict=True)
        ],
        axis=1,
    )
    points = np.stack([each.observed.points for each in repeats])
    everything = replace(
        first.observed, points=points.reshape(-1, 3), measured=signals.reshape(len(signals), -1)
    )
    starts = fit_batch(plan, replace(first, observed=everything))
    if first.tolerated is not None:
        squares = np.square(ratios) / np.float32(len(repeats))
        tolerated = (np.array([each.tolerated for each in repeats]) * squares).sum(axis=0)
        noise = (np.array([each.noise_variance for each in repeats]) * squares).sum(axis=0)
        first = replace(first, tolerated=tolerated, noise_variance=noise)
    rng = np.random.default_rng(seed)
    volumes = np.arange(points.shape[1])
    for _ in range(count):
        pick = rng.integers(len(repeats), size=len(volumes))
        observed = replace(
            first.observed, points=points[pick, volumes], measured=signals[:, pick, volumes]
        )
        yield replace(first, observed=observed), starts
