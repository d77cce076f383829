from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.selection import criteria
from bids_mcm.fitting.selection.answer import tidy
from bids_mcm.fitting.selection.averaging import averaged_compartments, merge
from bids_mcm.fitting.selection.clustering import cluster
from bids_mcm.fitting.selection.pairing import assign, average_paired

X, Y, Z = np.eye(3)


def in_plane(degrees):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])


def candidate(d, *fascicles):
    fractions = np.array([[f for f, _ in fascicles]], np.float32)
    axes = np.array([axis for _, axis in fascicles], np.float32).reshape(1, -1, 3)
    return Candidate(
        1 - fractions.sum(axis=1, keepdims=True),
        fractions,
        axes,
        {"diffusivity": np.array([d])},
        {},
    )


def weights(*values):
    return np.array([values], np.float32)


def test_criteria_by_hand():
    assert criteria.profile_deviance(np.array([62.0]), 31) == pytest.approx(31 * np.log(2))
    penalties = [criteria.penalty(name, np.array(6), 31) for name in ("aic", "aicc", "bic")]
    assert penalties == pytest.approx([12, 12 + 84 / 24, 20.6039], abs=1e-4)
    scores = 100 - 2 * np.log([0.01, 0.8, 0.16, 0.03])
    assert criteria.akaike_weights(scores) == pytest.approx([0.01, 0.8, 0.16, 0.03])
    assert criteria.confidence_set_size(criteria.akaike_weights(scores)) == 2
    assert criteria.log_evidence_ratio(scores) == pytest.approx(np.log10(5))


def test_averaging_by_hand_from_equations_6_and_7():
    members = [
        candidate(1.0),
        candidate(1.2, (0.6, X)),
        candidate(1.5, (0.45, X), (0.3, in_plane(60))),
        candidate(2.0, (0.4, X), (0.2, in_plane(60)), (0.1, Z)),
    ]
    averaged = averaged_compartments(members, weights(0.1, 0.2, 0.3, 0.4))
    # f = 0.2·(1/6)·0.6 + 0.3·(2/6)·{0.45, 0.3} + 0.4·(3/6)·{0.4, 0.2, 0.1} The last has no
    # orientation: Z has 4/9, and 2/9 at 0° with 3/9 at 60° make (5 + √7)/18, which is 0.956 of it.
    occupancies = np.array([0.145, 0.105, 0.085, 0.13, 0.09, 0])
    assert averaged.amplitudes[0] == pytest.approx(occupancies * (0.555 + 0.07) / 0.555)
    assert averaged.isotropic[0, 0] == pytest.approx(0.1 + 0.2 * 0.4 + 0.3 * 0.25 + 0.4 * 0.3)
    assert averaged.shared["diffusivity"][0] == pytest.approx(0.1 + 0.24 + 0.45 + 0.8)
    # Axes in a plane average as doubled angles: weight a at 0° and b at 60° give ½·atan2(b·√3/2, a
    # - b/2).
    angles = [
        np.degrees(np.arctan2(b * 3**0.5 / 2, a - b / 2)) / 2 for a, b in ((5, 4), (6, 3), (2, 7))
    ]
    expected = [X, in_plane(angles[0]), X, in_plane(angles[1]), in_plane(angles[2])]
    assert np.abs((averaged.axes[0, :5] * expected).sum(axis=1)) == pytest.approx(1, abs=1e-6)


def test_a_compartment_with_no_orientation_hands_on_its_occupancy():
    members = [candidate(1), candidate(1, (0.6, X)), candidate(1, (0.4, X), (0.2, Y))]
    averaged = averaged_compartments(members, weights(0, 0.5, 0.5))
    assert averaged.amplitudes[0] == pytest.approx([0.6, 0])
    nothing_left = averaged_compartments(
        [*members[:2], candidate(1, (0.4, Z), (0.2, Y))], weights(0, 0.5, 0.5)
    )
    assert nothing_left.isotropic[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    "angle, fractions", [(5, [0.7, 0, 0]), (45, [0.4, 0.3, 0]), (90, [0.4, 0.3, 0])]
)
def test_merging_keeps_crossings_and_joins_duplicates(angle, fractions):
    two = (0.4, X), (0.3, in_plane(angle))
    members = [
        candidate(1),
        candidate(1, (0.7, X)),
        candidate(1, *two),
        candidate(1, *two, (0.0, Z)),
    ]
    averaged = averaged_compartments(members, weights(0, 0, 1, 0))
    assert tidy(merge(averaged, 3, np.array([0.0])), 3).amplitudes[0] == pytest.approx(fractions)
    assert not merge(averaged, 3, np.array([0.6])).amplitudes.any()


