"""One finding as a figure for a paper: its sentence, its place, the profile and the people."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_mcm.fitting.acquisition.voxels import filled_slices
from bids_mcm.io.grid import Grid
from bids_mcm.report import figures
from bids_mcm.report.dots import Arrangement
from bids_mcm.report.finding_wording import coordinate
from bids_mcm.stats.findings.conclusion import Evidence
from bids_mcm.utils.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Sizes are in inches. The dots stand alone to the right of LEFT_WIDTH, because on a screen the page
# shows interactive dots in their place.
WIDTH, LEFT_WIDTH = 7.2, 4.7
_EDGE, _LINE, _BRAIN_HEIGHT, _KEY_HEIGHT, _PROFILE_HEIGHT = 0.05, 0.16, 1.75, 0.42, 2.45
_TITLE_LETTERS, _TEXT_LETTERS = 60, 72  # in one line
_FINDING, _REST = (1.0, 0.76, 0.04), (0.25, 0.75, 0.65)
# By the axis across a slice: the letters at its left and its right.
_SIDES = ("PA", "LR", "LR")


@dataclass(frozen=True)
class Place:
    """Where a finding lies in the brain.

    Attributes
    ----------
    anatomy : ndarray, shape (X, Y, Z)
        The image to draw on, whose upright grid is `grid`.
    space : str
        The name of the space that the coordinates refer to.
    voxel : tuple of int
        The voxel through which the slices pass.
    weights : ndarray, shape (X, Y, Z)
        The weight of each voxel in the tested mean, from 0 to 1.
    tract : ndarray, shape (X, Y, Z), or None
        The same for the whole tract, if the finding is a tract or a stretch of one. Both are then
        projected onto the slices, because a curved tract lies in no one plane.
    """

    anatomy: Array
    grid: Grid
    space: str
    voxel: tuple[int, ...]
    weights: Array
    tract: Array | None

    @property
    def has_rest(self) -> bool:
        """Whether the finding is only a part of its tract."""
        return self.tract is not None and bool((self.tract > self.weights + 0.1).any())


def finding_figure(
    title: str,
    facts: Sequence[str],
    place: Place,
    evidence: Evidence,
    people: Arrangement,
    axis: str,
    band: str,
    is_unadjusted: bool,
) -> "Figure":
    """Draw a finding so that the figure can be understood without the page.

    Parameters
    ----------
    title : str
        The finding's sentence.
    facts : sequence of str
        The lines below it, such as the statistics and the number of people.
    place : Place
        Where it lies.
    evidence : Evidence
        Each person's value, and the profiles along the tract if there is one.
    people : Arrangement
        Where each of those people stands on the x axis.
    axis : str
        The label of the values.
    band : str
        What the profiles' lines and bands show.
    is_unadjusted : bool
        Whether the test had covariates for which the plotted values are not adjusted.
    """
    title_lines = _wrap(title, _TITLE_LETTERS)
    fact_lines = [line for fact in facts for line in _wrap(fact, _TEXT_LETTERS)]
    lines = {
        each.label: (each.middle, each.low, each.high) for each in evidence.profiles if each.middle
    }
    unadjusted = ", unadjusted" if is_unadjusted else ""
    brain_top = 3 * _EDGE + _LINE * (len(title_lines) + len(fact_lines))
    profile_top = brain_top + _BRAIN_HEIGHT + _KEY_HEIGHT
    height = profile_top + (_PROFILE_HEIGHT if lines else 0)

    with figures.new_figure("", WIDTH, height) as figure:
        figure.set_layout_engine(None)
        corner: dict[str, Any] = {"x": _EDGE / WIDTH, "ha": "left", "va": "top", "linespacing": 1.3}
        figure.suptitle(
            "\n".join(title_lines), y=1 - _EDGE / height, fontsize=9, fontweight="bold", **corner
        )
        below_title = 1 - (1.5 * _EDGE + _LINE * len(title_lines)) / height
        figure.text(y=below_title, s="\n".join(fact_lines), fontsize=8.5, **corner)
        _draw_place(figure, brain_top, place)

        if lines:
            axes = _add_axes(figure, 0.7, profile_top + 0.45, LEFT_WIDTH - 1.25, 1.4)
            handles, labels = figures.draw_profile(
                axes, lines, evidence.significant, evidence.ends, "the finding"
            )
            axes.set(xlabel="Node along the tract", ylabel=textwrap.fill(axis, 24))
            axes.legend(
                handles,
                figures.wrapped(labels, 54),
                loc="lower center",
                bbox_to_anchor=(0.5, 0.98),
                ncols=len(labels),
                title=band and band + unadjusted,
                title_fontsize=8,
                fontsize=8,
                handlelength=1.2,
                columnspacing=1,
            )

        dots_height = min(height - 1.1, 3.4)
        axes = _add_axes(figure, LEFT_WIDTH + 0.75, height - 0.7 - dots_height, 1.65, dots_height)
        figures.draw_people(axes, people.places, evidence.people, letters=22)
        axes.set(xlabel=people.across, ylabel=axis)
        line = "mean" if people.has_groups else "least-squares fit"
        axes.set_title(f"Each person{unadjusted}\n(line: {line})", fontsize=8)
    return figure


def _wrap(text: str, letters: int) -> list[str]:
    """Break a text into lines, but never at an equals sign."""
    joined = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"
    lines = textwrap.wrap(text.replace(" = ", joined), letters)
    return [line.replace(joined, " = ") for line in lines]


def _add_axes(figure: "Figure", left: float, top: float, width: float, height: float) -> "Axes":
    """Add axes at a position in inches from the figure's top left corner."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, 1 - (top + height) / up, width / across, height / up))


