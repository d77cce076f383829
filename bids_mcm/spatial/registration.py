"""Registration of whole images.

A transform maps world points of the fixed image to those of the moving one.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial.diffeomorphic import find_field
from bids_mcm.spatial.interpolation import along_axes, gaussian_matrix, sample, scattered_points
from bids_mcm.spatial.mutual_information import maximise_information
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

# Voxels along the fixed image's longest side, for the linear and the non-linear stage.
LINEAR_SIZES = (16, 16, 32, 64)
NONLINEAR_SIZE = 76
LINEAR_POINTS, FEWEST_POINTS = 100_000, 100
THINNEST = 6  # voxels


@dataclass(frozen=True)
class Volume:
    data: Array
    affine: Array

    def coarsened(self, spacing: float) -> "Volume":
        """Smoothed and resampled so that no voxel is finer than `spacing`."""
        step = np.maximum(spacing / np.linalg.norm(self.affine[:3, :3], axis=0), 1)
        filters = [
            gaussian_matrix(size, 0.4 * np.sqrt(each**2 - 1), np.arange(0, size, each))
            for size, each in zip(self.data.shape, step, strict=True)
        ]
        return Volume(
            along_axes(self.data.astype(np.float32), filters), self.affine @ np.diag([*step, 1])
        )

    @property
    def extent(self) -> float:
        return float((np.linalg.norm(self.affine[:3, :3], axis=0) * self.data.shape).max())

    def at(self, points: Array, order: int = 1, mode: str = "grid-constant") -> Array:
        """Values at world points of shape (..., 3)."""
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
    i, j, k = (index[..., None] for index in np.indices(shape, sparse=True))
    return np.asarray(affine[:3, 3] + i * affine[:3, 0] + j * affine[:3, 1] + k * affine[:3, 2])


def register_linear(fixed: Volume, moving: Volume, rigid: bool) -> Array:
    """The 4 by 4 matrix by mutual information, from the centres of mass.

    Both images are zero around the head.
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


def register_nonlinear(
    fixed: Volume,
    moving: Volume,
    points: Array,
    lesion: Array | None = None,
    fixed_lesion: Volume | None = None,
) -> Array:
    """Affine, then diffeomorphic by cross-correlation. Returns where the fixed `points` land.

    What the moving image does not show is not matched, so a brain that is cut off is not stretched
    to fill the other. Nor is a `lesion`, a mask on the moving image's grid, or a `fixed_lesion` in
    the other's world.
    """
    if lesion is not None and (healthy := (moving.data > 0) & ~lesion).any():
        moving = Volume(
            np.where(lesion, np.median(moving.data[healthy]), moving.data), moving.affine
        )
    matrix = register_linear(fixed, moving, rigid=False)
    target, image = (
        _checked(each, "The image").coarsened(fixed.extent / NONLINEAR_SIZE)
        for each in (fixed, moving)
    )
    fixed_nodes = world_points(target.data.shape, target.affine)
    nodes = apply_affine(matrix, fixed_nodes)
    seen = moving.in_view(nodes)
    if fixed_lesion is not None:
        seen &= ~scipy.ndimage.binary_dilation(fixed_lesion.at(fixed_nodes) > 0)
    if lesion is not None:
        seen &= Volume(scipy.ndimage.binary_dilation(lesion), moving.affine).at(nodes) == 0
    field = find_field(target.data, image.at(nodes, mode="nearest"), seen)
    places = floats(points.reshape(-1, 3).T)
    shifts = np.column_stack(
        [sample(component, np.linalg.inv(target.affine), places) for component in field]
    )
    moved = points + (shifts @ floats(target.affine[:3, :3].T)).reshape(points.shape)
    return apply_affine(matrix.astype(moved.dtype), moved)


def _checked(volume: Volume, role: str) -> Volume:
    """With zero for what is not finite."""
    data = np.nan_to_num(volume.data.astype(np.float32), posinf=0, neginf=0)
    if min(data.shape) < THINNEST:
        raise DataError(
            f"{role} is only {min(data.shape)} voxels thick. A registration needs {THINNEST}."
        )
    if not data.sum() > 0:
        raise DataError(f"{role} is empty, so there is nothing to register.")
    return Volume(data, volume.affine)


def _centring(volume: Volume) -> Array:
    matrix = np.eye(4)
    matrix[:3, 3] = apply_affine(volume.affine, np.array(scipy.ndimage.center_of_mass(volume.data)))
    return matrix
