"""Figures as a page holds them."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from bids_mcm.io.digests import digest
from bids_mcm.report import figures
from bids_mcm.stats.findings.measures import Measure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With more people than this, dots hide each other and cannot be told apart by a pointer.
MOST_LINKED_DOTS = 300


@dataclass(frozen=True)
class Dot:
    """A person in a figure, at these percentages from its left and its top."""

    left: float
    top: float
    label: str
    value: float
    link: str | None


@dataclass(frozen=True)
class Picture:
    """A figure as an SVG data URI. `name` is the file name of a saved copy, and `width` is in
    inches.
    """

    title: str
    name: str
    uri: str
    width: float
    dots: Sequence[Dot] = ()

    @classmethod
    def of(cls, figure: "Figure", context: str = "") -> "Picture":
        """Render a figure for a page.

        `context` enters its file name, to tell it from similar figures, such as those of another
        contrast.
        """
        title = figure.get_suptitle()
        svg = figures.as_svg(figure)
        name = "-".join(re.findall(r"[a-z0-9]+", f"{context} {title}".lower()))
        if len(name) > 100 or not title.isascii():
            name = f"{name[:100]}-{digest([context, title])[:6]}"
        uri = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
        return cls(title, name, uri, figure.get_figwidth())


def axis_title(measure: Measure, is_change: bool = False) -> str:
    """Label an axis with a measure, or with its change, and its unit."""
    text = f"Change in {measure.words}" if is_change else measure.title
    return f"{text}, {measure.printed_unit}" if measure.printed_unit else text


@dataclass(frozen=True)
class Arrangement:
    """Where each person stands on a plot's x axis, whose label is `across`.

    Each of the `places` is the name of a group, or a number. `labels` are the people's names, and
    `links` lead to their pages.
    """

    across: str
    places: Sequence[str | float]
    is_change: bool
    labels: Sequence[str]
    links: Sequence[str | None]

    def plot(
        self, title: str, measure: Measure, values: Sequence[float | None], context: str
    ) -> Picture:
        """Plot each person's value of a measure as a dot."""
        axis = axis_title(measure, self.is_change)
        return self.picture(
            figures.people(title, axis, self.across, self.places, values), values, context
        )

    def picture(self, figure: "Figure", values: Sequence[float | None], context: str) -> Picture:
        """Render a figure of these people's dots, and give each dot its name and link if they are
        few.
        """
        picture = Picture.of(figure, context)
        if len(values) > MOST_LINKED_DOTS:
            return picture
        places = (100 * figures.places_of_people(figure)).round(2).tolist()
        people = zip(places, self.labels, values, self.links, strict=True)
        dots = [
            Dot(left, top, label, value, link)
            for (left, top), label, value, link in people
            if value is not None
        ]
        return replace(picture, dots=dots)
