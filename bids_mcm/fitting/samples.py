"""Bootstrap samples of each voxel's fascicles, for probabilistic tracking."""

from functools import partial

import numpy as np

from bids_mcm.fitting.estimator import Estimator
from bids_mcm.fitting.replicates import wild_replicates
from bids_mcm.fitting.selection.answer import padded
from bids_mcm.fitting.selection.decide import combine
from bids_mcm.fitting.selection.judge import CandidateScores, assess
from bids_mcm.fitting.selection.pairing import matched_to, sized, with_spare_axes
from bids_mcm.fitting.selection.plan import Batch, Plan
from bids_mcm.fitting.selection.sampled import SAMPLES, encode
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner


def bootstrap_samples(estimator: Estimator, seed: int, runner: Runner) -> Array:
    """Draw wild bootstrap samples of each voxel's fascicles, for probabilistic tractography.

    Parameters
    ----------
    estimator : Estimator
        The scan's voxels and model, from `calibrate`.
    seed : int
        The random seed.
    runner : Runner
        Shares the voxels among threads.

    Returns
    -------
    ndarray of uint16, shape (voxels, 50, fascicles, 3)
        Each fascicle's fraction, polar angle and azimuth in 50 samples, which `sampled.decode`
        unpacks. The fascicles of every sample are ordered to match those of the original fit.
    """
    work = partial(_draw, estimator.plan, seed)
    return runner.lighter(4).over_voxels("Drawing samples", estimator.count, estimator.batch, work)[
        "samples"
    ]


def _draw(plan: Plan, seed: int, batch: Batch) -> Maps:
    """Refit wild bootstrap replicates of one batch of voxels, and keep each as a sample for
    tracking.

    Each replicate's fascicles are ordered to match those of the original fit.
    """
    first = assess(plan, batch)
    reference = sized(*_filled(plan, first))
    samples = []
    for drawn in wild_replicates(plan, batch, first, seed, SAMPLES):
        fractions, axes = _filled(plan, assess(plan, drawn, first.starts))
        order = matched_to(reference, sized(fractions, axes))
        samples.append(
            encode(padded(fractions[order], plan.slots), padded(axes[order], plan.slots))
        )
    return {"samples": np.stack(samples, axis=1)}


def _filled(plan: Plan, judged: CandidateScores) -> tuple[Array, Array]:
    """Return a fit's fractions and directions, giving a direction even to absent fascicles.

    These come from the largest model that was fitted, because trackers follow even a fascicle of
    fraction 0.
    """
    answer = with_spare_axes(combine(plan, judged), judged.fits.members[-1].axes)
    return answer.amplitudes, answer.axes
