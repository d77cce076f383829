"""The model averaging of Stamm et al. 2014: L! averaged compartments, merged by clustering."""

from collections.abc import Sequence
from dataclasses import replace
from math import factorial

import numpy as np

from bids_mcm.core.linear import eigen, outer
from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.selection.answer import average_shared, weighted_sum
from bids_mcm.fitting.selection.clustering import cluster, sum_by_label
from bids_mcm.utils.arrays import Array

# Above this λ2/λ1 a direction cosine matrix has no orientation.
UNORIENTED = 0.95


def averaged_compartments(members: Sequence[Candidate], weights: Array) -> Candidate:
    """Average the fits with 0 to L fascicles into one model with L! compartments.

    This is equations 6 and 7 of Stamm et al. 2014. `members` are the fits, with fractions as
    amplitudes, and `weights` (voxels, L + 1) their Akaike weights. An averaged compartment without
    a clear orientation gives its fraction to the others, or to the isotropic part if none is left.
    """
    total = factorial(members[-1].count)
    fascicled = members[1:]
    picks = [np.arange(total) // (total // factorial(m.count)) % m.count for m in fascicled]
    pairs = list(zip(fascicled, picks, strict=True))
    conditional = weights[:, 1:] / np.maximum(weights[:, 1:].sum(axis=1, keepdims=True), 1e-30)

    occupancy = weighted_sum(
        weights[:, 1:], (m.amplitudes[:, j] * (m.count / total) for m, j in pairs)
    )
    values, vectors = eigen(weighted_sum(conditional, (outer(m.axes)[:, j] for m, j in pairs)))
    own = {n: weighted_sum(conditional, (m.own[n][:, j] for m, j in pairs)) for n in members[0].own}

    kept = occupancy * (values[..., 1] < UNORIENTED * values[..., 0])
    before, after = np.asarray(sum(occupancy.T)), np.asarray(sum(kept.T))
    kept *= (before / np.maximum(after, 1e-30))[:, None] * (after > 1e-30)[:, None]
    isotropic = weighted_sum(weights, (m.isotropic for m in members))
    isotropic[:, 0] += before * (after <= 1e-30)
    return Candidate(isotropic, kept, vectors[:, :, 0], average_shared(members, weights), own)


def merge(compartments: Candidate, slots: int, isotropic_weight: Array) -> Candidate:
    """Merge the compartments of an averaged model into at most `slots` fascicles, by direction.

    A voxel gets no fascicle if the Akaike weight of the purely isotropic model, `isotropic_weight`,
    exceeds 0.5.
    """
    occupancy = compartments.amplitudes * (isotropic_weight <= 0.5)[:, None]
    labels = cluster(compartments.axes, occupancy, slots)

    def total(values: Array) -> Array:
        return sum_by_label(occupancy[..., None] * values, labels, slots)

    fractions = total(np.ones(1, np.float32))[..., 0]
    divisor = np.maximum(fractions, 1e-30)
    axes = eigen(total(outer(compartments.axes)) / divisor[..., None])[1][:, :, 0]
    own = {
        name: total(values[..., None])[..., 0] / divisor
        for name, values in compartments.own.items()
    }
    isotropic = compartments.isotropic.copy()
    isotropic[:, 0] += sum((compartments.amplitudes - occupancy).T)
    return replace(compartments, isotropic=isotropic, amplitudes=fractions, axes=axes, own=own)
