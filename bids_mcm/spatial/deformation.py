"""Carry points between a template and a run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial.registration import Volume
from bids_mcm.utils.arrays import Array

_INVERSION_STEPS = 40
_DAMPING = 0.5  # a full step overshoots where the warp stretches


@dataclass(frozen=True)
class Deformation:
    """The mapping between a template's world and a run's, both in mm.

    `points` (X, Y, Z, 3) is where each voxel of the template's grid lies in the run's world.
    """

    points: Array
    template_affine: Array

    @cached_property
    def _components(self) -> list[Volume]:
        """The warp's x, y and z coordinates, each as an image that can be interpolated."""
        components = np.moveaxis(self.points, -1, 0)
        return [Volume(floats(each), self.template_affine) for each in components]

    def knows(self, points: Array) -> Array:
        """Mark the template points (n, 3) that lie within the warp's grid, and so can be mapped."""
        return self._components[0].in_view(points)

    def to_run(self, points: Array) -> Array:
        """Carry points of shape (n, 3) from the template's world to the run's."""
        by_axis = floats(points.T).T  # The interpolation wants this order, three times.
        return np.column_stack([each.at(by_axis, mode="nearest") for each in self._components])

    def to_template(self, points: Array) -> Array:
        """Map points (n, 3) from the scan's world to the template's, by inverting the warp
        iteratively.
        """
        coarse = self.points[::4, ::4, ::4]
        sources = apply_affine(self.template_affine, 4 * np.argwhere(np.ones(coarse.shape[:3])))
        targets = np.column_stack([coarse.reshape(-1, 3), np.ones(len(sources))])
        back = np.linalg.lstsq(targets, sources, rcond=None)[0]
        found = points @ back[:3] + back[3]
        for _ in range(_INVERSION_STEPS):
            found += _DAMPING * (points - self.to_run(found)) @ back[:3]
        return np.asarray(found)

    def mask_in_run(self, mask: Volume, shape: tuple[int, ...], affine: Array) -> Array:
        """Resample a mask from the template's world to a run's grid of this shape and affine."""
        inside = np.zeros(shape, bool)
        if not mask.data.any():
            return inside
        landed = self.to_run(apply_affine(mask.affine, np.argwhere(mask.data)))
        places = apply_affine(np.linalg.inv(affine), landed)
        low = np.clip(places.min(axis=0).astype(int) - 2, 0, shape)
        high = np.clip(places.max(axis=0).astype(int) + 3, 0, shape)
        nearby = np.argwhere(np.ones(high - low)) + low
        if len(nearby):
            inside[tuple(nearby.T)] = mask.at(self.to_template(apply_affine(affine, nearby))) >= 0.5
        nearest = np.rint(np.median(places, axis=0)).astype(int)
        if not inside.any() and ((nearest >= 0) & (nearest < shape)).all():
            inside[tuple(nearest)] = True  # A mask that is smaller than a voxel must not vanish.
        return inside
