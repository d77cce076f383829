"""One run's fractions along the cohort's fascicles, by linear least squares with the cohort's kernel.

Fractions are not held above 0: a bound would raise small fractions more in noisier scans, and so make groups differ.

A person's fascicle points a little differently from the cohort's. In a crossing that would pass signal from one
fascicle to another, so each also has two small tilts, which enter the model to first order.
"""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.harmonics import ORDER, symmetric
from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.spatial.kernel import Kernel, ShellKernel, fascicle_harmonics
from bids_mcm.spatial.placing import Placed, Shell, chunks
from bids_mcm.spatial.pooling import shell_products

# A prior this wide about the cohort's fraction only settles what a scan cannot tell at all.
PRIOR_SPREAD = 1.0
# Radians: the standard deviation of a tilt's prior. It keeps fascicles that lie close from taking each other's place.
TILT_SPREAD = 0.2


@dataclass(frozen=True)
class Fractions:
    """Both are NaN in nodes that were not scanned."""

    vf: Array  # (nodes, L); 0 in the slots that the cohort does not use
    error: Array  # (nodes,): the root mean square residual about each shell's mean, as a share of S0


def fit_fractions(run: Placed, directions: Array, cohort_vf: Array, kernel: Kernel) -> Fractions:
    """`directions` (nodes, L, 3) and `cohort_vf` (nodes, L) are the cohort's fascicles."""
    known = {each.b_value: each for each in kernel.shells}
    shells = [(shell, known[shell.b]) for shell in run.shells if shell.b in known]
    nodes = np.flatnonzero(run.scanned)
    if not shells and cohort_vf[nodes].any():
        raise DataError(f"it has none of the b-values of the cohort's kernel ({', '.join(map(str, known))} s/mm²)")
    vf, error = np.full(cohort_vf.shape, np.nan, np.float32), np.full(len(cohort_vf), np.nan, np.float32)
    for rows in chunks(len(nodes)):
        at = nodes[rows]
        vf[at], error[at] = _fit(run, rows, shells, kernel.noise, directions[at], cohort_vf[at])
    return Fractions(vf, error)


def _fit(
    run: Placed, rows: slice, shells: list[tuple[Shell, ShellKernel]], noise: float, directions: Array, cohort_vf: Array
) -> tuple[Array, Array]:
    count, slots = cohort_vf.shape
    tilts = [slope * (cohort_vf * (TILT_SPREAD / PRIOR_SPREAD))[..., None] for slope in _tilt_slopes(directions)]
    axes = np.hstack([fascicle_harmonics(directions), *tilts]).transpose(0, 2, 1)
    unknowns, prior = 3 * slots, np.pad(cohort_vf, [(0, 0), (0, 2 * slots)])
    # Products of the fascicles' signals and of what is to be explained: about each shell's mean, and of those means.
    shapes, levels = np.zeros((2, count, unknowns + 1, unknowns + 1))
    samples = np.zeros(count)
    for shell, kernel in shells:
        design = np.zeros((count, len(ORDER) + 1, unknowns + 1), np.float32)
        design[:, :-1, :-1] = (
            axes * np.array([kernel.excess, kernel.second, kernel.fourth], np.float32)[ORDER // 2, None]
        )
        design[:, 0, -1], design[:, -1, -1] = -kernel.isotropic, 1
        products = symmetric(shell_products(run, shell, rows, mean_weight=1)) @ design
        volumes = shell.weights[rows].sum(axis=1)
        sums = products[:, 0].astype(np.float64)
        of_means = sums[:, :, None] * sums[:, None] / np.maximum(volumes, 1e-6)[:, None, None]
        shapes += design.transpose(0, 2, 1) @ products - of_means
        levels += of_means * _level_weight(kernel, noise, volumes, run.b0_count)[:, None, None]
        samples += volumes
    normal, precision = shapes + levels, (noise / PRIOR_SPREAD) ** 2
    matrix, target = normal[:, :-1, :-1] + precision * np.eye(unknowns), normal[:, :-1, -1] + precision * prior
    solution = np.linalg.solve(matrix, target[..., None])[..., 0]
    residual = np.column_stack([-solution, np.ones(count)])
    error = np.sqrt(np.maximum(np.einsum("nj,njk,nk->n", residual, shapes, residual), 0) / np.maximum(samples, 1))
    measured = samples > slots
    return np.where(measured[:, None], solution[:, :slots], np.nan), np.where(measured, error, np.nan)


def _tilt_slopes(directions: Array) -> list[Array]:
    """How each fascicle's harmonics change for each radian of tilt, in two directions at right angles."""
    first = np.cross(directions, np.eye(3, dtype=np.float32)[np.abs(directions).argmin(axis=-1)])
    first /= np.maximum(np.linalg.norm(first, axis=-1, keepdims=True), 1e-6)
    angle = 0.05
    along, aside = directions * np.float32(np.cos(angle)), np.float32(np.sin(angle))
    return [
        (fascicle_harmonics(along + aside * tangent) - fascicle_harmonics(along - aside * tangent)) / (2 * angle)
        for tangent in (first, np.cross(directions, first))
    ]


def _level_weight(kernel: ShellKernel, noise: float, volumes: Array, b0_count: int) -> Array:
    """How far a shell's mean counts: its variance from the shell's own noise, over that from all causes.

    The others are the noise of S0 and the tissue's variety. `noise` is the cohort's, so that runs of one protocol
    are weighted alike, and the model's error is the same in noisy and in clean ones.
    """
    mean_signal = kernel.isotropic + 0.5 * kernel.excess
    others = mean_signal**2 / max(b0_count, 1) + (kernel.level_spread / noise) ** 2
    return np.asarray(1 / (1 + volumes * others))
