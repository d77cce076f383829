"""Linear and non-linear registration, against known transforms and against DIPY."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mcm.io.images import open_image
from bids_mcm.spatial import tensors
from bids_mcm.spatial.diffeomorphic import Features, find_field, volume_changes
from bids_mcm.spatial.forces import LocalCorrelation, add_direction_force
from bids_mcm.spatial.mutual_information import BINS, mutual_information
from bids_mcm.spatial.registration import Volume, register_linear, world_points
from bids_mcm.spatial.smoothing import Gaussian
from bids_mcm.utils.errors import DataError
from tests.spatial.images import register_nonlinear
from tests.studies import motion


@pytest.fixture(scope="module")
def brain():
    """An uneven ellipsoid with a texture, on 4 mm voxels."""
    shape, affine = (44, 52, 40), motion(shift=(-86, -102, -78)) @ np.diag([4, 4, 4, 1])
    nodes, rng = world_points(shape, affine), np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    inside = (
        np.linalg.norm(nodes / [62, 80, 56] + 0.06 * np.sin(nodes[..., [1, 2, 0]] / 25), axis=-1)
        < 1
    )
    return Volume(
        (inside * (100 + 40 * np.tanh(texture / texture.std()))).astype(np.float32), affine
    )


def bent(volume):
    """The volume's nodes after a smooth warp, and what it shows there."""
    nodes = world_points(volume.data.shape, volume.affine)
    true = apply_affine(
        motion((5, -4, 6), (3, -2, 2), 1.04), nodes + 3 * np.sin(nodes[..., [1, 2, 0]] / 18)
    )
    return nodes, true, Volume(volume.at(true), volume.affine)


def test_mutual_information_has_known_values_and_its_own_slopes(rng):
    classes = rng.integers(4, size=20_000)
    assert mutual_information(8.0 * classes, 8.0 * (3 - classes))[0] == pytest.approx(
        np.log(4), abs=1e-3
    )
    assert mutual_information(8.0 * classes, 8.0 * rng.permutation(classes))[0] == pytest.approx(
        0, abs=1e-3
    )
    fixed = rng.uniform(2, BINS - 3, 5000)
    moving = np.clip(fixed + rng.normal(0, 2, 5000), 1, BINS - 2)
    slopes = mutual_information(fixed, moving)[1]
    step = 0.01 * np.sign(slopes)
    change = (
        mutual_information(fixed, moving + step)[0] - mutual_information(fixed, moving - step)[0]
    )
    assert change == pytest.approx(2 * slopes @ step, rel=0.01)


def test_the_correlations_slopes_are_its_derivative(rng):
    def window(image):
        return ndimage.gaussian_filter(image, 1.0, mode="nearest")

    def total(moving):
        covariance = window(fixed * moving) - window(fixed) * window(moving)
        first, second = (window(each * each) - window(each) ** 2 for each in (fixed, moving))
        return np.sum(covariance**2 / (first * second))

    fixed, noise, step = rng.normal(size=(3, 20, 21, 22)) * np.reshape([10, 5, 1e-4], (3, 1, 1, 1))
    step *= np.pad(np.ones((4, 5, 6)), 8)  # at the faces the window is not its own transpose
    change = total(fixed + noise + step) - total(fixed + noise - step)
    slopes = LocalCorrelation(fixed, Gaussian(1.0)).derivatives(fixed + noise)[0]
    assert change == pytest.approx(4 * np.sum(slopes * step), rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "sigma"), [((9, 20, 37), 2.0), ((3, 1, 16), 0.55), ((5, 4, 2), 3.0)]
)
def test_smoothing_is_scipys(rng, shape, sigma):
    volumes = rng.normal(size=(2, *shape)).astype(np.float32)
    expected = ndimage.gaussian_filter(volumes, (0, sigma, sigma, sigma), mode="nearest")
    Gaussian(sigma)(volumes)
    np.testing.assert_allclose(volumes, expected, atol=1e-6)


@pytest.mark.parametrize("rigid, scale", [(True, 1.0), (False, 0.7)])
def test_a_large_transform_is_found_between_opposite_contrasts(brain, rigid, scale):
    true = motion((18, -12, 15), (40, -25, 30), scale)
    moving = Volume(
        (220 - brain.data[::-1]) * (brain.data[::-1] > 0),
        true @ brain.affine @ _flip(len(brain.data)),
    )
    points = apply_affine(brain.affine, np.argwhere(brain.data))
    found = register_linear(brain, moving, rigid)
    assert np.linalg.norm(apply_affine(found - true, points), axis=1).mean() < 0.5
    assert np.allclose(found[:3, :3] @ found[:3, :3].T, np.eye(3), atol=1e-9) == rigid


def _flip(size):
    return motion(shift=(size - 1, 0, 0)) @ np.diag([-1, 1, 1, 1])


def test_a_brain_that_is_cut_off_is_not_stretched_to_fill_the_other(brain):
    nodes, true, fixed = bent(brain)
    upper = Volume(brain.data[:, :, 15:], brain.affine @ motion(shift=(0, 0, 15)))
    found, inside, seen = (
        register_nonlinear(fixed, upper, nodes),
        fixed.data > 0,
        upper.in_view(true),
    )
    assert np.linalg.norm(found - true, axis=-1)[inside & seen].mean() < 1.5
    assert upper.in_view(found[inside & ~seen]).mean() < 0.1


