"""Test one person against controls, by Crawford and Howell's t with covariates.

The covariates enter as in Crawford, Garthwaite and Ryan. t = (case − prediction) / (spread of the
controls · √(1 + leverage of the case))

Healthy people differ in ways that are not normal, so that plain FDR finds something in many of
them. Each control is therefore tested against the others, and every z is divided by the factor that
leaves nearly all of them clear.

An element is whatever is tested, such as a voxel, a fascicle or a tract.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from bids_mcm.stats.inference.graph import Graph
from bids_mcm.stats.inference.regression import (
    LEAST_RELATIVE_SPREAD,
    ROUNDING,
    inverse_power,
    patterns_of,
    span,
)
from bids_mcm.stats.inference.testing import (
    FEWEST_CONTROLS,
    GroupTest,
    family_wise_p,
    p_and_z,
    student_tail,
)
from bids_mcm.stats.inference.tfce import Enhancer
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.compute.scratch import column_of, release

# The chance that a further healthy person has any finding. With n controls it cannot be set below 1
# / (n + 1).
FALSE_ALARMS = 0.1
_CHUNK_CELLS = 2**19  # elements × people × columns


@dataclass(frozen=True)
class VariancePrior:
    """A prior that shrinks each variance towards the typical one, which counts as `freedom` degrees
    of freedom.

    Standard deviations are compared as shares of the elements' `scales`. Small elements are
    noisier, so the typical one follows a power of their `sizes`, which is fitted.
    """

    freedom: int
    scales: Array
    sizes: Array


@dataclass(frozen=True)
class _Fit:
    """The controls' linear model in each element."""

    coefficients: Array  # (elements, columns)
    inverse: Array  # of XᵀX
    projector: Array  # onto the covariates that the controls who cover the element can predict
    squares: Array  # of the residuals, summed
    freedom: Array


