"""Figures of tracts and people, for the reports and for `plot`.

Matplotlib loads when the first one is drawn.
"""

import io
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_mcm.core.mixture import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
def _drawing(title: str, width: float, height: float) -> Iterator["Figure"]:
    # It complains of a read-only home, and then copes.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        figure.suptitle(title[:1].upper() + title[1:], fontsize=10, wrap="$" not in title)
        yield figure


def as_svg(figure: "Figure") -> str:
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Of letters that its font lacks: the browser draws the text.
        warnings.simplefilter("ignore")
        figure.savefig(
            text := io.StringIO(), format="svg", metadata={"Date": None, "Creator": None}, dpi=150
        )
    return text.getvalue()


def _numbers(values: Any) -> Array:
    return np.array(values, float)


def effects(
    title: str, axis: str, names: Sequence[str], sizes: Any, intervals: Any, significant: Any
) -> "Figure":
    """A row for each name. `intervals` holds the lower ends and the upper ends."""
    sizes = _numbers(sizes)
    (low, high) = _numbers(intervals)
    found = np.array(significant, bool)
    rows = np.arange(len(names))
    with _drawing(title, 6.4, 1.5 + 0.17 * len(names)) as figure:
        axes = figure.subplots()
        axes.axvline(0, color="black", linewidth=0.8)
        for chosen, colour, label in (
            (found, FOUND, "significant"),
            (~found, PLAIN, "not significant"),
        ):
            axes.hlines(rows[chosen], low[chosen], high[chosen], color=colour, linewidth=1.3)
            axes.plot(sizes[chosen], rows[chosen], "o", color=colour, markersize=4, label=label)
        axes.set_yticks(rows, names, fontsize=8)
        axes.set(xlabel=axis, ylim=(len(names) - 0.4, -0.8))
        figure.legend(loc="outside lower center", ncols=2)
    return figure


def profile(
    title: str,
    axis: str,
    lines: Mapping[str, Sequence[Any]],
    significant: Any,
    across: str = "Node along the tract",
) -> "Figure":
    """Each line is its middle, and the lower and upper edge of its band, which may be empty."""
    # So that a group has its colour of `people`.
    lines = dict(sorted(lines.items(), key=lambda line: line[0]))
    with _drawing(title, 4.6, 3.2) as figure:
        axes = figure.subplots()
        handles = list[Any]()
        labels = list(lines)
        for n, (middle, low, high) in enumerate(lines.values()):
            handles += axes.plot(_numbers(middle), color=COLOURS[n % len(COLOURS)])
            axes.fill_between(
                range(len(low)),
                _numbers(low),
                _numbers(high),
                color=COLOURS[n % len(COLOURS)],
                alpha=0.2,
                linewidth=0,
            )
        edges = (
            np.flatnonzero(np.diff(np.concatenate([[0], significant, [0]]))).reshape(-1, 2) - 0.5
        )
        spans = [
            axes.axvspan(first, last, color=STRETCH, linewidth=0, zorder=0) for first, last in edges
        ]
        axes.set(xlabel=across, ylabel=axis, xlim=(-0.5, len(significant) - 0.5))
        axes.locator_params("x", integer=True)
        figure.legend(
            handles + spans[:1],
            labels + (["significant"] if spans else []),
            loc="outside lower center",
            ncols=3,
        )
    return figure


def people(title: str, axis: str, across: str, places: Sequence[Any], values: Any) -> "Figure":
    """A dot for each person. `places` are the names of their groups, or numbers."""
    values = _numbers(values)
    with _drawing(title, 3.6, 3.2) as figure:
        axes = figure.subplots()
        if isinstance(places[0], str):
            names = list(dict.fromkeys(sorted(places)))
            for n, name in enumerate(names):
                own = values[(np.array(places) == name) & np.isfinite(values)]
                axes.plot(
                    n + _spread(len(own)),
                    own,
                    "o",
                    color=COLOURS[n % len(COLOURS)],
                    markersize=4,
                    alpha=0.75,
                    rasterized=len(values) > 300,
                )
                axes.hlines([own.mean()] if len(own) > 1 else [], n - 0.3, n + 0.3, color="black")
            axes.set_xticks(range(len(names)), names)
            axes.set_xlim(-0.6, len(names) - 0.4)
        else:
            axes.plot(
                places,
                values,
                "o",
                color=COLOURS[0],
                markersize=4,
                alpha=0.75,
                rasterized=len(values) > 300,
            )
        axes.set(xlabel=across, ylabel=axis)
    return figure


