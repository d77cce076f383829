"""Fit the linear model again to shuffled or sign-flipped residuals, for many elements at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bids_mcm.core.compiler import Floats2, Floats3, Ints1, Ints2, floats, helper, kernel
from bids_mcm.core.mixture import Array
from bids_mcm.inference.regression import Regression

# Elements that lie side by side in memory, so that the innermost loops run on the CPU's vectors.
BLOCK = 64


class Blocks(NamedTuple):
    """Some elements of a `Regression`, as (blocks, ..., BLOCK). The last block is padded."""

    residuals: Floats3
    shares: Floats3
    inverse: Floats3
    least_variance: Floats2
    covered: Floats3
    gaps: Ints1  # person · BLOCK + place in the block, wherever `covered` is 0
    first_gap: Ints1  # by block


def in_blocks(fit: Regression, covered: Array, chosen: Array) -> Blocks:
    """The elements whose indices are `chosen`. Each is scaled to residuals of at most 1, which leaves t as it is."""

    def arrange(values: Array, padding: float) -> Array:
        padded = np.full((-(-len(values) // BLOCK) * BLOCK, values[0].size), padding, np.float32)
        padded[: len(values)] = values.reshape(len(values), -1)
        return floats(padded.reshape(-1, BLOCK, padded.shape[1]).mT)

    scale = np.abs(fit.null_residuals[chosen]).max(axis=1)
    covered = arrange(covered[chosen], 1)
    block, gaps = np.nonzero(covered.reshape(len(covered), -1) == 0)
    return Blocks(
        residuals=arrange(fit.null_residuals[chosen] / scale[:, None], 0),
        shares=arrange(fit.shares[chosen], 0),
        inverse=arrange(fit.inverse[chosen], 0),
        least_variance=floats(arrange(fit.least_variance[chosen] / np.square(scale), 1)[:, 0]),
        covered=covered if len(gaps) else covered[:0].copy(),
        gaps=gaps.copy(),
        first_gap=np.searchsorted(block, np.arange(len(covered) + 1)),
    )


def refit(parts: Sequence[tuple[Blocks, int]], basis: Array, orders: Array, signs: Array) -> Array:
    """t as (resamples, elements), where person i gets `signs[r, i]` times the residual of person `orders[r, i]`.

    Each part comes with the number of its elements.
    """
    t, first = np.empty((len(orders), sum(count for _, count in parts) + BLOCK), np.float32), 0
    basis, orders, signs = floats(basis), np.array(orders, np.int64, order="C"), floats(signs)
    for blocks, count in parts:
        _refit(blocks, basis, orders, signs, t, first)
        first += count
    return t[:, :first]


@helper
def _close_gaps(blocks: Blocks, block: int, order: Ints1, signs: Floats2, resample: int, y: Floats2) -> None:
    """Whoever drew an absent person gets what that person drew. This shuffles those present, uniformly."""
    residuals, covered = blocks.residuals[block], blocks.covered[block]
    gaps = blocks.gaps[blocks.first_gap[block] : blocks.first_gap[block + 1]]
    people = len(residuals)
    for gap in gaps:
        absent, lane = gap // BLOCK, gap % BLOCK
        taker, giver = order[people + absent], order[absent]
        y[absent, lane] = 0
        if covered[taker, lane]:
            while not covered[giver, lane]:
                giver = order[giver]
            y[taker, lane] = signs[resample, taker] * residuals[giver, lane]


@kernel
def _refit(blocks: Blocks, basis: Floats2, orders: Ints2, signs: Floats2, t: Floats2, first: int) -> None:
    people, columns = basis.shape
    y, variance = np.empty((people, BLOCK), np.float32), np.empty(BLOCK, np.float32)
    sums, coefficients = np.empty((columns, BLOCK), np.float32), np.empty((columns, BLOCK), np.float32)
    both_ways = np.empty((len(orders), 2 * people), np.int64)  # each order, and then its inverse
    for resample in range(len(orders)):
        for person in range(people):
            both_ways[resample, person] = orders[resample, person]
            both_ways[resample, people + orders[resample, person]] = person
    for block in range(len(blocks.residuals)):
        residuals, shares, inverse = blocks.residuals[block], blocks.shares[block], blocks.inverse[block]
        for resample in range(len(orders)):
            for person in range(people):
                giver, sign = np.uint64(orders[resample, person]), signs[resample, person]
                for lane in range(BLOCK):
                    y[person, lane] = sign * residuals[giver, lane]
            if blocks.first_gap[block] < blocks.first_gap[block + 1]:
                _close_gaps(blocks, block, both_ways[resample], signs, resample, y)

            sums[:], coefficients[:], variance[:] = 0, 0, 0
            for person in range(people):
                for column in range(columns):
                    x = basis[person, column]
                    for lane in range(BLOCK):
                        sums[column, lane] += x * y[person, lane]
            for row in range(columns):
                for column in range(columns):
                    for lane in range(BLOCK):
                        coefficients[row, lane] += inverse[row * columns + column, lane] * sums[column, lane]
            for person in range(people):
                for column in range(columns):
                    x = basis[person, column]
                    for lane in range(BLOCK):
                        y[person, lane] -= x * coefficients[column, lane]
                for lane in range(BLOCK):
                    variance[lane] += shares[person, lane] * y[person, lane] * y[person, lane]
            for lane in range(BLOCK):
                spread = np.sqrt(max(variance[lane], blocks.least_variance[block, lane]))
                t[resample, first + block * BLOCK + lane] = coefficients[0, lane] / spread
