"""--maps for one person, and the transform from the template to the scan."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from nitransforms.io.itk import ITKDisplacementsField
from nitransforms.nonlinear import DenseFieldTransform
from nitransforms.resampling import apply

from tests.datasets import contents, save
from tests.studies import motion
from tests.support import only, run
from tests.tracts.clinic import OPTIONS


@pytest.fixture
def command(clinic, tmp_path):
    """Runs the participant level on a copy of the healthy person's results."""
    shutil.copytree(clinic / "out/sub-healthy", tmp_path / "out/sub-healthy")

    def call(*options, label="healthy", tracts=(*OPTIONS, clinic / "tracts")):
        chosen = ("--participant-label", label)
        return run(clinic / "bids", tmp_path / "out", *chosen, *tracts, *options)

    return call


def fa_of(clinic, space=""):
    return nib.load(only(clinic / "out", f"sub-healthy{space}_model-*param-fa_dwimap.nii.gz"))


def by_tract(out):
    table = pd.read_csv(only(out / "sub-healthy", "*_tracts.tsv"), sep="\t")
    return table.pivot(index="tract", columns="measure", values="value")


def transform(clinic, direction):
    path = only(clinic / "out/sub-healthy", f"*_{direction}_mode-image_xfm.nii.gz")
    return DenseFieldTransform(ITKDisplacementsField.from_image(nib.load(path)))


def test_a_copy_of_fa_reads_as_fa_does(clinic, command, out, tmp_path, capsys):
    fa = fa_of(clinic)
    finer = motion((12, -8, 20)) @ nib.affines.from_matvec(np.eye(3) * 1.6, [-110, -90, -115])
    resample_from_to(fa, ((130, 140, 130), finer), order=3).to_filename(tmp_path / "finer.nii")
    in_template = fa_of(clinic, "_space-Toy").get_filename()
    unnamed = shutil.copy(in_template, tmp_path / "unnamed.nii.gz")
    maps = {"same": fa.get_filename(), "finer": tmp_path / "finer.nii"}
    maps |= {"named": in_template, "unnamed": unnamed}
    streamlines = contents(out, "*.tck")
    assert command("--maps", *(f"{name}={path}" for name, path in maps.items())) == 0
    assert "Warning" not in capsys.readouterr().err
    values = by_tract(out)
    np.testing.assert_allclose(values.same, values.fa, rtol=1e-4)
    np.testing.assert_allclose(values.finer, values.fa, rtol=0.03)
    np.testing.assert_array_equal(values.named, values.unnamed)
    # That map was interpolated on its way to the template, and is again on its way back.
    np.testing.assert_allclose(values.named, values.fa, rtol=0.15)
    assert contents(out, "*.tck") == streamlines

    assert command("--export", "streamlines", "--random-seed", 1) == 0
    assert by_tract(out).finer.equals(values.finer)


@pytest.mark.parametrize(
    ("fault", "code", "said"),
    [
        ("missing", 66, "does not exist"),
        ("4D", 65, "is four-dimensional"),
        ("empty", 65, "is empty"),
        ("far", 65, "is misplaced"),
        ("shifted", 65, "is misplaced: it fits"),
        ("noise", 0, "hardly resembles"),
    ],
)
def test_a_faulty_map_is_named(clinic, command, out, tmp_path, capsys, rng, fault, code, said):
    fa = fa_of(clinic)
    data = {
        "4D": np.stack([fa.get_fdata()] * 2, axis=-1),
        "empty": np.zeros(fa.shape),
        "noise": rng.random(fa.shape),
    }.get(fault, fa.get_fdata())
    shift = {"far": (150, 0, 0), "shifted": (0, 8, -5)}.get(fault, (0, 0, 0))
    if fault != "missing":
        save(tmp_path / "ndi.nii.gz", data, motion(shift=shift) @ fa.affine)
    assert command("--maps", f"ndi={tmp_path}/ndi.nii.gz") == code
    assert f"ndi.nii.gz {said}" in capsys.readouterr().err
    assert ("ndi" in by_tract(out)) == (code == 0)


def test_the_zeros_around_a_masked_map_are_missing_values(clinic, command, out, tmp_path):
    fa = fa_of(clinic)
    data = np.full(fa.shape, 0.7)
    data[: round(0.4 * fa.shape[0])] = 0
    assert command("--maps", f"ndi={save(tmp_path / 'ndi.nii', data, fa.affine)}") == 0
    np.testing.assert_allclose(by_tract(out).ndi.dropna(), 0.7, rtol=1e-5)


@pytest.mark.parametrize("given", ["FA=a.nii", "my_map=a.nii", "a.nii", "ndi=a.nii ndi=b.nii"])
def test_a_name_that_cannot_serve_is_refused(tmp_path, capsys, given):
    assert run(tmp_path / "bids", tmp_path / "out", "--maps", *given.split()) == 64
    assert "--maps" in capsys.readouterr().err


def test_tracts_are_not_replaced_because_an_option_was_left_out(clinic, command, out, capsys):
    shutil.copytree(clinic / "out/sub-masked", out / "sub-masked")
    before = contents(out, "*_tracts.tsv")
    assert command(label="masked") == 73
    assert "were made with --lesions FILE" in capsys.readouterr().err
    assert run(clinic / "bids", out, *OPTIONS[:2], level="group") == 73
    assert "were made with --lesions FILE" in capsys.readouterr().err
    assert contents(out, "*_tracts.tsv") == before


def test_the_two_transforms_undo_each_other_in_nitransforms(clinic):
    to_template, to_scan = (transform(clinic, x) for x in ("from-Toy_to-dwi", "from-dwi_to-Toy"))
    fa = fa_of(clinic)
    points = apply_affine(fa.affine, np.argwhere(fa.get_fdata() > 0))
    errors = np.linalg.norm(to_scan.map(to_template.map(points)) - points, axis=1)
    assert np.median(errors) < 0.05 and np.quantile(errors, 0.99) < 0.5
    back = apply(to_template, fa_of(clinic, "_space-Toy"), reference=fa, order=1)
    assert np.corrcoef(back.get_fdata().ravel(), fa.get_fdata().ravel())[0, 1] > 0.95
