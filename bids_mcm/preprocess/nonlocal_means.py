"""Denoising by DIPY's non-local means."""

import numpy as np

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner


def denoise_nlm(volumes: Array, mask: Array, sigma: Array, runner: Runner) -> Array:
    """Denoise by Rician non-local means (Wiest-Daesslé et al. 2008), which also removes the floor.

    Parameters
    ----------
    volumes : ndarray of shape (volumes, X, Y, Z)
        The scan.
    mask : ndarray of bool, of shape (X, Y, Z)
        The voxels to denoise.
    sigma : ndarray of shape (X, Y, Z)
        The noise's standard deviation, in the scan's unit.
    runner : Runner
        Gives the threads.

    Returns
    -------
    ndarray of float32, of shape (volumes, X, Y, Z)
        The denoised scan. It is unchanged outside the mask.
    """
    from dipy.denoise.nlmeans import nlmeans

    def one(rows: slice) -> dict[str, Array]:
        volume = volumes[rows.start]
        clean = nlmeans(volume, sigma, mask=mask, block_radius=2, method="classic", num_threads=1)
        return {"volumes": np.where(mask, clean, volume).astype(np.float32)[None]}

    return Runner(runner.threads, 1, runner.progress).over_voxels(
        "Denoising", len(volumes), one, dict
    )["volumes"]
