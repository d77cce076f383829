"""Name the fewest tracts that explain what differs.

Tracts share fascicles, so one diseased tract makes several differ. The one that best accounts for
them is named. Its fascicles are then set aside, and the others are tested on what is left of them.
Those that no longer differ were its echoes. This repeats until nothing differs.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from bids_mcm.stats.findings.attribution import sureness_as_cause
from bids_mcm.stats.findings.compare import Comparison, RowTester
from bids_mcm.stats.findings.elements import Averages
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.findings.unmixing import OwnFibres
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError


@dataclass(frozen=True)
class Cause:
    """A row of the tracts that were tested, or with None all white matter. So are the lists."""

    row: int | None
    pfwe: float
    echoes: list[int] = field(default_factory=list)
    alternatives: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Causes:
    """The strongest first.

    `level` is each person's global level outside the tracts that were named. `is_adjusted` says
    whether those tracts were judged relative to it.
    """

    found: list[Cause]
    level: Table
    is_adjusted: bool


@dataclass(frozen=True)
class StepwiseSearch:
    """`first_look` is the test of the chosen `tracts`, and `atlas` holds all of them.

    With `always_adjusts`, every tract is judged relative to the person's global level.
    """

    sample: Sample
    tester: RowTester
    tracts: Averages
    atlas: Averages
    first_look: Comparison
    always_adjusts: bool
    tests_whole: bool = True

    def causes(self) -> Causes:
        threshold = self.tester.threshold
        level = self.sample.global_level()
        # Without the adjustment, a change of the whole brain would be named once for each tract.
        is_adjusted = self.always_adjusts or (
            self._p_of_whole(level) <= threshold and self._can_adjust(level)
        )
        aside = np.zeros(len(self.sample.anatomy.typical), bool)
        pfwe = self.first_look.test.pfwe
        significant = pfwe <= threshold
        if significant.any() and is_adjusted and not self.always_adjusts:
            pfwe = np.maximum(pfwe, self._pfwe_without(aside, level))
        remaining = pfwe <= threshold
        only_with_the_whole = np.flatnonzero(significant & ~remaining).tolist()

        found: list[Cause] = []
        ranking = self._ranking(level) if remaining.any() else []
        for row in ranking:
            if not remaining[row]:
                continue
            remaining[row] = False
            aside |= self.sample.anatomy.grown(self._members(row), TUNING.margin)
            level = self._level_without(aside, level)
            against = level if is_adjusted else None
            later_pfwe = np.maximum(pfwe, self._pfwe_without(aside, against))
            gone = [each for each in ranking if remaining[each] and later_pfwe[each] > threshold]
            alternatives = [each for each in gone if self._is_alternative(row, each, against)]
            echoes = [each for each in gone if each not in alternatives]
            found.append(Cause(row, float(pfwe[row]), echoes, alternatives))
            remaining[gone] = False
            pfwe = later_pfwe

        p_of_whole = self._p_of_whole(level)
        explains_tracts = bool(only_with_the_whole) and not found
        if p_of_whole <= (threshold if explains_tracts else TUNING.level_of_whole):
            found.append(Cause(None, p_of_whole, only_with_the_whole))
        elif found:
            found[0].echoes.extend(only_with_the_whole)
        return Causes(found, level, is_adjusted)

    def _members(self, row: int) -> Array:
        return np.asarray(self.tracts.weights[[row]].toarray()[0] > 0)

    def _p_of_whole(self, level: Table) -> float:
        """Not the family-wise p, which few people cannot bring as low as a finding needs."""
        return float(self.tester.corrected(level, None).p[0]) if self.tests_whole else 1.0

    def _can_adjust(self, level: Table) -> bool:
        """A small study may have no degree of freedom to spare, and a slab no global level."""
        try:
            return bool(self.tester.plain(self.first_look.table, level).tested.any())
        except DataError:
            return False

    def _level_without(self, aside: Array, earlier: Table) -> Table:
        level = self.sample.global_level(without=aside)
        return level if np.isfinite(level.values).all() else earlier

    def _pfwe_without(self, aside: Array, level: Table | None) -> Array:
        """Of the tracts outside these fascicles. It is 1 for those of which little is left."""
        rest = self.tracts.without(aside)
        kept = rest.weights.sum(axis=1) > TUNING.least_rest * self.tracts.weights.sum(axis=1)
        pfwe = np.ones(len(kept))
        if kept.any():
            table = self.sample.table(rest.only(np.flatnonzero(kept)))
            test = self.tester.corrected(table, level).as_one_effect()
            is_same_way = test.effect * self.first_look.test.as_one_effect().effect[kept] > 0
            pfwe[kept] = np.where(is_same_way, test.pfwe, 1)
        return pfwe

    def _ranking(self, level: Table) -> list[int]:
        """The rows by how surely each is the cause of what the tracts show."""
        first = self.first_look.test
        sureness = np.abs(first.statistic)
        if self.sample.measure.is_fibre_amount and first.effect.ndim == 1:
            table = self.first_look.table
            test = self.tester.plain(table, level if self._can_adjust(level) else None)
            own_fibres = OwnFibres(self.sample.anatomy, self.atlas.weights)
            baseline = np.where(test.tested & (table.baseline > 0), table.baseline, np.nan)
            as_cause = sureness_as_cause(
                own_fibres.patterns(self.tracts.weights),
                test.effect / baseline,
                np.sqrt(test.variance) / baseline,
            )
            rows = [self.atlas.names.index(name) for name in self.tracts.names]
            sureness = as_cause[rows] * np.sign(first.effect)
        return np.argsort(-sureness, kind="stable").tolist()

    def _is_alternative(self, row: int, other: int, level: Table | None) -> bool:
        """Whether the other tract could as well be the cause.

        It shares much with the named one, and where the two part, the named one does not differ
        more.
        """
        effects = self.first_look.test.as_one_effect().effect
        ours, theirs = self.tracts.weights[[row, other]].toarray()
        shared = max(ours @ (theirs > 0) / ours.sum(), theirs @ (ours > 0) / theirs.sum())
        if shared < TUNING.least_shared or effects[row] * effects[other] <= 0:
            return False
        apart = np.maximum([ours - theirs, theirs - ours], 0)
        return not self._first_differs_more(apart, np.sign(effects[row]), level)

    def _first_differs_more(self, weights: Array, side: float, level: Table | None) -> bool:
        """Of two sets of fascicles, each relative to its baseline."""
        parts = Averages("parts", {}, self.sample.anatomy, sparse.csr_array(weights))
        table = self.sample.table(parts)
        scales = np.ones(2)
        if not self.sample.measure.is_logarithm and (table.baseline > 0).all():
            scales = 1 / table.baseline
        lead = table.combined((scales * [1, -1])[None])
        test = self.tester.plain(lead, level)
        is_on_side = test.effect.ndim > 1 or test.effect[0] * side > 0
        return bool(is_on_side and test.p[0] <= FAMILY_WISE_LEVEL)
