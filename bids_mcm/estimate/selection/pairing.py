"""Model averaging in which a fascicle is only ever averaged with its own counterpart."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from bids_mcm.core.linear import eigen, outer
from bids_mcm.core.mixture import Array
from bids_mcm.estimate.selection.answer import average_shared, padded, weighted_sum
from bids_mcm.models.model import Candidate

# Further apart than this, two axes are not one fascicle: one stick fitted to a 45° crossing lies 22° from both.
SAME_FASCICLE = np.cos(np.radians(20)) ** 2


def squared_cosines(first: Array, second: Array) -> Array:
    """For each voxel, every axis of `first` (rows) against every axis of `second`."""
    # With the voxels last, NumPy's inner loops are long.
    ours, theirs = np.ascontiguousarray(first.T), np.ascontiguousarray(second.T)
    return np.square(sum(ours[k, None] * theirs[k, :, None] for k in range(3))).T


def assign(similarity: Array) -> Array:
    """The optimal assignment: a column for each row, for the largest total. Rows must not outnumber columns."""
    size = similarity.shape[1]
    orders = np.array(list(permutations(range(similarity.shape[2]), size)))
    totals = np.asarray(sum(similarity[:, row, orders[:, row]] for row in range(size)))
    return np.asarray(orders[totals.argmax(axis=1)])


def matched_to(reference: Array, axes: Array) -> tuple[Array, Array]:
    """The index that puts `axes` in the slots of their counterparts."""
    return np.arange(len(axes))[:, None], assign(squared_cosines(reference, axes))


def with_spare_axes(answer: Candidate, spare: Array) -> Candidate:
    """As many slots as `spare` has, the empty ones given those of its axes that match no fascicle."""
    amplitudes, axes = answer.amplitudes[:, : spare.shape[1]], answer.axes[:, : spare.shape[1]]
    axes = axes * (amplitudes[..., None] > 0)
    return replace(
        answer, amplitudes=amplitudes, axes=np.where(amplitudes[..., None] > 0, axes, spare[matched_to(axes, spare)])
    )


def sized(fractions: Array, axes: Array) -> Array:
    """Matched in this form, a large fascicle keeps its slot even if a faint one lies along it."""
    return np.asarray(np.sqrt(fractions + 0.01)[..., None] * axes)


def average_paired(members: Sequence[Candidate], weights: Array) -> Candidate:
    """Average each fascicle of the best candidate over the candidates in which it appears.

    The total share of the fascicles, and the isotropic parts, are averaged over all candidates that
    agree with the best on whether there is a fascicle at all.
    """
    chosen = weights.argmax(axis=1)
    weights = weights * ((np.arange(len(members)) > 0) == (chosen > 0)[:, None])
    weights /= np.asarray(sum(weights.T))[:, None]
    fractions, axes = np.zeros_like(members[-1].amplitudes), np.zeros_like(members[-1].axes)
    own = {name: np.zeros_like(fractions) for name in members[-1].own}
    for count in range(1, len(members)):
        rows = np.flatnonzero(chosen == count)
        mean = _mean_fascicles([member.take(rows) for member in members], weights[rows], count)
        fractions[rows, :count], axes[rows, :count] = mean.amplitudes, mean.axes
        for name in own:
            own[name][rows, :count] = mean.own[name]
    total = weighted_sum(weights[:, 1:], (np.asarray(sum(m.amplitudes.T)) for m in members[1:]))
    fractions *= (total / np.maximum(sum(fractions.T), 1e-30))[:, None]
    isotropic = weighted_sum(weights, (m.isotropic for m in members))
    return Candidate(isotropic, fractions, axes, average_shared(members, weights), own)


def _mean_fascicles(members: Sequence[Candidate], weights: Array, count: int) -> Candidate:
    """The candidate with `count` fascicles, each of them averaged with its counterparts."""
    best, voxels = members[count], np.arange(len(weights))[:, None]
    support = np.full_like(best.amplitudes, 1e-30)
    fractions, cosine_matrix = np.zeros_like(support), np.zeros((*support.shape, 6), np.float32)
    own = {name: np.zeros_like(support) for name in best.own}
    for member in members[1:]:
        slots = max(count, member.count)
        axes = padded(member.axes, slots)
        similarity = squared_cosines(best.axes, axes)
        partner = assign(similarity)
        weight = weights[:, member.count, None] * (similarity[voxels, np.arange(count), partner] > SAME_FASCICLE)
        support += weight
        fractions += weight * padded(member.amplitudes, slots)[voxels, partner]
        cosine_matrix += weight[..., None] * outer(axes[voxels, partner])
        for name in own:
            own[name] += weight * padded(member.own[name], slots)[voxels, partner]
    return replace(
        best,
        amplitudes=fractions * (best.amplitudes > 0) / support,
        axes=eigen(cosine_matrix / support[..., None])[1][:, :, 0],
        own={name: values / support for name, values in own.items()},
    )
