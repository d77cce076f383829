"""Evidence from neighbours: a weighted mean of the signals around a voxel that look like its own.

Two things limit a neighbour's weight. Its offset must have proved related over the whole scan, which
rules out unrelated voxels and slices that are not adjacent. And its signal must differ from the
voxel's by little more than noise, which keeps borders sharp.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.core.compiler import Floats1, Floats2, Ints1, floats, kernel
from bids_mcm.core.mixture import Array
from bids_mcm.estimate.survey import Survey
from bids_mcm.estimate.tuning import TUNED

# The voxel itself, then those that share a face or an edge with it.
OFFSETS = np.array(sorted(product((0, -1, 1), repeat=3), key=np.count_nonzero)[:19])
FEWEST_PAIRS, MOST_PAIRS = 100, 20_000


@dataclass(frozen=True)
class Neighbourhood:
    rows: Array  # over a padded, flattened grid: each voxel's row, or -1
    positions: Array  # each row's place in that grid
    steps: Array  # the offsets, flattened alike
    trust: Array  # each offset's weight
    noise_correlation: Array  # between offsets
    profile: Array
    variance: Array
    anisotropy: Array

    def pool(self, signal: Array, judged: Array, rows: slice | Array) -> tuple[Array, Array]:
        """The pooled signal of some rows, and the variance of its noise given each voxel's `judged` one."""
        positions = self.positions[rows]
        pooled, variance = np.zeros((len(positions), signal.shape[1]), np.float32), np.empty(len(positions), np.float32)
        _pool(
            self.rows,
            positions,
            self.steps,
            self.trust,
            self.noise_correlation,
            self.profile,
            self.variance,
            self.anisotropy,
            judged,
            TUNED.gradual_change,
            TUNED.likeness_scale,
            signal,
            pooled,
            variance,
        )
        return pooled, variance


def find_neighbourhood(survey: Survey, variance: Array, mask: Array, runner: Runner) -> Neighbourhood | None:
    """None if no neighbours are related."""
    if mask.ndim not in (2, 3):
        return None
    grid = np.pad(np.atleast_3d(mask), 1)
    rows, positions = np.full(grid.size, -1), np.flatnonzero(grid)
    rows[positions] = np.arange(len(positions))
    steps = OFFSETS @ np.array([grid.shape[1] * grid.shape[2], grid.shape[2], 1])
    sample = positions[:: -(-len(positions) // MOST_PAIRS)]

    def correlation(values: Array, step: int) -> float:
        paired = sample[rows[sample + abs(step)] >= 0]
        first, second = (values.take(rows[places], axis=0) for places in (paired, paired + abs(step)))
        energy = np.sqrt(np.square(first).sum(dtype=float) * np.square(second).sum(dtype=float))
        return float((first * second).sum(dtype=float) / energy) if len(paired) >= FEWEST_PAIRS and energy else 0.0

    # Bright voxels are scaled down, so that a few of them do not decide.
    angular = survey.profile[:, 1:] / np.maximum(survey.scale, 1)[:, None]
    distinct = np.unique(np.abs(steps[1:]))
    related = dict(zip(distinct, runner.each(partial(correlation, angular), distinct), strict=True))
    trust = np.interp([related[abs(step)] for step in steps[1:]], TUNED.related, (0, 1)) / np.abs(OFFSETS[1:]).sum(
        axis=1
    )
    if not trust.any():
        return None
    # Interpolated images have correlated noise, which averaging reduces less.
    by_axis = np.clip(runner.each(partial(correlation, survey.residuals), (grid[0].size, grid.shape[2], 1)), 0, 0.99)
    between = np.prod(by_axis ** np.square(OFFSETS[:, None] - OFFSETS), axis=-1)
    return Neighbourhood(
        rows,
        positions,
        steps,
        floats([1, *trust]),
        floats(between),
        floats(survey.profile),
        floats(variance),
        floats(survey.anisotropy),
    )


@kernel
def _pool(
    rows: Ints1,
    positions: Ints1,
    steps: Ints1,
    trust: Floats1,
    noise_correlation: Floats2,
    profile: Floats2,
    variance: Floats1,
    anisotropy: Floats1,
    judged: Floats1,
    gradual_change: float,
    likeness_scale: float,
    signal: Floats2,
    pooled: Floats2,
    pooled_variance: Floats1,
) -> None:
    weights, noise = np.empty(len(steps), np.float32), np.empty(len(steps), np.float32)
    for voxel in range(len(positions)):
        own, total = rows[positions[voxel]], 0.0
        for k in range(len(steps)):
            other = rows[positions[voxel] + steps[k]]
            weights[k] = noise[k] = 0.0
            if other < 0 or trust[k] == 0:
                continue
            difference = np.float32(0.0)
            for j in range(profile.shape[1]):
                difference += (profile[own, j] - profile[other, j]) * (profile[own, j] - profile[other, j])
            expected = 2 * min(variance[own], variance[other]) * profile.shape[1]
            expected += gradual_change * min(anisotropy[own], anisotropy[other])
            excess = max(difference / expected - 1, 0) / likeness_scale
            if excess < 10:
                weights[k] = trust[k] * np.exp(-excess)
                noise[k] = weights[k] * np.sqrt(judged[other])
                total += weights[k]
        spread = 0.0
        for k in range(len(steps)):
            if weights[k] > 0:
                other, share = rows[positions[voxel] + steps[k]], np.float32(weights[k] / total)
                for i in range(signal.shape[1]):
                    pooled[voxel, i] += share * signal[other, i]
                with_earlier = np.float32(0.0)
                for j in range(k):
                    with_earlier += noise_correlation[k, j] * noise[j]
                spread += noise[k] * (noise[k] + 2 * with_earlier)
        pooled_variance[voxel] = spread / (total * total)
