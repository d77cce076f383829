"""MP-PCA against NumPy's `eigh`, DIPY's and MRtrix's."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.denoise.localpca import mppca
from hypothesis import given
from hypothesis import strategies as st

from bids_mcm.preprocess.mppca import denoise_mppca
from bids_mcm.utils.compute.runner import Runner


def low_rank(rng, volumes, shape, rank):
    clean = 100 + 5 * np.tensordot(
        rng.normal(size=(volumes, rank)), rng.normal(size=(rank, *shape)), 1
    )
    return clean, (clean + rng.normal(size=clean.shape)).astype(np.float32)


def by_eigh(patch):
    """One patch of shape (volumes, X, Y, Z), denoised in float64 with all of its eigenvectors."""
    rows = patch.reshape(len(patch), -1).T.astype(float)
    voxels, volumes = rows.shape
    centred = rows - rows.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / voxels)
    noise = values[-(voxels - 1) :]
    while noise[-1] - noise[0] > 4 * np.sqrt(len(noise) / voxels) * max(noise.mean(), 0):
        noise = noise[:-1]
    kept = vectors[:, values >= (1 + np.sqrt(volumes / voxels)) ** 2 * noise.mean()]
    return np.maximum(centred @ kept @ kept.T + rows.mean(axis=0), 0).T.reshape(patch.shape)


def denoised(volumes):
    return denoise_mppca(volumes, np.ones(volumes.shape[1:], bool), Runner())


@pytest.mark.parametrize("volumes, rank", [(7, 1), (33, 0), (33, 4), (100, 9)])
def test_a_patch_is_denoised_as_by_dipy(rng, volumes, rank):
    patch = low_rank(rng, volumes, (5, 5, 5), rank)[1]
    expected = mppca(np.moveaxis(patch, 0, -1), patch_radius=2)
    np.testing.assert_allclose(np.moveaxis(denoised(patch), 0, -1), expected, atol=2e-3)


@given(
    volumes=st.integers(6, 70),
    rank=st.integers(0, 5),
    shape=st.sampled_from([(5, 5, 5), (5, 5, 3), (5, 1, 5)]),
    unit=st.sampled_from([1e-5, 1, 1e4]),
    b0_contrast=st.sampled_from([0, 100]),
    seed=st.integers(0, 99),
)
def test_a_patch_is_denoised_as_by_eigh(volumes, rank, shape, unit, b0_contrast, seed):
    rng = np.random.default_rng(seed)
    patch = low_rank(rng, volumes, shape, rank)[1]
    patch[0] += b0_contrast * rng.random(shape)
    np.testing.assert_allclose(denoised(patch * unit) / unit, by_eigh(patch), atol=0.02)


def test_a_patch_of_288_volumes_is_denoised_as_by_eigh(rng):
    patch = low_rank(rng, 288, (7, 7, 7), 25)[1]
    np.testing.assert_allclose(denoised(patch), by_eigh(patch), atol=0.02)


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_a_patch_without_noise_stays_as_it_is_even_if_its_eigenvalues_are_equal(rng, rank):
    ones_first = np.column_stack([np.ones(125), rng.normal(size=(125, rank))])
    scores = np.linalg.qr(ones_first)[0][:, 1:]
    components = np.linalg.qr(rng.normal(size=(20, 20)))[0][:, :rank]
    patch = (100 + 200 * components @ scores.T).reshape(20, 5, 5, 5)
    np.testing.assert_allclose(denoised(patch), patch, atol=2e-3)


def test_a_patch_does_not_depend_on_those_in_the_other_lanes(rng):
    """The first plane lies in one patch alone, whose companions have many more components."""
    volumes = low_rank(rng, 30, (5, 5, 41), 12)[1]
    volumes[..., :5] = low_rank(rng, 30, (5, 5, 5), 2)[1]
    np.testing.assert_array_equal(denoised(volumes)[..., 0], denoised(volumes[..., :5])[..., 0])


@pytest.mark.parametrize("shape", [(9, 10, 8), (12, 7, 1), (6, 5, 2)])
def test_patches_denoise_the_whole_mask_and_nothing_else(rng, shape):
    clean = 100 + 10 * rng.normal(size=(20, 1, 1, 1)) * rng.normal(size=shape)
    noisy, mask = (clean + rng.normal(size=clean.shape)).astype(np.float32), np.ones(shape, bool)
    mask[0] = False
    found = denoise_mppca(noisy, mask, Runner())
    np.testing.assert_array_equal(found[:, 0], noisy[:, 0])
    left = np.sqrt(np.square(found - clean)[:, mask].mean(axis=0))
    assert left.mean() < 0.6 and left.max() < 1


@pytest.mark.parametrize("volumes, shape", [(12, (22, 9, 8)), (12, (21, 9, 8)), (130, (24, 7, 7))])
def test_threads_change_nothing(rng, volumes, shape):
    noisy, mask = low_rank(rng, volumes, shape, 3)[1], rng.random(shape) < 0.5
    np.testing.assert_array_equal(
        denoise_mppca(noisy, mask, Runner(8)), denoise_mppca(noisy, mask, Runner())
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="needs MRtrix")
def test_a_real_scan_agrees_with_dipy_and_mrtrix_as_they_do_with_each_other(real_data, tmp_path):
    image = nib.load(real_data / "heads/sub-01/dwi/sub-01_dwi.nii.gz")
    noisy = np.asarray(image.dataobj, np.float32)[50:70, 50:70, 28:44]
    nib.save(nib.Nifti1Image(noisy, image.affine), tmp_path / "noisy.nii")
    subprocess.run(
        ["dwidenoise", "-quiet", "-nthreads", "0", "noisy.nii", "clean.nii"],
        cwd=tmp_path,
        check=True,
    )
    mrtrix, dipy = nib.load(tmp_path / "clean.nii").get_fdata(), mppca(noisy, patch_radius=2)
    ours = np.moveaxis(
        denoise_mppca(np.moveaxis(noisy, -1, 0), np.ones(noisy.shape[:3], bool), Runner()), 0, -1
    )
    assert (ours - dipy).std() < 0.5 * (mrtrix - dipy).std()
    assert (ours - mrtrix).std() < 1.1 * (mrtrix - dipy).std() < (noisy - mrtrix).std()
