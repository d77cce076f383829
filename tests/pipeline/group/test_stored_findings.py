"""A study's findings are stored once, and all who tell of them read that."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bids_mcm
from bids_mcm.demo.dataset import write_bundles
from bids_mcm.demo.tissue import signal, with_noise
from bids_mcm.stats.inference import resampling
from tests.datasets import add_run, contents, save
from tests.manual.reader import PAGES
from tests.pipeline.group.test_named_tracts import TEST, lines, read
from tests.pipeline.group.test_studies import AGES, IS_PATIENT, LABELS, SHAPE, X, person, simulate
from tests.studies import AFFINE, SHORT_SCHEME, fit, group, write_participants
from tests.support import only, run

COLUMNS = {"group": np.where(IS_PATIENT, "patient", "control"), "age": AGES}
BUNDLES = {
    "Lost": lines(1, [(x, z) for x in (9, 10, 11) for z in range(5)]),
    "Through": lines(0, [(y, z) for y in (1, 2, 3) for z in range(5)]),
    "Beside": lines(0, [(9, z) for z in range(5)]),
}


def analyse(root, *options, report=True):
    options = (*TEST, "--tracts", root / "tracts", "--permutations", 199, *options)
    return run(root / "bids", root / "out", *options, level="group", report=report)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("findings")
    simulate(root, {label: person(n, 0.4 * IS_PATIENT[n]) for n, label in enumerate(LABELS)})
    write_participants(root / "bids", LABELS, **COLUMNS)
    write_bundles(root / "tracts", BUNDLES)
    assert analyse(root) == 0
    return root


def test_the_console_the_page_the_table_and_python_agree(study, copy, tmp_path, capsys):
    copy(study)
    assert analyse(tmp_path) == 0
    stored = read(tmp_path / "out/group", "*_findings.tsv")
    result = bids_mcm.load(tmp_path / "out").test("group:patient-control", permutations=199)
    numbers = ["measured", "measured_low", "measured_high", "pfwe"]
    assert list(stored.tract) == list(result.findings.tract) == ["Lost"]
    assert list(stored["where"]) == list(result.findings["where"])
    np.testing.assert_allclose(result.findings[numbers].astype(float), stored[numbers], rtol=1e-4)
    page = re.sub(r"<[^>]+>\s*", " ", (tmp_path / "out/group.html").read_text()).replace(
        "&#39;", "'"
    )
    assert result.text in capsys.readouterr().err
    assert all(each in " ".join(page.split()) for each in re.split(r"(?<=\.)\s", result.text))
    said = re.search(r"is (\d+)% lower .*? CI (\d+) to (\d+)%.*? p = ([\d.]+\d)", result.text)
    percent, low, high, p = stored[numbers].iloc[0]
    assert list(map(float, said.groups())) == [round(-percent), round(-high), round(-low), p]


@pytest.mark.parametrize(
    "options", [(), ("--covariates", "age", "global"), ("--covariates", "age", "--single-case")]
)
def test_statsmodels_reproduces_each_finding_from_its_values(study, copy, tmp_path, out, options):
    copy(study)
    assert analyse(tmp_path, *options, report=False) == 0
    is_case = "--single-case" in options
    folder = out / f"sub-{LABELS[IS_PATIENT.argmax()]}/dwi" if is_case else out / "group"
    findings, values = read(folder, "*_findings.tsv"), read(folder, "*_desc-findings_values.tsv")
    design = values.drop(columns=["participant_id", *values.filter(regex=r"^finding\d")])
    is_patient = design.iloc[:, 0] == 1
    assert len(findings) and (findings.measured_low * findings.measured_high > 0).all()
    for finding in findings.itertuples():
        tested = values[f"finding{finding.finding}"]
        fit = sm.OLS(tested, design).fit(cov_type="nonrobust" if is_case else "HC2")
        difference = fit.params.iloc[0]
        baseline = tested[is_patient].item() - difference if is_case else tested[~is_patient].mean()
        assert finding.measured == pytest.approx(100 * difference / baseline, 1e-3)
        assert finding.t == pytest.approx(fit.tvalues.iloc[0], 2e-3)
        half = stats.t.ppf(0.975, finding.df) * 100 * fit.bse.iloc[0] / baseline
        assert finding.measured_high - finding.measured == pytest.approx(half, 1e-2)


@pytest.mark.slow
def test_a_slope_across_people_is_neither_a_loss_nor_a_gain(study, copy, tmp_path, bids, out):
    copy(study)
    write_participants(bids, LABELS, score=np.round(-10.0 * IS_PATIENT + AGES / 100, 2))
    options = "--aligned --contrast score --measures vf --permutations 199"
    assert group(bids, out, *options.split(), "--tracts", tmp_path / "tracts") == 0
    assert read(out / "group", "*vfScore_findings.tsv").explanation.tolist() == ["amount"]


@pytest.mark.slow
def test_a_patient_without_a_table_of_findings_is_not_said_to_have_none(study, copy, tmp_path, out):
    copy(study)
    assert analyse(tmp_path, "--single-case", report=False) == 0
    folder = out / f"sub-{LABELS[IS_PATIENT.argmax()]}"
    assert len(bids_mcm.load(folder).findings)
    only(folder / "dwi", "*_findings.tsv").unlink()  # as releases before 0.4 left it
    with pytest.raises(ValueError, match="no table of findings"):
        _ = bids_mcm.load(folder).findings


@pytest.mark.slow
def test_deleted_reports_come_back_with_no_scan_read_and_nothing_resampled(
    study,
    copy,
    tmp_path,
    out,
    scans_read,
    monkeypatch,
):
    copy(study)
    pages = contents(out, "*.html")
    for page in out.glob("*.html"):
        page.unlink()
    shutil.rmtree(out / "group/log/report", ignore_errors=True)
    monkeypatch.delattr(resampling, "_resample")
    assert analyse(tmp_path) == 0
    assert contents(out, "*.html") == pages and not scans_read


@pytest.mark.slow
def test_where_no_tract_can_be_tested_that_is_said(study, copy, tmp_path, out, capsys):
    copy(study)
    mask = save(tmp_path / "far.nii", X < 3, AFFINE)
    assert analyse(tmp_path, "--select-tracts", "Lost", "--mask", mask) == 0
    about = only(out / "group", "*_findings.json").read_text()
    assert '"Tested": false' in about and read(out / "group", "*_findings.tsv").empty
    for text in (capsys.readouterr().err, (out / "group.html").read_text()):
        assert "No tract differs" not in text and re.search("could (not )?be tested", text)


@pytest.mark.slow
def test_an_analysis_with_other_tracts_changes_no_file_of_the_study(
    study, copy, tmp_path, bids, out
):
    copy(study)
    write_bundles(tmp_path / "other", {"Beside": BUNDLES["Beside"]})
    before = contents(out / "group", "*.*")
    assert group(bids, out, *TEST, "--tracts", tmp_path / "other", "--analysis", "x") == 0
    changed = {name for name, _ in before.items() - contents(out / "group", "*.*").items()}
    assert not [name for name in changed if "log" not in Path(name).parts]
    assert set(read(out / "group/analysis-x", "*ballstick_tracts.tsv").tract) == {
        "AllWhiteMatter",
        "Beside",
    }


@pytest.mark.parametrize(
    "options",
    [
        ("--tracts", "missing"),
        ("--select-tracts", "Lots"),
        ("--atlas", "missing.nii"),
        ("--covariates", "aeg"),
    ],
)
def test_options_that_cannot_work_fail_before_any_work(study, copy, tmp_path, out, options):
    copy(study)
    shutil.rmtree(out / "group")
    assert analyse(tmp_path, *options, report=False) != 0
    assert not list(out.glob("group/*.*"))


@pytest.mark.slow
def test_only_the_private_columns_in_use_are_written(study, copy, tmp_path, bids, out):
    copy(study)
    (bids / "phenotype").mkdir()
    rows = [f"sub-{label}\t{n * n % 11}\tsecret{n}\tsecret" for n, label in enumerate(LABELS)]
    text = "\n".join(["participant_id\tscore\tcore\tscore_note", *rows])
    (bids / "phenotype/clinic.tsv").write_text(text)
    assert analyse(tmp_path, "--covariates", "score", "--export", "afq") == 0
    assert "score" in read(out / "group", "*_wide.tsv")
    assert not [
        path for path in out.rglob("*.*") if path.is_file() and b"secret" in path.read_bytes()
    ]


def test_load_gives_the_remedy_for_each_wrong_folder(study, copy, tmp_path, out):
    copy(study)
    assert analyse(tmp_path, "--analysis", "x", report=False) == 0
    reference = only(out / "group", "*_reference")
    copied = shutil.copytree(reference, tmp_path / "elsewhere" / reference.name)
    for path, remedy in (
        (copied, "Give it to --reference"),
        (out / "group/analysis-x", f"load {out}"),
    ):
        with pytest.raises(ValueError, match=re.escape(remedy)):
            bids_mcm.load(path)
    (reference / "tracts.npz").write_bytes(b"cut")
    with pytest.raises(ValueError, match=r"tracts\.npz.*group level"):
        bids_mcm.load(out).values()


def test_a_number_is_drawn_as_a_slope_and_tables_keep_their_coverage(study):
    loaded = bids_mcm.load(study / "out")
    axes = loaded.plot("Lost", by="age").axes[0]
    assert sorted(axes.lines[0].get_xdata()) == sorted(AGES)
    written = read(study / "out/group", "*ballstick_tracts.tsv")
    both = loaded.tracts.merge(written, on=["participant_id", "tract", "measure"])
    np.testing.assert_allclose(both.coverage_x, both.coverage_y, atol=0.001)
    assert len(both) == len(written) and "coverage" in loaded.profiles


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1.25, 0.75])
def test_another_diffusivity_is_neither_a_loss_nor_a_gain(tmp_path, bids, out, rng, factor):
    for n, label in enumerate(LABELS):
        scale = np.where(X >= 7, factor if IS_PATIENT[n] else 1, 1) * rng.normal(1, 0.02)
        clean = signal(person(n), SHORT_SCHEME, 1.7 * scale, radial=0.3)
        add_run(bids, f"sub-{label}", with_noise(clean, 1000 / 30, rng), SHORT_SCHEME, AFFINE)
    write_participants(bids, LABELS, **COLUMNS)
    write_bundles(tmp_path / "tracts", BUNDLES)
    fit(bids, out, "--mask", save(tmp_path / "mask.nii", np.ones(SHAPE, bool), AFFINE))
    assert analyse(tmp_path, report=False) == 0
    findings = read(out / "group", "*_findings.tsv")
    assert len(findings) and not {"loss", "gain"} & set(findings.explanation)


@pytest.mark.slow
def test_the_manuals_recipe_adds_a_measure_in_one_file(study, copy, tmp_path, bids, out):
    copy(study)
    recipe = PAGES["docs/architecture.md"].partition("## Add a measure")[2]
    entry = textwrap.dedent(re.search(r"(^    .*\n)+", recipe, re.M)[0])
    package = shutil.copytree(Path(bids_mcm.__file__).parent, tmp_path / "source/bids_mcm")
    measures = package / "stats/findings/measures.py"
    measures.write_text(measures.read_text().replace("_ALL = [\n", "_ALL = [\n" + entry))
    options = (
        f"--aligned --contrast group:patient-control --measures rmse --tracts {tmp_path / 'tracts'}"
    )
    command = [
        sys.executable,
        "-m",
        "bids_mcm",
        bids,
        out,
        "group",
        *options.split(),
        "--permutations",
        "99",
    ]
    subprocess.run(command, cwd=package.parent, env=os.environ, check=True)
    assert "rmse" in set(read(out / "group", "*ballstick_tracts.tsv").measure)
    assert pd.notna(read(out / "group", "*rmsePatientVsControl_tracts.tsv").pfwe).sum() >= 3
    assert only(out / "group", "*rmsePatientVsControl_stat-pfwe_statmap.nii.gz")
    assert "The fit error in all 3 tracts" in (out / "group.html").read_text()


@pytest.mark.slow
def test_the_viewers_layer_of_mean_weights_says_that_it_compares_nobody(study, copy, bids, out):
    copy(study)
    assert run(bids, out, "--aligned", "--permutations", 99, level="group", report=True) == 0
    layers = re.findall(r"<option>([^<]*significant)", (out / "group.html").read_text())
    assert layers and all(each.startswith("Not a comparison of people") for each in layers)
