"""From scans to a named tract, through the command."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bids_mcm
from bids_mcm.demo.dataset import write_bundles
from bids_mcm.report import figures
from tests.datasets import save
from tests.pipeline.group.test_studies import (
    AGES,
    GROUPS,
    IS_PATIENT,
    LABELS,
    PLANTED,
    SHAPE,
    X,
    Y,
    person,
    simulate,
)
from tests.studies import AFFINE, SHORT_SCHEME, fit, group, scan, write_participants
from tests.support import only, run, upright

TEST = ("--aligned", *GROUPS, "--measures", "vf")


def lines(axis, others):
    """Straight streamlines along a voxel axis, through these places on the other two."""
    places = [
        np.insert(np.tile(place, (30, 1)) * 1.0, axis, np.linspace(0, SHAPE[axis] - 1, 30), axis=1)
        for place in others
    ]
    return [each @ AFFINE[:3, :3].T + AFFINE[:3, 3] for each in places]


def read(folder, pattern):
    return pd.read_csv(only(folder, pattern), sep="\t")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Patients lost 40% of the back half of the tract Lost.

    Through crosses it, and Beside runs far from the loss.
    """
    root = tmp_path_factory.mktemp("tracts")
    bids, out = simulate(
        root, {label: person(n, 0.4 * IS_PATIENT[n]) for n, label in enumerate(LABELS)}
    )
    write_participants(bids, LABELS, group=np.where(IS_PATIENT, "patient", "control"), age=AGES)
    bundles = {
        "Lost": lines(1, [(x, z) for x in (9, 10, 11) for z in range(5)]),
        "Through": lines(0, [(y, z) for y in (1, 2, 3) for z in range(5)]),
        "Beside": lines(0, [(9, z) for z in range(5)]),
        "Outside": [line + 500 for line in lines(0, [(0, 0)])],
    }
    write_bundles(root / "tracts", bundles)
    assert (
        group(
            bids,
            out,
            *TEST,
            "--covariates",
            "age",
            "--tracts",
            root / "tracts",
            "--export",
            "afq",
            "fixels",
        )
        == 0
    )
    return root


def test_the_tract_is_named_with_its_change_and_its_place(study):
    tracts = read(study / "out/group", "*Control_tracts.tsv").set_index("tract")
    assert (
        tracts.index[0] == "Lost"
        and tracts.explanation["Lost"] == "loss"
        and -25 < tracts.percent["Lost"] < -12
    )
    assert tracts.pfwe["Lost"] <= 0.05 < min(tracts.pfwe["Through"], tracts.pfwe["Beside"])
    assert np.isnan(tracts.effect["Outside"]) and "AllWhiteMatter" in tracts.index
    nodes = (
        read(study / "out/group", "*Control_profiles.tsv")
        .query("tract == 'Lost' and pfwe <= 0.05")
        .node
    )
    assert len(nodes) >= 4 and nodes.min() >= 8
    assert read(study / "out/group", "*desc-fwe_clusters.tsv").tracts[0] == "Lost"


def test_the_tracts_test_follows_from_the_table_of_values(study):
    values = read(study / "out/group", "*ballstick_tracts.tsv").query(
        "tract == 'Lost' and measure == 'vf'"
    )
    theirs = smf.ols("value ~ ill + age", values.assign(ill=IS_PATIENT * 1, age=AGES)).fit(
        cov_type="HC2"
    )
    ours = read(study / "out/group", "*Control_tracts.tsv").iloc[0]
    np.testing.assert_allclose(
        [ours.effect, ours.statistic], [theirs.params["ill"], theirs.tvalues["ill"]], rtol=1e-3
    )
    stored = bids_mcm.load(study / "out")
    np.testing.assert_allclose(
        stored.values("vf", "tracts")[stored.tract_names.index("Lost")], values.value, rtol=1e-4
    )
    assert stored.plot("Lost", by="group").axes


def test_the_afq_export(study):
    folder = only(study / "out/group", "*_afq")
    nodes, people = pd.read_csv(folder / "nodes.csv"), pd.read_csv(folder / "subjects.csv")
    assert {"subjectID", "tractID", "nodeID", "vf", "fa"} <= set(nodes) and set(
        nodes.subjectID
    ) == set(people.subjectID)
    assert list(people.age) == list(AGES) and "Lost" in json.dumps(
        json.loads((folder / "streamlines.json").read_text())
    )


