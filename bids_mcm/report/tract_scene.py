"""The data of the 3D view, which `templates/tracts3d.js` hands to plotly."""

import colorsys
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mcm.io.exports.tck import read_first
from bids_mcm.report.packing import column
from bids_mcm.spatial.registration import Volume
from bids_mcm.tracts.stepping import MOST_STEPS
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Json

LINES_SHOWN, POINTS_SHOWN = 50, 20
# A surface is found on a lattice with this many points along the longest side of its mask.
SURFACE_POINTS = 26
# From the palette of Okabe and Ito, without the oranges, which would be taken for the lesion.
_FIRST_COLOURS = ("#0072b2", "#009e73", "#cc79a7", "#1c2330", "#56b4e9")
_GOLDEN_RATIO = 0.618


def tract_colour(number: int) -> str:
    """Return the colour of the tract at this place in the list. No two places share a colour."""
    if number < len(_FIRST_COLOURS):
        return _FIRST_COLOURS[number]
    hue = 0.17 + 0.8 * (number * _GOLDEN_RATIO % 1)  # from yellow to red, again without orange
    lightness = (0.3, 0.42, 0.55)[number % 3]
    red, green, blue = (round(255 * each) for each in colorsys.hls_to_rgb(hue, lightness, 0.7))
    return f"#{red:02x}{green:02x}{blue:02x}"


def tract_scene(brain: Array, damaged: Array, affine: Array, files: Mapping[str, Path]) -> Json:
    """Pack a brain, its lesion and a sample of each tract's streamlines, in world mm.

    Parameters
    ----------
    brain, damaged : bool array (X, Y, Z)
        The masks of the brain and of its lesion or cavity. The second may be empty.
    affine : array (4, 4)
        The map from their voxel indices to world mm.
    files : mapping
        Each tract's .tck file, by the name that the page shows.
    """
    return {
        "pointsPerLine": POINTS_SHOWN,
        "brain": _lattice(brain | damaged, affine),
        "damage": _lattice(damaged, affine) if damaged.any() else None,
        "tracts": [
            {"name": name, "colour": tract_colour(number), "steps": _steps(path)}
            for number, (name, path) in enumerate(files.items())
        ],
    }


def _lattice(mask: Array, affine: Array) -> Json:
    """Sample a smoothed mask on a coarse lattice along the world's axes, from 0 to 1.

    Plotly draws the surface on which the values are one half.
    """
    points = apply_affine(affine, np.argwhere(mask))
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    low, high = points.min(axis=0) - spacing.max(), points.max(axis=0) + spacing.max()
    step = (high - low).max() / (SURFACE_POINTS - 3)
    axes = [np.arange(a - step, b + 2 * step, step) for a, b in zip(low, high, strict=True)]
    smooth = ndimage.gaussian_filter(mask.astype(np.float32), 0.4 * step / spacing)
    values = Volume(smooth, affine).at(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    return {
        "axes": [each.round(1).tolist() for each in axes],
        "values": column(values / max(values.max(), 1e-9), 2),
    }


def _steps(path: Path) -> Json:
    """Pack a file's first streamlines, which are in no order, as the steps between their points.

    The steps are in half mm, and compress far better than the points. All x come first, then all
    y and all z, and a running sum over them gives the points back.
    """
    shares = np.linspace(0, 1, POINTS_SHOWN)
    lines = read_first(path, LINES_SHOWN, 2 * MOST_STEPS + 1)
    points = np.concatenate([line[np.rint(shares * (len(line) - 1)).astype(int)] for line in lines])
    return column(np.diff(np.rint(2 * points.T).ravel(), prepend=0), 0)
