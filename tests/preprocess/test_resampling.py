"""Resampling and alignment in the vector lanes, against SciPy and plain float64 sums."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcm.io.grid import Grid
from bids_mcm.io.image_writer import ImageWriter, to_stored_order
from bids_mcm.io.images import open_image
from bids_mcm.preprocess.alignment import OUTLIER, AlignmentTarget, align
from bids_mcm.preprocess.resampling import resample_cubic
from bids_mcm.spatial.mutual_information import generators


def some_matrix(rng, turn=0.1):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(rng.normal(0, turn, 3)).as_matrix()
    matrix[:3] += rng.normal(0, [0.02, 0.02, 0.02, 0.7], (3, 4))
    return matrix


@pytest.mark.parametrize("turn", [0.02, 2])
@pytest.mark.parametrize("shape", [(9, 12, 7), (5, 1, 8), (2, 3, 1), (6, 7, 37)])
def test_resampling_is_cubic_where_needed_and_nearest_elsewhere(rng, shape, turn):
    volume, matrix, needed = rng.normal(size=shape), some_matrix(rng, turn), rng.random(shape) < 0.7
    hertz, rate = rng.normal(0, 20, shape), np.array([0, 0.03, 0.01])
    places = np.tensordot(matrix[:3], [*np.indices(shape), np.ones(shape)], 1)
    places += np.multiply.outer(rate, hertz)
    cubic, nearest = (
        ndimage.map_coordinates(volume, places, order=order, mode="nearest") for order in (3, 0)
    )
    # Far beyond a face the two continue the spline a little differently.
    is_near = ((places.T > -3) & (np.add(shape, 1) > places.T)).all(axis=-1).T | ~needed
    np.testing.assert_allclose(
        resample_cubic(volume, matrix, needed, hertz, rate)[is_near],
        np.where(needed, cubic, nearest)[is_near],
        atol=1e-4,
    )


@pytest.mark.parametrize("rigid", [True, False])
@pytest.mark.parametrize("count", [43, 256, 700])
def test_a_step_of_alignment_solves_the_weighted_least_squares_problem(rng, rigid, count):
    shape, to_voxels = (9, 12, 7), some_matrix(rng)
    volume = rng.normal(size=shape)
    points = rng.uniform(-1, np.array(shape), (count, 3)).T
    values, spread = rng.normal(size=(4, count)), rng.uniform(0.2, 1, count)

    homogeneous = np.vstack([points, np.ones(count)])
    places = to_voxels[:3] @ homogeneous
    residuals = ndimage.map_coordinates(volume, places, order=1, mode="nearest") - values[0]
    in_view = np.minimum(places.T + 0.5, np.array(shape) - 0.5 - places.T).clip(0, 1).prod(axis=1)
    roots = in_view / np.hypot(spread, residuals / OUTLIER)
    basis = generators(rigid)
    slopes = np.einsum("an,pab,bn->pn", values[1:], basis[:, :3], homogeneous)
    design = np.vstack([values[0], np.ones(count), slopes]) * roots
    normal = design @ design.T
    step = np.linalg.solve(
        normal + 1e-5 * np.diag(normal.diagonal()), -design @ (roots * residuals)
    )
    half = np.tensordot(step[2:], basis, 1) / 2

    found = align(volume, to_voxels, AlignmentTarget(points, values, spread), rigid, steps=1)
    np.testing.assert_allclose(
        found, np.linalg.solve(np.eye(4) - half, np.eye(4) + half), atol=1e-3
    )


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_volumes_that_are_handed_over_in_memory_are_those_of_the_file(rng, tmp_path, axes):
    affine = np.diag([-2.0, 2, -3, 1])[:, [*axes, 3]]
    grid = Grid((4, 5, 6), affine)
    upright = rng.random((3, *grid.shape), np.float32)
    stored = to_stored_order(upright.copy(), grid)
    ImageWriter(grid, np.ones(grid.shape, bool)).write_stored(tmp_path / "a.nii.gz", stored)
    image = open_image(tmp_path / "a.nii.gz")
    image.in_memory.extend(stored)
    for _ in ("from memory", "from the file"):
        np.testing.assert_array_equal(np.moveaxis(image.read(), -1, 0), upright)
        assert not image.in_memory
