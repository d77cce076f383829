"""Carry one run's measurements to the nodes of the group's grid, with its gradients turned to match."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.scheme import Scheme, shell_index
from bids_mcm.spatial.registration import transform
from bids_mcm.voxels import Voxels, row_means, signal_scale

# Shells are named by multiples of this b-value, so that the protocols of a cohort share them where they can.
SHELL_STEP = 100
# The noise level, as a share of S0, of a run that comes without one.
TYPICAL_NOISE = 0.05
# A node was scanned if the mask's voxels hold more than this share of its interpolation weights.
LEAST_SUPPORT = 0.5
# Nodes or voxels that are worked on at a time. No result depends on it.
CHUNK = 4096


@dataclass(frozen=True)
class Shell:
    """The volumes of one b-value (s/mm²). `signal` and `weights` have shape (scanned nodes, volumes)."""

    b: int
    gradients: Array  # (volumes, 3), in the run's world axes
    signal: Array  # as a share of S0
    weights: Array  # 1, or less where samples are missing


@dataclass(frozen=True)
class Placed:
    """A run in the group's space. All arrays but `scanned` have a row for each node that was scanned."""

    scanned: Array  # (nodes,), boolean
    shells: tuple[Shell, ...]
    turns: Array  # (scanned nodes, 3, 3), from a nominal gradient to the true one in the group's axes
    noise: Array  # the standard deviation of one of the run's samples, as a share of S0
    b0_count: int


def place(
    voxels: Voxels,
    nodes: Array,
    *,
    sigma: Array | None = None,
    magnitude: bool = True,
    affine: Array | None = None,
    points: Array | None = None,
    grid_affine: Array | None = None,
) -> Placed:
    """The run at the true voxels of `nodes`, a mask on the group's grid, in C order.

    `points` (X, Y, Z, 3) is the run's world position of each node, `affine` belongs to the run's grid and
    `grid_affine` to the group's. Without `points` the run lies on the group's grid, and nothing is interpolated.
    `sigma` is the noise level of each of the run's voxels, in the units of its signal. If the data are a `magnitude`,
    it is used to take the Rician floor away.
    """
    if points is None:
        if voxels.mask.shape != nodes.shape:
            raise DataError(f"its grid has shape {voxels.mask.shape}, but the group's has shape {nodes.shape}")
        scanned, sampler = _same_grid(voxels.mask, nodes)
        turns = np.tile(np.eye(3, dtype=np.float32), (sampler.shape[0], 1, 1))
    elif affine is None or grid_affine is None:
        raise ValueError("`points` need the affines of both grids.")
    else:
        jacobians = local_jacobians(points, grid_affine, nodes)
        # Where the warp folds or is unknown, no direction can be carried.
        places = np.where((_cofactors(jacobians)[1] > 0)[:, None], points[nodes], np.nan)
        scanned, sampler = _trilinear(voxels.mask, transform(np.linalg.inv(affine), places))
        turns = nearest_rotations(jacobians[scanned]).transpose(0, 2, 1)
    if voxels.warps is not None:
        turns = turns @ (sampler @ voxels.warps.reshape(-1, 9)).reshape(-1, 3, 3)

    s0 = _s0(voxels)
    noise = np.full_like(s0, TYPICAL_NOISE) if sigma is None else np.clip(sigma / s0, 1e-6, 1).astype(np.float32)
    floor = noise if sigma is not None and magnitude and not voxels.floorless else None
    names = shell_names(voxels.scheme)
    shells = tuple(_shell(voxels, int(b), names == b, s0, floor, sampler) for b in np.unique(names[names > 0]))
    return Placed(scanned, shells, turns.astype(np.float32), sampler @ noise, int(voxels.scheme.is_b0.sum()))


def shell_names(scheme: Scheme) -> Array:
    """For each volume, its shell's mean b-value rounded to `SHELL_STEP`; 0 for a b0."""
    index = shell_index(scheme)
    means = np.bincount(index, scheme.bvals) / np.maximum(np.bincount(index), 1)
    return np.asarray(SHELL_STEP * np.maximum(np.rint(means / SHELL_STEP), 1).astype(int)[index] * (index > 0))


def chunks(count: int) -> Iterator[slice]:
    return (slice(first, first + CHUNK) for first in range(0, count, CHUNK))


def local_jacobians(points: Array, grid_affine: Array, nodes: Array) -> Array:
    """J = ∂(run's world position) / ∂(group's world position) by central differences, with shape (nodes, 3, 3)."""
    by_index = np.stack([np.gradient(points, axis=axis)[nodes] for axis in range(3)], axis=-1)
    return np.asarray(np.einsum("nij,jk->nik", by_index, np.linalg.inv(grid_affine[:3, :3])))


def nearest_rotations(jacobians: Array) -> Array:
    """R of the polar decomposition J = R·S (the finite strain of Alexander et al. 2001), for det J > 0.

    Newton's iteration R ← (R + R⁻ᵀ) / 2, from unit volume, is several times as fast as NumPy's SVD.
    """
    rotations = jacobians / np.cbrt(_cofactors(jacobians)[1])[:, None, None]
    for _ in range(5):
        cofactors, determinants = _cofactors(rotations)
        rotations = 0.5 * (rotations + cofactors / determinants[:, None, None])
    return np.asarray(rotations)


