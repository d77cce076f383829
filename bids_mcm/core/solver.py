"""Bounded Levenberg-Marquardt, with a separate problem in each lane of a SIMD vector.

A lane that has converged stores its result and takes the next problem, so that no lane waits for
the slowest.
"""

from typing import NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    as_rows,
    bits,
    maximum,
    minimum,
    splat,
    stack_array,
    stack_rows,
    where,
)
from bids_mcm.core.likelihoods import compare
from bids_mcm.core.normal_equations import (
    FROZEN,
    MAX_PARAMETERS,
    RIDGE,
    TRIANGLE,
    back_substitute,
    cholesky,
    cross_products,
    row_start,
)
from bids_mcm.core.projection import complete_normal_equations, project
from bids_mcm.core.terms import Layout, Points, evaluate_terms, warp_points
from bids_mcm.core.vecmath import tilt, vector_at

# Parameters and signals are of order one, so damping adds the same to every diagonal entry.
LEAST_DAMPING, MOST_DAMPING = 1e-8, 1e4
# The initial damping for starts far from a minimum (COLD) and near one (NEAR). Too much damping
# would stop a fit from a near start too early.
COLD, NEAR = 1e-2, 1e-3
SHORTEST_STRIDE, LONGEST_STRIDE = 0.6, 2.0
# A gain below this is float32 rounding of a signal near one.
ROUNDING = 1e-13


class Problems(NamedTuple):
    """The data of `Observations` as kernels take them. An unused array is empty."""

    measured: Floats2
    variance: Floats1
    weights: Floats2
    warps: Floats3
    prior_precision: Floats2
    prior_mean: Floats1
    noise: int


def scratch_rows(points: int, parameters: int) -> int:
    """Return how many SIMD vectors of working memory the solver needs for a problem of
    this size.
    """
    return points * (parameters + 10)


@inline
def _add_priors(problems: Problems, precision: Rows, x: Rows, normal: Rows, size: int) -> Lanes:
    """Add Gaussian priors to the normal equations, and return their cost."""
    cost = splat(0.0)
    for k in range(len(problems.prior_mean)):
        distance = problems.prior_mean[k] - x[k]
        normal[row_start(k) + k] += precision[k]
        normal[row_start(size) + k] += precision[k] * distance
        cost += precision[k] * distance * distance
    return cost


@helper
def _propose(
    layout: Layout, x: Rows, normal: Rows, system: Rows, damping: Lanes, stride: Lanes, trial: Rows
) -> Lanes:
    """Compute a Levenberg-Marquardt step from `x`, and write the new parameters to `trial`.

    The step is multiplied by `stride`. Return the fall in cost that the linear model predicts for
    the unscaled step. A parameter on a bound is frozen while its gradient points outward, and
    projected amplitudes are not damped. `system` is a copy of `normal`, and is overwritten.
    """
    bounded = len(layout.lower)
    size = bounded + 2 * layout.axes
    undamped = len(layout.terms) if len(layout.owners) else 0
    descent, step = normal + row_start(size), system + row_start(size)
    for k in range(size):
        diagonal = system[row_start(k) + k] * (1.0 + RIDGE) + (
            damping if k >= undamped else splat(1e-12)
        )
        if k < bounded:
            blocked = (x[k] <= layout.lower[k]) & (descent[k] <= 0.0)
            blocked = blocked | ((x[k] >= layout.upper[k]) & (descent[k] >= 0.0))
            diagonal = where(blocked, FROZEN, diagonal)
            step[k] = where(blocked, 0.0, step[k])
        system[row_start(k) + k] = diagonal
    cholesky(system, size, size + 1)
    back_substitute(system, size, step)

    expected = splat(0.0)
    for k in range(size):
        expected += step[k] * (descent[k] + damping * step[k] if k >= undamped else descent[k])
        step[k] *= stride
    for k in range(bounded):
        trial[k] = where(abs(step[k]) > 1e-12, x[k] + step[k], x[k])
    for a in range(layout.axes):
        at, row = bounded + 3 * a, bounded + 2 * a
        trial[at], trial[at + 1], trial[at + 2] = tilt(vector_at(x + at), step[row], step[row + 1])
    return expected


