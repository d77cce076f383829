"""Figures as a page holds them."""

import base64
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bids_mcm.io.digests import digest
from bids_mcm.report import figures
from bids_mcm.stats.findings.measures import Measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    """A figure as an SVG data URI. `name` is the file name of a saved copy, and `width` is in
    inches.
    """

    title: str
    name: str
    uri: str
    width: float

    @classmethod
    def of(cls, figure: "Figure", context: str = "", name: str = "") -> "Picture":
        """Render a figure for a page.

        Its file name is made from `context`, which tells it from similar figures, and from `name`,
        which is the figure's title by default.
        """
        title = " ".join(figure.get_suptitle().split())
        words = f"{context} {name or title}"
        name = "-".join(re.findall(r"[a-z0-9]+", words.lower()))
        if len(name) > 100 or not words.isascii():
            name = f"{name[:100]}-{digest(words)[:6]}"
        svg = figures.as_svg(figure)
        uri = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
        return cls(title, name, uri, figure.get_figwidth())


def axis_title(measure: Measure, is_change: bool = False) -> str:
    """Label an axis with a measure, or with its change, and its unit."""
    text = f"Change in {measure.words}" if is_change else measure.title
    return f"{text}, {measure.printed_unit}" if measure.printed_unit else text
