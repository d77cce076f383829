"""A patient's page in a browser: on a desktop, on a phone, by keyboard and on paper."""

import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect
from scipy import ndimage

from bids_mcm.demo.dataset import write_bundles
from bids_mcm.demo.head import head, streamlines
from bids_mcm.report import participant
from bids_mcm.report.case_profiles import HEIGHT, profile_chart
from bids_mcm.report.pages import Section, page_html
from bids_mcm.report.participant_page import CASE_LESION, OWN_LESION, participant_page
from bids_mcm.report.slices import deepest_voxel
from bids_mcm.report.tract_scene import tract_colour
from bids_mcm.tracts.bundles import NODES, Paths, Tracts
from bids_mcm.tracts.lesion_overlap import hit_tracts
from bids_mcm.tracts.names import WHOLE, spelled_out
from tests.datasets import save
from tests.studies import SHORT_SCHEME, scan, write_participants
from tests.support import only, run
from tests.tracts.clinic import AFFINE, CAVITY, POSITIONS, SHAPE

MARKUP = "<img src=x onerror=alert(1)> <b>&amp;"
LEFT, RIGHT = "left association tract", "right association tract"
CAVITY_MIDDLE = np.array([-29, 14, 12])
SLOW = pytest.mark.slow
CONTROLS = [f"c{number}" for number in range(8)]


def options(root):
    return ("--aligned", "--tracts", root / "tracts", "--lesions", root / "{subject}.nii.gz")


def compare(root, out):
    test = ("--contrast", "group:patient-control", "--single-case", "--measures", "vf")
    return run(root / "bids", out, *options(root), *test, level="group", report=True)


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    """sub-ill has a cavity on the left, and has lost most of the right association tract.

    The tract that is called MARKUP runs through the cavity too. alone.html is the page before the
    comparison with controls.
    """
    root = tmp_path_factory.mktemp("patient")
    bundles = streamlines()
    bundles[MARKUP] = bundles.pop("ProjectionTractL")
    write_bundles(root / "tracts", bundles)
    tissue = head(SHAPE, AFFINE)
    for label in CONTROLS:
        scan(root / "bids", f"sub-{label}", tissue, AFFINE, SHORT_SCHEME)
    lost = 0.6 * tissue.fractions[..., 2] * (POSITIONS[..., 0] > 0)
    tissue.fractions[..., 2] -= lost
    tissue.fractions[CAVITY] = tissue.grey[CAVITY] = 0
    tissue.fluid[CAVITY] = 1
    scan(root / "bids", "sub-ill", tissue, AFFINE, SHORT_SCHEME)
    save(root / "ill.nii.gz", CAVITY, AFFINE)
    groups = ["control"] * len(CONTROLS) + ["patient"]
    write_participants(root / "bids", [*CONTROLS, "ill"], group=groups)
    assert run(root / "bids", root / "out", "--participant-label", *CONTROLS) == 0
    tracking = ("--participant-label", "ill", "--export", "streamlines")
    assert run(root / "bids", root / "out", *options(root), *tracking, report=True) == 0
    shutil.copy(root / "out/sub-ill.html", root / "out/alone.html")
    assert compare(root, root / "out") == 0
    return root


@pytest.fixture
def patient(clinic, visit):
    def open_page(width=1280, name="sub-ill.html", **choices):
        return visit(clinic / "out" / name, width, pages_in=clinic / "out", **choices)

    return open_page


def in_3d(page):
    page.wait_for_selector(".stage3d output:not(:empty)", timeout=120_000)
    return page.locator(".stage3d .plot")


def drawn(page):
    """The colour of each tract that plotly draws, by its label."""
    return in_3d(page).evaluate(
        """plot => Object.fromEntries(plot.data.filter(each => each.type === "scatter3d")
            .map(each => [each.name, each.line.color]))"""
    )


def tick(page, name):
    return page.locator(".ticks").get_by_label(name, exact=True)


def pixels(image):
    return np.asarray(Image.open(image).convert("RGB")).astype(int)


def is_orange(picture):
    red, green, blue = np.moveaxis(picture, 2, 0)
    return (red > green + 40) & (green > blue + 30)


