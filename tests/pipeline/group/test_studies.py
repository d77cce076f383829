"""Which bundle changed: studies with a planted effect, through the command."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from scipy import ndimage

from bids_mcm.demo.tissue import SimulatedTissue, protocol
from tests.datasets import contents, save
from tests.studies import (
    AFFINE,
    SHORT_SCHEME,
    about,
    fit,
    group,
    scan,
    statmap,
    table,
    write_participants,
)
from tests.support import only, read_map, read_sidecar, run, upright

SHAPE, LABELS = (12, 10, 5), [f"{n:02}" for n in range(1, 15)]
X, Y, _ = np.indices(SHAPE)
# One bundle runs along x, and from x = 4 on a second crosses it along y. Effects lie in a part of
# the second.
CROSSING, PLANTED, FAR = X >= 4, (X >= 7) & (Y < 5), (X < 5) | (Y > 7)
IS_PATIENT = np.arange(14) % 2 == 1
AGES = np.array([23, 61, 45, 30, 68, 52, 37, 26, 57, 41, 33, 65, 49, 55])
GROUPS = ("--contrast", "group:patient-control")


def person(seed, loss=0.0, both=False):
    variety = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(*SHAPE, 3)), (2, 2, 2, 0)
    )
    fractions = np.where(CROSSING[..., None], [0.4, 0.35, 0], [0.75, 0, 0]) * (
        1 + 0.04 * variety / variety.std()
    )
    fractions[PLANTED, int(not both) :] *= 1 - loss
    return SimulatedTissue(
        np.eye(3) * (fractions > 0)[..., None], fractions, 0.0 * X, 0.0 * X, np.full(SHAPE, 1000.0)
    )


def simulate(root, tissues, snr=lambda source: 30):
    for source, tissue in tissues.items():
        scan(root / "bids", f"sub-{source}", tissue, scheme=SHORT_SCHEME, snr=snr(source))
    fit(
        root / "bids", root / "out", "--mask", save(root / "mask.nii", np.ones(SHAPE, bool), AFFINE)
    )
    return root / "bids", root / "out"


def along(out, values, axis):
    """Each voxel's value in the slot of the cohort's fascicle along that axis, or NaN."""
    peaks = upright(only(out / "group", "*param-peaks_dwimap.nii.gz")).reshape(*SHAPE, 3, 3)
    slots = np.abs(peaks[..., axis]) > 0.8 * np.linalg.norm(peaks, axis=-1)
    return np.where(slots.any(axis=-1), np.where(slots, values, 0).sum(axis=-1), np.nan)


def assert_finds_the_bundle(out, p, least=0.85):
    planted, crossing = (along(out, p, axis) <= 0.05 for axis in (1, 0))
    assert planted[PLANTED].mean() >= least
    assert crossing[PLANTED].mean() <= 0.1
    assert (planted | crossing)[FAR].mean() <= 0.02


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Patients lost 40% of the second bundle."""
    root = tmp_path_factory.mktemp("loss")
    paths = simulate(
        root, {label: person(n, 0.4 * IS_PATIENT[n]) for n, label in enumerate(LABELS)}
    )
    severity = IS_PATIENT * 10 + AGES / 50
    write_participants(
        paths[0], LABELS, group=np.where(IS_PATIENT, "patient", "control"), age=AGES, score=severity
    )
    assert (
        group(*paths, "--aligned", *GROUPS, "score", "--covariates", "age", "--export", "fixels")
        == 0
    )
    return root


def test_a_loss_is_found_in_its_bundle_and_not_in_the_one_that_crosses_it(study):
    out = study / "out"
    assert_finds_the_bundle(out, statmap(out / "group", "vfPatientVsControl", "pfwe"))
    assert_finds_the_bundle(out, statmap(out / "group", "vfScore", "pfwe"))
    assert (along(out, statmap(out / "group", "vfPatientVsControl", "z"), 1)[PLANTED] < 0).all()
    assert np.array_equal(upright(only(out / "group", "*param-count_dwimap.nii.gz")), 1 + CROSSING)


