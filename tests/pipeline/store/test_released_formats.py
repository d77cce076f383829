"""Studies that commits 569baa1, 2df4db7, e1a1e11 and 31ceb83 stored open whole.

The scripts in `released/` made them.
"""

import json
import re
import shutil
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_mcm
from bids_mcm import compare
from bids_mcm.pipeline.store.records import Record
from bids_mcm.utils.plain import Plain
from tests.studies import statmap, table
from tests.support import only, read_map, run

EXPORTS = ("--export", "bedpostx", "fixels", "anima", "averaged")


@pytest.fixture
def study(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).parent / "released/version1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "head/templateflow"))
    return lambda name: (tmp_path / name / "bids", tmp_path / name / "out")


def stored(out, pattern):
    return {path: path.read_bytes() for path in out.glob(pattern) if path.is_file()}


def test_every_record_is_whole_and_knows_its_parents(study):
    parents = {}
    for out in (study(name)[1] for name in ("cohort", "head", "ranking")):
        for record in (Record(out, path, Plain) for path in out.glob("*/log/*.json")):
            assert record.damage() is None, record.path
            if "group" not in record.name:
                assert record.is_current(), record.path
                parents[record.path.stem] = [
                    Path(name).stem.rpartition("_")[2] for name in record.entry().parents
                ]
    expected = {
        "01_model-ballstick_repeats": ["fit", "fit"],
        "01_model-ballstick_tests": ["repeats"],
    }
    expected |= {"01_model-ballstick_fit": ["prepared"], "01_model-ballstick_toToy": ["fit"]}
    expected |= {"02_model-ballstick_tests": ["bootstrap"], "02_model-ballstick_bedpostx": ["fit"]}
    assert {name: parents[f"sub-{name}"] for name in expected} == expected


@pytest.mark.slow
def test_the_group_level_and_its_reports(study, capsys):
    bids, out = study("cohort")
    own, effect = stored(out, "sub-*/dwi/**/*_dwimap.*"), statmap(out / "group", "w2AVsB", "effect")
    z = statmap(out / "sub-01", "w2", "z")
    assert run(bids, out, "--aligned", "--contrast", "group:a-b", level="group", report=True) == 0
    assert "incomplete" not in capsys.readouterr().err
    assert own.items() <= stored(out, "sub-*/dwi/**/*").items()
    np.testing.assert_allclose(
        statmap(out / "group", "w2AVsB", "effect")[effect != 0], effect[effect != 0], atol=1e-6
    )
    np.testing.assert_array_equal(statmap(out / "sub-01", "w2", "z"), z)
    assert len(table(out, "*_runs.tsv")) == 7
    assert all("bids_mcm 0.1.0." in page.read_text() for page in out.glob("*.html"))
    assert len(list(out.glob("*.html"))) == 7


@pytest.mark.slow
def test_exports_and_a_bootstrap_can_be_added(study):
    bids, out = study("cohort")
    before = {
        path.relative_to(out).as_posix().replace("sub-02", "sub-03")
        for path in stored(out, "sub-02/dwi/**/*")
    }
    assert run(bids, out, "--participant-label", "03", "--bootstrap", 5, *EXPORTS) == 0
    after = {path.relative_to(out).as_posix() for path in stored(out, "sub-03/dwi/**/*")}
    assert {name for name in before if "contrast-" not in name} <= after


def test_a_new_fit_takes_all_that_was_made_from_the_old_one(study):
    bids, out = study("cohort")
    assert run(bids, out, "--participant-label", "01", "02", "--max-fascicles", 2) == 0
    steps = {path.stem.rpartition("_")[2] for path in out.glob("sub-0[12]/log/*.json")}
    assert steps == {"fit"}
    assert not [
        *out.glob("sub-0[12]/dwi/*contrast*"),
        *out.glob("sub-02/dwi/*bedpostX"),
        *out.glob("sub-02.html"),
    ]


