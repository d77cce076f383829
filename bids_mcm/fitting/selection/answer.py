"""Build each voxel's final model from its fits with 0, 1, ... fascicles."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bids_mcm.fitting.models.model import Candidate
from bids_mcm.utils.arrays import Array


def as_fractions(candidate: Candidate) -> Candidate:
    """Convert a fit's compartment amplitudes to fractions that sum to 1.

    A voxel with no signal at all counts as isotropic.
    """
    s0 = candidate.s0[:, None]
    isotropic = candidate.isotropic / np.maximum(s0, 1e-20)
    isotropic[s0[:, 0] <= 1e-20, 0] = 1
    return replace(
        candidate, isotropic=isotropic, amplitudes=candidate.amplitudes / np.maximum(s0, 1e-20)
    )


def weighted_sum(weights: Array, values: Iterable[Array]) -> Array:
    """Sum several arrays (voxels, ...), giving the k-th the weight `weights[:, k]` in
    each voxel.
    """
    terms = (
        weights[:, k].reshape(-1, *[1] * (value.ndim - 1)) * value for k, value in enumerate(values)
    )
    return np.asarray(sum(terms))


def average_shared(members: Sequence[Candidate], weights: Array) -> dict[str, Array]:
    """Average the voxel-wide parameters, such as diffusivity, over the fits with 0, 1, ...
    fascicles.

    `weights` has shape (voxels, fits).
    """
    return {
        name: weighted_sum(weights, (m.shared[name] for m in members)) for name in members[0].shared
    }


def padded(values: Array, slots: int) -> Array:
    """Pad the second axis of an array (voxels, n, ...) with zeros to the length `slots`."""
    out = np.zeros((len(values), slots, *values.shape[2:]), values.dtype, order="F")
    out[:, : values.shape[1]] = values
    return out


def blend(members: Sequence[Candidate], weights: Array) -> Candidate:
    """Average the fits with 0, 1, ... fascicles, using `weights` of shape (voxels, fits).

    Fascicles are combined by their position, without matching. With one-hot weights this picks one
    fit for each voxel.
    """
    slots = members[-1].count
    return Candidate(
        weighted_sum(weights, (m.isotropic for m in members)),
        weighted_sum(weights, (padded(m.amplitudes, slots) for m in members)),
        weighted_sum(weights, (padded(m.axes, slots) for m in members)),
        average_shared(members, weights),
        {
            n: weighted_sum(weights, (padded(m.own[n], slots) for m in members))
            for n in members[0].own
        },
    )


def choose(members: Sequence[Candidate], chosen: Array) -> Candidate:
    """Pick in each voxel the fit with `chosen` (voxels,) fascicles, from those with 0, 1, ..."""
    return blend(members, np.eye(len(members), dtype=np.float32)[chosen])


def tidy(answer: Candidate, slots: int) -> Candidate:
    """Put a voxel's final model in the standard form of the maps.

    Fractions sum to 1, fascicles are sorted by decreasing fraction, directions have z ≥ 0, and the
    arrays are padded with zeros to `slots` fascicles.
    """
    answer = as_fractions(answer)
    order = (
        np.arange(len(answer.amplitudes))[:, None],
        np.argsort(-answer.amplitudes, axis=1, kind="stable"),
    )
    fractions = answer.amplitudes[order]
    used = fractions > 0
    axes = answer.axes[order]
    axes *= (used * np.where(axes[..., 2] < 0, -1, 1))[..., None].astype(axes.dtype)
    own = {name: padded(values[order] * used, slots) for name, values in answer.own.items()}
    return replace(answer, amplitudes=padded(fractions, slots), axes=padded(axes, slots), own=own)
