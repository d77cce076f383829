"""The manual's worked study: each command as it is written there, and what the page says that it
gives.
"""

import re
import shutil

import nibabel
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine

from bids_mcm.demo import __main__ as demo
from bids_mcm.demo.head import grid
from tests.manual.reader import AFTER_THE_STUDY, PAGES, follow
from tests.report.test_viewer import cursor, rows
from tests.support import only

pytestmark = pytest.mark.slow

PAGE = PAGES["docs/study.md"]
ONE_CORE = ("--nprocs", "1")  # other tests run on the second


def clusters(out, contrast):
    with only(out / "group", f"*{contrast}_desc-fwe_clusters.tsv").open() as file:
        return pd.read_csv(file, sep="\t").to_dict("records")


def tracts(out, contrast):
    return pd.read_csv(only(out / "group", f"*{contrast}_tracts.tsv"), sep="\t")


@pytest.fixture(scope="module", params=[6.0, None], ids=["coarse", "demo"])
def study(request, tmp_path_factory):
    """The output folder, and the report of step 4.

    The quick case has an eighth of the demo's voxels.
    """
    root, (steps, further) = tmp_path_factory.mktemp("study"), PAGE.split("## Other questions")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        if request.param:
            shape, affine = grid(request.param)
            places = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
            patch.setattr(demo, "SHAPE", shape)
            patch.setattr(demo, "AFFINE", affine)
            patch.setattr(demo, "DISTANCE", np.linalg.norm(places - demo.CENTRE, axis=-1))
        follow(steps, *ONE_CORE)
        report = (root / "study/out/group.html").rename(root / "first.html")
        shutil.copy(
            only(root / "study/out/group", "*vfPatientVsControl_findings.tsv"), root / "first.tsv"
        )
        follow(further, *ONE_CORE)
        for page in AFTER_THE_STUDY:
            follow(PAGES[page], *ONE_CORE)
    return root / "study/out", report


def test_the_study_finds_what_the_manual_says(study):
    out, report = study
    first = clusters(out, "vfPatientVsControl")[0]
    assert np.linalg.norm([first[axis] for axis in "xyz"] - demo.CENTRE) < demo.RADIUS
    assert abs(first["direction_y"]) > 0.95
    # On the coarse grid most of the cluster is its rim, where smoothing dilutes the loss.
    coarse = first["volume"] / first["voxels"] > 100
    assert -34 < first["percent"] < (-15 if coarse else -26)
    assert sum(each["voxels"] for each in clusters(out, "faPatientVsControl")) < first["voxels"] / 3
    assert clusters(out, "vfAge") == []
    named = tracts(out, "vfPatientVsControl").iloc[0]
    assert named.tract == demo.TRACT and named.pfwe <= 0.05 and first["explanation"] == "loss"
    assert named.w_loss > (0.5 if coarse else 0.75)
    assert "No other recorded variable varies enough" in report.read_text()
    assert "adjusting for age" in report.read_text()
    assert "Each patient alone" in (out / "group_analysis-cases.html").read_text()


def test_each_patient_has_a_page_and_a_decline_over_visits_is_found(study, request):
    out = study[0]
    pages = [path.read_text() for path in out.glob("group/analysis-cases/sub-*.html")]
    assert len(pages) == demo.PER_GROUP and all("against control" in page for page in pages)
    if "demo" in request.node.name:  # the coarse grid dilutes the loss
        assert (
            sum(
                bool(re.search(r"association tract (\(nodes[^)]*\) )?is \d+% lower", page))
                for page in pages
            )
            >= 2
        )
    named = tracts(out.parents[1] / "visits/out", "vfPatientVsControlPerYears").iloc[0]
    assert (
        named.tract == demo.TRACT
        and named.effect < 0
        and named.pfwe <= 0.05
        and named.n == 2 * demo.VISITORS
    )


@pytest.mark.parametrize("width", [1280, 390])
def test_the_first_screen_gives_the_finding_as_the_files_have_it(study, visit, width):
    report = study[1]
    page = visit(report, width)
    named = pd.read_csv(report.with_suffix(".tsv"), sep="\t").iloc[0]
    percent, p = re.search(
        r"middle third of the left association tract .*? is ([\d.]+)% lower.*?p = ([\d.]+\d)",
        page.inner_text(".summary"),
        re.S,
    ).groups()
    assert (float(percent), float(p)) == (
        pytest.approx(-named.measured, abs=0.51),
        pytest.approx(named.pfwe, abs=5e-4),
    )
    shared = page.locator(".summary .shared").bounding_box()
    assert shared["y"] + shared["height"] < 800
    assert "No check found a problem" in page.inner_text(".verdict")


@pytest.mark.parametrize("width", [1280, 390])
def test_a_cluster_leads_to_the_values_in_the_files(study, visit, width):
    out, report = study
    page, first = visit(report, width), clusters(out, "vfPatientVsControl")[0]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.locator(".explorer").scroll_into_view_if_needed()
    page.wait_for_selector(".readout .voxel")
    page.press(".large canvas", "PageUp")
    page.locator("td .jump").first.click()
    page.wait_for_selector(".readout .chosen")
    index, place = cursor(page)
    np.testing.assert_allclose(place, [first[axis] for axis in "xyz"], atol=0.051)
    assert page.inner_text(".fascicles caption") == "The cohort's fascicles"
    shown = {row[0]: row[1:] for row in rows(page, "test")}
    for label, name, tolerance in [
        ("Effect", "effect", 0.00051),
        ("z", "z", 0.051),
        ("family-wise p", "pfwe", 0.0051),
    ]:
        stored = nibabel.load(
            only(out / "group", f"*vfPatientVsControl_stat-{name}_statmap.nii.gz")
        ).dataobj[index]
        np.testing.assert_allclose(
            np.array(shown[label], float), stored[: len(shown[label])], atol=tolerance
        )
    assert shown["Significant"][int(first["peak_slot"])] == "yes"


def test_the_finding_lies_where_the_loss_was_planted(study, visit):
    page = visit(study[1])
    page.get_by_role("button", name="Show finding").first.press("Enter")
    page.wait_for_selector(".readout .chosen")
    assert np.linalg.norm(cursor(page)[1] - demo.CENTRE) < 9
    names = page.locator(".picture-file").evaluate_all("all => all.map(each => each.dataset.name)")
    assert len(set(names)) == len(names) > 0


@pytest.mark.parametrize("width", [1280, 390])
def test_the_worked_patient_has_a_comparison_a_lesion_and_tracts(study, visit, width, request):
    page = visit(study[0].parents[1] / "clinic/out/sub-99.html", width)
    against_controls, lesion = page.inner_text(".against"), page.inner_text(".lesion")
    assert "Against these controls, a change of" in against_controls and "The lesion of" in lesion
    if "demo" in request.node.name:  # the coarse grid's controls could show only 25%
        assert "lower than expected from 8 controls" in against_controls
    assert page.locator(".profiles svg").count() and page.locator(".stage3d .plot").is_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
