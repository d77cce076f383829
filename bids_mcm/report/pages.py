"""Sections, and the pages that are put together from them."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from msgspec import field

from bids_mcm import __version__
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.report.methods import cited
from bids_mcm.report.packing import packed_plotly
from bids_mcm.report.slices import STEPS
from bids_mcm.report.verdict import verdict
from bids_mcm.utils.notices import SEVERITIES, Notice
from bids_mcm.utils.plain import Plain

# A page carries plotly's script only if it has an element of this class.
_PLOT = 'class="plot"'


class Section(Plain, frozen=True):
    """What one result adds to a report. Sections with the same `analysis` stand under one heading.

    A `lead` stands at the top of the page.
    """

    analysis: str
    html: str
    notices: Sequence[Notice] = ()
    methods: str = ""
    lead: str = ""


class Page(Plain, frozen=True):
    """The content of one report.

    Blank lines part the paragraphs of `methods`. If it is None, each analysis gets the methods of
    its own sections. `notices` are those that belong to no one section. Wherever a notice holds a
    key of `links`, that text becomes a link to the key's address.
    """

    title: str
    sections: Sequence[Section]
    methods: str | None = None
    lead: str = ""
    notices: Sequence[Notice] = ()
    links: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class PageFile(Step[Plain]):
    """The HTML file at `path`, whose record lies in the `folder` of its sections.

    `content` is the digest of what `draw` gives, and `aside` names the other analyses and what is
    outdated. The page goes as soon as one of the records that it is put together from, its `parts`,
    does. So a command that fails halfway leaves no page that disagrees with the tables.
    """

    root: Path
    folder: Path
    path: Path
    content: str
    draw: Callable[[], Page]
    aside: str = ""
    parts: Sequence[Record[Any]] = ()

    @property
    def record(self) -> Record[Plain]:
        """The record of the page."""
        return Record(self.root, self.folder / "page.json", Plain)

    @property
    def lock(self) -> Path:
        """The lock that is held while the page is put together."""
        return self.folder.parent / ".report.lock"

    def inputs(self) -> Mapping[str, object]:
        """Return the program's version, and the digests of the content and of the aside."""
        return {
            "version": __version__,
            "the content": self.content,
            "the aside": digest(self.aside),
        }

    def parents(self) -> Sequence[Record[Any]]:
        """The page depends on the parts that it is put together from."""
        return self.parts

    def make(self, draft: Draft, job: Job) -> Plain:
        """Draw the page, and write its HTML file."""
        draft.add_text(self.path, page_html(self.draw(), self.aside))
        return Plain()


def analysis_name(names: Names) -> str:
    """Name a run for a heading, from the `names` of its output files.

    The model and the selection method are added unless they are the defaults, as in
    "sub-01_ses-1 (watson, bic)".
    """
    chosen = [name for name in (names.model, names.selection) if name not in ("ballstick", "auto")]
    return f"{names.source} ({', '.join(chosen)})" if chosen else names.source


@functools.cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bids_mcm.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(STEPS=STEPS, version=__version__)
    environment.filters.update(number=_number, anchor=anchor, linked=_linked)
    return environment


def render(template: str, **content: Any) -> str:
    """Fill the Jinja template of this name with `content`, and return the HTML."""
    return _environment().get_template(f"{template}.html").render(content)


def folded(summary: str, html: str) -> str:
    """Wrap HTML in a block that stays closed until the reader clicks its `summary`."""
    return f"<details><summary>{escape(summary)}</summary>{html}</details>"


def anchor(name: str) -> str:
    """Turn a name into an id that a link can point to."""
    return re.sub(r"[^\w-]+", "-", name, flags=re.ASCII).strip("-")


def page_html(page: Page, aside: str = "") -> str:
    """Render a whole page, with its verdict, warnings, methods and references.

    `aside` is the HTML that links to other pages and names outdated results.
    """
    by_analysis = groupby(page.sections, lambda section: section.analysis)
    analyses = {name: list(sections) for name, sections in by_analysis}
    paragraphs: dict[str, list[str]] = {page.methods: []} if page.methods is not None else {}
    if page.methods is None:
        for name, sections in analyses.items():
            text = "\n\n".join(section.methods for section in sections if section.methods)
            paragraphs.setdefault(text, []).append(name)
    notices = [("", notice) for notice in page.notices]
    for section in page.sections:
        name = section.analysis if len(analyses) > 1 else ""
        notices += [(name, notice) for notice in section.notices]
    notices = sorted(dict.fromkeys(notices), key=lambda pair: -SEVERITIES.index(pair[1].severity))
    lead = page.lead + "".join(section.lead for section in page.sections)
    has_tracts = any('class="tracts-in-3d"' in section.html for section in page.sections)
    has_plots = any(_PLOT in html for html in (lead, *(each.html for each in page.sections)))
    return render(
        "page",
        title=page.title,
        aside=aside,
        is_outdated='class="outdated"' in aside,
        lead=lead,
        plotly=packed_plotly() if has_plots else "",
        analyses=analyses,
        warnings=[pair for pair in notices if pair[1].severity != "note"],
        notes=[pair for pair in notices if pair[1].severity == "note"],
        links=page.links,
        verdict=verdict([notice for _, notice in notices]),
        level=max((SEVERITIES.index(notice.severity) for _, notice in notices), default=0),
        interactive=any('class="explorer"' in section.html for section in page.sections),
        has_tracts=has_tracts,
        is_patients=has_tracts or 'class="patient"' in lead,
        paragraphs=paragraphs,
        references=cited(" ".join(paragraphs)),
    )


def _linked(text: str, links: Mapping[str, str]) -> Markup:
    """Escape a text, and turn each name in it that is a key of `links` into a link."""
    if not links:
        return escape(text)
    names = "|".join(map(re.escape, sorted(links, key=len, reverse=True)))
    pieces = re.split(rf"(?<![\w/-])({names})(?![\w/-])", text)
    link = Markup('<a href="{}">{}</a>')
    return Markup().join(
        link.format(quote(links[piece], safe="/#"), piece) if n % 2 else piece
        for n, piece in enumerate(pieces)
    )


def _number(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "–"
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if value == int(value) or abs(value) >= 1000 else f"{value:.3g}"
