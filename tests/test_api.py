import doctest
import inspect

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import bids_mcm
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import SELECTIONS, FitSettings

SCHEME = protocol({1000: 30})


def assert_well_formed(fit):
    inside = fit.mask
    for name in ("directions", "fractions", "weights", "criterion", "evidence", "s0", "rmse"):
        assert np.isfinite(getattr(fit, name)).all(), name
        assert not getattr(fit, name)[~inside].any(), name
    np.testing.assert_allclose(fit.weights[inside].sum(axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(
        fit.fractions[inside].sum(axis=-1) + fit.isotropic_fraction[inside], 1, atol=1e-5
    )
    np.testing.assert_allclose(
        np.linalg.norm(fit.directions, axis=-1), fit.fractions > 0, atol=1e-4
    )
    assert (np.diff(fit.fractions, axis=-1) <= 0).all()
    assert (fit.count == (fit.fractions > 0).sum(axis=-1)).all()


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("most", [1, 3, 4])
def test_every_selection_gives_well_formed_maps(rng, selection, most):
    truth = phantom((8, 5), rng)
    data, mask = with_noise(signal(truth, SCHEME), 20, rng), rng.random(truth.s0.shape) < 0.9
    fit = bids_mcm.fit(data, SCHEME, mask, selection=selection, max_fascicles=most)
    assert_well_formed(fit)
    assert fit.weights.shape == (6, 8, 5, most + 1)
    assert np.median(angular_errors(fit.directions[1], truth.directions[1])[mask[1], 0]) < 2


def test_the_papers_procedure_on_a_clinical_phantom(rng):
    truth = phantom((25, 20), rng)
    fit = bids_mcm.fit(
        with_noise(signal(truth, SCHEME), 1000 / 30, rng), SCHEME, selection="average"
    )
    assert np.mean(fit.count == truth.count) >= 0.78
    assert np.median(angular_errors(fit.directions[1], truth.directions[1])[..., 0]) < 2


def test_criterion_is_the_aicc_of_the_reported_fit(rng):
    data = with_noise(signal(phantom((4, 4), rng), SCHEME), 30, rng)
    fit = bids_mcm.fit(data, SCHEME, selection="aicc")
    sse, k = np.square(data - fit.predict(SCHEME)).sum(axis=-1), 3.0 * fit.count + 3
    np.testing.assert_allclose(fit.rmse, np.sqrt(sse / 31), rtol=1e-4)
    np.testing.assert_allclose(
        fit.criterion.min(-1), 31 * np.log(sse / 31) + 2 * k + 2 * k * (k + 1) / (30 - k), atol=0.01
    )


@pytest.mark.parametrize("selection", ["aicc", "average"])
def test_noise_free_signals_give_back_their_parameters_and_predict_other_shells(rng, selection):
    truth, scheme = phantom((4, 4), rng), protocol({1000: 30, 2000: 30})
    fit = bids_mcm.fit(signal(truth, scheme), scheme, selection=selection)
    assert (fit.count == truth.count).all()
    np.testing.assert_allclose(fit.parameters["diffusivity"], 1.7e-3, rtol=1e-3)
    np.testing.assert_allclose(
        fit.predict(protocol({3000: 11})), signal(truth, protocol({3000: 11})), atol=25
    )


@pytest.mark.parametrize(
    "selection, noise_model", [("auto", "auto"), ("average", "auto"), ("bic", "rician")]
)
def test_threads_and_chunks_change_no_bit(rng, selection, noise_model):
    truth = head(*grid(8.0))
    inside = truth.s0 > 0
    voxels = Voxels(with_noise(signal(truth, SCHEME), 40, rng)[inside], SCHEME, inside)
    settings = FitSettings(selection=selection, noise_model=noise_model)
    runners = Runner(1), Runner(3, 101), Runner(2, len(voxels) - 1)
    first, *others = (fit_voxels(calibrate(voxels, settings, runner), runner) for runner in runners)
    for maps in others:
        assert {name: values.tobytes() for name, values in maps.items()} == {
            n: v.tobytes() for n, v in first.items()
        }


def test_one_voxel_and_a_dipy_table(rng, caplog):
    truth = phantom((1, 1), rng)
    scheme = bids_mcm.Scheme(gradient_table(SCHEME.bvals, bvecs=SCHEME.bvecs))
    fit = bids_mcm.fit(with_noise(signal(truth, SCHEME), 15, rng)[3, 0, 0], scheme)
    assert fit.count == 2
    assert np.nanmax(angular_errors(fit.directions, truth.directions[3, 0, 0])) < 8
    assert fit.predict(scheme).shape == (31,)
    assert "too few to learn a prior" in caplog.text
    assert fit.settings["MisfitTolerance"]["Source"] == "fallback"


@given(
    arrays(np.float32, (5, 31), elements=st.integers(-1000, 30_000)), st.sampled_from(SELECTIONS)
)
def test_any_finite_signal_gives_well_formed_maps(data, selection):
    data[0] = np.linspace(1000, 200, 31)
    assert_well_formed(bids_mcm.fit(data, SCHEME, selection=selection))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: bids_mcm.fit(np.ones((2, 30)), SCHEME), "31 volumes"),
        (lambda: bids_mcm.fit(np.ones((2, 31)), SCHEME, np.ones(3)), "mask has shape"),
        (lambda: bids_mcm.fit(np.zeros((2, 31)), SCHEME), "no voxel"),
        (lambda: bids_mcm.fit(np.ones((2, 31)), SCHEME, selection="best"), "selection must be"),
        (lambda: bids_mcm.fit(np.ones((2, 31)), SCHEME, diffusivity_prior=(1.7, 0.2)), "mm²/s"),
        (lambda: bids_mcm.fit(np.ones((2, 5)), protocol({1000: 4})), "too small"),
        (lambda: bids_mcm.Scheme([0, 1000], [[0, 0, 0], [0.5, 0, 0]]), "length 0.5"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", ["Scheme", "fit", "rank_models"])
def test_docstrings_describe_every_parameter_and_their_examples_run(name):
    documented = getattr(bids_mcm, name)
    assert all(
        f"\n{each} : " in inspect.getdoc(documented)
        for each in inspect.signature(documented).parameters
    )
    (examples,) = (each for each in doctest.DocTestFinder().find(documented) if each.examples)
    assert doctest.DocTestRunner().run(examples).failed == 0
