"""Learn a calibration from the scan's own white matter."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_mcm.fitting.acquisition.voxels import Voxels, few
from bids_mcm.fitting.calibration import (
    DIFFUSIVITY_UNITS,
    Calibration,
    DiffusivityPrior,
    Floors,
    GaussianPrior,
    MisfitTolerance,
    Response,
)
from bids_mcm.fitting.informed import Knowledge
from bids_mcm.fitting.response import (
    SHARPNESS_BOUNDS,
    gains_of_further_fascicles,
    single_fascicle_shapes,
    with_level,
)
from bids_mcm.fitting.selection.plan import Batch, Plan
from bids_mcm.fitting.survey import Survey, typical_diffusivity
from bids_mcm.fitting.tuning import TUNED
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import changed
from bids_mcm.utils.robust import robust_spread

log = logging.getLogger(__name__)

FEWEST_VOXELS = 250
# White matter: the more anisotropic half of the voxels, where fascicles explain this many σ² or
# more.
CLEAR_ANISOTROPY = 20.0
# Residuals this far above the scan's median mark motion at the brain's edge, which looks
# anisotropic too.
ARTEFACT_VARIANCE = 2.5
NARROWEST_PRIOR = 0.08  # as a share of its mean

# If three in four of them gain this share of their anisotropy, they hold crossings. Whole brains
# stay under 0.02.
CROSSING_GAIN = 0.05
FALLBACK_TOLERANCE = 0.004
# For models that count in their own fits: brings the upper quartile of the gain just under the
# price of a fascicle.
FASCICLE_PENALTY, MISFIT_DIVISOR = 6.0, 5.0
LEAST_FLOOR_SCALE = 0.1


@dataclass(frozen=True)
class LearningVoxels:
    """A scan's voxels after a quick first fit, from which priors and a response are learnt.

    `fitted` is a function that quickly fits the full model to the voxels with the given indices.
    """

    voxels: Voxels
    survey: Survey
    knowledge: Knowledge
    fitted: Callable[[Array], Survey]

    @cached_property
    def white_matter(self) -> Array:
        """The indices of the voxels that are clearly anisotropic and free of artefacts."""
        survey = self.survey
        variance = self.knowledge.level.variance
        relative = survey.anisotropy / np.square(survey.scale)
        clear = (survey.anisotropy > CLEAR_ANISOTROPY * variance) & (
            variance <= ARTEFACT_VARIANCE * np.median(variance)
        )
        return np.flatnonzero(clear & (relative >= np.median(relative)))

    @property
    def is_enough(self) -> bool:
        """Whether there are enough voxels of white matter to learn from."""
        return len(self.white_matter) >= FEWEST_VOXELS

    @cached_property
    def singles(self) -> Array:
        """The indices of the most anisotropic voxels, which are taken to hold a single fascicle.

        Voxels with far less signal than the rest are noise or artefact, and are ranked lower.
        """
        rows = self.white_matter
        scale = self.survey.scale[self.white_matter]
        relative = self.survey.anisotropy[rows] / np.square(
            np.maximum(scale, 0.5 * np.median(scale))
        )
        return few(
            rows[
                np.argsort(-relative, kind="stable")[
                    : int(TUNED.single_fascicle_share * len(self.voxels))
                ]
            ]
        )

    def batch(self, rows: Array, floor_scale: float) -> Batch:
        """Prepare these voxels for fitting.

        `floor_scale` multiplies the smallest fraction and the smallest noise level that the fit
        accepts.
        """
        return replace(self.knowledge, floor_scale=floor_scale).batch(self.voxels, rows)


def learn(tissue: LearningVoxels, plan: Plan, other: Calibration) -> Calibration:
    """Learn the values by which the default method counts a scan's fascicles.

    These are the priors, the single-fascicle response, the smallest accepted fraction and noise
    level (`Floors`), and the tolerance for model error.

    Each value comes from the user's settings if given, then from the `other` calibration, and
    otherwise from the scan's white matter.
    """
    prior = _diffusivity_prior(tissue, plan, other)
    diffusivity = 1000 * prior.mean if prior else _typical_diffusivity(tissue, plan)
    response = Response(diffusivity / 1000, 1.0, "fallback")
    floors = Floors(1.0, "fallback")
    gains = None
    if tissue.is_enough:
        singles = tissue.batch(tissue.singles, 0.0)
        fraction, sharpness = single_fascicle_shapes(singles, diffusivity)
        measured = changed(response, sharpness=sharpness, fraction=fraction, source="learnt")
        gains = (
            gains_of_further_fascicles(singles, measured, plan.largest)
            if plan.is_angular
            else _gains(tissue)
        )
        if np.quantile(gains, 0.25) < CROSSING_GAIN:
            response = measured
            floors = Floors(
                float(np.clip(fraction / TUNED.faint_fraction, LEAST_FLOOR_SCALE, 1)), "learnt"
            )
        else:
            gains = None
    floors = changed(other.floors, source="calibration") if other.floors else floors
    tolerance = _tolerance(tissue, plan, other, gains)
    if plan.is_angular and other.response:
        response = changed(other.response, source="calibration")
    elif plan.is_angular and tissue.is_enough:
        white_matter = tissue.batch(few(tissue.white_matter), floors.scale)
        response = with_level(white_matter, response, tolerance.value, plan.largest)
    return Calibration(
        misfit_tolerance=tolerance,
        diffusivity_prior=prior,
        fascicle_priors=_fascicle_priors(tissue, plan, other),
        response=response if plan.is_angular else None,
        floors=floors,
    )


def values_on_bounds(learnt: Calibration) -> list[str]:
    """List the sidecar keys of the values learnt from a scan that were clipped at a bound.

    Such a value means that the scan is unusual, and is reported as a warning. Bounds that clean
    scans reach, such as the lowest tolerance, are not listed.
    """
    tolerance = learnt.misfit_tolerance
    response = learnt.response
    floors = learnt.floors
    hit = {
        "MisfitTolerance": tolerance
        and tolerance.source == "learnt"
        and tolerance.value >= TUNED.most_tolerance,
        "Response": response
        and response.source == "learnt"
        and response.sharpness in SHARPNESS_BOUNDS,
        "Floors": floors and floors.source == "learnt" and floors.scale <= LEAST_FLOOR_SCALE,
    }
    return [key for key, on_bound in hit.items() if on_bound]


def _diffusivity_prior(
    tissue: LearningVoxels, plan: Plan, other: Calibration
) -> DiffusivityPrior | None:
    """Choose the Gaussian prior on the sticks' diffusivity, or None if there can be none.

    It is the user's, else that of the calibration `other`, else the median and robust spread in
    this scan's white matter.
    """
    scalar = plan.model.shared.get("diffusivity")
    if not scalar or scalar.is_fixed:
        return None
    given = plan.settings.diffusivity_prior
    if given is not None:
        return DiffusivityPrior(float(given[0]), float(given[1]), DIFFUSIVITY_UNITS, "given")
    if other.diffusivity_prior:
        return changed(other.diffusivity_prior, source="calibration")
    if not tissue.is_enough:
        log.warning(
            "Only %d voxel(s) are clearly white matter, too few to learn a prior on diffusivity, "
            "so none is used and fewer three-way crossings will be found. Fit a larger mask, or "
            "give a calibration or the prior.",
            len(tissue.white_matter),
        )
        return None
    fitted = tissue.fitted(few(tissue.white_matter))
    assert fitted.diffusivity is not None
    values = fitted.diffusivity[np.arange(len(fitted.chosen)), np.maximum(fitted.chosen, 1)]
    centre = float(np.median(values))
    spread = max(float(robust_spread(values - centre)), NARROWEST_PRIOR * centre)
    return DiffusivityPrior(centre / 1000, spread / 1000, DIFFUSIVITY_UNITS, "learnt")


def _typical_diffusivity(tissue: LearningVoxels, plan: Plan) -> float:
    """Guess a stick's diffusivity in µm²/ms, for models that have no prior on it."""
    scalar = plan.model.shared.get("diffusivity")
    if scalar and scalar.is_fixed:
        return max(scalar.lower, 0.02)
    anisotropy = tissue.survey.anisotropy
    rows = few(np.flatnonzero(anisotropy >= np.median(anisotropy)))
    return typical_diffusivity(tissue.voxels.observe(rows)[0])


