"""One study analysed many times: what is redone, what stays, and what is called outdated."""

import gzip
import shutil
from dataclasses import replace

import numpy as np
import pytest

import bids_mcm
from bids_mcm.demo.phantom import phantom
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
from tests.support import only, read_map, run

TISSUE = phantom((3, 3), np.random.default_rng(1))
LABELS = [f"{n:02}" for n in range(1, 11)]
COLUMNS = {
    "group": list("ab") * 5,
    "age": [23, 61, 45, 30, 68, 52, 37, 26, 57, 41],
    "sex": list("FFMMFFMMFF"),
}
TEST = ("--aligned", "--contrast", "group:a-b", "--measures", "vf", "fa", "--permutations", 19)


def add(bids, label, seed=0):
    scale = 1 + 0.03 * np.random.default_rng([seed, int(label)]).normal()
    scan(
        bids,
        f"sub-{label}",
        replace(TISSUE, fractions=TISSUE.fractions * scale),
        scheme=SHORT_SCHEME,
        seed=seed,
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("analyses")
    for label in LABELS:
        add(root / "bids", label)
    write_participants(root / "bids", LABELS, **COLUMNS)
    fit(root / "bids", root / "out")
    assert group(root / "bids", root / "out", *TEST) == 0
    return root


def test_analyses_stand_side_by_side_and_read_no_scan(study, copy, bids, out, scans_read):
    copy(study)
    before = contents(out / "group", "*.nii.gz")
    assert group(bids, out, *TEST, "--analysis", "without03", "--exclude", "03") == 0
    assert group(bids, out, *TEST, "--analysis", "women", "--subset", "sex=F") == 0
    assert not scans_read and before.items() <= contents(out / "group", "*.nii.gz").items()
    people = {
        name: about(out / f"group/analysis-{name}", "vfAVsB")["Test"]["Participants"]
        for name in ("without03", "women")
    }
    assert [len(each) for each in people.values()] == [9, 6] and not any(
        "03" in each for each in people["without03"]
    )
    fa = np.array(
        [read_map(out, "fa", f"sub-{label}") for label in ("01", "05", "09", "02", "06", "10")]
    )
    effect = statmap(out / "group/analysis-women", "faAVsB", "effect")
    np.testing.assert_allclose(
        effect[effect != 0], (fa[:3].mean(0) - fa[3:].mean(0))[effect != 0], atol=1e-5
    )

    assert (
        run(
            bids, out, *TEST, "--analysis", "women", "--subset", "sex=F", level="group", report=True
        )
        == 0
    )
    assert 'href="group_analysis-women.html"' in (out / "group.html").read_text()


def test_another_threshold_resamples_nothing(study, copy, bids, out):
    copy(study)
    stored = only(out, "*vfAVsB-maps.npz")
    stamp = stored.stat().st_mtime_ns
    assert group(bids, out, *TEST, "--fdr", 0.9) == 0
    assert (
        stored.stat().st_mtime_ns == stamp and about(out / "group", "vfAVsB")["Test"]["FDR"] == 0.9
    )


def test_a_repeat_writes_nothing(study, copy, bids, out):
    copy(study)
    stamps = []
    for _ in range(2):
        assert run(bids, out, *TEST, level="group", report=True) == 0
        stamps.append(
            {path: path.stat().st_mtime_ns for path in out.rglob("[!.]*") if path.is_file()}
        )
    assert stamps[0] == stamps[1]


def test_a_copied_reference_gives_the_same_fractions_and_names_nobody(study, tmp_path):
    reference = shutil.copytree(only(study / "out", "*_reference"), tmp_path / "sent")
    for content in contents(reference).values():
        assert b"sub-" not in (gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)
    add(tmp_path / "bids", "04")
    fit(tmp_path / "bids", tmp_path / "out")
    assert (
        group(tmp_path / "bids", tmp_path / "out", "--reference", reference, "--bootstrap", 0) == 0
    )
    ours, theirs = (
        read_map(root / "out", "cohortvf", "sub-04_space-aligned") for root in (tmp_path, study)
    )
    assert ours.max() > 0.2 and np.array_equal(ours, theirs, equal_nan=True)


def test_a_newcomer_under_a_kept_reference_is_the_only_scan_read(study, copy, bids, out, request):
    copy(study)
    add(bids, "11")
    write_participants(bids, [*LABELS, "11"], group=[*COLUMNS["group"], "a"])
    fit(bids, out)
    read = request.getfixturevalue("scans_read")
    assert group(bids, out, *TEST, "--reference", out) == 0
    assert read == {"11"} and len(about(out / "group", "vfAVsB")["Test"]["Participants"]) == 11


@pytest.mark.slow
@pytest.mark.parametrize("edit", ["table", "seed"])
def test_a_test_that_is_not_run_again_is_called_outdated(study, copy, bids, out, capsys, edit):
    copy(study)
    other = ("--aligned", "--contrast", "age", "--measures", "fa", "--permutations", 19)
    assert run(bids, out, *other, level="group", report=True) == 0
    assert "outdated" not in capsys.readouterr().err
    if edit == "table":
        write_participants(bids, LABELS, **COLUMNS | {"group": list("ba") * 5})
    assert (
        run(bids, out, *other, "--random-seed", int(edit == "seed"), level="group", report=True)
        == 0
    )
    for text in (capsys.readouterr().err, (out / "group.html").read_text()):
        assert "outdated" in text and "vfAVsB" in text


@pytest.mark.slow
def test_a_former_patient_keeps_no_single_case(study, copy, bids, out):
    copy(study)
    for patient in (1, 0):
        write_participants(bids, LABELS, group=["a" if n == patient else "b" for n in range(10)])
        assert run(bids, out, *TEST, "--single-case", level="group", report=True) == 0
        assert {path.name[:6] for path in out.glob("sub-*/**/*VsB*")} == {f"sub-{LABELS[patient]}"}
    assert "VsB" not in (out / "sub-02.html").read_text()


def test_each_person_counts_only_inside_their_own_mask(study, copy, bids, out, tmp_path):
    copy(study)
    left = np.indices(TISSUE.s0.shape)[1] < 1
    for label in LABELS:
        save(
            tmp_path / f"masks/{label}.nii.gz",
            ~left if label in ("01", "02") else np.ones_like(left),
            AFFINE,
        )
    assert group(bids, out, *TEST, "--mask", tmp_path / "masks/{subject}.nii.gz") == 0
    fa, effect = (
        np.array([read_map(out, "fa", f"sub-{label}") for label in LABELS]),
        statmap(out / "group", "faAVsB", "effect"),
    )
    expected = np.where(
        left, fa[2::2].mean(0) - fa[3::2].mean(0), fa[::2].mean(0) - fa[1::2].mean(0)
    )
    assert (effect != 0)[left].any() and (effect != 0)[~left].any()
    np.testing.assert_allclose(effect[effect != 0], expected[effect != 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_edits_ends_with_the_files_of_a_fresh_run(
    study, copy, bids, out, tmp_path, seed
):
    copy(study)
    rng, columns, options = np.random.default_rng(seed), dict(COLUMNS), {}
    mask = save(tmp_path / "mask.nii.gz", np.indices(TISSUE.s0.shape)[1] > 0, AFFINE)
    edits = [
        lambda: columns.update(group=rng.permutation(columns["group"])),
        lambda: columns.update(age=rng.permutation(columns["age"])),
        lambda: add(bids, "05", seed=1),
        lambda: shutil.rmtree(bids / "sub-07"),
        *(
            lambda pair=pair: options.update([pair])
            for pair in {
                "--fdr": 0.3,
                "--random-seed": 5,
                "--exclude": "02",
                "--mask": mask,
                "--covariates": "age",
            }.items()
        ),
        lambda: options.pop(next(iter(options), None), None),
    ]

    def analyse(folder):
        fit(bids, folder)
        assert group(bids, folder, *TEST, *(word for pair in options.items() for word in pair)) == 0

    for number in rng.permutation(len(edits))[:5]:
        edits[number]()
        write_participants(bids, LABELS, **columns)
        analyse(out)
    analyse(tmp_path / "fresh")
    ours, fresh = (
        {path: each for path, each in contents(root / "group").items() if "log" not in path.parts}
        for root in (out, tmp_path / "fresh")
    )
    assert ours.keys() == fresh.keys()
    assert [path for path in ours if ours[path] != fresh[path]] == []


def test_tables_on_disk_give_the_results_of_tables_in_memory(study, copy, bids, out, monkeypatch):
    copy(study)
    before = contents(out / "group", "*_statmap.nii.gz")
    monkeypatch.setattr(
        "bids_mcm.pipeline.group.steps.planned.PlannedTest.scratch",
        lambda *_: bids_mcm.utils.compute.scratch.Scratch(0, out),
    )
    assert group(bids, out, *TEST, "--force") == 0
    assert contents(out / "group", "*_statmap.nii.gz") == before


@pytest.mark.parametrize(
    ("option", "limit"), [("--permutations", "100,000"), ("--bootstrap", "10,000")]
)
def test_absurd_numbers_of_resamples_are_refused_with_the_limit(study, out, capsys, option, limit):
    try:
        code = run(study / "bids", out, option, 10**9, level="group")
    except SystemExit as stop:
        code = stop.code
    assert code == 64 and limit.replace(",", "") in capsys.readouterr().err.replace(",", "")


def test_a_vast_table_is_refused_with_the_limit(study, copy, bids, out, capsys):
    copy(study)
    with (bids / "participants.tsv").open("a") as file:
        file.truncate(60 * 2**20)
    assert group(bids, out, *TEST) == 65
    assert "participants.tsv" in (said := capsys.readouterr().err) and "32 MB" in said


def test_python_gives_the_commands_test(study):
    stored = bids_mcm.load(study / "out")
    design = np.column_stack([stored.visits["group"] == "a", np.ones(10)])
    z, pfwe = (
        statmap(study / "out/group", "faAVsB", name)[stored.reference.voxels]
        for name in ("z", "pfwe")
    )
    tested = np.flatnonzero(z)
    graph = stored.graph("voxels")[tested][:, tested]
    found = bids_mcm.test(stored.values("fa")[tested], design, [1, 0], graph=graph, permutations=19)
    assert len(tested) > 20 and len(table(study / "out", "*_runs.tsv")) == len(stored.visits)
    np.testing.assert_allclose([found.z, found.pfwe], [z[tested], pfwe[tested]], atol=1e-4)
    assert found.plot().axes and stored.plot(by="group").axes
