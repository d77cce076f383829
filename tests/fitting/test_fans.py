"""A bundle that fans is one fascicle, and a crossing stays a crossing."""

from itertools import product

import numpy as np
import pytest

import bids_mcm
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import hemisphere, wave_vectors
from bids_mcm.fitting.models.angular import angular_basis
from bids_mcm.fitting.models.fan import CONCENTRATIONS, FLATNESSES, fit_fans

STRANDS = hemisphere(3000)


def fan_signal(scheme, kappa, flatness, frame):
    """Of sticks alone, summed strand by strand. The `frame` has the axis and the wide way."""
    along, across = np.square(frame @ STRANDS.T)
    density = np.exp(kappa * (along + flatness * across))
    sticks = np.exp(-1.7e-3 * scheme.bvals * np.square(STRANDS @ scheme.bvecs.T))
    return density @ sticks / density.sum()


@pytest.mark.parametrize("shells", [{1000: 30}, {1000: 60, 3000: 60}])
def test_each_shape_fits_its_own_strands_best(rng, shells):
    scheme = protocol(shells)
    shapes = list(product(CONCENTRATIONS, FLATNESSES))
    frames = np.linalg.qr(rng.normal(size=(len(shapes), 3, 3)))[0][:, :2]
    signals = np.array(
        [fan_signal(scheme, *shape, frame) for shape, frame in zip(shapes, frames, strict=True)]
    )
    basis = angular_basis(wave_vectors(scheme), 1.7)
    measured = 0.6 * signals @ basis.vectors
    costs, fractions = fit_fans(
        basis, 1.0, measured, np.ones_like(measured), frames[:, 0], frames[:, 1]
    )
    assert (costs.diagonal() < 1e-3 * np.square(measured).sum(axis=1)).all()
    np.testing.assert_allclose(fractions.diagonal(), 0.6, rtol=0.01)


def test_flat_fans_are_one_fascicle_beside_crossings_that_are_two(rng):
    scheme = protocol({1000: 60, 2500: 60})
    tissue = phantom((14, 14), rng, [(1, 0), (1, 0), (1, 0), (2, 60), (2, 90)])
    clean = signal(tissue, scheme, radial=0.0)
    fan = fan_signal(scheme, 6, 0.6, np.eye(3)[:2])
    clean[2] = 1000 * (0.7 * fan + 0.3 * np.exp(-1.7e-3 * scheme.bvals))
    right = bids_mcm.fit(with_noise(clean, 1000 / 40, rng), scheme).count == tissue.count
    assert right.mean(axis=(1, 2)).min() > 0.9
