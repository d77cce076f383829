"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so that links work alike in the site and in the plain
Markdown. The README is the first page, and its table of pages is the navigation: a page that it
lacks fails the build.
"""

import argparse
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from sphinx.application import Sphinx

import bids_mcm
from bids_mcm.cli.parser import build_parser

REFERENCE = "build/reference"

project, release = "bids_mcm", bids_mcm.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    f"{REFERENCE}/*.rst",
]
exclude_patterns = [".*", "demo-output", "site"]
myst_heading_anchors = 4
smartquotes = False  # they would turn an option's two hyphens into a dash
highlight_language = "text"
default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
html_theme, html_title = "furo", f"bids_mcm {release}"
html_show_copyright = html_copy_source = False


def _options() -> Iterator[str]:
    parser = build_parser()
    formatter = argparse.HelpFormatter(parser.prog)
    yield f"Options\n=======\n\n::\n\n   {parser.usage}\n\n{parser.description}"
    for group in parser._action_groups:
        if actions := [
            action for action in group._group_actions if action.help != argparse.SUPPRESS
        ]:
            yield f"{group.title[0].upper()}{group.title[1:]}\n{'-' * len(group.title)}"
        for action in actions:
            text = re.sub(r"([*|_`\\])", r"\\\1", formatter._expand_help(action))
            yield f".. describe:: {formatter._format_action_invocation(action)}\n\n   \\ {text}"


def _api() -> Iterator[str]:
    yield "Python API\n==========\n\n:doc:`/docs/python` has an example."
    for name in bids_mcm.__all__:
        if isinstance(member := getattr(bids_mcm, name), type):
            yield f".. autoclass:: bids_mcm.{name}\n   :members:"
        elif callable(member):
            yield f".. autofunction:: bids_mcm.{name}"


def _write_reference(app: Sphinx) -> None:
    folder = Path(app.srcdir, REFERENCE)
    folder.mkdir(parents=True, exist_ok=True)
    for name, blocks in {"options": _options(), "api": _api()}.items():
        (folder / f"{name}.rst").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def _add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    if name == root_doc:
        rows = "".join(line for line in source[0].splitlines() if line.startswith("| ["))
        pages = [
            *dict.fromkeys(re.findall(r"\]\(([\w/]+)\.md\)", rows)),
            f"{REFERENCE}/options",
            f"{REFERENCE}/api",
        ]
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _add_navigation)
    app.connect("build-finished", _add_index)
