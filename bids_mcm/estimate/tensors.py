"""Maps of the diffusion tensor, which guide checks and the search for regions."""

import numpy as np

from bids_mcm.compute.runner import Maps, Runner
from bids_mcm.core.mixture import Array
from bids_mcm.models.tensor_fit import fit_tensors
from bids_mcm.scheme import subset
from bids_mcm.voxels import Voxels, in_small_chunks

# Beyond this b-value, in s/mm², a tensor no longer describes tissue.
TENSOR_B = 1500


def tensor_maps(voxels: Voxels, runner: Runner, volumes: Array | None = None) -> Maps:
    """Each voxel's `fa`, principal `axis`, eigen`values` in µm²/ms and `scale`, from all volumes or these."""
    scheme, columns = (voxels.scheme, slice(None)) if volumes is None else (subset(voxels.scheme, volumes), volumes)

    def summarise(rows: slice) -> Maps:
        observed, scale = Voxels(voxels.signal[rows, columns], scheme, voxels.mask).observe(slice(None))
        tensors = fit_tensors(observed.points, observed.measured)
        return {"fa": tensors.anisotropy, "axis": tensors.vectors[:, 0], "values": tensors.values, "scale": scale}

    return in_small_chunks(runner, voxels).quietly().over_voxels("Tensors", len(voxels), summarise, dict)


def low_b_tensors(voxels: Voxels, runner: Runner) -> Maps:
    bvals = voxels.scheme.bvals
    weighted = np.sort(bvals[~voxels.scheme.is_b0])
    return tensor_maps(voxels, runner, np.flatnonzero(bvals <= max(TENSOR_B, 1.1 * weighted[:12].max())))
