"""Signals of simulated tissue, in plain NumPy and independent of the fitted models."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, hemisphere
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class SimulatedTissue:
    """The true tissue of each voxel: fractions of grey matter, fluid and up to three fascicles.

    The rest is a ball of hindered water. `s0` is the signal at b = 0.
    """

    directions: Array  # (..., 3, 3), zero where there is no fascicle
    fractions: Array  # (..., 3)
    grey: Array
    fluid: Array
    s0: Array

    @property
    def count(self) -> Array:
        """The true number of fascicles in each voxel."""
        return np.asarray((self.fractions > 0).sum(axis=-1))


def protocol(shells: dict[int, int], b0_volumes: int = 1) -> Scheme:
    """Make a scheme with the given number of directions for each b-value in s/mm²."""
    bvals = [np.zeros(b0_volumes)]
    bvecs = [np.zeros((b0_volumes, 3))]
    for turn, (b, count) in enumerate(shells.items()):
        bvals.append(np.full(count, b))
        bvecs.append(np.roll(hemisphere(count), turn, axis=1))
    return Scheme(np.concatenate(bvals), np.concatenate(bvecs))


def signal(
    tissue: SimulatedTissue, scheme: Scheme, diffusivity: float | Array = 1.7, radial: float = 0.0
) -> Array:
    """Compute the noise-free signal (..., N) of the tissue. Diffusivities are in µm²/ms.

    Fascicles are sticks. With a `radial` diffusivity, half of each is a zeppelin, so that
    ball-and-stick is not the true model.
    """
    b = (scheme.bvals / 1000).astype(np.float32)
    d = np.asarray(diffusivity, np.float32)[..., None]
    rest = 1 - tissue.fractions.sum(axis=-1) - tissue.grey - tissue.fluid
    total = rest[..., None] * np.exp(-b * d) + tissue.fluid[..., None] * np.exp(-3 * b)
    total += tissue.grey[..., None] * (0.75 * np.exp(-1.05 * b) + 0.25 * np.exp(-0.3 * b))
    for j in range(3):
        there = tissue.fractions[..., j] > 0
        along = np.square(tissue.directions[there][:, j] @ scheme.bvecs.T)
        sticks = np.exp(-b * np.broadcast_to(d, (*there.shape, 1))[there] * along)
        total[there] += (
            tissue.fractions[there][:, j, None]
            * sticks
            * (1 + np.exp(-b * radial * (1 - along)))
            / 2
        )
    return np.asarray(tissue.s0[..., None] * total, np.float32)


def with_noise(clean: Array, sigma: float | Array, rng: np.random.Generator) -> Array:
    """Add Rician noise to a signal (..., N). `sigma` is one number, or one for each voxel."""
    real, imaginary = (
        np.asarray(sigma)[..., None] * rng.standard_normal(clean.shape, np.float32)
        for _ in range(2)
    )
    return np.asarray(np.hypot(clean + real, imaginary), np.float32)