@given(st.integers(0, 2**32))
def test_clustering_finds_the_best_partition(seed):
    axes = np.random.default_rng(seed).normal(size=(6, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    similarity = np.abs(axes @ axes.T)
    excess = similarity - np.outer(similarity.sum(0), similarity.sum(0)) / similarity.sum()

    def worth(labels):
        return excess[np.equal.outer(labels, labels)].sum() / similarity.sum() - 0.01 * len(
            set(labels)
        )

    best = max(map(worth, product(range(3), repeat=6)))
    assert worth(cluster(axes[None], np.ones((1, 6)), 3)[0]) == pytest.approx(best, abs=1e-6)


def test_24_compartments_cluster_into_their_bundles(rng):
    bundle = rng.permutation(np.repeat(range(4), 6))
    axes = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]])[bundle] / 3**0.5 + rng.normal(
        0, 0.02, (24, 3)
    )
    labels = cluster(axes[None], np.ones((1, 24)), 4)[0]
    assert (np.equal.outer(labels, labels) == np.equal.outer(bundle, bundle)).all()


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_assignment_matches_scipy(seed, size):
    similarity = np.random.default_rng(seed).random((size, size))
    assert list(assign(similarity[None])[0]) == list(
        linear_sum_assignment(similarity, maximize=True)[1]
    )


def test_pairing_averages_a_fascicle_with_its_counterpart_only():
    members = [
        candidate(1),
        candidate(1, (0.6, in_plane(30))),
        candidate(1, (0.3, X), (0.3, in_plane(60))),
        candidate(1, (0.1, Z), (0.25, -in_plane(60)), (0.25, in_plane(4))),
    ]
    answer = average_paired(members, weights(0, 0.2, 0.6, 0.2))
    assert answer.amplitudes[0] == pytest.approx([0.3, 0.3, 0])
    angles = np.degrees(np.arctan(answer.axes[0, :2, 1] / answer.axes[0, :2, 0]))
    assert angles == pytest.approx([1, 60], abs=0.01)


@given(st.integers(0, 2**32), st.integers(1, 4))
def test_paired_averaging_equals_a_plain_loop_with_scipys_assignment(seed, largest):
    rng, members = np.random.default_rng(seed), []
    bundles, shares = rng.normal(size=(largest, 3)), rng.dirichlet(np.ones(largest + 1))
    for count in range(largest + 1):
        axes = rng.permutation(bundles)[:count] * rng.choice([-1, 1], (count, 1)) + rng.normal(
            0, 0.2, (count, 3)
        )
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        members.append(candidate(1, *zip(rng.uniform(0.05, 0.25, count), axes, strict=True)))
    found, best = average_paired(members, weights(*shares)), members[shares.argmax()]
    sums, support = np.zeros((best.count, 4)), np.zeros(best.count)
    for share, member in zip(shares[1:], members[1:], strict=True):
        cosines = best.axes[0] @ member.axes[0].T
        for row, column in zip(*linear_sum_assignment(cosines**2, maximize=True), strict=True):
            if abs(cosine := cosines[row, column]) > np.cos(np.radians(20)):
                sums[row] += share * np.append(
                    np.sign(cosine) * member.axes[0, column], member.amplitudes[0, column]
                )
                support[row] += share
    axes, fractions = (
        sums[:, :3] / np.linalg.norm(sums[:, :3], axis=1, keepdims=True),
        sums[:, 3] / support,
    )
    np.testing.assert_allclose(found.axes[0, : best.count], axes, atol=1e-5)
    np.testing.assert_allclose(
        found.amplitudes[0, : best.count] * fractions.sum(),
        fractions * found.amplitudes.sum(),
        atol=1e-5,
    )
    assert not found.amplitudes[0, best.count :].any()
