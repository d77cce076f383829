"""One measure in the people of one design, from which any table of elements by people is made."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.cohort.means import LEAST_MEASURED
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.elements import Anatomy, Averages, ElementSet
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.resampling import Problem, parametric_test
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.scratch import Scratch, release

# With a larger share of negative values than this, a measure has no baseline.
_MOST_NEGATIVE = 0.1
# Each fascicle's variance is drawn towards the median one, as if that had these degrees of freedom.
_PRIOR_FREEDOM = 4
_PEOPLE_AT_ONCE = 16
_CELLS_AT_ONCE = 2**22
# A cube takes no part in the global level if this share of it lies in a finding.
_TOUCHED = 0.1
# Nor does one whose own effect has a p below this. Each round judges that by the last one's level.
_STANDS_OUT, _ROUNDS = 0.05, 3


@dataclass(frozen=True)
class Table:
    """The values that are tested, with a row for each element and a column for each person.

    `values` holds each person's mean, or their change, with NaN where it is missing. `baseline` is
    each element's level that an effect is a percentage of, or 0. `sizes` are the numbers of
    fascicles that the elements average over, if they are means.
    """

    values: Array
    baseline: Array
    sizes: Array | None = None

    def only(self, rows: Array | slice | list[int]) -> "Table":
        """Keep some rows of the table."""
        sizes = None if self.sizes is None else self.sizes[rows]
        return Table(self.values[rows], self.baseline[rows], sizes)

    def combined(self, weights: Array) -> "Table":
        """Weighted sums of the rows. `weights` is (sums, elements)."""
        used = weights.any(axis=0)
        return Table(weights[:, used] @ self.values[used], weights[:, used] @ self.baseline[used])

    def pooled(self, members: sparse.csr_array) -> "Table":
        """Means of sets of rows, weighted by their sizes.

        `members` is a matrix of ones, (sets, rows).

        A person who lacks some rows of a set gets its usual value plus their own mean departure in
        the other rows. One who lacks over half of it gets NaN.
        """
        assert self.sizes is not None
        usual = known_mean(np.asarray(self.values).T).astype(float)
        sizes = self.sizes * np.isfinite(usual)

        least = LEAST_MEASURED * (members @ self.sizes)[:, None]

        def means(columns: Array) -> Array:
            is_known = np.isfinite(columns)
            sums = members @ (sizes[:, None] * np.where(is_known, columns, 0))
            if (is_known == is_known[:, :1]).all():
                is_known = is_known[:, :1]
            known = members @ (sizes[:, None] * is_known)
            return np.asarray(sums / np.where((known > 0) & (known >= least), known, np.nan))

        values = means(usual[:, None]) + means(self.values - usual[:, None])
        baseline = means(self.baseline[:, None])[:, 0]
        return Table(values.astype(np.float32), baseline, members @ self.sizes)


@dataclass(frozen=True)
class Sample:
    """One measure in the people of one design.

    `read` gives a run's values by voxel or by fascicle, which are NaN where it has none.
    """

    design: Design
    measure: Measure
    anatomy: Anatomy
    read: Callable[[str], Array]
    scratch: Scratch = field(default_factory=Scratch)

    def table(self, elements: ElementSet) -> Table:
        """Build the table of each person's value in each element, by reading all of their runs.

        If the `scratch` is a file, only a few people's values are in memory at a time.
        """
        people = list(self.design.people.values())
        has_centre = self.measure.is_fibre_amount and not self.design.change
        centre = self.anatomy.typical if has_centre else None

        def in_elements(run: str) -> Array:
            return elements.reduce(self.measure, self.read(run))

        size = len(in_elements(people[0].runs[0]))
        table = self.scratch.empty(size, len(people))
        sums = np.zeros(size)
        counts = np.zeros(size)
        for first in range(0, len(people), _PEOPLE_AT_ONCE):
            some = people[first : first + _PEOPLE_AT_ONCE]
            columns = np.empty((size, len(some)), np.float32)
            for n, person in enumerate(some):
                columns[:, n], start = person.combine(in_elements)
                if self.design.baseline_rows[first + n]:
                    sums += np.nan_to_num(start)
                    counts += np.isfinite(start)
            _put_columns(table, first, elements.smoothed(columns, centre))
        baseline = sums / np.where(counts > 0, counts, np.nan)
        return Table(table, 0 * baseline if self._is_signed else baseline, elements.sizes)

    @cached_property
    def _kept_tables(self) -> dict[int, tuple[ElementSet, Table]]:
        return {}

    def kept_table(self, elements: ElementSet) -> Table:
        """Return the same as `table`, and keep it for later calls. The caller must not
        change it.
        """
        if id(elements) not in self._kept_tables:
            self._kept_tables[id(elements)] = elements, self.table(elements)
        return self._kept_tables[id(elements)][1]

    def table_without(self, elements: Averages, fascicles: Array) -> Table:
        """The table of the elements' parts outside a mask of fascicles."""
        whole = self.kept_table(elements)
        touched = np.flatnonzero(elements.weights @ fascicles)
        values, baseline, sizes = map(np.array, (whole.values, whole.baseline, elements.sizes))
        if len(touched):
            part = Averages("parts", {}, self.anatomy, elements.weights[touched]).scaled(~fascicles)
            rest = self.table(part)
            values[touched], baseline[touched], sizes[touched] = (
                rest.values,
                rest.baseline,
                part.sizes,
            )
        return Table(values, baseline, sizes)

    @cached_property
    def _is_signed(self) -> bool:
        """Whether the measure takes both signs, as z-scores do, so that it has no percentages."""
        if self.measure.is_fibre_amount or self.measure.is_logarithm:
            return False
        usual = list(self.design.people.values())[self.design.baseline_rows.argmax()]
        values = self.read(usual.runs[0])
        return bool(np.sum(values < 0) > _MOST_NEGATIVE * np.isfinite(values).sum())

    def by_fascicle(self, run: str) -> Array:
        """A run's value in each fascicle. A measure of voxels is the same in all of a voxel's."""
        values = self.read(run)
        return values if self.measure.per_fascicle else values[self.anatomy.voxel_of]

    def precisions(self) -> Array:
        """The inverse of each fascicle's variance over all people, relative to the median one.

        Fascicles at the edge of the white matter vary most, because registration is never exact.
        Every person counts alike here, so weights from this favour neither a case nor a control.
        """
        sums, squares, counts = np.zeros((3, len(self.anatomy.typical)))
        for person in self.design.people.values():
            values = person.combine(self.by_fascicle)[0]
            counts += np.isfinite(values)
            values = np.nan_to_num(values)
            sums += values
            squares += np.square(values, dtype=float)
        freedom = np.maximum(counts - 1, 0)
        squares = np.maximum(squares - np.square(sums) / np.maximum(counts, 1), 0)
        varies = (freedom > 0) & (squares > 0)
        if not varies.any():
            return np.ones(len(squares))
        usual = np.median(squares[varies] / freedom[varies])
        return np.asarray(usual * (freedom + _PRIOR_FREEDOM) / (squares + _PRIOR_FREEDOM * usual))

    def loadings(self, baseline: Array, level: Table) -> Array:
        """Return how far each element moves for a unit change of the global `level`.

        A value is taken to move in proportion to its `baseline` (elements,), and a logarithm one
        for one.
        """
        if self.measure.is_logarithm or not level.baseline[0] > 0:
            return np.ones(len(baseline))
        return np.nan_to_num(baseline / level.baseline[0])

    def without_level(self, table: Table, level: Table) -> Array:
        """A table's values as they would be if everybody had the usual global level.

        The values of a person who has no level stay as they are.
        """
        departures = level.values[0] - known_mean(level.values[0][self.design.baseline_rows])
        shifts = np.outer(self.loadings(table.baseline, level), np.nan_to_num(departures))
        return np.asarray(table.values - shifts)

    @cached_property
    def _cubes(self) -> tuple[Averages, Table]:
        """About 200 cubes of white matter, and everybody's mean in each, for the global level."""
        parts = self.anatomy.white_cubes
        return parts, self.table(parts)

    def global_level(self, without: Array | None = None) -> Table:
        """Each person's level over all white matter, as a table of one row.

        A mean would fall with a disease of one tract, and then make all others look raised. So this
        is a median over small cubes, and leaves out those in which the tested term has an effect
        of its own. `without` is a mask of further fascicles to leave out. The level is NaN for a
        person who lacks half of the white matter.
        """
        parts, table = self._cubes
        sizes = parts.weights.sum(axis=1) * np.isfinite(table.baseline)
        if without is not None:
            sizes = _unless_none_is_left(sizes, parts.weights @ without <= _TOUCHED * sizes)
        level = _median_level(table, sizes)
        if self.design.is_mean or self.design.request.single_case or np.isnan(level.values).any():
            return level
        for _ in range(_ROUNDS):
            design = self.design
            problem = Problem(table.values - level.values, design.matrix, design.contrast)
            is_calm = parametric_test(replace(problem, blocks=design.blocks)).p > _STANDS_OUT
            calm_level = _median_level(table, _unless_none_is_left(sizes, is_calm))
            if np.isfinite(calm_level.values).all():
                level = calm_level
        return level

    @cached_property
    def adjusted_design(self) -> Design:
        """The design, with this measure's global level as a covariate if `global` was asked for."""
        if not self.design.needs_global:
            return self.design
        return self.design.with_global(self.global_level().values[0])


