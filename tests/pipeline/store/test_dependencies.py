"""What is made from what: files that move, fits of another algorithm, and results whose source has
changed.
"""

import json
import shutil

import numpy as np
import pytest

from bids_mcm.demo.head import head
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol
from tests.datasets import SHAPE, save
from tests.spatial.test_spaces import RUN_AFFINE, RUN_SHAPE, T1, write_template
from tests.studies import AFFINE, SHORT_SCHEME, fit, group, scan, table
from tests.support import only, read_map, run


def deviations(path, size):
    return save(path, np.full((*SHAPE, 9), size, np.float32))


def test_gradient_deviations_that_moved_are_found_again(bids, out, image, tmp_path, capsys):
    fit(bids, out, "--grad-dev", first := deviations(tmp_path / "first.nii", 0.02))
    moved = first.rename(tmp_path / "moved.nii")
    assert group(bids, out, "--aligned", "--bootstrap", 5) != 0
    assert "Name that file with --grad-dev" in capsys.readouterr().err
    assert group(bids, out, "--aligned", "--bootstrap", 5, "--grad-dev", moved) == 0
    fit(bids, out, "--grad-dev", moved)
    assert "already fitted" in capsys.readouterr().err
    assert group(bids, out, "--aligned", "--bootstrap", 5) == 0


def test_another_file_at_the_old_path_is_not_bootstrapped(bids, out, image, tmp_path):
    fit(bids, out, "--grad-dev", first := deviations(tmp_path / "first.nii", 0.02))
    moved = first.rename(tmp_path / "moved.nii")
    deviations(first, -0.1)
    for folder in (out, tmp_path / "fresh"):
        fit(bids, folder, "--grad-dev", moved, "--bootstrap", 5)
    np.testing.assert_array_equal(
        read_map(out, "bootmean"), read_map(tmp_path / "fresh", "bootmean")
    )


def test_a_study_can_be_moved_whole(bids, out, image, tmp_path, tmp_path_factory, capsys):
    fit(bids, out, "--grad-dev", deviations(tmp_path / "dev.nii", 0.02), "--bootstrap", 5)
    there = tmp_path_factory.mktemp("elsewhere")
    for path in list(tmp_path.iterdir()):
        shutil.move(path, there)
    capsys.readouterr()
    assert group(there / "bids", there / "out", "--aligned") == 0
    fit(there / "bids", there / "out", "--grad-dev", there / "dev.nii", "--bootstrap", 5)
    said = capsys.readouterr().err
    assert "already fitted" in said
    assert "replicates" not in said


def make_older(out, label):
    record = only(out, f"sub-{label}_*_fit.json")
    record.write_text(
        json.dumps(json.loads(record.read_text()) | {"Algorithm": 0, "Version": "0.0.1"})
    )


def test_fits_of_an_older_algorithm(bids, out, capsys):
    for label in ("01", "02", "03"):
        scan(bids, f"sub-{label}", scheme=SHORT_SCHEME)
    fit(bids, out)
    make_older(out, "02")
    assert group(bids, out, "--aligned") == 65
    assert "sub-02 were fitted with an older algorithm" in capsys.readouterr().err
    assert not list(out.glob("group/*statmap*"))
    for label in ("01", "03"):
        make_older(out, label)
    assert group(bids, out, "--aligned", "--bootstrap", 5) == 65
    assert "The fits come from an older algorithm (bids_mcm 0.0.1)" in capsys.readouterr().err
    assert not list(out.rglob("*bootmean*"))
    assert list(out.glob("group/*statmap*"))


def test_a_new_version_with_the_same_algorithm_redoes_nothing(bids, out, image, capsys):
    fit(bids, out)
    record = only(out, "*_fit.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"Version": "0.0.1"}))
    fit(bids, out)
    assert "already fitted" in capsys.readouterr().err


def test_a_ranking_of_an_image_that_changed_is_left_out(bids, out, tmp_path, rng, capsys):
    tissue, scheme = phantom((3, 3), rng), protocol({700: 20, 1500: 20, 2500: 20})
    for label in ("01", "02"):
        scan(bids, f"sub-{label}", tissue, scheme=scheme)
    region = save(tmp_path / "roi.nii", tissue.count == 1, AFFINE)
    fit(bids, out, "--rank-models", "--roi", region, "--rank-starts", 8, "--rank-angle", 90)
    scan(bids, "sub-02", tissue, scheme=scheme, seed=1)
    assert group(bids, out, "--rank-models") == 0
    assert "sub-02 (the image changed" in capsys.readouterr().err
    assert {row["source"] for row in table(out, "*_ranks.tsv")} == {"sub-01"}


@pytest.mark.slow
def test_a_second_analysis_reuses_the_registration(bids, out, tmp_path, monkeypatch, capsys):
    write_template(tmp_path)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    scan(bids, "sub-01", head(RUN_SHAPE, RUN_AFFINE), RUN_AFFINE, SHORT_SCHEME)
    for model in ("ball-stick", "ball-cylinders"):
        fixed = ("--diffusivity", "axial=0.0017", "radial=0.0003") * (model == "ball-cylinders")
        assert (
            run(bids, out, "--output-spaces", "Toy", "--max-fascicles", 1, "--model", model, *fixed)
            == 0
        )
    assert capsys.readouterr().err.count("registering to Toy") == 1
    first, second = out.rglob("*_from-dwi_*_xfm.nii.gz")
    assert first.samefile(second) and first.samefile(only(out, "sub-01_to*.nii.gz"))
    assert first.read_bytes() == second.read_bytes()

    write_template(tmp_path, t1=T1**1.1)
    assert run(bids, out, "--output-spaces", "Toy", "--max-fascicles", 1) == 0
    assert (
        "registering to Toy" in capsys.readouterr().err
        and first.read_bytes() != second.read_bytes()
    )


@pytest.mark.slow
@pytest.mark.parametrize("level", ["participant", "group"])
def test_pooled_maps_go_when_a_repeat_is_deleted(bids, out, tmp_path, level):
    for number in (1, 2):
        scan(bids, f"sub-01_run-{number}", scheme=SHORT_SCHEME)
    fit(bids, out, "--bootstrap", 5, "--aligned")
    assert group(bids, out, "--aligned") == 0
    (only_first := tmp_path / "filter.json").write_text('{"dwi": {"run": 1}}')
    assert run(bids, out, "--aligned", "--bids-filter-file", only_first, level=level) == 0
    assert list(out.glob("sub-01/dwi/sub-01_model-*repeatmean*")), (
        "a run that is only not selected is still there"
    )
    for path in list(bids.rglob("*_run-2_*")):
        path.unlink()
    assert run(bids, out, "--aligned", level=level) == 0
    assert not list(out.glob("sub-01/dwi/sub-01_model-*"))
