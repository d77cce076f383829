"""Motion and eddy currents, from known transforms of a simulated head and of real ones."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcm.demo.head import grid, head
from bids_mcm.demo.motion import eddy_currents, moved_scan, on_one_hemisphere, random_motion
from bids_mcm.demo.tissue import protocol, with_noise
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.io.images import open_image
from bids_mcm.preprocess.correction import Stack, realign
from bids_mcm.preprocess.masks import brain_mask
from bids_mcm.preprocess.motion import estimate_motion, motion_parameters, rotations
from bids_mcm.preprocess.prediction import like_volumes
from bids_mcm.spatial.registration import world_points
from bids_mcm.utils.compute.runner import Runner
from tests.studies import motion

SHAPE, AFFINE = grid(3.0)
TRUTH = head(SHAPE, AFFINE)
MASK = TRUTH.s0 > 0
BRAIN = world_points(SHAPE, AFFINE)[MASK]


def scanned(scheme, true, rng, sigma=25):
    return np.moveaxis(
        with_noise(moved_scan(TRUTH, AFFINE, scheme, true), sigma, rng), -1, 0
    ).copy()


def estimated(volumes, scheme, affine=AFFINE, mask=MASK, threads=1):
    return estimate_motion(
        volumes, affine, mask, scheme, like_volumes(scheme, np.zeros(len(scheme))), Runner(threads)
    )


def distances(found, true, points=BRAIN):
    """For each volume, the mean distance in mm between where the two put the brain."""
    return np.array(
        [np.linalg.norm(apply_affine(each, points), axis=1).mean() for each in found - true]
    )


def real_head(path):
    image, stem = open_image(path), str(path).removesuffix(".nii.gz")
    scheme = Scheme(
        np.loadtxt(f"{stem}.bval"),
        np.loadtxt(f"{stem}.bvec").T @ np.linalg.inv(image.grid.to_world("fsl")).T,
    )
    volumes = np.moveaxis(image.read(), -1, 0).copy()
    mask = brain_mask(
        volumes[scheme.is_b0].mean(axis=0), volumes[~scheme.is_b0].mean(axis=0), image.grid.spacing
    )
    return volumes, scheme, image.grid.affine, mask


@pytest.fixture(scope="module")
def short_scan():
    rng, scheme = np.random.default_rng(1), protocol({1000: 8})
    true = random_motion(len(scheme), 3, 3, rng)
    return scanned(scheme, true, rng), scheme, true


@pytest.mark.parametrize(
    "axis", [0, *(pytest.param(axis, marks=pytest.mark.slow) for axis in (1, 2))]
)
def test_eddy_currents_are_undone_although_the_gradients_do_not_average_to_zero(rng, axis):
    scheme = on_one_hemisphere(protocol({1000: 16}), axis)
    true = eddy_currents(scheme, 0.035)
    assert np.linalg.norm(scheme.bvecs[1:].mean(axis=0)) > 0.45
    # What aligning them to each other would leave.
    assert distances(true[1:].mean(axis=0)[None], np.eye(4)) > 0.35
    assert distances(estimated(scanned(scheme, true, rng), scheme), true).max() < 0.3


@pytest.mark.slow
def test_still_volumes_stay(rng):
    scheme, true = protocol({2500: 16}), np.tile(np.eye(4), (17, 1, 1))
    assert distances(estimated(scanned(scheme, true, rng), scheme), true).max() < 0.3


@pytest.mark.slow
def test_known_motion_is_recovered_at_high_b(rng):
    scheme, true = protocol({2500: 30}), random_motion(31, 5, 4, rng)
    error = estimated(scanned(scheme, true, rng, 33), scheme) @ np.linalg.inv(true)
    assert np.degrees(Rotation.from_matrix(rotations(error)).magnitude()).max() < 0.5
    assert np.linalg.norm(error[:, :3, 3], axis=1).max() < 0.5


def test_volumes_that_show_little_but_bundles_are_aligned(rng):
    """At b = 5000 the grey matter lies under the noise, and no volume looks like the mean."""
    scheme = protocol({5000: 20})
    true = random_motion(len(scheme), 3, 3, rng)
    errors = distances(estimated(scanned(scheme, true, rng, 33), scheme), true)
    assert errors.mean() < 0.6 and errors.max() < 1


@pytest.mark.parametrize("count", [2, 3])
def test_a_few_b0s_that_lie_far_apart_are_aligned(rng, count):
    scheme = Scheme(
        np.r_[np.zeros(count), np.full(6, 1000)],
        np.r_[np.zeros((count, 3)), protocol({1000: 6}).bvecs[1:]],
    )
    true = np.tile(np.eye(4), (len(scheme), 1, 1))
    true[1] = motion((6, -5, 4), (5, 4, -6))
    assert distances(estimated(scanned(scheme, true, rng), scheme), true)[:count].max() < 0.2


@pytest.mark.slow
def test_two_shells_and_two_b0s_are_brought_to_the_first_b0(rng):
    shells = protocol({1000: 8, 2000: 10})
    scheme = Scheme(np.append(shells.bvals, 0), np.vstack([shells.bvecs, [0, 0, 0]]))
    true = eddy_currents(scheme, 0.02) @ random_motion(len(scheme), 4, 4, rng)
    found = estimated(scanned(scheme, true, rng), scheme)
    np.testing.assert_allclose(found[0], np.eye(4), atol=1e-9)
    assert distances(found, true).max() < 0.5


def test_threads_change_nothing_and_neither_does_the_heads_size(short_scan):
    volumes, scheme, true = short_scan
    found = estimated(volumes, scheme)
    np.testing.assert_array_equal(estimated(volumes, scheme, threads=3), found)
    shrink = np.diag([0.1, 0.1, 0.1, 1])
    small = np.linalg.inv(shrink) @ estimated(volumes * 1e-4, scheme, shrink @ AFFINE) @ shrink
    assert max(distances(each, true).max() for each in (found, small)) < 0.4


@pytest.mark.parametrize("content", ["zeros", "noise"])
def test_a_volume_without_a_head_does_not_disturb_the_others(short_scan, rng, content):
    volumes, scheme, true = short_scan
    volumes = volumes.copy()
    volumes[4] = with_noise(np.zeros(SHAPE), 25, rng) * (content == "noise")
    errors = distances(estimated(volumes, scheme), true)
    assert np.delete(errors, 4).max() < 0.5 and errors[4] < 10


@pytest.mark.slow
def test_known_transforms_of_a_real_head_are_recovered(real_data, rng):
    volumes, scheme, affine, mask = real_head(real_data / "heads/sub-04/dwi/sub-04_dwi.nii.gz")
    added = eddy_currents(scheme, 0.03) @ random_motion(len(scheme), 3, 2, rng)
    moved = [
        ndimage.affine_transform(volume, np.linalg.solve(matrix @ affine, affine), mode="nearest")
        for volume, matrix in zip(volumes, added, strict=True)
    ]
    before, after = (estimated(each, scheme, affine, mask) for each in (volumes, np.stack(moved)))
    assert distances(after, added @ before, apply_affine(affine, np.argwhere(mask))).max() < 0.3


@pytest.mark.slow
def test_bright_fluid_feigns_no_step_after_the_b0(real_data):
    """This head lay still. Mutual information over all of it finds a step of 1.5 mm and 1°."""
    volumes, scheme, affine, mask = real_head(sorted(real_data.glob("rescans/*/dwi/*.nii.gz"))[3])
    found = motion_parameters(
        estimated(volumes, scheme, affine, mask),
        apply_affine(affine, np.argwhere(mask).mean(axis=0)),
        scheme,
        0 * scheme.bvals,
    )
    assert max(abs(found[f"trans_{axis}"][1:].mean()) for axis in "xyz") < 0.3
    assert max(abs(np.degrees(found[f"rot_{axis}"][1:].mean())) for axis in "xyz") < 0.3


def test_realigning_marks_what_left_the_view_or_dropped_out(rng):
    shape, motion = (10, 12, 9), random_motion(4, 8, 2, rng)
    volumes, dropped = rng.uniform(1, 2, (4, *shape)).astype(np.float32), np.zeros((12, 4), bool)
    dropped[5, 2] = True
    stack = Stack(volumes.copy(), np.eye(4), 1, np.ones(shape, bool), motion)
    missing = realign(stack, dropped, Runner(2))
    for k, matrix in enumerate(motion):
        measured = np.ones(shape) * ~dropped[:, k, None]
        expected = ndimage.affine_transform(measured, matrix, order=0, mode="grid-constant") == 0
        np.testing.assert_array_equal(missing[k], expected)
        cubic = ndimage.affine_transform(volumes[k], matrix, mode="nearest")
        np.testing.assert_allclose(stack.volumes[k], cubic, atol=1e-4)


@pytest.mark.slow
def test_eddy_currents_are_not_reported_as_motion():
    (shape, affine), scheme, rng = grid(3.0), protocol({1000: 30}), np.random.default_rng(0)
    truth, true = head(shape, affine), eddy_currents(scheme, 0.02)
    true[:, 1, 3] = scheme.bvecs @ [0.3, 0.8, -0.5]
    volumes = np.moveaxis(with_noise(moved_scan(truth, affine, scheme, true), 33, rng), -1, 0)
    found = estimate_motion(
        volumes, affine, truth.s0 > 0, scheme, (~scheme.is_b0).astype(int), Runner()
    )
    still = motion_parameters(found, np.zeros(3), scheme, np.zeros(31))
    assert np.nanmean(still["framewise_displacement"]) < 0.2
    np.testing.assert_allclose(still["eddy_shift"], np.abs(true[:, 1, 3]), atol=0.15)
    found[15:, 0, 3] += 2
    assert motion_parameters(found, np.zeros(3), scheme, np.zeros(31))["framewise_displacement"][
        15
    ] == pytest.approx(2, abs=0.4)