@pytest.mark.skipif(not shutil.which("fixelcfestats"), reason="MRtrix is not installed")
def test_fixelcfestats_takes_the_export_as_it_is(study, tmp_path):
    folder = only(study / "out/group", "*_fixels")
    commands = [
        ["tckedit", *(study / "tracts").glob("*.tck"), "all.tck"],
        ["fixelconnectivity", folder, "all.tck", "matrix"],
        [
            "fixelcfestats",
            folder,
            *(folder / f"{name}.txt" for name in ("files", "design", "contrast")),
            "matrix",
            "stats",
            "-notest",
        ],
        ["mrconvert", "stats/abs_effect_t2.mif", "theirs.nii"],
        ["mrconvert", folder / "vfPatientVsControl/stats/abs_effect.mif", "ours.nii"],
    ]
    for command in commands:
        subprocess.run([*command, "-quiet"], cwd=tmp_path, check=True)
    ours, theirs = (upright(tmp_path / f"{name}.nii").ravel() for name in ("ours", "theirs"))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.7  # ours are smoothed


def test_a_missing_atlas_stops_only_a_command_that_asks_for_it(study, copy, bids, out, capsys):
    copy(study)
    assert group(bids, out, *TEST, "--tracts", "hcp1065") == 66
    assert "BIDS_MCM_ATLASES" in capsys.readouterr().err


def test_a_bundle_outside_the_space_is_named(study, copy, bids, out, capsys):
    copy(study)
    assert group(bids, out, "--aligned", "--tracts", study / "tracts", "--permutations", 19) == 0
    assert "Outside.tck" in capsys.readouterr().err


@pytest.mark.slow
def test_a_clinic_tests_one_patient_against_the_controls_of_another_folder(
    study, bids, out, tmp_path
):
    scan(bids, "sub-new", person(99, 0.8), scheme=SHORT_SCHEME)
    write_participants(bids, ["new"], group=["patient"], age=[44])
    fit(bids, out, "--mask", study / "mask.nii")
    shared = shutil.copytree(study / "out", tmp_path / "shared")
    options = (
        *GROUPS,
        "--covariates",
        "age",
        "--measures",
        "vf",
        "--single-case",
        "--reference",
        shared,
    )
    assert run(bids, out, *options, level="group", report=True) == 0
    tracts = read(out / "sub-new", "*vfVsControl_tracts.tsv").set_index("tract")
    assert (
        tracts.percent["Lost"] == pytest.approx(-40, abs=5)
        and tracts.q["Lost"] <= 0.05 < tracts.q["Beside"]
    )
    assert "Lost" in (out / "sub-new.html").read_text()


@pytest.mark.slow
def test_a_lesion_stays_out_of_the_reference_and_has_its_share_in_the_tables(
    study, copy, bids, out, tmp_path
):
    copy(study)
    for label in np.array(LABELS)[IS_PATIENT]:
        save(tmp_path / f"lesions/{label}.nii.gz", PLANTED, AFFINE)
    options = ("--tracts", study / "tracts", "--lesions", tmp_path / "lesions/{subject}.nii.gz")
    assert group(bids, out, *TEST, *options) == 0
    shares = (
        read(out / "group", "*ballstick_tracts.tsv")
        .query("measure == 'lesion'")
        .set_index(["participant_id", "tract"])
        .value
    )
    assert (
        shares["sub-02", "Lost"] == pytest.approx(0.5, abs=0.1)
        and shares["sub-02", "Beside"] < 0.05
    )
    with_lesions, without = (
        upright(only(root / "group", "*param-vf_dwimap.nii.gz")).sum(axis=-1)
        for root in (out, study / "out")
    )
    assert (with_lesions / without)[PLANTED].mean() > 1.05
    assert (with_lesions / without)[(X > 4) & (Y > 7)].mean() == pytest.approx(1, abs=0.03)


