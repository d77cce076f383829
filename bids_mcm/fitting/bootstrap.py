"""Bootstrap statistics of a fit, accumulated so that memory does not grow with the replicates."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bids_mcm.fitting.estimator import Estimator
from bids_mcm.fitting.models.candidates import Candidates
from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.replicates import repeat_replicates, wild_replicates
from bids_mcm.fitting.selection.answer import as_fractions, choose, padded
from bids_mcm.fitting.selection.decide import combine
from bids_mcm.fitting.selection.judge import assess, weigh
from bids_mcm.fitting.selection.pairing import matched_to
from bids_mcm.fitting.selection.plan import Batch, Plan
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner


class Moments:
    """Welford's running mean and variance."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Array = np.zeros((), np.float32)
        self._squares = self.mean

    def add(self, values: Array) -> None:
        """Update the mean and variance, element by element, with one more array of values."""
        self.count += 1
        change = values - self.mean
        self.mean = self.mean + change / self.count
        self._squares = self._squares + change * (values - self.mean)

    @property
    def variance(self) -> Array:
        """The sample variance of each element, with n - 1 in the denominator."""
        return np.maximum(self._squares, 0) / max(self.count - 1, 1)


def matched(reference: Array, other: Candidate) -> tuple[Array, Array]:
    """Reorder a refitted model's fascicles so that each lines up with the nearest original one.

    `reference` (voxels, fascicles, 3) holds the original directions. Return the reordered fractions
    and directions of `other`.
    """
    axes = padded(other.axes, reference.shape[1])
    fractions = padded(other.amplitudes, reference.shape[1])
    order = matched_to(reference, axes)
    return fractions[order], axes[order]


def cone_factor(residual_freedom: Array) -> Array:
    """Return √F(2, ν), which turns the root mean square angle of a direction into its 95% cone.

    F is the 95th percentile of the F distribution. Only about half of the residuals bear on any one
    direction, so ν is half of their degrees of freedom.
    """
    half = residual_freedom / 2
    return np.sqrt(half / 2 * (20 ** (2 / half) - 1))


def bootstrap_scan(estimator: Estimator, seed: int, replicates: int, runner: Runner) -> Maps:
    """Estimate the uncertainty of a single scan's fit by a wild bootstrap of its residuals.

    Each replicate is the fitted signal plus the leverage-corrected residuals with random signs.

    Parameters
    ----------
    estimator : Estimator
        The scan's voxels and model, from `calibrate`.
    seed, replicates : int
        The random seed, and the number of bootstrap replicates.
    runner : Runner
        Shares the voxels among threads.

    Returns
    -------
    dict of ndarray
        With L the largest number of fascicles, `bootmean` and `bootvariance` (voxels, L + 1) are
        the moments of the weights of the models with 0 to L fascicles. `cone` (voxels, L) is the
        half-angle of each direction's 95% confidence cone in degrees, and `vfspread` (voxels, L) is
        the standard deviation of each fraction. Both are conditional on the number of fascicles.
    """
    pooled_twice = estimator.pooled_twice()

    def batches(rows: slice) -> tuple[Batch, Batch | None]:
        return estimator.batch(rows), pooled_twice.batch(rows) if pooled_twice else None

    return runner.lighter(4).over_voxels(
        "Bootstrap",
        estimator.count,
        batches,
        partial(_single_scan, estimator.plan, seed, replicates),
    )


def bootstrap_repeats(
    repeats: Sequence[Estimator], seed: int, replicates: int, runner: Runner
) -> Maps:
    """Bootstrap the model weights by drawing each volume from one of several repeated scans.

    See Stamm et al. 2014, section 3.2. With R repeats, the variance is multiplied by R / (R - 1) to
    correct its bias.

    Parameters
    ----------
    repeats : sequence of Estimator
        The result of `calibrate` for each of two or more scans of the same voxels and gradients.
    seed, replicates : int
        The random seed, and the number of bootstrap replicates.
    runner : Runner
        Shares the voxels among threads.

    Returns
    -------
    dict of ndarray
        `repeatmean` and `repeatvariance` (voxels, L + 1) are the moments of the weights of the
        models with 0 to L fascicles.
    """
    work = partial(_repeated_scans, repeats[0].plan, seed, replicates)
    return runner.lighter(len(repeats)).over_voxels(
        "Bootstrap", repeats[0].count, lambda rows: [each.batch(rows) for each in repeats], work
    )


