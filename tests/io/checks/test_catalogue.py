"""The one list of checks, and all that draws on it."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import bids_mcm
from bids_mcm.demo.tissue import signal
from bids_mcm.io.checks.catalogue import CHECKS, as_ranges, unsaid
from bids_mcm.io.discovery import find_runs
from bids_mcm.io.scan import load_scan
from bids_mcm.io.series import open_series
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import Query, ReadSettings
from tests.datasets import AFFINE, DATA, SCHEME, SHAPE, add_run, noisy, save
from tests.io.checks.reading import BLOCK, joined
from tests.studies import motion, table
from tests.support import only, read_sidecar, run

TWICE = joined(SCHEME, SCHEME)
TWO_GAINS = noisy(signal(BLOCK, TWICE)) * np.repeat([1, 0.8], len(SCHEME)).astype("f4")


def test_the_manual_lists_every_check_with_its_severity():
    manual = (
        (Path(__file__).parents[3] / "docs/inputs.md")
        .read_text()
        .partition("## Checks")[2]
        .partition("\n## ")[0]
    )
    rows = re.findall(r"^\| `([a-z0-9-]+)` \| (\w+) \| .+ \|$", manual, re.M)
    assert dict(rows) == {code: check.severity for code, check in CHECKS.items()}


def test_every_check_is_made_somewhere():
    files = [
        file for file in Path(bids_mcm.__file__).parent.rglob("*.py") if file.stem != "catalogue"
    ]
    source = "".join(file.read_text() for file in files if file.stem != "rereading")
    assert [code for code in CHECKS if f'"{code}"' not in source] == []


def test_stretches_of_numbers():
    assert as_ranges([2, 5, 6, 7, 9]) == "2, 5 to 7, 9"


def test_console_sidecar_report_and_run_table_say_the_same(bids, out, capsys):
    add_run(bids, "sub-01", TWO_GAINS, TWICE)
    add_run(bids, "sub-02", noisy(signal(BLOCK, TWICE)), TWICE)
    assert run(bids, out, "--quiet", report=True) == 0
    (found,) = (each for each in read_sidecar(out)["Findings"] if each["Code"] != "warning")
    assert (found["Code"], found["Severity"], found["Remedy"]) == (
        "gains-matched",
        *CHECKS["gains-matched"],
    )
    for text in (capsys.readouterr().err, (out / "sub-01.html").read_text()):
        assert f"{found['Text']} {found['Remedy']}" in text
    assert run(bids, out, "--aligned", "--bootstrap", 0, level="group") == 0
    assert ["gains-matched" in row["findings"] for row in table(out, "*_runs.tsv")] == [True, False]


def test_parts_on_two_grids_say_so_in_their_sidecars(bids, out):
    add_run(bids, "sub-01_run-1", MultipartID="a")
    add_run(bids, "sub-01_run-2", affine=motion(shift=(3, 0, 0)) @ AFFINE, MultipartID="a")
    assert run(bids, out) == 0
    assert all(
        "grids-differ" in str(read_sidecar(out, source=f"sub-01_run-{n}")["Findings"])
        for n in (1, 2)
    )


@pytest.mark.parametrize(
    ("case", "cause"),
    [("gains", "gains-matched"), ("qsiprep", "read transposed"), ("fsl", None), ("clean", None)],
)
def test_results_of_the_first_reader_are_redone_only_where_it_erred(
    bids, out, tmp_path, capsys, case, cause
):
    add_run(bids, "sub-01", *((TWO_GAINS, TWICE) if case == "gains" else (DATA, SCHEME)))
    options = ["--selection", "bic"]
    if case in ("qsiprep", "fsl"):
        deviations = np.tile(np.eye(3, dtype="f4").ravel() * (case == "qsiprep"), (*SHAPE, 1))
        options += ["--grad-dev", save(tmp_path / "dev.nii", deviations)]
    assert run(bids, out, *options) == 0
    record = only(out, "*_fit.json")
    record.write_text(
        json.dumps(
            {key: value for key, value in json.loads(record.read_text()).items() if key != "Reader"}
        )
    )
    capsys.readouterr()
    assert run(bids, out, *options, "--aligned", "--bootstrap", 0, level="group") == (
        66 if cause else 0
    )
    assert (cause or "") in capsys.readouterr().err
    for expected in (cause or "already fitted", "already fitted"):
        assert run(bids, out, *options) == 0
        said = capsys.readouterr().err
        assert expected in said and ("already fitted" in said) == (expected == "already fitted")


@pytest.mark.slow
def test_quiet_on_every_real_scan(real_data):
    datasets = [path.parent for path in sorted(real_data.rglob("dataset_description.json"))]
    with unsaid() as found:
        runs = [
            each for dataset in datasets for each in find_runs(Query(dataset), ReadSettings()).runs
        ]
        for each in runs:
            load_scan(open_series(each, ReadSettings()), Runner(), None)
    assert runs and found == []
