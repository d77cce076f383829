"""Automatic relevance determination (ARD): sample by MCMC, and drop the fascicles that fade."""

import functools
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.arguments import floats
from bids_mcm.core.linear import eigen, outer
from bids_mcm.core.mixture import Observations, aligned_rows, or_empty, point_table
from bids_mcm.fitting.models.model import Candidate, Model
from bids_mcm.fitting.selection import chain
from bids_mcm.fitting.selection.answer import as_fractions
from bids_mcm.fitting.selection.pairing import matched_to, sized
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.settings import ARD_LEAST_FRACTION, FitSettings

RELABELLINGS = 3
_STREAMS = 1 << 16


@dataclass(frozen=True)
class Posterior:
    """Posterior samples of ball-and-stick, with voxels on the first axis and samples on the second.

    Fascicles keep their identity across samples, and are sorted by decreasing mean fraction.
    """

    s0: Array
    diffusivity: Array
    fractions: Array
    axes: Array

    def members(self) -> tuple[Candidate, ...]:
        """Return the posterior mean as models with only its 0, 1, ... largest fascicles.

        The ball takes the fraction of those that are left out.
        """
        s0 = _mean(self.s0)
        amplitudes = _mean(self.s0)[:, None] * _mean(self.fractions)
        axes = _mean_axes(self.fractions, self.axes)
        shared = {"diffusivity": _mean(self.diffusivity)}
        return tuple(
            Candidate(
                (s0 - sum(amplitudes[:, :n].T))[:, None], amplitudes[:, :n], axes[:, :n], shared, {}
            )
            for n in range(axes.shape[1] + 1)
        )

    @property
    def mean_fractions(self) -> Array:
        """The posterior mean of each fascicle's fraction, with shape (voxels, fascicles)."""
        return _mean(self.fractions)

    @property
    def weights(self) -> Array:
        """The posterior probability of 0, 1, ... fascicles, as the share of samples with that
        number.
        """
        counts = (self.fractions > ARD_LEAST_FRACTION).sum(axis=2, keepdims=True)
        return _mean((counts == np.arange(self.fractions.shape[2] + 1)).astype(np.float32))


def sample(
    model: Model, observed: Observations, start: Candidate, settings: FitSettings, seed: int
) -> Posterior:
    """Sample the posterior of ball-and-stick by MCMC, with ARD priors (Behrens et al. 2007).

    The priors of automatic relevance determination shrink every fraction but the first towards 0.
    """
    states = draw_states(model, observed, start, settings, seed)
    fascicles = states[..., chain.FASCICLES :].reshape(*states.shape[:2], -1, 4)
    return Posterior(
        states[..., chain.S0],
        states[..., chain.DIFFUSIVITY],
        *relabel(fascicles[..., 0], fascicles[..., 1:]),
    )


def draw_states(
    model: Model, observed: Observations, start: Candidate, settings: FitSettings, seed: int
) -> Array:
    """Run one Markov chain per voxel, and return its states with shape (voxels, samples, width).

    A state holds S0, the diffusivity, and each fascicle's fraction and direction. The chains begin
    at the fit `start`.
    """
    shares = as_fractions(start).amplitudes
    measured = floats(observed.measured)
    bounds = model.shared["diffusivity"]
    order = np.arange(len(shares))[:, None], np.argsort(-shares, axis=1, kind="stable")
    fascicles = np.dstack([0.95 * shares + 0.01, start.axes])[order].reshape(len(shares), -1)
    first = np.column_stack([np.maximum(start.s0, 1e-3), start.shared["diffusivity"], fascicles])
    random, multipliers = _draws(
        seed, settings.ard_burn_in + settings.ard_jumps, start.count, measured.shape[1]
    )
    # A voxel's stream follows from its own signal, so it does not depend on chunks, threads or the
    # mask.
    mixed = measured.view(np.uint32) * multipliers
    offsets = (mixed.sum(axis=1) >> np.uint64(40)).astype(np.int64) % _STREAMS
    weights = np.ones_like(measured) if observed.weights is None else observed.weights
    states = np.empty(
        (len(first), settings.ard_jumps // settings.ard_sample_every, first.shape[1]), np.float32
    )
    chain.run_chains(
        point_table(observed.points),
        or_empty(observed.warps, 3),
        floats(np.hstack([measured, weights, observed.counts, observed.removed_squares + 1e-12])),
        floats(first),
        chain.Schedule(
            settings.ard_burn_in, settings.ard_sample_every, *floats([bounds.lower, bounds.upper])
        ),
        random,
        offsets,
        states,
        aligned_rows(chain.scratch_rows(measured.shape[1], start.count)),
    )
    return states


@functools.lru_cache(1)
def _draws(seed: int, sweeps: int, fascicles: int, volumes: int) -> tuple[Array, Array]:
    """Generate the table of random numbers that the Markov chains of all voxels read from.

    Also return a multiplier for each volume. These hash a voxel's signal to the row at which its
    chain starts reading, so that results do not depend on the order of the voxels.
    """
    rng = np.random.default_rng(seed)
    shape = (_STREAMS + sweeps, 2 + 2 * fascicles)
    random = np.dstack(
        [rng.standard_normal((*shape, 2), np.float32), rng.standard_exponential(shape, np.float32)]
    )
    return random.reshape(len(random), -1), rng.integers(1 << 63, size=volumes, dtype=np.uint64)


def relabel(fractions: Array, axes: Array) -> tuple[Array, Array]:
    """Undo label switching in MCMC samples, so that a fascicle has the same index in all of them.

    Each sample is matched to the mean fascicles by optimal assignment, and these are sorted by mean
    fraction. `fractions` has shape (voxels, samples, fascicles), and `axes` a further axis of 3.
    """
    samples, count = fractions.shape[1:]
    for _ in range(RELABELLINGS):
        reference = np.repeat(sized(_mean(fractions), _mean_axes(fractions, axes)), samples, axis=0)
        sizes = fractions.reshape(-1, count)
        flat = axes.reshape(-1, count, 3)
        order = matched_to(reference, sized(sizes, flat))
        fractions, axes = sizes[order].reshape(fractions.shape), flat[order].reshape(axes.shape)
    by_size = np.argsort(-_mean(fractions), axis=1, kind="stable")[:, None]
    return np.take_along_axis(fractions, by_size, axis=2), np.take_along_axis(
        axes, by_size[..., None], axis=2
    )


def _mean(values: Array) -> Array:
    """Average over samples, with rounding that does not depend on the number of voxels."""
    return np.asarray(sum(np.moveaxis(values, 1, 0)) / values.shape[1])


def _mean_axes(fractions: Array, axes: Array) -> Array:
    """Average each fascicle's direction over the samples, as the axis of its mean dyadic tensor."""
    return eigen(_mean(fractions[..., None] * outer(axes)) / _mean(fractions)[..., None])[1][
        :, :, 0
    ]
