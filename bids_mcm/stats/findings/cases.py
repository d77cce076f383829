"""One person against controls, in tracts, nodes or regions.

Two things give one case power. Each person's global level is taken out, as people differ in all
tracts at once. And each element's variance, which a few controls estimate badly, is drawn towards
that of the others (Smyth 2004). What is left is Crawford and Howell's t.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.sample import Table
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.graph import Graph
from bids_mcm.stats.inference.single_case import Norm, VariancePrior
from bids_mcm.stats.inference.testing import GroupTest, p_and_z
from bids_mcm.utils.arrays import Array

# With fewer elements than this for each prior degree of freedom, they are too few to lend as many.
_ELEMENTS_PER_FREEDOM = 3


@dataclass(frozen=True)
class Caution:
    """How the controls fare among the tracts when each is tested against the others.

    `inflation` divides every z. `flagged` holds the rows of those who have a finding all the same.
    """

    inflation: float = 1.0
    flagged: tuple[int, ...] = ()


@dataclass(frozen=True)
class CaseTester:
    """Tests the row `case` of a design whose first column is 0 for the controls."""

    design: Design
    case: int
    is_logarithm: bool
    caution: Caution = Caution()
    threshold: float = TUNING.case_false_alarms

    def plain(self, table: Table, level: Table | None) -> GroupTest:
        return self.norm(table, level).test(self.case)

    def corrected(self, table: Table, level: Table | None, graph: Graph | None = None) -> GroupTest:
        """By Šidák's rule, after z was scaled so that few controls have a finding."""
        test = self.plain(table, level)
        inflation = self.caution.inflation if len(test.z) > 1 else 1.0
        tail = special.ndtr(-np.abs(test.z) / inflation)
        p, z = p_and_z(tail, test.statistic, test.tested, two_sided=True)
        pfwe = -np.expm1(test.tested.sum() * np.log1p(-np.minimum(p, 1 - 1e-12)))
        return replace(test, p=p, z=z, pfwe=np.where(test.tested, pfwe, 1))

    def adjusted(self, level: Table | None) -> Design:
        """The controls and this case alone, with the global level as a covariate."""
        design = self.design
        rows = (design.matrix[:, 0] == 0) | (np.arange(len(design.people)) == self.case)
        people = {label: each for n, (label, each) in enumerate(design.people.items()) if rows[n]}
        matrix = design.matrix[rows]
        if level is not None and np.isfinite(level.values[0, rows]).all():
            matrix = np.column_stack([matrix, level.values[0, rows]])
        return replace(design, people=people, matrix=matrix)

    def norm(self, table: Table, level: Table | None) -> Norm:
        values = table.values if level is None else self._without_level(table, level)
        scales = np.ones(len(values)) if self.is_logarithm else np.abs(table.baseline)
        freedom = min(TUNING.prior_freedom, (len(values) - 1) // _ELEMENTS_PER_FREEDOM)
        sizes = np.ones(len(values)) if table.sizes is None else table.sizes
        prior = VariancePrior(freedom, np.nan_to_num(scales), sizes)
        return Norm.of(values, self.design.matrix, prior=prior)

    def _without_level(self, table: Table, level: Table) -> Array:
        """Each element moves in proportion to its baseline.

        A person without a level stays as is.
        """
        departures = level.values[0] - known_mean(level.values[0][self.design.matrix[:, 0] == 0])
        loadings = np.ones(len(table.baseline))
        if not self.is_logarithm and level.baseline[0] > 0:
            loadings = np.nan_to_num(table.baseline / level.baseline[0])
        return table.values - np.outer(loadings, np.nan_to_num(departures))


def critical_z(tested: int) -> float:
    """Where Šidák's family-wise p is that of a case's finding."""
    return float(
        -special.ndtri(-np.expm1(np.log1p(-TUNING.case_false_alarms) / max(tested, 1)) / 2)
    )


def learn_caution(norm: Norm) -> Caution:
    """Healthy people differ in ways that are not normal, so the controls set the threshold."""
    controls = np.flatnonzero(norm.is_control).tolist()
    tests = [norm.test(row) for row in controls]
    excess = np.array([np.abs(each.z).max() / critical_z(each.tested.sum()) for each in tests])
    flagged = [
        row for n, row in enumerate(controls) if excess[n] > _inflation(np.delete(excess, n))
    ]
    return Caution(_inflation(excess), tuple(flagged))


def _inflation(excess: Array) -> float:
    """A further person passes the k-th largest of n with a chance of k / (n + 1)."""
    rank = max(int(TUNING.case_false_alarms * (len(excess) + 1) + 1e-9), 1)
    return max(float(np.sort(excess)[-rank]), 1.0)


def detectable_effects(test: GroupTest, caution: Caution) -> Array:
    """In each element, the change that would be a finding four times in five."""
    tail = special.ndtr(-caution.inflation * critical_z(test.tested.sum()))
    return (special.ndtri(0.8) - special.stdtrit(test.freedom, tail)) * np.sqrt(test.variance)
