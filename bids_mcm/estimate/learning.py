"""What the scan's own white matter says about diffusivity, and about how wrong the model is."""

import logging

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.estimate.calibration import DIFFUSIVITY_UNITS, Calibration, DiffusivityPrior, MisfitTolerance, Prior
from bids_mcm.estimate.survey import Survey
from bids_mcm.models.model import Model
from bids_mcm.plain import changed
from bids_mcm.settings import FitSettings

log = logging.getLogger(__name__)

FEWEST_VOXELS = 250
# White matter: the more anisotropic half of the voxels, where fascicles explain this many σ² or more.
CLEAR_ANISOTROPY = 20.0
# Residuals this far above the scan's median mark motion at the brain's edge, which looks anisotropic too.
ARTEFACT_VARIANCE = 2.5
NARROWEST_PRIOR = 0.08  # as a share of its mean

# The most anisotropic voxels are taken to hold one fascicle, so what more fascicles gain there is misfit.
SINGLE_FASCICLE_SHARE = 0.03
FASCICLE_PENALTY = 6.0
# Brings the upper quartile of that gain just under the penalty of one more fascicle.
MISFIT_DIVISOR = 5.0
FALLBACK_TOLERANCE, MOST_TOLERANCE = 0.004, 0.015
# If three in four of them gain this share of their anisotropy, they hold crossings. Whole brains stay under 0.02.
CROSSING_GAIN = 0.05


def learn(survey: Survey, variance: Array, model: Model, settings: FitSettings, other: Calibration) -> Calibration:
    """Each value from the user's settings, else from the `other` calibration, else from the scan."""
    voxels = white_matter(survey, variance)
    scalar, prior = model.shared.get("diffusivity"), None
    if scalar and not scalar.is_fixed:
        if (given := settings.diffusivity_prior) is not None:
            prior = DiffusivityPrior(float(given[0]), float(given[1]), DIFFUSIVITY_UNITS, "given")
        elif other.diffusivity_prior:
            prior = changed(other.diffusivity_prior, source="calibration")
        elif learnt := learn_diffusivity_prior(survey, voxels):
            prior = DiffusivityPrior(learnt[0] / 1e3, learnt[1] / 1e3, DIFFUSIVITY_UNITS, "learnt")
    if settings.misfit_tolerance is not None:
        tolerance = MisfitTolerance(float(settings.misfit_tolerance), "given")
    elif other.misfit_tolerance:
        tolerance = MisfitTolerance(other.misfit_tolerance.value, "calibration")
    elif (value := learn_tolerance(survey, variance, voxels, model.least_tolerance)) is not None:
        tolerance = MisfitTolerance(value, "learnt")
    else:
        tolerance = MisfitTolerance(FALLBACK_TOLERANCE, "fallback")
    own = learn_fascicle_priors(survey, voxels, model)
    return Calibration(tolerance, prior, {name: other.fascicle_priors.get(name, each) for name, each in own.items()})


def white_matter(survey: Survey, variance: Array) -> Array:
    relative = survey.anisotropy / np.square(survey.scale)
    clear = (survey.anisotropy > CLEAR_ANISOTROPY * variance) & (survey.chosen > 0)
    clear &= variance <= ARTEFACT_VARIANCE * np.median(variance)
    return np.flatnonzero(clear & (relative >= np.median(relative)))


def learn_diffusivity_prior(survey: Survey, voxels: Array) -> tuple[float, float] | None:
    """The median and robust standard deviation, in µm²/ms."""
    if len(voxels) < FEWEST_VOXELS:
        log.warning(
            "Only %d voxel(s) are clearly white matter, too few to learn a prior on diffusivity, so none is used "
            "and fewer three-way crossings will be found. Fit a larger mask, or set the prior.",
            len(voxels),
        )
        return None
    values = survey.diffusivity[voxels, survey.chosen[voxels]]
    centre = float(np.median(values))
    return centre, max(1.4826 * float(np.median(np.abs(values - centre))), NARROWEST_PRIOR * centre)


def single_fascicles(survey: Survey, voxels: Array) -> Array:
    """The most anisotropic of the voxels. Those with far less signal than the rest are noise or artefact."""
    relative = survey.anisotropy[voxels] / np.square(
        np.maximum(survey.scale[voxels], 0.5 * np.median(survey.scale[voxels]))
    )
    return voxels[np.argsort(-relative, kind="stable")[: int(SINGLE_FASCICLE_SHARE * len(survey.scale))]]


def learn_fascicle_priors(survey: Survey, voxels: Array, model: Model) -> dict[str, Prior]:
    """Centred on the scan's single fascicles; with too little white matter, on the model's starts."""
    typical = [scalar.start for scalar in model.own.values()]
    if model.own and len(voxels) >= FEWEST_VOXELS:
        typical = np.median(survey.single[single_fascicles(survey, voxels)], axis=0).tolist()
    own = zip(model.own.items(), typical, strict=True)
    return {
        name: Prior(centre * scalar.to_result, scalar.prior_spread * scalar.to_result)
        for (name, scalar), centre in own
        if not scalar.is_fixed
    }


def learn_tolerance(survey: Survey, variance: Array, voxels: Array, least: float) -> float | None:
    """ε such that misfit counts as noise of variance ε times the voxel's anisotropy."""
    reason = "There is too little white matter"
    if len(voxels) >= FEWEST_VOXELS:
        top = single_fascicles(survey, voxels)
        sse = survey.sse[top]
        gain = (sse[:, 1] - sse.min(axis=1) - FASCICLE_PENALTY * variance[top]) / survey.anisotropy[top]
        if np.quantile(gain, 0.25) < CROSSING_GAIN:
            return float(np.clip(np.quantile(gain, 0.75) / MISFIT_DIVISOR, least, MOST_TOLERANCE))
        reason = "There are too few voxels with a single fascicle"
    log.warning(
        "%s to learn the tolerance for misfit, so %g is used. Fit a larger mask, or set the tolerance.",
        reason,
        FALLBACK_TOLERANCE,
    )
    return None
