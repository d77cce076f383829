"""Which files make a run, and which runs are chosen."""

import json
import os
import shutil
import sys

import numpy as np
import pytest

from bids_mcm.demo.tissue import protocol, signal
from bids_mcm.fitting.acquisition.scheme import Scheme, subset
from tests.datasets import (
    AFFINE,
    DATA,
    SCHEME,
    SHAPE,
    TRUTH,
    add_run,
    assert_same,
    assert_true,
    beside,
    contents,
    edit_table,
    fitted,
    noisy,
    save,
    warnings,
)
from tests.support import read_map, read_sidecar, run

RUNS = [
    "sub-01_ses-a_acq-x_run-02",
    "sub-01_ses-a_run-01",
    "sub-01_ses-b_run-01",
    "sub-02_ses-a_run-01",
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    for source in RUNS:
        add_run(root, source, data=DATA[:, :2, :2])
    return root


def test_inheritance(bids, out, clean):
    image = add_run(bids, "sub-01_ses-1")
    beside(image, ".bval").rename(bids / "dwi.bval")
    beside(image, ".bvec").rename(bids / "sub-01/sub-01_dwi.bvec")
    for decoy in ("dwi.bvec", "acq-lo_dwi.bval", "sub-01/ses-1/dwi/sub-01_ses-1_acq-lo_dwi.bval"):
        (bids / decoy).write_text("0 1")
    (bids / "dwi.json").write_text('{"EchoTime": "overridden below"}')
    assert run(bids, out) == 0
    assert_same(out, clean, "sub-01_ses-1")


def test_only_the_magnitude_is_fitted(bids, out, image, clean):
    image.rename(image.with_name("sub-01_part-mag_dwi.nii.gz"))
    save(image.with_name("sub-01_part-phase_dwi.nii.gz"), np.sin(DATA))
    assert run(bids, out) == 0
    assert fitted(out) == ["sub-01"]
    assert_same(out, clean)


@pytest.mark.parametrize("tables", ["own", "none", "inherited"])
@pytest.mark.parametrize("count", [1, 2])
def test_reverse_phase_and_scanner_maps_are_skipped(bids, out, capsys, tables, count):
    image = add_run(bids, "sub-01_dir-AP")
    short = add_run(
        bids, "sub-01_dir-PA", DATA[..., :count].squeeze(), subset(SCHEME, np.arange(count))
    )
    for extension in (".bval", ".bvec") * (tables != "own"):
        beside(short, extension).unlink()
        if tables == "inherited":
            beside(image, extension).rename(bids / f"dwi{extension}")
    others = [
        save(image.with_name(f"sub-01_{kind}.nii.gz"), DATA[..., 0])
        for kind in ("sbref", "ADC", "TRACE")
    ]
    assert run(bids, out) == 0
    assert fitted(out) == ["sub-01_dir-AP"]
    log = capsys.readouterr().err
    assert all(f"Skipping {path.name}" in log for path in (short, *others))


def test_a_long_run_of_b0_volumes_is_skipped(bids, out, image):
    add_run(bids, "sub-01_dir-PA", DATA[..., :8], Scheme([0, *[5] * 7], np.zeros((8, 3))))
    assert run(bids, out) == 0
    assert fitted(out) == ["sub-01"]


@pytest.mark.parametrize("unfetched", [".nii.gz", ".bvec", ".json"])
def test_datalad_clone(bids, out, image, clean, capsys, unfetched):
    other = add_run(bids, "sub-02")
    (annex := bids / ".git/annex/objects").mkdir(parents=True)
    for key, file in enumerate(sorted(bids.glob("sub-*/dwi/*"))):
        file.rename(annex / f"MD5E-{key}")
        file.symlink_to(f"../../.git/annex/objects/MD5E-{key}")
    beside(other, unfetched).resolve().unlink()
    assert run(bids, out, "--participant-label", "01") == 0
    assert_same(out, clean)
    assert run(bids, out) == 66
    assert f"sub-02_dwi{unfetched} has not been fetched" in capsys.readouterr().err


def test_linked_participant_folder(bids, out, image, clean, tmp_path):
    (bids / "sub-01").rename(tmp_path / "elsewhere")
    (bids / "sub-01").symlink_to(tmp_path / "elsewhere")
    assert run(bids, out) == 0
    assert_same(out, clean)


def test_clutter_and_awkward_paths(tmp_path, clean):
    bids, out = (
        tmp_path / ".Études [1] (cerveau)/derivatives/sub-set",
        tmp_path / "résultats [2] à voir",
    )
    image = add_run(bids)
    beside(add_run(bids, "sub-02"), ".json").write_text("{oops")
    for file in [*image.parent.iterdir(), bids / "sub-01"]:
        file.with_name("._" + file.name).write_bytes(b"\0\5\26\7")
    shutil.copytree(bids / "sub-01", bids / "sourcedata/sub-01")
    (bids / "participants.tsv").write_bytes(
        "participant_id\tgroup\r\n01 \tn/a\r\n".encode("utf-8-sig")
    )
    before = contents(bids)
    assert run(bids, out, "--participant-label", "01") == 0
    assert_same(out, clean)
    assert run(bids, out) == 65
    assert fitted(out) == ["sub-01"]
    assert contents(bids) == before


@pytest.mark.parametrize(
    ("options", "chosen"),
    [
        (["--participant-label", "sub-02"], [3]),
        (["--participant_label", "01", "--session-id", "ses-b"], [2]),
        (["--participant-label", "01", "02", "--session-label", "a"], [0, 1, 3]),
    ],
)
def test_labels(study, out, options, chosen):
    assert run(study, out, *options) == 0
    assert fitted(out) == [RUNS[k] for k in chosen]


@pytest.mark.parametrize(
    ("filters", "chosen"),
    [
        ({"session": "b", "suffix": "dwi", "datatype": "dwi"}, [2]),
        ({"acquisition": "*"}, [0]),
        ({"acq": None, "ses": "a", "subject": "01"}, [1]),
        ({"run": 2.0}, [0]),
        ({"run": ["2", "03"]}, [0]),
        ({"session": [" b ", "c"]}, [2]),
        ({"subject": "sub-02"}, [3]),
        ({"acq": [None, 7], "session": "a", "extension": ["nii.gz", ".nii"]}, [1, 3]),
        (
            {"acq": "<Query.OPTIONAL: 3>", "run": "<Query.ANY: 2>", "space": "<Query.NONE: 1>"},
            [0, 1, 2, 3],
        ),
    ],
    ids=str,
)
def test_filter_file(study, out, tmp_path, filters, chosen):
    (path := tmp_path / "filter.json").write_text(
        json.dumps({"t1w": {"run": 9}, "dwi": filters}), encoding="utf-16"
    )
    # These are no entities.
    (above := tmp_path / "func/sub-02/ses-b/my_acq-x_run-2").mkdir(parents=True)
    assert run(shutil.copytree(study, above / "bids"), out, "--bids-filter-file", path) == 0
    assert fitted(out) == [RUNS[k] for k in chosen]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ('{"dwi": {"sesion": "a"}}', 64),
        ('{"bold": {}}', 64),
        ('{"dwi": {"run": 1,}}', 64),
        ('{"dwi": {"run": 1.5}}', 64),
        ('{"dwi": {"run": Infinity}}', 64),
        ('{"dwi": {"run": true}}', 64),
        ('{"dwi": {"run": [[1]]}}', 64),
        ('{"dwi": {"session": []}}', 64),
        ('{"dwi": {"ses": "a", "session": "b"}}', 64),
        ('{"dwi": {"session": "z"}}', 18),
    ],
)
def test_bad_filter_file(study, out, tmp_path, capsys, text, code):
    (path := tmp_path / "filter.json").write_text(text)
    assert run(study, out, "--bids-filter-file", path) == code
    assert "filter.json" in capsys.readouterr().err


