"""The study's page as a reader meets it: on a desktop, on a phone, by keyboard and on paper."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from playwright.sync_api import expect
from scipy.spatial.distance import pdist

from bids_mcm.demo.dataset import write_bundles
from bids_mcm.pipeline.store.tests import TractOutcome
from bids_mcm.report import dots, pages
from bids_mcm.report.paper_figure import LEFT_WIDTH
from bids_mcm.report.tracts import _cells, _pair_cells
from bids_mcm.tracts.bundles import NODES
from tests.datasets import save
from tests.pipeline.group.test_named_tracts import lines, read
from tests.pipeline.group.test_studies import AGES, IS_PATIENT, LABELS, SHAPE, person, simulate
from tests.report.test_viewer import cursor, rows
from tests.studies import AFFINE, write_participants
from tests.support import run

WIDTHS = pytest.mark.parametrize("width", [1280, 390])
# Plotly would read the first as markup, and both it and Matplotlib the second as mathematics.
ILL, WELL = "<b>ill</b>", "$w$&amp;"
LOST = "InferiorFrontoOccipitalFasciculusL"
NOISY, OUTLIER = "05", "08"


def analyse(root, *options):
    common = ("--aligned", "--tracts", root / "tracts", "--permutations", 199)
    return run(root / "bids", root / "out", *common, *options, level="group", report=True)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The ill lost 40% of a stretch of one tract, and their map `my` is lower everywhere.

    One scan is noisy, and one person lost far more than the others.
    """
    root = tmp_path_factory.mktemp("page")
    losses = np.where(np.array(LABELS) == OUTLIER, 0.65, 0.4 * IS_PATIENT)
    tissues = {label: person(n, losses[n]) for n, label in enumerate(LABELS)}
    simulate(root, tissues, snr=lambda label: 18 if label == NOISY else 30)
    write_participants(root / "bids", LABELS, group=np.where(IS_PATIENT, ILL, WELL), age=AGES)
    rng = np.random.default_rng(0)
    for label, is_ill in zip(LABELS, IS_PATIENT, strict=True):
        level = 1 - 0.2 * is_ill + rng.normal(0, 0.01)
        save(root / f"maps/{label}.nii.gz", rng.normal(level, 0.02, SHAPE), AFFINE)
    bundles = {
        LOST: lines(1, [(x, z) for x in (9, 10, 11) for z in range(5)]),
        "CorticospinalTractL": lines(0, [(y, z) for y in (1, 2, 3) for z in range(5)]),
    }
    write_bundles(root / "tracts", bundles)
    maps = ("--maps", f"my={root}/maps/{{subject}}.nii.gz", "--measures", "vf", "my", "weights")
    assert analyse(root, "--contrast", f"group:{ILL}-{WELL}", *maps) == 0
    return root / "out"


def findings(study):
    """The rows of the tables of findings, in the order of the page."""
    tables = (read(study / "group", f"*contrast-{name}*_findings.tsv") for name in ("vf", "my"))
    return [row for table in tables for row in table.itertuples()]


def numbers_of(finding):
    """The difference, its interval and p, as the page words a decrease."""
    size, high, low = (-finding.measured, -finding.measured_low, -finding.measured_high)
    return f"{size:.0f}% lower", f"95% CI {low:.0f} to {high:.0f}%", f"p = {finding.pfwe:.2g}"


def open_all(page):
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")


def centres_of_dots(box):
    box.locator(".point").first.wait_for()
    box.locator(".plot").scroll_into_view_if_needed()
    return box.locator(".point").evaluate_all(
        """all => all.map((dot) => dot.getBoundingClientRect())
            .map(({ x, y, width, height }) => [x + width / 2, y + height / 2])"""
    )


