"""One measure in the people of one design, from which any table of elements by people is made."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.elements import Anatomy, Averages, ElementSet, patches
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.resampling import Problem, parametric_test
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.scratch import Scratch, release

_PEOPLE_AT_ONCE = 16
_CELLS_AT_ONCE = 2**22
# A patch takes no part in the global level if this share of it lies in a finding.
_TOUCHED = 0.1
# Nor does one whose own effect has a p below this. Each round judges that by the last one's level.
_STANDS_OUT, _ROUNDS = 0.05, 3


@dataclass(frozen=True)
class Table:
    """`values` is (elements, people): each person's mean, or their change. NaN marks a missing one.

    `baseline` is each element's level that an effect is a percentage of. `sizes` are the numbers of
    fascicles that the elements are means of, if they are.
    """

    values: Array
    baseline: Array
    sizes: Array | None = None

    def only(self, rows: Array | slice | list[int]) -> "Table":
        sizes = None if self.sizes is None else self.sizes[rows]
        return Table(self.values[rows], self.baseline[rows], sizes)

    def combined(self, weights: Array) -> "Table":
        """Weighted sums of the rows. `weights` is (sums, elements)."""
        used = weights.any(axis=0)
        return Table(weights[:, used] @ self.values[used], weights[:, used] @ self.baseline[used])


@dataclass(frozen=True)
class Sample:
    """`read` gives a run's values by voxel or by fascicle, which are NaN where it has none."""

    design: Design
    measure: Measure
    anatomy: Anatomy
    read: Callable[[str], Array]
    scratch: Scratch = field(default_factory=Scratch)

    def table(self, elements: ElementSet) -> Table:
        """Only a few people's values are in memory at a time, if the `scratch` is a file."""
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
        return Table(table, sums / np.where(counts > 0, counts, np.nan), elements.sizes)

    @cached_property
    def _patches(self) -> tuple[Averages, Table]:
        parts = patches(self.anatomy)
        return parts, self.table(parts)

    def global_level(self, without: Array | None = None) -> Table:
        """Each person's level over all white matter, as a table of one row.

        A mean would fall with a disease of one tract, and then make all others look raised. So this
        is a median over small patches, and leaves out those in which the tested term has an effect
        of its own. `without` is a mask of further fascicles to leave out. The level is NaN for a
        person who lacks half of the white matter.
        """
        parts, table = self._patches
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
        """With the covariate `global` of this measure, if that was asked for."""
        if not self.design.needs_global:
            return self.design
        return self.design.with_global(self.global_level().values[0])


def _put_columns(table: Array, first: int, columns: Array) -> None:
    step = max(_CELLS_AT_ONCE // table.shape[1], 1)
    for start in range(0, len(table), step):
        table[start : start + step, first : first + columns.shape[1]] = columns[
            start : start + step
        ]
        release(table)


def _unless_none_is_left(sizes: Array, kept: Array) -> Array:
    """The sizes of the kept patches, if they still make up a quarter of all."""
    return sizes * kept if sizes @ kept >= sizes.sum() / 4 else sizes


def _median_level(patch_table: Table, sizes: Array) -> Table:
    typical = known_mean(np.asarray(patch_table.values).T)
    used = np.isfinite(typical) & (sizes > 0)
    if not used.any():
        return Table(np.full((1, patch_table.values.shape[1]), np.nan), np.full(1, np.nan))
    departures = _weighted_medians(patch_table.values[used] - typical[used, None], sizes[used])
    level = np.average(typical[used], weights=sizes[used]) + departures
    return Table(level[None], np.average(patch_table.baseline[used], weights=sizes[used])[None])


def _weighted_medians(values: Array, weights: Array) -> Array:
    """Of each column's known values; NaN if they have under half of the `weights`."""
    medians = np.full(values.shape[1], np.nan)
    for n, column in enumerate(values.T):
        known = np.isfinite(column)
        if weights[known].sum() >= 0.5 * weights.sum():
            order = np.argsort(column[known])
            ordered_weights = weights[known][order]
            middles = np.cumsum(ordered_weights) - ordered_weights / 2
            medians[n] = np.interp(ordered_weights.sum() / 2, middles, column[known][order])
    return medians