def test_the_cluster_and_each_persons_value_in_it(study):
    folder = study / "out/group"
    cells = table(folder, "*vfPatientVsControl_desc-fwe_clusters.tsv")[0]
    assert cells.pop("explanation") == "loss"
    cluster = {name: float(cell) for name, cell in cells.items()}
    members = along(study / "out", statmap(folder, "vfPatientVsControl", "pfwe"), 1) <= 0.05
    assert cluster["fascicles"] == cluster["voxels"] == members.sum()
    assert cluster["direction_y"] > 0.99 and -45 < cluster["percent"] < -20
    peak = (
        np.linalg.solve(AFFINE, [cluster["x"], cluster["y"], cluster["z"], 1])[:3]
        .round()
        .astype(int)
    )
    assert statmap(folder, "vfPatientVsControl", "z")[
        (*peak, int(cluster["peak_slot"]))
    ] == pytest.approx(cluster["peak_z"], 1e-5)
    rows = table(folder, "*vfPatientVsControl_desc-fwe_values.tsv")
    assert len(rows) == len(LABELS)
    for row in rows:
        own = read_map(study / "out", "cohortvf", row["participant_id"] + "_space-aligned")
        assert float(row["cluster1"]) == pytest.approx(
            along(study / "out", own, 1)[members].mean(), abs=1e-5
        )


def test_a_sidecar_names_all_that_its_map_was_made_from(study):
    sidecar, calibration = (
        about(study / "out/group", "w2PatientVsControl"),
        study / "out/group/model-ballstick_calibration.json",
    )
    test = sidecar["Test"]
    assert (test["Resamples"], test["RandomSeed"], test["Covariates"]) == (199, 0, ["age"])
    assert [row[0] for row in test["Design"]["Rows"]] == IS_PATIENT.tolist()
    assert len(sidecar["Sources"]) == len(test["Participants"]) == 14
    assert sidecar["Calibration"].items() <= json.loads(calibration.read_text()).items()


def test_everyone_is_judged_by_one_calibration_which_can_be_given_back(study, out):
    def tolerance_and_response(folder, label, name):
        sidecar = read_sidecar(
            folder, name, f"sub-{label}" + "_space-aligned" * name.startswith("cohort")
        )
        values = sidecar.get("Calibration") or sidecar["Model"]["Parameters"]
        return values["MisfitTolerance"]["Value"], values["Response"]["Sharpness"]

    own, judged = (
        [tolerance_and_response(study / "out", n, name) for n in LABELS]
        for name in ("weights", "cohortweights")
    )
    assert len(set(own)) == len(LABELS)
    np.testing.assert_allclose(judged, [np.median(own, axis=0)] * len(LABELS))
    options = (
        "--calibration",
        study / "out/group/model-ballstick_calibration.json",
        "--participant-label",
        *LABELS[:3],
    )
    fit(study / "bids", out, "--mask", study / "mask.nii", *options)
    np.testing.assert_array_equal(
        read_map(out, "weights"), read_map(study / "out", "cohortweights", "sub-01_space-aligned")
    )
    assert group(study / "bids", out, "--aligned", "--measures", "weights", *options) == 0
    assert not list(out.rglob("*cohortweights*"))


def test_the_same_command_redoes_nothing_and_threads_change_nothing(study, copy, bids, out):
    copy(study)
    options = ("--aligned", *GROUPS, "score", "--covariates", "age", "--export", "fixels")
    times = {path: path.stat().st_mtime_ns for path in out.rglob("*.nii.gz")}
    assert group(bids, out, *options) == 0
    assert times == {path: path.stat().st_mtime_ns for path in out.rglob("*.nii.gz")}
    assert group(bids, out, *options, "--force", "--nprocs", 2) == 0
    assert contents(out, "*.nii.gz") == contents(study / "out", "*.nii.gz")


@pytest.mark.slow
def test_another_cohort_takes_the_old_ones_fractions_and_tests_with_it(
    study, copy, bids, out, capsys
):
    copy(study)
    own = contents(out / "sub-01/dwi", "sub-01_model-*")
    assert group(bids, out, "--aligned", *GROUPS, "--participant-label", *LABELS[:10]) == 0
    said = capsys.readouterr().err
    assert "The maps of vfScore were removed" in said and "they included sub-11" in said
    assert "The earlier maps of Score" in said
    assert not [
        *out.rglob("*vfScore*"),
        *out.glob("sub-14/dwi/*cohortvf_*"),
        *out.glob("group/*_fixels"),
    ]
    assert contents(out / "sub-01/dwi", "sub-01_model-*") == own


