"""A map in three planes. Each plane is one tall picture of its slices, which a slider scrolls."""

from dataclasses import dataclass

import numpy as np
import scipy

from bids_mcm.fitting.acquisition.voxels import filled_slices
from bids_mcm.report.colours import FIRST_GREY, GREY, OUTLINE_INDEX, Scale, png, upper_end
from bids_mcm.utils.arrays import Array

STEPS = 17
# These two keep a report under 10 MB, whatever the scan.
MOST_PIXELS = 128
MARGIN = 3
# By the axis across them: the name, and the letters at the left, right and top.
PLANES = {
    2: ("axial", "L", "R", "A"),
    1: ("coronal", "L", "R", "S"),
    0: ("sagittal", "P", "A", "S"),
}


@dataclass(frozen=True)
class Plane:
    """The slices of one plane in one tall picture, with the letters that mark its sides."""

    name: str
    left: str
    right: str
    top: str
    aspect: float
    picture: str


@dataclass(frozen=True)
class Panel:
    """One map in up to three planes, with its title and colour scale."""

    title: str
    scale: Scale
    planes: list[Plane]


class Slicer:
    """The slices through a mask that all panels of one section share.

    Parameters
    ----------
    mask : bool array (X, Y, Z)
        The region that is shown. Its axes, like those of every map, run to the right, the front
        and the top.
    spacing : array (3,)
        The voxel size in mm.
    through : int array (3,), optional
        A voxel. Each plane then has the one slice through it, and not `STEPS` evenly spaced ones.
    """

    def __init__(self, mask: Array, spacing: Array, through: Array | None = None) -> None:
        self._mask = mask
        self._spacing = spacing
        filled = filled_slices(mask)
        self._steps = [
            each[(np.linspace(0.06, 0.94, STEPS) * len(each)).astype(int)] for each in filled
        ]
        if through is not None:
            self._steps = list(through[:, None])
        self._spans = [
            np.arange(max(f[0] - MARGIN, 0), min(f[-1] + MARGIN + 1, n))
            for f, n in zip(filled, mask.shape, strict=True)
        ]
        sizes = [len(span) for span in self._spans]
        # A slab seen from its edge shows nothing.
        thin = 8 * min(sizes) < max(sizes)
        self._axes = [int(np.argmin(sizes))] if thin else list(PLANES)

    def panel(
        self,
        title: str,
        values: Array,
        scale: Scale,
        where: Array | None = None,
        under: Array | None = None,
        outline: Array | None = None,
    ) -> Panel:
        """Draw a 3-D map of `values` within `where`, which is the mask by default.

        `under` is an image to draw in grey beneath it, and `outline` a region whose edge is drawn
        on top.
        """
        top = 0.0 if under is None else upper_end(under[self._mask])
        planes = []
        for axis in self._axes:
            indices: Array = np.zeros(self._cut(values, axis).shape, np.uint8)
            if under is not None:  # dimmed, so that the colours stand out
                indices += Scale(GREY, 0, 1.8 * top).indices(self._cut(under, axis)) + np.uint8(
                    FIRST_GREY - 1
                )
            shown = self._cut(self._mask if where is None else where, axis)
            indices[shown] = scale.indices(self._cut(values, axis)[shown])
            if outline is not None:
                indices[_edge(self._cut(outline, axis))] = OUTLINE_INDEX
            width, height = (len(self._spans[k]) * self._spacing[k] for k in range(3) if k != axis)
            aspect = round(float(width / height), 3)
            planes.append(Plane(*PLANES[axis], aspect, png(np.concatenate(indices), scale)))
        return Panel(title, scale, planes)

    def anatomy(self, title: str, image: Array, outline: Array | None = None) -> Panel:
        """Draw a whole 3-D image in grey, with the edge of the region `outline` if one is given."""
        scale = Scale(GREY, 0, upper_end(image[self._mask]))
        return self.panel(title, image, scale, np.ones_like(self._mask), outline=outline)

    def _cut(self, volume: Array, axis: int) -> Array:
        """Take the slices across an axis, as an array (steps, rows from the top, columns from the
        left).
        """
        picks = [
            span[np.linspace(0, len(span) - 1, min(len(span), MOST_PIXELS)).round().astype(int)]
            for span in self._spans
        ]
        picks[axis] = self._steps[axis]
        return np.moveaxis(volume[np.ix_(*picks)], axis, 0).transpose(0, 2, 1)[:, ::-1]


def deepest_voxel(damaged: Array, spacing: Array) -> Array:
    """Return the index (3,) of the voxel of a mask (X, Y, Z) that lies farthest from its edge.

    Unlike the centre of mass, it is inside the mask even if that is curved or has several parts.
    """
    (box,) = scipy.ndimage.find_objects(damaged.astype(np.uint8))
    depth = scipy.ndimage.distance_transform_edt(np.pad(damaged[box], 1), spacing)
    in_padded_box = np.unravel_index(depth.argmax(), depth.shape)
    return np.add(in_padded_box, [each.start - 1 for each in box])


def _edge(region: Array) -> Array:
    inner = region.copy()
    inner[:, 1:-1, 1:-1] &= (
        region[:, :-2, 1:-1] & region[:, 2:, 1:-1] & region[:, 1:-1, :-2] & region[:, 1:-1, 2:]
    )
    return region & ~inner
