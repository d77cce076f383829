"""Local minima would bias the weights, so the fits are held against many SciPy runs."""

import nibabel as nib
import numpy as np
import pytest

from bids_mcm import Scheme
from bids_mcm.core.mixture import Observations
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import wave_vectors
from bids_mcm.fitting.models.ball_stick import ball_stick
from bids_mcm.fitting.models.candidates import THOROUGH, fit_candidates
from tests.oracle import best_sse


def share_near_the_best(scheme, rows, rng, runs=8):
    rows = rows / rows[:, scheme.is_b0].mean(axis=1, keepdims=True)
    costs = fit_candidates(
        ball_stick(), Observations(wave_vectors(scheme), rows), 3, THOROUGH
    ).costs
    assert (np.diff(costs, axis=1) <= 1e-5 * costs[:, :-1]).all(), "a larger candidate fits worse"
    best = np.array(
        [
            [best_sse(scheme, row, count, rng, runs if count else 1) for count in range(4)]
            for row in rows
        ]
    )
    return (len(scheme) * np.log(costs / best) < 1).mean(axis=0)


@pytest.mark.slow
def test_fits_of_a_phantom_reach_the_best_minimum(rng):
    scheme = protocol({1000: 30})
    rows = with_noise(signal(phantom((10, 1), rng), scheme), 1000 / 30, rng).reshape(
        -1, len(scheme)
    )
    assert share_near_the_best(scheme, rows, rng).min() >= 0.95


@pytest.mark.parametrize(
    "dataset, mask",
    [("heads", "heads/sub-01_mask"), pytest.param("prisma", "prisma/mask", marks=pytest.mark.slow)],
)
def test_fits_of_real_voxels_reach_the_best_minimum(real_data, rng, dataset, mask):
    stem = real_data / dataset / "sub-01/dwi/sub-01_dwi"
    inside = nib.load(real_data / f"reference/{mask}.nii.gz").get_fdata() > 0
    rows = rng.choice(
        nib.load(f"{stem}.nii.gz").get_fdata(dtype=np.float32)[inside], 80, replace=False
    )
    assert (
        share_near_the_best(
            Scheme(np.loadtxt(f"{stem}.bval"), np.loadtxt(f"{stem}.bvec")), rows, rng
        ).min()
        >= 0.95
    )
