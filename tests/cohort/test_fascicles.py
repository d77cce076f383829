"""The cohort's fascicles and each run's fractions, on arrays with a known truth."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from bids_mcm.cohort import placing
from bids_mcm.cohort.fascicles import find_fascicles
from bids_mcm.cohort.fractions import fit_fractions
from bids_mcm.cohort.pooling import Pool
from bids_mcm.cohort.smoothing import Smoother, fascicle_graph
from bids_mcm.demo.phantom import angular_errors
from bids_mcm.demo.tissue import SimulatedTissue, protocol, signal, with_noise
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.spatial.jacobians import jacobians
from bids_mcm.spatial.warp import Sampler, Warp
from bids_mcm.utils.compute.runner import Runner

SCHEME, TURN = (
    protocol({1000: 30}, 2),
    Rotation.from_rotvec(30 * np.array([2, 1, 2]) / 3, degrees=True).as_matrix(),
)


def centred(size):
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = 1 - size
    return affine, apply_affine(affine, np.moveaxis(np.indices([size] * 3), 0, -1))


(AFFINE, NODES), (RUN_AFFINE, RUN_PLACES) = centred(14), centred(26)
EVERYWHERE = np.ones(NODES.shape[:3], bool)


def tissue(places):
    """One bundle everywhere. A second comes in towards the front, and a third towards the top."""
    x, y, z = np.moveaxis(places, -1, 0)
    one, amounts = (
        np.ones_like(x),
        np.stack([np.ones_like(x), np.clip(y / 5 + 1, 0, 1), np.clip(z / 5, 0, 1)], -1),
    )
    directions = np.stack(
        [
            np.stack(each, -1)
            for each in ((one, y / 60, 0 * x), (0 * x, one, z / 60), (x / 60, 0 * x, one))
        ],
        -2,
    )
    fractions = 0.8 * amounts / amounts.sum(axis=-1, keepdims=True)
    directions *= (fractions > 0)[..., None] / np.linalg.norm(directions, axis=-1, keepdims=True)
    return SimulatedTissue(directions, fractions, 0 * x, 0 * x, 1000 * one)


TRUTH = tissue(NODES)


def voxels(truth, scheme=SCHEME, noise=None, gain=1):
    data = signal(truth, scheme, radial=0.4)
    data = data if noise is None else with_noise(data, 33, noise)
    return Voxels(gain * data.reshape(-1, len(scheme)), scheme, np.ones(truth.s0.shape, bool))


def place(run, nodes, **options):
    return placing.place(run, Sampler.on_one_grid(run.mask, nodes), **options)


def smooth_along(cohort, table):
    present = cohort.vf > 0
    graph = fascicle_graph(EVERYWHERE, cohort.directions, present)
    return Smoother.along(graph, cohort.directions[present], np.full(3, 2.0))(table)


@pytest.fixture(scope="module")
def cohort():
    """Three protocols, one of them too short to show a crossing alone, and gains that differ a
    hundredfold.
    """
    pool, rng = Pool.empty(EVERYWHERE.size), np.random.default_rng(0)
    for number, scheme in enumerate(
        [SCHEME, protocol({1000: 12}), protocol({700: 20, 2000: 40})] * 3
    ):
        run = voxels(TRUTH, scheme, rng, gain := 10 ** (number / 4))
        pool.add(place(run, EVERYWHERE, sigma=np.full(len(run), 33 * gain)))
    return find_fascicles(pool, 3, Runner())


def fractions(cohort, placed):
    return fit_fractions(placed, cohort.directions, cohort.vf, cohort.kernel)


def test_mixed_protocols_give_the_true_fascicles(cohort):
    true, count = TRUTH.fractions.reshape(-1, 3), TRUTH.count.ravel()
    clear = ((true == 0) | (true > 0.2)).all(axis=1)
    for n in (1, 2, 3):
        assert (cohort.count[clear & (count == n)] == n).mean() > 0.95
    assert (
        np.nanmedian(angular_errors(cohort.directions, TRUTH.directions.reshape(-1, 3, 3))[clear])
        < 2.5
    )


def bent(places):
    return places + 1.5 * np.sin(places[..., [1, 2, 0]] / 9)


def test_a_turned_and_warped_head_gives_the_same_fractions(cohort):
    origins = straight = RUN_PLACES @ TURN  # where each voxel of the run lies in the template
    for _ in range(20):
        origins = straight - (bent(origins) - origins)
    moved = tissue(origins)
    # Fibres follow the warp, whole: not only its rotation, which is all that the method uses.
    along = (
        bent(origins[..., None, :] + 1e-3 * moved.directions) - bent(origins)[..., None, :]
    ) @ TURN.T
    moved = replace(
        moved, directions=along / np.maximum(np.linalg.norm(along, axis=-1, keepdims=True), 1e-12)
    )
    warp = Warp(bent(NODES) @ TURN.T, RUN_AFFINE, voxels(moved).mask)
    placed = placing.place(
        voxels(moved), warp.sampler(EVERYWHERE), jacobians(warp.points, AFFINE, EVERYWHERE)
    )
    unturned, crossing = fractions(cohort, place(voxels(TRUTH), EVERYWHERE)), cohort.count > 1

    def misses(turns):
        found = fractions(cohort, replace(placed, turns=np.ascontiguousarray(turns)))
        return np.abs(found.vf - unturned.vf)[crossing].max(axis=1).mean(), np.median(found.error)

    right, wrong = misses(placed.turns), misses(placed.turns.mT)
    assert right[0] < 0.02 and wrong[0] > 0.1
    assert wrong[1] > 3 * right[1]


def test_a_lost_fascicle_is_near_zero_and_an_unscanned_voxel_has_no_value(cohort):
    run = voxels(replace(TRUTH, fractions=TRUTH.fractions * [1, 0, 1]))
    scanned = NODES[..., 0] < 8
    found = fractions(
        cohort, place(replace(run, signal=run.signal[scanned.ravel()], mask=scanned), EVERYWHERE)
    )
    assert np.array_equal(np.isnan(found.vf).all(axis=1), ~scanned.ravel())
    lost, kept = (
        (np.abs(cohort.directions[..., axis]) > 0.9) & (cohort.count > 1)[:, None]
        for axis in (1, 0)
    )
    assert abs(np.nanmedian(found.vf[lost])) < 0.05
    assert np.nanmedian(found.vf[kept] / cohort.vf[kept]) == pytest.approx(1, abs=0.15)


def test_smoothing_stays_within_a_bundle(cohort):
    present = cohort.vf > 0
    along_y = np.abs(cohort.directions[present][:, 1]) > 0.7
    changes = np.column_stack([along_y, -1.0 * along_y]).astype(np.float32)
    np.testing.assert_allclose(smooth_along(cohort, changes), changes, atol=1e-5)


def test_a_change_that_everybody_shares_is_smoothed_too(cohort, rng):
    """Smoothing only the spread about it would leave the mean's noise, and make it significant."""
    draws = [smooth_along(cohort, rng.normal(size=((cohort.vf > 0).sum(), 30))) for _ in range(5)]
    t = [each.mean(axis=1) / each.std(axis=1, ddof=1) * np.sqrt(30) for each in draws]
    assert np.std(t) == pytest.approx(1, abs=0.25)


