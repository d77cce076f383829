"""Motion, dropouts and denoising, on a simulated head; and the masks of real ones."""

import csv
import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcm.core.mixture import Observations
from bids_mcm.demo.dataset import write_description
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.motion import moved_scan, random_motion
from bids_mcm.demo.phantom import angular_errors
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.io.images import open_image
from bids_mcm.io.validator import find_validator, validator_errors
from bids_mcm.preprocess.masks import brain_mask, white_matter_mask
from bids_mcm.preprocess.prediction import regression_on_others
from bids_mcm.spatial.registration import world_points
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import FitSettings
from tests.datasets import DATA, SCHEME, add_run, maps
from tests.io.test_exports import fsl_to_world
from tests.support import only, read_map, read_sidecar, run, unit_peaks, upright

SHAPE, AFFINE = grid(3.0)
AFFINE = AFFINE * [[-1], [1], [1], [1]]  # RAS, as `read_map` returns
TRUTH, CLINICAL = head(SHAPE, AFFINE), protocol({1000: 20})
BRAIN = world_points(SHAPE, AFFINE)[TRUTH.s0 > 0]


def read_confounds(out):
    rows = list(
        csv.DictReader(
            only(out, "*confounds_timeseries.tsv").read_text().splitlines(), delimiter="\t"
        )
    )
    return {
        name: np.array([float(row[name].replace("n/a", "nan")) for row in rows]) for name in rows[0]
    }


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """Stored PIR, so its slices lie across x. Slice 20 of volume 9 lost signal."""
    root, rng = tmp_path_factory.mktemp("moved"), np.random.default_rng(0)
    motion = random_motion(len(CLINICAL), 5, 4, rng)
    data = moved_scan(TRUTH, AFFINE, CLINICAL, motion)
    data[20, :, :, 9] *= 0.4
    add_run(
        root / "bids", data=with_noise(data, 25, rng), scheme=CLINICAL, affine=AFFINE, axes="PIR"
    )
    assert run(root / "bids", root / "out", "--preprocess", "motion", report=True) == 0
    return root, motion


def test_known_motion_is_recovered_and_the_gradients_follow(moved):
    root, motion = moved
    found = read_confounds(root / "out")
    turns = Rotation.from_rotvec(np.column_stack([found[f"rot_{axis}"] for axis in "xyz"]))
    assert (
        np.degrees((turns * Rotation.from_matrix(motion[:, :3, :3]).inv()).magnitude()).max() < 0.5
    )
    shifts = motion[:, :3] @ [*BRAIN.mean(axis=0), 1] - BRAIN.mean(axis=0)
    assert (
        np.linalg.norm(
            np.column_stack([found[f"trans_{axis}"] for axis in "xyz"]) - shifts, axis=1
        ).max()
        < 0.5
    )
    vectors = Rotation.from_matrix(motion[:, :3, :3]).as_rotvec()
    steps = np.abs(np.diff(shifts, axis=0)).sum(axis=1) + 50 * np.abs(np.diff(vectors, axis=0)).sum(
        axis=1
    )
    np.testing.assert_allclose(found["framewise_displacement"][1:], steps, atol=1.0)
    # Turned the wrong way, these would be off by up to 10°.
    image = nib.load(only(root / "out", "*desc-preproc_dwi.nii.gz"))
    written = np.loadtxt(only(root / "out", "*.bvec")).T @ fsl_to_world(image.affine).T
    felt = np.linalg.solve(motion[:, :3, :3], CLINICAL.bvecs[..., None])[..., 0]
    assert np.degrees(np.linalg.norm(written - felt, axis=1)).max() < 0.5
    inner = ndimage.binary_erosion(TRUTH.count == 1)
    assert (
        np.nanmedian(
            angular_errors(unit_peaks(read_map(root / "out", "peaks")), TRUTH.directions)[inner]
        )
        < 1.5
    )


