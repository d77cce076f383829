"""The reports: what they say, where they put left and right, and how they behave in a browser."""

import base64
import html
import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.report import fit as sections
from bids_mcm.report.colours import GREY, Scale
from bids_mcm.report.slices import STEPS, Slicer
from tests.datasets import DATA, SCHEME, add_run, edit_table, fitted, noisy, save
from tests.studies import table
from tests.support import read_sidecar, run

SHAPE, AFFINE = grid(5.0)
CLINICAL = protocol({1000: 30})
HEAD = signal(head(SHAPE, AFFINE), CLINICAL, radial=0.5)
MARKUP = "<img src=x onerror=alert(1)>"


def verdict(page):
    return html.unescape(
        re.search(r'<section class="verdict.*?</section>', page.read_text(), re.S)[0]
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """sub-02 has a dropout, and sub-05 three times the noise."""
    root, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    for number in range(1, 6):
        data = with_noise(HEAD, 90 if number == 5 else 30, rng)
        if number == 2:
            data[:, :, 12, 7] *= 0.5
        add_run(root / "bids", f"sub-0{number}", data, CLINICAL, AFFINE)
    rows = "".join(f"sub-0{n}\t{MARKUP if n % 2 else 'b'}\n" for n in range(1, 6))
    (root / "bids/participants.tsv").write_text("participant_id\tgroup\n" + rows)
    assert run(root / "bids", root / "out", report=True) == 0
    assert (
        run(
            root / "bids",
            root / "out",
            "--aligned",
            "--contrast",
            f"group:{MARKUP}-b",
            level="group",
            report=True,
        )
        == 0
    )
    return root / "out"


def test_the_verdict_names_what_is_wrong(study):
    assert "No check found a problem" in verdict(study / "sub-01.html")
    assert "1 slice(s) lost signal" in verdict(study / "sub-02.html")
    assert "volume 7, slice 12" in verdict(study / "sub-02.html")
    assert "sub-05" in verdict(study / "group.html") and "sub-01" not in verdict(
        study / "group.html"
    )
    assert '<a href="sub-05.html#sub-05">' in (study / "group.html").read_text()


def test_users_text_stays_text(study, tmp_path):
    text = (study / "group.html").read_text()
    assert MARKUP not in text and html.escape(MARKUP) in text
    add_run(tmp_path / "bids")
    mask = save(
        tmp_path / f"{MARKUP}.nii.gz",
        np.linspace(0.3, 1, 60, dtype=np.float32).reshape(DATA.shape[:3]),
    )
    assert run(tmp_path / "bids", tmp_path / "out", "--mask", mask, report=True) == 0
    text = (tmp_path / "out/sub-01.html").read_text()
    assert MARKUP not in text and html.escape(MARKUP) in text


def test_methods_follow_the_settings(study, tmp_path):
    assert "learnt from the scan" in (study / "sub-01.html").read_text()
    assert "In 5 participants" in (study / "group.html").read_text()
    add_run(tmp_path / "bids")
    assert (
        run(
            tmp_path / "bids",
            tmp_path / "out",
            "--selection",
            "bic",
            "--max-fascicles",
            2,
            report=True,
        )
        == 0
    )
    text = (tmp_path / "out/sub-01.html").read_text()
    assert "up to 2 fascicles" in text and "Bayesian information" in text and "Akaike" not in text


def test_left_is_left_and_up_is_up():
    volume = np.zeros((20, 24, 22))
    volume[:5, -5:, -5:] = 1  # left, anterior, superior
    panel = Slicer(np.ones(volume.shape, bool), np.ones(3)).panel("", volume, Scale(GREY))
    for plane, side in zip(panel.planes, "LLA", strict=True):
        picture = np.asarray(
            Image.open(io.BytesIO(base64.b64decode(plane.picture.partition(",")[2]))).convert("L")
        )
        bright = picture.reshape(STEPS, -1, picture.shape[1]).max(axis=0) > 200
        assert not bright[-1].any()
        assert (plane.left, plane.right)[bright[0, [0, -1]].tolist().index(True)] == side


def test_sessions_add_to_one_page_and_no_section_outlives_its_fit(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for session in "ab":
        add_run(bids, f"sub-01_ses-{session}")
        assert run(bids, out, "--session-label", session) == 0
    assert not (out / "sub-01.html").exists()
    for session in "ab":
        assert run(bids, out, "--session-label", session, report=True) == 0
    assert re.findall(r"<h2>(sub.*?)</h2>", (out / "sub-01.html").read_text()) == [
        "sub-01_ses-a",
        "sub-01_ses-b",
    ]
    assert run(bids, out, "--session-label", "a", "--max-fascicles", 2) == 0
    assert re.findall(r"<h2>(sub.*?)</h2>", (out / "sub-01.html").read_text()) == ["sub-01_ses-b"]
    assert run(bids, out, "--max-fascicles", 2) == 0
    assert not (out / "sub-01.html").exists()


def test_a_report_reads_the_scan_only_if_the_fit_has_not_just_done_so(tmp_path, monkeypatch):
    add_run(tmp_path / "bids")
    assert run(tmp_path / "bids", tmp_path / "later") == 0
    assert run(tmp_path / "bids", tmp_path / "later", report=True) == 0
    monkeypatch.delattr(StoredFit, "scan")
    assert run(tmp_path / "bids", tmp_path / "at-once", report=True) == 0
    assert (tmp_path / "at-once/sub-01.html").read_text() == (
        tmp_path / "later/sub-01.html"
    ).read_text()


def test_a_failing_report_is_a_fault_that_costs_no_map_and_keeps_the_old_page(
    tmp_path, monkeypatch, capsys
):
    bids, out = tmp_path / "bids", tmp_path / "out"
    add_run(bids)
    assert run(bids, out, report=True) == 0
    page = (out / "sub-01.html").read_bytes()
    monkeypatch.setattr(sections, "draw_sticks", lambda *arguments: 1 / 0)
    assert run(bids, out, "--force", report=True) == 70
    assert fitted(out) == ["sub-01"] and (out / "sub-01.html").read_bytes() == page
    assert "The maps and tables are complete" in capsys.readouterr().err


def test_few_directions_and_motion_get_verdicts_and_remedies_of_their_own(tmp_path):
    tissue = phantom((100, 12), np.random.default_rng(0))
    few, usual = protocol({1000: 12}), protocol({1000: 30})
    add_run(tmp_path / "bids", "sub-few", noisy(signal(tissue, few), 20), few)
    moved = noisy(signal(tissue, usual), 20)
    moved[:, :, 6, 7] *= 0.3
    add_run(tmp_path / "bids", "sub-moved", moved, usual)
    assert run(tmp_path / "bids", tmp_path / "out", report=True) == 0
    first, second = ((tmp_path / f"out/sub-{name}.html").read_text() for name in ("few", "moved"))
    assert "too few directions to count crossings</h2>" in first and "acquire 30" in first
    assert "results: the head moved</h2>" in second and "--preprocess motion" in second


def test_a_third_fascicle_that_cannot_be_found_has_no_size():
    assert "fraction" not in sections.third_fascicle(np.r_[0.07, np.ones(500)])
    assert "a third in 50%" in sections.third_fascicle(np.array([0.1, 1]))


@pytest.mark.parametrize(
    "region", [np.s_[1:2, :1, :1], np.s_[:1], np.s_[:, :1, :1], np.s_[:, :, :1]]
)
def test_tiny_images_get_a_report(tmp_path, region):
    add_run(tmp_path / "bids", data=DATA[region], scheme=SCHEME)
    assert run(tmp_path / "bids", tmp_path / "out", report=True) == 0
    assert "Number of fascicles" in (tmp_path / "out/sub-01.html").read_text()


@pytest.mark.slow
def test_a_mirrored_table_of_a_real_head_stops_the_reader(real_data, tmp_path):
    bids = shutil.copytree(
        real_data / "heads",
        tmp_path / "bids",
        ignore=shutil.ignore_patterns("sub-0[123]"),
        copy_function=shutil.copyfile,
    )
    edit_table(next(bids.rglob("*.nii.gz")), ".bvec", lambda table: table * [-1, 1, 1])
    assert run(bids, tmp_path / "out", report=True) == 0
    assert "Do not use these results" in verdict(tmp_path / "out/sub-04.html")
    assert (tmp_path / "out/sub-04.html").stat().st_size < 10e6


@pytest.mark.parametrize("width", [1280, 390])
def test_in_a_browser(study, visit, width):
    for name in ("sub-01.html", "group.html"):
        page = visit(study / name, width)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        picture = page.locator(".viewer .planes").first
        before = picture.screenshot()
        page.locator(".viewer input").first.press("Home")
        assert picture.screenshot() != before


def test_a_runs_findings_are_the_same_everywhere(study, tmp_path, capsys):
    assert run(study.parent / "bids", tmp_path, "--participant-label", "02") == 0
    (found,) = (
        each
        for each in read_sidecar(study, source="sub-02")["Findings"]
        if each["Severity"] != "note"
    )
    text = f"{found['Text']} {found['Remedy']}"
    assert (
        found["Code"] == "dropouts"
        and text in capsys.readouterr().err
        and text in verdict(study / "sub-02.html")
    )
    assert 'The head moved in <a href="sub-02.html">sub-02</a>.' in verdict(study / "group.html")
    row = table(study, "*_runs.tsv")[1]
    assert "dropouts" in row["findings"].split(",") and row["warnings"] == "1"
