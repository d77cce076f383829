"""Denoising by Marchenko-Pastur PCA, or by DIPY's non-local means."""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner

# Neighbouring patches say nearly the same, so one is centred on every second voxel along each axis.
PATCH_STEP = 2


def denoise_mppca(volumes: Array, mask: Array, runner: Runner) -> Array:
    """Marchenko-Pastur PCA (Veraart et al. 2016).

    A voxel of the mask gets the mean of the patches that hold it.
    """
    widths = (2 * _patch_radius(np.array(mask.shape), len(volumes)) + 1).tolist()
    total, count = np.zeros(volumes.shape, np.float32), np.zeros(mask.shape, np.float32)
    slabs = [slice(first, first + widths[0]) for first in _starts(mask.shape[0], widths[0])]
    # Slabs this far apart share no voxel, so threads can add to `total` at once, and always in the
    # same order.
    apart = widths[0] // PATCH_STEP + 1
    with runner.progress("Denoising", len(slabs)) as advance:
        for turn in (slabs[first::apart] for first in range(apart)):
            runner.each(partial(_add_slab, volumes, mask, widths, total, count), turn)
            advance(len(turn))
    count = np.maximum(count, 1)
    outside = ~mask
    for clean, volume in zip(total, volumes, strict=True):
        clean /= count
        np.copyto(clean, volume, where=outside)
    return total


def _add_slab(
    volumes: Array, mask: Array, widths: list[int], total: Array, count: Array, slab: slice
) -> None:
    """Add a slab's patches that touch the mask to `total` and `count`.

    Each row of patches is one batch.
    """
    _, width, depth = widths
    starts = np.array(_starts(mask.shape[2], depth))
    for row in (slice(first, first + width) for first in _starts(mask.shape[1], width)):
        touching = starts[
            sliding_window_view(mask[slab, row].any(axis=(0, 1)), depth)[starts].any(axis=1)
        ]
        if len(touching):
            # The volumes come last, the row's length first.
            block = np.ascontiguousarray(volumes[:, slab, row].T)
            layers = touching[:, None] + np.arange(depth)
            clean = denoise_patches(block[layers].reshape(len(layers), -1, len(volumes)))
            clean = clean.reshape(*layers.shape, *block.shape[1:])
            sums = np.zeros_like(block)
            for layer in range(depth):
                sums[layers[:, layer]] += clean[:, layer]
            total[:, slab, row] += sums.T
            count[slab, row] += np.bincount(layers.ravel(), minlength=len(block))


def denoise_patches(patches: Array) -> Array:
    """Patches of shape (patches, voxels, volumes) without their components of noise, by the rule of
    DIPY's `mppca`.
    """
    _, voxels, volumes = patches.shape
    mean = np.full((1, voxels), 1 / voxels, np.float32) @ patches
    centred = patches - mean
    variances, components = np.linalg.eigh(centred.mT @ centred / voxels)
    edge = (1 + np.sqrt(volumes / voxels)) ** 2 * _noise_variance(variances, voxels)
    is_signal = variances >= edge[:, None]
    first = volumes - is_signal.sum(axis=1).max()
    kept = components[..., first:] * is_signal[:, None, first:]
    return np.maximum(centred @ kept @ kept.mT + mean, 0)


def _noise_variance(variances: Array, voxels: int) -> Array:
    """The mean σ² of the largest number n of lowest eigenvalues whose range is within 4 σ² √(n /
    voxels).
    """
    variances = variances[:, -(voxels - 1) :]  # any others are zero
    number = np.arange(1, variances.shape[1] + 1)
    means = np.cumsum(variances, axis=1, dtype=float) / number
    is_noise = variances - variances[:, :1] <= 4 * np.sqrt(number / voxels) * means
    return means[np.arange(len(means)), (number * is_noise).argmax(axis=1)]


def _starts(size: int, width: int) -> list[int]:
    """Patches that start here cover an axis, up to its far end."""
    return [*range(0, size - width, PATCH_STEP), size - width]


def _patch_radius(shape: Array, volumes: int) -> Array:
    """The smallest patch of at least 5×5×5 with more voxels than there are volumes, within the
    image.
    """
    fitting = [np.minimum(radius, (shape - 1) // 2) for radius in range(2, 12)]
    return next((radius for radius in fitting if np.prod(2 * radius + 1) > volumes), fitting[-1])


def denoise_nlm(volumes: Array, mask: Array, sigma: Array, runner: Runner) -> Array:
    """Rician non-local means (Wiest-Daesslé et al. 2008), which also removes the noise floor."""
    from dipy.denoise.nlmeans import nlmeans

    def one(rows: slice) -> dict[str, Array]:
        volume = volumes[rows.start]
        clean = nlmeans(volume, sigma, mask=mask, block_radius=2, method="classic", num_threads=1)
        return {"volumes": np.where(mask, clean, volume).astype(np.float32)[None]}

    return Runner(runner.threads, 1, runner.progress).over_voxels(
        "Denoising", len(volumes), one, dict
    )["volumes"]
