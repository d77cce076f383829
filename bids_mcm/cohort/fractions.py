"""Estimate one scan's fractions along the template's fascicles, by linear least squares.

Fractions are not held within 0 and 1: a bound would move them more in noisier scans, and so make
groups differ.

A person's fascicle points a little differently from the cohort's. In a crossing that would pass
signal from one fascicle to another, so each also has two small tilts, which enter the model to
first order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_mcm.cohort.kernel import Kernel
from bids_mcm.cohort.placing import Placed
from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, floats
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.lanes import WIDTH, Lanes, Rows, as_rows, maximum, splat, sqrt, stack_rows
from bids_mcm.core.mixture import aligned_rows
from bids_mcm.core.vecmath import dot, tangents, vector_at
from bids_mcm.utils.arrays import Array

# A prior this wide about the cohort's fraction only settles what a scan cannot tell at all.
PRIOR_SPREAD = 1.5
# Radians: the standard deviation of a tilt's prior. It keeps fascicles that lie close from taking
# each other's place.
TILT_SPREAD = 0.2


@dataclass(frozen=True)
class Fractions:
    """One run's fit along the cohort's fascicles.

    Signals are shares of S0. All arrays are NaN in voxels that were not scanned.
    """

    vf: Array  # (voxels, L); 0 in the slots that the cohort does not use
    error: Array  # (voxels,): the root mean square residual
    levels: Array  # (voxels, shells): each shell's mean over the sphere
    # (voxels, shells, L, 2): the signal's parts of order 2 and of order 4, along each fascicle.
    orders: Array


class _Scan(NamedTuple):
    """One scan's gradients, response and signal in the template, as the compiled fit reads them."""

    gradients: Floats2
    ends: Ints1  # the volume at which each shell ends
    terms: Floats2  # each shell's second and fourth
    turns: Floats3
    signal: Floats2
    weights: Floats2  # no rows if all are 1


def fit_fractions(
    run: Placed, directions: Array, cohort_vf: Array, cohort_kernel: Kernel
) -> Fractions:
    """Estimate a run's fraction of each of the cohort's fascicles, by linear least squares.

    Parameters
    ----------
    run : Placed
        The run's signal in the group's space.
    directions : ndarray, shape (voxels, L, 3)
        The unit directions of the cohort's fascicles.
    cohort_vf : ndarray, shape (voxels, L)
        Their fractions in the cohort, which centre a weak prior. Unused slots are 0.
    cohort_kernel : Kernel
        The signal of one fascicle. `cohort.kernel` gives the equation.

    Returns
    -------
    Fractions
        The fractions, which may lie outside 0 to 1, and summaries of each shell's signal.
    """
    (count, slots) = cohort_vf.shape
    shells = len(run.shells)
    scanned = run.scanned
    ends = np.array([volumes.stop for volumes in run.shells.values()], np.int64)
    terms = floats([cohort_kernel.at(b) for b in run.shells])
    weights = np.empty((0, 0), np.float32) if run.weights is None else floats(run.weights)
    scan = _Scan(floats(run.gradients), ends, terms, floats(run.turns), floats(run.signal), weights)
    counts = (cohort_vf[scanned] > 0).sum(axis=1)
    found = np.zeros((len(counts), 1 + slots + shells * (1 + 2 * slots)), np.float32)
    precision = (cohort_kernel.noise / PRIOR_SPREAD) ** 2
    axes, prior = floats(directions[scanned]), floats(cohort_vf[scanned])
    for used in range(slots + 1):  # voxels with equally many fascicles share a vector
        voxels = np.flatnonzero(counts == used)
        scratch = _scratch(scan, used, found.shape[1])
        _fit(scan, voxels, used, axes, prior, precision, found, scratch)
    if run.weights is not None:
        found[run.weights.sum(axis=1) <= slots + shells] = np.nan
    rows = np.full((count, found.shape[1]), np.nan, np.float32)
    rows[scanned] = found
    error, vf, levels, orders = np.split(rows, np.cumsum([1, slots, shells]), axis=1)
    return Fractions(vf, error[:, 0], levels, orders.reshape(count, shells, slots, 2))


