"""Score the fits with 0, 1, ... fascicles (the candidates) by each method of --selection."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bids_mcm.core.likelihoods import Noise
from bids_mcm.fitting.models.candidates import (
    GUIDED,
    WARM,
    Candidates,
    expected_signal,
    fit_candidates,
    maximum_likelihood,
    refit_candidates,
)
from bids_mcm.fitting.selection import ard, criteria, ftest, generalization
from bids_mcm.fitting.selection.answer import choose, padded
from bids_mcm.fitting.selection.counting import (
    AngularSignal,
    angular_scores,
    angular_signal,
    fit_angular,
    refit_angular,
)
from bids_mcm.fitting.selection.fractions import with_fractions
from bids_mcm.fitting.selection.pairing import with_spare_axes
from bids_mcm.fitting.selection.plan import Batch, Plan
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.settings import ARD_LEAST_FRACTION

RELAXATION = 3


@dataclass(frozen=True)
class CandidateScores:
    """A batch's fits with 0, 1, ... fascicles, their scores and weights, and each voxel's choice.

    `scores` (voxels, candidates) are the selection method's own, and lower is better. `evidence`
    (voxels,) is the margin of the choice in log10.
    """

    fits: Candidates
    scores: Array
    weights: Array
    chosen: Array
    evidence: Array
    posterior: ard.Posterior | None = None
    # If fascicles were counted in the angular signal: that signal, and the fits to it.
    angular: tuple[AngularSignal, Candidates] | None = None

    @property
    def starts(self) -> Candidates:
        """The fits from which a refit of slightly different data, as in a bootstrap,
        should start.
        """
        return self.angular[1] if self.angular else self.fits

    def tested(self, plan: Plan) -> Array:
        """Return the values whose uncertainty the bootstrap estimates, as (voxels, values).

        They are the weights of 0, 1, ... fascicles, followed by the mean fractions if the selection
        is ARD.
        """
        weights = padded(self.weights, plan.slots + 1)
        if not self.posterior:
            return weights
        return np.hstack([weights, padded(self.posterior.mean_fractions, plan.slots)])


def assess(plan: Plan, batch: Batch, starts: Candidates | None = None) -> CandidateScores:
    """Fit a batch of voxels with 0, 1, ... fascicles, and score the fits by the chosen method.

    `starts` are earlier fits of nearly the same data, as in a bootstrap, and make this quicker.
    """
    if plan.is_angular:
        judged = _by_angular_signal(plan, batch, starts)
        if batch.observed.warps is None:
            return judged
        return _by_angular_signal(plan, _without_deviations(plan, batch, judged), starts)
    fits = (
        refit_candidates(plan.model, batch.observed, starts, WARM)
        if starts
        else fit_batch(plan, batch)
    )
    return _METHODS.get(plan.selection, _by_criterion)(plan, batch, fits)


def weigh(plan: Plan, batch: Batch, starts: Candidates) -> Array:
    """Refit a bootstrap replicate, and return only the weights of 0, 1, ... fascicles.

    The result equals `assess(...).tested(plan)`, but the default method skips its fit of the
    fractions.
    """
    if not plan.is_angular or batch.observed.warps is not None:
        return assess(plan, batch, starts).tested(plan)
    signal = _angular_signal(plan, batch)
    scores = angular_scores(signal, refit_angular(signal, starts), batch.least_fraction)
    return padded(criteria.akaike_weights(scores).astype(np.float32), plan.slots + 1)


def fit_batch(plan: Plan, batch: Batch) -> Candidates:
    """Fit a batch of voxels with 0, 1, ... fascicles, without scoring the fits."""
    if plan.is_angular:
        return fit_angular(_angular_signal(plan, batch), plan.largest)
    if batch.observed.priors:
        return fit_candidates(plan.model, batch.observed, plan.largest, GUIDED)
    return maximum_likelihood(plan.model, batch.observed, plan.largest)


def _angular_signal(plan: Plan, batch: Batch) -> AngularSignal:
    """Project a batch on spherical harmonics, with the response and tolerance learnt from
    the scan.
    """
    assert plan.calibration.response and plan.calibration.misfit_tolerance
    return angular_signal(batch, plan.calibration.response, plan.calibration.misfit_tolerance.value)


def _by_angular_signal(plan: Plan, batch: Batch, starts: Candidates | None) -> CandidateScores:
    """Count fascicles by the default method.

    Models with 0, 1, ... fascicles are fitted to the anisotropic part of the signal and weighted by
    AIC. The fractions are then fitted to the full signal along the directions found.
    """
    signal = _angular_signal(plan, batch)
    angular = refit_angular(signal, starts) if starts else fit_angular(signal, plan.largest)
    scores = angular_scores(signal, angular, batch.least_fraction)
    weights = criteria.akaike_weights(scores).astype(np.float32)
    chosen = weights.argmax(axis=1)
    fits = with_fractions(
        plan.model, batch.observed, angular, chosen, 1000 * signal.response.diffusivity
    )
    return CandidateScores(
        fits,
        scores,
        weights,
        chosen,
        criteria.log_evidence_ratio(scores),
        angular=(signal, angular),
    )


def _without_deviations(plan: Plan, batch: Batch, rough: CandidateScores) -> Batch:
    """Correct a batch's signal for gradient non-linearity, with the help of a `rough` fit.

    The difference between that fit's predictions for the nominal and the true gradients is added to
    the measurements.
    """
    nominal = replace(batch.observed, warps=None)
    wanted, got = (
        expected_signal(plan.model, each, rough.fits, rough.chosen)
        for each in (nominal, batch.observed)
    )
    return replace(batch, observed=replace(nominal, measured=nominal.measured + wanted - got))


def _by_criterion(plan: Plan, batch: Batch, fits: Candidates) -> CandidateScores:
    """Weight the fits with 0, 1, ... fascicles by an information criterion, and choose the best."""
    scores = _scores(plan, batch, fits)
    weights = criteria.akaike_weights(scores).astype(np.float32)
    fits = _relaxed(plan, batch, fits)
    return CandidateScores(
        fits, scores, weights, weights.argmax(axis=1), criteria.log_evidence_ratio(scores)
    )


def _relaxed(plan: Plan, batch: Batch, fits: Candidates) -> Candidates:
    """Refit each fascicle's own parameters, such as its dispersion, under wider priors.

    The tight priors that serve to count fascicles would make them all look alike.
    """
    observed = batch.observed
    if observed.variance is None or not (held := plan.model.own.keys() & observed.priors.keys()):
        return fits
    loose = {
        name: (
            observed.priors[name][0],
            observed.variance / (RELAXATION * plan.model.own[name].prior_spread) ** 2,
        )
        for name in held
    }
    return refit_candidates(
        plan.model, replace(observed, priors={**observed.priors, **loose}), fits, WARM
    )


def _by_ftest(plan: Plan, batch: Batch, fits: Candidates) -> CandidateScores:
    """Choose each voxel's number of fascicles by nested F-tests. The scores are the p-values."""
    freedom = np.array([plan.model.freedom(n) for n in range(plan.largest + 1)])
    level = plan.settings.ftest_level
    p, chosen = ftest.nested_tests(
        fits.costs + batch.observed.removed_squares, freedom, batch.observed.counts[:, 0], level
    )
    return CandidateScores(
        fits, p, np.eye(len(freedom), dtype=np.float32)[chosen], chosen, ftest.margin(p, level)
    )


