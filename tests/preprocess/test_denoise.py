"""MP-PCA against DIPY's and MRtrix's."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.denoise.localpca import mppca

from bids_mcm.preprocess.denoise import denoise_mppca, denoise_patches
from bids_mcm.utils.compute.runner import Runner


def low_rank(rng, volumes, shape, rank):
    clean = 100 + 5 * np.tensordot(
        rng.normal(size=(volumes, rank)), rng.normal(size=(rank, *shape)), 1
    )
    return clean, (clean + rng.normal(size=clean.shape)).astype(np.float32)


@pytest.mark.parametrize("volumes, rank", [(7, 1), (33, 0), (33, 4), (100, 9)])
def test_a_patch_is_denoised_as_by_dipy(rng, volumes, rank):
    patches = np.moveaxis(low_rank(rng, volumes, (4, 5, 5, 5), rank)[1], 0, -1)
    expected = np.stack([mppca(patch, patch_radius=2) for patch in patches])
    found = denoise_patches(patches.reshape(4, 125, volumes))
    np.testing.assert_allclose(found.reshape(patches.shape), expected, atol=2e-3)


@pytest.mark.parametrize("shape", [(9, 10, 8), (12, 7, 1), (6, 5, 2)])
def test_patches_denoise_the_whole_mask_and_nothing_else(rng, shape):
    clean = 100 + 10 * rng.normal(size=(20, 1, 1, 1)) * rng.normal(size=shape)
    noisy, mask = (clean + rng.normal(size=clean.shape)).astype(np.float32), np.ones(shape, bool)
    mask[0] = False
    denoised = denoise_mppca(noisy, mask, Runner())
    np.testing.assert_array_equal(denoised[:, 0], noisy[:, 0])
    left = np.sqrt(np.square(denoised - clean)[:, mask].mean(axis=0))
    assert left.mean() < 0.6 and left.max() < 1


@pytest.mark.parametrize("volumes, shape", [(12, (22, 9, 8)), (12, (21, 9, 8)), (130, (24, 7, 7))])
def test_threads_change_nothing(rng, volumes, shape):
    noisy, mask = low_rank(rng, volumes, shape, 3)[1], rng.random(shape) < 0.5
    np.testing.assert_array_equal(
        denoise_mppca(noisy, mask, Runner(8)), denoise_mppca(noisy, mask, Runner())
    )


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
