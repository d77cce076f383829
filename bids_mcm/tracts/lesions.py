"""The damage in a brain: lesions that a mask gives, and cavities that the scan itself shows."""

from dataclasses import dataclass

import numpy as np
import scipy

from bids_mcm.spatial.registration import Volume
from bids_mcm.utils.arrays import Array

FLUID = 2e-3  # mm²/s; no tissue has a mean diffusivity above this
# Outside the mask, fluid has a b0 of at least this share of the tissue's, and a signal whose
# logarithm falls by at least this multiple of the tissue's.
FLUID_BRIGHTNESS, FLUID_DECAY = 0.7, 1.7


@dataclass(frozen=True)
class Damage:
    """The masks of damaged tissue on a scan's grid.

    The `lesion` was drawn by the user, and the `cavity` lies outside it.
    """

    lesion: Array | None = None
    cavity: Array | None = None

    @property
    def masks(self) -> dict[str, Array]:
        """The masks that exist, under the names "lesion" and "cavity"."""
        both = {"lesion": self.lesion, "cavity": self.cavity}
        return {name: mask for name, mask in both.items() if mask is not None}

    def joined(self, shape: tuple[int, ...]) -> Array:
        """Return the union of the masks, which is empty if there are none."""
        return np.logical_or.reduce([np.zeros(shape, bool), *self.masks.values()])


def millilitres(mask: Array, spacing: Array) -> float:
    """Return the volume in ml of a boolean mask whose voxel size in mm is `spacing` (3,)."""
    return float(mask.sum() * spacing.prod() / 1000)


def fluid_by_signal(b0: Array, weighted: Array, tissue: Array) -> Array:
    """Find fluid where no tensor was fitted, from two mean images.

    Parameters
    ----------
    b0, weighted : (X, Y, Z) arrays
        The means of the unweighted and of the weighted volumes.
    tissue : (X, Y, Z) bool array
        Brain tissue, which sets the scale of brightness and of decay.

    Returns
    -------
    (X, Y, Z) bool array
        The voxels that are bright in the b0, and lose far more signal than tissue does.
    """
    tissue = tissue & (weighted > 0)
    attenuation = min(np.median(weighted[tissue] / np.maximum(b0[tissue], 1e-30)), 1)
    is_bright = b0 > FLUID_BRIGHTNESS * np.median(b0[tissue])
    return np.asarray(is_bright & (weighted < b0 * attenuation**FLUID_DECAY))


def distances_to(mask: Array, affine: Array) -> Volume:
    """Compute the distance in mm from each voxel's centre to the edge of a mask.

    `mask` is a boolean array (X, Y, Z), and `affine` (4, 4) maps its voxels to world mm. The result
    is an image on the same grid, which is 0 inside the mask. Outside, it is the Euclidean distance
    to the nearest voxel centre of the mask, minus half of the shortest voxel edge.
    """
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    to_centres = scipy.ndimage.distance_transform_edt(~mask, spacing)
    return Volume(np.maximum(to_centres - spacing.min() / 2, 0).astype(np.float32), affine)
