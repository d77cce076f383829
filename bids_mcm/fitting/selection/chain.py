"""Metropolis-Hastings sampling of ball-and-stick, with one chain in each lane (Behrens et al.
2007).

With P(σ) ∝ 1/σ the noise integrates out and leaves the energy N/2 · ln SSE. S0, d and the first
fraction have flat priors and the axes uniform ones. Further fractions have P(f) ∝ -1/((1 - f) ln(1
- f)).

A state is S0, d, and each fascicle's fraction and axis. A sweep moves S0, d, and each fraction and
axis in turn.
"""

from typing import NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    as_rows,
    minimum,
    sqrt,
    stack_array,
    stack_rows,
    where,
)
from bids_mcm.core.terms import Points, point, warp_points
from bids_mcm.core.vecmath import Vector, dot, exp, log, tilt, vector_at

# The prior on a fraction is improper at 0. This cut makes the posterior one that a chain can cover.
SMALLEST_FRACTION = 1e-12
# During burn-in, each step size is tuned after this many sweeps, towards half of its moves
# accepted.
ADAPT_EVERY = 40
FIRST_STEP, LARGEST_STEP = 0.1, 4.0
S0, DIFFUSIVITY, FASCICLES = 0, 1, 2
_ROOM = 32


class Schedule(NamedTuple):
    """The Markov chain's length of burn-in, its sampling interval and its bounds on diffusivity."""

    burn_in: int
    every: int
    lowest_diffusivity: float
    highest_diffusivity: float


def scratch_rows(points: int, fascicles: int) -> int:
    """Return how many rows of working memory the MCMC sampler needs for `points` measurements."""
    return points * (6 + 2 * (fascicles + 2)) + 2


@inline
def _energy(measured: Rows, s0: Lanes, mixed: Rows, count: int) -> Lanes:
    """Return the negative log likelihood N/2 · ln SSE of the signal `s0` · `mixed`.

    `measured` holds `count` values, their weights, the sum of the weights, and a sum of squares to
    start from.
    """
    total = measured[2 * count + 1]
    for i in range(count):
        residual = measured[i] - s0 * mixed[i]
        total += measured[count + i] * residual * residual
    return 0.5 * measured[2 * count] * log(total)


@inline
def _relevance_energy(fraction: Lanes) -> Lanes:
    """Return the negative log of the ARD prior, which shrinks a fascicle's fraction f towards 0.

    It is -ln P(f) - ln f. The second term is the Jacobian for taking steps in ln f.
    """
    ratio = where(fraction < 0.01, 1.0 + 0.5 * fraction, -log(1.0 - fraction) / fraction)
    return log((1.0 - fraction) * ratio)


@inline
def _stick(points: Points, i: int, diffusivity: Lanes, axis: Vector) -> Lanes:
    """Return the signal exp(-b·d·(g·μ)²) of a stick along `axis`, for measurement `i`."""
    along = dot(point(points, i)[0], axis)
    return exp(-diffusivity * along * along)


@inline
def _take(accepted: Mask, trial: Rows, current: Rows, count: int) -> None:
    """Copy the first `count` rows of an MCMC proposal to the current state, in accepting voxels."""
    for i in range(count):
        current[i] = where(accepted, trial[i], current[i])


@helper
def _signals(points: Points, x: Rows, diffusivity: Lanes, fascicles: int, out: Rows) -> None:
    """Compute the ball-and-stick signals of the MCMC state `x`, for S0 = 1.

    `out` receives the signal of the whole mixture, then of the ball, then of each stick.
    """
    count = len(points.table)
    for i in range(count):
        out[i] = out[count + i] = exp(-diffusivity * point(points, i)[1])
    for j in range(fascicles):
        own = x + FASCICLES + 4 * j
        stick = out + (2 + j) * count
        fraction = own[0]
        axis = vector_at(own + 1)
        for i in range(count):
            stick[i] = _stick(points, i, diffusivity, axis)
            out[i] += fraction * (stick[i] - out[count + i])


