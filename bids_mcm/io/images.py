"""Read NIfTI images a volume at a time."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import scipy
from isal import igzip, isal_zlib

from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.checks.head import choose_placement
from bids_mcm.io.grid import Grid
from bids_mcm.io.text import require_file
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

MOST_VOXELS = 512**3
MOST_VOLUMES = 10_000
MOST_SAMPLES = 2**34
BEST_DEFLATE_RATIO = 1032
_BLOCK = 16
_LARGEST_EXACT_FLOAT32 = 2**24
FindHead = Callable[[], Array]


@dataclass(frozen=True)
class Image:
    """A NIfTI file whose header has been checked.

    Whoever has just written the file may put its `stored_volumes` in `in_memory`. They serve the
    first pass over the image, which saves decompressing it, and are then let go.
    """

    path: Path
    grid: Grid
    count: int
    in_memory: list[Array] = field(default_factory=list, compare=False, repr=False)

    def stored_volumes(self) -> Iterator[Array]:
        """Yield each volume as the file holds it, flat and unscaled."""
        if self.in_memory:
            volumes = self.in_memory.copy()
            self.in_memory.clear()
            yield from volumes
            return
        header = self.grid.header
        dtype = header.get_data_dtype()
        size = math.prod(self.grid.stored_shape) * dtype.itemsize
        with _reading(self.path) as file:
            file.read(_data_offset(header))
            for index in range(self.count):
                raw = file.read(size)
                if len(raw) < size:
                    raise DataError(
                        f"{self.path} is truncated: it ends in volume {index + 1} of {self.count}."
                    )
                yield np.frombuffer(raw, dtype)
            file.read(1)  # reaching the end makes gzip verify its checksum

    def scaled(self, stored: Array, dtype: type = np.float32) -> Array:
        """Apply the header's slope and intercept to stored values."""
        slope, intercept = self.grid.header.get_slope_inter()
        with np.errstate(over="ignore", invalid="ignore"):
            if slope is not None and (slope, intercept) != (1, 0):
                stored = np.multiply(stored, slope, dtype=np.float64)
                stored += intercept
            return stored.astype(dtype)

    def volume(self, stored: Array, dtype: type = np.float32) -> Array:
        """Turn one flat, raw volume from `stored_volumes` into a scaled 3D array in RAS+ order."""
        values = self.scaled(stored, dtype)
        return self.grid.upright(values.reshape(self.grid.stored_shape, order="F"))

    def read(self, dtype: type = np.float32) -> Array:
        """Read the whole image as an array of shape (X, Y, Z, volumes), reoriented to RAS+."""
        return np.stack([self.volume(stored, dtype) for stored in self.stored_volumes()], axis=-1)

    def read_rows(self, mask: Array, dtype: type = np.float32) -> Array:
        """Read the voxels of a mask that is in RAS+ order, as an array of shape
        (voxels, volumes).
        """
        rows: Array = np.empty((int(mask.sum()), self.count), dtype)
        positions = self.grid.file_positions(mask)
        fill_columns(rows, (self.scaled(stored[positions]) for stored in self.stored_volumes()))
        return rows


def fill_columns(rows: Array, columns: Iterable[Array]) -> None:
    """Fill an array of shape (voxels, volumes) from its columns.

    Transposing a block of columns at a time keeps the writes within cache lines.
    """
    block = np.empty((min(_BLOCK, rows.shape[1]), len(rows)), rows.dtype)
    for index, column in enumerate(columns):
        block[index % _BLOCK] = column
        if index % _BLOCK == _BLOCK - 1 or index == rows.shape[1] - 1:
            rows[:, index - index % _BLOCK : index + 1] = block[: index % _BLOCK + 1].T


def copy_volume(target: Array, source: Array) -> None:
    """Copy a volume into one of the same shape whose axes lie in another order in memory.

    Going plane by plane keeps both sides in the cache, which is three times as fast.
    """
    fastest = {int(np.abs(each.strides).argmin()) for each in (target, source)}
    axis = min({0, 1, 2} - fastest)
    for to, plane in zip(np.moveaxis(target, axis, 0), np.moveaxis(source, axis, 0), strict=True):
        to[...] = plane