def _fascicle_priors(
    tissue: LearningVoxels, plan: Plan, other: Calibration
) -> dict[str, GaussianPrior]:
    """Centre the priors on each fascicle's own parameters on the scan's single fascicles.

    With too little white matter, they are centred on the model's starting values.
    """
    own = plan.model.own
    typical = [scalar.start for scalar in own.values()]
    if own and tissue.is_enough:
        singles = tissue.fitted(tissue.singles).single
        assert singles is not None
        typical = np.median(singles, axis=0).tolist()
    return {
        name: other.fascicle_priors.get(
            name, GaussianPrior(centre * scalar.to_result, scalar.prior_spread * scalar.to_result)
        )
        for (name, scalar), centre in zip(own.items(), typical, strict=True)
        if not scalar.is_fixed
    }


def _gains(tissue: LearningVoxels) -> Array:
    """Measure how badly the model fits the voxels that are taken to hold a single fascicle.

    For each, return the share of its anisotropic sum of squares that only further, spurious
    fascicles explain, beyond what they gain by fitting noise.
    """
    rows = tissue.singles
    sse = tissue.survey.sse[rows]
    noise = FASCICLE_PENALTY * tissue.knowledge.level.variance[rows]
    return np.asarray((sse[:, 1] - sse.min(axis=1) - noise) / tissue.survey.anisotropy[rows])


def _tolerance(
    tissue: LearningVoxels, plan: Plan, other: Calibration, gains: Array | None
) -> MisfitTolerance:
    """Choose how much model error is tolerated before a further fascicle is accepted.

    The tolerance has no unit. It is the user's value, else that of the calibration `other`, else
    learnt from `gains`: the share of the anisotropic signal that spurious fascicles explain in
    single-fascicle voxels. The default counting method (`plan.is_angular`) and the comparison of
    full models each turn these gains into a tolerance by their own rule.
    """
    if plan.settings.misfit_tolerance is not None:
        return MisfitTolerance(float(plan.settings.misfit_tolerance), "given")
    if other.misfit_tolerance:
        return changed(other.misfit_tolerance, source="calibration")
    if gains is None:
        log.warning(
            "%s to learn how much model error to allow for, so %g is used. Fit a larger mask, or "
            "give --calibration or --misfit-tolerance.",
            "There are too few voxels with a single fascicle"
            if tissue.is_enough
            else "There is too little white matter",
            FALLBACK_TOLERANCE,
        )
        return MisfitTolerance(FALLBACK_TOLERANCE, "fallback")
    if plan.is_angular:
        value = TUNED.least_tolerance + TUNED.tolerance_per_gain * max(float(np.median(gains)), 0)
    else:
        value = max(float(np.quantile(gains, 0.75)) / MISFIT_DIVISOR, plan.model.least_tolerance)
    return MisfitTolerance(min(value, TUNED.most_tolerance), "learnt")
