"""logfc on known warps, and beside MRtrix."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

from bids_mcm.spatial.jacobians import jacobians, log_cross_sections
from tests.datasets import save

SHAPE, AFFINE = (
    (12, 11, 10),
    np.array([[2.0, 0, 0, -11], [0, 2.5, 0, -12], [0, 0, 3, -13], [0, 0, 0, 1]]),
)
ALL, NODES = np.ones(SHAPE, bool), apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))


def logfc(points, directions):
    return log_cross_sections(jacobians(points, AFFINE, ALL), directions)


def test_a_squeeze_narrows_the_bundles_that_lie_across_it():
    found = logfc(NODES * [0.8, 1, 1], np.tile(np.eye(3), (ALL.size, 1, 1)))
    np.testing.assert_allclose(
        found, np.tile([0, np.log(0.8), np.log(0.8)], (ALL.size, 1)), atol=1e-5
    )


@pytest.mark.skipif(not shutil.which("warp2metric"), reason="MRtrix is not installed")
def test_logfc_is_that_of_warp2metric(tmp_path, rng):
    points = NODES @ (np.eye(3) + 0.1 * rng.normal(size=(3, 3))) + 1.5 * np.sin(
        NODES[..., [1, 2, 0]] / 7
    )
    directions = rng.normal(size=(ALL.size, 1, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    save(tmp_path / "warp.nii", points.astype(np.float32), AFFINE)
    save(
        tmp_path / "fixels/index.nii",
        np.stack([ALL, np.arange(ALL.size).reshape(SHAPE)], -1).astype(np.uint32),
        AFFINE,
    )
    save(tmp_path / "fixels/directions.nii", directions.mT.astype(np.float32), np.eye(4))
    subprocess.run(
        ["warp2metric", "warp.nii", "-fc", "fixels", "result", "fc.nii", "-quiet"],
        cwd=tmp_path,
        check=True,
    )
    theirs = np.log(nib.load(tmp_path / "result/fc.nii").get_fdata().ravel())
    assert theirs.std() > 0.05
    np.testing.assert_allclose(logfc(points, directions).ravel(), theirs, atol=1e-4)
