"""One person against controls, against the published formulas and healthy people who were never
seen.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bids_mcm.stats.inference.graph import voxel_graph
from bids_mcm.stats.inference.single_case import single_cases
from bids_mcm.utils.compute.runner import Runner
from tests.simulations.designs import design_of, single_case_rates


def learn(values, cases=1, runner=None, **covariates):
    group = ["case"] * cases + ["control"] * (values.shape[1] - cases)
    design = design_of(
        "group:case-control", list(covariates), single_case=True, group=group, **covariates
    )
    graph = voxel_graph(np.ones((len(values), 1, 1), bool))
    return single_cases(values.astype(np.float32), design.matrix, graph, runner or Runner())


def test_t_is_crawford_and_howells(rng):
    values = rng.normal(size=(50, 13))
    test = replace(learn(values), inflation=1).test(0)
    expected = (values[:, 0] - values[:, 1:].mean(1)) / (
        values[:, 1:].std(1, ddof=1) * np.sqrt(13 / 12)
    )
    np.testing.assert_allclose(test.statistic, expected, atol=1e-5)
    np.testing.assert_allclose(test.p, 2 * stats.t.sf(np.abs(expected), 11), rtol=1e-4)


def test_with_covariates_a_case_is_a_column_of_its_own_in_least_squares(rng):
    age, values = rng.integers(20, 70, 14), rng.normal(size=(20, 14)).astype(np.float32)
    values[10:, 5] = values[0, 0] = values[1, 6:] = np.nan
    test = learn(values, cases=2, age=age).test(0)
    assert test.tested.tolist() == [False, False] + [True] * 18
    for element in range(2, 20):
        used = np.isfinite(values[element]) & (np.arange(14) != 1)
        matrix = np.column_stack([np.arange(14) == 0, np.ones(14), age])[used]
        (effect, *_), (squares,), *_ = np.linalg.lstsq(matrix, values[element, used].astype(float))
        variance = squares / (used.sum() - 3) * np.linalg.inv(matrix.T @ matrix)[0, 0]
        assert (test.effect[element], test.variance[element]) == pytest.approx((effect, variance))


def test_a_control_is_left_out_as_if_it_were_a_case(rng):
    age, values = rng.integers(20, 70, 14), rng.normal(size=(3000, 14))
    values[:, 8:][rng.random((3000, 6)) < 0.2] = np.nan
    as_control, as_case = (
        learn(values, 1, Runner(threads=3), age=age).test(1),
        learn(values, 2, age=age).test(1),
    )
    np.testing.assert_allclose(as_control.statistic, as_case.statistic, atol=1e-8)


def test_an_odd_control_does_not_clear_itself(rng):
    values = rng.normal(size=(500, 11))
    values[:50, 4] += 12
    cases = learn(values)
    assert (cases.flagged, cases.false_alarm_rate) == ([4], 0.1)
    assert cases.inflation > 1.5


def test_heavy_tails_are_calibrated_away_and_power_stays():
    plain, fresh, reported, plain_power, power = single_case_rates(
        tails=8, studies=12, shape=(8, 8, 8)
    )
    assert plain > 0.15
    assert fresh <= 0.13
    assert 0 < reported <= 0.1
    assert power >= 0.8 * plain_power >= 0.6


def test_controls_who_all_agree_give_finite_maps():
    values = np.zeros((4, 21))
    values[1], values[2, 0], values[3] = 0.7, 0.5, np.nan
    test = learn(values).test(0)
    assert np.isfinite([test.statistic, test.z]).all()
    assert (test.q <= 0.05).tolist() == (test.pfwe <= 0.05).tolist() == [False, False, True, False]
