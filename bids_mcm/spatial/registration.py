"""Rigid and affine registration of whole images.

A transform maps world points of the fixed image to those of the moving one.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial.interpolation import along_axes, gaussian_matrix, sample, scattered_points
from bids_mcm.spatial.morphology import dilated
from bids_mcm.spatial.mutual_information import maximise_information
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

# Voxels along the fixed image's longest side, at each stage.
LINEAR_SIZES = (16, 16, 32, 64)
LINEAR_POINTS, FEWEST_POINTS = 100_000, 100
THINNEST = 6  # voxels
# The stages that register a head to a template: the resolution in working voxels, and whether the
# transform is rigid. The rim of background around the head is in working voxels too.
HEAD_STAGES = ((4.0, True), (4.0, False), (2.3, False), (1.3, False))
RIM = 2.7
# With fewer voxels than this along the template, a stage may turn a round head by any angle.
FEWEST_ALONG = 12
FEWEST_HEAD_POINTS, HEAD_POINTS = 6000, 20_000


@dataclass(frozen=True)
class Volume:
    """An image of shape (X, Y, Z), and the (4, 4) affine from its voxels to world mm."""

    data: Array
    affine: Array

    def coarsened(self, spacing: float) -> "Volume":
        """Smoothed and resampled so that no voxel is finer than `spacing` mm.

        This method also takes a stack of images, of shape (n, X, Y, Z).
        """
        step = np.maximum(spacing / np.linalg.norm(self.affine[:3, :3], axis=0), 1)
        filters = [
            gaussian_matrix(size, 0.4 * np.sqrt(each**2 - 1), np.arange(0, size, each))
            for size, each in zip(self.data.shape[-3:], step, strict=True)
        ]
        return Volume(
            along_axes(self.data.astype(np.float32), filters), self.affine @ np.diag([*step, 1])
        )

    def padded(self) -> "Volume":
        """The same image within a border of one zero voxel."""
        affine = self.affine.copy()
        affine[:3, 3] = apply_affine(affine, [-1, -1, -1])
        return Volume(np.pad(self.data, 1), affine)

    @property
    def extent(self) -> float:
        """The length of the image's longest side in mm."""
        return float((np.linalg.norm(self.affine[:3, :3], axis=0) * self.data.shape).max())

    def at(self, points: Array, order: int = 1, mode: str = "grid-constant") -> Array:
        """Interpolate the image at world points (..., 3), with `order` and `mode` as in
        scipy.ndimage.
        """
        to_voxels = np.linalg.inv(self.affine)
        if order != 1:
            places = np.moveaxis(apply_affine(to_voxels, points), -1, 0)
            return scipy.ndimage.map_coordinates(
                self.data, places, np.float32, order=order, mode=mode
            )
        data = self.data
        if mode == "grid-constant":
            data = np.pad(data, 1)
            to_voxels[:3, 3] += 1
        return sample(data, to_voxels, points.reshape(-1, 3).T).reshape(points.shape[:-1])

    def in_view(self, points: Array) -> Array:
        """Which world points, of shape (..., 3), lie within the image."""
        places = apply_affine(np.linalg.inv(self.affine), points)
        return ((places > -0.5) & (places < np.array(self.data.shape) - 0.5)).all(axis=-1)


def world_points(shape: tuple[int, ...], affine: Array) -> Array:
    """Return the world position in mm of each voxel of a grid, as (X, Y, Z, 3)."""
    i, j, k = (index[..., None] for index in np.indices(shape, sparse=True))
    return np.asarray(affine[:3, 3] + i * affine[:3, 0] + j * affine[:3, 1] + k * affine[:3, 2])


def register_linear(fixed: Volume, moving: Volume, rigid: bool) -> Array:
    """Register two images by mutual information, starting from their centres of mass.

    Both must be zero around the head. Return the (4, 4) rigid or affine matrix from the fixed
    image's world points to the moving one's.
    """
    fixed, moving = _checked(fixed, "The image to register to"), _checked(moving, "The image")
    to_fixed, matrix = _centring(fixed), _centring(moving)
    stages = [(size, rigid) for size in LINEAR_SIZES]
    for size, only_rigid in stages if rigid else [(LINEAR_SIZES[0], True), *stages]:
        target, image = (each.coarsened(fixed.extent / size) for each in (fixed, moving))
        places = scattered_points(np.ones(target.data.shape, bool), LINEAR_POINTS)
        points = apply_affine(np.linalg.inv(to_fixed) @ target.affine, places.T).T
        seen = moving.in_view(apply_affine(matrix, points.T))
        if seen.sum() < FEWEST_POINTS:
            continue
        values = sample(target.data, np.eye(4), places[:, seen])
        to_voxels = np.linalg.inv(image.affine)
        matrix = maximise_information(
            points[:, seen], values, image.data, to_voxels, matrix, only_rigid
        )
    return matrix @ np.linalg.inv(to_fixed)


def register_head(template: Volume, head: Volume, mask: Array, voxel: float) -> Array:
    """Find the affine transform from a template to a head, of which a part may be missing.

    Mutual information is measured only in the head's mask and a thin rim around it. So a part of
    the template that the head lacks exerts no pull, and the head is not stretched to fill it.

    Parameters
    ----------
    template, head : Volume
        Two images that are zero around the brain.
    mask : bool array
        The brain on the head's grid.
    voxel : float
        The template's working resolution in mm, which is 3 for an adult human brain.

    Returns
    -------
    (4, 4) array
        The transform from the template's world to the head's.
    """
    template, head = _checked(template, "The template"), _checked(head, "The image")
    both = Volume(floats([head.data, mask]), head.affine).coarsened(voxel)
    from_middle = _centring(Volume(both.data[1], both.affine))
    to_template = _centring(template)
    coarsest = template.extent / FEWEST_ALONG / voxel
    for usual_size, rigid in HEAD_STAGES:
        size = min(usual_size, coarsest)
        coarse = both.coarsened(size * voxel)
        image, share = coarse.data
        region = dilated(share > 0.5, max(1, round(RIM / size)))
        if not region.any():
            continue
        places = scattered_points(region, HEAD_POINTS, FEWEST_HEAD_POINTS)
        points = apply_affine(np.linalg.inv(from_middle) @ coarse.affine, places.T).T
        target = template.coarsened(size * voxel).padded()
        to_template = maximise_information(
            points,
            sample(image, np.eye(4), places),
            target.data,
            np.linalg.inv(target.affine),
            to_template,
            rigid,
        )
    return np.asarray(from_middle @ np.linalg.inv(to_template))


def _checked(volume: Volume, role: str) -> Volume:
    """Prepare an image for registration, replacing values that are not finite by zero.

    Raise DataError, calling it by its `role`, if it is too thin or empty.
    """
    data = np.nan_to_num(volume.data.astype(np.float32), posinf=0, neginf=0)
    if min(data.shape) < THINNEST:
        raise DataError(
            f"{role} is only {min(data.shape)} voxels thick. A registration needs {THINNEST}."
        )
    if not data.sum() > 0:
        raise DataError(f"{role} is empty, so there is nothing to register.")
    return Volume(data, volume.affine)


def _centring(volume: Volume) -> Array:
    """Return the translation (4, 4) from the origin to an image's centre of mass, in world mm."""
    matrix = np.eye(4)
    matrix[:3, 3] = apply_affine(volume.affine, np.array(scipy.ndimage.center_of_mass(volume.data)))
    return matrix