@inline
def _next_damping(damping: Lanes, fall: Lanes, expected: Lanes) -> Lanes:
    """Update the Levenberg-Marquardt damping by Nielsen's rule.

    It falls the more closely the actual `fall` in cost matched the `expected` one, and rises if the
    step failed.
    """
    miss = 2.0 * minimum(fall / expected, 1.0) - 1.0
    factor = where(fall > 0.0, maximum(1.0 - miss * miss * miss, 1 / 3), 6.0)
    return maximum(damping * factor, LEAST_DAMPING)


@inline
def _next_stride(stride: Lanes, fall: Lanes, expected: Lanes) -> Lanes:
    """Choose the factor on the next Gauss-Newton step's length, from how the last step fared.

    A parabola through the actual `fall` in cost and the `expected` one estimates the best length.
    This helps where a fascicle is fitted to noise, because Gauss-Newton then misjudges the
    curvature by about the same factor at every step.
    """
    curvature = maximum((2.0 * stride - fall / expected) / (stride * stride), 0.01)
    return minimum(maximum(0.25 + 0.75 / curvature, SHORTEST_STRIDE), LONGEST_STRIDE)


@inline
def _agree(accepted: Mask, trial: Rows, kept: Rows, count: int) -> None:
    """Keep the solver's `trial` values where the step was accepted, and the `kept` ones elsewhere.

    Both arrays end up equal. Without the + 0.0, LLVM makes masked stores, which are slow on AMD.
    """
    for k in range(count):
        kept[k] = trial[k] = where(accepted, trial[k], kept[k]) + 0.0


@inline
def _copy_to_lane(source: Floats2, row: int, target: Rows, lane: int) -> None:
    """Copy one row of `source` into one SIMD lane of `target`. An empty `source` is skipped."""
    if len(source):
        for k in range(source.shape[1]):
            target[k, lane] = source[row, k]


