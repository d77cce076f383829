import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize, special, stats

from bids_mcm.core import vecmath
from bids_mcm.core.arguments import Floats1, Floats2
from bids_mcm.core.compiler import kernel
from bids_mcm.core.lanes import WIDTH, as_rows
from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.linear import eigen, multiply, row_means, smoothed
from bids_mcm.core.mixture import Observations
from bids_mcm.demo.tissue import protocol
from bids_mcm.fitting.acquisition.scheme import Scheme, wave_vectors
from bids_mcm.fitting.models.ball_stick import ball_stick
from bids_mcm.fitting.models.probes import APART, PROBE_AXES, best_probes
from tests.oracle import ball_and_sticks

SCHEME = protocol({1000: 20, 2500: 25}, b0_volumes=2)
POINTS = wave_vectors(SCHEME)


def random_solutions(rng, count, voxels):
    axes = rng.normal(size=(voxels, count, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    # Where frames could break.
    axes[0, :1], axes[1, :1], axes[2, :1] = (0, 0, 1), (0, 0, -1), (1, 0, 0)
    amplitudes = rng.dirichlet(np.full(count + 1, 5), voxels)
    return np.hstack([amplitudes, rng.uniform(0.5, 2.5, (voxels, 1)), axes.reshape(voxels, -1)])


def plain_signal(x, count, scheme=SCHEME):
    return ball_and_sticks(scheme, x[0], x[1 : count + 1], x[count + 1], x[count + 2 :])


def test_elementary_functions_match_scipy():
    def elementary(x: Floats1, out: Floats2) -> None:
        blocks = len(x) // WIDTH
        source, target = as_rows(x), as_rows(out)
        for i in range(blocks):
            target[i], target[blocks + i] = vecmath.exp(-source[i]), vecmath.log(source[i])
            target[2 * blocks + i], target[3 * blocks + i] = vecmath.scaled_bessel(source[i])

    x, out = np.geomspace(1e-5, 1e5, 4096, dtype=np.float32), np.empty((4, 4096), np.float32)
    kernel(elementary)(x, out)
    x = x.astype(float)
    np.testing.assert_allclose(out[0], np.exp(-x), rtol=3e-6, atol=2e-13)
    np.testing.assert_allclose(out[1], np.log(x), rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(out[2], special.i0e(x), rtol=1e-5)
    np.testing.assert_allclose(out[3], special.i1e(x) / special.i0e(x), rtol=1e-5)


@given(
    st.integers(0, 2**32),
    st.sampled_from([(3, 2, 1), (1, 1, 0), (1, 0, 0), (1, 1, 1), (0, 0, 0), (2, -1, -1)]),
)
def test_eigen_recovers_a_rotated_spectrum(seed, spectrum):
    frame = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    matrix = frame * spectrum @ frame.T
    values, vectors = eigen(matrix[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])
    np.testing.assert_allclose(values, spectrum, atol=1e-5)
    np.testing.assert_allclose(vectors.T * values @ vectors, matrix, atol=1e-5)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 40))
def test_multiply_is_a_matrix_product(rows, inner, columns):
    rng = np.random.default_rng(rows)
    a, b = rng.normal(size=(rows, inner)), rng.normal(size=(inner, columns))
    np.testing.assert_allclose(multiply(a, b), a @ b, atol=1e-4)


@pytest.mark.parametrize("count", range(5))
def test_signal_and_derivatives_match_float64_and_finite_differences(rng, count):
    mixture, solutions = ball_stick().mixture(count), random_solutions(rng, count, 19)
    signals, jacobians = mixture.predict(POINTS, solutions), mixture.jacobian(POINTS, solutions)
    for x, signal, jacobian in zip(solutions, signals, jacobians, strict=True):
        np.testing.assert_allclose(signal, plain_signal(x, count), atol=2e-6)
        steps = list(np.eye(len(x))[: count + 2])
        for j, axis in enumerate(x[count + 2 :].reshape(-1, 3)):
            # The solver's frame: the shortest rotation that takes the nearer pole to the axis.
            pole = 1.0 if axis[2] >= 0 else -1.0
            for tangent in np.array([[1.0, 0, 0], [0, pole, 0]]):
                moved = tangent - (axis + np.array([0, 0, pole])) * (axis @ tangent) / (
                    1 + abs(axis[2])
                )
                steps.append(
                    np.concatenate(
                        [np.zeros(count + 2 + 3 * j), moved, np.zeros(3 * (count - j - 1))]
                    )
                )
        slopes = [
            (plain_signal(x + 1e-6 * s, count) - plain_signal(x - 1e-6 * s, count)) / 2e-6
            for s in steps
        ]
        np.testing.assert_allclose(jacobian, slopes, atol=1e-5)


def test_each_voxel_can_have_its_own_gradients(rng):
    solutions, warps = random_solutions(rng, 2, 21), np.eye(3) + rng.normal(0, 0.1, (21, 3, 3))
    mixture, expected = ball_stick().mixture(2), []
    for x, warp in zip(solutions, warps, strict=True):
        vectors = SCHEME.bvecs @ warp.T
        length = np.maximum(np.linalg.norm(vectors, axis=1), 1e-9)
        expected.append(
            plain_signal(x, 2, Scheme(SCHEME.bvals * length**2, vectors / length[:, None]))
        )
    np.testing.assert_allclose(mixture.predict(POINTS, solutions, warps), expected, atol=2e-6)
    starts = solutions * np.r_[1.2, 0.9, 0.9, 1.1, np.ones(6)]
    found, _ = mixture.solve(
        Observations(POINTS, np.array(expected), warps=warps), starts[:, None], 50, 1e-3
    )
    np.testing.assert_allclose(found[:, 0, :4], solutions[:, :4], atol=2e-3)


@pytest.mark.parametrize("noise", list(Noise))
def test_solver_maximises_each_likelihood_with_weights_and_a_prior(rng, noise):
    sigma, prior_mean, prior_sd = 0.08, 1.2, 0.3
    truth = random_solutions(rng, 1, 6)
    clean = np.array([plain_signal(x, 1) for x in truth])
    measured = np.abs(
        clean + sigma * (rng.normal(size=clean.shape) + 1j * rng.normal(size=clean.shape))
    )
    weights = rng.integers(0, 3, clean.shape) + SCHEME.is_b0

    def deviance(x, voxel):
        signal = plain_signal(np.r_[x[:3], x[3:] / np.linalg.norm(x[3:])], 1)
        if noise == Noise.RICIAN:
            log_density = stats.rice.logpdf(measured[voxel], signal / sigma, scale=sigma)
        else:
            mean = np.hypot(signal, sigma) if noise == Noise.OFFSET_GAUSSIAN else signal
            log_density = stats.norm.logpdf(measured[voxel], mean, sigma)
        return -2 * weights[voxel] @ log_density + ((x[2] - prior_mean) / prior_sd) ** 2

    priors = {"diffusivity": (prior_mean, np.full(6, (sigma / prior_sd) ** 2))}
    observed = Observations(POINTS, measured, noise, np.full(6, sigma**2), weights, priors=priors)
    mixture = ball_stick().mixture(1)
    found, cost = mixture.solve(observed, truth[:, None], 100, 1e-4)
    _, first_cost = mixture.solve(observed, truth[:, None], 0, 0.0)
    for voxel in range(6):
        bounds = [(0, None), (0, None), (0.02, 4)] + [(None, None)] * 3
        best = optimize.minimize(deviance, truth[voxel], (voxel,), bounds=bounds)
        ours = deviance(found[voxel, 0].astype(float), voxel)
        assert ours == pytest.approx(best.fun, abs=0.02)
        fall = (first_cost[voxel, 0] - cost[voxel, 0]) / sigma**2
        assert fall == pytest.approx(deviance(truth[voxel], voxel) - ours, abs=0.01)


def test_bounds_hold_and_the_rest_is_still_optimal():
    measured = plain_signal(np.array([1.0, 6.0]), 0)
    found, _ = (
        ball_stick()
        .mixture(0)
        .solve(Observations(POINTS, measured[None]), np.array([[[0.5, 1.0]]]), 50, 1e-4)
    )
    at_bound = plain_signal(np.array([1.0, 4.0]), 0)
    np.testing.assert_allclose(
        found[0, 0], [measured @ at_bound / (at_bound @ at_bound), 4], rtol=1e-3
    )


@pytest.mark.parametrize("shape", [(1, 1), (7, 14), (40, 33)])
def test_row_means_and_best_probes_equal_numpys(rng, shape):
    values, columns = rng.normal(size=shape), np.arange(shape[1]) % 3 == 0
    np.testing.assert_allclose(
        row_means(values, columns), values[:, columns].mean(axis=1), atol=1e-6
    )
    matches = values @ (responses := rng.normal(size=(len(PROBE_AXES), shape[1]))).T
    match, best, second = best_probes(values, responses)
    np.testing.assert_allclose(match, matches.max(axis=1), rtol=1e-5)
    np.testing.assert_array_equal(best, PROBE_AXES[matches.argmax(axis=1)])
    apart = np.where(np.abs(best @ PROBE_AXES.T) < APART, matches, -np.inf)
    np.testing.assert_array_equal(second, PROBE_AXES[apart.argmax(axis=1)])


@pytest.mark.parametrize(
    ("shape", "spreads"), [((9, 30, 17), 2.0), ((40, 3), (4.2, 0.6)), ((200_000, 1, 2), 2.0)]
)
def test_smoothing_is_scipys(rng, shape, spreads):
    grid = rng.random(shape)
    expected = ndimage.gaussian_filter(grid, spreads, mode="constant", truncate=3)
    np.testing.assert_allclose(smoothed(grid, np.array(spreads)), expected, rtol=0.01)
