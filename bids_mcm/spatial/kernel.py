"""One kernel for the cohort: what a fascicle, and the tissue that fills the rest of a voxel, look like in each shell.

With fractions fₖ along the axes μₖ, a shell's signal is

    S(g) / S0 = isotropic + Σₖ fₖ·[excess + second·P₂(g·μₖ) + fourth·P₄(g·μₖ)].
"""

from collections.abc import Mapping

import numpy as np

from bids_mcm.core.harmonics import ORDER, harmonics, symmetric
from bids_mcm.core.mixture import Array
from bids_mcm.plain import Plain

MAD_TO_DEVIATION = 1.4826


class ShellKernel(Plain, frozen=True):
    """The terms of the equation above at one b-value (s/mm²), as shares of S0."""

    b_value: int
    isotropic: float
    excess: float  # a fascicle's mean signal less the isotropic one
    second: float
    fourth: float
    level_spread: float  # the standard deviation of the true mean signal about the equation's, between nodes


class Kernel(Plain, frozen=True):
    """What was learnt from the pooled signal."""

    shells: tuple[ShellKernel, ...]
    noise: float  # of a typical run, as a share of S0
    sharpness: float  # order 4 over order 2 in a pooled fascicle; about 1 for parallel fibres
    misfit_tolerance: float


def fascicle_harmonics(directions: Array) -> Array:
    """The harmonics of P₀, P₂ and P₄ about each axis of shape (..., 3). They are zero for a zero vector."""
    used = np.any(directions != 0, axis=-1, keepdims=True)
    return np.asarray(harmonics(directions) * used / (2 * ORDER + 1).astype(np.float32))


def learn_shells(products: Mapping[int, Array], directions: Array, vf: Array) -> tuple[ShellKernel, ...]:
    """Regress each shell's pooled signal on the cohort's fascicles. A shell that reaches none is left out."""
    density = np.einsum("nk,nkh->nh", vf.astype(np.float64), fascicle_harmonics(directions))
    shells = []
    for b in sorted(products):
        used = (products[b][:, 0] > 0) & (density[:, 0] > 0)
        if used.any():
            shells.append(_learn_shell(b, symmetric(products[b][used]).astype(np.float64), density[used]))
    return tuple(shells)


def _learn_shell(b: int, products: Array, density: Array) -> ShellKernel:
    # Columns: the terms of orders 2 and 4, and the measured signal.
    design = np.zeros((len(density), len(ORDER) + 1, 3))
    design[:, :-1, 0], design[:, :-1, 1], design[:, -1, 2] = density * (ORDER == 2), density * (ORDER == 4), 1
    counts = products[:, 0, 0]
    means = np.einsum("nh,nhk->nk", products[:, 0], design) / counts[:, None]
    about_means = (design.transpose(0, 2, 1) @ products @ design).sum(axis=0)
    about_means -= np.einsum("n,nj,nk->jk", counts, means, means)
    second, fourth = np.linalg.solve(about_means[:2, :2] + 1e-6 * counts.sum() * np.eye(2), about_means[:2, 2])
    levels = means[:, 2] - second * means[:, 0] - fourth * means[:, 1]
    isotropic, excess, spread = _robust_line(density[:, 0], levels)
    return ShellKernel(b, isotropic, excess, float(second), float(fourth), spread)


def _robust_line(x: Array, y: Array) -> tuple[float, float, float]:
    """Intercept, slope and spread by least absolute deviations, which nodes with fluid in them cannot pull far."""
    weights = np.ones_like(x)
    for _ in range(30):
        centre_x, centre_y = np.average(x, weights=weights), np.average(y, weights=weights)
        variance = np.average(np.square(x - centre_x), weights=weights)
        slope = np.average((x - centre_x) * (y - centre_y), weights=weights) / (variance + 1e-4)
        distances = np.abs(y - centre_y - slope * (x - centre_x))
        weights = 1 / np.maximum(distances, 1e-3)
    return float(centre_y - slope * centre_x), float(slope), MAD_TO_DEVIATION * float(np.median(distances))
