"""The viewer in a browser: what it prints is in the NIfTI files, and what it draws lies where it
should.
"""

import io
import re
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine
from PIL import Image
from playwright.sync_api import expect

from bids_mcm.demo.head import grid, head
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.io.grid import Grid
from bids_mcm.report import pages, participant
from bids_mcm.report.colours import EFFECT
from bids_mcm.report.scene import Background, DrawnFascicles, Overlay, Scene
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.report.viewer import Jump, viewer_html
from tests.datasets import add_run
from tests.support import run

MARKUP = "</script><img src=x onerror=alert(1)>"


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text)]


def start(page):
    page.locator(".explorer").scroll_into_view_if_needed()
    page.wait_for_selector(".readout .voxel")
    return page


def cursor(page):
    """The voxel's index in the files, and its place in mm."""
    index = tuple(map(int, numbers(page.inner_text(".readout .voxel"))))
    return index, np.array(numbers(page.input_value("[name=place]")))


def rows(page, table):
    return [
        line.split("\t") for line in page.locator(f".readout .{table} tbody tr").all_inner_texts()
    ]


def picture(page, selector=".large canvas"):
    page.evaluate("new Promise(requestAnimationFrame)")
    data = page.locator(selector).screenshot()
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB")).astype(int)


def point(page, across, down, selector=".large canvas"):
    box = page.locator(selector).bounding_box()
    return box["x"] + across * box["width"], box["y"] + down * box["height"]


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    """One head, stored as RAS for sub-ras and as LAS for sub-las, with cones."""
    root, scheme, (shape, affine) = (
        tmp_path_factory.mktemp("heads"),
        protocol({1000: 30}),
        grid(6.0),
    )
    data = with_noise(signal(head(shape, affine), scheme, radial=0.5), 30, np.random.default_rng(0))
    image = nibabel.as_closest_canonical(nibabel.Nifti1Image(data.astype(np.float32), affine))
    for label, each in (("ras", image), ("las", image.as_reoriented([[0, -1], [1, 1], [2, 1]]))):
        assert "".join(nibabel.aff2axcodes(each.affine)).lower() == label
        add_run(
            root / "bids", f"sub-{label}", each.get_fdata(dtype=np.float32), scheme, each.affine
        )
    assert run(root / "bids", root / "out", "--bootstrap", 10, report=True) == 0
    return root / "out"


@pytest.mark.slow
@pytest.mark.parametrize(("label", "width"), [("ras", 1280), ("las", 1280), ("las", 390)])
def test_a_click_gives_the_values_in_the_files(heads, visit, label, width):
    page = start(visit(heads / f"sub-{label}.html", width, has_touch=width < 500))
    names = ("vf", "peaks", "weights", "cone", "fa")
    images = {
        name: nibabel.load(next(heads.glob(f"sub-{label}/dwi/*param-{name}_*.nii.gz")))
        for name in names
    }
    places, counts = [], set()
    for across, down in [(None, None), (0.35, 0.4), (0.65, 0.4), (0.65, 0.55), (0.5, 0.35)]:
        if across:
            (page.touchscreen.tap if width < 500 else page.mouse.click)(*point(page, across, down))
        index, place = cursor(page)
        stored = {name: image.dataobj[index] for name, image in images.items()}
        np.testing.assert_allclose(place, apply_affine(images["vf"].affine, index), atol=0.051)
        np.testing.assert_allclose(
            [float(row[1]) for row in rows(page, "candidates")], stored["weights"], atol=0.0051
        )
        assert float(dict(rows(page, "values"))["FA"]) == pytest.approx(stored["fa"], abs=0.0051)
        fascicles = rows(page, "fascicles")
        assert len(fascicles) == (stored["vf"] > 0).sum()
        for slot, (_, fraction, direction, cone) in enumerate(fascicles):
            assert float(fraction) == pytest.approx(stored["vf"][slot], abs=0.0051)
            assert numbers(cone)[0] == pytest.approx(stored["cone"][slot], abs=0.051)
            peak = stored["peaks"].reshape(-1, 3)[slot]
            np.testing.assert_allclose(numbers(direction), peak / np.linalg.norm(peak), atol=0.015)
        places.append(place)
        counts.add(len(fascicles))
    # Left is left, and up is up.
    assert places[1][0] < 0 < places[2][0] and places[3][2] < places[2][2]
    assert max(counts) > 1


