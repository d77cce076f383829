"""From a region's signal to the table of models, its stability, and curves to draw."""

import logging

import numpy as np

from bids_mcm.fitting.models.tensor import frame
from bids_mcm.fitting.ranking.catalogue import MODELS, PARAMETERS, Composite
from bids_mcm.fitting.ranking.region import RegionSignal
from bids_mcm.fitting.ranking.result import Curves, Ranking, ShellCurve
from bids_mcm.fitting.ranking.search import HALVES, draw_halves, fit_models
from bids_mcm.fitting.selection.criteria import akaike_weights, penalty
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import RankSettings

log = logging.getLogger(__name__)

COLUMNS = {
    "model": "The compartments.",
    "k": "Free parameters, S0 included.",
    "lse": "The offset-Gaussian objective: half of -2 log L, up to a constant.",
    "aic": "2 lse + 2k.",
    "bic": "2 lse + k ln N.",
    **{f"{name}_rank": f"Rank by {name}, from 1." for name in ("lse", "aic", "bic")},
    **{f"{name}_weight": f"Akaike weight by {name}." for name in ("aic", "bic")},
    "stability": f"Share of {HALVES} random halves in which the model has this bic_rank.",
    **PARAMETERS,
}
# Three compartments are told apart by their decay over this many b-values, up to at least this one
# in ms/µm².
FEWEST_SHELLS, HIGH_B = 3, 2.5
DRAWN_SHELLS = 4


def rank(
    signal: RegionSignal, settings: RankSettings, runner: Runner
) -> tuple[Ranking, list[Curves]]:
    """Fit compartment models to a region's mean signal, and rank them by BIC (Ferizi et al. 2013).

    Models with a radius are left out if the pulse timings are unknown. The stability of each rank
    comes from refitting random halves of the measurements.

    Parameters
    ----------
    signal : RegionSignal
        The region's mean signal and noise level, from `region_signal`.
    settings : RankSettings
        Provides the random seed and the optimiser's number of starts.
    runner : Runner
        Provides the threads.

    Returns
    -------
    ranking : Ranking
        A table with each model's scores, ranks and parameters, best first, and the share of the
        random halves in which each model takes each rank.
    curves : list of Curves
        The measured and predicted signal of the best models with three, two and one compartments.
    """
    models = [model for model in MODELS if signal.has_timings or not model.needs_timings]
    left_out = [model.name for model in MODELS if model not in models]
    _warn_of_scheme(signal, left_out)
    rng = np.random.default_rng(settings.random_seed)
    count = len(signal.measured)
    fits = fit_models(models, signal, draw_halves(count, rng), settings.rank_starts, rng, runner)
    models.sort(key=lambda model: model.mixture.freedom)  # so that a tie goes to the simpler
    k = np.array([model.mixture.freedom for model in models])
    lse = np.column_stack([fits[model].lse for model in models])
    scores = {
        "lse": lse[0],
        **{name: 2 * lse[0] + penalty(name, k, count) for name in ("aic", "bic")},
    }
    ranks = {f"{name}_rank": _ranks(values) for name, values in scores.items()}
    stability = (
        _ranks(2 * lse[1:] + penalty("bic", k, count // 2))[..., None] == 1 + np.arange(len(k))
    ).mean(axis=0)
    columns = {
        "k": k,
        **scores,
        **ranks,
        **{f"{name}_weight": akaike_weights(scores[name]) for name in ("aic", "bic")},
    }
    columns["stability"] = stability[np.arange(len(k)), ranks["bic_rank"] - 1]
    order = np.argsort(ranks["bic_rank"])
    table = [
        {"model": models[m].name}
        | {name: values[m].item() for name, values in columns.items()}
        | models[m].parameters(fits[models[m]].solutions[0])
        for m in order
    ]
    about = {
        "Sigma": signal.sigma,
        "VoxelsAveraged": int(signal.rows.sum()),
        "Measurements": count,
        "MeasurementsUnderFloor": signal.dropped,
        "ModelsLeftOut": left_out,
    }
    best = {len(models[m].compartments): models[m] for m in order[::-1]}
    curves = [_curves(signal, best[size], fits[best[size]].solutions[0]) for size in (3, 2, 1)]
    return Ranking(table, stability[order], about), curves


def _ranks(scores: Array) -> Array:
    """Rank the scores along the last axis, from 1 for the lowest."""
    return np.asarray(1 + np.argsort(np.argsort(scores, axis=-1, kind="stable"), axis=-1))


def _warn_of_scheme(signal: RegionSignal, left_out: list[str]) -> None:
    """Warn if the acquisition has too few shells or pulse timings to tell the models apart."""
    if left_out:
        log.warning(
            "Without pulse timings these %d models are left out: %s. Give BigDelta and "
            "SmallDelta in the sidecar, --big-delta and --small-delta, or --scheme-file.",
            len(left_out),
            ", ".join(left_out),
        )
    b = np.square(signal.points[signal.shells > 0, :3]).sum(axis=1)
    if len(np.unique(signal.shells[signal.shells > 0])) < FEWEST_SHELLS or b.max() < HIGH_B:
        log.warning(
            "The scheme cannot support this ranking: telling compartments apart takes %d shells "
            "or more, up to at least b = %g s/mm². Read it as which models these data can "
            "support, not as what the tissue holds.",
            FEWEST_SHELLS,
            1000 * HIGH_B,
        )
    elif signal.has_timings and len(np.unique(signal.points[:, 3:], axis=0)) == 1:
        log.warning(
            "With one pulse timing a cylinder is a zeppelin and a sphere a ball, so do not "
            "report their radii."
        )


def _curves(signal: RegionSignal, model: Composite, solution: Array) -> Curves:
    """Tabulate the measured and predicted signal of a few shells, for the report's plot.

    The abscissa is |cos| of the angle between the gradient and the fitted axis.
    """
    axis = solution[-3:]
    cosines = np.linspace(0, 1, 26)
    directions = np.outer(cosines, axis) + np.outer(np.sqrt(1 - cosines**2), frame(axis)[0])
    b = np.square(signal.points[:, :3]).sum(axis=1)
    shells = sorted(
        np.unique(signal.shells[signal.shells > 0]),
        key=lambda shell: b[signal.shells == shell].mean(),
    )
    drawn = []
    for place in np.unique(np.linspace(0, len(shells) - 1, DRAWN_SHELLS).round().astype(int)):
        here = signal.shells == shells[place]
        timing = signal.points[here][0, 3:]
        points = np.hstack(
            [np.sqrt(b[here].mean()) * directions, np.tile(timing, (len(cosines), 1))]
        )
        expected = np.hypot(model.mixture.predict(points, solution[None])[0], signal.sigma)
        measured = np.abs(signal.points[here, :3] @ axis) / np.sqrt(b[here]), signal.measured[here]
        label = f"b = {1000 * b[here].mean():.0f}" + (
            " (δ {:g}, Δ {:g} ms)".format(*timing.round(1)) if len(timing) else ""
        )
        dots, line = (
            np.column_stack(pair).round(4).tolist() for pair in (measured, (cosines, expected))
        )
        drawn.append(ShellCurve(label, dots, line))
    return Curves(model.name, drawn)
