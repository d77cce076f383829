"""python docs/real_head.py OUT/sub-01: draw the README's picture from one participant's results.

The results must include streamlines. The README's picture is of `heads` sub-01 in the reference
data, after `participant --preprocess motion denoise --export streamlines`.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from nibabel.affines import apply_affine
from PIL import Image

import bids_mcm

COUNT_COLOURS = ["#202020", "#3b6fb6", "#5fc48a", "#ffe14d"]
TRACT_COLOURS = {
    "ArcuateFasciculusL": ("Arcuate", "#ffb000"),
    "CorticospinalTractL": ("Corticospinal", "#56b4e9"),
    "OpticRadiationL": ("Optic radiation", "#5fc48a"),
    "UncinateFasciculusL": ("Uncinate", "#e377c2"),
}
# Half the width and height of the enlarged region, in voxels.
HALF_WINDOW = np.array([14, 8])
LEGEND = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "frameon": False, "handlelength": 1}


def read_map(folder: Path, name: str) -> nib.Nifti1Image:
    """Read one of the scan's maps, with its voxel axes running right, forwards and upwards."""
    path = next(folder.glob(f"dwi/{folder.name}_model-*_param-{name}_dwimap.nii.gz"))
    return nib.as_closest_canonical(nib.load(path))


def draw_counts(axes: Axes, counts: np.ndarray, inside: np.ndarray, centre: np.ndarray) -> None:
    """Draw a coronal slice of counts, and outline the region around `centre`."""
    shown = np.ma.masked_where(~inside, counts)
    axes.imshow(shown.T, origin="lower", cmap=ListedColormap(COUNT_COLOURS), vmin=-0.5, vmax=3.5)
    axes.add_patch(Rectangle(centre - HALF_WINDOW - 0.5, *2 * HALF_WINDOW + 1, fill=False))
    corners = np.argwhere(inside)
    axes.set_xlim(corners[:, 0].min() - 2, corners[:, 0].max() + 2)
    axes.set_ylim(corners[:, 1].min() + 8, corners[:, 1].max() + 2)
    keys = [Patch(color=colour, label=str(n)) for n, colour in enumerate(COUNT_COLOURS)]
    axes.legend(handles=keys, ncols=4, **LEGEND)
    axes.set_title("Number of fascicles")


def draw_fascicles(axes: Axes, peaks: np.ndarray, centre: np.ndarray, aspect: float) -> None:
    """Draw the (X, Z, L, 3) peaks of a coronal slice around `centre`, coloured by direction.

    `aspect` is the height of a voxel over its width.
    """
    fractions = np.linalg.norm(peaks, axis=-1)
    x, z, slot = np.nonzero(fractions)
    directions = peaks[x, z, slot] / fractions[x, z, slot, None]
    middles, reach = np.column_stack([x, z]), 0.6 * directions[:, [0, 2]] / [1, aspect]
    segments = np.stack([middles - reach, middles + reach], axis=1)
    colours = np.abs(directions) / np.abs(directions).max(axis=1, keepdims=True)
    axes.add_collection(
        LineCollection(segments, colors=0.2 + 0.8 * colours, linewidths=1.6, capstyle="round")
    )
    low, high = centre - HALF_WINDOW - 0.5, centre + HALF_WINDOW + 0.5
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=aspect)
    names = {"left-right": "#ff3333", "front-back": "#33ff33", "up-down": "#3333ff"}
    keys = [Patch(color=colour, label=name) for name, colour in names.items()]
    axes.legend(handles=keys, ncols=3, columnspacing=0.8, **LEGEND)
    axes.set_title("Their directions, in the box")


def draw_tracts(axes: Axes, folder: Path, brain: np.ndarray) -> None:
    """Draw some tracts from the left, over the shadow of the brain's (n, 3) world points."""
    person = bids_mcm.load(folder)
    axes.plot(-brain[:, 1], brain[:, 2], "s", color="#282828", markersize=3, zorder=0)
    for tract, (_, colour) in reversed(TRACT_COLOURS.items()):
        lines = [line[:, 1:] * [-1, 1] for line in person.streamlines(tract)[:250]]
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.4, alpha=0.5))
    keys = [Patch(color=colour, label=name) for name, colour in TRACT_COLOURS.values()]
    axes.legend(handles=keys, ncols=2, **LEGEND)
    axes.set(title="Four named tracts, from the left", aspect="equal")


def main(folder: Path) -> None:
    count = read_map(folder, "count")
    inside = read_map(folder, "s0").get_fdata() > 0
    peaks = read_map(folder, "peaks").get_fdata().reshape(*inside.shape, -1, 3)
    # The slice passes through the middle of the brain, and the box lies on the centrum semiovale.
    x, y, z = np.argwhere(inside).mean(axis=0).round().astype(int)
    centre = np.array([x - 13, z + 9])
    width, _, height = count.header.get_zooms()

    style.use("dark_background")
    figure = Figure(figsize=(12, 4.4))
    panels = figure.subplots(1, 3)
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.14, top=0.91, wspace=0.05)
    draw_counts(panels[0], count.get_fdata()[:, y], inside[:, y], centre)
    draw_fascicles(panels[1], peaks[:, y], centre, height / width)
    panels[0].set_aspect(height / width)
    draw_tracts(panels[2], folder, apply_affine(count.affine, np.argwhere(inside)[::2]))
    for axes in panels:
        axes.set_axis_off()
        axes.set_anchor("N")
    path = Path(__file__).with_name("pictures") / "real_head.png"
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