@pytest.mark.slow
def test_the_planes_are_linked_and_follow_wheel_and_keys(heads, visit):
    page = start(visit(heads / "sub-ras.html"))
    page.mouse.move(*point(page, 0.4, 0.4))
    top, place = page.evaluate("scrollY"), cursor(page)[0]
    page.mouse.wheel(0, 30)  # before a click, the wheel scrolls the page
    page.wait_for_function("top => scrollY > top", arg=top)
    assert cursor(page)[0] == place
    page.mouse.click(*point(page, 0.4, 0.4))
    first, axial = np.array(cursor(page)[0]), picture(page, "[data-axis='2'] canvas")
    for key in ("ArrowRight", "ArrowRight", "ArrowUp", "PageDown"):
        page.keyboard.press(key)
    assert (cursor(page)[0] - first).tolist() == [2, -1, 1]
    assert (picture(page, "[data-axis='2'] canvas") != axial).any()
    page.mouse.move(*point(page, 0.5, 0.5))
    slice_before = page.input_value(".large input")
    page.mouse.wheel(0, -100)
    expect(page.locator(".large input")).not_to_have_value(slice_before)
    whole = picture(page)
    assert (cursor(page)[0] - first).tolist() == [2, 0, 1]
    for key in "+++":
        page.keyboard.press(key)
    zoomed, before = picture(page), cursor(page)[0]
    assert (zoomed != whole).mean() > 0.3
    page.mouse.move(*point(page, 0.5, 0.5))
    page.mouse.down()
    page.mouse.move(*point(page, 0.3, 0.3), steps=3)
    page.mouse.up()
    assert (picture(page) != zoomed).mean() > 0.3 and cursor(page)[0] == before
    page.keyboard.press("0")
    assert (picture(page) == whole).all()


@pytest.mark.slow
def test_two_fingers_zoom_without_moving_the_cursor(heads, visit):
    page = start(visit(heads / "sub-ras.html", 390, has_touch=True, is_mobile=True))
    page.locator(".large canvas").scroll_into_view_if_needed()
    before, screen = cursor(page)[0], page.context.new_cdp_session(page)
    for kind, apart in [
        ("touchStart", 0.05),
        ("touchMove", 0.1),
        ("touchMove", 0.2),
        ("touchEnd", None),
    ]:
        places = [point(page, 0.5 + side * apart, 0.5) for side in (-1, 1)] if apart else []
        screen.send(
            "Input.dispatchTouchEvent",
            {"type": kind, "touchPoints": [{"x": x, "y": y} for x, y in places]},
        )
    page.wait_for_selector(".explorer.zoomed")
    assert cursor(page)[0] == before and page.evaluate("visualViewport.scale") == 1


@pytest.mark.slow
def test_without_javascript_the_pictures_remain(heads, visit):
    page = visit(heads / "sub-ras.html", java_script_enabled=False)
    assert not page.locator(".explorer").is_visible()
    assert page.get_by_label("Fascicles as sticks").first.is_visible()
    assert page.get_by_alt_text("Number of fascicles, axial").is_visible()


@pytest.mark.slow
def test_cones_go_with_their_bootstrap(heads, copy, bids, out):
    copy(heads.parent)
    assert '"cones": {' in (out / "sub-ras.html").read_text()
    assert run(bids, out, "--participant-label", "ras", "--max-fascicles", 2, report=True) == 0
    assert '"cones": null' in (out / "sub-ras.html").read_text()


@pytest.mark.slow
def test_the_viewer_makes_room_for_the_rest_of_a_report(heads, copy, bids, out, monkeypatch):
    copy(heads.parent)
    before = (out / "sub-ras.html").stat().st_size
    sections = sum(path.stat().st_size for path in out.glob("sub-ras/log/report/*.txt"))
    monkeypatch.setattr(participant, "_BYTES_FOR_A_RUN", sections - 20_000)
    assert run(bids, out, "--participant-label", "ras", report=True) == 0
    assert (out / "sub-ras.html").stat().st_size <= before - 20_000
    assert "To keep this file small" in (out / "sub-ras.html").read_text()


