"""Refit the linear model to permuted or sign-flipped residuals, for 16 elements at a time.

An element is whatever is tested, such as a voxel, a fascicle or a tract.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, Ints2, floats
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.lanes import WIDTH, Lanes, Rows, as_rows, maximum, splat, sqrt, where
from bids_mcm.core.mixture import aligned_rows
from bids_mcm.core.vecmath import log
from bids_mcm.stats.inference.regression import LinearModel, Regression
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.scratch import release

# The design's columns are taken four at a time, as each sum must wait for its own last addition.
_TOGETHER = 4


class Packed(NamedTuple):
    """Some elements of a `Regression`, as (vectors, numbers, WIDTH). The last vector is padded.

    An element's numbers are its residuals (NaN where a row is absent), loadings, inverse, least
    variance and degrees of freedom.
    """

    elements: int
    numbers: Floats3


def packed_size(model: LinearModel) -> int:
    """Return how many numbers the permutation test keeps for each tested voxel or tract."""
    rows, columns = model.basis.shape
    return int(rows * (1 + model.tested) + columns**2 + 2)


def pack(fit: Regression, covered: Array, chosen: Array, buffer: Array) -> Packed:
    """Copy what permutations need of a regression into `buffer`, in blocks of 16 voxels or tracts.

    That is the null model's residuals, with NaN where a person is not `covered`, and the matrices
    of the robust variance. Only the elements `chosen` are copied, each scaled to residuals of at
    most 1.
    """
    # Weights can be 1e-30 in everybody, and their least variance must still fit in a float32.
    scale = np.maximum(
        np.abs(fit.null_residuals[chosen]).max(axis=1), np.sqrt(fit.least_variance[chosen])
    )
    residuals = np.where(covered[chosen], fit.null_residuals[chosen] / scale[:, None], np.nan)
    parts = (
        residuals,
        fit.loadings[chosen],
        fit.inverse[chosen],
        fit.least_variance[chosen] / np.square(scale),
        fit.freedom[chosen],
    )
    numbers = np.hstack([part.reshape(len(chosen), -1) for part in parts], dtype=np.float32)
    vectors = np.pad(numbers, [(0, -len(chosen) % WIDTH), (0, 0)], "edge").reshape(
        -1, WIDTH, numbers.shape[1]
    )
    buffer[: len(vectors)] = vectors.mT
    release(buffer)
    return Packed(len(chosen), buffer[: len(vectors)])


def refit(parts: Sequence[Packed], model: LinearModel, orders: Array, signs: Array) -> Array:
    """Refit the model to resampled residuals, and return z-scores (resamples, elements).

    They are the statistics as `regression.nearly_normal` converts them. In resample r, row i gets
    `signs[r, i]` times the residual of row `orders[r, i]`.
    """
    z_scores = np.empty((len(orders), sum(part.elements for part in parts) + WIDTH), np.float32)
    first = 0
    rows, columns = model.basis.shape
    padded = floats(np.pad(model.basis, [(0, 0), (0, -columns % _TOGETHER)]))
    design = _Design(
        padded, columns, model.tested, np.append(model.starts[1:], rows).astype(np.int64)
    )
    givers = np.array(orders, np.int64, order="C")
    takers = np.argsort(orders, axis=1)
    signs = floats(signs)
    vectors = rows + 2 * padded.shape[1] + model.tested * (1 + model.tested)
    scratch = aligned_rows(vectors)
    gaps = np.empty(rows * WIDTH, np.int64)
    for part in parts:
        _refit(part.numbers, design, givers, takers, signs, z_scores, first, scratch, gaps)
        release(part.numbers)
        first += part.elements
    return z_scores[:, :first]


class _Design(NamedTuple):
    """An orthonormal design matrix and its blocks of related people, for the compiled refit."""

    basis: Floats2
    columns: int
    tested: int
    ends: Ints1  # of the blocks


@helper
def _close_gaps(
    gaps: Ints1, givers: Ints1, takers: Ints1, signs: Floats1, residuals: Rows, y: Rows
) -> None:
    """Repair a permutation for missing people: whoever drew an absent person gets what that person
    drew.

    The result is a uniform permutation of those who are present.
    """
    for gap in gaps:
        absent = gap // WIDTH
        lane = gap % WIDTH
        taker, giver = takers[absent], givers[absent]
        y[absent, lane] = 0.0
        if not np.isnan(residuals[taker, lane]):
            while np.isnan(residuals[giver, lane]):
                giver = givers[giver]
            y[taker, lane] = signs[taker] * residuals[giver, lane]


@inline
def _project(basis: Floats2, y: Rows, sums: Rows) -> None:
    """Compute Xᵀy into `sums` for the design matrix X (`basis`), with one y in each SIMD lane."""
    for column in range(0, basis.shape[1], _TOGETHER):
        a = b = c = d = splat(0.0)
        for person in range(len(basis)):
            x = as_rows(basis[person, column:])
            value = y[person]
            a = a + x[0, 0] * value
            b = b + x[0, 1] * value
            c = c + x[0, 2] * value
            d = d + x[0, 3] * value
        sums[column] = a
        sums[column + 1] = b
        sums[column + 2] = c
        sums[column + 3] = d


@inline
def _subtract_fit(basis: Floats2, coefficients: Rows, y: Rows) -> None:
    """Subtract the fitted values X · `coefficients` from `y` in place, which leaves the
    residuals.
    """
    for column in range(0, basis.shape[1], _TOGETHER):
        a = coefficients[column]
        b = coefficients[column + 1]
        c = coefficients[column + 2]
        d = coefficients[column + 3]
        for row in range(len(basis)):
            x = as_rows(basis[row, column:])
            y[row] = y[row] - x[0, 0] * a - x[0, 1] * b - x[0, 2] * c - x[0, 3] * d


@inline
def _simple_t(rows: int, effect: Lanes, loadings: Rows, residuals: Rows, least: Lanes) -> Lanes:
    """Compute t with a heteroscedasticity-robust variance, for one tested column and no blocks.

    The variance is the sum of the squared `loadings` times `residuals`, but at least `least`.
    """
    variance = splat(0.0)
    for row in range(rows):
        score = loadings[row] * residuals[row]
        variance += score * score
    return effect / sqrt(maximum(variance, least))


@helper
def _root(
    design: _Design, effects: Rows, loadings: Rows, residuals: Rows, least: Lanes, work: Rows
) -> Lanes:
    """Compute t, or the root of Wald's statistic, with a cluster-robust (CR2) covariance.

    Each SIMD lane holds one voxel or tract. `effects` is overwritten, and `work` has room for q +
    q² vectors.
    """
    q = design.tested
    rows = len(design.basis)
    start = 0
    scores = work
    covariance = work + q
    for k in range(q * q):
        covariance[k] = 0.0
    for end in design.ends:
        for k in range(q):
            scores[k] = 0.0
            for row in range(start, end):
                scores[k] += loadings[k * rows + row] * residuals[row]
            for j in range(k + 1):
                covariance[k * q + j] += scores[k] * scores[j]
        start = end
    wald = t = splat(0.0)
    for k in range(q):
        pivot = maximum(covariance[k * q + k], least)
        for i in range(k + 1, q):
            factor = covariance[i * q + k] / pivot
            effects[i] -= factor * effects[k]
            for j in range(k + 1, i + 1):
                covariance[i * q + j] -= factor * covariance[j * q + k]
        t = effects[k] / sqrt(pivot)
        wald += t * t
    return t if q == 1 else sqrt(wald)


@inline
def _z_score(root: Lanes, freedom: Lanes, tested: int) -> Lanes:
    """Compute `regression.nearly_normal` in each lane."""
    logarithm = log(1.0 + root * root / (freedom + (tested - 1)))
    chi_square = (freedom + (0.5 * tested - 1)) * logarithm
    if tested == 1:
        return where(root < 0.0, -1.0, 1.0) * sqrt(chi_square)
    return sqrt(2.0 * chi_square) - np.sqrt(2 * tested - 1)


@kernel
def _refit(
    numbers: Floats3,
    design: _Design,
    givers: Ints2,
    takers: Ints2,
    signs: Floats2,
    z_scores: Floats2,
    first: int,
    scratch: Floats1,
    gaps: Ints1,
) -> None:
    """Compute the test statistic of every voxel or tract under each permutation or sign flip.

    `numbers` holds their null residuals and matrices, as `pack` lays them out. In a resample,
    person i gets the residual of `givers[i]` times `signs[i]`, and the full model is fitted again.
    The statistics go to `z_scores`, from column `first` on.
    """
    (rows, padded) = design.basis.shape
    columns = design.columns
    q = design.tested
    for vector in range(len(numbers)):
        y = as_rows(scratch)
        sums = as_rows(scratch) + rows
        coefficients = as_rows(scratch) + rows + padded
        residuals = as_rows(numbers[vector])
        loadings = residuals + rows
        inverse = residuals + rows * (1 + q)
        least = inverse[columns * columns]
        freedom = inverse[columns * columns + 1]
        gap_count = 0
        for place in range(rows * WIDTH):
            gaps[gap_count] = place
            gap_count += np.isnan(residuals[place // WIDTH, place % WIDTH])
        for resample in range(len(givers)):
            for row in range(rows):
                y[row] = signs[resample, row] * residuals[givers[resample, row]]
            if gap_count:
                _close_gaps(
                    gaps[:gap_count],
                    givers[resample],
                    takers[resample],
                    signs[resample],
                    residuals,
                    y,
                )
            _project(design.basis, y, sums)
            for row in range(columns):
                total = splat(0.0)
                for column in range(columns):
                    total += inverse[row * columns + column] * sums[column]
                coefficients[row] = total
            _subtract_fit(design.basis, coefficients, y)
            if q == 1 and len(design.ends) == rows:
                root = _simple_t(rows, coefficients[0], loadings, y, least)
            else:
                root = _root(design, coefficients, loadings, y, least, coefficients + padded)
            as_rows(z_scores[resample, first + vector * WIDTH :])[0] = _z_score(root, freedom, q)