def _spread(count: int) -> Array:
    """Steps of the golden ratio spread dots evenly, so that few hide each other."""
    return 0.4 * ((0.5 + 0.618 * np.arange(count)) % 1 - 0.5)


def on_anatomy(title: str, legend: str, anatomy: Array, values: Array, spacing: Array) -> "Figure":
    """The largest of `values` along each axis, over the slice of the upright `anatomy` through
    their centre.
    """
    filled = [np.flatnonzero(anatomy.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    box = tuple(slice(each[0], each[-1] + 1) if len(each) else slice(None) for each in filled)
    anatomy, values = anatomy[box], values[box]
    centre = (
        np.average(np.argwhere(values > 0), axis=0, weights=values[values > 0])
        if (values > 0).any()
        else np.divide(values.shape, 2)
    )
    sizes = spacing * values.shape
    top = float(np.quantile(anatomy[anatomy > 0], 0.99)) if (anatomy > 0).any() else 1.0
    with _drawing(title, 6.4, 2.7) as figure:
        panels = figure.subplots(
            1, 3, width_ratios=[sizes[1] / sizes[2], sizes[0] / sizes[2], sizes[0] / sizes[1]]
        )
        for axis, (axes, sides) in enumerate(
            zip(panels, ("back – front", "left – right", "left – right"), strict=True)
        ):
            across, up = (spacing[other] for other in range(3) if other != axis)
            style = {"origin": "lower", "aspect": up / across, "interpolation": "bilinear"}
            axes.imshow(
                anatomy.take(int(centre[axis]), axis).T,
                cmap="gray",
                vmin=0,
                vmax=1.2 * top,
                **style,
            )
            largest = values.max(axis=axis).T
            image = axes.imshow(
                largest,
                cmap="autumn",
                vmin=0,
                vmax=values.max() or 1,
                alpha=np.clip(3 * largest / (values.max() or 1), 0, 0.9),
                **style,
            )
            axes.set(xticks=[], yticks=[], xlabel=sides)
        figure.colorbar(image, ax=panels, shrink=0.7, label=legend)
    return figure


def counts(count: Array, most: int) -> "Figure":
    """The middle slice across the last axis of a map of the number of fascicles, which is NaN
    outside its mask.
    """
    from matplotlib.colors import ListedColormap

    plane = np.atleast_2d(count[..., count.shape[-1] // 2] if count.ndim == 3 else count)
    with _drawing(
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


def quality(
    title: str, columns: Mapping[str, Any], flagged: Mapping[str, Sequence[tuple[int, str]]]
) -> "Figure":
    """A panel for each column, with a dot for each run.

    `flagged` gives the runs that stand out, and their names.
    """
    across = min(len(columns), 4)
    with _drawing(title, 9, 0.5 + 2.1 * -(-len(columns) // across)) as figure:
        for n, (name, column) in enumerate(columns.items(), 1):
            axes = figure.add_subplot(-(-len(columns) // across), across, n)
            values = _numbers(column)
            places = _spread(len(values))
            axes.plot(
                places,
                values,
                "o",
                color=COLOURS[0],
                markersize=3.5,
                alpha=0.7,
                rasterized=len(values) > 300,
            )
            for rank, (run, label) in enumerate(flagged.get(name, ())):
                axes.plot(places[run], values[run], "o", color=FOUND, markersize=5)
                axes.annotate(
                    label * (rank < 5),
                    (places[run], values[run]),
                    (5, -2),
                    textcoords="offset points",
                    fontsize=7,
                    color=FOUND,
                )
            axes.set(xticks=[], xlim=(-0.4, 0.9), ylabel=name)
    return figure
