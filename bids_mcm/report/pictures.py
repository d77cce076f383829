"""Figures as a page holds them."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bids_mcm.report import figures
from bids_mcm.steps.measures import describe_quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    """A figure as a page holds it. `name` is that of a saved copy."""

    title: str
    name: str
    uri: str

    @classmethod
    def of(cls, figure: "Figure") -> "Picture":
        title = figure.get_suptitle()
        svg = base64.b64encode(figures.as_svg(figure).encode()).decode()
        return cls(
            title,
            "-".join(re.findall(r"[a-z0-9]+", title.lower()))[:80],
            f"data:image/svg+xml;base64,{svg}",
        )


def axis_title(quantity: str, is_change: bool = False) -> str:
    text = (
        ("change in " if is_change else "")
        + describe_quantity(quantity)
        + (", mm²/s" if quantity == "md" else "")
    )
    return text[0].upper() + text[1:]


@dataclass(frozen=True)
class Arrangement:
    """Where each person stands along a plot's lower edge: in a group, or at a number.

    `across` names that edge.
    """

    across: str
    places: Sequence[str] | Sequence[float]
    is_change: bool = False

    def plot(self, title: str, quantity: str, values: Sequence[float | None]) -> "Figure":
        return figures.people(
            title, axis_title(quantity, self.is_change), self.across, self.places, values
        )
