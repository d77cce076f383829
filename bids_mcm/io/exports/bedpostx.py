"""A folder that FSL's probtrackx2 takes in place of bedpostx's."""

from pathlib import Path

import numpy as np

from bids_mcm.core.linear import eigen, outer
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.selection.sampled import decode, to_angles
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.gradients import table_text
from bids_mcm.utils.arrays import Array

# probtrackx2 takes an angle of exactly 0 for a voxel with no data.
NOT_ZERO = 1e-6
# bedpostx also writes the dyads of fibres 2 and up without those under this mean fraction. TractSeg
# loads them.
LEAST_FRACTION = 0.05
_CHUNK = 8192


def write_bedpostx(
    writer: MapWriter, folder: Path, samples: Array, scheme: Scheme, s0: Array, diffusivity: Array
) -> None:
    """Export samples of the fascicles as a bedpostX folder, for FSL's probtrackx2.

    Each voxel's fascicles are numbered by decreasing mean fraction. Vectors are written in FSL's
    axes: those of the voxels, with x negated if the affine's determinant is positive.

    Parameters
    ----------
    writer : MapWriter
        Provides the image grid and the mask, and stages the files.
    folder : Path
        The folder to write.
    samples : ndarray of uint16, shape (voxels, samples, fascicles, 3)
        Each fascicle's fraction, polar angle and azimuth in world axes, from `bootstrap_samples`.
    scheme : Scheme
        The b-values and gradient directions, which are written as bvals and bvecs.
    s0, diffusivity : ndarray, shape (voxels,)
        The unweighted signal in the image's units, and the fascicles' diffusivity in mm²/s.
    """
    to_fsl = writer.grid.to_world("fsl").astype(np.float32)
    order = np.argsort(-samples[..., 0].sum(axis=1, dtype=np.int32), axis=1, kind="stable")
    images = {
        "nodif_brain_mask": np.ones(len(samples), np.uint8),
        "mean_S0samples": s0,
        "mean_dsamples": diffusivity,
    }
    images["mean_fsumsamples"] = np.zeros(len(samples), np.float32)
    for number, slot in enumerate(order.T, 1):
        fibre = _fibre(samples[np.arange(len(samples)), :, slot], to_fsl)
        images["mean_fsumsamples"] += fibre["mean_f{}samples"]
        if number > 1:
            strong = fibre["mean_f{}samples"] >= LEAST_FRACTION
            fibre[f"dyads{{}}_thr{LEAST_FRACTION}"] = fibre["dyads{}"] * strong[:, None]
        for name in list(fibre):
            writer.image(folder / f"{name.format(number)}.nii.gz", fibre.pop(name))
    for name, rows in images.items():
        writer.image(folder / f"{name}.nii.gz", rows)
    tables = {
        "bvals": scheme.bvals[None],
        "bvecs": (scheme.bvecs @ to_fsl).T,
        "xfms/eye.mat": np.eye(4),
    }
    for name, table in tables.items():
        writer.draft.add_text(folder / name, table_text(table))


def _fibre(samples: Array, to_fsl: Array) -> dict[str, Array]:
    """Compute one fibre's bedpostx images from its 16-bit samples (voxels, samples, 3).

    The keys are file names with {} for the fibre's number. `to_fsl` rotates world axes to FSL's.
    """
    fractions, polar, azimuth = np.empty((3, *samples.shape[:2]), np.float32)
    dyadic = np.empty((len(samples), 6), np.float32)
    for rows in (slice(first, first + _CHUNK) for first in range(0, len(samples), _CHUNK)):
        fractions[rows], axes = decode(samples[rows])
        axes = axes @ to_fsl
        polar[rows], azimuth[rows] = (
            np.where(angle == 0, NOT_ZERO, angle) for angle in to_angles(axes)
        )
        dyadic[rows] = outer(axes).mean(axis=1)
    values, vectors = eigen(dyadic)
    mean_polar, mean_azimuth = to_angles(vectors[:, 0])
    return {
        "merged_f{}samples": fractions,
        "merged_th{}samples": polar,
        "merged_ph{}samples": azimuth,
        "mean_f{}samples": fractions.mean(axis=1),
        "mean_th{}samples": mean_polar,
        "mean_ph{}samples": mean_azimuth,
        "dyads{}": vectors[:, 0],
        "dyads{}_dispersion": np.maximum(1 - values[:, 0], 0),
    }
