"""Denoising with DIPY."""

import warnings
from itertools import product

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array

# Neighbouring patches say nearly the same, so one is centred on every second voxel along each axis.
PATCH_STEP = 2


def denoise_mppca(volumes: Array, mask: Array, runner: Runner) -> Array:
    """Marchenko-Pastur PCA (Veraart et al. 2016). A voxel gets the mean of the patches that hold it."""
    from dipy.denoise.localpca import mppca

    radius = _patch_radius(np.array(mask.shape), len(volumes))
    patches = [patch for patch in _patches(mask.shape, radius) if mask[patch].any()]
    total, count = np.zeros_like(volumes), np.zeros(mask.shape, np.float32)
    # On one thread, as DIPY holds the interpreter's lock.
    with runner.progress("Denoising", len(patches)) as advance, warnings.catch_warnings():
        # A patch that is mostly zeros, as beside a stripped skull, shows DIPY no noise: it warns and changes nothing.
        warnings.simplefilter("ignore", RuntimeWarning)
        for patch in patches:
            noisy = np.ascontiguousarray(np.moveaxis(volumes[:, *patch], 0, -1))
            total[:, *patch] += np.moveaxis(mppca(noisy, patch_radius=radius, suppress_warning=True), -1, 0)
            count[patch] += 1
            advance(1)
    for clean, volume in zip(total, volumes, strict=True):
        clean[...] = np.where(mask, clean / np.maximum(count, 1), volume)
    return total


def _patches(shape: tuple[int, ...], radius: Array) -> list[tuple[slice, ...]]:
    """They cover the grid, up to its far faces."""
    along_axes = [
        [slice(first, first + width) for first in (*range(0, size - width, PATCH_STEP), size - width)]
        for size, width in zip(shape, (2 * radius + 1).tolist(), strict=True)
    ]
    return list(product(*along_axes))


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