def open_image(path: Path) -> Image:
    """Open a NIfTI file without reading any voxel.

    Raises
    ------
    DataError
        If the header is damaged, exceeds the limits of size, or claims more than the file can hold.
    """
    header = _read_header(require_file(path))
    try:
        shape = [int(n) for n in (*header.get_data_shape(), 1, 1, 1)]
        dtype, affine = header.get_data_dtype(), header.get_best_affine()
        header.get_slope_inter()
        offset = _data_offset(header)
    except (nib.spatialimages.HeaderDataError, ValueError, KeyError, OverflowError) as error:
        raise DataError(f"{path} has a damaged header: {error}.") from None
    voxels = math.prod(shape[:3])
    count = math.prod(shape[3:])
    claim = f"{path} claims {'×'.join(map(str, shape[:-3]))} values"
    if min(shape) < 1 or count != max(shape[3:], default=1):
        raise DataError(f"{claim}, which is not a series of 3D volumes.")
    if voxels > MOST_VOXELS or count > MOST_VOLUMES or voxels * count > MOST_SAMPLES:
        raise DataError(
            f"{claim}. The limits are {MOST_VOXELS:,} voxels, {MOST_VOLUMES:,} volumes and "
            f"{MOST_SAMPLES:,} values."
        )
    if dtype.kind not in "uif":
        raise DataError(
            f"{path} holds {dtype} values. Save it as real numbers, such as the magnitude."
        )
    largest_content = path.stat().st_size * (BEST_DEFLATE_RATIO if _is_gzip(path) else 1)
    if offset + voxels * count * dtype.itemsize > largest_content:
        raise DataError(
            f"{claim}, but is too short to hold them: it is truncated, or its header is damaged."
        )
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e6:
        raise DataError(
            f"{path} has a singular or non-finite affine, so its orientation is unknown."
        )
    return Image(path, Grid(tuple(shape[:3]), affine, header), count)


def warn_of_orientation(image: Image) -> None:
    """Warn if an image's header leaves left and right in doubt."""
    header = image.grid.header
    if not header["sform_code"] and not header["qform_code"]:
        text = "has neither sform nor qform. It is taken as LAS: left and right may be swapped."
        warn("no-orientation", f"{image.path.name} {text}")
    elif header["qform_code"] and np.linalg.det(image.grid.stored_affine) * header["pixdim"][0] < 0:
        warn(
            "forms-mirrored",
            f"The sform and qform of {image.path.name} mirror each other. The sform is used.",
        )


def resample(
    volume: Array, source: Grid, target: Grid, order: int, mode: str = "grid-constant"
) -> Array:
    """Resample a volume from one grid to another in the same world space.

    Parameters
    ----------
    volume : ndarray of shape `source.shape`
        The image, with its axes in the order nearest to RAS+.
    source, target : Grid
        The grids of the volume and of the result.
    order : int
        The order of the spline: 0 for nearest neighbour, 1 for linear interpolation, and so on.
    mode : str
        How the volume is extended beyond its edges, as in `scipy.ndimage.affine_transform`. The
        default extends it with zeros.

    Returns
    -------
    ndarray of shape `target.shape`
        The resampled image. It is `volume` itself, and not a copy, if the grids match.
    """
    if source.matches(target):
        return volume
    matrix = np.linalg.solve(source.affine, target.affine)
    linear, offset = matrix[:3, :3], matrix[:3, 3]
    if order <= 1 and (slices := _as_slices(matrix, source, target)):
        return np.ascontiguousarray(volume[slices])
    if order == 1 and np.array_equal(linear, np.diag(linear.diagonal())):
        linear = linear.diagonal()  # SciPy then takes half the time
    return np.asarray(
        scipy.ndimage.affine_transform(volume, linear, offset, target.shape, order=order, mode=mode)
    )


def _as_slices(matrix: Array, source: Grid, target: Grid) -> tuple[slice, ...] | None:
    """Return slices that cut the target grid out of the source's, or None if it needs resampling.

    `matrix` maps the target's voxel indices to the source's.
    """
    steps, firsts = matrix.diagonal()[:3].astype(int), matrix[:3, 3].astype(int)
    lasts = firsts + steps * (np.array(target.shape) - 1)
    is_subset = np.array_equal(matrix[:3], np.column_stack([np.diag(steps), firsts]))
    if not (is_subset and steps.min() > 0 and firsts.min() >= 0 and (lasts < source.shape).all()):
        return None
    return tuple(map(slice, firsts, lasts + 1, steps))


def read_labels(path: Path, grid: Grid, find_head: FindHead | None = None) -> Array:
    """Read a mask or a label image onto a grid, by nearest neighbour.

    Parameters
    ----------
    path : Path
        A 3D NIfTI image in the grid's world space.
    grid : Grid
        The grid of the image that the labels belong to.
    find_head : callable, optional
        Gives the head's mask on that grid. It is called only if the file's header may be wrong.

    Returns
    -------
    ndarray of shape `grid.shape`
        The labels, with 0 for NaN. They are float64 where float32 would merge neighbouring ones.
    """
    image = open_image(path)
    if image.count != 1:
        raise DataError(
            f"{path} has {image.count} volumes, but a mask or label image must have one."
        )
    values = np.nan_to_num(image.read()[..., 0], posinf=0, neginf=0)
    if values.max() >= _LARGEST_EXACT_FLOAT32:
        values = np.nan_to_num(image.read(np.float64)[..., 0], posinf=0, neginf=0)
    if not (values > 0).any():
        raise DataError(f"{path} is empty: no voxel is above 0.")
    labels = resample(values, image.grid, grid, order=0)
    if not image.grid.matches(grid):
        labels = _placed(image, values, labels, grid, find_head)
    if not (labels > 0).any():
        raise DataError(
            f"{path} lies outside the image that it belongs to. They must share a world space."
        )
    return labels


