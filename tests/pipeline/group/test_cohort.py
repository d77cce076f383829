"""The cohort through the command, on runs that share a grid."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from bids_mcm.demo.head import head
from bids_mcm.io.validator import find_validator, validator_errors
from tests.datasets import save
from tests.studies import (
    AFFINE,
    SHORT_SCHEME,
    SMALL,
    about,
    fit,
    group,
    rates,
    scan,
    significant,
    statmap,
    table,
    upright_grid,
    was_tested,
    write_participants,
)
from tests.support import only, read_map

SHAPE, HEAD_AFFINE = upright_grid(9.0)
WIDE, NARROW = head(SHAPE, HEAD_AFFINE), head(SHAPE, HEAD_AFFINE, association_width=9)
ATLAS = np.array([0, 7, 7, 2, 2, 300], np.int16)[:, None, None] * np.ones(SMALL.s0.shape, np.int16)
LABELS, FEW = [f"{n:02}" for n in range(1, 25)], ["01", "02", "03", "04", "05", "06"]
# Half have a wide bundle. It goes with `group`, and with `site`; `arm` only leans to it, and `half`
# not at all.
IS_WIDE = np.arange(24) < 12
COLUMNS = {
    "group": np.where(IS_WIDE, "patient", "control"),
    "site": np.where(IS_WIDE, "north", "south"),
    "arm": np.repeat(["a", "b", "a", "b"], [10, 2, 2, 10]),
    "half": ["odd", "even"] * 12,
}


def weights(out, sources):
    """Those that are compared: by the study's calibration, unless the runs had the same one
    already.
    """
    name, space = (
        ("cohortweights", "_space-aligned")
        if any(out.rglob("*cohortweights*"))
        else ("weights", "")
    )
    return np.stack([read_map(out, name, f"sub-{source}{space}") for source in sources])


def assert_is_the_mean(folder, values, where):
    """`values` has a row for each person who counts. Its variance tells how many those were."""
    np.testing.assert_allclose(
        statmap(folder, "w2", "effect")[where], values.mean(axis=0)[where], atol=1e-5
    )
    expected = values.var(axis=0, ddof=1)[where] / len(values)
    assert expected.max() > 1e-4
    np.testing.assert_allclose(
        statmap(folder, "w2", "variance")[where], expected, rtol=1e-3, atol=1e-8
    )


def white_matter(out, sources):
    """Where fascicles make up over a fifth of the signal in half of them."""
    return (
        np.mean([read_map(out, "vfiso", f"sub-{source}") < 0.8 for source in sources], axis=0)
        >= 0.5
    )


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("heads"), np.random.default_rng(0)
    for label, wide in zip(LABELS, IS_WIDE, strict=True):
        tissue = WIDE if wide else NARROW
        person = replace(tissue, fractions=tissue.fractions * rng.uniform(0.85, 1.1))
        scan(root / "bids", f"sub-{label}", person, HEAD_AFFINE)
    write_participants(root / "bids", LABELS, **COLUMNS)
    fit(root / "bids", root / "out")
    return root / "bids", root / "out"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Six small phantoms, fitted and analysed."""
    root = tmp_path_factory.mktemp("study")
    for label in FEW:
        scan(root / "bids", f"sub-{label}")
    write_participants(
        root / "bids", FEW, group="aaabbb", other="ababab", age=[20, 31, 45, 28, 39, 52]
    )
    fit(root / "bids", root / "out")
    assert (
        group(
            root / "bids",
            root / "out",
            "--aligned",
            "--atlas",
            save(root / "atlas.nii", ATLAS, axes="LPS"),
        )
        == 0
    )
    return root


@pytest.mark.slow
def test_false_discoveries_and_power_in_a_cohort_of_eight(heads):
    assert group(*heads, "--aligned", "--participant-label", *LABELS[:8]) == 0
    false, power = rates(significant(heads[1] / "group", "w3"), WIDE.count == 3)
    assert false <= 0.05
    assert power >= 0.8


@pytest.mark.slow
def test_a_planted_difference_is_found_with_its_sign(heads):
    assert group(*heads, "--aligned", "--contrast", "group:patient-control") == 0
    folder, planted = heads[1] / "group", (WIDE.count == 3) & (NARROW.count < 3)
    false, power = rates(significant(folder, "w3PatientVsControl"), planted)
    assert false <= 0.05
    assert power >= 0.8
    w3, tested = (
        weights(heads[1], LABELS)[..., 3],
        statmap(folder, "w3PatientVsControl", "variance") > 0,
    )
    assert tested[planted].all()
    expected = w3[IS_WIDE].mean(axis=0) - w3[~IS_WIDE].mean(axis=0)
    np.testing.assert_allclose(
        statmap(folder, "w3PatientVsControl", "effect"), expected * tested, atol=1e-5
    )
    assert (statmap(folder, "w3PatientVsControl", "z")[planted] > 0).all()