@WIDTHS
def test_the_page_opens_with_the_warnings_and_then_each_finding(study, visit, width):
    page = visit(study / "group.html", width)
    assert [each.kind for each in findings(study)] == ["stretch", "global"]
    summary = page.inner_text(".summary")
    assert all(text in summary for each in findings(study) for text in numbers_of(each))
    assert "left inferior fronto-occipital fasciculus" in summary
    assert summary.count("The test included 14 people") == 1
    assert "weight" not in summary and "fascicles" not in summary
    assert page.locator(".finding").count() == 2

    warnings = page.locator(".verdict")
    assert warnings.bounding_box()["y"] < page.locator(".summary").bounding_box()["y"]
    assert "No check found a problem" not in page.inner_text("body")
    for label, fact in (
        (NOISY, "The scan is noisy in"),
        (OUTLIER, "is an outlier in the fibre"),
    ):
        line = warnings.locator("li", has_text=fact)
        assert line.get_by_role("link").get_attribute("href") == f"sub-{label}.html"

    open_all(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    if width < 500:  # no number is cut off by the edge of a table
        overflow = "all => all.map((each) => each.scrollWidth - each.clientWidth)"
        assert not any(page.locator(".scroll").evaluate_all(overflow))
    assert page.locator(".methods p").count() >= 5


def test_the_saved_figure_can_be_read_alone(study, visit):
    page, first = visit(study / "group.html"), findings(study)[0]
    saved = {}
    for kind in ("SVG", "PNG"):
        with page.expect_download() as download:
            page.get_by_role("button", name=f"Save finding A1 as {kind}").press("Enter")
        saved[kind] = download.value.path()
    texts = ElementTree.parse(saved["SVG"]).iter("{http://www.w3.org/2000/svg}text")
    text = " ".join(each.text for each in texts)
    coordinates = [f"{axis} = {getattr(first, axis):g} mm" for axis in "xyz"]
    expected = [*numbers_of(first), *coordinates, "n = 14", "the rest of the tract", ILL, WELL]
    assert [each for each in expected if each not in text] == []

    image = np.asarray(Image.open(saved["PNG"]).convert("RGB"))
    assert image.shape[1] >= 300 * 7  # dots for each inch of a journal's page
    # The shading lies over the nodes that the sentence names.
    shaded = (image == [0xFF, 0xE9, 0xB8]).all(axis=2)
    row = np.flatnonzero(shaded.any(axis=1))[-1]
    x_axis = (image[row : row + 6, : int(300 * LEFT_WIDTH)].sum(axis=2) < 100).any(axis=0)
    start, stop = np.flatnonzero(x_axis)[[0, -1]]
    edges = np.flatnonzero(shaded[row - 300 : row].any(axis=0))[[0, -1]]
    nodes = NODES * (edges - start) / (stop - start)
    np.testing.assert_allclose(nodes, [first.first_node, first.last_node + 1], atol=0.2)


@WIDTHS
def test_each_button_names_its_finding_and_lands_on_it(study, visit, width):
    page = visit(study / "group.html", width)
    stretch = findings(study)[0]
    for name in ("finding B1: all white matter", "finding A1: .* fronto-occipital fasciculus"):
        button = page.get_by_role("button", name=re.compile(f"Show {name}"))
        button.press("Enter")
        expect(page.locator(".readout .test caption")).to_have_text(re.compile(name, re.I))
        expect(page.locator(".large canvas")).to_be_in_viewport()
        assert "yes" in rows(page, "test")[-1]
        page.keyboard.press("Enter")  # on the button that leads back
        expect(button).to_be_focused()
    np.testing.assert_allclose(cursor(page)[1], [stretch.x, stretch.y, stretch.z], atol=0.051)


@WIDTHS
def test_each_dot_names_its_person_and_leads_to_their_page(study, visit, width):
    is_phone = width < 500
    page = visit(study / "group.html", width, has_touch=is_phone, pages_in=study)
    values = read(study / "group", "*contrast-vf*_desc-findings_values.tsv")
    box = page.locator(".dots").first
    for centre, row in zip(centres_of_dots(box), values.itertuples(), strict=True):
        (page.touchscreen.tap if is_phone else page.mouse.move)(*centre)
        expect(box.locator("output")).to_have_text(f"{row.participant_id}: {row.finding1:.3g}")
    assert box.locator(".xtick text").all_text_contents() == sorted([ILL, WELL])
    assert box.locator("a").get_attribute("href") == f"sub-{LABELS[-1]}.html"

    # The keyboard reaches the same people through a table.
    table = page.locator(".finding details").first
    table.locator("summary").press("Enter")
    assert f"{values.finding1[2]:.3g}" in table.locator("tr", has_text="sub-03").inner_text()
    table.get_by_role("link", name="sub-03").press("Enter")
    page.wait_for_url("**/sub-03.html")
    page.get_by_role("link", name="The study").press("Enter")
    page.wait_for_url("**/group.html")


def people_at(places):
    labels = [f"<i>{n}</i>" for n in range(len(places))]
    return dots.Arrangement("<a href='x'>across</a>", places, False, labels, [None] * len(places))


@pytest.mark.slow
@WIDTHS
def test_crowded_dots_still_name_their_own_people(visit, tmp_path, width):
    rng = np.random.default_rng(0)
    crowds = [
        (people_at(["a", "b"] * 30), [5.0, *rng.normal(1, 0.1, 59).round(1).tolist()]),
        (people_at([20.0, 21.0, 70.0] * 8), [1.0, 1.0, 1.0, 2.0] * 6),
    ]
    macro = pages._environment().get_template("parts.html").module.dots
    html = "".join(macro(dots.dot_plot(people, values, "y")) for people, values in crowds)
    path = tmp_path / "page.html"
    path.write_text(pages.page_html(pages.Page("Dots", [pages.Section("Dots", html)])), "utf-8")
    page = visit(path, width)
    for box, (people, _) in zip(page.locator(".dots").all(), crowds, strict=True):
        for centre, label in zip(centres_of_dots(box), people.labels, strict=True):
            page.mouse.move(*centre)
            expect(box.locator("output")).to_contain_text(f"{label}: ")
        assert box.locator(".hovertext").text_content().startswith(people.labels[-1])
        assert box.locator(".xtitle").text_content() == people.across


@given(
    st.lists(
        st.tuples(st.sampled_from("ab"), st.integers(0, 5) | st.none()), min_size=1, max_size=40
    )
)
def test_dots_keep_their_value_and_group_and_never_overlap(people):
    groups, values = zip(*people, strict=True)
    plot = dots.dot_plot(people_at(groups), values, "y")
    points = np.array([[dot["x"], dot["y"]] for dot in plot["dots"]]).reshape(-1, 2)
    known = [(sorted(set(groups)).index(group), y) for group, y in people if y is not None]
    assert [(round(x), y) for x, y in points] == known
    pixels = points * [plot[axis]["pixels"] / np.ptp(plot[axis]["range"]) for axis in "xy"]
    assert (pdist(pixels) > plot["diameter"]).all()


def test_the_filter_knows_spellings_table_names_and_abbreviations(visit, tmp_path):
    names = [
        LOST,
        "InferiorFrontoOccipitalFasciculusR",
        "OpticRadiationL",
        "CorpusCallosum_ForcepsMajor",
        "SuperiorLongitudinalFasciculusL_2",
        "SuperiorLongitudinalFasciculusL_3",
    ]
    table = [_cells({"tract": name, "pfwe": 1, "n": 20 - n}) for n, name in enumerate(names)]
    html = (
        pages._environment()
        .get_template("parts.html")
        .module.table({"name": "Tract", "n": "People"}, table, True)
    )
    path = tmp_path / "page.html"
    path.write_text(pages.page_html(pages.Page("", [pages.Section("Tracts", html)])), "utf-8")
    page = visit(path, 390)

    def shown():
        visible = page.locator("tr[data-name]:visible")
        return [names.index(each.get_attribute("data-name")) for each in visible.all()]

    queries = {
        "fronto-occipital": [0, 1],
        "Left frontooccipital": [0],
        LOST: [0],
        "ifof": [0, 1],
        "IFOF_R": [1],
        "OR": [2],
        "corpus callosum": [3],
        "SLF II": [4],
        "slf3": [5],
        "CST": [],
    }
    for query, expected in queries.items():
        page.get_by_label("Filter").fill(query)
        assert shown() == expected, query
    page.get_by_label("Filter").fill("")
    page.get_by_role("button", name="People").press("Enter")
    assert shown() == [5, 4, 3, 2, 1, 0]


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="Poppler is not installed")
def test_print_has_every_finding_the_warnings_and_a_colour_bar(study, visit, tmp_path):
    page = visit(study / "group.html")
    page.pdf(path=tmp_path / "page.pdf", format="A4")
    subprocess.run(["pdftotext", "page.pdf"], cwd=tmp_path, check=True)
    text = " ".join((tmp_path / "page.txt").read_text("utf-8").split())
    for finding in findings(study):  # in its sentence, and again in its figure
        assert all(text.count(each) >= 2 for each in numbers_of(finding)[1:])
    assert text.index("The scan is noisy") < text.index("Finding A1")
    assert "(folded, and so not printed)" in text and "Save finding" not in text
    assert re.search(r"0\.\d+ \(difference in the fibre fraction\)", text)

    # Only the colour bar has both ends of the scale, since every effect is negative.
    subprocess.run(["pdftoppm", "-r", "70", "page.pdf", "sheet"], cwd=tmp_path, check=True)
    sheets = np.concatenate([Image.open(each) for each in tmp_path.glob("sheet*.ppm")]).astype(int)
    assert (np.abs(sheets - [0xFF, 0x8F, 0x1F]).sum(axis=2) < 25).any()


