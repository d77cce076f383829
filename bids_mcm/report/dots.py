"""Each person's value as a dot. `templates/dots.js` hands the result to plotly."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from bids_mcm.report.figures import COLOURS, jitter, wrapped
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Json

# The size of the area within the axes, in pixels. It is the same on a phone and on a desktop, so
# that dots which are apart here are apart everywhere.
WIDTH, HEIGHT = 270, 330
# The distances between the dots' centres that are tried in turn, in pixels. Plotly still tells two
# dots apart at the last.
SPACINGS = (11, 9, 7, 5, 4)
# On a numeric axis a dot is moved sideways by at most the first of these pixels, or by the second
# if many people have the same two values.
NUDGES = (16, 60)
_LETTERS_ACROSS = 34  # that fit below the x axis
_MARGIN = 0.08  # of the values' range, at each end of an axis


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

    @property
    def has_groups(self) -> bool:
        """Whether the x axis holds groups, and not a number."""
        return isinstance(self.places[0], str)


def dot_plot(people: Arrangement, values: Sequence[float | None], axis: str) -> Json:
    """Lay out one dot for each person, so that no two overlap if there is room.

    Parameters
    ----------
    people : Arrangement
        The people, with their groups or their values on the x axis.
    values : sequence of float or None
        Each person's value on the y axis. A person with None gets no dot.
    axis : str
        The label of the y axis.

    Returns
    -------
    dict
        The dots, the axes, and the lines that mark each group's mean or the least-squares fit.
    """
    known = [n for n, value in enumerate(values) if value is not None]
    y = np.array([values[n] for n in known], float)
    groups = sorted(set(map(str, people.places))) if people.has_groups else []
    if groups:
        x = np.array([groups.index(str(people.places[n])) for n in known], float)
        x_range = (-0.5, len(groups) - 0.5)
        rooms: Sequence[float] = [0.42 * WIDTH / len(groups)]
    else:
        x = np.array([people.places[n] for n in known], float)
        x_range = _range_of(x)
        rooms = NUDGES
    y_range = _range_of(y)
    scale = np.array([WIDTH / np.ptp(x_range), HEIGHT / np.ptp(y_range)])
    shifts, spacing = _apart(np.column_stack([x - x_range[0], y]) * scale, rooms)

    dots = [
        {
            "x": float(x[k] + shifts[k] / scale[0]),
            "y": float(y[k]),
            "colour": COLOURS[int(x[k]) % len(COLOURS) if groups else 0],
            "label": people.labels[n],
            "value": f"{y[k]:.3g}" + ("" if groups else f" ({people.across} {x[k]:g})"),
            "link": people.links[n],
        }
        for k, n in enumerate(known)
    ]
    ticks = wrapped(groups, _LETTERS_ACROSS)
    return {
        "dots": dots,
        "diameter": max(spacing - 1.5, 3),
        "isCrowded": not spacing,
        "lines": _group_means(x, y) if groups else _fitted_line(x, y),
        "x": {"title": people.across, "range": x_range, "pixels": WIDTH, "groups": ticks},
        "y": {"title": axis, "range": y_range, "pixels": HEIGHT},
    }


def _range_of(values: Array) -> tuple[float, float]:
    if not len(values):
        return 0.0, 1.0
    margin = _MARGIN * (np.ptp(values) or abs(values[0]) or 1)
    return float(values.min() - margin), float(values.max() + margin)


def _apart(points: Array, rooms: Sequence[float]) -> tuple[Array, int]:
    """Return sideways shifts for points (N, 2) in pixels, and the spacing that they achieve.

    It takes the widest spacing for which no shift exceeds the first possible of `rooms`. Points
    that are too many for any are jittered, and their spacing is 0.
    """
    for room, spacing in product(rooms, SPACINGS):
        shifts = _swarm(points, spacing, room)
        if shifts is not None:
            return shifts, spacing
    return rooms[0] * jitter(len(points)), 0


def _swarm(points: Array, spacing: float, room: float) -> Array | None:
    """Move each point in turn to the nearest free place at its height, as a beeswarm plot does."""
    x, y = points.T.copy()
    order = np.argsort(y, kind="stable")
    for count, point in enumerate(order):
        placed = order[:count]
        near = placed[y[point] - y[placed] < spacing]
        reach = np.sqrt(spacing**2 - (y[point] - y[near]) ** 2)
        candidates = np.concatenate([[x[point]], x[near] + reach, x[near] - reach])
        is_free = (np.abs(candidates[:, None] - x[near]) >= reach - 1e-6).all(axis=1)
        is_inside = (candidates > spacing / 2) & (candidates < WIDTH - spacing / 2)
        distances = np.where(is_free & is_inside, np.abs(candidates - x[point]), np.inf)
        if distances.min() > room:
            return None
        x[point] = candidates[distances.argmin()]
    return np.asarray(x - points[:, 0])


def _group_means(x: Array, y: Array) -> list[Json]:
    return [
        {"x": [group - 0.35, group + 0.35], "y": [float(y[x == group].mean())] * 2}
        for group in np.unique(x).tolist()
        if np.sum(x == group) > 1
    ]


def _fitted_line(x: Array, y: Array) -> list[Json]:
    if len(np.unique(x)) < 2:
        return []
    ends, heights = np.polynomial.Polynomial.fit(x, y, 1).linspace(2)
    return [{"x": ends.tolist(), "y": heights.tolist()}]
