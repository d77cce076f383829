"""Write the values of a mask's voxels as NIfTI images, a volume at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mcm.io.compression import write_gzip
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import copy_volume
from bids_mcm.utils.arrays import Array

_COPIED_FIELDS = (
    "qform_code",
    "sform_code",
    "quatern_b",
    "quatern_c",
    "quatern_d",
    "qoffset_x",
    "qoffset_y",
    "qoffset_z",
)
_MILLIMETRES = 2
_VOLUMES_AT_ONCE = 32


@dataclass(frozen=True)
class ImageWriter:
    """Writes the values of a mask's voxels as gzipped NIfTI images that are 0 elsewhere.

    The images have the storage order, sform and qform of `grid`.
    """

    grid: Grid
    mask: Array

    def write(self, path: Path, rows: Any) -> None:
        """Write an image from `rows`, of shape (voxels of the mask,) or (voxels, volumes).

        They are an array, or a sparse matrix that would be too large as one.
        """
        self._write(path, rows.shape[1:], rows.dtype, self._volumes(rows))

    def write_stored(self, path: Path, volumes: Array) -> None:
        """Write whole volumes that `to_stored_order` has arranged, regardless of the mask."""
        self._write(path, (len(volumes),), volumes.dtype, (volume.data for volume in volumes))

    def _write(
        self, path: Path, further_axes: tuple[int, ...], dtype: Any, volumes: Iterator[memoryview]
    ) -> None:
        """Write a gzipped NIfTI file from a stream of volumes that are already in the
        file's order.
        """
        header = self._header.copy()
        header.set_data_shape(self.grid.stored_shape + further_axes)
        header.set_data_dtype(dtype)
        head = header.binaryblock.ljust(header.single_vox_offset, b"\0")
        with path.open("wb") as file:
            write_gzip(file, head, volumes)

    def _volumes(self, rows: Any) -> Iterator[memoryview]:
        """Yield the bytes of one volume for each column of `rows`, with zeros outside the mask."""
        order, positions = self._file_order
        volume = np.zeros(math.prod(self.grid.stored_shape), rows.dtype)
        for column in _columns(rows, order):
            volume[positions] = column
            yield volume.data

    @cached_property
    def _file_order(self) -> tuple[Array, Array]:
        """The order in which the file stores the mask's voxels, and their flat indices in a volume.

        Filling a volume in that order is twice as fast.
        """
        positions = self.grid.file_positions(self.mask)
        row_at = np.full(self.mask.size, -1, np.int32)
        row_at[positions] = np.arange(len(positions))
        in_order = np.flatnonzero(row_at >= 0)
        return row_at[in_order].astype(np.intp), in_order

    @cached_property
    def _header(self) -> Any:
        """A NIfTI header for this grid, with the original image's qform and units if it
        has them.
        """
        grid = self.grid
        header = nib.Nifti1Header() if max(grid.stored_shape) < 2**15 else nib.Nifti2Header()
        header.set_data_shape(grid.stored_shape)
        header.set_qform(grid.stored_affine, "aligned")
        header.set_sform(grid.stored_affine, "aligned")
        header["xyzt_units"] = _MILLIMETRES
        if grid.header is not None:
            for name in _COPIED_FIELDS:
                header[name] = grid.header[name]
            header["pixdim"][:4] = grid.header["pixdim"][:4]
            header["xyzt_units"] = grid.header["xyzt_units"] & 7 or _MILLIMETRES
        header.set_slope_inter(1, 0)
        header.set_data_offset(header.single_vox_offset)
        return header


def to_stored_order(volumes: Array, grid: Grid) -> Array:
    """Rearrange volumes in place, from RAS+ order to the order in which the grid's files hold them.

    Parameters
    ----------
    volumes : ndarray of shape (volumes, X, Y, Z), in C order
        Their memory is reused, as a copy would double it.
    grid : Grid
        Gives the order.

    Returns
    -------
    ndarray of shape (volumes, X · Y · Z)
    """
    stored = np.empty(grid.stored_shape, volumes.dtype, order="F")
    flat = volumes.reshape(len(volumes), -1)
    for volume, row in zip(volumes, flat, strict=True):
        copy_volume(grid.upright(stored), volume)
        row[:] = stored.ravel(order="F")
    return flat


def _columns(rows: Any, order: Array) -> Iterator[Array]:
    """Yield each column of a dense or sparse (voxels, volumes) array, with its rows in `order`."""
    if isinstance(rows, np.ndarray):
        rows = rows.reshape(len(rows), -1)
        for first in range(0, rows.shape[1], _VOLUMES_AT_ONCE):
            yield from rows[:, first : first + _VOLUMES_AT_ONCE].take(order, axis=0).T
    else:
        for index in range(rows.shape[1]):
            yield rows[:, [index]].toarray()[order, 0]
