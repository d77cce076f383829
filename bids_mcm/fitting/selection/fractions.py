"""Estimate the fractions by fitting ball-and-stick along fascicles that are already oriented."""

from dataclasses import replace

import numpy as np

from bids_mcm.core.linear import multiply
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.models.angular import true_axes
from bids_mcm.fitting.models.candidates import Candidates
from bids_mcm.fitting.models.model import Candidate, Model
from bids_mcm.utils.arrays import Array

MAX_STEPS, TOLERANCE = 20, 0.05
# A fascicle that was counted keeps at least this share of the fraction that its angular signal
# showed.
LEAST_SHARE = 0.3


def with_fractions(
    model: Model, observed: Observations, angular: Candidates, chosen: Array, d: float
) -> Candidates:
    """Estimate ball-and-stick fractions along the directions found when counting fascicles.

    `angular` holds the fits of 0, 1, ... fascicles to the anisotropic signal alone. Only the one
    with the `chosen` (voxels,) number is refitted to the full signal, starting from the diffusivity
    `d` in µm²/ms. The others copy its isotropic compartments, and their fractions are rescaled by
    the same factor as far as the ball's fraction allows.
    """
    axes = [true_axes(member.axes, observed.warps) for member in angular.members]
    isotropic = np.empty((len(chosen), len(model.isotropic)), np.float32, order="F")
    shared = {name: np.empty(len(chosen), np.float32) for name in model.shared}
    total = np.zeros(len(chosen), np.float32)
    gain = np.ones(len(chosen), np.float32)
    fitted = []
    for member in angular.members:
        rows = np.flatnonzero(chosen == member.count)
        seen = member.amplitudes[rows]
        fit = _fit_along(model, observed.take(rows), seen, axes[member.count][rows], d)
        fitted.append((rows, amplitudes := np.maximum(fit.amplitudes, LEAST_SHARE * seen)))
        isotropic[rows] = fit.isotropic
        for name in shared:
            shared[name][rows] = fit.shared[name]
        if member.count:
            total[rows] = sum(amplitudes.T)
            gain[rows] = total[rows] / sum(seen.T)
    members = []
    for member, (rows, own) in zip(angular.members, fitted, strict=True):
        largest_gain = (total + isotropic[:, 0]) / np.maximum(
            sum(member.amplitudes.T), np.float32(1e-9)
        )
        amplitudes = member.amplitudes * np.minimum(gain, largest_gain)[:, None]
        water = isotropic.copy("F")
        amplitudes[rows] = own
        water[:, 0] = np.maximum(water[:, 0] + (total - sum(amplitudes.T)), 0)
        members.append(Candidate(water, amplitudes, axes[member.count], shared, {}))
    return Candidates(tuple(members), angular.costs)


def _fit_along(
    model: Model, observed: Observations, amplitudes: Array, axes: Array, d: float
) -> Candidate:
    """Fit the fractions and diffusivity of ball-and-stick with the directions held at `axes`.

    The fit starts from these `amplitudes` and from the diffusivity `d` in µm²/ms.
    """
    voxels, count = amplitudes.shape
    isotropic = np.zeros((voxels, len(model.isotropic)), np.float32)
    isotropic[:, 0] = np.maximum(1 - sum(amplitudes.T), 0.1)
    shared = {
        name: np.full(voxels, scalar.start, np.float32) for name, scalar in model.shared.items()
    }
    if count:
        shared["diffusivity"][:] = d
    else:  # the prior describes white matter
        observed, shared["diffusivity"] = (
            replace(observed, priors={}),
            apparent_diffusivity(observed),
        )
    start = model.pack(Candidate(isotropic, amplitudes, axes, shared, {}))
    mixture = replace(model.mixture(count), held_axes=True)
    return model.unpack(
        mixture.solve(observed, start[:, None], MAX_STEPS, TOLERANCE)[0][:, 0], count
    )


def apparent_diffusivity(observed: Observations) -> Array:
    """Estimate each voxel's apparent diffusivity -ln(S)/b in µm²/ms, with S0 taken as 1.

    S is the mean signal of the weighted volumes with the lower b-values.

    """
    b = np.square(observed.points).sum(axis=1)
    weighted = b > 0.1 * b.max()
    used = weighted & (b <= 1.1 * np.median(b[weighted]))
    mean = multiply(observed.measured, used[:, None] / used.sum())[:, 0]
    return np.asarray(-np.log(np.clip(mean, 0.02, 0.98)) / np.float32(b[used].mean()))
