"""The tests on arrays, against SciPy and plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from bids_mcm.estimate.bootstrap import Moments
from bids_mcm.inference import testing
from bids_mcm.inference.summaries import clusters, outliers
from bids_mcm.inference.testing import benjamini_hochberg, cohort_test, participant_test


def two_groups(first, second, *covariates):
    return np.column_stack([np.repeat([1, 0], [first, second]), np.ones(first + second), *covariates])


@given(arrays(float, st.integers(1, 60), elements=st.floats(0, 1)))
def test_q_values_match_scipy(p):
    np.testing.assert_allclose(benjamini_hochberg(p), stats.false_discovery_control(p), rtol=1e-12, atol=1e-300)


def test_a_participant_is_tested_by_the_replicates_own_spread():
    test = participant_test(np.array([0.65, 0.05, 0.3]), np.array([0.04, 0.04, 0.0]), 0.25)
    np.testing.assert_allclose(test.z, [2, -1, 0.5])  # the last by the least spread, 0.1
    np.testing.assert_allclose(test.p, stats.norm.sf([2, -1, 0.5]))
    assert test.variance.tolist() == [0.04, 0.04, 0]


def test_running_moments(rng):
    values, moments = rng.random((30, 5), np.float32), Moments()
    for row in values:
        moments.add(row)
    np.testing.assert_allclose([moments.mean, moments.variance], [values.mean(0), values.var(0, ddof=1)], rtol=1e-5)


@pytest.mark.parametrize("size", [3, 8, 24])
def test_a_mean_gets_students_test_among_those_who_cover_the_voxel(rng, size):
    values = rng.normal(0, 100, (2500, size))  # far above the least spread
    values[:, 3:][rng.random((2500, size - 3)) < 0.3] = np.nan
    test = cohort_test(values, np.ones((size, 1)), 20, two_sided=False)
    count = np.isfinite(values).sum(axis=1)
    for n in np.unique(count):
        kept = values[count == n]
        expected = stats.ttest_1samp(kept[np.isfinite(kept)].reshape(-1, n), 20, axis=1, alternative="greater")
        np.testing.assert_allclose(test.p[count == n], expected.pvalue, rtol=1e-6)
    np.testing.assert_allclose(test.z, stats.norm.isf(test.p), atol=1e-6)
    np.testing.assert_allclose(test.effect, np.nanmean(values, axis=1))


def test_two_groups_get_welchs_statistic(rng):
    a, b = rng.normal(5, 30, (200, 5)), rng.normal(0, 10, (200, 11))
    test = cohort_test(np.hstack([a, b]), two_groups(5, 11), 0, two_sided=True)
    t = stats.ttest_ind(a, b, axis=1, equal_var=False).statistic
    np.testing.assert_allclose(test.effect / np.sqrt(test.variance), t)
    freedom = (1 / 5 + 1 / 11) ** 2 / (1 / (5**2 * 4) + 1 / (11**2 * 10))  # Welch's, at equal variances
    shuffled = test.effect / np.sqrt(np.hstack([a, b]).var(axis=1, ddof=1) * (1 / 5 + 1 / 11))
    np.testing.assert_allclose(test.p, 2 * np.maximum(stats.t.sf(np.abs(t), freedom), stats.norm.sf(np.abs(shuffled))))
    np.testing.assert_allclose(test.z, np.sign(t) * stats.norm.isf(test.p / 2))


def test_the_variance_is_that_of_a_drawn_wild_bootstrap(rng):
    design, values = two_groups(6, 8, rng.normal(size=14)), rng.normal(size=(5, 14))
    solve = np.linalg.pinv(design)
    hat = design @ solve
    corrected = (values - values @ hat) / np.sqrt(1 - np.diag(hat))
    drawn = (values @ hat + rng.choice([-1, 1], (40_000, 1, 14)) * corrected) @ solve[0]
    test = cohort_test(values, design, 0, two_sided=True)
    np.testing.assert_allclose(test.effect, values @ solve[0])
    np.testing.assert_allclose(test.variance, drawn.var(axis=0), rtol=0.03)


@pytest.mark.parametrize("sizes", [(2, 2), (4, 4), (4, 20), (12, 12), (30, 120)])
@pytest.mark.parametrize("beta", [(0.3, 0.5), (0.1, 0.6)], ids=["at 0 and 1", "mostly at 0"])
def test_like_groups_hold_the_error_rate_though_weights_saturate(rng, sizes, beta):
    p = cohort_test(rng.beta(*beta, (20_000, sum(sizes))), two_groups(*sizes), 0, two_sided=True).p
    assert np.mean(p <= 0.05) <= 0.06
    assert np.mean(p <= 1e-3) <= 1.5e-3  # the far tail decides the false discovery rate


def test_a_voxel_that_too_few_cover_is_not_tested_and_does_not_count_in_q(rng):
    values = rng.normal(size=(4, 8)) + np.repeat([9, 0], 4)
    values[1, :4] = values[2, :3] = values[3] = np.nan
    test = cohort_test(values, two_groups(4, 4), 0, two_sided=True)
    assert test.tested.tolist() == [True, False, False, False]
    assert test.q.tolist() == [test.p[0], 1, 1, 1]
    assert not test.z[1:].any()


@given(arrays(float, (6, 9), elements=st.floats(0, 1) | st.just(np.nan)), st.permutations(range(9)))
def test_order_is_immaterial_and_swapping_the_groups_turns_the_sign(values, order):
    design = two_groups(4, 5, np.sin(np.arange(9)))
    swapped = np.column_stack([1 - design[:, 0], design[:, 1:]])
    test, other = cohort_test(values, design, 0, True), cohort_test(values[:, order], swapped[order], 0, True)
    assert np.isfinite([test.effect, test.variance, test.z]).all()
    assert ((test.p > 0) & (test.p <= test.q + 1e-15) & (test.q <= 1)).all()
    np.testing.assert_allclose([other.effect, other.z, other.p], [-test.effect, -test.z, test.p], atol=1e-6)


def test_clusters_part_by_sign_and_join_at_corners():
    z, mask = np.zeros((5, 5, 5)), np.ones((5, 5, 5), bool)
    z[1, 1, 1], z[2, 2, 2], z[2, 2, 3], z[2, 3, 3], z[4, 0, 0] = 3, 5, 4, -6, 1
    mask[0] = False
    test = testing.Test(z[mask] / 10, z[mask], z[mask], z[mask], mask[mask])
    affine = np.array([[-2.0, 0, 0, 10], [0, 3, 0, 0], [0, 0, 1, -5], [0, 0, 0, 1]])
    rows = clusters(test, np.exp(-np.abs(test.z)), np.abs(test.z) > 2, mask, affine)
    names = ("cluster", "voxels", "volume", "x", "y", "z", "peak_z", "peak_q", "mean_effect")
    expected = [(1, 3, 18, 6, 6, -3, 5, np.exp(-5), 0.4), (2, 1, 6, 6, 9, -2, -6, np.exp(-6), -0.6)]
    np.testing.assert_allclose([[row[name] for name in names] for row in rows], expected)


def test_outliers_need_a_real_difference_and_enough_runs():
    assert outliers(np.array([0.30, 0.31, 0.29, 0.30, 0.6]), 0.02).tolist() == [False] * 4 + [True]
    assert not outliers(np.array([0.3, 0.3, 0.3, 0.3, 0.31]), 0.02).any()
    assert not outliers(np.array([0.3, 0.3, 0.9]), 0.02).any()
