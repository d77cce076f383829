"""The compiled interpolation and the matrix filters, against scipy.ndimage."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcm.spatial.interpolation import (
    along_axes,
    gaussian_matrix,
    sample,
    sample_with_gradient,
    scattered_points,
)

SHAPES = [(9, 12, 7), (5, 1, 8), (2, 3, 1)]


def some_matrix(rng):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rng.normal(0, 0.1, 3)).as_matrix() + rng.normal(
        0, 0.02, (3, 3)
    )
    matrix[:3, 3] = rng.normal(0, 0.7, 3)
    return matrix


@pytest.mark.parametrize("shape", SHAPES)
def test_trilinear_values_and_gradients_match_scipy_inside_and_outside(rng, shape):
    volume, matrix, points = (
        rng.normal(size=shape),
        some_matrix(rng),
        rng.uniform(-3, 14, (3, 3000)),
    )

    def expected(points):
        return ndimage.map_coordinates(
            volume, matrix[:3, :3] @ points + matrix[:3, 3:], order=1, mode="nearest"
        )

    found = sample_with_gradient(volume, matrix, points)
    np.testing.assert_allclose(found[0], expected(points), atol=2e-5)
    np.testing.assert_array_equal(sample(volume, matrix, points), found[0])
    slopes = [
        (expected(points + step) - expected(points - step)) / 2e-7
        for step in 1e-7 * np.eye(3)[..., None]
    ]
    np.testing.assert_allclose(found[1:], slopes, atol=1e-4)


def test_points_that_are_not_finite_stay_within_the_volume(rng):
    volume, points = (
        rng.uniform(1, 2, (4, 5, 6)),
        rng.choice([np.nan, np.inf, -np.inf, 1e30, 2.0], (3, 200)),
    )
    values = sample(volume, np.eye(4), points)
    assert ((values >= 1) & (values <= 2)).all()


@pytest.mark.parametrize("order", [1, 3])
def test_filters_smooth_and_resample_like_scipy(rng, order):
    volumes, sigmas, steps = rng.normal(size=(2, 9, 12, 7)), (1.3, 0, 0.6), (2, 0.5, 1.5)
    places = [
        np.arange(0, size - 1, step) for size, step in zip(volumes.shape[1:], steps, strict=True)
    ]
    filters = [
        gaussian_matrix(*each, order)
        for each in zip(volumes.shape[1:], sigmas, places, strict=True)
    ]
    for volume, found in zip(volumes, along_axes(volumes, filters), strict=True):
        smooth, nodes = (
            ndimage.gaussian_filter(volume, sigmas, mode="nearest"),
            np.meshgrid(*places, indexing="ij"),
        )
        np.testing.assert_allclose(
            found, ndimage.map_coordinates(smooth, nodes, order=order, mode="nearest"), atol=1e-5
        )


def test_scattered_points_lie_in_the_region_but_not_on_its_grid(rng):
    region = rng.random((20, 20, 20)) < 0.3
    points = scattered_points(region, 1000)
    assert points.shape == (3, 1000) and region[tuple(np.rint(points).astype(int))].all()
    assert np.abs(points - np.rint(points)).mean() == pytest.approx(0.25, abs=0.02)
