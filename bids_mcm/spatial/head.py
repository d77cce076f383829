"""One scan as the registration sees it: its tissue, its fluid and its fibre directions.

All of it comes from the diffusion tensor, which neither a coil's bias nor the choice of model
changes. Diffusivities are taken relative to the scan's own white matter, because they fall with the
b-value and with age.
"""

from dataclasses import dataclass

import numpy as np

from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.spatial import tensors
from bids_mcm.utils.arrays import Array

WHITE_FA = 0.35  # The voxels above this give white matter's diffusivity.
# Fluid begins at this multiple of white matter's diffusivity, and at 2 µm²/ms at the latest.
FLUID_RATIO, FLUID_DIFFUSIVITY = 2.7, 2.0
# The image fades from tissue to black between these multiples of that threshold. Oedema lies below
# the first, so that it cannot be mistaken for a sulcus.
FADING = (0.68, 1.2)
# Water dilutes the anisotropy. Multiplying by the relative diffusivity, up to this, restores it.
MOST_DILUTION = 1.8
# White matter is brighter than cortex by this factor times its FA, which counts up to the limit.
WHITE_CONTRAST, BRIGHTEST_FA = 0.7, 0.45
DENSEST_FA = 0.7  # Higher values are mostly noise at the brain's edge.


@dataclass(frozen=True)
class HeadImages:
    """Images of one scan, all on its grid and zero outside its mask.

    Attributes
    ----------
    affine : (4, 4) array
        From voxels to world mm.
    mask, fluid : (X, Y, Z) bool arrays
        The fitted voxels, and those of them that are nearly pure fluid.
    image : (X, Y, Z) array
        Black fluid, grey cortex at about 1, and brighter white matter.
    wetness : (X, Y, Z) array
        The mean diffusivity over that of white matter.
    directions : (5, X, Y, Z) array
        Traceless tensors in world axes, whose length is about the FA.
    """

    affine: Array
    mask: Array
    fluid: Array
    image: Array
    wetness: Array
    directions: Array

    @classmethod
    def of(cls, elements: Array, mask: Array, affine: Array) -> "HeadImages":
        """Build the images from the (voxels, 6) diffusion tensors of a mask, in µm²/ms."""
        diffusivity = np.maximum(sum(elements.T[:3]) / 3, np.float32(1e-3))
        anisotropic = tensors.traceless(elements)
        length = np.sqrt(np.einsum("cn,cn->n", anisotropic, anisotropic))
        fa = np.minimum(np.sqrt(1.5 * length**2 / (length**2 + 3 * diffusivity**2)), 1)

        white = np.median(diffusivity[fa >= min(WHITE_FA, np.quantile(fa, 0.9))])
        wetness = diffusivity / white
        relative_to_fluid = diffusivity / min(FLUID_RATIO * white, FLUID_DIFFUSIVITY)
        tissue = np.clip((FADING[1] - relative_to_fluid) / (FADING[1] - FADING[0]), 0, 1)
        undiluted_fa = fa * np.clip(wetness, 1, MOST_DILUTION)
        brightness = 1 + WHITE_CONTRAST * np.minimum(undiluted_fa, BRIGHTEST_FA)
        density = tissue * np.minimum(undiluted_fa, DENSEST_FA)

        scale = density / np.maximum(length, 1e-9)
        return cls(
            affine,
            mask,
            fluid=on_grid(relative_to_fluid > 1, mask),
            image=on_grid(tissue * brightness, mask),
            wetness=on_grid(wetness, mask),
            directions=np.stack([on_grid(channel * scale, mask) for channel in anisotropic]),
        )