def test_database_is_made_and_reused(bids, out, image, study, tmp_path):
    add_run(bids, "sub-02")
    database = ("--bids-database-dir", tmp_path / "index")
    assert run(bids, out, *database, "--participant-label", "01") == 0
    add_run(bids, "sub-03")
    assert run(bids, out, *database) == 0
    assert fitted(out) == ["sub-01", "sub-02"]
    assert run(study, out, *database) == 64
    (tmp_path / "index/layout_index.sqlite").write_text("damaged")
    assert run(bids, out, *database) == 64


def test_database_made_by_pybids(study, out, tmp_path):
    from bids import BIDSLayout

    BIDSLayout(study, database_path=tmp_path / "index")
    assert (
        run(study, out, "--bids-database-dir", tmp_path / "index", "--participant-label", "02") == 0
    )
    assert fitted(out) == RUNS[3:]


def add_parts(bids, gain=1.0, labels=("a", "a"), **second):
    for number, (b, scale, label) in enumerate(
        zip((1000, 2000), (1, gain), labels, strict=True), 1
    ):
        scheme = protocol({b: 30}, b0_volumes=3)
        data = (noisy(signal(TRUTH, scheme), 3) * scale).astype(np.float32)
        image = add_run(
            bids,
            f"sub-01_run-{number}",
            data,
            scheme,
            MultipartID=label,
            **(second if number > 1 else {}),
        )
    return image