def test_the_dropout_is_left_out_and_listed(moved):
    out = moved[0] / "out"
    assert read_confounds(out)["dropouts"].tolist() == [k == 9 for k in range(len(CLINICAL))]
    assert "volume 9, slice 20" in (out / "sub-01.html").read_text()
    missing = upright(only(out, "*desc-missing_mask.nii.gz"))[ndimage.binary_erosion(TRUTH.s0 > 0)]
    assert np.flatnonzero(missing.any(axis=0)).tolist() == [9]
    assert "Standard deviation over volumes, after" in (out / "sub-01.html").read_text()


@pytest.mark.slow
def test_the_prepared_image_is_reused_and_valid(moved, capsys):
    bids, out = moved[0] / "bids", moved[0] / "out"
    written, before = only(out, "*preproc_dwi.nii.gz").stat().st_mtime_ns, maps(out)
    assert run(bids, out, "--preprocess", "motion") == 0
    assert "already fitted" in capsys.readouterr().err and maps(out) == before
    assert run(bids, out, "--preprocess", "motion", "--selection", "bic") == 0
    assert run(bids, out, "--aligned", "--bootstrap", 5, level="group") == 0
    assert only(out, "*preproc_dwi.nii.gz").stat().st_mtime_ns == written
    assert json.loads(only(out, "*bootmean_dwimap.json").read_text())["Sources"] == [
        "bids::sub-01/dwi/sub-01_desc-preproc_dwi.nii.gz"
    ]
    if validator := find_validator():
        assert validator_errors(validator, out) == []


def test_regression_on_others_is_least_squares_within_each_group(rng):
    signal, groups = (
        rng.normal(size=(7, 7)) @ rng.normal(size=(7, 200)),
        np.array([0, 1, 1, 2, 1, 2, 1]),
    )
    expected = np.zeros((7, 7))
    expected[0, 0] = 1
    for volume in range(1, 7):
        others = np.flatnonzero((groups == groups[volume]) & (np.arange(7) != volume))
        design = np.column_stack([signal[others].T, np.ones(200)])
        expected[volume, others] = np.linalg.lstsq(design, signal[volume])[0][:-1]
    np.testing.assert_allclose(regression_on_others(groups, signal), expected, atol=1e-3)


def test_a_stripped_skull_stays_empty_when_denoised(tmp_path, rng):
    brain, clean = TRUTH.s0[::2, ::2, ::2] > 0, signal(TRUTH, CLINICAL)[::2, ::2, ::2]
    add_run(
        tmp_path / "bids",
        data=with_noise(clean, 40, rng) * brain[..., None],
        scheme=CLINICAL,
        affine=AFFINE,
    )
    assert run(tmp_path / "bids", tmp_path / "out", "--preprocess", "denoise") == 0
    denoised = upright(only(tmp_path / "out", "*preproc_dwi.nii.gz"))
    assert not denoised[~brain].any()
    assert (denoised - clean)[brain].std() < 0.9 * 40


@pytest.mark.parametrize("selection", ["auto", "aicc", "ftest", "generalization", "ard"])
def test_a_missing_sample_takes_no_part(selection):
    signal, missing = DATA.reshape(-1, len(SCHEME)).copy(), np.zeros((60, len(SCHEME)), bool)
    missing[:, 7] = True
    fits = []
    for factor in (1.0, 0.6):
        signal[:, 7] *= factor
        voxels = Voxels(signal, SCHEME, np.ones(60, bool), missing=missing)
        fits.append(
            fit_voxels(calibrate(voxels, FitSettings(selection=selection), Runner()), Runner())
        )
    assert np.mean(fits[0]["count"] == fits[1]["count"]) > 0.9
    assert np.median(np.abs(fits[0]["vf"] - fits[1]["vf"])[20:, 0]) < 0.01
    assert (
        Observations(np.zeros((len(SCHEME), 3)), signal, weights=~missing).counts.max()
        == len(SCHEME) - 1
    )


