"""Every example of the manual, on small simulated heads. tests/report/test_study.py follows the
worked study.
"""

import asyncio
import hashlib
import importlib.util
import os
import re
import shlex
import shutil
import sys
from concurrent import futures
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import distributed
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from bids_mcm.cli.parser import build_parser
from bids_mcm.demo.dataset import write_bundles
from bids_mcm.demo.head import head, streamlines
from bids_mcm.demo.tissue import protocol
from bids_mcm.io import bundles
from bids_mcm.utils.settings import DEFAULT_SPACE
from tests.datasets import atlas_files, save
from tests.manual.reader import AFTER_THE_STUDY, PAGES, blocks, follow
from tests.manual.test_connectome import parcellation
from tests.pipeline.group.test_named_tracts import lines
from tests.pipeline.group.test_studies import person
from tests.spatial.test_spaces import write_template
from tests.studies import SHORT_SCHEME, fit, group, scan, upright_grid, write_participants
from tests.support import only, upright

SHAPE, AFFINE = upright_grid(8.0)
WORKED_STUDY = ("docs/study.md", *AFTER_THE_STUDY)
WITH_A_COHORT = ("README.md", "docs/tracts.md", "docs/lab.md")
LONG_PAGES = ("docs/exports.md", "docs/containers.md")
OTHER_PAGES = [
    name
    for name, text in PAGES.items()
    if blocks(text) and name not in WORKED_STUDY + WITH_A_COHORT
]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
QUICK = (
    "--skip-bids-validation",
    "--permutations",
    "199",
    "--rank-starts",
    "20",
    "--measures",
    "vf",
)


@pytest.fixture
def references(tmp_path, monkeypatch):
    """The simulated head in place of the default template, and its tracts in place of the atlas."""
    tissue = head(SHAPE, AFFINE)
    t1 = (100 - 30 * tissue.grey - 80 * tissue.fluid) * (tissue.s0 > 0)
    write_template(tmp_path / "templates", DEFAULT_SPACE, t1.astype(np.float32), AFFINE)
    (tmp_path / "atlases").mkdir()
    for name, content in (files := atlas_files(streamlines(), np.eye(4))).items():
        (tmp_path / "atlases" / name).write_bytes(content)
    monkeypatch.setattr(
        bundles, "ATLAS_FILES", {name: hashlib.sha256(files[name]).hexdigest() for name in files}
    )
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templates"))
    monkeypatch.setenv("BIDS_MCM_ATLASES", str(tmp_path / "atlases"))
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_readme_leads_from_a_bids_folder_to_a_tract_figure(references):
    labels = [f"{n:02}" for n in range(1, 11)]
    for n, label in enumerate(labels):
        tissue = head(SHAPE, AFFINE)
        tissue.fractions[: SHAPE[0] // 2, ..., 2] *= 0.5 if n % 2 else 1
        scan(Path("BIDS"), f"sub-{label}", tissue, AFFINE, SHORT_SCHEME)
    write_participants(Path("BIDS"), labels, group=["control", "patient"] * 5)
    lesion = np.zeros(SHAPE, bool)
    lesion[3:6, 9:12, 8:11] = True
    save(Path("lesion.nii.gz"), lesion, AFFINE)
    follow(PAGES["README.md"], *QUICK)
    about_lesion = Path("OUT/sub-02.html").read_text().partition("The lesion of")[2]
    assert "left association tract" in about_lesion.partition("</table>")[0]
    page = Path("OUT/group.html").read_text()
    assert (
        re.search(r"left association tract is [\d.]+% lower", page)
        and 'alt="The fibre fraction of the left association' in page
    )
    # Later commands must name the patient's lesion again, as they would remove its results.
    Path("lesion.nii.gz").rename("lesion-02.nii.gz")
    follow(PAGES["docs/tracts.md"], *QUICK, "--no-report", "--lesions", "lesion-{subject}.nii.gz")
    assert "AssociationTractL" in set(
        pd.read_csv(only(Path("OUT/sub-01"), "*_tracts.tsv"), sep="\t").tract
    )


@pytest.mark.slow
def test_a_lab_finds_a_loss_in_its_own_map(references, rng):
    labels = [f"{n:02}" for n in range(1, 11)]
    tissue = head(SHAPE, AFFINE)
    for n, label in enumerate(labels):
        scan(Path("BIDS"), f"sub-{label}", tissue, AFFINE, SHORT_SCHEME)
        fractions = tissue.fractions.copy()
        fractions[: SHAPE[0] // 2, ..., 2] *= 0.5 if n % 2 else 1
        ndi = fractions.sum(axis=-1) + rng.normal(0.2, 0.02, SHAPE)
        save(Path(f"noddi/sub-{label}_ndi.nii.gz"), ndi, AFFINE)
    ages = rng.integers(20, 70, len(labels))
    write_participants(Path("BIDS"), labels, group=["control", "patient"] * 5, age=ages)
    # The simulated head has no arcuate fasciculus.
    page = PAGES["docs/lab.md"].replace("ArcuateFasciculusL", "AssociationTractL")
    follow(page, *QUICK, "--no-report")
    found = pd.read_csv(only(Path("OUT/group"), "*-ndiPatientVsControl_findings.tsv"), sep="\t")
    assert found.tract[0] == "AssociationTractL"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name in LONG_PAGES else [])
        for name in OTHER_PAGES
    ],
)
def test_the_examples_of_a_page(page, references, monkeypatch):
    tissue, bids = head(SHAPE, AFFINE), Path("bids")
    source = "sub-01_ses-pre_run-1" if "filter-file" in PAGES[page] else "sub-01"
    scheme = protocol({1000: 30, 2000: 30}) if "two shells" in PAGES[page] else SHORT_SCHEME
    scan(bids, source, tissue, AFFINE, scheme, snr=60)
    save(Path("rois/sub-01.nii.gz"), (tissue.count == 1) & (tissue.fractions[..., 0] > 0), AFFINE)
    save(Path("parcellation.nii.gz"), parcellation(SHAPE, AFFINE, tissue.s0 > 0), AFFINE)
    if not Path("BIDS").exists():  # it does on a Mac
        Path("BIDS").symlink_to(bids)
    if "bids_mcm.compare" in PAGES[page]:
        fit(bids, "A")
        fit(bids, "B", "--selection", "ard", "--ard-burn-in", 20, "--ard-jumps", 50)

    def on_this_machine(**job):
        cluster = distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK)
        cluster.scale = lambda jobs: None
        close = cluster.close

        def close_patiently(*arguments):
            # Dask can cancel the shutdown of a worker that lives in this process. The example's
            # command has finished by then, and its exit code has been checked.
            with suppress(asyncio.CancelledError, futures.CancelledError, TimeoutError):
                close(*arguments)

        cluster.close = close_patiently
        return cluster

    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=on_this_machine))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    follow(PAGES[page], *QUICK, "--no-report")
    if "tck2connectome" in PAGES[page] and shutil.which("tckgen"):
        across = np.loadtxt("connectome.csv", delimiter=",")[:3, 3:]
        assert np.trace(across) > 0.5 * across.sum() > 0
        assert np.mean(upright("nodes.nii.gz") == upright("parcellation.nii.gz")) > 0.95