def test_the_console_ends_with_the_findings_and_leaves_the_weights_to_the_page(
    study, copy, tmp_path, capsys
):
    copy(study.parent)
    options = ("--analysis", "age", "--contrast", "age", "--covariates", "group")
    assert analyse(tmp_path, *options, "--exclude", NOISY) == 0
    ending = capsys.readouterr().err.partition("Finished in")[2]
    assert "No tract differs significantly in its fibre fraction (association with age)" in ending
    assert not re.search(r"\bw[0-3]|weight|FDR|warning", ending.replace(str(tmp_path), ""))
    # The noisy scan is in no test. It is no warning then, but a check did find it.
    page = (tmp_path / "out/group_analysis-age.html").read_text("utf-8")
    assert "The checks gave no warning" in page and "No test includes it" in page
    assert "Does the number of fascicles differ?" in page


def test_the_asymmetry_of_tracts_that_are_too_thin_is_not_listed():
    rows = [
        {"tract": name + side, "unresolved": int(name == "CNIII")}
        for name in ("CNIII", "Fornix")
        for side in "LR"
    ]
    pairs = [{"tract": name, "effect": 0.1, "pfwe": 0.01, "n": 24} for name in ("CNIII", "Fornix")]
    listed = _pair_cells(TractOutcome(rows=rows, shown=[], laterality=pairs))
    assert [each["table_name"] for each in listed] == ["Fornix"]
