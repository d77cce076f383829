"""Plotly in a page: it is there only when needed, works offline, and shows labels as text."""

from bids_mcm.report import pages

MARKUP = '<b>A</b> &amp; <a href="x">B</a>'
PLOT = pages.Section("Plots", '<div class="plot"></div>')


def test_only_a_page_with_plots_carries_the_script_and_it_does_so_once():
    without, one, two = (
        len(pages.page_html(pages.Page("Title", [pages.Section("Plots", ""), *[PLOT] * count])))
        for count in range(3)
    )
    assert without < 100_000 and 1e6 < one < 2.1e6 and two - one < 1000


def test_a_label_stays_text(visit, tmp_path):
    path = tmp_path / "page.html"
    path.write_text(pages.page_html(pages.Page("Title", [PLOT])), encoding="utf-8")
    page = visit(path)
    page.evaluate(
        """async (label) => { await drawPlot(
            document.querySelector(".plot"), [{ y: [1, 2] }], { title: { text: plainText(label) } }
        ) }""",
        MARKUP,
    )
    assert page.text_content(".gtitle") == MARKUP
    assert page.locator(".plot a, .modebar-btn").count() == 0
