"""Bootstrap samples of each voxel's fascicles, for probabilistic tracking."""

from functools import partial

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.fitting import Prepared
from bids_mcm.runner import Maps, Runner
from bids_mcm.selection.answer import padded
from bids_mcm.selection.decide import assess, combine
from bids_mcm.selection.pairing import matched_to
from bids_mcm.selection.plan import Batch, Plan
from bids_mcm.selection.sampled import SAMPLES, encode
from bids_mcm.stats.replicates import wild_replicates


def bootstrap_samples(prepared: Prepared, seed: int, runner: Runner) -> Array:
    work = partial(_draw, prepared.plan, seed)
    return runner.lighter(4).over_voxels("Drawing samples", prepared.count, prepared.batch, work)["samples"]


def _draw(plan: Plan, seed: int, batch: Batch) -> Maps:
    first = assess(plan, batch)
    reference = _filled(combine(plan, first).axes[:, : plan.largest], first.fits.members[-1].axes)
    samples = []
    for replicate in wild_replicates(plan, batch, first, seed, SAMPLES):
        answer = combine(plan, replicate)
        axes = _filled(answer.axes[:, : plan.largest], replicate.fits.members[-1].axes)
        order = matched_to(reference, axes, answer.amplitudes[:, : plan.largest])
        samples.append(encode(padded(answer.amplitudes[order], plan.slots), padded(axes[order], plan.slots)))
    return {"samples": np.stack(samples, axis=1)}


def _filled(axes: Array, spare: Array) -> Array:
    """Empty slots take the spare axes that are left over, as trackers follow even a fascicle of no size."""
    return np.where(axes.any(axis=2, keepdims=True), axes, spare[matched_to(axes, spare)])