@pytest.mark.slow
def test_a_difference_that_a_covariate_explains_is_not_found(heads):
    assert group(*heads, "--aligned", "--contrast", "arm:a-b") == 0
    assert significant(heads[1] / "group", "w3AVsB").sum() >= 20
    assert group(*heads, "--aligned", "--contrast", "arm:a-b", "--covariates", "site") == 0
    assert not significant(heads[1] / "group", "w3AVsB").any()
    assert about(heads[1] / "group", "w3AVsB")["Test"]["Covariates"] == ["site"]


@pytest.mark.slow
def test_like_groups_do_not_differ(heads):
    assert group(*heads, "--aligned", "--contrast", "half:odd-even") == 0
    assert not any(significant(heads[1] / "group", f"w{n}OddVsEven").any() for n in range(4))


def assert_no_smaller_than_students(p, t):
    """Resampling can only raise a p of six people, and has no say where the mean is
    below the null.
    """
    assert (p >= stats.t.sf(t, 5) * (1 - 1e-3)).all()
    np.testing.assert_allclose(p[t < 0], stats.t.sf(t[t < 0], 5), rtol=1e-4)


def test_the_maps_follow_from_the_participants_weights(study):
    folder, w2, white = (
        study / "out/group",
        weights(study / "out", FEW)[..., 2],
        white_matter(study / "out", FEW),
    )
    assert_is_the_mean(folder, w2, white)
    z, p, q = (statmap(folder, "w2", name)[white] for name in "zpq")
    assert_no_smaller_than_students(
        p, ((w2.mean(axis=0) - 0.25) / np.maximum(w2.std(axis=0, ddof=1), 0.1))[white] * 6**0.5
    )
    np.testing.assert_allclose(
        [stats.norm.sf(z), stats.false_discovery_control(p)], [p, q], rtol=1e-3, atol=1e-6
    )
    for name in ("effect", "variance", "z", "p", "q", "pfwe"):
        assert (statmap(folder, "w2", name)[~white] == (name[0] in "pq")).all()
    assert np.array_equal(significant(folder, "w2")[white], q <= 0.05)
    assert significant(folder, "w2")[2].all()


def test_null_weight_fdr_and_mask(study, copy, bids, out, tmp_path):
    copy(study)
    mask = SMALL.count >= 2
    options = [
        "--null-weight",
        0.8,
        "--fdr",
        0.5,
        "--mask",
        save(tmp_path / "mask.nii", mask, axes="LPS"),
    ]
    assert group(bids, out, "--aligned", *options) == 0
    effect, variance, p, q = (
        statmap(out / "group", "w2", name) for name in ("effect", "variance", "p", "q")
    )
    assert np.array_equal(was_tested(out / "group", "w2"), mask)
    assert_no_smaller_than_students(
        p[mask], (effect[mask] - 0.8) / np.sqrt(np.maximum(variance[mask], 0.01 / 6))
    )
    assert np.array_equal(significant(out / "group", "w2"), q <= 0.5)
    assert ((q > 0.05) & (q <= 0.5)).any()


def test_the_cluster_table(study):
    folder = study / "out/group"
    found, z = significant(folder, "w2"), statmap(folder, "w2", "z")
    labels, count = ndimage.label(found, np.ones((3, 3, 3)))
    rows = table(folder, "*contrast-w2_clusters.tsv")
    assert len(rows) == count > 0
    for row in rows:
        peak = tuple(
            np.linalg.solve(AFFINE, [float(row[axis]) for axis in "xyz"] + [1])[:3]
            .round()
            .astype(int)
        )
        members = labels == labels[peak]
        expected = (
            members.sum(),
            members.sum() * 15,
            z[members].max(),
            statmap(folder, "w2", "effect")[members].mean(),
        )
        assert [
            float(row[k]) for k in ("voxels", "volume", "peak_z", "mean_effect")
        ] == pytest.approx(expected, 1e-5)
        assert z[peak] == z[members].max()


