"""The whole fit of a set of voxels: plan it, learn from the scan, and decide each voxel."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.fitting.acquisition.voxels import Voxels, in_small_chunks
from bids_mcm.fitting.calibration import (
    DIFFUSIVITY_UNITS,
    Calibration,
    MeasuredDiffusivities,
    check_method,
)
from bids_mcm.fitting.callosum import callosum_diffusivities
from bids_mcm.fitting.informed import Knowledge, NoiseLevel, measure_noise
from bids_mcm.fitting.learning import CLEAR_ANISOTROPY, LearningVoxels, learn, values_on_bounds
from bids_mcm.fitting.linear_survey import linear_survey
from bids_mcm.fitting.models.ball_cylinders import FROM_CALLOSUM
from bids_mcm.fitting.models.identify import choose_model, largest_candidate
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.neighbours import find_neighbourhood
from bids_mcm.fitting.noise_map import with_outliers
from bids_mcm.fitting.parameters import Parameters
from bids_mcm.fitting.selection.decide import decide
from bids_mcm.fitting.selection.plan import Batch, Plan
from bids_mcm.fitting.survey import random_share, survey
from bids_mcm.utils.compute.runner import Maps, Runner
from bids_mcm.utils.plain import changed
from bids_mcm.utils.settings import METHOD_OPTIONS, FitSettings

log = logging.getLogger(__name__)

MANY_ON_A_BOUND, MOSTLY_EMPTY = 0.25, 0.4


@dataclass(frozen=True)
class Estimator:
    """One scan's voxels, with the model, the settings and the learnt priors needed to fit them.

    Any subset of the voxels can be fitted independently, in a thread or on a cluster.
    """

    voxels: Voxels
    plan: Plan
    parameters: Parameters
    noise: NoiseLevel | None = None  # None if each voxel's noise is estimated in its own fit
    knowledge: Knowledge | None = None  # for the selection "auto"

    @property
    def count(self) -> int:
        """The number of voxels."""
        return len(self.voxels)

    def batch(self, rows: slice) -> Batch:
        """Prepare a range of voxels for fitting, with their noise level and priors if these are
        known.
        """
        if informed := self.knowledge or self.noise:
            return informed.batch(self.voxels, rows)
        observed, scale = self.voxels.observe(rows)
        return Batch(observed, scale, observed.measured)

    def pooled_twice(self) -> "Estimator | None":
        """Return an estimator that averages neighbouring voxels twice, or None if none are
        averaged.

        The change from the second averaging estimates the bias of the first.
        """
        if not (self.knowledge and self.knowledge.neighbourhood):
            return None
        return replace(self, voxels=self.knowledge.pooled(self.voxels))


def calibrate(
    voxels: Voxels, settings: FitSettings, runner: Runner, calibration: Calibration | None = None
) -> Estimator:
    """Choose the compartment model for a scan, and estimate the noise and priors for its fit.

    For the selection "auto", a quick first pass over all voxels estimates the noise map, the
    weights of neighbouring voxels, the priors and the single-fascicle response. Other selection
    methods estimate a noise map only if their noise model needs one.

    Parameters
    ----------
    voxels : Voxels
        The signal (voxels, volumes), with its gradients and mask.
    settings : FitSettings
        The user's choice of model, selection method, noise model and number of fascicles.
    runner : Runner
        Shares the voxels among threads.
    calibration : Calibration, optional
        The priors, response and diffusivities of another scan or of a group, which are then not
        estimated. If its b-values differ from the scan's, the priors and the response are dropped
        with a warning. The noise and the weights of neighbours always come from `voxels`.

    Returns
    -------
    Estimator
        The voxels with their model, noise level and priors, to be passed to `fit_voxels`.
    """
    other = _applicable(calibration, voxels.scheme, settings)
    runner = in_small_chunks(runner, voxels)
    measured = _measure_diffusivities(voxels, settings, runner, other)
    model = _model(voxels.scheme, settings, measured)
    largest = largest_candidate(model, voxels.scheme, settings.max_fascicles)
    plan = Plan(model, settings, largest, shell_index(voxels.scheme))
    parameters = changed(_chosen(plan), measured_diffusivities=measured)
    if settings.selection != "auto" and settings.noise_model in ("auto", "gaussian"):
        return Estimator(voxels, plan, parameters)
    first_pass = (plan.is_angular and linear_survey(voxels, runner)) or survey(
        voxels, model, largest, runner, plan.is_angular
    )
    level = measure_noise(first_pass, voxels, settings.noise_model, runner)
    parameters = changed(parameters, noise_model=level.noise.name.lower().replace("_", "-"))
    if settings.selection != "auto":
        return Estimator(voxels, plan, parameters, level)
    # An artefact that repeats with its gradient is alike in neighbours, so it must not excuse their
    # differences.
    random = level.variance * (random_share(first_pass, voxels) if plan.is_angular else 1)
    neighbourhood = (
        find_neighbourhood(first_pass, random, voxels.mask, runner) if settings.neighbours else None
    )
    knowledge = Knowledge(
        level, with_outliers(first_pass, level.variance), first_pass.anisotropy, neighbourhood
    )
    tissue = LearningVoxels(
        voxels,
        first_pass,
        knowledge,
        lambda rows: survey(voxels.take(rows), model, largest, runner.quietly()),
    )
    learnt = learn(tissue, plan, other)
    parameters = changed(
        parameters,
        misfit_tolerance=learnt.misfit_tolerance,
        diffusivity_prior=learnt.diffusivity_prior,
        fascicle_priors=learnt.fascicle_priors,
        response=learnt.response,
        floors=learnt.floors,
        b_values=_b_values(voxels.scheme),
        on_bounds=values_on_bounds(learnt),
        neighbours_used=int(np.count_nonzero(neighbourhood.trust[1:])) if neighbourhood else 0,
    )
    return Estimator(
        voxels,
        replace(plan, calibration=learnt),
        parameters,
        level,
        knowledge.calibrated(learnt, model),
    )


def fit_voxels(estimator: Estimator, runner: Runner, detection_limits: bool = True) -> Maps:
    """Fit every voxel, and return the maps by name, each with one row per voxel.

    Parameters
    ----------
    estimator : Estimator
        The voxels' signals, the model, and what was learnt from the scan.
    runner : Runner
        Shares the voxels among threads.
    detection_limits : bool
        Whether to compute the map `detectionlimit`, the smallest fraction that a further fascicle
        would need to be found. Leaving it out saves a tenth of the time.

    Returns
    -------
    dict of ndarray
        Among others, the number of fascicles `count` (voxels,), their unit `directions`
        (voxels, slots, 3), their fractions `vf` (voxels, slots), and the Akaike `weights`
        (voxels, slots + 1). `s0`, `rmse` and the noise level `sigma` are in the image's units.
        `sigma` is present only if a noise map was estimated.
    """
    runner = in_small_chunks(runner, estimator.voxels)
    work = partial(decide, estimator.plan, detection_limits=detection_limits)
    maps = runner.over_voxels("Fitting", estimator.count, estimator.batch, work)
    _warn_of_bounds(estimator.plan, maps)
    if estimator.knowledge:
        _warn_of_emptiness(estimator.knowledge, maps)
    return maps if estimator.noise is None else maps | {"sigma": estimator.noise.sigma}


def fitted_model(scheme: Scheme, settings: FitSettings, parameters: Parameters) -> Model:
    """Rebuild the compartment model of a stored fit from its gradients, settings and parameters.

    Only the diffusivities that were measured in the scan are taken from `parameters`.
    """
    return _model(scheme, settings, parameters.measured_diffusivities)


def _b_values(scheme: Scheme) -> tuple[float, float]:
    """Return the lowest and highest b-value of the diffusion-weighted volumes, in s/mm²."""
    weighted = scheme.bvals[~scheme.is_b0]
    return round(float(weighted.min()), 0), round(float(weighted.max()), 0)


def _applicable(
    calibration: Calibration | None, scheme: Scheme, settings: FitSettings
) -> Calibration:
    """Return the part of a calibration from other scans (--calibration) that holds for this one.

    If the b-values differ, the priors and the response are dropped with a warning.
    """
    if calibration is None or scheme.is_b0.all():
        return Calibration()
    check_method(calibration, settings)
    if settings.selection != "auto":
        return calibration
    if calibration.b_values and not calibration.suits(own := _b_values(scheme)):
        log.warning(
            "The calibration was learnt at b = %g to %g s/mm², but this scan has b = %g to %g. "
            "Only its misfit tolerance and its smallest accepted fraction and noise level are "
            "used. Counts from different protocols are not comparable.",
            *calibration.b_values,
            *own,
        )
        return Calibration(calibration.misfit_tolerance, floors=calibration.floors)
    if not calibration.response and settings.model in ("auto", "ball-stick"):
        log.warning(
            "The calibration is from an older release or another model, and has no fascicle "
            "response, so that is learnt from this scan. For one standard, fit the calibration's "
            "scan again."
        )
    return calibration


def _model(scheme: Scheme, settings: FitSettings, measured: MeasuredDiffusivities | None) -> Model:
    """Build the compartment model with the `measured` diffusivities, unless the user set others."""
    diffusivities: dict[str, float | Sequence[float]] = {
        **(measured.values if measured else {}),
        **settings.diffusivity_bounds,
    }
    return choose_model(scheme, replace(settings, diffusivities=diffusivities))


def _chosen(plan: Plan) -> Parameters:
    """Start the sidecar's record of a fit's parameters, with those that the settings determine."""
    model = plan.model
    settings = plan.settings
    fixed = {name: value / 1000 for name, value in model.constants.items()}
    fixed |= {
        name: each.lower * each.to_result for name, each in model.scalars.items() if each.is_fixed
    }
    options = METHOD_OPTIONS.get(settings.selection, ())
    return Parameters(
        settings.selection,
        settings.max_fascicles,
        plan.largest,
        list(model.isotropic),
        {name: round(value, 9) for name, value in fixed.items()},
        "gaussian",
        **{name.removeprefix("ard_"): getattr(settings, name) for name in options},
    )


def _measure_diffusivities(
    voxels: Voxels, settings: FitSettings, runner: Runner, other: Calibration
) -> MeasuredDiffusivities | None:
    """Find the ball-and-cylinders diffusivities that the user did not give.

    They come from the calibration `other` if it has them, and otherwise from the corpus callosum.
    Return None if none are needed.
    """
    wanted = [name for name in FROM_CALLOSUM if name not in settings.diffusivity_bounds]
    if settings.model != "ball-cylinders" or not wanted or voxels.scheme.is_b0.all():
        return None
    known = other.measured_diffusivities
    if known and known.values.keys() >= {*wanted}:
        values = known.values
        place = "the calibration"
    else:
        values, place = callosum_diffusivities(voxels, runner)
        log.info(
            "In %s, the axial and radial diffusivities are %.2e and %.2e mm²/s.",
            place,
            *values.values(),
        )
    return MeasuredDiffusivities({name: values[name] for name in wanted}, DIFFUSIVITY_UNITS, place)


def _warn_of_bounds(plan: Plan, maps: Maps) -> None:
    """Warn if a fitted parameter, such as the diffusivity, is at its bound in many voxels."""
    for name, scalar in plan.model.shared.items():
        lower, upper = scalar.lower * scalar.to_result, scalar.upper * scalar.to_result
        share = np.mean((maps[name] <= 1.02 * lower) | (maps[name] >= 0.98 * upper))
        if lower < upper and share > MANY_ON_A_BOUND:
            log.warning(
                "In %.0f%% of the voxels %s is at the limit of its range (%g or %g). "
                "Check the b-values' units and the mask.",
                100 * share,
                name,
                lower,
                upper,
            )


def _warn_of_emptiness(knowledge: Knowledge, maps: Maps) -> None:
    """Warn if many clearly anisotropic voxels were fitted with no fascicle at all."""
    share = np.mean(
        (maps["count"] == 0) & (knowledge.anisotropy > CLEAR_ANISOTROPY * knowledge.judged)
    )
    if share > MOSTLY_EMPTY:
        log.warning(
            "In %.0f%% of the voxels no fascicle was found although the signal is clearly "
            "anisotropic: their fractions are below the smallest that is accepted. If the mask "
            "holds fibres, fit a larger mask of them, without a calibration from other tissue.",
            100 * share,
        )