def _scratch(scan: _Scan, used: int, results: int) -> Array:
    """Allocate the working memory for fitting the fractions of `used` fascicles in 16 voxels at
    once.
    """
    width = 3 * used + 1
    vectors = len(scan.gradients) * (width + used + 1) + len(scan.ends) * width + results
    return aligned_rows(vectors)


@inline
def _legendre(cosine: Lanes) -> tuple[Lanes, Lanes]:
    """Return the Legendre polynomials P₂ and P₄ of a cosine."""
    square = cosine * cosine
    return 1.5 * square - 0.5, (4.375 * square - 3.75) * square + 0.375


@helper
def _fill_row(
    direction: Floats1,
    terms: Floats1,
    turn: Rows,
    axes: Rows,
    tilts: Rows,
    used: int,
    row: Rows,
    cosines: Rows,
) -> None:
    """Fill one volume's row of the design matrix for a scan's fractions along the template.

    The gradient `direction` is rotated to the template by `turn`. Each of the `used` fascicles gets
    three entries: its signal, from the response's `terms` of orders 2 and 4, and that signal's
    derivatives by two small tilts of its axis.
    """
    a, b, c = direction[0], direction[1], direction[2]
    x, y = turn[0] * a + turn[1] * b + turn[2] * c, turn[3] * a + turn[4] * b + turn[5] * c
    z = turn[6] * a + turn[7] * b + turn[8] * c
    scale = 1.0 / sqrt(maximum(x * x + y * y + z * z, 1e-12))
    g = (x * scale, y * scale, z * scale)
    for k in range(used):
        axis = vector_at(axes + 3 * k)
        cosine = dot(g, axis)
        (u, v) = tangents(axis)
        second, fourth = _legendre(cosine)
        slope = tilts[k] * cosine * (3.0 * terms[0] + terms[1] * (17.5 * cosine * cosine - 7.5))
        row[3 * k] = terms[0] * second + terms[1] * fourth
        cosines[k] = cosine
        row[3 * k + 1], row[3 * k + 2] = slope * dot(g, u), slope * dot(g, v)


@helper
def _centre(rows: Rows, weights: Rows, count: int, width: int, means: Rows, products: Rows) -> None:
    """Subtract each column's weighted mean from one shell's design rows, and add their cross
    products.

    Centring leaves the shell's isotropic signal free. The means go to `means`, and the normal
    equations to `products`.
    """
    total = splat(1e-6)
    for i in range(count):
        total += weights[i]
    for j in range(width):
        mean = splat(0.0)
        for i in range(count):
            mean += weights[i] * rows[i * width + j]
        means[j] = mean / total
        for i in range(count):
            rows[i * width + j] -= means[j]
        for k in range(j + 1):
            product = splat(0.0)
            for i in range(count):
                product += weights[i] * rows[i * width + j] * rows[i * width + k]
            products[j * width + k] += product


@helper
def _solve(products: Rows, unknowns: int, solution: Rows) -> None:
    """Solve a symmetric linear system by elimination in its lower triangle.

    The last row of `products` is the right-hand side.
    """
    width = unknowns + 1
    for j in range(unknowns):
        for i in range(j + 1, width):
            factor = products[i * width + j] / products[j * width + j]
            for k in range(j + 1, i + 1):
                products[i * width + k] -= factor * products[k * width + j]
    for j in range(unknowns - 1, -1, -1):
        rest = products[unknowns * width + j]
        for i in range(j + 1, unknowns):
            rest -= products[i * width + j] * solution[i]
        solution[j] = rest / products[j * width + j]