@helper
def _sweep(
    points: Points,
    measured: Rows,
    schedule: Schedule,
    fascicles: int,
    x: Rows,
    now: Rows,
    draws: Rows,
    steps: Rows,
    taken: Rows,
) -> None:
    """Make one Metropolis-Hastings move for each parameter of the ball-and-stick state `x`.

    The moves are of S0, the diffusivity, and each fascicle's fraction and direction. `now` holds
    the state's signals, `steps` the size of each move, and `taken` counts its acceptances. `draws`
    has three rows for each move: two normal deviates, and -ln of a uniform one. Each SIMD lane runs
    one voxel's chain.
    """
    count = len(points.table)
    trial = now + (fascicles + 2) * count
    energy = _energy(measured, x[S0], now, count)
    for move in range(2 + 2 * fascicles):
        j = move // 2 - 1
        own = x + FASCICLES + 4 * j
        stick = now + (2 + j) * count
        step = steps[move] * draws[3 * move]
        allowed = energy + draws[3 * move + 2]
        if move == S0:
            value = x[S0] + step
            new = _energy(measured, value, now, count)
            accepted = (new < allowed) & (value > 0.0)
            x[S0] = where(accepted, value, x[S0])
        elif move == DIFFUSIVITY:
            value = x[DIFFUSIVITY] + step
            _signals(points, x, abs(value), fascicles, trial)
            new = _energy(measured, x[S0], trial, count)
            accepted = (
                (new < allowed)
                & (value >= schedule.lowest_diffusivity)
                & (value <= schedule.highest_diffusivity)
            )
            x[DIFFUSIVITY] = where(accepted, value, x[DIFFUSIVITY])
            _take(accepted, trial, now, (fascicles + 2) * count)
        elif move % 2 == 0:
            value = minimum(own[0] * exp(step) if j else own[0] + step, 1.0)
            change = total = value - own[0]
            for other in range(fascicles):
                total += x[FASCICLES + 4 * other]
            for i in range(count):
                trial[i] = now[i] + change * (stick[i] - now[count + i])
            new = _energy(measured, x[S0], trial, count)
            if j:
                allowed += _relevance_energy(own[0]) - _relevance_energy(value)
            accepted = (new < allowed) & (value >= SMALLEST_FRACTION) & (total < 1.0)
            own[0] = where(accepted, value, own[0])
            _take(accepted, trial, now, count)
        else:
            axis = tilt(vector_at(own + 1), step, steps[move] * draws[3 * move + 1])
            fraction = own[0]
            diffusivity = x[DIFFUSIVITY]
            for i in range(count):
                trial[count + i] = _stick(points, i, diffusivity, axis)
                trial[i] = now[i] + fraction * (trial[count + i] - stick[i])
            new = _energy(measured, x[S0], trial, count)
            accepted = new < allowed
            for k in range(3):
                own[1 + k] = where(accepted, axis[k], own[1 + k])
            _take(accepted, trial, now, count)
            _take(accepted, trial + count, stick, count)
        energy = where(accepted, new, energy)
        taken[move] += where(accepted, 1.0, 0.0)


@kernel
def run_chains(
    table: Floats2,
    warps: Floats3,
    signal: Floats2,
    starts: Floats2,
    schedule: Schedule,
    random: Floats2,
    offsets: Ints1,
    samples: Floats3,
    scratch: Floats1,
) -> None:
    """Run a Markov chain of ball-and-stick in each voxel, and fill `samples` with its states.

    A row of `signal` holds a voxel's measurements, their weights, the sum of the weights, and a sum
    of squares to add to the residuals'. Each voxel reads one row of `random` per sweep, from its
    own offset. Step sizes adapt during burn-in.
    """
    count = len(table)
    width = starts.shape[1]
    fascicles = (width - FASCICLES) // 4
    measured = as_rows(scratch)
    points = Points(table, measured + 2 * count + 2, len(warps) > 0)
    now = measured + 6 * count + 2
    x = stack_rows(_ROOM)
    draws = stack_rows(_ROOM)
    steps = stack_rows(_ROOM)
    taken = stack_rows(_ROOM)
    voxels = stack_array((WIDTH,), np.int64)
    for first in range(0, len(signal), WIDTH):
        for lane in range(WIDTH):
            voxel = voxels[lane] = min(first + lane, len(signal) - 1)
            for i in range(signal.shape[1]):
                measured[i, lane] = signal[voxel, i]
            for k in range(width):
                x[k, lane] = starts[voxel, k]
            if points.use_per_lane:
                warp_points(points, warps, voxel, lane)
        for move in range(_ROOM):
            steps[move] = FIRST_STEP
            taken[move] = 0.0
        _signals(points, x, x[DIFFUSIVITY], fascicles, now)
        for sweep in range(1, schedule.burn_in + samples.shape[1] * schedule.every + 1):
            for lane in range(WIDTH):
                for k in range(random.shape[1]):
                    draws[k, lane] = random[offsets[voxels[lane]] + sweep, k]
            _sweep(points, measured, schedule, fascicles, x, now, draws, steps, taken)
            kept = sweep - schedule.burn_in
            if kept <= 0 and sweep % ADAPT_EVERY == 0:
                for move in range(_ROOM):
                    ratio = (taken[move] + 1.0) / (ADAPT_EVERY + 1.0 - taken[move])
                    steps[move] = minimum(steps[move] * sqrt(ratio), LARGEST_STEP)
                    taken[move] = 0.0
            elif kept > 0 and kept % schedule.every == 0:
                for lane in range(WIDTH):
                    for k in range(width):
                        samples[voxels[lane], kept // schedule.every - 1, k] = x[k, lane]