@pytest.fixture(scope="module")
def visited(tmp_path_factory):
    """Twelve people with two visits, and every column that the manual's table of
    questions names.
    """
    root, labels = tmp_path_factory.mktemp("questions"), [f"{n:02}" for n in range(1, 13)]
    bids, rng = root / "BIDS", np.random.default_rng(0)
    for n, label in enumerate(labels):
        for session in ("pre", "post"):
            scan(bids, f"sub-{label}_ses-{session}", person(n, 0), scheme=SHORT_SCHEME)
        years = f"session_id\tyears\nses-pre\t0\nses-post\t{1 + n / 10}\n"
        (bids / f"sub-{label}/sub-{label}_sessions.tsv").write_text(years)
    columns = {
        "age": rng.integers(20, 70, 12),
        "score": rng.normal(size=12),
        "sex": list("FFFFFFFFMMMM"),
    }
    columns |= {"diagnosis": list("abc") * 4, "family": np.repeat(list("uvwxyz"), 2)}
    write_participants(bids, labels, group=["control", "patient"] * 6, **columns)
    write_bundles(root / "BUNDLES", {"AcrossL": lines(0, [(y, 2) for y in range(5)])})
    fit(bids, root / "OUT")
    assert group(bids, root / "OUT", "--aligned", "--measures", "vf") == 0
    shutil.copytree(root / "OUT", root / "OTHER_OUT")
    return root


def questions():
    """Each row's options.

    A row that says "Add" adds them to the plain contrast, or to the single cases above it.
    """
    table = PAGES["docs/group.md"].partition("## From a question")[2].partition("\n## ")[0]
    for cell in re.findall(r"^\| .*? \| (.*) \|$", table, re.M):
        for options in re.findall(r"`(--.*?)`", cell):
            first = "--contrast group:patient-control " + "--single-case " * (
                "--reference" in options
            )
            yield first * cell.startswith("Add") + options


@pytest.mark.slow
@pytest.mark.parametrize("options", list(questions()))
def test_each_question_has_an_answer(visited, options, monkeypatch):
    monkeypatch.chdir(visited)
    before = set(visited.glob("OUT/**/*_stat-effect_statmap.nii.gz"))
    own = [] if "--analysis" in options else ["--analysis", f"n{len(before)}"]
    assert group("BIDS", "OUT", "--aligned", "--measures", "vf", *shlex.split(options), *own) == 0
    assert set(visited.glob("OUT/**/*_stat-effect_statmap.nii.gz")) > before


@pytest.mark.parametrize("page", PAGES)
def test_no_example_escapes_the_tests(page):
    """A Markdown parser also finds indented, nested and unlabelled code, which `follow` would skip.

    The recipe in architecture.md is run by tests/pipeline/group/test_stored_findings.py.
    """
    shown = [
        (token.info, token.content)
        for token in MarkdownIt().parse(PAGES[page])
        if token.type in ("fence", "code_block") and token.info != "text"
    ]
    if page == "docs/architecture.md":
        assert shown.pop(0)[1].startswith("Measure(")
    assert shown == blocks(PAGES[page])


def test_the_options_and_benchmarks_that_the_text_names_exist():
    ours = {flag for action in build_parser()._actions for flag in action.option_strings}
    others = {"--build-arg", "--env", "--unsquash", "--read-only"}
    for name, text in PAGES.items():
        inline = " ".join(re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", text, flags=re.S)))
        assert set(re.findall(r"(?<![\w-])--[a-z][\w-]+", inline)) <= ours | others, name
        assert all(map(importlib.util.find_spec, re.findall(r"benchmarks\.\w+", inline))), name