def crossing_study():
    """On an LAS grid, fascicle 1 runs along x and fascicle 2 up and to the right.

    It is lost on the subject's left.
    """
    stored = Grid(
        (12, 10, 12), np.array([[-2.0, 0, 0, 11], [0, 2, 0, -9], [0, 0, 2, -11], [0, 0, 0, 1]])
    )
    mask = np.ones(stored.shape, bool)
    world = apply_affine(stored.affine, np.argwhere(mask))
    directions = np.broadcast_to([[1, 0, 0], [0.6, 0, 0.8]], (len(world), 2, 3))
    lost = np.column_stack([np.zeros(len(world), bool), world[:, 0] < -4])
    by_fascicle = Overlay(
        MARKUP, -0.123 * lost, -4.56 * lost, {"p": np.where(lost, 1.234e-7, 0.0496)}, lost
    )
    above = world[:, 2] > 4
    by_voxel = Overlay(
        "fa", 0.2 * above, 3.0 * above, {"q": 1 - 0.999 * above}, above, tested=world[:, 2] > -4
    )
    fascicles = DrawnFascicles(directions, np.full(lost.shape, 0.4))
    return Scene(
        stored,
        mask,
        [Background(MARKUP, np.ones(mask.shape))],
        fascicles,
        overlays=[by_voxel, by_fascicle],
    )


def save_page(path, scene, jumps=(), **options):
    table = (
        "Clusters",
        {"cluster": "Cluster"},
        [{"cluster": n, "jump": jump} for n, jump in enumerate(jumps, 1)],
    )
    explorer = viewer_html(scene, "cohort", **options)
    html = pages.render(
        "maps", heading="", hint="", facts={}, panels=[], tables=[table], explorer=explorer
    )
    path.write_text(
        pages.page_html(pages.Page(MARKUP, [pages.Section("Cohort", html)])), encoding="utf-8"
    )
    return path


def test_a_cluster_leads_to_its_test_and_markup_stays_text(visit, tmp_path):
    jumps = [Jump("cohort", MARKUP, (-7, 1, 3), 1), Jump("cohort", "fa", (5, 1, -9))]
    page = start(visit(save_page(tmp_path / "group.html", crossing_study(), jumps)))
    assert rows(page, "test") == [
        ["Effect", "0.200"],
        ["z", "3.0"],
        ["q", "0.0010"],
        ["Significant", "yes"],
    ]
    red, _, blue = np.moveaxis(picture(page), 2, 0)
    assert np.nonzero(red > blue + 100)[0].max() < 0.4 * len(red)

    page.locator(".jump").first.click()
    page.wait_for_selector(".readout .chosen")
    index, place = cursor(page)
    assert index == (9, 5, 7) and place.tolist() == [-7, 1, 3]
    assert page.inner_text(".test caption") == MARKUP and MARKUP in page.inner_text(".legends")
    assert page.locator("img").count() == 0
    assert [row[1:] for row in rows(page, "test")] == [
        ["0.000", "-0.123"],
        ["0.0", "-4.6"],
        ["0.050", "1.2e-7"],
        ["no", "yes"],
    ]
    red, _, blue = np.moveaxis(picture(page), 2, 0)
    lost = blue > red + 150
    assert 0 < np.nonzero(lost[5:-5, 5:-5])[1].max() < 0.36 * lost.shape[1]
    # The sticks that are coloured rise to the right, as the second fascicle does.
    rising, falling = (lost[8:, :-6] & lost[:-8, 6:]).sum(), (lost[8:, 6:] & lost[:-8, :-6]).sum()
    assert rising > 3 * falling

    page.keyboard.press("Enter")  # on the button that leads back
    expect(page.locator(".jump").first).to_be_focused()
    page.locator(".jump").last.click()
    page.get_by_text("fa: not tested here.").wait_for()
    page.fill("[name=place]", "3 -1, 7")
    page.press("[name=place]", "Enter")
    assert cursor(page)[0] == (4, 4, 9)


def test_a_mean_is_not_shown_as_a_difference(visit, tmp_path):
    scene = crossing_study()
    scene = replace(scene, overlays=[replace(scene.overlays[0], is_mean=True)])
    page = start(
        visit(save_page(tmp_path / "group.html", scene, [Jump("cohort", "fa", (5, 1, 9))]))
    )
    assert page.input_value("[name=overlay]") == "None"
    page.locator(".jump").click()
    page.wait_for_selector(".readout .test")
    assert rows(page, "test")[0] == ["Mean", "0.20"]


