"""MRtrix3's fascicles: Tournier's response, deconvolution of the outermost shell, and the peaks of
that.
"""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme

# Peaks under such a share of the voxel's largest are dropped. The benchmark gives MRtrix the best
# for each scan.
THRESHOLDS = (0.1, 0.2, 0.33, 0.5)


def write_scan(folder: Path, volumes: np.ndarray, scheme: Scheme, **masks: np.ndarray) -> None:
    """As dwi.nii, grad.b and NAME.nii.

    With an identity affine, MRtrix keeps the axes of the scheme.
    """
    images = {"dwi": volumes} | {name: mask.astype(np.uint8) for name, mask in masks.items()}
    for name, values in images.items():
        nib.save(nib.Nifti1Image(values, np.eye(4)), folder / f"{name}.nii")
    np.savetxt(folder / "grad.b", np.column_stack([scheme.bvecs, scheme.bvals]))


def deconvolved(
    volumes: np.ndarray, scheme: Scheme, mask: np.ndarray, wanted: np.ndarray
) -> list[np.ndarray]:
    """Peaks (x, y, z, 3, 3) in the `wanted` voxels, for each threshold.

    The response comes from `mask`.
    """
    commands = (
        "dwi2response tournier dwi.nii response.txt -grad grad.b -mask mask.nii",
        "dwi2fod csd dwi.nii response.txt fod.nii -grad grad.b -mask wanted.nii",
        "sh2peaks fod.nii peaks.nii -num 3 -mask wanted.nii",
    )
    with tempfile.TemporaryDirectory() as name:
        write_scan(folder := Path(name), volumes, scheme, mask=mask, wanted=wanted)
        for command in commands:
            subprocess.run(
                [*command.split(), "-quiet"], cwd=folder, check=True, capture_output=True
            )
        peaks = np.nan_to_num(nib.load(folder / "peaks.nii").get_fdata()).reshape(*mask.shape, 3, 3)
    size = np.linalg.norm(peaks, axis=-1, keepdims=True)
    return [peaks * (size >= share * size.max(axis=-2, keepdims=True)) for share in THRESHOLDS]
