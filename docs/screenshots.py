"""python docs/screenshots.py FOLDER: take the manual's pictures of the reports.

FOLDER is where the commands of scan.md, study.md and patient.md were run. Chromium must be on PATH.
"""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, sync_playwright

# For each page, its pictures. Each runs from the top of one element to the bottom of another,
# which appears once the page has drawn it.
PICTURES = {
    "one/out/sub-99.html": {"scan_viewer": (".explorer", ".explorer:has(.voxel) .stage")},
    "study/out/group.html": {
        "study_top": ("h1", ".shared"),
        "study_finding": (".finding", ".finding"),
    },
    "clinic/out/sub-99.html": {
        "patient_lesion": (".lesion", ".lesion"),
        "patient_tracts": (".tracts-in-3d", ".tracts-in-3d:has(canvas)"),
        "patient_profiles": (".legend:has(.band)", ".profiles"),
    },
}
# The window is tall, because plots are drawn only once they are in view.
WINDOW = {"width": 1000, "height": 2600}
DRAWING_MS, PATIENCE_MS = 8000, 200_000
MARGIN = 8  # pixels
CHROMIUM_OPTIONS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
]


def save_pictures(page: Page, pictures: dict[str, tuple[str, str]]) -> None:
    """Cut the pictures out of an open page, and save them with a palette to keep them small."""
    whole = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    for name, selectors in pictures.items():
        first, last = (page.locator(each).first.bounding_box() for each in selectors)
        box = (0, first["y"] - MARGIN, whole.width, last["y"] + last["height"] + MARGIN)
        picture = whole.crop(box).quantize(256, Image.Quantize.FASTOCTREE)
        picture.save(Path(__file__).with_name("pictures") / f"{name}.png", optimize=True)


def main(folder: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=CHROMIUM_OPTIONS
        )
        for report, pictures in PICTURES.items():
            page = browser.new_page(viewport=WINDOW)
            page.set_default_timeout(PATIENCE_MS)
            page.goto((folder / report).resolve().as_uri())
            for _, last in pictures.values():
                page.wait_for_selector(last)
            page.wait_for_timeout(DRAWING_MS)
            save_pictures(page, pictures)
            page.close()
        browser.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
