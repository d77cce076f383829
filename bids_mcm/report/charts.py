"""The geometry of small charts, which the templates draw as SVG."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.report.colours import CATEGORIES, DIVERGING, Scale, png
from bids_mcm.utils.arrays import Array

MOST_DIRECTIONS = 1500


@dataclass(frozen=True)
class Dots:
    """One labelled series of (x, y) points in one colour."""

    label: str
    colour: str
    points: list[list[float]]


@dataclass(frozen=True)
class Heatmap:
    """A matrix as a picture. `marks` lists the (column, row) of cells to ring, and row 0 is at the
    bottom.
    """

    picture: str
    scale: Scale
    rows: int
    columns: int
    marks: list[list[int]]


@dataclass(frozen=True)
class LineChart:
    """A chart of lines, whose points have x from 0 to 1 and y from -1 to 1, in units of `top`."""

    title: str
    top: float
    lines: list[Dots]


def lines(title: str, series: Mapping[str, Sequence[float]]) -> LineChart:
    """Make a chart with one line for each named series, on a common scale about zero."""
    top = float(np.ceil(max(np.abs(list(series.values())).max(), 0.1)))
    drawn = (
        np.column_stack([np.linspace(0, 1, len(each)), np.divide(each, top)]).round(4)
        for each in series.values()
    )
    return LineChart(
        title,
        top,
        [
            Dots(name, colour, points.tolist())
            for name, colour, points in zip(series, CATEGORIES, drawn, strict=False)
        ],
    )


def scheme_dots(scheme: Scheme) -> list[Dots]:
    """Project the gradient directions onto the unit disc, with one colour for each shell.

    Each direction's upper end is seen from above, in an equal-area projection. Neighbouring shells
    share a colour if there are too many.
    """
    upper = scheme.bvecs * np.where(scheme.bvecs[:, 2:] < 0, -1, 1)
    points = (upper[:, :2] * [1, -1] / np.sqrt(1 + upper[:, 2:])).round(3)
    shell = shell_index(scheme)
    group = np.ceil(shell / max(shell.max() / len(CATEGORIES), 1) - 1e-9)
    dots = []
    for number, volumes in enumerate(group == each for each in np.unique(group[shell > 0])):
        low, high = scheme.bvals[volumes].min(), scheme.bvals[volumes].max()
        span = (
            f"{scheme.bvals[volumes].mean():.0f}"
            if np.ptp(shell[volumes]) == 0
            else f"{low:.0f} to {high:.0f}"
        )
        shown = points[volumes][:: -(-len(scheme) // MOST_DIRECTIONS)]
        dots.append(Dots(f"{volumes.sum()} at b = {span}", CATEGORIES[number], shown.tolist()))
    return dots


def residual_map(residuals: Array, marked: Array) -> Heatmap:
    """Draw relative residuals (slices, volumes) in per cent, and ring the `marked` cells."""
    scale = Scale(DIVERGING, -20, 20, "%")
    picture = png(scale.indices(100 * residuals[::-1]), scale)
    return Heatmap(
        picture, scale, residuals.shape[0], residuals.shape[1], np.argwhere(marked.T).tolist()
    )
