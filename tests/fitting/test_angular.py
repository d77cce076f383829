"""Counting in the angular signal: its harmonics, and tissue that is unlike a healthy adult's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import eval_legendre

import bids_mcm
from bids_mcm.core.harmonics import harmonics
from bids_mcm.core.mixture import Observations
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import Scheme, wave_vectors
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.fitting.linear_survey import linear_survey
from bids_mcm.fitting.models.angular import ANGULAR_MODEL, angular_basis
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import FitSettings
from tests.simulations.fans import fans
from tests.simulations.planting import in_simulation

CLINICAL, HIGH, RICH = (
    protocol({1000: 30}),
    protocol({3000: 64}),
    protocol({1000: 60, 2000: 60, 3000: 60}, 6),
)


def unit_vectors(rng, count):
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def without_shells(rng):
    return Scheme(np.append(0, rng.uniform(200, 3000, 120)), unit_vectors(rng, 121))


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_harmonics_obey_the_addition_theorem(rng, order):
    a, b = unit_vectors(rng, 20), unit_vectors(rng, 20)
    expected = eval_legendre(order, a @ b.T)
    np.testing.assert_allclose(
        harmonics(a, (order,)) @ harmonics(b, (order,)).T, expected, atol=1e-9
    )


def test_the_kernel_gives_the_coordinates_of_a_stick_and_their_slopes(rng):
    points, axes = wave_vectors(without_shells(rng)), unit_vectors(rng, 10)
    basis, mixture = angular_basis(points, 1.5), ANGULAR_MODEL.mixture(1)
    solutions = np.column_stack([np.full(10, 0.6), np.ones(10), axes])
    measured = basis.summarise(
        Observations(points, np.float32(0.6 * np.exp(-1.5 * np.square(axes @ points.T))))
    )[0]
    predicted = mixture.predict(basis.points, solutions)
    np.testing.assert_allclose(predicted, measured, atol=0.02 * np.abs(measured).max())
    slopes, step = mixture.jacobian(basis.points, solutions), np.array([0, 0.01, 0, 0, 0])
    change = mixture.predict(basis.points, solutions + step) - mixture.predict(
        basis.points, solutions - step
    )
    np.testing.assert_allclose(slopes[:, 1], change / 0.02, atol=1e-3)
    # Whichever two tangents the kernel takes, the squares of their slopes have the same sum.
    turned = []
    first = np.cross(axes, [1, 0, 0]) / np.linalg.norm(axes[:, 1:], axis=1, keepdims=True)
    for tangent in (first, np.cross(axes, first)):
        ends = [
            basis.responses(axes * np.cos(angle) + tangent * np.sin(angle), 1)
            for angle in (1e-4, -1e-4)
        ]
        turned.append(0.6 * (ends[0] - ends[1]) / 2e-4)
    np.testing.assert_allclose(
        np.square(slopes[:, 2:]).sum(axis=1), np.square(turned).sum(axis=0), atol=1e-3
    )


@pytest.mark.parametrize("kind", ["one shell", "three shells", "no shells"])
def test_the_projection_measures_the_noise_beside_any_fascicles(rng, kind):
    scheme = {"one shell": CLINICAL, "three shells": RICH, "no shells": without_shells(rng)}[kind]
    truth = phantom((10, 10), rng, grey=True)
    clean = signal(truth, scheme, rng.normal(1.7, 0.2, truth.s0.shape), radial=0.5).reshape(
        -1, len(scheme)
    )
    noisy = np.float32(clean + rng.normal(0, 30, clean.shape))
    found = linear_survey(Voxels(noisy, scheme, np.ones(len(noisy), bool)), Runner())
    by_class = found.own_variance(found.chosen).reshape(6, -1).mean(axis=1)
    np.testing.assert_allclose(np.sqrt(by_class) * found.unit, 30, rtol=0.08)


def test_slow_water_on_one_high_shell_has_no_fascicle(rng):
    truth = phantom((12, 12), rng)
    clean = signal(truth, HIGH)
    clean[0] = 1000 * np.exp(-0.2e-3 * HIGH.bvals)
    fit = bids_mcm.fit(with_noise(clean, 10, rng), HIGH)
    assert not fit.count[0].any()
    assert np.mean(fit.count == truth.count) > 0.95


def test_a_wide_fan_is_one_fascicle(rng):
    clean, axes = fans(1200, RICH, rng)
    fit = bids_mcm.fit(with_noise(1000 * clean, 33, rng), RICH)
    assert np.mean(fit.count == 1) > 0.85
    assert np.nanmedian(angular_errors(fit.directions, axes[:, None])) < 3


def test_floors_follow_faint_anisotropy_and_a_brains_floors_warn(rng, caplog):
    truth = phantom((20, 20), rng, [(0, 0), (1, 0), (1, 0), (2, 90)])
    brain = bids_mcm.fit(with_noise(signal(truth, CLINICAL), 30, rng), CLINICAL)
    assert brain.settings["Floors"]["Scale"] == 1
    data = with_noise(signal(replace(truth, fractions=truth.fractions / 20), CLINICAL), 1, rng)
    assert np.mean(bids_mcm.fit(data, CLINICAL).count == truth.count) > 0.9
    assert "no fascicle was found" not in caplog.text
    assert not bids_mcm.fit(data, CLINICAL, calibration=brain).count.any()
    assert "no fascicle was found although the signal is clearly anisotropic" in caplog.text


def test_motion_that_neighbours_share_is_not_read_as_crossings(rng):
    truth = head(*grid(5.0))
    clean = signal(truth, CLINICAL, radial=0.5)
    for volume in range(1, len(CLINICAL)):  # slabs gain and lose signal, as when the head moves
        clean[:, :, 12:15, volume] *= rng.normal(1, 0.12)
    fit = bids_mcm.fit(with_noise(clean, 25, rng), CLINICAL, truth.s0 > 0)
    single = truth.count[:, :, 12:15] == 1
    assert single.sum() > 100 and np.mean(fit.count[:, :, 12:15][single] == 1) > 0.9


def test_a_missing_sample_has_no_say(rng):
    truth = phantom((15, 15), rng)
    data = with_noise(signal(truth, CLINICAL), 20, rng).reshape(-1, len(CLINICAL))
    missing = np.zeros(data.shape, bool)
    missing[np.arange(len(data)), rng.integers(1, len(CLINICAL), len(data))] = True
    voxels = Voxels(np.where(missing, 0, data), CLINICAL, np.ones(len(data), bool), missing=missing)
    count = fit_voxels(calibrate(voxels, FitSettings(), Runner()), Runner())["count"]
    assert np.mean(count == truth.count.ravel()) > 0.93


def test_fascicles_at_the_detection_limit_are_found_and_smaller_ones_are_not(rng):
    at_limit, smaller = (
        np.array(in_simulation(CLINICAL, 30, rng, 16, factor))[:, 1] for factor in (1, 1 / 3)
    )
    assert (at_limit > 0.75).all() and (smaller < 0.5).all()


def test_no_further_fascicle_can_be_found_in_a_voxel_with_the_most(rng):
    fit = bids_mcm.fit(
        with_noise(signal(phantom((12, 12), rng), CLINICAL), 20, rng), CLINICAL, max_fascicles=2
    )
    limit = fit.parameters["detectionlimit"]
    assert (limit[fit.count == 2] == 1).all() and np.median(limit[fit.count == 1]) < 0.15


@pytest.mark.parametrize("directions", [20, 45])
def test_an_artefact_that_repeats_with_its_gradient_adds_no_fascicles(rng, directions):
    once, truth = protocol({2000: directions}), phantom((15, 15), rng, grey=True)
    clean = signal(truth, once, radial=0.5)
    clean[..., 1:] += rng.normal(0, 20, clean[..., 1:].shape)
    scans = [with_noise(clean, 20, rng) for _ in range(3)]
    thrice = Scheme(np.tile(once.bvals, 3), np.tile(once.bvecs, (3, 1)))
    joined, mean = (
        bids_mcm.fit(np.concatenate(scans, axis=-1), thrice),
        bids_mcm.fit(np.mean(scans, axis=0), once),
    )
    assert np.mean(joined.count > truth.count) < np.mean(mean.count > truth.count) + 0.015
    assert np.mean(joined.count == truth.count) > np.mean(mean.count == truth.count) - 0.02


@pytest.mark.parametrize(("artefact", "share"), [(0, 1), (20, 0.25)])
def test_neighbours_are_compared_by_the_noise_that_does_not_repeat(rng, artefact, share):
    """The mean of three repeats has the variance σ²/3 + a², which counts as 3 times that in each
    volume.
    """
    once, truth = protocol({2000: 45}), head(*grid(8.0))
    clean = signal(truth, once, radial=0.5)
    clean[..., 1:] += rng.normal(0, artefact, clean[..., 1:].shape)
    data = np.concatenate(
        [clean + rng.normal(0, 20, clean.shape) for _ in range(3)], axis=-1, dtype=np.float32
    )
    thrice, inside = Scheme(np.tile(once.bvals, 3), np.tile(once.bvecs, (3, 1))), truth.s0 > 0
    known = calibrate(Voxels(data[inside], thrice, inside), FitSettings(), Runner()).knowledge
    assert np.median(known.neighbourhood.variance / known.level.variance) == pytest.approx(
        share, rel=0.15
    )
