"""An MRtrix fixel directory.

MRtrix 3.0.3 complains of each NIfTI-2 file, and ModelArrayIO reads only .mif.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.io.derivatives import MapWriter
from bids_mcm.utils.arrays import Array

# MRtrix refuses a directory that has an index in two formats, so the second lies in a folder of its
# own.
BOTH_FORMATS = {".nii": "", ".mif": "mif"}
_MIF_TYPES = {"uint32": "UInt32LE", "float32": "Float32LE"}


def write_fixels(
    writer: MapWriter,
    folder: Path,
    directions: Array,
    values: Iterable[tuple[str, Array]],
    formats: Mapping[str, str] = BOTH_FORMATS,
) -> None:
    """Export an MRtrix fixel directory: the index, the directions and a file for each measure.

    Parameters
    ----------
    writer : MapWriter
        Provides the image grid and the mask, and stages the files.
    folder : Path
        The directory to write.
    directions : ndarray, shape (voxels, fascicles, 3)
        Unit vectors in world (RAS+) axes, with zero vectors where a voxel has fewer fixels.
    values : iterable of (str, ndarray)
        Each measure's file name without the extension, and its values of shape (fixels,). They are
        in the order of the non-zero `directions`, voxel by voxel.
    formats : mapping
        The subfolder to write for each extension, ".nii" or ".mif". "" stands for `folder` itself.
    """
    grid = writer.grid
    present = directions.any(axis=-1)
    count = present.sum(axis=1)

    def add(name: str, data: Array, affine: Array) -> None:
        for extension, subfolder in formats.items():
            write = {".nii": _write_nifti, ".mif": _write_mif}[extension]
            writer.draft.add(
                folder / subfolder / f"{name}{extension}", partial(write, data=data, affine=affine)
            )

    index = np.zeros((writer.mask.size, 2), np.uint32)
    index[grid.file_positions(writer.mask)] = np.column_stack(
        [count, (count.cumsum() - count) * (count > 0)]
    )
    add("index", index.reshape(*grid.stored_shape, 2, order="F"), grid.stored_affine)
    add("directions", directions[present].astype(np.float32)[..., None], np.eye(4))
    for name, each in values:
        add(name, each.astype(np.float32)[:, None, None], np.eye(4))


def _write_mif(path: Path, data: Array, affine: Array) -> None:
    """Write an array as an uncompressed MRtrix .mif image.

    The file is a text header, then the values with the first axis varying fastest. Its transform
    leaves out the voxel size.
    """
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    fields = [
        ("dim", data.shape),
        ("vox", [*spacing, 1][: data.ndim]),
        ("layout", [f"+{axis}" for axis in range(data.ndim)]),
        ("datatype", [_MIF_TYPES[data.dtype.name]]),
        *(("transform", row) for row in affine[:3] / [*spacing, 1]),
    ]
    if data.ndim == 4:
        fields.append(("nfixels", [data[..., 0].sum()]))
    text = "mrtrix image\n" + "".join(
        f"{key}: {','.join(map(str, words))}\n" for key, words in fields
    )
    offset = 64 * (len(text) // 64 + 2)  # leaves room for the last two lines
    header = f"{text}file: . {offset}\nEND\n".encode().ljust(offset, b"\0")
    path.write_bytes(header + data.astype(data.dtype.newbyteorder("<")).tobytes(order="F"))


def _write_nifti(path: Path, data: Array, affine: Array) -> None:
    """Write a NIfTI-2 image, because there are more fixels than a NIfTI-1 axis can count."""
    image = nib.Nifti2Image(data, affine)
    image.header.set_xyzt_units("mm")
    path.write_bytes(image.to_bytes())
