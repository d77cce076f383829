"""Reduce noise by averaging each voxel's signal with those of similar neighbours ("pooling").

Two things limit a neighbour's weight. Its offset must have proved related over the whole scan,
which rules out unrelated voxels and slices that are not adjacent. And its signal must differ from
the voxel's by little more than noise, which keeps borders sharp.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import (
    WIDTH,
    Rows,
    maximum,
    rows_from,
    splat,
    sqrt,
    stack_array,
    stack_rows,
    where,
)
from bids_mcm.core.vecmath import exp
from bids_mcm.fitting.survey import Survey
from bids_mcm.fitting.tuning import TUNED
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner

# The voxel itself, then those that share a face or an edge with it.
_COUNT = 19
OFFSETS = np.array(sorted(product((0, -1, 1), repeat=3), key=np.count_nonzero)[:_COUNT])
FEWEST_PAIRS, MOST_PAIRS = 100, 20_000


@dataclass(frozen=True)
class Neighbourhood:
    """The neighbours of each voxel, and what decides their weights when signals are averaged."""

    rows: Array  # over a padded, flattened grid: each voxel's row, or -1
    positions: Array  # each row's place in that grid
    steps: Array  # the offsets, flattened alike
    trust: Array  # each offset's weight
    noise_correlation: Array  # between offsets
    profile: Array
    variance: Array
    anisotropy: Array

    def pool(self, signal: Array, judged: Array, rows: slice | Array) -> tuple[Array, Array]:
        """Average the signal of some rows with that of their similar neighbours.

        `signal` (voxels, volumes) and the noise variance `judged` (voxels,) cover the whole mask.
        Return the averaged signal (rows, volumes) and the variance of its noise (rows,).
        """
        positions = self.positions[rows]
        pooled = np.zeros((len(positions), signal.shape[1]), np.float32)
        variance = np.empty(len(positions), np.float32)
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


def find_neighbourhood(
    survey: Survey, variance: Array, mask: Array, runner: Runner
) -> Neighbourhood | None:
    """Decide how far each of a voxel's 18 neighbours may contribute when signals are averaged.

    An offset's weight rises with the correlation, over the whole scan, of the anisotropic signal
    between voxels that far apart. `survey` is the quick first fit, and `variance` (voxels,) its
    noise.

    Return None if no neighbours are correlated, or if the mask has no geometry.
    """
    if mask.ndim not in (2, 3):
        return None
    grid = np.pad(np.atleast_3d(mask), 1)
    rows = np.full(grid.size, -1)
    positions = np.flatnonzero(grid)
    rows[positions] = np.arange(len(positions))
    steps = OFFSETS @ np.array([grid.shape[1] * grid.shape[2], grid.shape[2], 1])
    sample = positions[:: -(-len(positions) // MOST_PAIRS)]

    def correlation(values: Array, step: int) -> float:
        """Correlate `values` between the voxels that lie `step` apart in the flattened grid."""
        paired = sample[rows[sample + abs(step)] >= 0]
        first, second = (
            values.take(rows[places], axis=0) for places in (paired, paired + abs(step))
        )
        energy = np.sqrt(np.square(first).sum(dtype=float) * np.square(second).sum(dtype=float))
        return (
            float((first * second).sum(dtype=float) / energy)
            if len(paired) >= FEWEST_PAIRS and energy
            else 0.0
        )

    # Bright voxels are scaled down, so that a few of them do not decide.
    angular = survey.profile[:, 1:] / np.maximum(survey.scale, 1)[:, None]
    distinct = np.unique(np.abs(steps[1:]))
    related = dict(zip(distinct, runner.each(partial(correlation, angular), distinct), strict=True))
    trust = np.interp([related[abs(step)] for step in steps[1:]], TUNED.related, (0, 1)) / np.abs(
        OFFSETS[1:]
    ).sum(axis=1)
    if not trust.any():
        return None
    # Interpolated images have correlated noise, which averaging reduces less.
    by_axis = np.clip(
        runner.each(partial(correlation, survey.residuals), (grid[0].size, grid.shape[2], 1)),
        0,
        0.99,
    )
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
    """Average each voxel's signal with its neighbours', and compute the noise variance of the mean.

    This is the compiled loop of `Neighbourhood.pool`. A neighbour's weight starts at the `trust` of
    its offset, and falls exponentially once its smoothed signal (`profile`) differs by more than
    noise and gradual change explain. A neighbour outside the mask has no weight. Each SIMD lane
    holds one voxel.
    """
    weights, noise = stack_rows(_COUNT), stack_rows(_COUNT)
    difference = stack_rows(_COUNT)
    expected = stack_rows(_COUNT)
    result = stack_rows(1)
    others = stack_array((_COUNT, WIDTH), np.uint64)
    for first in range(0, len(positions), WIDTH):
        lanes = min(WIDTH, len(positions) - first)
        for lane in range(WIDTH):
            position = positions[first + min(lane, lanes - 1)]
            own = np.uint64(rows[position])
            for k in range(_COUNT):
                found = rows[position + steps[k]]
                other = np.uint64(found) if found >= 0 else own
                others[k, lane] = other
                squares = np.float32(0.0)
                for j in range(profile.shape[1]):
                    squares += np.square(profile[own, j] - profile[other, j])
                by_noise = np.float32(2 * profile.shape[1]) * min(variance[own], variance[other])
                expected[k, lane] = by_noise + gradual_change * min(
                    anisotropy[own], anisotropy[other]
                )
                difference[k, lane] = squares
                noise[k, lane] = judged[other]
                weights[k, lane] = trust[k] if found >= 0 else np.float32(0.0)
        total = spread = splat(0.0)
        for k in range(_COUNT):
            excess = maximum(difference[k] / expected[k] - 1.0, 0.0) / likeness_scale
            weights[k] = where(excess < 10.0, weights[k] * exp(-excess), 0.0)
            noise[k] = weights[k] * sqrt(noise[k])
            with_earlier = splat(0.0)
            for j in range(k):
                with_earlier += noise_correlation[k, j] * noise[j]
            total += weights[k]
            spread += noise[k] * (noise[k] + 2.0 * with_earlier)
        for k in range(_COUNT):
            weights[k] /= total
        result[0] = spread / (total * total)
        for lane in range(lanes):
            voxel = np.uint64(first + lane)
            pooled_variance[voxel] = result[0, lane]
            _mix(signal, others, weights, lane, pooled[voxel])


@inline
def _mix(signal: Floats2, others: Array, weights: Rows, lane: int, out: Floats1) -> None:
    """Write to `out` the weighted sum of one voxel's and its neighbours' signals.

    Column `lane` of `others` and `weights` holds their row indices and weights.
    """
    volumes = len(out)
    if volumes < WIDTH:
        for k in range(_COUNT):
            for i in range(volumes):
                out[i] += weights[k, lane] * signal[others[k, lane], i]
        return
    for block in range(0, volumes, WIDTH):
        first = min(block, volumes - WIDTH)  # the last vector overlaps the one before it
        total = splat(0.0)
        for k in range(_COUNT):
            total += weights[k, lane] * rows_from(signal[others[k, lane]], first)[0]
        rows_from(out, first)[0] = total