@pytest.mark.slow
def test_a_preprocessed_head_in_a_template(study, capsys):
    bids, out = study("head")
    # Not the transform, whose algorithm has changed.
    own = stored(out, "sub-01/dwi/sub-01_[dm]*_dwi*.nii.gz")
    assert (
        run(bids, out, "--output-spaces", "Toy", "--bootstrap", 0, level="group", report=True) == 0
    )
    assert "incomplete" not in capsys.readouterr().err
    assert own.items() <= stored(out, "sub-01/dwi/*").items()
    assert all(
        part in (out / "sub-01.html").read_text()
        for part in ("Registration to Toy", "Slices left out")
    )
    effect, weights = (
        statmap(out / "group", "w1", "effect"),
        read_map(out, "weights", "sub-01_space-Toy")[..., 1],
    )
    assert effect.max() > 0.9
    np.testing.assert_allclose(effect[effect > 0], weights[effect > 0], atol=1e-6)


def test_rankings(study):
    bids, out = study("ranking")
    before = table(out / "group", "*_models.tsv")
    assert run(bids, out, "--rank-models", level="group", report=True) == 0
    assert table(out / "group", "*_models.tsv") == before
    assert before[0]["model"] in (out / "group.html").read_text()
    own = stored(out, "sub-*/dwi/*")
    options = (
        "--rank-models",
        "--roi",
        bids.parent / "roi.nii.gz",
        "--rank-starts",
        8,
        "--rank-angle",
        90,
    )
    assert run(bids, out, *options, report=True) == 0
    assert stored(out, "sub-*/dwi/*") == own
    assert "Best by BIC" in (out / "sub-01.html").read_text()


def test_compare(study, capsys):
    out = study("cohort")[1]
    assert (
        compare.main([str(only(out, f"sub-01_run-{n}_*count_dwimap.nii.gz")) for n in (1, 2)]) == 0
    )
    assert "54" in capsys.readouterr().out