@kernel
def minimise(
    layout: Layout,
    table: Floats2,
    problems: Problems,
    solutions: Floats2,
    costs: Floats1,
    max_steps: int,
    tolerance: float,
    first_damping: float,
    scratch: Floats1,
) -> None:
    """Fit a mixture to many voxels by bounded Levenberg-Marquardt, updating `solutions` in place.

    Each problem has equally many consecutive starts in `solutions`, and their final costs go to
    `costs`. Each SIMD lane works on one start, and takes the next as soon as it has converged. A
    fit ends when the next step would gain less than `tolerance` in -2 log L.
    """
    count = len(table)
    width = solutions.shape[1]
    size = len(layout.lower) + 2 * layout.axes
    terms = len(layout.terms)
    weighted = len(problems.weights) > 0
    starts = len(solutions) // len(problems.measured)
    measured = as_rows(scratch)
    weights = measured + count
    prediction = measured + 2 * count
    jacobian = measured + 7 * count
    points = Points(table, measured + 3 * count, len(problems.warps) > 0)
    x = stack_rows(MAX_PARAMETERS)
    trial = stack_rows(MAX_PARAMETERS)
    precision = stack_rows(MAX_PARAMETERS)
    normal, trial_normal = stack_rows(TRIANGLE), stack_rows(TRIANGLE)
    cost, damping, steps, variance = stack_rows(1), stack_rows(1), stack_rows(1), stack_rows(1)
    for k in range(MAX_PARAMETERS):
        x[k] = trial[k] = precision[k] = 0.0
    for k in range(len(layout.constants)):
        trial[width + k] = layout.constants[k]
    cost[0] = damping[0] = steps[0] = variance[0] = stride = expected = trial_cost = splat(1.0)

    held = stack_array((WIDTH,), np.int64)
    held[:] = -1
    finished = (1 << WIDTH) - 1
    waiting = 0
    running = 0
    while True:
        for lane in range(WIDTH):
            if not finished >> lane & 1:
                continue
            if held[lane] >= 0:
                for k in range(width):
                    solutions[held[lane], k] = x[k, lane]
                costs[held[lane]] = cost[0, lane]
                held[lane] = -1
                running = running - 1
            if waiting < len(solutions):
                problem = waiting // starts
                _copy_to_lane(solutions, waiting, trial, lane)
                _copy_to_lane(problems.measured, problem, measured, lane)
                _copy_to_lane(problems.weights, problem, weights, lane)
                _copy_to_lane(problems.prior_precision, problem, precision, lane)
                if points.use_per_lane:
                    warp_points(points, problems.warps, problem, lane)
                variance[0, lane] = problems.variance[problem] if len(problems.variance) else 0.0
                steps[0, lane] = 0.0
                held[lane] = waiting
                waiting = waiting + 1
                running = running + 1
        if running == 0:
            return
        for k in range(len(layout.lower)):  # both starts and steps may lie out of bounds
            trial[k] = minimum(maximum(trial[k], layout.lower[k]), layout.upper[k])

        # With variable projection, a first round finds the best amplitudes for the trial's other
        # parameters.
        for last in range(0 if len(layout.owners) else 1, 2):
            rows = size if last else terms
            evaluate_terms(layout, trial, points, prediction, jacobian)
            trial_cost = compare(
                problems.noise,
                measured,
                prediction,
                variance[0],
                weights,
                weighted,
                jacobian,
                rows,
                count,
            )
            cross_products(jacobian, rows + 1, count, trial_normal)
            if not last:
                project(trial_normal, terms, trial)
        if len(layout.owners):
            complete_normal_equations(trial_normal, terms, layout.owners, trial)
        trial_cost += _add_priors(problems, precision, trial, trial_normal, size)

        fresh = steps[0] <= 0.0
        accepted = fresh | (trial_cost < cost[0])
        damping[0] = where(
            fresh, first_damping, _next_damping(damping[0], cost[0] - trial_cost, expected)
        )
        stride = where(fresh, 1.0, _next_stride(stride, cost[0] - trial_cost, expected))
        cost[0] = where(accepted, trial_cost, cost[0])
        _agree(accepted, trial, x, width)
        _agree(accepted, trial_normal, normal, row_start(size) + size)

        expected = _propose(layout, x, normal, trial_normal, damping[0], stride, trial)
        steps[0] += 1.0
        worthwhile = expected > tolerance * maximum(cost[0] / count, variance[0]) + ROUNDING
        finished = bits(~(worthwhile & (steps[0] <= max_steps) & (damping[0] < MOST_DAMPING)))


@kernel
def evaluate(
    layout: Layout,
    table: Floats2,
    warps: Floats3,
    solutions: Floats2,
    signal: Floats2,
    slopes: Floats3,
    scratch: Floats1,
) -> None:
    """Write a mixture's signal for each solution to `signal`, and its Jacobian to `slopes` if
    wanted.
    """
    count = len(table)
    width = solutions.shape[1]
    prediction = as_rows(scratch)
    jacobian = prediction + 5 * count
    points = Points(table, prediction + count, len(warps) > 0)
    x = stack_rows(MAX_PARAMETERS)
    for k in range(width + len(layout.constants)):
        x[k] = 0.0 if k < width else layout.constants[k - width]
    for first in range(0, len(solutions), WIDTH):
        lanes = min(WIDTH, len(solutions) - first)
        for lane in range(lanes):
            _copy_to_lane(solutions, first + lane, x, lane)
            if points.use_per_lane:
                warp_points(points, warps, first + lane, lane)
        evaluate_terms(layout, x, points, prediction, jacobian)
        for lane in range(lanes):
            for i in range(count):
                signal[first + lane, i] = prediction[i, lane]
            for k in range(slopes.shape[1]):
                for i in range(count):
                    slopes[first + lane, k, i] = jacobian[k * count + i, lane]