def bootstrap_joined(estimator: Estimator, seed: int, replicates: int, runner: Runner) -> Maps:
    """Bootstrap the Akaike weights of repeated scans that were concatenated and fitted as one.

    This is the wild bootstrap of `bootstrap_scan`, and takes the same arguments. It returns the
    maps `repeatmean` and `repeatvariance` (voxels, L + 1), which are the moments of the weights of
    the models with 0 to L fascicles.
    """
    work = partial(_joined_scans, estimator.plan, seed, replicates)
    return runner.lighter(2).over_voxels("Bootstrap", estimator.count, estimator.batch, work)


def _joined_scans(plan: Plan, seed: int, replicates: int, batch: Batch) -> Maps:
    """Run the wild bootstrap of `bootstrap_joined` on one batch of voxels.

    Return the mean and variance, over the replicates, of the Akaike weight of each number of
    fascicles.
    """
    first = assess(plan, batch)
    tested = Moments()
    for drawn in wild_replicates(plan, batch, first, seed, replicates):
        tested.add(weigh(plan, drawn, first.starts))
    return _moment_maps("repeat", plan, tested.mean, tested.variance)


def _single_scan(
    plan: Plan, seed: int, replicates: int, batches: tuple[Batch, Batch | None]
) -> Maps:
    """Run the wild bootstrap of `bootstrap_scan` on one batch of voxels.

    `batches` holds the voxels as they were fitted, and the same voxels averaged with their
    neighbours once more. The second, if any, estimates the bias that this averaging gives the
    directions.
    """
    batch, pooled_twice = batches
    first = assess(plan, batch)
    answer = combine(plan, first)
    present = answer.amplitudes > 0
    count = present.sum(axis=1)

    def departure(refits: Candidates) -> tuple[Array, Array]:
        """Return a refit's fractions, and each direction's squared angle from the
        original fit's.
        """
        share, axes = matched(answer.axes, as_fractions(choose(refits.members, count)))
        cosine = np.abs(np.asarray(sum(axes[..., k] * answer.axes[..., k] for k in range(3))))
        return share, np.square(np.arccos(np.minimum(cosine, 1)))

    tested, fractions, scatter = Moments(), Moments(), Moments()
    for drawn in wild_replicates(plan, batch, first, seed, replicates):
        replicate = assess(plan, drawn, first.starts)
        share, squared_angle = departure(replicate.fits)
        tested.add(replicate.tested(plan))
        fractions.add(share)
        scatter.add(squared_angle)
    # Pooling shifts the directions of a bending bundle, by about as much as pooling again does. A
    # lone fascicle has so little noise that the error of that estimate matters too, so there it
    # counts twice.
    bias = departure(assess(plan, pooled_twice, first.starts).fits)[1] if pooled_twice else 0
    freedom = np.array(
        [len(batch.observed.points) - plan.model.freedom(n) for n in range(plan.largest + 1)]
    )
    cone = np.degrees(
        cone_factor(freedom)[count, None]
        * np.sqrt(scatter.mean + bias * (1 + (count == 1))[:, None])
    )
    return _moment_maps("boot", plan, tested.mean, tested.variance) | {
        "cone": (np.minimum(cone, 90) * present).astype(np.float32),
        "vfspread": np.sqrt(fractions.variance) * present,
    }


def _repeated_scans(plan: Plan, seed: int, replicates: int, repeats: Sequence[Batch]) -> Maps:
    """Run the bootstrap of `bootstrap_repeats` on one batch of voxels.

    Draws from R repeats have only (R - 1)/R of a new measurement's variance, which is corrected.
    """
    tested = Moments()
    for drawn, starts in repeat_replicates(plan, repeats, seed, replicates):
        tested.add(weigh(plan, drawn, starts))
    return _moment_maps(
        "repeat", plan, tested.mean, tested.variance * (len(repeats) / (len(repeats) - 1))
    )


def _moment_maps(prefix: str, plan: Plan, mean: Array, variance: Array) -> Maps:
    """Name the bootstrap's means and variances as maps, such as "bootmean" and "bootvariance".

    The first columns are the weights of 0, 1, ... fascicles. Any further ones are the mean
    fractions from ARD, and get names with "vf".
    """
    parts = {"": slice(plan.slots + 1), "vf": slice(plan.slots + 1, None)}
    moments = {"mean": mean, "variance": variance}
    return {
        prefix + kind + name: each[:, part]
        for kind, part in parts.items()
        for name, each in moments.items()
        if mean[:, part].size
    }