def test_the_atlas_tables(study):
    values = dict(zip(FEW, weights(study / "out", FEW), strict=True))
    people, regions = (
        table(study / "out/group", f"*_{kind}.tsv") for kind in ("participants", "regions")
    )
    assert [(row["region"], row["participants"]) for row in regions] == [
        ("2", "6"),
        ("7", "6"),
        ("300", "6"),
    ]
    assert len(people) == 18
    for row in people + regions:
        inside, chosen = (
            int(row["region"]) == ATLAS,
            [row["participant_id"][4:]] if "participant_id" in row else FEW,
        )
        expected = np.mean([values[label][inside] for label in chosen], axis=(0, 1))
        assert [float(row[f"w{n}"]) for n in range(4)] == pytest.approx(expected, abs=1e-5)
        assert float(row["voxels"]) == inside.sum()


def test_an_atlas_of_probabilities_is_refused(study, copy, bids, out, tmp_path, capsys):
    copy(study)
    assert (
        group(bids, out, "--aligned", "--atlas", save(tmp_path / "smooth.nii", ATLAS / 3.7)) == 65
    )
    assert "whole numbers" in capsys.readouterr().err


def test_the_run_table_and_its_outliers(study, copy, bids, out):
    copy(study)
    scan(bids, "sub-07", snr=10)
    fit(bids, out)
    assert group(bids, out, "--aligned") == 0
    *usual, noisy = table(out / "group", "*_runs.tsv")
    assert [row["outlier"] for row in usual] == ["n/a"] * 6
    assert {"error", "noise"} <= set(noisy["outlier"].split(","))
    for row in usual:
        white = white_matter(out, [row["source"][4:]])
        count, rmse, s0 = (
            read_map(out, name, row["source"])[white] for name in ("count", "rmse", "s0")
        )
        shares = [np.mean(count == n) for n in range(4)]
        assert [float(row[f"count{n}"]) for n in range(4)] == pytest.approx(shares, abs=1e-6)
        assert float(row["error"]) == pytest.approx(np.median(rmse / s0), 1e-4)
        assert float(row["noise"]) == pytest.approx(1 / 30, 0.15)


@pytest.mark.slow
def test_runs_and_sessions_of_one_person_count_once(bids, out):
    own = ["01_ses-a_run-1", "01_ses-a_run-2", "01_ses-b"]
    for source in (*own, "02_ses-a", "03_ses-a"):
        scan(bids, f"sub-{source}")
    fit(bids, out)
    assert group(bids, out, "--aligned", "--bootstrap", 0) == 0
    w2 = np.array([weights(out, own).mean(axis=0), *weights(out, ["02_ses-a", "03_ses-a"])])[..., 2]
    assert_is_the_mean(out / "group", w2, np.s_[1:])
    assert about(out / "group")["Test"]["Participants"] == ["sub-01", "sub-02", "sub-03"]


def test_two_participants_give_means_only_and_the_old_tests_go(study, copy, bids, out):
    copy(study)
    assert group(bids, out, "--aligned", "--participant-label", "01", "02") == 0
    expected = weights(out, FEW[:2])[..., 2].mean(axis=0) * white_matter(out, FEW[:2])
    np.testing.assert_allclose(statmap(out / "group", "w2", "effect"), expected, atol=1e-6)
    assert len(list((out / "group").glob("*contrast*.nii.gz"))) == 4
    assert "only means" in about(out / "group")["Warnings"][0]


def without_slices(count):
    return replace(SMALL, s0=SMALL.s0 * (np.arange(4) >= count))


def fit_own_masks(bids, out, tissues, *options):
    for source, tissue in tissues.items():
        image = scan(bids, f"sub-{source}", tissue)
        save(image.with_name(f"sub-{source}_desc-brain_mask.nii.gz"), tissue.s0 > 0)
    fit(bids, out, *options)


def test_a_voxel_is_tested_among_those_who_cover_it(bids, out):
    fit_own_masks(bids, out, dict(zip(FEW, map(without_slices, (0, 0, 1, 1, 2, 2)), strict=True)))
    assert group(bids, out, "--aligned") == 0
    assert_is_the_mean(out / "group", weights(out, FEW[:4])[..., 2], np.s_[1:, :, 1])
    assert (statmap(out / "group", "w2", "p")[..., 0] == 1).all()