def _cofactors(matrices: Array) -> tuple[Array, Array]:
    """The cofactor matrices and the determinants."""
    cofactors = np.empty_like(matrices)
    for i, j in product(range(3), repeat=2):
        (a, b), (c, d) = ((i + 1) % 3, (i + 2) % 3), ((j + 1) % 3, (j + 2) % 3)
        cofactors[:, i, j] = matrices[:, a, c] * matrices[:, b, d] - matrices[:, a, d] * matrices[:, b, c]
    return cofactors, np.einsum("nk,nk->n", cofactors[:, 0], matrices[:, 0])


def _same_grid(mask: Array, nodes: Array) -> tuple[Array, sparse.csr_array]:
    """Which nodes were scanned, and the matrix that picks their rows."""
    rows = np.flatnonzero(nodes[mask])
    entries = (np.ones(len(rows), np.float32), rows, np.arange(len(rows) + 1))
    return mask[nodes], sparse.csr_array(entries, shape=(len(rows), int(mask.sum())))


def _trilinear(mask: Array, places: Array) -> tuple[Array, sparse.csr_array]:
    """Which places (in voxels) were scanned, and the matrix that interpolates them among the mask's voxels alone."""
    row_of = np.full(np.add(mask.shape, 3), -1, np.int32)
    row_of[1:-2, 1:-2, 1:-2][mask] = np.arange(mask.sum())
    padded = np.clip(np.nan_to_num(places, nan=-1), -1, mask.shape) + 1
    corner = padded.astype(np.intp)
    beyond = (padded - corner).astype(np.float32).T
    steps = np.array(list(product((0, 1), repeat=3)))
    first, offsets = (np.ravel_multi_index(tuple(each.T), row_of.shape) for each in (corner, steps))
    rows = row_of.take(first[:, None] + offsets)
    x, y, z = (np.column_stack([1 - each, each]) for each in beyond)
    weights = x[:, steps[:, 0]] * y[:, steps[:, 1]] * z[:, steps[:, 2]] * (rows >= 0)
    support = row_means(weights) * len(steps)
    scanned = support > LEAST_SUPPORT
    weights, rows = weights[scanned] / support[scanned, None], np.maximum(rows[scanned], 0)
    entries = (weights.ravel(), rows.ravel(), np.arange(0, rows.size + 1, len(steps)))
    return scanned, sparse.csr_array(entries, shape=(len(rows), int(mask.sum())))


def _s0(voxels: Voxels) -> Array:
    """From the voxel's own b0s, not from its fit: what a scan's fit learnt for itself must not reach a contrast."""
    s0 = np.concatenate([signal_scale(voxels.signal[rows], voxels.scheme) for rows in chunks(len(voxels))])
    if voxels.missing is not None:
        is_b0 = voxels.scheme.is_b0
        present = ~voxels.missing[:, is_b0]
        mean = (voxels.signal[:, is_b0] * present).sum(axis=1) / np.maximum(present.sum(axis=1), 1)
        s0 = np.where(~present.all(axis=1) & (mean > s0), mean, s0)
    return s0.astype(np.float32)


def _shell(voxels: Voxels, b: int, volumes: Array, s0: Array, floor: Array | None, sampler: sparse.csr_array) -> Shell:
    scheme = voxels.scheme
    gradients, b0_count = scheme.bvecs[volumes].astype(np.float32), scheme.is_b0.sum()
    signal = np.empty((len(voxels), len(gradients)), np.float32)
    for rows in chunks(len(voxels)):
        values = voxels.signal[rows][:, volumes] / s0[rows, None]
        if floor is not None:
            values = _without_noise_bias(values, floor[rows, None], b0_count)
        true_b = scheme.bvals[volumes].astype(np.float32)
        if voxels.warps is not None:
            true_b = true_b * np.square(voxels.warps[rows] @ gradients.T).sum(axis=1)
        # To the shell's b-value, as if the decay were exponential: S(b) = S(b′)^(b/b′).
        signal[rows] = values * np.clip(values, 0.02, 1) ** (b / true_b - 1)
    if voxels.missing is None:
        return Shell(b, gradients, sampler @ signal, np.broadcast_to(np.float32(1), (sampler.shape[0], len(gradients))))
    missing = voxels.missing[:, volumes]
    signal[missing] = 0
    weights = sampler @ (~missing).astype(np.float32)
    return Shell(b, gradients, sampler @ signal / np.maximum(weights, 1e-6), weights)


def _without_noise_bias(values: Array, noise: Array, b0_count: int) -> Array:
    """Magnitudes over S0, changed so that their mean does not depend on the noise level σ.

    The mean of y - σ²/2y is within σ/10 of the true signal wherever that is σ or more. All later steps are linear, so
    they add no bias. The last factor undoes what the floor and the variance of the b0s do to the mean of 1/S0.
    """
    variance = noise * noise
    values = values - 0.5 * variance / np.maximum(values, 0.25 * noise)
    return np.asarray(values * (1 + 0.5 * variance) / (1 + variance / b0_count) if b0_count else values)
