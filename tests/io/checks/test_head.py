"""Masks, slices and values against the head."""

import nibabel as nib
import numpy as np
import pytest

from bids_mcm.demo.tissue import signal
from bids_mcm.utils.errors import DataError
from tests.datasets import SCHEME, add_run, reoriented, save
from tests.io.checks.reading import AFFINE, BRAIN, HEAD, TISSUE, read
from tests.studies import motion

REGION = BRAIN & (np.indices(BRAIN.shape)[0] > 16) & (TISSUE.count > 1)
LOST = {
    "none": None,
    "identity": np.eye(4),
    "spacing alone": np.diag([5.0, 5, 5, 1]),
    "1 mm": AFFINE @ np.diag([0.2, 0.2, 0.2, 1]),
    "tenfold": np.diag([10, 10, 10, 1]) @ AFFINE,
}


def drawn(path, mask, affine, axes="RAS"):
    """In the image's storage order, but with another affine."""
    nib.Nifti1Image(reoriented(mask.astype(np.uint8), AFFINE, axes)[0], affine).to_filename(path)
    return path


@pytest.mark.parametrize(
    ("fault", "axes"), [*((fault, "RAS") for fault in LOST), ("none", "PSL"), ("identity", "LPS")]
)
def test_a_mask_that_lost_its_affine_is_used_voxel_for_voxel(bids, tmp_path, fault, axes):
    add_run(bids, data=HEAD, affine=AFFINE, axes=axes)
    mask = BRAIN & (np.indices(BRAIN.shape)[1] > 6)
    scan, found = read(bids, mask=drawn(tmp_path / "drawn.nii", mask, LOST[fault], axes))
    assert np.array_equal(scan.voxels.mask, mask)
    assert list(found) == ["mask-header"] and "drawn.nii" in found["mask-header"]


def test_so_is_a_region(bids, tmp_path):
    add_run(bids, data=HEAD, affine=AFFINE)
    scan, found = read(bids, roi=drawn(tmp_path / "roi.nii", REGION, LOST["tenfold"]))
    assert np.array_equal(scan.voxels.region, REGION[scan.voxels.mask])
    assert "roi.nii" in found["mask-header"]


def test_a_region_that_lies_on_the_head_either_way_is_refused(bids, tmp_path):
    add_run(bids, data=HEAD, affine=AFFINE)
    with pytest.raises(DataError, match=r"roi\.nii.*its place cannot be told"):
        read(bids, roi=drawn(tmp_path / "roi.nii", REGION, np.eye(4)))


def test_a_true_affine_wins_over_equal_dimensions(bids, tmp_path):
    add_run(bids, data=HEAD, affine=AFFINE)
    inner = TISSUE.count > 0
    mask = save(
        tmp_path / "mask.nii", np.roll(inner, 2, axis=0), motion(shift=(-10, 0, 0)) @ AFFINE
    )
    scan, found = read(bids, mask=mask)
    assert np.array_equal(scan.voxels.mask, inner) and not found


@pytest.mark.parametrize(
    "affine", [np.eye(4), motion(shift=(60, 0, 0)) @ AFFINE], ids=["lost", "shifted"]
)
def test_a_misplaced_mask_of_other_dimensions_is_named(bids, tmp_path, affine):
    add_run(bids, data=HEAD, affine=AFFINE)
    assert (
        "cut.nii"
        in read(bids, mask=save(tmp_path / "cut.nii", BRAIN[1:-1], affine))[1]["mask-misplaced"]
    )


@pytest.mark.parametrize(
    ("blank", "value", "named"),
    [
        (np.s_[:, :, 12], 0, "12 along axis k"),
        (np.s_[:, :, 9:12], np.nan, "9 to 11 along axis k"),
        (np.s_[:, [10, 20]], 15, "10, 20 along axis j"),
    ],
)
def test_blank_slices_do_not_cut_the_head(bids, blank, value, named):
    data, wanted = HEAD.copy(), BRAIN & (TISSUE.fluid == 0)
    data[blank], wanted[blank] = value, False
    add_run(bids, data=data, affine=AFFINE)
    scan, found = read(bids)
    assert scan.voxels.mask[wanted].mean() > 0.99 and not scan.voxels.mask[blank].any()
    assert named in found["blank-slices"]


@pytest.mark.parametrize(
    ("step", "gain"), [(1, 1), (2, 1), (1, 0.25)], ids=["twins", "one small", "one dim"]
)
def test_two_samples_are_both_fitted(bids, step, gain):
    data, wanted = (
        np.concatenate([HEAD, np.full_like(HEAD, 15)]),
        np.concatenate([BRAIN, np.zeros_like(BRAIN)]),
    )
    sample, brain = (
        HEAD[::step, ::step, ::step],
        (BRAIN & (TISSUE.fluid == 0))[::step, ::step, ::step],
    )
    place = np.s_[-len(sample) :, : sample.shape[1], : sample.shape[2]]
    data[place] = np.maximum(gain * sample, 15)
    add_run(bids, data=data, affine=AFFINE)
    mask = read(bids)[0].voxels.mask
    assert mask[wanted].mean() > 0.9 and mask[place][brain].mean() > 0.95


@pytest.mark.parametrize(
    ("gain", "unsigned", "signed"), [(20, "u2", "i2"), (27, "u2", "i2"), (0.08, "u1", "i1")]
)
def test_unsigned_values_stored_as_signed(bids, gain, unsigned, signed):
    data = (gain * HEAD).astype(unsigned).view(signed)
    add_run(bids, data=data, affine=AFFINE)
    message = read(bids)[1]["negative-b0"]
    wrapped = np.argwhere((data[..., :2] < 0).any(axis=-1))
    assert f"{len(wrapped)} voxel(s), such as {tuple(wrapped[0].tolist())}" in message


def test_a_b0_that_was_cut_off(bids):
    add_run(bids, data=np.minimum(HEAD, 2047), affine=AFFINE)
    assert "2047" in read(bids)[1]["clipped-b0"]


def test_quiet_on_a_clean_head_and_on_noise_about_zero(bids, rng):
    for data in (HEAD, signal(TISSUE, SCHEME) + rng.normal(0, 60, HEAD.shape).astype("f4")):
        add_run(bids, data=data, affine=AFFINE)
        assert read(bids)[1] == {}