def test_a_later_format_is_refused(study):
    bids, out = study("cohort")
    record = only(out, "sub-03_*_fit.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"FormatVersion": 99}))
    assert run(bids, out, "--participant-label", "03") == 73


def names_in(out):
    """Records and hidden files are ours alone, and their names are no promise."""
    return {
        path.relative_to(out)
        for path in stored(out, "**/*")
        if "log" not in path.parts and path.name[0] != "."
    }


@pytest.mark.slow
def test_the_commands_of_version_1_give_the_same_names(study, tmp_path):
    (bids, old), new = study("cohort"), tmp_path / "new"
    assert run(bids, new) == 0
    assert run(bids, new, "--participant-label", "02", "--bootstrap", 5, *EXPORTS, report=True) == 0
    assert (
        run(bids, new, "--aligned", "--contrast", "group:a-b", "--permutations", 19, level="group")
        == 0
    )
    assert not names_in(old) - names_in(new)


@pytest.fixture
def second(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).parent / "released/version2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "study/bids", tmp_path / "study/out"


def repeat_commands(bids, out, levels):
    """The names of all that they write.

    A later command, of other runs, removes an earlier one's single cases.
    """
    names = set()
    for level, *options in map(str.split, json.loads((bids.parent / "commands.json").read_text())):
        assert level not in levels or run(bids, out, *options, level=level, report=True) == 0
        names |= names_in(out)
    return names


@pytest.mark.slow
def test_the_commands_of_version_2_give_the_same_names_in_a_new_folder_and_in_their_own(
    second, tmp_path
):
    (bids, old), new = second, tmp_path / "new"
    before, fits = names_in(old), stored(old, "sub-*/*/dwi/sub-0?_ses-?_model-*_param-*.nii.gz")
    effect = statmap(old / "group", "w2Age", "effect")
    assert all(Record(old, path, Plain).damage() is None for path in old.glob("*/log/*.json"))
    assert not before - repeat_commands(bids, new, ["participant", "group"])
    assert not before - repeat_commands(bids, old, ["group"])
    assert len(fits) > 100 and all(path.read_bytes() == content for path, content in fits.items())
    assert (
        np.corrcoef(statmap(old / "group", "w2Age", "effect").ravel(), effect.ravel())[0, 1] > 0.9
    )
    # The fractions of version 2 had another unit, so none of them may be left.
    ours, theirs = (read_map(out, "cohortvf", "sub-08_ses-a_space-aligned") for out in (new, old))
    np.testing.assert_allclose(np.nanmean(theirs), np.nanmean(ours), rtol=0.02)


@pytest.mark.slow
def test_tests_of_version_2_that_are_not_run_again_are_removed_or_called_outdated(second, capsys):
    bids, out = second
    assert (
        run(
            bids,
            out,
            "--aligned",
            "--contrast",
            "age",
            "--measures",
            "md",
            level="group",
            report=True,
        )
        == 0
    )
    said, page = capsys.readouterr().err, (out / "group.html").read_text()
    assert not list(out.rglob("*contrast-vf*")) and "vfAge" in said
    assert all("faAge" in text and "outdated" in text for text in (said, page))
    assert bids_mcm.load(only(out, "sub-08_*a_model-*param-count_dwimap.nii.gz")).count.max() >= 2


@pytest.fixture
def third(tmp_path, monkeypatch):
    with tarfile.open(Path(__file__).parent / "released/version3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "study/bids", tmp_path / "study/out"


def test_a_study_of_version_3_opens_in_python_as_it_is(third):
    out = third[1]
    before = stored(out, "**/*")
    theirs = pd.read_csv(only(out / "group", "space*vfBVsA_tracts.tsv"), sep="\t")
    study = bids_mcm.load(out)
    ours = study.test("group:b-a", permutations=199)
    effects = [each.set_index("tract").effect.sort_index() for each in (ours.tracts, theirs)]
    np.testing.assert_allclose(*effects, rtol=1e-3, atol=1e-6)
    assert ours.findings.tract[0] == "AssociationTractR"
    assert "AssociationTractL" in set(bids_mcm.load(out / "sub-02").tracts.tract)
    assert stored(out, "**/*") == before


@pytest.mark.slow
def test_the_commands_of_version_3_give_its_names_columns_and_values(third, tmp_path):
    bids, old = third

    names, theirs = names_in(old), read_tables(old)
    fits = stored(old, "sub-*/dwi/sub-??_model-*_param-*.nii.gz")
    for out, levels in (
        (old, ["group"]),
        (tmp_path / "new", ["participant", "group"]),
    ):
        assert not names - repeat_commands(bids, out, levels)
        ours = read_tables(out)
        assert all(
            list(ours[path])[: table.shape[1]] == list(table) for path, table in theirs.items()
        )
        values = Path("group/space-aligned_model-ballstick_tracts.tsv")
        both = theirs[values].merge(ours[values], on=["participant_id", "tract", "measure"])
        assert len(both) == len(theirs[values])
        fractions = both[both.measure.isin(["vf", "fa", "md"])]
        np.testing.assert_allclose(fractions.value_y, fractions.value_x, rtol=2e-3)
        tests = Path("group/space-aligned_model-ballstick_contrast-vfBVsA_tracts.tsv")
        both = theirs[tests].merge(ours[tests], on="tract")
        both = both[both.tract != "AllWhiteMatter"]  # which is no longer in the tracts' family
        np.testing.assert_allclose(both.pfwe_y, both.pfwe_x, atol=0.1)
    assert all(path.read_bytes() == content for path, content in fits.items())


@pytest.fixture
def fourth(tmp_path, monkeypatch):
    """A study and a patient, in the folders `study` and `clinic` under the working folder."""
    with tarfile.open(Path(__file__).parent / "released/version4.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))
    return tmp_path


def read_tables(out):
    paths = (path for path in names_in(out) if path.suffix == ".tsv")
    return {path: pd.read_csv(out / path, sep="\t") for path in paths}


def assert_records_are_whole(out):
    damage = [Record(out, path, Plain).damage() for path in out.glob("*/log/[!.]*.json")]
    assert damage and not any(damage)


def test_a_study_of_version_4_opens_in_python_as_it_is(fourth):
    out = fourth / "study/out"
    before = stored(out, "**/*")
    assert_records_are_whole(out)
    study = bids_mcm.load(out)
    theirs = pd.read_csv(out / "group/space-Toy_model-ballstick_tracts.tsv", sep="\t")
    both = theirs.merge(study.tracts, on=["participant_id", "tract", "measure"])
    assert len(both) == len(theirs)
    np.testing.assert_allclose(both.value_y, both.value_x, rtol=1e-4, atol=1e-7)
    theirs = pd.read_csv(only(out / "group", "*vfPatientVsControl_tracts.tsv"), sep="\t")
    ours = study.test("group:patient-control", permutations=199)
    effects = [each.set_index("tract").effect.sort_index() for each in (ours.tracts, theirs)]
    np.testing.assert_allclose(*effects, rtol=1e-3, atol=1e-6)
    assert ours.findings.tract[0] == "AssociationTractR"
    assert stored(out, "**/*") == before


def test_a_patient_of_version_4_opens_in_python_as_they_are(fourth):
    out = fourth / "clinic/out"
    before = stored(out, "**/*")
    assert_records_are_whole(out)
    patient = bids_mcm.load(out / "sub-99")
    for kind in ("tracts", "profiles", "laterality", "findings"):
        pattern = "*_findings.tsv" if kind == "findings" else f"sub-99_model-*_{kind}.tsv"
        theirs = pd.read_csv(only(out / "sub-99", pattern), sep="\t")
        assert len(theirs)
        pd.testing.assert_frame_equal(getattr(patient, kind)[list(theirs)], theirs)
    values = patient.tracts.pivot(index="tract", columns="measure", values="value")
    assert values.lesion.idxmax() == patient.findings.tract[0] == "AssociationTractL"
    lines = nib.streamlines.load(only(out, "AssociationTractL.tck")).streamlines
    np.testing.assert_array_equal(
        np.vstack(patient.streamlines("AssociationTractL")), lines.get_data()
    )
    counts = nib.load(only(out, "sub-99_model-*_param-count_dwimap.nii.gz")).get_fdata()
    np.testing.assert_array_equal(np.sort(patient.fit().count, None), np.sort(counts, None))
    assert stored(out, "**/*") == before


def assert_nothing_is_lost(out, names, theirs, written):
    """Every released name is still written, and every released column keeps its place."""
    assert not names - written
    ours = read_tables(out)
    for path, old in theirs.items():
        # There is a column for each cluster that was found, so their number is a result.
        released = [name for name in old if not re.fullmatch(r"cluster([2-9]|\d\d+)", name)]
        assert list(ours[path])[: len(released)] == released, path


def first_finding(out):
    return pd.read_csv(only(out, "*_contrast-vf*Control_findings.tsv"), sep="\t").tract[0]


def test_a_patient_of_version_4_is_compared_again_with_its_study_of_version_4(fourth, capsys):
    """Only the patient's commands run, so the controls stay as they were stored."""
    bids, out = fourth / "clinic/bids", fourth / "clinic/out"
    names, theirs = names_in(out), read_tables(out)
    fit, study = stored(out, "sub-99/dwi/sub-99_model-*_param-*"), stored(fourth, "study/**/*")
    written = repeat_commands(bids, out, ["participant", "group"])
    assert_nothing_is_lost(out, names, theirs, written)
    assert first_finding(out) == "AssociationTractL"
    assert "were registered by another method" in capsys.readouterr().err
    assert all(path.read_bytes() == content for path, content in (fit | study).items())


@pytest.mark.slow
@pytest.mark.parametrize("is_new", [False, True], ids=["in their own folder", "in a new folder"])
def test_the_commands_of_version_4_give_its_names_columns_and_findings(fourth, is_new):
    for name, tract in (("study", "AssociationTractR"), ("clinic", "AssociationTractL")):
        bids, out = fourth / name / "bids", fourth / name / "out"
        names, theirs = names_in(out), read_tables(out)
        if is_new:
            shutil.rmtree(out)
        written = repeat_commands(bids, out, ["participant", "group"])
        assert_nothing_is_lost(out, names, theirs, written)
        assert first_finding(out) == tract
