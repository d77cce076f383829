"""The participant level, from the outside."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from tests.support import only, read_map, read_sidecar, run, unit_peaks, upright

VOLUMES = {
    "count": (),
    "peaks": (9,),
    "vf": (3,),
    "vfiso": (),
    "weights": (4,),
    "criterion": (4,),
    "confidence": (),
}
VOLUMES |= dict.fromkeys(("evidence", "s0", "rmse", "sigma", "diffusivity"), ())


def test_outputs_are_named_shaped_and_described(tmp_path, rng, capsys):
    truth, scheme, affine = phantom((12, 10), rng), protocol({1000: 30}), np.diag([2.0, 2, 2, 1])
    write_description(tmp_path / "bids")
    write_run(
        tmp_path / "bids",
        "sub-01_ses-a_run-01",
        with_noise(signal(truth, scheme), 25, rng),
        affine,
        scheme,
    )
    assert run(tmp_path / "bids", tmp_path / "out", "--nprocs", 2) == 0
    assert str(tmp_path / "out") in capsys.readouterr().err
    stem = tmp_path / "out/sub-01/ses-a/dwi/sub-01_ses-a_run-01"
    for name, volumes in VOLUMES.items():
        image = nib.load(f"{stem}_model-ballstick_param-{name}_dwimap.nii.gz")
        assert image.shape == (6, 12, 10, *volumes)
        assert (image.affine == affine).all()
        sidecar = read_sidecar(tmp_path / "out", name, stem.name)
        assert sidecar["Sources"] == ["bids:source:sub-01/ses-a/dwi/sub-01_ses-a_run-01_dwi.nii.gz"]
        assert sidecar["FormatVersion"] == 5
        assert sidecar["Model"]["Parameters"]["DiffusivityPrior"]["Source"] == "learnt"
    assert upright(f"{stem}_desc-fit_mask.nii.gz").all()
    peaks, fractions = (read_map(tmp_path / "out", name, stem.name) for name in ("peaks", "vf"))
    np.testing.assert_allclose(
        np.linalg.norm(peaks.reshape(6, 12, 10, 3, 3), axis=-1), fractions, atol=1e-6
    )
    assert np.nanmedian(angular_errors(unit_peaks(peaks)[1], truth.directions[1])) < 2
    assert (
        json.loads((tmp_path / "out/dataset_description.json").read_text())["DatasetType"]
        == "derivative"
    )

    assert run(tmp_path / "bids", tmp_path / "out", "--selection", "bic") == 0
    assert len(list(stem.parent.glob("*_param-count_desc-bic_dwimap.nii.gz"))) == 1


def test_help_imports_nothing_heavy():
    code = "import sys, bids_mcm.cli.parser as c; c.build_parser().format_help(); "
    code += "print({'numpy', 'bids'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


@pytest.mark.slow
def test_a_real_head(real_data, tmp_path):
    assert run(real_data / "heads", tmp_path, "--participant-label", "01") == 0
    mask, reference = (
        upright(only(tmp_path, "*_mask.nii.gz")),
        upright(real_data / "reference/heads/sub-01_mask.nii.gz"),
    )
    assert 2 * (mask * reference).sum() / (mask.sum() + reference.sum()) >= 0.92
    # The strongest fascicles on the midline, above the brain stem, are the corpus callosum.
    x, _, z = np.argwhere(mask).mean(axis=0).astype(int)
    # The fissure's fluid.
    x += read_map(tmp_path, "vfiso")[x - 3 : x + 4, :, z:].sum(axis=(1, 2)).argmax() - 3
    first = read_map(tmp_path, "peaks")[x - 1 : x + 2, :, z:, :3].reshape(-1, 3)
    strongest = first[np.argsort(-np.linalg.norm(first, axis=1))[:150]]
    assert np.mean(np.abs(strongest).argmax(axis=1) == 0) > 0.9


@pytest.mark.parametrize(
    "name",
    ["clinical30stick", "clinical30zeppelin", "clinical30brain", "twoshell105brain", "hcp288stick"],
)
def test_the_default_meets_its_targets_on_the_reference_phantoms(real_data, tmp_path, name):
    target = {"clinical30stick": 0.885, "clinical30zeppelin": 0.845, "clinical30brain": 0.92}.get(
        name, 0.98
    )
    assert run(real_data / "phantoms" / name, tmp_path) == 0
    true_count = (
        np.load(real_data / "reference" / name / "truth.npz")["directions"]
        .any(axis=-1)
        .sum(axis=-1)
    )
    assert np.mean(nib.load(only(tmp_path, "*count*.nii.gz")).get_fdata() == true_count) >= target
