"""Registration with DIPY. A transform maps world points of the fixed image to those of the moving one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from bids_mcm.core.mixture import Array

# Voxels along the fixed image's longest side, for the linear and the non-linear stage.
LINEAR_SIZE, NONLINEAR_SIZE = 64, 76


@dataclass(frozen=True)
class Volume:
    data: Array
    affine: Array

    def coarsened(self, spacing: float) -> "Volume":
        """Smoothed and resampled so that no voxel is finer than `spacing`."""
        step = np.maximum(spacing / np.linalg.norm(self.affine[:3, :3], axis=0), 1)
        smooth = ndimage.gaussian_filter(self.data.astype(np.float32), 0.4 * np.sqrt(step**2 - 1))
        shape = np.ceil(self.data.shape / step).astype(int)
        return Volume(
            ndimage.affine_transform(smooth, step, output_shape=shape, order=1), self.affine @ np.diag([*step, 1])
        )

    @property
    def extent(self) -> float:
        return float((np.linalg.norm(self.affine[:3, :3], axis=0) * self.data.shape).max())

    def at(self, points: Array, order: int = 1, mode: str = "grid-constant") -> Array:
        """Values at world points of shape (..., 3)."""
        places = np.moveaxis(transform(np.linalg.inv(self.affine), points), -1, 0)
        return ndimage.map_coordinates(self.data, places, np.float32, order=order, mode=mode)


def transform(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def world_points(shape: tuple[int, ...], affine: Array) -> Array:
    return transform(affine, np.moveaxis(np.indices(shape), 0, -1))


def register_linear(fixed: Volume, moving: Volume, rigid: bool) -> Array:
    """By mutual information, from the centres of mass. Returns a 4 by 4 matrix."""
    from dipy.align import imaffine, transforms

    spacing = fixed.extent / LINEAR_SIZE
    fixed, moving = fixed.coarsened(spacing), moving.coarsened(spacing)
    # DIPY turns about the world's origin, which can lie far from the head, so put each centre there.
    to_fixed, to_moving = _centring(fixed), _centring(moving)
    matrix = np.eye(4)
    stages: list[tuple[Any, list[int], list[int]]] = [(transforms.RigidTransform3D(), [4, 2, 1], [200, 60, 25 * rigid])]
    if not rigid:
        stages = [(stages[0][0], [4, 2], [200, 40]), (transforms.AffineTransform3D(), [4, 2, 1], [200, 60, 8])]
    for kind, factors, steps in stages:
        search = imaffine.AffineRegistration(
            metric=imaffine.MutualInformationMetric(nbins=32),
            level_iters=steps,
            factors=factors,
            sigmas=[0.5 * (factor - 1) for factor in factors],
            verbosity=0,
        )
        matrix = search.optimize(
            fixed.data,
            moving.data,
            kind,
            None,
            static_grid2world=np.linalg.inv(to_fixed) @ fixed.affine,
            moving_grid2world=np.linalg.inv(to_moving) @ moving.affine,
            starting_affine=matrix,
        ).affine
    return to_moving @ matrix @ np.linalg.inv(to_fixed)


def register_nonlinear(fixed: Volume, moving: Volume, points: Array) -> Array:
    """Affine, then symmetric diffeomorphic by cross-correlation. Returns where the fixed `points` land."""
    from dipy.align import VerbosityLevels, imwarp, metrics

    matrix = register_linear(fixed, moving, rigid=False)
    coarse = fixed.coarsened(fixed.extent / NONLINEAR_SIZE)
    nodes = world_points(coarse.data.shape, coarse.affine)
    aligned = moving.coarsened(fixed.extent / NONLINEAR_SIZE).at(transform(matrix, nodes))
    search = imwarp.SymmetricDiffeomorphicRegistration(metrics.CCMetric(3, radius=3), level_iters=[30, 20, 5])
    search.verbosity = VerbosityLevels.NONE
    mapping = search.optimize(coarse.data, aligned, static_grid2world=coarse.affine, moving_grid2world=coarse.affine)
    # Warping each coordinate as an image gives the map of points, whichever way DIPY stores its fields.
    inside = mapping.transform(np.ones(coarse.data.shape, np.float32)) > 0.999
    shifts = [inside * (mapping.transform(nodes[..., k].astype(np.float32)) - nodes[..., k]) for k in range(3)]
    moved = points + np.stack([Volume(shift, coarse.affine).at(points, mode="nearest") for shift in shifts], axis=-1)
    return transform(matrix, moved)


def _centring(volume: Volume) -> Array:
    matrix = np.eye(4)
    matrix[:3, 3] = transform(volume.affine, np.array(ndimage.center_of_mass(volume.data)))
    return matrix
