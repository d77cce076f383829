"""Transforms to a template: QSIPrep's, and our own as ITK displacement fields."""

from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.io.compression import write_gzip
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import Part, split_name
from bids_mcm.io.text import require_file

RAS_TO_LPS = np.array([-1, -1, 1], np.float32)
ANATOMICAL_SPACES = ("ACPC", "T1w")


def find_transform(part: Part, template: str) -> Path | None:
    return _find_anatomical(part, "xfm.h5", {"from": part.entities.get("space"), "to": template, "mode": "image"})


def find_segmentation(part: Part) -> Path | None:
    """Old versions of QSIPrep name no space."""
    candidates = (
        _find_anatomical(part, "dseg.nii.gz", {"space": space, "desc": None})
        for space in (part.entities.get("space"), None)
    )
    return next(filter(None, candidates), None)


def _find_anatomical(part: Part, tail: str, wanted: dict[str, str | None]) -> Path | None:
    if part.entities.get("space") not in ANATOMICAL_SPACES:
        return None
    for folder in (part.image.parents[1], part.dataset.root / f"sub-{part.entities['sub']}"):
        for file in sorted(folder.glob(f"anat/sub-*_{tail}")):
            if all(split_name(file)[0].get(key) == value for key, value in wanted.items()):
                return file
    return None


def map_points(path: Path, points: Array) -> Array:
    """An ANTs file that moves images from A to B maps points of B to A."""
    from nitransforms import DenseFieldTransform, manip

    require_file(path)
    mapped = points.reshape(-1, 3).astype(float)
    try:
        for step in manip.load(path, fmt="h5").transforms:
            inside = np.ones(len(mapped), bool)
            if isinstance(step, DenseFieldTransform):
                # Beyond a field ITK displaces nothing, but nitransforms can wrap round to its other side.
                places = nib.affines.apply_affine(np.linalg.inv(step.reference.affine), mapped)
                inside = ((places > -1e-3) & (places < np.array(step.reference.shape) - 1 + 1e-3)).all(axis=1)
            mapped[inside] = step.map(mapped[inside])
    except Exception as error:  # h5py and nitransforms have no common error
        raise DataError(f"{path} cannot be read as an ANTs transform: {error}") from None
    return mapped.reshape(points.shape)


def write_field(path: Path, grid: Grid, displacement: Array) -> None:
    """World displacements on an upright grid. Rounding to 1/64 mm makes the file much smaller."""
    field = (np.round(displacement * 64) / 64 * RAS_TO_LPS).astype(np.float32)
    image = nib.Nifti1Image(field[..., None, :], grid.affine)
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    with path.open("wb") as file:
        write_gzip(file, image.to_bytes())


def read_field(path: Path) -> Array:
    return open_image(path).read() * RAS_TO_LPS
