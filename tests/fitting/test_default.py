"""The default selection, which learns from the whole scan."""

from dataclasses import replace

import numpy as np
import pytest
from dipy.denoise.localpca import mppca

import bids_mcm
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import SimulatedTissue, protocol, signal, with_noise

CLINICAL, TWO_SHELLS = protocol({1000: 30}), protocol({1000: 30, 2000: 60}, 6)


def accuracy(fit, truth, where=None):
    return np.mean((fit.count == truth.count)[fit.mask if where is None else where])


def clean_phantom(rng, scheme, shape=(20, 20)):
    truth = phantom(shape, rng, grey=True)
    return truth, signal(truth, scheme, rng.normal(1.7, 0.15, truth.s0.shape), radial=0.5)


@pytest.mark.parametrize(
    "snr", [15, 30, 50, np.linspace(20, 60, 20)], ids=["15", "30", "50", "threefold"]
)
def test_the_default_beats_aicc_and_measures_the_noise(rng, snr):
    truth, clean = clean_phantom(rng, CLINICAL)
    data = with_noise(clean, 1000 / snr, rng)
    fit = bids_mcm.fit(data, CLINICAL)
    assert (
        accuracy(fit, truth)
        > accuracy(bids_mcm.fit(data, CLINICAL, selection="aicc"), truth) + 0.03
    )
    np.testing.assert_allclose(
        np.median(fit.parameters["sigma"] * snr / 1000, axis=(0, 1))[2:-2], 1, atol=0.1
    )


@pytest.mark.parametrize("noise_model", ["auto", "rician"])
def test_neither_grey_matter_nor_the_noise_floor_is_read_as_fascicles(rng, noise_model):
    truth, clean = clean_phantom(rng, TWO_SHELLS, (10, 10))
    fit = bids_mcm.fit(with_noise(clean, 40, rng), TWO_SHELLS, noise_model=noise_model)
    assert fit.settings["IsotropicCompartments"] == ["ball", "free", "slow"]
    assert accuracy(fit, truth) > 0.96


def test_the_noise_model_follows_the_data(rng):
    _, clean = clean_phantom(rng, TWO_SHELLS, (10, 10))
    assert (
        bids_mcm.fit(with_noise(clean, 40, rng), TWO_SHELLS).settings["NoiseModel"]
        == "offset-gaussian"
    )
    assert (
        bids_mcm.fit(clean + rng.normal(0, 40, clean.shape), TWO_SHELLS).settings["NoiseModel"]
        == "gaussian"
    )


def test_the_prior_is_learnt_unless_it_is_given(rng):
    truth = phantom((20, 20), rng)
    data = with_noise(signal(truth, CLINICAL, rng.normal(1.3, 0.2, truth.s0.shape)), 15, rng)
    learnt = bids_mcm.fit(data, CLINICAL).settings["DiffusivityPrior"]
    assert (learnt["Mean"], learnt["StandardDeviation"]) == pytest.approx(
        (1.3e-3, 0.2e-3), abs=0.08e-3
    )
    given = bids_mcm.fit(data, CLINICAL, diffusivity_prior=(1.5e-3, 1e-6))
    assert np.median(given.parameters["diffusivity"][1]) == pytest.approx(1.5e-3, rel=0.01)
    tolerant = bids_mcm.fit(data, CLINICAL, misfit_tolerance=0.1)
    assert np.mean(tolerant.count[4] == 1) > 0.9  # so much tolerance hides 45° crossings


def test_crossings_are_not_learnt_as_misfit(rng, caplog):
    truth = phantom((30, 30), rng, classes=[(2, 90), (2, 60)])
    fit = bids_mcm.fit(with_noise(signal(truth, CLINICAL), 30, rng), CLINICAL)
    assert "too few voxels with a single fascicle" in caplog.text
    assert accuracy(fit, truth) > 0.9


def test_unrelated_neighbours_are_not_used(rng):
    data = with_noise(clean_phantom(rng, CLINICAL)[1], 33, rng)
    assert (
        bids_mcm.fit(data, CLINICAL).weights
        == bids_mcm.fit(data, CLINICAL, neighbours=False).weights
    ).all()


def test_bad_voxels_spoil_neither_the_noise_map_nor_their_own_count(rng):
    truth, clean = clean_phantom(rng, CLINICAL)
    bad = (rng.random(truth.s0.shape) < 0.03) | (
        (truth.count == 0) & (rng.random(truth.s0.shape) < 0.05)
    )
    fit = bids_mcm.fit(with_noise(clean, np.where(bad, 100, 25), rng), CLINICAL)
    assert np.quantile(fit.parameters["sigma"], 0.99) < 29
    assert np.mean(fit.count[bad] > truth.count[bad]) < 0.1


@pytest.fixture(scope="module")
def brain():
    return head(*grid(4.0))


def test_neighbours_help_and_keep_borders(rng, brain):
    data, inside = with_noise(signal(brain, CLINICAL, radial=0.5), 50, rng), brain.s0 > 0
    pooled, alone = (
        bids_mcm.fit(data, CLINICAL, inside, neighbours=choice) for choice in (True, False)
    )
    border = inside & np.any(
        [np.roll(brain.count, s, a) != brain.count for a in range(3) for s in (1, -1)], axis=0
    )
    assert accuracy(pooled, brain, border) > max(accuracy(alone, brain, border), 0.9)
    errors = [
        np.nanmedian(angular_errors(fit.directions, brain.directions)) for fit in (pooled, alone)
    ]
    assert errors[0] < 0.6 * errors[1]


def test_a_lesion_and_a_thin_bundle_survive(rng, brain):
    lesion, thin = np.zeros((2, *brain.s0.shape), bool)
    lesion[4:16, 17:23], thin[17, 8:32, 7] = True, True
    lesion &= brain.count > 0
    assert (brain.grey[thin] == 1).all()
    truth = SimulatedTissue(
        brain.directions.copy(),
        brain.fractions.copy(),
        brain.grey * ~thin,
        brain.fluid + 0.5 * lesion,
        brain.s0,
    )
    truth.fractions[lesion] /= 2
    truth.fractions[thin, 0], truth.directions[thin, 0] = 0.5, (0, 1, 0)
    fit = bids_mcm.fit(
        with_noise(signal(truth, CLINICAL, radial=0.5), 33, rng), CLINICAL, truth.s0 > 0
    )
    assert accuracy(fit, truth, lesion) > 0.9
    healthy = (truth.count > 0) & ~lesion
    assert fit.fractions[lesion].sum(-1).mean() < 0.65 * fit.fractions[healthy].sum(-1).mean()
    assert accuracy(fit, truth, thin) > 0.9
    assert not fit.count[np.roll(thin, 1, 0) | np.roll(thin, -1, 2)].any()


def test_denoised_data_gain_no_fascicles(rng, brain):
    slab = replace(brain, **{name: values[:, 14:26] for name, values in vars(brain).items()})
    data = mppca(with_noise(signal(slab, CLINICAL, radial=0.5), 50, rng), patch_radius=2)
    fit = bids_mcm.fit(data, CLINICAL, slab.s0 > 0)
    assert np.mean(fit.count[fit.mask] > slab.count[fit.mask]) < 0.02
    assert accuracy(fit, slab) > 0.95


def test_ex_vivo_diffusivities(rng):
    truth, scheme = phantom((20, 20), rng), protocol({6000: 30})
    fit = bids_mcm.fit(with_noise(signal(truth, scheme, 0.3), 30, rng), scheme)
    assert accuracy(fit, truth) > 0.9
    assert np.median(fit.parameters["diffusivity"][1]) == pytest.approx(0.3e-3, rel=0.05)
