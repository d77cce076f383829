"""QSIPrep's derivatives, and gradient non-linearity in its layout and in FSL's."""

import json

import numpy as np
import pytest

from bids_mcm.demo.dataset import write_description
from bids_mcm.io.confounds import mean_displacement
from tests.datasets import (
    DATA,
    SCHEME,
    SHAPE,
    TRUTH,
    add_run,
    assert_same,
    assert_true,
    beside,
    errors,
    fitted,
    noisy,
    save,
)
from tests.support import only, read_map, read_sidecar, run, upright

MASK = np.random.default_rng(3).random(SHAPE) < 0.8
LPS = np.array([-1, -1, 1])


def add_qsiprep(root, old=False, table=False, data=DATA):
    """LPS+ images with vectors in plain voxel axes. Returns the source's name."""
    root, source = (root / "qsiprep", "sub-01_space-T1w") if old else (root, "sub-01_space-ACPC")
    image = save(root / f"sub-01/dwi/{source}_desc-preproc_dwi.nii.gz", data, axes="LPS")
    save(image.with_name(f"{source}_desc-brain_mask.nii.gz"), MASK, axes="LPS")
    save(image.with_name(f"{source}_dwiref.nii.gz"), data[..., 0], axes="LPS")
    save(root / "sub-01/anat/sub-01_desc-brain_mask.nii.gz", ~MASK, axes="LPS")
    np.savetxt(beside(image, ".bval"), SCHEME.bvals[None])
    np.savetxt(beside(image, ".bvec"), (SCHEME.bvecs * LPS).T)
    if table:
        np.savetxt(
            beside(image, ".b"),
            np.column_stack([SCHEME.bvecs, SCHEME.bvals]),
            header="command_history: x",
        )
    maker = (
        {"PipelineDescription": {"Name": "qsiprep"}}
        if old
        else {"GeneratedBy": [{"Name": "qsiprep"}]}
    )
    (root / "dataset_description.json").write_text(
        json.dumps({"Name": "x", "BIDSVersion": "1.1.1"} | maker)
    )
    return source


@pytest.mark.parametrize("old", [False, True], ids=["new", "old"])
@pytest.mark.parametrize("table", [False, True], ids=["bvec", "b"])
@pytest.mark.parametrize("through_option", [False, True], ids=["BIDS_DIR", "derivatives"])
def test_world_directions_and_mask(bids, out, old, table, through_option):
    add_run(bids, "sub-01_dir-AP", data=DATA[::-1])
    source = add_qsiprep(root := bids / "derivatives/prep", old, table)
    assert (run(bids, out, "--derivatives", root) if through_option else run(root, out)) == 0
    assert fitted(out) == [source]
    assert_true(out, source, where=MASK)
    assert np.array_equal(upright(only(out, "*_desc-fit_mask.nii.gz")), MASK)
    convention = read_sidecar(out, source=source)["Input"]["Gradients"][0]["BvecConvention"]
    assert convention == ("world" if table else "voxel")


def test_names_and_axes_alone_do_not_make_it_qsiprep(bids, out, clean):
    write_description(bids, DatasetType="derivative", GeneratedBy=[{"Name": "other"}])
    add_run(bids, "sub-01_space-ACPC_desc-preproc", axes="LPS")
    assert run(bids, out) == 0
    assert_same(out, clean, "sub-01_space-ACPC")


def test_derivatives_of_masks_alone(bids, out, image, tmp_path, capsys):
    add_run(bids, "sub-02")
    write_description(tmp_path / "masks", DatasetType="derivative")
    save(tmp_path / "masks/sub-01/dwi/sub-01_desc-brain_mask.nii.gz", MASK)
    assert run(bids, out, "--derivatives", tmp_path / "masks") == 66
    assert "sub-02_dwi" in capsys.readouterr().err
    assert np.array_equal(upright(only(out, "*_desc-fit_mask.nii.gz")), MASK)


@pytest.fixture(scope="module")
def deviated():
    """Each voxel's matrix from nominal to true gradients in world axes, and the signal that it
    causes.
    """
    matrices = np.eye(3) + np.random.default_rng(4).normal(0, 0.08, (*SHAPE, 3, 3))
    q = np.einsum(
        "...ij,nj->...ni", matrices, SCHEME.bvecs * np.sqrt(SCHEME.bvals * 1.7e-3)[:, None]
    )
    sticks = np.exp(-np.square(np.einsum("...ni,...fi->...nf", q, TRUTH.directions)))
    ball = (1 - TRUTH.fractions.sum(axis=-1))[..., None] * np.exp(-np.square(q).sum(axis=-1))
    return matrices, noisy(
        1000 * (ball + np.einsum("...nf,...f->...n", sticks, TRUTH.fractions)), 2
    )


def assert_recovered(out, source, layout):
    assert_true(out, source, where=MASK)
    assert np.nanmedian(errors(out, source)[MASK]) < 0.5
    assert np.median(np.abs(read_map(out, "diffusivity", source)[MASK] / 1.7e-3 - 1)) < 0.01
    assert read_sidecar(out, source=source)["Input"]["GradientDeviations"]["Layout"] == layout


# The axes of FSL's bvecs, by rows, in the world.
@pytest.mark.parametrize(
    ("axes", "frame"),
    [
        ("RAS", np.diag([-1, 1, 1])),
        ("LAS", np.diag([-1, 1, 1])),
        ("PSL", [[0, 1, 0], [0, 0, 1], [-1, 0, 0]]),
    ],
)
def test_fsl_deviations(bids, out, tmp_path, deviated, axes, frame):
    matrices, data = deviated
    add_run(bids, data=data, axes=axes)
    by_columns = (
        (frame @ matrices @ np.transpose(frame) - np.eye(3)).swapaxes(-1, -2).reshape(*SHAPE, 9)
    )
    assert (
        run(bids, out, "--grad-dev", save(tmp_path / "grad_dev.nii.gz", by_columns, axes=axes)) == 0
    )
    assert_recovered(out, "sub-01", "fsl")


def test_qsiprep_deviations(bids, out, deviated):
    matrices, data = deviated
    source = add_qsiprep(bids, data=data)
    assert run(bids, out) == 0
    assert np.nanmedian(errors(out, source)[MASK]) > 3
    by_columns = (matrices * np.outer(LPS, LPS)).swapaxes(-1, -2).reshape(*SHAPE, 9)
    save(bids / f"sub-01/dwi/{source}_graddev.nii.gz", by_columns, axes="LPS")
    assert run(bids, out) == 0
    assert_recovered(out, source, "qsiprep")


@pytest.mark.parametrize(
    ("volumes", "value", "cause"), [(6, 0, "has 9"), (9, 4, "percent"), (9, np.nan, "not finite")]
)
def test_bad_deviations(bids, out, image, tmp_path, capsys, volumes, value, cause):
    assert (
        run(
            bids,
            out,
            "--grad-dev",
            save(tmp_path / "dev.nii", np.full((*SHAPE, volumes), value, "f4")),
        )
        == 65
    )
    assert cause in capsys.readouterr().err


def test_the_zeros_where_runs_were_joined_are_not_stillness(tmp_path):
    path = tmp_path / "sub-01_desc-confounds_timeseries.tsv"
    path.write_text("framewise_displacement\tb\nn/a\t0\n0.4\t1\n0.0\t0\n0.6\t1\n")
    assert mean_displacement([path]) == pytest.approx(0.5)