@pytest.mark.skipif(not shutil.which("fixelcfestats"), reason="MRtrix is not installed")
def test_mrtrix_reads_the_groups_fixels(study, tmp_path):
    folder = only(study / "out/group", "*_fixels")
    files = (folder / "files.txt").read_text().split()
    for name, expected in {
        files[2]: read_map(study / "out", "cohortvf", "sub-03_space-aligned"),
        "vfScore_z.mif": statmap(study / "out/group", "vfScore", "z"),
    }.items():
        command = ["fixel2voxel", "-quiet", "-force", folder / name, "sum", tmp_path / "sum.nii"]
        assert subprocess.run(command, capture_output=True, check=True).stderr == b""
        np.testing.assert_allclose(upright(tmp_path / "sum.nii"), expected.sum(axis=-1), atol=1e-4)


@pytest.mark.slow
def test_each_patient_alone(study, copy, bids, out, capsys):
    copy(study)
    scan(bids, "sub-02", person(1, 0.8), scheme=SHORT_SCHEME)
    fit(bids, out, "--mask", bids.parent / "mask.nii")
    write_participants(
        bids,
        LABELS,
        group=np.where(IS_PATIENT, ["other", "patient"] + ["other"] * 12, "control"),
        age=AGES,
    )
    options = ("--aligned", *GROUPS, "--single-case", "--measures", "vf", "--permutations", 19)
    assert run(bids, out, *options, level="group", report=True) == 0
    assert_finds_the_bundle(
        out,
        upright(
            only(
                out,
                "sub-02_space-aligned_model-ballstick_contrast-vfVsControl_stat-q_statmap.nii.gz",
            )
        ),
        0.6,
    )
    alarms = about(out / "sub-02", "vfVsControl")["FalseAlarms"]
    assert alarms["Controls"] == 7 and len(alarms["Flagged"]) <= 1
    said, page = capsys.readouterr().err, (out / "sub-02.html").read_text()
    assert (
        f"false alarms in {len(alarms['Flagged'])} of 7 controls" in said
        and "incomplete" not in said
    )
    assert "not for diagnosis" in page and "Fibre fraction in cluster 1" in page
    assert "VsControl" not in (out / "sub-01.html").read_text()
    fit(
        bids,
        out,
        "--participant-label",
        "02",
        "--mask",
        bids.parent / "mask.nii",
        "--force",
        "--max-fascicles",
        2,
    )
    assert not list((out / "sub-02").rglob("*VsControl*"))


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (("--change", "post-pre"), 64, "The runs have no sessions"),
        (("--contrast", "age", "--single-case"), 64, "needs two groups"),
        ((*GROUPS, "--covariates", "motion"), 65, "--preprocess motion"),
        (("--contrast", "group:patient-healthy"), 64, "control, patient"),
    ],
)
def test_what_cannot_be_tested_is_refused(study, copy, bids, out, capsys, options, code, message):
    copy(study)
    assert group(bids, out, "--aligned", *options) == code
    assert message in capsys.readouterr().err


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    """Patients lose 30% between the sessions, and everybody's second scan is noisier. sub-15 came
    only once.
    """
    root = tmp_path_factory.mktemp("sessions")
    tissues = {f"{label}_ses-pre": person(n) for n, label in enumerate([*LABELS, "15"])}
    tissues |= {
        f"{label}_ses-post": person(n, 0.3 * IS_PATIENT[n]) for n, label in enumerate(LABELS)
    }
    bids, out = simulate(
        root, tissues, lambda source: (36 if "pre" in source else 28) + int(source[:2]) % 5
    )
    write_participants(
        bids, [*LABELS, "15"], group=[*np.where(IS_PATIENT, "patient", "control"), "control"]
    )
    for label, age, patient in zip(LABELS, AGES, IS_PATIENT, strict=True):
        text = f"session_id\tdose\nses-post\t{age + 5 * patient}\nses-pre\t{age}\n"
        (bids / f"sub-{label}/sub-{label}_sessions.tsv").write_text(text)
    options = ("--aligned", "--change", "ses-post-ses-pre", "--measures", "vf", "vfiso", "md")
    assert group(bids, out, *options, *GROUPS, "dose") == group(bids, out, *options) == 0
    return root


