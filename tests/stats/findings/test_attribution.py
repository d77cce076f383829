"""The pattern of one tract's change in all tracts, and its fit."""

import numpy as np
import pytest
import statsmodels.api as sm

from bids_mcm.stats.findings.attribution import sureness_as_cause
from bids_mcm.stats.findings.measures import MEASURES
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.findings.unmixing import OwnFibres
from tests.stats.findings.world import atlas, share_of


def test_a_pattern_is_what_a_loss_does_to_the_means():
    tracts, anatomy = atlas().all_tracts, atlas().anatomy
    before, after = (
        tracts.reduce(MEASURES["vf"], anatomy.typical * (1 - loss * share_of("FirstL")))
        for loss in (0, 0.3)
    )
    patterns = OwnFibres(anatomy, tracts.weights).patterns(tracts.weights)
    pattern = patterns[tracts.names.index("FirstL")]
    assert pattern[tracts.names.index("Neighbour")] > 0.1
    np.testing.assert_allclose(after / before - 1, -0.3 * pattern, atol=0.01)


def test_the_sureness_is_that_of_generalised_least_squares(rng):
    patterns = np.eye(8) + 0.5 * rng.random((8, 8)) ** 4
    effects, errors = rng.normal(size=8), rng.uniform(0.5, 2, 8)
    shared = patterns.T @ patterns
    shared /= np.sqrt(np.outer(shared.diagonal(), shared.diagonal()))
    share = TUNING.noise_from_tracts
    covariance = (share * shared + (1 - share) * np.eye(8)) * np.outer(errors, errors)
    fits = [sm.GLS(effects, pattern, sigma=covariance).fit() for pattern in patterns]
    expected = [fit.params[0] / np.sqrt(fit.normalized_cov_params[0, 0]) for fit in fits]
    assert sureness_as_cause(patterns, effects, errors) == pytest.approx(expected)


def test_a_quiet_neighbour_with_the_larger_t_is_not_the_cause():
    """The third tract would have changed too. The fourth was not tested."""
    patterns = np.array([[1, 0.7, 0, 0], [0.7, 1, 0.7, 0], [0, 0.7, 1, 0], [0, 0, 0, 1]])
    effects = np.array([-0.2, -0.14, 0, np.nan])
    errors = np.array([0.04, 0.02, 0.02, np.nan])
    sureness = sureness_as_cause(patterns, effects, errors)
    assert sureness.argmin() == 0 and sureness[3] == 0
