"""Write simulated scans as a BIDS dataset."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.utils.arrays import Array


def write_description(root: Path, **fields: Any) -> None:
    """Create a dataset's folder and its dataset_description.json, with any further `fields`."""
    root.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": "Simulated by bids_mcm",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
    } | fields
    (root / "dataset_description.json").write_text(json.dumps(description, indent=2))


def write_run(
    root: Path, source: str, data: Array, affine: Array, scheme: Scheme, **metadata: Any
) -> Path:
    """Write one run's image, gradient table and sidecar, and return the image's path.

    `source` is a name such as "sub-01_run-2", and `data` has shape (X, Y, Z, N). The scheme's
    vectors are in world axes, and are stored by the BIDS convention.
    """
    folder = root.joinpath(
        *(pair for pair in source.split("_") if pair.startswith(("sub-", "ses-"))), "dwi"
    )
    folder.mkdir(parents=True, exist_ok=True)
    stem = folder / f"{source}_dwi"
    vectors = scheme.bvecs @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    if np.linalg.det(affine) > 0:
        vectors[:, 0] *= -1
    np.savetxt(f"{stem}.bvec", vectors.T, "%.8f")
    np.savetxt(f"{stem}.bval", scheme.bvals[None], "%g")
    Path(f"{stem}.json").write_text(json.dumps({"EchoTime": 0.09} | metadata))
    image = nib.Nifti1Image(data, affine)
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, f"{stem}.nii.gz")
    return Path(f"{stem}.nii.gz")


def write_bundles(folder: Path, bundles: Mapping[str, Sequence[Array]]) -> None:
    """Write one .tck file for each named bundle. A streamline is (points, 3) in world mm."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in bundles.items():
        tractogram = nib.streamlines.Tractogram(
            [line for line in lines if len(line) > 1], affine_to_rasmm=np.eye(4)
        )
        nib.streamlines.save(tractogram, str(folder / f"{name}.tck"))
