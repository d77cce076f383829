"""One person against controls: Crawford and Howell's t, with covariates as by Crawford, Garthwaite
and Ryan.

    t = (case − prediction) / (spread of the controls · √(1 + leverage of the case))

Healthy people differ in ways that are not normal, so that plain FDR finds something in many of
them. Each control is therefore tested against the others, and every z is divided by the factor that
leaves nearly all of them clear.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bids_mcm.compute.runner import Runner
from bids_mcm.compute.scratch import column_of, release
from bids_mcm.core.mixture import Array
from bids_mcm.inference.graph import Graph
from bids_mcm.inference.regression import (
    LEAST_RELATIVE_SPREAD,
    ROUNDING,
    inverse_power,
    patterns_of,
    span,
)
from bids_mcm.inference.testing import (
    FEWEST_CONTROLS,
    GroupTest,
    family_wise_p,
    p_and_z,
    student_tail,
)
from bids_mcm.inference.tfce import Enhancer

# The chance that a further healthy person has any finding. With n controls it cannot be set below 1
# / (n + 1).
FALSE_ALARMS = 0.1
_CHUNK_CELLS = 2**19  # elements × people × columns


@dataclass(frozen=True)
class _Norm:
    """The controls' linear model in each element."""

    coefficients: Array  # (elements, columns)
    inverse: Array  # of XᵀX
    projector: Array  # onto the covariates that the controls who cover the element can predict
    squares: Array  # of the residuals, summed
    freedom: Array


@dataclass(frozen=True)
class SingleCases:
    """Tests any row of the design against the controls.

    `inflation` divides every z. `flagged` holds the rows of the controls who have a finding when
    they are left out of both the norm and the choice of that factor. `false_alarm_rate` is their
    share of those who could be tested.
    """

    inflation: float
    flagged: list[int]
    false_alarm_rate: float
    _comparer: "_Comparer"
    _maxima: Array

    def test(self, case: int) -> GroupTest:
        """The effect is the case less the prediction.

        `pfwe` ranks its TFCE among the left-out controls' largest.
        """
        test = self._comparer.compare(case)
        p, z = p_and_z(
            special.ndtr(-np.abs(test.z) / self.inflation),
            test.statistic,
            test.tested,
            two_sided=True,
        )
        return replace(
            test, z=z, p=p, pfwe=family_wise_p(self._comparer.enhance(test.z), self._maxima)
        )


@dataclass(frozen=True)
class _Comparer:
    values: Array
    is_control: Array
    basis: Array
    norm: _Norm
    least_spread: float
    enhance: Enhancer

    def compare(self, person: int) -> GroupTest:
        """Uncalibrated. A control is first taken out of the norm, which needs no new fit."""
        norm = self.norm
        x = self.basis[person]
        y = column_of(self.values, person).astype(float)
        tested = np.isfinite(y) & (np.abs(norm.projector @ x - x).max(axis=1) < 1e-4)
        predicted = norm.coefficients @ x
        leverage = norm.inverse @ x @ x
        effect = np.where(tested, y - predicted, 0)
        squares = norm.squares
        freedom = norm.freedom
        widening = 1 + leverage
        if self.is_control[person]:
            tested &= leverage < 1 - 1e-6
            widening = 1 / np.maximum(1 - leverage, 1e-6)
            squares = np.maximum(squares - np.square(effect) * widening, 0)
            freedom = freedom - 1
            effect = effect * widening
        # So the controls are tried wherever a case is.
        tested &= norm.freedom >= FEWEST_CONTROLS - 1
        effect = effect * (tested & (np.abs(effect) > ROUNDING * np.abs(predicted)))
        freedom = np.where(tested, freedom, 1)
        least = np.maximum(max(self.least_spread, 1e-30), LEAST_RELATIVE_SPREAD * np.abs(effect))
        t = effect / np.sqrt(np.maximum(squares / freedom, np.square(least)) * widening)
        p, z = p_and_z(student_tail(t, freedom), t, tested, two_sided=True)
        variance = squares / freedom * tested
        return GroupTest(
            effect,
            variance * widening,
            z,
            p,
            tested,
            t,
            freedom,
            np.sqrt(variance),
            np.ones(len(t)),
        )


def single_cases(
    values: Array,
    design: Array,
    graph: Graph | None,
    runner: Runner,
    *,
    fdr: float = 0.05,
    least_spread: float = 0.0,
) -> SingleCases:
    """Learn from the controls, for findings at q ≤ `fdr`.

    `values` is (elements, people), NaN if absent.

    The first column of the `design` is 0 for the controls. The others are what they are fitted by.
    """
    is_control = design[:, 0] == 0
    basis = span(design[:, 1:])
    size = max(_CHUNK_CELLS // basis.size, 16)

    def fit_chunk(first: int) -> tuple[Array, ...]:
        chunk = values[first : first + size, is_control]
        release(values)
        return _fit_norm(chunk, basis[is_control])

    chunks = runner.each(fit_chunk, range(0, len(values), size))
    norm = _Norm(*map(np.concatenate, zip(*chunks, strict=True)))
    enhance = Enhancer.on(graph, np.arange(len(values)), two_sided=True)
    comparer = _Comparer(values, is_control, basis, norm, least_spread, enhance)

    def leave_out(person: np.intp) -> tuple[bool, float, float]:
        test = comparer.compare(int(person))
        return (
            bool(test.tested.any()),
            _excess(test.z[test.tested], fdr),
            float(enhance(test.z).max()),
        )

    usable, excess, maxima = map(
        np.array, zip(*runner.each(leave_out, np.flatnonzero(is_control)), strict=True)
    )
    excess = excess[usable]
    alarms = np.array(
        [own > _inflation(np.delete(excess, index)) for index, own in enumerate(excess)], bool
    )
    return SingleCases(
        inflation=_inflation(excess),
        flagged=np.flatnonzero(is_control)[usable][alarms].tolist(),
        false_alarm_rate=float(alarms.sum() / max(len(alarms), 1)),
        _comparer=comparer,
        _maxima=maxima[usable],
    )


def _fit_norm(values: Array, basis: Array) -> tuple[Array, ...]:
    """The fields of a `_Norm`."""
    covered = np.isfinite(values)
    patterns, which = patterns_of(covered)
    normal = (basis * patterns[..., None]).mT @ basis
    inverse = inverse_power(normal)
    projector = (inverse @ normal)[which]
    y = np.where(covered, values, 0).astype(float)
    coefficients = np.einsum("epq,eq->ep", inverse[which], y @ basis)
    squares = np.square((y - coefficients @ basis.T) * covered).sum(axis=1)
    freedom = covered.sum(axis=1) - np.rint(np.trace(projector, axis1=1, axis2=2))
    return coefficients, inverse[which], projector.astype(np.float32), squares, freedom


def _excess(z: Array, fdr: float) -> float:
    """The factor by which z must shrink for Benjamini and Hochberg's rule to find nothing."""
    thresholds = -special.ndtri(fdr / 2 * np.arange(1, len(z) + 1) / max(len(z), 1))
    return float((np.sort(np.abs(z))[::-1] / np.maximum(thresholds, 1e-6)).max(initial=0))


def _inflation(excess: Array) -> float:
    """A further person passes the k-th largest of n with a chance of k / (n + 1)."""
    rank = max(int(FALSE_ALARMS * (len(excess) + 1) + 1e-9), 1)
    return max(float(np.sort(excess)[-rank]), 1.0) if len(excess) else 1.0
