"""Files that were meant for a scan but cannot be used are named, and QSIPrep's merged images keep
their motion.
"""

import numpy as np
import pytest

from bids_mcm.demo.dataset import write_description
from bids_mcm.io.confounds import find_confounds_tables, mean_displacement
from bids_mcm.io.runs import Dataset, Folders, describe_part
from tests.datasets import DATA, SHAPE, add_run, beside, save
from tests.support import run


@pytest.mark.parametrize(
    "name", ["sub-01_dwi.eddy_rotated_bvecs", "bvecs_rotated", "sub-01_space-dwi_brainmask.nii.gz"]
)
def test_beside_the_scan(bids, out, image, capsys, name):
    image.with_name(name).write_text("1 0 0")
    assert run(bids, out) == 0
    assert name in capsys.readouterr().err


def test_rotated_vectors_that_are_the_bvec_need_no_word(bids, out, image, capsys):
    beside(image, ".eddy_rotated_bvecs").write_bytes(beside(image, ".bvec").read_bytes())
    assert run(bids, out) == 0
    assert "Not used" not in capsys.readouterr().err


def test_a_preprocessed_image_with_an_unknown_name(bids, out, image, tmp_path, capsys):
    write_description(derivative := tmp_path / "prep", DatasetType="derivative")
    save(derivative / "sub-01/dwi/sub-01_final.nii", DATA)
    save(derivative / "sub-01/dwi/sub-01_desc-brain_mask.nii.gz", np.ones(SHAPE, bool))
    assert run(bids, out, "--derivatives", derivative) == 0
    assert "sub-01_final.nii. The raw scans are fitted" in capsys.readouterr().err


def test_the_motion_of_merged_distortion_groups(bids):
    image = add_run(bids, "sub-01_space-ACPC_desc-preproc")
    part = describe_part(Dataset(bids, "source", True, True), image, Folders())
    assert mean_displacement(find_confounds_tables(part)) is None
    image.with_name("sub-01_space-ACPC_desc-image_qc.tsv").write_text(
        "file_name\tmean_fd\nx\t0.7\n"
    )
    assert mean_displacement(find_confounds_tables(part)) == 0.7
    for way, size in (("AP", 0.2), ("PA", 0.6)):
        image.with_name(f"sub-01_dir-{way}_desc-confounds_timeseries.tsv").write_text(
            f"framewise_displacement\nn/a\n{size}\n"
        )
    assert mean_displacement(find_confounds_tables(part)) == pytest.approx(0.4)