@pytest.mark.slow
def test_changes_between_sessions(sessions):
    out, folder = sessions / "out", sessions / "out/group"
    assert_finds_the_bundle(out, statmap(folder, "vfPatientVsControlPostVsPre", "pfwe"))
    own = {
        name: np.array([read_map(out, "md", f"sub-{n}_ses-{name}") for n in LABELS])
        for name in ("pre", "post")
    }
    change = own["post"] - own["pre"]
    difference = change[IS_PATIENT].mean(axis=0) - change[~IS_PATIENT].mean(axis=0)
    for name, expected in {
        "": change.mean(axis=0),
        "PatientVsControl": difference,
        "Dose": difference / 5,
    }.items():
        np.testing.assert_allclose(
            statmap(folder, f"md{name}PostVsPre", "effect"), expected, atol=1e-9
        )
    assert (statmap(folder, "vfisoPatientVsControlPostVsPre", "effect")[PLANTED] > 0).mean() > 0.9


@pytest.mark.slow
def test_unequal_noise_is_named_until_it_is_adjusted_for(sessions, copy, bids, out):
    copy(sessions)
    warnings = " ".join(about(out / "group", "mdPostVsPre")["Warnings"])
    assert (
        "noise level differs between the sessions" in warnings and "--covariates noise" in warnings
    )
    assert "lack of the session post or pre: sub-15" in warnings
    assert "noise" not in " ".join(about(out / "group", "mdPatientVsControlPostVsPre")["Warnings"])
    assert (
        group(
            bids,
            out,
            "--aligned",
            "--change",
            "post-pre",
            "--measures",
            "md",
            "--covariates",
            "noise",
        )
        == 0
    )
    sidecar = about(out / "group", "mdPostVsPre")
    assert "noise level" not in " ".join(sidecar["Warnings"])
    assert all(row[1] > 0 for row in sidecar["Test"]["Design"]["Rows"]), (
        "a change is adjusted to no change in noise"
    )


@pytest.mark.slow
def test_maps_of_another_session_are_announced(sessions, copy, bids, out, capsys):
    copy(sessions)
    for session in ("pre", "post"):
        assert (
            group(bids, out, "--aligned", "--session-label", session, *GROUPS, "--measures", "fa")
            == 0
        )
        assert about(out / "group", "faPatientVsControl")["Test"]["Sessions"] == [f"ses-{session}"]
        assert ("the sessions were ses-pre" in capsys.readouterr().err) == (session == "post")


@pytest.mark.slow
def test_a_lesion_that_empties_voxels_in_the_larger_group_is_tested(tmp_path):
    labels, patients = [f"{n:02}" for n in range(13)], np.arange(13) < 8
    paths = simulate(
        tmp_path, {label: person(n, 1.0 * patients[n], both=True) for n, label in enumerate(labels)}
    )
    write_participants(paths[0], labels, group=np.where(patients, "patient", "control"))
    assert group(*paths, "--aligned", *GROUPS) == 0
    assert (statmap(paths[1] / "group", "w0PatientVsControl", "pfwe")[PLANTED] <= 0.05).all()
    lost = statmap(paths[1] / "group", "vfPatientVsControl", "pfwe")
    assert all((along(paths[1], lost, axis)[PLANTED] <= 0.05).mean() > 0.9 for axis in (0, 1))


@pytest.mark.slow
def test_motion_comes_from_qsipreps_confounds_and_protocols_may_differ(study, copy, bids, out):
    copy(study)
    for n, label in enumerate(LABELS):
        text = (
            "trans_x\tframewise_displacement\n0\tn/a\n"
            f"0\t{0.2 + n / 100}\n0\t{0.2 + IS_PATIENT[n]}\n"
        )
        (bids / f"sub-{label}/dwi/sub-{label}_desc-confounds_timeseries.tsv").write_text(text)
    for n in range(4):
        scan(bids, f"sub-{LABELS[n]}", person(n, 0.4 * IS_PATIENT[n]), scheme=protocol({2000: 40}))
    fit(bids, out, "--mask", bids.parent / "mask.nii")
    assert (
        group(bids, out, "--aligned", *GROUPS, "--measures", "vf", "--covariates", "protocol") == 0
    )
    assert float(table(out / "group", "*_runs.tsv")[1]["motion"]) == pytest.approx(0.705)
    assert "--covariates motion" in " ".join(about(out / "group", "vfPatientVsControl")["Warnings"])
    assert_finds_the_bundle(out, statmap(out / "group", "vfPatientVsControl", "pfwe"))