def _by_generalization(plan: Plan, batch: Batch, fits: Candidates) -> CandidateScores:
    """Choose each voxel's number of fascicles by the lowest .632+ bootstrap prediction error."""
    errors = generalization.prediction_errors(
        plan.model, batch.observed, fits, plan.shells, plan.settings.random_seed
    )
    errors = np.maximum(errors, ftest.LEAST_VARIANCE)
    chosen = errors.argmin(axis=1)
    ordered = np.sort(errors, axis=1)
    weights = np.eye(errors.shape[1], dtype=np.float32)[chosen]
    return CandidateScores(
        fits,
        np.sqrt(errors) * batch.scale[:, None],
        weights,
        chosen,
        np.log10(ordered[:, 1] / ordered[:, 0]),
    )


def _by_relevance(plan: Plan, batch: Batch, fits: Candidates) -> CandidateScores:
    """Choose each voxel's number of fascicles by automatic relevance determination (ARD).

    The posterior is sampled from the best fit by BIC, and fascicles with a mean fraction above 0.05
    count.
    """
    # A chain that starts with two fascicles along one bundle takes long to give up either.
    freedom = np.array([plan.model.freedom(n) for n in range(plan.largest + 1)])
    bic = criteria.profile_deviance(
        fits.costs + batch.observed.removed_squares, len(plan.shells)
    ) + criteria.penalty("bic", freedom, len(plan.shells))
    start = with_spare_axes(
        choose(fits.members, 1 + bic[:, 1:].argmin(axis=1)), fits.members[-1].axes
    )
    posterior = ard.sample(
        plan.model, batch.observed, start, plan.settings, plan.settings.random_seed
    )
    # A count that no sample has is scored as half a sample.
    scores = -2 * np.log(np.maximum(posterior.weights, 0.5 / posterior.s0.shape[1]))
    chosen = (posterior.mean_fractions > ARD_LEAST_FRACTION).sum(axis=1)
    means = Candidates(posterior.members(), fits.costs)
    return CandidateScores(
        means, scores, posterior.weights, chosen, criteria.log_evidence_ratio(scores), posterior
    )


