"""Model averaging in which a fascicle is only ever averaged with its own counterpart."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from bids_mcm.core.arguments import Floats2, Floats3, Ints1, Ints2, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import stack_array
from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.selection.answer import average_shared, weighted_sum
from bids_mcm.utils.arrays import Array

# Further apart than this, two axes are not one fascicle: one stick fitted to a 45° crossing lies
# 22° from both.
SAME_FASCICLE = np.cos(np.radians(20)) ** 2
# It would not change a float32 mean.
NEGLIGIBLE_WEIGHT = 1e-8


def squared_cosines(first: Array, second: Array) -> Array:
    """Return the squared cosine of the angle between every pair of unit vectors in each voxel.

    `first` has shape (voxels, m, 3), `second` (voxels, n, 3), and the result (voxels, m, n).
    """
    # With the voxels last, NumPy's inner loops are long.
    ours, theirs = np.ascontiguousarray(first.T), np.ascontiguousarray(second.T)
    return np.square(sum(ours[k, None] * theirs[k, :, None] for k in range(3))).T


def assign(similarity: Array) -> Array:
    """Solve a small assignment problem in each voxel, by trying every permutation.

    For `similarity` (voxels, rows, columns), return the column of each row that maximises the
    total. Rows must not outnumber columns.
    """
    size = similarity.shape[1]
    orders = np.array(list(permutations(range(similarity.shape[2]), size)))
    totals = np.asarray(sum(similarity[:, row, orders[:, row]] for row in range(size)))
    return np.asarray(orders[totals.argmax(axis=1)])


def matched_to(reference: Array, axes: Array) -> tuple[Array, Array]:
    """Return the index that reorders `axes` so that each lies closest to its `reference` direction.

    Both have shape (voxels, fascicles, 3), and the matching is one to one.
    """
    return np.arange(len(axes))[:, None], assign(squared_cosines(reference, axes))


def with_spare_axes(answer: Candidate, spare: Array) -> Candidate:
    """Give a direction to each fascicle of `answer` whose fraction is zero.

    It is one of the `spare` directions (voxels, fascicles, 3) that matches none of the fascicles
    present.
    """
    amplitudes, axes = answer.amplitudes[:, : spare.shape[1]], answer.axes[:, : spare.shape[1]]
    axes = axes * (amplitudes[..., None] > 0)
    return replace(
        answer,
        amplitudes=amplitudes,
        axes=np.where(amplitudes[..., None] > 0, axes, spare[matched_to(axes, spare)]),
    )


def sized(fractions: Array, axes: Array) -> Array:
    """Scale directions by about the square root of their fractions, before two fits are matched.

    A large fascicle then keeps its partner even if a faint one lies along it.
    """
    return np.asarray(np.sqrt(fractions + 0.01)[..., None] * axes)


def average_paired(members: Sequence[Candidate], weights: Array) -> Candidate:
    """Average the fits with 0 to L fascicles by their Akaike weights, pairing their fascicles.

    The fit with the largest weight decides the number of fascicles. Each of its fascicles is
    averaged only with the matching fascicle, within 20°, of the other fits. The total fraction of
    the fascicles, and the isotropic fractions, are averaged over all fits that agree with the best
    on whether there is a fascicle at all.

    Parameters
    ----------
    members : sequence of Candidate
        The fits with 0, 1, ..., L fascicles to the same voxels.
    weights : ndarray, shape (voxels, L + 1)
        Their Akaike weights.

    Returns
    -------
    Candidate
        The averaged parameters of L fascicles, with a fraction of 0 for those that are absent.
    """
    chosen = weights.argmax(axis=1)
    weights = weights * ((np.arange(len(members)) > 0) == (chosen > 0)[:, None])
    weights /= np.asarray(sum(weights.T))[:, None]
    # One row for each fascicle of each candidate: its axis, its fraction and its own scalars.
    table = np.hstack(
        [np.dstack([each.axes, each.amplitudes, *each.own.values()]) for each in members[1:]]
    )
    orders = np.array(list(permutations(range(members[-1].count))))
    means = np.zeros((table.shape[2], members[-1].count, len(chosen)), np.float32)
    _mean_fascicles(floats(table.T), floats(weights.T), chosen.astype(np.int64), orders, means)
    axes = means[:3].T
    fractions = means[3].T
    own = dict(zip(members[-1].own, means[4:].swapaxes(1, 2), strict=True))
    total = weighted_sum(weights[:, 1:], (np.asarray(sum(m.amplitudes.T)) for m in members[1:]))
    fractions *= (total / np.maximum(sum(fractions.T), 1e-30))[:, None]
    isotropic = weighted_sum(weights, (m.isotropic for m in members))
    return Candidate(isotropic, fractions, axes, average_shared(members, weights), own)


@inline
def _cosine(table: Array, first: int, second: int, voxel: int) -> float:
    """Return the cosine between two fascicles' directions in one voxel of `table`."""
    a, b = table[:, first, voxel], table[:, second, voxel]
    return float(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])


@inline
def _best_order(cosines: Array, orders: Array, rows: int) -> int:
    """Return the index of the permutation in `orders` with the largest sum of squared cosines.

    This matches the first `rows` fascicles of one fit to those of another, in one voxel.
    """
    best = 0
    largest = -1.0
    for order in range(len(orders)):
        total = 0.0
        for row in range(rows):
            total += cosines[row, orders[order, row]] ** 2
        if total > largest:
            best = order
            largest = total
    return best


@kernel
def _mean_fascicles(
    table: Floats3, weights: Floats2, chosen: Ints1, orders: Ints2, means: Floats3
) -> None:
    """Average each fascicle of a voxel's best fit with the matching fascicles of its other fits.

    `table` (parameters, fascicles, voxels) lists the direction, fraction and other parameters of
    the fits with 1, 2, ... fascicles in turn. `weights` (fits, voxels) are their Akaike weights,
    and `chosen` is the best number of fascicles. The result is written to `means`.
    """
    slots = orders.shape[1]
    cosines = stack_array((slots, slots), np.float64)
    support = stack_array((slots,), np.float64)
    for voxel, count in enumerate(chosen):
        first = count * (count - 1) // 2
        support[:] = 1e-30
        for other in range(1, slots + 1 if count else 0):
            if weights[other, voxel] < NEGLIGIBLE_WEIGHT:
                continue
            start = other * (other - 1) // 2
            for row in range(count):
                for k in range(slots):
                    cosines[row, k] = (
                        _cosine(table, first + row, start + k, voxel) if k < other else 0.0
                    )
            order = _best_order(cosines, orders, count)
            for row in range(count):
                partner = orders[order, row]
                weight = weights[other, voxel]
                if cosines[row, partner] ** 2 > SAME_FASCICLE:
                    support[row] += weight
                    for k in range(len(table)):
                        turned = k < 3 and cosines[row, partner] < 0
                        means[k, row, voxel] += (-weight if turned else weight) * table[
                            k, start + partner, voxel
                        ]
        for row in range(count):
            length = np.sqrt(
                means[0, row, voxel] ** 2 + means[1, row, voxel] ** 2 + means[2, row, voxel] ** 2
            )
            for k in range(len(table)):
                means[k, row, voxel] /= max(length, 1e-30) if k < 3 else support[row]
            means[3, row, voxel] *= table[3, first + row, voxel] > 0
