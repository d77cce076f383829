"""Each kind of design, from its command-line words to its statistic, beside
statsmodels' formulas.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bids_mcm
from tests.simulations.designs import design_of

RNG = np.random.default_rng(3)
PEOPLE = pd.DataFrame(
    {
        "group": list("aab") * 10,
        "site": list("xyzzy") * 6,
        "age": RNG.integers(20, 70, 30),
        "family": [f"f{n // 2}" for n in range(30)],
    }
)
PEOPLE["y"] = 0.02 * PEOPLE.age + RNG.normal(size=30) * np.where(PEOPLE.group == "a", 1, 3)


def ours(term, covariates, **options):
    design = design_of(
        term, covariates, **{name: list(PEOPLE[name]) for name in ("group", "site", "age")}
    )
    order = [int(label) for label in design.people]
    y = PEOPLE.y.to_numpy()[np.subtract(order, min(order))]
    return bids_mcm.test(y, design.matrix, design.contrast, permutations=19, **options)


@pytest.mark.parametrize(
    ("term", "covariates", "formula", "name"),
    [
        ("group:b-a", ["age", "site"], "group + age + site", "group[T.b]"),
        ("group:b-a", ["age", "age^2"], "group + age + I(age**2)", "group[T.b]"),
        ("group:b-a*age", [], "group * age", "group[T.b]:age"),
        ("age", ["group*site"], "age + group * site", "age"),
    ],
)
def test_effects_and_t(term, covariates, formula, name):
    found, theirs = ours(term, covariates), smf.ols(f"y ~ {formula}", PEOPLE).fit(cov_type="HC2")
    np.testing.assert_allclose(
        [found.effect[0], found.statistic[0]],
        [theirs.params[name], theirs.tvalues[name]],
        rtol=1e-4,
    )


def test_f_is_walds_with_hotellings_scaling():
    found, theirs = ours("site", ["age"]), smf.ols("y ~ site + age", PEOPLE).fit(cov_type="HC2")
    wald, freedom = theirs.f_test("site[T.y] = 0, site[T.z] = 0").fvalue, found.freedom[0]
    assert found.statistic[0] == pytest.approx(wald * freedom / (freedom + 1), rel=1e-4)


def test_one_side_has_half_the_p():
    both, sides = ours("age", []), [ours("age", [], tail=tail).p[0] for tail in ("less", "greater")]
    assert sides[int(both.effect[0] > 0)] == pytest.approx(both.p[0] / 2) and sum(
        sides
    ) == pytest.approx(1)


def test_twins_of_one_group_count_as_their_mean():
    people = PEOPLE.assign(ill=np.arange(30) // 2 % 3 == 0)
    found = bids_mcm.test(
        people.y, np.column_stack([people.ill, np.ones(30)]), [1, 0], blocks=people.family
    )
    theirs = smf.ols("y ~ ill", people.groupby("family")[["y", "ill"]].mean()).fit(cov_type="HC2")
    assert found.statistic[0] == pytest.approx(theirs.tvalues["ill"], rel=1e-4)


def test_matched_pairs_get_the_paired_t():
    design = np.column_stack([np.arange(30) % 2, np.ones(30)])
    found = bids_mcm.test(PEOPLE.y, design, [1, 0], blocks=PEOPLE.family)
    theirs = smf.ols("y ~ 1", PEOPLE.groupby("family")[["y"]].diff().dropna()).fit()
    np.testing.assert_allclose(
        [found.statistic[0], found.p[0]], [*theirs.tvalues, *theirs.pvalues], rtol=1e-4
    )
