"""An MRtrix fixel directory."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.io.derivatives import MapWriter


def write_fixels(writer: MapWriter, folder: Path, directions: Array, values: Mapping[str, Array]) -> None:
    """`directions` are in world axes. `values` hold one number for each slot, and include `vf`."""
    grid, present = writer.grid, values["vf"] > 0
    count = present.sum(axis=1)
    index = np.zeros((writer.mask.size, 2), np.uint32)
    index[grid.file_positions(writer.mask)] = np.column_stack([count, (count.cumsum() - count) * (count > 0)])
    files = {"index": (index.reshape(*grid.stored_shape, 2, order="F"), grid.stored_affine)}
    files["directions"] = directions[present][..., None], np.eye(4)
    files |= {name: (each[present][:, None, None], np.eye(4)) for name, each in values.items()}
    for name, (data, affine) in files.items():
        writer.draft.add(folder / f"{name}.nii", partial(_write, data=data, affine=affine))


def _write(path: Path, data: Array, affine: Array) -> None:
    """NIfTI-2, as there are more fixels than a NIfTI-1 axis can count."""
    image = nib.Nifti2Image(data, affine)
    image.header.set_xyzt_units("mm")
    path.write_bytes(image.to_bytes())
