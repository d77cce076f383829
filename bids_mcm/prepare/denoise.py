"""Denoising with DIPY."""

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.runner import Runner

_SLAB = 32


def denoise_mppca(volumes: Array, mask: Array, runner: Runner) -> Array:
    """Marchenko-Pastur PCA (Veraart et al. 2016), in overlapping slabs so that it can show progress."""
    from dipy.denoise.localpca import mppca

    radius = _patch_radius(np.array(mask.shape), len(volumes))
    axis = int(np.argmax(mask.shape))
    data, inside = np.moveaxis(volumes, 0, -1), mask
    reach, out = 2 * int(radius[axis]), np.empty_like(volumes)

    def slab(rows: slice) -> dict[str, Array]:
        first = max(min(rows.start - reach, mask.shape[axis] - reach - 1), 0)
        taken = np.arange(first, min(rows.stop + reach, mask.shape[axis]))
        part = data.take(taken, axis)
        with np.errstate(invalid="ignore"):
            clean = mppca(part, mask=inside.take(taken, axis), patch_radius=radius, suppress_warning=True)
        clean = np.where(inside.take(taken, axis)[..., None] & np.isfinite(clean), clean, part)
        np.moveaxis(out, (axis + 1, 0), (0, -1))[rows] = np.moveaxis(clean, axis, 0)[
            rows.start - first : rows.stop - first
        ]
        return {}

    # DIPY holds the interpreter's lock for most of each patch, so more threads would only slow it.
    Runner(1, _SLAB, runner.progress).over_voxels("Denoising", mask.shape[axis], slab, dict)
    return out


def _patch_radius(shape: Array, volumes: int) -> Array:
    """The smallest patch of at least 5×5×5 with more voxels than there are volumes, within the image."""
    fitting = [np.minimum(radius, (shape - 1) // 2) for radius in range(2, 12)]
    return next((radius for radius in fitting if np.prod(2 * radius + 1) > volumes), fitting[-1])


def denoise_nlm(volumes: Array, mask: Array, sigma: Array, runner: Runner) -> Array:
    """Rician non-local means (Wiest-Daesslé et al. 2008), which also removes the noise floor."""
    from dipy.denoise.nlmeans import nlmeans

    def one(rows: slice) -> dict[str, Array]:
        volume = volumes[rows.start]
        clean = nlmeans(volume, sigma, mask=mask, block_radius=2, method="classic", num_threads=1)
        return {"volumes": np.where(mask, clean, volume).astype(np.float32)[None]}

    return Runner(runner.threads, 1, runner.progress).over_voxels("Denoising", len(volumes), one, dict)["volumes"]
