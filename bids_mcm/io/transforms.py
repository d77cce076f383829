"""Transforms to a template: QSIPrep's, and our own as ITK displacement fields."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mcm.io.compression import write_gzip
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import Part, split_name
from bids_mcm.io.text import require_file
from bids_mcm.spatial.interpolation import sample
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

RAS_TO_LPS = np.array([-1, -1, 1], np.float32)
ANATOMICAL_SPACES = ("ACPC", "T1w")
# A whole 1 mm field holds 200 MB.
SLAB_SLICES = 16


def find_transform(part: Part, template: str) -> Path | None:
    """Find QSIPrep's transform from the run's anatomical space to a template, or return None."""
    return _find_anatomical(
        part, "xfm.h5", {"from": part.entities.get("space"), "to": template, "mode": "image"}
    )


def find_segmentation(part: Part) -> Path | None:
    """Find QSIPrep's tissue segmentation in the run's space, or return None.

    Old versions of QSIPrep name no space in that file.
    """
    candidates = (
        _find_anatomical(part, "dseg.nii.gz", {"space": space, "desc": None})
        for space in (part.entities.get("space"), None)
    )
    return next(filter(None, candidates), None)


def find_acpc_transform(part: Part) -> Path | None:
    """Find QSIPrep's .mat transform from the raw T1 to the run's space, or return None."""
    return _find_anatomical(part, "xfm.mat", {"from": "anat", "to": part.entities.get("space")})


def read_itk_matrix(path: Path) -> Array:
    """Read an affine transform from an ITK .mat file, as a (4, 4) matrix in world (RAS+) mm.

    If the transform moves images from A to B, the matrix maps points from B to A.
    """
    from scipy.io import loadmat  # slow to import
    from scipy.io.matlab import MatReadError

    try:
        content = loadmat(str(require_file(path)))
        [values] = (each.ravel() for name, each in content.items() if name.endswith("_3_3"))
        linear, shift, centre = values[:9].reshape(3, 3), values[9:], content["fixed"].ravel()
        matrix = nib.affines.from_matvec(linear.astype(float), shift + centre - linear @ centre)
    except (MatReadError, OSError, LookupError, ValueError, TypeError) as error:
        raise DataError(f"{path} cannot be read as an ITK affine transform: {error}") from None
    flip = np.diag([*RAS_TO_LPS, 1])
    return np.asarray(flip @ matrix @ flip)


def _find_anatomical(part: Part, tail: str, wanted: dict[str, str | None]) -> Path | None:
    """Find a file in QSIPrep's anat folder for a run, by its ending and its `wanted` BIDS entities.

    The session's folder is searched before the participant's. Return None if there is none.
    """
    if part.entities.get("space") not in ANATOMICAL_SPACES:
        return None
    for folder in (part.image.parents[1], part.dataset.root / f"sub-{part.entities['sub']}"):
        for file in sorted(folder.glob(f"anat/sub-*_{tail}")):
            if all(split_name(file)[0].get(key) == value for key, value in wanted.items()):
                return file
    return None


def map_points(path: Path, points: Array) -> Array:
    """Transform world (RAS+) points of shape (..., 3) by an ANTs .h5 file.

    A transform that moves images from A to B maps points from B to A.
    """
    import h5py

    require_file(path)
    mapped = points.reshape(-1, 3).astype(float) * RAS_TO_LPS
    try:
        with h5py.File(path, "r") as file:
            members = file["TransformGroup"]
            for number in sorted(members, key=int, reverse=True):  # ITK applies the last one first
                _apply_member(members[number], mapped)
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{path} cannot be read as an ANTs transform: {error}") from None
    return (mapped * RAS_TO_LPS).reshape(points.shape)


def _apply_member(member: Any, points: Array) -> None:
    """Apply one affine or displacement field of an ANTs composite transform to LPS points, in
    place.
    """
    kind = member["TransformType"].asstr()[0].partition("_")[0]
    if kind == "CompositeTransform":
        return
    # As older versions of ITK spell it.
    prefix = "Transform" if "TransformParameters" in member else "Tranform"
    values = member[f"{prefix}Parameters"]
    fixed = np.asarray(member[f"{prefix}FixedParameters"], float)
    if kind in ("AffineTransform", "MatrixOffsetTransformBase"):
        matrix = np.reshape(values[:9], (3, 3))
        shift = values[9:]
        points[...] = (points - fixed) @ matrix.T + (fixed + shift)
    elif kind.endswith("DisplacementFieldTransform"):
        _displace(points, values, fixed)
    else:
        raise ValueError(
            f"it holds a {kind}, but only affines and displacement fields are supported"
        )


def _displace(points: Array, values: Any, fixed: Array) -> None:
    """Move points (n, 3) in place by an ITK displacement field, interpolated linearly.

    Points beyond the field do not move. `fixed` holds the field's size, origin, spacing and axes.
    `values` is read a few slices at a time.
    """
    size = fixed[:3].astype(int)
    origin = fixed[3:6]
    axes = fixed[9:].reshape(3, 3) * fixed[6:9]
    per_slice = 3 * size[0] * size[1]
    if len(values) != per_slice * size[2]:
        raise ValueError("its field is not of the size that it states")
    places = (points - origin) @ np.linalg.inv(axes).T
    inside = ((places >= -0.5) & (places < size - 0.5)).all(axis=1)
    slabs = np.where(inside, np.maximum(places[:, 2], 0) // SLAB_SLICES, -1).astype(int)
    for slab in np.unique(slabs[inside]):
        first = slab * SLAB_SLICES
        rows = np.flatnonzero(slabs == slab)
        last = min(first + SLAB_SLICES + 1, size[2])
        field = values[first * per_slice : last * per_slice].reshape(-1, size[1], size[0], 3)
        within = (places[rows] - [0, 0, first]).T[::-1]
        for axis in range(3):
            points[rows, axis] += sample(field[..., axis], np.eye(4), within)


def write_field(path: Path, grid: Grid, displacement: Array) -> None:
    """Write an ITK displacement field, rounded to 1/64 mm, which makes the file much smaller.

    Parameters
    ----------
    path : Path
        The file to write, as a gzipped NIfTI image.
    grid : Grid
        The field's grid. The file's voxel axes are in the order nearest to RAS+.
    displacement : (X, Y, Z, 3) array
        The vectors in world (RAS+) mm. They are converted to ITK's LPS+ axes.
    """
    header = nib.Nifti1Image(np.empty((*grid.shape, 1, 3), np.float32), grid.affine).header
    header.set_intent("vector")
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    volumes = (
        np.round(np.multiply(displacement[..., axis].T, 64, order="C", dtype=np.float32))
        * (sign / 64)
        for axis, sign in enumerate(RAS_TO_LPS)
    )
    with path.open("wb") as file:
        head = header.binaryblock.ljust(header.single_vox_offset, b"\0")
        write_gzip(file, head, (each.ravel().data for each in volumes))


def read_field(path: Path) -> Array:
    """Read an ITK displacement field as an array (X, Y, Z, 3) of vectors in world (RAS+) mm.

    The voxel axes are in the order nearest to RAS+, and the array is C-contiguous.
    """
    image = open_image(path)
    field = np.empty((*image.grid.shape, 3), np.float32)
    for axis, stored in enumerate(image.stored_volumes()):
        np.multiply(image.volume(stored), RAS_TO_LPS[axis], out=field[..., axis])
    return field
