"""Registration with DIPY. A transform maps world points of the fixed image to those of the moving one."""

from collections.abc import Sequence
from dataclasses import dataclass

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
    spacing = fixed.extent / LINEAR_SIZE
    fixed, moving = fixed.coarsened(spacing), moving.coarsened(spacing)
    to_fixed, to_moving = _centring(fixed), _centring(moving)
    fixed, moving = (
        Volume(each.data, np.linalg.inv(to) @ each.affine) for each, to in ((fixed, to_fixed), (moving, to_moving))
    )
    matrix = np.eye(4)
    for kind, steps in [("rigid", [200, 60, 25])] if rigid else [("rigid", [200, 0, 40]), ("affine", [200, 60, 8])]:
        matrix = refine_linear(fixed, moving, kind, matrix, steps)
    return to_moving @ matrix @ np.linalg.inv(to_fixed)


def refine_linear(
    fixed: Volume, moving: Volume, kind: str, start: Array, steps: Sequence[int], mask: Array | None = None
) -> Array:
    """`steps` are for ..., half and full resolution; the last cannot be 0.

    DIPY turns about the world's origin, so put that in the head."""
    from dipy.align import imaffine, transforms

    levels = {2**level: count for level, count in reversed(list(enumerate(reversed(steps)))) if count}
    search = imaffine.AffineRegistration(
        metric=imaffine.MutualInformationMetric(nbins=32),
        level_iters=list(levels.values()),
        factors=list(levels),
        sigmas=[0.5 * (factor - 1) for factor in levels],
        verbosity=0,
    )
    model = transforms.RigidTransform3D() if kind == "rigid" else transforms.AffineTransform3D()
    # In units of about the head's radius, a turn and a shift of 1 move it alike, which the optimiser needs.
    shrink = np.diag([4 / fixed.extent] * 3 + [1])
    found = search.optimize(
        fixed.data,
        moving.data,
        model,
        None,
        static_grid2world=shrink @ fixed.affine,
        moving_grid2world=shrink @ moving.affine,
        starting_affine=shrink @ start @ np.linalg.inv(shrink),
        static_mask=mask,
    )
    return np.linalg.inv(shrink) @ found.affine @ shrink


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