def _put_columns(table: Array, first: int, columns: Array) -> None:
    """Write `columns` into a table from the column `first` on, in blocks, as the table may be a
    file.
    """
    step = max(_CELLS_AT_ONCE // table.shape[1], 1)
    for start in range(0, len(table), step):
        table[start : start + step, first : first + columns.shape[1]] = columns[
            start : start + step
        ]
        release(table)


def _unless_none_is_left(sizes: Array, kept: Array) -> Array:
    """Zero the sizes of the cubes that are not `kept`, unless under a quarter of the total would
    remain.
    """
    return sizes * kept if sizes @ kept >= sizes.sum() / 4 else sizes


def _median_level(cube_table: Table, sizes: Array) -> Table:
    """Compute each person's global level: the typical value plus their weighted median departure
    over the cubes.
    """
    typical = known_mean(np.asarray(cube_table.values).T)
    used = np.isfinite(typical) & (sizes > 0)
    if not used.any():
        return Table(np.full((1, cube_table.values.shape[1]), np.nan), np.full(1, np.nan))
    departures = _weighted_medians(cube_table.values[used] - typical[used, None], sizes[used])
    level = np.average(typical[used], weights=sizes[used]) + departures
    return Table(level[None], np.average(cube_table.baseline[used], weights=sizes[used])[None])


def _weighted_medians(values: Array, weights: Array) -> Array:
    """Return the weighted median of each column's known values, or NaN if these have under half of
    the weight.
    """
    medians = np.full(values.shape[1], np.nan)
    for n, column in enumerate(values.T):
        known = np.isfinite(column)
        if weights[known].sum() >= 0.5 * weights.sum():
            order = np.argsort(column[known])
            ordered_weights = weights[known][order]
            middles = np.cumsum(ordered_weights) - ordered_weights / 2
            medians[n] = np.interp(ordered_weights.sum() / 2, middles, column[known][order])
    return medians