@pytest.mark.slow
def test_a_run_that_misses_a_voxel_does_not_vote_against_its_being_white_matter(bids, out):
    sessions = {"a": SMALL, "b": without_slices(1), "c": without_slices(1)}
    fit_own_masks(
        bids, out, {f"{label}_ses-{name}": sessions[name] for label in FEW[:3] for name in sessions}
    )
    assert group(bids, out, "--aligned") == 0
    assert was_tested(out / "group")[SMALL.count > 0].all()


def test_missing_damaged_and_outdated_results_are_named_and_left_out(
    study, copy, bids, out, capsys
):
    copy(study)
    shutil.rmtree(out / "sub-02")
    only(out / "sub-04", "*param-weights*.nii.gz").unlink()
    scan(bids, "sub-06", seed=1)
    assert group(bids, out, "--aligned") == 0
    messages = capsys.readouterr().err
    assert all(
        part in messages
        for part in ("sub-02 (it has not been made)", "sub-04 (", "sub-06 (the image changed")
    )
    assert about(out / "group")["Test"]["Participants"] == ["sub-01", "sub-03", "sub-05"]


def test_no_results_at_all(study, out, capsys):
    assert group(study / "bids", out, "--aligned") == 66
    assert "Run the participant level first" in capsys.readouterr().err


def test_results_with_other_settings_are_never_mixed(study, copy, bids, out, capsys):
    copy(study)
    assert group(bids, out, "--aligned", "--max-fascicles", 2) == 65
    fit(bids, out, "--participant-label", "03", "--no-neighbours")
    assert group(bids, out, "--aligned") == 65
    assert "sub-03 (neighbours)" in capsys.readouterr().err


def test_aligned_needs_one_grid(study, copy, bids, out, capsys):
    copy(study)
    scan(bids, "sub-07", affine=AFFINE + np.eye(4, k=3))
    fit(bids, out)
    assert group(bids, out, "--aligned") == 65
    assert "sub-07 differ" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{"scheme": SHORT_SCHEME}, {"EchoTime": 0.12}], ids=["directions", "echo time"]
)
def test_differing_protocols_warn(study, copy, bids, out, change):
    copy(study)
    assert about(out / "group")["Warnings"] == []
    for label in FEW[3:]:
        scan(bids, f"sub-{label}", **change)
    fit(bids, out)
    assert group(bids, out, "--aligned", "--contrast", "group:a-b") == 0
    sidecar = about(out / "group", "w3AVsB")
    assert "protocols differ" in sidecar["Warnings"][0]
    assert any("The protocol differs between the groups" in text for text in sidecar["Warnings"])
    assert [each["Runs"] for each in sidecar["Protocols"]] == [
        [f"sub-0{n + k}" for n in (1, 2, 3)] for k in (0, 3)
    ]


def test_a_contrast_says_its_column_and_warns_when_it_replaces_another(
    study, copy, bids, out, capsys
):
    copy(study)
    for _ in range(2):
        assert group(bids, out, "--aligned", "--contrast", "group:a-b") == 0
    assert "replace" not in capsys.readouterr().err
    assert group(bids, out, "--aligned", "--contrast", "other:a-b") == 0
    assert "the column was group" in capsys.readouterr().err
    assert about(out / "group", "w3AVsB")["Test"]["Column"] == "other"


@pytest.mark.slow
def test_an_earlier_contrast_of_fits_that_changed_is_named(study, copy, bids, out, capsys):
    copy(study)
    assert (
        group(bids, out, "--aligned", "--contrast", "group:a-b")
        == group(bids, out, "--aligned")
        == 0
    )
    assert "earlier maps" not in capsys.readouterr().err
    scan(bids, "sub-01", seed=1)
    fit(bids, out)
    assert group(bids, out, "--aligned") == 0
    assert "maps of AVsB" in capsys.readouterr().err


def test_a_mistyped_covariate_stops_before_any_bootstrap(study, copy, bids, out):
    copy(study)
    assert group(bids, out, "--aligned", "--bootstrap", 5, "--covariates", "agee") == 64
    assert not list(out.rglob("*bootmean*"))


@pytest.mark.slow
@pytest.mark.skipif(not find_validator(), reason="the BIDS validator is not installed")
def test_the_validator_finds_no_error(study, copy, bids, out, tmp_path):
    copy(study)
    for run in (1, 2):
        scan(bids, f"sub-07_run-{run}")
    fit(bids, out)
    options = ["--participant-label", "01", "02", "04", "05", "07", "--contrast", "group:a-b"]
    assert group(bids, out, "--aligned", "--atlas", tmp_path / "atlas.nii", *options) == 0
    assert validator_errors(find_validator(), out) == []
