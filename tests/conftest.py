import gc
import os
import shutil
from pathlib import Path

# As in the command. Tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import settings

from bids_mcm.io import bundles, templates
from bids_mcm.io.images import Image
from tests.datasets import add_run, assert_true
from tests.support import run

gc.set_threshold(100_000, 50, 100)  # as in the command
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The folders with the longest modules go first, so that both workers end together."""
    items.sort(
        key=lambda item: (
            item.path.parent.name not in ("manual", "preprocess", "report", "store", "group")
        )
    )


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "bids"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("BIDS_MCM_TEST_DATA")):
        pytest.skip("BIDS_MCM_TEST_DATA does not name a folder of real scans")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def offline(tmp_path_factory):
    """No template or atlas at hand, and no way to fetch one."""

    def refuse(name):
        raise ConnectionError(name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("templateflow")))
        patch.setattr(templates, "_download", refuse)
        patch.setenv("BIDS_MCM_ATLASES", str(tmp_path_factory.mktemp("atlases")))
        patch.setattr(bundles, "ATLAS_URLS", ())
        yield


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """It takes an eighth of the tests' time, and only a power cut would show the difference."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture
def copy(tmp_path):
    """Makes a module's shared study this test's own, as `bids` and `out`."""
    return lambda root: shutil.copytree(root, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def image(bids):
    return add_run(bids)


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The output for the clean phantom, checked against its truth.

    It takes two threads, and most runs that are compared with it take one.
    """
    root = tmp_path_factory.mktemp("clean")
    add_run(root / "bids")
    assert run(root / "bids", root / "out", "--nprocs", 2) == 0
    assert_true(root / "out")
    return root / "out"


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("No Chromium is on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        offline = [
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
        ]
        software_3d = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        yield playwright.chromium.launch(executable_path=path, args=offline + software_3d)


@pytest.fixture
def visit(browser):
    """Opens a report.

    The test fails on any console message, error, dialogue or request for another file.
    """
    pages, complaints = [], []

    def open_page(path, width=1280, pages_in=None, **options):
        page = browser.new_page(viewport={"width": width, "height": 800}, **options)
        pages.append(page)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on(
            "dialog", lambda dialogue: (complaints.append(dialogue.message), dialogue.dismiss())
        )
        own = ("data:", "blob:", (pages_in or path).as_uri())
        page.on(
            "request", lambda request: request.url.startswith(own) or complaints.append(request.url)
        )
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    # Chromium gives this hint on speed whenever plotly starts a 3D view.
    assert [each for each in complaints if "willReadFrequently" not in each] == []


@pytest.fixture
def scans_read(monkeypatch):
    """The participants whose diffusion image is read from now on."""
    found = set()

    def watched(method):
        def call(image, *arguments, **options):
            if image.path.name.endswith("_dwi.nii.gz"):
                found.add(image.path.name[4:6])
            return method(image, *arguments, **options)

        return call

    for name in ("stored_volumes", "read", "read_rows"):
        monkeypatch.setattr(Image, name, watched(getattr(Image, name)))
    return found
