"""Fit a model with 0, 1, ... fascicles to a batch of voxels."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.mixture import Mixture, Observations
from bids_mcm.fitting.models.model import Candidate, Model
from bids_mcm.fitting.models.starts import STARTS, Clues, spread
from bids_mcm.fitting.models.tensor_fit import fit_tensors
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class SearchOptions:
    """The optimiser's number of starts, largest number of steps, and tolerance in units of AIC.

    With `race_tolerance`, all starts are first optimised to that looser tolerance, and only the
    best one is refined.
    """

    starts: int
    max_steps: int
    tolerance: float
    race_tolerance: float | None = None
    near: bool = False  # whether the starts are earlier fits


THOROUGH = SearchOptions(starts=4, max_steps=30, tolerance=0.02, race_tolerance=0.15)
# A prior on diffusivity closes the second basin, which the later starts are for.
GUIDED = SearchOptions(starts=2, max_steps=20, tolerance=0.05)
WARM = SearchOptions(starts=1, max_steps=12, tolerance=0.1, near=True)
FINAL = SearchOptions(starts=1, max_steps=40, tolerance=1e-5, near=True)
QUICK = SearchOptions(starts=1, max_steps=15, tolerance=0.1)


@dataclass(frozen=True)
class Candidates:
    """The fits of a model with 0, 1, 2, ... fascicles to the same voxels.

    `members[n]` holds the parameters with n fascicles, and `costs[:, n]` each voxel's minimised
    objective.
    """

    members: tuple[Candidate, ...]
    costs: Array


def fit_candidates(
    model: Model, observed: Observations, largest: int, search_options: SearchOptions
) -> Candidates:
    """Fit the model with 0, 1, ..., `largest` fascicles to every voxel of a batch.

    Each fit is started from the diffusion tensor and from the fit with one fascicle fewer, and the
    best result is kept.

    Parameters
    ----------
    model : Model
        The compartment model.
    observed : Observations
        The signal (voxels, volumes) divided by its approximate S0, with its wave vectors √b·g (b in
        ms/µm²) and its noise model.
    largest : int
        The largest number of fascicles.
    search_options : SearchOptions
        The optimiser's number of starts, number of steps and tolerance.

    Returns
    -------
    Candidates
        `members[n]` holds the parameters of the fit with n fascicles, and `costs`
        (voxels, largest + 1) holds the minimised objective of each fit.
    """
    tensors = fit_tensors(observed.points, observed.measured)
    members: list[Candidate] = []
    costs = np.empty((len(observed.measured), largest + 1), np.float32)
    for count in range(largest + 1):
        if count:
            clues = Clues(model, observed, tensors, members[-1])
            starts = [start(clues) for start in STARTS[count][: search_options.starts]]
        else:
            starts = [spread(model, tensors, tensors.vectors[:, :0], 0.0)]
        best, costs[:, count] = descend(model, observed, starts, search_options)
        members.append(best)
    return Candidates(tuple(members), costs)


def maximum_likelihood(model: Model, observed: Observations, largest: int) -> Candidates:
    """Fit the model with 0 to `largest` fascicles by maximum likelihood, without priors.

    Models fitted by variable projection have long flat valleys, so their starts are followed
    further.
    """
    if not model.projected:
        return fit_candidates(model, observed, largest, THOROUGH)
    fits = fit_candidates(model, observed, largest, replace(THOROUGH, race_tolerance=None))
    return refit_candidates(model, observed, fits, FINAL)


def refit_candidates(
    model: Model, observed: Observations, previous: Candidates, search_options: SearchOptions
) -> Candidates:
    """Refit the models with 0, 1, ... fascicles to slightly different data, such as a bootstrap
    replicate.

    Each starts from its `previous` solution.
    """
    members, costs = zip(
        *(descend(model, observed, [start], search_options) for start in previous.members),
        strict=True,
    )
    return Candidates(members, np.column_stack(costs))


def expected_signal(model: Model, observed: Observations, fits: Candidates, chosen: Array) -> Array:
    """Predict each voxel's measurements from its fit with the `chosen` number of fascicles.

    The result has shape (voxels, volumes), and includes the noise floor.
    """
    signal = np.empty_like(observed.measured)
    for member in fits.members:
        rows = np.flatnonzero(chosen == member.count)
        signal[rows] = member_signal(model, observed, member, rows)
    return signal


def member_signal(
    model: Model, observed: Observations, member: Candidate, rows: Array | slice = slice(None)
) -> Array:
    """Predict the measurements (rows, volumes) from one fitted model, `member`.

    If the noise has a floor, the signal S becomes √(S² + σ²).
    """
    warps = None if observed.warps is None else observed.warps[rows]
    signal = model.mixture(member.count).predict(observed.points, model.pack(member)[rows], warps)
    if observed.noise != Noise.GAUSSIAN and observed.variance is not None:
        return np.sqrt(signal * signal + observed.variance[rows, None])
    return signal


def descend(
    model: Model, observed: Observations, starts: list[Candidate], search_options: SearchOptions
) -> tuple[Candidate, Array]:
    """Fit the model with a fixed number of fascicles from several `starts`.

    Return each voxel's best parameters and their cost, which is the minimised objective.
    """
    count = starts[0].count
    if count == 0:
        # Priors describe white matter. Held to them, grey matter would need fascicles to fit.
        observed = replace(observed, priors={})
    mixture = model.mixture(count)
    packed = np.stack([model.pack(start) for start in starts], axis=1)
    solutions, costs = best_fit(mixture, observed, packed, search_options)
    return model.unpack(solutions, count), costs


def best_fit(
    mixture: Mixture, observed: Observations, starts: Array, search_options: SearchOptions
) -> tuple[Array, Array]:
    """Run the solver from several starts, and return each voxel's best solution and its cost.

    `starts` has shape (voxels, starts, parameters).
    """
    if search_options.race_tolerance and starts.shape[1] > 1:
        starts = _best(
            *mixture.solve(
                observed, starts, search_options.max_steps, search_options.race_tolerance
            )
        )[0][:, None]
    return _best(
        *mixture.solve(
            observed,
            starts,
            search_options.max_steps,
            search_options.tolerance,
            search_options.near,
        )
    )


def _best(solutions: Array, costs: Array) -> tuple[Array, Array]:
    """Pick each voxel's solution with the lowest cost among its starts, and that cost."""
    best = (np.arange(len(costs)), costs.argmin(axis=1)) if costs.shape[1] > 1 else np.s_[:, 0]
    return solutions[best], costs[best]
