"""Tracts' weights and nodes on a known crossing, and explanations of changes in a
simulated signal.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from bids_mcm.cohort.explanation import verdict, weigh_explanations
from bids_mcm.cohort.means import weighted_means
from bids_mcm.tracts.bundles import NODES, Bundle
from bids_mcm.tracts.weights import TractWeighting

SHAPE, AFFINE = (30, 30, 9), np.diag([2.0, 2, 2, 1])
ALONG = np.linspace(0, 58, 30)


def bundle(axis, flips=(False,) * 5):
    lines = [np.insert(np.full((30, 2), [26.0 + 2 * n, 8]), axis, ALONG, axis=1) for n in range(5)]
    lines = [line[::-1] if flip else line for line, flip in zip(lines, flips, strict=True)]
    return Bundle.of(np.concatenate(lines), np.full(5, 30))


def test_a_streamline_claims_only_the_fascicle_that_points_its_way():
    mask = np.ones(SHAPE, bool)
    directions = np.tile(np.eye(3)[:2], (mask.size, 1, 1))
    bundles = {"x": bundle(0), "y": bundle(1), "z": bundle(2), "x again": bundle(0)}
    tracts = TractWeighting(mask, AFFINE, directions).tracts(bundles)
    assert [set(tracts.members[tracts.owners == n] % 2) for n in range(3)] == [{0}, {1}, set()]
    assert tracts.companions == [["x again"], [], [], ["x"]]
    x, y, _ = (np.repeat(2.0 * each.ravel(), 2) for each in np.indices(SHAPE))
    assert weighted_means(tracts.by_tract, y)[0][0] == pytest.approx(30, abs=0.01)
    np.testing.assert_allclose(
        weighted_means(tracts.by_node, x)[0][:NODES], np.linspace(56.5, 1.5, NODES), atol=1.5
    )


@given(st.lists(st.booleans(), min_size=5, max_size=5), st.integers(0, 2))
def test_nodes_run_one_way_however_the_streamlines_were_traced(flips, axis):
    np.testing.assert_allclose(bundle(axis, flips).core, bundle(axis).core, atol=1e-3)
    assert (np.diff(bundle(axis, flips).core[:, axis]) < 0).all()


def test_a_mean_is_corrected_for_what_is_missing_and_withheld_if_most_is():
    weights, typical = sparse.csr_array(np.ones((1, 4))), np.array([1.0, 2, 3, 6])
    mean, share = weighted_means(weights, 0.9 * typical * [1, 1, 1, np.nan], typical)
    assert (mean, share) == (pytest.approx(0.9 * 3), 0.75)
    assert np.isnan(weighted_means(weights, typical * [1, np.nan, np.nan, np.nan])[0])


def five_numbers(b, own=0.3, other=0.3, spread=0.0, water=0.0, speed=1.0):
    """From the signal itself: two bundles of zeppelins in isotropic tissue, by Gauss's
    quadrature.
    """
    cosines, weights = np.polynomial.legendre.leggauss(40)
    signal = np.exp(-b * speed * (0.3e-3 + 1.4e-3 * cosines**2))
    mean, *orders = np.abs(
        (weights * signal / 2) @ np.polynomial.legendre.legvander(cosines, 4)[:, ::2]
    )
    cone = np.polynomial.legendre.legvander(np.cos(spread), 4)[0, 2::2]
    level = (own + other) * mean + (1 - own - other) * np.exp(-b * speed * 0.8e-3)
    numbers = np.array([*(own * cone * orders), *(other * np.array(orders)), level]) * (1 - water)
    return numbers * [30, 300, 30, 300, 1] + [0, 0, 0, 0, water * np.exp(-b * 3e-3)]


@pytest.mark.parametrize("shells", [[1000], [1000, 2500]])
@pytest.mark.parametrize(
    ("change", "right"),
    [
        ({"own": 0.24}, "loss"),
        ({"own": 0.36}, "gain"),
        ({"spread": 0.25}, "fanning"),
        ({"water": 0.1}, "water"),
        ({"speed": 0.85}, "diffusivity"),
        ({"other": 0.24}, "unclear"),
    ],
)
def test_each_change_gets_its_explanation(rng, shells, change, right):
    is_patient = np.arange(24) % 2
    values = np.array(
        [[five_numbers(b, **(change if ill else {})) for b in shells] for ill in is_patient]
    )
    values *= 1 + 0.01 * rng.normal(size=values.shape)
    design = np.column_stack([is_patient, np.ones(24)])
    weights = weigh_explanations(values, values[::2].mean(axis=0), shells, design, True)
    assert weights.sum() == pytest.approx(1)
    assert verdict(weights, values[1::2, 0, 0].mean() - values[::2, 0, 0].mean()) == right