def test_a_brain_whose_mask_lacks_a_third_is_not_stretched_either(brain):
    nodes, true, fixed = bent(brain)
    front = world_points(brain.data.shape, brain.affine)[..., 1] > -20
    found = register_nonlinear(fixed, Volume(brain.data * front, brain.affine), nodes)
    errors = np.linalg.norm(found - true, axis=-1)
    assert errors[(fixed.data > 0) & (true[..., 1] > -15)].mean() < 1.5
    assert np.mean(found[(fixed.data > 0) & (true[..., 1] < -30)][:, 1] > -20) < 0.01


def test_tensors_keep_angles_and_turn_with_their_axes(rng):
    first, second = (
        each / np.linalg.norm(each, axis=1)[:, None] for each in rng.normal(size=(2, 9, 3))
    )
    products = np.sum(tensors.of_axes(first) * tensors.of_axes(second), axis=0)
    np.testing.assert_allclose(products, np.sum(first * second, axis=1) ** 2 - 1 / 3, atol=1e-6)
    turn = motion((20, -35, 50))[:3, :3]
    turned = tensors.rotated(tensors.of_axes(first), turn)
    np.testing.assert_allclose(turned, tensors.of_axes(first @ turn.T), atol=1e-6)


def swirl(places):
    """Tensors of unit length, whose axes turn smoothly from place to place."""
    x, y, z = np.moveaxis(places, -1, 0) / 5
    axes = np.stack([np.cos(y), np.sin(y) + np.cos(z), np.sin(x) + 0.3], axis=-1).reshape(-1, 3)
    channels = tensors.of_axes(axes / np.linalg.norm(axes, axis=1)[:, None]) * np.sqrt(1.5)
    return np.ascontiguousarray(channels.reshape(5, *x.shape), np.float32)


def test_the_direction_force_is_the_slope_of_the_cosine_and_ignores_the_amount(rng):
    places = world_points((12, 12, 12), np.diag([0.1, 0.1, 0.1, 1])) + 2
    fixed, moving = swirl(places + rng.normal(size=3)), swirl(places)
    descent = np.zeros((4, 12, 12, 12), np.float32)
    add_direction_force(fixed, moving, np.ones((12, 12, 12), np.float32), descent)
    inner = np.s_[1:-1, 1:-1, 1:-1]
    for axis, step in enumerate(0.05 * np.eye(3)):
        slope = np.sum(fixed * (swirl(places + step) - swirl(places - step)), axis=0)
        np.testing.assert_allclose(descent[axis][inner], slope[inner], atol=2e-5)
    thinned = (fixed * rng.uniform(0.2, 1, fixed.shape[1:])).astype(np.float32)
    descent[:] = 0
    add_direction_force(fixed, thinned, np.ones((12, 12, 12), np.float32), descent)
    assert np.abs(descent[:3]).max() < 1e-3


def test_directions_alone_recover_a_warp_in_a_featureless_image():
    places = world_points((36, 36, 36), np.eye(4))
    true = 1.5 * np.sin(places[..., [1, 2, 0]] / 9)
    flat = np.ones(places.shape[:3], np.float32)
    field = find_field(
        Features(flat, swirl(places + true)), Features(flat, swirl(places)), flat > 0
    )
    errors = np.linalg.norm(np.moveaxis(field, 0, -1) - true, axis=-1)[4:-4, 4:-4, 4:-4]
    assert np.median(errors) < 0.5 < np.median(np.linalg.norm(true, axis=-1)) / 3


def test_a_field_between_unrelated_images_does_not_fold(rng):
    fixed, moving = ndimage.gaussian_filter(rng.random((2, 32, 32, 32)) ** 8, (0, 1, 1, 1))
    field = find_field(Features(fixed), Features(moving), np.ones(fixed.shape, bool))
    matrices = np.stack([np.stack(np.gradient(each), axis=-1) for each in field], axis=-2) + np.eye(
        3
    )
    np.testing.assert_allclose(volume_changes(field), np.linalg.det(matrices), atol=1e-3)
    assert np.abs(field).max() > 1 and np.linalg.det(matrices).min() > 0


def test_images_that_cannot_be_registered(brain):
    with pytest.raises(DataError, match="is empty"):
        register_linear(brain, Volume(np.full((9, 9, 9), np.nan), np.eye(4)), rigid=True)
    with pytest.raises(DataError, match="only 3 voxels thick"):
        register_linear(brain, Volume(brain.data[:, :, 18:21], brain.affine), rigid=True)
    # Far too small: the answer is useless but finite, so that the overlap can be judged.
    speck = Volume(brain.data, np.diag([0.01, 0.01, 0.01, 1]) @ brain.affine)
    assert np.isfinite(register_nonlinear(brain, speck, np.zeros((1, 3)))).all()


@pytest.mark.slow
def test_a_known_warp_of_the_template_is_found_as_well_as_by_dipy(real_data):
    from dipy.align import VerbosityLevels, imwarp, metrics

    image = open_image(next(real_data.glob("templateflow/*/*T1w.nii.gz")))
    moving = Volume(image.read()[..., 0], image.grid.affine).coarsened(4)
    nodes, true, fixed = bent(moving)
    search = imwarp.SymmetricDiffeomorphicRegistration(
        metrics.CCMetric(3, radius=3), level_iters=[30, 20, 5]
    )
    search.verbosity = VerbosityLevels.NONE
    mapping = search.optimize(
        fixed.data, moving.data, static_grid2world=fixed.affine, moving_grid2world=moving.affine
    )
    dipy = np.stack(
        [mapping.transform(nodes[..., k].astype(np.float32)) for k in range(3)], axis=-1
    )
    inside = fixed.data > 0.3 * fixed.data.max()
    ours, theirs = (
        np.linalg.norm(found - true, axis=-1)[inside].mean()
        for found in (register_nonlinear(fixed, moving, nodes), dipy)
    )
    assert ours < theirs < 2.5, (ours, theirs)
