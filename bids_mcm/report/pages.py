"""Sections, and the pages that are put together from them."""

import functools
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import escape

from bids_mcm import __version__
from bids_mcm.base.errors import InputOutputError
from bids_mcm.base.notices import SEVERITIES, Notice
from bids_mcm.report.methods import cited
from bids_mcm.report.slices import STEPS
from bids_mcm.store.names import Names

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Section:
    """What one step adds to a report. Sections with the same `analysis` stand under one heading."""

    analysis: str
    html: str
    notices: Sequence[Notice] = ()
    methods: str = ""


def analysis_name(names: Names) -> str:
    chosen = [name for name in (names.model, names.selection) if name not in ("ballstick", "auto")]
    return f"{names.source} ({', '.join(chosen)})" if chosen else names.source


@contextmanager
def harmless(what: str) -> Iterator[None]:
    """Turn a fault in a report into a warning: whatever goes wrong in a picture, the maps are
    already safe.
    """
    try:
        yield
    except InputOutputError:
        raise
    except Exception as error:
        log.warning("The report of %s is incomplete (%r). The maps are not affected.", what, error)
        log.debug("The cause:", exc_info=True)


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
    environment.filters.update(number=_number, anchor=anchor)
    return environment


def render(template: str, **content: Any) -> str:
    return _environment().get_template(f"{template}.html").render(content)


def folded(summary: str, html: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{html}</details>"


def anchor(name: str) -> str:
    return re.sub(r"[^\w-]+", "-", name, flags=re.ASCII).strip("-")


def has_stamp(path: Path, stamp: str) -> bool:
    """Whether the page there was made from the same things, and so need not be written again."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        return f'content="{stamp}"'.encode() in file.read(400)
    return False


def page(
    title: str,
    sections: Sequence[Section],
    methods: Mapping[str, str] | None = None,
    lead: str = "",
    stamp: str = "",
) -> str:
    """Without `methods`, each analysis gets the paragraph of its own sections.

    The `lead` stands above all.
    """
    analyses = {
        name: list(group) for name, group in groupby(sections, lambda section: section.analysis)
    }
    if methods is None:
        methods = {
            name: " ".join(filter(None, (each.methods for each in group)))
            for name, group in analyses.items()
        }
    paragraphs: dict[str, list[str]] = {}
    for name, text in methods.items():
        paragraphs.setdefault(text, []).append(name)
    notices = [(section.analysis, notice) for section in sections for notice in section.notices]
    return render(
        "page",
        title=title,
        lead=lead,
        stamp=stamp,
        analyses=analyses,
        notices=sorted(
            dict.fromkeys(notices), key=lambda pair: -SEVERITIES.index(pair[1].severity)
        ),
        level=max((SEVERITIES.index(notice.severity) for _, notice in notices), default=0),
        interactive=any('class="explorer"' in section.html for section in sections),
        paragraphs=paragraphs,
        references=cited(" ".join(paragraphs)),
    )


def _number(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "–"
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if value == int(value) or abs(value) >= 1000 else f"{value:.3g}"
