"""A template as the registration sees it: its image, its regions and its fibre directions."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial import tensors
from bids_mcm.spatial.forces import CHANNELS
from bids_mcm.spatial.morphology import within
from bids_mcm.spatial.registration import Volume, world_points
from bids_mcm.spatial.smoothing import blurred
from bids_mcm.utils.arrays import Array

# Lengths in the registration are in mm of an adult brain with this volume in ml, which is that of
# the MNI template. They shrink with a smaller template.
ADULT_ML = 1886.0
VOXEL = 3.0  # mm
MARGIN = 3  # voxels of background around the brain
# As shares of the brain's median brightness, tissue lies above the first level, and the ventricles
# lie below the second.
TISSUE_LEVEL, VENTRICLE_LEVEL = 0.75, 0.62
VENTRICLE_DEPTH = 22.0  # mm under the brain's surface
WHITE_SHARE = 0.38  # White matter is this brightest share of the brain.
ATLAS_BLUR = 0.7  # voxels; an atlas has too few streamlines to fill its tracts
FULL_DENSITY_QUANTILE = 0.75  # A bundle counts as one fascicle where it is at least this dense.


@dataclass(frozen=True)
class RegistrationTarget:
    """A template on the working grid of the registration.

    Attributes
    ----------
    affine : (4, 4) array
        From the working grid to the template's world mm. Its first axis runs from left to right.
    image, mask : (X, Y, Z) arrays
        The T1-weighted brain and its mask.
    scale : float
        The brain's linear size over that of an adult human's.
    directions : (5, X, Y, Z) array or None
        Traceless tensors from a tract atlas, if the template has one.
    """

    affine: Array
    image: Array
    mask: Array
    scale: float
    directions: Array | None = None

    @classmethod
    def of(cls, t1: Array, mask: Array, affine: Array) -> "RegistrationTarget":
        """Resample and crop a template's T1-weighted brain and its mask, both (X, Y, Z)."""
        volume_ml = mask.sum() * abs(np.linalg.det(affine)) / 1000
        scale = float(np.cbrt(volume_ml / ADULT_ML))
        coarse = Volume(floats([t1, mask]), affine).coarsened(VOXEL * scale)
        image, share = np.pad(coarse.data, [(0, 0), *[(MARGIN, MARGIN)] * 3])
        inside = np.argwhere(share > 0.5)
        first, last = inside.min(axis=0) - MARGIN, inside.max(axis=0) + MARGIN
        box = tuple(map(slice, first, last + 1))
        cropped = coarse.affine.copy()
        cropped[:3, 3] = apply_affine(coarse.affine, first - MARGIN)
        return cls(cropped, floats(image[box]), share[box] > 0.5, scale)

    def with_atlas(self, bundles: Iterable[tuple[Array, Array]]) -> "RegistrationTarget":
        """Add the directions of an atlas, given each bundle's (n, 3) points and unit tangents."""
        shape = self.mask.shape
        voxels, channels = [], []
        for points, tangents in bundles:
            places = np.rint(apply_affine(np.linalg.inv(self.affine), points)).astype(int)
            in_grid = ((places >= 0) & (places < shape)).all(axis=1)
            if in_grid.any():
                voxels.append(np.ravel_multi_index(tuple(places[in_grid].T), shape))
                channels.append(tensors.of_axes(tangents[in_grid]) / _crowding(places[in_grid]))
        numbers = np.concatenate(voxels)
        sums = [np.bincount(numbers, each, self.mask.size) for each in np.hstack(channels)]
        return replace(self, directions=blurred(np.reshape(sums, (CHANNELS, *shape)), ATLAS_BLUR))

    @property
    def spacing(self) -> float:
        """The size of a working voxel in mm."""
        return float(np.cbrt(abs(np.linalg.det(self.affine))))

    def voxels(self, adult_mm: float) -> float:
        """Convert a length in an adult human brain into working voxels of this template."""
        return adult_mm * self.scale / self.spacing

    @cached_property
    def points(self) -> Array:
        """The world position of each voxel, (X, Y, Z, 3)."""
        return floats(world_points(self.mask.shape, self.affine))

    @cached_property
    def depth(self) -> Array:
        """Each voxel's distance from the brain's surface, in voxels."""
        return np.asarray(scipy.ndimage.distance_transform_edt(self.mask))

    @cached_property
    def tissue_depth(self) -> Array:
        """Each voxel's distance from the nearest fluid or background, in voxels."""
        tissue = self.mask & (self.image > TISSUE_LEVEL * np.median(self.image[self.mask]))
        return np.asarray(scipy.ndimage.distance_transform_edt(tissue))

    @cached_property
    def white(self) -> Array:
        """The mask of white matter."""
        return self.mask & (self.image >= np.quantile(self.image[self.mask], 1 - WHITE_SHARE))

    @cached_property
    def ventricles(self) -> Array:
        """The mask of the lateral ventricles, which are the largest dark bodies deep inside."""
        is_dark = self.image < VENTRICLE_LEVEL * np.median(self.image[self.mask])
        labels, _ = scipy.ndimage.label(is_dark & (self.depth > self.voxels(VENTRICLE_DEPTH)))
        sizes = np.bincount(labels.ravel())
        sizes[0] = 0
        return np.asarray((sizes > sizes.max() / 3)[labels])

    @cached_property
    def ventricle_walls(self) -> Array:
        """The ventricles and the voxels next to them."""
        return within(self.ventricles, 1)

    def mirrored(self, volume: Array) -> Array:
        """Swap left and right of an (X, Y, Z) volume about the middle of the brain."""
        middle = np.average(np.arange(len(volume)), weights=self.mask.sum(axis=(1, 2)))
        return np.roll(volume[::-1], round(2 * middle) - (len(volume) - 1), axis=0)


def _crowding(places: Array) -> Array:
    """Return an atlas bundle's local density of points, by which each point's direction is divided.

    `places` (n, 3) are the points' voxels. The density has a floor, so a bundle's sparse fringe
    counts less than its core.
    """
    inside = tuple((places - places.min(axis=0) + 1).T)
    shape = tuple(np.ptp(places, axis=0) + 3)
    counts = np.bincount(np.ravel_multi_index(inside, shape), minlength=int(np.prod(shape)))
    density = blurred(counts.reshape(shape), ATLAS_BLUR)
    full = np.quantile(density.ravel()[counts > 0], FULL_DENSITY_QUANTILE)
    return np.asarray(np.maximum(density[inside], full))
