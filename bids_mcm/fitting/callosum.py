"""The corpus callosum, found from the tensors, and the diffusivities there."""

import logging

import numpy as np

from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.tensors import low_b_tensors
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner
from bids_mcm.utils.errors import DataError

log = logging.getLogger(__name__)

# It is among this share of the most anisotropic voxels, runs left to right, and lies near the
# midline.
TOP_SHARE = 0.03
LEFT_RIGHT = np.cos(np.radians(25))
MIDLINE = 0.1
FEWEST_VOXELS = 10


def most_anisotropic(tensors: Maps) -> Array:
    """Mark the 3% of voxels with the highest FA, given the maps of `tensor_maps`.

    Noise looks anisotropic too, so voxels with a negative eigenvalue or little signal are excluded.
    """
    sound = (tensors["values"][:, 2] > -0.05 * tensors["values"][:, 0]) & (
        tensors["scale"] > 0.3 * np.median(tensors["scale"])
    )
    anisotropy = tensors["fa"] * sound
    return anisotropy >= np.quantile(anisotropy, 1 - TOP_SHARE)


def find_callosum(tensors: Maps, mask: Array) -> Array | None:
    """Mark the voxels of the corpus callosum, or return None if too few are found.

    These are highly anisotropic voxels near the midline whose tensors point from left to right. The
    first axis of the mask and of the scheme must run from left to right.
    """
    if mask.ndim < 2:
        return None
    x = np.nonzero(mask)[0]
    central = np.abs(x - x.mean()) <= MIDLINE * np.ptp(x) + 0.5
    found = most_anisotropic(tensors) & central & (np.abs(tensors["axis"][:, 0]) > LEFT_RIGHT)
    return found if found.sum() >= FEWEST_VOXELS else None


def callosum_diffusivities(voxels: Voxels, runner: Runner) -> tuple[dict[str, float], str]:
    """Measure the axial and radial diffusivity that the ball-and-cylinders model is fixed to.

    Return the tensor's medians in mm²/s, and a description of where they were taken: in the user's
    region, else in the corpus callosum, else in the most anisotropic voxels.
    """
    tensors = low_b_tensors(voxels, runner)
    rows = voxels.region
    place = "the given region"
    if rows is None:
        rows = find_callosum(tensors, voxels.mask)
        place = "the corpus callosum"
    if rows is None:
        log.warning(
            "No corpus callosum was found, so the cylinders take their diffusivities from the "
            "most anisotropic voxels. Give a region with --roi, or values with --diffusivity."
        )
        rows = most_anisotropic(tensors)
        place = "the most anisotropic voxels"
    values = tensors["values"][rows]
    axial = np.median(values[:, 0])
    radial = max(np.median(values[:, 1:].mean(axis=1)), 0)
    if not axial > 1.5 * radial:
        raise DataError(
            f"Diffusion is nearly isotropic in {place}, so it cannot stand for a fascicle. Give a "
            "region of white matter with --roi, or values with --diffusivity."
        )
    return {
        "axial": round(float(axial) / 1000, 7),
        "radial": round(float(radial) / 1000, 7),
    }, f"{place} ({rows.sum()} voxels)"
