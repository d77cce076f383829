import shutil

import pytest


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
        yield playwright.chromium.launch(executable_path=path, args=offline)


@pytest.fixture
def visit(browser):
    """Opens a report.

    The test fails on any console message, error, dialogue or request for another file.
    """
    pages, complaints = [], []

    def open_page(path, width=1280, **options):
        page = browser.new_page(viewport={"width": width, "height": 800}, **options)
        pages.append(page)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on(
            "dialog", lambda dialogue: (complaints.append(dialogue.message), dialogue.dismiss())
        )
        own = ("data:", "blob:", path.as_uri())
        page.on(
            "request", lambda request: request.url.startswith(own) or complaints.append(request.url)
        )
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert complaints == []
