"""Maps of the diffusion tensor, which guide checks and the search for regions."""

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index, subset, wave_vectors
from bids_mcm.fitting.acquisition.voxels import Voxels, in_small_chunks
from bids_mcm.fitting.models.tensor_fit import fit_tensors, tensor_design
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner

# In s/mm². Beyond the first a tensor no longer describes tissue, and below the second there is too
# little contrast.
TENSOR_B, LEAST_TENSOR_B = 1500, 500


def tensor_maps(voxels: Voxels, runner: Runner, volumes: Array | None = None) -> Maps:
    """Fit the diffusion tensor in each voxel, from all volumes or from those with these indices.

    Returns
    -------
    dict
        `fa` and the signal's `scale` (voxels,), the principal `axis` and the eigen`values`
        (voxels, 3), and the six `elements` (voxels, 6) as float16. Diffusivities are in µm²/ms.
    """
    scheme, columns = (
        (voxels.scheme, slice(None))
        if volumes is None
        else (subset(voxels.scheme, volumes), volumes)
    )

    def summarise(rows: slice) -> Maps:
        observed, scale = Voxels(voxels.signal[rows, columns], scheme, voxels.mask).observe(
            slice(None)
        )
        tensors = fit_tensors(
            observed.points, observed.measured, None if voxels.warps is None else voxels.warps[rows]
        )
        return {
            "fa": tensors.anisotropy,
            "axis": tensors.vectors[:, 0],
            "values": tensors.values,
            "elements": np.asarray(tensors.elements).clip(-100, 100).astype(np.float16),
            "scale": scale,
        }

    return (
        in_small_chunks(runner, voxels)
        .quietly()
        .over_voxels("Tensors", len(voxels), summarise, dict)
    )


def tensor_volumes(scheme: Scheme) -> Array | None:
    """Choose the volumes for a tensor fit, and return their indices, or None for all volumes.

    They are the shells up to about b = 1500 s/mm², and as many higher ones as are needed to reach
    b = 500 s/mm² and to determine a tensor.
    """
    shells = shell_index(scheme)
    design = tensor_design(wave_vectors(scheme))
    for last in range(1, shells.max()):
        highest, following = (scheme.bvals[shells == each].mean() for each in (last, last + 1))
        lengths = np.linalg.svd(design[shells <= last], compute_uv=False)
        suffices = (
            highest >= LEAST_TENSOR_B and len(lengths) == 7 and lengths[-1] > 0.01 * lengths[0]
        )
        if suffices and following > 1.03 * TENSOR_B:
            return np.flatnonzero(shells <= last)
    return None


def low_b_tensors(voxels: Voxels, runner: Runner) -> Maps:
    """Fit the diffusion tensor in each voxel, to the shells up to about b = 1500 s/mm².

    Higher shells are added if these do not suffice (see `tensor_volumes`).

    Returns
    -------
    dict of ndarray
        `fa` and the approximate S0 `scale` have shape (voxels,). The principal eigenvector `axis`
        and the eigenvalues `values` have shape (voxels, 3), and the tensor's `elements`
        (voxels, 6). Diffusivities are in µm²/ms, and directions in the axes of the gradients.
    """
    return tensor_maps(voxels, runner, tensor_volumes(voxels.scheme))


def fa_and_md(tensors: Maps) -> Maps:
    """Return `fa` and `md` (mm²/s), each of shape (voxels,), from the maps of `low_b_tensors`."""
    return {"fa": tensors["fa"], "md": tensors["values"].mean(axis=1) / 1000}