@pytest.mark.slow
def test_a_saved_figure_shows_the_test_without_the_cursor(visit, tmp_path):
    page = start(visit(save_page(tmp_path / "group.html", crossing_study())))
    figures = []
    for overlay, key in [(1, "Shift"), (1, "ArrowDown"), (2, "Shift")]:
        page.select_option("[name=overlay]", index=overlay)
        page.press(".large canvas", key)
        with page.expect_download() as download:
            page.click("[name=save]")
        figures.append(
            np.asarray(Image.open(download.value.path()).convert("RGB")).astype(int)[:1700, :1700]
        )
    assert (figures[0] == figures[1]).all()
    lost = [np.mean(figure[..., 2] > figure[..., 0] + 150) for figure in figures]
    assert lost[0] > 0.01 and lost[2] == 0


def test_the_static_picture_colours_only_what_is_significant():
    scene = crossing_study()
    test, fascicles = scene.overlays[1], scene.fascicles
    effects = np.where(test.significant, test.effect, np.nan)
    sticks = draw_sticks(scene.mask, scene.grid, fascicles.directions, fascicles.fractions, effects)
    assert sticks.plane[0] == "coronal" and list(sticks.paths) == [EFFECT[0]]
    x, _, across, down = np.reshape(numbers(sticks.paths[EFFECT[0]]), (-1, 4)).T
    assert len(x) == 4 * 12 and x.max() < sticks.whole[2] / 3 and (across * down < 0).all()
    assert sticks.others.count("M") == 2 * 12 * 12 - len(x)


def noisy_scene(shape, voxels, rng):
    """Values without any structure, which compress worse than a brain's."""
    radius = np.linalg.norm(
        np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")), axis=0
    )
    mask = radius < np.quantile(radius, voxels / radius.size)
    size = int(mask.sum())
    directions = rng.standard_normal((size, 3, 3), np.float32)
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    fractions = rng.uniform(0.05, 0.33, (size, 3)) * (np.arange(3) < rng.integers(0, 4, (size, 1)))
    maps = [Background(f"Map {n}", rng.random(size)) for n in range(4)]
    return Scene(
        Grid(shape, np.eye(4)),
        mask,
        maps,
        DrawnFascicles(directions, fractions),
        rng.dirichlet([0.1] * 4, size),
    )


@pytest.mark.slow
def test_an_hcp_scan_stays_within_the_budget(rng):
    html = viewer_html(noisy_scene((145, 174, 145), 800_000, rng), "run")
    assert len(html.encode()) <= 6e6 and "To keep this file small" in html


@pytest.mark.slow
@pytest.mark.parametrize(
    ("budget", "said"), [(75_000, "every second coronal slice"), (40_000, "one voxel in 2")]
)
def test_a_thinned_scene_says_so_and_stays_true(rng, visit, tmp_path, budget, said):
    scene = noisy_scene((30, 31, 32), 12_000, rng)
    z = rng.standard_normal(len(scene.weights))
    scene = replace(scene, overlays=[Overlay("w2", z / 10, z, {"p": rng.random(len(z))}, z > 3)])
    assert "To keep this file small" not in viewer_html(scene, "run")
    page = start(visit(save_page(tmp_path / "group.html", scene, budget=budget)))
    assert said in page.inner_text(".omissions")
    page.mouse.click(*point(page, 0.4, 0.45))
    stored = on_grid(scene.weights, scene.mask)[cursor(page)[0]]
    np.testing.assert_allclose(
        [float(row[1]) for row in rows(page, "candidates")], stored, atol=0.0051
    )


@pytest.mark.slow
def test_on_a_phone_the_page_scrolls_and_labels_can_be_read(heads, visit):
    page = start(visit(heads / "sub-ras.html", 390, has_touch=True))
    canvas = page.locator(".large canvas")
    assert "pan-y" in canvas.evaluate("canvas => getComputedStyle(canvas).touchAction")
    sizes = page.locator(".explorer i").evaluate_all(
        "all => all.map(each => parseFloat(getComputedStyle(each).fontSize))"
    )
    assert min(sizes) >= 12


@pytest.mark.slow
def test_the_brain_stays_without_sticks_and_a_place_outside_is_refused(heads, visit):
    page = start(visit(heads / "sub-ras.html"))
    page.uncheck("[name=sticks]")
    assert np.mean(picture(page).max(axis=2) > 100) > 0.1
    page.fill("[name=place]", "500, 0, 0")
    page.press("[name=place]", "Enter")
    assert "outside the image" in page.inner_text(".readout")
