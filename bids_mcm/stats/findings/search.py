"""Find the fewest places in the white matter that explain how people differ.

A place is a whole tract, a stretch of a tract, or a patch, which is a ball of fascicles. All places
are tested under one family-wise error rate. They overlap, so one disease makes many of them
significant. Of those, the one whose shape best fits the change is named as a cause. The fascicles
of the whole connected change are then set aside, that is, left out of every mean, and another place
is named only if it is still significant without them. This repeats until none is.

A person's global level is their median over all white matter. A mask of places has one entry for
each row of `Places`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.stats.findings.change import ChangeMap
from bids_mcm.stats.findings.compare import RowTester
from bids_mcm.stats.findings.conclusion import Kind
from bids_mcm.stats.findings.elements import Averages
from bids_mcm.stats.findings.places import Aside, Places
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL, GroupTest
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

# Tests a table of all places, relative to a global level if one is given, with family-wise
# p-values.
FamilyTest = Callable[[Table, Table | None], GroupTest]
MOST_ALTERNATIVES = 5


@dataclass(frozen=True)
class Cause:
    """A place that is named. The lists hold the numbers of tracts.

    Attributes
    ----------
    row : int
        The place.
    changed : ndarray of bool
        The fascicles that are connected to it, and changed at least half as much.
    echoes : list of int
        The whole tracts that are significant only through this change.
    alternatives : list of int
        The tracts that could as well be the cause.
    likelier : int or None
        A tract that was not searched, and that fits the change better.
    """

    row: int
    changed: Array
    echoes: list[int]
    alternatives: list[int]
    likelier: int | None


@dataclass
class Causes:
    """What a search found.

    `aside` holds the fascicles that were set aside. `global_echoes` is None unless all
    white matter differs. The echoes are the whole tracts that differ only through that, or only
    through the person's lesion.
    """

    aside: Aside
    found: list[Cause] = field(default_factory=list)
    global_echoes: list[int] | None = None
    lesion_echoes: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class StepwiseSearch:
    """The search of one design, or of one single case.

    Attributes
    ----------
    table : Table
        Everybody's value in each of the `places`.
    level : Table
        Everybody's global level.
    is_relative : bool
        Whether the places are tested relative to that level.
    whole : GroupTest or None
        The test of the mean over all white matter, if that may be a finding.
    """

    sample: Sample
    tester: RowTester
    places: Places
    table: Table
    level: Table
    is_relative: bool
    family_test: FamilyTest
    whole: GroupTest | None

    @property
    def covariate(self) -> Table | None:
        """The global level, if the findings are relative to it."""
        return self.level if self.is_relative else None

    @cached_property
    def first_look(self) -> GroupTest:
        """The test of every place before anything is set aside, with family-wise p-values."""
        return self.family_test(self.table, self.covariate)

    def causes(self, lesion: Array | None = None) -> Causes:
        """Name the causes one by one, until no place is significant in what is left.

        `lesion` is a mask of fascicles. It is set aside first, with the change that is connected to
        it.
        """
        nothing = np.zeros(len(self.sample.anatomy.typical), bool)
        causes = Causes(Aside(nothing, nothing))
        significant = self._significant()
        remaining = self._beyond_the_global_change(significant, self.table)
        only_global = significant & ~remaining
        if lesion is not None and lesion.any():
            change = self._change_map(np.ones(1))
            side = np.sign(change.by_fascicle[lesion].sum())
            explained = lesion | change.connected(lesion.astype(float), side)
            causes.aside = Aside(explained, explained)
            before, remaining = remaining, self._still_differ(remaining, causes.aside)
            causes.lesion_echoes = self._tracts_among(before & ~remaining)
        while remaining.any():
            remaining = self._name_one(remaining, causes)
        explains_places = bool(only_global.any()) and not causes.found
        if self._differs_globally(causes.aside.for_parts, explains_places):
            causes.global_echoes = self._tracts_among(only_global)
        elif causes.found:
            causes.found[0].echoes.extend(self._tracts_among(only_global))
        return causes

    def _significant(self) -> Array:
        """Mark the places that pass the family-wise threshold, and whose own 95% interval excludes
        zero.
        """
        significant = self.first_look.pfwe <= self.tester.threshold
        rows = np.flatnonzero(significant)
        if len(rows):
            test = self.tester.plain(self.table.only(rows), self.covariate)
            significant[rows] = test.excludes_zero()
        return significant

    @cached_property
    def _level_differs(self) -> bool:
        """Whether the tested term has an effect on the global level itself, at p < 0.05."""
        return bool(self.tester.plain(self.level, None).excludes_zero()[0])

    def _beyond_the_global_change(self, places: Array, table: Table) -> Array:
        """Drop from a mask of `places` those that a change of the whole brain explains.

        If the global level differs, a place must differ both with and without adjustment for it.
        Otherwise a change of the whole brain would be named once for each tract, or the tracts that
        it spared would be called raised.
        """
        if not (places.any() and self._level_differs):
            return places
        if self.is_relative:
            absolute = self.tester.plain(table, None)
            return places & absolute.excludes_zero() & self._is_same_way(absolute)
        if self.whole is None:  # no global finding could stand for the places that are dropped
            return places
        try:
            relative = self.family_test(table, self.level)
        except DataError:  # a small study may have no degree of freedom to spare
            return places
        if not relative.tested.any():
            return places
        return places & (relative.pfwe <= self.tester.threshold) & self._is_same_way(relative)

    def _is_same_way(self, test: GroupTest) -> Array:
        """Mark the places whose effect in `test` has the same sign as in the first test of all
        places.
        """
        products = test.effect * self.first_look.effect
        return np.asarray(products.reshape(len(products), -1).sum(axis=1) > 0)

    def _name_one(self, remaining: Array, causes: Causes) -> Array:
        """Add the best-fitting of the `remaining` significant places to `causes`, and set its
        change aside. Return the mask of those that still differ.
        """
        places = self.places
        effects = self.first_look.effect.reshape(len(remaining), -1)
        contrast = np.ones(1)
        if effects.shape[1] > 1:  # an F-test: the groups are weighed as in its strongest place
            contrast = effects[np.where(remaining, self.first_look.statistic, -np.inf).argmax()]
        change = self._change_map(contrast)
        sides = np.sign(effects @ contrast)
        fits = sides * self._projections(change, causes.aside)
        row = int(np.where(remaining, fits, -np.inf).argmax())

        weights = places.weights(row)
        explained = self._explained_by(row, change, sides[row])
        rivals = self._rivals(row, np.where(sides == sides[row], fits, 0), explained.for_tracts)
        changed = explained.for_tracts & change.at_least_half(weights)
        causes.aside |= explained
        tract = places.tract_of[row]
        is_same_tract = (places.tract_of == tract) & (tract >= 0) & (sides == sides[row])
        others = remaining & ~is_same_tract
        others[row] = False
        others = self._still_differ(others, causes.aside)
        # A large change reaches the tracts that share some of its fibres, even far from the place
        # that names it. So a much weaker tract must differ beyond the whole connected change.
        weaker = self._weaker_tracts(row, others, change, causes.aside)
        whole_change = Aside(for_tracts=explained.for_parts, for_parts=explained.for_parts)
        others = (others & ~weaker) | self._still_differ(weaker, causes.aside | whole_change)

        unsearched = [each for each in rivals if not places.searched_tracts[places.tract_of[each]]]
        likelier = next((each for each in unsearched if fits[each] > fits[row]), None)
        alternatives = [
            int(places.tract_of[each])
            for each in rivals
            if each == likelier or not self._differs_more(row, each)
        ]
        gone = self._tracts_among(remaining & ~others & ~is_same_tract)
        causes.found.append(
            Cause(
                row,
                changed=changed,
                echoes=[each for each in gone if each not in alternatives],
                alternatives=alternatives,
                likelier=None if likelier is None else int(places.tract_of[likelier]),
            )
        )
        return others

    def _explained_by(self, row: int, change: ChangeMap, side: float) -> Aside:
        """Return the fascicles to set aside once the place in `row` is named: its own, and those
        connected to it that changed towards the sign `side`.
        """
        weights = self.places.weights(row)
        connected = change.connected(weights, side) | (weights > 0)
        is_wide = connected[self.sample.anatomy.is_white].mean() > TUNING.wide_share
        if is_wide or self.places.kind_of(row) is Kind.PATCH:
            return Aside(connected, connected)
        return Aside(change.connected(weights, side, TUNING.near) | (weights > 0), connected)

    def _weaker_tracts(self, row: int, others: Array, change: ChangeMap, aside: Aside) -> Array:
        """Mark the whole tracts among `others` that changed much less than the place in `row`, in
        what is left of them outside `aside`.
        """
        named_size = np.average(change.by_fascicle, weights=self.places.weights(row))
        weaker = np.zeros_like(others)
        for tract in self._tracts_among(others):
            weights = self.places.weights(tract) * ~aside.for_tracts
            size = np.average(change.by_fascicle, weights=weights)
            weaker[tract] = abs(size) < TUNING.least_second * abs(named_size)
        return weaker

    def _change_map(self, contrast: Array) -> ChangeMap:
        """Return the map of the effect, for a `contrast` that weighs the tested columns of the
        design.
        """
        return self._one_change_map if len(contrast) == 1 else self._new_change_map(contrast)

    @cached_property
    def _one_change_map(self) -> ChangeMap:
        return self._new_change_map(np.ones(1))

    def _new_change_map(self, contrast: Array) -> ChangeMap:
        design = self.tester.adjusted(None)
        return ChangeMap(self.sample, self.places.cells, design, contrast, self.level)

    def _projections(self, change: ChangeMap, aside: Aside) -> Array:
        """Score how well each place fits the change outside `aside`, favouring whole tracts."""
        projections = self.places.projections(change.by_fascicle, without=aside)
        is_case = self.sample.design.request.single_case
        lead = TUNING.case_lead_of_local if is_case else TUNING.lead_of_local
        projections[self.places.rows[Kind.TRACT]] *= np.sqrt(lead)
        return projections

    def _still_differ(self, remaining: Array, aside: Aside) -> Array:
        """Those of the `remaining` places that are significant without what was set `aside`."""
        if not remaining.any():
            return remaining
        rest = self.places.table(self.sample, without=aside)
        is_left = np.asarray(rest.sizes) > TUNING.least_rest * np.asarray(self.table.sizes)
        if not (remaining & is_left).any():
            return remaining & is_left
        test = self.family_test(rest, self.covariate)
        differs = is_left & (test.pfwe <= self.tester.threshold) & self._is_same_way(test)
        return self._beyond_the_global_change(remaining & differs, rest)

    def _rivals(self, row: int, fits: Array, explained: Array) -> list[int]:
        """List the rows of places in other tracts that fit the same change nearly as well as `row`.

        `fits` holds the score of every place, and `explained` is the mask of the changed fascicles.
        Each tract gives at most its best place.
        """
        places = self.places
        if places.kind_of(row) is Kind.PATCH:
            return []
        is_close = (places.tract_of >= 0) & (fits >= np.sqrt(TUNING.least_rival) * fits[row])
        is_close &= ~places.unresolved[places.tract_of]
        if places.kind_of(row) is Kind.TRACT:
            # A searched stretch that fits less well cannot account for a whole tract's change.
            stretches = places.rows[Kind.STRETCH]
            is_close[stretches] &= ~places.searched_tracts[places.tract_of[stretches]]
        best_of = {int(places.tract_of[row]): row}
        for other in sorted(np.flatnonzero(is_close).tolist(), key=lambda each: -fits[each]):
            best_of.setdefault(int(places.tract_of[other]), other)

        def is_same_change(other: int) -> bool:
            weights = places.weights(other)
            return bool(weights @ explained >= 0.5 * weights.sum())

        return list(filter(is_same_change, list(best_of.values())[1:]))[:MOST_ALTERNATIVES]

    def _differs_more(self, row: int, other: int) -> bool:
        """Test whether the place `row` changed significantly more than the place `other`, in the
        fascicles that they do not share.
        """
        ours, theirs = self.places.weights(row), self.places.weights(other)
        apart = sparse.csr_array(np.maximum([ours - theirs, theirs - ours], 0))
        table = self.sample.table(Averages("parts", {}, self.sample.anatomy, apart))
        scales = np.ones(2)
        if not self.sample.measure.is_logarithm and (table.baseline > 0).all():
            scales = 1 / table.baseline
        lead = self.tester.plain(table.combined((scales * [1, -1])[None]), self.covariate)
        is_on_side = np.sum(lead.effect[0] * self.first_look.effect[row]) > 0
        return bool(is_on_side and lead.p[0] <= FAMILY_WISE_LEVEL)

    def _differs_globally(self, aside: Array, explains_places: bool) -> bool:
        """Decide whether all white matter is a finding of its own.

        Its mean must differ, and so must the global level outside the fascicles that were set
        `aside`. The test is less strict if a global change `explains_places` that are significant
        and would otherwise go unreported.
        """
        whole = self.whole
        if whole is None or whole.pfwe[0] > self.tester.threshold or not whole.excludes_zero()[0]:
            return False
        level_of_test = self.tester.threshold if explains_places else TUNING.level_of_whole
        if whole.p[0] > level_of_test:
            return False
        outside = self.sample.global_level(without=aside) if aside.any() else self.level
        return explains_places or bool(self.tester.plain(outside, None).p[0] <= level_of_test)

    def _tracts_among(self, places: Array) -> list[int]:
        """The whole tracts in a mask of places, the most significant first."""
        tracts = np.flatnonzero(places[self.places.rows[Kind.TRACT]])
        return tracts[np.argsort(self.first_look.p[tracts], kind="stable")].tolist()
