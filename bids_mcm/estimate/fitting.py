"""The whole fit of a set of voxels: plan it, learn from the scan, and decide each voxel."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Maps, Runner
from bids_mcm.core.mixture import Array
from bids_mcm.estimate.callosum import callosum_diffusivities
from bids_mcm.estimate.informed import learn, measure_noise
from bids_mcm.estimate.selection.decide import decide
from bids_mcm.estimate.selection.plan import Batch, Plan
from bids_mcm.estimate.survey import survey
from bids_mcm.models.ball_cylinders import FROM_CALLOSUM
from bids_mcm.models.identify import choose_model, largest_candidate
from bids_mcm.scheme import shell_index
from bids_mcm.settings import METHOD_OPTIONS, FitSettings
from bids_mcm.voxels import Voxels

log = logging.getLogger(__name__)

MANY_ON_A_BOUND = 0.25
_TITLES = {
    "ftest_level": "FTestLevel",
    "ard_burn_in": "BurnIn",
    "ard_jumps": "Jumps",
    "ard_sample_every": "SampleEvery",
}
_TITLES |= {"random_seed": "RandomSeed"}


@dataclass(frozen=True)
class Prepared:
    """From here on, any rows can be fitted on their own. `record` says what was chosen and learnt."""

    plan: Plan
    count: int
    batch: Callable[[slice], Batch]
    sigma: Array | None
    record: dict[str, Any]
    # Where neighbours are pooled: makes batches that are pooled a second time, which shows the bias of the first.
    pool_again: Callable[[], Callable[[slice], Batch]] | None = None


def prepare(voxels: Voxels, settings: FitSettings, runner: Runner) -> Prepared:
    measured = _measure_diffusivities(voxels, settings, runner)
    given = measured.get("Values", {}) | settings.diffusivity_bounds
    model = choose_model(voxels.scheme, replace(settings, diffusivities=given))
    largest = largest_candidate(model, voxels.scheme, settings.max_fascicles)
    plan = Plan(model, settings, largest, shell_index(voxels.scheme))
    record = {
        "Selection": settings.selection,
        "MaxFascicles": settings.max_fascicles,
        "LargestCandidate": largest,
        "IsotropicCompartments": list(model.isotropic),
        "FixedValues": {name: round(value / 1000, 9) for name, value in model.constants.items()}
        | {name: round(each.lower * each.to_result, 9) for name, each in model.scalars.items() if each.is_fixed},
        "NoiseModel": "gaussian",
    } | ({"MeasuredDiffusivities": measured} if measured else {})
    record |= {_TITLES[name]: getattr(settings, name) for name in METHOD_OPTIONS.get(settings.selection, ())}
    if settings.selection != "auto" and settings.noise_model in ("auto", "gaussian"):
        return Prepared(plan, len(voxels), partial(_plain_batch, voxels), None, record)
    first_pass = survey(voxels, model, largest, runner)
    level = measure_noise(first_pass, voxels, settings.noise_model, runner)
    record["NoiseModel"] = level.noise.name.lower().replace("_", "-")
    if settings.selection != "auto":
        return Prepared(plan, len(voxels), partial(level.batch, voxels), level.sigma, record)
    knowledge = learn(first_pass, level, voxels.mask, model, settings, runner)
    again = (lambda: partial(knowledge.batch, knowledge.pooled(voxels))) if knowledge.neighbourhood else None
    return Prepared(plan, len(voxels), partial(knowledge.batch, voxels), level.sigma, record | knowledge.record, again)


def fit_prepared(prepared: Prepared, runner: Runner) -> Maps:
    maps = runner.over_voxels("Fitting", prepared.count, prepared.batch, partial(decide, prepared.plan))
    _warn_of_bounds(prepared.plan, maps)
    return maps if prepared.sigma is None else maps | {"sigma": prepared.sigma}


def _measure_diffusivities(voxels: Voxels, settings: FitSettings, runner: Runner) -> dict[str, Any]:
    wanted = [name for name in FROM_CALLOSUM if name not in settings.diffusivity_bounds]
    if settings.model != "ball-cylinders" or not wanted or voxels.scheme.is_b0.all():
        return {}
    values, place = callosum_diffusivities(voxels, runner)
    log.info("In %s, the axial and radial diffusivities are %.2e and %.2e mm²/s.", place, *values.values())
    return {"Values": {name: values[name] for name in wanted}, "Units": "mm^2/s", "Region": place}


def _plain_batch(voxels: Voxels, rows: slice) -> Batch:
    observed, scale = voxels.observe(rows)
    return Batch(observed, scale, observed.measured)


def _warn_of_bounds(plan: Plan, maps: Maps) -> None:
    for name, scalar in plan.model.shared.items():
        lower, upper = scalar.lower * scalar.to_result, scalar.upper * scalar.to_result
        share = np.mean((maps[name] <= 1.02 * lower) | (maps[name] >= 0.98 * upper))
        if lower < upper and share > MANY_ON_A_BOUND:
            log.warning(
                "In %.0f%% of the voxels %s sits on a bound (%g or %g). Check the b-values' units and the mask.",
                100 * share,
                name,
                lower,
                upper,
            )
