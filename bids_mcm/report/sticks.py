"""Fascicles as coloured sticks over one slice, as in Figure 1 of Stamm et al. 2014."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.linear import smoothed
from bids_mcm.io.grid import Grid
from bids_mcm.report.colours import GREY, Scale, effect_scale, png
from bids_mcm.report.slices import PLANES
from bids_mcm.utils.arrays import Array

UNITS = 20  # of the drawing, for the shorter side of a voxel
DETAIL_VOXELS = 30
MOST_STICKS = 40_000


@dataclass(frozen=True)
class Sticks:
    """A drawing of sticks, as SVG paths keyed by their colour.

    `whole` and `detail` are the boxes (x, y, width, height) of the slice and of its enlarged part.
    With a `scale`, `paths` are the significant sticks, coloured by their effect, and `others` is
    the path of the rest.
    """

    plane: tuple[str, str, str, str]
    paths: dict[str, str]
    background: str
    whole: tuple[int, ...]
    detail: tuple[int, ...]
    others: str = ""
    scale: Scale | None = None


def draw_sticks(
    mask: Array,
    grid: Grid,
    directions: Array,
    fractions: Array,
    effects: Array | None = None,
    scale: Scale | None = None,
) -> Sticks:
    """Draw the fascicles of one slice as sticks, coloured by their direction or their effect.

    By default it is the coronal slice with most crossings above the brain's centre, which shows the
    centrum semiovale.

    Parameters
    ----------
    mask : bool array (X, Y, Z)
        The V voxels that have rows in the other arrays.
    grid : Grid
        The mask's grid.
    directions : array (V, L, 3)
        Unit vectors in world axes.
    fractions : array (V, L)
        The volume fractions, which are 0 in unused slots.
    effects : array (V, L), optional
        A test's effect, which is NaN where a fascicle is not significant. If any is significant,
        the slice that shows them best is drawn, in any plane.
    scale : Scale, optional
        The colours of the effects. The default is the viewer's.
    """
    places = np.argwhere(mask)
    along_axes = grid.affine[:3, :3] / grid.spacing
    found = (
        np.zeros(fractions.shape, bool)
        if effects is None
        else np.isfinite(effects) & (fractions > 0)
    )
    if effects is not None and found.any():
        scale = scale or effect_scale(effects[found])
        axis, here, interest = _most_significant_slice(
            places, directions @ along_axes, fractions, found
        )
    else:
        scale = None
        (axis, here, interest) = _busiest_slice(places, fractions)
    shown = [k for k in range(3) if k != axis]
    cells = places[here][:, shown] - places[here][:, shown].min(axis=0)
    cells[:, 1] = cells[:, 1].max() - cells[:, 1]
    step = UNITS * grid.spacing[shown] / grid.spacing[shown].min()
    shape = cells.max(axis=0) + 1

    voxel, slot = np.nonzero(fractions[here] > 0)
    voxel, slot = (each[np.argsort(slot, kind="stable")][:MOST_STICKS] for each in (voxel, slot))
    world = directions[here][voxel, slot]
    reach = (world @ along_axes)[:, shown] * [1, -1]
    reach *= UNITS * np.minimum(0.45 + fractions[here][voxel, slot], 0.95)[:, None]
    lines = np.hstack([(cells[voxel] + 0.5) * step - reach / 2, reach]).round().astype(int)
    tints = (
        _effect_tints(effects[here][voxel, slot], scale)
        if effects is not None and scale
        else _tints(world)
    )
    parts = defaultdict(list)
    for tint, line in zip(tints, lines.tolist(), strict=True):
        parts[tint].append("M{} {}l{} {}".format(*line))
    paths = {colour: "".join(each) for colour, each in sorted(parts.items())}
    others = paths.pop("", "")

    greys = Scale(GREY, -0.25, 3.5)
    background = np.zeros(shape, np.uint8)
    background[tuple(cells.T)] = greys.indices(fractions[here].sum(axis=1))
    whole = (0, 0, *(shape * step).round().astype(int).tolist())
    detail = _densest(cells, interest[here], shape, step)
    return Sticks(PLANES[axis], paths, png(background.T, greys), whole, detail, others, scale)


def _tints(directions: Array) -> list[str]:
    """Colour each direction by the usual rule: red, green and blue for x, y and z."""
    levels = (
        np.abs(directions) / np.abs(directions).max(axis=1, keepdims=True) * 4
    ).round().astype(int) * 3 + 3
    return ["#{:x}{:x}{:x}".format(*each) for each in levels.tolist()]


def _effect_tints(effects: Array, scale: Scale) -> list[str]:
    """Return each effect's colour, or an empty string for NaN."""
    palette = scale.palette()
    indices = np.where(np.isnan(effects), 0, scale.indices(np.nan_to_num(effects)))
    return [
        f"#{palette[3 * index : 3 * index + 3].hex()}" if index else ""
        for index in indices.tolist()
    ]