_METHODS: dict[str, Callable[[Plan, Batch, Candidates], CandidateScores]] = {
    "ftest": _by_ftest,
    "generalization": _by_generalization,
    "ard": _by_relevance,
}


def _scores(plan: Plan, batch: Batch, fits: Candidates) -> Array:
    """Compute the information criterion of the fits with 0, 1, ... fascicles, as (voxels, fits).

    The default selection uses AIC with a known variance. The others use AIC, AICc or BIC for the
    signal in the image's units.
    """
    observed = batch.observed
    volumes = batch.observed.counts
    # A scalar that a prior holds is not free; the isotropic candidate has no prior.
    freedom = np.array(
        [plan.model.freedom(n, observed.priors if n else ()) for n in range(plan.largest + 1)]
    )
    if batch.tolerated is not None:
        return (
            _earned_costs(fits, batch.least_fraction) / batch.tolerated[:, None].astype(float)
            + 2 * freedom
        )
    if observed.noise == Noise.RICIAN and observed.variance is not None:
        deviance = fits.costs / observed.variance[:, None].astype(float)
    else:
        deviance = criteria.profile_deviance(
            fits.costs + observed.removed_squares, volumes
        ) + 2 * volumes * np.log(batch.scale[:, None], dtype=float)
    name = plan.model.averaging_criterion if plan.selection == "average" else plan.selection
    deviance[:, : plan.model.fewest] = criteria.LEFT_OUT
    return np.asarray(deviance + criteria.penalty(name, freedom + 1, volumes))


def _earned_costs(fits: Candidates, least_fraction: float) -> Array:
    """Return the costs of the fits with 0, 1, ... fascicles, ignoring gains from tiny fascicles.

    A fit that has a fraction of at most `least_fraction` costs no less than the one with a fascicle
    fewer.
    """
    costs = fits.costs.copy()
    for member in fits.members[1:]:
        too_small = np.minimum.reduce(list(member.amplitudes.T)) <= least_fraction * member.s0
        here = costs[:, member.count]
        here[:] = np.where(too_small, np.maximum(here, costs[:, member.count - 1]), here)
    return costs
