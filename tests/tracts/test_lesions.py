"""One patient through the command: what is destroyed counts, however its mask was given."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

import bids_mcm
from bids_mcm.demo.dataset import write_bundles
from bids_mcm.demo.head import head, streamlines
from bids_mcm.spatial.mirroring import mirroring
from bids_mcm.spatial.registration import Volume
from tests.datasets import contents, save
from tests.studies import SHORT_SCHEME, scan
from tests.support import only, run, upright
from tests.tracts.clinic import AFFINE, CAVITY, IN_SCANNER, OPTIONS, POSITIONS, SHAPE, TRACT


def values(out, label):
    return bids_mcm.load(out / f"sub-{label}").tracts.set_index(["measure", "tract"]).value


@pytest.fixture(scope="module")
def true_share(clinic):
    """Of the tract in the intact head."""
    path = only(clinic / "out/sub-healthy", "*desc-tracts_dwimap.json")
    weights = upright(path.with_suffix(".nii.gz"))[
        ..., json.loads(path.read_text())["Tracts"].index(TRACT)
    ]
    return weights[CAVITY].sum() / weights.sum()


@pytest.mark.parametrize(
    ("label", "kind"), [("masked", "lesion"), ("template", "lesion"), ("unmasked", "cavity")]
)
def test_a_cavity_has_its_share_and_lowers_its_tract(clinic, true_share, label, kind):
    found, healthy = values(clinic / "out", label), values(clinic / "out", "healthy")
    assert true_share > 0.1 and found[kind, TRACT] == pytest.approx(true_share, rel=0.2)
    assert found[f"{kind}volume", "AllWhiteMatter"] == pytest.approx(CAVITY.sum() * 0.064, rel=0.25)
    assert found["vf", TRACT] < (1 - true_share / 2) * healthy["vf", TRACT]
    other = "AssociationTractR"
    assert found["vf", other] == pytest.approx(healthy["vf", other], rel=0.03)
    assert found["cut", TRACT] > 0.7 and found["cut", other] == found[kind, other] == 0
    assert found["distance", TRACT] < 2 and found["distance", other] > 20
    assert not {"cavity", "cut"} & set(healthy.index.get_level_values("measure"))


def test_streamlines_lie_on_the_scan_and_avoid_the_cavity(clinic):
    patient = bids_mcm.load(clinic / "out/sub-masked")
    points = np.concatenate(patient.streamlines("left association tract"))
    voxels = tuple(np.rint(apply_affine(np.linalg.inv(IN_SCANNER), points)).astype(int).T)
    assert not CAVITY[voxels].any()
    assert np.mean(head(SHAPE, AFFINE).fractions[..., 2][voxels] > 0) > 0.85
    assert (POSITIONS[voxels][:, 0] < 0).all()


@pytest.mark.skipif(not shutil.which("tckinfo"), reason="MRtrix3 is not installed")
def test_mrtrix_counts_the_streamlines(clinic):
    path = only(clinic / "out/sub-masked", f"{TRACT}.tck")
    count = len(bids_mcm.load(clinic / "out/sub-masked").streamlines(TRACT))
    said = subprocess.check_output(["tckinfo", "-count", "-quiet", path], text=True)
    assert f"actual count in file: {count}" in said


@pytest.mark.slow
def test_threads_change_no_streamline_and_a_later_command_keeps_them(clinic, copy, bids, out):
    copy(clinic)
    before = contents(out / "sub-healthy", "*.tck")
    options = ("--participant-label", "healthy", *OPTIONS, clinic / "tracts")
    only(out / "sub-healthy", f"{TRACT}.tck").unlink()
    assert run(bids, out, *options, "--export", "streamlines", "--nprocs", 2) == 0
    assert run(bids, out, *options) == 0
    assert contents(out / "sub-healthy", "*.tck") == before
    assert values(out, "healthy")["length", TRACT] > 60


@pytest.mark.slow
def test_the_group_level_measures_and_names_the_same_damage(
    clinic, true_share, copy, bids, out, capsys
):
    copy(clinic)
    options = (*OPTIONS, clinic / "tracts", "--lesions", clinic / "lesions/{subject}.nii.gz")
    assert (
        run(
            bids,
            out,
            *options,
            "--measures",
            "vf",
            "--participant-label",
            "masked",
            "--bootstrap",
            0,
            level="group",
        )
        == 0
    )
    assert "Too few people are healthy where sub-masked" in capsys.readouterr().err
    for number in range(5):
        scan(bids, f"sub-control{number}", head(SHAPE, AFFINE), IN_SCANNER, SHORT_SCHEME)
    assert run(bids, out, "--lesions", clinic / "lesions/{subject}.nii.gz") == 0
    assert run(bids, out, *options, "--measures", "vf", level="group") == 0
    said = capsys.readouterr().err
    assert "sub-unmasked: A cavity of" in said and "of the left association tract" in said
    assert "Too few people" not in said
    table = pd.read_csv(only(out / "group", "*ballstick_tracts.tsv"), sep="\t").query(
        "tract == @TRACT"
    )
    found = table.set_index(["participant_id", "measure"]).value
    for label, kind in (("masked", "lesion"), ("template", "lesion"), ("unmasked", "cavity")):
        assert found[f"sub-{label}", kind] == pytest.approx(true_share, rel=0.25)
        assert found[f"sub-{label}", "cut"] > 0.7
        assert found[f"sub-{label}", "vf"] < (1 - true_share / 2) * found["sub-healthy", "vf"]


def test_a_mask_that_misses_the_brain_is_refused_by_name(clinic, copy, bids, out, tmp_path, capsys):
    copy(clinic)
    corner = np.zeros(SHAPE, bool)
    corner[:2, :2, :2] = True
    mask = save(tmp_path / "astray.nii.gz", corner, IN_SCANNER)
    options = ("--participant-label", "healthy", *OPTIONS, clinic / "tracts", "--lesions", mask)
    assert run(bids, out, *options) == 65
    assert "astray.nii.gz misses the brain" in capsys.readouterr().err


def test_misplaced_bundles_are_named_and_cut_tracts_have_no_mean(tmp_path, bids, out, capsys):
    lower = np.s_[:, :, :21]
    tissue = head(SHAPE, AFFINE)
    slab = type(tissue)(**{name: each[lower] for name, each in vars(tissue).items()})
    scan(bids, "sub-01", slab, AFFINE, SHORT_SCHEME)
    oblique = np.linspace([-35, -35, -20], [35, 35, 15], 40)
    write_bundles(
        tmp_path / "tracts",
        streamlines() | {"Turned": [np.add(oblique, [0, n, 0]) for n in range(9)]},
    )
    assert run(bids, out, "--aligned", "--tracts", tmp_path / "tracts") == 0
    accusation = next(
        line for line in capsys.readouterr().err.splitlines() if "These bundles" in line
    )
    assert accusation.endswith(": Turned.tck.")
    found = values(out, "01")["vf"]
    assert np.isnan(found["ProjectionTractL"]) and found["CorpusCallosum"] > 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "fault"), [(0, None), (2, "upside down")])
def test_a_head_that_runs_against_its_header_is_told_from_one_that_does_not(axis, fault):
    tissue = head(SHAPE, AFFINE)
    t1 = (100 - 50 * tissue.grey - 80 * tissue.fluid) * (tissue.s0 > 0)
    found = mirroring(Volume(t1, AFFINE), Volume(np.flip(t1, axis), IN_SCANNER))
    assert found == fault or (fault and fault in found)
