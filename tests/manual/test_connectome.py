"""The manual's path to a connectome, on a real head."""

import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mcm.io.templates import load_template
from bids_mcm.io.transforms import read_field
from bids_mcm.spatial.registration import Volume
from bids_mcm.utils.settings import DEFAULT_SPACE
from tests.datasets import save
from tests.manual.reader import PAGES, follow
from tests.support import only, read_map, unit_peaks, upright


def parcellation(shape, affine, inside):
    """The back, middle and front of the left side as 1 to 3, and of the right as 4 to 6."""
    x, y, _ = np.moveaxis(apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)), -1, 0)
    return ((1 + np.digitize(y, [-45, 15]) + 3 * (x > 0)) * inside).astype(np.uint8)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("tckgen"), reason="MRtrix is not installed")
def test_homologous_regions_of_a_real_head_are_connected(real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(shutil.copytree(real_data / "templateflow", "t")))
    Path("bids").symlink_to(real_data / "tractseg")
    template = load_template(DEFAULT_SPACE)
    cortex = template.mask & (ndimage.distance_transform_edt(template.mask) < 8)
    cortex &= (template.points[..., 2] > 5) & (np.abs(template.points[..., 0]) > 3)
    affine = template.grid.affine
    save(Path("parcellation.nii.gz"), parcellation(cortex.shape, affine, cortex), affine)

    # tcksift2 takes minutes on a whole head, so only the simulated head of test_examples has it.
    text = PAGES["docs/exports.md"].partition("## A connectome")[2].partition("\n## ")[0]
    text = text.replace("tcksift2", "# tcksift2").replace("-tck_weights_in weights.txt", "")
    follow(text, "--skip-bids-validation", "--no-report", "--nprocs", "1")
    across = np.loadtxt("connectome.csv", delimiter=",")[:3, 3:]
    assert across.diagonal().all() and np.trace(across) > 0.7 * across.sum()

    out = Path("out")
    mask = nib.as_closest_canonical(nib.load(only(out, "sub-01_desc-fit_mask.nii.gz")))
    inside = mask.get_fdata() > 0
    points = apply_affine(mask.affine, np.argwhere(inside))
    there = points + read_field(only(out, "*_to-dwi_*_xfm.nii.gz"))[inside]
    field = np.moveaxis(read_field(only(out, "*_from-dwi_*_xfm.nii.gz")), -1, 0)
    back = there + np.column_stack([Volume(each, affine).at(there) for each in field])
    assert np.median(np.linalg.norm(back - points, axis=1)) < 0.2

    some = inside & (np.random.default_rng(0).random(inside.shape) < 0.02)
    save(Path("some.nii"), some, mask.affine)
    fod = only(out, "*param-fod_dwimap.nii.gz")
    subprocess.run(["sh2peaks", "-quiet", "-mask", "some.nii", fod, "peaks.nii"], check=True)
    theirs = unit_peaks(np.nan_to_num(upright("peaks.nii")[some]))
    ours = unit_peaks(read_map(out, "peaks")[some])
    cosines = np.abs(np.einsum("vik,vjk->vij", ours, theirs)).max(axis=-1)[ours.any(axis=-1)]
    assert np.mean(cosines > np.cos(np.radians(5))) > 0.99
