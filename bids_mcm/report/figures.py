"""Figures of tracts and people, for the reports and for `plot`.

Matplotlib loads when the first one is drawn.
"""

import io
import logging
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_mcm.utils.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# By its label, each line's middle and the two edges of its band, which may be empty.
Lines = Mapping[str, Sequence[Any]]
# From the palette of Okabe and Ito.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
FOUND, PLAIN, STRETCH = "#d55e00", "#6b7686", "#ffe9b8"
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # users' text stays text
    "svg.fonttype": "none",
    "svg.hashsalt": "bids_mcm",
}


@contextmanager
def new_figure(title: str, width: float, height: float) -> Iterator["Figure"]:
    """Yield a new figure in the reports' style. Its size is in inches."""
    # It complains of a read-only home, and then copes.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        figure.suptitle(title[:1].upper() + title[1:], fontsize=10, wrap="$" not in title)
        yield figure


def as_svg(figure: "Figure") -> str:
    """Render a figure as SVG text, which is the same every time."""
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Of letters that its font lacks: the browser draws the text.
        warnings.simplefilter("ignore")
        _fix_layout(figure)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None}, dpi=150)
    return text.getvalue()


def _fix_layout(figure: "Figure") -> None:
    """Round and freeze the layout, whose last digits vary between calls and enter an SVG's ids."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    for axes in figure.axes:
        left, bottom, width, height = np.round(axes.get_position(original=True).bounds, 5)
        axes.set_position((left, bottom, width, height))
    figure.set_layout_engine(None)


def _numbers(values: Any) -> Array:
    return np.array(values, float)


def effects(
    title: str,
    axis: str,
    names: Sequence[str],
    sizes: Any,
    intervals: Any,
    significant: Any,
    kinds: tuple[str, str] = ("significant", "not significant"),
) -> "Figure":
    """Draw a forest plot: one row for each of N names, with its effect and confidence interval.

    `sizes` and the boolean `significant` have shape (N,). `intervals` is (2, N), the lower ends and
    then the upper ends. `kinds` labels the two colours.
    """
    sizes = _numbers(sizes)
    (low, high) = _numbers(intervals)
    found = np.array(significant, bool)
    rows = np.arange(len(names))
    with new_figure(title, 6.4, 1.5 + 0.17 * len(names)) as figure:
        axes = figure.subplots()
        axes.axvline(0, color="black", linewidth=0.8)
        for chosen, colour, label in (
            (found, FOUND, kinds[0]),
            (~found, PLAIN, kinds[1]),
        ):
            if not chosen.any():
                continue
            axes.hlines(rows[chosen], low[chosen], high[chosen], color=colour, linewidth=1.3)
            axes.plot(sizes[chosen], rows[chosen], "o", color=colour, markersize=4, label=label)
        axes.set_yticks(rows, names, fontsize=8)
        axes.set(xlabel=axis, ylim=(len(names) - 0.4, -0.8))
        if found.any():
            figure.legend(loc="outside lower center", ncols=2)
    return figure


def profile(
    title: str,
    axis: str,
    lines: Lines,
    significant: Any,
    across: str = "Node along the tract",
    ends: tuple[str, str] = ("", ""),
) -> "Figure":
    """Draw each group's profile along a tract, and shade the significant nodes.

    `lines` maps a label to three sequences over the nodes: the line, and the lower and upper edges
    of its band. `significant` has one boolean for each node. `axis` and `across` label the y and x
    axes, and `ends` names the tract's two ends.
    """
    with new_figure(title, 4.6, 3.2) as figure:
        axes = figure.subplots()
        handles, labels = draw_profile(axes, lines, significant, ends)
        axes.set(xlabel=across, ylabel=axis)
        figure.legend(handles, labels, loc="outside lower center", ncols=3)
    return figure


def draw_profile(
    axes: "Axes", lines: Lines, significant: Any, ends: tuple[str, str], marked: str = "significant"
) -> tuple[list[Any], list[str]]:
    """Draw the profiles, and return the handles and labels for the legend.

    The labels are sorted, so that a group has the same colour here as in `people`.
    """
    handles: list[Any] = []
    labels = sorted(lines)
    for label, colour in zip(labels, cycle(COLOURS), strict=False):
        middle, low, high = map(_numbers, lines[label])
        handles += axes.plot(middle, color=colour)
        axes.fill_between(range(len(low)), low, high, color=colour, alpha=0.2, linewidth=0)
    edges = np.flatnonzero(np.diff(np.concatenate([[0], significant, [0]]))).reshape(-1, 2) - 0.5
    spans = [
        axes.axvspan(first, last, color=STRETCH, linewidth=0, zorder=0) for first, last in edges
    ]
    if spans:
        handles.append(spans[0])
        labels.append(marked)
    last = len(significant) - 1
    axes.set_xlim(-0.5, last + 0.5)
    axes.locator_params("x", integer=True)
    if any(ends):
        inner = [quarter * (last + 1) // 4 for quarter in (1, 2, 3)]
        axes.set_xticks(
            [0, *inner, last], [f"0\n{ends[0]}", *map(str, inner), f"{last}\n{ends[1]}"]
        )
    return handles, labels


def people(title: str, axis: str, across: str, places: Sequence[Any], values: Any) -> "Figure":
    """Plot each person's value as a dot.

    `places` holds each person's group, and then each group's mean is marked; or it holds numbers,
    and then a least-squares line is drawn. `axis` and `across` label the y and x axes.
    """
    with new_figure(title, 3.6, 3.2) as figure:
        axes = figure.subplots()
        draw_people(axes, places, values)
        axes.set(xlabel=across, ylabel=axis)
    return figure


def draw_people(axes: "Axes", places: Sequence[Any], values: Any, letters: int = 40) -> None:
    """Draw the dots of `people` in existing axes, which are as wide as so many `letters`."""
    values = _numbers(values)
    style: Any = {"markersize": 4, "alpha": 0.75, "rasterized": len(values) > 300}
    known = np.isfinite(values)
    if isinstance(places[0], str):
        names = sorted(set(places))
        positions = np.zeros(len(values))
        for n, name in enumerate(names):
            own = (np.array(places) == name) & known
            positions[own] = n + 0.2 * jitter(own.sum())
            axes.plot(positions[own], values[own], "o", color=COLOURS[n % len(COLOURS)], **style)
            if own.sum() > 1:
                axes.hlines(values[own].mean(), n - 0.3, n + 0.3, color="black")
        axes.set_xticks(range(len(names)), wrapped(names, letters))
        axes.set_xlim(-0.6, len(names) - 0.4)
    else:
        positions = _numbers(places)
        known &= np.isfinite(positions)
        axes.plot(positions, values, "o", color=COLOURS[0], **style)
        if len(np.unique(positions[known])) > 1:
            line = np.polynomial.Polynomial.fit(positions[known], values[known], 1)
            axes.plot(*line.linspace(2), color="black")


def wrapped(labels: Sequence[str], letters: int) -> list[str]:
    """Break labels into lines, so that side by side they are at most `letters` wide."""
    return [textwrap.fill(label, max(letters // len(labels), 5)) for label in labels]


def jitter(count: int) -> Array:
    """Return `count` offsets from -1 to 1 in steps of the golden ratio, so that few coincide."""
    return 2 * ((0.5 + 0.618 * np.arange(count)) % 1) - 1


def counts(count: Array, most: int) -> "Figure":
    """Draw a map of the number of fascicles, from 0 to `most`, which is NaN outside its mask.

    Of a volume, the middle slice across the last axis is drawn.
    """
    from matplotlib.colors import ListedColormap

    plane = np.atleast_2d(count[..., count.shape[-1] // 2] if count.ndim == 3 else count)
    with new_figure(
        "Number of fascicles" + (", middle slice" if count.ndim == 3 else ""), 4.6, 4
    ) as figure:
        axes, colours = (
            figure.subplots(),
            ListedColormap(("#4a4a4a", "#0072b2", "#e69f00", "#f0e442", "#cc79a7")[: most + 1]),
        )
        image = axes.imshow(
            plane.T, colours, vmin=-0.5, vmax=most + 0.5, origin="lower", interpolation="nearest"
        )
        axes.set(xlabel="First axis, voxels", ylabel="Second axis, voxels")
        figure.colorbar(image, ticks=range(most + 1), label="Fascicles")
    return figure
