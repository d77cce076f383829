"""Fit the linear model again to shuffled or sign-flipped residuals, with one element in each lane of a vector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bids_mcm.core.compiler import Floats1, Floats2, Floats3, Ints1, Ints2, floats, helper, inline, kernel
from bids_mcm.core.lanes import WIDTH, Lanes, Rows, as_rows, maximum, splat, sqrt
from bids_mcm.core.mixture import Array
from bids_mcm.inference.regression import Regression

# The design's columns are taken four at a time, as each sum must wait for its own last addition.
_TOGETHER = 4


class Blocks(NamedTuple):
    """Some elements of a `Regression`, as (blocks, ..., WIDTH). The last block is padded."""

    elements: int
    residuals: Floats3  # NaN for those who are absent
    shares: Floats3
    inverse: Floats3
    least_variance: Floats3
    gaps: Ints1  # person · WIDTH + lane, for each who is absent
    first_gap: Ints1  # by block


def in_blocks(fit: Regression, covered: Array, chosen: Array) -> Blocks:
    """The elements whose indices are `chosen`. Each is scaled to residuals of at most 1, which leaves t as it is."""

    def arrange(values: Array, padding: float) -> Array:
        padded = np.full((-(-len(values) // WIDTH) * WIDTH, values[0].size), padding, np.float32)
        padded[: len(values)] = values.reshape(len(values), -1)
        return floats(padded.reshape(-1, WIDTH, padded.shape[1]).mT)

    # Weights can be 1e-30 in everybody, and their least variance must still fit in a float32.
    scale = np.maximum(np.abs(fit.null_residuals[chosen]).max(axis=1), np.sqrt(fit.least_variance[chosen]))
    residuals = arrange(np.where(covered[chosen], fit.null_residuals[chosen] / scale[:, None], np.nan), 0)
    block, gaps = np.nonzero(np.isnan(residuals).reshape(len(residuals), -1))
    return Blocks(
        elements=len(chosen),
        residuals=residuals,
        shares=arrange(fit.shares[chosen], 0),
        inverse=arrange(fit.inverse[chosen], 0),
        least_variance=arrange(fit.least_variance[chosen] / np.square(scale), 1),
        gaps=gaps.copy(),
        first_gap=np.searchsorted(block, np.arange(len(residuals) + 1)),
    )


def refit(parts: Sequence[Blocks], basis: Array, orders: Array, signs: Array) -> Array:
    """t as (resamples, elements), where person i gets `signs[r, i]` times the residual of person `orders[r, i]`."""
    t, first = np.empty((len(orders), sum(part.elements for part in parts) + WIDTH), np.float32), 0
    padded = floats(np.pad(basis, [(0, 0), (0, -basis.shape[1] % _TOGETHER)]))
    givers, takers, signs = np.array(orders, np.int64, order="C"), np.argsort(orders, axis=1), floats(signs)
    for part in parts:
        _refit(part, padded, basis.shape[1], givers, takers, signs, t, first)
        first += part.elements
    return t[:, :first]


@helper
def _close_gaps(gaps: Ints1, givers: Ints1, takers: Ints1, signs: Floats1, residuals: Rows, y: Rows) -> None:
    """Whoever drew an absent person gets what that person drew. This shuffles those present, uniformly."""
    for gap in gaps:
        absent, lane = gap // WIDTH, gap % WIDTH
        taker, giver = takers[absent], givers[absent]
        y[absent, lane] = 0.0
        if not np.isnan(residuals[taker, lane]):
            while np.isnan(residuals[giver, lane]):
                giver = givers[giver]
            y[taker, lane] = signs[taker] * residuals[giver, lane]


@inline
def _project(basis: Floats2, y: Rows, sums: Rows) -> None:
    """sums = Xᵀy."""
    for column in range(0, basis.shape[1], _TOGETHER):
        a = b = c = d = splat(0.0)
        for person in range(len(basis)):
            x, value = as_rows(basis[person, column:]), y[person]
            a, b, c, d = a + x[0, 0] * value, b + x[0, 1] * value, c + x[0, 2] * value, d + x[0, 3] * value
        sums[column], sums[column + 1], sums[column + 2], sums[column + 3] = a, b, c, d


@inline
def _variance(basis: Floats2, coefficients: Rows, shares: Rows, y: Rows) -> Lanes:
    """Σ shares · residuals². `y` becomes the residuals, and the sum is whole once the last columns are taken off."""
    variance = splat(0.0)
    for column in range(0, basis.shape[1], _TOGETHER):
        a, b, c, d = coefficients[column], coefficients[column + 1], coefficients[column + 2], coefficients[column + 3]
        variance = splat(0.0)
        for person in range(len(basis)):
            x = as_rows(basis[person, column:])
            residual = y[person] - x[0, 0] * a - x[0, 1] * b - x[0, 2] * c - x[0, 3] * d
            y[person] = residual
            variance += shares[person] * residual * residual
    return variance


@kernel
def _refit(
    blocks: Blocks, basis: Floats2, columns: int, givers: Ints2, takers: Ints2, signs: Floats2, t: Floats2, first: int
) -> None:
    people, padded = basis.shape
    scratch = np.zeros((people + 2 * padded, WIDTH), np.float32)
    for block in range(len(blocks.residuals)):
        y, sums, coefficients = as_rows(scratch), as_rows(scratch) + people, as_rows(scratch) + people + padded
        residuals, inverse = as_rows(blocks.residuals[block]), as_rows(blocks.inverse[block])
        shares, least = as_rows(blocks.shares[block]), as_rows(blocks.least_variance[block])[0]
        gaps = blocks.gaps[blocks.first_gap[block] : blocks.first_gap[block + 1]]
        for resample in range(len(givers)):
            for person in range(people):
                y[person] = signs[resample, person] * residuals[givers[resample, person]]
            if len(gaps):
                _close_gaps(gaps, givers[resample], takers[resample], signs[resample], residuals, y)
            _project(basis, y, sums)
            for row in range(columns):
                total = splat(0.0)
                for column in range(columns):
                    total += inverse[row * columns + column] * sums[column]
                coefficients[row] = total
            spread = sqrt(maximum(_variance(basis, coefficients, shares, y), least))
            as_rows(t[resample, first + block * WIDTH :])[0] = coefficients[0] / spread