def _placed(
    image: Image, values: Array, by_header: Array, grid: Grid, find_head: FindHead | None
) -> Array:
    """Put a mask on an image's grid when their affines differ, by its header or voxel for voxel.

    `values` is the mask on its own grid, and `by_header` the same resampled by its affine. An
    editor can lose a mask's affine, and a script can rescale it. Its voxels are then still those of
    the image.
    """
    own = image.grid
    name = image.path.name
    unoriented = not own.header["sform_code"] and not own.header["qform_code"]
    lost = unoriented or _starts_at_zero(own)
    if lost and own.stored_shape == grid.stored_shape:
        by_voxel = grid.upright(own.as_stored(values))
    elif own.shape == grid.shape:
        by_voxel = values
    elif unoriented:
        raise DataError(
            f"{image.path} has neither sform nor qform, nor the dimensions of the image that it "
            "belongs to."
        )
    else:
        if lost and not _starts_at_zero(grid):
            warn(
                "mask-misplaced",
                f"{name} has its first voxel at 0 mm, as if its affine was lost, but the image "
                "does not.",
            )
        return by_header
    doubtful = lost or not np.allclose(own.spacing, grid.spacing, rtol=0.02)
    if not doubtful and (
        find_head is None or np.abs(own.affine - grid.affine).max() < own.spacing.min()
    ):
        return by_header
    in_view = (
        (by_header > 0).sum() * grid.spacing.prod() / ((values > 0).sum() * own.spacing.prod())
    )
    head = find_head() if find_head else np.ones(grid.shape, bool)
    choice = choose_placement(by_header > 0, by_voxel > 0, head, min(in_view, 1), doubtful)
    fault = "has the dimensions of the image that it belongs to, but another affine"
    if choice is None:
        raise DataError(
            f"{image.path} {fault}, and its place cannot be told from the head's outline. Save it "
            "with the image's."
        )
    if choice == "voxel":
        warn(
            "mask-header",
            f"{name} {fault}, by which it would not fit the head. It is used voxel for voxel.",
        )
    return by_voxel if choice == "voxel" else by_header


def _starts_at_zero(grid: Grid) -> bool:
    """Return whether a grid's first voxel lies at about 0 mm, as it does when an affine
    was lost.
    """
    return bool(np.abs(grid.stored_affine[:3, 3]).max() <= grid.spacing.max())


def read_mask(path: Path, grid: Grid, find_head: FindHead | None = None) -> Array:
    """Read a boolean mask onto a grid, with the arguments of `read_labels`.

    It holds the voxels above 0, or in a map of probabilities those above half of its largest value.
    """
    values = read_labels(path, grid, find_head)
    cut = 0.5 * values.max()
    if values.max() <= 1 and ((values > 0) & (values < cut)).any():
        warn(
            "mask-probabilities",
            f"{path.name} holds probabilities, not a mask. Voxels above {cut:g} are used.",
        )
        return np.asarray(values > cut)
    return np.asarray(values > 0)


def _is_gzip(path: Path) -> bool:
    """Return whether a file begins with gzip's magic number, whatever its extension."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """Open a file that may be gzipped, and turn decompression errors into a DataError."""
    try:
        with igzip.open(path, "rb") if _is_gzip(path) else path.open("rb") as file:
            yield file
    except EOFError:
        raise DataError(f"{path} is truncated: its compressed data end early.") from None
    except (igzip.BadGzipFile, isal_zlib.error) as error:
        raise DataError(f"{path} is damaged: {error}.") from None


def _read_header(path: Path) -> Any:
    """Read a NIfTI-1 or NIfTI-2 header, or raise a DataError that says what the file is instead."""
    with _reading(path) as file:
        block = file.read(nib.Nifti2Header.sizeof_hdr)
    try:
        header = _parsed_header(block)
    except (nib.spatialimages.HeaderDataError, ValueError, OverflowError) as error:
        raise DataError(f"{path} has a damaged header: {error}.") from None
    if header is not None:
        return header
    advice = " Convert it with mrconvert." if block.startswith(b"mrtrix image") else ""
    raise DataError(f"{path} is not a NIfTI image (.nii or .nii.gz).{advice}")


@lru_cache(maxsize=256)
def _parsed_header(block: bytes) -> Any:
    """Parse the bytes of a NIfTI header, or return None if they are not one.

    It is cached, because a study opens thousands of maps with the same header.
    """
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        if kind.may_contain_header(block):
            header = kind.from_fileobj(BytesIO(block[: kind.sizeof_hdr]), check=False)
            header.check_fix(logging.Logger("silent", logging.CRITICAL + 1))
            if header["magic"] == kind.single_magic:
                return header
    return None


def _data_offset(header: Any) -> int:
    """Return the byte at which a NIfTI file's voxels begin, even if its header says 0."""
    return int(max(header.get_data_offset(), header.single_vox_offset))