def _most_significant_slice(
    places: Array, axes: Array, fractions: Array, found: Array
) -> tuple[int, Array, Array]:
    """Choose the slice that best shows the significant sticks, and return it as `_busiest_slice`
    does.

    `axes` (V, L, 3) holds their directions in the grid's axes. A significant stick counts by its
    length in the plane, and twice if one that is not significant crosses it there.
    """
    best = []
    for axis in range(3):
        flat = (1 - axes[..., axis] ** 2) * (fractions > 0)
        interest = (flat * found).sum(axis=1) * (1 + (flat * ~found).max(axis=1))
        totals = np.bincount(places[:, axis], interest + 1e-9)
        best.append(
            (totals.max(), axis, np.flatnonzero(places[:, axis] == totals.argmax()), interest)
        )
    return max(best, key=lambda each: each[0])[1:]


def busiest_voxel(mask: Array, fractions: Array) -> Array:
    """Return the index of a voxel amid the crossings of the slice that `draw_sticks` shows."""
    places = np.argwhere(mask)
    _, here, crossings = _busiest_slice(places, fractions)
    cells = places[here] - places[here].min(axis=0)
    density = np.zeros(cells.max(axis=0) + 1)
    density[tuple(cells.T)] = crossings[here]
    around = smoothed(density, 3)[tuple(cells.T)]
    return places[here[(around * crossings[here]).argmax()]]


def _busiest_slice(places: Array, fractions: Array) -> tuple[int, Array, Array]:
    """Choose the slice with most crossings.

    It returns the axis across the slice, the rows that lie in it, and how much each row counts as a
    crossing.
    """
    crossings = np.maximum((fractions > 0).sum(axis=1) - 1, 0) * fractions.sum(axis=1)
    low = places.min(axis=0)
    size = np.ptp(places, axis=0) + 1
    axis = int(size.argmin()) if 4 * size.min() < size.max() else 1
    if axis == 1:
        depth, height = ((places[:, k] - low[k] + 0.5) / size[k] for k in (1, 2))
        crossings = (crossings + 1e-6) * (1e-3 + ((np.abs(depth - 0.5) < 0.12) & (height > 0.5)))
    here = np.flatnonzero(
        places[:, axis] == np.bincount(places[:, axis], crossings + 1e-9).argmax()
    )
    return axis, here, crossings


def _densest(cells: Array, crossings: Array, shape: Array, step: Array) -> tuple[int, ...]:
    """Return the box (x, y, width, height) around the part of the slice with most crossings."""
    density = np.zeros(shape)
    density[tuple(cells.T)] = crossings
    window = np.minimum(
        np.round(min(DETAIL_VOXELS * UNITS, 0.5 * (shape * step).max()) / step), shape
    ).clip(1)
    centre = np.unravel_index(smoothed(density, window / 5).argmax(), density.shape)
    corner = np.clip(centre - window // 2, 0, shape - window)
    return tuple((np.array([corner, window]) * step).round().astype(int).ravel().tolist())
