"""The one comparison: any measure, on any set of elements, by any design."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.elements import ElementSet, MapElements
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.inference.graph import Graph
from bids_mcm.stats.inference.resampling import (
    Problem,
    ResamplingOptions,
    parametric_test,
    run_test,
)
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL, GroupTest
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class Comparison:
    """What was tested in each element, and the result."""

    elements: ElementSet
    table: Table
    test: GroupTest


class RowTester(Protocol):
    """Tests the rows of a table, for a group or for one case.

    Given each person's global `level`, a test is adjusted for it.
    """

    @property
    def threshold(self) -> float:
        """The largest family-wise p of a finding."""

    def adjusted(self, level: Table | None) -> Design:
        """The people who take part, and their linear model."""

    def plain(self, table: Table, level: Table | None) -> GroupTest:
        """Each row's own test, as a finding reports it, with no family-wise p."""

    def as_tested(self, table: Table, level: Table | None) -> tuple[Array, float]:
        """For a table of one row, return each participating person's tested value, and the baseline
        of percentages.
        """

    def reported_p(self, pfwe: float, p: float) -> float:
        """A finding's family-wise p, from that of the search and from the p of its own test."""


@dataclass(frozen=True)
class GroupTester:
    """Tests the term of a linear model."""

    design: Design
    threshold: float = FAMILY_WISE_LEVEL

    def as_tested(self, table: Table, level: Table | None) -> tuple[Array, float]:
        """Return each person's value in a table of one row, and the baseline of its percentages."""
        return table.values[0], float(table.baseline[0])

    def reported_p(self, pfwe: float, p: float) -> float:
        """Return the search's family-wise p, which for groups comes from the finding's own test."""
        return pfwe

    def plain(self, table: Table, level: Table | None) -> GroupTest:
        """Test the term in each row by its heteroscedasticity-consistent t, without resampling."""
        return parametric_test(problem_of(table.values, self.adjusted(level)))

    def adjusted(self, level: Table | None) -> Design:
        """Return the design, with each person's global `level` as a covariate if it is given."""
        return self.design if level is None else self.design.with_global(level.values[0])


def problem_of(
    values: Array,
    design: Design,
    graph: Graph | None = None,
    null: float = 0.0,
    least_spread: float = 0.0,
) -> Problem:
    """Combine `values` (elements, people) with a design's matrix, contrast, blocks and tail, for
    `run_test`.
    """
    return Problem(
        values,
        design.matrix,
        design.contrast,
        graph,
        design.blocks,
        design.tail,
        null,
        least_spread,
    )


def compare(
    sample: Sample, elements: ElementSet, resampling_options: ResamplingOptions, null: float = 0.0
) -> Comparison:
    """Test a design on one measure in a set of elements, with family-wise correction.

    Parameters
    ----------
    sample : Sample
        The design, and each run's values of the measure.
    elements : ElementSet
        The voxels, fascicles, tracts, nodes or regions to test, which form one family of tests.
    resampling_options : ResamplingOptions
        The number of resamples and their seed, for `run_test`.
    null : float
        The effect under the null hypothesis, in the measure's unit, for a one-sample test.

    Returns
    -------
    Comparison
        The `elements`, the `table` of tested values (elements, people), and the `test` with each
        element's effect, statistic and p-values.
    """
    table = (
        sample.table(elements) if isinstance(elements, MapElements) else sample.kept_table(elements)
    )
    # All white matter is never adjusted for its own level.
    design = sample.design if elements.kind == "whole" else sample.adjusted_design
    # A mean over many voxels does not saturate as one voxel's value does.
    least_spread = sample.measure.least_spread if isinstance(elements, MapElements) else 0.0
    test = run_test(
        problem_of(table.values, design, elements.graph, null, least_spread), resampling_options
    )
    return Comparison(elements, table, elements.localised(test))


def as_percent(effect: Array, baseline: Array, is_logarithm: bool) -> Array:
    """Express effects as percentages of their baselines, or NaN where a baseline is not positive.

    A difference d of logarithms becomes 100·(exp(d) - 1), and needs no baseline.
    """
    if is_logarithm:
        return 100 * np.expm1(effect)
    return 100 * effect / np.where(baseline > 0, baseline, np.nan)
