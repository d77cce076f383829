"""Lesions that a mask gives, and cavities that the scan itself shows."""

from dataclasses import dataclass

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_mcm.spatial.registration import Volume
from bids_mcm.utils.arrays import Array

FLUID = 2e-3  # mm²/s; no tissue has a mean diffusivity above this
# A cavity holds a ball of fluid with this radius in mm, which is a third of a ml.
THINNEST = 4.5
# The template's tissue is brighter than this share of its median, and its fluid is darker.
TISSUE_LEVEL = 0.75
# Ventricles and sulci widen with age, so fluid within these mm of the template's is no cavity.
NEAR_FLUID = 3.0


@dataclass(frozen=True)
class Damage:
    """Masks on a run's grid.

    The `lesion` was drawn by the user, and the `cavity` lies outside it.
    """

    lesion: Array | None = None
    cavity: Array | None = None

    @property
    def masks(self) -> dict[str, Array]:
        """Those that are known, by the names of their measures."""
        both = {"lesion": self.lesion, "cavity": self.cavity}
        return {name: mask for name, mask in both.items() if mask is not None}

    def joined(self, shape: tuple[int, ...]) -> Array:
        return np.logical_or.reduce([np.zeros(shape, bool), *self.masks.values()])


def millilitres(mask: Array, spacing: Array) -> float:
    return float(mask.sum() * spacing.prod() / 1000)


def deep_tissue(t1: Array, mask: Array, spacing: Array) -> Array:
    """Where a template has tissue, and no fluid nearby."""
    tissue = mask & (t1 > TISSUE_LEVEL * np.median(t1[mask]))
    deep = tissue.copy()
    for offset in _ball(max(NEAR_FLUID, spacing.max()), spacing):
        deep &= np.roll(tissue, offset, axis=(0, 1, 2))
    return deep


def find_cavity(fluid: Volume, deep_points: Array) -> Array:
    """The thick bodies of `fluid` that lie where there should be deep tissue.

    `deep_points` are the world positions of the template's deep tissue in this run.
    """
    spacing = np.linalg.norm(fluid.affine[:3, :3], axis=0)
    cavity = np.zeros(fluid.data.shape, bool)
    wet_points = deep_points[fluid.at(deep_points) > 0.5]
    places = np.rint(apply_affine(np.linalg.inv(fluid.affine), wet_points)).astype(int)
    ball = _ball(max(THINNEST, spacing.max()), spacing)  # one wet voxel is no cavity
    for offset in ball:
        around = np.clip(places + offset, 0, np.array(cavity.shape) - 1)
        places = places[fluid.data[tuple(around.T)]]
    if not len(places):
        return cavity
    # Each centre claims the largest ball of fluid around it, which does not leak into thin sulci.
    depth = scipy.ndimage.distance_transform_edt(fluid.data, spacing)
    for place in np.unique(places, axis=0):
        reach = _ball(depth[tuple(place)] + spacing.max(), spacing)
        cavity[tuple(np.clip(place + reach, 0, np.array(cavity.shape) - 1).T)] = True
    return np.asarray(cavity & fluid.data)


def _ball(radius: float, spacing: Array) -> Array:
    """The offsets, in voxels, that lie within a radius in mm."""
    radius *= 1 + 1e-6
    reach = (radius / spacing).astype(int)
    offsets = np.argwhere(np.ones(2 * reach + 1)) - reach
    return np.asarray(offsets[np.linalg.norm(offsets * spacing, axis=1) <= radius])


def distances_to(mask: Array, affine: Array) -> Volume:
    """From each voxel to the mask's edge in mm, and 0 inside it."""
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    to_centres = scipy.ndimage.distance_transform_edt(~mask, spacing)
    return Volume(np.maximum(to_centres - spacing.min() / 2, 0).astype(np.float32), affine)
