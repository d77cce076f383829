"""The geometry of a plot with one dot for each person."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.report.colours import CATEGORIES

_MARGIN = 0.08


@dataclass(frozen=True)
class Dot:
    label: str
    value: float
    x: float
    y: float
    colour: str


@dataclass(frozen=True)
class PeoplePlot:
    """Places run from 0 to 1, across and up. `marks` label the lower edge, and `levels` the left."""

    across: str
    dots: list[Dot]
    marks: list[tuple[float, str | float]]
    levels: list[tuple[float, float]]


@dataclass(frozen=True)
class Arrangement:
    """Where each person stands along the lower edge: in one of several groups, or at a number."""

    labels: Sequence[str]
    across: str
    groups: Sequence[str] | None = None
    numbers: Sequence[float] | None = None

    @property
    def places(self) -> Sequence[str] | Sequence[float]:
        return self.numbers or self.groups or ["everyone"] * len(self.labels)

    def plot(self, values: Sequence[float | None]) -> PeoplePlot:
        known = np.array([value for value in values if value is not None] or [0.0])
        places, colours, marks = self._places()
        dots = [
            Dot(label, value, place, _within(value, known), colour)
            for label, value, place, colour in zip(self.labels, values, places, colours, strict=True)
            if value is not None
        ]
        levels = {float(known.min()), float(known.max())}
        if 0.2 < _within(0, known) < 0.8:
            levels.add(0)
        return PeoplePlot(self.across, dots, marks, [(_within(level, known), level) for level in sorted(levels)])

    def _places(self) -> tuple[list[float], list[str], list[tuple[float, str | float]]]:
        if self.numbers:
            numbers = np.array(self.numbers)
            ends = (min(self.numbers), max(self.numbers))
            places = [_within(each, numbers) for each in self.numbers]
            return places, [CATEGORIES[0]] * len(places), [(_within(end, numbers), end) for end in ends]
        groups = self.groups or [""] * len(self.labels)
        names = sorted(set(groups))
        centres = {name: (n + 0.5) / len(names) for n, name in enumerate(names)}
        # Steps of the golden ratio spread the dots of a group evenly, so that few hide each other.
        places = [centres[name] + 0.2 * ((0.5 + 0.618 * n) % 1 - 0.5) for n, name in enumerate(groups)]
        return (
            places,
            [CATEGORIES[names.index(name) % len(CATEGORIES)] for name in groups],
            [(centres[n], n or "everyone") for n in names],
        )


def _within(value: float, values: Array) -> float:
    span = float(np.ptp(values))
    return _MARGIN + (1 - 2 * _MARGIN) * (value - float(values.min())) / span if span else 0.5
