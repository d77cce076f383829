"""The places of the search, and its family-wise p-values, beside plain formulas."""

from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

from bids_mcm.stats.findings.compare import problem_of
from bids_mcm.stats.findings.influence import deleted_residuals
from bids_mcm.stats.findings.places import Aside
from bids_mcm.stats.findings.sample import Table
from bids_mcm.stats.inference.resampling import ResamplingOptions, parametric_test
from bids_mcm.stats.inference.weighted import WeightedNull
from tests.simulations.designs import design_of
from tests.stats.findings.test_findings import groups
from tests.stats.findings.world import atlas, sample


def test_each_place_has_the_weighted_mean_of_its_fascicles(rng):
    people, places = sample(groups(3), rng), atlas().places
    values = np.column_stack([people.read(str(n)) for n in range(6)])
    table = places.table(people)
    change = rng.normal(size=len(values))
    aside = rng.random(len(values)) < 0.2
    rest = places.table(people, without=Aside(aside, aside))
    projections = places.projections(change, without=Aside(aside, aside))
    for rows in places.rows.values():
        for row in rng.integers(rows.start, rows.stop, 5):
            weights = places.weights(row)
            np.testing.assert_allclose(table.values[row], weights @ values / weights.sum(), 1e-5)
            pattern = weights * ~aside
            np.testing.assert_allclose(rest.values[row], pattern @ values / pattern.sum(), 1e-5)
            shape = np.sqrt(pattern)
            assert projections[row] == pytest.approx(shape @ change / np.linalg.norm(shape), 1e-4)


def test_a_missing_node_does_not_shift_a_stretch():
    """The second person lacks the highest node, and the third lacks most of the stretch."""
    values = np.array([[1, 1, 1], [2, 2, np.nan], [9, np.nan, np.nan]])
    pooled = Table(values, values[:, 0], np.ones(3)).pooled(sparse.csr_array(np.ones((1, 3))))
    np.testing.assert_allclose(pooled.values, [[4, 4, np.nan]])


def test_the_weighted_p_is_that_of_all_permutations(rng):
    design = groups(5, ())
    values = rng.normal(size=(6, 10)) + np.outer([3, 2, 2, 0, 0, 9], design.matrix[:, 0])
    shares = np.array([0.4, 0.4, 0.05, 0.05, 0.05, 0])
    problem = problem_of(values, design)
    null = WeightedNull.of(problem, shares, ResamplingOptions(4000))
    found = WeightedNull(null.maxima[1:], "both").pfwe(parametric_test(problem), shares)

    def quotients(first):
        return (
            stats.ttest_ind(values[:5, first], np.delete(values[:5], first, 1), axis=1)[1]
            / shares[:5]
        )

    smallest = np.array([quotients(list(each)).min() for each in combinations(range(10), 5)])
    exact = (smallest[:, None] <= quotients(list(range(5))) * 1.001).mean(axis=0)
    np.testing.assert_allclose(found, [*exact, 1], atol=0.025)


@pytest.mark.parametrize(("tail", "found"), [("less", [0]), ("greater", [1]), ("both", [0, 1])])
def test_the_weighted_p_follows_the_tail(rng, tail, found):
    design = groups(8, (), tail=tail)
    problem = problem_of(
        rng.normal(size=(3, 16)) + np.outer([-4, 4, 0], design.matrix[:, 0]), design
    )
    shares = np.full(3, 1 / 3)
    pfwe = WeightedNull.of(problem, shares, ResamplingOptions(199)).pfwe(
        parametric_test(problem), shares
    )
    assert np.flatnonzero(pfwe <= 0.01).tolist() == found


def test_deleted_residuals_are_those_of_statsmodels(rng):
    matrix = design_of(
        "group:a-b", ["age"], group="ab" * 6, age=rng.uniform(20, 70, 12).round()
    ).matrix
    values = rng.normal(size=12)
    expected = sm.OLS(values, matrix).fit().get_influence().resid_studentized_external
    residuals, freedom = deleted_residuals(values[None], matrix)
    np.testing.assert_allclose(residuals[0], expected)
    assert freedom == 8
