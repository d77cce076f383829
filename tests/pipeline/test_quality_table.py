"""runs.tsv and index.html after the participant level."""

import errno
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bids_mcm
from bids_mcm.pipeline.participant import quality_table
from bids_mcm.pipeline.participant.steps.quality_row import naming_cells
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.quality import note_failure
from bids_mcm.preprocess.coverage import brain_coverage
from tests.datasets import DATA, SCHEME, TRUTH, add_run, noisy, save, signal
from tests.support import run, upright


def rows(out):
    return pd.read_csv(out / "runs.tsv", sep="\t").set_index("source")


def test_each_job_adds_its_runs_with_their_verdicts(bids, out, visit):
    given = (
        "--diffusivity-prior",
        0.0017,
        0.0003,
        "--misfit-tolerance",
        0.004,
    )  # too small to learn
    add_run(bids, "sub-01_ses-a")
    add_run(bids, "sub-02_ses-a", noisy(signal(TRUTH, SCHEME), sigma=140))
    broken = add_run(bids, "sub-03_ses-a")
    broken.write_bytes(broken.read_bytes()[:500])
    for label, code in (("02", 0), ("03", 65), ("01", 0)):
        assert run(bids, out, "--participant-label", label, *given, report=True) == code
    table = rows(out)
    assert list(table.verdict) == ["usable", "check", "failed"]
    assert list(table.report.fillna("")) == ["sub-01.html", "sub-02.html", ""]
    assert "times the noise" in table.reason.iloc[1] and "low-snr" in table.checks.iloc[1]
    assert "truncated" in table.reason.iloc[2] and str(bids) not in table.reason.iloc[2]
    assert table.snr.iloc[1] == pytest.approx(TRUTH.s0.max() / 140, rel=0.2)
    assert table.volume.iloc[0] == pytest.approx(TRUTH.s0.size * 15 / 1000)
    assert table.motion.isna().all()
    assert {*table.reset_index()} <= json.loads((out / "runs.json").read_text()).keys()

    page = visit(out / "index.html", pages_in=out)
    names = page.locator("td:first-child").all_inner_texts()
    assert [name.strip() for name in names] == ["sub-03_ses-a", "sub-02_ses-a", "sub-01_ses-a"]
    page.get_by_role("link", name="sub-02_ses-a").click()
    assert "Read the warnings" in page.locator(".verdict h2").inner_text()
    page.locator("article#sub-02_ses-a").wait_for()
    assert page.url.endswith("sub-02.html#sub-02_ses-a")

    # A mended run loses its failure, a deleted one its row, and the page follows unasked.
    add_run(bids, "sub-03_ses-a")
    shutil.rmtree(out / "sub-02")
    assert run(bids, out, "--participant-label", "03", *given) == 0
    assert rows(out).verdict.to_dict() == {"sub-01_ses-a": "usable", "sub-03_ses-a": "usable"}
    assert "sub-02" not in (out / "index.html").read_text()


def test_motion_comes_from_the_confounds(bids, out, image):
    table = image.with_name("sub-01_desc-confounds_timeseries.tsv")
    table.write_text("framewise_displacement\nn/a\n0.2\n0.6\n")
    assert run(bids, out) == 0
    assert rows(out).motion.item() == pytest.approx(0.4)
    assert not (out / "index.html").exists()


@pytest.mark.parametrize("has_locks", [True, False])
def test_jobs_that_finish_together_lose_no_row(out, monkeypatch, has_locks):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def finish(number):
        names = Names(out, {"sub": f"{number:02}"}, "ballstick", "auto")
        note_failure(names, naming_cells(names) | {"verdict": "failed", "reason": "<b>"})
        quality_table._update(out, with_page=True, job=str(number))

    if not has_locks:
        monkeypatch.setattr("fcntl.flock", refuse)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(finish, range(18)))
    assert len(rows(out)) == 18
    page = (out / "index.html").read_text()
    assert len(re.findall(r"<td>\s*sub-\d\d", page)) == page.count("&lt;b&gt;") == 18


def test_a_full_disk_leaves_no_table_of_a_replaced_fit(bids, out, image, monkeypatch):
    assert run(bids, out, report=True) == 0
    save(image, DATA[::-1])
    before = json.loads(next(out.rglob("*_fit.json")).read_text())["Identity"]
    write_text = Path.write_text

    def fill_disk_after_the_fit(path, *arguments, **options):
        fit = json.loads(next(out.rglob("*_fit.json")).read_text())
        if fit["Finished"] and fit["Identity"] != before:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_text(path, *arguments, **options)

    monkeypatch.setattr(Path, "write_text", fill_disk_after_the_fit)
    assert run(bids, out, report=True) == 74
    assert not (out / "runs.tsv").exists() and not (out / "index.html").exists()


@pytest.mark.parametrize("kept", [1.0, 0.9, 0.8, 0.7])
def test_coverage_of_an_ellipsoid_that_is_cut(kept):
    x, y, z = np.ogrid[-1:1:61j, -1:1:81j, -1:1:71j]
    whole = x**2 + y**2 + z**2 < 0.99
    cut = whole[:, :, : round(71 * kept)]
    assert brain_coverage(cut) == pytest.approx(cut.sum() / whole.sum(), abs=0.03)


@pytest.mark.parametrize("lost_mm", [0, 20, 40])
def test_coverage_of_a_real_brain_without_its_vertex(real_data, lost_mm):
    whole = upright(real_data / "reference/tractseg/mask.nii.gz") > 0
    top = np.flatnonzero(whole.any(axis=(0, 1)))[-1] + 1
    cut = whole[:, :, : top - round(lost_mm / 2.5)]
    assert brain_coverage(cut) == pytest.approx(cut.sum() / whole.sum(), abs=0.05)


def test_load_opens_a_folder_without_a_group_level(bids, out):
    for source in ("sub-01", "sub-02"):
        add_run(bids, source)
    assert run(bids, out) == 0
    everyone = bids_mcm.load(out)
    assert list(everyone) == list(everyone.runs.source) == ["sub-01", "sub-02"]
    np.testing.assert_array_equal(everyone["02"].fit().count, TRUTH.count)
    assert everyone.tracts.empty and "measure" in everyone.tracts
