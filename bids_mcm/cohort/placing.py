"""Carry one run's measurements to the voxels of the group's grid, with its gradients turned to
match.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.fitting.acquisition.voxels import Voxels, signal_scale
from bids_mcm.spatial.jacobians import nearest_rotations
from bids_mcm.spatial.warp import Sampler
from bids_mcm.utils.arrays import Array

# Shells are named by multiples of this b-value, so that the protocols of a cohort share them where
# they can.
SHELL_STEP = 100
# The noise level, as a share of S0, of a run that comes without one.
TYPICAL_NOISE = 0.05
# Voxels that are worked on at a time. No result depends on it.
CHUNK = 4096


@dataclass(frozen=True)
class Placed:
    """A run's weighted volumes in the group's space.

    Arrays by voxel have a row for each that was scanned.
    """

    scanned: Array  # boolean, for each of the group's voxels
    shells: dict[int, slice]  # each b-value's volumes, in s/mm² and rising
    gradients: Array  # (volumes, 3), in the run's world axes
    signal: Array  # (voxels, volumes), as a share of S0
    # (voxels, volumes): under 1 where samples are missing, and None if none are.
    weights: Array | None
    turns: Array  # (voxels, 3, 3), from a nominal gradient to the true one in the group's axes
    noise: Array  # (voxels,): the standard deviation of one of the run's samples, as a share of S0


def place(
    voxels: Voxels,
    sampler: Sampler,
    jacobians: Array | None = None,
    sigma: Array | None = None,
    magnitude: bool = True,
) -> Placed:
    """Resample a scan's signal to the group's voxels, divided by S0, and reorient its gradients.

    Parameters
    ----------
    voxels : Voxels
        The scan's measurements and gradient table, on its own grid.
    sampler : Sampler
        Interpolates from the scan's voxels to the group's.
    jacobians : ndarray, shape (group voxels, 3, 3), optional
        The Jacobians of the warp from the group's space to the scan's, if there is one. Voxels
        where it folds count as not scanned.
    sigma : ndarray, shape (scan voxels,), optional
        The noise standard deviation, in the units of the signal. The default is 5% of S0.
    magnitude : bool
        Whether the data are magnitudes, in which case `sigma` is used to remove the Rician floor.

    Returns
    -------
    Placed
        The mask `scanned` (group voxels,) of the n voxels that the scan covers, their `signal`
        (n, volumes) in the diffusion-weighted volumes, sorted by shell, and the matrices `turns`
        (n, 3, 3) that take the scan's gradient directions to the group's axes.
    """
    scanned = sampler.scanned
    matrix = sampler.matrix
    turns = np.tile(np.eye(3, dtype=np.float32), (matrix.shape[0], 1, 1))
    if jacobians is not None:
        rotations, determinants = nearest_rotations(jacobians[scanned])
        turns = rotations.transpose(0, 2, 1)
        unfolded = determinants > 0
        if not unfolded.all():
            scanned = scanned.copy()
            matrix = matrix[unfolded]
            turns = turns[unfolded]
            scanned[sampler.scanned] = unfolded
    if voxels.warps is not None:
        turns = turns @ (matrix @ voxels.warps.reshape(-1, 9)).reshape(-1, 3, 3)

    s0 = _s0(voxels)
    names = shell_names(voxels.scheme)
    noise = (
        np.full_like(s0, TYPICAL_NOISE)
        if sigma is None
        else np.clip(sigma / s0, 1e-6, 1).astype(np.float32)
    )
    floor = noise if sigma is not None and magnitude and not voxels.floorless else None
    volumes = np.argsort(names, kind="stable")[np.count_nonzero(names == 0) :]
    signal = _attenuation(voxels, volumes, names[volumes], s0, floor)
    weights = None
    if voxels.missing is None:
        signal = matrix @ signal
    else:
        present = ~voxels.missing[:, volumes]
        weights = matrix @ present.astype(np.float32)
        signal = matrix @ (signal * present) / np.maximum(weights, 1e-6)
    b_values, firsts, sizes = np.unique(names[volumes], return_index=True, return_counts=True)
    shells = {
        int(b): slice(int(first), int(first + size))
        for b, first, size in zip(b_values, firsts, sizes, strict=True)
    }
    gradients = voxels.scheme.bvecs[volumes].astype(np.float32)
    return Placed(
        scanned,
        shells,
        gradients,
        signal,
        weights,
        np.ascontiguousarray(turns, np.float32),
        matrix @ noise,
    )


def shell_names(scheme: Scheme) -> Array:
    """Return the nominal b-value of each volume's shell, as integers (volumes,) in s/mm².

    It is the shell's mean b-value, rounded to a positive multiple of 100. Unweighted volumes get 0.
    """
    index = shell_index(scheme)
    means = np.bincount(index, scheme.bvals) / np.maximum(np.bincount(index), 1)
    return np.asarray(
        SHELL_STEP * np.maximum(np.rint(means / SHELL_STEP), 1).astype(int)[index] * (index > 0)
    )


def chunks(count: int) -> Iterator[slice]:
    """Split `count` rows into slices of CHUNK rows each."""
    return (slice(first, first + CHUNK) for first in range(0, count, CHUNK))


def _s0(voxels: Voxels) -> Array:
    """Estimate S0 from each voxel's own b0 volumes.

    The fitted S0 is not used, because what a scan's fit learnt for itself must not reach a
    contrast.
    """
    s0 = np.concatenate(
        [signal_scale(voxels.signal[rows], voxels.scheme) for rows in chunks(len(voxels))]
    )
    if voxels.missing is not None:
        is_b0 = voxels.scheme.is_b0
        present = ~voxels.missing[:, is_b0]
        mean = (voxels.signal[:, is_b0] * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
        s0 = np.where(~present.all(axis=1) & (mean > s0), mean, s0)
    return s0.astype(np.float32)


def _attenuation(
    voxels: Voxels, volumes: Array, shell_b: Array, s0: Array, floor: Array | None
) -> Array:
    """Return S / S0 of some `volumes`, corrected to the nominal b-value `shell_b` of their shells.

    If `floor` gives the noise level, the Rician bias is removed too.
    """
    scheme = voxels.scheme
    signal = np.empty((len(voxels), len(volumes)), np.float32)
    for rows in chunks(len(voxels)):
        values = voxels.signal[rows].take(volumes, axis=1) / s0[rows, None]
        true_b = scheme.bvals[volumes]
        if floor is not None:
            values = _without_noise_bias(values, floor[rows, None], int(scheme.is_b0.sum()))
        if voxels.warps is not None:
            true_b = true_b * np.square(voxels.warps[rows] @ scheme.bvecs[volumes].T).sum(axis=1)
        powers = (shell_b / true_b - 1).astype(np.float32)
        if powers.any():
            # As if the decay were exponential: S(b) = S(b′)^(b/b′).
            values *= np.clip(values, 0.02, 1) ** powers
        signal[rows] = values
    return signal


def _without_noise_bias(values: Array, noise: Array, b0_count: int) -> Array:
    """Remove the Rician bias from magnitude signals that were divided by S0.

    The mean of y - σ²/2y is within σ/10 of the true signal wherever that is σ or more. All later
    steps are linear, so they add no bias. The last factor undoes what the floor and the variance of
    the b0s do to the mean of 1/S0.
    """
    variance = noise * noise
    values = values - 0.5 * variance / np.maximum(values, 0.25 * noise)
    return np.asarray(
        values * (1 + 0.5 * variance) / (1 + variance / b0_count) if b0_count else values
    )
