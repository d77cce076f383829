"""A study in a lab's hands: its own maps, tables for R, and results that can be shared."""

import errno
import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bids_mcm
from bids_mcm.demo.dataset import write_bundles
from tests.datasets import contents, save
from tests.pipeline.group.test_named_tracts import lines, read
from tests.pipeline.group.test_studies import (
    AGES,
    GROUPS,
    IS_PATIENT,
    LABELS,
    PLANTED,
    SHAPE,
    person,
    simulate,
)
from tests.studies import AFFINE, about, group, write_participants
from tests.support import only, run

pytestmark = pytest.mark.slow

SECRET = "Rumpelstiltskin"
MAPS = ("--maps", "ndi=maps/sub-{subject}.nii.gz")
STUDY = ("--aligned", "--tracts", "tracts")
FIRST = ("--participant-label", LABELS[0], "--mask", "mask.nii")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The scans of the two groups are alike. Only their maps of ndi differ, in the tract Lost."""
    root = tmp_path_factory.mktemp("lab")
    bids, out = simulate(root, {label: person(n) for n, label in enumerate(LABELS)})
    rng = np.random.default_rng(3)
    for n, label in enumerate(LABELS):
        ndi = rng.normal(0.6, 0.02, SHAPE) * np.where(PLANTED & IS_PATIENT[n], 0.8, 1)
        save(root / f"maps/sub-{label}.nii.gz", ndi, AFFINE)
    secrets = [f"{SECRET}{n % 3}" for n in range(len(LABELS))]
    groups = np.where(IS_PATIENT, "patient", "control")
    write_participants(bids, LABELS, group=groups, age=AGES, name=secrets, scanner=secrets)
    (bids / "phenotype").mkdir()
    rows = "".join(f"sub-{label}\t{SECRET}\n" for label in LABELS)
    (bids / "phenotype/clinic.tsv").write_text(f"participant_id\tdiagnosis\n{rows}")
    for label in LABELS:
        table = bids / f"sub-{label}/sub-{label}_sessions.tsv"
        table.write_text(f"session_id\tnotes\nses-1\t{SECRET}\n")
    bundles = {
        "Lost": lines(1, [(x, z) for x in (9, 10, 11) for z in range(5)]),
        "Beside": lines(0, [(9, z) for z in range(5)]),
    }
    write_bundles(root / "tracts", bundles)
    options = (*STUDY, *GROUPS, *MAPS, "--measures", "vf", "ndi", "--covariates", "global")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        exports = ("--export", "afq", "fixels", "--permutations", 199)
        assert run(bids, out, *options, *exports, level="group", report=True) == 0
    return root


@pytest.fixture
def study(made, copy, tmp_path, monkeypatch):
    copy(made)
    monkeypatch.chdir(tmp_path)


def files_with(text, folder):
    def content(path):
        return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()

    files = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path.name for path in files if text.encode() in content(path))


def test_a_loss_in_a_users_map_alone_is_found(made):
    folder = made / "out/group"
    assert read(folder, "*-ndiPatientVsControl_findings.tsv").tract.iloc[0] == "Lost"
    assert read(folder, "*-vfPatientVsControl_findings.tsv").empty
    assert "ndi value came from a map" in (made / "out/group.html").read_text()
    loaded = bids_mcm.load(made / "out")
    result = loaded.test("group:patient-control", measure="ndi", permutations=199)
    assert result.findings.tract.iloc[0] == "Lost"
    beside = loaded.tracts.query("measure == 'ndi' and tract == 'Beside'").value
    np.testing.assert_allclose(beside, 0.6, atol=0.015)
    assert "ndi" in pd.read_csv(only(folder, "nodes.csv"))


def test_a_map_stays_with_its_run_and_follows_its_file(study, bids, out, capsys):
    options = (*STUDY, *GROUPS, "--covariates", "global", "--measures", "vf")
    before = contents(out, "*-vfPatient*-pfwe_statmap.nii.gz")
    save(Path(f"maps/sub-{LABELS[0]}.nii.gz"), np.full(SHAPE, 0.25), AFFINE)
    assert group(bids, out, *options) == 0
    assert "maps of ndiPatientVsControl in aligned are outdated" in capsys.readouterr().err
    assert read(out / "group", "*_wide.tsv").Beside_ndi[0] == pytest.approx(0.25)
    assert contents(out, "*-vfPatient*-pfwe_statmap.nii.gz") == before


def test_faulty_maps_of_a_study_are_named(study, bids, out, capsys):
    options = (*STUDY, *GROUPS, "--measures", "ndi")
    assert group(bids, out, *options, "nid") == 64
    assert "Did you mean ndi?" in capsys.readouterr().err
    assert group(bids, out, *options, "--maps", "odi=absent/{subject}.nii") == 66
    assert "--maps odi names no file" in capsys.readouterr().err
    assert group(bids, out, *options, "--maps", f"odi=maps/sub-{LABELS[0]}.nii.gz") == 64
    assert "needs {subject}" in capsys.readouterr().err

    Path(f"maps/sub-{LABELS[0]}.nii.gz").unlink()
    assert group(bids, out, *options, *MAPS) == 65
    assert f"sub-{LABELS[0]} lack(s) a usable map of ndi" in capsys.readouterr().err
    assert group(bids, out, *options, *MAPS, "--exclude", LABELS[0]) == 0
    assert f"sub-{LABELS[0]}.nii.gz does not exist" in capsys.readouterr().err
    assert read(out / "group", "*_wide.tsv").Lost_ndi.isna().tolist()[:2] == [True, False]


@pytest.mark.parametrize("measure", ["vf", "ndi"])
def test_the_wide_table_has_the_global_level_that_the_test_used(made, measure):
    folder = made / "out/group"
    design = about(folder, f"{measure}PatientVsControl")["Test"]["Design"]
    used = np.array(design["Rows"])[:, design["Columns"].index("global")]
    wide = read(folder, "*_wide.tsv")
    assert np.corrcoef(used, wide[f"global_{measure}"])[0, 1] > 0.99999
    model = smf.ols(f"Beside_{measure} ~ group + global_{measure}", wide).fit()
    row = read(folder, f"*-{measure}PatientVsControl_tracts.tsv").set_index("tract").loc["Beside"]
    assert row.effect == pytest.approx(model.params["group[T.patient]"], abs=1e-5)
    np.testing.assert_allclose(wide.global_fa, wide.AllWhiteMatter_fa, rtol=0.1)


def test_the_two_scales_of_the_fibre_fraction_are_stated(made):
    named = files_with("has two scales", made / "out")
    for ending in ("group.html", "_wide.json", "ballstick_tracts.json", "ballstick_profiles.json"):
        assert any(name.endswith(ending) for name in named), ending


def test_no_output_holds_an_unused_column(study, bids, out, tmp_path):
    exports = ("bedpostx", "fixels", "anima", "averaged", "streamlines", "fod")
    one = (*FIRST, *STUDY, "--export", *exports)
    assert run(bids, out, *one, report=True) == 0
    cases = (*STUDY, *GROUPS, "--single-case", "--measures", "vf", "--analysis", "cases")
    assert group(bids, out, *cases, "--export", "afq", "fixels") == 0
    assert len(files_with(SECRET, bids)) == len(LABELS) + 2
    assert files_with(SECRET, out) == []
    for table in (*out.rglob("subjects.csv"), *out.rglob("cohort.csv")):
        assert {"age", "group"} <= {*pd.read_csv(table)}
    links = json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]
    assert links == {"source": "sourcedata/source"}


def test_unused_columns_serve_python_only_beside_the_dataset(study, bids, out):
    assert bids_mcm.load(out).visits.name[0].startswith(SECRET)
    shutil.rmtree(bids)
    shared = bids_mcm.load(out)
    assert {"age", "group"} <= {*shared.visits} and "name" not in shared.visits
    with pytest.raises(ValueError, match="only age, sex and the columns that a test used"):
        shared.test("name")


def test_the_next_command_cleans_an_older_folder(study, bids, out):
    def edit(path, change):
        content = json.loads(path.read_text())
        change(content)
        path.write_text(json.dumps(content | {"FormatVersion": 4}))

    # As release 0.4.0 left it.
    (out / "group/log/.dataset.json").unlink()
    cells = {"Name": "name", "File": "participants.tsv", "Texts": {"sub-01": SECRET}}
    used = json.loads(only(out, "*_phenotype.json").read_text())["Tables"]
    only(out, "*_phenotype.json").unlink()
    edit(only(out, "*_variables.json"), lambda old: old["Tables"].update(used, name=cells))
    edit(
        out / "dataset_description.json", lambda old: old["DatasetLinks"].update(raw=bids.as_uri())
    )
    for step, name in (("afq", "subjects.csv"), ("fixels", "cohort.csv")):
        first, *rows = only(out, name).read_text().splitlines()
        only(out, name).write_text(f"{first},Name\n" + "".join(f"{x},{SECRET}\n" for x in rows))
        edit(only(out / "group/log", f"*_{step}.json"), dict)
    assert len(files_with(SECRET, out)) == 3

    assert run(bids, out, *FIRST) == 0
    assert files_with(SECRET, out) == []
    assert "file:" not in (out / "dataset_description.json").read_text()
    subjects = pd.read_csv(only(out, "subjects.csv"))
    assert list(subjects.group) == list(np.where(IS_PATIENT, "patient", "control"))
    shutil.rmtree(bids)
    assert "group" in bids_mcm.load(out).visits


@pytest.mark.parametrize("level", ["participant", "group"])
def test_a_failed_write_leaves_no_page_of_replaced_results(study, bids, out, monkeypatch, level):
    if level == "group":
        page, result = out / "group.html", only(out, "*-vfPatientVsControl_tracts.tsv")
        options = (*STUDY, *GROUPS, "--measures", "vf", "--covariates", "age")
    else:
        page = out / f"sub-{LABELS[0]}.html"
        result = only(out, f"sub-{LABELS[0]}_model-*param-peaks_dwimap.nii.gz")
        options = (*FIRST, "--max-fascicles", 1)
    before = result.read_bytes()

    def fill_the_disk_after_the_result(descriptor):
        if result.exists() and result.read_bytes() != before:
            raise OSError(errno.ENOSPC, "No space left on device")

    assert page.exists()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_the_disk_after_the_result)
        assert run(bids, out, *options, "--permutations", 199, level=level, report=True) == 74
    assert not page.exists()
    assert run(bids, out, *options, "--permutations", 199, level=level, report=True) == 0
    assert page.exists()


def test_a_patients_results_name_no_other_patient(study, bids, out):
    patients = [label for label, is_patient in zip(LABELS, IS_PATIENT, strict=True) if is_patient]
    case, lacking = patients[0], patients[1]
    ages = ["n/a" if label == lacking else age for label, age in zip(LABELS, AGES, strict=True)]
    write_participants(bids, LABELS, group=np.where(IS_PATIENT, "patient", "control"), age=ages)
    chosen = [label for label in LABELS if label not in patients[3:]]
    options = (*STUDY, *GROUPS, "--single-case", "--measures", "vf", "--covariates", "age")
    excluded = ("--exclude", *(label for label in LABELS if label not in chosen))
    assert run(bids, out, *options, *excluded, level="group", report=True) == 0
    link = f'<a href="sub-{lacking}.html">sub-{lacking}</a>'
    assert f"Left out of the test: {link} (no age)" in (out / "group.html").read_text()
    page = (out / f"sub-{case}.html").read_text()
    assert f"sub-{case} against control" in page
    for other in (f"sub-{label}" for label in patients[1:]):
        assert other not in page and files_with(other, out / f"sub-{case}") == []