@kernel
def _fit(
    scan: _Scan,
    voxels: Ints1,
    used: int,
    axes: Floats3,
    prior: Floats2,
    precision: float,
    out: Floats2,
    scratch: Floats1,
) -> None:
    """Estimate a scan's fractions along the template, in the `voxels` that have `used` fascicles.

    It is linear least squares with a weak prior, of this `precision`, towards the template's
    fractions. A row of `out` holds the residual error, the fractions, each shell's mean signal, and
    each fascicle's harmonics of orders 2 and 4.
    """
    volumes = len(scan.gradients)
    shells = len(scan.ends)
    slots = prior.shape[1]
    width = 3 * used + 1
    turn = stack_rows(9)
    axis = stack_rows(12)
    tilts = stack_rows(4)
    solution = stack_rows(13)
    products = stack_rows(169)
    for first in range(0, len(voxels), WIDTH):
        rows = as_rows(scratch)
        cosines = rows + volumes * width
        weights = rows + volumes * (width + used)
        means = weights + volumes
        found = weights + volumes + shells * width
        for k in range(width * width):
            products[k] = 0.0
        for lane in range(WIDTH):
            voxel = voxels[min(first + lane, len(voxels) - 1)]
            for k in range(9):
                turn[k, lane] = scan.turns[voxel, k // 3, k % 3]
            for k in range(3 * used):
                axis[k, lane] = axes[voxel, k // 3, k % 3]
            for k in range(used):
                tilts[k, lane] = prior[voxel, k] * (TILT_SPREAD / PRIOR_SPREAD)
                products[3 * used * width + 3 * k, lane] = precision * prior[voxel, k]
            for i in range(volumes):
                rows[i * width + 3 * used, lane] = scan.signal[voxel, i]
                weights[i, lane] = scan.weights[voxel, i] if len(scan.weights) else 1.0
        start = 0
        for shell, end in enumerate(scan.ends):
            for i in range(start, end):
                terms = scan.terms[shell]
                _fill_row(
                    scan.gradients[i],
                    terms,
                    turn,
                    axis,
                    tilts,
                    used,
                    rows + i * width,
                    cosines + i * used,
                )
            _centre(
                rows + start * width,
                weights + start,
                end - start,
                width,
                means + shell * width,
                products,
            )
            start = end
        for k in range(3 * used):
            products[k * width + k] += precision
        _solve(products, 3 * used, solution)
        solution[3 * used] = -1.0
        _summarise(scan, rows, cosines, weights, means, axis, solution, used, slots, found)
        for lane in range(min(WIDTH, len(voxels) - first)):
            for k in range(out.shape[1]):
                out[voxels[first + lane], k] = found[k, lane]


@helper
def _summarise(
    scan: _Scan,
    rows: Rows,
    cosines: Rows,
    weights: Rows,
    means: Rows,
    axes: Rows,
    solution: Rows,
    used: int,
    slots: int,
    found: Rows,
) -> None:
    """Write the results of fitting a scan's fractions along the template to `found`.

    They are the root mean square residual, the fractions, each shell's isotropic signal, and the
    signal's Legendre terms of orders 2 and 4 about each fascicle. Those terms add the residuals'
    part to that of the fitted fascicles.
    """
    width = 3 * used + 1
    start = 0
    squares = splat(0.0)
    samples = splat(1e-6)
    for k in range(used):
        found[1 + k] = solution[3 * k]
    for shell, end in enumerate(scan.ends):
        orders = found + 1 + slots + len(scan.ends) + 2 * slots * shell
        total = splat(1e-6)
        level = splat(0.0)
        for k in range(2 * used):
            orders[k] = 0.0
        for i in range(start, end):
            residual = splat(0.0)
            for j in range(width):
                residual -= rows[i * width + j] * solution[j]
            squares = squares + weights[i] * residual * residual
            total = total + weights[i]
            for k in range(used):
                second, fourth = _legendre(cosines[i * used + k])
                orders[2 * k] += 5.0 * weights[i] * residual * second
                orders[2 * k + 1] += 9.0 * weights[i] * residual * fourth
        for k in range(used):
            orders[2 * k], orders[2 * k + 1] = orders[2 * k] / total, orders[2 * k + 1] / total
            for j in range(used):
                second, fourth = _legendre(dot(vector_at(axes + 3 * k), vector_at(axes + 3 * j)))
                orders[2 * k] += solution[3 * j] * scan.terms[shell, 0] * second
                orders[2 * k + 1] += solution[3 * j] * scan.terms[shell, 1] * fourth
        for j in range(width):
            level -= means[shell * width + j] * solution[j]
        found[1 + slots + shell] = level
        samples = samples + total
        start = end
    found[0] = sqrt(squares / samples)