def assert_one_scale(out):
    assert_true(out)
    assert np.median(read_map(out, "diffusivity")[1:]) == pytest.approx(1.7e-3, rel=0.03)
    np.testing.assert_allclose(read_map(out, "s0"), 1000, rtol=0.02)
    assert read_map(out, "rmse").max() < 6
    assert read_sidecar(out)["Input"]["SetsScaledByOwnB0"] == 2


@pytest.mark.parametrize("labels", [("a", "a"), ("1 ", 1)])
def test_parts_are_fitted_together(bids, out, labels):
    add_parts(bids, gain=1.7, labels=labels, axes="PSL")
    assert run(bids, out) == 0
    assert fitted(out) == ["sub-01"]
    assert_one_scale(out)
    assert len(read_sidecar(out)["Sources"]) == 2


@pytest.mark.parametrize("reason", ["option", "grid", "other label", "no label"])
def test_parts_are_fitted_apart(bids, out, reason):
    labels = {"other label": ("a", "b"), "no label": ("n/a", "n/a")}.get(reason, ("a", "a"))
    add_parts(bids, labels=labels, affine=AFFINE + np.eye(4, k=3) * (reason == "grid"))
    assert run(bids, out, *["--separate-runs"] * (reason == "option")) == 0
    assert fitted(out) == ["sub-01_run-1", "sub-01_run-2"]
    assert_true(out, "sub-01_run-2")


@pytest.mark.parametrize("extension", [".bval", ".bvec", ".json", ".nii.gz"])
def test_half_an_acquisition_is_not_fitted(bids, out, extension):
    beside(add_parts(bids), extension).write_text("oops")
    add_run(bids, "sub-01_acq-whole")
    assert run(bids, out) == 65
    assert fitted(out) == ["sub-01_acq-whole"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_a_legacy_encoding(bids, out, image, capfd):
    name = os.fsdecode("données".encode("latin-1"))
    image.with_name(name).write_text("notes")
    assert run(bids, out) == 0
    assert run(bids.rename(bids.with_name(name)), out) == 64
    assert "encoding" in capfd.readouterr().err


def test_parts_with_other_phase_encoding(bids, out):
    add_parts(bids, PhaseEncodingDirection="j-")
    assert run(bids, out) == 0
    assert "phase encoding" in warnings(out)


def test_parts_with_other_echo_times(bids, out, rng):
    add_parts(bids, gain=np.exp(-0.03 / rng.uniform(0.04, 0.2, (*SHAPE, 1))), EchoTime=0.12)
    assert run(bids, out) == 0
    assert_one_scale(out)


@pytest.mark.parametrize("has_b0", [True, False])
def test_echo_times_within_a_run(bids, out, rng, capsys, has_b0):
    scheme = protocol({1000: 30, 2000: 30}, b0_volumes=6)
    late = (scheme.bvals == 2000) | ((np.arange(66) < 3) & has_b0)
    data = noisy(signal(TRUTH, scheme), 3) * np.exp(
        -0.03 * late / rng.uniform(0.04, 0.2, (*SHAPE, 1))
    )
    add_run(bids, data=data, scheme=scheme, EchoTime=(0.09 + 0.03 * late).tolist())
    assert run(bids, out) == (0 if has_b0 else 65)
    if has_b0:
        assert_one_scale(out)
    else:
        assert "no b0 at echo time 0.12 s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("value", "code"), [("0.089", 0), ("n/a", 0), (None, 0), ([0.08, 0.09], 65), (np.nan, 65)]
)
def test_echo_time_as_typed(bids, out, clean, value, code):
    add_run(bids, EchoTime=value)
    assert run(bids, out) == code
    if not code:
        assert_same(out, clean)


def test_b_values_out_of_order(bids, out):
    image = add_run(bids, data=np.tile(DATA, (2, 1, 1, 1)))
    for extension in (".bval", ".bvec"):
        edit_table(image, extension, lambda table: np.roll(table, 1, axis=0))
    assert run(bids, out) == 0
    assert "order of the volumes" in warnings(out)