@dataclass(frozen=True)
class Norm:
    """The controls' linear model in each element, against which any one person can be tested."""

    values: Array
    is_control: Array
    basis: Array
    fit: _Fit
    least_spread: float
    prior: VariancePrior | None

    @classmethod
    def of(
        cls,
        values: Array,
        design: Array,
        runner: Runner | None = None,
        least_spread: float = 0.0,
        prior: VariancePrior | None = None,
    ) -> "Norm":
        """Fit the controls' `values` (elements, people), which are NaN where absent.

        The first column of the `design` (people, columns) is 0 for the controls. Its other columns
        are the covariates.
        """
        is_control = design[:, 0] == 0
        basis = span(design[:, 1:])
        size = max(_CHUNK_CELLS // basis.size, 16)

        def fit_chunk(first: int) -> _Fit:
            chunk = values[first : first + size, is_control]
            release(values)
            return _fit_controls(chunk, basis[is_control])

        chunks = (runner or Runner()).each(fit_chunk, range(0, len(values), size))
        fit = _Fit(
            **{
                field.name: np.concatenate([getattr(chunk, field.name) for chunk in chunks])
                for field in fields(_Fit)
            }
        )
        return cls(values, is_control, basis, fit, least_spread, prior)

    def test(self, person: int) -> GroupTest:
        """Test the person in this row against the controls, by Crawford and Howell's two-sided t.

        The effect is the person's value minus the prediction. A control is first left out of the
        norm, which needs no new fit. The family-wise p-values are all 1.
        """
        fit = self.fit
        x = self.basis[person]
        y = column_of(self.values, person).astype(float)
        # The controls cannot predict someone of a category that none of them has.
        is_predictable = np.abs(fit.projector @ x - x).max(axis=1) < 1e-4
        tested = np.isfinite(y) & is_predictable
        tested &= fit.freedom >= FEWEST_CONTROLS - 1  # so the controls are tried wherever a case is
        predicted = fit.coefficients @ x
        leverage = fit.inverse @ x @ x
        effect = np.where(tested, y - predicted, 0)
        squares = fit.squares
        freedom = fit.freedom
        widening = 1 + leverage
        if self.is_control[person]:
            # Leaving one out scales both their residual and its variance by 1 / (1 - leverage).
            tested &= leverage < 1 - 1e-6
            widening = 1 / np.maximum(1 - leverage, 1e-6)
            squares = np.maximum(squares - np.square(effect) * widening, 0)
            freedom = freedom - 1
            effect = effect * widening
        effect = effect * (tested & (np.abs(effect) > ROUNDING * np.abs(predicted)))
        freedom = np.where(tested, freedom, 1)
        variance = squares / freedom * tested
        if self.prior and self.prior.freedom and tested.any():
            variance = _moderated(variance, freedom, tested, self.prior)
            freedom = freedom + self.prior.freedom * tested
        least = np.maximum(max(self.least_spread, 1e-30), LEAST_RELATIVE_SPREAD * np.abs(effect))
        t = effect / np.sqrt(np.maximum(variance, np.square(least)) * widening)
        p, z = p_and_z(student_tail(t, freedom), t, tested, two_sided=True)
        spread = np.sqrt(variance)
        return GroupTest(
            effect, variance * widening, z, p, tested, t, freedom, spread, np.ones(len(t))
        )


def _moderated(variance: Array, freedom: Array, tested: Array, prior: VariancePrior) -> Array:
    """Shrink each element's variance towards the typical one, weighted by their degrees of freedom.

    The typical variance follows a power of the elements' sizes, which is fitted here.
    """
    scales = np.square(np.maximum(prior.scales, 1e-12))
    median_of_chance = 2 * special.gammaincinv(freedom / 2, 0.5) / freedom
    relative = variance / median_of_chance / scales
    used = tested & (relative > 0)
    if not used.any():
        return variance
    log_sizes = np.log(np.maximum(prior.sizes, 1))
    log_sizes -= log_sizes[used].mean()
    power = log_sizes[used] @ np.log(relative[used]) / max(np.square(log_sizes[used]).sum(), 1)
    trend = np.exp(power * log_sizes)
    typical = np.median((relative / trend)[used]) * trend * scales
    drawn = (freedom * variance + prior.freedom * typical) / (freedom + prior.freedom)
    return np.asarray(drawn * tested)


def _fit_controls(values: Array, basis: Array) -> _Fit:
    """Regress the controls' `values` (elements, controls) on their covariates, skipping any NaN."""
    covered = np.isfinite(values)
    patterns, which = patterns_of(covered)
    normal = (basis * patterns[..., None]).mT @ basis
    inverse = inverse_power(normal)
    projector = (inverse @ normal)[which]
    y = np.where(covered, values, 0).astype(float)
    coefficients = np.einsum("epq,eq->ep", inverse[which], y @ basis)
    squares = np.square((y - coefficients @ basis.T) * covered).sum(axis=1)
    freedom = covered.sum(axis=1) - np.rint(np.trace(projector, axis1=1, axis2=2))
    return _Fit(coefficients, inverse[which], projector.astype(np.float32), squares, freedom)


@dataclass(frozen=True)
class SingleCases:
    """Tests a map of any row of the design against the controls.

    `inflation` divides every z. `flagged` holds the rows of the controls who have a finding when
    they are left out of both the norm and the choice of that factor. `false_alarm_rate` is their
    share of those who could be tested.
    """

    inflation: float
    flagged: list[int]
    false_alarm_rate: float
    _norm: Norm
    _enhance: Enhancer
    _maxima: Array

    def test(self, case: int) -> GroupTest:
        """Test the person in row `case`, with z divided by `inflation`.

        `pfwe` ranks the case's TFCE among the largest TFCE of each left-out control.
        """
        test = self._norm.test(case)
        tail = special.ndtr(-np.abs(test.z) / self.inflation)
        p, z = p_and_z(tail, test.statistic, test.tested, two_sided=True)
        return replace(test, z=z, p=p, pfwe=family_wise_p(self._enhance(test.z), self._maxima))


def single_cases(
    values: Array,
    design: Array,
    graph: Graph | None,
    runner: Runner,
    *,
    fdr: float = 0.05,
    least_spread: float = 0.0,
) -> SingleCases:
    """Calibrate single-case tests of a map by testing each control against the others.

    Parameters
    ----------
    values : ndarray, shape (elements, people)
        The values of the cases and the controls, which are NaN where absent.
    design : ndarray, shape (people, columns)
        The first column is 0 for the controls. The other columns are the covariates.
    graph : Graph or None
        Which elements are neighbours, for threshold-free cluster enhancement.
    runner : Runner
        Shares the work among threads.
    fdr : float
        The false discovery rate at which an element counts as a finding.
    least_spread : float
        A lower bound on the controls' standard deviation, in the units of `values`.

    Returns
    -------
    SingleCases
        It tests any one case. Its z-values are deflated so that a further healthy person has a
        finding with a chance of at most `FALSE_ALARMS`, or 1 / (controls + 1) if that is larger.
    """
    norm = Norm.of(values, design, runner, least_spread)
    enhance = Enhancer.on(graph, np.arange(len(values)), two_sided=True)
    controls = np.flatnonzero(norm.is_control)
    usable = np.zeros(len(controls), bool)
    excess, maxima = np.zeros((2, len(controls)))

    def leave_out(index: int) -> None:
        """Test one control against the others, and note how extreme their map is."""
        test = norm.test(controls[index])
        usable[index] = test.tested.any()
        excess[index] = _excess(test.z[test.tested], fdr)
        maxima[index] = enhance(test.z).max()

    runner.each(leave_out, range(len(controls)))
    known = excess[usable]
    alarms = np.array(
        [own > inflation_of(np.delete(known, n)) for n, own in enumerate(known)], bool
    )
    return SingleCases(
        inflation=inflation_of(known),
        flagged=controls[usable][alarms].tolist(),
        false_alarm_rate=float(alarms.sum() / max(len(alarms), 1)),
        _norm=norm,
        _enhance=enhance,
        _maxima=maxima[usable],
    )


def _excess(z: Array, fdr: float) -> float:
    """Return the factor by which a control's z-scores must shrink for FDR control to find
    nothing.
    """
    thresholds = -special.ndtri(fdr / 2 * np.arange(1, len(z) + 1) / max(len(z), 1))
    return float((np.sort(np.abs(z))[::-1] / np.maximum(thresholds, 1e-6)).max(initial=0))


def inflation_of(excess: Array) -> float:
    """Choose the factor by which single cases' z-scores are divided, to keep false alarms rare.

    `excess` holds the factor that each control would need to have no finding. A further healthy
    person exceeds the k-th largest of n with a probability of k / (n + 1).
    """
    rank = max(int(FALSE_ALARMS * (len(excess) + 1) + 1e-9), 1)
    return max(float(np.sort(excess)[-rank]), 1.0) if len(excess) else 1.0
