"""Fit each ranked model to a region's mean signal, and to random halves of its measurements.

The lanes hold starts and halves.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.mixture import Mixture, Observations
from bids_mcm.fitting.ranking.catalogue import Composite
from bids_mcm.fitting.ranking.region import RegionSignal
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner

HALVES = 100
# Steps and tolerance in -2 log L: for all starts, and then for the best.
SURVEY = (40, 0.05)
FINISH = (300, 1e-3)
FINALISTS = 16
_CHUNK = 64


@dataclass(frozen=True)
class Fitted:
    """One model's solutions and objectives. Row 0 is for all measurements, the rest for halves."""

    solutions: Array
    lse: Array


def draw_halves(count: int, rng: np.random.Generator) -> Array:
    """Draw random halves of `count` measurements, as 0/1 weights of shape (1 + HALVES, count).

    The first row holds all measurements.
    """
    halves = rng.permuted(np.tile(np.arange(count) < count // 2, (HALVES, 1)), axis=1)
    return np.vstack([np.ones(count), halves]).astype(np.float32)


def fit_models(
    models: list[Composite],
    signal: RegionSignal,
    weights: Array,
    starts: int,
    rng: np.random.Generator,
    runner: Runner,
) -> dict[Composite, Fitted]:
    """Fit each model to the region's signal, once for each subset of measurements in `weights`.

    The objective is LSE = Σ (y - √(S² + σ²))² / 2σ² (Ferizi et al. 2013, equation 1). Each model is
    started from random points and from the models nested in it, which must come before it.
    """
    fits: dict[Composite, Fitted] = {}
    solve = partial(_solve, signal, Runner(runner.threads, _CHUNK))
    with runner.progress("Ranking", len(models)) as advance:
        for model in models:
            nested = [
                (model.embed(each, fits[each].solutions), fits[each].lse) for each in model.nested()
            ]
            solutions, lse = solve(
                model.mixture, model.random_starts(signal.axis, starts, rng), None, SURVEY
            )
            finalists = np.vstack(
                [
                    solutions[np.argsort(lse, kind="stable")[:FINALISTS]],
                    *(rows[0] for rows, _ in nested),
                ]
            )
            solutions, lse = solve(model.mixture, finalists, None, FINISH)
            best = np.tile(solutions[lse.argmin()], (len(weights), 1))
            warm = np.stack([best, *(rows for rows, _ in nested)])
            solutions, lse = solve(
                model.mixture, np.concatenate(warm), np.tile(weights, (len(warm), 1)), FINISH
            )
            # A nested model's fit is also one of ours. It stands where rounding alone would rank
            # ours behind it.
            solutions = np.concatenate([solutions.reshape(warm.shape), warm[1:]])
            lse = np.vstack([lse.reshape(warm.shape[:2]), *(values for _, values in nested)])
            winners = lse.argmin(axis=0), np.arange(len(weights))
            fits[model] = Fitted(solutions[winners], lse[winners])
            advance(1)
    return fits


def _solve(
    signal: RegionSignal,
    runner: Runner,
    mixture: Mixture,
    starts: Array,
    weights: Array | None,
    search_options: tuple[int, float],
) -> tuple[Array, Array]:
    """Fit one model to the region's mean signal from each row of `starts`.

    `weights` optionally selects each start's measurements, and `search_options` are the number of
    steps and the tolerance. Return the solutions and their offset-Gaussian least-squares
    objectives.
    """

    def work(rows: slice) -> Maps:
        count = rows.stop - rows.start
        measured = np.tile(signal.measured, (count, 1))
        variance = np.full(count, signal.sigma**2)
        observed = Observations(
            signal.points,
            measured,
            Noise.OFFSET_GAUSSIAN,
            variance,
            None if weights is None else weights[rows],
        )
        solutions, costs = mixture.solve(observed, starts[rows, None], *search_options)
        return {
            "solutions": solutions[:, 0],
            "lse": costs[:, 0].astype(float) / (2 * signal.sigma**2),
        }

    found = runner.over_voxels("", len(starts), work, dict)
    return found["solutions"], np.nan_to_num(found["lse"], nan=np.inf)
