"""The tests on arrays, against SciPy and plain formulas."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from bids_mcm.fitting.bootstrap import Moments
from bids_mcm.stats.inference import testing
from bids_mcm.stats.inference.clusters import cluster_figures
from bids_mcm.stats.inference.elements import MapLayout
from bids_mcm.stats.inference.graph import find_clusters
from bids_mcm.stats.inference.outliers import outliers
from bids_mcm.stats.inference.testing import benjamini_hochberg, participant_test


@given(arrays(float, st.integers(1, 60), elements=st.floats(0, 1)))
def test_q_values_match_scipy(p):
    np.testing.assert_allclose(
        benjamini_hochberg(p), stats.false_discovery_control(p), rtol=1e-12, atol=1e-300
    )


def test_a_participant_is_tested_by_the_replicates_own_spread():
    test = participant_test(np.array([0.65, 0.05, 0.3]), np.array([0.04, 0.04, 0.0]), 0.25)
    np.testing.assert_allclose(test.z, [2, -1, 0.5])  # the last by the least spread, 0.1
    np.testing.assert_allclose(test.p, stats.norm.sf([2, -1, 0.5]))
    assert test.variance.tolist() == [0.04, 0.04, 0]


def test_running_moments(rng):
    values, moments = rng.random((30, 5), np.float32), Moments()
    for row in values:
        moments.add(row)
    np.testing.assert_allclose(
        [moments.mean, moments.variance], [values.mean(0), values.var(0, ddof=1)], rtol=1e-5
    )


def test_clusters_part_by_sign_and_join_at_corners():
    z, mask = np.zeros((5, 5, 5)), np.ones((5, 5, 5), bool)
    z[1, 1, 1], z[2, 2, 2], z[2, 2, 3], z[2, 3, 3], z[4, 0, 0] = 3, 5, 4, -6, 1
    mask[0] = False
    test = testing.Test(z[mask] / 10, z[mask], z[mask], z[mask], mask[mask])
    affine = np.array([[-2.0, 0, 0, 10], [0, 3, 0, 0], [0, 0, 1, -5], [0, 0, 0, 1]])
    found = find_clusters(test.z, np.abs(test.z) > 2, MapLayout(mask).touching)
    rows = [
        cluster_figures(each, test, np.exp(-np.abs(test.z)), MapLayout(mask), affine)
        for each in found
    ]
    names = ("voxels", "volume", "x", "y", "z", "peak_z", "peak_q", "mean_effect")
    expected = [(3, 18, 6, 6, -3, 5, np.exp(-5), 0.4), (1, 6, 6, 9, -2, -6, np.exp(-6), -0.6)]
    np.testing.assert_allclose([[row[name] for name in names] for row in rows], expected)


def test_outliers_need_a_real_difference_and_enough_runs():
    assert outliers(np.array([0.30, 0.31, 0.29, 0.30, 0.6]), 0.02).tolist() == [False] * 4 + [True]
    assert not outliers(np.array([0.3, 0.3, 0.3, 0.3, 0.31]), 0.02).any()
    assert not outliers(np.array([0.3, 0.3, 0.9]), 0.02).any()
