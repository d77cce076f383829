"""Find the people whose value lies far from their group's, where that bears on a study's result."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.conclude import Describer
from bids_mcm.stats.findings.conclusion import Finding, Outlier
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.stats.findings.search import Causes, StepwiseSearch
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.regression import span
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

# The search is repeated without each outlier, so only this many are followed up.
MOST_OUTLIERS = 3


def deleted_residuals(values: Array, matrix: Array) -> tuple[Array, int]:
    """Each residual in standard deviations of the fit that leaves its own person out.

    These are externally studentised residuals (Belsley, Kuh and Welsch 1980).

    Parameters
    ----------
    values : ndarray, shape (elements, people)
        NaN where a person has no value.
    matrix : ndarray, shape (people, columns)
        The design matrix.

    Returns
    -------
    residuals : ndarray, shape (elements, people)
        They are 0 for missing values.
    freedom : int
        Their degrees of freedom.
    """
    known = np.isfinite(values)
    filled = np.nan_to_num(np.where(known, values, known_mean(values.T)[:, None])).astype(float)
    basis = span(matrix)
    for _ in range(0 if known.all() else 5):  # missing values approach their own prediction
        filled = np.where(known, filled, filled @ basis @ basis.T)
    residuals = (filled - filled @ basis @ basis.T) * known
    scaled = residuals / np.sqrt(np.maximum(1 - np.square(basis).sum(axis=1), 1e-9))
    others = np.square(residuals).sum(axis=1, keepdims=True) - np.square(scaled)
    freedoms = known.sum(axis=1, keepdims=True) - basis.shape[1] - 1
    is_usable = (freedoms > 1) & (others > 0)
    variances = np.where(is_usable, others / np.maximum(freedoms, 1), np.inf)
    return scaled / np.sqrt(variances), len(matrix) - basis.shape[1] - 1


def find_outliers(
    search: StepwiseSearch,
    causes: Causes,
    atlas: Atlas,
    search_of: Callable[[Sample], StepwiseSearch],
) -> tuple[Outlier, ...]:
    """Find the people whose value is an outlier in a finding, or who hide a further finding.

    Each comes with the result that the study would have without them. `search_of` sets up the same
    search for a sample of fewer people.
    """
    design = search.tester.adjusted(search.covariate)
    labels = list(design.people)
    residuals, freedom = deleted_residuals(search.table.values, design.matrix)
    if freedom < 2:
        return ()
    least = -special.stdtrit(freedom, TUNING.level_of_outlier / len(labels) / 2)
    furthest = np.abs(residuals).argmax(axis=1)
    distances = np.abs(residuals).max(axis=1)
    is_outlying = distances > least

    @cache
    def without(person: int) -> StepwiseSearch | None:
        try:
            return search_of(replace(search.sample, design=search.sample.design.without(person)))
        except DataError:  # too few people are left
            return None

    def outlier(row: int, person: int, number: int | None, result: Finding | None) -> Outlier:
        return Outlier(f"sub-{labels[person]}", float(residuals[row, person]), number, result)

    outliers: list[Outlier] = []
    is_global = causes.global_echoes is not None
    if is_global:
        whole = search.sample.kept_table(atlas.whole).values
        (in_whole,), _ = deleted_residuals(whole, search.sample.design.matrix)
        person = int(np.abs(in_whole).argmax())
        if abs(in_whole[person]) > least:
            other = without(person)
            result = Describer(other, atlas).whole().finding if other else None
            outliers.append(Outlier(f"sub-{labels[person]}", float(in_whole[person]), 1, result))
    for number, cause in enumerate(causes.found, 2 if is_global else 1):
        if is_outlying[cause.row] and len(outliers) < MOST_OUTLIERS:
            person = int(furthest[cause.row])
            other = without(person)
            result = Describer(other, atlas).place(cause.row).finding if other else None
            outliers.append(outlier(cause.row, person, number, result))
    for person in _hiding_a_finding(search, causes.aside.for_parts, is_outlying, furthest):
        other = without(person)
        for cause in other.causes().found if other else ():
            is_hidden = abs(residuals[cause.row, person]) > least
            if other and is_hidden and _is_outside(search, cause.row, causes.aside.for_parts):
                result = Describer(other, atlas).place(cause.row).finding
                outliers.append(outlier(cause.row, person, None, result))
                break
    return tuple(outliers)


def _hiding_a_finding(
    search: StepwiseSearch, aside: Array, is_outlying: Array, furthest: Array
) -> list[int]:
    """Quickly find the people who are the outlier in a place that would be significant without
    their value.
    """
    rows = np.flatnonzero(is_outlying & (search.first_look.pfwe > search.tester.threshold))
    if not len(rows):
        return []
    values = search.table.values.copy()
    values[rows, furthest[rows]] = np.nan
    test = search.family_test(replace(search.table, values=values), search.covariate)
    rows = rows[test.pfwe[rows] <= search.tester.threshold]
    people: list[int] = []
    for row in rows[np.argsort(test.p[rows], kind="stable")]:
        if furthest[row] not in people and _is_outside(search, row, aside):
            people.append(int(furthest[row]))
    return people[:MOST_OUTLIERS]


def _is_outside(search: StepwiseSearch, row: int, aside: Array) -> bool:
    """Return whether at most a tenth of the place in `row` lies in the fascicles `aside`."""
    weights = search.places.weights(row)
    return bool(weights @ aside <= 0.1 * weights.sum())
