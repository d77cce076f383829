"""One person's profiles along tracts against the controls' band, as small charts for a template."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bids_mcm.utils.arrays import Array

if TYPE_CHECKING:
    from pandas import DataFrame

# The size of a chart's plotting area, in the units of its SVG drawing.
WIDTH, HEIGHT = 240, 100
# A node is marked as damaged if at least this share of it lies in the lesion.
LEAST_DAMAGED = 0.1


@dataclass(frozen=True)
class ProfileChart:
    """The SVG geometry of one tract's profile.

    `line` and `band` are paths, which have gaps where a node has no value. `damaged` holds the left
    edge and the width of each node in the lesion, and `ticks` the height and label of each tick.
    """

    name: str
    ends: tuple[str, str]
    line: str
    band: str
    damaged: list[tuple[float, float]]
    ticks: list[tuple[float, str]]


def profile_chart(
    name: str, ends: tuple[str, str], nodes: "DataFrame", damaged: Array
) -> ProfileChart | None:
    """Lay out a tract's profile, or return None if the person has no value along it.

    Parameters
    ----------
    name, ends : str, and a pair of str
        The words for the tract, and for its first and last node.
    nodes : DataFrame
        The tract's rows of a single case's table of profiles, in the order of the nodes, with the
        columns value, band_low and band_high.
    damaged : array (nodes,)
        The share of each node that lies in the lesion.
    """
    from matplotlib.ticker import MaxNLocator  # slow to import

    curves = nodes[["value", "band_low", "band_high"]].to_numpy(float).T
    if not np.isfinite(curves[0]).any():
        return None
    bottom, top = min(np.nanmin(curves), 0), max(np.nanmax(curves), 0)
    if top == bottom:
        top = 1
    step = WIDTH / len(nodes)
    x = (np.arange(len(nodes)) + 0.5) * step

    def height(values: Array) -> Array:
        return np.round(HEIGHT * (top - values) / (top - bottom), 1)

    value, low, high = height(curves)
    ticks = np.array(MaxNLocator(4, steps=[1, 2, 5]).tick_values(bottom, top))
    ticks = ticks[(ticks >= bottom) & (ticks <= top)]
    return ProfileChart(
        name,
        ends,
        line="".join(f"M{_points(x[run], value[run])}h0" for run in _runs(value)),
        band="".join(
            f"M{_points(x[run], low[run])} {_points(x[run][::-1], high[run][::-1])}z"
            for run in _runs(low + high)
        ),
        damaged=[(node * step, step) for node in np.flatnonzero(damaged >= LEAST_DAMAGED).tolist()],
        ticks=[(y, f"{tick:.3g}") for y, tick in zip(height(ticks).tolist(), ticks, strict=True)],
    )


def _runs(values: Array) -> list[slice]:
    """Return the stretches of consecutive finite values."""
    return list(np.ma.clump_unmasked(np.ma.masked_invalid(values)))


def _points(x: Array, y: Array) -> str:
    return " ".join(f"{across:g},{down:g}" for across, down in zip(x, y, strict=True))
