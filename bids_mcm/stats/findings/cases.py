"""One person against controls, in tracts, stretches, patches, nodes or regions.

Two things give one case power. Each person's global level is taken out, because people differ in
all tracts at once. And each element's variance, which a few controls estimate badly, is drawn
towards that of the others (Smyth 2004). What is left is Crawford and Howell's t.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy import special

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.conclusion import Kind
from bids_mcm.stats.findings.places import Places
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.single_case import Norm, VariancePrior, inflation_of
from bids_mcm.stats.inference.testing import GroupTest, p_and_z
from bids_mcm.utils.arrays import Array

# With fewer elements than this for each prior degree of freedom, they are too few to lend as many.
_ELEMENTS_PER_FREEDOM = 3


@dataclass(frozen=True)
class Caution:
    """A correction for the heavy tails of healthy variation, learnt by testing each control against
    the others.

    `inflation` is the factor, at least 1, by which every z is divided. `flagged` holds the rows of
    the controls who have a finding even so.
    """

    inflation: float = 1.0
    flagged: tuple[int, ...] = ()


@dataclass(frozen=True)
class CaseTester:
    """Tests the row `case` of a sample's design, whose first column is 0 for the controls."""

    sample: Sample
    case: int
    threshold: float = TUNING.case_false_alarms

    def adjusted(self, level: Table | None) -> Design:
        """The design of the controls and this case alone. The level is subtracted, not fitted."""
        return self.sample.design.for_case(self.case)

    def plain(self, table: Table, level: Table | None) -> GroupTest:
        """Crawford and Howell's test of each row, with that row's own variance."""
        return Norm.of(self._values(table, level), self.sample.design.matrix).test(self.case)

    def as_tested(self, table: Table, level: Table | None) -> tuple[Array, float]:
        """Return the values of the case and the controls at the case's global level, and the
        predicted baseline.
        """
        values = self._values(table, level)[0]
        own = table.values[0, self.case]
        values = values + np.nan_to_num(own - values[self.case])
        takes_part = self.sample.design.matrix[:, 0] == 0
        takes_part[self.case] = True
        expected = own - self.plain(table, level).effect
        return values[takes_part], float(case_baseline(table, expected, self.sample.design)[0])

    def reported_p(self, pfwe: float, p: float) -> float:
        """Return the larger p-value: the search pools variances, but must claim no more than the
        row's own test.
        """
        return max(pfwe, p)

    def norm(self, table: Table, level: Table | None) -> Norm:
        """Fit the controls' linear model in each row, with each variance shrunk towards the typical
        one. With a `level`, each person's global level is subtracted first.
        """
        values = self._values(table, level)
        is_logarithm = self.sample.measure.is_logarithm
        scales = np.ones(len(values)) if is_logarithm else np.abs(table.baseline)
        freedom = min(TUNING.prior_freedom, (len(values) - 1) // _ELEMENTS_PER_FREEDOM)
        sizes = np.ones(len(values)) if table.sizes is None else table.sizes
        prior = VariancePrior(freedom, np.nan_to_num(scales), sizes)
        return Norm.of(values, self.sample.design.matrix, prior=prior)

    def corrected(self, table: Table, level: Table | None, caution: Caution) -> GroupTest:
        """Test the case in every row of a table, with z divided by the controls' inflation factor
        and family-wise p-values by Šidák's rule.
        """
        test = self.norm(table, level).test(self.case)
        inflation = caution.inflation if len(test.z) > 1 else 1.0
        return _by_sidak(test, _equal_shares(test), inflation)

    def _values(self, table: Table, level: Table | None) -> Array:
        """Return the table's values, without each person's global `level` if that is given."""
        return table.values if level is None else self.sample.without_level(table, level)


@dataclass(frozen=True)
class CaseSearch:
    """Family-wise tests of any single case in all tracts, stretches and patches.

    `table` holds everybody's value in each of the `places`, and `level` their global level. The
    controls' model and the thresholds are computed once, and serve every case.
    """

    sample: Sample
    places: Places
    table: Table
    level: Table

    def _norms_of(self, table: Table, level: Table | None) -> list[Norm]:
        """Fit the controls' model to the tracts, the stretches and the patches apart, so that
        variances are shrunk only among places of one kind.
        """
        tester = CaseTester(self.sample, 0)
        kinds = [rows for rows in self.places.rows.values() if rows.stop > rows.start]
        return [tester.norm(table.only(rows), level) for rows in kinds]

    @cached_property
    def _norms(self) -> list[Norm]:
        return self._norms_of(self.table, self.level)

    def _shares(self, test: GroupTest, is_lower: Array | bool | None = None) -> Array:
        """Return each place's share of the family-wise error rate of a single case.

        Disease lowers a fibre fraction, whereas the extreme values of healthy people are mostly
        high. So the lower tail gets most of the rate, and overlapping stretches count as fewer
        tests. `is_lower` chooses the tail, which is by default that of the `test`.
        """
        shares = self.places.error_shares(TUNING.case_shares, test.tested)
        if not self.sample.measure.is_fibre_amount:
            return shares
        shares[self.places.rows[Kind.STRETCH]] *= TUNING.stretches_as_one
        is_lower = test.z < 0 if is_lower is None else is_lower
        of_tail = np.where(is_lower, TUNING.case_lower_tail, 1 - TUNING.case_lower_tail)
        return np.asarray(2 * of_tail * shares)

    def _controls_excess(self, rows: slice) -> Array:
        """Return each control's largest ratio of |z| to its threshold among these places."""
        return np.array([each[rows].max(initial=0) for each in self._controls_ratios])

    @cached_property
    def _controls_ratios(self) -> list[Array]:
        """For each control, tested against the others, the ratio of |z| to its threshold in every
        place.
        """
        tests = (_joined(self._norms, row) for row in self._controls)
        return [
            (np.abs(each.z) / _critical_z(self._shares(each))).astype(np.float32) for each in tests
        ]

    @property
    def _controls(self) -> list[int]:
        """The controls' rows in the design."""
        return np.flatnonzero(self._norms[0].is_control).tolist()

    @cached_property
    def caution(self) -> Caution:
        """The factor that deflates z in tracts and stretches, from testing each control against the
        others.
        """
        before_patches = slice(self.places.rows[Kind.PATCH].start)
        return _caution(self._controls, self._controls_excess(before_patches))

    @cached_property
    def _inflations(self) -> Array:
        """The factor that deflates z in each place.

        Patches get their own, because healthy people's patches have far heavier tails than their
        tracts.
        """
        patches = self.places.rows[Kind.PATCH]
        inflations = np.full(len(self.table.values), self.caution.inflation)
        inflations[patches] = TUNING.case_patch_margin * max(
            self._controls_excess(patches).max(), 1
        )
        return inflations

    def family_test(self, case: int, table: Table, level: Table | None) -> GroupTest:
        """Test the person in row `case` in a table of all places, with family-wise p-values.

        The table may leave some fascicles out. The thresholds remain those of the complete table.
        """
        first_look = _joined(self._norms, case)
        test = first_look if table is self.table else _joined(self._norms_of(table, level), case)
        return _by_sidak(test, self._shares(first_look), self._inflations)

    def detectable_effects(self, test: GroupTest) -> Array:
        """Compute the change in each place that would be a finding with 80% power, or NaN if none
        would.
        """
        shares = self._shares(test, is_lower=True)
        tails = special.ndtr(-self.caution.inflation * _critical_z(shares))
        errors = special.ndtri(0.8) - special.stdtrit(
            test.freedom, np.where(shares > 0, tails, np.nan)
        )
        return np.asarray(errors * np.sqrt(test.variance))


def case_baseline(table: Table, expected: Array, design: Design) -> Array:
    """Return the baselines by which a single case's effects are expressed as percentages.

    Parameters
    ----------
    table : Table
        The tested values, with a row for each element, such as a tract.
    expected : ndarray, shape (elements,)
        The values that the controls predict for the case.
    design : Design
        The single-case design.

    Returns
    -------
    ndarray, shape (elements,)
        `expected`, or the level at the first visit (`table.baseline`) if the design tests a change.
        It is 0 for a measure that has no percentages.
    """
    return table.baseline if design.change else np.where(table.baseline > 0, expected, 0)


def learn_caution(norm: Norm) -> Caution:
    """Test each control against the others, and choose the factor that deflates z so that few have
    a finding.

    Healthy people do not differ in a normal distribution, so the controls must set the threshold.
    """
    controls = np.flatnonzero(norm.is_control).tolist()
    tests = (norm.test(row) for row in controls)
    return _caution(controls, np.array([_excess(each, _equal_shares(each)) for each in tests]))


def _joined(norms: list[Norm], person: int) -> GroupTest:
    """Test one person against several norms, and concatenate the results."""
    tests = [norm.test(person) for norm in norms]
    names = (each.name for each in fields(GroupTest))
    return GroupTest(*(np.concatenate([getattr(test, name) for test in tests]) for name in names))


def _equal_shares(test: GroupTest) -> Array:
    """Divide the family-wise error rate equally among the elements that were tested."""
    return np.asarray(test.tested / max(test.tested.sum(), 1))


def _by_sidak(test: GroupTest, shares: Array, inflation: Array | float) -> GroupTest:
    """Scale z down, and correct p by Šidák's rule with weights: 1 − (1 − p)^(1 / share)."""
    tail = special.ndtr(-np.abs(test.z) / inflation)
    p, z = p_and_z(tail, test.statistic, test.tested, two_sided=True)
    pfwe = -np.expm1(np.log1p(-np.minimum(p, 1 - 1e-12)) / np.maximum(shares, 1e-300))
    return replace(test, p=p, z=z, pfwe=np.where(test.tested & (shares > 0), pfwe, 1))


def _critical_z(shares: Array) -> Array:
    """The z at which an element's family-wise p is that of a finding. Infinite without a share."""
    return np.asarray(-special.ndtri(-np.expm1(np.log1p(-TUNING.case_false_alarms) * shares) / 2))


def _excess(test: GroupTest, shares: Array) -> float:
    """The factor by which z must shrink for a person to have no finding."""
    return float((np.abs(test.z) / _critical_z(shares)).max())


def _caution(controls: list[int], excess: Array) -> Caution:
    """Choose the inflation factor from each control's `excess`, the factor by which their z passes
    the threshold. A control is flagged if theirs exceeds the factor that the others would set.
    """
    flagged = [
        row for n, row in enumerate(controls) if excess[n] > inflation_of(np.delete(excess, n))
    ]
    return Caution(inflation_of(excess), tuple(flagged))