@pytest.mark.parametrize("selection", ["auto", pytest.param("average", marks=pytest.mark.slow)])
def test_denoising_helps_and_adds_no_fascicle(tmp_path, rng, selection):
    truth = head((46, 54, 9), affine := grid(3.0)[1] + np.outer([0, 0, 1, 0], [0, 0, 0, 63]))
    add_run(
        tmp_path / "bids",
        data=with_noise(signal(truth, SCHEME, radial=0.5), 1000 / 15, rng),
        affine=affine,
    )
    figures = []
    for name, options in (("raw", ()), ("denoised", ("--preprocess", "denoise"))):
        assert run(tmp_path / "bids", tmp_path / name, "--selection", selection, *options) == 0
        count, peaks = (read_map(tmp_path / name, each)[::-1] for each in ("count", "peaks"))
        error = np.nanmean(angular_errors(unit_peaks(peaks), truth.directions))
        figures.append(
            (
                np.mean((count != truth.count)[truth.count > 0]),
                error,
                np.mean(count[(truth.count == 0) & (truth.s0 > 0)] > 0),
            )
        )
    (wrong, error, false), (new_wrong, new_error, new_false) = figures
    assert new_wrong < wrong and new_error < error and new_false <= false
    if selection == "auto":
        assert np.median(
            read_map(tmp_path / "denoised", "sigma")[::-1][truth.s0 > 0]
        ) == pytest.approx(1000 / 15, rel=0.1)


@pytest.mark.slow
def test_non_local_means_and_the_messages(tmp_path, rng, capsys):
    bids, clean = tmp_path / "bids", signal(TRUTH, CLINICAL)[:, :, 12:18]
    add_run(tmp_path / "whole", data=signal(TRUTH, CLINICAL)[::3, ::3, ::3], scheme=CLINICAL)
    data = with_noise(clean, 60, rng)
    data[15, 18, 3, 4] = np.nan
    add_run(bids, data=data, scheme=CLINICAL, affine=AFFINE)
    assert run(tmp_path / "whole", tmp_path / "plain") == 0
    assert capsys.readouterr().err.count("--preprocess") == 1
    assert run(bids, tmp_path / "out", "--preprocess", "motion") == 65
    assert "too thin to register" in capsys.readouterr().err
    write_description(bids, DatasetType="derivative")
    assert run(bids, tmp_path / "out", "--preprocess", "denoise", "--denoiser", "nlm") == 0
    assert "already preprocessed" in read_sidecar(tmp_path / "out")["Warnings"][0]
    inside, denoised = (
        ndimage.binary_erosion(TRUTH.s0[:, :, 12:18] > 0),
        upright(only(tmp_path / "out", "*preproc_dwi.nii.gz")),
    )
    assert np.nanstd((denoised - clean)[inside]) < 0.7 * 60
    assert not upright(only(tmp_path / "out", "*fit_mask.nii.gz"))[15, 18, 3]

    # The prepared image is shared, so other preprocessing must not replace it under a finished
    # analysis.
    other = ("--preprocess", "denoise", "--selection", "bic")
    assert run(bids, tmp_path / "out", *other) == 73
    assert run(bids, tmp_path / "out", *other, "--force") == 0
    assert "desc-bic" in only(tmp_path / "out", "*param-count*.nii.gz").name


def test_masks_of_real_heads_are_whole_brains_and_nothing_else(real_data):
    for path in sorted(real_data.glob("heads/*/dwi/*.nii.gz")):
        image, bvals = open_image(path), np.loadtxt(str(path).replace(".nii.gz", ".bval"))
        data = image.read()
        mask = brain_mask(
            data[..., bvals < 100].mean(axis=-1),
            data[..., bvals > 100].mean(axis=-1),
            image.grid.spacing,
        )
        assert ndimage.label(mask, np.ones((3, 3, 3)))[1] == 1, path.name
        assert (ndimage.binary_fill_holes(mask) == mask).all(), path.name
        assert 1100 < mask.sum() * image.grid.spacing.prod() / 1000 < 1900, path.name  # millilitres


def test_white_matter_loses_rim_and_specks():
    fraction, brain = TRUTH.fractions.sum(axis=-1), TRUTH.s0 > 0
    noisy = np.where(brain & ~ndimage.binary_erosion(brain), 0.5, fraction)
    noisy[tuple(np.argwhere(ndimage.binary_erosion(TRUTH.grey * brain))[0])] = 0.5
    noisy[tuple(np.argwhere(ndimage.binary_erosion(fraction > 0))[0])] = 0
    assert (white_matter_mask(noisy, brain) == (fraction > 0)).all()
