"""Morphology with a ball, against SciPy's distance transform."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from bids_mcm.spatial.morphology import ball_centres, dilated, eroded, pieces_touching, within


@given(st.integers(0, 1000), st.floats(1, 3.9))
def test_erosion_and_dilation_follow_the_distance(seed, radius):
    mask = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(14, 11, 12)), 2) > 0
    mask[0, 0, 0], mask[-1, -1, -1] = True, False
    expected = ndimage.distance_transform_edt(mask) > radius
    np.testing.assert_array_equal(ball_centres(mask, radius), expected)
    expected = ndimage.distance_transform_edt(~mask) <= radius
    np.testing.assert_array_equal(within(mask, radius), expected)


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 9))
def test_steps_across_faces_are_scipys(seed, steps, slices):
    draws = np.random.default_rng(seed).random((2, 11, 8, slices))
    mask, allowed = draws[0] < 0.03, draws[1] < 0.6
    expected = ndimage.binary_dilation(mask, iterations=steps, mask=allowed)
    np.testing.assert_array_equal(dilated(mask, steps, allowed), expected)
    expected = ndimage.binary_erosion(~mask, iterations=steps, border_value=1)
    np.testing.assert_array_equal(eroded(~mask, steps), expected)


def test_only_pieces_with_a_seed_are_kept():
    mask = np.array([1, 1, 0, 1, 1, 0, 1], bool).reshape(1, 1, -1)
    seeds = np.array([0, 0, 1, 0, 1, 0, 0], bool).reshape(1, 1, -1)
    assert pieces_touching(mask, seeds).ravel().tolist() == [0, 0, 0, 1, 1, 0, 0]