def level(cohort, run, **options):
    """The mean fraction of the voxels with one fascicle."""
    return fractions(cohort, place(run, EVERYWHERE, **options)).vf[cohort.count == 1, 0].mean()


def test_the_noise_floor_does_not_lower_a_noisy_scans_fractions(cohort, rng):
    scheme = protocol({2000: 40}, 8)
    clean = voxels(TRUTH, scheme)
    noisy = replace(clean, signal=with_noise(clean.signal, 100, rng))
    true, sigma = level(cohort, clean), np.full(len(noisy), 100.0)
    assert level(cohort, noisy, sigma=sigma, magnitude=False) < 0.92 * true
    assert level(cohort, noisy, sigma=sigma) == pytest.approx(true, rel=0.06)


@pytest.mark.parametrize(
    "scheme", [protocol({1060: 30}), protocol({920: 64}), protocol({1000: 20})]
)
def test_one_scan_of_another_protocol_is_measured_like_the_rest(cohort, scheme):
    assert level(cohort, voxels(TRUTH, scheme)) == pytest.approx(
        level(cohort, voxels(TRUTH)), rel=0.015
    )


def test_water_lowers_every_fraction_alike_however_many_cross(cohort):
    dry = voxels(TRUTH)
    wet = replace(
        dry, signal=(0.9 * dry.signal + 100 * np.exp(-0.003 * SCHEME.bvals)).astype(np.float32)
    )
    before, after = (fractions(cohort, place(run, EVERYWHERE)).vf.sum(axis=1) for run in (dry, wet))
    for count in (1, 2, 3):
        assert after[cohort.count == count].mean() / before[
            cohort.count == count
        ].mean() == pytest.approx(0.9, abs=0.015)