@pytest.mark.parametrize("width", [1280, 390])
@pytest.mark.parametrize(
    ("name", "table"),
    [("alone.html", "sub-ill_model-ballstick_tracts.tsv"), ("sub-ill.html", "space-*k_tracts.tsv")],
)
def test_it_opens_with_every_tract_of_the_lesion_the_most_cut_first(
    clinic, patient, name, table, width
):
    stored = pd.read_csv(only(clinic / "out", table), sep="\t").query("participant_id == 'sub-ill'")
    stored = stored.pivot(index="tract", columns="measure", values="value").drop(WHOLE)
    taken = stored.query("cut >= 0.05 or lesion >= 0.01").sort_values("cut", ascending=False)
    page = patient(width, name, java_script_enabled=False)
    assert [row.split("\t") for row in page.locator(".lesion tbody tr").all_inner_texts()] == [
        [spelled_out(tract), f"{row.cut:.0%}", f"{row.lesion:.0%}"]
        for tract, row in taken.iterrows()
    ]
    assert len(taken) == 3 and MARKUP in taken.index
    assert page.locator(".lesion tbody tr").first.bounding_box()["y"] < 700
    # No digit is beyond the screen's edge, or hidden within its cell.
    assert page.locator(".lesion td").evaluate_all(
        """cells => cells.every(cell => cell.scrollWidth <= cell.clientWidth
            && cell.getBoundingClientRect().right <= innerWidth)"""
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert "does not count this person's own streamlines" in page.inner_text(".lesion")
    assert page.inner_text("body").count("not for diagnosis") == 1


def test_each_such_tract_has_its_profile_below_the_3d_view(clinic, patient):
    page = patient(java_script_enabled=False)
    names = page.locator(".lesion tbody td:first-child").all_inner_texts()
    assert page.locator(".profiles figcaption").all_inner_texts() == names
    tops = [page.locator(each).bounding_box()["y"] for each in (".lesion", ".stage3d", ".profiles")]
    assert tops == sorted(tops)
    chart = page.locator(".profiles figure").nth(names.index(LEFT))
    path = re.findall(r"([\d.]+),([\d.]+)", chart.locator(".own").get_attribute("d"))
    across, down = np.array(path, float).T
    table = pd.read_csv(only(clinic / "out/sub-ill", "*VsControl_profiles.tsv"), sep="\t")
    values = table.query("tract == 'AssociationTractL'").value.dropna()
    assert np.corrcoef(values, -down)[0, 1] > 0.999
    marks = [float(each.get_attribute("x")) for each in chart.locator(".damaged").all()]
    assert min(marks) < across[down.argmax()] < max(marks) + 12 and len(marks) < NODES / 2
    intervals = re.findall(r"CI:? (?:at least )?(\d+)(?: to (\d+))?%", page.inner_text(".against"))
    assert len(intervals) == 2 and all(int(end or 0) <= 100 for each in intervals for end in each)


@pytest.mark.parametrize("width", [pytest.param(1280, marks=SLOW), 390])
def test_the_slices_open_on_the_lesion_and_each_button_lands_on_its_finding(patient, width):
    page = patient(width)

    def place(viewer):
        return np.array(viewer.locator("[name=place]").input_value().split(","), float)

    compared, own = page.locator(".explorer").all()
    for viewer in (compared, own):
        viewer.scroll_into_view_if_needed()
        viewer.locator(".in-lesion").wait_for(timeout=120_000)
        assert np.linalg.norm(place(viewer) - CAVITY_MIDDLE) < 5
    own.locator("[name=sticks]").uncheck()
    outline = is_orange(pixels(io.BytesIO(own.locator(".large canvas").screenshot())))
    assert 50 < outline.sum() < ndimage.binary_fill_holes(outline).sum() / 2
    assert np.nonzero(outline)[1].max() < outline.shape[1] / 2

    for name, side in ((RIGHT, 1), ("the lesion", -1)):
        page.get_by_role("button", name=re.compile(f"^Show.*{name}")).press("Enter")
        expect(compared.locator("[name=showing]")).to_contain_text(name)
        expect(compared.locator(".large canvas")).to_be_in_viewport(ratio=0.9)
        assert 15 < side * place(compared)[0] < 45
        assert compared.locator(".in-lesion").count() == (side < 0)


@pytest.mark.parametrize("width", [1280, pytest.param(390, marks=SLOW)])
def test_the_3d_view_names_its_side_zooms_and_keeps_its_colours(patient, width):
    page = patient(width)
    plot, side = in_3d(page), page.locator(".stage3d output")
    expect(side).to_have_text("Seen from the left")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    before = drawn(page)
    assert RIGHT in before  # it is a finding, though the lesion spares it
    tick(page, LEFT).press("Space")
    tick(page, "right projection tract").press("Space")
    after = drawn(page)
    assert after.keys() ^ before.keys() == {LEFT, "right projection tract"}
    assert all(after[name] == before[name] for name in after.keys() & before.keys())

    page.get_by_role("button", name="the front").press("Enter")
    expect(side).to_have_text("Seen from the front")
    lesion = is_orange(pixels(io.BytesIO(plot.screenshot())))
    assert np.nonzero(lesion)[1].mean() > lesion.shape[1] / 2  # facing us, their left is our right
    plot.press("+")
    assert is_orange(pixels(io.BytesIO(plot.screenshot()))).sum() > 1.3 * lesion.sum()
    for _ in range(3):
        plot.press("ArrowDown")
    expect(side).to_have_text("Seen from the front and above")


@pytest.mark.slow
def test_the_3d_view_follows_a_drag_and_agrees_with_its_ticks_after_back(patient):
    page = patient()
    plot = in_3d(page)
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    page.mouse.move(box["x"] + 300, box["y"] + 250)
    page.mouse.down()
    page.mouse.move(box["x"] + 500, box["y"] + 250, steps=4)
    page.mouse.up()
    expect(page.locator(".stage3d output")).not_to_have_text("Seen from the left")
    tick(page, LEFT).uncheck()
    tick(page, "right projection tract").check()
    chosen = drawn(page)
    page.get_by_role("link", name="The study").click()
    page.wait_for_url("**/group.html")
    page.go_back()
    assert drawn(page) == chosen and not tick(page, LEFT).is_checked()


@pytest.mark.slow
def test_the_saved_3d_picture_has_the_lesion_and_names_stay_text(patient):
    page = patient()
    plot = in_3d(page)
    with page.expect_download(timeout=120_000) as download:
        page.get_by_role("button", name="Save picture").click()
    assert is_orange(pixels(download.value.path())).mean() > 0.002
    plot.evaluate("async plot => { await Plotly.relayout(plot, { showlegend: true }) }")
    assert MARKUP in page.locator(".stage3d .legendtext").all_text_contents()
    assert page.locator("img[src=x]").count() == 0


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdftotext"), reason="poppler is not installed")
def test_the_printed_page_has_every_finding_and_calls_no_hidden_tract_destroyed(patient, tmp_path):
    page = patient()
    in_3d(page)
    page.pdf(path=tmp_path / "page.pdf", format="A4")
    text = " ".join(
        subprocess.check_output(["pdftotext", tmp_path / "page.pdf", "-"]).decode().split()
    )
    assert "destroyed" not in text and "Only these of the 5 tracts" in text
    assert "Seen from the left" in text and "Show the lesion" not in text
    assert "Save picture" not in text
    for sentence in page.locator(".against p:has(b)").all_inner_texts():
        assert " ".join(sentence.split()) in text
    assert "(this person minus the expected value)" in text  # the label of the map's colour bar
    page.emulate_media(media="print")
    assert page.locator(".ramp:visible").count() >= 2


@pytest.mark.slow
def test_the_viewer_makes_room_for_the_comparison(clinic, tmp_path, monkeypatch):
    shutil.copytree(clinic / "out", tmp_path / "out")
    page = tmp_path / "out/sub-ill.html"
    before = page.stat().st_size
    sections = sum(path.stat().st_size for path in page.parent.glob("sub-ill/log/report/*.txt"))
    assert before - sections + participant._BYTES_FOR_A_PATIENT <= 8e6
    monkeypatch.setattr(participant, "_BYTES_FOR_A_PATIENT", sections - 20_000)
    assert compare(clinic, tmp_path / "out") == 0
    assert page.stat().st_size <= before - 20_000


def test_a_scans_page_has_no_plotly(clinic):
    text = (clinic / "out/sub-c0.html").read_text()
    assert "packed-plotly" not in text and len(text) < 500_000


def test_a_lesion_is_tabulated_once_unless_several_scans_show_it():
    def lead(*kinds):
        stored = [(kind, Section(f"run {n}", f"[{n}]")) for n, kind in enumerate(kinds)]
        return re.findall(r"\[(\d)\]", participant_page("", stored).lead)

    assert lead(OWN_LESION, CASE_LESION, CASE_LESION) == ["1"]
    assert lead(OWN_LESION, OWN_LESION, CASE_LESION) == ["0", "1"]


def test_a_3d_view_of_an_earlier_release_gives_way_to_advice():
    old = (
        '<div class="tracts3d"><canvas></canvas><div class="controls"></div><script>{}</script>\n'
        '</div>\n<p class="hint">It may be destroyed.</p>\n<details>The table</details>'
    )
    html = page_html(participant_page("", [("tracts", Section("sub-01", old))]))
    assert "run the participant level again" in html and "The table" in html
    assert "<canvas" not in html and "destroyed" not in html


def test_a_tract_that_is_cut_where_it_is_narrow_is_listed():
    voxels, one = np.arange(200), np.zeros(200, int)
    paths = Paths(lines=voxels // 100, voxels=voxels, owners=np.zeros(2, int))
    tracts = Tracts(["Long"], one, voxels, np.ones(200), one, np.ones(0), np.ones(0), 200, paths)
    (hit,) = hit_tracts(tracts, voxels, voxels == 7)
    assert (hit.share, hit.cut) == (0.005, 0.5)


def test_a_profile_has_a_gap_where_it_has_no_value():
    nodes = pd.DataFrame({"value": [0.4, 0.2, np.nan, 0], "band_low": 0.1, "band_high": 0.3})
    chart = profile_chart("", ("", ""), nodes, np.array([0, 0, 0.05, 1]))
    assert chart.line == f"M30,0 90,{HEIGHT // 2}h0M210,{HEIGHT}h0" and chart.damaged == [(180, 60)]
    assert profile_chart("", ("", ""), nodes.assign(value=np.nan), np.zeros(4)) is None


def test_the_deepest_voxel_lies_in_the_larger_of_two_lesions():
    mask = np.zeros((30, 9, 9), bool)
    mask[:3, :3, :3] = mask[23:, 2:, 2:] = True
    assert deepest_voxel(mask, np.ones(3)).tolist() == [26, 5, 5]


def test_no_two_tracts_of_the_atlas_share_a_colour():
    assert len({tract_colour(number) for number in range(106)}) == 106
