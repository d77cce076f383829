"""The F-test, generalization error and ARD, and the comparison of two analyses."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

import bids_mcm
from bids_mcm import compare
from bids_mcm.core.mixture import Observations
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import shell_index, wave_vectors
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.agreement import agreement
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.fitting.models.ball_stick import ball_stick
from bids_mcm.fitting.models.candidates import THOROUGH, fit_candidates
from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.selection import ard, chain, generalization
from bids_mcm.fitting.selection.ftest import nested_tests
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import FitSettings
from tests.datasets import DATA, SCHEME, TRUTH, add_run, noisy
from tests.io.test_exports import assert_true_directions, read_samples
from tests.support import only, read_map, run, upright

RIVALS = ("ftest", "generalization", "ard")
SHORT = {"ard_burn_in": 120, "ard_jumps": 100, "ard_sample_every": 10}


@pytest.mark.parametrize("selection", RIVALS)
def test_each_counts_fascicles_at_64_directions(rng, selection):
    truth, scheme = phantom((8, 8), rng), protocol({1000: 64})
    fit = bids_mcm.fit(
        with_noise(signal(truth, scheme), 1000 / 30, rng), scheme, selection=selection
    )
    assert np.mean(fit.count == truth.count) >= 0.75
    assert np.nanmedian(angular_errors(fit.directions, truth.directions)[1]) < 2
    np.testing.assert_allclose(fit.weights.sum(axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(fit.fractions.sum(axis=-1) + fit.isotropic_fraction, 1, atol=1e-5)


@pytest.mark.parametrize("selection", ["generalization", "ard"])
def test_the_seed_alone_decides(selection):
    voxels = Voxels(noisy(DATA, 30).reshape(-1, len(SCHEME)), SCHEME, np.ones(DATA.shape[:3], bool))

    def maps(runner, seed):
        settings = FitSettings(
            selection=selection, random_seed=seed, **SHORT if selection == "ard" else {}
        )
        return fit_voxels(calibrate(voxels, settings, runner), runner)

    first, second, other = maps(Runner(1), 3), maps(Runner(2, 23), 3), maps(Runner(1), 4)
    assert all(np.array_equal(first[name], second[name]) for name in first)
    assert not np.array_equal(first["criterion"], other["criterion"])


def test_f_tests_by_hand():
    sse = np.array([[100.0, 20, 19, 5], [100, 95, 90, 88]])
    p, kept = nested_tests(sse, np.array([2, 5, 8, 11]), np.array([31, 31]), 0.01)
    np.testing.assert_allclose(
        p[0, 1:],
        stats.f.sf(
            [80 / 3 / (20 / 26), 1 / 3 / (19 / 23), 15 / 6 / (5 / 20)], [3, 3, 6], [26, 23, 20]
        ),
    )
    assert kept.tolist() == [3, 0]


@pytest.mark.parametrize("level", [0.05, 0.01])
def test_the_f_tests_false_positives_follow_its_level(rng, level):
    """A stick is free to point anywhere, which the F distribution does not know: the rate is above
    the level.
    """
    truth, scheme = phantom((60, 60), rng, classes=((1, 0),)), protocol({1000: 64})
    clean = signal(truth, scheme)
    fit = bids_mcm.fit(
        clean + rng.normal(0, 33, clean.shape),
        scheme,
        selection="ftest",
        ftest_level=level,
        max_fascicles=2,
    )
    assert 0.7 * level < np.mean(fit.count == 2) < 3 * level


def test_point632_plus_by_hand():
    # R = (2 - 1)/(5 - 1) = 1/4, so w = 0.632/(1 - 0.368/4) = 0.69604. Then no overfitting; then
    # more than total.
    errors = generalization.point632_plus(
        np.array([1.0, 2, 1]), np.array([2.0, 1.5, 6]), np.array([5.0, 5, 5])
    )
    np.testing.assert_allclose(
        errors, [1.69604, 0.368 * 2 + 0.632 * 1.5, 0.368 + 0.632 * 6 + 4 * 0.368], rtol=1e-5
    )


def test_the_prediction_error_of_a_ball_is_that_of_a_plain_mean(rng):
    """On one shell with one b0, the ball predicts the mean of the weighted volumes that it is
    given.
    """
    scheme = protocol({1000: 30})
    y = np.hstack([1, rng.normal(0.4, 0.05, 30)]).astype(np.float32)
    observed, shells = Observations(wave_vectors(scheme), y[None]), shell_index(scheme)
    counts = generalization.draw_counts(shells, 0)[:, 1:]
    squares = np.square(y[1:] - (counts @ y[1:] / 30)[:, None])
    left_out = np.mean([squares[counts[:, i] == 0, i].mean() for i in range(30)])
    fits = fit_candidates(ball_stick(), observed, 0, THOROUGH)
    error = generalization.prediction_errors(ball_stick(), observed, fits, shells, 0)
    assert error[0, 0] == pytest.approx(0.368 * y[1:].var() + 0.632 * left_out, rel=0.005)


@pytest.mark.parametrize("count", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_the_chains_sample_a_posterior_that_can_be_integrated(rng, count):
    """Few noisy volumes leave it broad, so draws from the prior, weighted by the likelihood,
    integrate it.
    """
    scheme, chains, draws = protocol({1000: 9}, 2), 384, 1_500_000
    q = wave_vectors(scheme)
    y = (
        0.5 * np.exp(-1.5 * scheme.bvals / 1000)
        + 0.5 * np.exp(-1.5 * q[:, 2] ** 2)
        + rng.normal(0, 0.15, 11)
    )
    axes = rng.normal(size=(draws, count, 3))
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    d, f = rng.uniform(0.02, 4, draws), rng.uniform(size=(draws, count))
    if count == 2:  # half of the second fractions are drawn evenly in their logarithm
        f[::2, 1] = chain.SMALLEST_FRACTION ** f[::2, 1]
    drawn = 1 + 1 / (f[:, 1:] * -np.log(chain.SMALLEST_FRACTION))
    prior = (f.sum(axis=1) < 1) * np.prod(1 / (1 - f[:, 1:]) / -np.log1p(-f[:, 1:]) / drawn, axis=1)
    shape = (1 - f.sum(axis=1))[:, None] * np.exp(-np.outer(d, scheme.bvals / 1000))
    shape += np.einsum("vj,vjn->vn", f, np.exp(-d[:, None, None] * np.square(axes @ q.T)))
    norm = np.square(shape).sum(axis=1)
    s0 = shape @ y / norm
    weight = prior * norm**-0.5 * (y @ y - s0**2 * norm) ** -5  # S0 and σ integrated out

    def summaries(s0, d, f, axes):
        return np.column_stack(
            [s0, d / 4, f[:, 0], f[:, 0] ** 2, f[:, -1] > 0.05, axes[:, 0, 2] ** 2]
        )

    exact = weight @ summaries(s0, d, f, axes) / weight.sum()
    # Each gets its own random stream.
    copies = (y + rng.normal(0, 1e-6, (chains, 11))).astype(np.float32)
    frames = Rotation.random(chains, random_state=rng).as_matrix()[:, :count]
    start = Candidate(
        np.full((chains, 1), 0.4),
        np.full((chains, count), 0.3),
        frames,
        {"diffusivity": np.ones(chains)},
        {},
    )
    settings = FitSettings(selection="ard", ard_jumps=40_000, ard_sample_every=50)
    states = ard.draw_states(ball_stick(), Observations(q, copies), start, settings, 0)
    # A fraction takes thousands of sweeps to roam its whole range.
    states = states[:, 200:].reshape(-1, 2 + 4 * count)
    fascicles = states[:, 2:].reshape(-1, count, 4)
    sampled = summaries(states[:, 0], states[:, 1], fascicles[..., 0], fascicles[..., 1:]).mean(
        axis=0
    )
    np.testing.assert_allclose(sampled, exact, atol=0.012)


def test_relabelling_undoes_swaps(rng):
    axes = np.eye(3)[None, None] + rng.normal(0, 0.05, (4, 50, 3, 3))
    fractions = np.broadcast_to([0.4, 0.3, 0.1], (4, 50, 3))
    order = rng.permuted(np.broadcast_to(np.arange(3), (4, 50, 3)), axis=2)
    order[:, :20] = np.arange(3)
    found, _ = ard.relabel(
        np.take_along_axis(fractions, order, 2), np.take_along_axis(axes, order[..., None], 2)
    )
    np.testing.assert_array_equal(found, fractions)


def test_ard_feeds_the_export_and_its_fractions_are_tested(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for number in range(3):
        add_run(bids, f"sub-0{number + 1}", noisy(signal(TRUTH, SCHEME), 5 + number), axes="PSR")
    assert run(bids, out, "--selection", "ard") == 0
    assert (
        run(
            bids,
            out,
            "--selection",
            "ard",
            "--participant-label",
            "01",
            "--export",
            "bedpostx",
            "--bootstrap",
            5,
        )
        == 0
    )
    f, axes, affine = read_samples(only(out, "*.bedpostX"))
    dyads = np.linalg.eigh(np.einsum("...si,...sj->...ij", axes, axes))[1][..., -1]
    assert_true_directions(dyads * (f.mean(axis=-1, keepdims=True) > 0.05), affine)
    np.testing.assert_allclose(
        upright(only(out, "mean_f2samples*")), read_map(out, "vfmean")[..., 1], atol=1e-4
    )
    assert run(bids, out, "--selection", "ard", "--aligned", level="group", report=True) == 0
    for source in ("sub-01", "space-aligned"):
        significant = upright(only(out, f"{source}*contrast-f2_desc-fdrArd_mask.nii.gz")) > 0
        assert np.mean(significant == (TRUTH.count == 2)) > 0.95
    assert "automatic relevance" in (out / "group.html").read_text()


@pytest.mark.parametrize(
    "options",
    [
        {"selection": "ard", "model": "watson"},
        {"selection": "ard", "ard_jumps": 10},
        {"selection": "ftest", "noise_model": "rician"},
        {"selection": "ftest", "ftest_level": 5},
        {"ftest_level": 0.05},
    ],
)
def test_options_that_cannot_work_are_refused(options):
    with pytest.raises(ValueError):
        bids_mcm.fit(DATA, SCHEME, **options)


def test_agreement_by_hand():
    x, y, none, tilted = [1, 0, 0], [0, 1, 0], [0, 0, 0], [np.cos(0.1), 0, np.sin(0.1)]
    first = np.array([[x, y], [x, none], [none, none], [x, none]], float)
    second = np.array([[y, tilted], [y, tilted], [none, none], [y, none]], float)
    figures = agreement(
        (np.array([0.3, 0.5, 1, 0.1]), np.array([0.3, 0.3, 1, 0.7])), (first, second)
    )
    assert figures == pytest.approx(
        {"dice_iso_0.2": 6 / 7, "dice_iso_0.4": 1 / 2, "dice_iso_0.6": 2 / 3, "dice_iso_0.8": 1}
        | {
            "generalized_dice": 4 / 6,
            "same_count": 3 / 4,
            "median_angle": np.degrees(0.1),
            "f1": 6 / 9,
        }
    )


def test_comparing_two_analyses(tmp_path, capsys):
    add_run(tmp_path / "a", axes="LAS")
    add_run(tmp_path / "b", axes="PSR")
    assert run(tmp_path / "a", tmp_path / "A") == 0
    assert run(tmp_path / "b", tmp_path / "B", "--selection", "bic", "--max-fascicles", 1) == 0
    first, second = (str(only(tmp_path / name, "*param-count*.gz")) for name in "AB")
    assert compare.main([first, second]) == 0
    figures = dict(line.split("\t") for line in capsys.readouterr().out.splitlines())
    assert (figures["voxels"], float(figures["generalized_dice"])) == (
        "60",
        pytest.approx(0.5, abs=0.03),
    )
    assert compare.main([first, str(tmp_path)]) == 64
    assert compare.main([first, second.replace("sub-01_", "sub-02_")]) == 66
