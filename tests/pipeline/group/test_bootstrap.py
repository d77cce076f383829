"""One participant: repeated scans and the wild bootstrap."""

import numpy as np
import pytest
from scipy import stats

from bids_mcm.demo.head import head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.bootstrap import bootstrap_repeats, bootstrap_scan
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.io.discovery import find_runs
from bids_mcm.io.scan import load_scan
from bids_mcm.io.series import open_series
from bids_mcm.pipeline.participant.steps.repeats import joined, onto_first
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import FitSettings, Query, ReadSettings
from tests.datasets import add_run, contents
from tests.studies import (
    AFFINE,
    SCHEME,
    SHORT_SCHEME,
    SMALL,
    about,
    fit,
    group,
    motion,
    moved_head,
    rates,
    scan,
    significant,
    statmap,
    upright_grid,
)
from tests.support import only, read_map, read_sidecar, run, unit_peaks

TRUTH = phantom((12, 12), np.random.default_rng(3))


def load_scans(bids):
    runs = find_runs(Query(bids), ReadSettings()).runs
    return [load_scan(open_series(each, ReadSettings()), Runner(), None) for each in runs]


def written(folder, pattern):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob(pattern)}


@pytest.fixture(scope="module")
def lone(tmp_path_factory):
    """Plain `participant`, then plain `group`, with no template."""
    root = tmp_path_factory.mktemp("lone")
    scan(root / "bids", "sub-01", TRUTH)
    fit(root / "bids", root / "out")
    assert group(root / "bids", root / "out") == 0
    return root / "out"


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Two repeats of a small phantom, fitted and tested."""
    root = tmp_path_factory.mktemp("pair")
    for number in (1, 2):
        scan(root / "bids", f"sub-01_run-{number}")
    fit(root / "bids", root / "out")
    assert group(root / "bids", root / "out", "--aligned", "--bootstrap", 10) == 0
    return root


def test_false_discoveries_and_power_of_one_scan(lone):
    false, power = rates(significant(lone / "sub-01", "w3"), TRUTH.count == 3)
    assert false <= 0.05
    assert power >= 0.8
    assert about(lone / "sub-01")["Bootstrap"] == {
        "Method": "wild bootstrap",
        "Replicates": 100,
        "RandomSeed": 0,
    }


def test_the_maps_follow_from_the_replicates_moments(lone):
    white = read_map(lone, "vfiso") < 0.8
    mean, variance = (read_map(lone, name)[white, 2] for name in ("bootmean", "bootvariance"))
    z = (mean - 0.25) / np.maximum(np.sqrt(variance), 0.1)
    np.testing.assert_allclose(statmap(lone, "w2", "z")[white], z, atol=1e-5)
    q = statmap(lone, "w2", "q")
    np.testing.assert_allclose(q[white], stats.false_discovery_control(stats.norm.sf(z)), rtol=1e-4)
    assert (q[~white] == 1).all()


@pytest.mark.parametrize("count", [1, 2])
def test_cones_hold_the_true_direction(lone, count):
    errors = angular_errors(TRUTH.directions, unit_peaks(read_map(lone, "peaks")))
    here = (TRUTH.count == count) & (read_map(lone, "count") == count)
    assert 0.90 <= (errors <= read_map(lone, "cone"))[here, :count].mean() <= 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    ("repeats", "scheme", "least_power"),
    [
        (2, SCHEME, 0.8),
        (6, SHORT_SCHEME, 0.9),
        (10, SCHEME, 0.9),
    ],
)
def test_false_discoveries_and_power_of_repeats(bids, out, repeats, scheme, least_power):
    for number in range(repeats):
        scan(bids, f"sub-01_run-{number}", TRUTH, scheme=scheme)
    fit(bids, out)
    assert group(bids, out, "--aligned", "--bootstrap", 40) == 0
    false, power = rates(significant(out / "sub-01", "w3"), TRUTH.count == 3)
    assert false <= 0.05
    assert power >= least_power
    assert only(out / "sub-01", "*w3_stat-z_statmap.nii.gz").name.startswith("sub-01_model-")


def test_an_artefact_that_every_repeat_shares_is_not_taken_for_fascicles(rng):
    clean, mask = signal(TRUTH, SHORT_SCHEME, radial=0.3), TRUTH.s0 > 0
    spoilt = (clean + rng.normal(0, 25, clean.shape))[mask].astype(np.float32)
    scans = [Voxels(with_noise(spoilt, 20, rng), SHORT_SCHEME, mask) for _ in range(4)]
    counts = [
        fit_voxels(calibrate(each, FitSettings(), Runner()), Runner())["count"]
        for each in (scans[0], joined(scans))
    ]
    alone, together = (np.mean(count > TRUTH.count[mask]) for count in counts)
    assert together <= alone + 0.02


def test_the_papers_selection_keeps_the_papers_bootstrap(pair, out):
    fit(pair / "bids", out, "--selection", "average", "--aligned", "--bootstrap", 5)
    assert (
        read_sidecar(out, "repeatmean")["Bootstrap"]["Method"]
        == "volumes drawn from 2 repeated scans"
    )
    assert "fitted together" in read_sidecar(pair / "out", "repeatmean")["Bootstrap"]["Method"]


def test_threads_and_chunks_change_nothing(rng):
    clean, mask = signal(SMALL, SCHEME).reshape(-1, len(SCHEME)), SMALL.s0 > 0
    scans = [
        calibrate(Voxels(with_noise(clean, 33, rng), SCHEME, mask), FitSettings(), Runner())
        for _ in range(2)
    ]
    one, many = (
        bootstrap_scan(scans[0], 5, 8, runner) | bootstrap_repeats(scans, 5, 8, runner)
        for runner in (Runner(1), Runner(3, chunk=100))
    )
    np.testing.assert_equal(one, many)


@pytest.mark.slow
def test_the_seed_decides_the_maps(pair, tmp_path):
    def maps(name, *options):
        assert run(pair / "bids", tmp_path / name, "--aligned", "--bootstrap", 8, *options) == 0
        return contents(tmp_path / name, "*variance_dwimap.nii.gz")

    first, other = maps("first", "--nprocs", 1), maps("other", "--random-seed", 1)
    assert len(first) == 3
    assert maps("again", "--nprocs", 2) == first
    assert all(other[name] != first[name] for name in first)


def test_the_group_level_reuses_a_bootstrap_unless_another_is_asked_for(bids, out):
    scan(bids, "sub-01")
    fit(bids, out, "--bootstrap", 7)
    before = written(out, "*bootmean*")
    assert group(bids, out) == group(bids, out, "--bootstrap", 7) == 0
    assert written(out, "*bootmean*") == before
    assert about(out / "sub-01")["Bootstrap"]["Replicates"] == 7
    assert group(bids, out, "--bootstrap", 9) == 0
    assert about(out / "sub-01")["Bootstrap"]["Replicates"] == 9


def test_force_redoes_a_bootstrap_at_its_size(pair, copy, bids, out):
    copy(pair)
    before = written(out, "*repeatmean*")
    assert group(bids, out, "--aligned", "--force") == 0
    assert written(out, "*repeatmean*") != before
    assert about(out / "sub-01")["Bootstrap"]["Replicates"] == 10


@pytest.mark.slow
def test_the_group_level_redoes_pooled_maps_after_a_refit(pair, copy, bids, out):
    copy(pair)
    scan(bids, "sub-01_run-2", seed=1)
    fit(bids, out)
    assert group(bids, out, "--aligned", "--bootstrap", 10) == 0
    assert not np.array_equal(read_map(out, "repeatmean"), read_map(pair / "out", "repeatmean"))
    scan(bids, "sub-01_run-2", seed=2)
    fit(bids, out)
    assert group(bids, out, "--aligned") == 0
    assert read_sidecar(out, "repeatmean")["Bootstrap"]["Replicates"] == 100
    np.testing.assert_array_equal(
        statmap(out / "sub-01", "w2", "effect")[1:], read_map(out, "repeatmean")[1:, ..., 2]
    )


def test_a_refit_removes_the_pooled_maps_of_the_old_fit(pair, copy, bids, out):
    copy(pair)
    scan(bids, "sub-01_run-2", seed=1)
    fit(bids, out)
    assert not written(out / "sub-01", "*repeatmean*") | written(out / "sub-01", "*_statmap*")


def test_a_new_bootstrap_removes_the_tests_of_the_old_one(pair, copy, bids, out):
    copy(pair)
    fit(bids, out, "--aligned", "--bootstrap", 6)
    assert not written(out / "sub-01", "*_statmap*")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"scheme": SHORT_SCHEME}),
        ({}, {"scheme": protocol({2000: 64})}),
        ({}, {"EchoTime": 0.12}),
        ({"PhaseEncodingDirection": "j"}, {"PhaseEncodingDirection": "j-"}),
        ({"MultipartID": "a"}, {"MultipartID": "a"}),
    ],
    ids=["directions", "b-value", "echo time", "phase encoding", "parts"],
)
def test_what_is_no_repeat(bids, out, first, second):
    scan(bids, "sub-01_run-1", **first)
    scan(bids, "sub-01_run-2", **second)
    fit(bids, out, "--separate-runs")
    assert group(bids, out, "--aligned", "--separate-runs", "--bootstrap", 5) == 0
    assert (len(written(out, "*bootmean*.nii.gz")), written(out, "*repeatmean*")) == (2, {})


def test_a_repeat_is_given_the_first_ones_gain_and_order_of_volumes(bids, rng):
    clean, order = signal(SMALL, SCHEME), rng.permutation(len(SCHEME))
    add_run(bids, "sub-01_run-1", clean, SCHEME, AFFINE)
    add_run(
        bids,
        "sub-01_run-2",
        3 * clean[..., order],
        Scheme(SCHEME.bvals[order], -SCHEME.bvecs[order]),
        axes="LPS",
    )
    first, second = load_scans(bids)
    np.testing.assert_allclose(
        onto_first(first, second, aligned=True).voxels.signal, first.voxels.signal, rtol=1e-5
    )


@pytest.fixture(scope="module")
def turned(tmp_path_factory):
    """The head turned by 15° and shifted between two runs."""
    root, (shape, affine) = tmp_path_factory.mktemp("turned"), upright_grid(6.0)
    truth = head(shape, affine)
    scan(root / "bids", "sub-01_run-1", truth, affine, SHORT_SCHEME, snr=60)
    moved = moved_head(shape, affine, motion((5, -10, 10), (3, -2, 2)))
    scan(root / "bids", "sub-01_run-2", moved, affine, SHORT_SCHEME, snr=60)
    fit(root / "bids", root / "out")
    return root, truth


def test_a_turned_repeat_is_aligned_and_its_gradients_turn_with_it(turned):
    root, truth = turned
    first, second = load_scans(root / "bids")
    repeat = onto_first(first, second, aligned=False)
    voxels, covered = repeat.voxels, repeat.covered
    # Plain tensors of the aligned repeat must point along the first run's fascicles.
    single = (truth.count[voxels.mask] == 1) & covered
    g, b = voxels.scheme.bvecs, voxels.scheme.bvals
    terms = np.column_stack(
        [-b[:, None] * (g[:, :, None] * g[:, None]).reshape(-1, 9), np.ones(len(b))]
    )
    tensors = np.linalg.lstsq(terms, np.log(np.maximum(voxels.signal[single], 1)).T)[0][
        :9
    ].T.reshape(-1, 3, 3)
    axes, true = (
        np.linalg.eigh(tensors)[1][..., -1],
        truth.directions[voxels.mask][single].sum(axis=1),
    )
    assert covered.mean() > 0.9
    assert np.median(np.degrees(np.arccos(np.abs((axes * true).sum(axis=1))))) < 3


@pytest.mark.slow
def test_a_bootstrap_that_took_the_runs_for_aligned_is_not_reused_without_that_option(
    turned, copy, bids, out
):
    copy(turned[0])
    assert group(bids, out, "--aligned", "--bootstrap", 5) == 0
    unaligned = read_map(out, "repeatmean")
    assert group(bids, out) == 0
    assert not np.array_equal(read_map(out, "repeatmean"), unaligned)


@pytest.mark.slow
def test_repeats_that_moved(turned, pair, copy, bids, out):
    copy(turned[0])
    assert run(bids, out, "--bootstrap", 10, level="group", report=True) == 0
    false, power = rates(significant(out / "sub-01", "w3"), turned[1].count == 3)
    assert false <= 0.05
    assert power >= 0.8
    assert "mixes bundles at their borders" in (out / "sub-01.html").read_text()
    assert "Interpolated" not in about(pair / "out/sub-01")["Bootstrap"]


def test_repeats_of_a_slab_too_thin_to_align_are_refused(bids, out, capsys):
    shape, affine = upright_grid(6.0)
    affine[2, 3] = 6
    tissue = head((*shape[:2], 2), affine)
    for number in (1, 2):
        scan(bids, f"sub-01_run-{number}", tissue, affine, SHORT_SCHEME)
    fit(bids, out)
    assert group(bids, out, "--bootstrap", 5) == 65
    assert "--aligned" in capsys.readouterr().err.rpartition("Error")[2]