def _draw_place(figure: "Figure", top: float, place: Place) -> None:
    """Draw three slices at one scale, with their coordinates, their sides and a key."""
    from matplotlib.patches import Patch

    filled = filled_slices((place.anatomy > 0) | (place.weights > 0))
    box = [slice(each[0], each[-1] + 1) for each in filled]
    x, y, z = place.grid.spacing * [each.stop - each.start for each in box]
    inches_per_mm = min((LEFT_WIDTH - 2 * _EDGE) / (y + 2 * x), (_BRAIN_HEIGHT - _LINE) / max(y, z))
    coordinates = (place.grid.affine @ [*place.voxel, 1])[:3]
    left = _EDGE
    for axis, extent in enumerate((y, x, x)):
        width = extent * inches_per_mm
        axes = _add_axes(figure, left, top, width, _BRAIN_HEIGHT - _LINE)
        left += width
        across, up = np.delete(place.grid.spacing, axis)
        in_plane = tuple(each for k, each in enumerate(box) if k != axis)
        image = _coloured_slice(place, axis)[in_plane].swapaxes(0, 1)
        axes.imshow(image, origin="lower", aspect=up / across, interpolation="none")
        axes.set_adjustable("datalim")
        axes.set(xticks=[], yticks=[], facecolor="black")
        axes.set_xlabel(
            f"{'xyz'[axis]} = {coordinate(coordinates[axis])} mm", labelpad=2, fontsize=8
        )
        for position, letter in zip((0.05, 0.95), _SIDES[axis], strict=True):
            axes.text(
                position, 0.98, letter, transform=axes.transAxes, color="w", ha="center", va="top"
            )

    key = {"the finding": _FINDING}
    note = f"Coordinates in {place.space}."
    if place.tract is not None:
        note = f"The tract is projected onto each slice. {note}"
    if place.has_rest:
        key["the rest of the tract"] = _REST
    height = figure.get_figheight()
    below = top + _BRAIN_HEIGHT + _EDGE
    figure.legend(
        [Patch(color=colour) for colour in key.values()],
        list(key),
        loc="upper left",
        bbox_to_anchor=(_EDGE / WIDTH, 1 - below / height),
        ncols=2,
        fontsize=8,
        borderpad=0,
        borderaxespad=0,
    )
    figure.text(_EDGE / WIDTH, 1 - (below + _LINE) / height, note, fontsize=7.5, va="top")


def _coloured_slice(place: Place, axis: int) -> Array:
    """Return the RGB image (across, up, 3) of one slice with the finding on it.

    The colours are blended here, because an SVG file does not keep each pixel's own opacity.
    """
    tissue = place.anatomy[place.anatomy > 0]
    white = 1.2 * np.quantile(tissue, 0.99) if tissue.size else 1.0
    grey = np.clip(place.anatomy.take(place.voxel[axis], axis) / white, 0, 1)
    image = np.repeat(grey[..., None], 3, axis=2)
    layers = [(place.weights.take(place.voxel[axis], axis), _FINDING)]
    if place.tract is not None:
        layers = [(place.weights.max(axis=axis), _FINDING)]
        if place.has_rest:
            layers.insert(0, (place.tract.max(axis=axis), _REST))
    for weights, colour in layers:
        opacity = np.clip(3 * weights, 0, 0.95)[..., None]
        image = (1 - opacity) * image + opacity * np.array(colour)
    return np.asarray(image)
