"""What a study says that it could have shown, beside what simulated studies show."""

import numpy as np
import pytest

from bids_mcm.stats.findings.compare import problem_of
from bids_mcm.stats.findings.named import GroupSearch
from bids_mcm.stats.findings.power import (
    detectable_errors,
    least_p,
    true_spreads,
    why_never_significant,
)
from bids_mcm.stats.inference.resampling import ResamplingOptions, parametric_test, run_test
from bids_mcm.stats.inference.weighted import WeightedNull
from tests.simulations.designs import design_of
from tests.stats.findings.test_findings import analyse, groups
from tests.stats.findings.world import atlas, sample

DESIGNS = {
    "3 against 3": (groups(3, ()), 0.1, "4 people in each group"),
    "2 against 5": (design_of("group:a-b", group="aabbbbb"), 1 / 21, None),
    "4 against 4": (groups(4, ()), 2 / 70, None),
    "3 against 3, one side": (groups(3, (), tail="greater"), 0.05, None),
    "four blocks": (groups(4, (), blocks="pair", pair=[1, 2, 3, 4] * 2), 2 / 16, "6 blocks"),
    "five changes": (design_of(None, change=("b", "a"), person=range(5)), 2 / 32, "6 people"),
    "three pairs of groups": (design_of("site", site="aabbcc"), 6 / 90, "7 people"),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_least_p_is_that_of_an_enormous_effect(rng, name):
    design, expected, remedy = DESIGNS[name]
    effect = design.matrix[:, : design.tested] @ np.arange(1, design.tested + 1)
    values = 1e3 * effect + rng.normal(size=(1, len(effect)))
    found = run_test(problem_of(values, design), ResamplingOptions(4000)).pfwe[0]
    assert least_p(design, 4000) == pytest.approx(expected)
    assert found >= expected - 3 * np.sqrt(expected / 4000)
    reason = why_never_significant(design, 4000)
    assert (remedy in reason and found > 0.05) if remedy else reason is None


@pytest.mark.parametrize("true", [0.0, 0.3])
def test_tracts_differ_in_noise_only_as_far_as_chance_does_not_explain(rng, true):
    values = np.exp(true * rng.normal(size=(20_000, 1))) * rng.normal(size=(20_000, 7))
    spreads = true_spreads(values.std(axis=1, ddof=1), freedom=6)
    assert np.log(spreads).std() == pytest.approx(true, abs=0.06)


def test_three_against_three_are_not_tested(rng):
    conclusion = analyse(rng, 0.5, groups(3, ())).conclusion
    assert (conclusion.verdict, conclusion.detectable) == ("not tested", None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [groups(5, ()), groups(12, ()), design_of(None, change=("b", "a"), person=range(10))],
    ids=["5", "12", "change"],
)
def test_the_stated_effect_is_found_four_times_in_five(rng, design):
    def family():
        people = len(design.people)
        return (rng.normal(size=(30, people)) + 0.5 * rng.normal(size=people)) / np.hypot(1, 0.5)

    shares = np.full(30, 1 / 30)

    def null_of(problem, seed):
        return WeightedNull.of(problem, shares, ResamplingOptions(99, seed))

    errors = np.mean(
        [
            detectable_errors(
                design,
                null_of(problem_of(family(), design), seed),
                1 / 30,
                ResamplingOptions(99, seed),
            )
            for seed in range(3)
        ]
    )
    effect = errors * design.matrix[:, 0] * np.linalg.norm(np.linalg.pinv(design.matrix)[0])
    found = []
    for seed in range(120):
        problem = problem_of(family() + np.eye(30, 1) * effect, design)
        found.append(null_of(problem, seed).pfwe(parametric_test(problem), shares)[0] <= 0.05)
    assert np.mean(found) == pytest.approx(0.8, abs=0.12)


@pytest.mark.slow
def test_a_study_without_a_cause_rarely_has_a_finding(rng):
    """Of 400 studies, over 7.75% fail once in 100 at a true rate of 0.05, and 93 times at 0.10."""
    design = groups(6)
    pool = sample(groups(40), rng)
    people = [pool.read(str(n)) for n in range(80)]
    found = []
    for seed in range(400):
        drawn = rng.permutation(80)
        own = type(pool)(
            design, pool.measure, pool.anatomy, lambda run, drawn=drawn: people[drawn[int(run)]]
        )
        causes = GroupSearch.of(own, atlas(), ResamplingOptions(39, seed)).search.causes()
        found.append(bool(causes.found) or causes.global_echoes is not None)
    assert 0.01 <= np.mean(found) <= 0.0775
