"""Where voxels lie in the world.

All arrays above the readers are upright: their axes are those nearest to RAS+. So no result depends
on the order in which an image was stored.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from nibabel import orientations

from bids_mcm.utils.arrays import Array


@lru_cache(maxsize=256)
def _orientation_of(affine: bytes) -> Array:
    """Return nibabel's axis orientation for an affine, which is given as bytes so as to
    be cached.
    """
    return np.asarray(orientations.io_orientation(np.frombuffer(affine).reshape(4, 4)))


@lru_cache(maxsize=2)
def _file_positions(stored_shape: tuple[int, ...], orientation: bytes) -> Array:
    """Return, for each voxel of the array in RAS+ order, its flat index in the file's own order.

    Two results are cached, for a scan and a template.
    """
    places = np.arange(math.prod(stored_shape), dtype=np.int32).reshape(stored_shape, order="F")
    turns = np.frombuffer(orientation).reshape(3, 2)
    return np.ascontiguousarray(orientations.apply_orientation(places, turns))


@dataclass(frozen=True)
class Grid:
    """An image's voxel grid: its shape and affine as the file stores them, and any NIfTI header.

    "Upright" arrays are flipped and transposed so that their axes are those nearest to RAS+.
    """

    stored_shape: tuple[int, ...]
    stored_affine: Array
    header: Any = None

    @cached_property
    def _orientation(self) -> Array:
        """The flips and the permutation of the axes between the file's voxel order and RAS."""
        return _orientation_of(np.asarray(self.stored_affine, float).tobytes())

    @cached_property
    def affine(self) -> Array:
        """The (4, 4) matrix from voxel indices, after reorienting to RAS+, to world mm."""
        return np.asarray(
            self.stored_affine @ orientations.inv_ornt_aff(self._orientation, self.stored_shape)
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of a volume after reorienting it to RAS+."""
        return tuple(self.stored_shape[axis] for axis in np.argsort(self._orientation[:, 0]))

    @property
    def spacing(self) -> Array:
        """The voxel size in mm along each axis, after reorienting to RAS+."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def slice_axis(self) -> int:
        """The axis of the reoriented array that runs across the slices: the file's third axis."""
        return int(self._orientation[2, 0])

    def upright(self, stored: Array) -> Array:
        """Flip and transpose a stored array so that its axes are those nearest to RAS+."""
        return np.asarray(orientations.apply_orientation(stored, self._orientation))

    def as_stored(self, upright: Array) -> Array:
        """Flip and transpose an array from RAS+ order back to the file's, which undoes
        `upright`.
        """
        back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), self._orientation)
        return np.asarray(orientations.apply_orientation(upright, back))

    def file_positions(self, mask: Array) -> Array:
        """Return the flat index in the file's order of each true voxel of a mask in RAS+ order."""
        return _file_positions(self.stored_shape, self._orientation.tobytes())[mask].astype(np.intp)

    def matches(self, other: "Grid") -> bool:
        """Return whether two grids have the same voxels, in any storage order, to 0.01 voxel."""
        if self.shape != other.shape:
            return False
        drift = np.abs(self.affine - other.affine)[:3] @ [*self.shape, 1]
        return bool(drift.max() < 0.01 * self.spacing.min())

    def to_world(self, convention: str) -> Array:
        """Return the (3, 3) rotation from the axes of a .bvec file to world (RAS+) axes.

        'voxel' means the stored axes. 'fsl', the BIDS rule, negates x if the affine's determinant
        is positive.
        """
        linear = self.stored_affine[:3, :3]
        left, _, right = np.linalg.svd(linear / np.linalg.norm(linear, axis=0))
        flip = convention == "fsl" and np.linalg.det(linear) > 0
        return np.asarray(left @ right * [-1 if flip else 1, 1, 1])