def test_one_persons_tracts_lie_on_their_own_grid(study, copy, bids, out):
    copy(study)
    fit(
        bids,
        out,
        "--participant-label",
        "01",
        "--mask",
        study / "mask.nii",
        "--aligned",
        "--tracts",
        study / "tracts",
    )
    names = json.loads(only(out, "sub-01_*desc-tracts_dwimap.json").read_text())["Tracts"]
    weights = upright(only(out, "sub-01_*desc-tracts_dwimap.nii.gz"))
    assert (weights[9:, ..., names.index("Lost")] > 0).mean() > 0.9 and not weights[
        :6, ..., names.index("Lost")
    ].any()
    assert read(out / "sub-01", "*_tracts.tsv").query(
        "tract == 'Lost' and measure == 'vf'"
    ).value.item() == pytest.approx(0.35, abs=0.12)


@pytest.mark.slow
def test_each_persons_slope_over_uneven_and_missed_visits(tmp_path, rng):
    visits = {
        f"{label}_ses-{k}": k + rng.uniform(0, 0.5)
        for label in LABELS[:8]
        for k in range(3)
        if (label, k) != ("02", 1)
    }
    bids, out = simulate(
        tmp_path,
        {
            name: person(int(name[:2]), 0.15 * years * (int(name[:2]) % 2 == 0))
            for name, years in visits.items()
        },
    )
    write_participants(bids, LABELS[:8], group=["control", "patient"] * 4)
    for label in LABELS[:8]:
        rows = "".join(
            f"{name[3:]}\t{years}\n" for name, years in visits.items() if name[:2] == label
        )
        (bids / f"sub-{label}/sub-{label}_sessions.tsv").write_text("session_id\tyears\n" + rows)
    write_bundles(tmp_path / "tracts", {"Lost": lines(1, [(10, z) for z in range(5)])})
    assert group(bids, out, *TEST, "--change", "years", "--tracts", tmp_path / "tracts") == 0
    values = (
        read(out / "group", "*ballstick_tracts.tsv")
        .query("tract == 'Lost' and measure == 'vf'")
        .assign(years=list(visits.values()))
    )
    slopes = np.array(
        [
            smf.ols("value ~ years", own).fit().params["years"]
            for _, own in values.groupby("participant_id")
        ]
    )
    found = (
        read(out / "group", "*vfPatientVsControlPerYears_tracts.tsv").set_index("tract").loc["Lost"]
    )
    assert (
        found.n == 8
        and found.p < 0.01
        and found.effect == pytest.approx(slopes[1::2].mean() - slopes[::2].mean(), rel=1e-3)
    )


@pytest.mark.slow
def test_a_design_that_cannot_be_estimated_gives_its_reason_and_spares_the_page(
    study, copy, bids, out, capsys
):
    copy(study)
    options = (*TEST, "--tracts", study / "tracts", "--permutations", 99)
    assert run(bids, out, *options, level="group", report=True) == 0
    page = (out / "group.html").read_bytes()
    for n, path in enumerate(sorted(bids.rglob("*_dwi.json"))):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"DeviceSerialNumber": str(n)}))
    assert run(bids, out, *options, "--covariates", "scanner", level="group", report=True) == 65
    assert (
        "too few to adjust for scanner" in capsys.readouterr().err
        and (out / "group.html").read_bytes() == page
    )


@pytest.mark.slow
def test_a_named_analysis_that_fails_late_gives_its_own_reason(study, copy, bids, out, capsys):
    copy(study)
    late = ("--tracts", "none", "--subset", "noise=7", "--analysis", "late")
    assert run(bids, out, *TEST, *late, level="group", report=True) in (64, 65)
    assert (
        "cannot be written" not in capsys.readouterr().err
        and (out / "group_analysis-late.html").exists()
    )


def test_a_group_has_one_colour_in_every_figure():
    band = ([1, 2], [], [])
    lines = figures.profile("", "", {"b": band, "a": band}, [False] * 2).legends[0]
    dots = figures.people("", "", "", ["b", "a"], [1, 2]).axes[0]
    in_profile = {
        text.get_text(): line.get_color()
        for text, line in zip(lines.texts, lines.get_lines(), strict=True)
    }
    assert in_profile == {
        x.get_text(): dot.get_color()
        for x, dot in zip(dots.get_xticklabels(), dots.lines, strict=True)
    }
